"""Whitening by a correlation that depends only on lag, and least squares under it.

If the noise has the correlation matrix R = LL′, then W = L⁻¹ whitens it. R is banded, and so is
L, so W is applied as a triangular solve and is never formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.calls import band_cholesky
from nipype_reml.engine.native.operators import Operator, band_solver, multiplier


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

    Attributes
    ----------
    whitened_basis : (rows, rank) array
        WZ, where Z is the basis of the design X.
    root : (rank, rank) array
        The upper triangular F for which FF′ = (Z′R⁻¹Z)⁻¹.
    log_det, design_term : float
        log det R and log det X′R⁻¹X.
    """

    def __init__(self, whitener: Whitener, basis: Basis) -> None:
        self.whitener = whitener
        self.whitened_basis = (whitener.operator @ basis.tile)[:, : basis.rank].copy()
        lower = np.linalg.cholesky(self.whitened_basis.T @ self.whitened_basis)
        self.root = np.tril(np.linalg.inv(lower)).T
        self.log_det = whitener.log_det
        self.design_term = 2 * float(np.log(lower.diagonal()).sum()) + basis.log_scale

    @cached_property
    def _normal_equations(self) -> tuple[Operator, Operator]:
        """(WZ)′ and (Z′R⁻¹Z)⁻¹."""
        return multiplier(self.whitened_basis.T), multiplier(self.root @ self.root.T)

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times F."""
        return rows @ self.root

    def whiten(self, tile: Floats) -> Floats:
        """Wy for each column y of the tile."""
        return self.whitener.operator @ tile

    def coefficients(self, tile: Floats) -> Floats:
        """(Z′R⁻¹Z)⁻¹Z′R⁻¹y for each column y of the tile: rank × voxels."""
        transposed_basis, inverse_gram = self._normal_equations
        return inverse_gram @ (transposed_basis @ self.whiten(tile))
