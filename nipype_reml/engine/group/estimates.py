"""Fit a group model to some voxels, and test contrasts there.

With Z the design and W the weights, the coefficients have the covariance k·(Z′WZ)⁻¹.

======  ==============  ========================  ==================
Method  Weights         k                         Degrees of freedom
======  ==============  ========================  ==================
mixed   1/(vᵢ + τ²)     max(1, y′Py/(n − p))      n − p
ols     1               y′Py/(n − p)              n − p
fixed   1/vᵢ            1                         infinite
======  ==============  ========================  ==================

The k of ``mixed`` is Knapp and Hartung's, in its conservative form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.heterogeneity import heterogeneity
from nipype_reml.engine.group.sandwich import Sandwich
from nipype_reml.engine.group.weighted import WeightedFit
from nipype_reml.engine.stats.second_level import independent_rows, wald_f
from nipype_reml.errors import InputError, listed

METHODS = ("mixed", "ols", "fixed")
_ROUNDING = 1e-13  # residuals that are this small a share of the effects are no spread


def require_method(method: str) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"the group method is one of {listed(METHODS)}, not {method!r}")


class Influence(NamedTuple):
    """For each estimate, sums over the tested voxels that it covers.

    ``weight`` is its weight over the voxel's mean weight, and ``misfit`` its weighted squared
    residual over the voxel's mean.
    """

    voxels: Floats
    weight: Floats
    misfit: Floats


@dataclass(frozen=True)
class GroupEstimates:
    """A fit. The arrays have a row for each voxel at which ``is_tested`` is true.

    The coefficients are those of the design's basis, and their ``covariance`` has the voxels last.
    ``tau2`` and ``i2`` are zero unless the method is ``mixed``.
    """

    is_tested: Bools
    coefficients: Floats
    covariance: Floats
    dof: Floats
    n_subjects: Ints
    tau2: Floats
    i2: Floats
    influence: Influence | None
    sandwich: Sandwich | None

    def _covariance_of(self, rows: Floats) -> tuple[Floats, Floats]:
        if self.sandwich:
            return self.sandwich.covariance(rows)
        return np.einsum("ai,bj,ijv->vab", rows, rows, self.covariance, optimize=True), self.dof

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put values of the tested voxels, on the last axis, among zeros for the others."""
        everywhere = np.zeros((*values.shape[:-1], len(self.is_tested)), values.dtype)
        everywhere[..., self.is_tested] = values
        return everywhere

    def test(self, rows: Floats) -> Statistics:
        """In all the voxels. ``rows`` are weights on the coefficients."""
        effect = rows @ self.coefficients.T
        by_row = [self._covariance_of(row[None]) for row in rows]
        se = np.sqrt([variance[:, 0, 0] for variance, _ in by_row])
        t = np.divide(effect, se, out=np.zeros(se.shape), where=se > 0)
        t_dof = np.array([dof for _, dof in by_row])

        joint = independent_rows(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        f, dof = t[0] ** 2, t_dof[0]
        if len(joint) > 1:
            covariance, dof = self._covariance_of(rows[joint])
            has_error = (np.einsum("vii->vi", covariance) > 0).all(axis=1)
            f = np.zeros(len(dof))
            f[has_error] = wald_f(effect[joint].T[has_error], covariance[has_error])
        r2 = len(joint) * f / np.maximum(len(joint) * f + dof, 1e-300)
        effect, se, t, f, r2, dof, t_dof = map(self.spread, (effect, se, t, f, r2, dof, t_dof))
        return Statistics(effect, se, t, f, r2, (len(joint), dof), list(t_dof))


def _influence(fit: WeightedFit, covered: Bools) -> Influence:
    def relative(values: Floats) -> Floats:
        means = values.sum(axis=1) / covered.sum(axis=1)
        return (1 / np.where(means > 0, means, 1)) @ values

    misfit = relative(fit.weights * fit.residuals**2)
    return Influence(covered.sum(axis=0).astype(float), relative(fit.weights), misfit)


def estimate_group(
    design: GroupDesign,
    effects: Floats,
    variances: Floats | None,
    method: str,
    with_influence: bool = False,
) -> GroupEstimates:
    """Fit a block of voxels. ``effects`` and ``variances`` are estimates × voxels.

    An estimate covers a voxel if its effect is finite, and its variance finite and above zero.
    Only ``ols`` can do without variances, and only it allows for repeated subjects.
    """
    assert method == "ols" or not (design.has_repeats or variances is None)
    effects = np.array(effects.T, float, order="C")
    variances = (
        np.ones(effects.shape) if variances is None else np.array(variances.T, float, order="C")
    )
    covered = np.isfinite(effects) & np.isfinite(variances) & (variances > 0)
    is_tested = design.is_testable(covered)
    if not covered.all():
        effects[~covered] = 0
        variances[~covered] = np.inf
        effects, variances, covered = effects[is_tested], variances[is_tested], covered[is_tested]
    dof = covered.sum(axis=1) - float(design.rank)

    tau2: Floats = np.zeros(len(effects))
    i2: Floats = np.zeros(len(effects))
    if method == "mixed" and len(effects):
        tau2, i2 = heterogeneity(design, effects, variances)
    weights = design.equal_weights(covered) if method == "ols" else 1 / (variances + tau2[:, None])
    fit = WeightedFit(design, effects, weights)

    scale = fit.sum_of_squares() / dof
    if method == "mixed":
        scale = np.maximum(scale, 1)
    elif method == "fixed":
        scale = np.ones(len(dof))
        dof = np.full(len(dof), np.inf)
    else:
        scale[scale <= (_ROUNDING * np.abs(effects).max(axis=1)) ** 2] = 0
    sandwich = None
    if design.has_repeats and len(effects):
        sandwich = Sandwich(design, fit.residuals * (scale > 0)[:, None], covered)
    return GroupEstimates(
        is_tested,
        fit.coefficients.T,
        scale * fit.unscaled,
        dof,
        design.count_subjects(covered),
        tau2,
        i2,
        _influence(fit, covered) if with_influence else None,
        sandwich,
    )


def blocks_of(design: GroupDesign, n_voxels: int) -> list[slice]:
    """The stretches of voxels that are fitted together."""
    starts = range(0, n_voxels, design.block_size)
    return [slice(start, min(start + design.block_size, n_voxels)) for start in starts]


def joined(parts: list[Statistics]) -> Statistics:
    """The tests of consecutive blocks, as one."""

    def join(take: Callable[[Statistics], object]) -> Floats:
        return np.concatenate([np.asarray(take(part)) for part in parts], axis=-1)

    return Statistics(
        join(lambda part: part.effect),
        join(lambda part: part.se),
        join(lambda part: part.t),
        join(lambda part: part.f),
        join(lambda part: part.r2),
        (parts[0].dof[0], join(lambda part: part.dof[1])),
        list(join(lambda part: part.t_dof)),
    )
