"""Compile --covariates, --group-by and --group-formula to a Dataset node, and name its tests."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, compress

import numpy as np

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.columns import FORMULA, SESSION, SubjectColumn, read_column
from nipype_reml.bids.group.estimates import MOST_PAIRED_LEVELS, samples_to_test, session_samples
from nipype_reml.bids.group.models import GroupSample, group_model
from nipype_reml.bids.group.omnibus import over_visits
from nipype_reml.bids.group.records import (
    GroupInput,
    GroupModel,
    Visits,
    subject_matter,
    subject_of,
)
from nipype_reml.bids.group.variables import (
    differs_between_sessions,
)
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.transformations.expressions import formula_variables
from nipype_reml.bids.transformations.namespace import Namespace, plain_levels
from nipype_reml.bids.transformations.variables import Values, constants
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast, parse_contrast, require_distinct_names
from nipype_reml.design.inputs.cells import typed
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import spans
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.labels import field_key, in_order, safe_labels, value_labels
from nipype_reml.io.text.decoding import number
from nipype_reml.options.study import GroupOptions

_LEVEL = re.compile(r"\[[^\[\]]*\]")
_LONGEST_LEVEL = 30  # letters of a description that still fit in a heading


class _Terms:
    """Builds a group design: its columns (estimates,), its contrasts, and their headings.

    Contrasts and headings are keyed by the suffix that they add to the first-level contrast's name.
    """

    def __init__(self, subjects: Sequence[str]) -> None:
        counts = Counter(subjects)
        self._weights = [1 / counts[subject] for subject in subjects]
        self.columns: dict[str, Floats] = {}
        self.contrasts: dict[str, list[Weights]] = {}
        self.headings: dict[str, str] = {}

    def _centred(self, values: Floats) -> Floats:
        """Subtract the mean, in which each subject counts once however many estimates they have."""
        return values - np.average(values, weights=self._weights)

    def _compare(
        self, name: str, weights: Mapping[str, Weights], descriptions: Mapping[str, str]
    ) -> None:
        """Add t tests of each pair of a factor's levels, if they are few, and an F test of all.

        ``weights`` expresses each level in the design's columns. Two levels need no F test.
        """

        def difference(later: str, earlier: str) -> Weights:
            return weights[later] | {term: -weight for term, weight in weights[earlier].items()}

        def in_words(level: str) -> str:
            description = descriptions.get(level, "")
            return f"{level} ({description})" if 0 < len(description) <= _LONGEST_LEVEL else level

        first, *others = weights
        spelled = value_labels(weights)
        if len(weights) <= MOST_PAIRED_LEVELS:
            for earlier, later in combinations(weights, 2):
                suffix = f"{name} {spelled[later]} vs {spelled[earlier]}"
                self.contrasts[suffix] = [difference(later, earlier)]
                self.headings[suffix] = f"{name} {in_words(later)} minus {in_words(earlier)}"
        if len(others) > 1:
            self.contrasts[name] = [difference(level, first) for level in others]
            self.headings[name] = f"any difference by {name}"

    def add_means(self, name: str, values: Sequence[str], descriptions: Mapping[str, str]) -> None:
        """Add an indicator column for each group, and tests of their mean and differences."""
        levels = in_order(set(values))
        terms = {level: f"{name}.{level}" if len(levels) > 1 else INTERCEPT for level in levels}
        for level, term in terms.items():
            self.columns[term] = (np.array(values) == level).astype(float)
        self.contrasts[""] = [dict.fromkeys(terms.values(), 1 / len(levels))]
        self.headings[""] = "the mean of the groups' means" if len(levels) > 1 else "the mean"
        self._compare(name, {level: {term: 1.0} for level, term in terms.items()}, descriptions)

    def add_covariate(
        self, name: str, values: Sequence[str], column: SubjectColumn, is_tested: bool
    ) -> None:
        """Add a centred covariate or factor, and any tests. A constant one adds nothing.

        Centring makes the groups' means those at the covariate's mean.
        """
        first, *others = in_order(set(values))
        if not others:
            return
        if not column.is_factor:
            self.columns[name] = self._centred(np.array([number(v) for v in values], float))
            if is_tested:
                self.contrasts[name] = [{name: 1.0}]
                self.headings[name] = f"the slope of {name}"
            return
        for level in others:
            self.columns[f"{name}.{level}"] = self._centred(1.0 * (np.array(values) == level))
        if is_tested:
            weights = {level: {f"{name}.{level}": 1.0} for level in others}
            self._compare(name, {first: {}} | weights, column.descriptions)


def _add_contrasts(
    model: GroupModel, contrasts: Mapping[str, list[Weights]], headings: Mapping[str, str]
) -> None:
    """Add contrasts to a model. Each is named by the first-level contrast, and then its key."""
    incoming = model.inputs[0]
    endings = safe_labels(filter(None, contrasts)) | {"": ""}
    for suffix, rows in contrasts.items():
        label = incoming.label + endings[suffix][:1].upper() + endings[suffix][1:]
        name = f"{incoming.contrast.name}_{suffix}" if suffix else incoming.contrast.name
        if label in model.contrasts:
            raise InputError(f"two results would both be named contrast-{label}")
        model.contrasts[label] = NamedContrast(name, rows, "t" if len(rows) == 1 else "F")
        model.headings[label] = f"{subject_matter(incoming)}: {headings.get(suffix, suffix)}"


def _follow_ups(model: GroupModel) -> set[str]:
    """The labels of the t contrasts that lie within one of the model's F contrasts."""
    weights = {label: own.weights_on(model.columns) for label, own in model.contrasts.items()}
    omnibus_tests = [rows for rows in weights.values() if len(rows) > 1]
    return {
        label
        for label, rows in weights.items()
        if len(rows) == 1 and any(spans(omnibus.T, rows[0]) for omnibus in omnibus_tests)
    }


def _tests_of_formula(columns: Collection[str]) -> dict[str, list[Weights]]:
    """A t test of each column, and an F test of each term that has several."""
    by_term: dict[str, list[Weights]] = {}
    for column in columns:
        by_term.setdefault(_LEVEL.sub("", column), []).append({column: 1.0})
    each = {plain_levels(column): [{column: 1.0}] for column in columns}
    return each | {term: rows for term, rows in by_term.items() if len(rows) > 1}


def _asked_contrasts(texts: Sequence[str], columns: Collection[str]) -> dict[str, list[Weights]]:
    """Parse --group-contrast into each contrast's rows of weights, by its name.

    A level may be written ``[T.b]``, as the design has it, or ``[b]``.
    """
    column_of = {plain_levels(column): column for column in columns}
    column_of |= {"Intercept": INTERCEPT} if INTERCEPT in columns else {}
    column_of |= {column: column for column in columns}
    contrasts = [parse_contrast(text, column_of, "--group-contrast") for text in texts]
    require_distinct_names(contrasts)
    by_name: dict[str, list[Weights]] = {}
    for contrast in contrasts:
        for row in contrast.rows:
            weights: Weights = {}
            for name, weight in row.items():
                if name not in column_of:
                    raise InputError(f"--group-contrast {contrast.name!r}: no column is {name!r}")
                weights[column_of[name]] = weights.get(column_of[name], 0) + weight
            by_name.setdefault(contrast.name, []).append(weights)
    return by_name


def _is_omnibus(sample: GroupSample) -> bool:
    return isinstance(sample.inputs[0], Visits)


def _samples(
    cohort: Cohort, paired: str | None, in_formula: Sequence[str], notes: list[str]
) -> list[GroupSample]:
    """The samples to test. Sessions stay apart if they differ in a variable of the formula."""
    samples = samples_to_test(cohort, paired, notes)
    everything = [own for sample in samples for own in sample.inputs]
    varying = [
        name
        for name in (() if paired else in_formula)
        if name == SESSION or differs_between_sessions(name, everything)
    ]
    if varying and (by_session := session_samples(cohort)):
        return by_session
    return samples


class FlagModels:
    """Builds the group models that the command's options describe.

    ``samples`` has the inputs for each first-level contrast, and `of` gives their models. A faulty
    option is refused on construction.
    """

    def __init__(self, cohort: Cohort, options: GroupOptions, notes: list[str]) -> None:
        self._options = options
        self._notes = notes
        self._usage = NameCheck()
        in_formula: list[str] = []
        if options.group_formula is not None:
            with about(FORMULA):
                in_formula = formula_variables(options.group_formula)
        self.samples = _samples(cohort, options.paired, in_formula, notes)
        everything = [own for sample in self.samples for own in sample.inputs]

        def columns(names: Sequence[str], flag: str) -> dict[str, SubjectColumn]:
            return {name: read_column(cohort, everything, name, flag, notes) for name in names}

        if repeated := [name for name in options.adjust_for if name in in_formula]:
            raise InputError(f"--adjust-for and {FORMULA} both name {listed(repeated)}")
        self._covariates = columns(options.covariates, "--covariates")
        self._covariates |= columns(options.adjust_for, "--adjust-for")
        self._factors = columns(options.group_by, "--group-by")
        for name, column in columns(in_formula, FORMULA).items():
            self._covariates[name] = column
            if column.is_factor:  # so that all the models code it alike
                self._usage.levels(f"{FORMULA}: X: {name}", column.cells.values())
        changes = [name for name, column in self._covariates.items() if column.is_change]
        if changes and any(map(_is_omnibus, self.samples)):
            notes.append(
                f"{listed(changes)} is of two {options.paired}s, so no omnibus test is made"
            )
            self.samples = [sample for sample in self.samples if not _is_omnibus(sample)]

    def _gaps(self, own: GroupInput) -> str:
        columns = (self._factors | self._covariates).values()
        gaps = [column.gaps[own] for column in columns if own in column.gaps]
        return listed(list(dict.fromkeys(gaps)))

    def _model(self, sample: GroupSample, variables: Mapping[str, Values]) -> GroupModel:
        """The model of a node whose X is these variables, which have a value for each input."""
        node = ModelNode("", "Dataset", [], FORMULA, terms=list(variables))
        node.formula = self._options.group_formula
        loaded = {name: constants(values) for name, values in variables.items()}
        namespace = Namespace(loaded.get, loaded, (), [], self._usage, self._notes)
        model, _ = group_model(node, sample, namespace, self._gaps)
        return model

    def _add_covariates(
        self, terms: _Terms, names: Collection[str], inputs: Sequence[GroupInput]
    ) -> None:
        for name in names:
            column = self._covariates[name]
            cells = [column.cells[own] for own in inputs]
            terms.add_covariate(name, cells, column, name not in self._options.adjust_for)

    def _by_formula(self, sample: GroupSample) -> GroupModel:
        """The formula is taken as written: nothing is centred, and first levels are the base."""
        variables = {INTERCEPT: np.ones(len(sample.inputs))}
        for name, column in self._covariates.items():
            cells = [column.cells.get(own) for own in sample.inputs]
            variables[name] = np.array(cells, object) if column.is_factor else typed(cells)
        model = self._model(sample, variables)
        if not (model.columns and self._options.group_formula):
            raise InputError(f"{FORMULA}: {self._options.group_formula!r} gives no column")
        for name, column in self._covariates.items():
            if column.is_factor or not any(name in term.split(":") for term in model.columns):
                continue
            values = typed([column.cells[own] for own in model.inputs])
            if not values.min() <= 0 <= values.max():
                self._notes.append(
                    f"{FORMULA}: the intercept, and any term that {name} interacts with, are "
                    f"those at {name} = 0, beyond all subjects. center({name}) puts them at its "
                    "mean"
                )
        if not self._options.group_contrasts:
            _add_contrasts(model, _tests_of_formula(model.columns), {})
        adjustments = _Terms(model.subjects)
        self._add_covariates(adjustments, self._options.adjust_for, model.inputs)
        model.columns |= adjustments.columns
        return model

    def _group_of(self, own: GroupInput) -> str:
        return " ".join(factor.cells[own] for factor in self._factors.values())

    def _by_means(self, sample: GroupSample) -> GroupModel:
        """The model of the groups' means, and of centred covariates."""
        is_complete = np.array([not self._gaps(own) for own in sample.inputs])
        complete = list(compress(sample.inputs, is_complete))
        terms = _Terms(list(map(subject_of, complete)))
        if complete:
            factors = list(self._factors.values())
            descriptions = factors[0].descriptions if len(factors) == 1 else {}
            terms.add_means(
                " ".join(self._factors), list(map(self._group_of, complete)), descriptions
            )
            self._add_covariates(terms, self._covariates, complete)
        variables = {
            name: np.full(len(is_complete), np.nan) for name in terms.columns or [INTERCEPT]
        }
        for name, values in terms.columns.items():
            variables[name][is_complete] = values
        model = self._model(sample, variables)
        for name, column in self._covariates.items():
            if len({column.cells[own] for own in complete}) == 1:
                self._notes.append(
                    f"{model.title}: every subject has the same {name}, so it is not fitted"
                )
        _add_contrasts(model, terms.contrasts, terms.headings)
        return model

    def _each_group_alone(self, everybody: GroupModel) -> Iterator[GroupModel]:
        factors = self._factors
        labels = {name: value_labels(set(own.cells.values())) for name, own in factors.items()}
        members: dict[str, list[GroupInput]] = {}
        for own in everybody.inputs if factors else ():
            members.setdefault(self._group_of(own), []).append(own)
        for level in in_order(set(members)):
            first = members[level][0]
            marks = {field_key(name): labels[name][factors[name].cells[first]] for name in factors}
            sample = GroupSample(everybody.entities | marks, members[level], everybody.left_out)
            model = self._by_means(sample)
            model.secondary = set(model.contrasts)
            yield model

    def of(self, sample: GroupSample) -> list[GroupModel]:
        """The model of all the subjects, and then a model of each group alone."""
        has_formula = self._options.group_formula is not None
        model = self._by_formula(sample) if has_formula else self._by_means(sample)
        model.secondary = _follow_ups(model)
        _add_contrasts(model, _asked_contrasts(self._options.group_contrasts, model.columns), {})
        models = [model, *self._each_group_alone(model)]
        return list(map(over_visits, models)) if _is_omnibus(sample) else models
