"""The omnibus test of more than two sessions or tasks, under --paired."""

from dataclasses import replace

import numpy as np

from nipype_reml.bids.group.records import GroupModel, RepeatedMeasures
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arguments.expressions import Weights


def _column_name(factor: str, level: str, column: str) -> str:
    return f"{factor}.{level}:{column}"


def _row_at_level(row: Weights, factor: str, level: str, sign: int) -> Weights:
    return {_column_name(factor, level, term): sign * weight for term, weight in row.items()}


def _same_at_all_levels(contrast: NamedContrast, factor: str, levels: list[str]) -> NamedContrast:
    """The F contrast that compares each row of a contrast between each level and the first."""
    rows = []
    for row in contrast.rows:
        minus_first = _row_at_level(row, factor, levels[0], sign=-1)
        for level in levels[1:]:
            rows.append(_row_at_level(row, factor, level, sign=1) | minus_first)
    return NamedContrast(contrast.name, rows, "F")


def omnibus_model(model: GroupModel) -> GroupModel:
    """Cross a model of subjects' `RepeatedMeasures` with their sessions or tasks.

    Each session gets its own copy of the columns, and each of a subject's maps is a row. A contrast
    becomes the F test that it is the same in all the sessions: for the mean that is the main effect
    of session, and for a difference between groups it is the group × session interaction.
    """
    by_subject = [estimate for estimate in model.inputs if isinstance(estimate, RepeatedMeasures)]
    first = by_subject[0]
    level_of_map: list[str] = []
    n_maps = []
    for measures in by_subject:
        level_of_map += measures.maps.keys()
        n_maps.append(len(measures.maps))
    levels = [level for level in first.levels if level in level_of_map]

    columns = {}
    for level in levels:
        is_at_level = np.array(level_of_map) == level
        for name, values in model.columns.items():
            column = np.repeat(values, n_maps) * is_at_level
            columns[_column_name(first.factor, level, name)] = column + 0.0  # no −0 in the sidecars
    contrasts = {}
    for label, contrast in model.contrasts.items():
        contrasts[label] = _same_at_all_levels(contrast, first.factor, levels)
    return replace(
        model, inputs=model.maps, columns=columns, contrasts=contrasts, named_after=first
    )
