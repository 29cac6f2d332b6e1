"""A well-conditioned basis of the design's columns that keeps their zeros.

Every regression is done on a basis Z in place of the design X. Both span the same space, so the
residuals are the same, but Z has full rank and is safe in single precision. A plain QR
decomposition would fill in the zeros that the kernels skip. So Z is built in three parts:

1. a run's brief columns, such as single trials and spikes, which are only scaled to unit length;
2. orthonormal columns for the rest of what lies within that run;
3. after those of all the runs, orthonormal columns for what spans several runs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.run_columns import RunColumns, RunTriangle, row_spans
from nipype_reml.engine.native.operators import Operator, multiplier
from nipype_reml.engine.native.tiles import PANEL, as_tile

COLLINEAR = 1e-7  # of the largest singular value, with columns scaled to unit length
_ROUNDED = 1e-5  # what six printed digits leave of a column that others span
_ORTHOGONAL = 2e-15  # what rounding may leave of the product of two orthonormal columns
_BRIEF_SHARE = 0.1  # a column that spans less of the rows than this is a trial or a spike
_BRIEF_CONDITION = 30.0  # the condition number that the single-precision scan can afford


@dataclass(frozen=True, eq=False)
class Basis:
    """The factors of X = ZS, for a design X of n rows and m columns.

    Attributes
    ----------
    by_run : RunColumns, shape (n, rank)
        Z, which has full column rank.
    to_beta : ndarray, shape (m, rank)
        A right inverse of S, which takes the coefficients of Z to betas. If X is singular, these
        are the betas of least norm for columns scaled to unit length.
    log_scale : float
        log det SS′, so that log det X′R⁻¹X = log det Z′R⁻¹Z + ``log_scale``.
    norms : ndarray, shape (m,)
        The length of each column of X.
    null_space : ndarray, shape (dependencies, m)
        Each row is a combination of the unit-length columns of X that vanishes. All-zero columns
        take no part in it.
    """

    by_run: RunColumns
    to_beta: Floats
    log_scale: float
    norms: Floats
    null_space: Floats

    @cached_property
    def columns(self) -> Floats:
        """Z with all its zeros, n × rank. With many runs that is large, and ``by_run`` is not."""
        return self.by_run.dense()

    @property
    def n_rows(self) -> int:
        return self.by_run.shape[0]

    @property
    def rank(self) -> int:
        return self.by_run.shape[1]

    @property
    def dof(self) -> int:
        """The residual degrees of freedom."""
        return self.n_rows - self.rank

    @property
    def collinear(self) -> Bools:
        """Whether each column of X takes part in a linear dependency."""
        return np.asarray((np.abs(self.null_space) > 1e-4).any(axis=0))

    @cached_property
    def unscaled_root(self) -> Floats:
        """F, m × rank, with FF′ = (X′X)⁻."""
        return self.to_beta @ self.by_run.root().dense()

    def unscaled_variances(self, rows: Floats) -> Floats:
        """c(X′X)⁻c′ for each row c of ``rows``, which are weights on the columns of X."""
        return ((rows @ self.unscaled_root) ** 2).sum(axis=1)

    @cached_property
    def tiled(self) -> tuple[RunColumns, Floats]:
        """Z as a solver factors it, and its values as a tile.

        If one panel holds all its columns, a single factorisation is quicker than one for each run.
        """
        columns = self.by_run.as_one_run() if self.rank <= PANEL else self.by_run
        return columns, as_tile(columns.values)

    @cached_property
    def analysis(self) -> Operator:
        """(Z′Z)⁻¹Z′, which takes series to their least-squares coefficients."""
        # The shared columns are orthonormal, and orthogonal to the others, so each run is alone.
        dual = self.by_run.with_values(self.by_run.values.copy())
        for block in dual.blocks:
            local = dual.local(block)
            gram = local.T @ local
            gram[np.abs(gram) < _ORTHOGONAL] = 0  # or rounding would fill in the zeros of Z′
            local[:] = np.linalg.solve(gram, local.T).T
        return dual.transposed_operator()

    @cached_property
    def removal(self) -> Operator:
        """−Z, which takes coefficients to minus the fitted series."""
        return self.by_run.scaled(-1).operator()

    @cached_property
    def beta(self) -> Operator:
        """``to_beta`` as an operator."""
        return multiplier(self.to_beta)


def _null_space(unit_columns: Floats) -> Floats:
    """Orthonormal rows, dependencies × columns, for the combinations of columns that vanish."""
    triangle = np.linalg.qr(unit_columns, mode="r")
    singular_values = np.linalg.svd(triangle, compute_uv=False)
    rank = int((singular_values >= COLLINEAR * singular_values[0]).sum())
    if rank == unit_columns.shape[1]:
        return np.zeros((0, rank))
    _, _, right_vectors = np.linalg.svd(triangle)
    return right_vectors[rank:]


def _independent_columns(null_space: Floats) -> Bools:
    """Drop one column for each dependency, by Gaussian elimination with complete pivoting."""
    keep = np.ones(null_space.shape[1], bool)
    remaining = null_space.copy()
    for _ in range(len(null_space)):
        row, column = np.unravel_index(np.abs(remaining).argmax(), remaining.shape)
        keep[column] = False
        remaining -= np.outer(remaining[:, column], remaining[row] / remaining[row, column])
    return keep


class _Factors(NamedTuple):
    """Some unit-length columns of X, taken in this ``order``, are ``basis`` times ``triangle``."""

    basis: RunColumns
    triangle: RunTriangle
    order: Ints
    is_surely_regular: bool


def _brief_first(matrix: Floats, runs: Ints, chosen: Ints) -> tuple[Ints, Bools]:
    """The ``chosen`` columns, with the brief ones first, by onset; and which columns are brief."""
    first_rows, last_rows = row_spans(matrix)
    run_lengths = np.bincount(runs)[runs[first_rows]]
    longest_brief = np.minimum(_BRIEF_SHARE * len(matrix), run_lengths / 2)
    is_brief = (runs[first_rows] == runs[last_rows]) & (last_rows - first_rows < longest_brief)
    places = np.where(is_brief, first_rows, len(matrix))[chosen]
    return chosen[np.argsort(places, kind="stable")], is_brief


def _is_surely_regular(triangle: RunTriangle, columns: RunColumns) -> bool:
    """Whether bounds on their singular values show that unit-length ``columns`` are not collinear.

    That spares the singular values themselves, whose cost grows with the cube of the runs.
    """
    if np.abs(triangle.diagonal()).min() < COLLINEAR:
        return False
    largest_square = columns.values.shape[1]  # no run meets more columns than this
    return largest_square * triangle.inverse().sum_of_squares() < COLLINEAR**-2


def _factored(matrix: Floats, norms: Floats, runs: Ints, chosen: Ints) -> _Factors | None:
    """Z for the ``chosen`` columns of X. None if they outnumber the rows, in a run or in all."""
    by_onset, is_brief = _brief_first(matrix, runs, chosen)
    columns, order = RunColumns.gathered(matrix, runs, by_onset)
    is_wide = [block.n_local > len(columns.local(block)) for block in columns.blocks]
    if any(is_wide) or len(chosen) > len(matrix):
        return None
    for block in columns.blocks:
        columns.local(block)[:] /= norms[order[block.columns]]
    columns.shared[:] /= norms[order[columns.n_local :]]
    basis, triangle = columns.qr()
    is_regular = _is_surely_regular(triangle, columns)

    # Brief columns go back in as they are, which keeps their zeros.
    for block, diagonal, border in zip(
        columns.blocks, triangle.diagonals, triangle.borders, strict=True
    ):
        n_brief = int(is_brief[order[block.columns]].sum())
        of_brief = diagonal[:n_brief, :n_brief].copy()
        if n_brief and np.linalg.cond(of_brief) <= _BRIEF_CONDITION:
            basis.local(block)[:, :n_brief] = columns.local(block)[:, :n_brief]
            diagonal[:n_brief] = np.linalg.solve(of_brief, diagonal[:n_brief])
            border[:n_brief] = np.linalg.solve(of_brief, border[:n_brief])
    return _Factors(basis, triangle, order, is_regular)


def basis_of(matrix: Floats, runs: Ints) -> Basis:
    """The basis of ``matrix`` (n × m), whose row i lies in run ``runs[i]``."""
    n_columns = matrix.shape[1]
    norms = np.sqrt(column_dots(matrix, matrix))
    nonzero = np.flatnonzero(norms > 0)
    factors = _factored(matrix, norms, runs, nonzero)
    if not (factors and factors.is_surely_regular):
        unit_columns = matrix[:, nonzero] / norms[nonzero]
        dependencies = _null_space(unit_columns)
        if len(dependencies):
            return _singular_basis(matrix, norms, runs, dependencies)
    assert factors
    # The unit-length columns are Z·U, so S is U times the norms.
    to_beta = np.zeros((n_columns, len(nonzero)))
    to_beta[factors.order] = factors.triangle.inverse().dense() / norms[factors.order, None]
    log_scale = 2 * np.log(np.abs(factors.triangle.diagonal()) * norms[factors.order]).sum()
    return Basis(factors.basis, to_beta, float(log_scale), norms, np.zeros((0, n_columns)))


def _singular_basis(matrix: Floats, norms: Floats, runs: Ints, dependencies: Floats) -> Basis:
    """The basis of a matrix whose nonzero columns, at unit length, have these ``dependencies``."""
    n_columns = matrix.shape[1]
    nonzero = np.flatnonzero(norms > 0)
    factors = _factored(matrix, norms, runs, nonzero[_independent_columns(dependencies)])
    assert factors
    basis = factors.basis

    # The unit-length columns are Z·coordinates, so S is the coordinates times the norms.
    root = basis.root().dense()
    coordinates = root @ (root.T @ basis.transposed_times(matrix[:, nonzero] / norms[nonzero]))
    orthonormal, triangle = np.linalg.qr(coordinates.T)
    to_beta = np.zeros((n_columns, basis.shape[1]))
    to_beta[nonzero] = orthonormal @ np.linalg.inv(triangle).T / norms[nonzero, None]
    singular_values = np.linalg.svd(coordinates * norms[nonzero], compute_uv=False)
    null_space = np.zeros((len(dependencies), n_columns))
    null_space[:, nonzero] = dependencies
    return Basis(basis, to_beta, 2 * float(np.log(singular_values).sum()), norms, null_space)


def spans(matrix: Floats, column: Floats) -> bool:
    """Whether ``column`` (rows) is a combination of those of ``matrix``, to rounding."""
    norms = np.linalg.norm(matrix, axis=0)
    unit_columns = matrix[:, norms > 0] / norms[norms > 0]
    residual = column - unit_columns @ np.linalg.lstsq(unit_columns, column, COLLINEAR)[0]
    return bool(np.linalg.norm(residual) <= _ROUNDED * np.linalg.norm(column))
