"""Session and Subject nodes, against dense formulas on the first level's data."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
import statsmodels.api as sm
from dense import arma_matrix
from numpy.testing import assert_allclose
from planted import (
    AB,
    OUT,
    PREPROCESSED,
    RAW,
    VOLUMES,
    add_run,
    contrast,
    design,
    effect,
    image,
    mean_node,
    node,
    response,
    run_node,
    sidecar,
    step,
    trials,
    two_and_one,
    write_model,
)
from pytest import approx
from scipy.linalg import block_diag

from nipype_reml.engine import combine

DIFFERENCE = contrast("d", AB, [1, -1])
ANY = contrast("any", AB, [[1, 0], [0, 1], [1, 1]], "F")
VOXEL = 4


def close_pairs(gap):
    """b follows a so closely that their estimates are strongly correlated."""
    onsets = np.arange(10, 210, 20.0)
    return pandas.DataFrame(
        {"onset": np.r_[onsets, onsets + gap], "duration": 2, "trial_type": ["a"] * 10 + ["b"] * 10}
    )


def add_pairs(stem, gap=2.0, noise=1.0):
    return add_run(stem, close_pairs(gap), two_and_one(close_pairs(gap)), noise)


def first_level(bold):
    """statsmodels' estimates of a and b in one voxel, their covariance, and the dof."""
    stem = bold.name.removesuffix("_desc-preproc_bold.nii.gz")
    series = nb.load(bold).get_fdata().reshape(-1, VOLUMES, order="F")[VOXEL]
    a, b = (image(stem, name)[VOXEL].round(6) for name in "ab")
    noise = arma_matrix(a, b, np.arange(VOLUMES), (0,))
    fitted = sm.GLS(100 * series / series.mean(), design(stem).to_numpy(), noise).fit()
    return fitted.params[:2], fitted.cov_params()[:2, :2], fitted.df_resid


def late_node(**more):
    return node("Subject", "late", ["subject"], AB, contrasts=[DIFFERENCE, ANY], **more)


@pytest.mark.parametrize("noise", ["arma11", "ar:2", "auto"])
def test_a_subject_contrast_of_one_fit_is_the_run_contrast(fit_study, noise):
    add_pairs("sub-01_task-x")
    first = run_node() | {"Contrasts": [DIFFERENCE, ANY]}
    fit_study(write_model(first, late_node()) + f" --noise {noise}")
    for name, stat in (("d", "effect"), ("d", "variance"), ("d", "z"), ("any", "F"), ("any", "z")):
        early, late = f"T1w_contrast-{name}", f"late_contrast-{name}"
        assert_allclose(image(late, stat), image(early, stat), rtol=2e-4, atol=1e-5)
        assert sidecar(late, stat)["DegreesOfFreedom"] == approx(
            sidecar(early, stat)["DegreesOfFreedom"], rel=1e-5
        )


def test_covariance_is_carried_through_two_levels(fit_study, monkeypatch):
    monkeypatch.setattr(combine, "_VOXELS_AT_ONCE", 3)
    stems = ["ses-1_task-x_run-1", "ses-1_task-x_run-2", "ses-2_task-x_run-1"]
    bolds = [add_pairs(f"sub-01_{stem}", 1.5 + k, 1 + k) for k, stem in enumerate(stems)]
    sessions = mean_node("session", "Session", ["subject", "session", "contrast"])
    fit_study(write_model(run_node() | {"Contrasts": [ANY]}, sessions, late_node()))
    betas, covariances, dofs = zip(*map(first_level, bolds), strict=True)
    precisions = 1 / np.array([np.diag(covariance) for covariance in covariances])
    loadings = (precisions / precisions.sum(axis=0) * [1, -1]).ravel()
    assert image("late_contrast-d")[VOXEL] == approx(loadings @ np.ravel(betas), rel=1e-3)
    variance = loadings @ block_diag(*covariances) @ loadings
    assert image("late_contrast-d", "variance")[VOXEL] == approx(variance, rel=1e-3)
    assert variance > 1.3 * (loadings**2 / precisions.ravel()).sum()  # were they independent
    assert sidecar("late_contrast-d")["DegreesOfFreedom"] == sum(dofs)


@pytest.mark.parametrize("by_model", [True, False])
def test_f_tests_are_combined_over_runs_and_sessions(fit_study, by_model):
    stems = ["ses-1_task-x_run-1", "ses-1_task-x_run-2", "ses-2_task-x_run-1"]
    bolds = [add_pairs(f"sub-01_{stem}", 1.5 + k, 1 + k) for k, stem in enumerate(stems)]
    if by_model:
        fit_study(
            write_model(run_node(contrasts=[ANY]), mean_node("session", "Session"), mean_node())
        )
    else:
        fit_study("--run-by-run --confounds none --contrast 'any=a; b; a + b'")
    betas, covariances, dofs = zip(*map(first_level, bolds), strict=True)
    pooled = sm.GLS(np.ravel(betas), np.tile(np.eye(2), (3, 1)), block_diag(*covariances))
    expected = pooled.fit(cov_type="fixed scale").f_test(np.eye(2)).fvalue
    name = "sub-01_task-x_space-T1w" + ("_node-subject" if by_model else "") + "_contrast-any"
    assert image(name, "F")[VOXEL] == approx(expected, rel=1e-3)
    assert sidecar(name, "F")["DegreesOfFreedom"] == [2, sum(dofs)]


@pytest.mark.parametrize("kind", ["meta", "glm"])
def test_a_regression_over_runs_is_statsmodels(fit_study, kind):
    moods = [0.3, -1, 2, np.nan, 0.9, 1.4]
    for number in range(1, 7):
        add_pairs(f"sub-01_task-x_run-{number}", noise=number)
    names = [f"func/sub-01_task-x_run-0{number}_bold.nii.gz" for number in range(1, 7)]
    scans = pandas.DataFrame({"filename": names, "mood": moods})
    planted.write_table(scans[::-1], RAW / "sub-01/sub-01_scans.tsv")
    second = node(
        "Subject", "s", ["subject", "contrast"], [1, "mood"], [step("Demean", "mood")], Type=kind
    )
    said = fit_study(write_model(run_node(contrasts=[DIFFERENCE]), second))
    assert "left out, because a variable in X is n/a: sub-01_task-x_run-4" in said
    effects, variances = (
        np.array([image(f"run-{number}_*contrast-d", stat)[VOXEL] for number in (1, 2, 3, 5, 6)])
        for stat in ("effect", "variance")
    )
    x = sm.add_constant((scans.mood - scans.mood.mean()).dropna().to_numpy())
    if kind == "meta":
        expected = sm.WLS(effects, x, 1 / variances).fit(cov_type="fixed scale")
    else:
        expected = sm.OLS(effects, x).fit()
    names = "node-s_contrast-d", "node-s_contrast-dMood"
    assert [image(name, "t")[VOXEL] for name in names] == approx(expected.tvalues, rel=1e-4)
    assert sidecar(names[1])["DegreesOfFreedom"] == (5 * (VOLUMES - 3) if kind == "meta" else 3)


def test_least_squares_on_correlated_estimates_has_the_right_variance(fit_study):
    for number in range(1, 4):
        add_run(f"sub-01_task-x_run-{number}", close_pairs(1.0), noise=1, shape=(12, 12, 10))
    fit_study(write_model(run_node(), late_node(Type="glm")) + " --abfile =0,0")
    # Taken as independent, the estimates of a and b would give about half.
    assert image("late_contrast-d", "variance").mean() == approx(
        image("late_contrast-d").var(), rel=0.12
    )
    assert 2 < sidecar("late_contrast-d")["DegreesOfFreedom"] < 2.5


def add_sessions():
    """The effect of a is 1, 2 and 4."""
    for session, size in (("pre", 1), ("mid", 2), ("post", 4)):
        events = trials(size)
        add_run(
            f"sub-01_ses-{session}_task-x",
            events,
            size * response(events[events.trial_type == "a"]),
        )
    table = {
        "session_id": ["ses-post", "ses-mid", "ses-pre"],
        "drug": ["on", "off", "off"],
        "day": [3, 1, 0],
    }
    planted.write_table(table, RAW / "sub-01/sub-01_sessions.tsv")


@pytest.mark.parametrize(
    ("terms", "steps", "formula", "conditions", "weights", "expected"),
    [
        (["session.*"], [], None, ["session.post", "session.pre"], [1, -1], 3),
        ([1, "session.p*"], [step("Factor", "session")], None, ["session.post"], [1], 2),
        ([1, "session.*"], [], None, ["session.post", "session.mid"], [1, -1], 2),
        ([1, "day"], [], None, ["day"], [1], 1),
        (
            [1, "late"],
            [
                step("Threshold", "day", Threshold=2, Binarize=True),
                step("Rename", "day", Output="late"),
            ],
            None,
            ["late"],
            [1],
            2.5,
        ),
        (["drug"], [], "1 + C(drug)", ["C(drug)[T.on]"], [1], 2.5),
        (["drug", "day"], [], "0 + drug + day", ["day"], [1], 1),
        (
            ["trial_type.a.*"],
            [step("Split", "trial_type.a", By="session")],
            None,
            ["trial_type.a.session[post]"],
            [1],
            4,
        ),
    ],
)
def test_designs_over_sessions(fit_study, terms, steps, formula, conditions, weights, expected):
    add_sessions()
    second = node(
        "Subject",
        "s",
        ["subject", "contrast"],
        terms,
        steps,
        [contrast("c", conditions, weights)],
        Formula=formula,
    )
    edge = {"Source": "run", "Destination": "s", "Filter": {"contrast": ["*.a"]}}
    fit_study(write_model(run_node(), second, Edges=[edge]))
    assert effect("node-s_contrast-trialTypeAC") == approx(expected, abs=0.1)


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("terms", [[1, "dose"], [1, "dose", "double"]])
def test_a_covariates_unit_does_not_decide_what_can_be_estimated(fit_study, unit, terms):
    """The effect is 1 + dose / unit. With its double, the dose's own slope is not estimable."""
    add_sessions()
    doses = unit * np.array([3, 1, 0])
    table = {"session_id": ["ses-post", "ses-mid", "ses-pre"], "dose": doses, "double": 2 * doses}
    planted.write_table(table, RAW / "sub-01/sub-01_sessions.tsv")
    contrasts = [contrast("base", [1], [1]), contrast("slope", ["dose"], [unit])]
    second = node("Subject", "s", ["subject", "contrast"], terms, contrasts=contrasts)
    edge = {"Source": "run", "Destination": "s", "Filter": {"contrast": ["*.a"]}}
    warnings = fit_study(write_model(run_node(), second, Edges=[edge]))
    assert effect("node-s_contrast-trialTypeABase") == approx(1, abs=0.1)
    if "double" in terms:
        assert "slope' is not written: the contrast cannot be estimated" in warnings
    else:
        assert effect("node-s_contrast-trialTypeASlope") == approx(1, abs=0.1)


@pytest.mark.parametrize(("terms", "is_pooled"), [([1], True), (["c", "d"], False)])
def test_pooling_is_noticed_though_a_contrasts_name_lies_in_intercept(terms, is_pooled):
    add_sessions()
    first = run_node(contrasts=[contrast("c", AB[:1], [1]), contrast("d", AB[:1], [2])])
    write_model(first, node("Subject", "s", ["subject"], terms))
    notes = planted.plan(model="model.json").plans["01"].node_notes.get("s", [])
    assert any("pools the different contrasts c, d" in note for note in notes) == is_pooled


def test_filter_and_groups_by_a_column_of_sessions_tsv(fit_study):
    add_sessions()
    nodes = mean_node("byDrug", group_by=["subject", "contrast", "drug"]), mean_node("first")
    edges = [
        {"Source": "run", "Destination": "byDrug"},
        {"Source": "run", "Destination": "first", "Filter": {"day": [0]}},
    ]
    fit_study(write_model(run_node(), *nodes, Edges=edges))
    names = ["drug-on_node-byDrug", "drug-off_node-byDrug", "node-first"]
    assert [effect(f"{name}_contrast-trialTypeA") for name in names] == approx([4, 1.5, 1], abs=0.1)


@pytest.mark.parametrize("level", ["Run", "Subject"])
def test_groups_by_a_sidecars_field(fit_study, level):
    for number, direction in enumerate(["j", "j-", "j", "j-"], 1):
        events = trials(number)
        signal = two_and_one(events) * (3 if direction == "j-" else 1)
        add_run(f"sub-01_task-x_run-{number}", events, signal, PhaseEncodingDirection=direction)
    if level == "Run":
        fit_study(write_model(run_node() | {"GroupBy": ["subject", "PhaseEncodingDirection"]}))
    else:
        fit_study(
            write_model(
                run_node(), mean_node(group_by=["subject", "contrast", "PhaseEncodingDirection"])
            )
        )
    found = [effect(f"phaseEncodingDirection-{label}_*trialTypeB") for label in ("j", "jMinus")]
    assert found == approx([1, 3], abs=0.02)


def test_tasks_are_pooled_and_compared_where_groupby_lacks_them(fit_study):
    for task, size in (("x", 1), ("y", 3)):
        add_run(f"sub-01_task-{task}", trials(), size * two_and_one(trials()))
    between = node(
        "Subject",
        "between",
        ["subject", "contrast"],
        ["task.x", "task.y"],
        contrasts=[contrast("gain", ["task.x", "task.y"], [-1, 1])],
    )
    nodes = mean_node(), mean_node("apart", group_by=["subject", "contrast", "task"]), between
    fit_study(
        write_model(
            run_node(),
            *nodes,
            Edges=[{"Source": "run", "Destination": one["Name"]} for one in nodes],
        )
    )
    assert effect("task-y_space-T1w_node-subject_contrast-trialTypeB") == approx(3, abs=0.02)
    assert effect("sub-01_space-T1w_node-subject_contrast-trialTypeB") == approx(2, abs=0.3)
    assert effect("contrast-trialTypeBGain") == approx(2, abs=0.02)
    assert not list(OUT.rglob("sub-01_space-T1w_node-apart*"))


def test_runs_stored_along_other_axes_are_combined_voxel_by_voxel(fit_study):
    gain = np.arange(1.0, 19).reshape(planted.SHAPE, order="F")
    for number in (1, 2):
        bold = add_run(
            f"sub-01_task-x_run-{number}", trials(), gain[..., None] * two_and_one(trials())
        )
    nb.load(bold).as_reoriented([[0, -1], [1, 1], [2, -1]]).to_filename("flipped.nii.gz")
    Path("flipped.nii.gz").replace(bold)
    mask = np.arange(18).reshape(planted.SHAPE, order="F") > 2
    planted.write_image(mask, PREPROCESSED / "label-region_mask.nii.gz")
    fit_study(write_model(run_node(), late_node(Options={"Mask": {"label": "region"}})))
    assert_allclose(image("late_contrast-d"), (gain * mask).ravel(order="F"), rtol=0.02)
