"""The columns of the subjects' tables that the group's options name, read and checked."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.models import require_most_subjects
from nipype_reml.bids.group.records import Difference, GroupInput, subject_of
from nipype_reml.bids.group.variables import VariableValues, subject_values, variable_names
from nipype_reml.bids.plan.records import runs_of
from nipype_reml.errors import InputError, listed, suggestion
from nipype_reml.io.labels import lookalikes
from nipype_reml.io.text.decoding import number

SESSION = "session"  # a factor in a formula, unless a table has such a column
CHANGE = "_change"  # the ending that makes a column its difference under --paired
FORMULA = "--group-formula"
_CATEGORICAL_FLAGS = ("--group-by", "--blocks")  # their values are labels, even if they are numbers


class SubjectColumn(NamedTuple):
    """A column of the subjects' tables.

    ``cells`` has each estimate's value, and ``missing`` has the reason for each missing value.
    ``descriptions`` describe a factor's levels, and come from the table's sidecar. ``is_change``
    says that the values are differences between two sessions or tasks.
    """

    cells: dict[GroupInput, str]
    missing: dict[GroupInput, str]
    is_factor: bool
    descriptions: Mapping[str, str]
    is_change: bool = False


def _column_of(
    inputs: Sequence[GroupInput], values: VariableValues, is_factor: bool, is_change: bool = False
) -> SubjectColumn:
    cells = {}
    missing = {}
    for estimate, cell, reason in zip(inputs, values.cells, values.reasons, strict=True):
        if cell:
            cells[estimate] = cell
        if reason:
            missing[estimate] = reason
    return SubjectColumn(cells, missing, is_factor, values.levels, is_change)


def _change_between(name: str, earlier: str | None, later: str | None) -> str | None:
    """The later value minus the earlier one, or None if either is missing."""
    numbers = []
    for cell in (earlier, later):
        if cell is None:
            continue
        value = number(cell)
        if value is None:
            raise InputError(
                f"{name}{CHANGE}: {name} is not numeric, so its change cannot be computed"
            )
        numbers.append(value)
    if len(numbers) < 2:
        return None
    return repr(numbers[1] - numbers[0])


def _change_column(name: str, differences: Sequence[Difference], notes: list[str]) -> SubjectColumn:
    """Each subject's change in a column between two sessions or tasks."""
    earlier = subject_values(name, [difference.earlier for difference in differences], notes)
    later = subject_values(name, [difference.later for difference in differences], notes)
    changes = []
    reasons = []
    for row in range(len(differences)):
        changes.append(_change_between(name, earlier.cells[row], later.cells[row]))
        reasons.append(earlier.reasons[row] or later.reasons[row])
    if set(changes) <= {"0.0", None}:
        raise InputError(
            f"{name}{CHANGE}: no subject's {name} changes. Give its value for each session in "
            "sessions.tsv"
        )
    values = VariableValues(changes, reasons, {})
    return _column_of(differences, values, is_factor=False, is_change=True)


def _session_column(inputs: Sequence[GroupInput]) -> SubjectColumn:
    labels = [estimate.group.entities.get("ses") for estimate in inputs]
    values = VariableValues.from_cells(labels, "no maps of single sessions")
    return _column_of(inputs, values, is_factor=True)


def _advice_on_varying(name: str, flag: str, is_paired: bool) -> str:
    """What to try if a column differs between a subject's sessions."""
    if flag in _CATEGORICAL_FLAGS:
        return ""
    if is_paired:
        return f"To use its change between the two, give {name}{CHANGE} instead"
    if flag == FORMULA:
        return ""
    return f"To use each session's value, name it in {FORMULA}"


def _table_with(name: str, value: str, inputs: Sequence[GroupInput]) -> Path:
    """The first table that has this value in the column."""
    entries = chain.from_iterable(run.entries(name) for run in runs_of(inputs))
    return next(entry.path for entry in entries if entry.value == value)


def _unknown_column(folder: Path, name: str, flag: str, known: Sequence[str]) -> InputError:
    message = f"{flag}: {folder / 'participants.tsv'} has no column {name!r}"
    if (folder / "phenotype").is_dir():
        message += ", nor has a table in phenotype/"
    return InputError(message + suggestion(name, known))


def read_column(
    cohort: Cohort, inputs: Sequence[GroupInput], name: str, flag: str, notes: list[str]
) -> SubjectColumn:
    """The column that a ``flag`` names, with a value for each of the ``inputs``."""
    is_covariate = flag not in _CATEGORICAL_FLAGS
    known = variable_names(inputs)
    differences = [estimate for estimate in inputs if isinstance(estimate, Difference)]
    if name not in known:
        if differences and name.removesuffix(CHANGE) in known and is_covariate:
            return _change_column(name.removesuffix(CHANGE), differences, notes)
        if name == SESSION and flag == FORMULA and not differences:
            return _session_column(inputs)
        raise _unknown_column(cohort.analysis.bids_dir, name, flag, known)

    advice = _advice_on_varying(name, flag, bool(differences))
    values = subject_values(name, inputs, notes, is_covariate, advice)
    levels = sorted(set(filter(None, values.cells)))
    words = [level for level in levels if number(level) is None]
    mixes_numbers_and_words = 0 < len(words) < len(levels)
    are_declared = set(levels) <= set(values.levels)
    if is_covariate and mixes_numbers_and_words and not are_declared:
        table = _table_with(name, words[0], inputs)
        raise InputError(
            f"{table}: {name} holds numbers, and also {listed(list(map(repr, words)))}. Write "
            "missing values as n/a. If the column is categorical, list all its values under "
            f"Levels in {table.stem}.json"
        )
    for first, second, *_ in lookalikes(levels if flag == "--blocks" else words):
        table = _table_with(name, second, inputs)
        raise InputError(
            f"{table}: {name} has both {first!a} and {second!a}, which look like two spellings of "
            "one value"
        )
    # Two numeric codes need not be a factor: the slope over them already tests their difference.
    is_coded_factor = bool(values.levels) and len(levels) > 2
    return _column_of(inputs, values, is_factor=bool(words) or is_coded_factor)


def subject_blocks(cohort: Cohort, name: str, notes: list[str]) -> dict[str, str]:
    """Each subject's family or site. Those who have none are left out of the ``cohort``."""
    column = read_column(cohort, cohort.all_maps(), name, "--blocks", notes)
    blocks: dict[str, str] = {}
    for estimate, block in column.cells.items():
        subject = subject_of(estimate)
        if blocks.setdefault(subject, block) != block:
            raise InputError(
                f"--blocks: the sessions of {subject} differ in {name} ({blocks[subject]} and "
                f"{block}), but a subject must belong to one block. Give {name} in participants.tsv"
            )
    without_block = {}
    for estimate, reason in column.missing.items():
        if subject_of(estimate) not in blocks:
            without_block[subject_of(estimate)] = reason
    require_most_subjects(without_block, len(without_block) + len(blocks))
    for subject, reason in without_block.items():
        cohort.leave_out(subject, reason)
    if len(set(blocks.values())) == len(blocks):
        notes.append(
            f"--blocks: no two subjects have the same {name}, so all are treated as independent"
        )
    return blocks
