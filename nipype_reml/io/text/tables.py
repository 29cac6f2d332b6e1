"""Tables of text and numbers: 1D files, matrices, designs, events and confounds all come here."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.text.decoding import excerpt, number, read_text
from nipype_reml.io.text.separators import DECIMAL_COMMA, Line, splitter

_MISSING = {"", "n/a", "na", "nan", "-nan", "#n/a", "<na>"}
_INFINITE = re.compile(r"[-+−]?inf(?:inity)?", re.I)
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}")
_REPEAT = re.compile(r"([0-9]{1,15})[@*](\S+)")
_SHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)", re.I)
_COMMENT = re.compile(rf"(?:^|\s)(?!{_SHEET_ERROR.pattern})#.*", re.I)
_PLAIN = re.compile(r"[-+0-9.eE ]*")


def is_missing(cell: str, word: bool = False) -> bool:
    """Where a ``word`` is expected, "na" or "nan" may be one: a syllable, say."""
    return cell.lower() in _MISSING and not (word and cell.isalpha() and cell not in ("NA", "NaN"))


def _is_value(cell: str) -> bool:
    special = is_missing(cell) or _INFINITE.fullmatch(cell) or DECIMAL_COMMA.fullmatch(cell)
    return bool(special or _SHEET_ERROR.fullmatch(cell)) or number(cell) is not None


@dataclass(frozen=True)
class Table:
    """Rows of equal length; row i came from line ``lines[i]``. Errors do not name the file."""

    names: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]

    @property
    def width(self) -> int:
        return len(self.rows[0]) if self.rows else len(self.names)

    def find(self, name: str) -> int | None:
        """The column of that name; failing that, of that name in another case or with spaces."""
        for fold in (str, lambda text: re.sub("[ _-]+", "_", text.casefold())):
            found = [k for k, known in enumerate(self.names) if fold(known) == fold(name)]
            if len(found) > 1:
                raise InputError(f"columns {listed([k + 1 for k in found])} are all named {name!r}")
            if found:
                return found[0]
        return None

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def _where(self, row: int, column: int) -> str:
        name = repr(self.names[column]) if self.names else column + 1
        return f"line {self.lines[row]}, column {name}"

    @cached_property
    def _comma_doubt(self) -> str | None:
        """Why a comma in a number cannot be taken as the decimal mark, if it cannot."""
        cells = [cell for row in self.rows for cell in row]
        if any("." in cell and number(cell) is not None for cell in cells):
            return "has a comma, while other numbers have a decimal point"
        if all(_THOUSANDS.fullmatch(cell) for cell in cells if DECIMAL_COMMA.fullmatch(cell)):
            return "could have a decimal comma or a thousands separator. Use a decimal point"
        return None

    def _value(self, row: int, column: int, finite: bool) -> float:
        cell = self.rows[row][column]
        if DECIMAL_COMMA.fullmatch(cell) and self._comma_doubt:
            raise InputError(f"{self._where(row, column)}: {excerpt(cell)} {self._comma_doubt}")
        if (value := number(cell.replace(",", ".", 1))) is not None:
            return value
        if not finite and is_missing(cell):
            return np.nan
        if not finite and _INFINITE.fullmatch(cell):
            return -np.inf if cell[0] in "-−" else np.inf
        found = excerpt(cell) if cell else "an empty cell"
        raise InputError(f"{self._where(row, column)}: expected a number, found {found}")

    def numbers(
        self,
        columns: Sequence[int] | None = None,
        rows: Sequence[int] | None = None,
        *,
        finite: bool = True,
    ) -> Floats:
        """The chosen cells as numbers. Unless ``finite``, a missing value becomes NaN."""
        wanted = range(self.width) if columns is None else columns
        chosen = range(len(self.rows)) if rows is None else rows
        limits.require_within(len(chosen) * len(wanted), limits.TABLE_CELLS, "cells")
        values = np.full((len(chosen), len(wanted)), np.nan)
        for place, row in enumerate(chosen):
            cells = self.rows[row] if columns is None else [self.rows[row][k] for k in columns]
            if _PLAIN.fullmatch(" ".join(cells)):
                with suppress(ValueError):  # the careful reading below says what is wrong
                    values[place] = list(map(float, cells))
        for place in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            values[place] = [self._value(chosen[place], column, finite) for column in wanted]
        return values

    def numbers_with_gaps(self, column: int, name: str) -> Floats:
        """One column, called ``name`` in errors. A missing value is NaN; infinity is refused."""
        values = self.numbers([column], finite=False)[:, 0]
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise InputError(f"line {self.lines[infinite[0]]}: {name} is infinite")
        return values


def _expanded(cells: list[str]) -> list[str]:
    """AFNI's ``n@v``: n cells of v."""
    found: list[str] = []
    for cell in cells:
        repeat = _REPEAT.fullmatch(cell)
        count, value = (int(repeat[1]), repeat[2]) if repeat else (1, cell)
        limits.require_within(len(found) + count, limits.VOLUMES, "values in a line")
        found += [value] * count
    return found


def _filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _first_row_of_numbers(rows: list[list[str]]) -> int:
    """Lines above it are titles or names."""
    for place, cells in enumerate(rows):
        filled = [cell for cell in cells if cell]
        words = [cell for cell in filled if not _is_value(cell)]
        is_title = bool(words) and words[0] == filled[0] and len(cells) != len(rows[-1])
        if not words or (2 * len(words) < len(filled) and not is_title):
            return place
        if all(re.match(r"[-+−.]?[0-9][-+0-9.,]*$", word) for word in words):
            return place  # a mistyped number, not a name
    raise InputError("it holds no row of numbers")


def _header_row(rows: list[list[str]]) -> int:
    """The first line that is about as wide as the table. Lines above it are titles."""
    width = max(_filled_width(cells) for cells in rows[-50:][len(rows) > 2 :])
    for place, cells in enumerate(rows):
        filled = sum(map(bool, cells))
        if min(width, 2) <= filled and width - 1 <= _filled_width(cells) <= len(rows[-1]) + 1:
            return place
    return 0


def _rectangular(names: list[str], rows: list[list[str]], lines: list[int]) -> Table:
    """Allow separators at the ends of lines, and no other difference in length."""
    width = max(_filled_width(cells) for cells in (names, *rows[:1]))
    width = max([width, *(min(_filled_width(cells), len(rows[0])) for cells in rows)])
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) < width or _filled_width(cells) > width:
            count = len(cells) if len(cells) < width else _filled_width(cells)
            raise InputError(f"line {line} has {count} values, but the table has {width} columns")
        del cells[width:]
    return Table(tuple(names[:width] + [""] * (width - len(names))) if names else (), rows, lines)


def _content(text: str, has_header: bool, first_line: int) -> list[Line]:
    """The lines that are neither blank nor comments.

    Below a header, a line of separated cells is a row even if it starts with ``#``: dropping
    it would lose an event in silence.
    """
    content: list[Line] = []
    for line, raw in enumerate(text.split("\n"), first_line):
        if "#" in raw and not has_header:
            raw = _COMMENT.sub("", raw)
        elif _COMMENT.match(raw.lstrip()):
            cells = [len(re.findall("[\t,;]", one)) for _, one in (*content[-1:], (line, raw))]
            raw = raw if content and cells[0] == cells[1] > 0 else ""
        if raw.strip().strip('\t;, "') and not raw.lstrip().startswith("//"):
            content.append((line, raw))
    return content


def parse_table(text: str, *, has_header: bool = False, first_line: int = 1) -> Table:
    """Split text into cells.

    With ``has_header``, a line of names is expected and cells may be words. Without it, the
    cells are numbers, above which there may be names or a title. ``#`` starts a comment.

    >>> parse_table("motion\\nx;y\\n1,5;2\\n0,25;3").numbers().tolist()
    [[1.5, 2.0], [0.25, 3.0]]
    """
    limits.require_within(text.count("\n"), limits.TABLE_CELLS // 4, "lines")
    content = _content(text, has_header, first_line)
    if not content:
        raise InputError("it holds no table")
    split, rows, cells = splitter(content, has_header), [], 0
    for line, raw in content:
        with about(f"line {line}"):
            repeats = not has_header and ("@" in raw or "*" in raw)
            rows.append(_expanded(split(raw)) if repeats else split(raw))
            limits.require_within(cells := cells + len(rows[-1]), limits.TABLE_CELLS, "cells")
    start = _header_row(rows) + 1 if has_header else _first_row_of_numbers(rows)
    names, rows = rows[start - 1] if start else [], rows[start:]
    if has_header:
        if rows and all(len(row) == len(names) + 1 and row[-1] for row in rows):
            names = ["", *names]  # R leaves out the heading of its row names
    else:
        while all(len(row) > 1 and not row[0] for row in rows):
            rows = [row[1:] for row in rows]  # indentation
        if _filled_width(names) != _filled_width(rows[0]) and len(names) != len(rows[0]):
            names = []
    return _rectangular(names, rows, [line for line, _ in content[start:]])


def read_table(path: str | Path, *, has_header: bool = False) -> Table:
    text = read_text(path)
    with about(path):
        return parse_table(text, has_header=has_header)
