"""From an output's name to its files, and from `Maps` to those files."""

import os
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.binary import compressing
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import BRIK_ENDINGS, BRIK_NAME

_ENDINGS = (
    ("cifti", r"\.(?:dscalar|dtseries)\.nii"),
    ("nifti", r"\.nii(?:\.gz)?"),
    ("gifti", r"(?:\.func|\.shape)?\.gii(?:\.dset)?"),
    ("text", r"\.1D(?:\.dset)?"),
)
_UNWRITTEN = re.compile(r"\.(?:niml(?:\.dset)?|hdr|img|mgz|mgh|mnc|3D|gii\.gz|nii\.bz2)$")
_COMPRESSORS = {"": "", "NONE": "", "GZIP": ".gz", "PIGZ": ".gz", "BZIP2": ".bz2"}
STDOUT = ("-", "stdout:", "-.1D")


@dataclass(frozen=True)
class Target:
    """An output named ``stem + ending``. ``format`` is "file" for one that is not a dataset."""

    format: str
    stem: str
    ending: str = ""
    compression: str = ""  # of a BRIK

    @property
    def path(self) -> Path:
        return Path(self.stem + self.ending)

    def _briks(self, endings: tuple[str, ...]) -> list[Path]:
        base = str(self.path).removesuffix(".HEAD")
        return [Path(base + ending) for ending in endings] if self.format == "brik" else []

    @property
    def files(self) -> list[Path]:
        """The files that are written."""
        named = [] if self.format == "stdout" else [self.path]
        return named + self._briks((".BRIK" + self.compression,))

    @property
    def claimed(self) -> list[Path]:
        """The files that writing it replaces, if they exist."""
        return self.files[:1] + self._briks(BRIK_ENDINGS)

    def suffixed(self, suffix: str) -> "Target":
        return replace(self, stem=self.stem + suffix)

    def __str__(self) -> str:
        return "standard output" if self.format == "stdout" else str(self.path)


def native_ending(space: Space, is_series: bool) -> str:
    """The usual ending for this kind of data."""
    if space.kind == "grayordinates":
        return ".dtseries.nii" if is_series else ".dscalar.nii"
    return {"surface": ".gii", "table": ".1D"}.get(space.kind, ".nii.gz")


def has_ending(name: str) -> bool:
    """Whether the name itself picks a format other than BRIK/HEAD."""
    return name in STDOUT or any(re.search(pattern + "$", name, re.I) for _, pattern in _ENDINGS)


def _brik_target(name: str, space: Space, compressor: str) -> Target:
    if compressor.upper() not in _COMPRESSORS:
        raise InputError(f"AFNI_COMPRESSOR is {compressor}; it can be GZIP, PIGZ or BZIP2")
    if viewed := BRIK_NAME.fullmatch(name):
        stem, view = viewed[1].rsplit("+", 1)
    else:
        stem, view = re.sub(r"\.(?:HEAD|BRIK(?:\.gz|\.bz2)?)$", "", name), space.view
    named = re.search(r"\.BRIK(\.gz|\.bz2)$", name)
    compression = named[1] if named else _COMPRESSORS[compressor.upper()]
    return Target("brik", stem, f"+{view}.HEAD", compression)


def target_of(name: str, space: Space, is_series: bool = False, compressor: str = "") -> Target:
    """The ending picks the format. Without one, volumes go to BRIK/HEAD and others stay as is."""
    if name in STDOUT:
        return Target("stdout", name)
    if not os.path.basename(name) or "\0" in name:
        raise InputError(f"{name!r} is not the name of a file")
    if unknown := _UNWRITTEN.search(name):
        raise InputError(
            f"{name}: {unknown[0]} files cannot be written. "
            "Use .nii, .nii.gz, .gii, .dscalar.nii, .1D or a bare prefix"
        )
    for kind, pattern in _ENDINGS:
        if not (ending := re.search(pattern + "$", name, re.I)):
            continue
        needed = {"cifti": ("grayordinates",), "gifti": ("surface", "table")}.get(kind)
        if needed and space.kind not in needed:
            raise InputError(f"{name}: {ending[0]} cannot hold the input's {space.unit}s")
        native = native_ending(space, is_series)
        if space.kind == "grayordinates" and kind != "text" and ending[0] != native:
            raise InputError(f"{name}: for CIFTI input, this output must end in {native}")
        return Target(kind, name[: ending.start()], ending[0])
    if space.kind == "volume" or BRIK_NAME.fullmatch(name):
        return _brik_target(name, space, compressor)
    return target_of(name + native_ending(space, is_series), space, is_series)


def write_maps(maps: Maps, target: Target, transaction: Transaction) -> None:
    # Each format's module is imported only if it is written, to keep start-up short.
    if target.format == "brik":
        from nipype_reml.io.images.brik import write_brik

        header, data = target.files
        with transaction.open(data) as file, compressing(file, data.name) as stream:
            content = write_brik(stream, maps, view=target.ending[1:5])
        transaction.write(header, content)
        for stale in set(target.claimed) - set(target.files):
            transaction.remove(stale)
    elif target.format == "stdout":
        from nipype_reml.io.text.oned import write_maps_as_rows

        write_maps_as_rows(sys.stdout.buffer, maps)
        sys.stdout.buffer.flush()
    else:
        if target.format == "nifti":
            from nipype_reml.io.images.nifti import write_nifti as write
        elif target.format == "gifti":
            from nipype_reml.io.images.gifti import write_gifti as write
        elif target.format == "cifti":
            from nipype_reml.io.images.cifti import write_cifti as write
        else:
            from nipype_reml.io.text.oned import write_maps_as_rows as write

        with (
            transaction.open(target.path) as file,
            compressing(file, target.ending.lower()) as stream,
        ):
            write(stream, maps)
