"""The symbolic language for GLTs: ``SYM: +vis[[0..2]] -0.5*aud \\ tap``."""

import re
from collections.abc import Iterator

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about, listed, log
from nipype_reml.io.files import exists
from nipype_reml.io.text.decoding import excerpt, number, plain_minus, read_text
from nipype_reml.io.text.lists import select

_WORD = re.compile(r"""(?:"[^"]*"|\[[^\[\]"]*\]|[^\s~])+""")
_ROW = re.compile(r"""(?:"[^"\n]*"|[^\\|])+""")
_TERM = re.compile(r"""(?:([^*"\[]*)\*|([-+−–]))?(.*)""", re.S)
_NAME = re.compile(r"""(?:"([^"]*)"|([^\[]*))(?:\[\[([^\[\]]*)\]\]|\[([^\[\]]*)\])?""")


def is_inline(expression: str) -> bool:
    """Anything else is the name of a file."""
    return expression.lstrip()[:4].upper() == "SYM:"


def _symbols(design: Design) -> dict[str, range]:
    """Stimuli take precedence over Ort and Col, and those over the labels of single columns."""
    symbols = {label: range(k, k + 1) for k, label in reversed(list(enumerate(design.labels)))}
    symbols["Col"] = range(design.n_columns)
    if design.stimuli:
        symbols["Ort"] = range(design.stimuli[0].first)
    return symbols | {stimulus.name: stimulus.columns for stimulus in reversed(design.stimuli)}


def _terms(line: str) -> Iterator[str]:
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
    bare = (match[1] or match[2] or "") if match else name
    alike = [known for known in symbols if known.casefold() == bare.casefold()]
    bare = alike[0] if len(alike) == 1 else bare
    if not match or bare not in symbols:
        known = [stimulus.name for stimulus in design.stimuli] or list(design.labels)
        raise InputError(
            f"the design has no stimulus or column {excerpt(bare)}. "
            f"It has {listed([*known, 'Col'], 30)}"
        )
    span, subscript = symbols[bare], match[3] if match[3] is not None else match[4]
    with about(excerpt(name)):
        chosen = range(len(span)) if subscript is None else select(subscript, len(span))
    return [span[index] for index in chosen], match[3] is not None


def _rows(line: str, symbols: dict[str, range], design: Design) -> Floats:
    terms = []
    for term in _terms(line):
        match = _TERM.fullmatch(term)
        assert match
        factor, sign, name = (None, None, term) if term in symbols else match.groups()
        weight = number(factor) if factor is not None else 1.0 if sign in (None, "+") else -1.0
        if weight is None:
            raise InputError(f"{excerpt(term)} does not start with a number before its *")
        terms.append((term, weight, *_columns(name, symbols, design)))
    heights = {len(columns) for *_, columns, spread in terms if spread}
    if len(heights) > 1:
        raise InputError(f"its [[...]] lists differ in length: {listed(sorted(heights))}")
    height = heights.pop() if heights else min(len(terms), 1)
    _require_size(height, design)
    rows = np.zeros((height, design.n_columns))
    for term, weight, columns, spread in sorted(terms, key=lambda found: found[3]):
        cells = (np.arange(height) if spread else slice(None), columns)
        if rows[cells].any():
            log.warning("GLT term %r replaces an earlier weight; as in AFNI, they do not add", term)
        rows[cells] = weight
    if not rows.any(axis=1).all():
        raise InputError("all its weights are zero")
    return rows


def _require_size(n_rows: int, design: Design) -> None:
    limits.require_within(n_rows, limits.GLT_ROWS, "rows")
    limits.require_within(n_rows * design.n_columns, limits.GLT_CELLS, "weights")


def parse_glt(text: str, design: Design) -> Floats:
    """Rows of weights. A line end, ``\\`` or ``|`` separates rows."""
    symbols, blocks, n_rows = _symbols(design), [], 0
    lines = text.split("\n")
    for place, line in enumerate(lines, 1):
        for row in _ROW.findall(re.sub(r"(?:^|\s)(?:#|//).*", "", line)):
            row = row.lstrip()[4:] if is_inline(row) else row
            with about(f"line {place}" if len(lines) > 1 else excerpt(row.strip())):
                blocks.append(_rows(row.rstrip("\t ;,"), symbols, design))
                _require_size(n_rows := n_rows + len(blocks[-1]), design)
    if not n_rows:
        raise InputError("it has no terms")
    return np.vstack(blocks)


def glt_text(expression: str) -> str:
    """The inline form of a GLT, which may be given as a file or without its ``SYM:``."""
    if is_inline(expression):
        return expression
    if exists(expression) or re.fullmatch(r"\S*(?:/\S+|\.(?:txt|glt|1D|sym))", expression):
        return "SYM: " + read_text(expression)
    return "SYM: " + expression


def read_glt(expression: str, label: str, design: Design) -> Glt:
    text = glt_text(expression)
    with about(f"GLT {label!r}" + (f" in {expression}" if exists(expression) else "")):
        return Glt(label, parse_glt(text, design))
