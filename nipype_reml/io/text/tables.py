"""Tables of text and numbers: 1D files, matrices, designs, events and confounds all come here."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, excerpt, listed
from nipype_reml.io.text.cells import (
    DECIMAL_COMMA,
    SHEET_ERROR,
    comma_ambiguity,
    decimal_comma_in,
    is_gap,
    is_missing,
    is_numeral,
    point_ambiguity,
)
from nipype_reml.io.text.decoding import number, read_text
from nipype_reml.io.text.separators import Line, splitter, whole_records

_INFINITE = re.compile(r"[-+−]?inf(?:inity)?", re.I)
_REPEAT = re.compile(r"([0-9]{1,15})[@*](\S+)")
_COMMENT = re.compile(rf"(?:^|\s)(?!{SHEET_ERROR.pattern})#.*", re.I)
_LIKE_A_NUMBER = re.compile(r"[-+−.]?[0-9][-+0-9.,]*$")
_CELLS_AT_ONCE = 50
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE ]*")


def _is_value(cell: str) -> bool:
    """Whether a cell stands for a number, even a missing or broken one, and not for a name."""
    if is_missing(cell) or number(cell) is not None:
        return True
    return any(pattern.fullmatch(cell) for pattern in (_INFINITE, DECIMAL_COMMA, SHEET_ERROR))


def _folded(name: str) -> str:
    """A name without regard to case, or to what separates its words."""
    return re.sub("[ _-]+", "_", name.casefold())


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
        """The index of the column ``name``, or None.

        Failing an exact match, case is ignored, and spaces, hyphens and underscores count alike.
        """
        columns = [column for column, known in enumerate(self.names) if known == name]
        if not columns:
            folded = _folded(name)
            columns = [
                column for column, known in enumerate(self.names) if _folded(known) == folded
            ]
        if len(columns) > 1:
            positions = listed([column + 1 for column in columns])
            raise InputError(f"columns {positions} are all named {name!r}")
        return columns[0] if columns else None

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def _name(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column + 1)

    def _where(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self._name(column)}"

    @cached_property
    def _comma_ambiguity(self) -> str | None:
        return comma_ambiguity(list(chain.from_iterable(self.rows)))

    @cached_property
    def decimal_comma(self) -> str | None:
        """A cell whose comma can only be a decimal mark, if there is one."""
        rows_with_comma = (row for row in self.rows if "," in "".join(row))
        return decimal_comma_in(chain.from_iterable(rows_with_comma))

    @cached_property
    def _point_ambiguity(self) -> str | None:
        if not self.decimal_comma:
            return None
        return point_ambiguity(chain.from_iterable(self.rows), self.decimal_comma)

    def _refuse_ambiguous_points(self, columns: Sequence[int]) -> None:
        for column in columns:
            ambiguity = point_ambiguity(self.texts(column), self.decimal_comma)
            if ambiguity:
                raise InputError(f"column {self._name(column)}: {ambiguity}")

    def _value(self, row: int, column: int, finite: bool) -> float:
        cell = self.rows[row][column]
        if DECIMAL_COMMA.fullmatch(cell) and self._comma_ambiguity:
            raise InputError(f"{self._where(row, column)}: {excerpt(cell)} {self._comma_ambiguity}")
        value = number(cell.replace(",", ".", 1))
        if value is not None:
            return value
        if not finite and is_missing(cell):
            return np.nan
        if not finite and _INFINITE.fullmatch(cell):
            return -np.inf if cell[0] in "-−" else np.inf
        content = excerpt(cell) if cell else "an empty cell"
        raise InputError(f"{self._where(row, column)}: expected a number, found {content}")

    def numbers(
        self,
        columns: Sequence[int] | None = None,
        rows: Sequence[int] | None = None,
        *,
        finite: bool = True,
    ) -> Floats:
        """Read cells as numbers.

        Parameters
        ----------
        columns, rows
            The indices to take; by default all. Other cells need not be numbers.
        finite
            Whether to refuse missing and infinite values. Otherwise a missing value is NaN.

        Returns
        -------
        array of shape (rows, columns)
        """
        column_indices = range(self.width) if columns is None else columns
        row_indices = range(len(self.rows)) if rows is None else rows
        limits.require_within(len(row_indices) * len(column_indices), limits.TABLE_CELLS, "cells")
        if self._point_ambiguity:
            self._refuse_ambiguous_points(column_indices)
        values = np.full((len(row_indices), len(column_indices)), np.nan)
        # Most stretches of rows hold plain numbers, which `float` reads fast.
        step = _CELLS_AT_ONCE // max(len(column_indices), 1) + 1
        for start in range(0, len(row_indices), step):
            stretch = [self.rows[row] for row in row_indices[start : start + step]]
            cells = [row[column] for row in stretch for column in column_indices]
            if _PLAIN_NUMBERS.fullmatch(" ".join(cells)):
                with suppress(ValueError):
                    values[start : start + step].flat[:] = list(map(float, cells))
        # The others are read cell by cell, which also says what is wrong.
        for position in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            row = row_indices[position]
            values[position] = [self._value(row, column, finite) for column in column_indices]
        return values

    def holds_numbers(self, column: int) -> bool:
        """Whether a column has only numbers and missing values. "none" needs numbers beside it."""
        words = [cell for cell in self.texts(column) if not is_missing(cell, word=True)]
        filled = [cell for cell in words if not is_gap(cell, among_numbers=True)]
        if not filled:
            return not words
        return all(is_numeral(cell) for cell in filled)

    def numbers_with_gaps(self, column: int, name: str) -> Floats:
        """One column as numbers, NaN where missing. Infinity is refused, under this ``name``."""
        cells = self.texts(column)
        gaps = {cell for cell in cells if not is_numeral(cell) and is_gap(cell, among_numbers=True)}
        filled = [row for row, cell in enumerate(cells) if cell not in gaps]
        values = np.full(len(cells), np.nan)
        values[filled] = self.numbers([column], filled, finite=False)[:, 0]
        infinite = np.flatnonzero(np.isinf(values))
        if infinite.size:
            raise InputError(f"line {self.lines[infinite[0]]}: {name} is infinite")
        return values


def _expand_repeats(cells: list[str]) -> list[str]:
    """Expand AFNI's ``n@v`` and ``n*v`` to n cells of v."""
    expanded: list[str] = []
    for cell in cells:
        count = 1
        if match := _REPEAT.fullmatch(cell):
            count = int(match[1])
            cell = match[2]
        limits.require_within(len(expanded) + count, limits.VOLUMES, "values in a line")
        expanded += [cell] * count
    return expanded


def _filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _first_row_of_numbers(rows: list[list[str]]) -> int:
    """The index of the row at which the numbers start. Rows above it are titles or names."""
    for index, cells in enumerate(rows):
        filled = [cell for cell in cells if cell]
        words = [cell for cell in filled if not _is_value(cell)]
        if all(_LIKE_A_NUMBER.match(word) for word in words):
            return index  # no words, or only mistyped numbers
        is_mostly_numbers = 2 * len(words) < len(filled)
        is_title = words[0] == filled[0] and len(cells) != len(rows[-1])
        if is_mostly_numbers and not is_title:
            return index
    raise InputError("it holds no row of numbers")


def _header_row(rows: list[list[str]]) -> int:
    """The index of the first row that is about as wide as the table. Rows above it are titles."""
    last_rows = rows[-50:]
    if len(rows) > 2:
        last_rows = last_rows[1:]  # the first may be a title
    width = max(_filled_width(cells) for cells in last_rows)
    for index, cells in enumerate(rows):
        row_width = _filled_width(cells)
        has_index = width == 2 and row_width == 2  # pandas gives its index no name
        n_filled = 2 if has_index else sum(map(bool, cells))
        is_about_as_wide = width - 1 <= row_width <= len(rows[-1]) + 1
        if n_filled >= min(width, 2) and is_about_as_wide:
            return index
    return 0


def _rectangular(names: list[str], rows: list[list[str]], lines: list[int]) -> Table:
    """Make a table. Separators may trail a line, but any other difference in length is refused."""
    width = _filled_width(names)
    for cells in rows:
        width = max(width, min(_filled_width(cells), len(rows[0])))
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) < width or _filled_width(cells) > width:
            count = len(cells) if len(cells) < width else _filled_width(cells)
            raise InputError(f"line {line} has {count} values, but the table has {width} columns")
        del cells[width:]
    if names:
        names = names[:width] + [""] * (width - len(names))
    return Table(tuple(names), rows, lines)


def _count_separators(text: str) -> int:
    return len(re.findall("[\t,;]", text))


def _content_lines(text: str, has_header: bool, first_line: int) -> list[Line]:
    """The lines that are neither blank nor comments.

    Below a header, a line of separated cells is a row even if it starts with ``#``: dropping
    it would lose an event in silence.
    """
    content: list[Line] = []
    lines = list(enumerate(text.split("\n"), first_line))
    may_have_quoted_cells = has_header and '"' in text
    records = whole_records(lines) if may_have_quoted_cells else lines
    for line, raw in records:
        if "#" in raw and not has_header:
            raw = _COMMENT.sub("", raw)
        elif _COMMENT.match(raw.lstrip()):
            separators_above = _count_separators(content[-1][1]) if content else 0
            if not separators_above or _count_separators(raw) != separators_above:
                continue
        is_blank = not raw.strip().strip('\t;, "')
        if not is_blank and not raw.lstrip().startswith("//"):
            content.append((line, raw))
    return content


def _split_lines(content: list[Line], has_header: bool) -> list[list[str]]:
    split = splitter(content, has_header)
    rows = []
    n_cells = 0
    for line, raw in content:
        with about(f"line {line}"):
            cells = split(raw)
            if not has_header and ("@" in raw or "*" in raw):
                cells = _expand_repeats(cells)
            n_cells += len(cells)
            limits.require_within(n_cells, limits.TABLE_CELLS, "cells")
        rows.append(cells)
    return rows


def parse_table(text: str, *, has_header: bool = False, first_line: int = 1) -> Table:
    """Split text into cells.

    With ``has_header``, a line of names is expected and cells may be words. Without it, the
    cells are numbers, above which there may be names or a title. ``#`` starts a comment.

    >>> parse_table("motion\\nx;y\\n1,5;2\\n0,25;3").numbers().tolist()
    [[1.5, 2.0], [0.25, 3.0]]
    """
    limits.require_within(text.count("\n"), limits.TABLE_CELLS // 4, "lines")
    content = _content_lines(text, has_header, first_line)
    if not content:
        raise InputError("it holds no table")
    rows = _split_lines(content, has_header)
    start = _header_row(rows) + 1 if has_header else _first_row_of_numbers(rows)
    names = rows[start - 1] if start else []
    rows = rows[start:]
    if has_header:
        if rows and all(len(row) == len(names) + 1 and row[-1] for row in rows):
            names = ["", *names]  # R leaves out the heading of its row names
    else:
        while all(len(row) > 1 and not row[0] for row in rows):
            rows = [row[1:] for row in rows]  # indentation
        if _filled_width(names) != _filled_width(rows[0]) and len(names) != len(rows[0]):
            names = []  # it was a title
    return _rectangular(names, rows, [line for line, _ in content[start:]])


def read_table(path: str | Path, *, has_header: bool = False, may_be_empty: bool = False) -> Table:
    """Read a file with `parse_table`. Errors in splitting it name the file."""
    text = read_text(path, may_be_empty)
    if may_be_empty and not _content_lines(text, has_header, 1):
        return Table((), [], [])
    with about(path):
        return parse_table(text, has_header=has_header)


def cell_text(value: object) -> str:
    """A value as a cell of a BIDS table: floats get 7 digits, and NaN becomes ``n/a``."""
    if not isinstance(value, float):
        return str(value)
    return "n/a" if np.isnan(value) else f"{value:.7g}"


def tsv_text(rows: Sequence[Sequence[str]]) -> str:
    """The rows as TSV text. A cell that holds a tab or a line break is quoted."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
