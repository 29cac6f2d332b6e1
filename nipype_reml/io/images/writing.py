"""Choose the format and the files for an output's name, and write `Maps` to them."""

import os
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from nipype_reml.errors import InputError, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.binary import compressing
from nipype_reml.io.images.formats import FORMATS, match_ending, native_ending
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import BRIK_ENDINGS, BRIK_NAME

_STDOUT_NAMES = ("-", "stdout:", "-.1D")
# Endings of other programs' formats, which must not be taken for part of a bare prefix.
_UNWRITABLE = re.compile(r"\.(?:niml|hdr|img|mgz|mgh|mnc|3D|gii\.gz|nii\.bz2)$")
_COMPRESSOR_ENDINGS = {"": "", "NONE": "", "GZIP": ".gz", "PIGZ": ".gz", "BZIP2": ".bz2"}


@dataclass(frozen=True)
class OutputTarget:
    """An output named ``stem + ending``.

    ``format`` is a key of `FORMATS`, "stdout", or "file" for an output that is not an image.
    """

    format: str
    stem: str
    ending: str = ""
    compression: str = ""  # the ending that follows .BRIK

    @property
    def path(self) -> Path:
        return Path(self.stem + self.ending)

    def _beside_head(self, ending: str) -> Path:
        return Path(str(self.path).removesuffix(".HEAD") + ending)

    @property
    def files(self) -> list[Path]:
        """The files that are written."""
        if self.format == "stdout":
            return []
        if self.format == "brik":
            return [self.path, self._beside_head(".BRIK" + self.compression)]
        return [self.path]

    @property
    def claimed(self) -> list[Path]:
        """The files that writing would replace, including a BRIK of any compression."""
        if self.format == "brik":
            return [self.path, *map(self._beside_head, BRIK_ENDINGS)]
        return self.files

    def suffixed(self, suffix: str) -> "OutputTarget":
        """The same target, with ``suffix`` in front of its ending."""
        return replace(self, stem=self.stem + suffix)

    def __str__(self) -> str:
        return "standard output" if self.format == "stdout" else str(self.path)


def has_ending(name: str) -> bool:
    """Whether the name itself picks a format other than BRIK/HEAD."""
    return name in _STDOUT_NAMES or match_ending(name, writing=True) is not None


def _brik_target(name: str, space: Space, compressor: str) -> OutputTarget:
    if compressor.upper() not in _COMPRESSOR_ENDINGS:
        raise InputError(f"AFNI_COMPRESSOR is {compressor}, but it must be GZIP, PIGZ or BZIP2")
    if match := BRIK_NAME.fullmatch(name):
        stem, view = match[1].rsplit("+", 1)
        if space.kind == "volume" and view != space.view:
            log.warning("%s: the data are in the view +%s, so the output is too", name, space.view)
            view = space.view
    else:
        stem = re.sub(r"\.(?:HEAD|BRIK(?:\.gz|\.bz2)?)$", "", name)
        view = space.view
    if match := re.search(r"\.BRIK(\.gz|\.bz2)$", name):
        compression = match[1]
    else:
        compression = _COMPRESSOR_ENDINGS[compressor.upper()]
    return OutputTarget("brik", stem, f"+{view}.HEAD", compression)


def target_of(
    name: str, space: Space, is_series: bool = False, compressor: str = ""
) -> OutputTarget:
    """Work out where an output goes, and refuse a format that cannot hold it.

    Parameters
    ----------
    name
        Its ending picks the format. Without one, volumes go to BRIK/HEAD, and other data stay in
        the format that they came in.
    space
        Where the values lie.
    is_series
        Whether the output is a time series, as opposed to separate maps.
    compressor
        The value of ``AFNI_COMPRESSOR``, which applies to a BRIK.
    """
    if name in _STDOUT_NAMES:
        return OutputTarget("stdout", name)
    if not os.path.basename(name) or "\0" in name:
        raise InputError(f"{name!r} is not the name of a file")
    native = native_ending(space, is_series)

    if match := match_ending(name, writing=True):
        format_name, ending = match
        if space.kind == "grayordinates" and ".nii" in ending.lower() and ending != native:
            raise InputError(f"{name}: for CIFTI input, this output must end in {native}")
        if space.kind not in FORMATS[format_name].kinds:
            raise InputError(f"{name}: a {ending} file cannot hold the input's {space.unit}s")
        return OutputTarget(format_name, name.removesuffix(ending), ending)

    if unwritable := _UNWRITABLE.search(name):
        raise InputError(
            f"{name}: {unwritable[0]} files cannot be written. "
            "Use .nii, .nii.gz, .gii, .niml.dset, .dscalar.nii, .1D or a bare prefix"
        )
    if space.kind == "volume" or BRIK_NAME.fullmatch(name):
        return _brik_target(name, space, compressor)
    return target_of(name + native, space, is_series)


def _write_brik_pair(maps: Maps, target: OutputTarget, transaction: Transaction) -> None:
    write = FORMATS["brik"].load_writer()
    head_path, brik_path = target.files
    view = target.ending.removeprefix("+").removesuffix(".HEAD")
    with transaction.open(brik_path) as file, compressing(file, brik_path.name) as stream:
        head = write(stream, maps, view=view)
    transaction.write(head_path, head)
    for stale in set(target.claimed) - set(target.files):
        transaction.remove(stale)


def write_maps(maps: Maps, target: OutputTarget, transaction: Transaction) -> None:
    """Write ``maps``. The files appear under their names when ``transaction`` ends."""
    if target.format == "stdout":
        write = FORMATS["text"].load_writer()
        write(sys.stdout.buffer, maps)
        sys.stdout.buffer.flush()
    elif target.format == "brik":
        _write_brik_pair(maps, target, transaction)
    else:
        write = FORMATS[target.format].load_writer()
        with (
            transaction.open(target.path) as file,
            compressing(file, target.ending.lower()) as stream,
        ):
            write(stream, maps)
