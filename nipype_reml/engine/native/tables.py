"""Groups of arrays that a kernel takes as one argument.

A twin reads the arrays. A kernel reads a header of their addresses, which is built once here so
that it costs nothing for each tile. Each class keeps alive the arrays that its header points to.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.native.tiles import PANEL, address, new_tile

LEAST_SIZE = 1e-12  # a floor on the innovations' sum of squares, for unit-length residuals
LARGEST_STEP = 0.7  # of a log variance, in one step of Fisher scoring
SCORE_ROUNDING = 1e-6  # of a score in single precision, relative to its size


class _Table:
    def __reduce__(self) -> tuple[Any, ...]:
        """Refuse copying: a copy's addresses would point into the original's arrays."""
        raise TypeError(f"a {type(self).__name__} holds addresses, and cannot be copied")


class PackedMatrix(_Table):
    """A linear map in which each BLOCK of output rows is a weighted sum of two spans of rows.

    Parameters
    ----------
    n_rows : int
        The number of output rows.
    spans : (blocks, 4) array of int
        The first row and the length of each block's first span, then those of its second.
    weights : (rows of all spans, BLOCK) array
        The weight of each row of a span in each of the block's rows, block after block.
    recursive : bool
        The first span lies in the input. So does the second, unless this is true: then it lies
        in the output, just above the block, which makes the map a triangular solve.
    """

    def __init__(self, n_rows: int, spans: Ints, weights: Floats, recursive: bool) -> None:
        self.n_rows = n_rows
        self.recursive = recursive
        self.weights = np.ascontiguousarray(weights)
        lengths = spans[:, 1] + spans[:, 3]
        self.spans = np.empty((len(spans), 5), np.int64)
        self.spans[:, :4] = spans
        self.spans[:, 4] = np.cumsum(lengths) - lengths  # the block's first row of weights
        self._write_header()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy writes a header of its own."""
        return PackedMatrix, (self.n_rows, self.spans[:, :4], self.weights, self.recursive)

    def _write_header(self) -> None:
        fields = [len(self.spans), address(self.spans), address(self.weights), self.recursive]
        self._header = np.array(fields, np.int64)
        self.address = address(self._header)

    def with_weights(self, weights: Floats) -> "PackedMatrix":
        """A matrix with the same spans, and other C-contiguous weights of the same shape."""
        other = PackedMatrix.__new__(PackedMatrix)
        vars(other).update(vars(self), weights=weights)
        other._write_header()
        return other


class PackedChains(_Table):
    """Chains of matrices. They are equally long, and the k-th links all have one shape."""

    def __init__(self, chains: Sequence[Sequence[PackedMatrix]]) -> None:
        self.chains = chains
        self._header = np.array([[link.address for link in chain] for chain in chains], np.int64)
        self.shape = self._header.shape
        self.address = address(self._header)


class RunFilter(_Table):
    """The Kalman filter of one run, for PANEL voxels. `engine.noise.statespace` derives it.

    Parameters
    ----------
    phi : (order, PITCH) array
        The autoregressive coefficients.
    gains : (slots, order + 1, PITCH) array
        What `calls.kalman_gains` gave.
    rows : (volumes,) array of int64
        The row of the run that holds each volume, or −1 if it is censored.
    slots : (volumes,) array of int64
        The entry of ``gains`` that each volume takes.
    scratch : array
        From `filter_scratch`. Filters that never run at the same time may share it.
    """

    def __init__(
        self, phi: Floats, gains: Floats, rows: Ints, slots: Ints, scratch: Floats
    ) -> None:
        self.phi = phi
        self.gains = gains
        self.rows = rows
        self.slots = slots
        self._scratch = scratch
        addresses = map(address, (phi, gains, scratch, rows, slots))
        self._header = np.array([*addresses, len(rows), len(phi)], np.int64)
        self.address = address(self._header)


def filter_scratch(n_volumes: int, order: int) -> Floats:
    """Room for a `RunFilter`'s predictions: BLOCK of the widest vectors for each volume."""
    return new_tile(n_volumes + order, PANEL // 2)


def row_starts(matrices: Floats, firsts: Ints) -> Ints:
    """Where each row of a lower triangle lies: its entry j is ``starts[i] + j`` among the entries.

    ``matrices`` is size × size × voxels; or entries × voxels, with only the entries of each row i
    from the column ``firsts[i]`` to the diagonal.
    """
    rows = np.arange(len(firsts), dtype=np.int64)
    if matrices.ndim == 3:
        return rows * matrices.shape[1]
    return np.cumsum(rows + 1 - firsts) - 1 - rows


class Prediction(NamedTuple):
    """The screen's regressions, and the features of the voxels that they are applied to.

    Attributes
    ----------
    coefficients : ndarray, shape (cells, points, FEATURES)
        From the features to y′Py.
    errors : ndarray, shape (cells, points, points)
        The standard error of the difference between two predicted scores.
    features : ndarray, shape (voxels, FEATURES)
    margins : ndarray, shape (voxels,)
        How many standard errors a point must be behind, to be ruled out.
    cells : ndarray of int, shape (voxels,)
    """

    coefficients: Floats
    errors: Floats
    features: Floats
    margins: Floats
    cells: Ints


class Candidates(NamedTuple):
    """The grid points to compare: voxel v has ``lists[chosen[v], : lengths[v]]``.

    Its score at a point is y′Py times ``weights[slices[v], point]``.
    """

    lists: Ints
    chosen: Ints
    lengths: Ints
    slices: Ints
    weights: Floats


class GammaModel(NamedTuple):
    """Energies y that are gamma variables with the means e = M·exp(μ + Hz), and z Gaussian.

    All is in single precision. With d the halves of y's degrees of freedom, the log posterior is
    −d′(log e + y/e) − ½‖Uz‖², and Σ is the inverse of its information.
    """

    mean: Floats  # μ: bands
    half_dofs: Floats  # d: bands
    hats: PackedMatrix  # H: bands × knots
    leakage: PackedMatrix  # M: bands × bands
    back_leakage: PackedMatrix  # M′·diag d
    score_gain: PackedMatrix  # ΣH′
    prior_gain: PackedMatrix  # −ΣU′U
    prior_root: PackedMatrix  # U
