"""The group estimators, against dense formulas, PyMARE and the classical tests."""

import pickle

import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from pymare import Dataset
from pymare.estimators import VarianceBasedLikelihoodEstimator, WeightedLeastSquares
from scipy import optimize, stats
from support import needs_version

from nipype_reml import InputError, fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import estimate_group

ROWS = np.array([[0, 1.0, 0], [0, 0, 1]])


def subjects(n=14, n_voxels=40, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(40, 10, n), np.arange(n) % 2])
    variances = np.exp(spread * (rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, n_voxels))))
    tau2 = rng.choice([0, 0.3, 3], n_voxels)
    effects = rng.normal((design @ [1, 0.02, 0.5])[:, None], np.sqrt(variances + tau2))
    return effects, variances, design


def projector(x, total):
    w = np.diag(1 / total)
    return w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)


def criterion(tau2, y, v, x):
    information = x.T @ (x / (v + tau2)[:, None])
    return (
        np.log(v + tau2).sum() + np.linalg.slogdet(information)[1] + y @ projector(x, v + tau2) @ y
    )


def best_tau2(y, v, x):
    """By brute force."""
    grid = np.append(0, np.geomspace(1e-4 * v.min(), 100 * (y.var() + v.max()), 300))
    best = np.argmin([criterion(tau2, y, v, x) for tau2 in grid])
    bounds = grid[max(best - 1, 0)], grid[best + 1]
    options = {"xatol": 1e-10 * bounds[1]}
    return optimize.minimize_scalar(criterion, None, bounds, (y, v, x), options=options).x


def dense(y, v, x, rows):
    tau2 = best_tau2(y, v, x)
    dof = len(y) - x.shape[1]
    unscaled = np.linalg.inv(x.T @ (x / (v + tau2)[:, None]))
    beta = unscaled @ x.T @ (y / (v + tau2))
    covariance = max(1, y @ projector(x, v + tau2) @ y / dof) * rows @ unscaled @ rows.T
    t = rows @ beta / np.sqrt(np.diag(covariance))
    f = rows @ beta @ np.linalg.solve(covariance, rows @ beta) / len(rows)
    i2 = tau2 / (tau2 + dof / np.trace(projector(x, v)))
    p = stats.t.sf(t, dof)
    return [tau2, i2, dof, *beta, *t, *p, *stats.norm.isf(p), f, stats.f.sf(f, len(rows), dof)]


def ours(result, rows):
    test = result.test(rows)
    parts = (
        result.tau2,
        result.i2,
        result.dof,
        result.beta,
        test.t,
        test.p,
        test.z,
        test.f,
        test.f_p,
    )
    return np.vstack(parts).T


def test_mixed_effects_follow_the_dense_formulas():
    y, v, x = subjects()
    expected = np.array([dense(*voxel, x, ROWS) for voxel in zip(y.T, v.T, strict=True)])
    assert 5 < (expected[:, 0] < 1e-6).sum() < 30  # both sides of the boundary are tried
    np.testing.assert_allclose(
        ours(fit_group(y, v, x, method="mixed"), ROWS), expected, rtol=1e-4, atol=1e-6
    )


def test_pymare_finds_the_same_estimates_and_tests():
    y, v, x = subjects(n=20, spread=0.7)
    data = Dataset(y, v, x, add_intercept=False)
    theirs = VarianceBasedLikelihoodEstimator(method="reml").fit_dataset(data).summary()
    result = fit_group(y, v, x, method="mixed")
    np.testing.assert_allclose(result.tau2, theirs.tau2.ravel(), rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(result.beta, theirs.fe_params, atol=1e-3)
    # Its weighted fit at that τ², with Knapp and Hartung's factor on top.
    for voxel, tau2 in enumerate(theirs.tau2.ravel()):
        fit = WeightedLeastSquares(tau2=tau2).fit(y[:, [voxel]], x, v[:, [voxel]])
        beta = fit.params_["fe_params"][:, 0]
        factor = ((y[:, voxel] - x @ beta) ** 2 / (v[:, voxel] + tau2)).sum() / 17
        se = np.sqrt(max(1, factor) * np.diag(fit.params_["inv_cov"][..., 0]))
        np.testing.assert_allclose(result.test(np.eye(3)).t[:, voxel], beta / se, atol=2e-3)


def test_fixed_effects_are_pymares():
    y, v, x = subjects()
    theirs = WeightedLeastSquares().fit_dataset(Dataset(y, v, x, add_intercept=False)).summary()
    test = fit_group(y, v, x, method="fixed").test(np.eye(3))
    np.testing.assert_allclose(test.effect, theirs.fe_params)
    np.testing.assert_allclose(test.z, theirs.fe_params / theirs.fe_se)
    np.testing.assert_allclose(test.f_p, stats.chi2.sf(3 * test.f, 3))


def test_z_stays_exact_where_p_underflows():
    test = fit_group(np.full(4, 50.0), np.ones(4), method="fixed").test()
    assert test.z.item() == pytest.approx(100, rel=1e-7)


def test_least_squares_is_statsmodels():
    y, _, x = subjects(n_voxels=3)
    test = fit_group(y, None, x, method="ols").test(ROWS)
    for voxel, values in enumerate(y.T):
        theirs = sm.OLS(values, x).fit()
        np.testing.assert_allclose(test.t[:, voxel], theirs.tvalues[1:])
        assert test.f_p[voxel] == pytest.approx(theirs.f_pvalue)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(5, 12), st.sampled_from([1e-6, 1, 1e6]))
def test_the_highest_of_several_maxima_is_found_in_any_units(seed, n, unit):
    rng = np.random.default_rng(seed)
    v = np.exp(3 * rng.normal(size=(n, 4)))
    y = rng.standard_t(2, v.shape) * np.sqrt(v)
    x = np.ones((n, 1))
    tau2 = fit_group(y * unit, v * unit**2).tau2 / unit**2
    for found, *voxel in zip(tau2, y.T, v.T, strict=True):
        assert criterion(found, *voxel, x) <= criterion(best_tau2(*voxel, x), *voxel, x) + 1e-6


def test_a_maximum_far_from_a_local_one_at_zero_wins():
    y, v, x = np.array([0, 0.0, 30, -30]), np.array([0.01, 0.01, 10, 10]), np.ones((4, 1))
    assert criterion(0, y, v, x) < criterion(0.01, y, v, x)
    assert fit_group(y, v).tau2[0] == pytest.approx(best_tau2(y, v, x), rel=1e-5)
    assert fit_group(y, v).tau2[0] > 100


def test_each_voxel_has_the_degrees_of_freedom_of_the_subjects_that_cover_it():
    y, v, x = subjects(n_voxels=5)
    y[:3, 0] = np.nan
    v[5:11, 1] = 0
    v[:8, 2] = np.nan  # fewer than half are left
    v[::2, 3] = 0  # half are left, but all of one group
    masked = np.ma.masked_array(y, np.zeros(y.shape, bool))
    masked[-1, 4] = np.ma.masked
    result = fit_group(masked, v, x, method="mixed")
    assert result.n_subjects.tolist() == [11, 8, 0, 0, 13]
    for voxel in (0, 1, 4):
        has = np.isfinite(masked.filled(np.nan)[:, voxel]) & (v[:, voxel] > 0)
        expected = dense(y[has, voxel], v[has, voxel], x[has], ROWS)
        np.testing.assert_allclose(ours(result, ROWS)[voxel], expected, rtol=1e-4, atol=1e-6)
    assert result.test(ROWS).p[:, 2:4].tolist() == [[1, 1], [1, 1]]
    assert fit_group(y, v, x, min_coverage=0.4).n_subjects[2] == 6


def test_a_singular_design_answers_what_it_can():
    y, v, x = subjects(n_voxels=3)
    result = fit_group(y, v, np.column_stack([x, 1 - x[:, 2]]))
    np.testing.assert_allclose(result.test([0, 0, 1, -1]).z, fit_group(y, v, x).test([0, 0, 1]).z)
    with pytest.raises(InputError, match="cannot be estimated"):
        result.test([0, 0, 1, 0])


@needs_version("numpy", "2.1")  # with 2.0, even two equal calls differ in the last bit
def test_names_threads_and_pickling_change_nothing():
    y, v, x = subjects(n=300, n_voxels=1000)
    expected = fit_group(y, v, x, jobs=1).test([0, 2, -1]).t
    table = pandas.DataFrame(x, columns=["intercept", "age", "sex"])
    result = pickle.loads(pickle.dumps(fit_group(y, v, table, jobs=3)))
    np.testing.assert_array_equal(result.test("2*age - sex").t, expected)
    np.testing.assert_array_equal(result.test(pandas.Series({"sex": -1, "age": 2})).t, expected)


def test_equal_effects_give_no_statistic_by_least_squares():
    assert fit_group(np.full(7, 0.1), method="ols").test().t.item() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variances": None}, "needs the variances"),
        ({"variances": [1, -1, 1]}, "row 1 .* is negative"),
        ({"variances": [1, 1]}, r"shape \(3,\), and the variances \(2,\)"),
        ({"method": "random"}, "one of robust, mixed, ols, fixed"),
        ({"design": {"age": [20, None, 30]}}, "row 1 .* of column 'age' is missing"),
        ({"design": {"sex": ["F", "M", "F"]}}, "column 'sex' of the design must hold real"),
        ({"design": np.eye(3)}, r"subjects \(3\) for a design matrix with 3 independent columns"),
        ({"design": np.ones(4)}, "4 rows, but there are effects of 3 subjects"),
        ({"min_coverage": 50}, "from 0 to 1"),
        ({"design": pandas.Series([1, 2, 3], list("bac"))}, "'a' is in the same position as 'b'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    effects = pandas.Series([1.0, 2, 4], list("abc"))
    with pytest.raises(InputError, match=message):
        fit_group(**{"effects": effects, "variances": [1, 1, 1]} | arguments)


def repeated(y, x, owners, rows):
    design = GroupDesign(x, owners)
    return estimate_group(design, y, None, "ols").test(design.in_basis(np.array(rows, float)))


@pytest.fixture
def pairs():
    """Two conditions of nine subjects, who differ far more than the conditions do."""
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(9, 5)) + rng.normal(size=(2, 9, 5))
    return y, np.repeat(np.eye(2), 9, axis=0), [*"abcdefghi"] * 2


@pytest.mark.parametrize("with_dummies", [False, True])
def test_a_difference_within_subjects_is_the_paired_t(pairs, with_dummies):
    y, x, owners = pairs
    y[:, :2, 0] = np.nan if not with_dummies else y[:, :2, 0]
    if with_dummies:
        x = np.hstack([x, np.tile(np.eye(9), (2, 1))])
    test = repeated(y.reshape(18, -1), x, owners, [[1, -1] + [0] * (x.shape[1] - 2)])
    theirs = stats.ttest_rel(*y, alternative="greater", nan_policy="omit")
    np.testing.assert_allclose(test.t[0], theirs.statistic)
    np.testing.assert_allclose(test.p[0], theirs.pvalue)


def test_two_conditions_together_are_hotellings_test(pairs):
    from statsmodels.stats.multivariate import test_mvmean

    y, x, owners = pairs
    test = repeated(y.reshape(18, -1), x, owners, np.eye(2))
    np.testing.assert_allclose(test.f_p, [test_mvmean(voxel).pvalue for voxel in y.T])


def test_unbalanced_repeats_hold_their_false_positive_rate():
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(16), rng.integers(1, 5, 16))
    x = np.column_stack([np.ones(len(owners)), owners % 2, rng.normal(size=len(owners))])
    y = 2 * rng.normal(size=(16, 20_000))[owners] + rng.normal(size=(len(owners), 20_000))
    for rows in ([[1, 0, 0]], [[0, 1, 0]], np.eye(3)):
        assert 0.03 < np.mean(repeated(y, x, owners, rows).f_p < 0.05) < 0.058
    as_independent = fit_group(y, None, x, method="ols").test([0, 1, 0])
    assert np.mean(as_independent.f_p < 0.05) > 0.15


def test_a_group_of_one_subject_is_not_tested_by_its_own_repeats(pairs):
    y, _, owners = pairs
    x = np.column_stack([np.ones(18), np.array(owners) == "a"])
    assert repeated(y.reshape(18, -1), x, owners, [[0, 1]]).p.tolist() == [[1] * 5]
