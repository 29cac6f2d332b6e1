"""--extra-confounds: further tables of nuisance regressors, found by the ends of their names."""

from collections.abc import Sequence
from pathlib import Path

from nipype_reml.bids.inputs.discovery import all_runs
from nipype_reml.bids.inputs.inheritance import Tree
from nipype_reml.bids.inputs.names import FileName, stem_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.errors import InputError, listed

_FLAG = "--extra-confounds"


def _trees(layout: StudyLayout, given: str) -> list[Tree]:
    """The datasets to look in: the folder in front of the ending, or else the study's own two."""
    folder = Path(given).parent
    if folder == Path():
        return [layout.preprocessed, layout.raw]
    if not folder.is_dir():
        raise InputError(f"{_FLAG} {given}: {folder} is no folder")
    return [layout.tree_at(folder)]


def _table_of(run: Run, given: str) -> Path | None:
    ending = FileName.parse(Path(given).name.lstrip("*_"))
    if "sub" in ending.entities:
        raise InputError(
            f"{_FLAG} {given}: that is one subject's file. Give only the end that all the runs' "
            "files share, such as desc-physio_timeseries.tsv"
        )
    paths = (run.table_in(tree, ending) for tree in _trees(run.layout, given))
    return next(filter(None, paths), None)


def find_extra_confounds(run: Run, endings: Sequence[str], notes: list[str]) -> list[Path]:
    """A run's table for each of the ``endings``. One that it lacks draws a warning."""
    paths = []
    for given in endings:
        if path := _table_of(run, given):
            paths.append(path)
        else:
            notes.append(f"{run.acquisition} has no {Path(given).name}, so it is fitted without")
    return list(dict.fromkeys(paths))


def _endings_in(tree: Tree, subject: str) -> set[str]:
    """How the names of a subject's tables end."""
    endings = set()
    for folder in tree.subject_folders([subject]):
        for _, name in tree.files_in(folder):
            if name.extension in (".tsv", ".txt", ".csv", ".1D"):
                marks = {key: own for key, own in name.entities.items() if key == "desc"}
                endings.add(f"{stem_of(marks)}_{name.suffix}{name.extension}".lstrip("_"))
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
        found = sorted(set().union(*(_endings_in(own, subject) for own in _trees(layout, given))))
        raise InputError(
            f"{_FLAG} {given}: no run has such a file. The tables of sub-{subject} end in "
            f"{listed(found) or 'nothing, as there are none'}"
        )
