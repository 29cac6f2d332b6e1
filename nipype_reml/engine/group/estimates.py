"""Fit a group model to some voxels, and test contrasts there. `methods` has the formulas.

If the design has several outcomes, each voxel stands once for each of them along the voxels' axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.components import variance_components
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.heterogeneity import heterogeneity, typical_variance
from nipype_reml.engine.group.influence import Influence, influence_of
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.group.sandwich import RowTest, Sandwich
from nipype_reml.engine.group.weighted import WeightedFit, fits_exactly
from nipype_reml.engine.group.whitening import Covariance, WhitenedFit, marginal_variances
from nipype_reml.engine.stats.second_level import wald_f
from nipype_reml.errors import InputError

_DEPENDENT = 1e-10  # an eigenvalue of the rounding in single precision is far smaller


class _ModelTests:
    """Tests by the model's own ``covariance`` of the ``coefficients``, which is rank × rank × v."""

    def __init__(self, coefficients: Floats, covariance: Floats, dof: Floats) -> None:
        self._coefficients = coefficients
        self._covariance = covariance
        self._dof = dof

    def _covariance_of(self, rows: Floats) -> Floats:
        return np.einsum("ai,bj,ijv->vab", rows, rows, self._covariance, optimize=True)

    def t_test(self, row: Floats) -> RowTest:
        se = np.sqrt(self._covariance_of(row[None])[:, 0, 0])
        return RowTest(row @ self._coefficients, se, self._dof, np.zeros(len(se)))

    def f_test(self, rows: Floats) -> tuple[Floats, Floats]:
        covariance = self._covariance_of(rows)
        has_error = (np.einsum("vii->vi", covariance) > 0).all(axis=1)
        f = np.zeros(len(self._dof))
        f[has_error] = wald_f((rows @ self._coefficients).T[has_error], covariance[has_error])
        return f, self._dof


@dataclass(frozen=True)
class GroupEstimates:
    """The group fit of a block of voxels. Its arrays cover only the voxels that ``is_tested``.

    ``coefficients`` (rank × voxels) are those of the design's basis. ``components`` has σ₀² and the
    variance of each level, and ``i2`` their share in a typical estimate's variance. Both are zero
    unless the method has τ². ``tests`` makes what tests a contrast, whose arrays are too large to
    be kept.
    """

    design: GroupDesign
    is_tested: Bools
    coefficients: Floats
    dof: Floats
    n_subjects: Ints
    components: Floats
    i2: Floats
    influence: Influence
    tests: Callable[[], Sandwich | _ModelTests]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put values of the tested voxels, on the last axis, among zeros for the others."""
        everywhere = np.zeros((*values.shape[:-1], len(self.is_tested)), values.dtype)
        everywhere[..., self.is_tested] = values
        return everywhere

    def by_outcome(self, values: np.ndarray) -> np.ndarray:
        """As `spread`, with the last axis split into outcomes × voxels."""
        shape = (*values.shape[:-1], len(self.is_tested) // self.design.n_outcomes)
        return self.spread(values).reshape(*shape, self.design.n_outcomes).swapaxes(-1, -2)

    def test(self, rows: Floats, each_row: bool = True) -> Statistics:
        """Test a contrast, given as ``rows`` × rank in the basis. Untested voxels get zeros.

        With several outcomes, each row of the contrast gives a row of the result for each of them.
        Without ``each_row``, a joint test of several comes alone, which is quicker.
        """
        n_outcomes = self.design.n_outcomes
        n_voxels = len(self.is_tested) // n_outcomes
        tests = self.tests()
        joint = rows[joint_rows(rows)]
        n_joint = len(joint) * n_outcomes

        single_rows = rows if each_row or n_joint == 1 else rows[:0]
        by_row = np.zeros((len(RowTest._fields), len(single_rows), len(self.dof)))
        for index, row in enumerate(single_rows):
            by_row[:, index] = tests.t_test(row)
        shape = len(by_row), len(single_rows) * n_outcomes, n_voxels
        effect, se, t_dof, far_tail = self.by_outcome(by_row).reshape(shape)
        t = np.divide(effect, se, out=np.zeros(se.shape), where=se > 0)

        if n_joint == 1:
            f, dof = t[0] ** 2, t_dof[0]
        else:
            f, dof = self.by_outcome(np.repeat(tests.f_test(joint), n_outcomes, axis=1))[:, 0]
        r2 = n_joint * f / np.maximum(n_joint * f + dof, 1e-300)
        return Statistics(effect, se, t, f, r2, (n_joint, dof), list(t_dof), far_tail)


class CoveredData(NamedTuple):
    """The data of the voxels at which ``is_tested`` is true, as voxels × estimates.

    Where ``covered`` is false an estimate is missing, and has the effect zero and infinite
    variance. If no variances are known, the others are zero.
    """

    is_tested: Bools
    effects: Floats
    variances: Floats
    covered: Bools


def sample_of(design: GroupDesign, effects: Floats, variances: Floats | None) -> CoveredData:
    """The testable voxels of ``effects`` and ``variances``, which are estimates × voxels.

    An estimate covers a voxel if its effect is finite, and its variance finite and above zero, in
    all the outcomes.
    """
    effects = np.array(effects.T, float, order="C")
    covered = np.isfinite(effects)
    if variances is None:
        variances = np.zeros(effects.shape)
    else:
        variances = np.array(variances.T, float, order="C")
        covered &= np.isfinite(variances) & (variances > 0)
    if design.n_outcomes > 1:
        in_all = covered.reshape(-1, design.n_outcomes, covered.shape[1]).all(axis=1)
        covered = in_all.repeat(design.n_outcomes, axis=0)
    is_tested = design.is_testable(covered)
    if not covered.all():
        effects[~covered] = 0
        variances[~covered] = np.inf
        effects, variances, covered = effects[is_tested], variances[is_tested], covered[is_tested]
    return CoveredData(is_tested, effects, variances, covered)


class Weighting(NamedTuple):
    """A method's covariance of the estimates, with the ``components`` in it and their I²."""

    covariance: Covariance
    components: Floats
    i2: Floats


def weighting_for(design: GroupDesign, sample: CoveredData, method: str) -> Weighting:
    """Estimate the variances that a method needs to weight the ``sample``."""
    rules = METHODS[method]
    effects, variances = sample.effects, sample.variances
    components: Floats = np.zeros((1 + len(design.levels), len(effects)))
    i2: Floats = np.zeros(len(effects))
    if not (rules.uses_variances and len(effects)):
        return Weighting(Covariance(design.equal_weights(sample.covered)), components, i2)
    if not rules.has_tau2:
        return Weighting(Covariance(1 / variances), components, i2)

    scales = design.noise_scales
    if scales is not None:
        design = design.with_basis(design.basis / scales[:, None])
        effects = effects / scales
    has_variances = variances.all()
    if has_variances and not design.levels:
        components[0], i2 = heterogeneity(design, effects, variances)
    else:
        components = variance_components(design, effects, variances)
        typical = typical_variance(design, variances) if has_variances else 0
        i2 = components.sum(axis=0) / (components.sum(axis=0) + typical)
    weights = 1 / (variances + components[0][:, None])
    if scales is not None:
        weights /= scales**2
    return Weighting(Covariance(weights, components[1:] if design.levels else None), components, i2)


def _require_distinct_outcomes(effects: Floats, n_outcomes: int) -> None:
    """Refuse outcomes of which one is a sum of others: F would count it as a row of its own."""
    by_outcome = effects.reshape(-1, n_outcomes, effects.shape[1])
    products = (by_outcome @ by_outcome.mT).sum(axis=0)
    lengths = np.sqrt(np.diag(products))
    if not lengths.all() or np.count_nonzero(by_outcome[:, 0]) <= n_outcomes:
        return
    if np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0] < _DEPENDENT:
        raise InputError(
            "one row of the first-level F contrast is a linear combination of the others. Remove "
            "that row from the contrast"
        )


def estimate_group(
    design: GroupDesign, effects: Floats, variances: Floats | None, method: str
) -> GroupEstimates:
    """Fit a block of voxels. ``effects`` and ``variances`` are estimates × voxels.

    ``method`` is a key of `METHODS`.
    """
    rules = METHODS[method]
    assert rules.allows_repeats or design.is_independent
    sample = sample_of(design, effects, variances)
    if design.n_outcomes > 1:
        _require_distinct_outcomes(sample.effects, design.n_outcomes)
    covariance, components, i2 = weighting_for(design, sample, method)
    if covariance.of_levels is None:
        weights = covariance.weights
        fit = WeightedFit(design, sample.effects, weights)
        coefficients, residuals = fit.coefficients, fit.residuals
    else:
        weights = 1 / marginal_variances(design, covariance)
        coefficients = WhitenedFit(design, sample.effects, covariance).effects(np.eye(design.rank))
        residuals = sample.effects - coefficients.T @ design.basis.T
    whitened_residuals = np.sqrt(weights) * residuals
    dof = sample.covered.sum(axis=1) - float(design.rank)

    tests: Callable[[], Sandwich | _ModelTests]
    if not len(dof):
        tests = partial(_ModelTests, coefficients, fit.unscaled, dof)
    elif rules.is_robust or not design.is_independent:
        tests = partial(Sandwich, design, sample.effects, covariance, rules.is_robust)
    elif rules.estimates_scale:
        scale = fit.sum_of_squares() / dof
        scale[fits_exactly(sample.effects, weights, whitened_residuals)] = 0
        scale = np.maximum(scale, rules.least_scale)
        tests = partial(_ModelTests, coefficients, scale * fit.unscaled, dof)
    else:
        dof = np.full(len(dof), np.inf)
        tests = partial(_ModelTests, coefficients, fit.unscaled, dof)
    n_subjects = design.count_subjects(sample.covered)
    influence = influence_of(weights, whitened_residuals, sample.covered)
    return GroupEstimates(
        design, sample.is_tested, coefficients, dof, n_subjects, components, i2, influence, tests
    )


def blocks_of(design: GroupDesign, n_columns: int) -> list[slice]:
    """The stretches that are fitted together, of the ``n_columns`` voxels times outcomes."""
    size = design.block_size * design.n_outcomes
    return [slice(start, min(start + size, n_columns)) for start in range(0, n_columns, size)]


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
        join(lambda part: part.far_tail),
    )
