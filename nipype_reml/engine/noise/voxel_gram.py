"""The normal equations of voxels that each have a noise covariance R of their own."""

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.native import calls
from nipype_reml.engine.native.tiles import PANEL, PITCH, new_tile


def voxel_batches(count: int) -> list[Ints]:
    """The numbers 0 to count − 1, in batches of as many voxels as one solver takes."""
    return list(chunks(np.arange(count), PANEL))


class VoxelGram:
    """Z′R⁻¹Z in each of up to PANEL voxels. Add to ``matrices``, and then call `factor`.

    Attributes
    ----------
    matrices : ndarray, shape (rank + 1, rank + 1, PITCH)
        Only the lower triangles count. The last row and column are a place to discard values.
    """

    def __init__(self, rank: int, count: int) -> None:
        if count > PANEL:
            raise ValueError(f"one solver takes {PANEL} voxels, not {count}")
        self._rank = rank
        self._count = count
        size = rank + 1
        self.matrices = new_tile(size * size, PITCH).reshape(size, size, PITCH)
        self.matrices[:] = 0

    def factor(self) -> Floats:
        """Replace each matrix by its Cholesky factor L. Returns log det LL′ for each voxel."""
        calls.cholesky(self.matrices, self._rank)
        diagonal = self.matrices.diagonal().T[: self._rank, : self._count]
        return 2 * np.log(diagonal).sum(axis=0)

    def solve(self, sums: Floats) -> Floats:
        """Multiply a tile (rank × PANEL) by each voxel's inverse, in place, and return it."""
        calls.substitute(self.matrices, self._rank, sums, transposed=False)
        calls.substitute(self.matrices, self._rank, sums, transposed=True)
        return sums

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times L⁻ᵀ, a square root of the inverse: voxels × k × rank."""
        values = new_tile(rows.size, PANEL)
        values[:] = rows.reshape(-1, 1)
        calls.substitute(self.matrices, self._rank, values, transposed=False)
        return values[:, : self._count].T.reshape(self._count, *rows.shape)
