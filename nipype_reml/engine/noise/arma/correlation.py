"""The ARMA(1,1) noise model, truncated as 3dREMLfit truncates it.

The noise follows η(t) = a·η(t − 1) + u(t) + b·u(t − 1), with white u. Its correlation at lag k ≥ 1
is λ·a^(k − 1), where λ = (a + b)(1 + ab) / (1 + 2ab + b²).
"""

import math
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.parameters import CORCUT, MAX_PARAMETER, lag_one
from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener, band_factor
from nipype_reml.errors import InputError


def correlations(a: float, b: float, corcut: float = CORCUT) -> Floats:
    """r(0) = 1 and r(k) = λ·a^(k−1), up to the first lag where that falls to ``corcut``.

    >>> correlations(0.5, 0.0, corcut=0.1).tolist()
    [1.0, 0.5, 0.25, 0.125, 0.0625]
    """
    lam = lag_one(a, b)
    if abs(lam) < corcut:
        return np.ones(1)
    last_lag = 1 + math.ceil(math.log(corcut / abs(lam)) / math.log(abs(a))) if a else 1
    return np.concatenate([[1.0], lam * a ** np.arange(last_lag)])


def _size(whitener: Whitener | None) -> int:
    return whitener.operator.nbytes if whitener else 0


class ArmaModel(NoiseModel):
    """What the truncated and the exact ARMA(1,1) have in common. A voxel's parameters are a, b."""

    is_short = True

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        a, b = parameters.T
        return {"a": a, "b": b, "lam": lag_one(a, b)}

    def check(self, parameters: Floats) -> None:
        largest = np.abs(parameters).max()
        if not largest <= MAX_PARAMETER + 1e-6:
            raise InputError(
                f"a and b must lie between -{MAX_PARAMETER} and {MAX_PARAMETER}, "
                f"but their largest absolute value is {largest:g}"
            )

    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        criterion = "restricted maximum likelihood" if self.restricted else "maximum likelihood"
        if grid is None:
            return f"ARMA(1,1) in each voxel, estimated by {criterion}"
        family = {"ar1": "AR(1)", "ma1": "MA(1)"}.get(grid.family, "ARMA(1,1)")
        limits = f"|a| ≤ {grid.max_a:.2g} and |b| ≤ {grid.max_b:.2g}"
        return f"{family} in each voxel, estimated by {criterion} on a grid with {limits}"


class Arma11(ArmaModel):
    """ARMA(1,1) with the correlations cut off at ``corcut``, so that R is banded.

    Recent whiteners are cached, up to ``cache_bytes``.
    """

    name = "arma11"

    def __init__(
        self, corcut: float = CORCUT, restricted: bool = True, cache_bytes: int = 16 << 20
    ) -> None:
        self.corcut = corcut
        self.restricted = restricted
        self._whiteners: Memo[Whitener | None] = Memo(_size, cache_bytes)

    def settings(self) -> dict[str, Any]:
        return {"corcut": self.corcut, "restricted": self.restricted}

    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        if grid is None:
            return "ARMA(1,1) with a = {:g} and b = {:g} everywhere".format(*parameters[0])
        return super().describe(parameters, grid)

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> SharedSolver:
        a, b = parameters[0].tolist()
        whitener = self.whitener(a, b, timeline)
        # A coarse cut can leave R indefinite at an imposed (a, b); the whole model never is.
        corcut = self.corcut
        while whitener is None:
            corcut /= 10
            whitener = Arma11(corcut).whitener(a, b, timeline)
        return SharedSolver(whitener, basis)

    def new_whitener(
        self, a: float, b: float, timeline: Timeline, band: Floats | None = None
    ) -> Whitener | None:
        """Build the whitener for (a, b). None where truncation leaves R indefinite.

        ``band`` is R's Cholesky factor, if that is known already.
        """
        if band is None:
            band = band_factor(correlations(a, b, self.corcut), timeline)
        return None if band is None else Whitener.of(band)

    def whitener(self, a: float, b: float, timeline: Timeline) -> Whitener | None:
        """The result of `new_whitener`, from the cache if it is there."""
        return self._whiteners.get((a, b, timeline), lambda: self.new_whitener(a, b, timeline))
