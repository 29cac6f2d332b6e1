"""FSL's matrices: ``design.mat``, ``design.con`` and ``design.fts``, in its VEST format."""

import re
from collections.abc import Mapping, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, about, counted
from nipype_reml.io.text.decoding import number, read_text
from nipype_reml.io.text.tables import parse_table

_MATRIX = re.compile(r"^[ \t]*/Matrix\b.*$", re.M)
_FIELD = re.compile(r"^[ \t]*/(\w+)[ \t]*(.*?)[ \t]*$", re.M)


class Vest(NamedTuple):
    """A VEST file's matrix, and its ``header``: each line ``/Name value``, by name."""

    header: dict[str, str]
    matrix: Floats


def is_vest(text: str) -> bool:
    return re.search(r"^[ \t]*/(?:Matrix|NumWaves)\b", text, re.M) is not None


def parse_vest(text: str) -> Vest:
    """Parse a VEST file, and check its matrix against the sizes in its header."""
    opening = _MATRIX.search(text)
    if not opening:
        raise InputError(
            "it has no /Matrix line, so it is not one of FSL's .mat, .con or .fts files"
        )
    header = dict(_FIELD.findall(text[: opening.start()]))
    body = text[opening.end() :]
    if not body.strip() and header.get("NumContrasts") == "0":
        return Vest(header, np.zeros((0, 0)))
    matrix = parse_table(body, first_line=text.count("\n", 0, opening.end()) + 1).numbers()
    n_rows, n_columns = matrix.shape
    for name, size, noun in (
        ("NumWaves", n_columns, "column"),
        ("NumPoints", n_rows, "row"),
        ("NumContrasts", n_rows, "row"),
    ):
        if name in header and number(header[name]) != size:
            raise InputError(f"its /{name} is {header[name]}, but it holds {counted(size, noun)}")
    return Vest(header, matrix)


def read_vest(path: str) -> Vest:
    text = read_text(path)
    with about(path):
        return parse_vest(text)


def design_of(vest: Vest) -> Design:
    """FSL's matrix as the design of one run. Its unnamed columns become EV1, EV2 and so on."""
    if "NumContrasts" in vest.header:
        raise InputError("it holds contrasts, not a design matrix. Give FSL's .mat file")
    n_rows, n_columns = vest.matrix.shape
    stimuli = tuple(Stimulus(f"EV{column + 1}", column, column) for column in range(n_columns))
    labels = tuple(stimulus.name for stimulus in stimuli)
    return Design(vest.matrix, Timeline.unbroken(n_rows), labels, stimuli)


def _read_rows(path: str, n_columns: int, what: str) -> Vest:
    vest = read_vest(path)
    with about(path):
        # Text2Vest gives contrasts the header of a design, so the file name must tell them apart.
        is_like_a_design = "PPheights" in vest.header or str(path).endswith(".mat")
        if is_like_a_design and "NumPoints" in vest.header and "NumContrasts" not in vest.header:
            raise InputError(
                "it holds a design matrix, not contrasts. Give FSL's .con or .fts file"
            )
        if len(vest.matrix) and vest.matrix.shape[1] != n_columns:
            raise InputError(
                f"it has {counted(vest.matrix.shape[1], 'column')}, "
                f"but the model has {counted(n_columns, what)}"
            )
        zero_rows = np.flatnonzero(~vest.matrix.any(axis=1))
        if len(zero_rows):
            raise InputError(f"its row {zero_rows[0] + 1} is all zero")
    return vest


def read_t_contrasts(path: str, n_columns: int) -> list[Glt]:
    """Each row of a ``.con`` file as a GLT, under its name or else as C1, C2 and so on."""
    vest = _read_rows(path, n_columns, "design column")
    glts = []
    for index, row in enumerate(vest.matrix, 1):
        label = vest.header.get(f"ContrastName{index}", "").strip('"').strip() or f"C{index}"
        glts.append(Glt(label, row[None]))
    return glts


def read_f_tests(path: str, t_contrasts: Sequence[Glt]) -> list[Glt]:
    """The rows of a ``.fts`` file, as F1, F2 and so on. Each marks some of the t contrasts."""
    marks = _read_rows(path, len(t_contrasts), "t contrast").matrix
    if not np.isin(marks, (0, 1)).all():
        raise InputError(f"{path}: it must hold only 0 and 1, to choose among the t contrasts")
    glts = []
    for index, row in enumerate(marks, 1):
        chosen = [t_contrasts[column].weights for column in np.flatnonzero(row).tolist()]
        glts.append(Glt(f"F{index}", np.vstack(chosen)))
    return glts


def write_vest(file: BinaryIO, header: Mapping[str, object], matrix: Floats) -> None:
    """Write a VEST file. A header entry with an empty name gives FSL's blank line."""
    lines = [f"/{name}\t{value}" if name else "" for name, value in header.items()]
    file.write("\n".join([*lines, "/Matrix", ""]).encode())
    is_whole = matrix.dtype.kind == "i"
    np.savetxt(file, matrix, fmt="%d" if is_whole else "%.9e", delimiter="\t")
