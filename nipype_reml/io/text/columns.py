"""A column of participants.tsv or the like, as people type it: numbers, levels, missing data."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nipype_reml.errors import InputError, listed
from nipype_reml.io.labels import lookalike_notes
from nipype_reml.io.text.cells import (
    DECIMAL_COMMA,
    SHEET_ERROR,
    THOUSANDS,
    comma_ambiguity,
    decimal_comma_in,
    is_gap,
    point_ambiguity,
)
from nipype_reml.io.text.decoding import number

_MISSING_CODES = (-9999, -999, -99, 999, 9999)
# One of those numbers means "missing" if it lies this many times the range from the other values.
_CODE_DISTANCE = 3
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


def _declared_levels(description: Any) -> dict[str | float, str]:
    """The description of each of the Levels in a column's sidecar entry, by its `_key`."""
    levels = description.get("Levels") if isinstance(description, Mapping) else None
    if isinstance(levels, list):
        levels = dict.fromkeys(map(str, levels), "")
    if not isinstance(levels, Mapping):
        return {}
    texts = {}
    for level, meaning in levels.items():
        text = meaning.get("Description", "") if isinstance(meaning, Mapping) else meaning
        texts[_key(level.strip())] = text.strip() if isinstance(text, str) else ""
    return texts


def _is_missing_in_column(
    cell: str, declared: Mapping[str | float, str], cells: Sequence[str]
) -> bool:
    """Whether a cell is missing data. A declared level is, only if its description says so."""
    meaning = declared.get(_key(cell))
    if meaning and cell.lower() not in ("", "n/a"):
        return is_gap(meaning) and _key(meaning.lower()) != _key(cell.lower())
    if cell == "-" and "+" in cells:
        return False
    if cell == "None":  # Python's, unless the other levels are written like it
        others = [other for other in cells if other != cell]
        return not any(other.istitle() and len(other) > 1 for other in others)
    return is_gap(cell) or bool(SHEET_ERROR.fullmatch(cell))  # a spreadsheet's error counts too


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
    margin = _CODE_DISTANCE * (most - least)
    lowest, highest = least - margin, most + margin
    if least >= 0:
        lowest = max(lowest, 0)  # a negative code always stands out among such values
    return {code for code in numbers - others if not lowest <= code <= highest}


def _numeric_spellings(cells: Sequence[str], notes: list[str]) -> dict[str, str | None]:
    """For each distinct cell of a numeric column, its uniform spelling, or None if missing.

    A cell that is neither a number nor a missing value gets no entry.
    """
    # People type both marks into one column, so only what could be thousands is ambiguous.
    ambiguous = [cell for cell in cells if THOUSANDS.fullmatch(cell)]
    if ambiguous and comma_ambiguity(cells):
        raise InputError(
            f"{ambiguous[0]!r} could have a decimal comma or a thousands separator. "
            "Use a decimal point, and no separator"
        )
    number_texts = {}
    for cell in cells:
        text = _as_number(cell)
        if not text:
            continue
        number_texts[cell] = text
        if _CAPPED.fullmatch(cell):
            notes.append(f"{cell!r} is taken as {text}")
    codes = _missing_codes({float(_key(text)) for text in number_texts.values()})
    # Of the ways in which one number is written, such as 31 and 31.0, the shortest wins.
    longest_first = sorted(number_texts.values(), key=len, reverse=True)
    shortest = {_key(text): text for text in longest_first}

    spellings: dict[str, str | None] = {}
    for cell, text in number_texts.items():
        value = _key(text)
        spellings[cell] = None if value in codes else shortest[value]
    for cell in cells:
        if is_gap(cell, among_numbers=True):
            spellings[cell] = None
    return spellings


def _levels(
    values: set[str], declared: Mapping[str | float, str], has_units: bool, notes: list[str]
) -> dict[str, str]:
    """The description of each level, or nothing if the column is not a factor.

    Levels that only explain a few of a column's numbers, such as a scale's ends, make no factor.
    """
    if not declared:
        return {}
    undeclared = sorted(value for value in values if _key(value) not in declared)
    are_numbers = all(number(value) is not None for value in values)
    mostly_undeclared = 2 * len(undeclared) > len(values)
    if are_numbers and undeclared and (has_units or mostly_undeclared):
        notes.append(
            f"the Levels in its sidecar lack {listed(undeclared, 4)}, so it is treated as numeric"
        )
        return {}
    if undeclared:
        quoted = [repr(value) for value in undeclared]
        notes.append(f"the Levels in its sidecar lack {listed(quoted, 4)}")
    return {value: declared.get(_key(value), "") for value in values}


def _is_numeric(cells: Sequence[str], declared: Mapping[str | float, str]) -> bool:
    """Whether the distinct, non-missing ``cells`` of a column are numbers, rather than levels."""
    all_declared = all(_key(cell) in declared for cell in cells)
    if all_declared and any(number(cell) is None for cell in cells):
        return False
    n_numbers = n_words = 0
    for cell in cells:
        if _as_number(cell) is not None:
            n_numbers += 1
        elif not is_gap(cell, among_numbers=True):
            n_words += 1
    return n_numbers > n_words


def read_column(
    cells: Sequence[str], description: Any = None, decimal_comma: str | None = None
) -> CleanedColumn:
    """Clean a column's cells. ``description`` is its entry in the table's JSON sidecar.

    ``decimal_comma`` is a cell of the same table that has a decimal comma, if there is one.

    >>> read_column(["25,5", "89+", "NULL", "-999", "31", "31.0"]).values
    ['25.5', '89', None, None, '31', '31']
    >>> read_column(["EU", "NA", "n/a"], {"Levels": {"EU": "Europe", "NA": "America"}}).values
    ['EU', 'NA', None]
    """
    notes: list[str] = []
    declared = _declared_levels(description)
    distinct = list(dict.fromkeys(cells))
    spellings: dict[str, str | None] = {
        cell: None for cell in distinct if _is_missing_in_column(cell, declared, distinct)
    }
    filled = [cell for cell in distinct if cell not in spellings]
    if _is_numeric(filled, declared):
        ambiguity = point_ambiguity(filled, decimal_comma or decimal_comma_in(filled))
        if ambiguity:
            raise InputError(ambiguity)
        spellings |= _numeric_spellings(filled, notes)
    else:
        nones = [cell for cell in filled if cell.lower() == "none" and cell not in declared]
        if nones:
            notes.append(f"{nones[0]!r} is taken as a level. If it means missing data, write n/a")
    values = [spellings.get(cell, cell) for cell in cells]
    has_units = isinstance(description, Mapping) and "Units" in description
    present = [value for value in values if value]
    levels = _levels(set(present), declared, has_units, notes)
    notes += lookalike_notes(dict.fromkeys(present, ""), "the levels")
    return CleanedColumn(values, levels, notes)
