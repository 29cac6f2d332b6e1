"""The inputs of the group models, if there is no Dataset node: estimates, or paired differences."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from operator import gt, lt

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.model_maps import ModelMaps
from nipype_reml.bids.group.models import GroupSample
from nipype_reml.bids.group.records import (
    Difference,
    GroupInput,
    RepeatedMeasures,
    common_entities,
    subject_of,
)
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.filters import as_list
from nipype_reml.bids.inputs.names import KEYS, without_keys
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.plan.records import ModelLabel, runs_of
from nipype_reml.errors import InputError
from nipype_reml.io.labels import in_order, safe_label

MOST_PAIRED_LEVELS = 6
_POOLED_ENTITIES = ("sub", "ses", "run", "dir", "acq", "ce")
_Comparison = Callable[[frozenset[Run], frozenset[Run]], bool]
_BySubject = dict[str, dict[str, list[SubjectMap]]]  # and then by session or task


def _name_generality(subject_map: SubjectMap) -> tuple[int, int]:
    """A sort key: a name is more general with fewer specific labels, then with more "combined"."""
    labels = list(subject_map.group.name_parts.values())
    n_combined = labels.count("combined")
    n_specific = len(labels) - n_combined
    return -n_specific, n_combined


def _without_superseded(maps: Sequence[SubjectMap], is_superseded: _Comparison) -> list[SubjectMap]:
    """Drop each map that another map of the same subject and contrast supersedes.

    ``is_superseded`` compares a map's runs with the other's. Of maps that have the same runs, the
    one with the most general name is kept.
    """
    alternatives: dict[tuple[str, str], dict[frozenset[Run], SubjectMap]] = {}
    for subject_map in sorted(maps, key=_name_generality):
        by_runs = alternatives.setdefault((subject_of(subject_map), subject_map.contrast.name), {})
        by_runs[frozenset(subject_map.runs)] = subject_map
    kept = set()
    for by_runs in alternatives.values():
        for runs, subject_map in by_runs.items():
            if not any(is_superseded(runs, other_runs) for other_runs in by_runs):
                kept.add(subject_map)
    return [subject_map for subject_map in maps if subject_map in kept]


def most_pooled(maps: Sequence[SubjectMap]) -> list[SubjectMap]:
    """Drop each map whose runs are a subset of the runs of another map of the contrast."""
    return _without_superseded(maps, lt)


def least_pooled(maps: Sequence[SubjectMap]) -> list[SubjectMap]:
    """Drop each map whose runs are a superset of the runs of another map of the contrast."""
    return _without_superseded(maps, gt)


def _final_maps_by_model(
    model_maps: ModelMaps, maps: Sequence[SubjectMap], ignores_other_nodes: bool
) -> list[SubjectMap]:
    """The maps of those of a Stats Model's nodes that feed no other node.

    With ``ignores_other_nodes``, feeding a node that made none of the ``maps`` does not count.
    """
    node_names = {}
    for subject_map in maps:
        node = model_maps.node_of(subject_map)
        if node:
            node_names[subject_map] = node.name
    nodes_with_maps = set(node_names.values())
    feeding: set[str] = set()
    for node in model_maps.nodes:
        if node.name in nodes_with_maps or not ignores_other_nodes:
            feeding.update(edge.source for edge in node.edges)
    return [subject_map for subject_map, name in node_names.items() if name not in feeding]


def _final_maps_by_sidecars(maps: Sequence[SubjectMap]) -> list[SubjectMap]:
    """The maps that fed no other node, according to the sidecars."""
    feeding = set()
    for subject_map in maps:
        if "node" in subject_map.group.marks and "Node" not in subject_map.sidecar:
            raise InputError(
                f"{subject_map.path} does not record how the nodes of its Stats Model are "
                "connected. Give that model with --model, or choose other maps with --contrast"
            )
        feeding.update(subject_map.sidecar.get("InputNodes", ()))
    return [subject_map for subject_map in maps if subject_map.sidecar.get("Node") not in feeding]


def _maps_by_contrast(cohort: Cohort, entity: str | None) -> list[list[SubjectMap]]:
    """The estimates in a list for each contrast, task and space.

    Each subject contributes the estimates that pool the most runs. With an ``entity``, such as
    "ses", they do so for each of its labels.
    """
    maps = cohort.all_maps()
    if entity:
        maps = [subject_map for subject_map in maps if entity in subject_map.group.entities]
    if cohort.model_maps:
        maps = _final_maps_by_model(cohort.model_maps, maps, ignores_other_nodes=bool(entity))
    else:
        maps = _final_maps_by_sidecars(maps)
    if not (maps or entity):
        raise InputError("the subjects have no contrast, so there is nothing to test")

    by_contrast: dict[object, dict[str | None, list[SubjectMap]]] = {}
    for subject_map in maps:
        name_parts = subject_map.group.name_parts
        unpooled = without_keys(name_parts, (*_POOLED_ENTITIES, entity))
        key = frozenset(unpooled.items()), subject_map.contrast.name
        level = name_parts.get(entity or "")
        by_contrast.setdefault(key, {}).setdefault(level, []).append(subject_map)

    result = []
    for by_level in by_contrast.values():
        estimates = []
        for maps_of_level in by_level.values():
            estimates += most_pooled(maps_of_level)
        result.append(estimates)
    return result


def _sample(inputs: Sequence[GroupInput], left_out: dict[str, str]) -> GroupSample:
    """Its entities are those that all the inputs' names share, other than the subject."""
    shared = common_entities([estimate.group.name_parts for estimate in inputs])
    return GroupSample(without_keys(shared, ["sub"]), inputs, left_out)


def _levels_to_pair(cohort: Cohort, factor: str, maps: Sequence[SubjectMap]) -> list[str]:
    """The sessions or tasks to pair: in the user's order if they named them all, or else sorted."""
    levels = {subject_map.group.entities[KEYS[factor]] for subject_map in maps}
    named = list(map(str, as_list(cohort.entities.get(factor))))
    if levels <= set(named):
        return sorted(levels, key=named.index)
    return in_order(levels)


def _difference(later: SubjectMap, earlier: SubjectMap, factor: str) -> Difference:
    first = earlier.group.entities[KEYS[factor]]
    second = later.group.entities[KEYS[factor]]
    suffix = f"{factor} {second} vs {first}"
    shared = common_entities([later.group.entities, earlier.group.entities])
    return Difference(
        contrast=later.contrast._replace(name=f"{later.contrast.name}_{suffix}"),
        label=later.label + safe_label(suffix[0].upper() + suffix[1:]),
        group=ModelLabel(shared, later.group.marks),
        runs=[*later.runs, *earlier.runs],
        bin_width=None,
        later=later,
        earlier=earlier,
        description=f"{later.contrast.name}, {factor} {second} minus {first}",
    )


def _repeated_measures(
    maps: Mapping[str, SubjectMap], factor: str, levels: Sequence[str]
) -> RepeatedMeasures:
    first = next(iter(maps.values()))
    shared = common_entities([subject_map.group.entities for subject_map in maps.values()])
    return RepeatedMeasures(
        contrast=first.contrast._replace(name=f"{first.contrast.name}_{factor}"),
        label=first.label + factor.capitalize(),
        group=ModelLabel(shared, first.group.marks),
        runs=runs_of(maps.values()),
        bin_width=None,
        maps=maps,
        factor=factor,
        levels=levels,
        description=f"{first.contrast.name}, any difference between {factor}s",
    )


def _single_maps(
    by_level: Mapping[str, Sequence[SubjectMap]], levels: Sequence[str]
) -> dict[str, SubjectMap]:
    """One subject's map at each of the ``levels`` where they have exactly one."""
    return {level: by_level[level][0] for level in levels if len(by_level.get(level, ())) == 1}


def _omnibus_sample(
    cohort: Cohort, factor: str, by_subject: _BySubject, levels: Sequence[str]
) -> GroupSample | None:
    """The sample of all the subjects who have at least two of the ``levels``, if there are any."""
    inputs = []
    left_out = {}
    for subject in cohort.subjects:
        maps = _single_maps(by_subject.get(subject, {}), levels)
        if len(maps) > 1:
            inputs.append(_repeated_measures(maps, factor, levels))
        else:
            left_out[subject] = cohort.why_absent(subject, {}) or f"fewer than two {factor}s"
    return _sample(inputs, left_out) if inputs else None


def _pair_sample(
    cohort: Cohort, factor: str, by_subject: _BySubject, pair: tuple[str, str], task: str | None
) -> GroupSample | None:
    """The sample of the differences between two sessions or tasks, if any subject has both.

    The two estimates come from different runs, and so are independent.
    """
    earlier, later = pair
    differences = []
    left_out = {}
    for subject in cohort.subjects:
        by_level = by_subject.get(subject, {})
        maps = _single_maps(by_level, pair)
        if len(maps) == 2:
            differences.append(_difference(maps[later], maps[earlier], factor))
            continue
        lacking = later if earlier in maps else earlier
        if lacking in by_level:
            reason = "estimates that were not combined"
        else:
            entities = {"task": task, KEYS[factor]: lacking}
            reason = cohort.why_absent(subject, entities) or "no estimate"
        left_out[subject] = f"{factor} {lacking}: {reason}"
    return _sample(differences, left_out) if differences else None


def _paired_samples(cohort: Cohort, factor: str, maps: Sequence[SubjectMap]) -> list[GroupSample]:
    """A sample for each pair of sessions or tasks, and an omnibus sample for three or more."""
    by_subject: _BySubject = {}
    for subject_map in maps:
        by_level = by_subject.setdefault(subject_of(subject_map), {})
        level = subject_map.group.entities[KEYS[factor]]
        by_level.setdefault(level, []).append(subject_map)
    levels = _levels_to_pair(cohort, factor, maps)
    if len(levels) > MOST_PAIRED_LEVELS:
        raise InputError(
            f"--paired: there are {len(levels)} {factor}s. Choose up to {MOST_PAIRED_LEVELS} with "
            f"--{factor}, or test them all at once with --group-formula"
        )
    task = maps[0].group.entities.get("task")
    samples = []
    for pair in combinations(levels, 2):
        samples.append(_pair_sample(cohort, factor, by_subject, pair, task))
    if len(levels) > 2:
        samples.append(_omnibus_sample(cohort, factor, by_subject, levels))
    return [sample for sample in samples if sample is not None]


def session_samples(cohort: Cohort) -> list[GroupSample]:
    """For each first-level contrast, the estimates of single sessions, where there are any."""
    samples = []
    for maps in _maps_by_contrast(cohort, "ses"):
        maps = sorted(maps, key=subject_of)
        samples.append(_sample(maps, cohort.missing_subjects(maps)))
    return samples


def samples_to_test(cohort: Cohort, paired: str | None, notes: list[str]) -> list[GroupSample]:
    """The inputs of the group models, for each first-level contrast.

    With ``paired``, which is "session" or "task", they are differences within subjects.
    """
    if not paired:
        by_contrast = _maps_by_contrast(cohort, None)
        return [_sample(maps, cohort.missing_subjects(maps)) for maps in by_contrast]
    samples = []
    unpaired = []
    for maps in _maps_by_contrast(cohort, KEYS[paired]):
        samples_of_contrast = _paired_samples(cohort, paired, maps)
        samples += samples_of_contrast
        if not samples_of_contrast:
            unpaired.append(maps[0].key)
    if not samples:
        raise InputError(f"--paired: no subject has maps of one contrast in two {paired}s")
    for key in unpaired:
        notes.append(f"--paired: {key} has no other {paired} to compare with, so it is not tested")
    return samples
