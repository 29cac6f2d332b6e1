"""A figure on the page. It is drawn when it is needed: for the screen, or again for print."""

import base64
from collections.abc import Callable, Iterable, Iterator
from html import escape
from typing import NamedTuple

from nipype_reml.report.markup import tag


class Picture(NamedTuple):
    """``draw`` gives a PNG image, and ``name`` is the ``desc`` in the name of its file."""

    name: str
    caption: str
    draw: Callable[[], bytes]
    is_half: bool = False  # of the page's width

    def html(self) -> str:
        encoded = base64.b64encode(self.draw()).decode()
        image = f'<img alt="{escape(self.name)}" src="data:image/png;base64,{encoded}">'
        css_class = ' class="half"' if self.is_half else ""
        return f"<figure{css_class}>{image}{tag('figcaption', self.caption)}</figure>"


Part = str | Picture  # a string is HTML


def as_html(parts: Iterable[Part]) -> list[str]:
    return [part if isinstance(part, str) else part.html() for part in parts]


def in_a_fold(summary: str, parts: Iterable[Part]) -> Iterator[Part]:
    """A ``summary`` line that expands to show the ``parts``."""
    yield f"<details>{tag('summary', summary)}"
    yield from parts
    yield "</details>"
