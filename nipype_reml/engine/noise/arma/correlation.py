"""The ARMA(1,1) noise model, truncated as 3dREMLfit truncates it, and white noise."""

import math
from typing import Any, TypeVar

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener, band_factor
from nipype_reml.errors import InputError

CORCUT = 1e-4
MAX_PARAMETER = 0.9

Number = TypeVar("Number", float, Floats)


def lag_one(a: Number, b: Number) -> Number:
    """λ, the correlation of neighbouring volumes.

    >>> lag_one(0.5, 0.0)
    0.5
    """
    return (b + a) * (1 + a * b) / (1 + 2 * a * b + b * b)


def correlations(a: float, b: float, corcut: float = CORCUT) -> Floats:
    """r(0) = 1 and r(k) = λ·a^(k−1), up to the first lag where that falls to ``corcut``.

    >>> correlations(0.5, 0.0, corcut=0.1).tolist()
    [1.0, 0.5, 0.25, 0.125, 0.0625]
    """
    lam = lag_one(a, b)
    if abs(lam) < corcut:
        return np.ones(1)
    reach = 1 + math.ceil(math.log(corcut / abs(lam)) / math.log(abs(a))) if a else 1
    return np.concatenate([[1.0], lam * a ** np.arange(reach)])


class Arma11(NoiseModel):
    """Parameters: a, b."""

    name = "arma11"

    def __init__(
        self, corcut: float = CORCUT, restricted: bool = True, cache_bytes: int = 16 << 20
    ) -> None:
        self.corcut, self.restricted = corcut, restricted
        self._whiteners: Memo[Whitener | None] = Memo(
            lambda whitener: 3 * whitener.operator.nbytes // 2 if whitener else 0, cache_bytes
        )

    def settings(self) -> dict[str, Any]:
        return {"corcut": self.corcut, "restricted": self.restricted}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        a, b = parameters.T
        return {"a": a, "b": b, "lam": lag_one(a, b)}

    def check(self, parameters: Floats) -> None:
        if not (largest := np.abs(parameters).max()) <= MAX_PARAMETER + 1e-6:
            raise InputError(
                f"a and b must lie between -{MAX_PARAMETER} and {MAX_PARAMETER}, "
                f"but reach {largest:g} in size"
            )

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> SharedSolver:
        a, b = parameters[0].tolist()
        # A coarse cut can leave R indefinite at an imposed (a, b); the whole model never is.
        whitener, cut = self.whitener(a, b, timeline), self.corcut
        while whitener is None:
            whitener = Arma11(cut := cut / 10).whitener(a, b, timeline)
        return SharedSolver(whitener, basis)

    def whitener(
        self, a: float, b: float, timeline: Timeline, band: Floats | None = None
    ) -> Whitener | None:
        """None where truncation leaves R indefinite. ``band`` is its factor, if that is known."""

        def build() -> Whitener | None:
            known = band_factor(correlations(a, b, self.corcut), timeline) if band is None else band
            return None if known is None else Whitener.of(known)

        return self._whiteners.get((a, b, timeline), build)


class White(NoiseModel):
    """No serial correlation, and no parameters."""

    name = "white"

    def settings(self) -> dict[str, Any]:
        return {}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        return {}

    def check(self, parameters: Floats) -> None:
        """There are none."""

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> SharedSolver:
        return SharedSolver(Whitener.identity(timeline.n_rows), basis)
