"""The BOLD data of one fit: which voxels to use, and their series a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import VoxelRegressor
from nipype_reml.engine.noise.registry import resolve
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.masks import read_mask
from nipype_reml.io.stored.fits import slices_of
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.masked_series import MaskedSeries, StoredSeries, read_series
from nipype_reml.stages.data.memory import budget_for, workers_for
from nipype_reml.stages.products.noise_map import family_in_use

# Without a mask, FDR curves count only the brain, if the grid and the brain are this large.
_LEAST_GRID_SIDE = 16
_LEAST_BRAIN_VOXELS = 100
_DSORT_TILE_VOXELS = 256


@dataclass(frozen=True)
class Inputs:
    """The datasets of a fit, with their headers checked against one another and the design."""

    dataset: Dataset
    mask: Bools | None
    dsort: list[Dataset]


def open_bold(options: Options) -> Dataset:
    """Open the time series of -input, joined in time. No voxel is read yet."""
    if not options.bold:
        raise InputError("no time series is given: name it with -input")
    return open_dataset(options.bold)


def _require_length(dataset: Dataset, design: Design, role: str) -> None:
    n_volumes = design.timeline.n_volumes
    if len(dataset) == n_volumes:
        return
    message = (
        f"{role} {dataset.name} has {counted(len(dataset), 'volume')}, "
        f"but the design is for {n_volumes}"
    )
    if dataset.space.kind == "table" and dataset.space.size == n_volumes:
        message += ". Each row of a 1D file is one time series; add ' to its name to transpose it"
    raise InputError(message)


def check_inputs(dataset: Dataset, design: Design, options: Options) -> Inputs:
    """Open the mask and the -dsort images, and check that they, the data and the design agree."""
    space = dataset.space
    _require_length(dataset, design, "input")
    if design.slice_columns is not None and design.n_slices != space.shape[2]:
        raise InputError(
            f"input {dataset.name} has {counted(space.shape[2], 'slice')}, "
            f"but the design is for {design.n_slices}"
        )
    joins_within_runs = set(dataset.run_starts) - set(design.timeline.run_starts.tolist())
    if joins_within_runs:
        log.warning(
            "an input file begins at volume %d, but no run of the design starts there, "
            "so the noise is modelled as continuous across the two files",
            min(joins_within_runs),
        )
    if options.automask and space.kind != "volume":
        raise InputError(f"-automask needs volume data, but {dataset.name} has {space}")
    dsort = [conformed(open_dataset(name), space, dataset.name, "-dsort") for name in options.dsort]
    for regressor in dsort:
        _require_length(regressor, design, "-dsort")
    if design.dof <= len(dsort):
        raise InputError("with -dsort, the design leaves no degrees of freedom")
    mask = read_mask(options.mask, space, dataset.name) if options.mask else None
    return Inputs(dataset, mask, dsort)


def _intensity(dataset: Dataset, power: int, workers: Workers) -> Floats:
    """Each voxel's mean absolute value (``power`` 1) or root mean square (``power`` 2).

    NaN and infinity add nothing to the sum. The result is zero only if all the values are.
    """
    total = np.zeros(dataset.space.size)
    nonzero = np.zeros(dataset.space.size, bool)
    for index in range(len(dataset)):
        values = np.abs(dataset.volume(index), dtype=np.float64)
        nonzero |= values != 0
        values[~np.isfinite(values)] = 0
        total += values if power == 1 else values * values
        workers.progress("survey", 1 / len(dataset))
    intensity = (total / len(dataset)) ** (1 / power)
    floor = np.where(nonzero, np.finfo(float).tiny, 0)
    return np.maximum(intensity, floor)


def _brain_mask(dataset: Dataset, intensity: Floats) -> Bools:
    from nipype_reml.engine.spatial.automask import automask

    volume = dataset.space.grid_of(intensity.astype(np.float32))
    return automask(volume).ravel(order="F")


def _noise_bytes(options: Options, design: Design, n_voxels: int) -> int:
    """The memory that the noise model needs beyond the fit's own overhead."""
    family = family_in_use(options)
    if not (family and family.memory):
        return 0
    return resolve(family.memory)(design.timeline, n_voxels, workers_for(options).jobs)


class Bold:
    """The data of one fit. Creating it reads them, into memory or into a temporary file.

    Attributes
    ----------
    voxels : int array
        The flat index of each voxel to fit: those of the mask that are finite, and not all
        zero, at the kept volumes.
    slices : int array
        For each of those voxels, the slice whose design matrix applies to it.
    series : MaskedSeries or StoredSeries
        Their time series.
    budget : Budget
        How the memory is divided.
    """

    def __init__(self, inputs: Inputs, design: Design, options: Options, workers: Workers) -> None:
        dataset = inputs.dataset
        self.name = dataset.name
        self.space = dataset.space
        self.design = design
        self._inputs = inputs
        self._workers = workers
        self._demean = not options.nodmbase
        self._rms: Floats | None = None  # known only if there is no mask

        mask = inputs.mask
        if options.automask:
            mask = _brain_mask(dataset, _intensity(dataset, 1, workers))
        elif mask is None:
            self._rms = _intensity(dataset, 2, workers)
            mask = self._rms > 0
        voxels = np.flatnonzero(mask)
        self._require_voxels(voxels)

        held_bytes = sum(image.held_bytes for image in (dataset, *inputs.dsort))
        noise_bytes = _noise_bytes(options, design, len(voxels)) if options.maxmem else 0
        is_mapped = dataset.by_voxel is not None
        self.budget = budget_for(
            options, design, len(voxels), self.space.size, held_bytes, noise_bytes, is_mapped
        )
        self._in_memory = not options.maxmem or self.budget.piece_voxels >= len(voxels)
        self.series = self._read(dataset, voxels)

        usable = self._usable_voxels()
        self.series.keep(usable)
        self.voxels = voxels[usable]
        self._require_voxels(self.voxels)
        self.slices = slices_of(self.voxels, self.space, design)

    def count(self, number: int | np.integer) -> str:
        """A number with the unit of this space, such as "3 voxels", for messages."""
        return counted(int(number), self.space.unit)

    def _require_voxels(self, voxels: Ints) -> None:
        if not len(voxels):
            raise InputError(
                f"{self.name}: there is nothing to fit, "
                f"because no selected {self.space.unit} holds finite, nonzero data"
            )

    def _read(self, dataset: Dataset, voxels: Ints) -> MaskedSeries | StoredSeries:
        kept = self.design.timeline.kept
        return read_series(dataset, voxels, kept, self._in_memory, self._workers)

    def _usable_voxels(self) -> Bools:
        """Which of the voxels that were read can be fitted. The others are reported."""
        finite = self.series.finite
        nonzero = self.series.nonzero
        n_not_finite = np.count_nonzero(~finite)
        if n_not_finite:
            log.warning("%s: left out %s with NaN or infinity", self.name, self.count(n_not_finite))
        n_zero = np.count_nonzero(finite & ~nonzero)
        if n_zero:
            log.info("%s: left out %s of the mask with only zeros", self.name, self.count(n_zero))
        return finite & nonzero

    @cached_property
    def fdr_voxels(self) -> Bools:
        """For each of `voxels`, whether FDR curves count it.

        All count, unless there is no mask and the volume is large enough for an automask.
        """
        if self._rms is not None and min(self.space.shape) >= _LEAST_GRID_SIDE:
            brain = _brain_mask(self._inputs.dataset, self._rms)
            if np.count_nonzero(brain) >= _LEAST_BRAIN_VOXELS:
                return brain[self.voxels]
        return np.ones(len(self.voxels), bool)

    def spans(self) -> Iterator[slice]:
        """The ranges of `voxels` to take one after another. Each fits in memory."""
        piece_voxels = self.budget.piece_voxels
        n_voxels = len(self.voxels)
        for start in range(0, n_voxels, piece_voxels):
            yield slice(start, min(start + piece_voxels, n_voxels))

    @property
    def sample(self) -> NoiseSample:
        """The data in the form that the noise estimators take."""
        usable = np.ones(len(self.voxels), bool)
        return NoiseSample(
            self.design,
            self.slices,
            usable,
            list(self.spans()),
            self.series.piece,
            self._workers,
            self.budget.cache_bytes,
        )

    def _read_dsort(self, dataset: Dataset) -> tuple[MaskedSeries | StoredSeries, Floats]:
        """A voxelwise regressor's series, and their mean over the voxels, of shape (volumes,)."""
        kept = self.design.timeline.kept
        regressor = self._read(dataset, self.voxels)
        n_not_finite = np.count_nonzero(~regressor.finite)
        if n_not_finite:
            raise InputError(
                f"-dsort {dataset.name}: "
                f"it holds NaN or infinity in {self.count(n_not_finite)} to be fitted"
            )
        total = np.zeros(len(kept))
        n_constant = 0
        for span in self.spans():
            series = regressor.piece(span)
            for start in range(0, len(series), _DSORT_TILE_VOXELS):
                voxels = np.arange(start, min(start + _DSORT_TILE_VOXELS, len(series)))
                tile = series.tile(voxels, kept)[:, : len(voxels)]  # without its padding
                total += tile.sum(axis=1)
                n_constant += int(np.count_nonzero((tile == tile[0]).all(axis=0)))
            del series  # before the next piece is read
        if n_constant:
            log.warning(
                "-dsort %s is constant in %s: its mean time series is used there",
                dataset.name,
                self.count(n_constant),
            )
        mean = np.zeros(len(dataset))
        mean[kept] = total / len(self.voxels)
        return regressor, mean

    @cached_property
    def _dsort(self) -> list[tuple[MaskedSeries | StoredSeries, Floats]]:
        return [self._read_dsort(dataset) for dataset in self._inputs.dsort]

    def regressors(self, span: slice) -> list[VoxelRegressor]:
        """The -dsort regressors of the voxels in ``span``."""
        regressors = []
        for series, mean in self._dsort:
            piece = series.piece(span)
            regressors.append(VoxelRegressor(piece.values, piece.offsets, mean, self._demean))
        return regressors


def load_bold(design: Design, options: Options, workers: Workers) -> Bold:
    """Open, check and read the data that the options name."""
    inputs = check_inputs(open_bold(options), design, options)
    return Bold(inputs, design, options, workers)
