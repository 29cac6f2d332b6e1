"""The symbolic language for GLTs: ``SYM: +vis[[0..2]] -0.5*aud \\ tap``.

A row is a list of terms, each with a weight, a name and perhaps a subscript. ``[0..2]`` gives the
weight to those columns of a stimulus within one row, and ``[[0..2]]`` makes a row for each.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about, excerpt, listed, log
from nipype_reml.io.files import exists
from nipype_reml.io.text.decoding import number, plain_minus, read_text
from nipype_reml.io.text.lists import select

_WORD = re.compile(r"""(?:"[^"]*"|\[[^\[\]"]*\]|[^\s~])+""")
_ROW = re.compile(r"""(?:"[^"\n]*"|[^\\|])+""")
_TERM = re.compile(r"""(?:(?P<factor>[^*"\[]*)\*|(?P<sign>[-+−–]))?(?P<name>.*)""", re.S)
_NAME = re.compile(
    r"""(?:"(?P<quoted>[^"]*)"|(?P<bare>[^\[]*))"""
    r"(?:\[\[(?P<row_each>[^\[\]]*)\]\]|\[(?P<same_row>[^\[\]]*)\])?"
)
_COMMENT = re.compile(r"(?:^|\s)(?:#|//).*")
_PREFIX = "SYM:"


class _Term(NamedTuple):
    text: str
    weight: float
    columns: list[int]
    row_each: bool  # whether each column gets a row of its own


def is_inline(expression: str) -> bool:
    """Whether the text starts with ``SYM:``, in any case."""
    return expression.lstrip()[: len(_PREFIX)].upper() == _PREFIX


def _symbols(design: Design) -> dict[str, range]:
    """The columns that each name stands for.

    ``Col`` is all columns, and ``Ort`` those before the first stimulus. Stimuli take precedence
    over these two, and they over the labels of single columns. If a name repeats, the first counts.
    """
    symbols = {}
    for column, label in reversed(list(enumerate(design.labels))):
        symbols[label] = range(column, column + 1)
    symbols["Col"] = range(design.n_columns)
    if design.stimuli:
        symbols["Ort"] = range(design.stimuli[0].first)
    for stimulus in reversed(design.stimuli):
        symbols[stimulus.name] = stimulus.columns
    return symbols


def _split_terms(line: str) -> Iterator[str]:
    """The words of a line up to a comment, with lone signs and ``*`` joined to what follows."""
    pending = ""
    for word in _WORD.findall(re.sub(r"(?<=[0-9.])\s+\*", "*", line)):
        if word.startswith(("#", "//")):
            break
        if plain_minus(word) in ("+", "-") or word.endswith("*"):
            pending += word
        else:
            yield pending.removeprefix("+") + word
            pending = ""
    if pending:
        raise InputError(f"nothing follows {pending!r}")


def _columns(name: str, symbols: dict[str, range], design: Design) -> tuple[list[int], bool]:
    """The columns that a name with its subscript means, and whether each gets its own row."""
    if name in symbols:
        return list(symbols[name]), False
    match = _NAME.fullmatch(name)
    symbol = name
    if match:
        symbol = match["quoted"] or match["bare"] or ""
    in_any_case = [known for known in symbols if known.casefold() == symbol.casefold()]
    if len(in_any_case) == 1:
        symbol = in_any_case[0]
    if not match or symbol not in symbols:
        known_names = [stimulus.name for stimulus in design.stimuli] or list(design.labels)
        raise InputError(
            f"the design has no stimulus or column {excerpt(symbol)}. "
            f"It has {listed([*known_names, 'Col'], 30)}"
        )
    columns = list(symbols[symbol])
    row_each = match["row_each"] is not None
    subscript = match["row_each"] if row_each else match["same_row"]
    if subscript is not None:
        with about(excerpt(name)):
            columns = [columns[index] for index in select(subscript, len(columns))]
    return columns, row_each


def _parse_term(text: str, symbols: dict[str, range], design: Design) -> _Term:
    if text in symbols:  # a label may itself start with a sign, or hold a *
        return _Term(text, 1.0, list(symbols[text]), row_each=False)
    match = _TERM.fullmatch(text)
    assert match
    if match["factor"] is not None:
        weight = number(match["factor"])
        if weight is None:
            raise InputError(f"{excerpt(text)} does not start with a number before its *")
    elif match["sign"] in (None, "+"):
        weight = 1.0
    else:
        weight = -1.0
    columns, row_each = _columns(match["name"], symbols, design)
    return _Term(text, weight, columns, row_each)


def _parse_row(line: str, symbols: dict[str, range], design: Design) -> Floats:
    """The weights of one written row: several rows if it has ``[[...]]``, and none if blank."""
    terms = [_parse_term(text, symbols, design) for text in _split_terms(line)]
    heights = {len(term.columns) for term in terms if term.row_each}
    if len(heights) > 1:
        raise InputError(f"its [[...]] lists differ in length: {listed(sorted(heights))}")
    height = heights.pop() if heights else min(len(terms), 1)
    _require_size(height, design)
    rows = np.zeros((height, design.n_columns))
    # Terms with [[...]] come last, so they replace the weights that all rows share.
    for term in sorted(terms, key=lambda term: term.row_each):
        row_indices = np.arange(height) if term.row_each else slice(None)
        if rows[row_indices, term.columns].any():
            log.warning(
                "GLT term %r replaces an earlier weight; as in AFNI, "
                "weights for the same column are not added up",
                term.text,
            )
        rows[row_indices, term.columns] = term.weight
    if not rows.any(axis=1).all():
        raise InputError("all its weights are zero")
    return rows


def _require_size(n_rows: int, design: Design) -> None:
    limits.require_within(n_rows, limits.GLT_ROWS, "rows")
    limits.require_within(n_rows * design.n_columns, limits.GLT_CELLS, "weights")


def parse_glt(text: str, design: Design) -> Floats:
    """Parse a GLT into weights, rows × columns. A line end, ``\\`` or ``|`` separates rows."""
    symbols = _symbols(design)
    blocks = []
    n_rows = 0
    lines = text.split("\n")
    for line_number, line in enumerate(lines, 1):
        for row in _ROW.findall(_COMMENT.sub("", line)):
            if is_inline(row):
                row = row.lstrip()[len(_PREFIX) :]
            with about(f"line {line_number}" if len(lines) > 1 else excerpt(row.strip())):
                block = _parse_row(row.rstrip("\t ;,"), symbols, design)
                n_rows += len(block)
                _require_size(n_rows, design)
            blocks.append(block)
    if not n_rows:
        raise InputError("it has no terms")
    return np.vstack(blocks)


def glt_text(expression: str) -> str:
    """The inline form of a GLT, which may be given as a file or without its ``SYM:``."""
    if is_inline(expression):
        return expression
    looks_like_a_path = re.fullmatch(r"\S*(?:/\S+|\.(?:txt|glt|1D|sym))", expression)
    if exists(expression) or looks_like_a_path:
        return "SYM: " + read_text(expression)
    return "SYM: " + expression


def read_glt(expression: str, label: str, design: Design) -> Glt:
    """Make a GLT on ``design`` from a symbolic ``expression``, or the name of a file with one."""
    text = glt_text(expression)
    subject = f"GLT {label!r}"
    if exists(expression):
        subject += f" in {expression}"
    with about(subject):
        return Glt(label, parse_glt(text, design))
