"""Whitening by a correlation that depends only on lag, and least squares under it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Floats, address, kernel
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.operators import Operator, band_solver, multiplier


def band_factor(correlations: Floats, timeline: Timeline) -> Floats | None:
    """The Cholesky factor of R, as ``band[i, reach − (i − j)]``; None unless R is definite.

    ``correlations[k]`` belongs to lag k. Longer lags, and different runs, are uncorrelated.
    """
    by_lag = np.ascontiguousarray(correlations[: timeline.run_lengths.max()], np.float64)
    reach = len(by_lag) - 1
    clock = timeline.clock(reach)
    firsts = np.searchsorted(clock, clock - reach).astype(np.int64)
    band = np.zeros((len(clock), reach + 1))
    kernel("band_cholesky")(
        address(by_lag), address(clock), address(firsts), len(clock), reach, address(band)
    )
    return band if (band[:, reach] > 0).all() else None


@dataclass(frozen=True, eq=False)
class Whitener:
    """W = L⁻¹, where R = LL′, and log det R."""

    operator: Operator
    log_det: float

    @cached_property
    def single(self) -> Operator:
        return self.operator.astype(np.float32)

    @classmethod
    def of(cls, band: Floats) -> "Whitener":
        return cls(band_solver(band), 2 * float(np.log(band[:, -1]).sum()))

    @classmethod
    def identity(cls, n_rows: int) -> "Whitener":
        return cls.of(np.ones((n_rows, 1)))


class SharedSolver:
    """Generalised least squares for voxels that share one whitener. It is a `Solver`."""

    def __init__(self, whitener: Whitener, basis: Basis) -> None:
        self.whitener = whitener
        self.whitened_basis = (whitener.operator @ basis.tile)[:, : basis.rank]
        lower = np.linalg.cholesky(self.whitened_basis.T @ self.whitened_basis)
        self.root = np.tril(np.linalg.inv(lower)).T
        self.log_det = whitener.log_det
        self.design_term = 2 * float(np.log(lower.diagonal()).sum()) + basis.log_scale

    @cached_property
    def _projection(self) -> tuple[Operator, Operator]:
        return multiplier(self.whitened_basis.T), multiplier(self.root @ self.root.T)

    def times_root(self, rows: Floats) -> Floats:
        return rows @ self.root

    def whiten(self, tile: Floats) -> Floats:
        return self.whitener.operator @ tile

    def coefficients(self, tile: Floats) -> Floats:
        transposed, inverse_gram = self._projection
        return inverse_gram @ (transposed @ self.whiten(tile))
