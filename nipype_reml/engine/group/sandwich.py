"""A contrast's test from the spread of the residuals, whatever their true covariance.

The *units* are the outermost groups, which are independent: subjects, or else families or sites.
After whitening, let Z be the orthonormal design, e the residuals, and G the loadings by which the
estimates make up the contrast. Its covariance is estimated by the sandwich

    S = Σᵢ (Gᵢ′eᵢ)(Gᵢ′eᵢ)′

over the units i. Residuals are smaller than errors, so each Gᵢ is first inflated:

- by √(tr Gᵢ′Gᵢ / tr Gᵢ′(I − ZᵢZᵢ′)Gᵢ). With one estimate a unit, and in balanced designs, that is
  the correction CR2 of Bell and McCaffrey (2002). It needs no matrix root in each voxel.
- by (I − ZᵢZᵢ′)^(−1/2), which is CR2 itself, for least squares on a subject's repeated estimates.

S is then scaled to be unbiased under the model. `sandwich_null` has its degrees of freedom. Several
rows are tested by the approximate Hotelling test of Tipton and Pustejovsky (2015). In balanced
designs with equal weights, the tests are exactly the paired t test and Hotelling's T².

Subscripts: v voxels, n estimates, i units, k and l a unit's estimates, a the design's columns, s
and t the contrast's rows.
"""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.grouping import Grouping
from nipype_reml.engine.group.sandwich_null import far_tail, variance_terms, wishart_dof
from nipype_reml.engine.group.weighted import eigen, inverse_root, orthonormal
from nipype_reml.engine.group.whitening import Covariance, WhitenedFit
from nipype_reml.engine.stats.second_level import wald_f

_NO_RESIDUAL = 1e-9  # of 1 − leverage
_TOLERANCE = 1e-6


def _left_by_fit(units: Grouping, basis: Floats, loadings: Floats) -> Floats:
    """(I − ZᵢZᵢ′)Gᵢ for each unit, in the shape of the ``loadings``: (v, s, n)."""
    if not units.has_repeats:
        return loadings * (1 - np.einsum("van,van->vn", basis, basis))[:, None]
    left = loadings.copy()
    for column in basis.swapaxes(0, 1)[:, :, None]:
        left -= column * units.to_estimates(units.last_sums(column * loadings))
    return left


def _inflated_by_scalars(units: Grouping, basis: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """The inflated loadings, and the mean of the S that they give under the model."""
    left = _left_by_fit(units, basis, loadings)
    whole_traces = units.last_sums(np.einsum("vsn,vsn->vn", loadings, loadings))
    left_traces = units.last_sums(np.einsum("vsn,vsn->vn", loadings, left))
    has_residual = left_traces > _NO_RESIDUAL * whole_traces
    inflation = np.sqrt(whole_traces / np.where(has_residual, left_traces, np.inf))
    inflation = units.to_estimates(inflation)[:, None]
    inflated = loadings * inflation
    return inflated, inflated @ (left * inflation).mT


def _inflated_by_matrices(
    units: Grouping, basis: Floats, loadings: Floats, covered: Bools
) -> tuple[Floats, Floats]:
    """As `_inflated_by_scalars`, for weights that depend only on who has ``covered`` a voxel."""
    _, distinct, pattern_of = np.unique(covered, axis=0, return_index=True, return_inverse=True)
    basis, loadings = units.padded(basis[distinct]), units.padded(loadings[distinct])
    residual_forming = np.eye(basis.shape[-1]) - np.einsum("vaik,vail->vikl", basis, basis)
    inflated = np.einsum("vikl,vsil->vsik", inverse_root(residual_forming), loadings)
    expected = np.einsum("vsik,vikl,vtil->vst", inflated, residual_forming, inflated)
    return units.unpadded(inflated)[pattern_of], expected[pattern_of]


class _Scores(NamedTuple):
    """A contrast, with its rows recombined so that the model gives them the covariance I.

    ``effects`` (v, s) are its estimates, and ``to_rows`` (v, s, s) takes them back to the rows as
    they were written. ``loadings`` (v, s, n) are the inflated G, and ``of_units`` (v, s, i) the
    Gᵢ′eᵢ. ``is_testable`` is false where the residuals say nothing of some row.
    """

    fit: WhitenedFit
    effects: Floats
    to_rows: Floats
    loadings: Floats
    of_units: Floats
    is_testable: Bools


class RowTest(NamedTuple):
    """The test of one row, with a value for each voxel. Without a test, ``se`` and ``dof`` are 0.

    ``far_tail`` is the log of the factor by which p differs from that of Student's t.
    """

    effect: Floats
    se: Floats
    dof: Floats
    far_tail: Floats


class Sandwich:
    """Sandwich tests of the contrasts of one block of voxels. Rows are weights on the basis.

    ``is_robust`` is false for least squares, which has no model of the covariance: it compares
    different subjects where some have dropped out, and its p is Student's throughout.
    """

    def __init__(
        self, design: GroupDesign, effects: Floats, covariance: Covariance, is_robust: bool
    ) -> None:
        self._design = design
        self._effects = effects
        self._covariance = covariance
        self._is_robust = is_robust
        self._fits: dict[bool, WhitenedFit] = {}

    def _fit(self, rows: Floats) -> WhitenedFit:
        within = self._is_robust and self._design.is_change(rows)
        if within not in self._fits:
            self._fits[within] = WhitenedFit(self._design, self._effects, self._covariance, within)
        return self._fits[within]

    def _scores(self, rows: Floats) -> _Scores:
        fit, units = self._fit(rows), self._design.units
        on_projections = fit.on_projections(rows)
        standard = orthonormal(on_projections)
        loadings: Floats = standard @ fit.basis

        if not self._is_robust and list(self._design.levels) == ["subject"]:
            covered = self._covariance.weights > 0
            loadings, expected = _inflated_by_matrices(units, fit.basis, loadings, covered)
            # A subject with a column to themselves leaves no residual, and no model says how
            # large their part is. Elsewhere the others stand in for them.
            least_share = 1 - _TOLERANCE
        else:
            loadings, expected = _inflated_by_scalars(units, fit.basis, loadings)
            least_share = _TOLERANCE
        loadings = inverse_root(expected) @ loadings
        shares, _ = eigen(expected)
        return _Scores(
            fit,
            np.einsum("vsa,va->vs", standard, fit.projections) * fit.is_determined[:, None],
            on_projections @ standard.mT,
            loadings,
            units.last_sums(loadings * fit.residuals[:, None]),
            (shares[:, 0] > least_share) & fit.is_determined,
        )

    def _is_enough(self, dof: Floats) -> Bools:
        return dof >= 1 if self._design.levels else dof > 0

    def t_test(self, row: Floats) -> RowTest:
        """Test one ``row`` in each voxel, and each outcome by itself."""
        units = self._design.units
        scores = self._scores(row[None])
        terms = variance_terms(units, scores.fit.basis, scores.loadings)
        dof = wishart_dof(terms[:, :, None], n_rows=1).round(6)
        dof *= scores.is_testable & self._is_enough(dof)
        spread = np.linalg.norm(scores.of_units[:, 0], axis=1) * (dof > 0)
        effect, to_row = scores.effects[:, 0], scores.to_rows[:, 0, 0]

        log_factor: Floats = np.zeros(len(dof))
        if self._is_robust:
            t = np.divide(effect, spread, out=np.zeros(len(dof)), where=spread > 0)
            log_factor = far_tail(t, dof, units, scores.fit.basis, scores.loadings[:, 0])
        return RowTest(to_row * effect, to_row * spread, dof, log_factor)

    def f_test(self, rows: Floats) -> tuple[Floats, Floats]:
        """F and its denominator's dof, for independent ``rows`` and all the outcomes together.

        Both are zero where the units cannot give a test.
        """
        design = self._design
        n_voxels = len(self._effects) // design.n_outcomes
        n_rows = len(rows) * design.n_outcomes
        f = np.zeros(n_voxels)
        if n_rows > design.units.count:
            return f, np.zeros(n_voxels)
        scores = self._scores(rows)
        terms = variance_terms(design.units, scores.fit.basis, scores.loadings)
        of_wishart = wishart_dof(terms.reshape(2, n_voxels, -1), n_rows)
        dof = (of_wishart - n_rows + 1).round(6)
        dof *= scores.is_testable.reshape(n_voxels, -1).all(axis=1) & self._is_enough(dof)

        of_units = scores.of_units.reshape(n_voxels, n_rows, -1)
        covariance = of_units @ of_units.mT
        tested = (dof > 0) & (np.einsum("vss->vs", covariance) > 0).all(axis=1)
        wald = wald_f(scores.effects.reshape(n_voxels, n_rows)[tested], covariance[tested])
        f[tested] = wald * dof[tested] / of_wishart[tested]
        return f, dof
