"""Open a dataset of any format by its name."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.files import require_file
from nipype_reml.io.images.attributes import describe_volumes, statistics_of
from nipype_reml.io.images.dataset import Dataset, held
from nipype_reml.io.images.nifti import load_image, open_nifti
from nipype_reml.io.images.nifti_header import header_of, usual_header
from nipype_reml.io.images.space import Space, order_in
from nipype_reml.io.sources import Source, parse_source, parse_sources
from nipype_reml.io.text.decoding import excerpt, number
from nipype_reml.io.text.lists import select

Name = str | os.PathLike[str]
_IMAGE = re.compile(r"\.(?:nii|gii|hdr|mgh|mgz|mnc)(?:\.gz|\.bz2)?$", re.I)


def _open_text(source: Source) -> Dataset:
    """Each row is one voxel's time series."""
    from nipype_reml.io.text.oned import read_1d

    values = read_1d(source, finite=False)
    with about(source):
        limits.require_within(values.shape[1], limits.VOLUMES, "volumes")
    space, readers = Space("table", (len(values), 1, 1)), [held(column) for column in values.T]
    return Dataset(str(source), space, readers, single=False, held_bytes=values.nbytes)


def _open_image(path: Path) -> Dataset:
    if path.suffix == ".HEAD":
        from nipype_reml.io.images.brik import open_brik

        return open_brik(path)
    if path.suffix == ".nii" and (header := usual_header(require_file(path))):
        return open_nifti(path, header)
    import nibabel

    from nipype_reml.io.images import cifti, gifti

    image = load_image(path)
    if isinstance(image, nibabel.GiftiImage):
        return gifti.open_gifti(path, image)
    if isinstance(image, nibabel.Cifti2Image):
        return cifti.open_cifti(path, image)
    if isinstance(image, nibabel.AnalyzeImage):
        return open_nifti(path, header_of(image))
    raise InputError(f"{path}: {type(image).__name__} files cannot be read. Convert it to NIfTI")


def _with_volumes(dataset: Dataset, selector: str) -> Dataset:
    labels, statistics = dataset.labels, statistics_of(dataset.attributes, len(dataset))
    chosen = select(selector, len(dataset), labels)
    kept = {k: v for k, v in dataset.attributes.items() if not re.match(r"BRICK_|...CURVE_", k)}
    described = describe_volumes(
        [labels[index] for index in chosen if labels], [statistics[index] for index in chosen]
    )
    return replace(
        dataset, readers=[dataset.readers[k] for k in chosen], attributes=kept | described
    )


def _with_values(dataset: Dataset, selector: str) -> Dataset:
    items = [[number(end) for end in item.split("..", 1)] for item in selector.split(",")]
    if any(None in ends for ends in items):
        raise InputError(f"{excerpt(selector)} is not a value, a list of them or low..high")

    def keep(values: np.ndarray) -> np.ndarray:
        inside = [(values >= ends[0]) & (values <= ends[-1]) for ends in items]
        return np.where(np.any(inside, axis=0), values, 0)

    return dataset.transformed(keep)


def _open(source: Source) -> Dataset:
    if source.inline or not (source.name.endswith(".HEAD") or _IMAGE.search(source.name)):
        return _open_text(source)
    dataset = replace(_open_image(Path(source.name)), name=str(source))
    with about(source):
        if source.rows is not None or source.transposed:
            raise InputError("{rows} and ' apply to 1D text only")
        if source.columns is not None:
            dataset = _with_volumes(dataset, source.columns)
        return dataset if source.values is None else _with_values(dataset, source.values)


def conformed(dataset: Dataset, space: Space, reference: str, role: str) -> Dataset:
    """``dataset`` with its voxels in the order of ``space``, which is that of ``reference``."""
    with about(f"{role} {dataset.name}"):
        order = order_in(dataset.space, space, reference)
    if order is None:
        return dataset
    log.info("%s %s is stored along other axes than %s: reoriented", role, dataset.name, reference)
    return dataset.reordered(order, space)


def open_dataset(names: Name | Sequence[Name]) -> Dataset:
    """Read the header of one dataset, or of several to be joined in time."""
    given = [names] if isinstance(names, str | os.PathLike) else names
    if not (sources := parse_sources(given)):
        raise InputError("no dataset is named")
    first, *others = map(_open, sources)
    if not others:
        return first
    parts = [first, *(conformed(part, first.space, first.name, "input") for part in others)]
    return Dataset(
        " + ".join(part.name for part in parts),
        first.space,
        [reader for part in parts for reader in part.readers],
        single=all(part.single for part in parts),
        seekable=all(part.seekable for part in parts),
        held_bytes=sum(part.held_bytes for part in parts),
        part_starts=(0, *itertools.accumulate(len(part) for part in parts[:-1])),
    )


def read_mask(name: Name, space: Space, reference: str, role: str = "mask") -> Bools:
    """The voxels of ``space`` at which the first volume is a number other than zero."""
    dataset = conformed(_open(parse_source(name)), space, reference, role)
    if len(dataset) > 1:
        log.warning("%s %s has %d volumes: the first is used", role, dataset.name, len(dataset))
    values = dataset.volume(0)
    mask: Bools = (values != 0) & ~np.isnan(values)
    if not mask.any():
        raise InputError(f"{role} {dataset.name}: no voxel is in it")
    return mask
