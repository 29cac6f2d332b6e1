"""Session and Subject nodes: which estimates go together, and what is tested on them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nipype_reml.bids.contrasts import NamedContrast
from nipype_reml.bids.discovery import KEYS, Entities, same_value
from nipype_reml.bids.estimates import Estimate, SecondLevel
from nipype_reml.bids.model import Node
from nipype_reml.errors import listed

# Runs and estimates that differ in any other entity are never pooled.
POOLABLE = ("run", "dir", "ses")
_LONG_KEYS = {short: long for long, short in KEYS.items()}


def pooled_entities(entities: Entities, group_by: Sequence[str], level: str) -> Entities:
    """Those of the group that this run or estimate falls in."""
    kept = {*group_by, *["ses"] * (level == "Session"), *["dir"] * ("run" in group_by)}
    return {key: value for key, value in entities.items() if key not in POOLABLE or key in kept}


def _passes(estimate: Estimate, filters: Mapping[str, Sequence[str]]) -> bool:
    known = estimate.entities | {"contrast": estimate.name}
    return all(
        any(same_value(k, value, known.get(k)) for value in values) for k, values in filters.items()
    )


def _terms_of(estimate: Estimate) -> set[str]:
    """The terms that are 1 for this estimate: its contrast, and what Factor and Split give."""
    name, terms = estimate.name, {"intercept", estimate.name}
    for key, value in estimate.entities.items():
        entity = _LONG_KEYS.get(key, key)
        for level in {value, value.lstrip("0") or "0"} if key == "run" else {value}:
            terms |= {f"{entity}.{level}", f"{name}.{entity}[{level}]"}
            terms |= {f"{name}.{level}"} if key in POOLABLE else set()
    return terms


def _contrasts(node: Node, terms: list[str], incoming: str | None) -> Iterator[NamedContrast]:
    """If estimates are grouped by their contrast, its name leads the new names."""

    def named(name: str) -> str:
        return (
            name if incoming is None else incoming if name == "intercept" else f"{incoming}_{name}"
        )

    dummies = terms if node.dummies == ["*"] else node.dummies
    if incoming is not None:
        dummies = [
            "intercept" if n == incoming else n for n in dummies if n in (incoming, *node.terms)
        ]
    yield from (NamedContrast(named(term), [{term: 1.0}], node.dummy_test) for term in dummies)
    yield from (contrast._replace(name=named(contrast.name)) for contrast in node.contrasts)


def _fit_group(
    node: Node, group: Sequence[Estimate], incoming: str | None, notes: list[str]
) -> Iterator[Estimate]:
    indicators = np.array([[term in _terms_of(one) for term in node.terms] for one in group], float)
    terms = [term for term, column in zip(node.terms, indicators.T, strict=True) if column.any()]
    used = [one for one, row in zip(group, indicators, strict=True) if row.any()]
    design = indicators[indicators.any(axis=1)][:, indicators.any(axis=0)]
    sound = bool(terms) and np.linalg.matrix_rank(design) == len(terms)
    if sound and not (fixed := node.fixed_effects) and (fixed := len(used) <= len(terms)):
        notes.append(
            f"{node.name}: too few estimates for a glm, so they are combined as fixed effects"
        )
    level = SecondLevel(used, design, fixed) if sound else None
    for contrast in _contrasts(node, terms, incoming):
        lacking = [name for row in contrast.rows for name in row if row[name] and name not in terms]
        if lacking or not level:
            reason = (
                f"there is no estimate of {listed(lacking)}"
                if lacking
                else "the terms are collinear"
            )
            notes.append(f"{node.name}: contrast {contrast.name!r} is not written: {reason}")
        else:
            rows = np.array([[row.get(term, 0.0) for term in terms] for row in contrast.rows])
            yield level.test(contrast.name, rows, contrast.test, contrast.rows)


def run_node(
    node: Node, earlier: Mapping[str, Sequence[Estimate]], notes: list[str]
) -> list[Estimate]:
    inputs = [
        one
        for source, wanted in node.sources.items()
        for one in earlier[source]
        if _passes(one, wanted)
    ]
    if f_tests := sorted({one.name for one in inputs if one.effect is None}):
        notes.append(f"{node.name}: the F tests {listed(f_tests)} have no effect to combine")
    groups: dict[tuple[tuple[tuple[str, str], ...], str | None], list[Estimate]] = {}
    for one in inputs:
        if one.effect is not None:
            entities = pooled_entities(one.entities, node.group_by, node.level)
            groups.setdefault(
                (tuple(entities.items()), one.name if "contrast" in node.group_by else None), []
            ).append(one)
    return [
        replace(found, entities=dict(entities))
        for (entities, incoming), group in groups.items()
        for found in _fit_group(node, group, incoming, notes)
    ]
