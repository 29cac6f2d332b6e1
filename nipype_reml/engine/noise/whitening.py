"""Whitening by a correlation that depends only on lag, and least squares under it.

If the noise has the correlation matrix R = LL′, then W = L⁻¹ whitens it. R is banded, and so is
L, so W is applied as a triangular solve and is never formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, round_up
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.calls import band_cholesky
from nipype_reml.engine.native.operators import (
    Operator,
    band_solver,
    multiplier,
    multiplier_of_strips,
)
from nipype_reml.engine.native.tiles import BLOCK

_FEW_COLUMNS = 128  # for which FF′ as one dense matrix is quicker than F′ and F with their zeros


def band_factor(correlations: Floats, timeline: Timeline) -> Floats | None:
    """The Cholesky factor L of the correlation matrix R of the kept volumes.

    Parameters
    ----------
    correlations : (reach + 1,) array
        The correlation at each lag from 0. Longer lags, and different runs, are uncorrelated.
    timeline : Timeline
        The volume and run of each row.

    Returns
    -------
    (rows, reach + 1) array or None
        L[i, j] as ``band[i, reach − (i − j)]``, with the reach cut to fit in the longest run.
        None unless R is positive definite.
    """
    by_lag = np.ascontiguousarray(correlations[: timeline.run_lengths.max()], np.float64)
    reach = len(by_lag) - 1
    return band_cholesky(by_lag, timeline.clock(reach))


@dataclass(frozen=True, eq=False)
class Whitener:
    """The operator W = L⁻¹, and log det R."""

    operator: Operator
    log_det: float

    @classmethod
    def of(cls, band: Floats) -> "Whitener":
        """The whitener for a factor from `band_factor`."""
        diagonal = band[:, -1]
        return cls(band_solver(band), 2 * float(np.log(diagonal).sum()))

    @classmethod
    def identity(cls, n_rows: int) -> "Whitener":
        """The whitener for noise that is white already."""
        return cls.of(np.ones((n_rows, 1)))


class SharedSolver:
    """A `Solver`: generalised least squares for voxels that share one whitener.

    The whitener must keep the runs apart, as the basis does. Between the two operators that this
    gives, each run's coefficients start a block of rows, since a block costs as much as the runs
    that it touches.

    Attributes
    ----------
    whitened_basis : RunColumns
        WZ, where Z is the basis of the design X.
    root : RunTriangle
        The upper triangular F for which FF′ = (Z′R⁻¹Z)⁻¹.
    log_det, design_term : float
        log det R and log det X′R⁻¹X.
    """

    def __init__(self, whitener: Whitener, basis: Basis) -> None:
        self.whitener = whitener
        columns, tile = basis.tiled
        self.whitened_basis = columns.with_values(whitener.operator @ tile)
        self.root = self.whitened_basis.root()
        self.log_det = whitener.log_det
        self.design_term = basis.log_scale - 2 * float(np.log(self.root.diagonal()).sum())

    def projection(self, dtype: DTypeLike = np.float64) -> Operator:
        """(WZ)′, which takes whitened series to their products with the whitened basis."""
        whitened = self.whitened_basis
        strips = [(block.rows.start, whitened.local(block).T) for block in whitened.blocks]
        return multiplier_of_strips([*strips, (0, whitened.shared.T)], whitened.shape[0], dtype)

    def transposed_root(self, dtype: DTypeLike = np.float64, n_further: int = 0) -> Operator:
        """F′, for the result of `projection`. It passes on ``n_further`` rows that follow that."""
        strips = []
        borders = []
        start = 0
        for diagonal, border in zip(self.root.diagonals, self.root.borders, strict=True):
            strips.append((start, diagonal.T))
            borders += [border, np.zeros((-len(border) % BLOCK, border.shape[1]))]
            start += round_up(len(diagonal), BLOCK)
        strips.append((0, np.vstack([*borders, self.root.corner]).T))
        n_inputs = max(first + strip.shape[1] for first, strip in strips if strip.size)
        if n_further:
            strips.append((round_up(n_inputs, BLOCK), np.eye(n_further)))
            n_inputs = round_up(n_inputs, BLOCK) + n_further
        return multiplier_of_strips(strips, n_inputs, dtype)

    @cached_property
    def _dense_root(self) -> Floats:
        return self.root.dense()

    @cached_property
    def _normal_equations(self) -> list[Operator]:
        """The operators that take whitened series to coefficients, in turn: (WZ)′, and FF′."""
        rank = self.whitened_basis.shape[1]
        if rank <= _FEW_COLUMNS:
            inverse_gram = self._dense_root @ self._dense_root.T
            return [multiplier(self.whitened_basis.dense().T), multiplier(inverse_gram)]
        projection = self.projection()
        places: list[int] = []  # of the coefficients, among the rows that the projection gives
        for part in (*self.root.diagonals, self.root.corner):
            start = round_up(places[-1] + 1, BLOCK) if places else 0
            places += range(start, start + len(part))
        transposed_root = np.zeros((projection.shape[0], rank))
        transposed_root[places] = self._dense_root.T
        return [projection, self.transposed_root(), multiplier(transposed_root.T)]

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times F."""
        return rows @ self._dense_root

    def whiten(self, tile: Floats) -> Floats:
        """Wy for each column y of the tile."""
        return self.whitener.operator @ tile

    def coefficients(self, tile: Floats) -> Floats:
        """(Z′R⁻¹Z)⁻¹Z′R⁻¹y for each column y of the tile: rank × voxels."""
        coefficients = self.whiten(tile)
        for operator in self._normal_equations:
            coefficients = operator @ coefficients
        return coefficients
