"""AFNI's .xmat.1D: a design matrix under a header of attributes."""

import re
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus, StimulusResponse
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, about, excerpt
from nipype_reml.io.images.attributes import escape, unescape
from nipype_reml.io.text.decoding import number
from nipype_reml.io.text.lists import compact, integer_list, number_list
from nipype_reml.io.text.oned import matrix_lines
from nipype_reml.io.text.tables import parse_table

_OPENING = re.compile(r"^[ \t#]*<\s*matrix\b", re.I | re.M)
_CLOSING = re.compile(r"<\s*/\s*matrix", re.I)
_GAP = re.compile(r"[\s#]*")
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"'>]+))""")
# FitLins escapes nothing in CommandLine, so where that has a line to itself it takes all of it.
_COMMAND = re.compile(r"""CommandLine\s*=\s*(["'])(.*)\1[ \t]*$""", re.I | re.M)
# Attributes that we need, and so must not be swallowed as part of that line.
_NEEDED = re.compile(r"\b(?:ni_\w+|GoodList|NRowFull|RunStart|N?Stim\w*|N?Glt\w*)\s*=", re.I)


def is_xmat(text: str) -> bool:
    """Whether the text has a ``<matrix`` header."""
    return _OPENING.search(text) is not None


def _skip_gap(text: str, position: int) -> int:
    """The first position from here on that is neither white space nor ``#``."""
    gap = _GAP.match(text, position)
    assert gap
    return gap.end()


class _Header:
    """A matrix file's attributes, by name in any case. ``end`` is where the numbers begin."""

    def __init__(self, text: str) -> None:
        opening = _OPENING.search(text)
        if not opening:
            raise InputError("it has no <matrix> header")
        self.values: dict[str, str] = {}
        position = _skip_gap(text, opening.end())
        while not text.startswith(">", position):
            position = self._read_attribute(text, position)
            position = _skip_gap(text, position)
        self.end = position + 1

    def _read_attribute(self, text: str, position: int) -> int:
        """Record the attribute that starts at ``position``, and return where it ends."""
        command = _COMMAND.match(text, position)
        if command and not _NEEDED.search(command[0]):
            self.values["commandline"] = command[2]
            return command.end()
        match = _ATTRIBUTE.match(text, position)
        if not match:
            rest = text[position : position + 80]
            culprit = excerpt(rest.split("\n")[0]) if rest else "the end"
            line = text.count("\n", 0, position) + 1
            raise InputError(f'line {line}: expected name = "value" or >, found {culprit}')
        name = re.sub(r"_0+(?=[0-9])", "_", match[1].lower())  # GltMatrix_000001 is gltmatrix_1
        value = match[2] or match[3] or match[4] or ""
        value = re.sub(r"\n[ \t]*#", "\n", value).strip()
        if self.values.setdefault(name, value) != value:
            raise InputError(f"its header gives {match[1]} twice, with different values")
        return match.end()

    def __contains__(self, name: str) -> bool:
        return name.lower() in self.values

    def text(self, name: str) -> str:
        if name not in self:
            raise InputError(f"its header lacks {name}")
        return self.values[name.lower()]

    def integers(self, name: str, count: int | None = None) -> Ints:
        text = self.text(name)
        with about(name):
            values = integer_list(text)
            if count is not None and len(values) != count:
                raise InputError(f"expected {count} values, found {len(values)}")
        return values

    def count(self, name: str) -> int:
        """An attribute's single integer; zero if the attribute is absent."""
        return int(self.integers(name, 1)[0]) if name in self else 0

    def labels(self, name: str, count: int) -> list[str]:
        # An entity ends in a semicolon too, so hide those while splitting.
        text = re.sub(r"&(amp|lt|gt|quot|apos|#\w+);", "&\\1\0", self.text(name))
        parts = text.split(";") if ";" in text or count == 1 else text.split()
        labels = [unescape(part.strip().replace("\0", ";")) for part in parts if part.strip()]
        if len(labels) != count:
            raise InputError(f"{name}: expected {count} labels, found {len(labels)}")
        return labels


def _matrix(text: str, header: _Header) -> Floats:
    closing = _CLOSING.search(text, header.end)
    body = text[header.end : closing.start() if closing else None]
    matrix = _plain_numbers(body)
    if matrix is None:
        table = parse_table(body, first_line=text.count("\n", 0, header.end) + 1)
        _check_shape(header, len(table.rows), table.width)
        return table.numbers()
    _check_shape(header, *matrix.shape)
    limits.require_within(matrix.size, limits.TABLE_CELLS, "cells")
    return matrix


def _plain_numbers(body: str) -> Floats | None:
    """Read a body of plain, finite numbers fast. None if it has to be read cell by cell."""
    if not body.isascii() or not re.search(r"(?m)^ *[-0-9]", body):
        return None
    try:
        matrix = np.loadtxt(body.splitlines(), ndmin=2)
    except ValueError:
        return None
    return matrix if np.isfinite(matrix).all() else None


def _check_shape(header: _Header, n_rows: int, width: int) -> None:
    limits.require_within(width, limits.COLUMNS, "columns")
    declared_rows = header.count("ni_dimen")
    if "ni_dimen" in header and declared_rows != n_rows:
        hint = "; it may be truncated" if declared_rows > n_rows else ""
        raise InputError(f"its header says {declared_rows} rows, but it holds {n_rows}{hint}")
    declared = re.fullmatch(r"([0-9]{1,15})\s*\*\s*\w+", header.values.get("ni_type", ""))
    if declared and int(declared[1]) != width:
        raise InputError(f"its header says {declared[1]} columns, but it holds {width}")


def _stimuli(header: _Header) -> tuple[Stimulus, ...]:
    count = header.count("Nstim")
    if not count:
        return ()
    first_columns = header.integers("StimBots", count).tolist()
    last_columns = header.integers("StimTops", count).tolist()
    names = header.labels("StimLabels", count)
    return tuple(map(Stimulus, names, first_columns, last_columns))


def _responses(header: _Header, n_columns: int) -> tuple[StimulusResponse, ...]:
    """Each stimulus's response model, from the header's Basis attributes.

    A fit needs none of them, so an incomplete one is left out and not refused.
    """
    is_rescaled = "-basis_normall" in header.values.get("commandline", "")
    responses = []
    for key, formula in header.values.items():
        number = key.removeprefix("basisformula_")
        if number == key or not number.isdecimal():
            continue
        name = unescape(header.values.get(f"basisname_{number}", ""))
        option = unescape(header.values.get(f"basisoption_{number}", ""))
        span = unescape(header.values.get(f"basiscolumns_{number}", ""))
        columns = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", span)
        if columns and int(columns[1]) <= int(columns[2]) < n_columns:
            first, last = map(int, columns.groups())
            responses.append(
                StimulusResponse(int(number), name, option, formula, first, last, is_rescaled)
            )
    return tuple(responses)


def _glts(header: _Header, n_columns: int) -> list[Glt]:
    """The header's GLTs. Each GltMatrix lists its numbers of rows and columns, then weights."""
    count = header.count("Nglt")
    if not count:
        return []
    glts = []
    cells_left = limits.GLT_CELLS
    for index, label in enumerate(header.labels("GltLabels", count)):
        text = header.text(f"GltMatrix_{index}")
        with about(f"GltMatrix_{index:06d}"):
            values = number_list(text, cells_left)
            shape = values[:2].tolist()
            weights = values[2:]
            if not len(weights) or shape[1] != n_columns or shape[0] * n_columns != len(weights):
                raise InputError(
                    f"expected the number of rows, the number of columns ({n_columns}), "
                    f"and then rows × columns weights; found {shape} and {len(weights)} weights"
                )
            if len(weights) % n_columns:
                raise InputError(
                    f"{len(weights)} weights do not fill whole rows of {n_columns} columns"
                )
        glts.append(Glt(label, weights.reshape(-1, n_columns)))
        cells_left -= len(values)
    return glts


def parse_xmat(text: str) -> tuple[Design, list[Glt]]:
    """Parse a matrix file into its design, and the GLTs that its header holds."""
    header = _Header(text)
    matrix = _matrix(text, header)
    run_starts = header.integers("RunStart") if "RunStart" in header else np.zeros(1, int)
    n_volumes = int(header.integers("NRowFull", 1)[0])
    timeline = Timeline(n_volumes, header.integers("GoodList"), run_starts)
    n_columns = matrix.shape[1]
    labels = header.labels("ColumnLabels", n_columns) if "ColumnLabels" in header else []
    tr = number(header.values.get("rowtr", ""))
    responses = _responses(header, n_columns)
    design = Design(matrix, timeline, tuple(labels), _stimuli(header), tr, responses=responses)
    return design, _glts(header, n_columns)


def command_of(text: str) -> str:
    """The command that made a matrix file, if its header records one."""
    return unescape(_Header(text).values.get("commandline", "")).strip()


def _join_labels(labels: Sequence[str]) -> str:
    """Join labels for the header. Spaces and semicolons, at which AFNI splits, are escaped."""

    def protect(match: re.Match[str]) -> str:
        is_entity = len(match[0]) > 1
        return match[0] if is_entity else f"&#{ord(match[0])};"

    return " ; ".join(re.sub(r"&\w+;|[\s;]", protect, escape(label)) for label in labels)


def write_xmat(file: BinaryIO, design: Design, glts: Sequence[Glt] = ()) -> None:
    """Write a matrix file that AFNI's programs read too."""
    timeline = design.timeline
    n_rows, n_columns = design.matrix.shape
    header: dict[str, object] = {"ni_type": f"{n_columns}*double", "ni_dimen": n_rows}
    if design.labels:
        header["ColumnLabels"] = _join_labels(design.labels[:n_columns])
    if design.tr:
        header["RowTR"] = design.tr
    header["GoodList"] = compact(timeline.kept.tolist())
    header["NRowFull"] = timeline.n_volumes
    header["RunStart"] = ",".join(map(str, timeline.run_starts))
    if design.stimuli:
        names, first_columns, last_columns = zip(*design.stimuli, strict=True)
        header["Nstim"] = len(names)
        header["StimLabels"] = _join_labels(names)
        header["StimBots"] = compact(first_columns)
        header["StimTops"] = compact(last_columns)
    if glts:
        header["Nglt"] = len(glts)
        header["GltLabels"] = _join_labels([glt.label for glt in glts])
    for index, glt in enumerate(glts):
        values = [*glt.weights.shape, *glt.weights.ravel().tolist()]
        header[f"GltMatrix_{index:06d}"] = ",".join(f"{value:.17g}" for value in values)
    lines = ["<matrix", *(f' {name} = "{value}"' for name, value in header.items()), ">"]
    file.write("".join(f"# {line}\n" for line in lines).encode())
    # Seventeen digits give back every float64.
    file.writelines(line.encode() for line in matrix_lines(design.matrix, "{:.17g}".format, " "))
    file.write(b"# </matrix>\n")
