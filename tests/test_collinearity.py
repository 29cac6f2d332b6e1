"""A contrast's variance inflation, the columns to blame, and the warning on every way in."""

import logging
import re

import numpy as np
import pandas
import planted
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import OUT, TR, VOLUMES, add_run, response, sidecar, trials
from scipy.linalg import block_diag
from statsmodels.stats.outliers_influence import variance_inflation_factor
from test_onset_timing import session_of

from nipype_reml import FirstLevelModel, fit, interfaces
from nipype_reml.engine.glm.collinearity import cell_columns, variance_inflation
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.interfaces import fsl, spm


def named(**columns):
    table = pandas.DataFrame(columns)
    return Design(table.to_numpy(float), Timeline.unbroken(len(table)), tuple(table))


@given(st.integers(0, 1000), st.floats(0.01, 3))
def test_a_columns_factor_is_statsmodels(seed, spread):
    rng = np.random.default_rng(seed)
    varying = 5 + rng.normal(size=(60, 1)) + spread * rng.normal(size=(60, 3))
    matrix = np.column_stack([np.ones(60), varying * [1, 100, 0.01]])
    design = Design(matrix, Timeline.unbroken(60))
    assert variance_inflation(design, np.eye(4)[:1]) is None
    for column in (1, 2, 3):
        found = variance_inflation(design, 3 * np.eye(4)[[column]]).factor
        assert found == pytest.approx(variance_inflation_factor(matrix, column), rel=1e-6)


def test_a_difference_is_judged_within_runs():
    rng = np.random.default_rng(0)
    runs = [level + rng.normal(size=(40, 2)) @ [[1, 0.9], [0, 0.4]] for level in (0, 50)]
    matrix = np.hstack([np.vstack(runs), block_diag(np.ones((40, 1)), np.ones((40, 1)))])
    design = Design(matrix, Timeline(80, np.arange(80), np.array([0, 40])))
    weights = np.array([1, -2, 0, 0.0])
    squares = sum(40 * run.var(axis=0) for run in runs)
    expected = (
        weights @ np.linalg.inv(matrix.T @ matrix) @ weights / (weights[:2] ** 2 @ (1 / squares))
    )
    assert variance_inflation(design, weights[None]).factor == pytest.approx(expected)


def test_only_the_columns_that_cancel_are_blamed_and_their_f_test_is_sound():
    gain, loss, other, slip = np.random.default_rng(0).normal(size=(4, 200))
    value = gain - loss + 0.03 * slip
    design = named(other=other, gain=100 * gain, loss=loss, value=value, constant=1)
    inflation = variance_inflation(design, np.eye(5)[[3]])
    assert (inflation.columns[0], set(inflation.columns)) == ("value", {"gain", "loss", "value"})
    assert variance_inflation(design, np.eye(5)[[0]]).factor < 1.1
    assert variance_inflation(design, np.eye(5)[1:4]).factor < 1
    # Without the third, the other two span less than what they share.
    assert not variance_inflation(design, np.eye(5)[1:3]).is_harmful


def test_cell_means_have_the_factor_of_an_intercept_and_a_dummy():
    is_patient = np.repeat([0, 1], [12, 8])
    age = 40 + 30 * is_patient + np.random.default_rng(0).normal(size=20)
    design = named(control=1 - is_patient, patient=is_patient, age=age)
    found = variance_inflation(design, np.array([[-1, 1, 0.0]]), cell_columns(design.matrix))
    with_intercept = np.column_stack([np.ones(20), is_patient, age])
    assert found.factor == pytest.approx(variance_inflation_factor(with_intercept, 1))


@pytest.fixture
def twins():
    """A run in which b always comes 0.2 s after a. Returns its image and its events."""
    first = trials(0, kinds="a")[["onset", "duration", "trial_type"]]
    events = pandas.concat([first, first.assign(onset=first.onset + 0.2, trial_type="b")])
    return add_run("sub-1_task-t", events, noise=1), events


def table_of(events):
    columns = {name: response(own) for name, own in events.groupby("trial_type")}
    return pandas.DataFrame(columns).assign(constant=1)


def factor_in(text):
    (factor,) = set(re.findall(r"variance inflation factor of ([\d,]+), because", text))
    return float(factor.replace(",", ""))


def test_the_app_warns_in_a_dry_run_and_records_the_factor(fit_study, twins):
    options = "--confounds none --drift none --contrast first=a both=a+b"
    expected = variance_inflation_factor(table_of(twins[1]).to_numpy(), 0)
    said = fit_study(f"{options} --dry-run")
    assert factor_in(said) == pytest.approx(expected, rel=0.03)
    assert "'first'" in said and "'both'" not in said
    assert re.search("nearly collinear: (a, b|b, a)\\.", said)
    assert not OUT.exists()
    fit_study(options)
    assert sidecar("contrast-first")["VarianceInflation"] == pytest.approx(expected, rel=0.03)
    assert sidecar("contrast-both")["VarianceInflation"] < 1
    assert "variance inflation factor" in (OUT / "sub-1.html").read_text().split("Results:")[0]


def test_remlfit_warns(remlfit, twins):
    table = table_of(twins[1])
    table.to_csv("twins.tsv", sep="\t", index=False)
    said = remlfit(f"-input {twins[0]} -matrix twins.tsv -tout -Rbuck b.nii").err
    assert factor_in(said) == round(variance_inflation_factor(table.to_numpy(), 0))


def by_arrays(image, events):
    fit(np.random.default_rng(0).normal(size=(VOLUMES, 3)), table_of(events)).test("a")


def by_the_estimator(image, events):
    FirstLevelModel(t_r=TR, mask_img=False).fit(image, events).compute_contrast("a")


def by_the_stages(image, events):
    events.to_csv("events.tsv", sep="\t", index=False)
    interfaces.DesignBuild(bold=[image], events=["events.tsv"], tr=TR, contrasts=["a=a"]).run()


def by_fsls_nodes(image, events):
    setup = fsl.Level1Design(
        session_info=[session_of(events, image)],
        interscan_interval=TR,
        bases={"dgamma": {"derivs": False}},
        model_serial_correlations=True,
        contrasts=[("a", "T", ["a"], [1])],
    ).run()
    model = fsl.FEATModel(fsf_file=setup.outputs.fsf_files, ev_files=setup.outputs.ev_files).run()
    files = {"design_file": model.outputs.design_file, "tcon_file": model.outputs.con_file}
    fsl.FILMGLS(in_file=image, threshold=0.0, **files).run()


def by_spms_nodes(image, events):
    design = spm.Level1Design(
        session_info=[session_of(events, image)],
        interscan_interval=TR,
        timing_units="secs",
        bases={"hrf": {"derivs": [0, 0]}},
    ).run()
    model = spm.EstimateModel(
        spm_mat_file=design.outputs.spm_mat_file, estimation_method={"Classical": 1}
    ).run()
    spm.EstimateContrast(
        spm_mat_file=model.outputs.spm_mat_file,
        beta_images=model.outputs.beta_images,
        residual_image=model.outputs.residual_image,
        contrasts=[("a", "T", ["a"], [1])],
    ).run()


@pytest.mark.parametrize(
    "way_in", [by_arrays, by_the_estimator, by_the_stages, by_fsls_nodes, by_spms_nodes]
)
def test_every_way_in_warns(way_in, twins, caplog):
    image, events = twins
    with caplog.at_level(logging.WARNING, "nipype_reml"):
        way_in(str(image.absolute()), events)
    expected = variance_inflation_factor(table_of(events).to_numpy(), 0)
    assert factor_in(caplog.text) == pytest.approx(expected, rel=0.5)  # the responses differ


def test_a_covariate_that_follows_the_groups_is_named(fit_study):
    events, rng = trials(), np.random.default_rng(0)
    is_patient = np.arange(10) % 2
    age = 30 + 40 * is_patient + rng.normal(0, 2, 10).round(1)
    people = {"participant_id": [f"sub-{k}" for k in range(10)], "arm": is_patient, "age": age}
    for subject in people["participant_id"]:
        add_run(f"{subject}_task-t", events, noise=1)
    planted.write_table(people, planted.RAW / "participants.tsv")
    fit_study("--contrast a=a --abfile =0,0 --nprocs 1")
    said = fit_study("--group-by arm --covariates age --dry-run", level="group")
    with_intercept = np.column_stack([np.ones(10), is_patient, age])
    assert factor_in(said) == round(variance_inflation_factor(with_intercept, 1))
    assert re.search("nearly collinear: age, arm", said)
