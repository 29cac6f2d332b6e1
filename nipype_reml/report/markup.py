"""Pieces of HTML. All text goes through ``escape``."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple
from urllib.parse import quote


class Hyperlink(NamedTuple):
    """A hyperlink. ``target`` is a path relative to the page, or ``#`` and an anchor."""

    text: str
    target: str


class Marked(NamedTuple):
    """A table cell that is highlighted."""

    text: str


class Strong(NamedTuple):
    """A table cell in bold."""

    text: str


Cell = str | Hyperlink | Marked | Strong


def tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def anchor(name: str) -> str:
    return f'<a id="{escape(name)}"></a>'


def bullets(lines: Iterable[str], css_class: str = "") -> str:
    items = "".join(tag("li", line) for line in lines)
    return f'<ul class="{css_class}">{items}</ul>' if items else ""


def heading(level: int, text: str, place: str = "") -> str:
    """A heading. Links can lead to its ``place``."""
    attribute = f' id="{escape(place)}"' if place else ""
    return f"<h{level}{attribute}>{escape(text)}</h{level}>"


def link(to: Hyperlink, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f'<a href="{quote(to.target, "#/")}"{attribute}>{escape(to.text)}</a>'


def paragraph(to: Hyperlink) -> str:
    return f"<p>{link(to)}</p>"


def folded(summary: str, html: str) -> str:
    """A ``summary`` line that expands to show the ``html``."""
    return f"<details>{tag('summary', summary)}{html}</details>"


def _cell(cell: Cell) -> str:
    if isinstance(cell, Hyperlink):
        return f"<td>{link(cell)}</td>"
    if isinstance(cell, Marked):
        return tag("td", cell.text, "advice")
    if isinstance(cell, Strong):
        return f"<td>{tag('strong', cell.text)}</td>"
    return tag("td", cell)


def unwrapped(html: str) -> str:
    """Wrap a table of numbers so that its cells stay on one line, and it scrolls if it must."""
    return f'<div class="unwrapped">{html}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]], css_class: str = "") -> str:
    lines = ["".join(tag("th", name) for name in header)]
    lines += ["".join(map(_cell, row)) for row in rows]
    opening = f'<table class="{css_class}">' if css_class else "<table>"
    return opening + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
