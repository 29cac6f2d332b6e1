"""Columns that take slow drift, or fast fluctuations, out of a run."""

from dataclasses import dataclass

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError


@dataclass(frozen=True)
class Drift:
    """A run's drift model. ``kind`` is "cosine", "legendre" or "none", and cutoffs are in Hz.

    Both filters are columns of the design, so the degrees of freedom allow for them.
    """

    kind: str
    high_pass: float
    low_pass: float | None = None

    def columns(self, n_volumes: int, tr: float) -> dict[str, Floats]:
        """The drift regressors (volumes,) by name, without the constant.

        In a run of n volumes, cosine k is cos(πk(i + ½)/n) at volume i, and has the frequency
        k / (2·n·TR).
        """
        duration = n_volumes * tr
        columns: dict[str, Floats] = {}
        orders: list[int] = []
        if self.kind == "legendre":
            degree = 1 + int(duration / 150)  # 3dDeconvolve's rule
            polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_volumes), degree)
            columns = {f"drift_{k}": polynomials[:, k] for k in range(1, degree + 1)}
        elif self.kind == "cosine":
            if self.high_pass >= min(0.5 / tr, self.low_pass or np.inf):
                raise InputError(
                    f"a high-pass cutoff of {self.high_pass:g} Hz would filter out all frequencies "
                    f"of a run with a TR of {tr:g} s. The cutoff is in Hz: a period of 128 s is "
                    "0.0078 Hz"
                )
            orders += range(1, int(2 * duration * self.high_pass) + 1)
        if self.low_pass:
            lowest = max(int(2 * duration * self.low_pass), len(columns)) + 1
            orders += range(lowest, n_volumes)
        phase = np.pi * (np.arange(n_volumes) + 0.5) / n_volumes
        return columns | {f"drift_{order}": np.cos(order * phase) for order in orders}

    def description(self) -> list[str]:
        """Phrases that describe the drift terms, for the methods paragraph."""
        phrases = []
        if self.kind == "cosine":
            phrases.append(f"cosine drift terms up to {self.high_pass:.3g} Hz")
        elif self.kind == "legendre":
            phrases.append("Legendre polynomials")
        if self.low_pass:
            phrases.append(f"cosine terms for all frequencies above {self.low_pass:.3g} Hz")
        return phrases
