"""Fit a group model to some voxels, and test contrasts there. `methods` has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.heterogeneity import Heterogeneity, heterogeneity
from nipype_reml.engine.group.influence import Influence, influence_of
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.group.sandwich import Sandwich
from nipype_reml.engine.group.weighted import WeightedFit
from nipype_reml.engine.stats.second_level import wald_f


@dataclass(frozen=True)
class GroupEstimates:
    """The group fit of a block of voxels. Its arrays cover only the voxels that ``is_tested``.

    ``coefficients`` (voxels × rank) are those of the design's basis, and their ``covariance`` is
    rank × rank × voxels. ``tau2`` and ``i2`` are zero unless the method has τ².
    """

    is_tested: Bools
    coefficients: Floats
    covariance: Floats
    dof: Floats
    n_subjects: Ints
    tau2: Floats
    i2: Floats
    influence: Influence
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
        """Test a contrast, given as ``rows`` × rank in the basis. Untested voxels get zeros."""
        effect = rows @ self.coefficients.T
        by_row = [self._covariance_of(row[None]) for row in rows]
        se = np.sqrt([variance[:, 0, 0] for variance, _ in by_row])
        t = np.divide(effect, se, out=np.zeros(se.shape), where=se > 0)
        t_dof = np.array([dof for _, dof in by_row])

        joint = joint_rows(rows)
        f, dof = t[0] ** 2, t_dof[0]
        if len(joint) > 1:
            covariance, dof = self._covariance_of(rows[joint])
            has_error = (np.einsum("vii->vi", covariance) > 0).all(axis=1)
            f = np.zeros(len(dof))
            f[has_error] = wald_f(effect[joint].T[has_error], covariance[has_error])
        r2 = len(joint) * f / np.maximum(len(joint) * f + dof, 1e-300)
        effect, se, t, f, r2, dof, t_dof = map(self.spread, (effect, se, t, f, r2, dof, t_dof))
        return Statistics(effect, se, t, f, r2, (len(joint), dof), list(t_dof))


class Sample(NamedTuple):
    """The data of the voxels at which ``is_tested`` is true, as voxels × estimates.

    Where ``covered`` is false an estimate is missing, and has the effect zero and infinite
    variance.
    """

    is_tested: Bools
    effects: Floats
    variances: Floats
    covered: Bools


def sample_of(design: GroupDesign, effects: Floats, variances: Floats | None) -> Sample:
    """The testable voxels of ``effects`` and ``variances``, which are estimates × voxels.

    An estimate covers a voxel if its effect is finite, and its variance finite and above zero.
    """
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
    return Sample(is_tested, effects, variances, covered)


def weights_for(design: GroupDesign, sample: Sample, method: str) -> tuple[Floats, Heterogeneity]:
    """The method's weights, voxels × estimates, with the τ² that is in them."""
    between = Heterogeneity(*np.zeros((2, len(sample.effects))))
    if not METHODS[method].uses_variances:
        return design.equal_weights(sample.covered), between
    if METHODS[method].has_tau2 and len(sample.effects):
        between = heterogeneity(design, sample.effects, sample.variances)
    return 1 / (sample.variances + between.tau2[:, None]), between


def estimate_group(
    design: GroupDesign, effects: Floats, variances: Floats | None, method: str
) -> GroupEstimates:
    """Fit a block of voxels. ``effects`` and ``variances`` are estimates × voxels.

    ``method`` is a key of `METHODS`.
    """
    rules = METHODS[method]
    assert rules.allows_repeats or not design.has_repeats
    assert variances is not None or not rules.uses_variances
    sample = sample_of(design, effects, variances)
    weights, between = weights_for(design, sample, method)
    fit = WeightedFit(design, sample.effects, weights)
    dof = sample.covered.sum(axis=1) - float(design.rank)

    if rules.estimates_scale:
        scale = fit.sum_of_squares() / dof
        scale[fit.is_exact(sample.effects)] = 0
        scale = np.maximum(scale, rules.least_scale)
    else:
        scale = np.ones(len(dof))
        dof = np.full(len(dof), np.inf)
    sandwich = None
    if (rules.has_sandwich or design.has_repeats) and len(dof):
        sandwich = Sandwich(design, fit, scale > 0)
    return GroupEstimates(
        sample.is_tested,
        fit.coefficients.T,
        scale * fit.unscaled,
        dof,
        design.count_subjects(sample.covered),
        between.tau2,
        between.i2,
        influence_of(fit, sample.covered),
        sandwich,
    )


def blocks_of(design: GroupDesign, n_voxels: int) -> list[slice]:
    """The stretches of voxels that are fitted together."""
    starts = range(0, n_voxels, design.block_size)
    return [slice(start, min(start + design.block_size, n_voxels)) for start in starts]


def joined(parts: list[Statistics]) -> Statistics:
    """The statistics of consecutive blocks of voxels, concatenated."""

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
