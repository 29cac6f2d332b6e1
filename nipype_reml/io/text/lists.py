"""AFNI's compact lists: ``n@v`` and ``a..b`` in matrix headers, and index selectors."""

import re
from collections.abc import Sequence

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, excerpt, listed
from nipype_reml.io.text.decoding import number

_RANGE = re.compile(r"([-+]?[0-9]{1,15})\.\.([-+]?[0-9]{1,15})")
_REPEAT = re.compile(r"([0-9]{1,15})@(.+)")
_INDEX = r"[0-9]{1,15}|\$"
_SELECTION = re.compile(
    rf"(?P<first>{_INDEX})"
    rf"(?:\s*(?:\.\.|-)\s*(?P<last>{_INDEX})(?:\((?P<step>[0-9]{{1,15}})\))?)?"
)


def _inclusive(first: int, last: int, step: int = 1) -> range:
    """The range that includes both ends, counting down if need be."""
    if first <= last:
        return range(first, last + 1, step)
    return range(first, last - 1, -step)


def _progression(item: str) -> tuple[float, int, int]:
    """The first value, the count and the step of one item of a list."""
    if match := _RANGE.fullmatch(item):
        span = _inclusive(int(match[1]), int(match[2]))
        return span.start, len(span), span.step
    if match := _REPEAT.fullmatch(item):
        count = int(match[1])
        value = number(match[2])
    else:
        count = 1
        value = number(item)
    if value is None:
        raise InputError(f"{excerpt(item)} is not a number, n@value or first..last")
    return value, count, 0


def number_list(text: str, limit: int = limits.LIST_ITEMS) -> Floats:
    """Expand a list of at most ``limit`` values.

    >>> number_list("2@0.5, 3..5; 9").tolist()
    [0.5, 0.5, 3.0, 4.0, 5.0, 9.0]
    """
    progressions = [_progression(item) for item in re.findall(r"[^\s,;]+", text)]
    if not progressions:
        return np.zeros(0)
    limits.require_within(sum(count for _, count, _ in progressions), limit, "values in a list")
    pieces = [first + step * np.arange(count) for first, count, step in progressions]
    return np.concatenate(pieces, dtype=float)


def integer_list(text: str, limit: int = limits.VOLUMES) -> Ints:
    """Expand a list as `number_list` does, and refuse all but whole numbers."""
    values = number_list(text, limit)
    invalid = values[(values != np.rint(values)) | (np.abs(values) > 1e15)]
    if invalid.size:
        raise InputError(f"expected whole numbers, found {invalid[0]:g}")
    return values.astype(np.int64)


def compact(values: Sequence[int]) -> str:
    """The inverse of `integer_list`.

    >>> compact([0, 1, 2, 5, 7, 8])
    '0..2,5,7..8'
    """
    breaks = np.flatnonzero(np.diff(values) != 1) + 1
    items = []
    for stretch in np.split(np.asarray(values), breaks):
        if len(stretch) > 1:
            items.append(f"{stretch[0]}..{stretch[-1]}")
        elif len(stretch) == 1:
            items.append(str(stretch[0]))
    return ",".join(items)


def _selected_range(item: str, count: int, labels: Sequence[str]) -> range:
    """The indices of one item of a selector: an index, a label, or a range of either."""
    if match := _SELECTION.fullmatch(item):
        ends = (match["first"], match["last"] or match["first"])
        first, last = (count - 1 if end == "$" else int(end) for end in ends)
        step = int(match["step"] or 1)
    else:
        names = [item] if item in labels else item.split("..", 1)
        if not all(name in labels for name in names):
            hint = f". The labels are {listed(labels)}" if labels else ""
            raise InputError(f"{excerpt(item)} is not an index, a range or a label{hint}")
        first = labels.index(names[0])
        last = labels.index(names[-1])
        step = 1
    if max(first, last) >= count or min(first, last) < 0:
        raise InputError(f"index {max(first, last)} is outside 0..{count - 1}")
    if step == 0:
        raise InputError(f"{excerpt(item)} has a step of zero")
    return _inclusive(first, last, step)


def select(text: str, count: int, labels: Sequence[str] = ()) -> list[int]:
    """The indices, out of ``count``, that a selector names. ``$`` is the last.

    >>> select("0..$(2), 1, b", 5, "abcde")
    [0, 2, 4, 1, 1]
    """
    indices: list[int] = []
    for item in text.split(","):
        span = _selected_range(item.strip(), count, labels)
        limits.require_within(len(indices) + len(span), max(count, limits.VOLUMES), "indices")
        indices += span
    return indices
