"""The parts of ``-noise auto``, against dense formulas, statsmodels and a general optimiser."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from auto_example import (
    DESIGN,
    EDGES,
    MIDPOINTS,
    N_BANDS,
    N_VOLUMES,
    PROBLEM,
    SHARED,
    TIMELINE,
    by_lag,
    component_design,
    dense_covariance,
    model_of,
    simulated,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal
from statsmodels.tsa.stattools import levinson_durbin

import nipype_reml
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.fitting import fit_sample
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.tiles import as_tile
from nipype_reml.engine.noise import segments
from nipype_reml.engine.noise.auto import energies, mixture, pooling
from nipype_reml.engine.noise.auto.energies import Bands
from nipype_reml.engine.noise.auto.runs import run_levels
from nipype_reml.engine.noise.auto.uncertainty import unevenness_of
from nipype_reml.engine.noise.filters import stop_bands_in
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.stats.diagnostics import LjungBox
from nipype_reml.engine.threads import Workers


def fitted(model, parameters, data=PROBLEM.data):
    """The fit, and the t and the standard error of each column."""
    series = Series(np.ascontiguousarray(data.T))
    count = len(series)
    everyone = np.ones(count, bool)
    slices = np.zeros(count, int)
    sample = NoiseSample(DESIGN, slices, everyone, [slice(0, count)], lambda _: series, Workers(1))
    fit = fit_sample(sample, Noise(model, parameters), np.zeros((count, 7))).fit
    ((_, (test,)),) = fit.test([prepare(Glt("all", np.eye(7)), DESIGN)], Workers(1))
    return fit, test


def test_without_departures_the_fit_is_statsmodels_under_the_shared_covariance():
    fit, test = fitted(model_of(), np.zeros((3, N_BANDS + 2)))
    covariance = dense_covariance(SHARED)
    for voxel, y in enumerate(PROBLEM.y.T):
        expected = sm.GLS(y, PROBLEM.x, covariance).fit()
        assert_allclose(test.effect[:, voxel], expected.params, rtol=1e-4)
        assert_allclose(test.se[:, voxel], expected.bse, rtol=1e-4)
        assert_allclose(test.f[voxel], expected.f_test(np.eye(7)).fvalue, rtol=1e-4)
        assert_allclose(fit.criterion[voxel], dense.criterion(y, PROBLEM.x, covariance), rtol=1e-5)
    assert test.dof == (7, expected.df_resid)


def test_a_run_level_scales_that_runs_covariance():
    parameters = np.zeros((3, N_BANDS + 2))
    parameters[:, -1] = np.log([1, 4, 0.2])
    _, test = fitted(model_of(), parameters)
    for voxel, y in enumerate(PROBLEM.y.T):
        scales = np.exp(parameters[voxel, -2:] / 2)[TIMELINE.runs]
        expected = sm.GLS(y, PROBLEM.x, np.outer(scales, scales) * dense_covariance(SHARED)).fit()
        assert_allclose(test.t[:, voxel], expected.tvalues, rtol=1e-4)


def test_the_whitener_and_the_estimates_belong_to_one_covariance():
    model = model_of()
    parameters = np.random.default_rng(0).normal(size=(1, N_BANDS + 2))
    fit, test = fitted(model, parameters, PROBLEM.data[:, :1])
    solver = model.solver(parameters.repeat(64, axis=0), DESIGN.bases[0], TIMELINE)
    halves = np.array_split(np.eye(TIMELINE.n_rows), 2, axis=1)
    whitener = np.hstack([solver.whiten(as_tile(half))[:, : half.shape[1]] for half in halves])
    covariance = np.linalg.inv(whitener.T @ whitener)
    assert_allclose(test.t[:, 0], sm.GLS(PROBLEM.y[:, 0], PROBLEM.x, covariance).fit().tvalues)
    assert_allclose(fit.criterion, dense.criterion(PROBLEM.y[:, :1], PROBLEM.x, covariance))


def own_whitener(model, parameters, design=DESIGN):
    """W for one voxel, a column at a time."""
    n_rows = design.timeline.n_rows
    solver = model.solver(np.tile(parameters, (n_rows, 1)), design.bases[0], design.timeline)
    return solver.whiten(as_tile(np.eye(n_rows)))[:, :n_rows]


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_each_voxel_of_a_wide_batch_gets_statsmodels_tests_under_its_own_covariance(unit):
    """Spikes come first in the basis, which makes the envelope of its Gram matrix ragged."""
    rng = np.random.default_rng(1)
    x = np.hstack([PROBLEM.x, np.eye(TIMELINE.n_rows)[:, [7, 70, 30]]])
    design = Design(x, TIMELINE)
    count = 150
    series = Series(unit * rng.normal(100, 1, (count, N_VOLUMES)))
    model = model_of()
    noise = Noise(model, rng.normal(size=(count, N_BANDS + 2)))
    everyone, slices = np.ones(count, bool), np.zeros(count, int)
    sample = NoiseSample(design, slices, everyone, [slice(0, count)], lambda _: series, Workers(1))
    wherr = np.zeros((N_VOLUMES, count))
    sinks = {"wherr": lambda voxels, values: wherr.__setitem__((slice(None), voxels), values)}
    fit = fit_sample(sample, noise, np.zeros((count, 10)), sinks).fit
    rows = [np.eye(10)[4:7], np.eye(10)[4:5] - np.eye(10)[5], np.eye(10)[5:7] + np.eye(10)[4]]
    ((_, tests),) = fit.test([prepare(Glt("", each), design) for each in rows], Workers(1))
    for voxel in (0, 63, 64, 149):
        whitener = own_whitener(model, noise.parameters[voxel], design)
        y = series.values[voxel, TIMELINE.kept] / unit
        expected = sm.OLS(whitener @ y, whitener @ x).fit()
        for each, test in zip(rows, tests, strict=True):
            assert_allclose(test.t[:, voxel], expected.t_test(each).tvalue.ravel(), rtol=1e-7)
            assert_allclose(test.f[voxel], expected.f_test(each).fvalue, rtol=1e-7)
        assert_allclose(wherr[TIMELINE.kept, voxel] / unit, expected.resid, atol=1e-9)
        ljung_box = LjungBox(TIMELINE, 10)(as_tile(expected.resid[:, None]))[0]
        assert_allclose(fit.ljung_box[voxel], ljung_box, rtol=1e-5)


@pytest.mark.parametrize("trouble", ["none", "low-pass", "spike", "strong response", "tiny units"])
def test_single_precision_measures_long_runs_as_double_does(monkeypatch, trouble):
    rng = np.random.default_rng(0)
    events = rng.random((300, 2)) < 0.1
    responses = signal.lfilter([0, 0.3, 1, 0.8, 0.3], 1, events, axis=0)
    x = np.column_stack([responses, np.polynomial.legendre.legvander(np.linspace(-1, 1, 300), 3)])
    data = signal.lfilter([1], [1, -0.6], rng.normal(size=(300, 200)), axis=0)
    if trouble == "low-pass":
        data = signal.sosfiltfilt(signal.butter(5, 0.2, fs=1, output="sos"), data, axis=0)
    data[100] *= 1000 if trouble == "spike" else 1
    if trouble == "strong response":
        data += 20 * (responses + 0.3 * np.gradient(responses, axis=0))[:, :1]
    data = (data + 1000) * (1e-25 if trouble == "tiny units" else 1)
    single = nipype_reml.fit(data, x, noise="auto", tr=2)
    monkeypatch.setattr(energies, "_LONGEST_IN_DOUBLE", 300)
    double = nipype_reml.fit(data, x, noise="auto", tr=2)
    assert not np.array_equal(single.beta, double.beta)
    assert_allclose(single.test(np.eye(6)[:2]).t, double.test(np.eye(6)[:2]).t, 1e-4, 1e-4)


def test_the_misfit_that_is_removed_is_that_of_dense_formulas():
    design = component_design(model_of())
    responses = PROBLEM.x[:, 4:6]
    derivatives = np.vstack(
        [
            np.gradient(
                responses[TIMELINE.runs == run], TIMELINE.kept[TIMELINE.runs == run], axis=0
            )
            for run in range(2)
        ]
    )
    y = simulated(dense_covariance(SHARED), 64)
    y[:, :32] += 300 * (responses + 0.5 * derivatives) @ [[1], [-0.5]]
    analysis = design.analyse(as_tile(np.eye(TIMELINE.n_rows)))[:, : TIMELINE.n_rows]
    regression = np.linalg.pinv(analysis @ PROBLEM.x)
    projector = np.eye(len(y)) - analysis @ PROBLEM.x @ regression
    before = projector @ analysis @ y
    misfit = projector @ analysis @ derivatives @ (regression @ analysis @ y)[4:6]

    latency = energies._Latency(design, responses, design.basis.to_beta[4:6], np.float64)
    coefficients = np.linalg.pinv(design.basis.columns) @ y
    projections = design.orthonormal().T @ analysis @ (y - design.basis.columns @ coefficients)
    after = as_tile(before)
    is_clear = latency.remove(as_tile(coefficients), as_tile(projections), after)
    assert is_clear.tolist() == [True] * 32 + [False] * 32
    assert_allclose(after[:, 32:], before[:, 32:])
    shares = ((before - after) * misfit).sum(axis=0) / (misfit**2).sum(axis=0)
    assert_allclose(before - after, shares * misfit, atol=1e-8)
    # What stays along the misfit is one standard deviation of the voxel's own residuals there.
    whole = (before * misfit).sum(axis=0) / (misfit**2).sum(axis=0)
    assert_allclose(shares[:32] / whole[:32], 0.8, atol=0.15)


def test_band_levels_stand_for_a_voxels_own_spectrum_even_across_gaps():
    def log_factor(frequencies):
        return 1.2 * np.cos(2 * np.pi * frequencies)  # eleven times more at 0 than at ½

    stationary = replace(SHARED, gains=np.ones(N_VOLUMES), excess=np.zeros(N_VOLUMES))
    parameters = np.append(log_factor((EDGES[1:] + EDGES[:-1]) / 2), [0, 0])[None]
    model = model_of(stationary)
    fit, test = fitted(model, parameters, PROBLEM.data[:, :1])
    own = dense_covariance(stationary, np.exp(log_factor(MIDPOINTS)))
    exact = np.linalg.inv(PROBLEM.x.T @ np.linalg.solve(own, PROBLEM.x)).diagonal()
    assert_allclose(test.se[4:, 0] / fit.sigma, np.sqrt(exact[4:]), rtol=0.05)

    spectrum = np.exp(np.interp(MIDPOINTS, SHARED.knots, SHARED.log_spectra.mean(axis=0)))
    autocovariances = by_lag(spectrum * np.exp(log_factor(MIDPOINTS)))[:5]
    partials = levinson_durbin(autocovariances, 4, isacov=True)[2][1:]
    assert_allclose(np.ravel(list(model.maps(parameters).values())), partials, atol=0.005)


def test_a_stop_band_is_a_regression_on_slepians_sequences():
    stopped = replace(SHARED, stop_bands=[[(0.3, 0.5)], []])
    fit, test = fitted(model_of(stopped), np.zeros((3, N_BANDS + 2)))
    first_run = TIMELINE.kept[TIMELINE.runs == 0]
    lags = first_run[:, None] - first_run
    concentrations, sequences = np.linalg.eigh(np.sinc(lags) - 0.6 * np.sinc(0.6 * lags))
    nuisance = np.pad(sequences[:, concentrations > 0.5], [(0, sum(TIMELINE.runs == 1)), (0, 0)])
    wide = np.hstack([PROBLEM.x, nuisance])
    expected = sm.GLS(PROBLEM.y[:, 0], wide, dense_covariance(SHARED)).fit()
    assert fit.dof == expected.df_resid
    assert_allclose(test.t[:, 0], expected.tvalues[:7], rtol=2e-3, atol=1e-3)


def test_the_corrections_follow_from_simulated_errors_in_the_weights():
    """A Monte Carlo of what Kenward and Roger's expansion approximates."""
    places = np.arange(N_BANDS)
    covariance = 0.1 * np.exp(-np.abs(places[:, None] - places) / 2)
    model = model_of(covariance=covariance)
    design = component_design(model)
    columns = design.whitened_basis()
    row = np.eye(7)[5:6]
    weights = (row @ DESIGN.bases[0].to_beta)[0]
    errors = np.random.default_rng(0).multivariate_normal(0 * places, covariance, 20_000)
    variances = np.exp(errors[:, design.labels])
    used = variances @ (columns @ np.linalg.solve(columns.T @ columns, weights)) ** 2
    best = np.linalg.inv(columns.T / variances[:, None] @ columns) @ weights @ weights

    parameters = np.zeros((3, N_BANDS + 2))
    _, corrected = fitted(model, parameters)
    _, plain = fitted(model_of(), parameters)
    growth = (corrected.se[5] / plain.se[5]) ** 2 - 1
    assert_allclose(growth, np.mean(used / best) - 1, rtol=0.1)
    dof = model.dof_rule(DESIGN.bases[0], TIMELINE, 1000)(row)
    assert_allclose(dof, 2 / np.log(used).var(), rtol=0.05)


def test_doubt_about_run_levels_counts_only_where_a_test_favours_some_runs():
    model = model_of(run_variances=(0.04, 0.04))
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(TIMELINE.n_rows, 2))
    columns[TIMELINE.runs == 0, 0] = 0
    basis = Design(columns, TIMELINE).bases[0]
    rule = model.dof_rule(basis, TIMELINE, 10**6)
    # The first depends on the second run's level less the mean level, which is s₁·(x₂ − x₁).
    first_share = np.mean(TIMELINE.runs == 0)
    assert_allclose(rule(np.eye(2)[:1]), 2 / (2 * 0.04 * first_share**2), rtol=0.1)
    whitened = np.linalg.solve(np.linalg.cholesky(dense_covariance(SHARED)), columns[:, 1])
    share_in_first = np.sum(whitened[TIMELINE.runs == 0] ** 2) / np.sum(whitened**2)
    expected = 2 / (2 * 0.04 * (share_in_first - first_share) ** 2)
    assert_allclose(rule(np.eye(2)[1:]), expected, rtol=0.3)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_heavy_tails_are_measured_and_cost_a_brief_regressor_its_degrees_of_freedom(spread):
    white = replace(SHARED, log_spectra=np.zeros((2, 4)), excess=np.zeros(N_VOLUMES))
    model = model_of(white, unevenness=0.3)
    design = component_design(model)
    rng = np.random.default_rng(0)
    shape = (TIMELINE.n_rows, 2048)
    variances = rng.gamma(1 / spread, spread, shape) if spread else 1
    residuals = design.analyse(as_tile(np.sqrt(variances) * rng.normal(size=shape)))
    residuals -= design.orthonormal() @ (design.orthonormal().T @ residuals)
    # The regression mixes volumes, which hides a little of it.
    assert_allclose(
        unevenness_of(residuals, design, np.zeros(len(residuals), bool)),
        spread,
        rtol=0.3,
        atol=0.01,
    )

    brief = (np.arange(TIMELINE.n_rows) % 20 == 0).astype(float)[:, None]
    rule = model.dof_rule(Design(brief, TIMELINE).bases[0], TIMELINE, 1000)
    assert_allclose(rule(np.ones((1, 1))), 2 * brief.sum() / 0.3, rtol=0.01)


def test_leakage_gives_the_expected_residual_energies():
    design = component_design(model_of())
    bands = Bands.of(design, EDGES, SHARED.knots)
    variances = np.exp(np.random.default_rng(0).normal(size=N_BANDS))
    projector = dense.projector(design.whitened_basis(), np.eye(TIMELINE.n_rows))
    by_component = np.diag(projector * variances[design.labels] @ projector)
    expected = np.bincount(design.labels, by_component, N_BANDS)
    assert_allclose(bands.leakage @ variances, expected, atol=1e-4)


def test_a_voxels_levels_are_the_mode_of_its_posterior():
    bands = Bands.of(component_design(model_of()), EDGES, SHARED.knots)
    rng = np.random.default_rng(0)
    mean = 0.3 * rng.normal(size=N_BANDS)
    spread = 0.2 * np.eye(5) + 0.1
    energies = rng.chisquare(bands.dofs + 0.1) * np.exp(mean + np.linspace(1, -1, N_BANDS))

    def cost(departures):
        expected = bands.leakage @ np.exp(mean + bands.hats @ departures)
        prior = departures @ np.linalg.solve(spread + 10, departures)
        return bands.dofs @ (np.log(expected) + energies / expected) + prior

    posterior = mixture.Posterior(
        bands, mixture.MixtureComponent(1, mean, spread, np.zeros((N_BANDS,) * 2))
    )
    mode = posterior.mode(energies[:, None].astype(np.float32), 30).departures[:, 0]
    assert_allclose(mode, optimize.minimize(cost, np.zeros(5)).x, atol=1e-3)


def test_the_mixture_finds_a_minority_and_its_spectrum():
    hats = np.column_stack([np.interp(range(30), [0, 10, 20, 29], row) for row in np.eye(4)])
    bands = Bands(np.diag(np.full(30, 8.0)), hats, has_excess=False)
    peak = 2.5 * np.exp(-((np.arange(30) - 15) ** 2) / 4)
    rng = np.random.default_rng(0)
    is_odd = np.arange(3000) < 150
    energies = rng.chisquare(8, (30, 3000)) * np.exp(np.outer(peak, is_odd))
    energies = (energies / energies.mean(axis=0) * 8).astype(np.float32)
    kinds = mixture.fit_kinds(bands, energies, lambda weights: float(weights.sum()), Workers(2))
    assert_allclose([kind.share for kind in kinds], [0.95, 0.05], atol=0.005)
    levels = mixture.band_levels(bands, kinds)(energies)
    assert_allclose(levels[:, is_odd].mean(axis=1), peak - peak.mean(), atol=0.15)
    assert np.abs(levels[:, ~is_odd]).mean() < 0.05


def test_run_levels_are_shrunk_unless_they_stand_out():
    dofs = np.array([100.0, 100, 100, 0])
    truth = np.zeros((2000, 4))
    truth[:200, 2] = np.log(4)
    variances = np.random.default_rng(0).chisquare(100, truth.shape) * np.exp(truth)
    levels, _ = run_levels(variances, dofs)
    assert_allclose((levels[:200, 2] - levels[:200, 0]).mean(), np.log(4), atol=0.03)
    assert levels[200:].std() < 0.04  # unshrunk, it would be 0.115
    assert not levels[:, 3].any()


def test_the_shared_spectrum_maximises_the_restricted_likelihood(monkeypatch):
    monkeypatch.setattr(pooling, "_FINE", 1e-3)
    timeline = Timeline(60, PROBLEM.keep[PROBLEM.keep < 60], np.zeros(1, int))
    x = PROBLEM.design[timeline.kept][:, [0, 1, 4, 5, 6]]
    y = simulated(dense.arma_matrix(0.7, -0.3, timeline.kept, cut=0), 4000)
    noise = pooling.fit_shared_noise(
        [pooling.SeriesGroup(x, y.copy())], timeline, 4.0, Workers(2)
    ).noise
    cosines = np.cos(2 * np.pi * np.outer(np.arange(60), MIDPOINTS[5::10]))

    def cost(log_spectrum):
        spectrum = np.exp(np.interp(MIDPOINTS[5::10], noise.knots, log_spectrum))
        return dense.criterion(y, x, dense.lag_matrix(cosines @ spectrum, timeline.kept)).mean()

    ours = noise.log_spectra[0]
    best = optimize.minimize(cost, ours, method="L-BFGS-B", options={"maxiter": 15}).x
    assert_allclose(ours - ours.mean(), best - best.mean(), atol=0.04)


@pytest.mark.parametrize(("gain", "size"), [(1.0, 4.0), (2.5, 0.0), (1.5, 2.0)])
def test_runs_and_noisy_volumes_are_recovered(gain, size):
    is_noisy = np.isin(np.arange(N_VOLUMES), [*range(15, 25), 40, 41, 70, 85, 86])
    truth = replace(SHARED, gains=1 + (gain - 1) * is_noisy, excess=size * is_noisy)
    covariance = dense_covariance(truth)
    group = pooling.SeriesGroup(PROBLEM.x, simulated(covariance, 4000))
    noise = pooling.fit_shared_noise([group], TIMELINE, 2.0, Workers(2)).noise
    assert np.flatnonzero(noise.excess).tolist() == np.flatnonzero(is_noisy).tolist()
    # What the regression leaves is all that can be known.
    residuals = linalg.null_space(PROBLEM.x.T)
    ratios = linalg.eigvalsh(
        residuals.T @ dense_covariance(noise) @ residuals, residuals.T @ covariance @ residuals
    )
    assert np.log(ratios).std() < 0.06


def test_the_effective_count_is_that_of_the_distinct_series():
    distinct = np.random.default_rng(0).normal(size=(TIMELINE.n_rows, 40))
    group = pooling.SeriesGroup(PROBLEM.x, distinct.repeat(25, axis=1))
    assert_allclose(
        pooling.fit_shared_noise([group], TIMELINE, 2.0, Workers(2)).effective_count, 40, rtol=0.1
    )


def test_a_long_run_is_cut_into_independent_pieces(monkeypatch):
    monkeypatch.setattr(segments, "LONGEST_SEGMENT", 50)
    _, test = fitted(model_of(), np.zeros((3, N_BANDS + 2)))
    pieces = dense.lag_matrix(np.ones(N_VOLUMES), PROBLEM.keep, (0, 30, 60))
    expected = sm.GLS(PROBLEM.y[:, 0], PROBLEM.x, pieces * dense_covariance(SHARED)).fit()
    assert_allclose(test.t[:, 0], expected.tvalues, rtol=1e-4)


FREQUENCIES = np.linspace(0, 0.5, 513)


@pytest.mark.parametrize("order", [3, 5, 8])
@pytest.mark.parametrize(
    ("kind", "edges", "expected"),
    [
        ("lowpass", 0.2, [(0.2, 0.5)]),
        ("highpass", 0.04, [(0, 0.04)]),
        ("bandpass", (0.04, 0.2), [(0, 0.04), (0.2, 0.5)]),
        ("bandstop", (0.2, 0.3), [(0.2, 0.3)]),
    ],
)
def test_stop_bands_begin_where_the_filter_cuts(order, kind, edges, expected):
    sections = signal.butter(order, edges, kind, fs=1, output="sos")
    power = np.abs(signal.sosfreqz(sections, FREQUENCIES, fs=1)[1]) ** 4  # forward and back
    assert_allclose(stop_bands_in(power + 1e-7, 300), expected, rtol=0.12)


@settings(max_examples=60)
@given(
    a=st.floats(-0.5, 0.99),
    b=st.floats(-0.9, 0.6),
    hertz=st.floats(0.02, 0.45),
    damping=st.floats(0.7, 0.97),
    peak=st.floats(0, 30),
)
def test_natural_spectra_have_no_stop_band(a, b, hertz, damping, peak):
    def power(numerator, denominator):
        values = np.abs(signal.freqz(numerator, denominator, FREQUENCIES, fs=1)[1]) ** 2
        return values / values.mean()

    resonance = power(1, [1, -2 * damping * np.cos(2 * np.pi * hertz), damping**2])
    assert stop_bands_in(power([1, b], [1, -a]) + peak * resonance + 0.05, 300) == []
