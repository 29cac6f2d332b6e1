"""How much collinearity inflates a contrast's variance, and which columns are to blame.

For a row of weights c, the variance inflation factor (VIF) is

    c(X′X)⁻c′ / Σⱼ(cⱼ²/Sⱼ)

where Sⱼ is the sum of squares of column j, centred in each run. That is the least-squares variance,
over what it would be if the columns were uncorrelated. For one column it is the usual factor.

An F test does not suffer from collinearity among its own columns. So its factor is that of the
least inflated combination of its rows.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import counted, listed, log

LARGEST_INFLATION = 10.0
_BLAMED_SHARE = 0.98  # of the squared sizes of the columns that nearly cancel
_MOST_WARNINGS = 5


class Inflation(NamedTuple):
    """A contrast's variance inflation factor, and the ``columns`` to blame, the worst first."""

    factor: float
    columns: list[str]

    @property
    def is_harmful(self) -> bool:
        return self.factor > LARGEST_INFLATION

    def warning(self, contrast: str) -> str:
        return (
            f"{contrast} has a variance inflation factor of {self.factor:,.0f}, "
            f"because these columns are nearly collinear: {listed(self.columns, 8)}. "
            f"Its standard error is {self.factor**0.5:.1f} times what uncorrelated columns "
            "would give, so it has little power. Leave out or combine some of those columns, "
            "or test them together with an F contrast"
        )


def cell_columns(matrix: Floats) -> Bools:
    """Which columns of a group's design add up to its constant, as those of cell means do."""
    coefficients = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    return np.isclose(coefficients, 1) & np.allclose(matrix @ coefficients, 1)


def variance_inflation(
    design: Design, weights: Floats, is_cell: Bools | bool = False
) -> Inflation | None:
    """The inflation of an estimable contrast (rows × columns). None if it weights a constant.

    ``is_cell`` marks the `cell_columns`, which are not centred.
    """
    basis = design.bases[0]
    is_constant = design.variation <= 1e-12 * basis.norms**2
    variation = np.where(is_cell, basis.norms**2, design.variation)
    rows = np.pad(weights, [(0, 0), (0, design.n_columns - weights.shape[1])])
    if rows[:, is_constant].any() or not rows.any():
        return None
    sizes = np.sqrt(np.where(is_constant, 0, variation))
    used = np.flatnonzero(rows.any(axis=0))

    # Combinations of the rows that would have unit variance, and no covariance.
    _, lengths, directions = np.linalg.svd(rows[:, used] / sizes[used], full_matrices=False)
    ideal_rows = directions[lengths > 1e-6 * lengths[0]] * sizes[used]
    roots = ideal_rows @ basis.unscaled_root[used]
    _, deviations, combinations = np.linalg.svd(roots, full_matrices=False)

    # The estimate is the data times X·b, with b = (X′X)⁻c′. Large terms of that sum cancel.
    squares = (sizes * (basis.unscaled_root @ combinations[-1])) ** 2
    worst_first = np.argsort(-squares, kind="stable")
    n_blamed = np.searchsorted(np.cumsum(squares[worst_first]), _BLAMED_SHARE * squares.sum()) + 1
    names = [design.name_of(column) for column in worst_first[: max(n_blamed, 2)].tolist()]
    return Inflation(float(deviations[-1] ** 2), names)


def collinearity_warnings(inflations: Mapping[str, Inflation | None]) -> Iterator[str]:
    """A warning for each of the worst ``inflations``, which are by the names of their contrasts."""
    harmful = [(own, name) for name, own in inflations.items() if own and own.is_harmful]
    harmful.sort(key=lambda pair: -pair[0].factor)
    for inflation, name in harmful[:_MOST_WARNINGS]:
        yield inflation.warning(f"contrast {name!r}")
    if others := [name for _, name in harmful[_MOST_WARNINGS:]]:
        yield (
            f"the variance inflation factor is above {LARGEST_INFLATION:g} in "
            f"{counted(len(others), 'further contrast')}: {listed(others)}"
        )


def warn_of_collinearity(design: Design, contrasts: Mapping[str, Floats]) -> None:
    """Log the warnings of some ``contrasts``, which are weights by name."""
    inflations = {name: variance_inflation(design, rows) for name, rows in contrasts.items()}
    for warning in collinearity_warnings(inflations):
        log.warning("%s", warning)
