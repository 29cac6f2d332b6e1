"""The group models without a Dataset node: each contrast's mean, covariates and groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from nipype_reml.bids.group.records import GroupModel, GroupRequest, subject_of
from nipype_reml.bids.group.subject_maps import SubjectMaps
from nipype_reml.bids.inputs.names import Entities
from nipype_reml.bids.outputs.labels import field_key, value_labels
from nipype_reml.bids.plan.records import Result, SubjectPlan
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.transformations.sources import as_text, common_attribute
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
Cells = Mapping[Result, str | None]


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


def _cells(study: Study, results: Sequence[Result], name: str, is_covariate: bool) -> Cells:
    """A column of the participants' table, for each estimate."""
    flag = "--covariates" if is_covariate else "--group-by"
    table = study.analysis.bids_dir / "participants.tsv"
    known = {column for result in results for column in result.runs[0].table_columns()}
    if name not in known:
        raise InputError(f"{flag}: {table} has no column {name!r}{suggestion(name, known)}")
    cells = {result: as_text(common_attribute(result.runs, name)) for result in results}
    levels = sorted(set(filter(None, cells.values())))
    words = [level for level in levels if number(level) is None]
    if is_covariate and words and any(number(v.replace(",", ".")) is not None for v in levels):
        raise InputError(
            f"{table}: {name} holds numbers, and also {listed(list(map(repr, words)))}"
        )
    for first, second in combinations(words, 2):
        if first.casefold() == second.casefold():
            raise InputError(f"{table}: {name} has both {first!r} and {second!r}")
    return cells


class _Terms:
    """The columns of a design, and the contrasts on them by the ends of their names."""

    def __init__(self) -> None:
        self.columns: dict[str, Floats] = {}
        self.contrasts: dict[str, list[Weights]] = {}

    def _compare(self, name: str, weights: Mapping[str, Weights]) -> None:
        """Between levels, each of which the ``weights`` stand for."""

        def difference(later: str, earlier: str) -> Weights:
            return weights[later] | {term: -weight for term, weight in weights[earlier].items()}

        first, *others = weights
        spelled = value_labels(weights)
        if len(weights) <= _MOST_PAIRED_LEVELS:
            for earlier, later in combinations(weights, 2):
                suffix = f"{name} {spelled[later]} vs {spelled[earlier]}"
                self.contrasts[suffix] = [difference(later, earlier)]
        if len(others) > 1:
            self.contrasts[name] = [difference(level, first) for level in others]

    def add_means(self, name: str, values: Sequence[str]) -> None:
        """One for each group. The contrast itself is the mean of those."""
        levels = in_order(set(values))
        terms = {level: f"{name}.{level}" if len(levels) > 1 else INTERCEPT for level in levels}
        for level, term in terms.items():
            self.columns[term] = (np.array(values) == level).astype(float)
        self.contrasts[""] = [dict.fromkeys(terms.values(), 1 / len(levels))]
        self._compare(name, {level: {term: 1.0} for level, term in terms.items()})

    def add_covariate(self, name: str, values: Sequence[str]) -> None:
        """Centred, so that the means are those at its own mean. A constant one adds nothing."""
        first, *others = in_order(set(values))
        if not others:
            return
        if number(first) is not None:
            numbers = np.array([number(value) for value in values], float)
            self.columns[name] = numbers - numbers.mean()
            self.contrasts[name] = [{name: 1.0}]
            return
        for level in others:
            indicator = np.array(values) == level
            self.columns[f"{name}.{level}"] = indicator - indicator.mean()
        self._compare(name, {first: {}} | {level: {f"{name}.{level}": 1.0} for level in others})


def _model(
    entities: Entities,
    inputs: list[Result],
    factor: str,
    groups: Mapping[Result, str],
    covariates: Mapping[str, Cells],
    notes: list[str],
) -> GroupModel:
    terms = _Terms()
    terms.add_means(factor, [groups[result] for result in inputs])
    model = GroupModel(entities, inputs, terms.columns, {})
    for name, cells in covariates.items():
        values = [str(cells[result]) for result in inputs]
        terms.add_covariate(name, values)
        if len(set(values)) == 1:
            notes.append(f"{model.title}: every subject has the same {name}, so it is not fitted")
    incoming = inputs[0]
    endings = safe_labels(filter(None, terms.contrasts)) | {"": ""}
    for suffix, rows in terms.contrasts.items():
        label = incoming.label + endings[suffix][:1].upper() + endings[suffix][1:]
        name = f"{incoming.contrast.name}_{suffix}" if suffix else incoming.contrast.name
        model.contrasts[label] = NamedContrast(name, rows, "t" if len(rows) == 1 else "F")
    return model


def default_models(
    study: Study, maps: SubjectMaps, request: GroupRequest, notes: list[str]
) -> Iterator[GroupModel]:
    """For each contrast, one model of all the subjects, and one of each group alone."""
    by_contrast = _by_contrast(study, maps, notes)
    everything = [result for results in by_contrast for result in results]
    covariates = {name: _cells(study, everything, name, True) for name in request.covariates}
    factors = {name: _cells(study, everything, name, False) for name in request.group_by}
    labels = {name: value_labels(set(filter(None, own.values()))) for name, own in factors.items()}
    for results in by_contrast:
        entities = _shared_entities(results)
        left_out = maps.lacking(results)
        groups = {}
        for result in results:
            gaps = [name for name, cells in (factors | covariates).items() if not cells[result]]
            if gaps:
                left_out[subject_of(result)] = f"no {listed(gaps)}"
            else:
                groups[result] = " ".join(str(cells[result]) for cells in factors.values())
        if not groups:
            raise InputError(f"no subject has a value of {listed([*factors, *covariates])}")
        factor = " ".join(factors)
        models = [_model(entities, list(groups), factor, groups, covariates, notes)]
        for level in in_order(set(groups.values())) if factors else ():
            members = [result for result in groups if groups[result] == level]
            marks = {field_key(n): labels[n][str(own[members[0]])] for n, own in factors.items()}
            models.append(_model(entities | marks, members, factor, groups, covariates, notes))
        yield from (replace(model, left_out=left_out) for model in models)
