"""The exact criterion at a value of (a, b).

It is (n − m)·log(y′Py) + log det R + log det X′R⁻¹X. P annihilates X, so y′Py can be taken from
the least-squares residuals r, as ‖Wr‖² − ‖F′(WZ)′Wr‖². That is three operators in a row, and on
residuals of unit length single precision is enough for them.

Z spans the columns that all slices share. The columns E that one slice adds enter afterwards, by
the Frisch-Waugh-Lovell theorem. Let UL′ be the part of WE that WZ does not explain, with U
orthonormal and L triangular. Then y′Py falls by ‖U′Wr‖², and log det X′R⁻¹X grows by log det LL′.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks, groups, round_up
from nipype_reml.engine.glm.basis import Basis, basis_of
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.native.operators import Chains, Operator, multiplier
from nipype_reml.engine.native.tiles import BLOCK, PANEL, as_tile
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.whitening import SharedSolver

Pair = tuple[float, float]  # (a, b)
Chain = tuple[Operator, Operator, Operator]


class Candidate(NamedTuple):
    """One (a, b) under one slice's design.

    y′Py·``weight`` ranks candidates as the criterion does, with no logarithm. We call it the score.
    """

    chain: Chain
    weight: float


@dataclass(frozen=True)
class _SharedPart:
    """What all slices have in common at one (a, b)."""

    chain: Chain
    penalty: float
    whitener: Operator | None = None  # in double precision; only for slice-wise columns
    orthonormal: Floats | None = None  # WZF; likewise

    @property
    def nbytes(self) -> int:
        parts = (*self.chain, self.whitener, self.orthonormal)
        return sum(part.nbytes for part in parts if part is not None)


def _added_columns(design: Design, shared: Basis) -> Floats:
    """Orthonormal columns for what each slice adds to the shared ones: slices × rows × k.

    Where a slice's columns are collinear, its last ones are zero.
    """
    if design.slice_columns is None:
        return np.zeros((1, design.timeline.n_rows, 0))
    orthonormal = np.linalg.qr(shared.columns)[0]
    added = np.zeros(design.slice_columns.shape)
    for result, columns, basis in zip(added, design.slice_columns, design.bases, strict=True):
        norms = np.linalg.norm(columns, axis=0)
        unit_columns = columns / np.where(norms > 0, norms, 1)
        remainder = unit_columns - orthonormal @ (orthonormal.T @ unit_columns)
        n_added = max(basis.rank - shared.rank, 0)
        result[:, :n_added] = np.linalg.svd(remainder, full_matrices=False)[0][:, :n_added]
    return added


def _with_identity(triangle: Floats, size: int) -> Floats:
    """The last link, for inputs that `Operator.above_each` has given ``size`` more rows."""
    n_rows, n_columns = triangle.shape
    first_column = round_up(n_columns, BLOCK)
    extended = np.zeros((n_rows + size, first_column + size))
    extended[:n_rows, :n_columns] = triangle
    extended[n_rows:, first_column:] = np.eye(size)
    return extended


class Criterion:
    """Builds the operators of any (a, b) for one design, and keeps recent ones.

    Parameters
    ----------
    design : Design
    model : Arma11
    factors : mapping
        Cholesky factors of R that are known already, by (a, b).
    cache_bytes : int
        The memory that the operators may take.
    """

    def __init__(
        self, design: Design, model: Arma11, factors: Mapping[Pair, Floats], cache_bytes: int
    ) -> None:
        self.design = design
        self._model = model
        self._factors = factors
        if design.slice_columns is None:
            self._shared = design.bases[0]
        else:
            self._shared = basis_of(design.matrix, design.timeline.runs)
        self._added = _added_columns(design, self._shared)
        n_rows = design.timeline.n_rows
        counts = [basis.dof if model.restricted else n_rows for basis in design.bases]
        self._counts = np.array(counts)
        self._parts: Memo[_SharedPart | None] = Memo(
            lambda part: part.nbytes if part else 0, cache_bytes
        )
        typical_bytes = 4 * n_rows * (50 + min(design.n_columns, 100))
        self.chains_at_once = int(np.clip(cache_bytes // (2 * typical_bytes), 4, 128))

    def _build(self, ab: Pair) -> _SharedPart | None:
        whitener = self._model.new_whitener(*ab, self.design.timeline, self._factors.get(ab))
        if whitener is None:
            return None
        basis = self._shared
        solver = SharedSolver(whitener, basis)
        penalty = float(self._model.criterion_terms(solver, basis)[1])
        if self._model.restricted:
            penalty -= basis.log_scale  # the same at every point, and it could overflow
        single = whitener.operator.astype(np.float32)
        transposed = multiplier(basis.aligned(solver.whitened_basis.T), np.float32)
        triangle = basis.aligned(solver.root).T
        n_added = self._added.shape[2]
        if not n_added:
            return _SharedPart((single, transposed, multiplier(triangle, np.float32)), penalty)
        chain = single, transposed, multiplier(_with_identity(triangle, n_added), np.float32)
        return _SharedPart(chain, penalty, whitener.operator, solver.whitened_basis @ solver.root)

    def _part(self, ab: Pair) -> _SharedPart | None:
        return self._parts.get(ab, lambda: self._build(ab))

    def _unexplained(self, part: _SharedPart, slices: Ints) -> tuple[Floats, Floats]:
        """UL′ and L for each of the slices."""
        assert part.whitener and part.orthonormal is not None
        added = self._added[slices]
        n_slices, n_rows, n_added = added.shape
        tile = part.whitener @ as_tile(np.hstack(list(added)))
        whitened = tile[:, : n_slices * n_added].reshape(n_rows, n_slices, n_added).swapaxes(0, 1)
        unexplained = whitened - part.orthonormal @ (part.orthonormal.T @ whitened)
        gram = unexplained.mT @ unexplained
        is_zero = ~gram.any(axis=1)
        gram += is_zero[:, None] * np.eye(n_added)
        return unexplained, np.linalg.cholesky(gram)

    def _weights(self, part: _SharedPart, slices: Ints, lower: Floats | None = None) -> Floats:
        penalties = np.full(len(slices), part.penalty)
        if lower is not None and self._model.restricted:
            penalties += 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.exp(penalties / self._counts[slices])

    def weights(self, ab: Pair) -> Floats | None:
        """The candidate's weight in every slice. None where truncation leaves R indefinite."""
        part = self._part(ab)
        if part is None:
            return None
        n_slices, _, n_added = self._added.shape
        if not n_added:
            return self._weights(part, np.arange(n_slices))
        some_slices = chunks(np.arange(n_slices), max(PANEL // n_added, 1))
        return np.concatenate(
            [self._weights(part, some, self._unexplained(part, some)[1]) for some in some_slices]
        )

    def candidates(self, ab: Pair, slices: Ints) -> list[Candidate]:
        """One for each of the slices; or none, where truncation leaves R indefinite."""
        part = self._part(ab)
        if part is None:
            return []
        if not self._added.shape[2]:
            return [Candidate(part.chain, weight) for weight in self._weights(part, slices)]
        unexplained, lower = self._unexplained(part, slices)
        whitening, transposed, triangle = part.chain
        extended = transposed.above_each(np.linalg.inv(lower) @ unexplained.mT)
        weights = self._weights(part, slices, lower)
        return [
            Candidate((whitening, link, triangle), weight)
            for link, weight in zip(extended, weights, strict=True)
        ]

    def energies(
        self, units: Floats, slices: Ints, requests: Sequence[tuple[Pair, Ints]]
    ) -> tuple[Floats, Floats]:
        """y′Py, and what the design explains of ‖Wr‖², for chosen voxels at each (a, b).

        Parameters
        ----------
        units : (voxels, rows) array of float32
            Least-squares residuals of unit length.
        slices : (voxels,) array of int
            The slice of each.
        requests : sequence of ((a, b), voxels)
            R must be positive definite at each (a, b). The results follow in this order.
        """

        def listings() -> Iterator[tuple[Chain, Ints, Ints]]:
            """Each chain, its voxels, and their places in the results."""
            start = 0
            for ab, voxels in requests:
                if self.design.n_slices == 1:
                    by_slice = [np.arange(len(voxels))]
                else:
                    by_slice = groups(slices[voxels])
                firsts = voxels[[places[0] for places in by_slice]]
                for candidate, places in zip(
                    self.candidates(ab, slices[firsts]), by_slice, strict=True
                ):
                    yield candidate.chain, voxels[places], start + places
                start += len(voxels)

        energies = np.empty((3, sum(len(voxels) for _, voxels in requests)))
        remaining = listings()
        while batch := list(islice(remaining, self.chains_at_once)):
            chains, voxel_lists, places = zip(*batch, strict=True)
            counts = [len(voxels) for voxels in voxel_lists]
            listed = Chains(chains).listed_energies(units, np.concatenate(voxel_lists), counts)
            energies[:, np.concatenate(places)] = listed
        whitened, _, explained = energies
        return whitened - explained, explained
