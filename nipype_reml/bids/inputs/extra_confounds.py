"""--extra-confounds: further tables of nuisance regressors, found by the ends of their names."""

from collections.abc import Sequence
from pathlib import Path

from nipype_reml.bids.inputs.discovery import all_runs
from nipype_reml.bids.inputs.inheritance import Tree
from nipype_reml.bids.inputs.names import FileName
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.errors import InputError, listed

_FLAG = "--extra-confounds"


def _trees(layout: StudyLayout, given: str) -> list[Tree]:
    """The datasets to look in: the folder in front of the ending, or else the study's own two."""
    folder = Path(given).parent
    if folder == Path():
        return [layout.preprocessed, layout.raw]
    if not folder.is_dir():
        raise InputError(f"{_FLAG} {given}: {folder} is not a folder")
    return [layout.tree_at(folder)]


def _table_of(run: Run, given: str) -> Path | None:
    ending = FileName.parse(Path(given).name.lstrip("*_"))
    if "sub" in ending.entities:
        raise InputError(
            f"{_FLAG} {given}: that is one subject's file. Give only the end of the name, which "
            "all the runs' files share, such as desc-physio_timeseries.tsv"
        )
    for tree in _trees(run.layout, given):
        path = run.table_in(tree, ending)
        if path:
            return path
    return None


def find_extra_confounds(run: Run, endings: Sequence[str], notes: list[str]) -> list[Path]:
    """A run's table for each of the ``endings``. A missing one gives a warning."""
    paths = []
    for given in endings:
        path = _table_of(run, given)
        if path:
            paths.append(path)
        else:
            notes.append(
                f"{run.acquisition} has no {Path(given).name}, so it is fitted without those "
                "confounds"
            )
    return list(dict.fromkeys(paths))


def _endings_in(tree: Tree, subject: str) -> set[str]:
    """How the names of a subject's tables end."""
    endings = set()
    for _, name in tree.subject_files([subject]):
        if name.extension not in (".tsv", ".txt", ".csv", ".1D"):
            continue
        ending = name.suffix + name.extension
        if "desc" in name.entities:
            ending = f"desc-{name.entities['desc']}_{ending}"
        endings.add(ending)
    return endings


def require_extra_confounds(
    layout: StudyLayout, chosen: Sequence[Run], endings: Sequence[str]
) -> None:
    """Refuse an ending that no run of the study has a table for."""
    for given in endings:
        if any(_table_of(run, given) for run in chosen):
            continue
        if any(_table_of(run, given) for run in all_runs(layout)):
            continue
        subject = chosen[0].entities["sub"]
        found: set[str] = set()
        for tree in _trees(layout, given):
            found |= _endings_in(tree, subject)
        if found:
            hint = f"The tables of sub-{subject} end in {listed(sorted(found))}"
        else:
            hint = f"There are no tables for sub-{subject} at all"
        raise InputError(f"{_FLAG} {given}: no run has such a file. {hint}")
