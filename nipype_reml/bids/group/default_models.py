"""The group models without a Dataset node: each contrast's mean, covariates and groups."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from nipype_reml.bids.group.records import GroupModel, GroupRequest, require_most, subject_of
from nipype_reml.bids.group.subject_maps import SubjectMaps
from nipype_reml.bids.inputs.names import Entities
from nipype_reml.bids.inputs.subject_values import subject_values
from nipype_reml.bids.outputs.labels import field_key, value_labels
from nipype_reml.bids.plan.records import Result, SubjectPlan
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.transformations.variables import in_order
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, listed, suggestion
from nipype_reml.io.labels import safe_labels
from nipype_reml.io.text.decoding import number

_POOLED = ("sub", "ses", "run", "dir", "acq", "ce")
_MOST_PAIRED_LEVELS = 6
_LONGEST_LEVEL = 30  # letters of a description that still fit in a heading


def _final_results(plan: SubjectPlan, has_model: bool) -> list[Result]:
    """Those of a model's last nodes. Without a model, the nodes only pool one another."""
    feeding = {edge.source for node in plan.nodes for edge in node.edges} if has_model else set()
    last = [node.name for node in plan.nodes if node.name not in feeding]
    made = [results[name] for results in plan.results_by_pooling for name in last]
    return list(dict.fromkeys(result for results in made for result in results))


def _widest(results: Sequence[Result]) -> list[Result]:
    """Of one subject's estimates of one contrast, those that no other contains."""
    by_runs = {frozenset(result.runs): result for result in results}
    return [result for runs, result in by_runs.items() if not any(runs < o for o in by_runs)]


def _by_contrast(study: Study, maps: SubjectMaps, notes: list[str]) -> list[list[Result]]:
    by_kind: dict[tuple[object, str], list[Result]] = {}
    f_tests: dict[str, None] = {}
    for plan in study.plans.values():
        own: dict[tuple[object, str], list[Result]] = {}
        for result in _final_results(plan, bool(study.analysis.model)):
            parts = [(k, v) for k, v in result.group.name_parts.items() if k not in _POOLED]
            if result.contrast.test == "F":
                f_tests[repr(result.contrast.name)] = None
            else:
                own.setdefault((frozenset(parts), result.contrast.name), []).append(result)
        for kind, results in own.items():
            by_kind.setdefault(kind, []).extend(maps.present(_widest(results)))
    if f_tests:
        notes.append(f"the F tests {listed(list(f_tests))} have no effect for the group to test")
    unwritten = {repr(kind[1]): None for kind, results in by_kind.items() if not results}
    if unwritten:
        notes.append(f"no subject has maps of {listed(list(unwritten))}")
    return [results for results in by_kind.values() if results]


def _shared_entities(results: Sequence[Result]) -> Entities:
    names = [result.group.name_parts for result in results]
    return {k: v for k, v in names[0].items() if k != "sub" and all(n.get(k) == v for n in names)}


class _Column(NamedTuple):
    """A column of the participants' table. ``gaps`` says why an estimate has no cell."""

    cells: dict[Result, str]
    gaps: dict[Result, str]
    is_factor: bool
    descriptions: Mapping[str, str]


def _plainly(level: str) -> str:
    """Levels that are the same in this form are one level, typed in two ways."""
    return "".join(normalize("NFKC", level).casefold().split()).rstrip(".")


def _column(
    study: Study, results: Sequence[Result], name: str, is_covariate: bool, notes: list[str]
) -> _Column:
    flag = "--covariates" if is_covariate else "--group-by"
    table = study.analysis.bids_dir / "participants.tsv"
    known = {column for result in results for column in result.runs[0].table_columns()}
    if name not in known:
        raise InputError(f"{flag}: {table} has no column {name!r}{suggestion(name, known)}")
    values = subject_values(name, [result.runs for result in results], notes, is_covariate)
    levels = sorted(set(filter(None, values.cells)))
    words = [level for level in levels if number(level) is None]
    if is_covariate and 0 < len(words) < len(levels) and not set(levels) <= set(values.levels):
        raise InputError(
            f"{table}: {name} holds numbers, and also {listed(list(map(repr, words)))}. "
            "Write a gap as n/a, or declare them all as its Levels in participants.json"
        )
    for first, second in combinations(words, 2):
        if _plainly(first) == _plainly(second):
            raise InputError(f"{table}: {name} has both {first!a} and {second!a}")
    # The slope over two codes is their difference already.
    is_factor = bool(words) or (bool(values.levels) and len(levels) > 2)
    cells = {result: cell for result, cell in zip(results, values.cells, strict=True) if cell}
    gaps = {result: gap for result, gap in zip(results, values.gaps, strict=True) if gap}
    return _Column(cells, gaps, is_factor, values.levels)


class _Terms:
    """The columns of a design; and its contrasts and their headings, by the ends of their names."""

    def __init__(self, subjects: Sequence[str]) -> None:
        counts = Counter(subjects)
        self._weights = [1 / counts[subject] for subject in subjects]
        self.columns: dict[str, Floats] = {}
        self.contrasts: dict[str, list[Weights]] = {}
        self.headings: dict[str, str] = {}

    def _centred(self, values: Floats) -> Floats:
        """Each subject counts once, however many estimates they have."""
        return values - np.average(values, weights=self._weights)

    def _compare(
        self, name: str, weights: Mapping[str, Weights], descriptions: Mapping[str, str]
    ) -> None:
        """Between levels, each of which the ``weights`` stand for."""

        def difference(later: str, earlier: str) -> Weights:
            return weights[later] | {term: -weight for term, weight in weights[earlier].items()}

        def in_words(level: str) -> str:
            description = descriptions.get(level, "")
            return f"{level} ({description})" if 0 < len(description) <= _LONGEST_LEVEL else level

        first, *others = weights
        spelled = value_labels(weights)
        if len(weights) <= _MOST_PAIRED_LEVELS:
            for earlier, later in combinations(weights, 2):
                suffix = f"{name} {spelled[later]} vs {spelled[earlier]}"
                self.contrasts[suffix] = [difference(later, earlier)]
                self.headings[suffix] = f"{name} {in_words(later)} minus {in_words(earlier)}"
        if len(others) > 1:
            self.contrasts[name] = [difference(level, first) for level in others]
            self.headings[name] = f"any difference by {name}"

    def add_means(self, name: str, values: Sequence[str], descriptions: Mapping[str, str]) -> None:
        """One for each group. The contrast itself is the mean of those."""
        levels = in_order(set(values))
        terms = {level: f"{name}.{level}" if len(levels) > 1 else INTERCEPT for level in levels}
        for level, term in terms.items():
            self.columns[term] = (np.array(values) == level).astype(float)
        self.contrasts[""] = [dict.fromkeys(terms.values(), 1 / len(levels))]
        self.headings[""] = "the mean of the groups' means" if len(levels) > 1 else "the mean"
        self._compare(name, {level: {term: 1.0} for level, term in terms.items()}, descriptions)

    def add_covariate(self, name: str, values: Sequence[str], column: _Column) -> None:
        """Centred, so that the means are those at its own mean. A constant one adds nothing."""
        first, *others = in_order(set(values))
        if not others:
            return
        if not column.is_factor:
            self.columns[name] = self._centred(np.array([number(v) for v in values], float))
            self.contrasts[name] = [{name: 1.0}]
            self.headings[name] = f"the slope of {name}"
            return
        for level in others:
            self.columns[f"{name}.{level}"] = self._centred(1.0 * (np.array(values) == level))
        weights = {level: {f"{name}.{level}": 1.0} for level in others}
        self._compare(name, {first: {}} | weights, column.descriptions)


def _model(
    entities: Entities,
    groups: Mapping[Result, str],
    factors: Mapping[str, _Column],
    covariates: Mapping[str, _Column],
    notes: list[str],
) -> GroupModel:
    """Of the estimates in ``groups``, which gives the level of each."""
    inputs = list(groups)
    terms = _Terms(list(map(subject_of, inputs)))
    descriptions = next(iter(factors.values())).descriptions if len(factors) == 1 else {}
    terms.add_means(" ".join(factors), list(groups.values()), descriptions)
    model = GroupModel(entities, inputs, terms.columns, {})
    for name, column in covariates.items():
        values = [column.cells[result] for result in inputs]
        terms.add_covariate(name, values, column)
        if len(set(values)) == 1:
            notes.append(f"{model.title}: every subject has the same {name}, so it is not fitted")
    incoming = inputs[0]
    endings = safe_labels(filter(None, terms.contrasts)) | {"": ""}
    for suffix, rows in terms.contrasts.items():
        label = incoming.label + endings[suffix][:1].upper() + endings[suffix][1:]
        name = f"{incoming.contrast.name}_{suffix}" if suffix else incoming.contrast.name
        model.contrasts[label] = NamedContrast(name, rows, "t" if len(rows) == 1 else "F")
        model.headings[label] = f"{incoming.contrast.name}: {terms.headings[suffix]}"
    return model


def default_models(
    study: Study, maps: SubjectMaps, request: GroupRequest, notes: list[str]
) -> Iterator[GroupModel]:
    """For each contrast, one model of all the subjects, and one of each group alone."""
    by_contrast = _by_contrast(study, maps, notes)
    everything = [result for results in by_contrast for result in results]
    covariates = {n: _column(study, everything, n, True, notes) for n in request.covariates}
    factors = {n: _column(study, everything, n, False, notes) for n in request.group_by}
    columns = (factors | covariates).values()
    labels = {name: value_labels(set(own.cells.values())) for name, own in factors.items()}
    for results in by_contrast:
        entities = _shared_entities(results)
        lost = {}
        groups = {}
        for result in results:
            if gaps := [own.gaps[result] for own in columns if result in own.gaps]:
                lost[subject_of(result)] = listed(list(dict.fromkeys(gaps)))
            else:
                groups[result] = " ".join(own.cells[result] for own in factors.values())
        n_subjects = len(set(map(subject_of, results)))
        require_most(lost, n_subjects, "choose the others with --participant-label")
        models = [_model(entities, groups, factors, covariates, notes)]
        for level in in_order(set(groups.values())) if factors else ():
            members = {result: own for result, own in groups.items() if own == level}
            first = next(iter(members))
            marks = {field_key(n): labels[n][own.cells[first]] for n, own in factors.items()}
            models.append(_model(entities | marks, members, factors, covariates, notes))
        left_out = maps.lacking(results) | lost
        yield from (replace(model, left_out=left_out) for model in models)
