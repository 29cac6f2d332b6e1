"""Linear maps along time, packed so that a kernel applies them to a tile and skips their zeros."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import (
    BLOCK,
    PANEL,
    Bools,
    Floats,
    Ints,
    address,
    has_padding,
    kernel,
    new_tile,
    require_tile,
    round_up,
)


class Operator:
    """Each block of output rows is a weighted sum of two spans of rows.

    ``spans`` gives each block's first row and count, twice. The first span lies in the input. So
    does the second, unless ``recursive``: then it is the output just above the block, which makes
    a triangular solve. ``weights`` is (rows of all spans, BLOCK).
    """

    def __init__(
        self, shape: tuple[int, int], spans: Sequence[Ints], weights: Floats, recursive: bool
    ) -> None:
        self.shape, self.dtype, self._recursive = shape, weights.dtype, recursive
        self._weights = np.ascontiguousarray(weights)
        lengths = spans[1] + spans[3]
        self._spans = np.empty((len(lengths), 5), np.int64)
        self._spans.T[:] = (*spans, np.cumsum(lengths) - lengths)
        tables = address(self._spans), address(self._weights)
        self._header = np.array([len(lengths), *tables, recursive], np.int64)
        self.address = address(self._header)
        self.nbytes = weights.nbytes + self._spans.nbytes

    def _run(self, tile: Floats, result: Floats, onto: bool) -> Floats:
        require_tile(tile, self.shape[1], self.dtype)
        energy = np.zeros(tile.shape[1])
        product = kernel("product", self.dtype)
        product(self.address, address(tile), address(result), address(energy), len(energy), onto)
        return energy

    def with_energy(self, tile: Floats) -> tuple[Floats, Floats]:
        """``self @ tile``, and the sum of squares of each of its columns."""
        result = new_tile(self.shape[0], tile.shape[1], self.dtype)
        return result, self._run(tile, result, onto=False)

    def __matmul__(self, tile: Floats) -> Floats:
        return self.with_energy(tile)[0]

    def add_to(self, total: Floats, tile: Floats) -> Floats:
        """``total += self @ tile``. Returns the sum of squares of each column of the total."""
        require_tile(total, self.shape[0], self.dtype)
        if not has_padding(total) or total.shape[1] != tile.shape[1]:
            raise ValueError("the total must come from new_tile, and be as wide as the tile")
        return self._run(tile, total, onto=True)

    def astype(self, dtype: DTypeLike) -> "Operator":
        weights = self._weights.astype(dtype)
        # Subnormal weights would slow the CPU a hundredfold and change nothing.
        weights[np.abs(weights) < 1e-20] = 0
        return Operator(self.shape, list(self._spans.T[:4]), weights, self._recursive)


def _rows_of(blocks: Floats, wanted: Bools) -> Floats:
    """The chosen columns of ``blocks`` (blocks × BLOCK × columns), one to a row."""
    return np.compress(wanted.ravel(), blocks.transpose(0, 2, 1).reshape(-1, BLOCK), axis=0)


def multiplier(matrix: Floats, dtype: DTypeLike = np.float64) -> Operator:
    """``matrix`` as an operator. Entries too small to matter in ``dtype`` are skipped."""
    rows, columns = matrix.shape
    padded = np.zeros((round_up(rows, BLOCK), columns))
    padded[:rows] = matrix
    floors = np.abs(padded).max(axis=1) * (float(np.spacing(np.ones((), dtype))) / 16)
    spans, weights = np.empty((len(padded) // BLOCK, 4), np.int64), np.empty(padded.size)
    tables = address(spans), address(weights)
    kernel("pack_blocks")(address(padded), address(floors), len(spans), columns, *tables)
    packed = weights.reshape(-1, BLOCK)[: spans[:, 1::2].sum()].astype(dtype)
    return Operator((rows, columns), list(spans.T), packed, recursive=False)


def band_solver(band: Floats) -> Operator:
    """L⁻¹ as an operator, for a lower triangular L held as ``band[i, reach − (i − j)]``."""
    rows, reach = len(band), band.shape[1] - 1
    padded = np.zeros((round_up(rows, BLOCK), reach + 1))
    padded[:rows] = band
    padded[rows:, reach] = np.inf  # rows past the end come out as zero
    # For each block: the identity, then minus the band that lies left of the block.
    weights = np.zeros((len(padded) // BLOCK, BLOCK, BLOCK + reach))
    for line in range(BLOCK):
        own, row = padded[line::BLOCK], weights[:, line]
        row[:, line] = 1
        row[:, BLOCK + line :] = -own[:, : max(reach - line, 0)]
        for above in range(max(line - reach, 0), line):
            row -= own[:, reach - line + above, None] * weights[:, above]
        row /= own[:, reach, None]
    firsts = np.arange(0, rows, BLOCK)
    counts = np.minimum(rows - firsts, BLOCK)
    feedbacks = reach - (padded[::BLOCK] != 0).argmax(axis=1)
    for line in range(1, BLOCK):
        feedbacks = np.maximum(feedbacks, reach - line - (padded[line::BLOCK] != 0).argmax(axis=1))
    wanted = np.hstack(
        [np.arange(BLOCK) < counts[:, None], np.arange(reach) >= reach - feedbacks[:, None]]
    )
    spans = firsts, counts, firsts - feedbacks, feedbacks
    return Operator((rows, rows), spans, _rows_of(weights, wanted), recursive=True)


class Chains:
    """Sequences of operators with matching shapes, to be run over the same tiles."""

    def __init__(self, chains: Sequence[Sequence[Operator]]) -> None:
        self._chains = chains  # the table below holds only their addresses
        self._table = np.array([[link.address for link in chain] for chain in chains])

    def energies(self, tile: Floats) -> Floats:
        """The sum of squares after every link: (chains, links, voxels)."""
        links = self._chains[0]
        require_tile(tile, links[0].shape[1], links[0].dtype)
        scratch = [new_tile(link.shape[0], PANEL, tile.dtype) for link in links]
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
