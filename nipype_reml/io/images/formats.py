"""The table of image formats, which reading and writing share.

To add a format, write a module with these two functions, and add a row to `FORMATS`::

    def open_example(source: Source) -> Dataset: ...
    def write_example(file: BinaryIO, maps: Maps) -> None: ...

Selectors, joining runs, compression of the output and atomic writing then work as for the others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from nipype_reml.io.images.space import Kind, Space


@dataclass(frozen=True)
class Format:
    """One row of the table.

    Attributes
    ----------
    kinds
        The kinds of space that the format can hold.
    reader, writer
        Functions, as ``"module:name"``. The module is imported at first use, to keep start-up
        short.
    read_endings, write_endings
        The endings of a name that select the format. The longest match in the table wins.
    match_case
        Whether an ending must be in the case that is given here.
    default_endings
        For each kind of space that goes to this format by default, the ending of the file.
    series_ending
        Replaces the default ending for a time series.
    native_endings
        Replace the default endings where a user's output name has no ending.
    """

    kinds: tuple[Kind, ...]
    reader: str
    writer: str
    read_endings: tuple[str, ...]
    write_endings: tuple[str, ...]
    match_case: bool = False
    default_endings: Mapping[Kind, str] = field(default_factory=dict)
    series_ending: str = ""
    native_endings: Mapping[Kind, str] = field(default_factory=dict)

    def load_reader(self) -> Callable[..., Any]:
        return _import_function(self.reader)

    def load_writer(self) -> Callable[..., Any]:
        return _import_function(self.writer)


FORMATS = {
    "nifti": Format(
        kinds=("volume", "surface", "table"),
        reader="nipype_reml.io.images.nifti:open_nifti",
        writer="nipype_reml.io.images.nifti:write_nifti",
        read_endings=(".nii", ".nii.gz", ".nii.bz2", ".hdr", ".hdr.gz", ".hdr.bz2"),
        write_endings=(".nii", ".nii.gz"),
        # Text would lose the labels, so the rows of a table are stored as a line of voxels.
        default_endings={"volume": ".nii.gz", "table": ".nii.gz"},
    ),
    "cifti": Format(
        kinds=("grayordinates",),
        # A CIFTI file is a NIfTI-2 file, and is known by its header whatever its name.
        reader="nipype_reml.io.images.nifti:open_nifti",
        writer="nipype_reml.io.images.cifti:write_cifti",
        read_endings=(".dscalar.nii", ".dtseries.nii"),
        write_endings=(".dscalar.nii", ".dtseries.nii"),
        default_endings={"grayordinates": ".dscalar.nii"},
        series_ending=".dtseries.nii",
    ),
    "gifti": Format(
        kinds=("surface", "table"),
        reader="nipype_reml.io.images.gifti:open_gifti",
        writer="nipype_reml.io.images.gifti:write_gifti",
        read_endings=(".gii", ".gii.gz", ".gii.bz2", ".gii.dset"),
        write_endings=(
            *(".gii", ".func.gii", ".shape.gii"),
            *(".gii.dset", ".func.gii.dset", ".shape.gii.dset"),
        ),
        default_endings={"surface": ".func.gii"},
        native_endings={"surface": ".gii"},
    ),
    "niml": Format(
        kinds=("surface", "table"),
        reader="nipype_reml.io.images.niml_dset:open_niml_dset",
        writer="nipype_reml.io.images.niml_dset:write_niml_dset",
        read_endings=(".niml.dset",),
        write_endings=(".niml.dset",),
    ),
    "annot": Format(
        kinds=("surface",),
        reader="nipype_reml.io.images.annot:open_annot",
        writer="",  # it holds an atlas, and no output is one
        read_endings=(".annot",),
        write_endings=(),
    ),
    "brik": Format(
        kinds=("volume", "surface", "grayordinates", "table"),
        reader="nipype_reml.io.images.brik:open_brik",
        writer="nipype_reml.io.images.brik:write_brik",
        read_endings=(".HEAD",),
        write_endings=(),  # a pair of files, named by a prefix and a view: see `writing`
        match_case=True,
    ),
    "series": Format(
        kinds=("volume", "surface", "grayordinates", "table"),
        reader="nipype_reml.io.stored.series:open_series",
        writer="",  # it is an intermediate, and no user's output takes this form
        read_endings=(".npz",),
        write_endings=(),
    ),
    "text": Format(
        kinds=("volume", "surface", "grayordinates", "table"),
        reader="nipype_reml.io.text.oned:open_1d",
        writer="nipype_reml.io.text.oned:write_maps_as_rows",
        read_endings=(),  # any name that no other format claims
        write_endings=(".1D", ".1D.dset"),
        native_endings={"table": ".1D"},
    ),
}


def _import_function(reference: str) -> Callable[..., Any]:
    module, name = reference.split(":")
    return getattr(import_module(module), name)


def match_ending(name: str, *, writing: bool) -> tuple[str, str] | None:
    """The format that a file's name selects, and the ending as the name spells it.

    >>> match_ending("stats.dscalar.nii", writing=True)
    ('cifti', '.dscalar.nii')
    >>> match_ending("BOLD.NII.GZ", writing=False)
    ('nifti', '.NII.GZ')
    """
    matches = []
    for format_name, row in FORMATS.items():
        for ending in row.write_endings if writing else row.read_endings:
            spelled = name[-len(ending) :]
            if spelled == ending or (not row.match_case and spelled.lower() == ending.lower()):
                matches.append((format_name, spelled))
    return max(matches, key=lambda match: len(match[1]), default=None)


def default_ending(space: Space, is_series: bool = False) -> str:
    """The ending of an image that the package names itself: a stage's output, or a derivative.

    The format keeps the labels of the volumes, and the ending is one that BIDS allows.

    >>> default_ending(Space("surface", (10242, 1, 1)))
    '.func.gii'
    >>> default_ending(Space("grayordinates", (91282, 1, 1)), is_series=True)
    '.dtseries.nii'
    """
    row = next(row for row in FORMATS.values() if space.kind in row.default_endings)
    if is_series and row.series_ending:
        return row.series_ending
    return row.default_endings[space.kind]


def native_ending(space: Space, is_series: bool) -> str:
    """The ending that completes a user's output name, so that it has the input's format."""
    if space.details.get("niml"):
        return FORMATS["niml"].write_endings[0]
    for row in FORMATS.values():
        if space.kind in row.native_endings:
            return row.native_endings[space.kind]
    return default_ending(space, is_series)
