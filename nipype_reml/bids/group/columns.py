"""The columns of the subjects' tables that the group's options name, read and checked."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.models import require_most
from nipype_reml.bids.group.records import Difference, GroupInput, subject_of
from nipype_reml.bids.group.variables import VariableValues, subject_values, variable_names
from nipype_reml.errors import InputError, listed, suggestion
from nipype_reml.io.labels import lookalikes
from nipype_reml.io.text.decoding import number

SESSION = "session"  # a factor in a formula, unless a table has such a column
CHANGE = "_change"  # the ending that makes a column its difference under --paired
FORMULA = "--group-formula"
_OF_LEVELS = ("--group-by", "--blocks")


class SubjectColumn(NamedTuple):
    """A column of the subjects' tables.

    ``cells`` has each estimate's value, and ``gaps`` the reason for each that has none.
    ``descriptions`` are those of the levels, from the sidecar. ``is_change`` says that the values
    are differences between two sessions or tasks.
    """

    cells: dict[GroupInput, str]
    gaps: dict[GroupInput, str]
    is_factor: bool
    descriptions: Mapping[str, str]
    is_change: bool = False


def _column_of(
    inputs: Sequence[GroupInput], values: VariableValues, is_factor: bool, is_change: bool = False
) -> SubjectColumn:
    cells = {own: cell for own, cell in zip(inputs, values.cells, strict=True) if cell}
    gaps = {own: gap for own, gap in zip(inputs, values.gaps, strict=True) if gap}
    return SubjectColumn(cells, gaps, is_factor, values.levels, is_change)


def _change(name: str, differences: Sequence[Difference], notes: list[str]) -> SubjectColumn:
    """A column's later value minus its earlier one."""
    earlier = subject_values(name, [own.earlier for own in differences], notes)
    later = subject_values(name, [own.later for own in differences], notes)
    changes: list[str | None] = []
    for cells in zip(earlier.cells, later.cells, strict=True):
        numbers = [number(cell) for cell in cells if cell is not None]
        if None in numbers:
            raise InputError(f"{name}{CHANGE}: {name} holds words, so it has no difference")
        first, *second = [value for value in numbers if value is not None] or [0.0]
        changes.append(repr(second[0] - first) if second else None)
    if set(changes) <= {"0.0", None}:
        raise InputError(
            f"{name}{CHANGE}: no subject's {name} changes. Give each session's in sessions.tsv"
        )
    gaps = [one or other for one, other in zip(earlier.gaps, later.gaps, strict=True)]
    return _column_of(
        differences, VariableValues(changes, gaps, {}), is_factor=False, is_change=True
    )


def _sessions(inputs: Sequence[GroupInput]) -> SubjectColumn:
    labels = [own.group.entities.get("ses") for own in inputs]
    gaps = ["" if label else "no maps of single sessions" for label in labels]
    return _column_of(inputs, VariableValues(labels, gaps, {}), is_factor=True)


def _advice_on_varying(name: str, flag: str, is_paired: bool) -> str:
    if flag in _OF_LEVELS:
        return ""
    if is_paired:
        return f"For its change between the two, name {name}{CHANGE}"
    return "" if flag == FORMULA else f"To use each session's value, name it in {FORMULA}"


def _table_with(name: str, value: str, inputs: Sequence[GroupInput]) -> Path:
    """The first table that has this value in the column."""
    entries = (entry for own in inputs for run in own.runs for entry in run.entries(name))
    return next(entry.path for entry in entries if entry.value == value)


def read_column(
    cohort: Cohort, inputs: Sequence[GroupInput], name: str, flag: str, notes: list[str]
) -> SubjectColumn:
    """The column that a ``flag`` names, with a value for each of the ``inputs``."""
    is_covariate = flag not in _OF_LEVELS
    known = variable_names(inputs)
    differences = [own for own in inputs if isinstance(own, Difference)]
    if name not in known:
        if differences and name.removesuffix(CHANGE) in known and is_covariate:
            return _change(name.removesuffix(CHANGE), differences, notes)
        if name == SESSION and flag == FORMULA and not differences:
            return _sessions(inputs)
        folder = cohort.analysis.bids_dir
        also = ", nor has a table in phenotype/" if (folder / "phenotype").is_dir() else ""
        raise InputError(
            f"{flag}: {folder / 'participants.tsv'} has no column {name!r}{also}"
            f"{suggestion(name, known)}"
        )
    advice = _advice_on_varying(name, flag, bool(differences))
    values = subject_values(name, inputs, notes, is_covariate, advice)
    levels = sorted(set(filter(None, values.cells)))
    words = [level for level in levels if number(level) is None]
    if is_covariate and 0 < len(words) < len(levels) and not set(levels) <= set(values.levels):
        table = _table_with(name, words[0], inputs)
        raise InputError(
            f"{table}: {name} holds numbers, and also {listed(list(map(repr, words)))}. "
            f"Write a gap as n/a, or declare them all as its Levels in {table.stem}.json"
        )
    for first, second, *_ in lookalikes(levels if flag == "--blocks" else words):
        table = _table_with(name, second, inputs)
        raise InputError(f"{table}: {name} has both {first!a} and {second!a}")
    # The slope over two codes is their difference already.
    return _column_of(inputs, values, bool(words) or (bool(values.levels) and len(levels) > 2))


def subject_blocks(cohort: Cohort, name: str, notes: list[str]) -> dict[str, str]:
    """Each subject's family or site. Those who have none are left out of the ``cohort``."""
    column = read_column(cohort, cohort.all_maps(), name, "--blocks", notes)
    blocks: dict[str, str] = {}
    for own, block in column.cells.items():
        subject = subject_of(own)
        if blocks.setdefault(subject, block) != block:
            raise InputError(
                f"--blocks: the sessions of {subject} differ in {name} ({blocks[subject]} and "
                f"{block}), but a subject belongs to one block. Give {name} in participants.tsv"
            )
    lost = {
        subject_of(own): gap for own, gap in column.gaps.items() if subject_of(own) not in blocks
    }
    require_most(lost, len(lost) + len(blocks))
    for subject, reason in lost.items():
        cohort.leave_out(subject, reason)
    if len(set(blocks.values())) == len(blocks):
        notes.append(f"--blocks: no two subjects have the same {name}, so all are independent")
    return blocks
