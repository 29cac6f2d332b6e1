"""A well-conditioned basis of the design's columns that keeps their zeros."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.native.operators import Operator, multiplier
from nipype_reml.engine.native.tiles import BLOCK, as_tile

COLLINEAR = 1e-7  # of the largest singular value, with columns scaled to unit length
_BRIEF_SHARE = 0.1  # a column that spans less of the rows than this is a trial or a spike
_BRIEF_CONDITION = 30.0  # what the single-precision scan can afford


@dataclass(frozen=True, eq=False)
class Basis:
    """X = ``columns`` · S, where ``columns`` (n × rank) has full rank.

    ``to_beta`` (m × rank) is the pseudo-inverse of S, and ``log_scale`` is log det SS′.
    The rows of ``null_space`` are the combinations of unit-length columns that vanish;
    all-zero columns have a zero ``norm`` and take no part in it.
    """

    columns: Floats
    to_beta: Floats
    log_scale: float
    norms: Floats
    null_space: Floats
    n_local: int  # the first columns, which each lie within one run

    @property
    def rank(self) -> int:
        return self.columns.shape[1]

    @property
    def dof(self) -> int:
        return len(self.columns) - self.rank

    @property
    def collinear(self) -> Bools:
        """The columns that take part in a dependency."""
        return np.asarray((np.abs(self.null_space) > 1e-4).any(axis=0))

    def aligned(self, rows: Floats) -> Floats:
        """``rows``, one for each column, with zero rows so that the shared ones start a block.

        A block of an operator costs as much as its longest row.
        """
        filler = np.zeros((-self.n_local % BLOCK, rows.shape[1]))
        return np.vstack([rows[: self.n_local], filler, rows[self.n_local :]])

    @cached_property
    def tile(self) -> Floats:
        return as_tile(self.columns)

    @cached_property
    def analysis(self) -> Operator:
        """Series to their least-squares coefficients."""
        return multiplier(np.linalg.solve(self.columns.T @ self.columns, self.columns.T))

    @cached_property
    def removal(self) -> Operator:
        """Coefficients to minus the fitted series."""
        return multiplier(-self.columns)

    @cached_property
    def beta(self) -> Operator:
        """Coefficients to the design's own betas."""
        return multiplier(self.to_beta)


def _null_space(unit_columns: Floats) -> Floats:
    triangle = np.linalg.qr(unit_columns, mode="r")
    values = np.linalg.svd(triangle, compute_uv=False)
    rank = int((values >= COLLINEAR * values[0]).sum())
    if rank == unit_columns.shape[1]:
        return np.zeros((0, rank))
    return np.linalg.svd(triangle)[2][rank:]


def _independent(null_space: Floats) -> Bools:
    """Drop one column for each dependency, by elimination with the largest pivot."""
    keep, rest = np.ones(null_space.shape[1], bool), null_space.copy()
    for _ in range(len(rest)):
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        keep[column] = False
        rest -= np.outer(rest[:, column], rest[row] / rest[row, column])
    return keep


def _extension(earlier: Floats, columns: Floats) -> Floats:
    """Orthonormal columns for what ``columns`` adds to ``earlier``."""
    return np.linalg.qr(np.hstack([earlier, columns]))[0][:, earlier.shape[1] :]


def _sparse_basis(columns: Floats, runs: Ints) -> tuple[Floats, int]:
    """Brief columns as they are, then each run's own columns, then those shared by runs."""
    nonzero = columns != 0
    first, last = nonzero.argmax(axis=0), len(columns) - 1 - nonzero[::-1].argmax(axis=0)
    local = runs[first] == runs[last]
    brief = local & (last - first < _BRIEF_SHARE * len(columns))
    if brief.any() and np.linalg.cond(columns[:, brief]) > _BRIEF_CONDITION:
        brief[:] = False
    in_time = np.flatnonzero(brief)[np.argsort(first[brief], kind="stable")]
    parts = [columns[:, in_time]]
    for run in sorted(set(runs[first[local & ~brief]].tolist())):
        own, rows = local & (runs[first] == run), runs == run
        part = np.zeros((len(columns), np.count_nonzero(own & ~brief)))
        part[rows] = _extension(columns[rows][:, own & brief], columns[rows][:, own & ~brief])
        parts.append(part)
    if not local.all():
        parts.append(_extension(np.hstack(parts), columns[:, ~local]))
    return np.hstack(parts), int(local.sum())


def basis_of(matrix: Floats, runs: Ints) -> Basis:
    """The basis of ``matrix`` (n × m), whose row i lies in run ``runs[i]``."""
    norms = np.linalg.norm(matrix, axis=0)
    present = norms > 0
    unit = matrix[:, present] / norms[present]
    dependencies = _null_space(unit)
    columns, n_local = _sparse_basis(unit[:, _independent(dependencies)], runs)
    coordinates = np.linalg.solve(columns.T @ columns, columns.T @ unit)
    rotation, triangle = np.linalg.qr(coordinates.T)
    to_beta = np.zeros((len(norms), columns.shape[1]))
    to_beta[present] = rotation @ np.linalg.inv(triangle).T / norms[present, None]
    if len(dependencies):
        log_scale = 2 * np.log(np.linalg.svd(coordinates * norms[present], compute_uv=False)).sum()
    else:
        log_scale = 2 * (np.log(np.abs(triangle.diagonal())).sum() + np.log(norms[present]).sum())
    null_space = np.zeros((len(dependencies), len(norms)))
    null_space[:, present] = dependencies
    return Basis(columns, to_beta, float(log_scale), norms, null_space, n_local)
