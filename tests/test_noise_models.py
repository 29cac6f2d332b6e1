"""The estimators beyond the default, against statsmodels and dense likelihoods."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.stattools import levinson_durbin, levinson_durbin_pacf
from support import BASE, by_label, inside, make_problem, save_like, values

from nipype_reml import RandomEffect, fit
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.refine import ExactArma11, criterion_and_score, information
from nipype_reml.engine.noise.pooled import components
from nipype_reml.engine.noise.registry import FAMILIES, resolve
from nipype_reml.engine.noise.sample import Batch


@pytest.fixture(scope="module")
def problem():
    return make_problem(voxels=12)


def exact(problem, voxel, ab, restricted=True):
    r = dense.arma_matrix(*ab, problem.keep, problem.run_starts, cut=0)
    return dense.criterion(problem.y[:, voxel], problem.x, r, restricted)


def partials_of(result):
    return np.array(list(result.noise_maps.values()))


def ar_matrix(partials, problem):
    by_lag = arma_acovf(np.r_[1, -levinson_durbin_pacf(np.r_[1, partials])[0]], [1], 200)
    return dense.lag_matrix(by_lag, problem.keep, problem.run_starts)


@pytest.mark.parametrize(("noise", "held"), [("ar1", 1), ("ma1", 0)])
def test_one_parameter_models_search_their_line(problem, noise, held):
    criteria = dense.grid_criteria(problem.y, problem.x, problem.keep, problem.run_starts)
    line = [value for point, value in criteria.items() if point[held] == (0, 8)[held]]
    found = fit(problem.data, problem.design, noise=noise, **problem.timing)
    assert not (found.a, found.b)[held].any()
    assert_allclose(found.criterion, np.min(line, axis=0))


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": "ml"}, {"negcor": True}, {"wnplus": True}, {"noise": "ar1"}, {"max_a": 0.3}],
)
def test_refinement_reaches_scipys_optimum(problem, options):
    start = fit(problem.data, problem.design, **problem.timing, **options)
    found = fit(problem.data, problem.design, refine=True, **problem.timing, **options)
    restricted, negcor = "criterion" not in options, "negcor" in options
    b_range = (0, 0) if "noise" in options else (-0.8, 0 if "wnplus" in options else 0.8)
    limits = {"bounds": [(-0.8 * negcor, options.get("max_a", 0.8)), b_range]}
    limits["constraints"] = [] if negcor else [{"type": "ineq", "fun": sum}]
    for voxel in range(6):
        best = optimize.minimize(
            lambda ab, voxel=voxel: exact(problem, voxel, ab, restricted),
            [start.a[voxel], start.b[voxel]],
            method="SLSQP",
            tol=1e-10,
            **limits,
        )
        ours = found.a[voxel], found.b[voxel]
        assert_allclose(found.criterion[voxel], exact(problem, voxel, ours, restricted))
        assert_allclose(found.criterion[voxel], best.fun, atol=2e-4)
        assert_allclose(ours, best.x, atol=0.01)


def test_the_score_and_information_are_the_criterions_derivatives(problem):
    timeline = Timeline(105, problem.keep, np.array(problem.run_starts))
    batch = Batch(
        np.arange(1), Series(problem.data.T), np.arange(1), Design(problem.x, timeline), 0
    )
    point, steps = np.array([0.5, 0.2]), 1e-4 * np.eye(2)
    _, score = criterion_and_score(ExactArma11(), point[None], batch)
    expected = [(exact(problem, 0, point + h) - exact(problem, 0, point - h)) / 2e-4 for h in steps]
    assert_allclose(score[0], expected, rtol=1e-3)

    def matrix(ab):
        return dense.arma_matrix(*ab, range(800), cut=0)

    slopes = [
        np.linalg.solve(matrix(point), matrix(point + h) - matrix(point - h)) / 2e-4 for h in steps
    ]
    profiled = [[np.trace(p @ q) - np.trace(p) * np.trace(q) / 800 for p in slopes] for q in slopes]
    assert_allclose(information(point[None], 800)[0], profiled, rtol=0.01)


@pytest.mark.parametrize("noise", ["ar:1", "ar:4"])
def test_autoregressive_gls_is_exact_across_gaps(problem, noise):
    found = fit(problem.data, problem.design, noise=noise, **problem.timing)
    for voxel in (0, 11):
        r = ar_matrix(partials_of(found)[:, voxel], problem)
        expected = sm.GLS(problem.y[:, voxel], problem.x, r).fit()
        assert_allclose(found.test(np.eye(7)).t[:, voxel], expected.tvalues, rtol=1e-7)
        assert_allclose(
            found.test(np.eye(7)[4:]).f[voxel], expected.f_test(np.eye(7)[4:]).fvalue, rtol=1e-7
        )
        assert_allclose(found.criterion[voxel], dense.criterion(problem.y[:, voxel], problem.x, r))
        assert_allclose(found.whitened_residuals[problem.keep, voxel], expected.wresid, atol=1e-7)


def lag_indicators(problem, order):
    return [
        dense.lag_matrix(np.arange(105) == k, problem.keep, problem.run_starts)
        for k in range(order + 1)
    ]


def test_the_bias_correction_is_worsleys(problem):
    m, sides = dense.projector(problem.x, np.eye(len(problem.x))), lag_indicators(problem, 3)
    r = m @ problem.y[:, 0]
    expectation = [[np.trace(m @ p @ m @ q) for q in sides] for p in sides]
    covariances = np.linalg.solve(expectation, [r @ side @ r for side in sides])
    found = fit(problem.data, problem.design, noise="ar:3", **problem.timing)
    assert_allclose(
        partials_of(found)[:, 0], levinson_durbin(covariances, 3, isacov=True)[2][1:], atol=1e-6
    )


def test_with_little_to_correct_it_is_statsmodels_yule_walker():
    y = signal.lfilter([1], [1, -0.5, 0.3], np.random.default_rng(0).normal(size=5000))
    found = fit(y, np.ones(5000), noise="ar:2")
    assert_allclose(partials_of(found)[:, 0], sm.tsa.pacf_yw(y, 2)[1:], atol=1e-3)


def test_iteration_ends_at_its_fixed_point_and_lessens_the_bias():
    problem = make_problem(voxels=600, a=0.7, b=0)
    once, iterated = (
        fit(problem.data, problem.design, noise="ar:1", iterate=k, **problem.timing)
        for k in (False, True)
    )
    assert abs(partials_of(iterated).mean() - 0.7) < min(abs(partials_of(once).mean() - 0.7), 0.03)
    gls = sm.GLS(problem.y[:, 0], problem.x, ar_matrix(partials_of(iterated)[:, 0], problem)).fit()
    second_moment = np.outer(gls.resid, gls.resid) + problem.x @ gls.cov_params() @ problem.x.T
    variance, neighbours = (
        (side * second_moment).sum() / side.sum() for side in lag_indicators(problem, 1)
    )
    assert_allclose(partials_of(iterated)[0, 0], neighbours / variance, atol=5e-4)


def test_aicc_finds_the_order():
    noise = signal.lfilter(
        [1], [1, -0.3, 0.1, -0.4], np.random.default_rng(0).normal(size=(600, 300)), axis=0
    )
    orders = (partials_of(fit(noise, np.ones(600), noise="ar:aicc:8")) != 0).sum(axis=0)
    assert orders.min() == 3
    assert np.mean(orders == 3) > 0.6


def test_aicc_does_not_mistake_its_own_bias_correction_for_structure():
    time, noise = np.arange(150), np.random.default_rng(0).normal(size=(150, 2000))
    blocks = [time % period < period / 2 for period in (24, 13)]
    design = np.column_stack([np.polynomial.legendre.legvander(time / 75 - 1, 3), *blocks])
    result = fit(noise, design, noise="ar:aicc", tr=2)
    assert np.mean((partials_of(result) != 0).sum(axis=0) > 8) < 0.02
    assert np.mean(np.abs(result.test(np.eye(6)[5]).t) > 3.36) < 0.005  # p = 0.001


def pooled_loss(y, x, v):
    """Of residuals scaled to equal length, as the estimator takes them."""
    r = dense.projector(x, np.eye(len(x))) @ y
    r *= np.sqrt(len(r)) / np.linalg.norm(r, axis=0)
    penalty = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
    return (r * (dense.projector(x, v) @ r)).sum(axis=0).mean() + penalty


@pytest.mark.parametrize("kind", ["spm", "exp", "random effects", "many"])
def test_pooled_weights_maximise_the_dense_likelihood(kind):
    problem, lags = make_problem(voxels=150, a=0.4), np.arange(105)
    by_lag = {
        "spm": [0.2**lags * (1 - lags), 0.2**lags * (1 + lags)],
        "exp": [lags == 0, *(np.exp(-lags / 2.0**k) for k in range(-1, 6))],
        "random effects": [lags == 0],
        "many": [decay**lags for decay in np.linspace(0, 0.9, 18)],
    }[kind]
    matrices = [dense.lag_matrix(q * 1.0, problem.keep, problem.run_starts) for q in by_lag]
    options = (
        {"noise": f"pooled:{kind}"}
        if kind in ("spm", "exp")
        else {"noise": "pooled", "components": by_lag}
    )
    if kind == "random effects":
        z = np.eye(21)[lags // 5]
        matrices.append((z @ z.T)[np.ix_(problem.keep, problem.keep)])
        options["components"] = [np.eye(105), RandomEffect(z)]
    found = fit(problem.data, problem.design, **options, **problem.timing)
    (weights,) = found.component_weights

    def loss(h):
        return pooled_loss(problem.y, problem.x, np.tensordot(h, matrices, 1))

    start = np.full(len(weights), 1 / len(weights))
    bounds = [(-0.2 if kind == "spm" else 1e-9, None)] * len(weights)
    best = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds)
    assert loss(weights) < best.fun + 2e-3 < loss(start)
    expected = sm.GLS(problem.y[:, 0], problem.x, np.tensordot(weights, matrices, 1)).fit()
    assert_allclose(found.test(np.eye(7)).t[:, 0], expected.tvalues)


@pytest.mark.parametrize("positive", [True, False])
def test_component_derivatives_by_finite_differences(problem, positive):
    z = np.random.default_rng(0).normal(size=(len(problem.x), 4))
    parts = [np.eye(len(z)), dense.arma_matrix(0.6, 0, problem.keep), RandomEffect(z)]
    point, steps = np.array([0.5, 0.8, 0.3]), 1e-5 * np.eye(3)
    likelihood = components.Likelihood(np.cov(problem.y - 50), problem.x, parts, positive)
    v = components.covariance(parts, likelihood.weights(point))
    assert_allclose(
        likelihood.precision(likelihood.weights(point))[0], np.linalg.inv(v), atol=1e-10
    )
    slopes = [
        (likelihood.evaluate(point + h)[0] - likelihood.evaluate(point - h)[0]) / 2e-5
        for h in steps
    ]
    assert_allclose(likelihood.score(point, likelihood.evaluate(point)[1]), slopes, rtol=1e-5)
    likelihood.moment = v  # then the observed information is the expected one

    def score(at):
        return likelihood.score(at, likelihood.evaluate(at)[1])

    curvature = [(score(point - h) - score(point + h)) / 2e-5 for h in steps]
    assert_allclose(
        likelihood.information(point, likelihood.evaluate(point)[1]),
        curvature,
        rtol=1e-5,
        atol=1e-7,
    )


def test_each_parcel_gets_its_own_covariance():
    smooth, rough = make_problem(voxels=200, a=0.6, b=0), make_problem(voxels=200, a=0.1, b=0)
    data, parcels = np.hstack([smooth.data, rough.data]), np.repeat([7, 2], 200)
    found = fit(data, smooth.design, noise="pooled:exp", parcels=parcels, **smooth.timing)
    assert_allclose(found.lam[[0, -1]], [0.6, 0.1], atol=0.04)


def test_auto_is_calibrated_where_arma_is_not():
    rng, n, count = np.random.default_rng(0), 400, 5000
    filters = [[1], [1, -0.96], [1, -0.6], [1, -0.4, 0.8]]
    parts = [
        signal.lfilter([1], ar, rng.normal(size=(n + 200, count)), axis=0)[200:] for ar in filters
    ]
    noise = sum(part / part.std() * rng.uniform(0.3, 1, count) for part in parts)
    design = np.column_stack([np.vander(np.linspace(-1, 1, n), 4), np.sin(np.arange(n) / 10)])
    rates = {}
    for model in ("arma11", "auto"):
        test = fit(noise, design, noise=model, tr=0.8).test(np.eye(5)[4])
        rates[model] = np.mean(2 * stats.t.sf(np.abs(test.t), test.dof[1]) < 0.05) / 0.05
    assert 0.8 < rates["auto"] < 1.2 < 1.4 < rates["arma11"]


def test_auto_trusts_a_lone_voxel_less():
    problem = make_problem(voxels=2000)
    alone, together = (
        fit(data, problem.design, noise="auto", **problem.timing)
        for data in (problem.data[:, :1], problem.data)
    )
    assert alone.test(np.eye(7)[4]).dof[1] < 0.7 * together.test(np.eye(7)[4]).dof[1]


MODELS = [
    "ar1",
    "ma1",
    "arma11 -criterion ml",
    "arma11 -refine",
    "ar:3 -iterate",
    "ar:aicc -ACFfwhm 8",
    "ar:2 -Mfilt 6",
]
MODELS += ["pooled", "pooled:exp -parcels active.nii.gz", "auto"]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_goes_through_abfile_saved_fit_and_cache(remlfit, model):
    tests = "-tout -fout -gltsym 'SYM: face \\ house' both"
    remlfit(f"{BASE} {tests} -noise {model} -Rbuck direct.nii -Rvar var.nii -savefit fit.npz")
    remlfit(f"{BASE} {tests} -noise {model} -Rbuck cached.nii -work work")
    remlfit(f"{BASE} {tests} -ABfile var.nii -Rbuck reused.nii")
    remlfit("-fit fit.npz -tout -fout -Rbuck saved.nii")
    expected = values("direct.nii")
    assert expected[inside()].all()
    assert_array_equal(values("cached.nii"), expected)
    assert_array_equal(values("saved.nii"), expected)
    assert_allclose(values("reused.nii"), expected, rtol=1e-3, atol=1e-3)


def test_smoothing_the_autocorrelations_is_a_masked_gaussian_mean(remlfit):
    remlfit(f"{BASE} -noise ar:1 -Rvar raw.nii")
    remlfit(f"{BASE} -noise ar:1 -ACFfwhm 10 -Rvar smooth.nii")
    places = 4.0 * np.column_stack(
        np.unravel_index(np.flatnonzero(inside()), (9, 10, 6), order="F")
    )
    weights = 2.0 ** (-4 * ((places[:, None] - places) ** 2).sum(axis=2) / 10**2)
    expected = weights @ by_label("raw.nii")["pacf1"][inside()] / weights.sum(axis=1)
    assert_allclose(by_label("smooth.nii")["pacf1"][inside()], expected, atol=1e-4)


def test_the_summary_names_auto_only_when_the_residuals_are_not_white(remlfit):
    assert "-noise auto" not in remlfit(f"{BASE} -Rvar white.nii").err
    ringing = signal.lfilter(
        [1], [1, -0.2, 0.85], np.random.default_rng(0).normal(size=(9, 10, 6, 120))
    )
    save_like("ringing.nii", 100 + ringing)
    line = "-input ringing.nii -matrix design.xmat.1D -overwrite -Rvar var.nii"
    assert "-noise auto" in remlfit(f"{line} -report report.html").err
    assert "-noise auto" in open("report.html", encoding="utf-8").read()  # noqa: SIM115
    assert "not white" not in remlfit(f"{line} -noise auto").err


@pytest.mark.parametrize(
    "options",
    [
        "-noise auto -Grid 5",
        "-noise ar1 -MAXb 0.5",
        "-iterate",
        "-noise pooled -Mfilt 5",
        "-noise ar:2 -refine",
    ],
)
def test_options_of_another_model_are_refused(refused, options):
    refused(f"{BASE} {options} -Rvar var.nii", "cannot be used with -noise")


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_all_that_the_registry_names_exists(family):
    assert callable(resolve(family.estimator))
    assert not family.memory or callable(resolve(family.memory))
    for name, reference in family.models.items():
        assert resolve(reference).name == name
