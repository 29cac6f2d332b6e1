"""AFNI's compact lists: ``n@v`` and ``a..b`` in matrix headers, and index selectors."""

import re
from collections.abc import Sequence

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, listed
from nipype_reml.io.text.decoding import excerpt, number

_RANGE = re.compile(r"([-+]?[0-9]{1,15})\.\.([-+]?[0-9]{1,15})")
_REPEAT = re.compile(r"([0-9]{1,15})@(.+)")
_INDEX = r"([0-9]{1,15}|\$)"
_SELECTION = re.compile(rf"{_INDEX}(?:\s*(?:\.\.|-)\s*{_INDEX}(?:\(([0-9]{{1,15}})\))?)?")


def _inclusive(first: int, last: int, step: int = 1) -> range:
    return range(first, last + 1, step) if first <= last else range(first, last - 1, -step)


def number_list(text: str, limit: int = limits.LIST_ITEMS) -> Floats:
    """Expand a list of at most ``limit`` values.

    >>> number_list("2@0.5, 3..5; 9").tolist()
    [0.5, 0.5, 3.0, 4.0, 5.0, 9.0]
    """
    parts: list[tuple[float, int, int]] = []  # first value, count, step
    for item in re.findall(r"[^\s,;]+", text):
        repeat = _REPEAT.fullmatch(item)
        if ends := _RANGE.fullmatch(item):
            span = _inclusive(int(ends[1]), int(ends[2]))
            parts.append((span.start, len(span), span.step))
        elif (value := number(repeat[2] if repeat else item)) is not None:
            parts.append((value, int(repeat[1]) if repeat else 1, 0))
        else:
            raise InputError(f"{excerpt(item)} is not a number, n@value or first..last")
    limits.require_within(sum(count for _, count, _ in parts), limit, "values in a list")
    return np.concatenate([np.zeros(0), *(first + step * np.arange(n) for first, n, step in parts)])


def integer_list(text: str, limit: int = limits.VOLUMES) -> Ints:
    values = number_list(text, limit)
    if (odd := values[(values != np.rint(values)) | (np.abs(values) > 1e15)]).size:
        raise InputError(f"expected whole numbers, found {odd[0]:g}")
    return values.astype(np.int64)


def compact(values: Sequence[int]) -> str:
    """The inverse of `integer_list`.

    >>> compact([0, 1, 2, 5, 7, 8])
    '0..2,5,7..8'
    """
    stretches = np.split(np.asarray(values), np.flatnonzero(np.diff(values) != 1) + 1)
    return ",".join(f"{s[0]}..{s[-1]}" if len(s) > 1 else str(s[0]) for s in stretches if len(s))


def select(text: str, count: int, labels: Sequence[str] = ()) -> list[int]:
    """The indices, out of ``count``, that a selector names. ``$`` is the last.

    >>> select("0..$(2), 1, b", 5, "abcde")
    [0, 2, 4, 1, 1]
    """
    chosen: list[int] = []
    for item in (part.strip() for part in text.split(",")):
        if match := _SELECTION.fullmatch(item):
            ends = [
                count - 1 if end == "$" else int(end) for end in (match[1], match[2] or match[1])
            ]
        else:
            names = [item] if item in labels else item.split("..", 1)
            if not all(name in labels for name in names):
                known = f". The labels are {listed(labels)}" if labels else ""
                raise InputError(f"{excerpt(item)} is not an index, a range or a label{known}")
            ends = [labels.index(names[0]), labels.index(names[-1])]
        if max(ends) >= count or min(ends) < 0:
            raise InputError(f"index {max(ends)} is outside 0..{count - 1}")
        if (step := int(match[3]) if match and match[3] else 1) == 0:
            raise InputError(f"{excerpt(item)} has a step of zero")
        span = _inclusive(ends[0], ends[1], step)
        limits.require_within(len(chosen) + len(span), max(count, limits.VOLUMES), "indices")
        chosen += span
    return chosen
