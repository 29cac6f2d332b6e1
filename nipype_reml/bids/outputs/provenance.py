"""What a sidecar records of how its map was made, and the maps that other settings left behind."""

import hashlib
import json
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.names import FileName, spatial_labels, stem_of, without_keys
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
    """A checksum of the values alone, which the header and the compression do not change."""
    return f"{zlib.crc32(open_dataset(path).volume(0).tobytes()):08x}"


def _file_record(path: Path, option: str) -> str:
    if is_per_subject(path):
        return f"{path.name} (each subject's own)"
    if option == "mask":
        return f"{path.name} ({_mask_checksum(path)})"
    return f"{path.name} ({checksum(path)})"


def own_files(analysis: Analysis, fits: Sequence[PlannedFit]) -> list[str]:
    """The names and checksums of a subject's files, for options given with ``{subject}``."""
    records = []
    for fit in fits:
        if fit.mask and any(map(is_per_subject, analysis.mask)):
            records.append(_file_record(fit.mask, "mask"))
        if any(map(is_per_subject, analysis.mesh)):
            records += [_file_record(Path(mesh), "mesh") for mesh in fit.meshes]
        for name, image in fit.noise_images.items():
            if is_per_subject(analysis.fit[name]):
                for path in files_of(option_input(name), image):
                    records.append(_file_record(path, name))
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
    settings = {}
    for declaration in declarations:
        if declaration.sidecar:
            settings[declaration.sidecar] = _recorded_value(options, declaration)
    return settings


def exclusion_rules(analysis: Analysis) -> Settings:
    """The rules by which runs are excluded. They choose a map's runs, and change nothing else."""
    rules = recorded(analysis, options_of(ExclusionOptions).values())
    return {key: value for key, value in rules.items() if value is not None}


def first_level_options() -> list[Option]:
    """The options whose values are recorded in the sidecars of a subject's maps."""
    exclusion_options = options_of(ExclusionOptions)
    declarations = []
    for declaration in options_of(Analysis).values():
        if declaration.sidecar and declaration.name not in exclusion_options:
            declarations.append(declaration)
    return declarations


def model_digest(nodes: Sequence[ModelNode]) -> str:
    """A digest of a model's nodes, without their contrasts, which change no other map."""
    return digest([replace(node, place="", contrasts=[], dummies=None) for node in nodes])


def _noise_files(options: Options) -> list[str] | None:
    records = []
    for name, value in options.given(NOISE_OPTIONS).items():
        for path in files_of(option_input(name), value):
            if path.is_file():
                records.append(f"{path.name} ({checksum(path)})")
    return records or None


def study_settings(analysis: Analysis, nodes: Sequence[ModelNode], options: Options) -> Settings:
    """All the options that change a map's values, with the defaults that applied."""
    declarations = first_level_options()
    if analysis.model:
        declarations = [option for option in declarations if not option.is_set_by_model]
    settings = recorded(analysis, declarations)
    settings["ModelDigest"] = model_digest(nodes) if analysis.model else None
    settings["Noise"] = {"noise": "arma11"} | options.given(NOISE_OPTIONS)
    settings["NoiseFiles"] = _noise_files(options)
    return settings


def input_kind(runs: Sequence[Run]) -> str:
    """The ``desc`` of these runs' images, such as "preproc" or "denoised"."""
    return ", ".join(sorted({run.file_name.entities.get("desc", PREPROCESSED) for run in runs}))


def _generating_program(description: Mapping[str, Any]) -> str | None:
    """The name and version of the first program in a dataset description's GeneratedBy."""
    programs = description.get("GeneratedBy")
    if not (isinstance(programs, list) and programs and isinstance(programs[0], dict)):
        return None
    first = programs[0]
    return " ".join(str(first[key]) for key in ("Name", "Version") if key in first)


def input_settings(runs: Sequence[Run]) -> Settings:
    """What kind of images these runs are, and the program that made them."""
    program = _generating_program(runs[0].layout.description)
    return {"InputKind": input_kind(runs), "Preprocessing": program}


@cache
def _defaults() -> Settings:
    """The values to assume for absent keys. A release without an option behaved as its default."""
    defaults: Settings = {"ModelDigest": None}
    for option in first_level_options():
        defaults[option.sidecar] = _as_recorded(option.default, option)
    return defaults


def differing_keys(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The keys in which two records of settings differ, among the keys that both have."""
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
    """Finds the older maps in a folder whose settings or designs differ from the new maps'."""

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
        changed = differing_keys(earlier, settings)
        if changed:
            return set(changed)
        entities = without_keys(name.entities, ("contrast", "stat"))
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
        tasks: set[str | None] = {None}
        spaces = set()
        for path in written:
            name = FileName.parse(path.name)
            tasks.add(name.entities.get("task"))
            spaces.add(spatial_labels(name.entities))
        leftovers = []
        differences = set()
        for path in sorted(set(folder.rglob("*_statmap.json")) - set(written)):
            name = FileName.parse(path.name)
            if (
                name.entities.get("task") not in tasks
                or spatial_labels(name.entities) not in spaces
            ):
                continue
            sidecar = sidecar_at(path)
            changed = self._changes(name, sidecar) or other_changes(name, sidecar)
            if changed:
                differences |= changed
                leftovers.append(path.name.partition("_stat-")[0])
        if not leftovers:
            return None
        stems = list(dict.fromkeys(leftovers))
        return (
            f"{folder} still holds maps from other settings ({listed(sorted(differences))}), which "
            f"were left as they are: {listed(stems, 40)}"
        )
