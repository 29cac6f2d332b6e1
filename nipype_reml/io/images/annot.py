"""FreeSurfer's ``.annot``: a region for each vertex of a hemisphere, and the regions' names."""

from pathlib import Path

import numpy as np
from nibabel.freesurfer import read_annot

from nipype_reml.io.images.attributes import decode
from nipype_reml.io.images.dataset import Dataset, memory_reader
from nipype_reml.io.images.headers import parsing
from nipype_reml.io.images.space import Space
from nipype_reml.io.labels import is_background
from nipype_reml.io.sources import Source


def open_annot(source: Source) -> Dataset:
    """One volume. A region's label is its row in the colour table, and 0 is background."""
    path = Path(source.name)
    with parsing(path):
        # The file marks a vertex by its colour. nibabel gives an unlisted colour a wrong region.
        colours, colour_table, raw_names = read_annot(path, orig_ids=True)
        rows = np.flatnonzero(colour_table.any(axis=1)).tolist()
        if len(raw_names) == len(colour_table):
            rows = list(range(len(raw_names)))
        elif len(raw_names) > len(rows):  # the table has gaps, and its first row is black
            rows.insert(0, 0)
        names = dict(zip(rows, map(decode, raw_names), strict=True))

    labels = np.zeros(len(colours), np.float32)
    region_names = {}
    for row, name in reversed(names.items()):  # if rows share a colour, the first one wins
        label = row
        if row == 0 and not is_background(name):
            label = len(colour_table)  # a real region cannot have the background's label
        labels[colours == colour_table[row, 4]] = label
        region_names[label] = name
    space = Space("surface", (len(labels), 1, 1))
    return Dataset(str(path), space, [memory_reader(labels)], region_names=[region_names])
