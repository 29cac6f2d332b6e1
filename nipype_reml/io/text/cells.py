"""The rules by which every table's cells are read: missing values and decimal commas."""

import re
from collections.abc import Iterable, Sequence

from nipype_reml.io.text.decoding import number

SIGN = "[-+−]?"
DECIMAL_COMMA = re.compile(rf"{SIGN}[0-9]*,[0-9]+(?:[eEdD]{SIGN}[0-9]+)?")
THOUSANDS = re.compile(rf"{SIGN}[1-9][0-9]{{0,2}},[0-9]{{3}}")
_THOUSANDS_POINT = re.compile(rf"{SIGN}[1-9][0-9]{{0,2}}\.[0-9]{{3}}")
SHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)", re.I)
_MISSING = {"", "n/a", "na", "nan", "-nan", "#n/a", "<na>"}
_HAND_TYPED_MISSING = re.compile(
    r"n[./\\ ]?a\.?|n[./]d\.?|nat|null|missing|unknown|not (?:available|known|recorded)|[-–—.?]+",
    re.I,
)
# In a column of words, these may be the levels of a factor.
_MISSING_AMONG_NUMBERS = re.compile("none|nil|nd|unk|x|not applicable", re.I)
_NUMERAL = re.compile(rf"{SIGN}[0-9.,]*[0-9]\.?(?:[eEdD][-+]?[0-9]+)?")


def is_missing(cell: str, word: bool = False) -> bool:
    """Whether a cell marks a missing value, as programs write one.

    Where a ``word`` is expected, "na" or "nan" may be one (a syllable, say). Of the marks that
    are all letters, only "NA" and "NaN" count then.
    """
    if word and cell.isalpha():
        return cell in ("NA", "NaN")
    return cell.lower() in _MISSING


def is_gap(cell: str, among_numbers: bool = False) -> bool:
    """Whether a cell marks a missing value, as programs or people write one.

    Words such as "none" count only ``among_numbers``, since elsewhere they may be levels.

    >>> is_gap("-"), is_gap("NULL"), is_gap("none"), is_gap("none", among_numbers=True)
    (True, True, False, True)
    """
    if among_numbers and _MISSING_AMONG_NUMBERS.fullmatch(cell):
        return True
    return is_missing(cell) or bool(_HAND_TYPED_MISSING.fullmatch(cell))


def is_numeral(cell: str) -> bool:
    """Whether a cell is written as a number, with a decimal point or a decimal comma."""
    return bool(_NUMERAL.fullmatch(cell))


def comma_ambiguity(cells: Sequence[str]) -> str | None:
    """Why the commas in ``cells`` cannot be read as decimal marks; None if they can."""
    if any("." in cell and number(cell) is not None for cell in cells):
        return "has a comma, while other numbers have a decimal point"
    with_comma = (cell for cell in cells if DECIMAL_COMMA.fullmatch(cell))
    if all(THOUSANDS.fullmatch(cell) for cell in with_comma):
        return "could have a decimal comma or a thousands separator. Use a decimal point"
    return None


def decimal_comma_in(cells: Iterable[str]) -> str | None:
    """The first cell whose comma can only be a decimal mark, if any."""
    for cell in cells:
        if "," in cell and DECIMAL_COMMA.fullmatch(cell) and not THOUSANDS.fullmatch(cell):
            return cell
    return None


def point_ambiguity(cells: Iterable[str], decimal_comma: str | None) -> str | None:
    """Why the points in ``cells`` cannot be read as decimal marks; None if they can.

    ``decimal_comma`` is a cell of the same table that has a decimal comma, if there is one.

    >>> point_ambiguity(["980", "1.200"], "25,5")[:50]
    "'1.200' could have a decimal point or a thousands "
    >>> point_ambiguity(["0.980", "1.200"], "25,5")
    """
    with_point = [cell for cell in cells if "." in cell and number(cell) is not None]
    if not decimal_comma or not with_point:
        return None
    if not all(_THOUSANDS_POINT.fullmatch(cell) for cell in with_point):
        return None
    return (
        f"{with_point[0]!r} could have a decimal point or a thousands separator, since "
        f"{decimal_comma!r} has a decimal comma. Use decimal points throughout, and no separator"
    )
