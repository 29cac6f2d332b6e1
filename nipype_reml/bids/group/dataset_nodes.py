"""The group models that a Stats Model's Dataset nodes describe."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.estimates import narrowest, widest
from nipype_reml.bids.group.models import GroupSample, group_model, require_most
from nipype_reml.bids.group.records import GroupInput, GroupModel, subject_of
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.group.variables import subject_values, variable_names, why_missing
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.combinations import node_inputs, note_pooled_contrasts, weights_on
from nipype_reml.bids.plan.groups import MODEL_POOLINGS, Grouper, node_mark
from nipype_reml.bids.transformations.sources import common_attribute, estimate_namespace
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.labels import safe_labels


def _require_runnable(node: ModelNode, nodes: Sequence[ModelNode]) -> None:
    levels = {other.name: other.level for other in nodes}
    for edge in node.edges:
        if levels[edge.source] == "Dataset":
            raise InputError(f"{node.place}: it cannot be fed by the Dataset node {edge.source!r}")
    if node.high_pass or node.low_pass or node.aggregate != "none":
        raise InputError(f"{node.place}: filters and Aggregate apply to Run nodes only")


def _why_incomplete(own: GroupInput) -> str:
    first_run = own.runs[0]
    used = sorted(first_run.layout.listings.used & set(first_run.table_columns()))
    empty = [name for name in used if not any(run.attribute(name) for run in own.runs)]
    gaps = listed(list(dict.fromkeys(why_missing(own.runs, name) for name in empty)))
    return f"an n/a in X: {gaps}" if gaps else "an n/a in X"


def _codes_as_slopes(model: GroupModel) -> Iterator[str]:
    """Warn of each variable that has more than two Levels, but is fitted as one slope.

    The model decides what is a factor, so a sidecar's Levels do not change the design.
    """
    terms = dict.fromkeys(term for name in model.columns for term in name.split(":"))
    in_tables = model.inputs[0].runs[0].table_columns()
    for name in terms:
        if name in in_tables and len(subject_values(name, model.inputs, []).levels) > 2:
            yield f"{name} has Levels in its sidecar, but is fitted as one slope. Use Factor on it"


def _model(
    node: ModelNode,
    sample: GroupSample,
    declared: Collection[str],
    usage: NameCheck,
    notes: list[str],
) -> GroupModel:
    """A node's model of one sample, with those of its contrasts whose terms it has."""
    inputs = sample.inputs
    incoming = [own.contrast.name for own in inputs]

    def cells_of(name: str) -> list[str | None]:
        return subject_values(name, inputs, notes).cells

    columns = {name: partial(cells_of, name) for name in variable_names(inputs)}
    runs = [own.runs for own in inputs]
    namespace = estimate_namespace(incoming, runs, declared, usage, notes, columns)
    model, contrasts = group_model(node, sample, namespace, _why_incomplete, declared, True)
    model.node = node
    labels = safe_labels({*(contrast.name for contrast in contrasts), *declared})
    for contrast in contrasts:
        try:
            weights_on(contrast, model.columns)
        except InputError as reason:
            notes.append(f"contrast {contrast.name!r} is not written: {reason}")
        else:
            model.contrasts[labels[contrast.name]] = contrast
    if model.contrasts:
        note_pooled_contrasts(model.columns, incoming, notes)
        notes.extend(_codes_as_slopes(model))
    return model


def _node_models(
    node: ModelNode, cohort: Cohort, usage: NameCheck, notes: list[str]
) -> Iterator[GroupModel]:
    """Yield a Dataset node's models: first with tasks and acquisitions apart, and then pooled."""
    of_model = cohort.of_model
    assert of_model
    sources = [own for own in of_model.nodes if own.name in {edge.source for edge in node.edges}]
    maps = {
        source.name: [own for own in cohort.all_maps() if of_model.node_of(own) is source]
        for source in sources
    }
    declared = {source.name: {own.contrast.name for own in maps[source.name]} for source in sources}
    for source in sources:
        if source.level == "Run" or "contrast" not in source.group_by:
            declared[source.name].update(contrast.name for contrast in source.contrasts)
    incoming = set().union(*declared.values())
    runs = list(dict.fromkeys(run for own in cohort.all_maps() for run in own.runs))
    grouper = Grouper(node, runs, node_mark(node, cohort.model.nodes), usage)
    planned = set()
    for wider in MODEL_POOLINGS:
        choose = widest if wider else narrowest
        passed_on = {name: choose(own_maps) for name, own_maps in maps.items()}
        members = []
        ungrouped: dict[SubjectMap, str] = {}
        for member in node_inputs(node, passed_on, declared, usage):
            gaps = [name for name in grouper.fields if common_attribute(member.runs, name) is None]
            if gaps:
                ungrouped[member.item] = listed([why_missing(member.runs, name) for name in gaps])
            else:
                members.append(
                    member._replace(kind=member.item.contrast.name if member.kind else None)
                )
        for group, inputs, differing in grouper.groups(members, wider):
            if tuple(inputs) in planned or (wider and not differing):
                continue
            planned.add(tuple(inputs))
            names = {own.contrast.name for own in inputs}
            alike = [
                own
                for own in (*(member.item for member in members), *ungrouped)
                if own.contrast.name in names
                and group.entities.get("task") in (None, own.group.entities.get("task"))
            ]
            without_group = {subject_of(own): ungrouped[own] for own in alike if own in ungrouped}
            with about(node.place):
                require_most(without_group, len(set(map(subject_of, alike))))
            sample = GroupSample(group.name_parts, inputs, cohort.lacking(alike) | without_group)
            model = _model(node, sample, incoming, usage, notes)
            if model.contrasts:
                yield model


def dataset_models(cohort: Cohort, notes: list[str]) -> list[GroupModel]:
    """The models of all the Dataset nodes.

    A node that names what no subject has, or that would write nothing, is refused.
    """
    nodes = [node for node in cohort.model.nodes if node.level == "Dataset"]
    usage = NameCheck()
    while True:
        usage.has_new_levels = False
        models = []
        new_notes = []
        for node in nodes:
            _require_runnable(node, cohort.model.nodes)
            node_notes: list[str] = []
            node_models = list(_node_models(node, cohort, usage, node_notes))
            reasons = listed(list(dict.fromkeys(node_notes)), 3) or "no contrast names its inputs"
            usage.require(node.place, bool(node_models), f"it would write nothing: {reasons}")
            models += node_models
            new_notes += [f"{node.place}: {note}" for note in node_notes]
        if not usage.has_new_levels:
            notes += [*new_notes, *usage.check()]
            return models
