"""The method robust, against clubSandwich's recorded output and the classical tests."""

import json
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_reml import fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import estimate_group

RECORDED = json.loads((Path(__file__).parent / "recorded/group/clubsandwich.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_the_tests_are_clubsandwichs(name):
    case = {key: np.array(value) for key, value in RECORDED[name].items()}
    y, v, x, rows = (case[key] for key in ("effects", "variances", "design", "contrast"))
    if name == "repeats":
        design = GroupDesign(x, case["subjects"].tolist())
        test = estimate_group(design, y, v, "ols").test(design.in_basis(rows))
    else:
        test = fit_group(y, v, x, method="robust").test(rows)
    ours = np.vstack([test.effect, test.se, test.t_dof, test.f, test.dof[1], test.f_p]).T
    assert_allclose(ours, case["results"], rtol=2e-5, atol=1e-7)


def study(n=12, n_voxels=30, seed=0):
    rng = np.random.default_rng(seed)
    variances = rng.lognormal(size=(n, n_voxels))
    return rng.normal(1, np.sqrt(variances + 1)), variances, rng.normal(size=n)


@pytest.mark.parametrize(
    ("columns", "method"),
    [("1", "mixed"), ("2", "mixed"), ("12", "mixed"), ("x", "robust"), ("1x", "robust")],
)
def test_the_default_is_robust_for_more_than_a_mean(columns, method):
    y, v, x = study()
    design = np.column_stack([x if name == "x" else np.full(12, int(name)) for name in columns])
    result = fit_group(y, v, design)
    assert result.method == method
    row = design[0]
    assert_array_equal(result.test(row).z, fit_group(y, v, design, method=method).test(row).z)
    mixed = fit_group(y, v, design, method="mixed")
    assert_array_equal([result.tau2, *result.beta], [mixed.tau2, *mixed.beta])


def test_with_equal_variances_two_groups_get_welchs_t():
    y, _, _ = study()
    design = np.repeat(np.eye(2), [4, 8], axis=0)
    test = fit_group(y, np.ones(y.shape), design).test([1, -1])
    assert_allclose(test.t[0], stats.ttest_ind(y[:4], y[4:], equal_var=False).statistic)
    satterthwaite = (1 / 4 + 1 / 8) ** 2 / (1 / 4**2 / 3 + 1 / 8**2 / 7)
    assert_allclose(test.t_dof[0], satterthwaite, rtol=1e-6)


def test_one_subject_against_a_group_gets_crawford_and_howells_t(caplog):
    """Alone in a group, the subject has no residual. Leaving their variance out gives t × 3.5."""
    y, _, _ = study()
    test = fit_group(y, np.ones(y.shape), np.repeat(np.eye(2), [1, 11], axis=0)).test([1, -1])
    t = (y[0] - y[1:].mean(axis=0)) / (y[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / 11))
    assert_allclose(test.p[0], stats.t.sf(t, 10), rtol=1e-6)
    assert "row 0 dominates the estimate, with 92%" in caplog.text


def test_what_one_subject_alone_decides_has_no_test(caplog):
    y, v, _ = study()
    result = fit_group(y, v, np.repeat(np.eye(2), [1, 11], axis=0))
    assert result.test([1, 0]).p.min() == 1
    assert "depends on too few subjects for a robust test" in caplog.text


def test_effects_that_fit_exactly_give_no_statistic():
    x = np.arange(9) / 7
    test = fit_group(0.3 + 0.1 * x, np.arange(1, 10) / 3, {"mean": 1, "x": x}).test("x")
    assert (test.t.item(), test.p.item()) == (0, 1)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([1e-8, 1, 1e8]))
def test_units_order_and_the_rows_of_an_f_test_do_not_matter(seed, unit):
    y, v, x = study(n_voxels=5, seed=seed)
    design = np.column_stack([np.ones(12), x, np.arange(12) % 2])
    expected = fit_group(y, v, design).test(np.eye(3)[1:]).f_p
    order = np.random.default_rng(seed).permutation(12)
    result = fit_group(y[order] * unit, v[order] * unit**2, design[order] * [1, 1e3, 1])
    assert_allclose(result.test([[0, 1e3, 1], [0, 2e3, -1], [0, 0, 1]]).f_p, expected, rtol=1e-4)


def test_a_small_group_that_varies_more_keeps_its_false_positive_rate():
    rng = np.random.default_rng(0)
    v = rng.lognormal(0, 0.7, (40, 20_000))
    y = rng.normal(0, np.sqrt(v + np.repeat([4, 1], [10, 30])[:, None]))
    design = np.repeat(np.eye(2), [10, 30], axis=0)
    robust, mixed = (fit_group(y, v, design, method=m).test([1, -1]).f_p for m in (None, "mixed"))
    assert np.mean(robust < 0.01) == pytest.approx(0.012, abs=0.003)
    assert np.mean(mixed < 0.01) > 0.035


def test_a_subject_who_dominates_a_mean_or_a_slope_is_named(caplog):
    y, v, _ = study(n=20, n_voxels=200)
    names = [f"sub-{k}" for k in range(20)]
    age = np.linspace(20, 30, 20)
    fit_group(y, v).test()
    fit_group(y, v, {"mean": 1, "age": age}).test("age")
    assert not caplog.text

    precise = np.where(np.arange(20)[:, None] == 3, 0.01, np.ones(y.shape))
    fit_group(pandas.DataFrame(y, names), precise, method="fixed").test()
    assert f"sub-3 dominates the estimate, with {100 / 119:.0%} of its weight" in caplog.text
    age[7] = 80
    fit_group(pandas.DataFrame(y, names), None, {"mean": 1, "age": age}, method="ols").test("age")
    share = (80 - age.mean()) ** 2 / (20 * age.var())
    assert f"sub-7 dominates the estimate, with {share:.0%} of its weight: their cov" in caplog.text


def test_skew_throughout_a_map_is_warned_of_where_it_breaks_the_test(caplog):
    rng = np.random.default_rng(0)
    symmetric = rng.standard_t(4, (20, 3000))
    symmetric[0] += 10  # an outlier
    fit_group(symmetric, method="ols").test()
    skewed = rng.exponential(size=(20, 3000)) - 1
    fit_group(skewed[:, :50], method="ols").test()
    fit_group(skewed, None, np.repeat(np.eye(2), 10, axis=0), method="ols").test([1, -1])
    assert not caplog.text

    test = fit_group(skewed, method="ols").test()
    assert np.mean(test.p > 0.995) > 0.02 > 0.002 > np.mean(test.p < 0.005)
    stated = float(caplog.text.partition("(mean skewness ")[2].partition(")")[0])
    assert stated == pytest.approx(stats.skew(skewed).mean(), abs=0.051)
    assert "false positive rate for negative means" in caplog.text


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("others", [0, 2])
def test_one_subject_gives_no_warning_of_skew_and_cannot_turn_its_sign(caplog, sign, others):
    effects = np.random.default_rng(0).normal(size=(21, 2000))
    effects[0] -= 4 * sign
    effects[1:3] += others * sign
    assert sign * stats.skew(effects).mean() < -0.2
    fit_group(effects, np.full(effects.shape, 0.1)).test()
    assert "skew" not in caplog.text


def simulated_tail(design, variances, heights):
    """P(|t| > height) of the last column's sandwich t, if the weights are right."""
    rng = np.random.default_rng(0)
    whitened = design / np.sqrt(variances)[:, None]
    loadings = np.linalg.pinv(whitened)[-1]
    residual_forming = np.eye(len(design)) - whitened @ np.linalg.pinv(whitened)
    errors = rng.standard_normal((100_000, len(design)))
    spread = (errors @ residual_forming) ** 2 @ (loadings**2 / np.diag(residual_forming))
    # The estimate is independent of the residuals, so its own tail need not be drawn.
    scales = np.sqrt(spread) / np.linalg.norm(loadings)
    return np.array([2 * stats.norm.sf(height * scales).mean() for height in heights])


def test_the_far_tail_falls_as_the_simulated_one_does():
    """The variances are so large that τ² is zero, and the weights are known."""
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(16), rng.lognormal(0, 0.7, 16)])
    variances = rng.uniform(100, 300, 16)
    effects = rng.normal(size=(16, 1)) + design[:, 1:] * np.linspace(0, 3, 300)
    test = fit_group(effects, np.tile(variances[:, None], 300), design).test([0, 1])
    student = 2 * stats.t.sf(np.abs(test.t[0]), test.t_dof[0])
    assert_allclose(test.f_p[student > 0.02], student[student > 0.02], rtol=1e-9)

    far = np.flatnonzero((student < 0.02) & (test.f_p > 1e-4))[::8]
    start = stats.t.isf(0.01, test.t_dof[0][0])
    at_start, *tails = simulated_tail(design, variances, [start, *test.t[0][far]])
    assert_allclose(test.f_p[far], 0.02 * np.array(tails) / at_start, rtol=0.05)
    assert (student[far] / test.f_p[far]).max() > 2
    assert_allclose(test.p[0][far], test.f_p[far] / 2)
    assert_allclose(test.z[0][far], stats.norm.isf(test.f_p[far] / 2))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(5, 30))
def test_z_rises_with_t_and_stays_finite_however_large_that_is(seed, n):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.lognormal(size=n)])
    effects = rng.normal(size=(n, 1)) + design[:, 1:] * np.geomspace(10, 1e9, 60)
    test = fit_group(effects, np.full(effects.shape, 1e3), design).test([0, 1])
    z = test.z[0][test.t[0] > 0]
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()


def test_a_design_without_an_intercept_is_warned_of(caplog):
    y, v, x = study(n=30)
    fit_group(y, v, np.repeat(np.eye(2), 15, axis=0)).test([1, -1])
    assert not caplog.text
    fit_group(y, v, {"age": 30 + x}).test()
    assert "the design matrix has no intercept" in caplog.text


@pytest.mark.parametrize("factor", [1, 4])
def test_variances_that_are_far_too_large_for_mixed_are_warned_of(caplog, factor):
    rng = np.random.default_rng(0)
    v = rng.lognormal(0, 0.7, (16, 500))
    y = rng.normal(0, np.sqrt(v))
    fit_group(y, factor * v, method="robust").test()
    assert not caplog.text
    fit_group(y, factor * v).test()
    stated = [int(percent) for percent in re.findall(r"have only (\d+)% of", caplog.text)]
    assert stated == ([pytest.approx(25, abs=1)] if factor == 4 else [])


def test_a_contrast_of_few_degrees_of_freedom_is_warned_of(caplog):
    y, _, _ = study(n=30)
    fit_group(y, np.ones(y.shape), np.repeat(np.eye(2), [10, 20], axis=0)).test([1, -1])
    assert not caplog.text
    fit_group(y, np.ones(y.shape), np.repeat(np.eye(2), [3, 27], axis=0)).test([1, -1])
    satterthwaite = (1 / 3 + 1 / 27) ** 2 / (1 / 3**2 / 2 + 1 / 27**2 / 26)
    assert f"rests on only {satterthwaite:.1f} degrees of freedom" in caplog.text


def unequally_noisy(rng, n_voxels, n=20):
    noise = np.geomspace(0.2, 5, n)
    return np.sqrt(noise)[:, None] * rng.normal(size=(n, n_voxels)), noise


def test_weighing_finds_each_subjects_noise_and_then_is_weighted_least_squares():
    import statsmodels.api as sm

    y, noise = unequally_noisy(np.random.default_rng(0), 3000)
    y[0] += 3  # an offset of a whole map is no noise
    result = fit_group(y, np.full(y.shape, 1e-9), weigh_subjects=True)
    weights = np.array(list(result.subject_weights.values()))
    assert result.method == "robust"
    assert_allclose(weights[1:], 1 / noise[1:], rtol=0.3)

    y[0] -= 3
    result = fit_group(y, np.full(y.shape, 1e-9), weigh_subjects=True)
    weights = np.array(list(result.subject_weights.values()))
    assert_allclose(weights, 1 / noise, rtol=0.12)
    roots = np.sqrt(weights)
    expected = [sm.OLS(roots * voxel, roots).fit(cov_type="HC2").tvalues[0] for voxel in y.T[:5]]
    assert_allclose(result.test().t[0, :5], expected, rtol=1e-5)


def test_weighing_gains_power_and_keeps_the_false_positive_rate():
    y, _ = unequally_noisy(np.random.default_rng(0), 12_000)
    y[:, :2000] += 0.7
    v = np.full(y.shape, 0.01)
    weighed, plain = (
        fit_group(y, v, method="robust", weigh_subjects=weighs).test().f_p
        for weighs in (True, False)
    )
    assert np.mean(weighed[2000:] < 0.05) == pytest.approx(0.05, abs=0.008)
    assert np.mean(weighed[:2000] < 0.001) > 2 * np.mean(plain[:2000] < 0.001) > 0.2


def test_weighing_leaves_alone_a_subject_whose_noise_cannot_be_known():
    """The first is alone in a group, and the second covers only a few voxels."""
    y, _ = unequally_noisy(np.random.default_rng(0), 1500)
    y[1, 30:] = np.nan
    design = np.repeat(np.eye(2), [1, 19], axis=0)
    weights = fit_group(y, np.full(y.shape, 0.01), design, weigh_subjects=True).subject_weights
    assert (weights[0], weights[1]) == (1, 1)
    assert weights[2] > 2
