"""The subjects' maps on one grid. Large stacks are kept in a temporary file, not in memory."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import blocks_of
from nipype_reml.engine.group.subject_noise import sampled_voxels, weighed
from nipype_reml.errors import InputError, about, counted, listed, muted
from nipype_reml.io.binary import open_decompressed
from nipype_reml.io.grids import order_in
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_mask
from nipype_reml.io.spool import RowStore
from nipype_reml.stages.group.memory import STORE_BYTES, GroupBudget

ErrorKind = Literal["variance", "se", "t"]
_VALUES_READ_AT_ONCE = 1 << 21
_NIFTI_HEADER_BYTES = 348


class EstimateFiles(NamedTuple):
    """The maps of one estimate: its ``effect``, and an ``error`` of the given ``kind``.

    Only the voxels in all the ``masks`` are used. With ``minus``, the estimate is the difference
    from that one, which must be independent of it. Each map has ``n_rows`` volumes: one for each
    row of a first-level F contrast. ``region`` is a further mask, which may be on another grid.
    """

    effect: str | Dataset
    error: str | Dataset | None = None
    kind: ErrorKind = "variance"
    masks: Sequence[str] = ()
    minus: "EstimateFiles | None" = None
    n_rows: int = 1
    region: str | None = None


def separate_volumes(merged: Dataset) -> list[Dataset]:
    """A dataset for each volume. A compressed file is inflated once, at the first reading."""
    lock = threading.Lock()

    @cache
    def inflated() -> RowStore:
        store = RowStore((len(merged), merged.space.size), STORE_BYTES, np.float32)
        for index in range(len(merged)):
            store[np.array([index])] = merged.volume(index)[None]
        return store

    def read(index: int, start: int, stop: int) -> Floats:
        if merged.seekable:
            return merged.readers[index](start, stop)
        with lock:
            return inflated()[np.array([index])][0, start:stop]

    return [
        Dataset(f"{merged.name}[{index}]", merged.space, [partial(read, index)])
        for index in range(len(merged))
    ]


def name_of(source: str | Dataset) -> str:
    return source if isinstance(source, str) else source.name


def _open_map(source: str | Dataset, space: Space | None, reference: str, n_rows: int) -> Dataset:
    dataset = open_dataset(source) if isinstance(source, str) else source
    with about(name_of(source)):
        if n_rows > 1 and len(dataset) != n_rows:
            raise InputError(
                f"it has {counted(len(dataset), 'volume')}, but the F contrast has {n_rows} rows"
            )
        if len(dataset) != n_rows:
            labels = f" ({listed(dataset.labels)})" if dataset.labels else ""
            raise InputError(f"it has {len(dataset)} volumes{labels}. Choose one, as in name[0]")
        order = order_in(dataset.space, space or dataset.space, reference)
    if order is None or space is None:
        return dataset
    return dataset.reordered(order, space)


def _header_of(source: str | Dataset) -> object:
    """The start of a NIfTI or CIFTI file, which is far quicker to read than to parse.

    For any other source, it is the source's name.
    """
    if isinstance(source, str) and source.endswith((".nii", ".nii.gz")):
        # An unreadable file is reported later, when it is opened as a dataset.
        with suppress(Exception), open_decompressed(Path(source)) as file:
            return file.read(_NIFTI_HEADER_BYTES)
    return name_of(source)


def common_space(estimates: Sequence[EstimateFiles]) -> Space:
    """The grid of the first map. A map on any other is refused by name. Only headers are read.

    Of maps whose headers start alike, one is checked here, and the others when they are read.
    """
    reference = name_of(estimates[0].effect)
    space = _open_map(estimates[0].effect, None, reference, estimates[0].n_rows).space
    checked = set()
    subtracted = [files.minus for files in estimates if files.minus]
    for files in (*estimates, *subtracted):
        for source in filter(None, (files.effect, files.error)):
            header = _header_of(source)
            if header not in checked:
                _open_map(source, space, reference, files.n_rows)
                checked.add(header)
    return space


class _Estimate(NamedTuple):
    """One estimate in memory.

    ``packed_cover`` has a bit for each voxel of the grid. ``values`` (2 × covered voxels × rows)
    are the effects and their variances.
    """

    packed_cover: np.ndarray
    values: Floats
    median_se: float

    def covered(self, size: int) -> Bools:
        return np.unpackbits(self.packed_cover, count=size).view(bool)


def _variance_from(error: Floats, effect: Floats, files: EstimateFiles) -> Floats:
    """The variance of an effect, from an ``error`` map of the kind that the ``files`` say."""
    assert files.error is not None
    name = name_of(files.error)
    with np.errstate(all="ignore"):
        if files.kind == "t":
            if (error * effect < 0).any():
                raise InputError(
                    f"{name} is not a t map: some values differ in sign from "
                    f"{name_of(files.effect)}"
                )
            return (effect / error) ** 2
        if (error < 0).any():
            kind = "standard error" if files.kind == "se" else "variance"
            raise InputError(f"{name} is not a {kind} map: some values are negative")
        return error**2 if files.kind == "se" else error


def _effect_and_variance(
    files: EstimateFiles, space: Space, reference: str
) -> tuple[Floats, Floats, Bools]:
    """The effect and its variance (the grid × rows), and a mask of where they are usable."""

    def volumes(source: str | Dataset) -> Floats:
        dataset = _open_map(source, space, reference, files.n_rows)
        return np.stack([dataset.volume(row) for row in range(files.n_rows)], 1, dtype=np.float32)

    effect = volumes(files.effect)
    if files.error is None:
        variance = (effect != 0).astype(np.float32)
    else:
        variance = _variance_from(volumes(files.error), effect, files)
    covered = (np.isfinite(effect) & np.isfinite(variance) & (variance > 0)).all(axis=1)
    for mask in files.masks:
        covered &= read_mask(mask, space, reference)
    if files.region:
        with muted():  # the plan has given its warnings
            covered &= read_mask(files.region, space, reference, resample=NEAREST)
    if files.minus is None:
        return effect, variance, covered
    other_effect, other_variance, other_covered = _effect_and_variance(
        files.minus, space, reference
    )
    return effect - other_effect, variance + other_variance, covered & other_covered


def _read(files: EstimateFiles, space: Space, reference: str) -> _Estimate:
    effect, variance, covered = _effect_and_variance(files, space, reference)
    if not covered.any():
        raise InputError(f"{name_of(files.effect)}: it has no {space.unit} with an estimate")
    values = np.array([effect.compress(covered, axis=0), variance.compress(covered, axis=0)])
    median_se = float(np.sqrt(np.median(values[1])))
    return _Estimate(np.packbits(covered), values, median_se)


class SubjectMaps:
    """Effects and variances (estimates × voxels), at the ``voxels`` that enough estimates cover.

    A missing value has the variance zero, and the rows of an F contrast lie side by side.
    ``standard_errors`` (estimates,) has each estimate's median standard error. ``names`` identify
    the estimates in messages, and are by default the files' names. A ``region``, a flat mask of the
    grid, limits the voxels further. Temporary files go in ``folder``, or else in TMPDIR.

    With ``weighs_subjects``, the stack's ``design`` has each subject's overall noise. That comes
    from the whole maps, whatever the region.
    """

    def __init__(
        self,
        estimates: Sequence[EstimateFiles],
        design: GroupDesign,
        budget: GroupBudget,
        folder: Path | None = None,
        names: Sequence[str] = (),
        region: Bools | None = None,
        weighs_subjects: bool = False,
    ) -> None:
        self.design = design
        self.folder = folder
        self.store_bytes = budget.store_bytes
        self.names = names or [name_of(files.effect) for files in estimates]
        reference = name_of(estimates[0].effect)
        n_rows = design.n_outcomes
        self.space = _open_map(estimates[0].effect, None, reference, n_rows).space

        def read(files: EstimateFiles) -> _Estimate:
            return _read(files, self.space, reference)

        # The voxels are known only after all are read. Those that fit in memory are read once.
        counts = np.zeros(self.space.size, np.int32)
        in_memory: dict[int, _Estimate] = {}
        total_bytes = 0
        self.standard_errors = np.zeros(len(estimates))
        for row, estimate in enumerate(budget.workers.map(read, estimates)):
            counts += estimate.covered(self.space.size)
            self.standard_errors[row] = estimate.median_se
            total_bytes += estimate.values.nbytes + estimate.packed_cover.nbytes
            if total_bytes <= 2 * self.store_bytes:
                in_memory[row] = estimate
        self.voxels = np.flatnonzero(counts >= design.least_subjects)
        noise_voxels = sampled_voxels(self.voxels) if weighs_subjects else self.voxels[:0]
        if region is not None:
            self.voxels = self.voxels[region[self.voxels]]

        shape = len(estimates), len(self.voxels) * n_rows
        self._effects = RowStore(shape, self.store_bytes, np.float32, folder)
        self._variances = RowStore(shape, self.store_bytes, np.float32, folder)
        noise_sample = np.empty((2, len(estimates), len(noise_voxels) * n_rows), np.float32)

        def store(row: int) -> None:
            estimate = in_memory.pop(row, None) or read(estimates[row])
            covered = estimate.covered(self.space.size).repeat(n_rows)
            whole = np.zeros((self.space.size, n_rows), np.float32)
            for index, target in enumerate((self._effects, self._variances)):
                whole.reshape(-1)[covered] = estimate.values[index].ravel()
                target[np.array([row])] = whole.take(self.voxels, axis=0).reshape(1, -1)
                noise_sample[index, row] = whole[noise_voxels].ravel()

        list(budget.workers.map(store, range(len(estimates))))
        if weighs_subjects:
            self.design = weighed(design, *noise_sample)

    def at(self, voxel: int) -> tuple[Floats, Floats]:
        """The effects and variances (estimates,) at one of ``voxels``. A missing value is NaN."""
        assert self.design.n_outcomes == 1
        column = int(np.searchsorted(self.voxels, voxel))
        effects = self._effects.columns(column, column + 1)[:, 0]
        variances = self._variances.columns(column, column + 1)[:, 0]
        return np.where(variances > 0, effects, np.nan), np.where(variances > 0, variances, np.nan)

    def estimate(self, row: int) -> tuple[Ints, Floats]:
        """The voxels that one estimate covers, and its effects in them, as outcomes × voxels."""
        n_outcomes = self.design.n_outcomes
        covered = self._variances[np.array([row])][0, ::n_outcomes] > 0
        effects = self._effects[np.array([row])].reshape(-1, n_outcomes)
        return self.voxels[covered], effects[covered].T

    def blocks(self, chosen: Ints | None = None) -> Iterator[tuple[Floats, Floats]]:
        """Yield blocks of effects and variances (estimates × voxels): all, or the ``chosen``."""
        design = self.design
        n_estimates, n_columns = self._effects.shape
        is_chosen = np.ones(len(self.voxels), bool)
        if chosen is not None:
            is_chosen = np.isin(self.voxels, chosen, kind="table")
        is_chosen = is_chosen.repeat(design.n_outcomes)
        block_width = design.block_size * design.n_outcomes
        width = block_width * (_VALUES_READ_AT_ONCE // (n_estimates * block_width) + 1)
        for start in range(0, n_columns, width):
            stop = min(start + width, n_columns)
            kept = is_chosen[start:stop]
            if not kept.any():
                continue
            effects = self._effects.columns(start, stop)
            variances = self._variances.columns(start, stop)
            if not kept.all():
                effects, variances = effects[:, kept], variances[:, kept]
            for block in blocks_of(design, effects.shape[1]):
                yield effects[:, block], variances[:, block]
