"""Factorial designs: from columns of the events to the group's mixed ANOVA."""

import json
import shutil
from itertools import product
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
import surfaces
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import OUT, RAW
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats import multivariate

from nipype_reml import fit_group
from nipype_reml.cli.bids import main
from nipype_reml.design.factors import factorial_contrasts
from nipype_reml.stages.design_build import design_build
from nipype_reml.stages.group.group_fit import group_fit

CELLS = list(product(["happy", "sad"], [1, 2, 10]))
NAMES = [f"{emotion}_{load}" for emotion, load in CELLS]
OPTIONS = "--abfile =0,0 --nprocs 1 --confounds none --factors emotion load"
GROUPS = np.repeat(np.eye(2), 6, axis=0)
STEPS = np.array([[-1.0, 1, 0], [-1, 0, 1]])
EFFECTS = {
    "mean": np.full((1, 6), 1 / 6),
    "emotionSadVsHappy": np.kron([[-1, 1]], np.full((1, 3), 1 / 3)),
    "load": np.kron([[0.5, 0.5]], STEPS),
    "emotionByLoad": np.kron([[-1, 1]], STEPS),
}


def factorial_events(seed=0):
    events = planted.trials(seed, kinds=range(6)).drop(columns=["rt", "answer"])
    cells = [CELLS[number] for number in events.trial_type]
    events[["emotion", "load"]] = cells
    return events.assign(trial_type="face")


def signal_of(events, heights):
    by_cell = dict(zip(CELLS, heights, strict=True))
    return planted.response(
        events, [by_cell[cell] for cell in zip(events.emotion, events.load, strict=True)]
    )


@pytest.fixture(scope="module")
def first_level(tmp_path_factory):
    """Two groups of six. The second has a larger effect of load. The first subject has two runs."""
    folder = tmp_path_factory.mktemp("factors")
    rng = np.random.default_rng(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("nipype_reml.report.page.render", lambda *_, **__: b"")
        for k in range(12):
            heights = rng.normal(np.tile([1, 2, 3], 2) * (1 + k // 6), 0.3)
            for run in ["_run-1", "_run-2"] if k == 0 else [""]:
                events = factorial_events(k)
                signal = signal_of(events, heights)
                planted.add_run(f"sub-{k:02}_task-t{run}", events, signal, 0.05, space="space-MNI")
        people = {"participant_id": [f"sub-{k:02}" for k in range(12)], "arm": [*"aaaaaabbbbbb"]}
        planted.write_table(people, RAW / "participants.tsv")
        line = f"raw out participant --derivatives preprocessed {OPTIONS} --run-by-run"
        assert main(line.split()) == 0
    return folder


@pytest.fixture
def group(first_level, fit_study):
    shutil.copytree(first_level, ".", dirs_exist_ok=True)
    return lambda options="", status=0: fit_study(options, status, "group")


def subject_file(k, contrast, stat):
    name = f"sub-{k:02}_task-t_space-MNI_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
    return OUT / f"sub-{k:02}/func" / name


def subject_maps(contrast, stat):
    """Subjects × volumes × voxels."""
    images = [nb.load(subject_file(k, contrast, stat)).get_fdata() for k in range(12)]
    return np.reshape(images, (12, 18, -1)).mT


def group_map(contrast, stat):
    name = f"task-t_space-MNI_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
    return nb.load(OUT / "group" / name).get_fdata().ravel()


@given(st.lists(st.integers(2, 4), min_size=1, max_size=3))
def test_the_effects_split_the_cells_into_the_anovas_orthogonal_parts(sizes):
    cells = list(product(*([f"l{k}" for k in range(size)] for size in sizes)))
    contrasts = factorial_contrasts([f"f{k}" for k in range(len(sizes))], cells)
    found = []
    for contrast in contrasts:
        weights = contrast.weights_on(["_".join(cell) for cell in cells])
        found.append(np.linalg.pinv(weights) @ weights)
        expected = np.ones((1, 1))
        for factor, size in enumerate(sizes):
            mean = np.full((size, size), 1 / size)
            expected = np.kron(
                expected, np.eye(size) - mean if f"f{factor}" in contrast.name else mean
            )
        assert_allclose(found[-1], expected, atol=1e-12)
    assert_allclose(sum(found), np.eye(len(cells)), atol=1e-12)


def test_a_subjects_effects_are_those_of_their_cells(group):
    cells = np.hstack([subject_maps(name.replace("_", ""), "effect") for name in NAMES])
    assert cells[:6].mean(axis=(0, 2)) == pytest.approx([1, 2, 3] * 2, abs=0.35)
    for name, rows in EFFECTS.items():
        found = subject_maps(name, "rowEffects" if len(rows) > 1 else "effect")
        assert_allclose(found[1:], rows @ cells[1:], atol=1e-4)
        assert_allclose(found[0], rows @ cells[0], atol=0.03)  # two runs, each with its own weight


def test_the_variances_of_the_rows_are_those_of_their_t_contrasts(fit_study):
    events = factorial_events()
    planted.add_run("sub-1_task-t", events, noise=0.5)
    fit_study(f"{OPTIONS} --contrast 'second=(happy_10 + sad_10 - happy_1 - sad_1)/2'")
    second_row = planted.image("contrast-load", "rowVariances")[18:]
    assert_allclose(second_row, planted.image("contrast-second", "variance"), rtol=1e-5)


def test_with_groups_it_is_the_mixed_anova(group):
    nb.Nifti1Image(np.ones(planted.SHAPE, "u1"), planted.AFFINE).to_filename("atlas.nii")
    planted.write_table({"index": [1], "name": ["all"]}, Path("atlas.tsv"))
    group("--group-by arm --group-method ols --permutations 200 --atlas atlas.nii")
    for name in ("load", "emotionByLoad"):
        rows = subject_maps(name, "rowEffects")
        for ending, between in (("", [[0.5, 0.5]]), ("ArmBVsA", [[-1, 1]])):

            def wilks(values, between=between):
                tests = MANOVA(values, GROUPS).mv_test([("x", np.array(between))])
                return tests["x"]["stat"].loc["Wilks' lambda"]

            expected = [wilks(values)["Pr > F"] for values in rows.T.mT[:3]]
            assert_allclose(group_map(name + ending, "p")[:3], expected, rtol=1e-3)
            (region,) = pandas.read_csv(
                OUT / f"group/task-t_space-MNI_contrast-{name}{ending}_regions.tsv", sep="\t"
            ).itertuples()
            of_means = wilks(rows.mean(axis=2))
            assert pytest.approx(of_means["F Value"], rel=1e-3) == region.F
            assert region.partial_eta_squared == pytest.approx(1 - of_means["Value"], rel=1e-3)
    assert group_map("loadArmBVsA", "pVoxelFWE").max() < 0.05
    assert group_map("emotionByLoad", "pVoxelFWE").min() > 0.05


def test_the_app_group_fit_and_fit_group_test_the_rows_alike(group):
    group("--group-by arm")
    arrays = [subject_maps("load", stat) for stat in ("rowEffects", "rowVariances")]
    expected = fit_group(*arrays, GROUPS).test([-1, 1]).f_z
    assert_allclose(group_map("loadArmBVsA", "z"), expected, rtol=1e-4)
    files = [
        [subject_file(k, "load", s) for k in range(12)] for s in ("rowEffects", "rowVariances")
    ]
    regressors = {"a": GROUPS[:, 0], "b": GROUPS[:, 1]}
    written = group_fit(*files, regressors=regressors, contrast="b - a", f_rows=2)
    assert_allclose(nb.load(written["z"]).get_fdata().ravel(), expected, rtol=1e-4)


def test_an_f_contrast_without_its_rows_is_named(group):
    for path in list(OUT.rglob("*_stat-row*")):
        path.unlink()
    assert "the F test 'load' of sub-00" in group()
    assert "run the participant level again" in group("--contrast load", status=1)


def test_design_build_has_the_same_factors():
    events = factorial_events()
    bold = planted.add_run("sub-1_task-t", events)
    table = RAW / "sub-1/func/sub-1_task-t_events.tsv"
    written = design_build(bold, table, contrasts="x=sad_1", factors=["emotion", "load"])
    tests = json.loads(Path(written["tests"]).read_text())["contrasts"]
    assert [test["label"] for test in tests] == [*EFFECTS, "x"]
    for test, rows in zip(tests, EFFECTS.values(), strict=False):
        assert_allclose([[row.get(name, 0) for name in NAMES] for row in test["rows"]], rows)


def test_events_without_a_level_stay_in_the_model_and_numbers_have_one_spelling(fit_study):
    """A table with gaps is saved with 2.0 for 2."""
    events = factorial_events()
    cues = pandas.DataFrame({"onset": [2.0, 110], "duration": 1, "trial_type": "cue"})
    signal = signal_of(events, np.arange(6))
    planted.add_run("sub-1_task-t", events, signal)
    planted.add_run(
        "sub-2_task-t", pandas.concat([events, cues]), signal + planted.response(cues, 9)
    )
    assert (
        "cue that lack a level of emotion, load are modelled as separate conditions"
        in fit_study(OPTIONS)
    )
    for subject in "12":
        found = planted.effect(f"sub-{subject}*contrast-emotionSadVsHappy")
        assert found == pytest.approx(3, abs=0.06)
    assert planted.effect("sub-2*contrast-cue") == pytest.approx(9, abs=0.2)


def test_a_subject_who_lacks_a_level_gets_no_effect_of_the_others(fit_study):
    events = factorial_events()
    planted.add_run("sub-1_task-t", events)
    planted.add_run("sub-2_task-t", events[events.load < 10])
    fit_study(f"{OPTIONS} --participant-label 2")
    assert not list(OUT.rglob("*contrast-load_*"))
    assert list(OUT.rglob("*contrast-sad2_*"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: e, "--factors emotion lode", "it has no column 'lode'"),
        (lambda e: e, "--factors load load", "names a column more than once"),
        (lambda e: e, "--factors load trial_type", "trial_type has only the level 'face'"),
        (
            lambda e: e[(e.load < 10) | (e.emotion == "sad")],
            OPTIONS,
            "there are no events for happy_10",
        ),
        (lambda e: e.assign(load=e.onset), "--factors onset load", "parametric modulator"),
        (lambda e: e.assign(load=None), OPTIONS, "emotion has no level"),
        (lambda e: e, f"{OPTIONS} --contrast load=sad_1", "more than one contrast is named load"),
    ],
)
def test_mistakes_are_named(fit_study, change, options, message):
    planted.add_run("sub-1_task-t", change(factorial_events()))
    assert message in fit_study(options, status=1)


def test_a_dataset_node_tests_an_f_contrast_by_its_rows(fit_study):
    rng = np.random.default_rng(0)
    for k in range(7):
        events = planted.trials(k)
        heights = events.trial_type.map(dict(zip("ab", rng.normal(1, 1, 2), strict=True)))
        planted.add_run(f"sub-{k:02}_task-t", events, planted.response(events, heights), 0.1)
    both = planted.contrast("both", planted.AB, [[1, 0], [0, 1]], "F")
    mean = planted.node("Dataset", "group", ["contrast"], [1], Type="glm")
    options = planted.write_model(planted.run_node(contrasts=[both]), mean)
    fit_study(f"{options} --abfile =0,0 --nprocs 1")
    fit_study(options, level="group")
    rows = [planted.image(f"sub-{k:02}*contrast-both", "rowEffects")[::18] for k in range(7)]
    expected = multivariate.test_mvmean(np.array(rows)).statistic
    assert planted.image("node-group_contrast-both", "F")[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("ending", ["func.gii", "dtseries.nii"])
def test_the_rows_are_tested_on_surfaces_too(fit_study, ending):
    rng = np.random.default_rng(0)
    is_cifti = ending == "dtseries.nii"
    size = len(surfaces.brain_models()) if is_cifti else 30
    space = "space-fsLR_den-91k" if is_cifti else "hemi-L_space-fsLR"
    for k in range(5):
        events = factorial_events(k)
        volume = planted.add_run(f"sub-{k}_task-t", events, space=space)
        bold = str(volume).replace("desc-preproc_bold.nii.gz", "bold")
        volume.unlink()
        Path(str(volume).replace(".nii.gz", ".json")).rename(f"{bold}.json")
        series = rng.normal(1000, 5, (planted.VOLUMES, size))
        if is_cifti:
            surfaces.save_cifti(f"{bold}.{ending}", series)
        else:
            surfaces.save_metric(f"{bold}.{ending}", series)
    fit_study(OPTIONS)
    fit_study("--contrast load --group-method ols", level="group")
    paths = sorted(OUT.glob("sub-*/func/*contrast-load_stat-rowEffects_statmap.*ii"))
    rows = np.array([surfaces.read(path) for path in paths]).reshape(5, 2, size)
    (found,) = (OUT / "group").glob("*contrast-load_stat-F_statmap.*ii")
    expected = multivariate.test_mvmean(rows[..., 7]).statistic
    assert surfaces.read(found)[7] == pytest.approx(expected, rel=1e-4)
