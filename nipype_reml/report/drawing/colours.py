"""The colours of a map, and their bar.

A statistic is shown whole. Below its threshold it fades, with the square of its size, and what is
significant is outlined (Taylor et al. 2023).
"""

from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.io.images.space import Space

BAR_ROOM = 0.8  # inches at a figure's right
_BAR_WIDTH = 0.13  # inches
_WARM = to_rgba_array(["#e00000", "#ff3000", "#ff9900", "#ffff66"])[:, :3]
_COLD = to_rgba_array(["#1040ff", "#0060ff", "#00c0ff", "#b0ffff"])[:, :3]


class ColourScale(NamedTuple):
    """The colours from ``low`` to ``high`` of what ``label`` names.

    A statistic has a ``threshold``, and is warm or cold by its sign. Any other map has None.
    """

    label: str
    low: float
    high: float
    threshold: float | None

    def colour_map(self, grey: float) -> ListedColormap:
        """The scale as Matplotlib's, over a background of that shade."""
        return ListedColormap(self.over(np.linspace(self.low, self.high, 1024), grey))

    def over(self, values: Floats, grey: Floats | float) -> Floats:
        """The red, green and blue of ``values``, from 0 to 1, over a background of that shade."""
        if self.threshold is None:
            fractions = (values - self.low) / (self.high - self.low)
            return np.asarray(matplotlib.colormaps["viridis"](fractions))[:, :3]
        sizes = np.abs(values)
        levels = [0, *np.linspace(self.threshold, self.high, 3)]
        colours = [
            np.where(values < 0, np.interp(sizes, levels, cold), np.interp(sizes, levels, warm))
            for cold, warm in zip(_COLD.T, _WARM.T, strict=True)
        ]
        opacity = np.minimum(sizes / self.threshold, 1) ** 2
        return np.transpose(opacity * colours + (1 - opacity) * grey)


class DisplayedMap(NamedTuple):
    """A map to draw: ``values`` at ``voxels``, of what ``label`` names.

    A statistic fades below its ``threshold``, and ``passes`` marks its significant voxels.
    """

    space: Space
    voxels: Ints
    values: Floats
    label: str
    threshold: float | None = None
    passes: Bools | None = None

    @property
    def scale(self) -> ColourScale:
        if self.threshold is None:
            low, high = np.percentile(self.values, [0.5, 99.5]).tolist()
            # A constant map still needs a range of colours.
            margin = 0 if high > low else 0.1 * (abs(low) or 1)
            return ColourScale(self.label, low - margin, high + margin, None)
        high = max(float(np.abs(self.values).max()), 1.5 * self.threshold)
        low = -high if self.values.min() < 0 else 0
        return ColourScale(self.label, low, high, self.threshold)


def add_colour_bar(figure: Figure, scale: ColourScale, text_colour: str, grey: float) -> None:
    """Draw the bar at the figure's right, with a line at the threshold.

    It is a plain image, since Matplotlib's own takes as long as the slices, and cannot fade.
    """
    width, height = figure.bbox.size
    left = int(width - (BAR_ROOM - 0.1) * figure.dpi)
    bottom, length = int(0.12 * height), int(0.76 * height)
    values = np.linspace(scale.high, scale.low, length)
    colours = scale.over(values, grey)
    if scale.threshold is not None:
        line_width = (values[0] - values[1]) * figure.dpi / 150
        colours[np.abs(np.abs(values) - scale.threshold) <= line_width] = 0
    bar = np.repeat(colours[:, None], int(_BAR_WIDTH * figure.dpi), axis=1)
    figure.figimage((255 * bar).astype(np.uint8), left, bottom)

    locator = MaxNLocator(6 if height > 2 * figure.dpi else 3, steps=[1, 2, 5, 10])
    for tick in locator.tick_values(scale.low, scale.high):
        fraction = (tick - scale.low) / (scale.high - scale.low)
        if -0.001 <= fraction <= 1.001:
            place = (left + bar.shape[1]) / width + 0.003, (bottom + fraction * length) / height
            figure.text(*place, f"{tick + 0:.4g}".replace("-", "−"), color=text_colour, va="center")
    figure.text(0.997, 0.5, scale.label, color=text_colour, rotation=90, ha="right", va="center")
