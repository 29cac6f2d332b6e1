"""Find each preprocessed run, and the files and timing that go with it."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids import BIDSLayout, BIDSLayoutIndexer
from bids.layout import Query

from nipype_reml.errors import InputError, listed
from nipype_reml.io.text import read_json

Entities = dict[str, str]  # by their keys in file names, in order
KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_EXTENSIONS = [".nii", ".nii.gz", ".func.gii", ".dtseries.nii"]
_SPATIAL = ("space", "cohort", "res", "den")
NATIVE = "native"  # what --space calls files with no space entity


def entities_of(path: Path) -> Entities:
    return dict(re.findall(r"(?:^|_)([a-zA-Z0-9]+)-([a-zA-Z0-9+]+)(?=_)", path.name))


def same_value(key: str, one: object, other: object) -> bool:
    """run-1 is run-01."""
    if key in ("run", "echo") and str(one).isdecimal() and str(other).isdecimal():
        return int(str(one)) == int(str(other))
    return str(one) == str(other)


def _applying(root: Path, bold: Path, relative: Path, *endings: str) -> list[Path]:
    """By the inheritance principle: the files whose entities the run has too, nearest last."""
    own, found = entities_of(bold), []
    for depth, folder in enumerate([*reversed(relative.parents), relative]):
        for path in sorted((root / folder).glob("[!.]*")):
            named = {
                k: v
                for k, v in entities_of(path).items()
                if k != "desc" or endings == ("bold.json",)
            }
            ends = any(f"_{path.name}".endswith(f"_{ending}") for ending in endings)
            if ends and all(same_value(key, value, own.get(key)) for key, value in named.items()):
                found.append((depth, len(named), path))
    return [path for *_, path in sorted(found)]


@dataclass(frozen=True)
class Run:
    bold: Path
    bids_dir: Path
    derivatives: Path

    @property
    def entities(self) -> Entities:
        return {key: value for key, value in entities_of(self.bold).items() if key != "desc"}

    @property
    def name(self) -> str:
        """What tells it from the other runs of its task."""
        parts = [
            f"{key}-{value}" for key, value in self.entities.items() if key in ("ses", "dir", "run")
        ]
        return "_".join(parts) or "run-1"

    @property
    def is_volume(self) -> bool:
        return not self.bold.name.endswith((".gii", ".dtseries.nii"))

    def _find(self, root: Path, *endings: str) -> list[Path]:
        return _applying(root, self.bold, self.bold.parent.relative_to(self.derivatives), *endings)

    @property
    def events(self) -> Path:
        found = self._find(self.bids_dir, "events.tsv") or self._find(
            self.derivatives, "events.tsv"
        )
        if not found:
            raise InputError(f"{self.bold.name}: no events.tsv in {self.bids_dir} applies to it")
        return found[-1]

    @property
    def confounds(self) -> Path | None:
        endings = "desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv"
        return next(reversed(self._find(self.derivatives, *endings)), None)

    @property
    def mask(self) -> Path | None:
        found = self._find(self.derivatives, "desc-brain_mask.nii.gz", "desc-brain_mask.nii")
        own = [self.entities.get(key) for key in _SPATIAL]
        found = [path for path in found if [entities_of(path).get(key) for key in _SPATIAL] == own]
        return found[-1] if found and self.is_volume else None

    def timing(self, notes: list[str]) -> tuple[float, float]:
        """The TR, and the time that the first volume stands for. Image headers are not asked."""
        sidecars = self._find(self.bids_dir, "bold.json") + self._find(
            self.derivatives, "bold.json"
        )
        fields = {key: (value, path) for path in sidecars for key, value in read_json(path).items()}

        def typed(name: str, kinds: tuple[type, ...], what: str) -> Any:
            value, path = fields.get(name, (None, None))
            if path and type(value) not in kinds:
                raise InputError(f"{path}: {name} must be {what}, not {value!r}")
            return value

        if (tr := typed("RepetitionTime", (int, float), "a number")) is None:
            raise InputError(f"{self.bold.name}: no sidecar gives its RepetitionTime")
        if not 0 < tr <= 60:
            raise InputError(
                f"{fields['RepetitionTime'][1]}: RepetitionTime is {tr}; it is in seconds"
            )
        start = typed("StartTime", (int, float), "a number")
        if start is None and typed("SliceTimingCorrected", (bool,), "true or false"):
            slices = typed("SliceTiming", (list,), "a list") or [0, tr]
            start = (min(slices) + max(slices)) / 2
            notes.append(
                f"{self.name}: slice timing was corrected, but no StartTime is given: the middle "
                f"of the acquisition, {start:g} s, is assumed"
            )
        return float(tr), float(start or 0)


def _query_value(value: Any) -> Any:
    """As in fMRIPrep's filter files: null for an absent entity, and * for any."""
    if isinstance(value, list):
        return [_query_value(item) for item in value]
    return Query.NONE if value in (None, NATIVE) else Query.ANY if value == "*" else value


def _space_of(run: Run) -> str:
    entities = {"space": NATIVE} | run.entities
    return ":".join(
        [entities["space"], *(f"{k}-{entities[k]}" for k in _SPATIAL[1:] if k in entities)]
    )


def find_runs(
    bids_dir: Path, derivatives: Path, participants: Sequence[str], filters: Mapping[str, Any]
) -> dict[str, list[Run]]:
    """By subject. A subject who was asked for, and has no run, has an empty list."""
    wanted = [label.removeprefix("sub-") for label in participants]
    query = {"suffix": "bold", "extension": _EXTENSIONS, "desc": ["preproc", None]} | dict(filters)
    if isinstance(query.get("space"), str):
        space, *more = str(query["space"]).split(":")
        query |= {"space": space} | {k: v for k, _, v in (part.partition("-") for part in more)}
    # Sidecars go through our own reader, so that one bad file stops one subject only.
    others = re.compile(rf"^/sub-(?!(?:{'|'.join(map(re.escape, wanted))})(?:/|$))")
    ignore = [re.compile(r"/\."), re.compile(r"^/(?!sub-)[^/]+/"), *[others] * bool(wanted)]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignore)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layout = BIDSLayout(derivatives, False, config=["bids", "derivatives"], indexer=indexer)
            files = layout.get(return_type="file", **{k: _query_value(v) for k, v in query.items()})
    except (ValueError, TypeError) as error:
        raise InputError(f"{derivatives}: {str(error).splitlines()[0]}") from None
    root = Path(layout.root)
    runs = [Run(Path(file), bids_dir, root) for file in sorted(files)]
    runs = [
        run
        for run in runs
        if "sub" in run.entities and run.entities["sub"] in (wanted or [run.entities["sub"]])
    ]
    if not runs:
        asked = dict(filters) | ({"subject": wanted} if wanted else {})
        raise InputError(
            f"{derivatives}: no preprocessed BOLD file" + f" matches {asked}" * bool(asked)
        )
    if len(spaces := sorted({_space_of(run) for run in runs})) > 1:
        raise InputError(f"{derivatives} has the spaces {listed(spaces)}. Choose one with --space")
    by_subject: dict[str, list[Run]] = {label: [] for label in wanted}
    for run in runs:
        by_subject.setdefault(run.entities["sub"], []).append(run)
    return by_subject
