"""The omnibus test of more than two sessions or tasks, under --paired."""

from dataclasses import replace

import numpy as np

from nipype_reml.bids.group.records import GroupModel, Visits
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arguments.expressions import Weights


def _column_name(visits: Visits, level: str, column: str) -> str:
    return f"{visits.factor}.{level}:{column}"


def _differences(visits: Visits, row: Weights, levels: list[str]) -> list[Weights]:
    """A row of a contrast at each later level, less the same at the first."""
    at_first = {_column_name(visits, levels[0], term): -weight for term, weight in row.items()}
    return [
        {_column_name(visits, level, term): weight for term, weight in row.items()} | at_first
        for level in levels[1:]
    ]


def over_visits(model: GroupModel) -> GroupModel:
    """Cross a model of subjects' `Visits` with their sessions or tasks.

    Each session gets its own copy of the columns, and each of a subject's maps is a row. A contrast
    becomes the F test that it is the same in all the sessions: for the mean that is the main effect
    of session, and for a difference between groups it is the group × session interaction.
    """
    by_subject = [own for own in model.inputs if isinstance(own, Visits)]
    first = by_subject[0]
    levels = [level for level in first.levels if any(level in own.maps for own in by_subject)]
    level_of_map = np.array([level for own in by_subject for level in own.maps])
    n_maps = [len(own.maps) for own in by_subject]
    columns = {}
    for level in levels:
        for name, values in model.columns.items():
            at_level = np.repeat(values, n_maps) * (level_of_map == level)
            columns[_column_name(first, level, name)] = at_level + 0.0  # no −0 in the sidecars
    contrasts = {}
    for label, contrast in model.contrasts.items():
        rows = [own for row in contrast.rows for own in _differences(first, row, levels)]
        contrasts[label] = NamedContrast(contrast.name, rows, "F")
    maps = [own for visits in by_subject for own in visits.maps.values()]
    return replace(model, inputs=maps, columns=columns, contrasts=contrasts, matter=first)
