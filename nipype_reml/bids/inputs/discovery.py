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
_EXTENSIONS = (".nii", ".nii.gz", ".func.gii", ".dtseries.nii")
_FIXED = ("suffix", "datatype", "extension")


def space_of(run: Run) -> str:
    """A run's space as ``--space`` spells it, such as ``MNI152NLin2009cAsym:res-2``."""
    details = [f"{key}-{run.entities[key]}" for key in SPATIAL[1:] if key in run.entities]
    return ":".join([run.entities.get("space", NATIVE), *details])


def all_runs(layout: StudyLayout, subjects: Sequence[str] = ()) -> list[Run]:
    """Every BOLD image of these subjects, or of all."""
    tree = layout.preprocessed
    return [
        Run(path, layout)
        for folder in tree.subject_folders(subjects)
        for path, name in tree.files_in(folder)
        if name.suffix == "bold"
        and name.extension in _EXTENSIONS
        and "sub" in name.entities
        and (not subjects or name.entities["sub"] in subjects)
    ]


def _in_space(run: Run, wanted: Any) -> bool:
    space, *details = str(wanted or NATIVE).split(":")
    run_space = run.entities.get("space")
    if not accepts("space", [None if space == NATIVE else space], run_space):
        return False
    return set(details) <= set(space_of(run).split(":")[1:])


def _passes(run: Run, name: str, wanted: Sequence[Any], by_regex: bool) -> bool:
    if name == "space" and not by_regex:
        return any(_in_space(run, space) for space in wanted)
    key = key_of(name)
    value = run.file_name.entities.get(key) if key else run.attribute(name)
    if by_regex and value is not None:
        try:
            return any(re.search(str(item), str(value), re.I) for item in wanted)
        except re.error as error:
            raise InputError(f"the filter on {name} is no regular expression: {error}") from None
    return accepts(name, wanted, value)


def matching(runs: Sequence[Run], filters: Mapping[str, Any], any_desc: bool = False) -> list[Run]:
    """The runs that pass every filter.

    Without one on ``desc``, other variants than fMRIPrep's own are left out, unless ``any_desc``.
    """
    query = dict(filters) if any_desc else {"desc": ["preproc", None], **filters}
    by_regex = bool(query.pop("regex_search", False))
    # Entities first, so that no sidecar is read for a run that they rule out.
    for name in sorted(query, key=lambda name: key_of(name) is None):
        wanted = as_list(query[name])
        runs = [run for run in runs if _passes(run, name, wanted, by_regex and name in filters)]
    return list(runs)


def _check_filters(runs: Sequence[Run], filters: Mapping[str, Any], notes: list[str]) -> None:
    """Refuse a key that no run has, and name each value of an entity that none has."""
    for name, wanted in filters.items():
        key = key_of(name)
        if key is None and name not in (*_FIXED, "regex_search"):
            known = {*KEYS, *(key for run in runs for key in run.entities)}
            for run in runs:
                if name in known:
                    break
                with suppress(InputError):  # a damaged sidecar stops its own subject
                    known |= run.attribute_names()
            if name not in known:
                raise InputError(
                    f"no run has the entity or field {name!r}{suggestion(name, known)}"
                )
        if key in (None, "space", "sub") or filters.get("regex_search"):
            continue
        values = {run.file_name.entities.get(key) for run in runs}
        for item in as_list(wanted):
            is_name = item is not None and not is_pattern(str(item))
            if is_name and not any(accepts(name, [item], value) for value in values):
                advice = suggestion(str(item), filter(None, values))
                notes.append(f"no run has {key}-{item}{advice}")


def _in_one_space(runs: list[Run], asked: Any, root: Path) -> list[Run]:
    spaces = sorted({space_of(run) for run in runs})
    # `A` stands for A:res-2 where that is the only one, but otherwise for A itself.
    exact = [space or NATIVE for space in as_list(asked)] if asked != () else []
    if len(exact) == 1 and exact[0] in spaces:
        return [run for run in runs if space_of(run) == exact[0]]
    if len(spaces) > 1:
        raise InputError(f"{root} has the spaces {listed(spaces, 100)}. Choose one with --space")
    return runs


def _what_there_is(runs: Sequence[Run], any_desc: bool) -> Iterator[str]:
    """Phrases on the runs that exist, for a user who has chosen none of them."""
    for key, noun in (("ses", "sessions"), ("task", "tasks")):
        if labels := sorted({run.entities[key] for run in runs if key in run.entities}):
            yield f"the {noun} are {listed(labels)}"
    kinds = sorted({run.file_name.entities.get("desc", "preproc") for run in runs} - {"preproc"})
    if kinds and not any_desc:
        yield (
            f"there are also images with {listed([f'desc-{kind}' for kind in kinds])}. To fit "
            f'those, give a --bids-filter-file that holds {{"desc": "{kinds[0]}"}}'
        )


def _what_a_folder_holds(layout: StudyLayout, subjects: Sequence[str]) -> str:
    """A phrase on a dataset in which these subjects, or all, have no BOLD image."""
    tree = layout.preprocessed
    folders = tree.subject_folders(subjects)
    names = [name for folder in folders for _, name in tree.files_in(folder)]
    if kinds := sorted({name.suffix + name.extension for name in names}):
        return f"the files there end in {listed(kinds, 20)}"
    if others := sorted(path.name for path in tree.root.glob("sub-*") if path.is_dir()):
        return f"it has the folders {listed(others)}"
    if below := sorted({path.parent.name for path in tree.root.glob("*/sub-*")}):
        return f"it has no subjects, but they are in its folders {listed(below)}"
    return "it has no subjects' folders"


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
        message = f"{root}: {nothing}" + (f" matches {dict(filters)}" if filters else "")
        if "space" in filters and candidates:
            spaces = sorted({space_of(run) for run in matching(candidates, {}, any_desc)})
            unmatched.append(f"the spaces are {listed(spaces, 100)}")
        raise InputError("; ".join([message, *unmatched, *_what_there_is(candidates, any_desc)]))
    notes += unmatched
    return _in_one_space(runs, filters.get("space", ()), root)


def find_runs(
    layout: StudyLayout, participants: Sequence[str], filters: Mapping[str, Any], notes: list[str]
) -> dict[str, list[Run]]:
    """The runs by subject. A subject who was asked for, and has no run, has an empty list."""
    subjects = [label.removeprefix("sub-") for label in participants]
    whose = f" of {listed([f'sub-{label}' for label in subjects])}" if subjects else ""
    nothing = f"no preprocessed BOLD file{whose}"
    candidates, root = all_runs(layout, subjects), layout.preprocessed.root
    if not candidates:
        raise InputError(f"{root}: {nothing}; {_what_a_folder_holds(layout, subjects)}")
    runs = choose_runs(candidates, filters, root, nothing, notes)
    by_subject: dict[str, list[Run]] = {label: [] for label in subjects}
    for run in runs:
        by_subject.setdefault(run.entities["sub"], []).append(run)
    return by_subject


def _one_of_twins(twins: list[Run], notes: list[str]) -> Run:
    """Choose among images with the same entities, or refuse them if the choice is not clear."""
    well_named = [run for run in twins if not run.file_name.extra_parts]
    if well_named and len(well_named) < len(twins):
        others = [run.bold.name for run in twins if run not in well_named]
        notes.append(f"not used, as BIDS does not name a run so: {listed(others)}")
        twins = well_named
    if len(twins) == 1:
        return twins[0]
    plain, packed = sorted(twins, key=lambda run: str(run.bold))[:2]
    if len(twins) == 2 and str(packed.bold) == f"{plain.bold}.gz":
        first, second = open_dataset(packed.bold), open_dataset(plain.bold)
        with suppress(InputError):
            if len(first) == len(second) and order_in(second.space, first.space, "") is None:
                notes.append(f"{plain.bold.name} is taken for a copy of {packed.bold.name}")
                return packed
    raise InputError(
        f"{listed([run.bold for run in twins])} are different files for one run. "
        "Remove all but one, or choose with --bids-filter-file"
    )


def distinct_runs(runs: Sequence[Run], notes: list[str]) -> list[Run]:
    """One image for each set of entities, so that no run counts twice."""
    twins = defaultdict(list)
    for run in runs:
        twins[run.file_name.pairs(("desc",))].append(run)
    return [_one_of_twins(same, notes) for same in twins.values()]


def events_files(layout: StudyLayout, task: str | None) -> list[File]:
    """The events of a task, of every subject. Those of other modalities are left out."""
    files = []
    for tree in (layout.raw, layout.preprocessed):
        for folder in tree.subject_folders():
            if folder.name == "func" or folder.name.startswith(("sub-", "ses-")):
                files += [file for file in tree.files_in(folder) if is_events(file.name)]
    return [f for f in files if f.name.entities.get("task") == task and not f.name.extra_parts]


def confounds_files(layout: StudyLayout, task: str | None) -> list[File]:
    """The confounds of a task, of every subject."""
    tree = layout.preprocessed
    files = [file for folder in tree.subject_folders() for file in tree.files_in(folder)]
    return [f for f in files if is_confounds(f.name) and f.name.entities.get("task") == task]
