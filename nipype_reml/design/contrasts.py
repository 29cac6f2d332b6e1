"""Contrasts by the names of conditions."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arguments.expressions import Weights, parse_rows
from nipype_reml.engine.arguments.numbers import real_number
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, counted, excerpt, listed, suggestion


class NamedContrast(NamedTuple):
    """A contrast whose ``rows`` map the names of terms to weights.

    ``test`` is "F", "t", or "pass" for an estimate with no test. Only F may have several rows.
    """

    name: str
    rows: list[Weights]
    test: str = "t"

    @property
    def terms(self) -> list[str]:
        """The names that have a nonzero weight in some row."""
        terms = []
        for row in self.rows:
            terms += [term for term, weight in row.items() if weight]
        return list(dict.fromkeys(terms))

    def weights_on(self, terms: Collection[str]) -> Floats:
        """The weights as a matrix, rows × ``terms``. Weights on any other term are left out.

        >>> NamedContrast("d", [{"go": 1.0, "stop": -1.0}]).weights_on(["stop", "rest", "go"])
        array([[-1.,  0.,  1.]])
        """
        matrix = []
        for row in self.rows:
            matrix.append([row.get(term, 0.0) for term in terms])
        return np.array(matrix)


def parse_contrast(text: str, known: Collection[str], option: str = "--contrast") -> NamedContrast:
    """Parse ``NAME=expression`` over the ``known`` terms. Rows joined by ``;`` make an F test.

    >>> parse_contrast("d=(go-left + 0)/2 - go", ["go", "go-left", "0"]).rows
    [{'go-left': 0.5, '0': 0.5, 'go': -1.0}]
    """
    name, equals, expression = (part.strip() for part in text.partition("="))
    with about(f"{option} {excerpt(text)}"):
        if not (name and equals and expression):
            raise InputError("expected NAME=expression, such as 'faceVsHouse=face - house'")
        rows = parse_rows(expression, known)
    return NamedContrast(name, rows, "t" if len(rows) == 1 else "F")


class TRow(NamedTuple):
    """Nipype's T tuple. ``sessions`` holds a factor for each session, or is empty."""

    name: str
    weights: Weights
    sessions: list[float]


class TupleContrast(NamedTuple):
    """Nipype's T or F tuple. ``test`` is "t" or "F"."""

    name: str
    test: str
    rows: list[TRow]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def is_tuple_contrast(value: Any) -> bool:
    """Whether a value has the form of Nipype's ``(name, "T" or "F", list, ...)``."""
    has_name = _is_list(value) and len(value) > 2 and isinstance(value[0], str)
    return has_name and isinstance(value[1], str) and _is_list(value[2])


def _t_row(value: Any, known: Collection[str]) -> TRow:
    if not (is_tuple_contrast(value) and value[1] == "T" and len(value) in (4, 5)):
        raise InputError(f"expected (name, 'T', conditions, weights), not {value!r}")
    name, _, conditions, weights, *sessions = value
    weights = [real_number(weight, "a weight") for weight in np.ravel(weights).tolist()]
    if len(weights) != len(conditions):
        raise InputError(
            f"it has {counted(len(conditions), 'condition')} and {counted(len(weights), 'weight')}"
        )
    for condition in conditions:
        if not isinstance(condition, str) or condition not in known:
            advice = suggestion(str(condition), known)
            raise InputError(f"the design has no condition {condition!r}{advice}")
        if conditions.count(condition) > 1:
            raise InputError(f"it names {condition!r} more than once")
    if not any(weights):
        raise InputError("all its weights are zero")
    factors = []
    if sessions and sessions[0] is not None:
        for factor in np.ravel(sessions[0]).tolist():
            factors.append(real_number(factor, "a session's weight"))
    return TRow(name, dict(zip(conditions, weights, strict=True)), factors)


def parse_tuple(value: Any, known: Collection[str]) -> TupleContrast:
    """Parse Nipype's ``(name, "T", conditions, weights[, sessions])`` or ``(name, "F", Ts)``.

    >>> parse_tuple(("d", "T", ["go", "stop"], [1, -1]), ["go", "stop"]).rows[0].weights
    {'go': 1.0, 'stop': -1.0}
    """
    if not is_tuple_contrast(value):
        raise InputError(
            f"the contrast {value!r} is not a tuple of the form (name, 'T', conditions, weights) "
            "or (name, 'F', a list of T contrasts)"
        )
    with about(f"contrast {value[0]!r}"):
        if value[1] != "F":
            return TupleContrast(value[0], "t", [_t_row(value, known)])
        if len(value) != 3 or not value[2]:
            raise InputError("expected (name, 'F', a list of T contrasts)")
        return TupleContrast(value[0], "F", [_t_row(row, known) for row in value[2]])


def parse_tuples(values: Sequence[Any], known: Collection[str]) -> list[TupleContrast]:
    """Parse Nipype's contrasts. A row of an F test must equal any T contrast of its name.

    Nipype finds those rows by their names, so a difference would be ambiguous.
    """
    contrasts = [parse_tuple(value, known) for value in values]
    t_rows = [contrast.rows[0] for contrast in contrasts if contrast.test == "t"]
    for contrast in contrasts:
        if contrast.test != "F":
            continue
        for row in contrast.rows:
            if any(other.name == row.name and other != row for other in t_rows):
                raise InputError(
                    f"contrast {contrast.name!r}: its row {row.name!r} differs from "
                    "the T contrast of that name"
                )
    return contrasts


def require_no_session_weights(contrast: TupleContrast, reason: str) -> None:
    for row in contrast.rows:
        if any(factor != 1 for factor in row.sessions):
            raise InputError(f"contrast {contrast.name!r}: it weights the sessions, but {reason}")


def parse_contrasts(values: Any, known: Collection[str]) -> list[NamedContrast]:
    """Parse one contrast or a list, each as ``NAME=expression`` or as Nipype's tuple."""
    if not _is_list(values) or is_tuple_contrast(values):
        values = [values]
    contrasts = []
    for value in values:
        if isinstance(value, str):
            contrasts.append(parse_contrast(value, known, "contrast"))
            continue
        contrast = parse_tuple(value, known)
        require_no_session_weights(contrast, "the runs share one estimate of each condition")
        rows = [row.weights for row in contrast.rows]
        contrasts.append(NamedContrast(contrast.name, rows, contrast.test))
    require_distinct_names(contrasts)
    return contrasts


def require_distinct_names(contrasts: Collection[NamedContrast]) -> None:
    names = [contrast.name for contrast in contrasts]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"more than one contrast is named {listed(repeated)}")
