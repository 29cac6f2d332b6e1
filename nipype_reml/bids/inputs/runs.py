"""A preprocessed run, and the files and timing that go with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.inheritance import (
    File,
    Sidecars,
    Tree,
    choose,
    mentions,
    misnamed_files,
)
from nipype_reml.bids.inputs.listings import SubjectTableFile, SubjectTables, TableCell
from nipype_reml.bids.inputs.names import (
    KEYS,
    SPATIAL,
    WITHIN_ACQUISITION,
    Entities,
    FileName,
    comparable,
    key_of,
    stem_of,
    without_keys,
)
from nipype_reml.design.inputs.runs import DESCRIPTION, checked_tr, read_description, start_time
from nipype_reml.errors import InputError, listed

BRAIN_MASK = {"desc": ["brain"], "suffix": ["mask"]}
# A fraction of the TR. It is not zero, since the middle slice is not acquired at exactly TR / 2.
_START_TOLERANCE = 0.05
_VOLUMES = (".nii", ".nii.gz")
_ANATOMY = (*_VOLUMES, ".gii")
_IMAGES = (*_VOLUMES, ".func.gii", ".shape.gii", ".label.gii", ".dscalar.nii", ".dlabel.nii")


class StudyLayout:
    """The raw dataset and the preprocessed one. Warnings on their tables go to ``notes``.

    The folders in ``out_dir``, if it is given, also show which subjects and sessions there are.
    """

    def __init__(
        self,
        bids_dir: Path,
        derivatives: Path,
        notes: list[str] | None = None,
        out_dir: Path | None = None,
    ) -> None:
        self.raw = Tree(bids_dir)
        self.preprocessed = Tree(derivatives)
        if notes is None:
            notes = []
        roots = [bids_dir, derivatives]
        if out_dir:
            roots.append(out_dir)
        self.listings = SubjectTables(self.raw, roots, notes)
        self.description = read_description(derivatives / DESCRIPTION, notes)
        self._runs: dict[str, Run] = {}
        self._other_trees: dict[Path, Tree] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the two paths, so that a cluster job is not sent every subject's metadata."""
        return StudyLayout, (self.raw.root, self.preprocessed.root)

    def tree_at(self, root: Path) -> Tree:
        """A further dataset, such as tedana's output."""
        return self._other_trees.setdefault(root, Tree(root))

    def path_of(self, uri: str) -> Path:
        """The file that one of our BIDS URIs names."""
        _, dataset, name = uri.split(":", 2)
        tree = self.raw if dataset == "raw" else self.preprocessed
        return tree.root / name

    def run_at(self, uri: str) -> "Run":
        """The one run whose image has this URI, whether or not the file exists."""
        name = uri.split(":", 2)[2]
        if name not in self._runs:
            self._runs[name] = Run(self.preprocessed.root / name, self)
        return self._runs[name]

    def uri(self, path: Path) -> str:
        """The BIDS URI of a file in the raw or the preprocessed dataset, or else its file URI."""
        trees = {"preprocessed": self.preprocessed, "raw": self.raw}
        inside = [name for name, tree in trees.items() if path.is_relative_to(tree.root)]
        if not inside:
            return path.absolute().as_uri()
        # The derivatives may lie inside the raw dataset, so take the deeper root.
        name = max(inside, key=lambda name: len(trees[name].root.parts))
        return f"bids:{name}:{path.relative_to(trees[name].root)}"


def is_events(name: FileName) -> bool:
    return (name.suffix, name.extension) == ("events", ".tsv")


def is_confounds(name: FileName) -> bool:
    is_table = name.suffix in ("timeseries", "regressors") and name.extension == ".tsv"
    return is_table and name.entities.get("desc") == "confounds"


@dataclass(frozen=True, eq=False)
class Run:
    """One preprocessed BOLD image, ``bold``, and the look-up of the files that go with it."""

    bold: Path
    layout: StudyLayout

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.bold, self.layout)

    @cached_property
    def file_name(self) -> FileName:
        return FileName.parse(self.bold.name)

    @cached_property
    def entities(self) -> Entities:
        return without_keys(self.file_name.entities, ("desc",))

    @property
    def task(self) -> str | None:
        return self.entities.get("task")

    @property
    def acquisition(self) -> str:
        """The run's name in messages, which is the same for both hemispheres and in every space."""
        return stem_of(without_keys(self.entities, (*SPATIAL, "hemi")))

    @property
    def uri(self) -> str:
        return self.layout.uri(self.bold)

    @property
    def is_volume(self) -> bool:
        return self.file_name.extension in _VOLUMES

    @cached_property
    def _folder(self) -> Path:
        return self.bold.parent.relative_to(self.layout.preprocessed.root)

    def _applicable_files(
        self, tree: Tree, is_sought: Callable[[FileName], bool], ignoring: tuple[str, ...] = ()
    ) -> list[File]:
        return [
            file
            for file in tree.files_above(self._folder)
            if is_sought(file.name) and file.name.applies_to(self.file_name, ignoring)
        ]

    def _note_misnamed_files(
        self, tree: Tree, word: str, is_sought: Callable[[FileName], bool], notes: list[str]
    ) -> None:
        names = misnamed_files(tree.files_above(self._folder), self.file_name, word, is_sought)
        if names:
            notes.append(
                f"ignored, because the file name is not valid BIDS for {word}: {listed(names)}"
            )

    def find_events(self, notes: list[str]) -> Path | None:
        """The raw dataset's events, or failing those the preprocessed one's."""
        trees = self.layout.raw, self.layout.preprocessed
        self._note_misnamed_files(self.layout.raw, "events", is_events, notes)
        for tree in trees:
            path = choose(self._applicable_files(tree, is_events), self.bold.name)
            if path:
                return path
        # All echoes of a run have the same events, and an image that combines them has no echo.
        for tree in trees:
            files = self._applicable_files(tree, is_events, ignoring=("echo", "part", "desc"))
            path = choose(files, self.bold.name)
            if path:
                notes.append(f"{self.bold.name} takes its events from {path.name}")
                return path
        return None

    def other_events(self) -> list[File]:
        """Every file in the run's raw folders that may have been meant as some run's events."""
        files = self.layout.raw.files_above(self._folder)
        return [file for file in files if mentions(file, "event")]

    def _belongs_to_another_run(self, name: FileName) -> bool:
        """Whether a confounds or mask file belongs to another acquisition in this folder.

        Such files are not inherited, even if their names would allow it.
        """
        acquisition = name.pairs(ignoring=WITHIN_ACQUISITION)
        if acquisition == self.file_name.pairs(ignoring=WITHIN_ACQUISITION):
            return False
        for _, other in self.layout.preprocessed.files_in(self._folder):
            is_bold_image = other.suffix == "bold" and other.extension != ".json"
            if is_bold_image and other.pairs(ignoring=WITHIN_ACQUISITION) == acquisition:
                return True
        return False

    def find_confounds(self, notes: list[str]) -> Path | None:
        tree = self.layout.preprocessed
        self._note_misnamed_files(tree, "confounds", is_confounds, notes)
        files = self._applicable_files(tree, is_confounds, ignoring=("desc",))
        own_files = [file for file in files if not self._belongs_to_another_run(file.name)]
        return choose(own_files, self.bold.name)

    def table_in(self, tree: Tree, ending: FileName) -> Path | None:
        """The run's own table in a dataset, whose name ends as ``ending`` does."""

        def is_sought(name: FileName) -> bool:
            return (
                (name.suffix, name.extension) == (ending.suffix, ending.extension)
                and name.entities.get("desc") == ending.entities.get("desc")
                and ending.applies_to(name)
                and not self._belongs_to_another_run(name)
            )

        files = self._applicable_files(tree, is_sought, ignoring=("desc", *ending.entities))
        return choose(files, self.bold.name)

    def brain_mask(self) -> Path | None:
        """fMRIPrep's mask in the run's own space. Surfaces have none."""

        def is_brain_mask(name: FileName) -> bool:
            return (
                (name.entities.get("desc"), name.suffix) == ("brain", "mask")
                and name.extension in _VOLUMES
                and all(name.entities.get(key) == self.entities.get(key) for key in SPATIAL)
                and not self._belongs_to_another_run(name)
            )

        files = self._applicable_files(self.layout.preprocessed, is_brain_mask, ignoring=("desc",))
        if not self.is_volume:
            return None
        return choose(files, self.bold.name)

    @cached_property
    def anatomy_folders(self) -> list[Path]:
        """The ``anat`` folders of the run's session and subject, or else of the one other session.

        fMRIPrep writes a subject's only anatomy under the session that it was acquired in. Where
        several other sessions have one, nothing tells which the run was aligned to.
        """
        tree, subject = self.layout.preprocessed, Path(self._folder.parts[0])

        def has_images(folder: Path) -> bool:
            return any(name.extension.endswith(_ANATOMY) for _, name in tree.files_in(folder))

        folders = list(dict.fromkeys([self._folder.with_name("anat"), subject / "anat"]))
        if any(map(has_images, folders)):
            return folders
        sessions = [path.relative_to(tree.root) for path in tree.root.glob(f"{subject}/ses-*/anat")]
        with_images = list(filter(has_images, sessions))
        if len(with_images) == 1:
            folders += with_images
        return folders

    def _is_wanted_mask(self, file: File, wanted: Mapping[str, Sequence[Any]]) -> bool:
        name = file.name
        if name.extension not in _IMAGES or (name.extension in _VOLUMES) != self.is_volume:
            return False
        ignored = ["desc", *wanted]
        if file.path.parent.name == "anat":
            ignored.append("ses")  # the anatomy may come from another session
        if not name.applies_to(self.file_name, tuple(ignored)):
            return False
        if self._belongs_to_another_run(name):
            return False
        fields = name.entities | {"suffix": name.suffix, "extension": name.extension}
        for key, values in wanted.items():
            allowed = [comparable(key, value) for value in values]
            if comparable(key, fields.get(key)) not in allowed:
                return False
        return True

    def find_mask(self, wanted: Mapping[str, Sequence[Any]] | None) -> Path | None:
        """The mask that a model's ``Options.Mask`` describes; by default, the brain mask."""
        if wanted is None:
            return self.brain_mask()
        wanted = {"suffix": ["mask"], **wanted}
        if wanted == BRAIN_MASK:
            return self.brain_mask()
        for tree in (self.layout.preprocessed, self.layout.raw):
            for folder in (self._folder, *self.anatomy_folders):
                files = tree.files_above(folder)
                masks = [file for file in files if self._is_wanted_mask(file, wanted)]
                path = choose(masks, self.bold.name)
                if path:
                    return path
        raise InputError(
            f"{self.bold.name}: no image for this run matches the Mask {wanted} in the model's "
            "Options"
        )

    @cached_property
    def sidecars(self) -> Sidecars:
        def is_sidecar(name: FileName) -> bool:
            return (name.suffix, name.extension) == ("bold", ".json")

        raw, preprocessed = self.layout.raw, self.layout.preprocessed
        # An image that combines echoes has their timing, so their sidecars are the last resort.
        combined = tuple(key for key in ("echo", "part") if key not in self.entities)
        return Sidecars(
            [
                (raw, self._applicable_files(raw, is_sidecar, combined)),
                (raw, self._applicable_files(raw, is_sidecar)),
                (preprocessed, self._applicable_files(preprocessed, is_sidecar)),
            ]
        )

    def timing(self, slice_time_ref: float | None, notes: list[str]) -> tuple[float, float]:
        """The TR and the time of the first volume, in seconds. Image headers are never used."""
        tr = self.sidecars.typed("RepetitionTime", (int, float), "a number")
        if tr is None:
            raise InputError(f"{self.bold.name}: no sidecar gives its RepetitionTime")
        _, sidecar = self.sidecars.find("RepetitionTime")
        checked_tr(tr, f"{sidecar}: RepetitionTime")
        if slice_time_ref is None:
            field, description = self.sidecars.typed, self.layout.description
            return float(tr), start_time(field, tr, description, "--slice-time-ref", notes)
        start = slice_time_ref * tr
        recorded = self.sidecars.typed("StartTime", (int, float), "a number")
        if recorded is not None and abs(recorded - start) > _START_TOLERANCE * tr:
            notes.append(
                f"--slice-time-ref replaces the StartTime {recorded:g} s of the sidecar with "
                f"{start:g} s"
            )
        return float(tr), start

    @cached_property
    def _subject_tables(self) -> list[SubjectTableFile]:
        return list(self.layout.listings.above(self.file_name, self._folder))

    @cached_property
    def _entries(self) -> dict[str, list[TableCell]]:
        return {}

    def table_columns(self) -> list[str]:
        """The columns of the subjects' tables."""
        names: list[str] = []
        for table in self._subject_tables:
            names += table.names
        return list(dict.fromkeys(names))

    def entries(self, name: str) -> list[TableCell]:
        """This run's cell in each of the subjects' tables that has the column, the nearest last."""
        if name not in self._entries:
            self.layout.listings.require_unambiguous(name)
            cells = []
            for table in self._subject_tables:
                if name in table.names:
                    cells.append(table.entry(name, self.file_name, self.bold.name))
            self._entries[name] = cells
        return self._entries[name]

    def attribute_names(self) -> set[str]:
        entities = {name for name, key in KEYS.items() if key in self.file_name.entities}
        return {*entities, *self.table_columns(), *self.sidecars.names()}

    def attribute(self, name: str) -> Any:
        """The value of an entity, a table's column or a sidecar's field; None if there is none."""
        key = key_of(name) or name
        if key in self.file_name.entities:
            return self.file_name.entities[key]
        entries = self.entries(name)
        if entries:
            for entry in reversed(entries):
                if entry.value:
                    return entry.value
            return None
        fixed = {"suffix": "bold", "datatype": "func", "extension": self.file_name.extension}
        return fixed.get(name) or self.sidecars.find(name)[0]


def differ_in(runs: Sequence[Run], key: str) -> bool:
    """Whether the runs have different values of an entity. Its absence counts as a value."""
    return len({run.entities.get(key) for run in runs}) > 1


def run_labels(runs: Sequence[Run]) -> list[str]:
    """Short labels that tell the runs of a fit apart, such as ``ses-a_run-2``."""
    keys = {"ses", "dir", "run"}
    for key in ("task", "acq", "ce"):
        if differ_in(runs, key):
            keys.add(key)
    labels = []
    for run in runs:
        shown = {key: value for key, value in run.entities.items() if key in keys}
        labels.append(stem_of(shown) or "run-1")
    return labels
