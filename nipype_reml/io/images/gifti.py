"""GIFTI: values on the nodes of one surface."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.errors import InputError
from nipype_reml.io.images.attributes import STAT_CODES, Attributes
from nipype_reml.io.images.dataset import Dataset, fits_single, held
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.text.decoding import number

ATTRIBUTES_KEY = "REMLFIT_attributes"  # in the metadata of GIFTI and CIFTI files
_STRUCTURE = "AnatomicalStructurePrimary"
_POINTSET, _TRIANGLE, _TIME_SERIES, _NODE_INDEX = 1008, 1009, 2001, 2002


def stored_attributes(metadata: Any, names: list[str]) -> Attributes:
    """Our own attributes, if the file has them, with the names of its maps as labels."""
    try:
        attributes = dict(json.loads((metadata or {}).get(ATTRIBUTES_KEY, "{}")))
    except (ValueError, TypeError):
        attributes = {}
    return attributes | ({"BRICK_LABS": "~".join(names)} if names and all(names) else {})


def open_gifti(path: Path, image: Any) -> Dataset:
    if any(array.intent in (_POINTSET, _TRIANGLE) for array in image.darrays):
        raise InputError(f"{path}: it holds a surface's shape, not values on its nodes")
    arrays = [array for array in image.darrays if array.intent != _NODE_INDEX]
    volumes = [row for array in arrays for row in array.data.reshape(len(array.data), -1).T]
    if len({len(volume) for volume in volumes}) != 1:
        raise InputError(f"{path}: it must hold data arrays, all of one length")
    details: dict[str, Any] = {}
    if structure := image.meta.get(_STRUCTURE) or arrays[0].meta.get(_STRUCTURE):
        details["structure"] = structure
    for array in image.get_arrays_from_intent(_NODE_INDEX):
        details["nodes"] = array.data.ravel().tolist()
    step = number(arrays[0].meta.get("TimeStep", "")) or 0.0
    # FreeSurfer writes the time step in milliseconds, and AFNI in seconds.
    tr = step / 1000 if step > 50 else step
    return Dataset(
        str(path),
        Space("surface", (len(volumes[0]), 1, 1), tr=tr, details=details),
        [held(volume) for volume in volumes],
        stored_attributes(image.meta, [array.meta.get("Name", "") for array in arrays]),
        single=all(fits_single(volume.dtype) for volume in volumes),
        held_bytes=sum(volume.nbytes for volume in volumes),
    )


def write_gifti(file: BinaryIO, maps: Maps) -> None:
    from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

    details, arrays = maps.space.details, []
    if "nodes" in details:
        arrays.append(GiftiDataArray(np.array(details["nodes"], np.int32), _NODE_INDEX))
    for index, volume in enumerate(maps.whole_volumes()):
        meta = {"Name": maps.labels[index]} if maps.labels else {}
        intent = _TIME_SERIES if maps.is_series else 0
        if maps.is_series and maps.space.tr:
            meta["TimeStep"] = f"{maps.space.tr:g}"
        if maps.statistics and (stat := maps.statistics[index]):
            intent = STAT_CODES[stat.name]
            meta |= {f"intent_p{k}": f"{value:g}" for k, value in enumerate(stat.parameters, 1)}
        arrays.append(GiftiDataArray(volume.copy(), intent, meta=meta))
    meta = {ATTRIBUTES_KEY: json.dumps(maps.all_attributes)}
    if "structure" in details:
        meta[_STRUCTURE] = details["structure"]
    file.write(GiftiImage(darrays=arrays, meta=GiftiMetaData(meta)).to_bytes())
