"""Continuous (a, b), by Fisher scoring from the grid's best point."""

from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import ArmaModel
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Batch, NoiseSample
from nipype_reml.engine.noise.statespace import VoxelSolver
from nipype_reml.engine.noise.voxel_gram import voxel_batches

_STEP = 1e-6  # for the score, by forward differences
_TOLERANCE = 1e-5  # of the criterion, on the gain that the next step promises
_MAX_STEPS = 60


class ExactArma11(ArmaModel):
    """ARMA(1,1) with no grid and no truncation."""

    name = "arma11-refined"
    shared = False

    def __init__(self, restricted: bool = True) -> None:
        self.restricted = restricted

    def settings(self) -> dict[str, Any]:
        return {"restricted": self.restricted}

    def batches(self, parameters: Floats, design: Design) -> list[Ints]:
        return voxel_batches(len(parameters))

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> VoxelSolver:
        a, b = parameters.T
        innovation_sd = np.sqrt((1 - a * a) / (1 + 2 * a * b + b * b))  # for unit variance
        phi = np.array([a, np.zeros_like(a)])
        loading = np.array([innovation_sd, b * innovation_sd])
        state_covariances = np.array([np.ones_like(a), b * innovation_sd**2])
        return VoxelSolver(phi, loading, state_covariances, basis, timeline, None)


def criterion_and_score(model: ExactArma11, ab: Floats, batch: Batch) -> tuple[Floats, Floats]:
    """Each voxel's criterion at ``ab`` (voxels × 2), and its gradient (voxels × 2)."""
    basis = batch.design.bases[batch.slice_index]
    criteria = []
    for shift in np.array([[0, 0], [_STEP, 0], [0, _STEP]]):
        solver = model.solver(ab + shift, basis, batch.design.timeline)
        whitened = solver.whiten(batch.residuals(solver.coefficients).tile)
        rss = column_dots(whitened, whitened)[: len(ab)]
        criteria.append(model.criterion(rss, solver, basis))
    return criteria[0], (np.array(criteria[1:]) - criteria[0]).T / _STEP


def information(ab: Floats, n: int) -> Floats:
    """The expected Hessian of the criterion, for n large: voxels × 2 × 2.

    It is 2n times [[1/(1 − a²), 1/(1 + ab)], [1/(1 + ab), 1/(1 − b²)]].
    """
    a, b = ab.T
    mixed = 1 / (1 + a * b)
    return 2 * n * np.array([[1 / (1 - a * a), mixed], [mixed, 1 / (1 - b * b)]]).transpose(2, 0, 1)


def _corners(grid: Grid) -> Floats:
    """The corners (a, b) of the region that the grid samples, anticlockwise.

    For ar1 and ma1 the region is a line, with two corners.
    """
    a, b = grid.max_a, grid.max_b
    ridge = min(a, b)  # λ ≥ 0 means b ≥ −a
    if grid.family == "ar1":
        corners = [(-a if grid.negcor else 0, 0.0), (a, 0)]
    elif grid.family == "ma1":
        corners = [(0, -b if grid.negcor else 0), (0, b)]
    elif grid.negcor:
        corners = [(-a, -b), (a, -b), (a, b), (-a, b)]
    elif grid.wnplus:
        corners = [(0, 0), (ridge, -ridge), (a, -ridge), (a, 0)]
    else:
        corners = [(0, 0), (ridge, -ridge), (a, -ridge), (a, b), (0, b)]
    return np.array(corners, float)


def _best_step(
    ab: Floats, score: Floats, hessian: Floats, corners: Floats
) -> tuple[Floats, Floats]:
    """Where in the region the quadratic model is least, and the gain that it promises there.

    That is Newton's point if it lies inside, and otherwise the best point of some edge.
    """
    edges = np.roll(corners, -1, axis=0) - corners
    newton = ab - np.linalg.solve(hessian, score[..., None])[..., 0]
    from_corners = newton[:, None] - corners
    is_left = edges[:, 0] * from_corners[..., 1] >= edges[:, 1] * from_corners[..., 0]
    is_inside = np.asarray(is_left.all(axis=1)) & (len(corners) > 2)
    candidates = [np.where(is_inside[:, None], newton, ab)]
    for corner, edge in zip(corners, edges, strict=True):
        if edge.any():
            curved_edge = hessian @ edge
            along = ((newton - corner) * curved_edge).sum(axis=1) / (curved_edge * edge).sum(axis=1)
            candidates.append(corner + along.clip(0, 1)[:, None] * edge)
    steps = np.array(candidates) - ab
    curvature = (hessian * steps[..., None, :] * steps[..., None]).sum(axis=(-1, -2))
    gains = -(score * steps).sum(axis=-1) - curvature / 2
    return np.array(candidates)[gains.argmax(axis=0), np.arange(len(ab))], gains.max(axis=0)


def _bfgs_update(hessian: Floats, step: Floats, score_change: Floats) -> Floats:
    """H + yy′/y′s − Hss′H/s′Hs, with Powell's (1978) damping of y to keep H definite."""
    predicted_change = (hessian * step[:, None]).sum(axis=2)
    predicted = (predicted_change * step).sum(axis=1)
    observed = (score_change * step).sum(axis=1)
    damped = 0.8 * predicted / np.maximum(predicted - observed, 1e-300)
    share = np.where(observed >= 0.2 * predicted, 1, damped)[:, None]
    change = share * score_change + (1 - share) * predicted_change
    added = change[:, None] * change[..., None] / (change * step).sum(axis=1)[:, None, None]
    removed = predicted_change[:, None] * predicted_change[..., None] / predicted[:, None, None]
    return hessian + added - removed


def refine(sample: NoiseSample, start: Floats, where: Bools, grid: Grid, restricted: bool) -> Noise:
    """Minimise the criterion from ``start`` (voxels × 2), in the voxels ``where``.

    The first step is a scoring step. Along the ridge a = −b the large-sample information is a
    poor guide, so later ones correct it with the curvature seen on the way.
    """
    model = ExactArma11(restricted)
    corners = _corners(grid)
    best = start.copy()
    trial = start.copy()
    is_active = where.copy()
    criterion = np.full(len(best), np.inf)
    score = np.zeros_like(best)
    hessian = information(best, sample.design.dof) + 0.02 * sample.design.dof * np.eye(2)

    def evaluate(batch: Batch) -> tuple[Floats, Floats]:
        return criterion_and_score(model, trial[batch.voxels], batch)

    for iteration in range(_MAX_STEPS):
        active = np.flatnonzero(is_active)
        if not active.size:
            break
        evaluated = [outcome for _, outcome in sample.map(evaluate, is_active)]
        trial_criterion = np.concatenate([values for values, _ in evaluated])
        trial_score = np.concatenate([gradient for _, gradient in evaluated])
        is_better = trial_criterion < criterion[active]
        if iteration:
            step = (trial - best)[active]
            hessian[active] = _bfgs_update(hessian[active], step, trial_score - score[active])
            hessian[active[~is_better]] *= 2  # halves the next step
        improved = active[is_better]
        best[improved] = trial[improved]
        criterion[improved] = trial_criterion[is_better]
        score[improved] = trial_score[is_better]
        trial[active], gains = _best_step(best[active], score[active], hessian[active], corners)
        is_active[active] = gains > _TOLERANCE
    return Noise(model, best)
