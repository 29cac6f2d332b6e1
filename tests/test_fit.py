"""`nipype_reml.fit` against dense formulas, statsmodels and known truth."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import make_problem

from nipype_reml import InputError, fit
from nipype_reml.simulate import arma_noise


@pytest.fixture(scope="module")
def problem():
    return make_problem()


@pytest.fixture(scope="module")
def result(problem):
    return fit(problem.data, problem.design, **problem.timing)


def correlation(problem, result, voxel):
    return dense.arma_matrix(result.a[voxel], result.b[voxel], problem.keep, problem.run_starts)


@pytest.mark.parametrize("level", [3, 4])
def test_search_is_afnis(problem, level):
    criteria = dense.grid_criteria(problem.y, problem.x, problem.keep, problem.run_starts, level)
    fitted = fit(problem.data, problem.design, grid=level, **problem.timing)
    expected = [dense.descend(criteria, voxel, level) for voxel in range(len(fitted.a))]
    assert_allclose(np.column_stack([fitted.a, fitted.b]), expected, atol=1e-12)


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_exhaustive_finds_the_least_criterion(problem, criterion):
    criteria = dense.grid_criteria(
        problem.y, problem.x, problem.keep, problem.run_starts, 3, criterion == "reml"
    )
    fitted = fit(
        problem.data, problem.design, exhaustive=True, criterion=criterion, **problem.timing
    )
    assert len(criteria) == 109
    assert_allclose(fitted.criterion, np.min(list(criteria.values()), axis=0), atol=1e-8)


@pytest.mark.parametrize("voxel", range(0, 24, 5))
def test_statistics_are_statsmodels(problem, result, voxel):
    expected = sm.GLS(problem.y[:, voxel], problem.x, correlation(problem, result, voxel)).fit()
    rows = np.array([[0, 0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 0, 1, 2.0]])
    test = result.test(rows)
    assert_allclose(result.beta[:, voxel], expected.params, rtol=1e-9)
    assert_allclose(result.sigma[voxel] ** 2, expected.scale)
    assert_allclose(test.t[:, voxel], expected.t_test(rows).tvalue)
    assert_allclose(test.se[:, voxel], expected.t_test(rows).sd)
    assert_allclose(test.f[voxel], expected.f_test(rows).fvalue)
    assert test.dof == (2, expected.df_resid)


def test_r2_compares_with_the_restricted_fit(problem, result):
    r = correlation(problem, result, 0)
    full_rss = sm.GLS(problem.y[:, 0], problem.x, r).fit().ssr
    restricted_rss = sm.GLS(problem.y[:, 0], problem.x[:, :4], r).fit().ssr
    assert_allclose(result.test(np.eye(7)[4:]).r2[0], 1 - full_rss / restricted_rss)


def test_series_and_ljung_box(problem, result):
    censored = np.setdiff1d(np.arange(len(problem.data)), problem.keep)
    residuals = problem.y - problem.x @ result.beta
    assert_allclose(result.residuals[problem.keep], residuals, atol=1e-9)
    assert_allclose(result.fitted + result.residuals, problem.data)
    assert not result.residuals[censored].any()
    cholesky = np.linalg.cholesky(correlation(problem, result, 3))
    whitened = np.linalg.solve(cholesky, residuals[:, 3])
    assert_allclose(result.whitened_residuals[problem.keep, 3], whitened, atol=1e-9)
    # For 7 columns, and 45 volumes in the shortest run.
    max_lag = min(7 + 2 + min(45 // 8, round(3 * np.log(45))), 45 // 2)
    assert result.ljung_box_dof == max_lag - 2
    assert_allclose(
        result.ljung_box[3], dense.ljung_box(whitened, problem.keep, problem.run_starts, max_lag)
    )


def test_ols_is_statsmodels(problem):
    fitted = fit(problem.data, problem.design, ols=True, **problem.timing)
    expected = sm.OLS(problem.y[:, 2], problem.x).fit()
    assert_allclose(fitted.test(np.eye(7)).t[:, 2], expected.tvalues)
    assert not fitted.a.any()


@pytest.mark.parametrize(
    ("a", "b", "options"), [(0.6, -0.2, {}), (0.2, 0.5, {}), (-0.5, 0.1, {"negcor": True})]
)
def test_recovers_the_truth(a, b, options):
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(1500), np.arange(1500) % 30 < 15])
    data = design @ [[10], [0.7]] + arma_noise(1500, np.full(300, a), b, rng)
    fitted = fit(data, design, exhaustive=True, **options)
    assert_allclose([fitted.a.mean(), fitted.b.mean()], [a, b], atol=0.03)
    assert_allclose(fitted.beta.mean(axis=1), [10, 0.7], atol=0.02)
    test = fitted.test([0, 1])
    assert_allclose(((test.effect - 0.7) / test.se).std(), 1, atol=0.1)


@pytest.mark.parametrize(("scale", "shift"), [(1e-10, 0), (1e12, 0), (-3, 0), (1, 1e6)])
def test_units_do_not_matter(problem, result, scale, shift):
    other = fit(problem.data * scale + shift, problem.design, **problem.timing)
    assert_array_equal([other.a, other.b], [result.a, result.b])
    assert_allclose(
        other.test(np.eye(7)[4]).t * np.sign(scale), result.test(np.eye(7)[4]).t, rtol=1e-6
    )


def test_the_scale_of_columns_does_not_matter(problem, result):
    other = fit(problem.data, problem.design * 10.0 ** np.arange(-9, 12, 3), **problem.timing)
    assert_allclose(other.test(np.eye(7)[4:]).f, result.test(np.eye(7)[4:]).f, rtol=1e-8)


def test_run_order_does_not_matter(problem, result):
    order = np.roll(np.arange(105), -60)
    other = fit(
        problem.data[order],
        problem.design[order],
        run_starts=(0, 45),
        keep=np.isin(order, problem.keep),
    )
    assert_array_equal([other.a, other.b], [result.a, result.b])
    assert_allclose(other.beta, result.beta, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"refine": True}])
def test_censoring_by_rows_equals_spike_columns(problem, options):
    spikes = np.delete(np.eye(105), problem.keep, axis=1)
    rows = fit(problem.data, problem.design, **problem.timing, **options)
    columns = fit(
        problem.data, np.hstack([problem.design, spikes]), run_starts=problem.run_starts, **options
    )
    assert columns.dof == rows.dof
    assert_allclose([columns.a, columns.b], [rows.a, rows.b], atol=1e-4)
    assert_allclose(columns.beta[:7], rows.beta, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("noise", ["arma11", "ar:2", "auto", "pooled"])
def test_threads_and_memory_order_change_no_bit(noise):
    problem = make_problem(voxels=2500)
    serial = fit(problem.data, problem.design, jobs=1, noise=noise, **problem.timing)
    threaded = fit(
        np.asfortranarray(problem.data), problem.design, jobs=3, noise=noise, **problem.timing
    )
    for name in ("beta", "sigma", "criterion", "ljung_box"):
        assert_array_equal(getattr(serial, name), getattr(threaded, name))


@settings(max_examples=40)
@given(st.data())
def test_any_design_and_censoring_match_dense_gls(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 10**6)))
    n = data.draw(st.integers(25, 90))
    m = data.draw(st.integers(1, 7))
    starts = sorted({0, *data.draw(st.lists(st.integers(1, n - 1), max_size=3))})
    keep = np.setdiff1d(np.arange(n), data.draw(st.lists(st.integers(0, n - 1), max_size=10)))
    a = data.draw(st.floats(-0.85, 0.85))
    b = data.draw(st.floats(-0.7, 0.7))
    x = rng.normal(size=(len(keep), m))
    for column in range(m):  # some brief, some in one run, some everywhere
        x[:column, column] = 0
        x[column + rng.choice([1, 2, 12, n]) :, column] = 0
    y = rng.normal(size=(n, 3))
    fitted = fit(y, x, keep=keep, run_starts=starts, ab=(a, b), goforit=True)
    r = dense.arma_matrix(a, b, keep, starts)
    assert_allclose(fitted.criterion, dense.criterion(y[keep], x, r), atol=1e-6)
    assert_allclose(fitted.beta[:, 0], sm.GLS(y[keep, 0], x, r).fit().params, rtol=1e-6, atol=1e-8)


def test_a_coarse_cut_that_breaks_definiteness_is_lengthened(problem):
    truncated = dense.arma_matrix(0.9, 0.9, problem.keep, problem.run_starts, 0.01)
    assert np.linalg.eigvalsh(truncated).min() < 0
    fitted = fit(problem.data, problem.design, ab=(0.9, 0.9), corcut=0.01, **problem.timing)
    assert (fitted.sigma > 0).all()


def test_singular_designs_give_the_fit_without_the_spare_columns(problem, result, caplog):
    sum_of_two = problem.design[:, 4] + problem.design[:, 5]
    wider = np.column_stack([problem.design, np.zeros(105), sum_of_two])
    with pytest.raises(InputError, match="all zero.*#7.*collinear: #4, #5, #8.*goforit"):
        fit(problem.data, wider, **problem.timing)
    fitted = fit(problem.data, wider, goforit=True, **problem.timing)
    assert fitted.dof == result.dof
    assert not fitted.beta[7].any()
    assert_allclose(fitted.residuals, result.residuals, atol=1e-8)
    assert_allclose(
        fitted.test([0, 0, 0, 0, 1, -1, 0, 0, 0]).t, result.test([0, 0, 0, 0, 1, -1, 0]).t
    )
    together = fitted.test(np.eye(9)[[4, 5, 8]])
    assert "cannot be estimated" in caplog.text
    assert not together.t.any()
    assert together.dof[0] == 2
    assert_allclose(together.f, result.test(np.eye(7)[4:6]).f)


def test_redundant_glt_rows_count_once(result):
    pairs = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]]) @ np.eye(7)[4:]
    assert result.test(pairs).dof[0] == 2
    assert_allclose(result.test(pairs).f, result.test(pairs[:2]).f)


@pytest.mark.parametrize("noise", ["arma11", "ar:2", "auto", "pooled"])
def test_voxels_without_noise_get_no_statistic(problem, noise, caplog):
    data = problem.data.copy()
    data[:, 0] = 0
    data[:, 1] = 7
    data[:, 2] = problem.design @ np.arange(7)
    data[12, 3] = np.nan
    fitted = fit(data, problem.design, noise=noise, **problem.timing)
    assert fitted.valid.tolist()[:5] == [False, True, True, False, True]
    assert_allclose(fitted.beta[:, 2], np.arange(7), atol=1e-9)
    assert not fitted.test(np.eye(7)).t[:, :4].any()
    assert fitted.test(np.eye(7)).t[:, 4:].all()
    assert "1 voxel with NaN" in caplog.text
    assert "2 voxels without noise" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": np.ones((50, 1))}, "50 rows.*105 volumes"),
        ({"design": np.full((105, 1), np.nan)}, "not a number"),
        ({"design": np.random.default_rng(0).normal(size=(105, 105))}, "no degrees of freedom"),
        ({"keep": [3, 2]}, "must increase"),
        ({"run_starts": [5]}, "start at volume 0"),
        ({"ab": (0.95, 0)}, "between -0.9 and 0.9"),
        ({"ab": (0.5, 0), "grid": 5}, "grid cannot be used with ab"),
        ({"noise": "auto", "refine": True}, "refine cannot be used"),
        ({"grid": 9}, "between 3 and 7"),
        ({"noise": "ar:90"}, "order 90 is too high"),
        ({"jobs": 0}, "at least 1"),
    ],
)
def test_bad_arguments(problem, changes, message):
    with pytest.raises(InputError, match=message):
        fit(**{"data": problem.data, "design": problem.design} | changes)
