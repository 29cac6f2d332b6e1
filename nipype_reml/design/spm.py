"""SPM12's conventions: the design that it makes of Nipype's ``session_info``.

1. Time has T bins in each TR, of the length dt. Volume i takes the bin i·T + T0 − 1.
2. An event starts at the bin round(onset/dt), and fills round(duration/dt) + 1 bins. If all the
   events of a condition have no duration, their heights are divided by dt.
3. A condition's weights are 1, the powers of the onset in minutes, and the powers of each
   modulator. They are made orthogonal in that order, and each is convolved with every kernel.
4. A condition's columns are made orthogonal in their order too. They are not centred. With
   ``orth`` off, only the columns of each weight are, and the weights are not.
5. Regressors are centred. Sessions form diagonal blocks, and their constants come last.
6. A session of n volumes is filtered by ⌊2·n·TR/cutoff⌋ cosines. Here they are further columns,
   which gives the same estimates and degrees of freedom.

With g(t; m, s) the gamma density of mean m and scale s, the canonical response is
g(t; 6, 1) − g(t; 16, 1)/6, scaled to a sum of 1.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nipype_reml import limits
from nipype_reml.design.canonical import SECONDS, gamma_density
from nipype_reml.design.contrasts import TRow
from nipype_reml.design.drift import Drift
from nipype_reml.design.inputs.sessions import Condition, Modulator, Session
from nipype_reml.design.responses import residual_of
from nipype_reml.engine.arguments.numbers import positive_number, whole_number
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, Unsupported, about, counted, listed

_Column = tuple[int, str, Floats]  # its session, its name and its values there

_CUTOFF = 128.0  # seconds, if a session gives none
_LEAD = 32  # bins before the first volume, in which an event still counts
_TIME_SHIFT = 1.0  # seconds, for the time derivative
_DISPERSION_CHANGE = 0.01
_COLUMN_NAME = re.compile(r"Sn\(([0-9]+)\) (.*)", re.S)


@dataclass(frozen=True)
class Microtime:
    """SPM's microtime grid.

    ``n_bins`` is T, and ``sampled_bin`` is T0. ``unit`` is the length in seconds of the onsets'
    unit: 1, or the TR for onsets in scans.
    """

    tr: float
    unit: float
    n_bins: int = 16
    sampled_bin: int = 8

    @property
    def step(self) -> float:
        return self.tr / self.n_bins

    def bins(self, times: Floats) -> Ints:
        """Times, in the onsets' unit, as whole numbers of bins. Halves round away from zero."""
        scaled = times * self.unit / self.step
        return (np.sign(scaled) * np.floor(np.abs(scaled) + 0.5)).astype(int)


def _serially_orthogonal(columns: Floats) -> Floats:
    """Serial orthogonalisation: each column less its least-squares fit by those before it."""
    orthogonal = columns.copy()
    for index in range(1, columns.shape[1]):
        orthogonal[:, index] = residual_of(columns[:, index], orthogonal[:, :index])
    return orthogonal


def _canonical(step: float, delay: float = 0, dispersion: float = 1) -> Floats:
    times = step * np.arange(math.floor(SECONDS / step) + 1) - delay
    response = gamma_density(times, 6, dispersion) - gamma_density(times, 16, 1) / 6
    return response / response.sum()


def _canonical_kernels(step: float, derivs: Any) -> list[Floats]:
    wanted = np.ravel(derivs).tolist()
    if wanted not in ([0, 0], [1, 0], [1, 1]):
        raise Unsupported(f"derivs must be [0, 0], [1, 0] or [1, 1], not {derivs!r}")
    response = _canonical(step)
    time_derivative = (response - _canonical(step, delay=_TIME_SHIFT)) / _TIME_SHIFT
    wide = _canonical(step, dispersion=1 + _DISPERSION_CHANGE)
    dispersion_derivative = (response - wide) / _DISPERSION_CHANGE
    n_kernels = 1 + int(sum(wanted))
    return [response, time_derivative, dispersion_derivative][:n_kernels]


def _window_kernels(name: str, step: float, length: float, order: int) -> list[Floats]:
    if name == "fir":
        width = math.floor(length / order / step + 0.5)
        return list(np.repeat(np.eye(order), width, axis=1))
    times = step * np.arange(math.floor(length / step + 1e-9) + 1)
    if name == "gamma":
        return [gamma_density(times, 2.0 ** (k + 1), 1) for k in range(1, order + 1)]
    phase = 2 * np.pi * times / times[-1]
    window = (1 - np.cos(phase)) / 2 if name == "fourier_han" else np.ones(len(times))
    kernels = [window]
    for k in range(1, order + 1):
        kernels.append(window * np.sin(k * phase))
        kernels.append(window * np.cos(k * phase))
    return kernels


def kernels_of(bases: Mapping[str, Any], step: float) -> Floats:
    """The basis functions (bins × kernels) of Nipype's ``bases``, in bins of ``step`` seconds."""
    if len(bases) != 1:
        raise InputError(f"bases must name one set of basis functions, not {len(bases)}")
    ((name, settings),) = bases.items()
    keys = ["derivs"] if name == "hrf" else ["length", "order"]
    with about(f"bases: {name}"):
        if name == "hrf" and not settings:
            settings = {"derivs": [0, 0]}
        if not isinstance(settings, Mapping) or set(settings) != set(keys):
            raise InputError(f"expected a dictionary of {' and '.join(keys)}, not {settings!r}")
        if name == "hrf":
            kernels = _canonical_kernels(step, settings["derivs"])
        else:
            length = positive_number(settings["length"], "length")
            order = whole_number(settings["order"], "order")
            if not 1 <= order <= min(length / step, limits.COLUMNS):
                raise InputError(
                    f"order must be at least 1, and at most the number of microtime bins in "
                    f"length or {limits.COLUMNS:,} if that is less, not {order}"
                )
            kernels = _window_kernels(name, step, length, order)
    return np.column_stack(kernels)


def _weights(condition: Condition, timing: Microtime) -> tuple[list[str], Floats]:
    """Step 3: the names of a condition's weights, and their values as events × weights."""
    if not len(condition.onsets):
        raise InputError("it has no onsets. Leave it out of this session")
    if (condition.amplitudes != 1).any():
        raise Unsupported(
            "it has amplitudes, which SPM's designs do not support. Give them as a parametric "
            "modulator (pmod)"
        )
    minutes = condition.onsets * timing.unit / 60
    names = [condition.name]
    weights: list[Floats] = [np.ones(len(minutes))]
    for modulator in (Modulator("time", minutes, condition.time_order), *condition.modulators):
        for power in range(1, modulator.order + 1):
            names.append(f"{condition.name}x{modulator.name}^{power}")
            weights.append(modulator.values**power)
    table = np.column_stack(weights)
    if condition.is_orthogonalised:
        table = _serially_orthogonal(table)
    return names, table


def _condition_columns(
    condition: Condition, kernels: Floats, timing: Microtime, n_volumes: int
) -> list[tuple[str, Floats]]:
    """Steps 2 to 4: the name and the values (volumes,) of each column of a condition."""
    names, weights = _weights(condition, timing)
    if not condition.durations.any():
        weights = weights / timing.step
    starts = timing.bins(condition.onsets) + _LEAD
    stops = starts + timing.bins(condition.durations) + 1
    boxes = np.zeros((_LEAD + n_volumes * timing.n_bins, len(names)))
    for start, stop, heights in zip(starts.clip(0), stops.clip(0), weights, strict=True):
        boxes[start:stop] += heights
    volume_bins = _LEAD + np.arange(n_volumes) * timing.n_bins + timing.sampled_bin - 1
    labels = []
    sampled = []
    for name, box in zip(names, boxes.T, strict=True):
        for number, kernel in enumerate(kernels.T, 1):
            labels.append(f"{name}*bf({number})")
            sampled.append(np.convolve(box, kernel)[volume_bins])
    n_groups = 1 if condition.is_orthogonalised else len(names)
    groups = np.hsplit(np.column_stack(sampled), n_groups)
    columns = np.hstack([_serially_orthogonal(group) for group in groups])
    return list(zip(labels, columns.T, strict=True))


def _cosines(session: Session, tr: float, n_volumes: int) -> dict[str, Floats]:
    cutoff = session.cutoff or _CUTOFF
    if cutoff <= 2 * tr:
        raise InputError(
            f"a high-pass cutoff (hpf) of {cutoff:g} would filter out all frequencies. "
            "It is in seconds, such as 128"
        )
    # Dividing by the cutoff can give just less than a whole number of cosines.
    return Drift("cosine", (1 + 1e-12) / cutoff).columns(n_volumes, tr)


def spm_design(
    sessions: Sequence[Session], lengths: Sequence[int], kernels: Floats, timing: Microtime
) -> Design:
    """SPM's columns under SPM's names, and then the cosines as added columns.

    ``lengths`` are the volumes of each session.
    """
    starts = np.cumsum([0, *lengths])
    modelled: list[_Column] = []
    constants: list[_Column] = []
    cosines: list[_Column] = []
    stimuli = []
    for number, (session, length) in enumerate(zip(sessions, lengths, strict=True), 1):
        with about(f"session_info, session {number}"):
            session.require_length(length)
            for condition in session.conditions:
                with about(f"condition {condition.name!r}"):
                    columns = _condition_columns(condition, kernels, timing, length)
                first = len(modelled)
                name = f"Sn({number}) {condition.name}"
                stimuli.append(Stimulus(name, first, first + len(columns) - 1))
                modelled += [(number, *column) for column in columns]
            for name, values in session.regressors:
                varies = np.ptp(values) > 0  # if not, rounding must leave nothing of it
                modelled.append((number, name, (values - values.mean()) * varies))
            constants.append((number, "constant", np.ones(length)))
            for name, values in _cosines(session, timing.tr, length).items():
                cosines.append((number, name, values))

    entries = [*modelled, *constants, *cosines]
    matrix = np.zeros((starts[-1], len(entries)))
    for column, (number, _, values) in zip(matrix.T, entries, strict=True):
        column[starts[number - 1] : starts[number]] = values
    labels = tuple(f"Sn({number}) {name}" for number, name, _ in entries)
    timeline = Timeline(len(matrix), np.arange(len(matrix)), starts[:-1])
    return Design(matrix, timeline, labels, tuple(stimuli), timing.tr, n_added=len(cosines))


class ConditionColumns:
    """Finds the columns of an SPM design that a name in Nipype's contrasts refers to.

    A name is a column's label without ``Sn(k)``. Unless ``use_derivs``, it also omits ``*bf(1)``,
    and the columns of the other basis functions cannot be named. With ``by_label``, as in a group
    contrast, a name is the whole label.
    """

    def __init__(self, design: Design, use_derivs: bool, by_label: bool) -> None:
        self._n_columns = design.n_columns
        self.by_name: dict[str, list[tuple[int, int]]] = {}  # sessions from 0, and columns
        self._n_sessions = 1
        for column, label in enumerate(design.labels[: design.n_columns - design.n_added]):
            if by_label:
                self.by_name.setdefault(label, []).append((0, column))
                continue
            match = _COLUMN_NAME.fullmatch(label)
            assert match
            session, name = int(match[1]), match[2]
            self._n_sessions = max(self._n_sessions, session)
            if not use_derivs:
                name = name.removesuffix("*bf(1)")
            if use_derivs or not re.search(r"\*bf\([0-9]+\)$", name):
                self.by_name.setdefault(name, []).append((session - 1, column))

    def weights(self, row: TRow, notes: list[str]) -> Floats:
        """A T contrast's weights (columns,). As in SPM, sessions are summed, not averaged."""
        factors = row.sessions or [1.0] * self._n_sessions
        if len(factors) != self._n_sessions:
            raise InputError(
                f"it has weights for {counted(len(factors), 'session')}, but the design has "
                f"{self._n_sessions}"
            )
        weights = np.zeros(self._n_columns)
        counts = {}
        for name, weight in row.weights.items():
            for session, column in self.by_name[name]:
                weights[column] = weight * factors[session]
            if weight:
                counts[name] = sum(factors[session] != 0 for session, _ in self.by_name[name])
        if len(set(counts.values())) > 1:
            found = listed([f"{name} in {count}" for name, count in counts.items()])
            notes.append(
                f"contrast {row.name!r} sums over sessions, as in SPM, but its conditions occur in "
                f"different numbers of sessions ({found}). So a condition that is in more sessions "
                "counts for more than its weight says"
            )
        return weights
