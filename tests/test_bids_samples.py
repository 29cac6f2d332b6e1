"""Real data, events, confounds, sidecars and models."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import SHARED, needs_shared, values

from nipype_reml.design.responses import Response
from nipype_reml.simulate import write_bids
from nipype_reml.stages.design_load import read_matrix

pytestmark = needs_shared
SAMPLES, HAXBY = SHARED / "samples", SHARED / "samples" / "haxby"
APP = "in out participant --derivatives in/derivatives/fmriprep"


def dataset(task, events=None, length=220, **more):
    """Simulated images under the task's name, with more confounds, and the given events."""
    write_bids("in", subjects=["01"], shape=(5, 5, 4), run_lengths=(length,) * 2, **more)
    for path in sorted(Path("in").rglob("*task-faces*")):
        if events and path.name.endswith("events.tsv"):
            path.write_bytes(events)
        if "confounds" in path.name:
            table, rng = pandas.read_csv(path, sep="\t"), np.random.default_rng(0)
            table = table.assign(**{f"a_comp_cor_0{k}": rng.normal(size=length) for k in range(6)})
            table.to_csv(path, sep="\t", index=False, na_rep="n/a")
        path.rename(path.with_name(path.name.replace("faces", task)))


def sample(pattern):
    return next(SAMPLES.glob(pattern))


def contrasts():
    """Those whose t maps hold an estimate, by node."""
    found = set()
    for path in Path("out").rglob("*stat-t_statmap.nii.gz"):
        assert np.isfinite(values(path)).all()
        assert values(path).any()
        name = json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text())["Contrast"]
        found.add(
            name
            + "".join(f"@{part[5:]}" for part in path.name.split("_") if part.startswith("node-"))
        )
    return found


def test_haxby_agrees_with_afni(remlfit_bids):
    remlfit_bids(
        f"{HAXBY} out participant --derivatives {HAXBY}/derivatives/fmriprep "
        f"--contrast 'faceVsHouse=face - house'"
    )
    ours = values(next(Path("out").rglob("*faceVsHouse_stat-t_statmap.nii.gz")))[:, 0]
    (case,) = (
        c
        for c in json.loads((SHARED / "reference/cases.json").read_text())
        if c["name"] == "haxby_slice"
    )
    volume = case["outputs"]["buck.nii.gz"]["labels"].index("face-house#0_Tstat")
    theirs = np.load(SHARED / "reference/expected/haxby_slice.npz")["buck.nii.gz"][:, volume]
    assert np.corrcoef(ours[theirs != 0], theirs[theirs != 0])[0, 1] > 0.85
    assert Path("out/sub-1.html").read_text().count("<img") == 12


def test_block_gives_afnis_columns():
    design, _ = read_matrix(str(SHARED / "reference/inputs/haxby.xmat.1D"))
    runs = [
        pandas.read_csv(path, sep="\t") for path in sorted(HAXBY.glob("sub-1/func/*events.tsv"))
    ]
    for stimulus in design.stimuli:
        onsets = [run.onset[run.trial_type == stimulus.name].to_numpy() for run in runs]
        columns = [
            Response.named("BLOCK(22.5,1)").regressors(
                t, 0 * t, 1 + 0 * t, 2.5 * np.arange(121), 2.5
            )
            for t in onsets
        ]
        np.testing.assert_allclose(
            np.vstack(columns)[design.timeline.kept, 0], design.matrix[:, stimulus.first], atol=1e-5
        )


@pytest.mark.parametrize(
    ("events", "options", "expected"),
    [
        ("ds003", "", {"word", "pseudoword"}),
        ("ds000117", "", {"event"}),
        ("ds000117", "--condition-column stim_type", {"FAMOUS", "UNFAMILIAR", "SCRAMBLED"}),
        (
            "ds005",
            "--modulators gain 'parametric loss'",
            {"parametric gain", "parametric gain:gain"},
        ),
    ],
)
def test_events(remlfit_bids, events, options, expected):
    dataset("task", sample(f"events/{events}_*").read_bytes(), length=240)
    remlfit_bids(f"{APP} {options}")
    assert contrasts() == expected


@pytest.mark.parametrize(
    "name", ["v21_desc-confounds_timeseries", "test_desc-confounds_regressors"]
)
def test_confounds_and_sidecars(remlfit_bids, name):
    dataset("task", length=30)
    for path in list(Path("in").rglob("*confounds*")):
        path.unlink()
        shutil.copy(
            sample(f"confounds/*{name}.tsv"), str(path).replace("timeseries", name.split("_")[-1])
        )
    for path in Path("in").rglob("*preproc_bold.json"):
        path.write_bytes(sample("sidecars/*preproc_bold.json").read_bytes())
    said = remlfit_bids(
        f"{APP} --confounds motion6 wm_csf global 'cosine*' framewise_displacement"
    ).err
    assert "absent" not in said
    assert f"censored {3 if 'v21' in name else 1} of 30" in said
    assert contrasts()


def test_fmripreps_own_file_names_are_paired_up(tmp_path):
    from nipype_reml.bids.inputs import discovery
    from nipype_reml.bids.inputs.runs import StudyLayout

    def find_runs(**filters):
        return discovery.find_runs(StudyLayout(tmp_path, tmp_path), [], filters, [])["01"]

    from nipype_reml import InputError

    for name in sample("sidecars/*listing.txt").read_text().split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("{}")
    for path in SAMPLES.glob("sidecars/*.json"):
        shutil.copy(path, tmp_path / "sub-01/func")
    with pytest.raises(
        InputError, match="MNI152NLin2009cAsym:res-2, T1w, fsLR:den-91k, fsaverage5, native"
    ):
        find_runs()
    for space, count in (("MNI152NLin2009cAsym:res-2", 3), ("fsaverage5", 6), ("fsLR", 3)):
        runs = find_runs(space=space)
        assert (len(runs), runs[0].timing(None, [])) == (count, (2, 0))
        assert "run-1_desc-confounds" in runs[0].find_confounds([]).name
    for space, part in (("native", "run-1_desc"), ("T1w", "run-1_space-T1w_desc")):
        assert part in find_runs(space=space)[0].brain_mask().name


def test_ds000003_model(remlfit_bids):
    dataset("rhymejudgment", sample("events/ds003*").read_bytes(), length=160)
    assert (
        "'F-test' is fitted only at the group level"
        in remlfit_bids(f"{APP} --model {sample('models/*ds000003*')}").err
    )
    assert contrasts() == {
        "trial_type.word",
        "trial_type.pseudoword",
        "word_gt_pseudo",
        "task_vs_baseline",
    }


def test_ds000114_model(remlfit_bids):
    rows = "".join(f"{10 + 30 * k}\t15\t{('Finger', 'Foot', 'Lips')[k % 3]}\n" for k in range(12))
    dataset(
        "fingerfootlips",
        f"onset\tduration\ttrial_type\n{rows}".encode(),
        sessions=["test", "retest"],
    )
    remlfit_bids(f"{APP} --model {sample('models/*ds000114*')}")
    assert contrasts() == {"finger_vs_others", "finger_vs_others@session", "session_diff@subject"}


def test_ds000117_model(remlfit_bids):
    dataset("facerecognition", sample("events/ds000117*").read_bytes())
    remlfit_bids(f"{APP} --model {sample('models/*ds000117*')}")
    assert contrasts() == {"face_vs_scram", "face_vs_scram@subject"}
