"""Linear maps along time, packed so that a kernel applies them to a tile and skips their zeros."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import (
    PANEL,
    Bools,
    Floats,
    Ints,
    address,
    kernel,
    new_tile,
    require_tile,
    round_up,
)

BLOCK = 4  # the kernels' block of output rows


class Operator:
    """Each block of output rows is a weighted sum of two spans of rows.

    The first span is ``counts`` rows of the input from ``firsts``. The second is the ``feedbacks``
    output rows just above the block: none for a matrix product, the band for a triangular solve.
    ``weights`` is (rows of all spans, BLOCK).
    """

    def __init__(
        self, shape: tuple[int, int], firsts: Ints, counts: Ints, feedbacks: Ints, weights: Floats
    ) -> None:
        self.shape = shape
        self._weights = np.ascontiguousarray(weights)
        self._spans = np.empty((len(firsts), 4), np.int64)
        lengths = counts + feedbacks
        self._spans.T[:] = firsts, counts, feedbacks, np.cumsum(lengths) - lengths
        self._header = np.array([len(firsts), address(self._spans), address(self._weights)])
        self.address = address(self._header)
        self.dtype = weights.dtype
        self.nbytes = weights.nbytes + self._spans.nbytes

    def with_energy(self, tile: Floats) -> tuple[Floats, Floats]:
        """``self @ tile``, and the sum of squares of each of its columns."""
        require_tile(tile, self.shape[1], self.dtype)
        width = tile.shape[1]
        result = new_tile(round_up(self.shape[0], BLOCK), width, self.dtype)
        energy = np.zeros(width)
        product = kernel("product", self.dtype)
        product(self.address, address(tile), address(result), address(energy), width)
        return result[: self.shape[0]], energy

    def __matmul__(self, tile: Floats) -> Floats:
        return self.with_energy(tile)[0]

    def astype(self, dtype: DTypeLike) -> "Operator":
        firsts, counts, feedbacks, _ = self._spans.T
        weights = self._weights.astype(dtype)
        # Subnormal weights would slow the CPU a hundredfold and change nothing.
        weights[np.abs(weights) < 1e-20] = 0
        return Operator(self.shape, firsts, counts, feedbacks, weights)


def _rows_of(blocks: Floats, wanted: Bools) -> Floats:
    """``blocks[wanted]``, which NumPy does several times more slowly."""
    return np.compress(wanted.ravel(), blocks.reshape(-1, BLOCK), axis=0)


def multiplier(matrix: Floats, dtype: DTypeLike = np.float64) -> Operator:
    """``matrix`` as an operator. Entries too small to matter in ``dtype`` are skipped."""
    rows, columns = matrix.shape
    padded = np.zeros((round_up(rows, BLOCK), columns), dtype)
    padded[:rows] = matrix
    blocks = padded.reshape(-1, BLOCK, columns)
    sizes = np.abs(blocks)
    negligible = sizes <= sizes.max(axis=2, keepdims=True) * (np.finfo(padded.dtype).eps / 16)
    blocks[negligible] = 0
    used = ~negligible.all(axis=1)
    firsts, stops = used.argmax(axis=1), columns - used[:, ::-1].argmax(axis=1)
    stops[~used.any(axis=1)] = 0
    position = np.arange(columns)
    spans = (position >= firsts[:, None]) & (position < stops[:, None])
    weights = _rows_of(blocks.transpose(0, 2, 1), spans)
    return Operator((rows, columns), firsts, stops - firsts, np.zeros_like(firsts), weights)


def band_solver(band: Floats) -> Operator:
    """L⁻¹ as an operator, for a lower triangular L held as ``band[i, reach − (i − j)]``."""
    rows, reach = len(band), band.shape[1] - 1
    padded = np.zeros((round_up(rows, BLOCK), reach + 1))
    padded[:rows] = band
    padded[rows:, reach] = 1
    # Each block's rows of L, from `reach` columns left of the block to its last column.
    strips = np.zeros((len(padded) // BLOCK, BLOCK, reach + BLOCK))
    for line in range(BLOCK):
        strips[:, line, line : line + reach + 1] = padded[line::BLOCK]
    inverse = np.linalg.inv(strips[:, :, reach:])
    inverse[-1, rows - len(padded) + BLOCK :] = 0
    weights = np.concatenate([inverse, -inverse @ strips[:, :, :reach]], axis=2)
    firsts = np.arange(0, rows, BLOCK)
    counts = np.minimum(rows - firsts, BLOCK)
    feedbacks = reach - (strips != 0).any(axis=1).argmax(axis=1)
    spans = np.hstack(
        [np.arange(BLOCK) < counts[:, None], np.arange(reach) >= reach - feedbacks[:, None]]
    )
    weights = _rows_of(weights.transpose(0, 2, 1), spans)
    return Operator((rows, rows), firsts, counts, feedbacks, weights)


class Chains:
    """Sequences of operators with matching shapes, to be run over the same tiles."""

    def __init__(self, chains: Sequence[Sequence[Operator]]) -> None:
        self._chains = chains  # the table below holds only their addresses
        self._table = np.array([[link.address for link in chain] for chain in chains])

    def energies(self, tile: Floats) -> Floats:
        """The sum of squares after every link: (chains, links, voxels)."""
        links = self._chains[0]
        require_tile(tile, links[0].shape[1], links[0].dtype)
        scratch = [new_tile(round_up(link.shape[0], BLOCK), PANEL, tile.dtype) for link in links]
        buffers = np.array([address(buffer) for buffer in scratch])
        energies = np.zeros((*self._table.shape, tile.shape[1]))
        kernel("chained_energies", tile.dtype)(
            address(self._table),
            *self._table.shape,
            address(tile),
            tile.shape[1],
            address(buffers),
            address(energies),
        )
        return energies
