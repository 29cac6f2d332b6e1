"""From events to regressors, under a response model given by name."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nipype_reml.design.canonical import SECONDS, STEP, canonical_kernels
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm import responses
from nipype_reml.engine.glm.curves import Curve, named_basis, read_formula
from nipype_reml.engine.stats.information import LONGEST_EVENT, typical_square
from nipype_reml.errors import InputError
from nipype_reml.io.text.decoding import number

_CANONICAL = re.compile(r"(spm|glover)(\+derivative(\+dispersion)?)?")
_ARGUMENT_COUNTS = {"fir": (1,), "block": (0, 1, 2), "gam": (0, 2), "tent": (3,)}
_MOST_BINS = 200
_EXPLAINED = 1e-11  # a residual below this fraction of its column is rounding error


def _convolved(kernel: Floats, lags: Floats, durations: Floats) -> Floats:
    """Events convolved with a ``kernel``, at ``lags`` (volumes × events) seconds after each.

    An instantaneous event counts as much as one second of a long one, as in SPM.
    """
    times = STEP * np.arange(len(kernel))
    step_response = np.cumsum(kernel)
    rise = np.interp(lags, times, step_response, left=0)
    fall = np.interp(lags - durations, times, step_response, left=0)
    impulse_response = np.interp(lags, times, kernel / STEP, left=0, right=0)
    return np.where(durations > 0, rise - fall, impulse_response)


def _bin_of(lags: Floats, tr: float) -> Floats:
    return np.floor(lags / tr + 1e-6)


@dataclass(frozen=True)
class Response:
    """A response model: its ``family``, its ``values``, and the ``name`` that the user wrote.

    ``values`` holds the arguments of "block", "gam" and "tent", the delays of "fir" in volumes, or
    the number of columns of "spm" and "glover".
    """

    family: str
    values: tuple[float, ...]
    name: str

    @classmethod
    def named(cls, name: str) -> "Response":
        """Read a name such as "spm+derivative" or "TENT(0,12,7)", whatever its case and spaces."""
        text = re.sub(r"\s", "", name).lower()
        canonical = _CANONICAL.fullmatch(text)
        if canonical:
            n_columns = 1 + text.count("+")
            return cls(canonical[1], (n_columns,), name)
        family, values = read_formula(text, number)
        if len(values) not in _ARGUMENT_COUNTS.get(family, ()):
            raise InputError(
                f"the HRF model {name!r} is not recognised. Use spm or glover (either may have "
                "+derivative or +derivative+dispersion), FIR(n), BLOCK, BLOCK(d), BLOCK(d,p), GAM, "
                "GAM(p,q) or TENT(first,last,n)"
            )
        if family == "tent":
            is_in_range = values[0] < values[1] and values[2] in range(2, _MOST_BINS)
            rule = f"first must be below last, and n a whole number from 2 to {_MOST_BINS - 1}"
        elif family == "fir":
            is_in_range = values[0] in range(1, _MOST_BINS)
            rule = f"n must be a whole number from 1 to {_MOST_BINS - 1}"
        else:
            is_in_range = all(value > 0 for value in values)
            rule = "its parameters must be above 0"
        if not is_in_range:
            raise InputError(f"the HRF model {name!r} has a value out of range: {rule}")
        if family == "fir":
            values = tuple(range(int(values[0])))
        return cls(family, values, name)

    @classmethod
    def fir(cls, delays: Sequence[object]) -> "Response":
        is_whole = [delay in range(_MOST_BINS) and not isinstance(delay, bool) for delay in delays]
        if not delays or not all(is_whole):
            raise InputError(
                f"fir_delays must be whole numbers of volumes from 0 to {_MOST_BINS - 1}, "
                f"not {delays}"
            )
        distinct = dict.fromkeys(float(str(delay)) for delay in delays)
        return cls("fir", tuple(distinct), "fir")

    @property
    def is_binned(self) -> bool:
        """Whether its columns are the response at different lags, with none the main one."""
        return self.family in ("fir", "tent")

    @property
    def is_convolution(self) -> bool:
        """Whether a long event gives the sum of the responses to its parts."""
        return self.family in ("spm", "glover")

    @property
    def endings(self) -> list[str]:
        """What a Stats Model adds to a variable's name, for each column."""
        if self.is_convolution:
            return ["", "_derivative", "_dispersion"][: int(self.values[0])]
        if self.family == "fir":
            return [f"_{delay:g}" for delay in self.values]
        if self.family == "tent":
            return [f"_{index}" for index in range(int(self.values[2]))]
        return [""]

    def _by_event(self, lags: Floats, durations: Floats, tr: float) -> Floats:
        """Each event's response, columns × volumes × events, at ``lags`` (volumes × events)."""
        if self.is_convolution:
            kernels = canonical_kernels(self.family)[: int(self.values[0])]
            return np.array([_convolved(kernel, lags, durations) for kernel in kernels])
        if self.family == "fir":
            return np.equal.outer(self.values, _bin_of(lags, tr)).astype(float)
        basis = named_basis(self.family.upper(), self.values)
        if basis:
            return basis.at(lags)
        # BLOCK without arguments takes each event's own duration.
        by_event = np.zeros(lags.shape)
        for event, duration in enumerate(durations):
            by_event[:, event] = responses.block(lags[:, event], max(duration, STEP), 1)
        return by_event[None]

    def _columns(
        self, onsets: Floats, durations: Floats, amplitudes: Floats, times: Floats, tr: float
    ) -> tuple[Floats, Floats]:
        """The regressors (columns × volumes), and the matrix that `orthogonalise` applied."""
        lags = np.subtract.outer(times, onsets)
        columns = self._by_event(lags, durations, tr) @ amplitudes
        mixing = np.eye(len(columns)) if self.is_binned else orthogonalise(columns)
        return columns, mixing

    def regressors(
        self, onsets: Floats, durations: Floats, amplitudes: Floats, times: Floats, tr: float
    ) -> Floats:
        """The regressors of some events at the ``times`` of the volumes: volumes × columns.

        Derivatives are made orthogonal to the columns before them.
        """
        return self._columns(onsets, durations, amplitudes, times, tr)[0].T

    def of_event(self, onset: float, duration: float, times: Floats, tr: float) -> Floats:
        """The regressors of one event of amplitude 1: volumes × columns."""
        return self.regressors(np.array([onset]), np.array([duration]), np.ones(1), times, tr)

    def event_energies(self, onset: float, duration: float, tr: float) -> Floats:
        """Each column's sum of squares for one event, with volumes at all multiples of the TR."""
        earliest = min(self.values[0], 0) if self.family == "tent" else 0
        reach = duration + 2 * SECONDS + max(self.values, default=0) * max(tr, 1)
        times = tr * np.arange(np.floor((onset + earliest) / tr), (onset + reach) / tr + 1)
        return (self.of_event(onset, duration, times, tr) ** 2).sum(axis=0)

    def typical_energies(self, durations: Floats, amplitudes: Floats, tr: float) -> Floats:
        """`event_energies` for an event of typical duration and amplitude.

        They are zero if every amplitude is.
        """
        present = amplitudes != 0
        if not present.any():
            return np.zeros(len(self.endings))
        duration = min(float(np.median(durations[present])), LONGEST_EVENT)
        return typical_square(amplitudes) * self.event_energies(0, duration, tr)

    def curve(
        self, onsets: Floats, durations: Floats, amplitudes: Floats, times: Floats, tr: float
    ) -> Curve | None:
        """The `Curve` from the betas of `regressors` to the response to a median-length event.

        It is None for a response of one column, whose shape is fixed, and without events.
        An FIR bin stands for the mean time by which its volumes follow the events.
        """
        if len(self.endings) < 2 or not np.any(amplitudes):
            return None
        duration = np.median(durations, keepdims=True)
        start, step, end = 0.0, tr, SECONDS + duration[0]
        if self.family == "fir":
            lags = times[0] - onsets[amplitudes != 0]
            start = float(np.mean(lags - tr * _bin_of(lags, tr)).clip(min=0))
            end = start + tr * max(self.values)
        elif self.family == "tent":
            start, end, count = self.values
            step = min(tr, (end - start) / (count - 1))
        lags = start + step * np.arange(1 + math.ceil((end - start) / step - 1e-6))
        plain = self._by_event(lags[:, None], duration, tr)[:, :, 0]
        mixing = self._columns(onsets, durations, amplitudes, times, tr)[1]
        return Curve(start, step, (mixing @ plain).T)


def residual_of(column: Floats, others: Floats) -> Floats:
    """``column`` less its fit by ``others`` (rows × columns). It is zero if they explain it."""
    norms = np.linalg.norm(others, axis=0)
    unit_columns = others[:, norms > 0] / norms[norms > 0]
    residual = column - unit_columns @ np.linalg.lstsq(unit_columns, column)[0]
    return residual * (np.linalg.norm(residual) > _EXPLAINED * np.linalg.norm(column))


def orthogonalise(columns: Floats) -> Floats:
    """Make each row of ``columns`` (regressors × volumes) orthogonal to those before, in place.

    Returns the lower triangular matrix that takes the old rows to the new.
    """
    mixing = np.eye(len(columns))
    for index in range(1, len(columns)):
        earlier = columns[:index].T
        coefficients = np.linalg.lstsq(earlier, columns[index])[0]
        columns[index] -= earlier @ coefficients
        mixing[index] -= coefficients @ mixing[:index]
    return mixing


def mean_curve(curves: Sequence[Curve]) -> Curve:
    """The mean of the runs' curves, which differ in event durations and in orthogonalisation."""
    length = max(len(curve.weights) for curve in curves)
    padded = [np.pad(curve.weights, [(0, length - len(curve.weights)), (0, 0)]) for curve in curves]
    start = float(np.mean([curve.start for curve in curves]))
    return Curve(start, curves[0].step, np.mean(padded, axis=0))
