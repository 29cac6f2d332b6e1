"""What the group tests without a Dataset node: each subject's estimates, or their differences."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from operator import gt, lt

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.models import GroupSample
from nipype_reml.bids.group.records import Difference, GroupInput, Visits, subject_of
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.filters import as_list
from nipype_reml.bids.inputs.names import KEYS
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.plan.records import ModelLabel
from nipype_reml.errors import InputError
from nipype_reml.io.labels import in_order, safe_label

MOST_PAIRED_LEVELS = 6
_POOLED = ("sub", "ses", "run", "dir", "acq", "ce")
_Comparison = Callable[[frozenset[Run], frozenset[Run]], bool]
_BySubject = dict[str, dict[str, list[SubjectMap]]]  # and then by session or task


def _unless_beaten(maps: Sequence[SubjectMap], is_beaten_by: _Comparison) -> list[SubjectMap]:
    """Drop each map whose runs are beaten by those of another of its subject and contrast.

    Of maps that have the same runs, the one whose name is the most general is kept.
    """

    def generality(own: SubjectMap) -> tuple[int, int]:
        labels = list(own.group.name_parts.values())
        return labels.count("combined") - len(labels), labels.count("combined")

    rivals: dict[tuple[str, str], dict[frozenset[Run], SubjectMap]] = {}
    for own in sorted(maps, key=generality):
        rivals.setdefault((subject_of(own), own.contrast.name), {})[frozenset(own.runs)] = own
    kept = set()
    for by_runs in rivals.values():
        for runs, own in by_runs.items():
            if not any(is_beaten_by(runs, others) for others in by_runs):
                kept.add(own)
    return [own for own in maps if own in kept]


def widest(maps: Sequence[SubjectMap]) -> list[SubjectMap]:
    """Drop each map whose runs are part of those of another map of the contrast."""
    return _unless_beaten(maps, lt)


def narrowest(maps: Sequence[SubjectMap]) -> list[SubjectMap]:
    """Drop each map that pools the runs of another map of the contrast with further ones."""
    return _unless_beaten(maps, gt)


def _of_last_nodes(cohort: Cohort, maps: Sequence[SubjectMap], key: str | None) -> list[SubjectMap]:
    """The maps of a Stats Model's nodes that feed no other. Other maps are all kept.

    With ``key``, only nodes count whose maps have this entity.
    """
    if of_model := cohort.of_model:
        node_of = {own: node for own in maps if (node := of_model.node_of(own))}
        with_maps = {node.name for node in node_of.values()}
        nodes = [node for node in of_model.nodes if key is None or node.name in with_maps]
        feeding = {edge.source for node in nodes for edge in node.edges}
        return [own for own, node in node_of.items() if node.name not in feeding]
    for own in maps:
        if "node" in own.group.marks and "Node" not in own.sidecar:
            raise InputError(
                f"{own.path} does not record how the nodes of its Stats Model are connected. "
                "Give that model with --model, or choose other maps with --contrast"
            )
    feeding = {name for own in maps for name in own.sidecar.get("InputNodes", ())}
    return [own for own in maps if own.sidecar.get("Node") not in feeding]


def _by_contrast(cohort: Cohort, key: str | None) -> list[list[SubjectMap]]:
    """The estimates in a list for each contrast, task and space.

    Each subject gives the estimates that pool the most runs; with ``key``, for each value of that
    entity.
    """
    maps = [own for own in cohort.all_maps() if key is None or key in own.group.entities]
    by_kind: dict[object, dict[str | None, list[SubjectMap]]] = {}
    for own in _of_last_nodes(cohort, maps, key):
        name_parts = own.group.name_parts
        parts = frozenset((k, v) for k, v in name_parts.items() if k not in (*_POOLED, key))
        by_level = by_kind.setdefault((parts, own.contrast.name), {})
        by_level.setdefault(name_parts.get(key or ""), []).append(own)
    if not (by_kind or key):
        raise InputError("the subjects have no contrast, so there is nothing to test")
    return [
        [own for same_level in by_level.values() for own in widest(same_level)]
        for by_level in by_kind.values()
    ]


def _sample(inputs: Sequence[GroupInput], left_out: dict[str, str]) -> GroupSample:
    """Its entities are those that all the inputs' names share, other than the subject."""
    names = [own.group.name_parts for own in inputs]
    shared = {
        key: label
        for key, label in names[0].items()
        if key != "sub" and all(name.get(key) == label for name in names)
    }
    return GroupSample(shared, inputs, left_out)


def _levels(cohort: Cohort, column: str, maps: Sequence[SubjectMap]) -> list[str]:
    """The sessions or tasks to pair: in the user's order if they named them all, or else sorted."""
    levels = {own.group.entities[KEYS[column]] for own in maps}
    chosen = [str(label) for label in as_list(cohort.entities.get(column))]
    return sorted(levels, key=chosen.index) if levels <= set(chosen) else in_order(levels)


def _difference(later: SubjectMap, earlier: SubjectMap, column: str) -> Difference:
    first, second = (own.group.entities[KEYS[column]] for own in (earlier, later))
    suffix = f"{column} {second} vs {first}"
    shared = {k: v for k, v in later.group.entities.items() if earlier.group.entities.get(k) == v}
    return Difference(
        later.contrast._replace(name=f"{later.contrast.name}_{suffix}"),
        later.label + safe_label(suffix[0].upper() + suffix[1:]),
        ModelLabel(shared, later.group.marks),
        [*later.runs, *earlier.runs],
        None,
        later,
        earlier,
        f"{later.contrast.name}, {column} {second} minus {first}",
    )


def _visits(maps: Mapping[str, SubjectMap], column: str, levels: Sequence[str]) -> Visits:
    first, *others = maps.values()
    shared = {
        key: label
        for key, label in first.group.entities.items()
        if all(own.group.entities.get(key) == label for own in others)
    }
    return Visits(
        first.contrast._replace(name=f"{first.contrast.name}_{column}"),
        first.label + column.capitalize(),
        ModelLabel(shared, first.group.marks),
        [run for own in maps.values() for run in own.runs],
        None,
        maps,
        column,
        levels,
        f"{first.contrast.name}, any difference between {column}s",
    )


def _omnibus_sample(
    cohort: Cohort, column: str, by_subject: _BySubject, levels: Sequence[str]
) -> Iterator[GroupSample]:
    """Yield the sample of all who have at least two of the ``levels``, if there are any."""
    inputs = []
    left_out = {}
    for subject in cohort.subjects:
        by_level = by_subject.get(subject, {})
        maps = {level: by_level[level][0] for level in levels if len(by_level.get(level, ())) == 1}
        if len(maps) > 1:
            inputs.append(_visits(maps, column, levels))
        else:
            left_out[subject] = cohort.why_absent(subject, {}) or f"fewer than two {column}s"
    if inputs:
        yield _sample(inputs, left_out)


def _differences(cohort: Cohort, column: str, maps: Sequence[SubjectMap]) -> Iterator[GroupSample]:
    """Yield the subjects' differences between each two sessions or tasks, and then all of these.

    The two estimates come from different runs, and so are independent.
    """
    by_subject: _BySubject = {}
    for own in maps:
        level = own.group.entities[KEYS[column]]
        by_subject.setdefault(subject_of(own), {}).setdefault(level, []).append(own)
    levels = _levels(cohort, column, maps)
    if len(levels) > MOST_PAIRED_LEVELS:
        raise InputError(
            f"--paired: there are {len(levels)} {column}s. Choose up to {MOST_PAIRED_LEVELS} with "
            f"--{column}, or test them all at once with --group-formula"
        )
    for pair in combinations(levels, 2):
        differences = []
        left_out = {}
        for subject in cohort.subjects:
            by_level = by_subject.get(subject, {})
            if all(len(by_level.get(level, ())) == 1 for level in pair):
                differences.append(_difference(by_level[pair[1]][0], by_level[pair[0]][0], column))
                continue
            level = next(level for level in pair if len(by_level.get(level, ())) != 1)
            place = {"task": maps[0].group.entities.get("task"), KEYS[column]: level}
            reason = cohort.why_absent(subject, place) or "no estimate"
            if level in by_level:
                reason = "estimates that were not combined"
            left_out[subject] = f"{column} {level}: {reason}"
        if differences:
            yield _sample(differences, left_out)
    if len(levels) > 2:
        yield from _omnibus_sample(cohort, column, by_subject, levels)


def session_samples(cohort: Cohort) -> list[GroupSample]:
    """For each first-level contrast, the estimates of single sessions, where there are any."""
    by_contrast = [sorted(maps, key=subject_of) for maps in _by_contrast(cohort, "ses")]
    return [_sample(maps, cohort.lacking(maps)) for maps in by_contrast]


def samples_to_test(cohort: Cohort, paired: str | None, notes: list[str]) -> list[GroupSample]:
    """The inputs of the group models, for each first-level contrast.

    With ``paired``, which is "session" or "task", they are differences within subjects.
    """
    by_contrast = _by_contrast(cohort, KEYS[paired] if paired else None)
    if not paired:
        return [_sample(maps, cohort.lacking(maps)) for maps in by_contrast]
    paired_by_contrast = [list(_differences(cohort, paired, maps)) for maps in by_contrast]
    if not any(paired_by_contrast):
        raise InputError(f"--paired: no subject has maps of one contrast in two {paired}s")
    for maps, pairs in zip(by_contrast, paired_by_contrast, strict=True):
        if not pairs:
            notes.append(f"--paired: {maps[0].key} has no other {paired}, and is not tested")
    return [sample for pairs in paired_by_contrast for sample in pairs]
