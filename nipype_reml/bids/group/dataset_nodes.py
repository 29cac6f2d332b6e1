"""The group models that a Stats Model's Dataset nodes describe."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.estimates import least_pooled, most_pooled
from nipype_reml.bids.group.models import GroupSample, group_model, require_most_subjects
from nipype_reml.bids.group.records import GroupInput, GroupModel, subject_of
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.group.variables import subject_values, variable_names, why_missing
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.combinations import node_inputs, note_pooled_contrasts, weights_on
from nipype_reml.bids.plan.groups import MODEL_POOLINGS, Grouper, Member, node_mark
from nipype_reml.bids.plan.records import runs_of
from nipype_reml.bids.transformations.sources import common_attribute, estimate_namespace
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.errors import InputError, about, listed, listed_once
from nipype_reml.io.labels import safe_labels


def _require_runnable(node: ModelNode, nodes: Sequence[ModelNode]) -> None:
    levels = {other.name: other.level for other in nodes}
    for edge in node.edges:
        if levels[edge.source] == "Dataset":
            raise InputError(
                f"{node.place}: it cannot be fed by the Dataset node {edge.source!r}. Its inputs "
                "must come from Run, Session or Subject nodes"
            )
    if node.high_pass or node.low_pass or node.aggregate != "none":
        raise InputError(f"{node.place}: filters and Aggregate apply to Run nodes only")


def _why_incomplete(estimate: GroupInput) -> str:
    """Why an estimate's row of the design matrix has a missing value."""
    first_run = estimate.runs[0]
    used_columns = first_run.layout.listings.used & set(first_run.table_columns())
    reasons = []
    for name in sorted(used_columns):
        if not any(run.attribute(name) for run in estimate.runs):
            reasons.append(why_missing(estimate.runs, name))
    if reasons:
        return f"a missing value in X: {listed_once(reasons)}"
    return "a missing value in X"


def _factors_fitted_as_slopes(model: GroupModel) -> Iterator[str]:
    """Warn of each variable that has more than two Levels, but is fitted as one slope.

    The Stats Model decides what is a factor, so a sidecar's Levels do not change the design.
    """
    variables = []
    for column in model.columns:
        variables += column.split(":")
    in_tables = model.inputs[0].runs[0].table_columns()
    for name in dict.fromkeys(variables):
        if name in in_tables and len(subject_values(name, model.inputs, []).levels) > 2:
            yield (
                f"{name} has Levels in its sidecar, but is fitted as one slope. If it is "
                "categorical, apply the transformation Factor to it"
            )


def _sample_model(
    node: ModelNode,
    sample: GroupSample,
    declared: Collection[str],
    usage: NameCheck,
    notes: list[str],
) -> GroupModel:
    """A node's model of one sample, with those of the node's contrasts whose columns it has."""
    inputs = sample.inputs
    incoming = [estimate.contrast.name for estimate in inputs]

    def cells_of(name: str) -> list[str | None]:
        return subject_values(name, inputs, notes).cells

    columns = {name: partial(cells_of, name) for name in variable_names(inputs)}
    runs = [estimate.runs for estimate in inputs]
    namespace = estimate_namespace(incoming, runs, declared, usage, notes, columns)
    model, contrasts = group_model(
        node, sample, namespace, _why_incomplete, declared, drops_zeros=True
    )
    model.node = node
    names = {contrast.name for contrast in contrasts}
    labels = safe_labels(names.union(declared))
    for contrast in contrasts:
        try:
            weights_on(contrast, model.columns)
        except InputError as reason:
            notes.append(f"contrast {contrast.name!r} is not written: {reason}")
        else:
            model.contrasts[labels[contrast.name]] = contrast
    if model.contrasts:
        note_pooled_contrasts(model.columns, incoming, notes)
        notes.extend(_factors_fitted_as_slopes(model))
    return model


def _source_maps(
    node: ModelNode, cohort: Cohort
) -> tuple[dict[str, list[SubjectMap]], dict[str, set[str]]]:
    """By the name of each node that feeds this one: its maps, and the names of its contrasts."""
    assert cohort.model_maps
    source_names = {edge.source for edge in node.edges}
    maps_by_source = {}
    contrasts_by_source = {}
    for source in cohort.model_maps.nodes:
        if source.name not in source_names:
            continue
        maps = cohort.model_maps.made_by(source, cohort.all_maps())
        names = {subject_map.contrast.name for subject_map in maps}
        if source.level == "Run" or "contrast" not in source.group_by:
            names.update(contrast.name for contrast in source.contrasts)
        maps_by_source[source.name] = maps
        contrasts_by_source[source.name] = names
    return maps_by_source, contrasts_by_source


def _split_by_groupability(
    members: Sequence[Member[SubjectMap]], fields: Collection[str]
) -> tuple[list[Member[SubjectMap]], dict[SubjectMap, str]]:
    """The members that have a value for all the GroupBy ``fields``, and why each other has not."""
    groupable = []
    ungroupable = {}
    for member in members:
        reasons = []
        for name in fields:
            if common_attribute(member.runs, name) is None:
                reasons.append(why_missing(member.runs, name))
        if reasons:
            ungroupable[member.item] = listed(reasons)
        else:
            kind = member.item.contrast.name if member.kind else None
            groupable.append(member._replace(kind=kind))
    return groupable, ungroupable


def _comparable_maps(
    maps: Sequence[SubjectMap], inputs: Sequence[SubjectMap], task: str | None
) -> list[SubjectMap]:
    """The ``maps`` that are of the same contrasts as a model's ``inputs``, and of its ``task``."""
    names = {estimate.contrast.name for estimate in inputs}
    comparable = []
    for subject_map in maps:
        has_task = task is None or task == subject_map.group.entities.get("task")
        if has_task and subject_map.contrast.name in names:
            comparable.append(subject_map)
    return comparable


def _left_out(
    node: ModelNode,
    cohort: Cohort,
    comparable: Sequence[SubjectMap],
    ungroupable: Mapping[SubjectMap, str],
) -> dict[str, str]:
    """The reason for each subject who lacks the ``comparable`` maps, or who is in no group."""
    without_group = {}
    for subject_map in comparable:
        if subject_map in ungroupable:
            without_group[subject_of(subject_map)] = ungroupable[subject_map]
    n_subjects = len(set(map(subject_of, comparable)))
    with about(node.place):
        require_most_subjects(without_group, n_subjects)
    return cohort.missing_subjects(comparable) | without_group


def _node_models(
    node: ModelNode, cohort: Cohort, usage: NameCheck, notes: list[str]
) -> Iterator[GroupModel]:
    """Yield a Dataset node's models: first with tasks and acquisitions apart, and then pooled."""
    maps_by_source, contrasts_by_source = _source_maps(node, cohort)
    incoming = set().union(*contrasts_by_source.values())
    runs = runs_of(cohort.all_maps())
    grouper = Grouper(node, runs, node_mark(node, cohort.model.nodes), usage)
    planned = set()
    for pooled_entities in MODEL_POOLINGS:
        choose = most_pooled if pooled_entities else least_pooled
        offered = {source: choose(maps) for source, maps in maps_by_source.items()}
        members = node_inputs(node, offered, contrasts_by_source, usage)
        groupable, ungroupable = _split_by_groupability(members, grouper.fields)
        all_maps = [member.item for member in groupable] + list(ungroupable)
        for group, inputs, differing in grouper.groups(groupable, pooled_entities):
            has_nothing_to_pool = pooled_entities and not differing
            if tuple(inputs) in planned or has_nothing_to_pool:
                continue
            planned.add(tuple(inputs))
            comparable = _comparable_maps(all_maps, inputs, group.entities.get("task"))
            left_out = _left_out(node, cohort, comparable, ungroupable)
            sample = GroupSample(group.name_parts, inputs, left_out)
            model = _sample_model(node, sample, incoming, usage, notes)
            if model.contrasts:
                yield model


def dataset_models(cohort: Cohort, notes: list[str]) -> list[GroupModel]:
    """The models of all the Dataset nodes.

    A node that names what no subject has, or that would write nothing, is refused.
    """
    nodes = [node for node in cohort.model.nodes if node.level == "Dataset"]
    usage = NameCheck()
    while True:  # until every level of each factor is known, so that all the models code it alike
        usage.has_new_levels = False
        models = []
        new_notes = []
        for node in nodes:
            _require_runnable(node, cohort.model.nodes)
            node_notes: list[str] = []
            node_models = list(_node_models(node, cohort, usage, node_notes))
            reasons = listed_once(node_notes, 3) or "none of its contrasts refers to its inputs"
            usage.require(node.place, bool(node_models), f"it would write nothing: {reasons}")
            models += node_models
            for note in node_notes:
                new_notes.append(f"{node.place}: {note}")
        if not usage.has_new_levels:
            notes += [*new_notes, *usage.check()]
            return models
