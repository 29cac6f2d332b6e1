"""Linear maps along time, packed so that a kernel applies them to a tile and skips their zeros."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints, round_up
from nipype_reml.engine.native import calls
from nipype_reml.engine.native.tables import PackedChains, PackedMatrix
from nipype_reml.engine.native.tiles import BLOCK, has_padding, new_tile, require_tile

_NEGLIGIBLE = 1e-20


def _flushed(weights: Floats) -> Floats:
    """Zero the tiny entries of single-precision ``weights``, in place.

    Subnormal products would slow the CPU a hundredfold.
    """
    if weights.dtype == np.float32:
        weights[np.abs(weights) < _NEGLIGIBLE] = 0
    return weights


class Operator:
    """A matrix that multiplies tiles. `multiplier` and `band_solver` make one.

    Parameters
    ----------
    n_columns : int
        The rows of a tile that it takes.
    packed : PackedMatrix
        Tiles must have the precision of its weights.
    """

    def __init__(self, n_columns: int, packed: PackedMatrix) -> None:
        self.shape = (packed.n_rows, n_columns)
        self.dtype = packed.weights.dtype
        self.nbytes = packed.weights.nbytes + packed.spans.nbytes
        self.packed = packed

    def with_energy(self, tile: Floats) -> tuple[Floats, Floats]:
        """``self @ tile``, and the sum of squares of each of its columns."""
        require_tile(tile, self.shape[1], self.dtype)
        result = new_tile(self.shape[0], tile.shape[1], self.dtype)
        energy = calls.product(self.packed, tile, result, False)
        return result, energy

    def __matmul__(self, tile: Floats) -> Floats:
        return self.with_energy(tile)[0]

    def add_to(self, total: Floats, tile: Floats) -> Floats:
        """``total += self @ tile``. Returns the sum of squares of each column of the total."""
        require_tile(total, self.shape[0], self.dtype)
        if not has_padding(total) or total.shape[1] != tile.shape[1]:
            raise ValueError("the total must come from new_tile, and be as wide as the tile")
        require_tile(tile, self.shape[1], self.dtype)
        return calls.product(self.packed, tile, total, True)

    def astype(self, dtype: DTypeLike) -> "Operator":
        """The same operator, for tiles of another precision."""
        weights = _flushed(self.packed.weights.astype(dtype))
        return Operator(self.shape[1], self.packed.with_weights(weights))

    def above_each(self, matrices: Floats) -> list["Operator"]:
        """For each of ``matrices`` (count × rows × columns), this operator stacked above it.

        This operator's own rows are first padded with zeros to whole blocks.
        """
        n_matrices, n_rows, n_columns = matrices.shape
        upper = self.packed
        blocks = dense_blocks(matrices, self.dtype)
        n_blocks = blocks.shape[1]
        spans = np.vstack([upper.spans[:, :4], np.tile([0, n_columns, 0, 0], (n_blocks, 1))])
        weights = np.empty(
            (n_matrices, len(upper.weights) + n_blocks * n_columns, BLOCK), self.dtype
        )
        weights[:, : len(upper.weights)] = upper.weights
        weights[:, len(upper.weights) :] = blocks.reshape(n_matrices, -1, BLOCK)
        first = PackedMatrix(len(upper.spans) * BLOCK + n_rows, spans, weights[0], recursive=False)
        return [
            Operator(n_columns, first.with_weights(matrix_weights)) for matrix_weights in weights
        ]


def dense_blocks(matrices: Floats, dtype: DTypeLike) -> Floats:
    """The weights of a stack of dense matrices: matrices × blocks of rows × columns × BLOCK."""
    n_matrices, n_rows, n_columns = matrices.shape
    weights = np.zeros((n_matrices, round_up(n_rows, BLOCK) // BLOCK, n_columns, BLOCK), dtype)
    for line in range(BLOCK):
        rows = matrices[:, line::BLOCK]
        weights[:, : rows.shape[1], :, line] = rows
    return _flushed(weights)


class MatrixStack:
    """A stack of dense matrices, from which each column of a tile is multiplied by its own."""

    def __init__(self, matrices: Floats) -> None:
        _, self._n_rows, self._n_columns = matrices.shape
        self._weights = dense_blocks(matrices, np.float64)

    def times(self, tile: Floats, places: Ints) -> Floats:
        """Multiply column v by the matrix ``places[v]``. Equal places should be adjacent."""
        require_tile(tile, self._n_columns, np.float64)
        if not has_padding(tile) or len(places) != tile.shape[1]:
            raise ValueError("the tile must come from new_tile, and have a place for each column")
        changes = 1 + np.flatnonzero(places[1:] != places[:-1])
        bounds = np.concatenate([[0], changes, [len(places)]], dtype=np.int64)
        chosen = np.arange(len(self._weights))[places[bounds[:-1]]]  # which checks their range
        return calls.grouped_product(self._weights, chosen, bounds, tile)[: self._n_rows]


def _whole_blocks(matrix: Floats) -> Floats:
    """A double-precision copy, with rows of zeros up to a multiple of BLOCK."""
    padded = np.zeros((round_up(len(matrix), BLOCK), matrix.shape[1]))
    padded[: len(matrix)] = matrix
    return padded


def _packed(matrix: Floats, dtype: DTypeLike) -> tuple[Ints, Floats]:
    """The spans and weights of a matrix, without entries that are too small for ``dtype``."""
    padded = _whole_blocks(matrix)
    epsilon = float(np.finfo(dtype).eps)
    floors = np.abs(padded).max(axis=1) * (epsilon / 16)
    spans, weights = calls.pack_blocks(padded, floors)
    return spans, weights.astype(dtype)


def multiplier(matrix: Floats, dtype: DTypeLike = np.float64) -> Operator:
    """``matrix`` as an operator on tiles of ``dtype``.

    Entries too small to matter in that precision, beside the largest of their row, are skipped.
    """
    rows, columns = matrix.shape
    return Operator(columns, PackedMatrix(rows, *_packed(matrix, dtype), recursive=False))


def multiplier_of_strips(
    strips: Iterable[tuple[int, Floats]], n_columns: int, dtype: DTypeLike = np.float64
) -> Operator:
    """The `multiplier` of a matrix that is given a strip of rows at a time.

    A strip is the number of its first column, and its values from there on; the rest is zero. Each
    strip starts a block of rows, so rows of zeros follow one whose height is no multiple of BLOCK.
    """
    all_spans, all_weights = [], []
    n_rows = 0
    for first_column, strip in strips:
        if strip.size:
            spans, weights = _packed(strip, dtype)
            spans[:, ::2] += first_column
            all_spans.append(spans)
            all_weights.append(weights)
            n_rows = round_up(n_rows, BLOCK) + len(strip)
    packed = PackedMatrix(
        n_rows, np.concatenate(all_spans), np.concatenate(all_weights), recursive=False
    )
    return Operator(n_columns, packed)


def _feedback_lengths(band: Floats) -> Ints:
    """How many rows above each block its solution depends on."""
    reach = band.shape[1] - 1
    row_reaches = reach - (band != 0).argmax(axis=1)
    return (row_reaches.reshape(-1, BLOCK) - np.arange(BLOCK)).max(axis=1)


def band_solver(band: Floats) -> Operator:
    """L⁻¹ as an operator, for a lower triangular L held as ``band[i, reach − (i − j)]``."""
    rows = len(band)
    padded = np.zeros((round_up(rows, BLOCK), BLOCK + band.shape[1]))
    padded[:rows, BLOCK:] = band
    padded[rows:, -1] = np.inf  # rows past the end come out as zero

    block_starts = np.arange(0, rows, BLOCK)
    input_lengths = np.minimum(rows - block_starts, BLOCK)
    feedback_lengths = _feedback_lengths(padded)
    feedback_starts = block_starts - feedback_lengths
    spans = np.column_stack([block_starts, input_lengths, feedback_starts, feedback_lengths])
    weights = calls.substitution_weights(padded, spans)
    return Operator(rows, PackedMatrix(rows, spans, weights, recursive=True))


class Chains:
    """Sequences of operators, to be run over the same tiles.

    Each link takes the result of the one before it. The k-th links all have one shape.
    """

    def __init__(self, chains: Sequence[Sequence[Operator]]) -> None:
        self._chains = chains
        self._packed = PackedChains([[link.packed for link in chain] for chain in chains])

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
