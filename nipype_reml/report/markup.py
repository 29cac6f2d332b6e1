"""Pieces of HTML. All text goes through ``escape``."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple
from urllib.parse import quote


class Link(NamedTuple):
    """``target`` is a file beside the page, or ``#`` and the anchor of a place in it."""

    text: str
    target: str


class Marked(NamedTuple):
    """A cell that is to stand out."""

    text: str


Cell = str | Link | Marked


def tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def anchor(name: str) -> str:
    return f'<a id="{escape(name)}"></a>'


def bullets(lines: Iterable[str], css_class: str = "") -> str:
    items = "".join(tag("li", line) for line in lines)
    return f'<ul class="{css_class}">{items}</ul>' if items else ""


def _cell(cell: Cell) -> str:
    if isinstance(cell, Link):
        return f'<td><a href="{quote(cell.target, "#")}">{escape(cell.text)}</a></td>'
    if isinstance(cell, Marked):
        return tag("td", cell.text, "advice")
    return tag("td", cell)


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    lines = ["".join(tag("th", name) for name in header)]
    lines += ["".join(map(_cell, row)) for row in rows]
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def image(png: bytes, description: str) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def captioned(png: bytes, caption: str) -> str:
    return f"<figure>{tag('figcaption', caption)}{image(png, 'map')}</figure>"


def side_by_side(left: str, right: str) -> str:
    return f'<div class="pair">{left}\n{right}</div>'
