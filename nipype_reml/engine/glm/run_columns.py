"""Matrices in which most columns lie within one run, as a run's drift and confounds do.

    A = [ A₁          B₁ ]        U = [ D₁          E₁ ]
        [     A₂      B₂ ]            [     D₂      E₂ ]
        [         A₃  B₃ ]            [         D₃  E₃ ]
                                      [             C  ]

Aₖ holds the *local* columns of run k, and B the *shared* ones. The upper triangular U with
U′U = A′A has the form on the right: Dₖ factors run k alone, and C factors the Schur complement of
the shared columns. U⁻¹ has that form too, and AU⁻¹ has the form of A. So least squares costs the
sum of what each run would cost alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.native.operators import Operator, multiplier_of_strips
from nipype_reml.engine.native.tiles import BLOCK

_STRIP_ROWS = 128 * BLOCK  # of A with its zeros, at a time


class RunBlock(NamedTuple):
    """A run's ``rows``, and the places of its local ``columns`` among all columns."""

    rows: slice
    columns: slice

    @property
    def n_local(self) -> int:
        return self.columns.stop - self.columns.start


@dataclass(frozen=True, eq=False)
class RunTriangle:
    """U: each run's ``diagonals`` Dₖ and ``borders`` Eₖ, and the ``corner`` C."""

    diagonals: Sequence[Floats]
    borders: Sequence[Floats]
    corner: Floats

    def inverse(self) -> "RunTriangle":
        corner = np.linalg.inv(self.corner)
        diagonals = [np.linalg.inv(diagonal) for diagonal in self.diagonals]
        pairs = zip(diagonals, self.borders, strict=True)
        return RunTriangle(
            diagonals, [-inverse @ border @ corner for inverse, border in pairs], corner
        )

    def diagonal(self) -> Floats:
        return np.concatenate([part.diagonal() for part in (*self.diagonals, self.corner)])

    def sum_of_squares(self) -> float:
        parts = (*self.diagonals, *self.borders, self.corner)
        return float(sum(np.vdot(part, part) for part in parts))

    def dense(self) -> Floats:
        n_local = sum(map(len, self.diagonals))
        matrix = np.zeros((n_local + len(self.corner),) * 2)
        start = 0
        for diagonal in self.diagonals:
            stop = start + len(diagonal)
            matrix[start:stop, start:stop] = diagonal
            start = stop
        matrix[:, n_local:] = np.vstack([*self.borders, self.corner])
        return matrix


def row_spans(matrix: Floats) -> tuple[Ints, Ints]:
    """The first and the last row at which each column is not zero."""
    nonzero = matrix != 0
    return nonzero.argmax(axis=0), len(matrix) - 1 - nonzero[::-1].argmax(axis=0)


@dataclass(frozen=True, eq=False)
class RunColumns:
    """A, without its zeros. Its columns are those of each run in turn, and then the shared ones.

    Attributes
    ----------
    values : ndarray, shape (rows, most local + n_shared)
        Each row's own local columns, then zeros, then the shared columns. Whatever acts along time
        within runs, such as whitening, can act on this in place of A.
    blocks : list of RunBlock
    n_shared : int
    """

    values: Floats
    blocks: list[RunBlock]
    n_shared: int

    @classmethod
    def gathered(cls, matrix: Floats, runs: Ints, chosen: Ints) -> tuple["RunColumns", Ints]:
        """The ``chosen`` columns of a matrix, and their new order. Row i lies in run ``runs[i]``.

        Within a run, and among the shared columns, they keep the order of ``chosen``.
        """
        first_rows, last_rows = row_spans(matrix)
        first_runs = runs[first_rows[chosen]]
        is_local = first_runs == runs[last_rows[chosen]]
        shared = chosen[~is_local]
        edges = [0, *(np.flatnonzero(np.diff(runs)) + 1).tolist(), len(runs)]
        by_run = [chosen[is_local & (first_runs == runs[start])] for start in edges[:-1]]
        most_local = max(map(len, by_run))
        values = np.zeros((len(matrix), most_local + len(shared)))
        values[:, most_local:] = matrix[:, shared]
        blocks = []
        n_earlier = 0
        for start, stop, local in zip(edges, edges[1:], by_run, strict=False):
            values[start:stop, : len(local)] = matrix[start:stop, local]
            blocks.append(RunBlock(slice(start, stop), slice(n_earlier, n_earlier + len(local))))
            n_earlier += len(local)
        return cls(values, blocks, len(shared)), np.concatenate([*by_run, shared])

    @classmethod
    def spanning(cls, columns: "Floats | RunColumns", runs: Ints) -> "RunColumns":
        """The same columns, in any order."""
        if isinstance(columns, RunColumns):
            return columns
        return cls.gathered(columns, runs, np.arange(columns.shape[1]))[0]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.n_local + self.n_shared

    @property
    def n_local(self) -> int:
        """The number of local columns in all the runs."""
        return self.blocks[-1].columns.stop

    @property
    def shared(self) -> Floats:
        return self.values[:, self.values.shape[1] - self.n_shared :]

    def local(self, block: RunBlock) -> Floats:
        return self.values[block.rows, : block.n_local]

    def with_values(self, values: Floats) -> "RunColumns":
        """A matrix of the same form. Further columns of ``values``, as in a tile, are ignored."""
        return replace(self, values=values[:, : self.values.shape[1]])

    def as_one_run(self) -> "RunColumns":
        """The same matrix with all its zeros, and with all the local columns in one block."""
        block = RunBlock(slice(0, len(self.values)), slice(0, self.n_local))
        return RunColumns(self.dense(), [block], self.n_shared)

    def dense(self, rows: slice = slice(None)) -> Floats:
        """Some consecutive ``rows`` of A, with their zeros."""
        start, stop, _ = rows.indices(len(self.values))
        matrix = np.zeros((stop - start, self.shape[1]))
        for block in self.blocks:
            first, last = max(block.rows.start, start), min(block.rows.stop, stop)
            if first < last:
                local = self.values[first:last, : block.n_local]
                matrix[first - start : last - start, block.columns] = local
        matrix[:, self.n_local :] = self.shared[start:stop]
        return matrix

    def operator(self, dtype: DTypeLike = np.float64) -> Operator:
        """A, as an operator on tiles of coefficients."""
        starts = range(0, len(self.values), _STRIP_ROWS)
        strips = ((0, self.dense(slice(start, start + _STRIP_ROWS))) for start in starts)
        return multiplier_of_strips(strips, self.shape[1], dtype)

    def transposed_operator(self, dtype: DTypeLike = np.float64) -> Operator:
        """A′, as an operator on tiles of series."""
        return multiplier_of_strips(self._transposed_strips(), len(self.values), dtype)

    def _transposed_strips(self) -> Iterator[tuple[int, Floats]]:
        """The rows of A′, run by run. Those that do not fill a block wait for the next run's."""
        n_rows = len(self.values)
        parts = [(block.rows, self.local(block)) for block in self.blocks]
        waiting = np.zeros((0, n_rows))
        for rows, columns in [*parts, (slice(0, n_rows), self.shared)]:
            strip = np.zeros((len(waiting) + columns.shape[1], n_rows))
            strip[: len(waiting)] = waiting
            strip[len(waiting) :, rows] = columns.T
            whole_blocks, waiting = np.vsplit(strip, [len(strip) // BLOCK * BLOCK])
            yield 0, whole_blocks
        yield 0, waiting

    def __matmul__(self, coefficients: Floats) -> Floats:
        """A times ``coefficients``, which are columns × series."""
        product = self.shared @ coefficients[self.n_local :]
        for block in self.blocks:
            product[block.rows] += self.local(block) @ coefficients[block.columns]
        return product

    def transposed_times(self, series: Floats) -> Floats:
        """A′ times ``series``, which are rows × series."""
        by_run = [self.local(block).T @ series[block.rows] for block in self.blocks]
        return np.concatenate([*by_run, self.shared.T @ series])

    def times_triangle(self, triangle: RunTriangle) -> "RunColumns":
        product = self.with_values(np.zeros(self.values.shape))
        product.shared[:] = self.shared @ triangle.corner
        for block, diagonal, border in self._with_parts(triangle):
            product.local(block)[:] = self.local(block) @ diagonal
            product.shared[block.rows] += self.local(block) @ border
        return product

    def _with_parts(self, triangle: RunTriangle) -> Iterator[tuple[RunBlock, Floats, Floats]]:
        return zip(self.blocks, triangle.diagonals, triangle.borders, strict=True)

    def cholesky(self, weighted: "RunColumns | None" = None) -> RunTriangle:
        """U, with U′U = A′A. With ``weighted``, which is C⁻¹A, U′U is A′C⁻¹A."""
        weighted = weighted or self
        schur_complement = self.shared.T @ weighted.shared
        diagonals, borders = [], []
        for block in self.blocks:
            local = self.local(block)
            lower = np.linalg.cholesky(local.T @ weighted.local(block))
            border = local.T @ weighted.shared[block.rows]
            if self.n_shared:
                border = np.linalg.solve(lower, border)
            schur_complement -= border.T @ border
            diagonals.append(lower.T)
            borders.append(border)
        return RunTriangle(diagonals, borders, np.linalg.cholesky(schur_complement).T)

    def root(self) -> RunTriangle:
        """F = U⁻¹, so that FF′ = (A′A)⁻¹."""
        if len(self.blocks) > 1:
            return self.cholesky().inverse()
        # A is then ``values`` itself. A fine grid has thousands of these, so each call counts.
        root = np.linalg.inv(np.linalg.cholesky(self.values.T @ self.values).T)
        local, shared = slice(self.n_local), slice(self.n_local, None)
        return RunTriangle([root[local, local]], [root[local, shared]], root[shared, shared])

    def qr(self) -> tuple["RunColumns", RunTriangle]:
        """Orthonormal Q and triangular U with A = QU. No run may have more columns than rows."""
        orthonormal = self.with_values(np.zeros(self.values.shape))
        remainder = self.shared.copy()
        diagonals, borders = [], []
        for block in self.blocks:
            local, diagonal = np.linalg.qr(self.local(block))
            orthonormal.local(block)[:] = local
            border = np.zeros((block.n_local, self.n_shared))
            for _ in range(2):  # the second pass takes out what the first left by rounding
                overlaps = local.T @ remainder[block.rows]
                remainder[block.rows] -= local @ overlaps
                border += overlaps
            diagonals.append(diagonal)
            borders.append(border)
        orthonormal.shared[:], corner = np.linalg.qr(remainder)
        return orthonormal, RunTriangle(diagonals, borders, corner)

    def orthonormal(self) -> "RunColumns":
        """Orthonormal columns with the same span. A must be well conditioned."""
        return self.times_triangle(self.root())

    def scaled(self, factors: Floats | float) -> "RunColumns":
        """Each row times its factor."""
        return self.with_values(self.values * np.reshape(factors, (-1, 1)))

    def row_squares(self) -> Floats:
        """Each row's sum of squares, which for orthonormal columns is its leverage."""
        return (self.values**2).sum(axis=1)

    def residuals_of(self, series: Floats) -> Floats:
        """The least-squares residuals of ``series`` (rows × series). A must be orthonormal."""
        return series - self @ self.transposed_times(series)
