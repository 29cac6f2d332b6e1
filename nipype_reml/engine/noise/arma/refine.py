"""Continuous (a, b), by Fisher scoring from the grid's best point."""

from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.noise.sample import Batch, Sample
from nipype_reml.engine.noise.statespace import VoxelSolver, voxel_batches

_NUDGE = 1e-6  # for the score, by forward differences
_TOLERANCE = 1e-5  # of the criterion, on the gain that the next step promises
_MAX_STEPS = 60


class ExactArma11(NoiseModel):
    """ARMA(1,1) with no grid and no truncation. Parameters: a, b."""

    name = "arma11-refined"
    shared = False

    def __init__(self, restricted: bool = True) -> None:
        self.restricted = restricted

    def settings(self) -> dict[str, Any]:
        return {"restricted": self.restricted}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        return Arma11().maps(parameters)

    def check(self, parameters: Floats) -> None:
        Arma11().check(parameters)

    def batches(self, parameters: Floats, timeline: Timeline) -> list[Ints]:
        return voxel_batches(len(parameters))

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> VoxelSolver:
        a, b = parameters.T
        shock = np.sqrt((1 - a * a) / (1 + 2 * a * b + b * b))  # gives the series unit variance
        phi, loading = np.array([a, 0 * a]), np.array([shock, b * shock])
        return VoxelSolver(phi, loading, np.array([1 + 0 * a, b * shock**2]), basis, timeline, None)


def criterion_and_score(model: ExactArma11, ab: Floats, batch: Batch) -> tuple[Floats, Floats]:
    """The criterion at ``ab`` (voxels × 2), and its gradient."""
    basis, timeline, values = batch.design.bases[batch.slice_index], batch.design.timeline, []
    for nudge in np.array([[0, 0], [_NUDGE, 0], [0, _NUDGE]]):
        solver = model.solver(ab + nudge, basis, timeline)
        whitened = solver.whiten(batch.residuals(solver.coefficients).tile)
        values.append(model.criterion(column_dots(whitened, whitened)[: len(ab)], solver, basis))
    return values[0], (np.array(values[1:]) - values[0]).T / _NUDGE


def information(ab: Floats, n: int) -> Floats:
    """The expected Hessian of the criterion, for n large: voxels × 2 × 2."""
    a, b = ab.T
    mixed = 1 / (1 + a * b)
    return 2 * n * np.array([[1 / (1 - a * a), mixed], [mixed, 1 / (1 - b * b)]]).transpose(2, 0, 1)


def _corners(grid: Grid) -> Floats:
    """The region that the grid samples, anticlockwise; for ar1 and ma1, a line."""
    a, b, low = grid.max_a, grid.max_b, -float(grid.negcor)
    ridge = min(a, b)  # λ ≥ 0 means b ≥ −a
    corners = {
        "ar1": [(low * a, 0), (a, 0)],
        "ma1": [(0, low * b), (0, b)],
        "negcor": [(-a, -b), (a, -b), (a, b), (-a, b)],
        "wnplus": [(0, 0), (ridge, -ridge), (a, -ridge), (a, 0)],
        "positive": [(0, 0), (ridge, -ridge), (a, -ridge), (a, b), (0, b)],
    }
    sign = "negcor" if grid.negcor else "wnplus" if grid.wnplus else "positive"
    return np.array(corners.get(grid.family) or corners[sign], float)


def _best_step(
    ab: Floats, score: Floats, hessian: Floats, corners: Floats
) -> tuple[Floats, Floats]:
    """Where in the region the quadratic model is least, and the gain that it promises there."""
    edges = np.roll(corners, -1, axis=0) - corners
    free = ab - np.linalg.solve(hessian, score[..., None])[..., 0]
    reach = free[:, None] - corners
    inside = np.asarray((edges[:, 0] * reach[..., 1] >= edges[:, 1] * reach[..., 0]).all(axis=1))
    points = [np.where(inside[:, None] & (len(corners) > 2), free, ab)]
    for corner, edge in zip(corners, edges, strict=True):
        if edge.any():
            pull = hessian @ edge
            along = ((free - corner) * pull).sum(axis=1) / (pull * edge).sum(axis=1)
            points.append(corner + along.clip(0, 1)[:, None] * edge)
    steps = np.array(points) - ab
    curvature = (hessian * steps[..., None, :] * steps[..., None]).sum(axis=(-1, -2))
    gains = -(score * steps).sum(axis=-1) - curvature / 2
    return np.array(points)[gains.argmax(axis=0), np.arange(len(ab))], gains.max(axis=0)


def _with_secant(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, damped so that the matrix stays definite."""
    pulled = (hessian * step[:, None]).sum(axis=2)
    expected, seen = (pulled * step).sum(axis=1), (change * step).sum(axis=1)
    mix = np.where(seen >= 0.2 * expected, 1, 0.8 * expected / np.maximum(expected - seen, 1e-300))
    change = mix[:, None] * change + (1 - mix[:, None]) * pulled
    gained = change[:, None] * change[..., None] / (change * step).sum(axis=1)[:, None, None]
    return hessian + gained - pulled[:, None] * pulled[..., None] / expected[:, None, None]


def refine(sample: Sample, start: Floats, where: Bools, grid: Grid, restricted: bool) -> Noise:
    """The first step is a scoring step. Along the ridge a = −b the large-sample information is a
    poor guide, so later ones correct it with the curvature seen on the way.
    """
    model, corners, n = ExactArma11(restricted), _corners(grid), sample.design.dof
    ab, trial, active = start.copy(), start.copy(), where.copy()
    value, score = np.full(len(ab), np.inf), np.zeros_like(ab)
    hessian = information(ab, n) + 0.02 * n * np.eye(2)

    def evaluate(batch: Batch) -> tuple[Floats, Floats]:
        return criterion_and_score(model, trial[batch.voxels], batch)

    for step in range(_MAX_STEPS):
        if not (moving := np.flatnonzero(active)).size:
            break
        found = [outcome for _, outcome in sample.map(evaluate, active)]
        values, scores = (np.concatenate(part) for part in zip(*found, strict=True))
        better = values < value[moving]
        if step:
            hessian[moving] = _with_secant(
                hessian[moving], (trial - ab)[moving], scores - score[moving]
            )
            hessian[moving[~better]] *= 2
        taken = moving[better]
        ab[taken], value[taken], score[taken] = trial[taken], values[better], scores[better]
        trial[moving], gains = _best_step(ab[moving], score[moving], hessian[moving], corners)
        active[moving] = gains > _TOLERANCE
    return Noise(model, ab)
