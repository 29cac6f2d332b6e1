"""From events to regressors, under a response model given by name."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from nipype_reml.engine import responses
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError
from nipype_reml.io.text import number

_CANONICAL = re.compile(r"(spm|glover)(\+derivative(\+dispersion)?)?")
_CALL = re.compile(r"(fir|block|gam|tent)(?:\((.*)\))?")
_ARGUMENT_COUNTS = {"fir": (1,), "block": (0, 1, 2), "gam": (0, 2), "tent": (3,)}
_STEP = 0.01  # seconds, in the tables of the canonical responses
_MOST_BINS = 200


@cache
def _canonical(family: str, count: int) -> list[Floats]:
    """nilearn's kernels, which each sum to 1 over their steps, and their derivatives."""
    from nilearn.glm import first_level

    names = ("hrf", "time_derivative", "dispersion_derivative")[:count]
    return [getattr(first_level, f"{family}_{name}")(1.0, round(1 / _STEP)) for name in names]


def _convolved(kernel: Floats, lags: Floats, durations: Floats) -> Floats:
    """An instantaneous event counts as much as one second of a long one, as in SPM."""
    times, rise = _STEP * np.arange(len(kernel)), np.cumsum(kernel)
    box = np.interp(lags, times, rise, left=0) - np.interp(lags - durations, times, rise, left=0)
    return np.where(durations > 0, box, np.interp(lags, times, kernel / _STEP, left=0, right=0))


@dataclass(frozen=True)
class Response:
    """For "spm" and "glover", ``values`` holds the number of columns."""

    family: str
    values: tuple[float, ...]
    name: str

    @classmethod
    def named(cls, name: str) -> "Response":
        text = re.sub(r"\s", "", name).lower()
        if canonical := _CANONICAL.fullmatch(text):
            return cls(canonical[1], (1 + text.count("+"),), name)
        call = _CALL.fullmatch(text)
        parsed = [number(part) for part in call[2].split(",")] if call and call[2] else []
        values = tuple(value for value in parsed if value is not None)
        if not call or len(values) != len(parsed) or len(values) not in _ARGUMENT_COUNTS[call[1]]:
            raise InputError(
                f"the response model {name!r} is none of spm, glover (either with +derivative or "
                "+derivative+dispersion), FIR(n), BLOCK, BLOCK(d), BLOCK(d,p), GAM, GAM(p,q) and "
                "TENT(first,last,n)"
            )
        response = cls(call[1], values, name)
        ordered = values[0] < values[1] if call[1] == "tent" else all(value > 0 for value in values)
        if not ordered or (
            response.is_binned and values[-1] not in range(1 + (call[1] == "tent"), _MOST_BINS)
        ):
            raise InputError(f"the response model {name!r} has a value out of range")
        return response

    @property
    def is_binned(self) -> bool:
        """Whether its columns are the response at different lags, with none the main one."""
        return self.family in ("fir", "tent")

    def _by_event(self, lags: Floats, durations: Floats, tr: float) -> Floats:
        """Columns × volumes × events."""
        if self.family in ("spm", "glover"):
            kernels = _canonical(self.family, int(self.values[0]))
            return np.array([_convolved(kernel, lags, durations) for kernel in kernels])
        if self.family == "fir":
            return np.equal.outer(np.arange(self.values[0]), np.floor(lags / tr + 1e-6)) * 1.0
        if self.family == "tent":
            return responses.tents(lags, self.values[0], self.values[1], int(self.values[2]))
        if self.family == "gam":
            return responses.gam(lags, (self.values[0], self.values[1]) if self.values else None)[
                None
            ]
        if self.values:
            return responses.block(lags, *self.values)[None]
        own = [
            responses.block(lag, max(d, _STEP), 1) for lag, d in zip(lags.T, durations, strict=True)
        ]
        return np.reshape(own, lags.T.shape).T[None]

    def regressors(
        self, onsets: Floats, durations: Floats, amplitudes: Floats, times: Floats, tr: float
    ) -> Floats:
        """Volumes × columns. Derivatives are made orthogonal to the columns before them."""
        columns = self._by_event(np.subtract.outer(times, onsets), durations, tr) @ amplitudes
        for index in range(1, 1 if self.is_binned else len(columns)):
            earlier = columns[:index].T
            columns[index] -= earlier @ np.linalg.lstsq(earlier, columns[index])[0]
        return columns.T
