"""The voxels that a noise model is estimated from, which may not all be in memory at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
    """Some voxels of a sample that share one design matrix.

    Attributes
    ----------
    voxels : ndarray of int
        Their numbers in the sample.
    series : Series
        The part of the sample that is in memory.
    rows : ndarray of int
        Their numbers in ``series``.
    design : Design
    slice_index : int
        Their slice, which picks the design matrix.
    """

    voxels: Ints
    series: Series
    rows: Ints
    design: Design
    slice_index: int

    def residuals(self, fit: Callable[[Floats], Floats] | None = None) -> Residuals:
        """The residuals of ``fit``, which takes a tile of series to coefficients of the basis.

        The default is ordinary least squares.
        """
        basis = self.design.bases[self.slice_index]
        if fit is None:
            fit = basis.analysis.__matmul__
        return Residuals(self.series, self.rows, self.design.timeline.kept, basis, fit)


@dataclass(frozen=True)
class NoiseSample:
    """All the voxels of a fit, to be loaded a span at a time.

    Attributes
    ----------
    design : Design
    slices : ndarray of int, shape (voxels,)
        The slice of each voxel, which picks its design matrix.
    usable : ndarray of bool, shape (voxels,)
        The voxels that may be read.
    spans : list of slice
        Consecutive ranges of voxels, each of which fits in memory.
    load : callable
        Gives the series of one of the ``spans``.
    workers : Workers
    cache_bytes : int
        The memory that an estimator may use for factors that it needs again.
    """

    design: Design
    slices: Ints
    usable: Bools
    spans: list[slice]
    load: Callable[[slice], Series]
    workers: Workers
    cache_bytes: int = 64 << 20

    def __len__(self) -> int:
        return len(self.slices)

    def series_of(self, voxels: Ints) -> Floats:
        """Some voxels' series at the kept volumes: rows × voxels, in the order given."""
        kept = self.design.timeline.kept
        values = np.empty((len(kept), len(voxels)))
        for span in self.spans:
            places = np.flatnonzero((voxels >= span.start) & (voxels < span.stop))
            if places.size:
                series = self.load(span)
                for chunk in chunks(places, 4 * PANEL):
                    tile = series.tile(voxels[chunk] - span.start, kept)
                    values[:, chunk] = tile[:, : len(chunk)]
                del series  # before the next piece is read
        return values

    def _batches(self, span: slice, selected: Ints, size: int) -> Iterator[Batch]:
        """Batches of the ``selected`` voxels, which are numbered from the start of ``span``."""
        series = self.load(span)
        slices = self.slices[span]
        for same_slice in groups(slices[selected]):
            for rows in chunks(selected[same_slice], size):
                yield Batch(span.start + rows, series, rows, self.design, int(slices[rows[0]]))

    def map(
        self, work: Callable[[Batch], Outcome], where: Bools, size: int = PANEL
    ) -> Iterator[tuple[Ints, Outcome]]:
        """Apply ``work`` to the voxels that ``where`` marks, in batches of at most ``size``.

        Yields each batch's voxels and outcome. The voxels of one slice come in their order.
        """

        def work_on(batch: Batch) -> tuple[Ints, Outcome]:
            return batch.voxels, work(batch)

        n_selected = np.count_nonzero(where)
        for span in self.spans:
            selected = np.flatnonzero(where[span])
            if not selected.size:
                continue
            for voxels, outcome in self.workers.map(work_on, self._batches(span, selected, size)):
                self.workers.progress("noise", len(voxels) / n_selected)
                yield voxels, outcome
