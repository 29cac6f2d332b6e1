"""Input names as AFNI users write them: with selectors, views, wildcards and inline values."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from nipype_reml.io.files import exists

BRIK_NAME = re.compile(r"(.*\+(?:orig|acpc|tlrc))(?:\.|\.HEAD|\.BRIK(?:\.gz|\.bz2)?)?", re.S)
BRIK_ENDINGS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")
_SELECTOR = re.compile(r"(\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\}|<[^<>]*>|')$")
_FIELDS = {"[": "columns", "{": "rows", "<": "values"}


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
        partner = data_file(self.name)
        return [Path(self.name), *([Path(partner)] if partner else [])]

    def __str__(self) -> str:
        brackets = (("[]", self.columns), ("{}", self.rows), ("<>", self.values))
        selectors = (f"{ends[0]}{text}{ends[1]}" for ends, text in brackets if text is not None)
        return self.name + "".join(selectors) + "'" * self.transposed


def data_file(header: str) -> str | None:
    """The file with the data, for formats that keep the header apart."""
    for ending, partners in ((".HEAD", BRIK_ENDINGS), (".hdr", (".img", ".img.gz"))):
        if header.endswith(ending):
            names = [header.removesuffix(ending) + partner for partner in partners]
            return next(filter(exists, names), names[0])
    return None


def _header_file(name: str) -> str:
    if brik := BRIK_NAME.fullmatch(name):
        return brik[1] + ".HEAD"
    if pair := re.fullmatch(r"(.*)\.(BRIK|img)(?:\.gz|\.bz2)?", name, re.S):
        return pair[1] + (".HEAD" if pair[2] == "BRIK" else ".hdr")
    return name


def parse_source(text: str | os.PathLike[str]) -> Source:
    """Selectors come off the end until what is left exists, so a path may hold brackets.

    >>> parse_source("stats+tlrc.[0..3]")
    Source(name='stats+tlrc.HEAD', columns='0..3', rows=None, values=None, transposed=False)
    """
    source = Source(os.fspath(text))
    while not exists(source.name) and (match := _SELECTOR.search(source.name[-4096:])):
        selector, name = match[1], source.name[: -len(match[1])]
        if selector == "'" and not source.transposed:
            source = replace(source, name=name, transposed=True)
        elif selector != "'" and getattr(source, _FIELDS[selector[0]]) is None:
            source = replace(source, name=name, **{_FIELDS[selector[0]]: selector[1:-1]})  # type: ignore[arg-type]
        else:
            break
    return source if source.inline else replace(source, name=_header_file(source.name))


def _present(source: Source) -> bool:
    return source.inline or exists(source.name)


def _matches(source: Source) -> list[Source]:
    if _present(source) or not re.search(r"[*?]", source.name):
        return [source]
    names = sorted({_header_file(name) for name in glob.glob(source.name)})
    return [replace(source, name=name) for name in names] or [source]


def parse_sources(texts: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Each text may also list several names with spaces between them, or hold a wildcard."""
    sources = []
    for text in texts:
        found = _matches(parse_source(text))
        if not _present(found[0]):
            words = [s for word in os.fspath(text).split() for s in _matches(parse_source(word))]
            found = words if any(map(_present, words)) else found
        sources += found
    return sources


def absolute(text: str | os.PathLike[str]) -> str:
    """The same input, named so that it can be found from any folder."""
    source = parse_source(text)
    return str(source if source.inline else replace(source, name=os.path.abspath(source.name)))
