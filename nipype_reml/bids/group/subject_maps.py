"""Read what the participant level wrote: each subject's maps, and what their sidecars say.

Sidecars of earlier releases say less, and some maps have none. What is missing is then looked up
in the preprocessed data, if those are at hand.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.bids.inputs.discovery import all_runs, matching
from nipype_reml.bids.inputs.exclusions import Motion
from nipype_reml.bids.inputs.names import KEYS, SPATIAL, FileName, comparable, folder_of, stem_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.outputs.derivatives import ROW_EFFECTS, ROW_VARIANCES
from nipype_reml.bids.outputs.provenance import Settings
from nipype_reml.bids.plan.records import ModelLabel, NamedEstimate
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.runs import censoring
from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.text.decoding import read_json
from nipype_reml.options.study import Analysis, DesignOptions

_SUBJECT = re.compile(r"sub-[a-zA-Z0-9+]+")
_MAP = re.compile(
    r"(?P<stem>sub-.+)_contrast-(?P<label>[a-zA-Z0-9]+)_stat-(?P<stat>effect|F)_statmap"
    r"(?P<ending>\.nii\.gz|\.func\.gii|\.dscalar\.nii|\.nii)"
)
_BOLD_URI = re.compile(r"bids:\w+:sub-.*_bold\.(?:nii|nii\.gz|func\.gii|dtseries\.nii)")
_FIELD_TYPES = {
    **dict.fromkeys(("Contrast", "Test", "Node"), str),
    **dict.fromkeys(("Weights", "Sources", "Designs", "Runs", "InputNodes", "OnsetTiming"), list),
    **dict.fromkeys(("FirstLevelWeights", "ExcludedRuns", "ExclusionRules"), dict),
}


@dataclass(frozen=True, eq=False)
class SubjectMap(NamedEstimate):
    """One subject's maps of one contrast, as they lie in the output folder.

    Attributes
    ----------
    path : Path
        The effect map. For an F contrast it has a volume for each row, or else is the F map.
    variance : Path or None
        The variance map, if there is one.
    sidecar : mapping
        It is empty if there is none, and the ``runs`` are then guessed from the file name.
    assumed_options : DesignOptions
        The censoring options to assume where the sidecar does not record them.
    """

    path: Path
    variance: Path | None
    sidecar: Mapping[str, Any]
    assumed_options: DesignOptions

    @property
    def settings(self) -> Settings | None:
        settings = self.sidecar.get("Settings")
        return settings if isinstance(settings, dict) else None

    @property
    def designs(self) -> list[str]:
        """The fingerprints of the first-level designs behind it."""
        return list(self.sidecar.get("Designs", ()))

    @property
    def onset_shifts(self) -> list[tuple[float, bool]]:
        """For each fit with a response: the best shift of the onsets, and if it drew a warning."""
        shifts = []
        for check in self.sidecar.get("OnsetTiming", ()):
            if isinstance(check, dict) and isinstance(check.get("BestShift"), int | float):
                shifts.append((check["BestShift"], check.get("IsShifted") is True))
        return shifts

    @property
    def knows_its_runs(self) -> bool:
        return bool(self.sidecar.get("Sources"))

    @cached_property
    def motions(self) -> list[Motion]:
        """Each run's motion and censoring."""
        if "Runs" in self.sidecar:
            return [Motion.from_json(record) for record in self.sidecar["Runs"]]
        options = self.assumed_options
        settings = self.settings
        if settings:
            threshold, n_dummies = settings.get("FDThresholdMM"), settings.get("DummyScans")
            options = DesignOptions(fd_threshold=threshold, dummy_scans=n_dummies)
        return [_measured_motion(run, options) for run in self.runs]

    def renamed_run(self, uri: str, layout: StudyLayout) -> Run:
        """The run that a URI in the sidecar names."""
        return layout.run_at(_with_subject(uri, self.group.entities["sub"]))


def _measured_motion(run: Run, options: DesignOptions) -> Motion:
    """A run's motion from its confounds. It has no volumes if that cannot be known."""
    with suppress(InputError, OSError):
        path = run.find_confounds([])
        n_volumes = None if path else len(open_dataset(run.bold))
        confounds = Confounds(path, n_volumes, [])
        return Motion.of(confounds, censoring(run.bold.name, confounds, options, [])[1])
    return Motion(0, 0, np.nan, 0)


def _with_subject(uri: str, subject: str) -> str:
    """A URI with this subject's label. A map keeps its sidecar when its subject is renamed."""
    return _SUBJECT.sub(f"sub-{subject}", uri)


def _file_names(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _malformed_field(path: str, name: str) -> InputError:
    return InputError(
        f"{path}: its field {name} is not in the form that the participant level writes. Run the "
        "participant level again"
    )


def _read_sidecar(path: str) -> dict[str, Any]:
    fields = read_json(path)
    for name, expected in _FIELD_TYPES.items():
        if not isinstance(fields.get(name, expected()), expected):
            raise _malformed_field(path, name)
    try:
        for record in fields.get("Runs", ()):
            Motion.from_json(record)
            if not _BOLD_URI.fullmatch(record["Source"]):
                raise ValueError
    except (KeyError, TypeError, ValueError):
        raise _malformed_field(path, "Runs") from None
    return fields


def _model_label(name_parts: Mapping[str, str], run: Run) -> ModelLabel:
    """Split the parts of a map's name into the entities that its run has too, and the others."""
    entities = {}
    marks = {}
    for key, label in name_parts.items():
        if comparable(key, run.entities.get(key)) == comparable(key, label):
            entities[key] = label
        else:
            marks[key] = label
    return ModelLabel(entities, marks)


class MapReader:
    """Reads the subjects' maps in an output folder.

    ``name_of_label`` gives a contrast's name from its label, for maps without a sidecar. With
    ``has_fir``, maps of earlier releases are assumed to be contrasts of FIR bins.
    """

    def __init__(
        self,
        analysis: Analysis,
        layout: StudyLayout,
        name_of_label: Mapping[str, str],
        has_fir: bool,
    ) -> None:
        self._analysis = analysis
        self._layout = layout
        self._name_of_label = name_of_label
        self._has_fir = has_fir
        self._runs_by_subject: dict[str, list[Run]] = {}

    def _placeholder_run(self, match: re.Match[str]) -> Run:
        """A run that has the entities of a map's name. Its file need not exist."""
        entities = {}
        for key, label in FileName.parse(f"{match['stem']}_statmap").entities.items():
            if key in KEYS.values() and label != "combined":
                entities[key] = label
        name = f"{stem_of(entities)}_bold{match['ending']}"
        return self._layout.run_at(f"bids:preprocessed:{folder_of(entities)}/{name}")

    def _possible_runs(self, subject: str) -> list[Run]:
        """A subject's preprocessed runs, or else placeholders for their least pooled maps."""
        runs = matching(all_runs(self._layout, [subject]), {})
        if runs:
            return runs
        matches = self._matches(subject)
        placeholders = dict.fromkeys(self._placeholder_run(match) for match, _, _ in matches)
        most_specific = []
        for run in placeholders:
            if not any(run.entities.items() < other.entities.items() for other in placeholders):
                most_specific.append(run)
        return most_specific

    def _guessed_runs(self, match: re.Match[str]) -> list[Run]:
        """The runs that have the entities of a map's name."""
        placeholder = self._placeholder_run(match)
        entities = placeholder.entities
        subject = entities["sub"]
        if subject not in self._runs_by_subject:
            self._runs_by_subject[subject] = self._possible_runs(subject)
        runs = []
        for run in self._runs_by_subject[subject]:
            is_same_space = all(run.entities.get(key) == entities.get(key) for key in SPATIAL)
            if is_same_space and entities.items() <= run.entities.items():
                runs.append(run)
        return runs or [placeholder]

    def _recorded_runs(self, sidecar: Mapping[str, Any], subject: str) -> list[Run]:
        uris = [record["Source"] for record in sidecar.get("Runs", ())]
        if not uris:
            sources = map(str, sidecar.get("Sources", ()))
            uris = list(filter(_BOLD_URI.fullmatch, sources))
        return [self._layout.run_at(_with_subject(uri, subject)) for uri in uris]

    def _bin_width(self, sidecar: Mapping[str, Any], runs: Sequence[Run]) -> float | None:
        if "Runs" in sidecar:
            return sidecar.get("BinWidth")
        settings = sidecar.get("Settings")
        response = settings.get("HRF") if isinstance(settings, dict) else self._analysis.hrf
        if not (self._has_fir or str(response).lower().startswith("fir")):
            return None
        return runs[0].sidecars.typed("RepetitionTime", (int, float), "a number")

    def _contrast(self, sidecar: Mapping[str, Any], label: str, stat: str) -> NamedContrast:
        name = sidecar.get("Contrast", self._name_of_label.get(label, label))
        test = "F" if stat == "F" else sidecar.get("Test", "t")
        return NamedContrast(name, sidecar.get("Weights", [{}]), test)

    def _read(self, match: re.Match[str], folder: str, names: Sequence[str]) -> SubjectMap:
        stem, label, stat, ending = match.groups()
        prefix = f"{stem}_contrast-{label}_stat-"
        sidecar = {}
        sidecar_name = f"{prefix}{stat}_statmap.json"
        if sidecar_name in names:
            sidecar = _read_sidecar(f"{folder}/{sidecar_name}")
        name_parts = FileName.parse(f"{stem}_statmap").entities
        runs = self._recorded_runs(sidecar, name_parts["sub"]) or self._guessed_runs(match)

        effect_stat, variance_stat = "effect", "variance"
        if stat == "F":
            effect_stat, variance_stat = ROW_EFFECTS, ROW_VARIANCES
        effect_name = f"{prefix}{effect_stat}_statmap{ending}"
        variance_name = f"{prefix}{variance_stat}_statmap{ending}"
        if effect_name in names and variance_name in names:
            path = Path(f"{folder}/{effect_name}")
            variance = Path(f"{folder}/{variance_name}")
        else:
            path = Path(f"{folder}/{match[0]}")
            variance = None
        return SubjectMap(
            contrast=self._contrast(sidecar, label, stat),
            label=label,
            group=_model_label(name_parts, runs[0]),
            runs=runs,
            bin_width=self._bin_width(sidecar, runs),
            path=path,
            variance=variance,
            sidecar=sidecar,
            assumed_options=self._analysis,
        )

    def _folders(self, subject: str) -> Iterator[str]:
        top = f"{self._analysis.out_dir}/sub-{subject}"
        for name in _file_names(top):
            if name == "func":
                yield f"{top}/func"
            elif name.startswith("ses-"):
                yield f"{top}/{name}/func"

    def _matches(self, subject: str) -> Iterator[tuple[re.Match[str], str, list[str]]]:
        """Yield the parsed name of each of a subject's maps, its folder, and all names there."""
        for folder in self._folders(subject):
            names = _file_names(folder)
            for match in filter(None, map(_MAP.fullmatch, names)):
                is_theirs = match["stem"].startswith(f"sub-{subject}_")
                is_unzipped_copy = f"{match[0]}.gz" in names
                if is_theirs and not is_unzipped_copy:
                    yield match, folder, names

    def maps_of(self, subject: str) -> list[SubjectMap]:
        """A subject's maps, in the order of their runs."""
        maps = [self._read(*found) for found in self._matches(subject)]
        return sorted(maps, key=lambda subject_map: str(subject_map.runs[0].bold))
