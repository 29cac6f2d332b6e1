"""The normal equations of voxels that each have a noise covariance R of their own."""

import math
from collections.abc import Iterable

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks, round_up
from nipype_reml.engine.native import calls
from nipype_reml.engine.native.tables import row_starts
from nipype_reml.engine.native.tiles import PANEL, PITCH, new_tile


def voxel_batches(count: int, size: int = PANEL) -> list[Ints]:
    """The numbers 0 to count − 1, in batches of as many voxels as one solver takes."""
    return list(chunks(np.arange(count), size))


class Envelope:
    """The entries of Z′R⁻¹Z's lower triangle that its Cholesky factor can fill.

    R is zero between runs, so columns of different runs meet only through those that span runs.
    ``used`` lists, for each run, the columns of Z that are not zero in it.

    Attributes
    ----------
    firsts : ndarray of int, shape (rank,)
        The first column of the envelope in each row.
    n_entries : int
    """

    def __init__(self, rank: int, used: Iterable[Ints]) -> None:
        self.firsts = np.arange(rank, dtype=np.int64)
        for columns in used:
            self.firsts[columns] = np.minimum(self.firsts[columns], columns.min(initial=rank))
        self.n_entries = int((np.arange(rank) + 1 - self.firsts).sum())


class VoxelGram:
    """Z′R⁻¹Z in each of ``count`` voxels. Add to ``matrices``, and then call `factor`.

    Attributes
    ----------
    matrices : ndarray, shape (rank + 1, rank + 1, width + padding)
        The lower triangles count, and the last row and column are a place to discard values. With
        an ``envelope`` the shape is (entries, width + padding): add to it by `add`.
    """

    def __init__(self, rank: int, count: int, envelope: Envelope | None = None) -> None:
        self._rank = rank
        self._count = count
        self._firsts = envelope.firsts if envelope else np.zeros(rank, np.int64)
        self.width = round_up(count, PANEL)
        shape = (envelope.n_entries,) if envelope else (rank + 1, rank + 1)
        pitch = self.width + PITCH - PANEL
        self.matrices = new_tile(math.prod(shape), pitch).reshape(*shape, pitch)
        self.matrices[:] = 0
        self._entries = self.matrices.reshape(-1, pitch)
        self._starts = row_starts(self.matrices, self._firsts)

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Add a tile of ``values`` (entries × width) to distinct entries of the lower triangles."""
        self._entries[self._starts[rows] + columns, : self.width] += values

    def factor(self) -> Floats:
        """Replace each matrix by its Cholesky factor L. Returns log det LL′ for each voxel."""
        calls.cholesky(self.matrices, self._firsts)
        diagonal = self._entries[self._starts + np.arange(self._rank), : self._count]
        return 2 * np.log(diagonal).sum(axis=0)

    def solve(self, sums: Floats) -> Floats:
        """Multiply a tile (rank × width) by each voxel's inverse, in place, and return it."""
        calls.substitute(self.matrices, self._firsts, sums, transposed=False)
        calls.substitute(self.matrices, self._firsts, sums, transposed=True)
        return sums

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times L⁻ᵀ, a square root of the inverse: voxels × k × rank."""
        values = new_tile(rows.size, self.width)
        values[:] = rows.reshape(-1, 1)
        calls.substitute(self.matrices, self._firsts, values, transposed=False)
        return values[:, : self._count].T.reshape(self._count, *rows.shape)
