"""Contrasts by the names of conditions."""

from collections.abc import Collection
from typing import NamedTuple

from nipype_reml.engine.arguments.expressions import Weights, parse_rows
from nipype_reml.errors import InputError, about, excerpt, listed


class NamedContrast(NamedTuple):
    """``test`` is "F"; or, with one row, "t" or "pass", which estimates and does not test."""

    name: str
    rows: list[Weights]
    test: str = "t"

    @property
    def terms(self) -> list[str]:
        """Those that have a weight."""
        return list(dict.fromkeys(term for row in self.rows for term in row if row[term]))


def parse_contrast(text: str, known: Collection[str]) -> NamedContrast:
    """``NAME=expression``. Rows joined by ``;`` make an F test.

    >>> parse_contrast("d=(go-left + 0)/2 - go", ["go", "go-left", "0"]).rows
    [{'go-left': 0.5, '0': 0.5, 'go': -1.0}]
    """
    name, equals, expression = (part.strip() for part in text.partition("="))
    with about(f"--contrast {excerpt(text)}"):
        if not (name and equals and expression):
            raise InputError("expected NAME=expression, such as 'faceVsHouse=face - house'")
        rows = parse_rows(expression, known)
    return NamedContrast(name, rows, "t" if len(rows) == 1 else "F")


def require_distinct_names(contrasts: Collection[NamedContrast]) -> None:
    names = [contrast.name for contrast in contrasts]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"more than one contrast is named {listed(repeated)}")
