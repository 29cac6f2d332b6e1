"""GIFTI: values on the nodes of one surface. A file is held in memory whole."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from nipype_reml.errors import InputError
from nipype_reml.io.images.attributes import ATTRIBUTES_KEY, STAT_CODES, attributes_in_metadata
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.headers import load_image
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import Source
from nipype_reml.io.text.decoding import number

_STRUCTURE = "AnatomicalStructurePrimary"
# NIfTI's intent codes.
_NO_INTENT = 0
_POINTSET = 1008
_TRIANGLE = 1009
_TIME_SERIES = 2001
_NODE_INDEX = 2002


def _space(image: Any, first_array: Any, n_nodes: int) -> Space:
    details: dict[str, Any] = {}
    structure = image.meta.get(_STRUCTURE) or first_array.meta.get(_STRUCTURE)
    if structure:
        details["structure"] = structure
    for array in image.get_arrays_from_intent(_NODE_INDEX):
        details["nodes"] = array.data.ravel().tolist()
    time_step = number(first_array.meta.get("TimeStep", "")) or 0.0
    # FreeSurfer writes the time step in milliseconds, and AFNI in seconds.
    tr = time_step / 1000 if time_step > 50 else time_step
    return Space("surface", (n_nodes, 1, 1), tr=tr, details=details)


def open_gifti(source: Source) -> Dataset:
    """Read each data array as a volume, or each of its columns if it has several."""
    path = Path(source.name)
    image = load_image(path)
    if any(array.intent in (_POINTSET, _TRIANGLE) for array in image.darrays):
        raise InputError(f"{path}: it holds a surface's shape, not values on its nodes")
    arrays = [array for array in image.darrays if array.intent != _NODE_INDEX]
    volumes: list[np.ndarray] = []
    for array in arrays:
        volumes.extend(array.data.reshape(len(array.data), -1).T)
    if len({len(volume) for volume in volumes}) != 1:
        raise InputError(f"{path}: it must hold data arrays, all of one length")
    names = [array.meta.get("Name", "") for array in arrays]
    return Dataset(
        str(path),
        _space(image, arrays[0], len(volumes[0])),
        [memory_reader(volume) for volume in volumes],
        attributes_in_metadata(image.meta, names),
        single=all(fits_single(volume.dtype) for volume in volumes),
        held_bytes=sum(volume.nbytes for volume in volumes),
    )


def _data_array(maps: Maps, index: int, volume: np.ndarray) -> GiftiDataArray:
    intent = _TIME_SERIES if maps.is_series else _NO_INTENT
    metadata = {}
    if maps.labels:
        metadata["Name"] = maps.labels[index]
    if maps.is_series and maps.space.tr:
        metadata["TimeStep"] = f"{maps.space.tr:g}"
    null = maps.statistics[index] if maps.statistics else None
    if null:
        intent = STAT_CODES[null.name]
        for position, parameter in enumerate(null.parameters, 1):
            metadata[f"intent_p{position}"] = f"{parameter:g}"
    return GiftiDataArray(volume.copy(), intent, meta=metadata)


def write_gifti(file: BinaryIO, maps: Maps) -> None:
    """Write one data array for each volume, after the input's node indices if it had any."""
    details = maps.space.details
    arrays = []
    if "nodes" in details:
        arrays.append(GiftiDataArray(np.array(details["nodes"], np.int32), _NODE_INDEX))
    for index, volume in enumerate(maps.whole_volumes()):
        arrays.append(_data_array(maps, index, volume))
    metadata = {ATTRIBUTES_KEY: json.dumps(maps.all_attributes)}
    if "structure" in details:
        metadata[_STRUCTURE] = details["structure"]
    file.write(GiftiImage(darrays=arrays, meta=GiftiMetaData(metadata)).to_bytes())
