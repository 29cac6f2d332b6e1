"""CIFTI-2 dense files: dtseries, dscalar and dlabel.

The file keeps each grayordinate's values together, so reading or writing by volume is a transpose.

nibabel takes half a second to parse the brain models of 91,282 grayordinates, and as long to write
them. So they are cut out of the XML as text. Each distinct text is parsed once, and outputs
repeat it.
"""

import hashlib
import json
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from nibabel import cifti2

from nipype_reml import limits
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.attributes import ATTRIBUTES_KEY, attributes_in_metadata, stat_symbol
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.headers import DataLayout, Slicing, open_data, pack_header, parsing
from nipype_reml.io.images.maps import Intent, Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.spool import Spool, row_blocks

_CIFTI_EXTENSION = 32
_N_AXES = 6  # in the NIfTI header: four of length 1, the volumes and the grayordinates
_CACHED_HEADERS = 4
_PROVENANCE = "Provenance"  # where Connectome Workbench keeps a file's history
_SERIES_INTENT = Intent(3002, name=b"ConnDenseSeries")
_SCALAR_INTENT = Intent(3006, name=b"ConnDenseScalar")
_NO_GEOMETRY = {"pixdim": [1.0] * 4, "codes": [0, 0], "transforms": [0.0] * 18, "unit": 2}


def _cifti_header(root: ElementTree.Element) -> Any:
    """nibabel's `Cifti2Header` of a document."""
    return cifti2.Cifti2Extension(_CIFTI_EXTENSION, ElementTree.tostring(root)).get_object()


def _document(volume_axis: Any, brain_models: ElementTree.Element, metadata: Any = None) -> str:
    """The XML of a file with this first axis, and with the element of its brain models."""
    header = cifti2.Cifti2Header.from_axes([volume_axis])
    if metadata:
        header.matrix.metadata = cifti2.Cifti2MetaData(metadata)
    root = ElementTree.fromstring(header.to_xml())
    root[0].append(brain_models)
    return ElementTree.tostring(root, "unicode")


def _brain_models_in(root: ElementTree.Element) -> ElementTree.Element | None:
    """The element that makes the second axis one of grayordinates."""
    return root.find(
        "Matrix/MatrixIndicesMap[@AppliesToMatrixDimension='1']"
        "[@IndicesMapToDataType='CIFTI_INDEX_TYPE_BRAIN_MODELS']"
    )


@lru_cache(_CACHED_HEADERS)
def brain_model_axis(xml: str) -> Any:
    """nibabel's `BrainModelAxis` of a space's ``details["xml"]``."""
    return _cifti_header(ElementTree.fromstring(xml)).get_axis(1)


@lru_cache(_CACHED_HEADERS)
def _grayordinates(xml: str) -> Space:
    """The CIFTI space: a hash of the brain models for comparisons, and their XML for outputs."""
    axis = brain_model_axis(xml)
    identity = repr((axis.name.tolist(), axis.vertex.tolist(), axis.voxel.tolist()))
    details = {"models": hashlib.sha256(identity.encode()).hexdigest()[:16], "xml": xml}
    return Space("grayordinates", (len(axis), 1, 1), details=details)


def cifti_dataset(path: Path, nifti_header: Any, layout: DataLayout) -> Dataset:
    """Open the CIFTI file at ``path``, whose NIfTI-2 header has been read."""
    with parsing(path):
        extensions = [each for each in nifti_header.extensions if each.code == _CIFTI_EXTENSION]
        if not extensions:
            raise ValueError("its header lacks CIFTI's extension")
        root = ElementTree.fromstring(extensions[0].content.rstrip(b"\0"))
    if root.get("Version", "2").startswith("1"):
        raise InputError(
            f"{path}: it is in the old format CIFTI-1. Convert it with: "
            "wb_command -file-convert -cifti-version-convert OLD 2 NEW"
        )
    brain_models = _brain_models_in(root)
    if brain_models is None or len(layout.shape) != _N_AXES:
        raise InputError(f"{path}: only dense CIFTI files (dtseries, dscalar, dlabel) can be read")
    with parsing(path):
        next(root.iter("Matrix")).remove(brain_models)
        brain_models.tail = None
        header = _cifti_header(root)
        volume_axis = header.get_axis(0)
        space = _grayordinates(_document(cifti2.ScalarAxis(["map"]), brain_models))
        n_volumes, n_grayordinates = layout.shape[-2:]
        if n_grayordinates != space.size:
            raise ValueError(f"it has {n_grayordinates} values for {space.size} grayordinates")
    metadata = header.matrix.metadata or {}
    provenance = (metadata.get(_PROVENANCE) or "").strip()
    space = replace(space, history=provenance.replace("\n", "\\n"), details=dict(space.details))
    if getattr(volume_axis, "unit", None) == "SECOND":
        space = replace(space, tr=float(volume_axis.step), start=float(volume_axis.start))
    data = open_data(path, layout)
    with about(path):
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")
    names = [str(name) for name in getattr(volume_axis, "name", ())]
    attributes = attributes_in_metadata(metadata, names)
    region_names = []
    for label_table in getattr(volume_axis, "label", ()):
        region_names.append({label: name for label, (name, _colour) in label_table.items()})
    dataset = Dataset(str(path), space, [], attributes, region_names=region_names)
    read = data.reader(layout.offset, layout.dtype, n_volumes * space.size, *layout.scaling)

    def read_grayordinates(start: int, stop: int) -> np.ndarray:
        """Volumes × grayordinates."""
        return read(start * n_volumes, stop * n_volumes).reshape(-1, n_volumes).T

    if not fits_single(layout.dtype) or layout.scaling != (1, 0):
        # A spool holds float32, which would round these values.
        values = read_grayordinates(0, space.size)
        in_memory = [memory_reader(volume) for volume in values]
        return replace(dataset, readers=in_memory, single=False, held_bytes=values.nbytes)

    @cache
    def transposed() -> Spool:
        spool = Spool(n_volumes, space.size)
        for block in row_blocks(space.size, 4 * n_volumes):
            spool.put(block, read_grayordinates(block[0], block[-1] + 1))
        return spool

    def read_volume(index: int, start: int, stop: int) -> np.ndarray:
        return next(transposed().blocks(index, index + 1))[0, start:stop]

    readers = [partial(read_volume, index) for index in range(n_volumes)]
    return replace(dataset, readers=readers, seekable=False)


def _scalar_axis(maps: Maps) -> Any:
    labels = list(maps.labels) or [f"#{index}" for index in range(maps.count)]
    statistics = maps.statistics or [None] * maps.count
    metadata = [{"Statistic": stat_symbol(null)} if null else {} for null in statistics]
    return cifti2.ScalarAxis(labels, metadata)


def write_cifti(file: BinaryIO, maps: Maps) -> None:
    """Write a dtseries for a time series, and otherwise a dscalar with each map's label."""
    space = maps.space
    if maps.is_series:
        volume_axis = cifti2.SeriesAxis(space.start, space.tr or 1, maps.count)
        intent = _SERIES_INTENT
    else:
        volume_axis = _scalar_axis(maps)
        intent = _SCALAR_INTENT
    brain_models = _brain_models_in(ElementTree.fromstring(space.details["xml"]))
    assert brain_models is not None
    metadata = {ATTRIBUTES_KEY: json.dumps(maps.all_attributes)}
    if space.history:
        metadata[_PROVENANCE] = space.history
    extension = (_CIFTI_EXTENSION, _document(volume_axis, brain_models, metadata).encode())
    shape = (1, 1, 1, 1, maps.count, space.size)
    file.write(pack_header(shape, _NO_GEOMETRY, 1, 0, Slicing(), extension, intent))
    for block in maps.by_voxel():
        file.write(block.astype("<f4", copy=False).data)
