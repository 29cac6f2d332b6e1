"""Compile --covariates, --group-by and --group-formula to a Dataset node, and name its tests."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from nipype_reml.bids.group.cell_means import CellMeansDesign
from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.columns import FORMULA, SESSION, SubjectColumn, read_column
from nipype_reml.bids.group.estimates import samples_to_test, session_samples
from nipype_reml.bids.group.models import GroupSample, group_model
from nipype_reml.bids.group.omnibus import omnibus_model
from nipype_reml.bids.group.records import (
    GroupInput,
    GroupModel,
    RepeatedMeasures,
    describe_estimate,
    subject_of,
)
from nipype_reml.bids.group.variables import differs_between_sessions
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.transformations.expressions import formula_variables
from nipype_reml.bids.transformations.namespace import Namespace, plain_levels
from nipype_reml.bids.transformations.variables import Values, constants
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast, parse_contrast, require_distinct_names
from nipype_reml.design.inputs.cells import typed
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.engine.glm.basis import spans
from nipype_reml.errors import InputError, about, listed, listed_once
from nipype_reml.io.labels import field_key, in_order, safe_labels, value_labels
from nipype_reml.options.study import GroupOptions

_BRACKETED_LEVEL = re.compile(r"\[[^\[\]]*\]")


def _add_contrasts(
    model: GroupModel, contrasts: Mapping[str, list[Weights]], headings: Mapping[str, str]
) -> None:
    """Add contrasts to a model. Each is named after the first-level contrast, and then its key."""
    first_level = model.inputs[0]
    suffix_labels = safe_labels(filter(None, contrasts))
    for suffix, rows in contrasts.items():
        label = first_level.label
        name = first_level.contrast.name
        if suffix:
            ending = suffix_labels[suffix]
            label += ending[:1].upper() + ending[1:]
            name += f"_{suffix}"
        if label in model.contrasts:
            raise InputError(f"two results would both be named contrast-{label}")
        model.contrasts[label] = NamedContrast(name, rows, "t" if len(rows) == 1 else "F")
        model.headings[label] = f"{describe_estimate(first_level)}: {headings.get(suffix, suffix)}"


def _follow_up_tests(model: GroupModel) -> set[str]:
    """The labels of the t contrasts that lie within one of the model's F contrasts."""
    t_contrasts = {}
    f_contrasts = []
    for label, contrast in model.contrasts.items():
        rows = contrast.weights_on(model.columns)
        if len(rows) == 1:
            t_contrasts[label] = rows[0]
        else:
            f_contrasts.append(rows)
    labels = set()
    for label, row in t_contrasts.items():
        if any(spans(f_contrast.T, row) for f_contrast in f_contrasts):
            labels.add(label)
    return labels


def _tests_of_formula(columns: Collection[str]) -> dict[str, list[Weights]]:
    """A t test of each column, and an F test of each term that has several columns."""
    tests: dict[str, list[Weights]] = {}
    rows_by_term: dict[str, list[Weights]] = {}
    for column in columns:
        tests[plain_levels(column)] = [{column: 1.0}]
        term = _BRACKETED_LEVEL.sub("", column)
        rows_by_term.setdefault(term, []).append({column: 1.0})
    for term, rows in rows_by_term.items():
        if len(rows) > 1:
            tests[term] = rows
    return tests


def _parse_group_contrasts(
    texts: Sequence[str], columns: Collection[str]
) -> dict[str, list[Weights]]:
    """Parse --group-contrast into each contrast's rows of weights, by its name.

    A level may be written ``[T.b]``, as the design has it, or ``[b]``.
    """
    column_of = {plain_levels(column): column for column in columns}
    if INTERCEPT in columns:
        column_of["Intercept"] = INTERCEPT
    for column in columns:
        column_of[column] = column
    contrasts = [parse_contrast(text, column_of, "--group-contrast") for text in texts]
    require_distinct_names(contrasts)
    by_name: dict[str, list[Weights]] = {}
    for contrast in contrasts:
        for row in contrast.rows:
            weights: Weights = {}
            for name, weight in row.items():
                if name not in column_of:
                    raise InputError(
                        f"--group-contrast {contrast.name!r}: the group design matrix has no "
                        f"column {name!r}"
                    )
                column = column_of[name]
                weights[column] = weights.get(column, 0) + weight
            by_name.setdefault(contrast.name, []).append(weights)
    return by_name


def _is_omnibus(sample: GroupSample) -> bool:
    return isinstance(sample.inputs[0], RepeatedMeasures)


def _all_inputs(samples: Sequence[GroupSample]) -> list[GroupInput]:
    inputs: list[GroupInput] = []
    for sample in samples:
        inputs += sample.inputs
    return inputs


def _choose_samples(
    cohort: Cohort, paired: str | None, in_formula: Sequence[str], notes: list[str]
) -> list[GroupSample]:
    """The samples to test. Sessions stay apart if they differ in a variable of the formula."""
    samples = samples_to_test(cohort, paired, notes)
    if paired:
        return samples
    inputs = _all_inputs(samples)
    if any(name == SESSION or differs_between_sessions(name, inputs) for name in in_formula):
        return session_samples(cohort) or samples
    return samples


class FlagModels:
    """Builds the group models that the command's options describe.

    ``samples`` has the inputs for each first-level contrast, and `models_for` gives their models.
    An invalid option is refused on construction.
    """

    def __init__(self, cohort: Cohort, options: GroupOptions, notes: list[str]) -> None:
        self._options = options
        self._notes = notes
        self._usage = NameCheck()
        in_formula: list[str] = []
        if options.group_formula is not None:
            with about(FORMULA):
                in_formula = formula_variables(options.group_formula)
        self.samples = _choose_samples(cohort, options.paired, in_formula, notes)
        inputs = _all_inputs(self.samples)

        def read_columns(names: Sequence[str], flag: str) -> dict[str, SubjectColumn]:
            return {name: read_column(cohort, inputs, name, flag, notes) for name in names}

        repeated = [name for name in options.adjust_for if name in in_formula]
        if repeated:
            raise InputError(
                f"--adjust-for and {FORMULA} both name {listed(repeated)}. Name each variable in "
                "only one of them"
            )
        self._covariates = read_columns(options.covariates, "--covariates")
        self._covariates |= read_columns(options.adjust_for, "--adjust-for")
        self._factors = read_columns(options.group_by, "--group-by")
        for name, column in read_columns(in_formula, FORMULA).items():
            self._covariates[name] = column
            if column.is_factor:  # so that all the models code it alike
                self._usage.levels(f"{FORMULA}: X: {name}", column.cells.values())
        changes = [name for name, column in self._covariates.items() if column.is_change]
        if changes and any(map(_is_omnibus, self.samples)):
            notes.append(
                f"{listed(changes)} is defined only for a pair of {options.paired}s, so no omnibus "
                "test is made"
            )
            self.samples = [sample for sample in self.samples if not _is_omnibus(sample)]

    def _why_incomplete(self, estimate: GroupInput) -> str:
        """Why an estimate lacks any of the variables. It is empty if it has them all."""
        reasons = []
        for column in (self._factors | self._covariates).values():
            if estimate in column.missing:
                reasons.append(column.missing[estimate])
        return listed_once(reasons)

    def _compile(self, sample: GroupSample, variables: Mapping[str, Values]) -> GroupModel:
        """The model of a node whose X is these variables, which have a value for each input."""
        node = ModelNode("", "Dataset", [], FORMULA, terms=list(variables))
        node.formula = self._options.group_formula
        loaded = {name: constants(values) for name, values in variables.items()}
        namespace = Namespace(loaded.get, loaded, (), [], self._usage, self._notes)
        model, _ = group_model(node, sample, namespace, self._why_incomplete)
        return model

    def _add_covariates(
        self, design: CellMeansDesign, names: Collection[str], inputs: Sequence[GroupInput]
    ) -> None:
        for name in names:
            column = self._covariates[name]
            cells = [column.cells[estimate] for estimate in inputs]
            is_tested = name not in self._options.adjust_for
            design.add_covariate(name, cells, column, is_tested)

    def _warn_of_uncentred_covariates(self, model: GroupModel) -> None:
        in_design = set()
        for column_name in model.columns:
            in_design.update(column_name.split(":"))
        for name, column in self._covariates.items():
            if column.is_factor or name not in in_design:
                continue
            values = typed([column.cells[estimate] for estimate in model.inputs])
            if not values.min() <= 0 <= values.max():
                self._notes.append(
                    f"{FORMULA}: the intercept, and any term that {name} interacts with, are "
                    f"estimated at {name} = 0, which is outside the range of the subjects' "
                    f"values. Writing center({name}) puts them at its mean"
                )

    def _formula_model(self, sample: GroupSample) -> GroupModel:
        """The formula as written: nothing is centred, and first levels are the reference."""
        variables = {INTERCEPT: np.ones(len(sample.inputs))}
        for name, column in self._covariates.items():
            cells = [column.cells.get(estimate) for estimate in sample.inputs]
            variables[name] = np.array(cells, object) if column.is_factor else typed(cells)
        model = self._compile(sample, variables)
        if not (model.columns and self._options.group_formula):
            raise InputError(
                f"{FORMULA}: {self._options.group_formula!r} gives no columns for the design matrix"
            )
        self._warn_of_uncentred_covariates(model)
        if not self._options.group_contrasts:
            _add_contrasts(model, _tests_of_formula(model.columns), {})
        nuisance = CellMeansDesign(model.subjects)
        self._add_covariates(nuisance, self._options.adjust_for, model.inputs)
        model.columns |= nuisance.columns
        return model

    def _group_of(self, estimate: GroupInput) -> str:
        return " ".join(factor.cells[estimate] for factor in self._factors.values())

    def _cell_means_model(self, sample: GroupSample) -> GroupModel:
        """The model of the groups' means, and of centred covariates."""
        is_complete = np.array([not self._why_incomplete(estimate) for estimate in sample.inputs])
        complete = list(compress(sample.inputs, is_complete))
        design = CellMeansDesign(list(map(subject_of, complete)))
        if complete:
            factors = list(self._factors.values())
            descriptions = factors[0].descriptions if len(factors) == 1 else {}
            groups = list(map(self._group_of, complete))
            design.add_means(" ".join(self._factors), groups, descriptions)
            self._add_covariates(design, self._covariates, complete)

        # The incomplete estimates get NaN, so that `group_model` leaves them out and says why.
        variables = {}
        for name in design.columns or [INTERCEPT]:
            variables[name] = np.full(len(is_complete), np.nan)
        for name, values in design.columns.items():
            variables[name][is_complete] = values
        model = self._compile(sample, variables)
        for name, column in self._covariates.items():
            distinct_values = {column.cells[estimate] for estimate in complete}
            if len(distinct_values) == 1:
                self._notes.append(
                    f"{model.title}: every subject has the same {name}, so it is not in the design "
                    "matrix"
                )
        _add_contrasts(model, design.contrasts, design.headings)
        return model

    def _each_group_alone(self, whole_sample: GroupModel) -> Iterator[GroupModel]:
        if not self._factors:
            return
        labels = {}
        for name, factor in self._factors.items():
            labels[name] = value_labels(set(factor.cells.values()))
        by_group: dict[str, list[GroupInput]] = {}
        for estimate in whole_sample.inputs:
            by_group.setdefault(self._group_of(estimate), []).append(estimate)
        for group in in_order(set(by_group)):
            members = by_group[group]
            entities = dict(whole_sample.entities)
            for name, factor in self._factors.items():
                level = factor.cells[members[0]]
                entities[field_key(name)] = labels[name][level]
            model = self._cell_means_model(GroupSample(entities, members, whole_sample.left_out))
            model.secondary = set(model.contrasts)
            yield model

    def models_for(self, sample: GroupSample) -> list[GroupModel]:
        """The model of all the subjects, and then a model of each group alone."""
        if self._options.group_formula is None:
            model = self._cell_means_model(sample)
        else:
            model = self._formula_model(sample)
        model.secondary = _follow_up_tests(model)
        asked = _parse_group_contrasts(self._options.group_contrasts, model.columns)
        _add_contrasts(model, asked, {})
        models = [model, *self._each_group_alone(model)]
        if _is_omnibus(sample):
            return list(map(omnibus_model, models))
        return models
