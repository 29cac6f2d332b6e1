"""The look that all figures share."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
WIDTH = 10  # inches, of a figure that fills the page
_SCREEN_DPI = 110
_PRINT_DPI = 300
_TOP = 0.25  # inches above the axes
_STYLE: Any = {
    "text.parse_math": False,  # a column's label may hold dollar signs
    "font.size": 8,
    "axes.titley": 1,  # saves measuring all the labels to place it
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_dpi = ContextVar("dpi", default=_SCREEN_DPI)


@contextmanager
def print_resolution() -> Iterator[None]:
    """Draw the figures inside this block for print, and not for the screen."""
    token = _dpi.set(_PRINT_DPI)
    try:
        yield
    finally:
        _dpi.reset(token)


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """A decorator that draws the figure in the report's style, and returns it as PNG."""

    @wraps(draw)
    def draw_png(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        with matplotlib.rc_context(), io.BytesIO() as file:
            matplotlib.rcdefaults()  # figures are kept, so the user's own style must not count
            matplotlib.rcParams.update(_STYLE | {"figure.dpi": _dpi.get()})
            figure = draw(*arguments, **keywords)
            FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 3})
            return file.getvalue()

    return draw_png


def new_figure(
    width: float, height: float, left: float, bottom: float, right: float = 0.1
) -> tuple[Figure, Any]:
    """A figure of this size, and its axes within these margins, all in inches.

    A layout engine would find the margins, but takes longer than the drawing.
    """
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - _TOP / height)
    return figure, figure.subplots()


def shortened(label: str, length: int = 24) -> str:
    """A label that fits in a figure. The middle goes, since labels often differ at their ends."""
    half = length // 2
    return label if len(label) <= length else f"{label[: half - 1]}…{label[-half:]}"
