"""Input names as AFNI users write them: with selectors, views, wildcards and inline values."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nipype_reml.io.files import exists

BRIK_NAME = re.compile(r"(.*\+(?:orig|acpc|tlrc))(?:\.|\.HEAD|\.BRIK(?:\.gz|\.bz2)?)?", re.S)
BRIK_ENDINGS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")
_SELECTOR = re.compile(r"(\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\}|<[^<>]*>|')$")
_SELECTOR_FIELDS = {"[": "columns", "{": "rows", "<": "values", "'": "transposed"}
_LONGEST_SELECTOR = 4096  # bounds the search, which could be slow on long inline values
_DATA_ENDINGS = {".HEAD": BRIK_ENDINGS, ".hdr": (".img", ".img.gz")}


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
        files = [Path(self.name)]
        data = data_file(self.name)
        if data:
            files.append(Path(data))
        return files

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


def data_file(header: str) -> str | None:
    """The file with the data, for formats that keep the header apart; None for the others."""
    for header_ending, data_endings in _DATA_ENDINGS.items():
        if header.endswith(header_ending):
            names = [header.removesuffix(header_ending) + ending for ending in data_endings]
            return next(filter(exists, names), names[0])
    return None


def _header_file(name: str) -> str:
    """The header of a pair of files, by whichever name it was given. Other names are kept."""
    if brik := BRIK_NAME.fullmatch(name):
        return brik[1] + ".HEAD"
    if pair := re.fullmatch(r"(.*)\.(BRIK|img)(?:\.gz|\.bz2)?", name, re.S):
        return pair[1] + (".HEAD" if pair[2] == "BRIK" else ".hdr")
    return name


def parse_source(text: str | os.PathLike[str]) -> Source:
    """Split a name from its selectors.

    They come off the end only until what is left exists, so a path may hold brackets.

    >>> parse_source("stats+tlrc.[0..3]")
    Source(name='stats+tlrc.HEAD', columns='0..3', rows=None, values=None, transposed=False)
    """
    name = os.fspath(text)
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
