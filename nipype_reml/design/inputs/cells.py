"""A table's cells as numbers or as text."""

from collections.abc import Sequence

import numpy as np

from nipype_reml.io.text.decoding import number


def level_name(value: float) -> str:
    """A number as the name of a factor's level: 2.0 is "2"."""
    return str(int(value)) if value % 1 == 0 else repr(float(value))


def _as_text(cell: str | float | None) -> str | None:
    return level_name(cell) if isinstance(cell, float | int) else cell


def typed(cells: Sequence[str | float | None]) -> np.ndarray:
    """A float array if every cell that is not None is a number, and else an array of strings."""
    numbers = []
    for cell in cells:
        if cell is None:
            numbers.append(np.nan)
            continue
        value = number(cell) if isinstance(cell, str) else cell
        if value is None:
            return np.array(list(map(_as_text, cells)), object)
        numbers.append(value)
    return np.array(numbers, float)
