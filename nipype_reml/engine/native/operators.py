"""Linear maps along time, packed so that a kernel applies them to a tile and skips their zeros."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints, round_up
from nipype_reml.engine.native import calls
from nipype_reml.engine.native.tables import PackedChains, PackedMatrix
from nipype_reml.engine.native.tiles import BLOCK, has_padding, new_tile, require_tile

_NEGLIGIBLE = 1e-20  # subnormal weights would slow the CPU a hundredfold and change nothing


class Operator:
    """A matrix that multiplies tiles. `multiplier` and `band_solver` make one.

    Parameters
    ----------
    shape : (int, int)
        The rows of a result, and the rows of a tile that it takes.
    spans, weights, recursive
        As for `PackedMatrix`. Tiles must have the precision of the weights.
    """

    def __init__(
        self, shape: tuple[int, int], spans: Ints, weights: Floats, recursive: bool
    ) -> None:
        self.shape = shape
        self.dtype = weights.dtype
        self._packed = PackedMatrix(shape[0], spans, weights, recursive)
        self._weights = self._packed.weights
        self.nbytes = weights.nbytes + self._packed.spans.nbytes

    def with_energy(self, tile: Floats) -> tuple[Floats, Floats]:
        """``self @ tile``, and the sum of squares of each of its columns."""
        require_tile(tile, self.shape[1], self.dtype)
        result = new_tile(self.shape[0], tile.shape[1], self.dtype)
        energy = calls.product(self._packed, tile, result, False)
        return result, energy

    def __matmul__(self, tile: Floats) -> Floats:
        return self.with_energy(tile)[0]

    def add_to(self, total: Floats, tile: Floats) -> Floats:
        """``total += self @ tile``. Returns the sum of squares of each column of the total."""
        require_tile(total, self.shape[0], self.dtype)
        if not has_padding(total) or total.shape[1] != tile.shape[1]:
            raise ValueError("the total must come from new_tile, and be as wide as the tile")
        require_tile(tile, self.shape[1], self.dtype)
        return calls.product(self._packed, tile, total, True)

    def astype(self, dtype: DTypeLike) -> "Operator":
        """The same operator, for tiles of another precision."""
        weights = self._weights.astype(dtype)
        weights[np.abs(weights) < _NEGLIGIBLE] = 0
        spans = self._packed.spans[:, :4]
        return Operator(self.shape, spans, weights, self._packed.recursive)

    def above_each(self, matrices: Floats) -> list["Operator"]:
        """This multiplier with more rows below it, once for each of a stack of dense matrices.

        Its own rows are first filled up with zeros to whole blocks.
        """
        _, n_rows, n_columns = matrices.shape
        weights = dense_blocks(matrices, self.dtype)
        own_spans = self._packed.spans[:, :4]
        spans = np.vstack([own_spans, np.tile([0, n_columns, 0, 0], (weights.shape[1], 1))])
        shape = (len(own_spans) * BLOCK + n_rows, n_columns)
        stacked = (np.concatenate([self._weights, *blocks]) for blocks in weights)
        return [Operator(shape, spans, all_weights, recursive=False) for all_weights in stacked]


def dense_blocks(matrices: Floats, dtype: DTypeLike) -> Floats:
    """The weights of a stack of dense matrices: matrices × blocks of rows × columns × BLOCK."""
    n_matrices, n_rows, n_columns = matrices.shape
    weights = np.zeros((n_matrices, round_up(n_rows, BLOCK) // BLOCK, n_columns, BLOCK), dtype)
    for line in range(BLOCK):
        rows = matrices[:, line::BLOCK]
        weights[:, : rows.shape[1], :, line] = rows
    if weights.dtype == np.float32:
        weights[np.abs(weights) < _NEGLIGIBLE] = 0
    return weights


def grouped_product(matrices: Floats, places: Ints, tile: Floats) -> Floats:
    """Multiply column v of a tile by ``matrices[places[v]]``. Equal places should be adjacent."""
    _, n_rows, n_columns = matrices.shape
    require_tile(tile, n_columns, np.float64)
    if not has_padding(tile) or len(places) != tile.shape[1]:
        raise ValueError("the tile must come from new_tile, and have a place for each column")
    bounds = np.flatnonzero(np.diff(places, prepend=-1, append=-1)).astype(np.int64)
    weights = dense_blocks(matrices[places[bounds[:-1]]], np.float64)
    return calls.grouped_product(weights, bounds, tile)[:n_rows]


def _whole_blocks(matrix: Floats) -> Floats:
    """A double-precision copy, with rows of zeros up to a multiple of BLOCK."""
    padded = np.zeros((round_up(len(matrix), BLOCK), matrix.shape[1]))
    padded[: len(matrix)] = matrix
    return padded


def multiplier(matrix: Floats, dtype: DTypeLike = np.float64) -> Operator:
    """``matrix`` as an operator on tiles of ``dtype``.

    Entries too small to matter in that precision, beside the largest of their row, are skipped.
    """
    rows, columns = matrix.shape
    padded = _whole_blocks(matrix)
    epsilon = float(np.spacing(np.ones((), dtype)))
    floors = np.abs(padded).max(axis=1) * (epsilon / 16)
    spans, weights = calls.pack_blocks(padded, floors)
    return Operator((rows, columns), spans, weights.astype(dtype), recursive=False)


def _substitution_weights(band: Floats) -> Floats:
    """Forward substitution within each block, done ahead: blocks × BLOCK × (BLOCK + reach).

    A block of x = L⁻¹y is D⁻¹·(its rows of y) − D⁻¹E·(the ``reach`` rows of x above it), where
    D is L's diagonal block and E is the band to the left of D. This gives D⁻¹·[I, −E].
    """
    reach = band.shape[1] - 1
    weights = np.zeros((len(band) // BLOCK, BLOCK, BLOCK + reach))
    for line in range(BLOCK):
        band_rows = band[line::BLOCK]
        line_weights = weights[:, line]
        line_weights[:, line] = 1
        line_weights[:, BLOCK + line :] = -band_rows[:, : max(reach - line, 0)]
        for above in range(max(line - reach, 0), line):
            line_weights -= band_rows[:, reach - line + above, None] * weights[:, above]
        line_weights /= band_rows[:, reach, None]
    return weights


def _feedback_lengths(band: Floats) -> Ints:
    """How many rows above each block its solution depends on."""
    reach = band.shape[1] - 1
    row_reaches = reach - (band != 0).argmax(axis=1)
    return (row_reaches.reshape(-1, BLOCK) - np.arange(BLOCK)).max(axis=1)


def band_solver(band: Floats) -> Operator:
    """L⁻¹ as an operator, for a lower triangular L held as ``band[i, reach − (i − j)]``."""
    rows = len(band)
    reach = band.shape[1] - 1
    padded = _whole_blocks(band)
    padded[rows:, reach] = np.inf  # rows past the end come out as zero

    block_starts = np.arange(0, rows, BLOCK)
    input_lengths = np.minimum(rows - block_starts, BLOCK)
    feedback_lengths = _feedback_lengths(padded)
    feedback_starts = block_starts - feedback_lengths
    spans = np.column_stack([block_starts, input_lengths, feedback_starts, feedback_lengths])

    in_input_span = np.arange(BLOCK) < input_lengths[:, None]
    in_feedback_span = np.arange(reach) >= reach - feedback_lengths[:, None]
    in_spans = np.hstack([in_input_span, in_feedback_span]).ravel()
    weights = _substitution_weights(padded).transpose(0, 2, 1).reshape(-1, BLOCK)
    return Operator((rows, rows), spans, np.compress(in_spans, weights, axis=0), recursive=True)


class Chains:
    """Sequences of operators, to be run over the same tiles.

    Each link takes the result of the one before it. The k-th links all have one shape.
    """

    def __init__(self, chains: Sequence[Sequence[Operator]]) -> None:
        self._chains = chains
        self._packed = PackedChains([[link._packed for link in chain] for chain in chains])

    def energies(self, tile: Floats) -> Floats:
        """The sum of squares after every link: chains × links × voxels."""
        first_link = self._chains[0][0]
        require_tile(tile, first_link.shape[1], first_link.dtype)
        return calls.chained_energies(self._packed, tile)

    def listed_energies(self, series: Floats, voxels: Ints, counts: Sequence[int]) -> Floats:
        """The sum of squares after every link, where each chain takes voxels of its own.

        ``series`` is voxels × volumes, in single precision. The first chain takes the first
        ``counts[0]`` of the ``voxels``, and so on. Returns links × len(voxels).
        """
        first_link = self._chains[0][0]
        bounds = np.cumsum([0, *counts], dtype=np.int64)
        is_single = series.dtype == first_link.dtype == np.float32
        if not is_single or series.shape[1] != first_link.shape[1]:
            raise ValueError(f"not series for these chains: {series.dtype}, shape {series.shape}")
        if len(counts) != len(self._chains) or min(counts) < 0 or bounds[-1] != len(voxels):
            raise ValueError("the counts must divide the voxels among the chains")
        if voxels.min() < 0 or voxels.max() >= len(series):
            raise IndexError(f"voxels outside {len(series)} series")
        return calls.listed_energies(self._packed, series, voxels, bounds)
