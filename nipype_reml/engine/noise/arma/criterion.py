"""The exact REML criterion (Patterson and Thompson 1971) at a value of (a, b).

For a design X of n rows and rank m, with P = R⁻¹ − R⁻¹X(X′R⁻¹X)⁻¹X′R⁻¹, it is

    (n − m)·log(y′Py) + log det R + log det X′R⁻¹X

P annihilates X, so y′Py can be taken from the least-squares residuals r, as ‖Wr‖² − ‖F′(WZ)′Wr‖².
Here W whitens, Z is the design's basis, and FF′ = (Z′R⁻¹Z)⁻¹. That is a *chain* of three operators,
and on residuals of unit length single precision is enough for them.

With slice-wise columns, Z spans those that all slices share, and each slice adds the rows U′ of
`engine.glm.slicewise` to the second operator.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks, groups, round_up
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.slicewise import Extension
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.native.operators import Chains, Operator
from nipype_reml.engine.native.tiles import PANEL
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.whitening import SharedSolver

Pair = tuple[float, float]  # (a, b)
Chain = tuple[Operator, Operator, Operator]

_SLICES_AT_ONCE = 24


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
    solver: SharedSolver | None  # kept only for slice-wise columns

    @property
    def nbytes(self) -> int:
        chain_bytes = sum(link.nbytes for link in self.chain)
        if self.solver is None:
            return chain_bytes
        # The solver has the same operators in double precision, and the basis as a tile.
        n_rows, width = self.solver.whitened_basis.values.shape
        return 3 * chain_bytes + 8 * n_rows * round_up(width, PANEL)

    def chains(self, extension: Extension | None) -> list[Chain]:
        """A chain of operators for each slice of the ``extension``, or just the shared chain."""
        if extension is None:
            return [self.chain]
        whitening, transposed, triangle = self.chain
        links = transposed.above_each(extension.orthonormal())
        return [(whitening, link, triangle) for link in links]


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
        self._slicewise = design.slicewise
        self._shared = design.slicewise.shared if design.slicewise else design.bases[0]
        self._counts = np.array([model.criterion_count(basis) for basis in design.bases])
        self.start_cache(cache_bytes)

    def start_cache(self, cache_bytes: int) -> None:
        """Forget the operators so far, and keep up to ``cache_bytes`` of them from now on."""
        self._parts: Memo[_SharedPart | None] = Memo(
            lambda part: part.nbytes if part else 0, cache_bytes
        )
        typical_bytes = 4 * self.design.timeline.n_rows * (50 + min(self.design.n_columns, 100))
        self.chains_at_once = int(np.clip(cache_bytes // (2 * typical_bytes), 4, 128))

    @property
    def has_overflowed(self) -> bool:
        """Whether more operators were built than the cache holds."""
        return self._parts.has_forgotten

    def _build(self, ab: Pair) -> _SharedPart | None:
        whitener = self._model.new_whitener(*ab, self.design.timeline, self._factors.get(ab))
        if whitener is None:
            return None
        basis = self._shared
        solver = SharedSolver(whitener, basis)
        penalty = float(self._model.criterion_penalty(solver))
        if self._model.restricted:
            penalty -= basis.log_scale  # the same at every point, and it could overflow
        single = whitener.operator.astype(np.float32)
        n_added = self._slicewise.added.shape[1] if self._slicewise else 0
        chain = single, solver.projection(np.float32), solver.transposed_root(np.float32, n_added)
        return _SharedPart(chain, penalty, solver if self._slicewise else None)

    def _part(self, ab: Pair) -> _SharedPart | None:
        return self._parts.get(ab, lambda: self._build(ab))

    def _extension(self, part: _SharedPart, slices: Ints) -> Extension | None:
        if self._slicewise is None or part.solver is None:
            return None
        return Extension(self._slicewise, part.solver, slices)

    def _weights(self, part: _SharedPart, slices: Ints, extension: Extension | None) -> Floats:
        penalties = np.full(len(slices), part.penalty)
        if extension and self._model.restricted:
            penalties += extension.log_dets()
        return np.exp(penalties / self._counts[slices])

    def weights(self, ab: Pair) -> Floats | None:
        """Each slice's factor from y′Py to the score. None where truncation leaves R indefinite."""
        part = self._part(ab)
        if part is None:
            return None
        slice_chunks = chunks(np.arange(self.design.n_slices), _SLICES_AT_ONCE)
        weights = [
            self._weights(part, chunk, self._extension(part, chunk)) for chunk in slice_chunks
        ]
        return np.concatenate(weights)

    def candidate(self, ab: Pair, slice_index: int) -> Candidate | None:
        """The operators and the weight of (a, b) in one slice. None where R is indefinite."""
        part = self._part(ab)
        if part is None:
            return None
        slices = np.array([slice_index])
        extension = self._extension(part, slices)
        return Candidate(part.chains(extension)[0], self._weights(part, slices, extension)[0])

    def energies(
        self, units: Floats, slices: Ints, requests: Sequence[tuple[Pair, Ints]]
    ) -> tuple[Floats, Floats]:
        """y′Py, and what the design explains of ‖Wr‖², for chosen voxels at each (a, b).

        Parameters
        ----------
        units : (voxels, rows) array of float32
            Least-squares residuals of unit length.
        slices : (voxels,) array of int
            The slice of each voxel.
        requests : sequence of ((a, b), voxels)
            R must be positive definite at each (a, b). The results follow in this order.
        """

        def listings() -> Iterator[tuple[Chain, Ints, Ints]]:
            """Each chain, its voxels, and their places in the results."""
            start = 0
            for ab, voxels in requests:
                by_slice: list[Ints] = [np.arange(len(voxels))]
                if self._slicewise:
                    by_slice = groups(slices[voxels])
                firsts = voxels[[places[0] for places in by_slice]]
                part = self._part(ab)
                assert part
                chains = part.chains(self._extension(part, slices[firsts]))
                for chain, places in zip(chains, by_slice, strict=True):
                    yield chain, voxels[places], start + places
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
