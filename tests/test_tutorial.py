"""The tutorial runs as it is written, and finds the effects that the simulator planted."""

import json
import re

import nibabel as nb
import numpy as np
import pandas
import pytest
from manual import DOCS, code_blocks, run_blocks, sections
from support import ROOT

from nipype_reml.simulate.example import BASELINE, EFFECT, block_responses
from nipype_reml.simulate.treatment import TREATMENT_GAIN

# test_engines.py runs the scripts of that section.
RUN_ELSEWHERE = "In a pipeline"
PERCENT = 100 * EFFECT / BASELINE
ACTIVE = nb.load(ROOT / "data" / "active.nii.gz").get_fdata() > 0
ELSEWHERE = (nb.load(ROOT / "data" / "mask.nii.gz").get_fdata() > 0) & ~ACTIVE


def run_sections(folder):
    """What each section printed."""
    printed = {}
    for title, text in sections(DOCS / "tutorial.md").items():
        if title != RUN_ELSEWHERE:
            printed[title] = run_blocks(code_blocks(text), folder)
    return printed


def values(folder, pattern):
    (path,) = folder.glob(pattern)
    return nb.load(path).get_fdata().squeeze()


def check_first_fits(folder, printed):
    bucket = values(folder, "bucket.nii.gz")[ACTIVE].mean(axis=0)
    assert bucket[[1, 3, 5]] == pytest.approx(EFFECT * np.array([1, 0.25, 0.75]), abs=1.5)
    pictures = values(folder, "pictures.nii.gz")[ACTIVE].mean(axis=0)
    assert pictures[0] == pytest.approx((bucket[1] + bucket[3]) / 2, rel=1e-5)
    last_states = dict(re.findall(r"(\w+): (computed|reused)", printed["Rerun only what changed"]))
    assert [stage for stage, state in last_states.items() if state == "computed"] == ["GLTStats"]
    a, b, _ = map(float, printed["From arrays"].split())
    assert (a, b) == pytest.approx((0.6, -0.2), abs=0.05)


def check_maps_of_the_study(folder):
    group = values(folder / "results" / "group", "**/*_stat-effect_statmap.nii.gz")
    assert group[ACTIVE].mean() == pytest.approx(0.75 * PERCENT, rel=0.25)
    z = values(folder, "z.nii.gz")
    assert z[ACTIVE].mean() > 2.5
    assert (z[ELSEWHERE].mean(), z[ELSEWHERE].std()) == pytest.approx((0, 1), abs=0.15)
    assert "face - house" in (folder / "model.html").read_text()


def check_treatment(folder):
    def table(ending):
        return pandas.read_table(next(folder.glob(f"group/*GroupTreatedVsPlacebo_{ending}.tsv")))

    clusters = table("clusters")
    assert set(zip(clusters.cluster, clusters.region, strict=True)) == {(1, "face area")}
    assert clusters.p_corrected[0] == clusters.p_cluster_mass_fwe[0] < 0.01
    found = values(folder, "group/*GroupTreatedVsPlacebo_stat-clusters_statmap.nii.gz") > 0
    assert found[ACTIVE].mean() > 0.9
    assert found[ELSEWHERE].mean() < 0.02
    # Smoothing spreads the effect beyond the region.
    regions = table("regions").set_index("name")
    change = 0.75 * PERCENT * TREATMENT_GAIN
    assert regions.effect["face area"] == pytest.approx(0.7 * change, rel=0.15)
    assert set(regions.n_subjects) == {15}
    assert "sub-05 (session followup: excluded: mean" in (folder / "group.html").read_text()


def check_trials(folder):
    trials = values(folder, "**/*_desc-lss_trials.nii.gz")[ACTIVE].mean(axis=0)
    table = pandas.read_table(next(folder.rglob("*_desc-lss_trials.tsv")))
    assert len(trials) == 16
    assert trials == pytest.approx(PERCENT * np.where(table.condition == "face", 1, 0.25), abs=0.7)


def check_curves(folder):
    curve = values(folder, "**/*_condition-face_iresp.nii.gz")[ACTIVE].mean(axis=0)
    times = json.loads(next(folder.rglob("*_condition-face_iresp.json")).read_text())["Times"]
    assert times == list(range(0, 29, 2))
    planted = PERCENT * block_responses(np.array(times), [np.zeros(1)])[:, 0]
    assert curve == pytest.approx(planted, abs=0.4)


def test_the_tutorial(tmp_path):
    """One test, because later sections use what earlier ones wrote."""
    (tmp_path / "data").symlink_to(ROOT / "data")
    printed = run_sections(tmp_path)
    check_first_fits(tmp_path, printed)
    check_maps_of_the_study(tmp_path)
    check_treatment(tmp_path / "treatment")
    check_trials(tmp_path / "trials")
    check_curves(tmp_path / "curves")
