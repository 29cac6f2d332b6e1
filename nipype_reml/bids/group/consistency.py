"""Check the subjects' maps: against the options that are given, and against one another."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from nipype_reml.bids.group.records import subject_of
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.outputs.provenance import (
    Settings,
    checksum,
    differing_keys,
    first_level_options,
    input_kind,
    model_digest,
    recorded,
)
from nipype_reml.bids.transformations.namespace import plain_levels
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast, parse_contrast
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.errors import InputError, listed, listed_once
from nipype_reml.options.declaration import Level
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import Analysis

RERUN_ADVICE = "Run the participant level again, with the same options for all subjects"
# The sidecar keys in which pooled maps may differ, with a warning.
_MAY_DIFFER = {option.sidecar for option in first_level_options() if option.may_differ}
_MAY_DIFFER |= {"Preprocessing", "NoiseFiles"}
_MEAN_WEIGHTS = [{INTERCEPT: 1.0}]


def _difference(key: str, found: Any, expected: Any) -> str:
    return f"{key} is {json.dumps(found)}, not {json.dumps(expected)}"


def _canonical_term(term: str) -> str:
    """One spelling for a term, in whatever way a model has written its factor's level."""
    term = re.sub(r"\s*==\s*", ".", plain_levels(term))
    return re.sub(r"(?<=\.)[0-9]+(\.[0-9]+)?$", lambda level: repr(float(level[0])), term)


def _canonical_row(row: Weights) -> list[tuple[str, float]]:
    return sorted((_canonical_term(term), weight) for term, weight in row.items() if weight)


def _same_weights(first: Sequence[Weights], second: Sequence[Weights]) -> bool:
    if first == second:
        return True
    return list(map(_canonical_row, first)) == list(map(_canonical_row, second))


def _is_of_a_single_fit(subject_map: SubjectMap) -> bool:
    """Whether a map's weights are those of a first-level fit, and not of a mean over fits."""
    return subject_map.contrast.rows != _MEAN_WEIGHTS and "node" not in subject_map.group.marks


def first_level_weights(subject_map: SubjectMap, others: Sequence[SubjectMap]) -> Mapping[str, Any]:
    """The rows of the first-level contrasts behind a map, by name, as far as they are recorded.

    Earlier releases recorded them only in the maps of the fits, which are among the ``others``.
    """
    if subject_map.settings is None:
        return {}
    if "FirstLevelWeights" in subject_map.sidecar:
        return subject_map.sidecar["FirstLevelWeights"]
    name = subject_map.contrast.name
    if "Runs" in subject_map.sidecar or _is_of_a_single_fit(subject_map):
        return {name: subject_map.contrast.rows}
    for other in others:
        is_pooled_in_map = bool(other.designs) and set(other.designs) <= set(subject_map.designs)
        if _is_of_a_single_fit(other) and is_pooled_in_map and other.contrast.name == name:
            return {name: other.contrast.rows}
    return {}


class GivenOptions:
    """The first-level options that are given at the group level. The maps must match them."""

    def __init__(self, analysis: Analysis, options: Options, nodes: Sequence[ModelNode]) -> None:
        given = []
        for option in first_level_options():
            if option.name in analysis.given and option.level is Level.PARTICIPANT:
                given.append(option)
        self._settings = recorded(analysis, given)
        if analysis.model:
            self._settings["ModelDigest"] = model_digest(nodes)
        self._noise = json.loads(json.dumps(options.given(NOISE_OPTIONS)))  # as a sidecar has them
        self._definitions = {}  # the text of --contrast NAME=EXPRESSION, by name
        for text in analysis.contrasts:
            if "=" in text:
                self._definitions[text.partition("=")[0].strip()] = text
        self._weights_differ = cache(self._differ_from_definition)

    def _differ_from_definition(self, name: str, rows_as_json: str) -> bool:
        rows = json.loads(rows_as_json)
        conditions = set()
        for row in rows:
            for term in row:
                without_basis_index = re.sub(r"\[[0-9]+\]$", "", term)
                conditions.update([term, without_basis_index])
        try:
            defined = parse_contrast(self._definitions[name], conditions)
            return not _same_weights(defined.rows, rows)
        except InputError:  # the definition names another condition
            return True

    def differences(
        self, subject_map: SubjectMap, others: Sequence[SubjectMap], in_model: NamedContrast | None
    ) -> list[str]:
        """How a map differs from what is asked for.

        ``others`` are all the subject's maps, and ``in_model`` is its contrast in the Stats Model.
        """
        settings = subject_map.settings
        if settings is None:
            return []
        differences = []
        expected = {**settings, **self._settings}
        for key in differing_keys(settings, expected):
            differences.append(_difference(key, settings.get(key), expected[key]))
        noise = settings.get("Noise") or {}
        for name, value in self._noise.items():
            if noise.get(name) != value:
                differences.append(_difference(f"Noise's {name}", noise.get(name), value))
        for name, rows in first_level_weights(subject_map, others).items():
            if name in self._definitions and self._weights_differ(name, json.dumps(rows)):
                differences.append(f"Weights are {rows}, not those of {self._definitions[name]!r}")
        if in_model and not _same_weights(in_model.rows, subject_map.contrast.rows):
            differences.append(f"Weights are {subject_map.contrast.rows}, not {in_model.rows}")
        return differences


def _index_of_commonest(values: Sequence[Any]) -> int:
    """Where the most frequent value first occurs. The values need not be hashable."""
    texts = list(map(repr, values))
    commonest, _ = Counter(texts).most_common(1)[0]
    return texts.index(commonest)


def _settings_error(odd: SubjectMap, usual: SubjectMap, differences: Sequence[str]) -> InputError:
    return InputError(
        f"{odd.path} was made with other settings: {listed(differences, 4)} as in "
        f"{usual.path.name}. {RERUN_ADVICE}"
    )


def _require_one_input_kind(maps: Sequence[SubjectMap]) -> None:
    """Refuse to pool maps of differently preprocessed images, such as denoised and plain ones."""
    known = [subject_map for subject_map in maps if subject_map.knows_its_runs]
    kinds = [input_kind(subject_map.runs) for subject_map in known]
    if not kinds:
        return
    usual = _index_of_commonest(kinds)
    for subject_map, kind in zip(known, kinds, strict=True):
        if kind != kinds[usual]:
            raise InputError(
                f"{subject_map.path} was made from desc-{kind} images, and "
                f"{known[usual].path.name} from desc-{kinds[usual]}. {RERUN_ADVICE}"
            )


def _require_same_weights(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]]
) -> None:
    by_contrast: dict[object, list[tuple[SubjectMap, Any]]] = {}
    for subject_map in maps:
        weights = first_level_weights(subject_map, by_subject[subject_of(subject_map)])
        for name, rows in weights.items():
            by_contrast.setdefault(name, []).append((subject_map, rows))
        if subject_map.settings is not None and "node" in subject_map.group.marks:
            key = subject_map.group.marks["node"], subject_map.contrast.name
            by_contrast.setdefault(key, []).append((subject_map, subject_map.contrast.rows))
    for maps_and_rows in by_contrast.values():
        all_rows = [rows for _, rows in maps_and_rows]
        usual, usual_rows = maps_and_rows[_index_of_commonest(all_rows)]
        for subject_map, rows in maps_and_rows:
            if not _same_weights(rows, usual_rows):
                raise _settings_error(subject_map, usual, [f"Weights are {rows}, not {usual_rows}"])


def _tolerated_differences(subject_map: SubjectMap, usual: SubjectMap) -> list[str]:
    """The keys in which two maps' settings differ. Any that must not differ is refused."""
    found = subject_map.settings or {}
    expected = usual.settings or {}
    tolerated = []
    refused = []
    for key in differing_keys(found, expected):
        if key == "Model":  # only the file's name. ModelDigest stands for its content
            continue
        if key in _MAY_DIFFER:
            tolerated.append(key)
        else:
            refused.append(_difference(key, found.get(key), expected.get(key)))
    if refused:
        raise _settings_error(subject_map, usual, refused)
    return tolerated


def common_settings(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]], notes: list[str]
) -> Settings:
    """The first-level settings of maps that are to be pooled. Maps that differ are refused.

    A difference that may be intended, such as each subject's own mesh, is a warning in ``notes``.
    ``by_subject`` has all the maps in the output folder.
    """
    _require_one_input_kind(maps)
    checked = []
    unchecked_subjects = []
    for subject_map in maps:
        if subject_map.settings is None:
            unchecked_subjects.append(subject_of(subject_map))
        else:
            checked.append(subject_map)
    if unchecked_subjects:
        notes.append(
            f"the maps of {listed_once(unchecked_subjects)} do not record their settings, so "
            "those were not checked"
        )
    if not checked:
        return {}

    all_settings = [subject_map.settings for subject_map in checked]
    usual = checked[_index_of_commonest(all_settings)]
    settings = usual.settings or {}
    subjects_by_key: dict[str, list[str]] = {}
    for subject_map in checked:
        for key in _tolerated_differences(subject_map, usual):
            subjects_by_key.setdefault(key, []).append(subject_of(subject_map))
    for key, subjects in subjects_by_key.items():
        notes.append(
            f"the maps of {listed_once(subjects)} differ in {key} from those of "
            f"{subject_of(usual)} ({json.dumps(settings.get(key))}), but are still pooled with them"
        )
    _require_same_weights(checked, by_subject)
    return dict(settings)


def _events_have_changed(subject_map: SubjectMap, checksums: dict[Path, str | None]) -> bool:
    """``checksums`` caches each events file's checksum, which is None if the file is gone."""
    layout = subject_map.runs[0].layout
    for record in subject_map.sidecar.get("Runs", ()):
        if str(record.get("Events")).startswith("bids:"):
            path = layout.path_of(record["Events"])
            if path not in checksums:
                checksums[path] = checksum(path) if path.is_file() else None
            if checksums[path] not in (None, record.get("EventsChecksum")):
                return True
    return False


def _was_partly_refitted(subject_map: SubjectMap, others: Sequence[SubjectMap]) -> bool:
    """Whether some of a map's sessions or acquisitions also have maps from a different fit."""
    for other in others:
        if other.label != subject_map.label or other.group.marks != subject_map.group.marks:
            continue
        if not (subject_map.settings and other.settings):
            continue
        if not set(other.runs) < set(subject_map.runs):
            continue
        keys = differing_keys(subject_map.settings, other.settings)
        is_combined = "FirstLevelWeights" in subject_map.sidecar
        has_other_designs = not set(other.designs) <= set(subject_map.designs)
        if is_combined and "run" not in other.group.entities and has_other_designs:
            return True
        if keys and "RunByRun" not in keys:
            return True
    return False


def staleness_notes(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]]
) -> Iterator[str]:
    """Warn of maps that are older than the events, or than other maps of the same runs."""
    checksums: dict[Path, str | None] = {}
    with_new_events = []
    refitted = []
    for subject_map in maps:
        subject = subject_of(subject_map)
        if _events_have_changed(subject_map, checksums):
            with_new_events.append(subject)
        if _was_partly_refitted(subject_map, by_subject[subject]):
            refitted.append(subject_map.key)
    if with_new_events:
        yield (
            f"the events of {listed_once(with_new_events)} have changed since their maps were "
            "made. If that changes the design matrix, run the participant level again"
        )
    if refitted:
        yield (
            f"{listed(refitted, 4)} are tested, but some of their runs also have maps from other "
            "settings or events. If those are newer, run the participant level for all their runs"
        )
