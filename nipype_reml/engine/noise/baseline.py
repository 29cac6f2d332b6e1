"""Find a mean in the data that the design has no constant for.

Let u be the part of the constant that the design leaves unexplained. Without a constant, least
squares leaves in the residuals the energy (u′y)²/u′u that one would have removed. Noise alone puts
about one degree of freedom's worth there, or some more if it is slow.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats, column_dots
from nipype_reml.engine.glm.run_columns import RunColumns

NO_CONSTANT = (
    "The design has no constant, but the data have a mean. "
    "That mean is taken for noise or for a response, so the estimates and statistics are wrong. "
    "Add a column of ones to the design; if the design is a table, -polort 0 adds one"
)
_UNEXPLAINED = 1e-10  # of the constant's energy; less is rounding
_LARGE_SHARE = 0.05  # of the residual energy, in the median series
_BEYOND_CHANCE = 20  # times one degree of freedom's share


def unexplained_constant(columns: RunColumns) -> Floats | None:
    """The unit vector along u, for a basis of the design (rows × rank).

    It is None if the basis spans the constant.
    """
    ones = np.ones((columns.shape[0], 1))
    rest = columns.orthonormal().residuals_of(ones)[:, 0]
    energy = rest @ rest
    return rest / np.sqrt(energy) if energy > _UNEXPLAINED * len(ones) else None


def has_unmodelled_mean(data: Floats, columns: RunColumns) -> bool:
    """Whether a constant would explain much of the residuals of ``data`` (rows × series)."""
    direction = unexplained_constant(columns)
    if direction is None or not data.size:
        return False
    residuals = columns.orthonormal().residuals_of(data)
    energies = np.maximum(column_dots(residuals, residuals), np.finfo(float).tiny)
    share = float(np.median((direction @ residuals) ** 2 / energies))
    dof = columns.shape[0] - columns.shape[1]
    by_chance = _BEYOND_CHANCE / (_BEYOND_CHANCE + dof - 1)
    return dof > 1 and share > max(_LARGE_SHARE, by_chance)
