"""The design of a group model, and the voxels in which it can be fitted."""

import copy
import math
from collections.abc import Hashable, Sequence

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.estimability import ESTIMABLE, ColumnSpace
from nipype_reml.engine.group.grouping import Grouping
from nipype_reml.engine.group.methods import METHODS, MIN_COVERAGE, ROBUST
from nipype_reml.engine.stats.second_level import independent_rows
from nipype_reml.errors import InputError, counted

_SINGULAR = 1e-8
_VALUES_AT_ONCE = 1 << 18
_DESIGN_VALUES_AT_ONCE = 1 << 19  # where each voxel has its own, whitened design
_CACHED_VALUES = 1 << 15


def joint_rows(rows: Floats) -> list[int]:
    """The indices of a contrast's rows that are independent of earlier rows, at any scale."""
    return independent_rows(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _directions_within(basis: Floats, grouping: Grouping) -> Floats:
    """Orthonormal columns (rank × their number) that span what varies within the groups."""
    _, lengths, directions = np.linalg.svd(grouping.centred(basis), full_matrices=False)
    return directions[lengths > 100 * _SINGULAR].T


def _lie_in(rows: Floats, directions: Floats) -> bool:
    outside = rows - rows @ directions @ directions.T
    return bool((np.linalg.norm(outside, axis=1) <= ESTIMABLE * np.linalg.norm(rows, axis=1)).all())


def _require_nested(subjects: Grouping, blocks: Grouping) -> None:
    block_of: dict[int, int] = {}
    for subject, block in zip(subjects.of.tolist(), blocks.of.tolist(), strict=True):
        first = block_of.setdefault(subject, block)
        if first != block:
            raise InputError(
                f"the subject {subjects.labels[subject]!r} is in two blocks, "
                f"{blocks.labels[first]!r} and {blocks.labels[block]!r}. All of a subject's "
                "estimates must be in the same block"
            )


class GroupDesign:
    """A group design, with a row for each first-level estimate.

    It is fitted in an orthonormal ``basis`` Z, estimates × rank. The methods' argument ``covered``
    is voxels × estimates, and true where an estimate has a value.

    Parameters
    ----------
    matrix : ndarray, shape (estimates, columns)
        It may be singular.
    subjects : sequence, optional
        The subject of each estimate. By default every estimate is from a different subject.
    min_coverage : float
        The share of the subjects that must cover a voxel.
    blocks : sequence, optional
        The family or site of each estimate.
    n_outcomes : int
        How many values an estimate has in a voxel: one for each row of a first-level F contrast.
        They lie side by side along the voxels' axis, are fitted apart, and are tested together.

    Attributes
    ----------
    levels : dict of Grouping
        Those of "subject" and "block" that have a random intercept, the innermost first.
    units : Grouping
        The outermost grouping. Its members are independent of one another.
    noise_scales : ndarray, shape (estimates,), or None
        The root of each estimate's overall noise, if the subjects are weighed.
    """

    def __init__(
        self,
        matrix: Floats,
        subjects: Sequence[Hashable] | None = None,
        min_coverage: float = MIN_COVERAGE,
        blocks: Sequence[Hashable] | None = None,
        n_outcomes: int = 1,
    ) -> None:
        if not 0 <= min_coverage <= 1:
            raise InputError(
                f"the minimum coverage must be a fraction from 0 to 1, not {min_coverage}"
            )
        if not matrix.any():
            raise InputError("every column of the group design matrix is zero")
        self.matrix = matrix
        self.n_outcomes = n_outcomes
        self.noise_scales: Floats | None = None
        self._columns = ColumnSpace(matrix)
        limits.require_within(self._columns.rank, limits.GROUP_COLUMNS, "columns in a group design")
        self._set_basis(self._columns.basis)
        self.to_beta = self._columns.to_beta

        self.subjects = Grouping(range(len(matrix)) if subjects is None else subjects)
        self.n_subjects = self.subjects.count
        if len(matrix) <= self.rank or self.n_subjects < 2:
            raise InputError(
                f"too few subjects ({self.n_subjects:,}) for a design matrix with "
                f"{counted(self.rank, 'independent column')}"
            )
        self.least_subjects = max(math.ceil(min_coverage * self.n_subjects - 1e-9), 2)
        self.levels: dict[str, Grouping] = {}
        self.units = self.subjects
        self.within_directions: Floats = np.zeros((self.rank, 0))
        if self.subjects.has_repeats:
            self.levels["subject"] = self.subjects
            self.within_directions = _directions_within(self.basis, self.subjects)
        if blocks is not None:
            self._add_blocks(Grouping(blocks))
        if n_outcomes >= self.units.count:
            units = "blocks" if "block" in self.levels else "subjects"
            raise InputError(
                f"too few {units} ({self.units.count:,}) to test the {n_outcomes} rows of a "
                f"first-level F contrast together. There must be more {units} than rows"
            )

        # These sizes depend on the design alone, so that threads and memory change no rounding.
        n_slots = self.units.count * int(self.units.sizes.max())
        n_fitted = min(
            _VALUES_AT_ONCE // max(len(matrix), self.rank**2),
            _DESIGN_VALUES_AT_ONCE // (n_slots * self.rank),
        )
        self.block_size = n_fitted // n_outcomes + 1
        self.cached_voxels = _CACHED_VALUES // len(matrix) + 1

    def _add_blocks(self, blocks: Grouping) -> None:
        _require_nested(self.subjects, blocks)
        if blocks.count < 2:
            raise InputError(
                f"all the subjects are in one block, {blocks.labels[0]!r}, but the test is based "
                "on the variability between blocks, so it needs at least two"
            )
        if blocks.count < self.n_subjects:
            self.units = self.levels["block"] = blocks

    def _set_basis(self, basis: Floats) -> None:
        self.basis = basis
        self.rank = basis.shape[1]
        self._products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), self.rank**2)

    def with_basis(self, basis: Floats) -> "GroupDesign":
        """A copy with another ``basis``, which may have no columns.

        The copy can be fitted, but it knows no contrasts: only its ``basis`` and ``rank`` are new.
        """
        other = copy.copy(self)
        other._set_basis(basis)
        return other

    def with_noise(self, by_subject: Floats) -> "GroupDesign":
        """A copy in which each subject's variances are multiplied by their overall noise."""
        other = copy.copy(self)
        other.noise_scales = np.sqrt(by_subject)[self.subjects.of]
        return other

    @property
    def subject_weights(self) -> Floats | None:
        """The inverse of each subject's overall noise, if the subjects are weighed."""
        if self.noise_scales is None:
            return None
        return self.subjects.sums(self.noise_scales**-2) / self.subjects.sizes

    @property
    def holds_constant(self) -> bool:
        """Whether the columns can fit a constant."""
        fitted = self.basis @ self.basis.sum(axis=0)
        return bool(np.abs(fitted - 1).max() < _SINGULAR)

    @property
    def is_mean(self) -> bool:
        """Whether the model is a constant and nothing else."""
        return self.rank == 1 and self.holds_constant

    @property
    def is_independent(self) -> bool:
        """Whether every value in a voxel is independent of every other."""
        return not self.levels and self.n_outcomes == 1

    def is_change(self, rows: Floats) -> bool:
        """Whether differences within subjects are enough to estimate ``rows`` of the basis."""
        return _lie_in(rows, self.within_directions)

    def in_basis(self, rows: Floats) -> Floats:
        """A contrast's rows, as weights on the coefficients of the basis."""
        rows = self._columns.in_basis(rows)
        if "block" in self.levels:
            within_blocks = _directions_within(self.basis, self.units)
            fits_every_block = self.rank - within_blocks.shape[1] == self.units.count
            if fits_every_block and not _lie_in(rows, within_blocks):
                raise InputError(
                    f"the design matrix fits the mean of each of the {self.units.count} blocks "
                    "exactly, so the contrast is confounded with random differences between blocks"
                )
        return rows

    def gram(self, weights: Floats) -> Floats:
        """Z′WZ for the basis Z (rank × rank × voxels), from weights that are voxels × estimates."""
        return (weights @ self._products).T.reshape(self.rank, self.rank, len(weights))

    def count_subjects(self, covered: Bools) -> Ints:
        """How many subjects have an estimate in each voxel."""
        return np.asarray(np.count_nonzero(self.subjects.last_sums(covered), axis=1))

    def equal_weights(self, covered: Bools) -> Floats:
        """Weights (voxels × estimates) that add up to 1 over each subject's estimates."""
        if not self.subjects.has_repeats:
            return covered.astype(float)
        counts = self.subjects.last_sums(covered).clip(min=1)
        return covered / self.subjects.to_estimates(counts)

    def is_testable(self, covered: Bools) -> Bools:
        """Whether enough subjects cover a voxel, and they determine all the coefficients."""
        counts = covered.sum(axis=1)
        testable = (self.count_subjects(covered) >= self.least_subjects) & (counts > self.rank)
        partial = np.flatnonzero(testable & (counts < len(self.matrix)))
        eigenvalues = np.linalg.eigvalsh(self.gram(covered[partial].astype(float)).T)
        testable[partial] = eigenvalues[:, 0] > _SINGULAR
        return testable


def method_for(design: GroupDesign, asked: str | None, weighs_subjects: bool = False) -> str:
    """The method that was ``asked`` for, if it suits the design, or else the default.

    That is "mixed" for a plain mean of independent estimates, and "robust" otherwise. Under
    "mixed", a difference or a slope is too often significant if some subjects vary more than
    others.
    """
    if asked is None:
        is_plain_mean = design.is_mean and design.is_independent and not weighs_subjects
        return "mixed" if is_plain_mean else ROBUST
    if weighs_subjects and not METHODS[asked].is_robust:
        raise InputError(
            f"weighting the subjects by their overall noise needs the group method {ROBUST}. With "
            f"{asked}, it would give too many false positives"
        )
    if not (design.is_independent or METHODS[asked].allows_repeats):
        dependent = "the rows of an F contrast"
        if design.levels:
            dependent = f"the estimates of one {list(design.levels)[-1]}"
        raise InputError(
            f"the group method {asked} would treat {dependent} as independent. Use the group "
            f"method {ROBUST}"
        )
    return asked
