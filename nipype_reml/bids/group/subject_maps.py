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

    ``path`` is the map of the effect, or those of an F contrast's rows. ``variance`` is None if
    there is no such map, and the ``path`` of an F contrast is then that of F.
    ``sidecar`` is empty if there is none, and the ``runs`` are then a guess. ``assumed`` are the
    options that are taken to have censored the runs, where the sidecar does not say.
    """

    path: Path
    variance: Path | None
    sidecar: Mapping[str, Any]
    assumed: DesignOptions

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
        """The best shift of the onsets in each fit with a response, and whether it is a fault."""
        checks = [own for own in self.sidecar.get("OnsetTiming", ()) if isinstance(own, dict)]
        return [
            (check["BestShift"], check.get("IsShifted") is True)
            for check in checks
            if isinstance(check.get("BestShift"), int | float)
        ]

    @property
    def knows_its_runs(self) -> bool:
        return bool(self.sidecar.get("Sources"))

    @cached_property
    def motions(self) -> list[Motion]:
        """Each run's motion and censoring."""
        if "Runs" in self.sidecar:
            return [Motion.from_json(record) for record in self.sidecar["Runs"]]
        options = self.assumed
        if settings := self.settings:
            threshold, n_dummies = settings.get("FDThresholdMM"), settings.get("DummyScans")
            options = DesignOptions(fd_threshold=threshold, dummy_scans=n_dummies)
        return [_measured_motion(run, options) for run in self.runs]

    def renamed_run(self, uri: str, layout: StudyLayout) -> Run:
        """The run that a URI in the sidecar names."""
        return layout.run_at(_of_subject(uri, self.group.entities["sub"]))


def _measured_motion(run: Run, options: DesignOptions) -> Motion:
    """A run's motion from its confounds. It has no volumes if that cannot be known."""
    with suppress(InputError, OSError):
        path = run.find_confounds([])
        confounds = Confounds(path, None if path else len(open_dataset(run.bold)), [])
        return Motion.of(confounds, censoring(run.bold.name, confounds, options, [])[1])
    return Motion(0, 0, np.nan, 0)


def _of_subject(uri: str, subject: str) -> str:
    """A URI with this subject's label. A map keeps its sidecar when its subject is renamed."""
    return _SUBJECT.sub(f"sub-{subject}", uri)


def _listing(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _read_sidecar(path: str) -> dict[str, Any]:
    fields = read_json(path)
    for name, expected in _FIELD_TYPES.items():
        if not isinstance(fields.get(name, expected()), expected):
            raise InputError(f"{path}: its {name} is not as the participant level writes it")
    try:
        for record in fields.get("Runs", ()):
            Motion.from_json(record)
            if not _BOLD_URI.fullmatch(record["Source"]):
                raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: its Runs are not as the participant level writes them") from None
    return fields


class MapReader:
    """Reads the subjects' maps in an output folder.

    ``names`` has the contrasts that a label may stand for, where no sidecar says. With
    ``has_fir``, maps of earlier releases are taken to weight FIR bins.
    """

    def __init__(
        self, analysis: Analysis, layout: StudyLayout, names: Mapping[str, str], has_fir: bool
    ) -> None:
        self._analysis = analysis
        self._layout = layout
        self._names = names
        self._has_fir = has_fir
        self._guesses: dict[str, list[Run]] = {}  # by subject

    def _stand_in(self, match: re.Match[str]) -> Run:
        """A run that has the entities of a map's name, and that need not exist."""
        name_parts = FileName.parse(f"{match['stem']}_statmap").entities
        entities = {k: v for k, v in name_parts.items() if k in KEYS.values() and v != "combined"}
        name = f"{stem_of(entities)}_bold{match['ending']}"
        return self._layout.run_at(f"bids:preprocessed:{folder_of(entities)}/{name}")

    def _possible_runs(self, subject: str) -> list[Run]:
        """A subject's preprocessed runs, or else stand-ins for their most finely divided maps."""
        if runs := matching(all_runs(self._layout, [subject]), {}):
            return runs
        stand_ins = dict.fromkeys(self._stand_in(match) for match, _, _ in self._matches(subject))
        return [
            run
            for run in stand_ins
            if not any(run.entities.items() < other.entities.items() for other in stand_ins)
        ]

    def _guessed_runs(self, match: re.Match[str]) -> list[Run]:
        """The runs that have the entities of a map's name."""
        stand_in = self._stand_in(match)
        entities = stand_in.entities
        subject = entities["sub"]
        if subject not in self._guesses:
            self._guesses[subject] = self._possible_runs(subject)
        runs = [
            run
            for run in self._guesses[subject]
            if entities.items() <= run.entities.items()
            and all(run.entities.get(key) == entities.get(key) for key in SPATIAL)
        ]
        return runs or [stand_in]

    def _recorded_runs(self, sidecar: Mapping[str, Any], subject: str) -> list[Run]:
        uris = [record["Source"] for record in sidecar.get("Runs", ())]
        sources = map(str, sidecar.get("Sources", ()))
        uris = uris or list(filter(_BOLD_URI.fullmatch, sources))
        return [self._layout.run_at(_of_subject(uri, subject)) for uri in uris]

    def _bin_width(self, sidecar: Mapping[str, Any], runs: Sequence[Run]) -> float | None:
        if "Runs" in sidecar:
            return sidecar.get("BinWidth")
        settings = sidecar.get("Settings")
        response = settings.get("HRF") if isinstance(settings, dict) else self._analysis.hrf
        if not (self._has_fir or str(response).lower().startswith("fir")):
            return None
        return runs[0].sidecars.typed("RepetitionTime", (int, float), "a number")

    def _read(self, match: re.Match[str], folder: str, names: Sequence[str]) -> SubjectMap:
        stem, label, stat, ending = match.groups()
        start = f"{stem}_contrast-{label}_stat-"
        sidecar_name = f"{start}{stat}_statmap.json"
        sidecar = _read_sidecar(f"{folder}/{sidecar_name}") if sidecar_name in names else {}
        name_parts = FileName.parse(f"{stem}_statmap").entities
        runs = self._recorded_runs(sidecar, name_parts["sub"])
        runs = runs or self._guessed_runs(match)
        entities = {
            key: value
            for key, value in name_parts.items()
            if comparable(key, runs[0].entities.get(key)) == comparable(key, value)
        }
        marks = {key: value for key, value in name_parts.items() if key not in entities}
        contrast = NamedContrast(
            sidecar.get("Contrast", self._names.get(label, label)),
            sidecar.get("Weights", [{}]),
            "F" if stat == "F" else sidecar.get("Test", "t"),
        )
        stats = (ROW_EFFECTS, ROW_VARIANCES) if stat == "F" else ("effect", "variance")
        effect_name, variance_name = (f"{start}{own}_statmap{ending}" for own in stats)
        has_both = effect_name in names and variance_name in names
        return SubjectMap(
            contrast,
            label,
            ModelLabel(entities, marks),
            runs,
            self._bin_width(sidecar, runs),
            Path(f"{folder}/{effect_name if has_both else match[0]}"),
            Path(f"{folder}/{variance_name}") if has_both else None,
            sidecar,
            self._analysis,
        )

    def _folders(self, subject: str) -> Iterator[str]:
        top = f"{self._analysis.out_dir}/sub-{subject}"
        for name in _listing(top):
            if name == "func":
                yield f"{top}/func"
            elif name.startswith("ses-"):
                yield f"{top}/{name}/func"

    def _matches(self, subject: str) -> Iterator[tuple[re.Match[str], str, list[str]]]:
        """Yield the parsed name of each of a subject's maps, its folder, and all names there."""
        for folder in self._folders(subject):
            names = _listing(folder)
            for match in filter(None, map(_MAP.fullmatch, names)):
                is_theirs = match["stem"].startswith(f"sub-{subject}_")
                if is_theirs and f"{match[0]}.gz" not in names:
                    yield match, folder, names

    def maps_of(self, subject: str) -> list[SubjectMap]:
        """A subject's maps, in the order of their runs."""
        maps = [self._read(*found) for found in self._matches(subject)]
        return sorted(maps, key=lambda own: str(own.runs[0].bold))
