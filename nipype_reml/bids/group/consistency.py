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
from nipype_reml.design.contrasts import parse_contrast
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.errors import InputError, listed
from nipype_reml.options.declaration import Level
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import Analysis

ADVICE = "Run the participant level again, with the same options for all"
_WITH_A_WARNING = {own.sidecar for own in first_level_options() if own.may_differ}
_WITH_A_WARNING |= {"Preprocessing", "NoiseFiles"}
_MEAN = [{INTERCEPT: 1.0}]


def _difference(key: str, found: Any, expected: Any) -> str:
    return f"{key} is {json.dumps(found)}, not {json.dumps(expected)}"


def _one_spelling(term: str) -> str:
    """A term's name, however a model has spelt its level."""
    term = re.sub(r"\s*==\s*", ".", plain_levels(term))
    return re.sub(r"(?<=\.)[0-9]+(\.[0-9]+)?$", lambda level: repr(float(level[0])), term)


def _are_same(first: Sequence[Weights], second: Sequence[Weights]) -> bool:
    def plain(rows: Sequence[Weights]) -> list[list[tuple[str, float]]]:
        return [sorted((_one_spelling(k), w) for k, w in row.items() if w) for row in rows]

    return first == second or plain(first) == plain(second)


def first_level_weights(own: SubjectMap, others: Sequence[SubjectMap]) -> Mapping[str, Any]:
    """The rows of the first-level contrasts behind a map, by name, as far as they are recorded.

    Earlier releases recorded them only in the maps of the fits, which are among the ``others``.
    """
    if own.settings is None:
        return {}
    if "FirstLevelWeights" in own.sidecar:
        return own.sidecar["FirstLevelWeights"]
    if "Runs" in own.sidecar or (own.contrast.rows != _MEAN and "node" not in own.group.marks):
        return {own.contrast.name: own.contrast.rows}
    for other in others:
        is_fit = other.contrast.rows != _MEAN and "node" not in other.group.marks
        is_behind = bool(other.designs) and set(other.designs) <= set(own.designs)
        if is_fit and is_behind and other.contrast.name == own.contrast.name:
            return {own.contrast.name: other.contrast.rows}
    return {}


class GivenOptions:
    """The first-level options of a group call, which the maps must have been made with."""

    def __init__(self, analysis: Analysis, options: Options, nodes: Sequence[ModelNode]) -> None:
        given = [
            own
            for own in first_level_options()
            if own.name in analysis.given and own.level is Level.PARTICIPANT
        ]
        self._settings = recorded(analysis, given)
        if analysis.model:
            self._settings["ModelDigest"] = model_digest(nodes)
        self._noise = json.loads(json.dumps(options.given(NOISE_OPTIONS)))
        self._texts = {
            text.partition("=")[0].strip(): text for text in analysis.contrasts if "=" in text
        }
        self._weights_differ = cache(self._differ_from_text)

    def _differ_from_text(self, name: str, recorded_rows: str) -> bool:
        rows = json.loads(recorded_rows)
        terms = {term for row in rows for term in row}
        conditions = terms | {re.sub(r"\[[0-9]+\]$", "", term) for term in terms}
        try:
            return not _are_same(parse_contrast(self._texts[name], conditions).rows, rows)
        except InputError:  # it names another condition
            return True

    def differences(
        self, own: SubjectMap, others: Sequence[SubjectMap], written: Sequence[Weights] | None
    ) -> list[str]:
        """How a map differs from what is asked for. ``written`` are its weights in the model."""
        settings = own.settings
        if settings is None:
            return []
        expected = {**settings, **self._settings}
        differences = [
            _difference(key, settings.get(key), expected[key])
            for key in differing_keys(settings, expected)
        ]
        noise = settings.get("Noise") or {}
        for name, value in self._noise.items():
            if noise.get(name) != value:
                differences.append(_difference(f"Noise's {name}", noise.get(name), value))
        for name, rows in first_level_weights(own, others).items():
            if name in self._texts and self._weights_differ(name, json.dumps(rows)):
                differences.append(f"Weights are {rows}, not those of {self._texts[name]!r}")
        if written is not None and not _are_same(written, own.contrast.rows):
            differences.append(f"Weights are {own.contrast.rows}, not {written}")
        return differences


def _commonest(values: Sequence[Any]) -> int:
    """The index of the first of the values that most are equal to."""
    texts = list(map(repr, values))
    return texts.index(Counter(texts).most_common(1)[0][0])


def _refusal(own: SubjectMap, usual: SubjectMap, differences: Sequence[str]) -> InputError:
    return InputError(
        f"{own.path} was made with other settings: {listed(differences, 4)} as in "
        f"{usual.path.name}. {ADVICE}"
    )


def _require_one_input_kind(maps: Sequence[SubjectMap]) -> None:
    known = [own for own in maps if own.knows_its_runs]
    kinds = [input_kind(own.runs) for own in known]
    if len(set(kinds)) < 2:
        return
    usual = _commonest(kinds)
    odd = next(index for index, kind in enumerate(kinds) if kind != kinds[usual])
    raise InputError(
        f"{known[odd].path} was made from desc-{kinds[odd]} images, and {known[usual].path.name} "
        f"from desc-{kinds[usual]}. {ADVICE}"
    )


def _require_same_weights(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]]
) -> None:
    by_contrast: dict[object, list[tuple[SubjectMap, Any]]] = {}
    for own in maps:
        behind = first_level_weights(own, by_subject[subject_of(own)])
        for name, rows in behind.items():
            by_contrast.setdefault(name, []).append((own, rows))
        if own.settings is not None and "node" in own.group.marks:
            key = own.group.marks["node"], own.contrast.name
            by_contrast.setdefault(key, []).append((own, own.contrast.rows))
    for pairs in by_contrast.values():
        usual, usual_rows = pairs[_commonest([rows for _, rows in pairs])]
        for own, rows in pairs:
            if not _are_same(rows, usual_rows):
                raise _refusal(own, usual, [f"Weights are {rows}, not {usual_rows}"])


def common_settings(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]], notes: list[str]
) -> Settings:
    """The first-level settings of maps that are to be pooled. Maps that differ are refused.

    A difference that may be meant, such as each subject's own mesh, is a warning in ``notes``.
    ``by_subject`` has all the maps in the output folder.
    """
    _require_one_input_kind(maps)
    known = [own for own in maps if own.settings is not None]
    if unknown := [subject_of(own) for own in maps if own.settings is None]:
        notes.append(
            f"the maps of {listed(list(dict.fromkeys(unknown)))} do not record their settings, so "
            "those were not checked"
        )
    if not known:
        return {}
    usual = known[_commonest([own.settings for own in known])]
    settings = usual.settings or {}
    odd_subjects: dict[str, dict[str, None]] = {}  # by the key that they differ in
    for own in known:
        found = own.settings or {}
        keys = [key for key in differing_keys(found, settings) if key != "Model"]  # only its name
        if refused := [key for key in keys if key not in _WITH_A_WARNING]:
            differences = [_difference(key, found.get(key), settings.get(key)) for key in refused]
            raise _refusal(own, usual, differences)
        for key in keys:
            odd_subjects.setdefault(key, {})[subject_of(own)] = None
    for key, subjects in odd_subjects.items():
        notes.append(
            f"the maps of {listed(list(subjects))} differ in {key} from those of "
            f"{subject_of(usual)} ({json.dumps(settings.get(key))}), and are pooled with them"
        )
    _require_same_weights(known, by_subject)
    return dict(settings)


def _has_other_events(own: SubjectMap, checksums: dict[Path, str | None]) -> bool:
    layout = own.runs[0].layout
    for record in own.sidecar.get("Runs", ()):
        if str(record.get("Events")).startswith("bids:"):
            path = layout.path_of(record["Events"])
            if path not in checksums:
                checksums[path] = checksum(path) if path.is_file() else None
            if checksums[path] not in (None, record.get("EventsChecksum")):
                return True
    return False


def _has_other_parts(own: SubjectMap, others: Sequence[SubjectMap]) -> bool:
    """Whether some of a map's sessions or acquisitions have maps of their own from another fit."""
    for other in others:
        if other.label != own.label or other.group.marks != own.group.marks:
            continue
        if own.settings and other.settings and set(other.runs) < set(own.runs):
            keys = differing_keys(own.settings, other.settings)
            is_combined = "FirstLevelWeights" in own.sidecar and "run" not in other.group.entities
            if is_combined and not set(other.designs) <= set(own.designs):
                return True
            if keys and "RunByRun" not in keys:
                return True
    return False


def staleness_notes(
    maps: Sequence[SubjectMap], by_subject: Mapping[str, Sequence[SubjectMap]]
) -> Iterator[str]:
    """Warn of maps that are older than the events, or than other maps of the same runs."""
    checksums: dict[Path, str | None] = {}
    if changed := [subject_of(own) for own in maps if _has_other_events(own, checksums)]:
        yield (
            f"the events of {listed(list(dict.fromkeys(changed)))} have changed since their maps "
            "were made. If that changes the design, run the participant level again"
        )
    refitted = [own.key for own in maps if _has_other_parts(own, by_subject[subject_of(own)])]
    if refitted:
        yield (
            f"{listed(refitted, 4)} are tested, but some of their runs also have maps from other "
            "settings or events. If those are newer, run the participant level for all their runs"
        )
