"""Contrasts by the names of conditions, and names that are safe in BIDS file names."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.contrasts import Glt, prepare
from nipype_reml.engine.design import Design
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.text import excerpt, plain_minus

Weights = dict[str, float]
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DEEPEST = 20


class NamedContrast(NamedTuple):
    """``test`` is "t", with one row, or "F"."""

    name: str
    rows: list[Weights]
    test: str = "t"


class _Expression:
    """Sums of names with factors. The longest known name wins, so ``go-left`` can be one."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.rest, self.known = text.strip(), sorted(known, key=len, reverse=True)

    def take(self, pattern: str, exact: bool = False) -> re.Match[str] | None:
        if match := re.match(pattern, self.rest if exact else plain_minus(self.rest)):
            self.rest = self.rest[match.end() :].lstrip()
        return match

    def name(self) -> str:
        quoted = self.take(r"""(?:"([^"]*)"|'([^']*)')(\[[0-9]+\])?""", exact=True)
        if quoted and (name := quoted[1] or quoted[2]) in self.known:
            return name + (quoted[3] or "")
        for name in () if quoted else self.known:
            if match := self.take(
                rf"{re.escape(name)}(?:\[[0-9]+\])?(?=\s*(?:[-+−–;)/]|$))", exact=True
            ):
                return match[0]
        found = quoted[0] if quoted else re.split(r"\s[-+]|[;)]", self.rest)[0]
        raise InputError(
            f"{excerpt(found.strip())} is none of the conditions {listed(sorted(self.known), 30)}"
        )

    def term(self, depth: int) -> Weights:
        factor = float(match[1]) if (match := self.take(rf"({_NUMBER})\s*\*")) else 1.0
        if not any(map(self.rest.startswith, self.known)) and depth < _DEEPEST and self.take(r"\("):
            weights = self.total(depth + 1)
            if not self.take(r"\)"):
                raise InputError("a ( is not closed")
        else:
            weights = {self.name(): 1.0}
        if divisor := self.take(rf"/\s*({_NUMBER})"):
            if not float(divisor[1]):
                raise InputError("it divides by zero")
            factor /= float(divisor[1])
        return {name: factor * weight for name, weight in weights.items()}

    def total(self, depth: int = 0) -> Weights:
        weights: Weights = {}
        sign = None if any(map(self.rest.startswith, self.known)) else self.take("[-+]")
        while True:
            for name, weight in self.term(depth).items():
                weights[name] = weights.get(name, 0) + (
                    -weight if sign and sign[0] == "-" else weight
                )
            if not (sign := self.take("[-+]")):
                return weights


def parse_contrast(text: str, known: Collection[str]) -> NamedContrast:
    """``NAME=expression``. Rows joined by ``;`` make an F test.

    >>> parse_contrast("d=(go-left + 0)/2 - go", ["go", "go-left", "0"]).rows
    [{'go-left': 0.5, '0': 0.5, 'go': -1.0}]
    """
    name, equals, expression = (part.strip() for part in text.partition("="))
    with about(f"--contrast {excerpt(text)}"):
        if not (name and equals and expression):
            raise InputError("expected NAME=expression, such as 'faceVsHouse=face - house'")
        parser = _Expression(expression, known)
        rows = [parser.total()]
        while parser.take(";"):
            rows.append(parser.total())
        if parser.rest:
            raise InputError(f"cannot read {excerpt(parser.rest)}")
        if not all(any(row.values()) for row in rows):
            raise InputError("its weights cancel")
    return NamedContrast(name, rows, "t" if len(rows) == 1 else "F")


def term_columns(name: str, design: Design, binned: Collection[str]) -> list[int]:
    """The columns whose mean a name stands for; none if the design lacks it."""
    stimuli = {stimulus.name: list(stimulus.columns) for stimulus in design.stimuli}
    if name in stimuli:
        return stimuli[name] if name in binned else stimuli[name][:1]
    if (indexed := re.fullmatch(r"(.*)\[([0-9]+)\]", name, re.S)) and indexed[1] in stimuli:
        return stimuli[indexed[1]][int(indexed[2]) :][:1]
    constants = [
        k for k, label in enumerate(design.labels) if re.fullmatch(r"constant(_.*)?", label)
    ]
    return constants if name == "intercept" else []


def weights_in(contrast: NamedContrast, design: Design, binned: Collection[str]) -> Floats | str:
    """The rows of weights, or the reason why this design cannot answer the contrast."""
    weights = np.zeros((len(contrast.rows), design.n_columns))
    for row, named in zip(weights, contrast.rows, strict=True):
        for name, weight in named.items():
            if weight and not (columns := term_columns(name, design, binned)):
                return f"{name!r} is not in the design"
            if weight:
                row[columns] += weight / len(columns)
    tested = prepare(Glt(contrast.name, weights), design, warn=False)
    if weights[:, design.zero_columns].any() or not tested.rows.any(axis=1).all():
        return "its columns are empty or collinear"
    return weights


def _camel_case(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    first, *rest = re.findall("[a-zA-Z0-9]+", plain) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:60]


def safe_labels(names: Iterable[str]) -> dict[str, str]:
    """Letters and digits only. Names that would collide get a mark that depends on them alone.

    >>> safe_labels(["go-left", "go left", "stop_all"])
    {'go-left': 'goLeftX7da7', 'go left': 'goLeftX3fd2', 'stop_all': 'stopAll'}
    """
    labels = {name: _camel_case(name) for name in names}
    counts = Counter(label.lower() for label in labels.values())  # some disks ignore case
    return {
        name: label
        if label and counts[label.lower()] == 1
        else f"{label}X{hashlib.sha256(name.encode()).hexdigest()[:4]}"
        for name, label in labels.items()
    }
