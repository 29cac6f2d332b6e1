"""Find the preprocessed runs that the user chose."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.filters import accepts, as_list
from nipype_reml.bids.inputs.inheritance import File
from nipype_reml.bids.inputs.names import KEYS, SPATIAL, key_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout, is_confounds, is_events
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.errors import InputError, listed, suggestion
from nipype_reml.io.grids import order_in
from nipype_reml.io.images.reading import open_dataset

NATIVE = "native"  # what --space calls files with no space entity
UNKNOWN_FIELD = "no run has the BIDS entity or metadata field"
_EXTENSIONS = (".nii", ".nii.gz", ".func.gii", ".dtseries.nii")
_OTHER_FILTER_KEYS = ("suffix", "datatype", "extension", "regex_search")


def space_of(run: Run) -> str:
    """A run's space as ``--space`` spells it, such as ``MNI152NLin2009cAsym:res-2``."""
    details = [f"{key}-{run.entities[key]}" for key in SPATIAL[1:] if key in run.entities]
    return ":".join([run.entities.get("space", NATIVE), *details])


def all_runs(layout: StudyLayout, subjects: Sequence[str] = ()) -> list[Run]:
    """Every BOLD image of these subjects, or of all."""
    runs = []
    for path, name in layout.preprocessed.subject_files(subjects):
        is_bold_image = name.suffix == "bold" and name.extension in _EXTENSIONS
        if not is_bold_image or "sub" not in name.entities:
            continue
        if not subjects or name.entities["sub"] in subjects:
            runs.append(Run(path, layout))
    return runs


def _in_space(run: Run, wanted: Any) -> bool:
    space, *details = str(wanted or NATIVE).split(":")
    wanted_entity = None if space == NATIVE else space
    if not accepts("space", [wanted_entity], run.entities.get("space")):
        return False
    _, *run_details = space_of(run).split(":")
    return set(details) <= set(run_details)


def _passes(run: Run, name: str, wanted: Sequence[Any], by_regex: bool) -> bool:
    if name == "space" and not by_regex:
        return any(_in_space(run, space) for space in wanted)
    key = key_of(name)
    value = run.file_name.entities.get(key) if key else run.attribute(name)
    if by_regex and value is not None:
        try:
            return any(re.search(str(item), str(value), re.I) for item in wanted)
        except re.error as error:
            raise InputError(
                f"the filter on {name} is not a valid regular expression: {error}"
            ) from None
    return accepts(name, wanted, value)


def matching(runs: Sequence[Run], filters: Mapping[str, Any], any_desc: bool = False) -> list[Run]:
    """The runs that pass every filter.

    Unless a filter names ``desc``, or ``any_desc`` is true, only fMRIPrep's standard series pass,
    and not variants such as ``desc-denoised``.
    """
    query = dict(filters)
    if not any_desc:
        query = {"desc": ["preproc", None], **filters}
    by_regex = bool(query.pop("regex_search", False))
    # Entities first, so that no sidecar is read for a run that they rule out.
    for name in sorted(query, key=lambda name: key_of(name) is None):
        wanted = as_list(query[name])
        is_regex = by_regex and name in filters
        runs = [run for run in runs if _passes(run, name, wanted, is_regex)]
    return list(runs)


def _require_known_field(runs: Sequence[Run], name: str) -> None:
    """Refuse a filter on something that is no run's entity, table column or sidecar field."""
    known = set(KEYS)
    for run in runs:
        known.update(run.entities)
    for run in runs:
        if name in known:
            break
        with suppress(InputError):  # a damaged sidecar is reported when its subject is planned
            known |= run.attribute_names()
    if name not in known:
        raise InputError(f"{UNKNOWN_FIELD} {name!r}{suggestion(name, known)}")


def _check_filters(runs: Sequence[Run], filters: Mapping[str, Any], notes: list[str]) -> None:
    """Refuse a key that no run has, and warn of each value of an entity that no run has."""
    for name, wanted in filters.items():
        key = key_of(name)
        if key is None and name not in _OTHER_FILTER_KEYS:
            _require_known_field(runs, name)
        if key in (None, "space", "sub") or filters.get("regex_search"):
            continue
        values = {run.file_name.entities.get(key) for run in runs}
        for item in as_list(wanted):
            if item is None or is_pattern(str(item)):
                continue
            if not any(accepts(name, [item], value) for value in values):
                advice = suggestion(str(item), filter(None, values))
                notes.append(f"no run has {key}-{item}{advice}")


def _spaces_of(runs: Sequence[Run]) -> list[str]:
    return sorted(set(map(space_of, runs)))


def _in_one_space(runs: list[Run], asked: Any, root: Path) -> list[Run]:
    spaces = _spaces_of(runs)
    # --space A also matches A:res-2. If both exist, the exact match wins.
    asked_spaces = as_list(asked)
    if len(asked_spaces) == 1:
        exact = asked_spaces[0] or NATIVE
        if exact in spaces:
            return [run for run in runs if space_of(run) == exact]
    if len(spaces) > 1:
        raise InputError(f"{root} has the spaces {listed(spaces, 100)}. Choose one with --space")
    return runs


def _describe_available_runs(runs: Sequence[Run], any_desc: bool) -> Iterator[str]:
    """Phrases on the runs that exist, for a user whose filters match none of them."""
    for key, noun in (("ses", "sessions"), ("task", "tasks")):
        labels = sorted({run.entities[key] for run in runs if key in run.entities})
        if labels:
            yield f"the {noun} are {listed(labels)}"
    descs = {run.file_name.entities.get("desc", "preproc") for run in runs}
    variants = sorted(descs - {"preproc"})
    if variants and not any_desc:
        names = listed([f"desc-{variant}" for variant in variants])
        yield (
            f"there are also images with {names}. To fit those, give a --bids-filter-file that "
            f'contains {{"desc": "{variants[0]}"}}'
        )


def _describe_folder(layout: StudyLayout, subjects: Sequence[str]) -> str:
    """A phrase on a dataset in which these subjects, or all, have no BOLD image."""
    tree = layout.preprocessed
    endings = sorted({name.suffix + name.extension for _, name in tree.subject_files(subjects)})
    if endings:
        return f"the files there end in {listed(endings, 20)}"
    other_subjects = sorted(path.name for path in tree.root.glob("sub-*") if path.is_dir())
    if other_subjects:
        return f"it has the folders {listed(other_subjects)}"
    datasets_below = sorted({path.parent.name for path in tree.root.glob("*/sub-*")})
    if datasets_below:
        return (
            f"it has no sub-* folders, but there are some in its folders {listed(datasets_below)}"
        )
    return "it has no sub-* folders"


def choose_runs(
    candidates: Sequence[Run],
    filters: Mapping[str, Any],
    root: Path,
    nothing: str,
    notes: list[str],
    any_desc: bool = False,
) -> list[Run]:
    """The ``candidates`` from ``root`` that pass the filters. They must be in one space.

    If none does, the error begins with the words ``nothing``.
    """
    unmatched: list[str] = []
    if candidates:
        _check_filters(candidates, filters, unmatched)
    runs = matching(candidates, filters, any_desc)
    if not runs:
        message = f"{root}: {nothing}"
        if filters:
            message += f" matches {dict(filters)}"
        if "space" in filters and candidates:
            spaces = _spaces_of(matching(candidates, {}, any_desc))
            unmatched.append(f"the spaces are {listed(spaces, 100)}")
        available = _describe_available_runs(candidates, any_desc)
        raise InputError("; ".join([message, *unmatched, *available]))
    notes += unmatched
    return _in_one_space(runs, filters.get("space", ()), root)


def find_runs(
    layout: StudyLayout, participants: Sequence[str], filters: Mapping[str, Any], notes: list[str]
) -> dict[str, list[Run]]:
    """The runs by subject. A subject who was asked for, and has no run, has an empty list."""
    subjects = [label.removeprefix("sub-") for label in participants]
    nothing = "no preprocessed BOLD file"
    if subjects:
        nothing += " of " + listed([f"sub-{label}" for label in subjects])
    candidates, root = all_runs(layout, subjects), layout.preprocessed.root
    if not candidates:
        raise InputError(f"{root}: {nothing}; {_describe_folder(layout, subjects)}")
    runs = choose_runs(candidates, filters, root, nothing, notes)
    by_subject: dict[str, list[Run]] = {label: [] for label in subjects}
    for run in runs:
        by_subject.setdefault(run.entities["sub"], []).append(run)
    return by_subject


def _is_unzipped_copy(unzipped: Run, zipped: Run) -> bool:
    """Whether one image is the other's name without ``.gz``, with the same grid and length."""
    if str(zipped.bold) != f"{unzipped.bold}.gz":
        return False
    first, second = open_dataset(zipped.bold), open_dataset(unzipped.bold)
    try:
        return len(first) == len(second) and order_in(second.space, first.space, "") is None
    except InputError:
        return False


def _one_of_duplicates(duplicates: list[Run], notes: list[str]) -> Run:
    """Choose among images with the same entities, or refuse them if the choice is not clear."""
    well_named = [run for run in duplicates if not run.file_name.extra_parts]
    if well_named and len(well_named) < len(duplicates):
        misnamed = [run.bold.name for run in duplicates if run not in well_named]
        notes.append(f"ignored, because the file name is not valid BIDS: {listed(misnamed)}")
        duplicates = well_named
    if len(duplicates) == 1:
        return duplicates[0]
    if len(duplicates) == 2:
        unzipped, zipped = sorted(duplicates, key=lambda run: str(run.bold))
        if _is_unzipped_copy(unzipped, zipped):
            notes.append(
                f"{unzipped.bold.name} is ignored, because it seems to be an uncompressed copy of "
                f"{zipped.bold.name}"
            )
            return zipped
    paths = listed([run.bold for run in duplicates])
    raise InputError(
        f"{paths} are different files for one run. "
        "Remove all but one, or choose with --bids-filter-file"
    )


def distinct_runs(runs: Sequence[Run], notes: list[str]) -> list[Run]:
    """One image for each set of entities, so that no run counts twice."""
    by_entities = defaultdict(list)
    for run in runs:
        by_entities[run.file_name.pairs(ignoring=("desc",))].append(run)
    return [_one_of_duplicates(duplicates, notes) for duplicates in by_entities.values()]


def events_files(layout: StudyLayout, task: str | None) -> list[File]:
    """The events of a task, of every subject. Those of other modalities are left out."""
    files = []
    for tree in (layout.raw, layout.preprocessed):
        for folder in tree.subject_folders():
            if folder.name != "func" and not folder.name.startswith(("sub-", "ses-")):
                continue
            for file in tree.files_in(folder):
                is_of_task = file.name.entities.get("task") == task
                if is_events(file.name) and is_of_task and not file.name.extra_parts:
                    files.append(file)
    return files


def confounds_files(layout: StudyLayout, task: str | None) -> list[File]:
    """The confounds of a task, of every subject."""
    files = []
    for file in layout.preprocessed.subject_files():
        if is_confounds(file.name) and file.name.entities.get("task") == task:
            files.append(file)
    return files
