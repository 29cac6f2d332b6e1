"""One self-contained HTML page. It has the summary, the results, the diagnostics, the methods."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.report.cache import PartCache
from nipype_reml.report.content import ADAPTIVE_FDR, Section
from nipype_reml.report.map_parts import curve_parts, finding, map_parts
from nipype_reml.report.markup import Hyperlink, anchor, folded, heading, link, tag
from nipype_reml.report.methods import methods_parts
from nipype_reml.report.pictures import Part, Picture, as_html
from nipype_reml.report.summary import Finding, summary_parts

MOST_DRAWN = 24  # maps of one model
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
html { scroll-padding-top: 3em }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 1em auto; padding: 0 1em }
h1 { font-size: 1.6em; margin: 0 }
h2 { font-size: 1.3em; border-bottom: 1px solid #ccc; margin: 1.8em 0 .4em }
h2#summary { margin-top: .5em }
h3, h4 { margin-bottom: .3em }
p { margin: .5em 0 }
nav { position: sticky; top: 0; background: white; padding: .4em 0; border-bottom: 1px solid #ccc;
      white-space: nowrap; overflow-x: auto }
nav a { margin-right: 1.3em }
img { max-width: 100% }
figure { margin: .5em 0 1em }
figure.half { display: inline-block; width: 49%; vertical-align: top }
figcaption { font-size: 90%; color: #444 }
.advice { background: #fff4d6 }
a.advice { padding: .2em .5em }
ul { margin: .4em 0 }
ul.advice { padding: .5em 2em }
li, td, h2, h3, summary { overflow-wrap: anywhere }
.unwrapped { overflow-x: auto; font-size: 90% }
.unwrapped td { white-space: nowrap }
table { border-collapse: collapse }
.findings { font-size: 90%; width: 100% }
.findings td { overflow-wrap: break-word }
summary { cursor: pointer; margin: .5em 0 }
td, th { padding: .1em .7em; text-align: left; border-bottom: 1px solid #ddd }
blockquote { border-left: 3px solid #ccc; margin: .5em 0 1em; padding-left: 1em }
</style>"""


class _Piece(NamedTuple):
    """A stretch of the page that has figures.

    ``inputs`` are all that its ``parts`` depend on, and ``stem`` begins their files' names.
    """

    inputs: Any
    parts: Callable[[], Iterable[Part]]
    stem: str

    def html(self) -> list[str]:
        return as_html(self.parts())


def _pieces(sections: Sequence[Section]) -> dict[str, _Piece]:
    """The pieces, by their anchors."""
    pieces = {}
    for index, section in enumerate(sections):
        for number, stat_map in enumerate(section.maps):
            is_drawn = stat_map.is_drawn and number < MOST_DRAWN
            inputs = stat_map, section.backdrop, is_drawn
            parts = partial(map_parts, *inputs)
            pieces[f"map-{index}-{number}"] = _Piece(inputs, parts, stat_map.stem)
        curves = section.curves
        if curves:
            pieces[f"curves-{index}"] = _Piece(curves, partial(curve_parts, curves), section.stem)
        if section.diagnostics:
            pieces[f"fit-{index}"] = _Piece(section.identity, section.diagnostics, section.stem)
    return pieces


def pictures_of(sections: Sequence[Section]) -> Iterator[tuple[str, Picture]]:
    """Each picture of the page, and the stem of its file's name."""
    for piece in _pieces(sections).values():
        for part in piece.parts():
            if isinstance(part, Picture):
                yield piece.stem, part


def _short_title(title: str, titles: Sequence[str]) -> str:
    """A title for the contents, without the BIDS entities that all the ``titles`` have."""
    if len(titles) == 1:
        return "Results"
    shared = set.intersection(*(set(other.split("_")) for other in titles))
    shared_entities = {part for part in shared if "-" in part}
    return "_".join(part for part in title.split("_") if part not in shared_entities)


class _Body:
    """Lays out the page below its summary, and gathers its ``contents`` and its ``findings``."""

    def __init__(self, drawn: dict[str, list[str]]) -> None:
        self._drawn = drawn
        self.parts: list[str] = []
        self.contents = [Hyperlink("Summary", "#summary")]
        self.findings: list[Finding] = []

    def add_chapter(self, title: str, place: str, short_title: str = "") -> None:
        self.parts.append(heading(2, title, place))
        self.contents.append(Hyperlink(short_title or title, f"#{place}"))

    def _add_maps(self, index: int, section: Section, lead: str = "") -> None:
        """Add a section's results. Secondary ones come last, each folded under ``lead``."""
        primary_first = sorted(enumerate(section.maps), key=lambda entry: entry[1].is_secondary)
        for number, stat_map in primary_first:
            place = f"map-{index}-{number}"
            result = finding(stat_map)
            self.findings.append(Finding(section, stat_map, result, place))
            html = "\n".join(self._drawn[place])
            if stat_map.is_secondary:
                self.parts.append(folded(f"{lead}{stat_map.name}: {result}", anchor(place) + html))
            else:
                self.parts += [heading(3, stat_map.name, place), html]

    def add_results(self, sections: Sequence[Section]) -> None:
        primary = {}
        secondary = {}
        for index, section in enumerate(sections):
            if section.is_secondary:
                secondary[index] = section
            elif section.maps or section.curves:
                primary[index] = section
        titles = [section.title for section in primary.values()]
        for index, section in primary.items():
            short_title = _short_title(section.title, titles)
            self.add_chapter(f"Results: {section.title}", f"results-{index}", short_title)
            self._add_maps(index, section)
            self.parts += self._drawn.get(f"curves-{index}", ())
        if secondary:
            self.add_chapter("Secondary tests", "secondary")
        for index, section in secondary.items():
            self._add_maps(index, section, f"{section.title}, ")
            curves = self._drawn.get(f"curves-{index}")
            if curves:
                self.parts.append(folded(f"{section.title}, responses", "\n".join(curves)))

    def add_diagnostics(self, sections: Sequence[Section]) -> None:
        """The first section's are open, and the others' are folded."""
        numbered = [
            (index, section) for index, section in enumerate(sections) if section.diagnostics
        ]
        for order, (index, section) in enumerate(numbered):
            html = "\n".join(self._drawn[f"fit-{index}"])
            if order:
                self.parts.append(folded(f"The diagnostics of {section.title}", html))
            else:
                self.add_chapter("Diagnostics", "diagnostics")
                self.parts += [heading(3, section.title), html]


def render(
    title: str,
    sections: Sequence[Section],
    warnings: Sequence[str] = (),
    cache_folder: Path | None = None,
    procedure: str = ADAPTIVE_FDR,
    n_processes: int = 1,
    subtitle: str = "",
    links: Sequence[Hyperlink] = (),
) -> bytes:
    """The whole report as UTF-8 HTML, with its figures embedded. No script can run in it.

    ``warnings`` apply to the whole report, ``subtitle`` says what all its models share, and
    ``procedure`` describes how FDR is controlled. ``links`` follow the methods. Maps and
    diagnostics are cached in ``cache_folder``, which up to ``n_processes`` fill at once.
    """
    pieces = _pieces(sections)
    to_draw = [(piece.inputs, piece.html) for piece in pieces.values()]
    drawn = PartCache(cache_folder, n_processes).html(to_draw)
    body = _Body(dict(zip(pieces, drawn, strict=True)))
    body.add_results(sections)
    body.add_diagnostics(sections)
    body.add_chapter("Methods", "methods")
    parts = [
        *(_HEAD, tag("title", title), "</head><body>", tag("h1", title)),
        f"<nav>{''.join(map(link, body.contents))}</nav>",
        *summary_parts(sections, body.findings, warnings, subtitle, procedure),
        *body.parts,
        *methods_parts(sections, links),
        "</body></html>\n",
    ]
    return "\n".join(parts).encode(errors="replace")
