"""A finished fit: all that contrasts need, and none of the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.contrasts import Contrast, Statistics, Tester
from nipype_reml.engine.design import Design
from nipype_reml.engine.noise import Noise

_VALUES_AT_ONCE = 1 << 17
_ROOT_BYTES = 16 << 20


class Rows(Protocol):
    """An array, or something on disk that gives rows like one."""

    def __getitem__(self, rows: Ints, /) -> Floats: ...


@dataclass(eq=False)
class Fit:
    """One entry for each fitted voxel; the arrays are those of `Estimates`.

    ``roots`` holds each batch's covariance root, where that takes little room.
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
    def dof(self) -> int:
        return self.design.dof - self.n_voxelwise

    @property
    def n_betas(self) -> int:
        return self.design.n_columns + self.n_voxelwise

    @cached_property
    def batches(self) -> list[Ints]:
        return self.noise.batches(np.arange(len(self)), self.slices, self.design.timeline)

    def _root(self, number: int) -> Floats:
        if number in self.roots:
            return self.roots[number]
        batch = self.batches[number]
        basis = self.design.bases[self.slices[batch[0]]]
        return basis.to_beta @ self.noise.solver(batch, basis, self.design.timeline).root

    def keep_roots(self) -> None:
        """Compute the roots now if they are few, so that later contrasts need no kernel."""
        if len(self.batches) * self.design.n_columns**2 * 8 > _ROOT_BYTES:
            return
        for number in range(len(self.batches)):
            if (root := self._root(number)).ndim > 2:
                return
            self.roots[number] = root

    def test(self, contrasts: Sequence[Contrast]) -> Iterator[tuple[Ints, list[Statistics]]]:
        """Some voxels at a time, with each contrast's statistics in them."""
        widest = max(self.n_betas, sum(len(contrast.rows) for contrast in contrasts))
        for number, batch in enumerate(self.batches):
            root = self._root(number)
            tester = Tester(contrasts, root, self.dof)
            size = len(batch) if root.ndim > 2 else _VALUES_AT_ONCE // widest + 1
            for voxels in chunks(batch, size):
                yield voxels, tester(self.records[voxels], self.sigma[voxels])
