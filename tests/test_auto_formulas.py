"""Each estimating step of ``-noise auto``, against the formulas of docs/auto.md written densely."""

import ast
import re
from dataclasses import replace
from fractions import Fraction
from importlib import import_module

import dense
import numpy as np
import pytest
from auto_example import (
    EDGES,
    MIDPOINTS,
    N_BANDS,
    N_VOLUMES,
    NOISY,
    PROBLEM,
    SHARED,
    TIMELINE,
    component_design,
    dense_covariance,
    model_of,
    simulated,
)
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from support import ROOT

from nipype_reml.engine.native.tiles import as_tile
from nipype_reml.engine.noise.auto import estimation, excess, mixture, pooling, spectra
from nipype_reml.engine.noise.auto.energies import Bands
from nipype_reml.engine.noise.auto.runs import run_levels
from nipype_reml.engine.noise.auto.uncertainty import Corrections, Uncertainty
from nipype_reml.engine.noise.segments import segments_of
from nipype_reml.engine.threads import Workers

SEGMENTS = segments_of(TIMELINE)
COMPONENTS = component_design(model_of())
BANDS = Bands.of(COMPONENTS, EDGES, SHARED.knots)
N_KNOTS = BANDS.hats.shape[1]  # with that of the excess


def derivatives(function, point, step=1e-5):
    """By each coordinate, along the first axis."""
    shifts = step * np.eye(len(point))
    return np.array([function(point + shift) - function(point - shift) for shift in shifts]) / (
        2 * step
    )


def exponential(size, reach):
    return linalg.toeplitz(np.exp(-np.arange(size) / reach))


def omega(size):
    first = np.eye(size, k=1)[:-1] - np.eye(size)[:-1]
    second = first[1:] - first[:-1]
    return 4 * second.T @ second + 0.3 * first.T @ first + 1e-6 * np.eye(size)


def gamma(size):
    return 1 + 0.1 * exponential(size, 5)


def random_covariance(rng, size, scale):
    root = rng.normal(size=(size, size))
    return scale * root @ root.T / size


@pytest.mark.parametrize(
    ("grid", "tr", "span", "gap_at"),
    [
        (spectra.knots_for, 1, 1000, lambda f: np.minimum(0.006 + f / 4, 0.03)),
        (spectra.knots_for, 4, 60, lambda f: np.clip(0.024 + f / 4, 2 / 60, 1 / 12)),
        (spectra.knots_for, 0.2, 1280, lambda f: np.clip(0.0012 + f / 4, 2 / 1280, 1 / 80)),
        (spectra.band_edges_for, 0.5, 1000, lambda f: 0.0015 + 0.06 * f),
        (spectra.band_edges_for, 6, 40, lambda f: np.clip(0.018 + 0.06 * f, 1 / 40, 1 / 24)),
    ],
)
def test_knots_and_bands_are_spaced_as_the_manual_says(grid, tr, span, gap_at):
    points = grid(tr, span)
    squeeze = points[1] / gap_at(0)
    assert (points[0], points[-1]) == (0, 0.5)
    assert points[-2] / squeeze < 0.5 <= points[-1] / squeeze + 1e-3
    assert_allclose(np.diff(points) / squeeze, gap_at(points[:-1] / squeeze), rtol=2e-3)


def test_the_spectra_of_runs_maximise_the_likelihood_of_n_series_with_their_priors():
    """With six series, the priors weigh as much as the data."""
    y = simulated(dense_covariance(replace(SHARED, gains=1 + 0 * NOISY, excess=0 * NOISY)), 6)
    fit = pooling._Pooling([pooling.SeriesGroup(PROBLEM.x, y)], TIMELINE, 4.0, Workers(1))
    fit.standardise()
    for _ in range(4):
        fit.converge(1e-6, with_excess=False)
    (series,) = fit._scaled
    n_knots = len(fit.noise.knots)

    def log_likelihood(log_spectra):
        noise = replace(fit.noise, log_spectra=log_spectra.reshape(2, -1))
        covariance = linalg.block_diag(*map(noise.covariance, SEGMENTS))
        energy = np.trace(series.T @ dense.projector(PROBLEM.x, covariance) @ series) / 6
        information = PROBLEM.x.T @ np.linalg.solve(covariance, PROBLEM.x)
        log_dets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        return -fit.effective_count / 2 * (log_dets + energy)

    # The common spectrum has the prior precision Ω, and each run departs from it by Γ.
    prior = np.kron(np.ones((2, 2)), np.linalg.inv(omega(n_knots)))
    prior += np.kron(np.eye(2), gamma(n_knots))
    estimate = fit.noise.log_spectra.ravel()
    pull = np.linalg.solve(prior, estimate)
    assert np.abs(pull).max() > 1
    assert_allclose(derivatives(log_likelihood, estimate), pull, atol=1e-3)


def excess_fit(parameters):
    """At these log sizes of the noisy volumes, correlation and coupling."""
    fit = excess.ExcessFit(SEGMENTS, SHARED)
    fit._sizes[NOISY] = np.exp(parameters[:-2])
    fit._common = parameters[-2:]
    return fit


def test_the_score_and_the_information_of_noisy_volumes_are_the_traces_of_reml():
    frequencies = np.linspace(0, 0.5, 10_001)
    variance = np.exp(np.interp(frequencies, SHARED.knots, SHARED.log_spectra.mean(axis=0))).mean()

    def covariance(parameters):
        sizes = np.zeros(N_VOLUMES)
        sizes[NOISY] = np.exp(parameters[:-2])
        correlation, coupling = parameters[-2:]
        gains = 1 + coupling * sizes / np.sqrt(variance)
        added = np.sqrt(1 - coupling**2) * sizes
        noise = replace(SHARED, gains=gains, excess=added, excess_correlation=correlation)
        return dense_covariance(noise)

    parameters = np.array([0.3, 1.2, 0.7, 1, 0.4, 0.6])
    projector = dense.projector(PROBLEM.x, covariance(parameters))
    weighted = projector @ simulated(dense_covariance(SHARED), 50)
    observed = weighted @ weighted.T / 50
    block = np.s_[SEGMENTS[0].rows, SEGMENTS[0].rows]
    slopes = derivatives(lambda point: covariance(point)[block], parameters)[[0, 1, 2, 4, 5]]
    scores = np.einsum("kij,ji->k", slopes, (observed - projector)[block]) / 2
    projected = slopes @ projector[block]
    information = np.einsum("aij,bji->ab", projected, projected) / 2

    fit = excess_fit(parameters)
    found = fit._scoring(fit._applied_to(SHARED), SEGMENTS[0], observed[block], projector[block])
    assert found.volumes.tolist() == [20, 21, 22]
    assert_allclose(found.scores, scores, atol=1e-3)
    assert_allclose(found.information, information, atol=1e-3)


def test_a_step_for_noisy_volumes_solves_the_damped_equations_of_all_segments_together():
    rng = np.random.default_rng(0)
    parameters = np.array([0.3, 1.2, 0.7, 1, 0.4, 0.6])
    count = 50
    information = np.zeros((6, 6))
    scores = np.zeros(6)
    scorings = []
    for volumes, places in (([20, 21, 22], [0, 1, 2, 4, 5]), ([80], [3, 4, 5])):
        part = random_covariance(rng, len(places), 1) + np.eye(len(places))
        part_scores = 0.1 * rng.normal(size=len(places))
        scorings.append(
            excess._Scoring(np.array(volumes), part_scores, part, np.ones(len(volumes)))
        )
        information[np.ix_(places, places)] += part
        scores[places] += part_scores
    scores[4:] -= 4 / count * parameters[4:]
    damping = [*(0.05 * information.diagonal()[:4] + 0.005 + 1 / count), *[0.01 + 4 / count] * 2]
    steps = np.linalg.solve(information + np.diag(damping), scores)

    fit = excess_fit(parameters)
    fit._refit(scorings, count)
    assert_allclose(fit._common, parameters[4:] + steps[4:])
    assert_allclose(fit._sizes[NOISY] ** 2, np.exp(2 * parameters[:4]) * (1 + 2 * steps[:4]))


@pytest.mark.parametrize("count", [30, 10_000])
def test_a_volume_enters_beyond_the_quantile_of_its_mean_square(count):
    threshold = max(stats.chi2.isf(stats.norm.sf(3.7), count) / count, 1.2)
    ratios = np.ones(len(SEGMENTS[0]))
    ratios[[5, 6]] = 0.98 * threshold, 1.02 * threshold
    expected = 0.25 * np.eye(len(ratios))
    fit = excess.ExcessFit(SEGMENTS, SHARED)
    sizes = fit._entering(SHARED, SEGMENTS[0], ratios * expected, expected, count)
    assert_allclose(sizes**2, (np.arange(len(ratios)) == 6) * (ratios - 1) / 0.25)


def test_the_components_whiten_the_noise_and_diagonalise_its_log_frequency():
    stationary = replace(SHARED, gains=1 + 0 * NOISY, excess=0 * NOISY)
    design = component_design(model_of(stationary))
    analysis = design.analyse(as_tile(np.eye(TIMELINE.n_rows)))[:, : TIMELINE.n_rows]
    identity = analysis @ dense_covariance(stationary) @ analysis.T
    assert_allclose(identity, np.eye(TIMELINE.n_rows), atol=1e-4)
    offset = 2 * EDGES[1]
    weighted = analysis @ dense_covariance(stationary, np.log(MIDPOINTS + offset)) @ analysis.T
    assert_allclose(weighted, np.diag(weighted.diagonal()), atol=1e-4)
    frequencies = np.exp(weighted.diagonal()) - offset
    assert design.labels.tolist() == (np.digitize(frequencies, EDGES) - 1).tolist()


def random_kind(seed, share=1.0):
    rng = np.random.default_rng(seed)
    mean = 0.3 * rng.normal(size=N_BANDS)
    spread = random_covariance(rng, N_KNOTS, 0.2)
    return mixture.MixtureComponent(share, mean, spread, random_covariance(rng, N_BANDS, 0.02))


def fisher_information(kind):
    """About θ, in gamma variables of shape d/2 whose means are M·exp θ."""
    slopes = derivatives(lambda theta: np.log(BANDS.leakage @ np.exp(theta)), kind.mean)
    return slopes * BANDS.dofs / 2 @ slopes.T


def laplace(kind, energies):
    """One voxel's θ at the mode, and the log of π times its evidence."""
    prior = stats.multivariate_normal(cov=kind.spread + 10)

    def cost(z):
        means = BANDS.leakage @ np.exp(kind.mean + BANDS.hats @ z)
        return (
            -prior.logpdf(z)
            - stats.gamma.logpdf(energies, BANDS.dofs / 2, scale=2 * means / BANDS.dofs).sum()
        )

    mode = optimize.minimize(cost, np.zeros(N_KNOTS))
    curvature = BANDS.hats.T @ fisher_information(kind) @ BANDS.hats + np.linalg.inv(prior.cov)
    log_evidence = np.log(kind.share) - mode.fun - np.linalg.slogdet(curvature)[1] / 2
    return kind.mean + BANDS.hats @ mode.x, log_evidence


def default_spread():
    return 0.1 * linalg.block_diag(exponential(N_KNOTS - 1, 5), 5)


def random_energies(count):
    return (
        np.random.default_rng(0).chisquare(BANDS.dofs[:, None] + 1, (N_BANDS, count)).astype("f4")
    )


def test_band_levels_are_the_kinds_modes_weighted_by_laplaces_evidence():
    kinds = [random_kind(1, 0.7), random_kind(2, 0.3)]
    energies = random_energies(3)
    energies[:, 2] *= np.geomspace(0.25, 4, N_BANDS)
    found = mixture.band_levels(BANDS, kinds)(energies)
    for voxel in range(3):
        modes, evidences = zip(*(laplace(kind, energies[:, voxel]) for kind in kinds), strict=True)
        levels = special.softmax(evidences) @ modes
        assert_allclose(found[:, voxel], levels - np.average(levels, weights=BANDS.dofs), atol=0.01)


def mean_prior():
    return linalg.block_diag(exponential(N_BANDS - 1, 12), 1)


@pytest.mark.parametrize("size", [0.05, 0.3, 1.5])
def test_a_kinds_mean_is_the_gaussian_process_regression_with_the_most_evidence(size):
    rng = np.random.default_rng(0)
    errors = np.diag(rng.uniform(0.001, 0.003, N_BANDS))
    observed = rng.multivariate_normal(np.zeros(N_BANDS), size**2 * mean_prior() + errors)
    priors = [4.0**power * mean_prior() for power in range(-5, 2)]
    prior = max(
        priors, key=lambda prior: stats.multivariate_normal.logpdf(observed, cov=prior + errors)
    )
    gain = prior @ np.linalg.inv(prior + errors)
    information = np.linalg.inv(errors)
    mean, covariance = mixture._smooth_mean(BANDS, information, information @ observed)
    assert_allclose(mean, gain @ observed, atol=1e-9)
    assert_allclose(covariance, prior - gain @ prior, atol=1e-9)


def test_a_step_of_em_is_that_of_the_linear_mixed_model(monkeypatch):
    """Near its mode, a voxel gives θ with errors of covariance J⁻¹, so μ with J⁻¹ + HΛH′."""
    kind = random_kind(1)
    posterior = mixture.Posterior(BANDS, kind)
    evaluation = posterior.mode(random_energies(40), 40)
    memberships = np.random.default_rng(0).random(40).astype("f4")
    asked = []

    def smooth_mean(_, information, target):
        asked.extend([information, target])
        return kind.mean + 0.1, kind.mean_covariance

    monkeypatch.setattr(mixture, "_smooth_mean", smooth_mean)
    refitted, _ = mixture._refitted(BANDS, posterior, evaluation, memberships, 15)
    assert refitted.share == pytest.approx(memberships.mean())
    assert_allclose(refitted.mean, kind.mean + 0.1)

    hats = BANDS.hats
    fisher = fisher_information(kind)
    between = hats @ (kind.spread + 10) @ hats.T
    information = 15 * np.linalg.solve(np.eye(N_BANDS) + fisher @ between, fisher)
    assert_allclose(asked[0], information, atol=1e-3)
    score = 15 * np.average(evaluation.scores, axis=1, weights=memberships)
    assert_allclose(asked[1], score + information @ kind.mean, atol=1e-2)

    of_z = hats.T @ fisher @ hats
    moments = np.cov(evaluation.departures, aweights=memberships, bias=True)
    moments += np.linalg.inv(of_z + np.linalg.inv(kind.spread + 10))
    ones = np.ones((N_KNOTS, 1))
    centring = np.eye(N_KNOTS) - ones @ np.linalg.solve(ones.T @ of_z @ ones, ones.T @ of_z)
    spread = (15 * centring @ moments @ centring.T + 5 * 0.3 * default_spread()) / (15 + 5)
    assert_allclose(refitted.spread, spread, atol=1e-4)


@pytest.mark.parametrize("count", [2, 500])
def test_the_error_in_a_voxels_levels_is_that_of_a_linear_predictor_with_a_doubtful_mean(count):
    hats = BANDS.hats
    precision = count * hats.T @ BANDS.leakage @ hats / 2 + 1e-3 * np.eye(N_KNOTS)
    precision += linalg.block_diag(omega(N_KNOTS - 1), 0)
    of_shared = hats @ np.linalg.solve(precision, hats.T)
    kinds = [random_kind(1, 0.8), random_kind(2, 0.2)]
    expected = 0
    for kind in kinds:
        of_data = np.linalg.inv(fisher_information(kind))
        between = hats @ (kind.spread + 10) @ hats.T
        gain = between @ np.linalg.inv(between + of_data)
        missed = np.eye(N_BANDS) - gain
        truth = between + of_shared + kind.mean_covariance
        expected += kind.share * (missed @ truth @ missed.T + gain @ of_data @ gain.T)
    assert_allclose(mixture.level_covariance(BANDS, kinds, count), expected, atol=1e-4)


@pytest.mark.parametrize("n_distinct", [10, 40])
def test_a_kinds_effective_count_is_that_of_its_distinct_series(n_distinct):
    distinct = np.random.default_rng(0).normal(size=(TIMELINE.n_rows, n_distinct))
    distinct -= COMPONENTS.orthonormal() @ (COMPONENTS.orthonormal().T @ distinct)
    others = np.random.default_rng(1).normal(size=(TIMELINE.n_rows, 100))
    components = np.hstack([others, distinct.repeat(280 // n_distinct, axis=1)]).astype("f4")
    count_of = estimation._independence(components, COMPONENTS)
    assert count_of(np.arange(380) >= 100) == pytest.approx(n_distinct, rel=0.15)
    assert count_of(np.arange(380) < 100) == pytest.approx(100, rel=0.15)


def test_run_levels_are_unbiased_where_a_run_is_short():
    """The log of a mean square of 8 is too low by 0.13."""
    rng = np.random.default_rng(0)
    dofs = np.array([8.0, 200])
    truth = rng.normal(0, 0.5, (20_000, 2))
    levels, _ = run_levels(np.exp(truth) * rng.chisquare(dofs, truth.shape) / dofs, dofs)
    assert np.diff(levels - truth).mean() == pytest.approx(0, abs=0.025)


def test_run_levels_are_posterior_means_under_a_normal_prior_with_outliers():
    rng = np.random.default_rng(0)
    dofs = np.array([30.0, 60, 90])
    variances = rng.chisquare(dofs, (50, 3)) / dofs * np.exp(rng.normal([0.3, 0, 0], 0.3, (50, 3)))
    variances[:4, 1] *= [2, 3, 6, 1e-5]
    centring = np.eye(3) - dofs / dofs.sum()
    logs = (np.log(variances) + 1 / dofs) @ centring.T
    errors = np.diag(centring * (2 / dofs) @ centring.T)
    centre = np.median(logs, axis=0)
    observed = np.median((logs - centre) ** 2, axis=0) / stats.chi2.median(1)
    prior = np.maximum(observed - errors, 0)
    densities = stats.norm.pdf(logs, centre, np.sqrt(prior + errors)).min(axis=1, keepdims=True)
    is_typical = densities / (densities + 0.05 / np.sqrt(2 * np.pi))
    shrunk = (prior * logs + errors * centre) / (prior + errors)

    levels, error_variances = run_levels(variances, dofs)
    expected = is_typical * shrunk + (1 - is_typical) * logs
    assert_allclose(levels, np.maximum(expected, -3), atol=1e-3)
    kept = is_typical * prior / (prior + errors) + (1 - is_typical)
    assert_allclose(error_variances, kept.mean(axis=0) * 2 / dofs, rtol=1e-3)


@pytest.mark.parametrize("count", [1, 100])
def test_the_inflation_and_the_degrees_of_freedom_follow_from_the_dense_covariance_of_errors(count):
    rng = np.random.default_rng(0)
    centre = 0.5 * rng.normal(size=N_BANDS)
    of_bands = random_covariance(rng, N_BANDS, 0.1)
    of_runs = np.array([0.03, 0.08])
    hats = BANDS.hats[:, :-1]
    corrections = Corrections(COMPONENTS, Uncertainty(centre, of_bands, of_runs, count, 0.2), hats)

    # A component's error is that of its band, plus its run's less the mean over the runs.
    in_band = np.eye(N_BANDS)[COMPONENTS.labels]
    in_run = np.eye(2)[COMPONENTS.runs]
    columns = COMPONENTS.whitened_basis()
    information = np.diag(dense.projector(columns, np.eye(len(columns)))) ** 2 / 2
    run_shares = information @ in_run / information.sum()
    sigma = in_band @ of_bands @ in_band.T
    for run in range(2):
        splines = in_run[:, [run]] * in_band @ hats
        precision = count * splines.T * information @ splines + np.linalg.inv(gamma(hats.shape[1]))
        of_run = hats @ np.linalg.solve(precision, hats.T) + of_runs[run]
        loadings = (in_run[:, [run]] - run_shares[run]) * in_band
        sigma += loadings @ of_run @ loadings.T

    columns = columns * np.exp(-in_band @ centre / 2)[:, None]
    estimator = np.linalg.pinv(columns)
    growth = np.diag(sigma.diagonal()) - sigma * (columns @ estimator)
    plain = estimator @ estimator.T
    expected = plain + (1 + 100 / (100 + count)) * estimator @ growth @ estimator.T
    found = corrections.inflation @ plain @ corrections.inflation.T
    assert_allclose(found, expected, atol=1e-9 * plain.max())

    for rows in rng.normal(size=(1, 7)), rng.normal(size=(3, 7)):
        filters = np.linalg.solve(np.linalg.cholesky(rows @ plain @ rows.T), rows @ estimator)
        in_volumes = COMPONENTS.columns_in_time(filters.T) ** 2
        variance = np.trace(filters**2 @ sigma @ filters.T**2) + 0.2 * np.sum(in_volumes**2)
        assert corrections.dof(rows) == pytest.approx(2 * len(rows) / variance)


# These set only memory, rounding or the form of an output.
WITHOUT_EFFECT = re.compile(
    "TINY|FREQUENCIES|SHARES|STOPPED|DESIGNS_KEPT|_(ROUNDING|DECIMALS|GRAM_SPARSITY|MOST_BANDS)"
    "|.*_(AT_ONCE|OF_SAMPLE)|_(BYTES|MATRICES)_.*"
)


def test_the_manual_lists_every_constant_with_its_value():
    noise = ROOT / "nipype_reml" / "engine" / "noise"
    in_code = {}
    for path in [*noise.glob("auto/*.py"), noise / "filters.py"]:
        module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for statement in ast.parse(path.read_text()).body:
            name = statement.targets[0].id if isinstance(statement, ast.Assign) else ""
            if name.isupper() and not WITHOUT_EFFECT.fullmatch(name):
                in_code[f"{path.stem}.{name.lstrip('_')}"] = getattr(module, name)
    in_manual = {}
    page = (ROOT / "docs" / "auto.md").read_text().partition("## Constants")[2]
    for module, table in re.findall(r"^### [^\n]*`(\w+)\.py`\n(.*?)(?=^#|\Z)", page, re.M | re.S):
        for names, values in re.findall(r"^\| (`.*?) \| (.*?) \|", table, re.M):
            for name, value in zip(re.findall(r"`(\w+)`", names), values.split("; "), strict=True):
                numbers = [
                    float(Fraction(text)) for text in re.split(", | to ", value.replace("−", "-"))
                ]
                in_manual[f"{module}.{name}"] = numbers
    assert in_manual == {name: np.ravel(value).tolist() for name, value in in_code.items()}
