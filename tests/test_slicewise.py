"""Slice-wise columns, which enter after the shared ones, against one dense fit for each voxel."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import make_problem

from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.fitting import fit_sample
from nipype_reml.engine.glm.gls import VoxelRegressor, record_length
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.threads import Workers

VOXELS = 90
PROBLEM = make_problem(voxels=VOXELS)
KEPT = PROBLEM.keep
VOLUMES = len(PROBLEM.design)
RNG = np.random.default_rng(0)
SLICES = RNG.integers(4, size=VOXELS)
AB = np.array([[0, 0], [0.6, -0.2], [0.3, 0.5]])[RNG.integers(3, size=VOXELS)]
VOXELWISE = RNG.normal(size=(VOXELS, VOLUMES))
WEIGHTS = np.eye(10)[[5, 6]]


def make_design(collinear):
    columns = np.random.default_rng(1).normal(size=(4, len(KEPT), 3)) * [1, 1e4, 1e-3]
    matrix = PROBLEM.design[KEPT]
    if collinear:
        columns[1, :, 0] = 0
        columns[3, :, 2] = matrix[:, 4] - matrix[:, 0]
    timeline = Timeline(VOLUMES, KEPT, np.array(PROBLEM.run_starts))
    return Design(matrix, timeline, slice_columns=columns)


def fitted(design, restricted=True, n_voxelwise=0, piece=VOXELS, root_bytes=1 << 20):
    data = np.ascontiguousarray(PROBLEM.data.T)
    spans = [slice(start, min(start + piece, VOXELS)) for start in range(0, VOXELS, piece)]
    usable = np.ones(VOXELS, bool)
    sample = NoiseSample(design, SLICES, usable, spans, lambda span: Series(data[span]), Workers(1))
    records = np.zeros((VOXELS, record_length(design.n_columns, n_voxelwise)))
    residuals = np.zeros((VOLUMES, VOXELS))

    def keep_residuals(voxels, values):
        residuals[:, voxels] = values

    def regressors(span):
        return [VoxelRegressor(VOXELWISE[span], demean=False)][:n_voxelwise]

    noise = Noise(Arma11(restricted=restricted), AB)
    fit = fit_sample(sample, noise, records, {"errts": keep_residuals}, regressors, root_bytes).fit
    statistics = np.zeros((VOXELS, 3))
    for voxels, (test,) in fit.test([prepare(Glt("c", WEIGHTS), design)], Workers(1)):
        statistics[voxels] = np.vstack([test.t, test.f]).T
    return fit, residuals[KEPT].T, statistics


@pytest.mark.parametrize(
    ("collinear", "restricted", "n_voxelwise"),
    [(False, True, 0), (False, False, 1), (False, True, 1), (True, True, 0), (True, False, 1)],
)
def test_every_voxel_gets_its_own_dense_fit(collinear, restricted, n_voxelwise):
    design = make_design(collinear)
    fit, residuals, statistics = fitted(design, restricted, n_voxelwise)
    for voxel, y in enumerate(PROBLEM.data[KEPT].T):
        correlation = dense.arma_matrix(*AB[voxel], KEPT, PROBLEM.run_starts)
        whitener = np.linalg.inv(np.linalg.cholesky(correlation))
        shared_by_slice = design.matrix_for(SLICES[voxel])
        x = np.column_stack([shared_by_slice, *[VOXELWISE[voxel, KEPT]][:n_voxelwise]])
        norms = np.linalg.norm(x, axis=0) + ~x.any(axis=0)
        solution = np.linalg.pinv(whitener @ x / norms, 1e-9) / norms[:, None]
        beta = solution @ whitener @ y
        rank = np.linalg.matrix_rank(x / norms)
        variance = np.sum((whitener @ (y - x @ beta)) ** 2) / (len(y) - rank)
        covariance = variance * (solution @ solution.T)[5:7, 5:7]
        f = beta[5:7] @ np.linalg.solve(covariance, beta[5:7]) / 2

        assert_allclose(fit.records[voxel][: len(beta)], beta, rtol=1e-7, atol=1e-9)
        assert_allclose(residuals[voxel], y - x @ beta, atol=1e-9)
        assert_allclose(fit.sigma[voxel] ** 2, variance)
        assert_allclose(statistics[voxel], [*beta[5:7] / covariance.diagonal() ** 0.5, f])
        if rank == x.shape[1]:
            expected = dense.criterion(y[:, None], shared_by_slice, correlation, restricted)
            assert_allclose(fit.criterion[voxel], expected)


def test_pieces_and_room_for_roots_change_no_bit():
    design = make_design(collinear=True)
    whole, *whole_values = fitted(design)
    pieces, *piece_values = fitted(design, piece=7, root_bytes=0)
    for name in ("records", "sigma", "criterion", "ljung_box"):
        assert_array_equal(getattr(pieces, name), getattr(whole, name))
    for ours, theirs in zip(piece_values, whole_values, strict=True):
        assert_array_equal(ours, theirs)


def test_roots_that_were_not_kept_take_one_solver_for_each_a_and_b(monkeypatch):
    design = make_design(collinear=False)
    fit, _, _ = fitted(design, root_bytes=0)
    solved = []
    solver = Arma11.solver

    def recording_solver(self, parameters, basis, timeline):
        solved.append(parameters[0].tolist())
        return solver(self, parameters, basis, timeline)

    monkeypatch.setattr(Arma11, "solver", recording_solver)
    covariances = fit.unscaled_covariance(WEIGHTS)(np.arange(VOXELS))
    assert sorted(solved) == np.unique(AB, axis=0).tolist()
    for voxel, covariance in enumerate(covariances):
        correlation = dense.arma_matrix(*AB[voxel], KEPT, PROBLEM.run_starts)
        x = design.matrix_for(SLICES[voxel])
        expected = WEIGHTS @ np.linalg.inv(x.T @ np.linalg.solve(correlation, x)) @ WEIGHTS.T
        assert_allclose(covariance, expected, rtol=1e-6)
