"""GIFTI: values on the nodes of one surface. A file is held in memory whole."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.attributes import (
    ATTRIBUTES_KEY,
    STAT_CODES,
    attributes_in_metadata,
    describe_volumes,
)
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.headers import parsing
from nipype_reml.io.images.maps import Intent, Maps
from nipype_reml.io.images.space import Space, node_list
from nipype_reml.io.sources import Source
from nipype_reml.io.text.decoding import number

_DETAILS = {"structure": "AnatomicalStructurePrimary", "layer": "AnatomicalStructureSecondary"}
_HISTORY = "AFNI_History"
_TIME_STEP = "TimeStep"
# NIfTI's intent codes.
_POINTSET = 1008
_TRIANGLE = 1009
_TIME_SERIES = 2001
_NODE_INDEX = 2002


def _repetition_time(image: Any, first_array: Any) -> float:
    """The TR in seconds, or 0. AFNI writes seconds, and FreeSurfer milliseconds.

    A value above 50 is taken as milliseconds.
    """
    text = image.meta.get(_TIME_STEP) or first_array.meta.get(_TIME_STEP) or ""
    time_step = number(text) or 0.0
    return time_step / 1000 if time_step > 50 else time_step


def _space(image: Any, first_array: Any, n_nodes: int) -> Space:
    details: dict[str, Any] = {}
    for key, name in _DETAILS.items():
        if value := image.meta.get(name) or first_array.meta.get(name):
            details[key] = value
    for array in image.get_arrays_from_intent(_NODE_INDEX):
        details["nodes"] = node_list(array.data, n_nodes)
    history = (image.meta.get(_HISTORY) or "").removesuffix(";")
    tr = _repetition_time(image, first_array)
    return Space("surface", (n_nodes, 1, 1), tr=tr, history=history, details=details)


def _null_distribution(array: Any) -> Distribution | None:
    names = [name for name, code in STAT_CODES.items() if code == array.intent]
    parameters = [number(array.meta.get(f"intent_p{position}") or "") for position in (1, 2)]
    if not names or not parameters[0]:
        return None
    return Distribution(names[0], tuple(value for value in parameters if value))


def load_gifti(path: Path) -> Any:
    """nibabel's image of a GIFTI file, whatever its ending. External data are found beside it."""
    with parsing(path):
        return GiftiImage.from_file_map({"image": FileHolder(str(path))}, mmap=False)


def open_gifti(source: Source) -> Dataset:
    """Read each data array as a volume, or each of its columns if it has several."""
    path = Path(source.name)
    image = load_gifti(path)
    if any(array.intent in (_POINTSET, _TRIANGLE) for array in image.darrays):
        raise InputError(f"{path}: it holds a surface mesh, not data on its nodes")
    arrays = [array for array in image.darrays if array.intent != _NODE_INDEX]
    volumes: list[np.ndarray] = []
    for array in arrays:
        volumes.extend(array.data.reshape(len(array.data), -1).T)
    if len({len(volume) for volume in volumes}) != 1:
        raise InputError(f"{path}: it must hold data arrays, all of the same length")
    names = [array.meta.get("Name", "") for array in arrays]
    # In nibabel, an entry whose name is empty lacks the attribute ``label``.
    region_names = {entry.key: getattr(entry, "label", "") for entry in image.labeltable.labels}
    attributes = describe_volumes([], [_null_distribution(array) for array in arrays])
    with about(path):
        space = _space(image, arrays[0], len(volumes[0]))
    return Dataset(
        str(path),
        space,
        [memory_reader(volume) for volume in volumes],
        attributes | attributes_in_metadata(image.meta, names),
        single=all(fits_single(volume.dtype) for volume in volumes),
        held_bytes=sum(volume.nbytes for volume in volumes),
        region_names=[region_names] * len(volumes),
    )


def _data_array(maps: Maps, index: int, volume: np.ndarray) -> GiftiDataArray:
    intent = Intent(_TIME_SERIES) if maps.is_series else maps.intent_of(index)
    metadata = {}
    if maps.labels:
        metadata["Name"] = maps.labels[index]
    if maps.is_series and maps.space.tr:
        metadata[_TIME_STEP] = f"{maps.space.tr:.9g}"
    for position, parameter in enumerate(intent.parameters, 1):
        metadata[f"intent_p{position}"] = f"{parameter:.9g}"
    return GiftiDataArray(volume.copy(), intent.code, meta=metadata)


def write_gifti(file: BinaryIO, maps: Maps) -> None:
    """Write one data array for each volume, after the input's node indices if it had any."""
    details = maps.space.details
    arrays = []
    if "nodes" in details:
        arrays.append(GiftiDataArray(np.array(details["nodes"], np.int32), _NODE_INDEX))
    for index, volume in enumerate(maps.whole_volumes()):
        arrays.append(_data_array(maps, index, volume))
    metadata = {ATTRIBUTES_KEY: json.dumps(maps.all_attributes)}
    metadata |= {name: details[key] for key, name in _DETAILS.items() if key in details}
    if maps.is_series and maps.space.tr:
        metadata[_TIME_STEP] = f"{maps.space.tr:.9g}"
    if maps.space.history:
        metadata[_HISTORY] = maps.space.history
    file.write(GiftiImage(darrays=arrays, meta=GiftiMetaData(metadata)).to_bytes())
