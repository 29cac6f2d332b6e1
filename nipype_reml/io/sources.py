"""Input names as AFNI users write them: with selectors, views, wildcards and inline values."""

import glob
import html
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from nipype_reml.errors import InputError
from nipype_reml.io.binary import open_decompressed
from nipype_reml.io.files import exists

BRIK_NAME = re.compile(r"(.*\+(?:orig|acpc|tlrc))(?:\.|\.HEAD|\.BRIK(?:\.gz|\.bz2)?)?", re.S)
BRIK_ENDINGS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")
_SELECTOR = re.compile(r"(\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\}|<[^<>]*>|')$")
_SELECTOR_FIELDS = {"[": "columns", "{": "rows", "<": "values", "'": "transposed"}
_LONGEST_SELECTOR = 4096  # bounds the search, which could be slow on long inline values
_COMPRESSIONS = ("", ".gz", ".bz2")
_PAIR = re.compile(r"(.*)\.(hdr|img|HDR|IMG)(\.gz|\.bz2)?", re.S)
_GIFTI = re.compile(r"\.gii(?:\.gz|\.bz2|\.dset)?$", re.I)
_EXTERNAL_FILE = re.compile(rb"""ExternalFileName\s*=\s*(?:"([^"]+)"|'([^']+)')""")
# Names that AFNI's programs take for a dataset, though no file has them, with what to do instead.
_AFNI_SYNTAX = {
    r"3dcalc\s*\(": ("3dcalc( … )", "Run 3dcalc first, and give its output"),
    r"3dTcat\s*\(": ("3dTcat( … )", "List the files themselves, one after another"),
    r"jRandom(?:Dataset|1D):": ("jRandomDataset", "Write the dataset to a file first"),
    r"filelist:": ("filelist:", "List the files themselves, one after another"),
    r"(?:https?|ftp)://": ("a URL", "Download the file first"),
}


@dataclass(frozen=True)
class Source:
    """A file (for BRIK/HEAD, the header) or a ``1D:`` string, and what to take from it."""

    name: str
    columns: str | None = None  # [sub-bricks], or the columns of a table
    rows: str | None = None  # {rows} of a table
    values: str | None = None  # <low..high>; other values become zero
    transposed: bool = False

    @property
    def inline(self) -> bool:
        return self.name.startswith("1D:")

    @property
    def files(self) -> list[Path]:
        """Every file that reading it touches."""
        if self.inline:
            return []
        path = Path(self.name)
        if data := data_file(self.name):
            orientation = path.with_suffix(".mat")  # as SPM keeps it beside an Analyze header
            has_orientation = path.suffix == ".hdr" and exists(orientation)
            return [path, Path(data), *([orientation] if has_orientation else [])]
        if _GIFTI.search(self.name) and path.is_file():
            status = path.stat()
            external = _external_names(path.resolve(), status.st_size, status.st_ctime_ns)
            return [path, *(path.parent / name for name in external)]
        return [path]

    def __str__(self) -> str:
        text = self.name
        if self.columns is not None:
            text += f"[{self.columns}]"
        if self.rows is not None:
            text += f"{{{self.rows}}}"
        if self.values is not None:
            text += f"<{self.values}>"
        if self.transposed:
            text += "'"
        return text


@lru_cache(maxsize=64)
def _external_names(path: Path, size: int, change_time: int) -> list[str]:
    """The files that a GIFTI keeps its values in. The last two arguments only key the cache."""
    names: dict[str, None] = {}
    # A damaged file is for its reader to report.
    with suppress(Exception), open_decompressed(path) as file:
        text = b""
        while chunk := file.read(1 << 20):
            text = text[-_LONGEST_SELECTOR:] + chunk
            for double, single in _EXTERNAL_FILE.findall(text):
                names[html.unescape(os.fsdecode(double or single))] = None
    return list(names)


def _partner(stem: str, ending: str, compression: str) -> str:
    """The other file of a header and data pair, preferring the one that is compressed alike."""
    names = [stem + ending + other for other in (compression, *_COMPRESSIONS)]
    return next(filter(exists, names), names[0])


def data_file(header: str) -> str | None:
    """The file with the data, for formats that keep the header apart; None for the others."""
    if header.endswith(".HEAD"):
        return _partner(header.removesuffix(".HEAD"), ".BRIK", "")
    pair = _PAIR.fullmatch(header)
    if pair and pair[2].lower() == "hdr":
        return _partner(pair[1], ".img" if pair[2].islower() else ".IMG", pair[3] or "")
    return None


def _header_file(name: str) -> str:
    """The header of a pair of files, by whichever name it was given. Other names are kept."""
    if brik := BRIK_NAME.fullmatch(name) or re.fullmatch(r"(.*)\.BRIK(?:\.gz|\.bz2)?", name, re.S):
        return brik[1] + ".HEAD"
    pair = _PAIR.fullmatch(name)
    if pair and pair[2].lower() == "img":
        return _partner(pair[1], ".hdr" if pair[2].islower() else ".HDR", pair[3] or "")
    return name


def _refuse_afni_syntax(name: str) -> None:
    for pattern, (syntax, remedy) in _AFNI_SYNTAX.items():
        if re.match(rf"\s*{pattern}", name) and not exists(name):
            raise InputError(
                f"{name}: AFNI accepts {syntax} as a dataset, but nipype-reml does not. {remedy}"
            )


def parse_source(text: str | os.PathLike[str]) -> Source:
    """Split a name from its selectors.

    They come off the end only until what is left exists, so a path may hold brackets.

    >>> parse_source("stats+tlrc.[0..3]")
    Source(name='stats+tlrc.HEAD', columns='0..3', rows=None, values=None, transposed=False)
    """
    name = os.fspath(text)
    _refuse_afni_syntax(name)
    selectors: dict[str, Any] = {}
    while not exists(name):
        match = _SELECTOR.search(name[-_LONGEST_SELECTOR:])
        if not match:
            break
        selector = match[1]
        field = _SELECTOR_FIELDS[selector[0]]
        if field in selectors:
            break
        selectors[field] = True if field == "transposed" else selector[1:-1]
        name = name[: -len(selector)]
    source = Source(name, **selectors)
    return source if source.inline else replace(source, name=_header_file(name))


def _is_present(source: Source) -> bool:
    return source.inline or exists(source.name)


def _expand_wildcards(text: str | os.PathLike[str]) -> list[Source]:
    """The sources that match, in sorted order. A name that matches nothing is kept as it is."""
    source = parse_source(text)
    if _is_present(source) or not re.search(r"[*?]", source.name):
        return [source]
    names = sorted({_header_file(name) for name in glob.glob(source.name)})
    return [replace(source, name=name) for name in names] or [source]


def parse_sources(texts: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Parse names. Each text may also hold a wildcard, or several names with spaces between."""
    sources = []
    for text in texts:
        matches = _expand_wildcards(text)
        if not _is_present(matches[0]):
            words = os.fspath(text).split()
            word_matches = [source for word in words for source in _expand_wildcards(word)]
            if any(map(_is_present, word_matches)):
                matches = word_matches
        sources += matches
    return sources


def absolute(text: str | os.PathLike[str]) -> str:
    """The same input, named so that it can be found from any folder."""
    source = parse_source(text)
    return str(source if source.inline else replace(source, name=os.path.abspath(source.name)))
