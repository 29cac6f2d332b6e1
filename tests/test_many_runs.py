"""Fits of many runs, whose blocks are factored one by one, against the dense formulas."""

from dataclasses import replace

import dense
import nibabel as nb
import numpy as np
import pytest
from auto_example import N_BANDS, SHARED, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal
from support import values

from nipype_reml import RandomEffect, fit
from nipype_reml.cli.remlfit import main
from nipype_reml.engine.glm import gls
from nipype_reml.engine.glm.basis import basis_of
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.run_columns import RunColumns
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.tiles import as_tile
from nipype_reml.engine.noise.auto import model as auto_model
from nipype_reml.engine.noise.auto.energies import Bands
from nipype_reml.engine.noise.auto.uncertainty import Corrections, Uncertainty
from nipype_reml.io.text.oned import matrix_lines

LENGTHS = [41, 30, 37, 45, 33, 30, 39, 42, 31, 36, 35, 40, 34, 38]
STARTS = np.cumsum([0, *LENGTHS[:-1]])
RUNS = np.repeat(np.arange(len(LENGTHS)), LENGTHS)
EMPTY_RUN = 5


def many_runs(n_confounds, n_voxels=12):
    """Data, a design, and the kept volumes.

    The first condition is in all runs, the second in every third, and the third in one. One run is
    censored whole, one has no column of its own, and two have spikes.
    """
    rng = np.random.default_rng(n_confounds)
    keep = np.flatnonzero((rng.random(len(RUNS)) > 0.08) & (RUNS != EMPTY_RUN))
    conditions = signal.lfilter([1], [1, -0.7], rng.normal(size=(len(RUNS), 3)), axis=0)
    conditions[RUNS % 3 != 0, 1] = 0
    conditions[RUNS != 7, 2] = 0
    columns = [conditions, np.eye(len(RUNS))[:, keep[[3, 9, -4]]]]
    for run in sorted(set(RUNS) - {EMPTY_RUN, 2}):
        own = rng.normal(size=(len(RUNS), 1 + n_confounds + run % 3)).cumsum(axis=0) / 10
        own[:, 0] = 1
        columns.append(own * (run == RUNS)[:, None])
    design = np.hstack(columns)
    noise = signal.lfilter([1, 0.2], [1, -0.5], rng.normal(size=(len(RUNS), n_voxels)), axis=0)
    return design @ rng.normal(size=(design.shape[1], n_voxels)) + noise, design, keep


def dense_fit(y, x, covariance, rows):
    """The betas, the t of the first row, and the F of all ``rows``."""
    weighted = np.linalg.solve(covariance, x)
    unscaled = np.linalg.inv(x.T @ weighted)
    beta = unscaled @ weighted.T @ y
    residuals = y - x @ beta
    variance = residuals @ np.linalg.solve(covariance, residuals) / (len(x) - x.shape[1])
    effects, spread = rows @ beta, variance * rows @ unscaled @ rows.T
    f = effects @ np.linalg.solve(spread, effects) / len(rows)
    return beta, effects[0] / np.sqrt(spread[0, 0]), f


@pytest.mark.parametrize(
    ("n_confounds", "most_root_columns"), [(1, 400), (4, 400), (11, 400), (11, 0)]
)
def test_many_censored_runs_give_the_dense_search_and_fit(
    n_confounds, most_root_columns, monkeypatch
):
    """The solver has other ways for up to 64 columns, for up to 128, and for more."""
    monkeypatch.setattr(gls, "_MOST_ROOT_COLUMNS", most_root_columns)
    data, design, keep = many_runs(n_confounds)
    result = fit(data, design[keep], run_starts=STARTS, keep=keep)
    rows = np.zeros((3, design.shape[1]))
    rows[0, :3], rows[1, 2], rows[2, [0, 7]] = [1, -1, 0], 1, [1, 2]
    tested = result.test(rows)
    criteria = dense.grid_criteria(data[keep], design[keep], keep, STARTS)
    for voxel, y in enumerate(data[keep].T):
        a, b = result.a[voxel], result.b[voxel]
        covariance = dense.arma_matrix(a, b, keep, STARTS)
        assert (a, b) == pytest.approx(dense.descend(criteria, voxel))
        expected = dense.criterion(y[:, None], design[keep], covariance)[0]
        assert result.criterion[voxel] == pytest.approx(expected, abs=1e-6)
        beta, t, f = dense_fit(y, design[keep], covariance, rows)
        assert_allclose(result.beta[:, voxel], beta, atol=1e-7)
        assert_allclose([tested.t[0, voxel], tested.f[voxel]], [t, f], rtol=1e-7)


def test_a_covariance_that_joins_the_runs_is_not_cut_between_them():
    data, design, keep = many_runs(1, 200)
    sessions = np.eye(5)[np.arange(len(RUNS)) % 5][keep]
    data[keep] += sessions @ np.random.default_rng(0).normal(size=(5, 200))
    components = [np.eye(len(keep)), RandomEffect(sessions)]
    result = fit(
        data, design[keep], run_starts=STARTS, keep=keep, noise="pooled", components=components
    )
    white, shared = result.component_weights[0]
    covariance = white * components[0] + shared * sessions @ sessions.T
    beta, _, _ = dense_fit(data[keep, 0], design[keep], covariance, np.eye(design.shape[1])[:1])
    assert_allclose(result.beta[:, 0], beta, atol=1e-7)


@pytest.mark.parametrize("fault", ["in a run", "shared", "across", "too many", "nearly"])
def test_collinear_columns_among_many_runs_get_the_least_norm_solution(fault):
    data, design, keep = many_runs(2)
    x, runs = design[keep], RUNS[keep]
    rng = np.random.default_rng(0)
    added = {
        "in a run": 3 * x[:, 7:8] - x[:, 8:9],
        "shared": x[:, :1] + 2 * x[:, 1:2],
        "across": (runs != 2)[:, None] * 1.0,  # the sum of the runs' constants
        "too many": rng.normal(size=(len(x), 40)) * (runs == 1)[:, None],
        "nearly": x[:, 7:8] * (1 + 1e-10 * rng.normal(size=(len(x), 1))),
    }[fault]
    x = np.hstack([x, added])
    basis = basis_of(x, runs)
    norms = np.linalg.norm(x, axis=0)
    assert basis.rank == np.linalg.matrix_rank(x / norms, 1e-7) < x.shape[1]
    expected = np.linalg.pinv(x / norms, 1e-7) @ data[keep] / norms[:, None]
    coefficients = (basis.analysis @ as_tile(data[keep]))[:, : data.shape[1]]
    assert_allclose(basis.to_beta @ coefficients, expected, atol=1e-6)


@settings(max_examples=40)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=5), st.integers(0, 3), st.integers(0, 99))
def test_the_algebra_of_blocks_is_that_of_the_whole_matrix(n_local, n_shared, seed):
    rng = np.random.default_rng(seed)
    n_local[0] += 1
    blocks = [rng.normal(size=(count + rng.integers(4, 9), count)) for count in n_local]
    runs = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    matrix = np.hstack([linalg.block_diag(*blocks), rng.normal(size=(len(runs), n_shared))])
    matrix = matrix[:, rng.permutation(matrix.shape[1])]
    columns, order = RunColumns.gathered(matrix, runs, np.arange(matrix.shape[1]))
    matrix = matrix[:, order]
    assert_array_equal(columns.dense(), matrix)
    series, coefficients = rng.normal(size=(len(runs), 3)), rng.normal(size=(len(order), 3))
    assert_allclose(columns @ coefficients, matrix @ coefficients, atol=1e-12)
    assert_allclose(
        (columns.operator() @ as_tile(coefficients))[:, :3], matrix @ coefficients, atol=1e-12
    )
    assert_allclose(columns.transposed_times(series), matrix.T @ series, atol=1e-12)
    assert_allclose(
        (columns.transposed_operator() @ as_tile(series))[:, :3], matrix.T @ series, atol=1e-12
    )
    upper = np.linalg.cholesky(matrix.T @ matrix).T
    assert_allclose(columns.cholesky().dense(), upper, atol=1e-9)
    assert_allclose(columns.root().dense(), np.linalg.inv(upper), atol=1e-8)
    orthonormal, triangle = columns.qr()
    assert_allclose(orthonormal.dense() @ triangle.dense(), matrix, atol=1e-12)
    assert_allclose(orthonormal.dense().T @ orthonormal.dense(), np.eye(len(order)), atol=1e-12)


def component_design(run_variances):
    """The design of `many_runs` under auto's shared noise, with a spectrum for each run."""
    data, design, keep = many_runs(2)
    rng = np.random.default_rng(0)
    noise = replace(
        SHARED,
        run_starts=STARTS.tolist(),
        log_spectra=SHARED.log_spectra[0] + rng.normal(0, 0.5, (len(STARTS), 4)),
        gains=np.ones(len(RUNS)),
        excess=3.0 * np.isin(np.arange(len(RUNS)), keep[[20, 200]]),
        stop_bands=[[] for _ in STARTS],
    )
    model = model_of(noise, run_variances=run_variances)
    design = Design(design[keep], Timeline(len(RUNS), keep, STARTS))
    return data[keep], design, model, model.decomposition.design(design.bases[0], design.timeline)


@pytest.mark.parametrize(("longest_in_double", "tolerance"), [(500, 1e-9), (0, 2e-6)])
def test_autos_fit_of_many_runs_is_weighted_least_squares(
    longest_in_double, tolerance, monkeypatch
):
    monkeypatch.setattr(auto_model, "_LONGEST_IN_DOUBLE", longest_in_double)
    data, design, model, components = component_design(np.zeros(len(STARTS)))
    data = data + 1e6 * design.matrix[:, [6]]  # single precision must not see a large mean
    levels = np.random.default_rng(1).normal(0, 0.5, (data.shape[1], N_BANDS + len(STARTS)))
    basis = design.bases[0]
    coefficients, whitened = model.solver(levels, basis, design.timeline).regress(as_tile(data))
    rotation = components.analyse(as_tile(np.eye(len(data))))[:, : len(data)]
    for voxel, own in enumerate(levels):
        roots = np.exp(-(own[components.labels] + own[N_BANDS + components.runs]) / 2)[:, None]
        x, y = roots * rotation @ design.matrix, roots * rotation @ data[:, voxel]
        beta = np.linalg.lstsq(x, y)[0]
        assert_allclose(basis.to_beta @ coefficients[:, voxel], beta, atol=200 * tolerance)
        assert_allclose(whitened[:, voxel], y - x @ beta, atol=20 * tolerance)


def test_autos_leakage_and_inflation_over_many_runs_are_the_dense_ones():
    rng = np.random.default_rng(2)
    run_variances = rng.uniform(0.01, 0.1, len(STARTS))
    _, _, model, design = component_design(run_variances)
    orthonormal, triangle = np.linalg.qr(design.whitened_basis())
    hat = orthonormal @ orthonormal.T
    members = design.band_members()
    leakage = Bands.of(design, model.decomposition.band_edges, SHARED.knots).leakage
    assert_allclose(leakage, members @ (np.eye(len(hat)) - hat) ** 2 @ members.T, atol=2e-6)

    root = rng.normal(0, 0.1, (N_BANDS, N_BANDS))
    uncertainty = Uncertainty(np.zeros(N_BANDS), root @ root.T, run_variances, 1e14, 0)
    corrections = Corrections(design, uncertainty, np.ones((N_BANDS, 1)))
    shares = np.bincount(design.runs, design.residual_shares**2)
    departures = np.eye(len(STARTS))[design.runs] - shares / shares.sum()
    errors = members.T @ root @ root.T @ members + departures * run_variances @ departures.T
    growth = orthonormal.T @ (np.diag(errors.diagonal()) - errors * hat) @ orthonormal
    inverse = np.linalg.inv(triangle)
    expected = inverse @ (np.eye(len(growth)) + growth) @ inverse.T
    inflated = corrections.inflation @ inverse
    assert_allclose(inflated @ inflated.T, expected, atol=1e-7 * np.abs(expected).max())


def test_auto_gives_the_same_statistics_whether_or_not_ljung_box_is_kept():
    data, design, keep = many_runs(1, 60)
    nb.Nifti1Image(data.T.reshape(5, 4, 3, -1).astype("f4"), np.eye(4)).to_filename("bold.nii")
    np.savetxt("x.1D", np.c_[design[:, 0], np.ones(len(design))])
    job = ["-input", "bold.nii", "-matim", "x.1D", "-noise", "auto", "-Rbeta"]
    assert main([*job, "alone.nii"]) == 0
    assert main([*job, "saved.nii", "-savefit", "fit.npz"]) == 0
    assert main([*job, "both.nii", "-Rvar", "var.nii"]) == 0
    assert main(["-fit", "fit.npz", "-Rvar", "later.nii"]) == 0
    assert_array_equal(values("alone.nii"), values("both.nii"))
    assert_array_equal(values("later.nii"), values("var.nii"))
    assert np.load("fit.npz")["ljung_box"].min() > 0


@given(st.lists(st.sampled_from([0.0, 0.0, -0.0, 1.0, -2.5e-300, 1 / 3]), min_size=1, max_size=9))
def test_a_line_that_skips_its_zeros_is_the_plain_line(row):
    assert list(matrix_lines(np.array([row]), repr, "\t")) == ["\t".join(map(repr, row)) + "\n"]
