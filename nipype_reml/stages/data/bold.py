"""The BOLD data of one fit: which voxels to use, and their series a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import VoxelRegressor
from nipype_reml.engine.noise.sample import Sample
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import conformed, open_dataset, read_mask
from nipype_reml.io.stored.fits import slices_of
from nipype_reml.stages.data.masked_series import MaskedSeries
from nipype_reml.stages.data.memory import budget_for
from nipype_reml.stages.definition.options import Options


@dataclass(frozen=True)
class Inputs:
    """The datasets of a fit, with their headers checked against one another and the design."""

    dataset: Dataset
    mask: Bools | None
    dsort: list[Dataset]


def open_bold(options: Options) -> Dataset:
    if not options.bold:
        raise InputError("no time series is given: name it with -input")
    return open_dataset(options.bold)


def _require_length(dataset: Dataset, design: Design, role: str) -> None:
    if len(dataset) != design.timeline.n_volumes:
        across = dataset.space.kind == "table" and dataset.space.size == design.timeline.n_volumes
        hint = ". Each row of a 1D file is one series; add ' to its name to transpose it" * across
        raise InputError(
            f"{role} {dataset.name} has {counted(len(dataset), 'volume')}, "
            f"but the design is for {design.timeline.n_volumes}{hint}"
        )


def check_inputs(dataset: Dataset, design: Design, options: Options) -> Inputs:
    space = dataset.space
    _require_length(dataset, design, "input")
    if design.slice_columns is not None and design.n_slices != space.shape[2]:
        raise InputError(
            f"input {dataset.name} has {counted(space.shape[2], 'slice')}, "
            f"but the design is for {design.n_slices}"
        )
    if unknown := sorted(set(dataset.part_starts) - set(design.timeline.run_starts.tolist())):
        log.warning(
            "an input file begins at volume %d, where the design starts no run: "
            "noise is taken to be correlated across that join",
            unknown[0],
        )
    if options.automask and space.kind != "volume":
        raise InputError(f"-automask needs a volume, but {dataset.name} has {space}")
    dsort = [conformed(open_dataset(name), space, dataset.name, "-dsort") for name in options.dsort]
    for regressor in dsort:
        _require_length(regressor, design, "-dsort")
    if design.dof <= len(dsort):
        raise InputError("with -dsort, the design leaves no degrees of freedom")
    mask = read_mask(options.mask, space, dataset.name) if options.mask else None
    return Inputs(dataset, mask, dsort)


def _survey(dataset: Dataset, power: int, workers: Workers) -> Floats:
    """Each voxel's mean of |value|^power, to the 1/power; zero only if all its values are."""
    total, seen = np.zeros(dataset.space.size), np.zeros(dataset.space.size, bool)
    for index in range(len(dataset)):
        values = np.abs(dataset.volume(index), dtype=np.float64)
        seen |= values != 0
        values[~np.isfinite(values)] = 0
        total += values if power == 1 else values * values
        workers.progress("survey", 1 / len(dataset))
    return np.maximum((total / len(dataset)) ** (1 / power), seen * np.finfo(float).tiny)


def _brain_mask(dataset: Dataset, intensity: Floats) -> Bools:
    from nipype_reml.engine.spatial.automask import automask

    return automask(dataset.space.grid_of(intensity.astype(np.float32))).ravel(order="F")


class Bold:
    """``voxels`` are those in the mask that are finite, and not all zero, at the kept volumes."""

    def __init__(self, inputs: Inputs, design: Design, options: Options, workers: Workers) -> None:
        dataset, mask = inputs.dataset, inputs.mask
        self.name, self.space, self.design = dataset.name, dataset.space, design
        self._inputs, self._workers, self._demean = inputs, workers, not options.nodmbase
        self._rms: Floats | None = None
        if options.automask:
            mask = _brain_mask(dataset, _survey(dataset, 1, workers))
        elif mask is None:
            self._rms = _survey(dataset, 2, workers)
            mask = self._rms > 0
        voxels = np.flatnonzero(mask)
        self._require_some(voxels)
        held = sum(part.held_bytes for part in (dataset, *inputs.dsort))
        self.budget = budget_for(options, design, len(voxels), self.space.size, held)
        self._in_memory = self.budget.piece_voxels >= len(voxels)
        self.series = self._read(dataset, voxels)
        usable = self.series.finite & self.series.nonzero
        if broken := np.count_nonzero(~self.series.finite):
            log.warning("%s: left out %s with NaN or infinity", self.name, self.count(broken))
        if empty := np.count_nonzero(self.series.finite & ~usable):
            log.info("%s: left out %s of the mask with only zeros", self.name, self.count(empty))
        self.series.keep(usable)
        self.voxels = voxels[usable]
        self._require_some(self.voxels)
        self.slices = slices_of(self.voxels, self.space, design)

    def count(self, number: int | np.integer) -> str:
        return counted(int(number), self.space.unit)

    def _require_some(self, voxels: Ints) -> None:
        if not len(voxels):
            raise InputError(f"{self.name}: no {self.space.unit} to fit holds finite, nonzero data")

    def _read(self, dataset: Dataset, voxels: Ints) -> MaskedSeries:
        kept = self.design.timeline.kept
        return MaskedSeries(dataset, voxels, kept, self._in_memory, self._workers)

    @cached_property
    def fdr_voxels(self) -> Bools:
        """With no mask, FDR curves count only the brain, if the volume is large enough to tell."""
        if self._rms is not None and min(self.space.shape) > 15:
            brain = _brain_mask(self._inputs.dataset, self._rms)
            if np.count_nonzero(brain) >= 100:
                return brain[self.voxels]
        return np.ones(len(self.voxels), bool)

    def spans(self) -> Iterator[slice]:
        """Ranges of `voxels` that fit in memory."""
        size, count = self.budget.piece_voxels, len(self.voxels)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    @property
    def sample(self) -> Sample:
        usable, spans = np.ones(len(self.voxels), bool), list(self.spans())
        load, cache_bytes = self.series.piece, self.budget.cache_bytes
        return Sample(self.design, self.slices, usable, spans, load, self._workers, cache_bytes)

    def share(self, span: slice) -> Workers:
        return self._workers.part((span.stop - span.start) / len(self.voxels))

    def _dsort_column(self, dataset: Dataset) -> tuple[MaskedSeries, Floats]:
        """The regressor's series, and their mean over the voxels."""
        stored, kept = self._read(dataset, self.voxels), self.design.timeline.kept
        if broken := np.count_nonzero(~stored.finite):
            raise InputError(
                f"-dsort {dataset.name}: {self.count(broken)} to fit hold NaN or infinity"
            )
        total, constant = np.zeros(len(kept)), 0
        for span in self.spans():
            series = stored.piece(span)
            for start in range(0, len(series), 256):
                voxels = np.arange(start, min(start + 256, len(series)))
                tile = series.tile(voxels, kept)[:, : len(voxels)]
                total += tile.sum(axis=1)
                constant += int(np.count_nonzero((tile == tile[0]).all(axis=0)))
        if constant:
            log.warning(
                "-dsort %s is constant in %s: its mean series is used there",
                dataset.name,
                self.count(constant),
            )
        mean = np.zeros(len(dataset))
        mean[kept] = total / len(self.voxels)
        return stored, mean

    @cached_property
    def _dsort(self) -> list[tuple[MaskedSeries, Floats]]:
        return [self._dsort_column(dataset) for dataset in self._inputs.dsort]

    def regressors(self, span: slice) -> list[VoxelRegressor]:
        pieces = ((stored.piece(span), mean) for stored, mean in self._dsort)
        return [VoxelRegressor(s.values, s.offsets, mean, self._demean) for s, mean in pieces]


def load_bold(design: Design, options: Options, workers: Workers) -> Bold:
    return Bold(check_inputs(open_bold(options), design, options), design, options, workers)
