"""The voxels that a noise model is estimated from, which may not all be in memory at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks, groups
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Residuals, Series
from nipype_reml.engine.native.tiles import PANEL
from nipype_reml.engine.threads import Workers

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Batch:
    """Some voxels of one slice: their numbers in the sample, and their rows in ``series``."""

    voxels: Ints
    series: Series
    rows: Ints
    design: Design
    slice_index: int

    def residuals(self, fit: Callable[[Floats], Floats] | None = None) -> Residuals:
        """After least squares, unless another way to ``fit`` is given."""
        basis, kept = self.design.bases[self.slice_index], self.design.timeline.kept
        return Residuals(self.series, self.rows, kept, basis, fit or basis.analysis.__matmul__)


@dataclass(frozen=True)
class Sample:
    """``load`` gives the series of each of the ``spans``. Only ``usable`` voxels may be read."""

    design: Design
    slices: Ints
    usable: Bools
    spans: list[slice]
    load: Callable[[slice], Series]
    workers: Workers
    cache_bytes: int = 64 << 20

    def __len__(self) -> int:
        return len(self.slices)

    def _batches(self, span: slice, chosen: Ints, size: int) -> Iterator[Batch]:
        series, slices = self.load(span), self.slices[span]
        for group in groups(slices[chosen]):
            for rows in chunks(chosen[group], size):
                yield Batch(span.start + rows, series, rows, self.design, int(slices[rows[0]]))

    def map(
        self, work: Callable[[Batch], Outcome], where: Bools, size: int = PANEL
    ) -> Iterator[tuple[Ints, Outcome]]:
        """``work`` on the voxels ``where``, at most ``size`` at a time and in their order."""
        total = np.count_nonzero(where)
        for span in self.spans:
            if (chosen := np.flatnonzero(where[span])).size:
                batches = self._batches(span, chosen, size)
                for voxels, outcome in self.workers.map(partial(_labelled, work), batches):
                    self.workers.progress("noise", len(voxels) / total)
                    yield voxels, outcome


def _labelled(work: Callable[[Batch], Outcome], batch: Batch) -> tuple[Ints, Outcome]:
    return batch.voxels, work(batch)
