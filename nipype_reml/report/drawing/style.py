"""The look that all figures share."""

import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
DPI = 110
_TOP = 0.25  # inches above the axes
_STYLE: Any = {
    "text.parse_math": False,  # a column's label may hold dollar signs
    "font.size": 8,
    "axes.titley": 1,  # saves measuring all the labels to place it
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """A decorator that draws the figure in the report's style, and returns it as PNG."""

    @wraps(draw)
    def draw_png(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        with matplotlib.rc_context(), io.BytesIO() as file:
            matplotlib.rcdefaults()  # figures are kept, so the user's own style must not count
            matplotlib.rcParams.update(_STYLE)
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
    figure = Figure(figsize=(width, height), dpi=DPI)
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - _TOP / height)
    return figure, figure.subplots()
