"""BoldPrep: the runs of one fit, masked, smoothed, scaled and joined.

Each input is read once. Which voxels to keep, and their means, are known only at the end of a run,
so the brain's voxels are stored in a temporary file until then. Memory would be no faster.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.native.calls import transpose
from nipype_reml.engine.spatial.regions import region_series
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, about, counted, listed, log
from nipype_reml.io.geometry import Geometry, smoothable
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.masks import NEAREST, read_mask, read_on_grid, rounded_if_scaled
from nipype_reml.io.meshes import read_meshes, side_of
from nipype_reml.io.spool import BLOCK_BYTES, BandStore
from nipype_reml.io.stored.series import write_series
from nipype_reml.io.text.decoding import read_text
from nipype_reml.io.text.lists import integer_list
from nipype_reml.options.fit import RESOURCES, options_for
from nipype_reml.options.study import PreparationOptions
from nipype_reml.stages.data.blur import Blur, blur_of
from nipype_reml.stages.data.memory import workers_within_cap
from nipype_reml.stages.definition.stage import (
    PathLike,
    Stage,
    Written,
    declared_inputs,
    file_input,
    files_input,
    output_folder,
    value_input,
)

_AGGREGATES = ("none", "mean", "pca")
_LEAST_RELATIVE_SIGNAL = 0.02  # of the 98th percentile of the voxels' root mean squares
_VOLUMES_PER_BATCH = 60  # between batches, an error or Ctrl-C can stop the threads
_CACHED_VALUES = 1 << 16  # this many are scaled and transposed at once
_THREAD_BYTES_PER_VOXEL = 24  # a whole volume as it is read, and its copies


def _stretches(volumes: range, length: int) -> list[range]:
    return [volumes[start : start + length] for start in range(0, len(volumes), length)]


class _Run:
    """Reads one run: the ``volumes`` of the joined data, at the brain's ``voxels``.

    It fills the run's rows of ``store`` (volumes × brain voxels), and sums the steady-state volumes
    for `mean_and_rms`.
    """

    def __init__(
        self, data: Dataset, volumes: range, unsteady: Sequence[int], voxels: Ints, store: BandStore
    ) -> None:
        self.volumes = volumes
        steady = [index for index in volumes if index not in unsteady]
        self.steady = steady or list(volumes)
        self._data = data
        self._voxels = voxels
        self._store = store
        self._total = np.zeros(len(voxels))
        self._squares = np.zeros(len(voxels))
        self._varies = np.zeros(len(voxels), bool)
        self._first: Floats | None = None

    def read(self, start: int, stop: int) -> None:
        """Read the volumes ``start`` to ``stop``, counted within the run. Call it in order."""
        for stretch in _stretches(self.volumes[start:stop], self._store.rows_at_once):
            rows = np.empty((len(stretch), len(self._voxels)), self._store.dtype)
            for index, row in zip(stretch, rows, strict=True):
                row[:] = self._data.volume(index).take(self._voxels, mode="clip")
                if index in self.steady:
                    self._add(row)
            self._store.write_rows(stretch.start, rows)

    def _add(self, values: Floats) -> None:
        if self._first is None:
            self._first = values.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            self._varies |= values != self._first
            doubles = values.astype(float)
            self._total += doubles
            doubles *= doubles
            self._squares += doubles

    def mean_and_rms(self) -> tuple[Floats, Floats]:
        """Each voxel's steady-state mean and root mean square; zero if constant or not finite."""
        is_usable = np.isfinite(self._squares) & self._varies
        mean = np.where(is_usable, self._total / len(self.steady), 0)
        return mean, np.where(is_usable, np.sqrt(self._squares / len(self.steady)), 0)


def _read_runs(runs: Sequence[_Run], workers: Workers) -> None:
    """Read the runs in parallel, a thread for each, since compressed files are read in order."""

    def read_batch(batch: tuple[_Run, int]) -> None:
        run, start = batch
        run.read(start, start + _VOLUMES_PER_BATCH)

    for start in range(0, max(len(run.volumes) for run in runs), _VOLUMES_PER_BATCH):
        list(workers.map(read_batch, [(run, start) for run in runs]))


def _with_signal(data: Dataset, levels: Sequence[tuple[Floats, Floats]], scale: bool) -> Bools:
    """For each brain voxel, whether it has signal in every run.

    ``levels`` has each run's `mean_and_rms`. Interpolation leaves tiny values outside the brain,
    which scaling would blow up. For ``scale``, the mean must also exceed half the root mean square.
    """
    has_signal_by_run = []
    for _, rms in levels:
        has_signal_by_run.append(rms > _LEAST_RELATIVE_SIGNAL * np.percentile(rms, 98))
    mask = np.all(has_signal_by_run, axis=0)
    if scale:
        has_positive_mean = [mean > rms / 2 for mean, rms in levels]
        positive = mask & np.all(has_positive_mean, axis=0)
        if positive.sum() < mask.sum() / 2:
            raise InputError(
                f"{data.name}: most voxels have a mean near zero, so the data cannot be scaled to "
                "percent signal change. Use --no-scale, or scale=False"
            )
        mask = positive
    if not mask.any():
        raise InputError(f"{data.name}: no {data.space.unit} has signal in every run")
    n_left_out = int(np.count_nonzero(~mask))
    if n_left_out:
        log.warning(
            "left out %s that are nearly zero, constant or not finite in a run",
            counted(n_left_out, data.space.unit),
        )
    return mask


class _Series:
    """The joined runs in ``store`` (volumes × brain voxels), at the ``columns`` that are kept."""

    def __init__(
        self, store: BandStore, runs: Sequence[_Run], columns: Ints, workers: Workers
    ) -> None:
        self._store = store
        self._runs = runs
        self._columns = columns
        self._workers = workers
        self._means = [run.mean_and_rms()[0][columns] for run in runs]
        self._is_centred = False  # whether the store holds deviations from the means

    def smooth(self, blur: Blur) -> None:
        """Smooth each volume in place, as its deviation from the run's mean.

        The means are smoothed separately in double precision, so single suffices for the rest.
        """

        def smooth_volumes(task: tuple[range, Floats]) -> None:
            stretch, mean = task
            rows = self._store.read_rows(stretch)
            for row in rows:
                deviations = row.take(self._columns, mode="clip") - mean
                row[self._columns] = blur(deviations.astype(row.dtype))
            self._store.write_rows(stretch.start, rows)

        tasks = []
        for run, mean in zip(self._runs, self._means, strict=True):
            for stretch in _stretches(run.volumes, self._store.rows_at_once):
                tasks.append((stretch, mean))
        list(self._workers.map(smooth_volumes, tasks))
        self._means = [blur(mean) for mean in self._means]
        self._is_centred = True

    def keep(self, chosen: Bools) -> None:
        """Keep only the ``chosen`` ones of the current columns."""
        self._columns = self._columns[chosen]
        self._means = [mean[chosen] for mean in self._means]

    def _block(self, band: slice, scale: bool) -> Floats:
        """The kept voxels of one band of the store, as voxels × volumes."""
        places = np.arange(*np.searchsorted(self._columns, [band.start, band.stop]))
        block = np.empty((len(places), self._store.shape[0]), np.float32)
        longest_run = max(len(run.volumes) for run in self._runs)
        width = max(_CACHED_VALUES // longest_run, 1)
        for run, means in zip(self._runs, self._means, strict=True):
            volumes = slice(run.volumes.start, run.volumes.stop)
            stored = self._store.read(band, run.volumes)
            if stored.shape[1] > len(places):
                stored = stored.take(self._columns[places] - band.start, axis=1)
            for start in range(0, len(places), width):
                voxels = slice(start, start + width)
                mean = means[places[voxels]]
                values = stored[:, voxels].astype(float)
                if self._is_centred:
                    values += mean
                if scale:
                    values *= 100 / mean
                transpose(values.astype(np.float32), block[voxels, volumes])
        return block

    def blocks(self, scale: bool) -> Iterator[Floats]:
        """Yield blocks of voxels × volumes, once. ``scale`` gives percent of each run's mean."""
        bands = self._store.bands
        blocks = self._workers.map(partial(self._block, scale=scale), bands)
        for band, block in zip(bands, blocks, strict=True):
            self._store.discard_up_to(band)
            if len(block):
                yield block


def _masks(mask_files: Sequence[str]) -> list[Dataset]:
    return [open_dataset(name).transformed(rounded_if_scaled) for name in mask_files]


def _regions(data: Dataset, mask_files: Sequence[str], voxels: Ints) -> Ints:
    """The region of each of ``voxels``, numbered from 0 by its label in the masks."""
    values = [
        read_on_grid(image, data.space, data.name, "mask")[voxels] for image in _masks(mask_files)
    ]
    if not values:
        return np.zeros(len(voxels), int)
    for name, labels in zip(mask_files, values, strict=True):
        if (labels % 1).any() or (labels != values[0]).any():
            raise InputError(
                f"{name}: to aggregate over ROIs, the mask's labels must be integers, and the same "
                "in every run"
            )
    return np.unique(values[0], return_inverse=True)[1]


def _aggregated(
    blocks: Iterator[Floats], regions: Ints, method: str, runs: Sequence[_Run]
) -> Iterator[Floats]:
    """Yield blocks of voxels × volumes in which each voxel has its region's summary series."""
    series = np.empty((runs[-1].volumes.stop, len(regions)), np.float32)
    start = 0
    for block in blocks:
        series[:, start : start + len(block)] = block.T
        start += len(block)
    volumes = [run.volumes for run in runs]
    summaries = region_series(series, regions, method, volumes, [run.steady for run in runs])
    for block_regions in chunks(regions, _CACHED_VALUES // len(series) + 1):
        yield summaries.T[block_regions]


def _brain_voxels(data: Dataset, mask_files: Sequence[str]) -> Ints:
    masks = [read_mask(image, data.space, data.name) for image in _masks(mask_files)]
    brain = np.all([np.ones(data.space.size, bool), *masks], axis=0)
    if not brain.any():
        raise InputError(f"{data.name}: the runs' masks have no voxel in common")
    return np.flatnonzero(brain)


def _geometry(data: Dataset, mesh_files: Sequence[str]) -> Geometry:
    meshes = read_meshes(mesh_files)
    side = side_of(data.space.details.get("structure", ""), data.name)
    with about(f"smoothing of {data.name}"):
        return smoothable(Geometry(data.space, meshes, side), "mesh_files")


def unsteady_text(volumes: Sequence[int]) -> str:
    """The content of the file ``unsteady``: the non-steady-state volumes, one on each line."""
    return "".join(f"{volume}\n" for volume in volumes)


def _read_unsteady(path: PathLike, n_volumes: int) -> list[int]:
    text = read_text(str(path), may_be_empty=True)
    with about(path):
        volumes = integer_list(text).tolist()
        outside = [volume for volume in volumes if not 0 <= volume < n_volumes]
        if outside:
            raise InputError(
                f"it lists volume {outside[0]}, but the volumes of the data are 0 to "
                f"{n_volumes - 1}"
            )
    return volumes


def bold_prep(
    bold: Sequence[str],
    mask_files: Sequence[str] = (),
    unsteady: PathLike | None = None,
    aggregate: str = "none",
    mesh_files: Sequence[str] = (),
    region: PathLike | None = None,
    *,
    out_dir: PathLike = ".",
    **keywords: Any,
) -> Written:
    """Join runs within the voxels that have signal in all of them.

    The ``keywords`` are the resources, and the fields of `PreparationOptions`.
    """
    preparation: PreparationOptions = PreparationOptions.take_from(keywords)
    smoothing = preparation.smoothing
    scale = preparation.scale
    options = options_for(STAGE.name, RESOURCES, keywords)
    data = open_dataset(bold)
    space = data.space
    if smoothing is not None:
        geometry = _geometry(data, mesh_files)
    elif mesh_files:
        raise InputError(
            "mesh_files are for smoothing, but smoothing is not set. Set it, or leave out "
            "mesh_files"
        )
    in_region = read_mask(region, space, "the data", resample=NEAREST) if region else None
    if aggregate not in _AGGREGATES:
        raise InputError(f"aggregate must be one of {listed(_AGGREGATES)}, not {aggregate!r}")
    unsteady_volumes = _read_unsteady(unsteady, len(data)) if unsteady else []
    brain = _brain_voxels(data, mask_files)
    thread_bytes = _THREAD_BYTES_PER_VOXEL * space.size + 4 * BLOCK_BYTES
    workers = workers_within_cap(options, thread_bytes, data.held_bytes)

    with output_folder(out_dir) as folder:
        precision = np.float32 if data.single else np.float64
        store = BandStore((len(data), len(brain)), precision, Path(out_dir))
        runs = [
            _Run(data, range(start, stop), unsteady_volumes, brain, store)
            for start, stop in pairwise([*data.run_starts, len(data)])
        ]
        _read_runs(runs, workers)
        has_signal = _with_signal(data, [run.mean_and_rms() for run in runs], scale)
        voxels = brain[has_signal]
        series = _Series(store, runs, np.flatnonzero(has_signal), workers)
        if smoothing:
            series.smooth(blur_of(geometry, voxels, smoothing))
        if in_region is not None:
            series.keep(in_region[voxels])
            voxels = voxels[in_region[voxels]]
            if not len(voxels):
                raise InputError(
                    f"{region}: no {space.unit} of this mask has signal in {data.name}"
                )
        blocks = series.blocks(scale)
        if aggregate != "none":
            regions = _regions(data, mask_files, voxels)
            blocks = _aggregated(blocks, regions, aggregate, runs)
        folder.archive("prepared", write_series, space, voxels, len(data), blocks)
        folder.maps("brain", Maps(space, voxels, 1, lambda: [np.ones(len(voxels))]))
        mean = np.mean([run.mean_and_rms()[0] for run in runs], axis=0)
        folder.maps("mean", Maps(space, brain, 1, lambda: [mean]))
    return folder.written


_DESCRIPTION = """
Mask, smooth, scale and concatenate the runs of one fit, as the BIDS app does.

Voxels that are nearly zero, constant or not finite in any run are left out. Give ``prepared`` to
the later stages as their ``bold``, and ``brain`` as their ``mask``. See docs/bids.md.
"""

_EXAMPLE = """
>>> import numpy as np
>>> from nipype_reml.{package} import BoldPrep
>>> from nipype_reml.simulate import write_bids
>>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
>>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
>>> outputs = run(BoldPrep(bold=bold, smoothing=5))
>>> round(float(np.load(outputs.prepared)["series"].mean()))
100
"""

STAGE = Stage(
    "BoldPrep",
    bold_prep,
    ("bold", *RESOURCES),
    outputs={
        "prepared": (
            "The time series of the concatenated runs, as an `.npz` file for the later stages."
        ),
        "brain": ("The mask of the voxels that were kept."),
        "mean": ("The mean image, before smoothing and scaling."),
    },
    own_inputs=[
        files_input("mask_files", "Brain masks. A voxel is kept only if it is in all of them."),
        file_input(
            "unsteady",
            "A text file of the non-steady-state volumes, as `DesignBuild` writes it. They are "
            "numbered from 0 over all runs, and are left out of the means.",
        ),
        value_input(
            "aggregate",
            "str",
            "With `mean` or `pca`, each label in the masks is an ROI, and every voxel gets its "
            "ROI's mean time series or first principal component. The default is `none`.",
        ),
        files_input(
            "mesh_files",
            "For surface data, the mesh to smooth along. CIFTI needs one for each hemisphere.",
        ),
        file_input(
            "region",
            "Keep only the voxels in this mask or ROI. It is applied after smoothing, and is "
            "resampled if it is on another grid.",
        ),
        *declared_inputs(PreparationOptions),
    ],
    required=("bold",),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
