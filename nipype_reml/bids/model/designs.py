"""A node's design, from its variables: X, the HRF, the Formula, and what its contrasts name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from nipype_reml.bids.inputs.contents import RunContents
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.transformations.convolution import convolve, ready_for_design
from nipype_reml.bids.transformations.expressions import (
    formula_columns,
    formula_variables,
    variables_in_column,
)
from nipype_reml.bids.transformations.instructions import transform
from nipype_reml.bids.transformations.namespace import Namespace, plain_levels
from nipype_reml.bids.transformations.variables import (
    ABSENT,
    Variable,
    VariableKind,
    boxcars,
    constants,
    interval_means,
    values_on,
)
from nipype_reml.design.columns import INTERCEPT, RunRegressors, Terms
from nipype_reml.design.contrasts import NamedContrast, Weights
from nipype_reml.design.inputs.patterns import is_pattern, matches_pattern
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.errors import InputError, about, listed

_NOT_IN_X = "no run's design matrix has the regressor"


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
        if name in self._terms:
            return name
        return self._by_spelling.get(self._spelling(name))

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

    def dummies(self, all_terms: Sequence[str], also: Collection[str] = ()) -> dict[str, str]:
        """Each dummy contrast's name and term."""
        if self._node.dummies is None:
            return {}
        if self._node.dummies.terms is None:
            return {term: term for term in all_terms}
        dummies: dict[str, str] = {}
        for name in self._node.dummies.terms:
            if is_pattern(name) and self.find(name) is None:
                matches = [term for term in (*all_terms, *also) if matches_pattern(term, name)]
                place = f"{self._node.place}: DummyContrasts"
                self._namespace.usage.pattern(place, name, bool(matches), all_terms)
                for term in matches:
                    dummies[term] = term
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
            place = f"{namespace.place}'s Variables"
            fault = "X must list every variable that is convolved, but lacks"
            namespace.usage.name(place, name, is_used, names, fault)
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
        binned = variables_in_column(name, namespace.bins)
        if name in columns:
            for column in columns[name]:
                design[column] = sampled[column]
        elif binned:
            raise InputError(
                f"the Formula cannot compute {name}, because {binned[0]} is modelled by several "
                "FIR or TENT regressors"
            )
        else:
            design[name] = values
    return design


def _at_volumes(namespace: Namespace, variable: Variable) -> Floats:
    """The variable's mean during each volume of all the runs."""
    by_run = []
    for unit, clock in enumerate(namespace.clocks):
        by_run.append(interval_means(variable, unit, clock.edges))
    return np.concatenate(by_run)


def _regressors(node: ModelNode, namespace: Namespace) -> tuple[dict[str, Floats], set[str]]:
    """A Run node's regressors (volumes,) by name, and the names of the nuisance regressors."""
    namespace.place = f"{node.place}: X"
    columns = _apply_hrf(node, namespace, namespace.expand(node.terms or ()))
    namespace.place = f"{node.place}: X"
    regressors: dict[str, Floats] = {}
    nuisance = set()
    unconvolved = []
    with about(namespace.place):
        for name in dict.fromkeys(chain.from_iterable(columns.values())):
            variable = namespace.get(name)
            if variable.is_nuisance or variable is ABSENT:
                nuisance.add(name)
            elif variable.kind is not VariableKind.CONSTANT and not variable.is_convolved:
                unconvolved.append(name)
            regressors[name] = _at_volumes(namespace, ready_for_design(namespace, variable, name))
        if node.formula:
            regressors = _by_formula(node.formula, regressors, columns, namespace)
            nuisance |= _made_of_confounds(node.formula, regressors, nuisance)
    regressors.pop(INTERCEPT, None)  # each run has its own

    if unconvolved:
        namespace.notes.append(
            f"the events of {listed(unconvolved)} are fitted unconvolved, without an HRF"
        )
    unused = [name for name in namespace.derivatives if name not in regressors]
    if unused:
        namespace.notes.append(
            f"X does not list the HRF derivatives {listed(unused)}, so they are not fitted"
        )
    return regressors, nuisance


def _made_of_confounds(formula: str, columns: Collection[str], confounds: set[str]) -> set[str]:
    """Those of a Formula's ``columns`` that are computed from the ``confounds`` alone."""
    others = [name for name in formula_variables(formula) if name not in confounds]
    nuisance = set()
    for column in columns:
        if variables_in_column(column, confounds) and not variables_in_column(column, others):
            nuisance.add(column)
    return nuisance


def _add_convolved_events(terms: Terms, namespace: Namespace, fitted: Collection[str]) -> None:
    """Pass on to ``terms`` what Convolve recorded of the regressors that are ``fitted``."""

    def is_unchanged(name: str, convolved: Variable) -> bool:
        """A later transformation would have changed what the betas mean."""
        return namespace.find(name)[0] is convolved

    for name, (variable, energies) in namespace.event_energies.items():
        if is_unchanged(name, variable):
            terms.add_energies(name, energies)
    for name, (columns, curve) in namespace.curves.items():
        if all(column in fitted and is_unchanged(column, columns[column]) for column in columns):
            terms.curves[name] = list(columns), curve
    for name, variable in namespace.convolved_events.items():
        if name in fitted:
            for unit, run in enumerate(terms.runs):
                run.add_events(name, *boxcars(variable, unit))


def run_design(
    node: ModelNode,
    runs: Sequence[RunContents],
    namespace: Namespace,
    asked: Sequence[NamedContrast],
) -> tuple[Terms, list[NamedContrast]]:
    """The columns and the contrasts of a Run node, for the runs of one fit.

    Each run has its own beta for a confound, unless a contrast tests that confound. ``asked`` are
    contrasts in addition to the node's.
    """
    transform(node.instructions, namespace, node.place)
    regressors, nuisance = _regressors(node, namespace)

    # In a contrast, a variable with FIR bins stands for their mean.
    means = {name: bins for name, bins in namespace.bins.items() if set(bins) <= set(regressors)}
    names = _TermNames(node, namespace, [*regressors, *means, INTERCEPT])
    contrasts = [names.contrast(contrast) for contrast in node.contrasts]
    contrasts += asked
    dummies = names.dummies(list(regressors) or [INTERCEPT])
    tested: set[str] = set()
    for contrast in contrasts:
        tested.update(contrast.terms)
    if node.dummies and node.dummies.terms:
        tested.update(dummies.values())

    terms = Terms([RunRegressors(run) for run in runs], means, fir_terms=namespace.fir_columns)
    _add_convolved_events(terms, namespace, regressors)
    ends = np.cumsum([run.clock.n_volumes for run in runs])
    for name, values in regressors.items():
        for run, part in zip(terms.runs, np.split(values, ends[:-1]), strict=True):
            if name in nuisance and name not in tested:
                run.nuisance[name] = part
            else:
                run.shared[name] = part[:, None]
    return terms, _with_dummies(node, dummies, contrasts)


def _with_dummies(
    node: ModelNode, dummies: Mapping[str, str], contrasts: list[NamedContrast]
) -> list[NamedContrast]:
    """The dummy contrasts, and then ``contrasts``, which replace dummies of the same name."""
    taken = {contrast.name for contrast in contrasts}
    test = node.dummies.test if node.dummies else "t"
    dummy_contrasts = []
    for name, term in dummies.items():
        if name not in taken:
            dummy_contrasts.append(NamedContrast(name, [{term: 1.0}], test))
    return dummy_contrasts + contrasts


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


def _contrasts_of_one(
    incoming: str,
    node: ModelNode,
    names: _TermNames,
    columns: Collection[str],
    declared: Collection[str],
) -> list[NamedContrast]:
    """The contrasts of a node that groups by contrast, for the estimates of the one ``incoming``.

    The test of their mean keeps that contrast's name. Other tests get it as a prefix.
    """
    dummies = {}
    for name, term in names.dummies(list(columns), declared).items():
        if name in (incoming, INTERCEPT):
            dummies[incoming] = term if term in columns else INTERCEPT
        elif name not in declared:
            dummies[f"{incoming}_{name}"] = term
    contrasts = []
    for contrast in node.contrasts:
        name = incoming if contrast.name == INTERCEPT else f"{incoming}_{contrast.name}"
        contrasts.append(names.contrast(contrast)._replace(name=name))
    return _with_dummies(node, dummies, contrasts)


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
    default_terms = list(incoming)
    for contrast in node.contrasts:
        default_terms += contrast.terms
    estimates = constants(np.zeros(len(incoming)))
    variables = {}
    is_complete = np.ones(len(incoming), bool)
    with about(namespace.place):
        for name in namespace.expand(node.terms or default_terms):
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

    names = _TermNames(node, namespace, columns)
    if "contrast" in node.group_by:
        contrasts = _contrasts_of_one(incoming[0], node, names, columns, declared)
    else:
        dummies = names.dummies(list(columns))
        contrasts = [names.contrast(contrast) for contrast in node.contrasts]
        contrasts = _with_dummies(node, dummies, contrasts)
    return HigherDesign(columns, is_complete, contrasts)
