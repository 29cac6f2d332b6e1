"""Look up a covariate or factor in the subjects' tables, with one value for each estimate.

An estimate may pool several runs or sessions, and several tables may list each run.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from statistics import fmean
from typing import NamedTuple

from nipype_reml.bids.group.records import GroupInput, maps_behind
from nipype_reml.bids.inputs.exclusions import Motion
from nipype_reml.bids.inputs.listings import TableCell
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.plan.records import runs_of
from nipype_reml.errors import InputError, listed
from nipype_reml.io.text.decoding import number

MEAN_FD = "mean_fd"  # the mean framewise displacement in the runs of an estimate


# One run's cells in a column: one for each table that has it, the most specific table last.
_RunCells = Sequence[TableCell]


class VariableValues(NamedTuple):
    """A variable's value for each estimate.

    A missing value is None in ``cells``, and ``reasons`` then says why. ``levels`` has the
    descriptions of a factor's levels, if a sidecar declares them.
    """

    cells: list[str | None]
    reasons: list[str]
    levels: dict[str, str]

    @classmethod
    def from_cells(cls, cells: list[str | None], reason: str) -> "VariableValues":
        """Values without declared levels, and with one ``reason`` for all that are missing."""
        return cls(cells, ["" if cell else reason for cell in cells], {})


def _most_specific_values(cells_by_run: Sequence[_RunCells]) -> list[str]:
    """For each run that has a value, the one in the most specific table."""
    values = []
    for cells in cells_by_run:
        filled = [cell.value for cell in cells if cell.value]
        if filled:
            values.append(filled[-1])
    return values


def _participants_value(cells: _RunCells) -> str | None:
    for cell in cells:
        if cell.value and cell.path.name == "participants.tsv":
            return cell.value
    return None


def why_missing(runs: Sequence[Run], name: str) -> str:
    """Why these runs have no common value of an entity, a column or a sidecar's field."""
    if len({str(run.attribute(name)) for run in runs}) > 1:
        return f"their runs or sessions differ in {name}"
    for cell in runs[0].entries(name):
        if cell.gap:
            return cell.gap
    return f"no {name}"


def variable_names(inputs: Iterable[GroupInput]) -> list[str]:
    """The names that `subject_values` accepts: the tables' columns, and `MEAN_FD`."""
    columns = chain.from_iterable(run.table_columns() for run in runs_of(inputs))
    return [*dict.fromkeys(columns), MEAN_FD]


def _mean_displacements(inputs: Sequence[GroupInput]) -> VariableValues:
    motions_by_estimate = []
    for estimate in inputs:
        motions = []
        for subject_map in maps_behind(estimate):
            motions += subject_map.motions
        motions_by_estimate.append(motions)
    if not any(motion.n_volumes for motion in chain.from_iterable(motions_by_estimate)):
        raise InputError(
            f"{MEAN_FD}: these maps do not record head motion, and the confounds files were not "
            "found. Give --derivatives, so that they can be read"
        )
    cells = []
    for motions in motions_by_estimate:
        mean = Motion.over(motions).mean_displacement
        cells.append(None if math.isnan(mean) else repr(mean))
    return VariableValues.from_cells(cells, "no framewise_displacement")


def differs_between_sessions(name: str, inputs: Iterable[GroupInput]) -> bool:
    """Whether any subject's values in a column differ from one session to another."""
    by_subject: dict[str, dict[str | None, set[str]]] = {}
    for run in runs_of(inputs):
        values = _most_specific_values([run.entries(name)])
        if values:
            by_session = by_subject.setdefault(run.entities["sub"], {})
            by_session.setdefault(run.entities.get("ses"), set()).update(values)
    for by_session in by_subject.values():
        distinct = set(map(frozenset, by_session.values()))
        if len(distinct) > 1:
            return True
    return False


def _average(name: str, values: Sequence[str], estimate: GroupInput, is_allowed: bool) -> str:
    """The mean of the ``values`` of an estimate's runs. Those that are not numbers are refused."""
    numbers = [value for value in map(number, values) if value is not None]
    if not is_allowed or len(numbers) < len(values):
        raise InputError(
            f"the sessions or runs of sub-{estimate.runs[0].entities['sub']} differ in {name} "
            f"({listed(sorted(set(values)))}), but are pooled into one estimate. Choose a session "
            f"with --session, or give {name} in participants.tsv"
        )
    return repr(fmean(numbers))


def subject_values(
    name: str,
    inputs: Sequence[GroupInput],
    notes: list[str],
    may_average: bool = True,
    advice: str = "",
) -> VariableValues:
    """A variable's value for each estimate, from the tables that list the estimate's runs.

    The most specific table is used if every estimate's runs agree in it. Otherwise
    ``participants.tsv`` is used for everybody. Where that has no value, numbers are averaged over
    the runs, and a factor is refused. `MEAN_FD` comes from the maps' sidecars, unless a table has
    such a column. ``advice`` ends the warning that an estimate's runs differ.
    """
    cells_by_estimate = []
    for estimate in inputs:
        cells_by_estimate.append([run.entries(name) for run in estimate.runs])
    cells_of_all_runs = list(chain.from_iterable(cells_by_estimate))
    if name == MEAN_FD and not any(cells_of_all_runs):
        return _mean_displacements(inputs)

    levels: dict[str, str] = {}
    for cell in chain.from_iterable(cells_of_all_runs):
        levels.update(cell.levels)
    values_by_estimate = list(map(_most_specific_values, cells_by_estimate))
    runs_disagree = any(len(set(values)) > 1 for values in values_by_estimate)
    has_several_tables = any(len(cells) > 1 for cells in cells_of_all_runs)
    changes_over_sessions = (
        has_several_tables and not runs_disagree and differs_between_sessions(name, inputs)
    )

    def warn(consequence: str) -> None:
        warning = f"{name} differs between sessions or runs, so {consequence}"
        notes.append(f"{warning}. {advice}" if advice else warning)

    def value_of(
        estimate: GroupInput, by_run: Sequence[_RunCells], values: list[str]
    ) -> str | None:
        in_participants = _participants_value(by_run[0])
        if runs_disagree and in_participants:
            warn("the value in participants.tsv is used")
            return in_participants
        if len(set(values)) > 1:
            mean = _average(name, values, estimate, is_allowed=may_average and not levels)
            warn("it is averaged over them")
            return mean
        if not values:
            return None
        if changes_over_sessions and not any(cells[-1].value for cells in by_run):
            return None  # a more general table has a value, but it was measured at another time
        return values[0]

    result = VariableValues([], [], levels)
    for estimate, by_run, values in zip(inputs, cells_by_estimate, values_by_estimate, strict=True):
        value = value_of(estimate, by_run, values)
        result.cells.append(value)
        result.reasons.append("" if value else why_missing(estimate.runs, name))
    return result
