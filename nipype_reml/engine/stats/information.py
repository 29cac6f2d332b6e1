"""Two rules for when the data hold too little information, shared by all commands and classes.

A run needs some degrees of freedom, or its variance is a guess. A response must have been
recorded, or its size is noise divided by nearly zero.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import Basis

LEAST_COVERAGE = 0.01  # of the sum of squares of one event's response
LONGEST_EVENT = 10.0  # seconds. A longer event is measured by this much of it
_LEAST_DOF = 10
_VOLUMES_PER_DOF = 5


def least_dof(n_volumes: int) -> int:
    """The fewest residual degrees of freedom that a run may have. A short run needs fewer.

    >>> least_dof(200), least_dof(30), least_dof(3)
    (10, 6, 1)
    """
    return max(min(_LEAST_DOF, n_volumes // _VOLUMES_PER_DOF), 1)


def typical_square(amplitudes: Floats) -> float:
    """The squared amplitude of a typical event: the median over those that are not zero.

    A modulator that lies far from zero is estimated from its spread, so that counts if it is less.

    >>> typical_square(np.array([0, 2, 2.0])), typical_square(np.array([1990, 1992.0]))
    (4.0, 1.0)
    """
    present = amplitudes[amplitudes != 0]
    if not len(present):
        return 0.0
    return float(min(np.median(present**2), present.var() if np.ptp(present) else np.inf))


def is_barely_recorded(rows: Floats, basis: Basis, event_energies: Floats) -> bool:
    """Whether any row c of a contrast is far less precise than a single event would make it.

    If column j held one event, whose response has the sum of squares Eⱼ, and nothing overlapped
    it, cβ would have the variance σ²·Σ cⱼ²/Eⱼ. It has σ²·c(X′X)⁻c′. That counts all that hides a
    response: the end of a run, censoring, and other columns.

    Parameters
    ----------
    rows : ndarray, shape (rows, columns)
        Estimable weights.
    basis : Basis
    event_energies : ndarray, shape (columns,)
        E. It is zero for a column that is no response, and a row that uses one is not judged.
    """
    is_response = event_energies > 0
    rows = rows[~rows[:, ~is_response].any(axis=1)]
    variances = basis.unscaled_variances(rows)
    from_one_event = rows[:, is_response] ** 2 @ (1 / event_energies[is_response])
    return bool((LEAST_COVERAGE * variances > from_one_event).any())
