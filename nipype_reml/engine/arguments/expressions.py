"""Contrasts that are written as sums of names, such as ``(face + house)/2 - tool``."""

import re
from collections.abc import Collection

from nipype_reml.errors import InputError, excerpt, listed, nearest

Weights = dict[str, float]
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGNED = rf"-?{_NUMBER}"
_INDEX = r"\[[0-9]+\]"
_MINUS = str.maketrans("−–", "--")
_DEEPEST = 20


def _divisor(text: str) -> float:
    if not float(text):
        raise InputError("it divides by zero")
    return float(text)


class _Parser:
    """A parser of weighted sums of names. The longest known name wins, so ``go-left`` is a name."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.rest = text.strip()
        self._known = sorted(known, key=len, reverse=True)

    def take(self, pattern: str, exact: bool = False) -> re.Match[str] | None:
        """Consume a match. Unless ``exact``, any minus sign matches ``-``."""
        match = re.match(pattern, self.rest if exact else self.rest.translate(_MINUS))
        if match:
            self.rest = self.rest[match.end() :].lstrip()
        return match

    def _is_at_name(self) -> bool:
        return any(self.rest.startswith(name) for name in self._known)

    def _unknown(self, text: str) -> InputError:
        message = (
            f"{excerpt(text)} is not one of the conditions, "
            f"which are {listed(sorted(self._known), 30)}"
        )
        match = nearest(text, self._known)
        return InputError(f"{message}. Did you mean {match!r}?" if match else message)

    def _name(self) -> str:
        if quoted := self.take(rf"""(["'`])(.*?)\1({_INDEX})?""", exact=True):
            name = quoted[2]
            if name not in self._known:
                raise self._unknown(quoted[0])
            return name + (quoted[3] or "")
        for name in self._known:
            pattern = rf"{re.escape(name)}(?:{_INDEX})?(?=\s*(?:[-+−–;)/*]|$))"
            if match := self.take(pattern, exact=True):
                return match[0]
        raise self._unknown(re.split(r"\s[-+]|[;)]", self.rest)[0].strip())

    def _term(self, depth: int) -> Weights:
        factor = 1.0
        while multiplier := self.take(
            rf"(\()?\s*({_SIGNED})(?:\s*/\s*({_NUMBER}))?\s*(?(1)\))\s*\*"
        ):
            factor *= float(multiplier[2]) / _divisor(multiplier[3] or "1")
        if not self._is_at_name() and depth < _DEEPEST and self.take(r"\("):
            weights = self.total(depth + 1)
            if not self.take(r"\)"):
                raise InputError("an opening parenthesis is not closed")
        else:
            weights = {self._name(): 1.0}
        while scaling := self.take(rf"([*/])\s*({_NUMBER})"):
            if scaling[1] == "*":
                factor *= float(scaling[2])
            else:
                factor /= _divisor(scaling[2])
        return {name: factor * weight for name, weight in weights.items()}

    def total(self, depth: int = 0) -> Weights:
        """Consume a sum of terms, and return each name's weight. ``depth`` counts parentheses."""
        weights: Weights = {}
        operator = None if self._is_at_name() else self.take("[-+]")
        while True:
            sign = -1 if operator and operator[0] == "-" else 1
            for name, weight in self._term(depth).items():
                weights[name] = weights.get(name, 0) + sign * weight
            operator = self.take("[-+]")
            if not operator:
                return weights


def parse_rows(expression: str, known: Collection[str]) -> list[Weights]:
    """The weights of each row. Rows are joined by ``;``, and a name may end in an index.

    >>> parse_rows("(go-left + stop)/2 - go*2; go[1]", ["go", "go-left", "stop"])
    [{'go-left': 0.5, 'stop': 0.5, 'go': -2.0}, {'go[1]': 1.0}]
    """
    parser = _Parser(expression, known)
    rows = [parser.total()]
    while parser.take(";"):
        rows.append(parser.total())
    if parser.rest:
        raise InputError(f"cannot read {excerpt(parser.rest)}")
    if not all(any(row.values()) for row in rows):
        raise InputError("its weights cancel each other, so there is nothing to test")
    return rows
