"""What a sidecar records of how its map was made, and the maps that other settings left behind."""

import hashlib
import json
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.names import SPATIAL, FileName, stem_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.inputs.user_files import is_per_subject
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.records import PlannedFit
from nipype_reml.errors import listed
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.options.declaration import PATHS, Declared, Option, options_of
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import Analysis, ExclusionOptions
from nipype_reml.stages.cache.tracking import files_of
from nipype_reml.stages.definition.stage import option_input

Settings = dict[str, Any]
PREPROCESSED = "preproc"  # the desc of fMRIPrep's own series. Surfaces have no desc


def digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def checksum(path: Path) -> str:
    return f"{zlib.crc32(path.read_bytes()):08x}"


def _mask_checksum(path: Path) -> str:
    """A mask is known by its values, whatever its header and its compression."""
    return f"{zlib.crc32(open_dataset(path).volume(0).tobytes()):08x}"


def _file_record(path: Path, option: str) -> str:
    if is_per_subject(path):
        return f"{path.name} (each subject's own)"
    return f"{path.name} ({_mask_checksum(path) if option == 'mask' else checksum(path)})"


def own_files(analysis: Analysis, fits: Sequence[PlannedFit]) -> list[str]:
    """The records of a subject's own masks, meshes and noise images, whose patterns were given."""
    records = []
    for fit in fits:
        if fit.mask and any(map(is_per_subject, analysis.mask)):
            records.append(_file_record(fit.mask, "mask"))
        if any(map(is_per_subject, analysis.mesh)):
            records += [_file_record(Path(mesh), "mesh") for mesh in fit.meshes]
        for name, own in fit.noise_images.items():
            if is_per_subject(analysis.fit[name]):
                paths = files_of(option_input(name), own)
                records += [_file_record(path, name) for path in paths]
    return list(dict.fromkeys(records))


def _as_recorded(value: Any, declaration: Option) -> Any:
    if declaration.kind is PATHS:
        return [_file_record(path, declaration.name) for path in value] or None
    return list(value) if isinstance(value, tuple) else value


def _recorded_value(options: Declared, declaration: Option) -> Any:
    if declaration.recorded:
        return declaration.recorded(options)
    return _as_recorded(getattr(options, declaration.name), declaration)


def recorded(options: Declared, declarations: Collection[Option]) -> Settings:
    """The values of those of the ``declarations`` that have a key in the sidecars, as JSON."""
    return {own.sidecar: _recorded_value(options, own) for own in declarations if own.sidecar}


def exclusion_rules(analysis: Analysis) -> Settings:
    """The rules by which runs are excluded. They choose a map's runs, and change nothing else."""
    rules = recorded(analysis, options_of(ExclusionOptions).values())
    return {key: value for key, value in rules.items() if value is not None}


def first_level_options() -> list[Option]:
    """The options of which a subject's maps record the values."""
    declarations = options_of(Analysis).values()
    return [
        own for own in declarations if own.sidecar and own.name not in options_of(ExclusionOptions)
    ]


def model_digest(nodes: Sequence[ModelNode]) -> str:
    """A digest of a model's nodes, without their contrasts, which change no other map."""
    return digest([replace(node, place="", contrasts=[], dummies=None) for node in nodes])


def _noise_files(options: Options) -> list[str] | None:
    paths = [
        path
        for name, value in options.given(NOISE_OPTIONS).items()
        for path in files_of(option_input(name), value)
    ]
    return [f"{path.name} ({checksum(path)})" for path in paths if path.is_file()] or None


def study_settings(analysis: Analysis, nodes: Sequence[ModelNode], options: Options) -> Settings:
    """All the options that change a map's values, with the defaults that applied."""
    declarations = first_level_options()
    if analysis.model:
        declarations = [own for own in declarations if not own.is_set_by_model]
    settings = recorded(analysis, declarations)
    settings["ModelDigest"] = model_digest(nodes) if analysis.model else None
    settings["Noise"] = {"noise": "arma11"} | options.given(NOISE_OPTIONS)
    settings["NoiseFiles"] = _noise_files(options)
    return settings


def input_kind(runs: Sequence[Run]) -> str:
    """The ``desc`` of these runs' images, such as "preproc" or "denoised"."""
    return ", ".join(sorted({run.file_name.entities.get("desc", PREPROCESSED) for run in runs}))


def input_settings(runs: Sequence[Run]) -> Settings:
    """What kind of images these runs are, and the program that made them."""
    makers = runs[0].layout.description.get("GeneratedBy")
    maker = makers[0] if isinstance(makers, list) and makers else None
    program = None
    if isinstance(maker, dict):
        program = " ".join(str(maker[key]) for key in ("Name", "Version") if key in maker)
    return {"InputKind": input_kind(runs), "Preprocessing": program}


@cache
def _defaults() -> Settings:
    """What a key stands for where it is absent: a release without an option had its default."""
    defaults = {own.sidecar: _as_recorded(own.default, own) for own in first_level_options()}
    return {"ModelDigest": None} | defaults


def differing_keys(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The keys in which two records of settings differ, of those that both know."""
    if first == second:
        return []
    first, second = {**_defaults(), **first}, {**_defaults(), **second}
    return [key for key in first if key in second and first[key] != second[key]]


def sidecar_at(path: Path) -> dict[str, Any]:
    """The fields of an earlier output's sidecar; none if it is absent or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


class StaleMaps:
    """Finds the older maps in a folder that were made otherwise than those just written."""

    def __init__(self) -> None:
        self._settings: dict[str | None, Settings] = {}  # by task
        self._designs: dict[str, set[str]] = {}  # their fingerprints, by the stem of the maps

    def add(self, entities: Mapping[str, str], settings: Settings, designs: Sequence[str]) -> None:
        """Record the settings and the designs behind maps that have just been written."""
        self._settings.setdefault(entities.get("task"), settings)
        self._designs.setdefault(stem_of(dict(entities)), set()).update(designs)

    def _changes(self, name: FileName, sidecar: Mapping[str, Any]) -> set[str]:
        earlier = sidecar.get("Settings")
        if not isinstance(earlier, dict):
            return {"none recorded"}
        any_settings = next(iter(self._settings.values()))
        settings = self._settings.get(name.entities.get("task"), any_settings)
        if changed := differing_keys(earlier, settings):
            return set(changed)
        entities = {k: v for k, v in name.entities.items() if k not in ("contrast", "stat")}
        designs = self._designs.get(stem_of(entities))
        if designs and not set(sidecar.get("Designs", ())) <= designs:
            return {"the runs or their events"}
        return set()

    def warning(
        self,
        folder: Path,
        written: Collection[Path],
        other_changes: Callable[[FileName, Mapping[str, Any]], set[str]],
    ) -> str | None:
        """A warning of such maps, of the same tasks and space as those ``written``.

        ``other_changes`` says what else has changed since a map was made with the same settings.
        """
        names = [FileName.parse(path.name) for path in written]
        tasks = {None, *(name.entities.get("task") for name in names)}
        spaces = {tuple(map(name.entities.get, SPATIAL)) for name in names}
        leftovers = []
        differences = set()
        for path in sorted(set(folder.rglob("*_statmap.json")) - set(written)):
            name = FileName.parse(path.name)
            space = tuple(map(name.entities.get, SPATIAL))
            if name.entities.get("task") not in tasks or space not in spaces:
                continue
            sidecar = sidecar_at(path)
            if changed := self._changes(name, sidecar) or other_changes(name, sidecar):
                differences |= changed
                leftovers.append(path.name.partition("_stat-")[0])
        if not leftovers:
            return None
        return (
            f"{folder} still holds maps from other settings ({listed(sorted(differences))}), which "
            f"were left as they are: {listed(list(dict.fromkeys(leftovers)), 40)}"
        )
