"""One value of a table's column for each of a group's estimates, which may pool several runs."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from nipype_reml.bids.group.records import GroupInput, parts_of
from nipype_reml.bids.inputs.exclusions import Motion
from nipype_reml.bids.inputs.listings import TableCell
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.errors import InputError, listed
from nipype_reml.io.text.decoding import number

MEAN_FD = "mean_fd"  # the mean framewise displacement in the runs of an estimate


class VariableValues(NamedTuple):
    """A variable's value for each estimate in ``cells``, and in ``gaps`` why any is None.

    ``levels`` has the descriptions of a declared factor's levels.
    """

    cells: list[str | None]
    gaps: list[str]
    levels: dict[str, str]


def _nearest_values(entries_by_run: Sequence[Sequence[TableCell]]) -> list[str]:
    filled = [[entry.value for entry in entries if entry.value] for entries in entries_by_run]
    return [values[-1] for values in filled if values]


def why_missing(runs: Sequence[Run], name: str) -> str:
    """Why these runs have no common value of an entity, a column or a sidecar's field."""
    if len({str(run.attribute(name)) for run in runs}) > 1:
        return f"their runs or sessions differ in {name}"
    entries = runs[0].entries(name)
    return next((entry.gap for entry in entries if entry.gap), f"no {name}")


def variable_names(inputs: Iterable[GroupInput]) -> list[str]:
    """The names that `subject_values` accepts: the tables' columns, and `MEAN_FD`."""
    runs = [run for own in inputs for run in own.runs]
    return [*dict.fromkeys(name for run in runs for name in run.table_columns()), MEAN_FD]


def _mean_displacements(inputs: Sequence[GroupInput]) -> VariableValues:
    motions = [[motion for part in parts_of(own) for motion in part.motions] for own in inputs]
    if not any(motion.n_volumes for by_run in motions for motion in by_run):
        raise InputError(
            f"{MEAN_FD}: these maps do not record the motion, and the confounds are not found. "
            "Give --derivatives"
        )
    means = [Motion.over(by_run).mean_displacement for by_run in motions]
    cells = [None if math.isnan(mean) else repr(mean) for mean in means]
    return VariableValues(
        cells, ["" if cell else "no framewise_displacement" for cell in cells], {}
    )


def differs_between_sessions(name: str, inputs: Iterable[GroupInput]) -> bool:
    """Whether some subject has other values of a column in one session than in another."""
    by_subject: dict[str, dict[str | None, set[str]]] = {}
    for run in dict.fromkeys(run for own in inputs for run in own.runs):
        if values := _nearest_values([run.entries(name)]):
            by_session = by_subject.setdefault(run.entities["sub"], {})
            by_session.setdefault(run.entities.get("ses"), set()).update(values)
    return any(len(set(map(frozenset, own.values()))) > 1 for own in by_subject.values())


def subject_values(
    name: str,
    inputs: Sequence[GroupInput],
    notes: list[str],
    may_average: bool = True,
    advice: str = "",
) -> VariableValues:
    """A variable's value for each estimate, from the tables that list the estimate's runs.

    The nearest table is used if every estimate's runs agree in it. Otherwise ``participants.tsv``
    is used for everybody. Where that has no value, numbers are averaged over the runs, and levels
    are refused. `MEAN_FD` comes from the maps' sidecars, unless a table has such a column.
    ``advice`` ends the warning that an estimate's runs differ.
    """
    advice = advice and f". {advice}"
    runs_by_estimate = [own.runs for own in inputs]
    entries = [[run.entries(name) for run in runs] for runs in runs_by_estimate]
    if name == MEAN_FD and not any(run_entries for by_run in entries for run_entries in by_run):
        return _mean_displacements(inputs)
    nearest = [_nearest_values(by_run) for by_run in entries]
    any_differ = any(len(set(values)) > 1 for values in nearest)
    levels = {
        k: v
        for by_run in entries
        for run_entries in by_run
        for e in run_entries
        for k, v in e.levels.items()
    }
    has_several_tables = any(len(run_entries) > 1 for by_run in entries for run_entries in by_run)
    varies = has_several_tables and not any_differ and differs_between_sessions(name, inputs)
    cells: list[str | None] = []
    gaps = []
    for runs, by_run, values in zip(runs_by_estimate, entries, nearest, strict=True):
        stated = [e.value for e in by_run[0] if e.value and e.path.name == "participants.tsv"]
        numbers = [value for value in map(number, values) if value is not None]
        if any_differ and stated:
            notes.append(
                f"{name} differs between sessions or runs, so participants.tsv's is used{advice}"
            )
            values = stated
        elif len(set(values)) > 1:
            if levels or len(numbers) < len(values) or not may_average:
                raise InputError(
                    f"the sessions or runs of sub-{runs[0].entities['sub']} differ in {name} "
                    f"({listed(sorted(set(values)))}), and are one estimate here. Choose a session "
                    f"with --session, or give {name} in participants.tsv"
                )
            notes.append(
                f"{name} differs between sessions or runs, so it is averaged over them{advice}"
            )
            values = [repr(fmean(numbers))]
        elif varies and values and not any(run_entries[-1].value for run_entries in by_run):
            values = []  # the subject's value is that of another time
        cells.append(values[0] if values else None)
        gaps.append("" if values else why_missing(runs, name))
    return VariableValues(cells, gaps, levels)
