"""Open a dataset of any format by its name."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nipype_reml.errors import InputError, about, excerpt, log
from nipype_reml.io.grids import Purpose, match
from nipype_reml.io.images.attributes import describe_volumes, statistics_of
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.formats import FORMATS, match_ending
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import Source, parse_sources
from nipype_reml.io.text.decoding import number
from nipype_reml.io.text.lists import select

Name = str | os.PathLike[str]
_UNREADABLE = re.compile(r"\.(?:mgh|mgz|mnc)(?:\.gz|\.bz2)?$", re.I)
_PER_VOLUME_ATTRIBUTE = re.compile(r"BRICK_|...CURVE_")  # the curves are FDRCURVE and MDFCURVE


def _format_name(source: Source) -> str:
    if source.inline:
        return "text"
    if ending := match_ending(source.name, writing=False):
        return ending[0]
    if _UNREADABLE.search(source.name):
        return "nifti"  # its reader says what the file is, and asks for a conversion
    return "text"


def _select_volumes(dataset: Dataset, selector: str) -> Dataset:
    """Apply a ``[volumes]`` selector. Labels and null distributions follow their volumes."""
    labels = dataset.labels
    statistics = statistics_of(dataset.attributes, len(dataset))
    indices = select(selector, len(dataset), labels)
    attributes = {
        name: value
        for name, value in dataset.attributes.items()
        if not _PER_VOLUME_ATTRIBUTE.match(name)
    }
    attributes |= describe_volumes(
        [labels[index] for index in indices] if labels else [],
        [statistics[index] for index in indices],
    )
    readers = [dataset.readers[index] for index in indices]
    names = [dataset.region_names[index] for index in indices] if dataset.region_names else []
    return replace(
        dataset, readers=readers, attributes=attributes, by_voxel=None, region_names=names
    )


def _select_values(dataset: Dataset, selector: str) -> Dataset:
    """Apply a ``<low..high>`` selector. Values outside all of its ranges become zero."""
    ranges = []
    for item in selector.split(","):
        ends = [number(end) for end in item.split("..", 1)]
        if None in ends:
            raise InputError(
                f"{excerpt(selector)} is not a value, a list of values or a range low..high"
            )
        ranges.append((ends[0], ends[-1]))

    def zero_outside(values: np.ndarray) -> np.ndarray:
        inside = [(values >= low) & (values <= high) for low, high in ranges]
        return np.where(np.any(inside, axis=0), values, 0)

    return dataset.transformed(zero_outside)


def _open_source(source: Source) -> Dataset:
    format_name = _format_name(source)
    read = FORMATS[format_name].load_reader()
    dataset: Dataset = replace(read(source), name=str(source))
    if format_name == "text":
        return dataset  # selected while parsing, since the other cells need not be numbers
    with about(source):
        if source.rows is not None or source.transposed:
            raise InputError(
                "the row selector {rows} and the transpose mark ' apply only to 1D text files"
            )
        if source.columns is not None:
            dataset = _select_volumes(dataset, source.columns)
        if source.values is not None:
            dataset = _select_values(dataset, source.values)
    return dataset


def conformed(
    dataset: Dataset, space: Space, reference: str, role: str, purpose: Purpose = "map"
) -> Dataset:
    """Put a dataset's voxels in the order of ``space``, or refuse it if it lies elsewhere.

    For messages, ``reference`` names the dataset that ``space`` came from, and ``role`` says
    what ``dataset`` is for, such as "mask". A mask is zero at the nodes that it leaves out.
    """
    with about(f"{role} {dataset.name}"):
        order, caveat = match(dataset.space, space, reference, purpose)
    if caveat:
        log.warning(
            "%s %s is taken to have the same voxels as %s, though %s",
            role,
            dataset.name,
            reference,
            caveat,
        )
    if order is None:
        return dataset
    log.info(
        "%s %s is stored in a different order from %s, so it was reordered to match",
        role,
        dataset.name,
        reference,
    )
    return dataset.reordered(order, space)


def open_dataset(names: Name | Sequence[Name]) -> Dataset:
    """Open one dataset, or several joined in time.

    Parameters
    ----------
    names
        File names, which may have selectors or wildcards, or inline ``1D:`` values.

    Returns
    -------
    Dataset
        On the grid of the first file. Volumes of NIfTI and BRIK files are read on demand.
    """
    if isinstance(names, str | os.PathLike):
        names = [names]
    sources = parse_sources(names)
    if not sources:
        raise InputError("no dataset is given")
    first, *others = [_open_source(source) for source in sources]
    if not others:
        return first
    parts = [first]
    for part in others:
        parts.append(conformed(part, first.space, first.name, "input", "run"))
    readers = [reader for part in parts for reader in part.readers]
    lengths = [len(part) for part in parts]
    return Dataset(
        " + ".join(part.name for part in parts),
        first.space,
        readers,
        single=all(part.single for part in parts),
        seekable=all(part.seekable for part in parts),
        held_bytes=sum(part.held_bytes for part in parts),
        part_starts=tuple(itertools.accumulate(lengths[:-1], initial=0)),
    )
