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
    if not events:
        return set()
    return {cell for cell in _cells_of_events(events, options.factors) if cell}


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
    named = sorted({name for name in others if name})
    if named:
        notes.append(
            f"the events of {listed(named)} that lack a level of {listed(options.factors)} are "
            "modelled as separate conditions, outside the factorial design"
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
                    f"{events.path}: {conditions[index]!r} is the name of a cell of the factorial "
                    "design, and also the condition of events that lack a level. Rename that "
                    "condition"
                )
    return conditions


def _levels(factors: Sequence[str], cells: Collection[Cell]) -> list[list[str]]:
    """Each factor's levels. The ``cells`` must be all their combinations."""
    by_factor = []
    counts = []
    for index, factor in enumerate(factors):
        levels = in_order({cell[index] for cell in cells})
        if len(levels) < 2:
            found = f"only the level {levels[0]!r}" if levels else "no level"
            raise InputError(
                f"{factor} has {found} in the events that have all the factors, but a factor "
                "needs at least two levels"
            )
        by_factor.append(levels)
        counts.append(f"{factor} has {len(levels)}")

    n_cells = math.prod(map(len, by_factor))
    if n_cells > _MOST_CELLS:
        raise InputError(
            f"the factors' levels give {n_cells} conditions ({listed(counts)}), but at most "
            f"{_MOST_CELLS} are allowed. Model a measurement, such as a reaction time, as a "
            "parametric modulator and not as a factor"
        )
    absent = [_cell_name(cell) for cell in product(*by_factor) if cell not in cells]
    if absent:
        raise InputError(
            f"there are no events for {listed(absent)}. Main effects and interactions need every "
            "combination of the factors' levels. Check that each level is always spelled the same"
        )
    if len(set(map(_cell_name, cells))) < n_cells:
        raise InputError(
            "two combinations of levels get the same name when they are joined by underscores. "
            "Rename the levels that contain underscores"
        )
    return by_factor


def _effect_rows(levels: Sequence[Sequence[str]], effect: Collection[int]) -> Iterator[Weights]:
    """The rows of the interaction of the factors whose numbers are in ``effect``.

    Each level of those is compared with the first, and the other factors are averaged over.
    """
    rows_by_factor = []
    for factor, names in enumerate(levels):
        if factor in effect:
            rows_by_factor.append([{level: 1.0, names[0]: -1.0} for level in names[1:]])
        else:
            rows_by_factor.append([dict.fromkeys(names, 1 / len(names))])
    # Each row is the Kronecker product of one row of each factor.
    for factor_rows in product(*rows_by_factor):
        row = {}
        for cell in product(*factor_rows):
            row[_cell_name(cell)] = math.prod(
                weights[level] for weights, level in zip(factor_rows, cell, strict=True)
            )
        yield row


def factorial_contrasts(factors: Sequence[str], cells: Collection[Cell]) -> list[NamedContrast]:
    """The mean of all the cells, each main effect, and each interaction.

    An effect of one degree of freedom is a t contrast, and any other is an F contrast.

    >>> cells = list(product(["happy", "sad"], ["1", "2", "3"]))
    >>> [(c.name, c.test) for c in factorial_contrasts(["mood", "load"], cells)]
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
