"""A finished fit: all that contrasts need, and none of the data."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Protocol

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.contrasts import Contrast, Statistics, Tester
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import has_small_roots
from nipype_reml.engine.glm.regression import shared_by_slices
from nipype_reml.engine.glm.slicewise import Extension, SlicewiseBasis
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.stats.diagnostics import NOT_WHITE, share_not_white
from nipype_reml.engine.threads import Workers

_VALUES_AT_ONCE = 1 << 17
_ROOT_BYTES = 16 << 20
_BATCHES_TOGETHER = 32
# Batches are tested together only up to these sizes, because each voxel gets its own matrix.
_FEW_COLUMNS = 128
_FEW_ROWS = 8


class Rows(Protocol):
    """An array, or something on disk that gives rows like one."""

    def __getitem__(self, rows: Ints, /) -> Floats: ...


def _through_columns(
    times_root: Callable[[Floats], Floats], used: Bools
) -> Callable[[Floats], Floats]:
    """A cheaper ``times_root`` for rows that are zero outside the ``used`` columns.

    It solves once for those columns, and then only multiplies.
    """
    root = np.ascontiguousarray(times_root(np.eye(len(used))[used]))
    return lambda rows: rows[:, used] @ root


@dataclass(eq=False)
class Fit:
    """A fitted model. Its arrays are those of `Estimates`, with an entry for each voxel.

    A *batch* is a set of voxels that one solver serves. A *root* is a matrix F, columns × rank,
    with FF′ = (X′R⁻¹X)⁻¹. ``roots`` holds the roots by batch number, where they take little room.
    """

    design: Design
    noise: Noise
    slices: Ints
    n_voxelwise: int
    records: Rows
    sigma: Floats
    criterion: Floats
    ljung_box: Floats
    ljung_box_dof: int
    roots: dict[int, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sigma)

    @property
    def _typical_basis(self) -> Basis:
        return self.design.bases[self.slices[len(self) // 2]]

    @cached_property
    def dof(self) -> int:
        """The residual degrees of freedom."""
        lost_dof = self.noise.model.lost_dof(self._typical_basis, self.design.timeline)
        return self.design.dof - self.n_voxelwise - lost_dof

    @property
    def n_betas(self) -> int:
        return self.design.n_columns + self.n_voxelwise

    @cached_property
    def batches(self) -> list[Ints]:
        return self.noise.batches(np.arange(len(self)), self.slices, self.design)

    def _times_roots(self, numbers: Sequence[int]) -> Iterator[Callable[[Floats], Floats]]:
        """For each of these batches, the function that multiplies rows of weights by F."""
        roots = {number: self.roots[number] for number in numbers if number in self.roots}
        missing = [number for number in numbers if number not in roots]
        slicewise = shared_by_slices(self.design, self.noise.model) if missing else None
        if slicewise:
            roots |= self._slicewise_roots(slicewise, missing)
        for number in numbers:
            if number in roots:
                yield roots[number].__rmatmul__
            else:
                yield self._solved_root(self.batches[number])

    def _slicewise_roots(self, basis: SlicewiseBasis, numbers: list[int]) -> dict[int, Floats]:
        """The roots of these batches, by number. Batches with the same noise share one solver."""
        firsts = np.array([self.batches[number][0] for number in numbers], int)
        timeline = self.design.timeline
        roots = {}
        for same_noise in self.noise.model.batches(self.noise.parameters[firsts], self.design):
            solver = self.noise.solver(firsts[same_noise], basis.shared, timeline)
            extension = Extension(basis, solver, self.slices[firsts[same_noise]])
            for place, root in zip(same_noise, extension.roots(), strict=True):
                roots[numbers[place]] = root
        return roots

    def _in_solver_order(self) -> Iterator[list[int]]:
        """The numbers of all the batches, some at a time, with those of equal noise together."""
        firsts = [batch[0] for batch in self.batches]
        same_noise = self.noise.model.batches(self.noise.parameters[firsts], self.design)
        for numbers in chunks(np.concatenate(same_noise), _BATCHES_TOGETHER):
            yield numbers.tolist()

    def _shared_roots(self, rows: Floats) -> Iterator[tuple[int, Floats]]:
        """Each batch's number, and ``rows`` times its root, where a batch's voxels share R."""
        for numbers in self._in_solver_order():
            for number, times_root in zip(numbers, self._times_roots(numbers), strict=True):
                yield number, times_root(rows)

    def _solved_root(self, batch: Ints) -> Callable[[Floats], Floats]:
        """The function that multiplies rows of weights by a batch's root, from a new solver."""
        basis = self.design.bases[self.slices[batch[0]]]
        solver = self.noise.solver(batch, basis, self.design.timeline)
        if self.noise.model.shared and has_small_roots(self.design):
            root = solver.times_root(basis.to_beta)
            return lambda rows: rows @ root
        return lambda rows: solver.times_root(rows @ basis.to_beta)

    def information_roots(self, rows: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield each batch's voxels, and ``rows`` (k × columns) times its root F.

        The product is k × rank, or voxels × k × rank if the voxels differ in R. Here FF′ is exactly
        (X′R⁻¹X)⁻¹, without any inflation for the uncertainty of R.
        """
        if self.noise.model.shared:
            yield from ((self.batches[number], root) for number, root in self._shared_roots(rows))
            return
        timeline = self.design.timeline
        for batch in self.batches:
            basis = self.design.bases[self.slices[batch[0]]]
            in_basis = self.noise.model.without_inflation(rows @ basis.to_beta, basis, timeline)
            yield batch, self.noise.solver(batch, basis, timeline).times_root(in_basis)

    def unscaled_covariance(self, rows: Floats) -> Callable[[Ints], Floats]:
        """A function from voxel numbers to C(X′R⁻¹X)⁻¹C′, voxels × k × k. C has the k ``rows``."""

        def of_each_voxel(voxels: Ints) -> Floats:
            covariance = np.zeros((len(voxels), len(rows), len(rows)))
            noise, slices = self.noise[voxels], self.slices[voxels]
            for batch in noise.batches(np.arange(len(voxels)), slices, self.design):
                root = self._solved_root(voxels[batch])(rows)
                covariance[batch] = root @ root.mT
            return covariance

        if not self.noise.model.shared:
            return of_each_voxel
        by_batch = np.empty((len(self.batches), len(rows), len(rows)))
        for number, root in self._shared_roots(rows):
            by_batch[number] = root @ root.T
        batch_of = np.zeros(len(self), int)
        for number, batch in enumerate(self.batches):
            batch_of[batch] = number
        return lambda voxels: by_batch[batch_of[voxels]]

    def adopt_roots(self, known: Mapping[Hashable, Floats]) -> None:
        """Take the roots that a `Fitter` has kept."""
        keys = (self.noise.solver_key(batch, self.slices) for batch in self.batches)
        self.roots = {number: known[key] for number, key in enumerate(keys) if key in known}

    def keep_roots(self) -> None:
        """Compute the roots now if they are few, so that later contrasts need no kernel."""
        identity = np.eye(self.design.n_columns)
        are_few = len(self.batches) * identity.nbytes <= _ROOT_BYTES
        if self.noise.model.shared and are_few and has_small_roots(self.design):
            self.roots = dict(sorted(self._shared_roots(identity), key=itemgetter(0)))
        else:
            self.roots = {}  # what a file holds must not depend on the memory cap

    def dofs(self, contrasts: Sequence[Contrast]) -> list[float]:
        """Each test's denominator degrees of freedom: `dof`, unless the noise model lowers it."""
        rule = self.noise.model.dof_rule(self._typical_basis, self.design.timeline, self.dof)
        return [rule(contrast.joint) if len(contrast.joint) else self.dof for contrast in contrasts]

    def row_dofs(self, contrast: Contrast) -> list[float]:
        """The degrees of freedom of the t of each row of a contrast."""
        rows = contrast.rows[:, None]
        return self.dofs([Contrast("", row, row[row.any(axis=1)]) for row in rows])

    def test(
        self, contrasts: Sequence[Contrast], workers: Workers
    ) -> Iterator[tuple[Ints, list[Statistics]]]:
        """Yield the numbers of some voxels at a time, and each contrast's statistics in them."""
        widest = max(self.n_betas, sum(len(contrast.rows) for contrast in contrasts))
        dofs = self.dofs(contrasts)
        all_rows = np.vstack(
            [rows for contrast in contrasts for rows in (contrast.rows, contrast.joint)]
        )
        used = np.count_nonzero(all_rows, axis=0) > 0
        n_solves = sum(len(c.rows) + len(c.joint) * (len(c.rows) > 1) for c in contrasts)

        def test_batch(number: int) -> Iterator[tuple[Ints, list[Statistics]]]:
            (times_root,) = self._times_roots([number])
            if not self.noise.model.shared and 0 < used.sum() < n_solves:
                times_root = _through_columns(times_root, used)
            tester = Tester(contrasts, times_root, dofs)
            batch = self.batches[number]
            if not self.noise.model.shared:  # a small batch, which the thread can finish
                return iter([(batch, tester(self.records[batch], self.sigma[batch]))])
            size = _VALUES_AT_ONCE // widest + 1
            return ((v, tester(self.records[v], self.sigma[v])) for v in chunks(batch, size))

        def test_together(numbers: list[int]) -> Iterator[tuple[Ints, list[Statistics]]]:
            """Test many batches with one `Tester`.

            Slices make thousands of small batches, and a tester for each would take most of the
            time.
            """
            n_columns = self.design.n_columns
            identity = np.eye(n_columns)
            roots = np.zeros((len(numbers), n_columns, n_columns))
            for padded, times_root in zip(roots, self._times_roots(numbers), strict=True):
                root = times_root(identity)
                padded[:, : root.shape[1]] = root
            tester = Tester(contrasts, lambda rows: rows @ roots, dofs)
            batches = [self.batches[number] for number in numbers]
            voxels = np.concatenate(batches)
            places = np.repeat(np.arange(len(batches)), [len(batch) for batch in batches])
            return (
                (voxels[k], tester(self.records[voxels[k]], self.sigma[voxels[k]], places[k]))
                for k in chunks(np.arange(len(voxels)), _VALUES_AT_ONCE // widest + 1)
            )

        # The threads build the testers, which is most of the work where voxels have their own R.
        pool = Workers(1) if len(self.roots) == len(self.batches) else workers
        is_small = widest <= _FEW_COLUMNS and all(len(c.joint) <= _FEW_ROWS for c in contrasts)
        if self.design.n_slices > 1 and self.noise.model.shared and is_small:
            outcomes = pool.map(test_together, self._in_solver_order())
        else:
            outcomes = pool.map(test_batch, range(len(self.batches)))
        for tested in outcomes:
            yield from tested

    def statistics(self, contrast: Contrast, workers: Workers) -> Statistics:
        """The test of one contrast, in all the voxels at once."""
        effect, se, t = np.zeros((3, len(contrast.rows), len(self)))
        f, r2 = np.zeros((2, len(self)))
        for voxels, (part,) in self.test([contrast], workers):
            effect[:, voxels] = part.effect
            se[:, voxels] = part.se
            t[:, voxels] = part.t
            f[voxels] = part.f
            r2[voxels] = part.r2
        dof = contrast.numerator_dof, self.dofs([contrast])[0]
        return Statistics(effect, se, t, f, r2, dof, self.row_dofs(contrast))


def whiteness_advice(fit: Fit, auto: str = "-noise auto") -> str | None:
    """A warning that suggests ``auto``, if ARMA noise has clearly not whitened the residuals."""
    if not fit.noise.model.is_short:
        return None
    share = share_not_white(fit.design, fit.ljung_box)
    if share <= NOT_WHITE:
        return None
    return (
        f"The whitened residuals are not white in {share:.0%} of the time series (Ljung-Box, "
        f"p < 0.001), so p-values may be too small. Consider {auto}"
    )
