"""A column of participants.tsv or the like, as people type it: numbers, levels and gaps."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nipype_reml.errors import InputError, listed
from nipype_reml.io.labels import lookalike_notes
from nipype_reml.io.text.cells import (
    DECIMAL_COMMA,
    SHEET_ERROR,
    THOUSANDS,
    comma_doubt,
    decimal_comma_in,
    is_gap,
    point_doubt,
)
from nipype_reml.io.text.decoding import number

_MISSING_CODES = (-9999, -999, -99, 999, 9999)
_CODE_DISTANCE = 3  # one of those is a code if it lies this many ranges from the other values
_CAPPED = re.compile(r"(?:>=?|≥) *([0-9]+)|([0-9]+) *\+")


class CleanedColumn(NamedTuple):
    """A cleaned column. ``values`` has each cell in a uniform spelling, or None if missing.

    ``levels`` has the sidecar's description of each level, and is empty unless the sidecar makes
    the column a factor. ``notes`` are warnings for the user.
    """

    values: list[str | None]
    levels: dict[str, str]
    notes: list[str]


def _key(text: str) -> str | float:
    """The form in which cells are compared: a number if possible, so that 1 equals 1.0."""
    value = number(text)
    return text if value is None else value


def _declared(description: Any) -> dict[str | float, str]:
    """The description of each of the Levels in a column's sidecar entry, by its `_key`."""
    levels = description.get("Levels") if isinstance(description, Mapping) else None
    if isinstance(levels, list):
        levels = dict.fromkeys(map(str, levels), "")
    texts = {}
    for level, meaning in levels.items() if isinstance(levels, Mapping) else ():
        text = meaning.get("Description", "") if isinstance(meaning, Mapping) else meaning
        texts[_key(level.strip())] = text.strip() if isinstance(text, str) else ""
    return texts


def _is_gap_in_column(cell: str, declared: Mapping[str | float, str], cells: Sequence[str]) -> bool:
    """Whether a cell is missing. A declared level is so only if its description says that."""
    meaning = declared.get(_key(cell))
    if meaning and cell.lower() not in ("", "n/a"):
        return is_gap(meaning) and _key(meaning.lower()) != _key(cell.lower())
    if cell == "-" and "+" in cells:
        return False
    if cell == "None":  # Python's, unless the other levels are written like it
        return not any(other.istitle() and other[1:] for other in cells if other != cell)
    return is_gap(cell) or bool(SHEET_ERROR.fullmatch(cell))  # a spreadsheet's error is a gap too


def _as_number(cell: str) -> str | None:
    """The number in a cell, as text with a decimal point ("89+" gives "89"); or None."""
    if capped := _CAPPED.fullmatch(cell):
        return capped[1] or capped[2]
    plain = cell.replace(",", ".") if DECIMAL_COMMA.fullmatch(cell) else cell
    return None if number(plain) is None else plain


def _missing_codes(numbers: set[float]) -> set[float]:
    """The ``numbers``, such as -999, that lie so far from the rest that they mean "missing"."""
    others = numbers.difference(_MISSING_CODES)
    if not others:
        return set()
    least, most = min(others), max(others)
    reach = _CODE_DISTANCE * (most - least)
    lowest = max(least - reach, 0) if least >= 0 else least - reach
    return {code for code in numbers - others if not lowest <= code <= most + reach}


def _numeric_spellings(cells: Sequence[str], notes: list[str]) -> dict[str, str | None]:
    """For each distinct cell of a numeric column, its uniform spelling, or None if missing.

    A cell that is neither a number nor a missing value gets no entry.
    """
    # People type both marks into one column, so only what could be thousands is in doubt.
    ambiguous = [cell for cell in cells if THOUSANDS.fullmatch(cell)]
    if ambiguous and comma_doubt(cells):
        raise InputError(
            f"{ambiguous[0]!r} could have a decimal comma or a thousands separator. "
            "Use a decimal point, and no separator"
        )
    plain = {cell: text for cell in cells if (text := _as_number(cell))}
    notes += [
        f"{cell!r} is taken as {text}" for cell, text in plain.items() if _CAPPED.fullmatch(cell)
    ]
    codes = _missing_codes({float(_key(text)) for text in plain.values()})
    shortest = {_key(text): text for text in sorted(plain.values(), key=len, reverse=True)}
    spellings: dict[str, str | None] = {
        cell: None if _key(text) in codes else shortest[_key(text)] for cell, text in plain.items()
    }
    return spellings | {cell: None for cell in cells if is_gap(cell, among_numbers=True)}


def _levels(
    values: set[str], declared: Mapping[str | float, str], has_units: bool, notes: list[str]
) -> dict[str, str]:
    """The description of each level, or nothing if the column is not a factor.

    Levels that only explain a few of a column's numbers, such as a scale's ends, make no factor.
    """
    undeclared = sorted(value for value in values if _key(value) not in declared)
    if not declared:
        return {}
    are_numbers = all(number(value) is not None for value in values)
    if are_numbers and undeclared and (has_units or 2 * len(undeclared) > len(values)):
        notes.append(
            f"the Levels in its sidecar lack {listed(undeclared, 4)}, so it is treated as numeric"
        )
        return {}
    if undeclared:
        notes.append(f"the Levels in its sidecar lack {listed(list(map(repr, undeclared)), 4)}")
    return {value: declared.get(_key(value), "") for value in values}


def read_column(
    cells: Sequence[str], description: Any = None, decimal_comma: str | None = None
) -> CleanedColumn:
    """Clean a column's cells. ``description`` is its entry in the table's JSON sidecar.

    ``decimal_comma`` is a number with one, if any column of the table has such.

    >>> read_column(["25,5", "89+", "NULL", "-999", "31", "31.0"]).values
    ['25.5', '89', None, None, '31', '31']
    >>> read_column(["EU", "NA", "n/a"], {"Levels": {"EU": "Europe", "NA": "America"}}).values
    ['EU', 'NA', None]
    """
    notes: list[str] = []
    declared = _declared(description)
    distinct = list(dict.fromkeys(cells))
    spellings: dict[str, str | None] = {
        cell: None for cell in distinct if _is_gap_in_column(cell, declared, distinct)
    }
    filled = [cell for cell in distinct if cell not in spellings]
    words = [c for c in filled if _as_number(c) is None and not is_gap(c, among_numbers=True)]
    n_numbers = sum(_as_number(cell) is not None for cell in filled)
    is_coded = all(_key(cell) in declared for cell in filled)
    if n_numbers > len(words) and not (is_coded and None in map(number, filled)):
        if doubt := point_doubt(filled, decimal_comma or decimal_comma_in(filled)):
            raise InputError(doubt)
        spellings |= _numeric_spellings(filled, notes)
    elif doubtful := [c for c in filled if c.lower() == "none" and c not in declared]:
        notes.append(f"{doubtful[0]!r} is taken as a level. If it means missing data, write n/a")
    values = [spellings.get(cell, cell) for cell in cells]
    has_units = isinstance(description, Mapping) and "Units" in description
    levels = _levels({value for value in values if value}, declared, has_units, notes)
    notes += lookalike_notes(dict.fromkeys(filter(None, values), ""), "the levels")
    return CleanedColumn(values, levels, notes)
