"""Response models, z for huge statistics, labels, and small parts of the plan."""

import numpy as np
import planted
import pytest
from nilearn.glm import first_level
from nilearn.glm.first_level import compute_regressor
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from nipype_reml.design.canonical import canonical_kernels
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.runs import Clock, read_inputs
from nipype_reml.design.responses import Response
from nipype_reml.engine.stats.tails import Distribution, p_and_z
from nipype_reml.errors import InputError
from nipype_reml.io.labels import safe_labels
from nipype_reml.options.study import DesignOptions

EVENTS = np.array([[10.3, 41, 77.7], [4, 11.5, 2], [1, -2, 0.5]])
TIMES = 0.4 + 1.5 * np.arange(80)


@pytest.mark.parametrize(
    "name", ["spm", "glover", "spm + derivative", "glover + derivative + dispersion"]
)
def test_canonical_responses_are_nilearns(name):
    expected = compute_regressor(EVENTS, name, TIMES, oversampling=300)[0]
    assert_allclose(Response.named(name).regressors(*EVENTS, TIMES, 1.5), expected, atol=0.015)


@pytest.mark.parametrize("family", ["spm", "glover"])
def test_canonical_kernels_are_nilearns(family):
    names = ("hrf", "time_derivative", "dispersion_derivative")
    expected = [getattr(first_level, f"{family}_{name}")(1.0, 100) for name in names]
    assert_allclose(canonical_kernels(family), expected, rtol=0, atol=1e-15)


def test_an_instantaneous_event_weighs_one_second():
    impulse, brief = (
        Response.named("spm").regressors(np.array([9.0]), np.array([d]), np.ones(1), TIMES, 1.5)
        for d in (0, 0.1)
    )
    assert_allclose(impulse, brief * 10, atol=0.005)


def test_fir_counts_volumes_from_each_onset():
    columns = Response.named("FIR(3)").regressors(
        np.array([3.0, 4.4]), np.zeros(2), np.array([1, 2.0]), np.arange(7) * 1.5, 1.5
    )
    assert columns.T.tolist() == [
        [0, 0, 1, 2, 0, 0, 0],
        [0, 0, 0, 1, 2, 0, 0],
        [0, 0, 0, 0, 1, 2, 0],
    ]


def test_block_integrates_its_kernel_and_peaks_where_told():
    lags = np.arange(0, 25, 0.05)
    expected = np.array(
        [integrate.quad(lambda t: t**4 * np.exp(-t), max(lag - 10, 0), lag)[0] for lag in lags]
    )
    for name, peak in (("BLOCK(10,2)", 2), ("BLOCK", 1)):
        found = Response.named(name).regressors(np.zeros(1), np.full(1, 10), np.ones(1), lags, 1)[
            :, 0
        ]
        assert_allclose(found, peak * expected / expected.max(), atol=1e-3)


@pytest.mark.parametrize("dof", [5, 200, 20_000])
def test_z_stays_finite_and_accurate(dof):
    t = np.array([0.5, 3, 30, 45, 300, 1e4, 1e12])
    p, z = p_and_z(np.r_[t, -t], Distribution("Ttest", (dof,)))
    assert_allclose(p[[0, 1, 7]], stats.t.sf([0.5, 3, -0.5], dof))
    assert_allclose(z[7:], -z[:7])
    for value, found in zip(t, z, strict=False):
        # The tail as an integral, relative to the density at its edge.
        edge, step = stats.t.logpdf(value, dof), (dof + value**2) / ((dof + 1) * value)
        area = integrate.quad(
            lambda u, v=value, s=step, e=edge: np.exp(stats.t.logpdf(v + s * u, dof) - e), 0, np.inf
        )[0]
        assert_allclose(special.log_ndtr(-found), edge + np.log(area * step), rtol=1e-6)


def test_safe_labels_never_collide():
    labels = safe_labels(["a-b", "a b", "aB", "AB", "漢", "字", "é"])
    assert len({label.lower() for label in labels.values()}) == 7
    assert all(label.isalnum() and label.isascii() for label in labels.values())


def test_a_volume_exactly_at_the_motion_threshold_is_kept(tmp_path):
    table = tmp_path / "confounds.tsv"
    table.write_text("framewise_displacement\nn/a\n0.49\n0.5\n0.51\n")
    run = read_inputs("run", Clock(2, 0, 4), None, table, DesignOptions(fd_threshold=0.5), [])
    assert run.kept.tolist() == [True, True, True, False]


@pytest.mark.parametrize("condition", ["F test", "not written", "faces"])
def test_a_conditions_name_does_not_change_why_a_node_writes_nothing(condition):
    planted.add_run("sub-01_task-x", planted.trials(kinds=[condition, "b"]))
    # Nothing is convolved, which draws a note that names the condition but loses no output.
    term = f"trial_type.{condition}"
    steps = [planted.FACTOR, planted.step("Copy", term, Output="twin")]
    collinear = planted.contrast("d", [term, "twin"], [1, -1])
    planted.write_model(planted.run_node([term, "twin"], steps, contrasts=[collinear]))
    with pytest.raises(InputError) as refusal:
        planted.plan(model="model.json")
    assert str(refusal.value) == (
        "model.json: node 'run': it would write nothing: "
        "contrast 'd' is not written: its "
        "regressors are all zero or collinear, so it cannot be estimated"
    )


def test_a_contrasts_weights_follow_the_order_of_the_columns():
    contrast = NamedContrast("d", [{"b": 1, "a": -1, "absent": 0}, {"c": 0.5}], "F")
    assert contrast.weights_on(["a", "b", "c"]).tolist() == [[-1, 1, 0], [0, 0, 0.5]]
