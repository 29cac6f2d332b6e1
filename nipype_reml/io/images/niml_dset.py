"""AFNI's .niml.dset: values on the nodes of one surface. A file is held in memory whole."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.errors import InputError, about
from nipype_reml.io.files import require_file
from nipype_reml.io.images.attributes import Attributes, attribute_elements, text_of
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space, node_list
from nipype_reml.io.niml import Element, opening_tag, parse
from nipype_reml.io.sources import Source
from nipype_reml.io.text.decoding import number

_BINARY = "binary.lsbfirst"


def _attributes(group: Element) -> Attributes:
    attributes: Attributes = {}
    for element in group.named("AFNI_atr"):
        name = element.fields.get("atr_name", "")
        if element.is_text:
            attributes[name] = element.text()
        elif len(element.body):
            attributes[name] = element.columns()[0].tolist()
    return attributes


def _by_column(attributes: Attributes, name: str) -> list[str]:
    """Remove an attribute that lists a text for each column, and return those texts."""
    text = text_of(attributes, name).removesuffix(";")
    attributes.pop(name, None)
    return text.split(";") if text else []


def _column_labels(labels: Iterable[str]) -> list[str]:
    """The labels with colons for semicolons, which separate labels in this format."""
    return [label.replace(";", ":") for label in labels]


def _dataset(name: str, group: Element) -> Dataset:
    table = next(group.named("SPARSE_DATA"), None)
    if table is None or not len(table.body):
        raise InputError("it holds no data on surface nodes")
    columns = table.columns()
    attributes = _attributes(group)
    labels = _by_column(attributes, "COLMS_LABS")
    symbols = _by_column(attributes, "COLMS_STATSYM")
    types = _by_column(attributes, "COLMS_TYPE")
    _by_column(attributes, "COLMS_RANGE")

    details: dict[str, Any] = {"niml": True}
    index_lists = [element.columns()[0] for element in group.named("INDEX_LIST") if element.body]
    if "Node_Index" in types[: len(columns)]:  # as older files have it
        place = types.index("Node_Index")
        index_lists.append(columns.pop(place))
        del labels[place : place + 1], symbols[place : place + 1]
    if not columns or not len(columns[0]):
        raise InputError("it holds no data on surface nodes")
    if index_lists:
        details["nodes"] = node_list(index_lists[0], len(columns[0]))
    if structure := text_of(attributes, "REMLFIT_STRUCTURE"):
        details["structure"] = structure

    if _column_labels(text_of(attributes, "BRICK_LABS").split("~")) != labels:
        has_labels = set(labels) - {"none"}
        attributes["BRICK_LABS"] = "~".join(labels) if has_labels else ""
    attributes["BRICK_STATSYM"] = ";".join(symbols)
    space = Space(
        "surface",
        (len(columns[0]), 1, 1),
        tr=number(table.fields.get("ni_timestep", "")) or 0.0,
        history=text_of(attributes, "HISTORY_NOTE").removesuffix(";"),
        details=details,
    )
    return Dataset(
        name,
        space,
        [memory_reader(column) for column in columns],
        attributes,
        single=all(fits_single(column.dtype) for column in columns),
        held_bytes=sum(column.nbytes for column in columns),
    )


def open_niml_dset(source: Source) -> Dataset:
    """Read each column as a volume."""
    path = require_file(source.name)
    with about(path):
        groups = [element for element in parse(path.read_bytes()) if element.children]
        if not groups:
            raise InputError("it is not a NIML dataset")
        return _dataset(str(path), groups[0])


def _write_table(
    file: BinaryIO,
    name: str,
    fields: Mapping[str, object],
    blocks: Iterable[np.ndarray],
    as_text: bool,
) -> None:
    file.write(opening_tag(name, fields if as_text else {"ni_form": _BINARY, **fields}))
    for block in blocks:
        if as_text:
            file.write(b"\n")
            np.savetxt(file, block, fmt="%d" if block.dtype.kind == "i" else "%.9g")
        else:
            file.write(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)
    file.write(f"</{name}>\n".encode())


def _header_attributes(maps: Maps) -> Attributes:
    attributes = maps.all_attributes
    attributes.pop("BRICK_STATAUX", None)
    if maps.labels:
        attributes["COLMS_LABS"] = ";".join(_column_labels(maps.labels)) + ";"
    if symbols := attributes.pop("BRICK_STATSYM", None):
        attributes["COLMS_STATSYM"] = f"{symbols};"
    attributes["COLMS_TYPE"] = ";".join(["Generic_Float"] * maps.count)
    if maps.space.history:
        attributes["HISTORY_NOTE"] = maps.space.history + ";"
    if "structure" in maps.space.details:
        attributes["REMLFIT_STRUCTURE"] = maps.space.details["structure"]
    return attributes


def write_niml_dset(file: BinaryIO, maps: Maps) -> None:
    """Write a column for each volume: as float32, or as text if the space asks for that."""
    space = maps.space
    as_text = bool(space.details.get("niml_as_text"))
    group = {"dset_type": "Node_Bucket", "self_idcode": "XYZ_" + os.urandom(11).hex()}
    file.write(opening_tag("AFNI_dataset", group | {"ni_form": "ni_group"}) + b"\n")
    file.write(attribute_elements(_header_attributes(maps)).encode())
    if "nodes" in space.details:
        nodes = np.array(space.details["nodes"], np.int32)
        is_sorted = "Yes" if (np.diff(nodes) > 0).all() else "No"
        fields = {"ni_type": "int", "ni_dimen": space.size, "sorted_node_def": is_sorted}
        _write_table(file, "INDEX_LIST", fields, [nodes], as_text)
    fields = {
        "ni_type": f"{maps.count}*float",
        "ni_dimen": space.size,
        "data_type": "Node_Bucket_data",
    }
    if maps.is_series and space.tr:
        fields["ni_timestep"] = f"{space.tr:.9g}"
    _write_table(file, "SPARSE_DATA", fields, maps.by_voxel(), as_text)
    file.write(b"</AFNI_dataset>\n")
