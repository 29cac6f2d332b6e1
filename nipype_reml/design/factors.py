"""Factorial designs: columns of the events, crossed into conditions, and their effects."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, product

from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.events import Events
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.errors import InputError, counted, listed
from nipype_reml.io.labels import in_order
from nipype_reml.io.text.decoding import number
from nipype_reml.options.study import DesignOptions

Cell = tuple[str, ...]  # a level of each factor
GRAND_MEAN = "mean"
_MOST_CELLS = 200  # more means that a factor is really a measurement


def _level(text: str) -> str:
    """One spelling of a number, since a column with gaps is often saved with 2.0 for 2."""
    value = number(text)
    return text if value is None else f"{value:.12g}"


def _cell_name(cell: Cell) -> str:
    return "_".join(cell)


def _cells_of_events(events: Events, factors: Sequence[str]) -> list[Cell | None]:
    """Each event's cell, or None if it lacks a level."""
    cells: list[Cell | None] = []
    for texts in zip(*map(events.texts, factors), strict=True):
        levels = tuple(_level(text) for text in texts if text is not None)
        cells.append(levels if len(levels) == len(factors) else None)
    return cells


def cells_in(events: Events, options: DesignOptions) -> set[Cell]:
    """The combinations of the factors' levels that a run has."""
    return set(filter(None, _cells_of_events(events, options.factors))) if events else set()


def event_conditions(events: Events, options: DesignOptions, notes: list[str]) -> list[str | None]:
    """Each event's condition, or None for one that is not to be modelled.

    With factors, it is the event's levels, joined by underscores. An event that lacks a level, as
    an instruction or a button press does, keeps the condition that it has without factors.
    """
    if not (options.factors and events):
        return events.conditions(options.condition_column, notes)
    assert events.path
    cells = _cells_of_events(events, options.factors)
    conditions: list[str | None] = [None] * len(cells)
    if options.condition_column or events.has("trial_type"):
        conditions = events.conditions(options.condition_column, [])
    others = [name for name, cell in zip(conditions, cells, strict=True) if cell is None]
    if named := sorted(set(filter(None, others))):
        notes.append(
            f"the events of {listed(named)} that lack a level of {listed(options.factors)} are "
            "conditions of their own, outside the factorial design"
        )
    if None in others:
        notes.append(
            f"{events.path.name}: left out {counted(others.count(None), 'event')} with no condition"
        )
    for index, cell in enumerate(cells):
        if cell:
            conditions[index] = _cell_name(cell)
            if conditions[index] in named:
                raise InputError(
                    f"{events.path}: {conditions[index]!r} names a cell of the factorial design, "
                    "and also events that lack a level"
                )
    return conditions


def _levels(factors: Sequence[str], cells: Collection[Cell]) -> list[list[str]]:
    """Each factor's levels. The ``cells`` must be all their combinations."""
    levels = [in_order({cell[place] for cell in cells}) for place in range(len(factors))]
    for factor, own in zip(factors, levels, strict=True):
        if len(own) < 2:
            found = f"only the level {own[0]!r}" if own else "no level"
            raise InputError(f"{factor} has {found} in the events that have all the factors")
    n_cells = math.prod(map(len, levels))
    if n_cells > _MOST_CELLS:
        counts = listed(
            [f"{name} has {len(own)}" for name, own in zip(factors, levels, strict=True)]
        )
        raise InputError(
            f"the levels give {n_cells} conditions, and {_MOST_CELLS} is the most: {counts}. A "
            "measurement, such as a reaction time, is a parametric modulator and not a factor"
        )
    if absent := [_cell_name(cell) for cell in product(*levels) if cell not in cells]:
        raise InputError(
            f"no event is of {listed(absent)}. Main effects and interactions need every "
            "combination of the levels, each spelled in one way"
        )
    if len(set(map(_cell_name, cells))) < n_cells:
        raise InputError("two combinations of levels have one name, if joined by underscores")
    return levels


def _effect_rows(levels: Sequence[Sequence[str]], effect: Collection[int]) -> Iterator[Weights]:
    """The rows of the interaction of the factors whose numbers are in ``effect``.

    Each level of those is compared with the first, and the other factors are averaged over.
    """
    choices = []
    for factor, own in enumerate(levels):
        if factor in effect:
            choices.append([{level: 1.0, own[0]: -1.0} for level in own[1:]])
        else:
            choices.append([dict.fromkeys(own, 1 / len(own))])
    for by_factor in product(*choices):
        row = {}
        for cell in product(*by_factor):
            weights = [own[level] for own, level in zip(by_factor, cell, strict=True)]
            row[_cell_name(cell)] = math.prod(weights)
        yield row


def factorial_contrasts(factors: Sequence[str], cells: Collection[Cell]) -> list[NamedContrast]:
    """The mean of all the cells, each main effect, and each interaction.

    An effect of one degree of freedom is a t contrast, and any other is an F contrast.

    >>> cells = list(product(["happy", "sad"], ["1", "2", "3"]))
    >>> [(own.name, own.test) for own in factorial_contrasts(["mood", "load"], cells)]
    [('mean', 't'), ('mood_sad_vs_happy', 't'), ('load', 'F'), ('mood_by_load', 'F')]
    """
    levels = _levels(factors, cells)
    contrasts = []
    for order in range(len(factors) + 1):
        for effect in combinations(range(len(factors)), order):
            rows = list(_effect_rows(levels, effect))
            name = "_by_".join(factors[factor] for factor in effect) or GRAND_MEAN
            if order == 1 and len(rows) == 1:
                earlier, later = levels[effect[0]]
                name += f"_{later}_vs_{earlier}"
            contrasts.append(NamedContrast(name, rows, "t" if len(rows) == 1 else "F"))
    return contrasts
