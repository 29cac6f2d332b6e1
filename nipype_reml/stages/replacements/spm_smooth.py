"""SPM's smoothing of whole images, written in the type of their input."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.spatial.smoothing import SpmGaussian
from nipype_reml.errors import InputError, Unsupported, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.spm_volumes import Storage, storage_of, type_of_code, write_like
from nipype_reml.stages.definition.stage import output_folder

SAME_TYPE = 0


def _storage_as(dtype: np.dtype, data: Dataset) -> Storage:
    """Storage in a new type. Integers get the slope at which they hold the largest input value."""
    storage = Storage(dtype)
    if not storage.is_integer:
        return storage
    lowest = highest = 0.0
    for index in range(len(data)):
        volume = data.volume(index)
        is_finite = np.isfinite(volume)
        lowest = float(volume.min(initial=lowest, where=is_finite))
        highest = float(volume.max(initial=highest, where=is_finite))
    if lowest < 0 and dtype.kind == "u":
        log.warning(
            "%s has negative values, which become zero when they are stored as %s", data.name, dtype
        )
    slope = np.float32(max(highest, -lowest) / np.iinfo(dtype).max)  # as the header will hold it
    return Storage(dtype, float(slope) or 1.0)


def _smoothed(
    data: Dataset, fwhm: Floats, implicit_mask: tuple[Storage, Storage] | None
) -> Iterator[Floats]:
    """Yield each smoothed volume.

    With an ``implicit_mask``, which is the storage of the input and of the output, a missing voxel
    stays missing. It is marked by zero in an image of integers, and by NaN in any other.
    """
    blur = SpmGaussian(data.space.shape, fwhm, data.space.voxel_size)
    for index in range(len(data)):
        volume = data.volume(index)
        smoothed = blur(volume)
        if implicit_mask:
            input_storage, output_storage = implicit_mask
            is_missing = (volume == 0) if input_storage.is_integer else np.isnan(volume)
            smoothed[is_missing] = 0 if output_storage.is_integer else np.nan
        yield smoothed


def smooth(
    files: Sequence[str], fwhm: Floats, prefix: str, data_type: int, keeps_missing: bool
) -> dict[str, list[Path]]:
    """Smooth each file into a file beside it, named with ``prefix``. ``fwhm`` is in mm."""
    if not (np.isfinite(fwhm).all() and (fwhm >= 0).all()):
        raise InputError(f"fwhm must be 0 or more millimetres, not {fwhm.tolist()}")
    if not prefix or Path(prefix).name != prefix:
        raise InputError(
            f"out_prefix must be the start of a file name, without a folder, not {prefix!r}"
        )
    dtype = None if data_type == SAME_TYPE else type_of_code(data_type)
    sources = [Path(name).absolute() for name in files]
    targets = {source: source.with_name(prefix + source.name) for source in sources}
    inputs = {}
    for source, target in targets.items():
        if target in targets:
            raise InputError(f"{target} is an input, and smoothing {source.name} would replace it")
        data = open_dataset(source)
        storage = storage_of(source)
        if data.space.kind != "volume":
            raise InputError(f"{source} has {data.space}, but SPM's smoothing needs volume data")
        if storage is None:
            raise Unsupported(f"{source} is not a NIfTI file")
        inputs[source] = data, storage

    with output_folder(".") as folder:
        for source, (data, storage) in inputs.items():
            new_storage = storage if dtype is None else _storage_as(dtype, data)
            implicit_mask = (storage, new_storage) if keeps_missing else None
            volumes = _smoothed(data, fwhm, implicit_mask)
            write_like(source, targets[source], volumes, new_storage, folder.transaction)
    return {"smoothed_files": [targets[source] for source in sources]}
