"""A node's design, from its variables: X, the HRF, the Formula, and what its contrasts name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nipype_reml.bids.inputs.contents import RunContents
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.transformations.convolution import convolve, prepared
from nipype_reml.bids.transformations.expressions import (
    formula_columns,
    formula_variables,
    made_from,
)
from nipype_reml.bids.transformations.instructions import transform
from nipype_reml.bids.transformations.namespace import Namespace, plain_levels
from nipype_reml.bids.transformations.variables import (
    ABSENT,
    VariableKind,
    boxes,
    constants,
    interval_means,
    values_on,
)
from nipype_reml.design.columns import INTERCEPT, RunRegressors, Terms
from nipype_reml.design.contrasts import NamedContrast, Weights
from nipype_reml.design.inputs.patterns import is_pattern, matches_pattern
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.errors import InputError, about, listed

_NOT_IN_X = "no run's design has the term"


class _TermNames:
    """Finds the term of a design that a contrast means, however it spells a level."""

    def __init__(self, node: ModelNode, namespace: Namespace, terms: Collection[str]) -> None:
        self._node = node
        self._namespace = namespace
        self._terms = terms
        self._by_spelling = {self._spelling(term): term for term in terms}

    def _spelling(self, name: str) -> str:
        return plain_levels(self._namespace.canonical(name))

    def find(self, name: str) -> str | None:
        return name if name in self._terms else self._by_spelling.get(self._spelling(name))

    def _term(self, name: str, key: str, also: Collection[str] = ()) -> str:
        term = self.find(name)
        place = f"{self._node.place}: {key}"
        exists = term is not None or name in also
        self._namespace.usage.name(place, name, exists, [*self._terms, *also], _NOT_IN_X)
        return term or name

    def contrast(self, contrast: NamedContrast, also: Collection[str] = ()) -> NamedContrast:
        """The contrast with its terms spelled as in the design. It may also name ``also``."""
        rows = []
        for row in contrast.rows:
            weights: Weights = {}
            for name, weight in row.items():
                term = self._term(name, f"contrast {contrast.name!r}", also)
                weights[term] = weights.get(term, 0) + weight
            rows.append(weights)
        return contrast._replace(rows=rows)

    def dummies(self, everything: Sequence[str], also: Collection[str] = ()) -> dict[str, str]:
        """Each dummy contrast's name and term."""
        if self._node.dummies is None:
            return {}
        if self._node.dummies.terms is None:
            return {term: term for term in everything}
        dummies: dict[str, str] = {}
        for name in self._node.dummies.terms:
            if is_pattern(name) and self.find(name) is None:
                matches = [term for term in (*everything, *also) if matches_pattern(term, name)]
                place = f"{self._node.place}: DummyContrasts"
                self._namespace.usage.pattern(place, name, bool(matches), everything)
                dummies |= {term: term for term in matches}
            else:
                dummies[name] = self._term(name, "DummyContrasts", also)
        return dummies


def _apply_hrf(node: ModelNode, namespace: Namespace, names: list[str]) -> dict[str, list[str]]:
    """Convolve the HRF's variables. Returns the columns that each name of X then stands for."""
    columns = {name: [name] for name in names}
    if node.response is None:
        return columns
    namespace.place = f"{node.place}: HRF"
    in_x = {namespace.canonical(name): name for name in names}
    for name in namespace.expand(node.convolved):
        name_in_x = in_x.get(namespace.canonical(name))
        with about(namespace.place):
            made = convolve(namespace, name, name_in_x or name, node.response)
        # X may list the derivatives or the bins itself.
        is_used = name_in_x is not None or bool(set(made) & set(names))
        if name in node.convolved:
            namespace.usage.name(f"{namespace.place}'s Variables", name, is_used, names, "X lacks")
        if name_in_x is not None:
            columns[name_in_x] = made
    return columns


def _by_formula(
    formula: str,
    sampled: Mapping[str, Floats],
    columns: Mapping[str, list[str]],
    namespace: Namespace,
) -> dict[str, Floats]:
    """Apply a Formula to the ``sampled`` variables, which have a value for each volume.

    A variable that stands alone in the formula brings its derivatives or its FIR bins along.
    """
    first_columns = {name: sampled[made[0]] for name, made in columns.items()}
    count = sum(clock.n_volumes for clock in namespace.clocks)
    design: dict[str, Floats] = {}
    by_formula = formula_columns(formula, first_columns, count, namespace.usage, namespace.place)
    for name, values in by_formula.items():
        if name in columns:
            design |= {column: sampled[column] for column in columns[name]}
        elif binned := made_from(name, namespace.bins):
            raise InputError(f"the Formula cannot make {name} of the bins of {binned[0]}")
        else:
            design[name] = values
    return design


def run_design(
    node: ModelNode,
    runs: Sequence[RunContents],
    namespace: Namespace,
    asked: Sequence[NamedContrast],
) -> tuple[Terms, list[NamedContrast]]:
    """The columns and the contrasts of a Run node, for the runs of one fit.

    Confounds belong to their run, unless a contrast names them. ``asked`` are further contrasts.
    """
    transform(node.instructions, namespace, node.place)
    namespace.place = f"{node.place}: X"
    columns = _apply_hrf(node, namespace, namespace.expand(node.terms or ()))
    namespace.place = f"{node.place}: X"
    sampled: dict[str, Floats] = {}
    nuisance = set()
    unconvolved = []
    with about(namespace.place):
        for name in dict.fromkeys(name for made in columns.values() for name in made):
            variable = namespace.get(name)
            if variable.is_nuisance or variable is ABSENT:
                nuisance.add(name)
            elif variable.kind is not VariableKind.CONSTANT and not variable.is_convolved:
                unconvolved.append(name)
            variable = prepared(namespace, variable, name)
            by_run = [interval_means(variable, k, c.edges) for k, c in enumerate(namespace.clocks)]
            sampled[name] = np.concatenate(by_run)
        if node.formula:
            others = [name for name in formula_variables(node.formula) if name not in nuisance]
            sampled = _by_formula(node.formula, sampled, columns, namespace)
            made = [name for name in sampled if not made_from(name, others)]
            nuisance |= {name for name in made if made_from(name, nuisance)}
    sampled.pop(INTERCEPT, None)  # each run has its own
    if unconvolved:
        namespace.notes.append(f"the events of {listed(unconvolved)} are fitted unconvolved")
    if unused := [name for name in namespace.derivatives if name not in sampled]:
        namespace.notes.append(f"X does not name {listed(unused)}, so they are not fitted")

    means = {name: bins for name, bins in namespace.bins.items() if set(bins) <= set(sampled)}
    names = _TermNames(node, namespace, [*sampled, *means, INTERCEPT])
    contrasts = [names.contrast(contrast) for contrast in node.contrasts] + list(asked)
    dummies = names.dummies(list(sampled) or [INTERCEPT])
    tested = {term for contrast in contrasts for term in contrast.terms}
    if node.dummies and node.dummies.terms:
        tested |= set(dummies.values())
    terms = Terms([RunRegressors(run) for run in runs], means, fir_terms=namespace.fir_columns)
    for name, (variable, energies) in namespace.event_energies.items():
        if namespace.find(name)[0] is variable:
            terms.add_energies(name, energies)
    for name, (convolved, curve) in namespace.curves.items():
        # A later transformation would have changed what the betas mean.
        if all(
            column in sampled and namespace.find(column)[0] is convolved[column]
            for column in convolved
        ):
            terms.curves[name] = list(convolved), curve
    for name, variable in namespace.convolved_events.items():
        for unit, run in enumerate(terms.runs) if name in sampled else ():
            run.add_events(name, *boxes(variable, unit))
    ends = np.cumsum([run.clock.n_volumes for run in runs])
    for name, values in sampled.items():
        for run, part in zip(terms.runs, np.split(values, ends[:-1]), strict=True):
            if name in nuisance and name not in tested:
                run.nuisance[name] = part
            else:
                run.shared[name] = part[:, None]
    return terms, _with_dummies(node, dummies, contrasts)


def _with_dummies(
    node: ModelNode, dummies: Mapping[str, str], contrasts: list[NamedContrast]
) -> list[NamedContrast]:
    """The dummy contrasts come first. One that has the name of another gives way to it."""
    taken = {contrast.name for contrast in contrasts}
    test = node.dummies.test if node.dummies else "t"
    made = [NamedContrast(name, [{term: 1.0}], test) for name, term in dummies.items()]
    return [contrast for contrast in made if contrast.name not in taken] + contrasts


@dataclass(frozen=True)
class HigherDesign:
    """The design and contrasts of a node above the Run level.

    ``is_complete`` (estimates,) marks the estimates with no n/a in X. Each of ``columns`` has a
    value for each of those.
    """

    columns: dict[str, Floats]
    is_complete: Bools
    contrasts: list[NamedContrast]

    def without_zeros(self) -> tuple[Ints, dict[str, Floats]]:
        """The complete estimates whose rows are not all zero, and the nonzero columns at those."""
        columns = {name: values for name, values in self.columns.items() if values.any()}
        is_used = np.zeros(np.count_nonzero(self.is_complete), bool)
        for values in columns.values():
            is_used |= values != 0
        used = np.flatnonzero(is_used)
        return used, {name: values[used] for name, values in columns.items()}


def higher_design(
    node: ModelNode,
    namespace: Namespace,
    incoming: Sequence[str],
    declared: Collection[str],
) -> HigherDesign:
    """The design and the contrasts of a node above the Run level, for one group of estimates.

    Estimate i is of the contrast ``incoming[i]``. ``declared`` names all the contrasts of the nodes
    that feed this one.
    """
    transform(node.instructions, namespace, node.place)
    namespace.place = f"{node.place}: X"
    named = [term for contrast in node.contrasts for term in contrast.terms]
    estimates = constants(np.zeros(len(incoming)))
    variables = {}
    is_complete = np.ones(len(incoming), bool)
    with about(namespace.place):
        for name in namespace.expand(node.terms or [*incoming, *named]):
            variable = namespace.get(name)
            if not node.formula:
                variable = variable.as_numbers(name)
            variables[name] = estimates.with_values(values_on(estimates, variable, fill=0))
            is_complete &= ~variables[name].missing
        columns = {name: variable.values[is_complete] for name, variable in variables.items()}
        if node.formula and is_complete.any():
            count = int(is_complete.sum())
            columns = formula_columns(
                node.formula, columns, count, namespace.usage, namespace.place
            )

    # If estimates are grouped by their contrast, its name stands for their mean, and leads the
    # names of the new contrasts.
    grouped_contrast = incoming[0] if "contrast" in node.group_by else None
    names = _TermNames(node, namespace, columns)
    dummies = names.dummies(list(columns), declared if grouped_contrast else ())
    contrasts = [names.contrast(contrast) for contrast in node.contrasts]
    if grouped_contrast is None:
        return HigherDesign(columns, is_complete, _with_dummies(node, dummies, contrasts))
    renamed = {}
    for name, term in dummies.items():
        if name in (grouped_contrast, INTERCEPT):
            renamed[grouped_contrast] = term if term in columns else INTERCEPT
        elif name not in declared:
            renamed[f"{grouped_contrast}_{name}"] = term
    contrasts = [
        contrast._replace(
            name=grouped_contrast
            if contrast.name == INTERCEPT
            else f"{grouped_contrast}_{contrast.name}"
        )
        for contrast in contrasts
    ]
    return HigherDesign(columns, is_complete, _with_dummies(node, renamed, contrasts))
