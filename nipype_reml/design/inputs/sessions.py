"""Nipype's ``session_info``, as ``SpecifyModel`` and ``SpecifySPMModel`` give it."""

import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arguments.numbers import real_number, switch, whole_number
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, Unsupported, about, counted, listed, suggestion
from nipype_reml.io.images.attributes import require_label

_FILES_THAT_SPM_READS = ("multi", "multi_reg")  # of a session's conditions and regressors


class Modulator(NamedTuple):
    """A parametric modulator, with a value for each event. Powers 1 to ``order`` are modelled."""

    name: str
    values: Floats
    order: int


class Regressor(NamedTuple):
    name: str
    values: Floats


@dataclass(frozen=True)
class Condition:
    """One condition of a session, with arrays of shape (events,). ``time_order`` is SPM's tmod."""

    name: str
    onsets: Floats
    durations: Floats
    amplitudes: Floats
    modulators: list[Modulator]
    time_order: int
    is_orthogonalised: bool


@dataclass(frozen=True)
class Session:
    """One run. ``cutoff`` is the high-pass period in seconds: infinite if off, None if unset."""

    scans: list[str]
    cutoff: float | None
    conditions: list[Condition]
    regressors: list[Regressor]

    def shifted(self, seconds: float) -> "Session":
        """The session with ``seconds`` added to every onset."""
        moved = [
            replace(condition, onsets=condition.onsets + seconds) for condition in self.conditions
        ]
        return replace(self, conditions=moved)

    def require_length(self, n_volumes: int) -> None:
        for name, values in self.regressors:
            if len(values) != n_volumes:
                raise InputError(
                    f"the regressor {name!r} has {counted(len(values), 'value')}, "
                    f"but {listed(self.scans, 3)} has {counted(n_volumes, 'volume')}"
                )


def fields_of(value: Any, required: Collection[str], optional: Collection[str]) -> dict[str, Any]:
    """The items of a dictionary or Bunch that are not None. Unknown or missing keys are refused."""
    if not hasattr(value, "items"):
        raise InputError(f"expected a dictionary with {listed(list(required))}, not {value!r}")
    fields = {key: item for key, item in value.items() if item is not None}
    known = [*required, *optional]
    for key in fields:
        if key not in known:
            kind = Unsupported if key in _FILES_THAT_SPM_READS else InputError
            raise kind(f"the key {key!r} is not understood{suggestion(key, known)}")
    lacking = [key for key in required if key not in fields]
    if lacking:
        raise InputError(f"it lacks {listed(lacking)}")
    return fields


def _name(fields: Mapping[str, Any]) -> str:
    name = str(fields["name"])
    require_label(name)
    return name


def finite_numbers(values: Any, what: str) -> Floats:
    """A list of numbers as an array. ``what`` names it in messages."""
    try:
        numbers = np.atleast_1d(np.squeeze(np.array(values, float)))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of numbers") from None
    if numbers.ndim > 1:
        raise InputError(f"{what} must be one list of numbers, but has the shape {numbers.shape}")
    missing = np.flatnonzero(~np.isfinite(numbers)).tolist()
    if missing:
        raise InputError(
            f"value {missing[0] + 1} of {what} is {numbers[missing[0]]}, but it must be finite"
        )
    return numbers


def _for_each_event(values: Any, what: str, count: int, may_be_one: bool = True) -> Floats:
    numbers = finite_numbers(values, what)
    if len(numbers) != count and not (may_be_one and len(numbers) == 1):
        raise InputError(
            f"{what} has {counted(len(numbers), 'value')}, for {counted(count, 'onset')}"
        )
    return np.broadcast_to(numbers, count)


def _order(value: Any, name: str) -> int:
    if whole_number(value, name) < 0:
        raise InputError(f"{name} must not be negative")
    return int(value)


def _modulator(value: Any, count: int) -> Modulator:
    fields = fields_of(value, ("name", "param", "poly"), ())
    name = _name(fields)
    values = _for_each_event(fields["param"], f"the pmod {name!r}", count, may_be_one=False)
    return Modulator(name, values, _order(fields["poly"], "poly"))


def _condition(value: Any) -> Condition:
    fields = fields_of(value, ("name", "onset", "duration"), ("amplitudes", "pmod", "tmod", "orth"))
    name = _name(fields)
    with about(f"condition {name!r}"):
        onsets = finite_numbers(fields["onset"], "onset")
        durations = _for_each_event(fields["duration"], "duration", len(onsets))
        if (durations < 0).any():
            raise InputError("a duration is negative")
        return Condition(
            name,
            onsets,
            durations,
            _for_each_event(fields.get("amplitudes", 1), "amplitudes", len(onsets)),
            [_modulator(modulator, len(onsets)) for modulator in fields.get("pmod", ())],
            _order(fields.get("tmod", 0), "tmod"),
            switch(fields.get("orth", True), "orth"),
        )


def _regressor(value: Any) -> Regressor:
    fields = fields_of(value, ("name", "val"), ())
    name = _name(fields)
    return Regressor(name, finite_numbers(fields["val"], f"the regressor {name!r}"))


def _scan_names(scans: Any) -> Iterator[str]:
    if isinstance(scans, str | os.PathLike):
        yield os.fspath(scans)
    elif isinstance(scans, list | tuple):
        for inner in scans:
            yield from _scan_names(inner)
    else:
        raise InputError(f"scans must be the names of images, not {scans!r}")


def _cutoff(seconds: Any) -> float:
    """The high-pass period. It is infinite for 0 or less, FSL's way to turn the filter off."""
    if seconds == math.inf or real_number(seconds, "hpf") <= 0:
        return math.inf
    return float(seconds)


def _session(value: Any) -> Session:
    fields = fields_of(value, ("scans",), ("hpf", "cond", "regress"))
    conditions = [_condition(condition) for condition in fields.get("cond", ())]
    limits.require_within(len(conditions), limits.COLUMNS, "conditions")
    return Session(
        list(_scan_names(fields["scans"])),
        _cutoff(fields["hpf"]) if "hpf" in fields else None,
        conditions,
        [_regressor(regressor) for regressor in fields.get("regress", ())],
    )


def parse_sessions(session_info: Any) -> list[Session]:
    """Check and convert ``session_info``. One dictionary stands for a list of one."""
    values = [session_info] if isinstance(session_info, Mapping) else session_info
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"session_info must be the output of SpecifyModel, not {session_info!r}")
    sessions = []
    for number, value in enumerate(values, 1):
        with about(f"session_info, session {number}"):
            sessions.append(_session(value))
    return sessions


def with_scans(session_info: Any, change: Callable[[str], Any]) -> Any:
    """A copy of ``session_info``, with ``change`` applied to the name of each scan."""
    if isinstance(session_info, list | tuple):
        return [with_scans(session, change) for session in session_info]
    if isinstance(session_info, Mapping) and "scans" in session_info:
        scans = [change(name) for name in _scan_names(session_info["scans"])]
        return {**session_info, "scans": scans}
    return session_info
