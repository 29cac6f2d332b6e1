"""A volume as slices over its backdrop, with the sides and the coordinates marked."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.io.images.space import Space
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.drawing.colours import BAR_ROOM, ColourScale, DisplayedMap, add_colour_bar
from nipype_reml.report.drawing.style import WIDTH

_TALLEST_ROW = 2.6  # inches
_UNTHRESHOLDED_COLUMNS = 7
_THRESHOLDED_COLUMNS = 5
_MARGIN = 0.1  # of the map's extent, around it
_LABEL_HEIGHT = 0.15  # inches
_LINE_WIDTH = 0.01  # inches
_PLAIN_GREY = 0.55  # where there is no backdrop
_SIDES = {0: "PA", 1: "LR", 2: "LR"}  # by the axis that is cut


class _Cut(NamedTuple):
    """A slice across an ``axis``, ``through`` some voxel coordinates."""

    axis: int
    through: tuple[float, ...]


class _Volume:
    """A map reoriented to RAS axes. It is NaN where it has no value."""

    def __init__(self, space: Space, voxels: Ints, values: Floats) -> None:
        flat = np.full(space.size, np.nan, np.float32)
        flat[voxels] = values
        orientation = io_orientation(space.affine)
        self.values = apply_orientation(space.grid_of(flat), orientation)
        self.affine = space.affine @ inv_ornt_aff(orientation, space.shape)
        self.voxel_size = np.linalg.norm(self.affine[:3, :3], axis=0)
        filled = np.isfinite(self.values)
        self.filled = [
            np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))
        ]
        self.centre = np.array([(indices[0] + indices[-1]) / 2 for indices in self.filled])
        self.extent = np.array([np.ptp(indices) + 1 for indices in self.filled]) * self.voxel_size

    def _spaced(self, axis: int, count: int) -> list[int]:
        filled = self.filled[axis]
        if len(filled) > count:
            filled = filled[np.linspace(0, len(filled) - 1, count + 2)[1:-1].round().astype(int)]
        return sorted(set(filled.tolist()))

    def cuts(self, through_peak: bool) -> list[_Cut]:
        """The slices to draw: axial ones, after a sagittal and a coronal one ``through_peak``.

        Data of a single slice give that slice alone.
        """
        x, y, z = self.centre
        if 1 in self.values.shape:
            return [_Cut(self.values.shape.index(1), (x, y, z))]
        if not through_peak:
            return [_Cut(2, (x, y, level)) for level in self._spaced(2, _UNTHRESHOLDED_COLUMNS)]
        peak = np.unravel_index(np.nanargmax(np.abs(self.values)), self.values.shape)
        x, y, z = map(int, peak)
        levels = self._spaced(2, 2 * _THRESHOLDED_COLUMNS - 2)
        levels[int(np.abs(np.subtract(levels, z)).argmin())] = z
        axial = [_Cut(2, (x, y, level)) for level in levels]
        return [_Cut(0, (x, y, z)), _Cut(1, (x, y, z)), *axial]

    def pixel_indices(self, cut: _Cut, shape: tuple[int, int], pixel_mm: float) -> Floats:
        """The voxel coordinates of a picture's pixels, top row first: 4 × pixels."""
        across, upward = (axis for axis in range(3) if axis != cut.axis)
        rows, columns = np.indices(shape).reshape(2, -1)
        indices = np.ones((4, rows.size))
        indices[cut.axis] = cut.through[cut.axis]
        indices[across] = (columns - (shape[1] - 1) / 2) * pixel_mm / self.voxel_size[across]
        indices[upward] = ((shape[0] - 1) / 2 - rows) * pixel_mm / self.voxel_size[upward]
        indices[[across, upward]] += self.centre[[across, upward], None]
        return indices

    def nearest(self, indices: Floats) -> Floats:
        """The nearest voxel's value at each of ``indices`` (4 × pixels); NaN beyond the grid."""
        whole = np.rint(indices[:3]).astype(int)
        sizes = np.array(self.values.shape)[:, None]
        is_inside = ((whole >= 0) & (whole < sizes)).all(axis=0)
        values = np.full(whole.shape[1], np.nan)
        values[is_inside] = self.values[tuple(whole[:, is_inside])]
        return values

    def label(self, cut: _Cut) -> str:
        """The slice's coordinate. In an oblique grid, that holds where it goes ``through``."""
        return f"{'xyz'[cut.axis]} = {round(self.affine[cut.axis] @ [*cut.through, 1])}"


def _outline(is_inside: Bools, thickness: int) -> Bools:
    """The pixels that border a region from outside, so that even one voxel keeps its colour."""
    grown = is_inside
    for _ in range(thickness):
        padded = np.pad(grown, 1)
        grown = grown | padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2]
    return grown & ~is_inside


def _slice_pixels(values: Floats, grey: Floats, scale: ColourScale) -> Floats:
    """The red, green and blue of each pixel: its value, if it has one, over the underlay."""
    pixels = np.repeat(grey[:, None], 3, axis=1)
    has_value = np.isfinite(values)
    pixels[has_value] = scale.over(values[has_value], grey[has_value])
    return pixels


def draw_slices(shown: DisplayedMap, backdrop: Backdrop) -> Figure:
    """Draw a map as slices over its backdrop. For a statistic, three go through the peak."""
    volume = _Volume(shown.space, shown.voxels, shown.values)
    passing = None
    if shown.passes is not None and shown.passes.any():
        passing = _Volume(shown.space, shown.voxels, shown.passes * (1 + np.abs(shown.values)))
    is_statistic = shown.threshold is not None
    cuts = (passing or volume).cuts(through_peak=is_statistic)
    n_columns = _THRESHOLDED_COLUMNS if is_statistic else _UNTHRESHOLDED_COLUMNS
    n_rows = math.ceil(len(cuts) / n_columns)
    n_columns = min(n_columns, len(cuts))
    extents = np.max([np.delete(volume.extent, cut.axis) for cut in cuts], axis=0)
    width_mm, height_mm = extents * (1 + 2 * _MARGIN)

    figure = Figure(facecolor="black")
    dpi = figure.dpi
    width = int((WIDTH - BAR_ROOM) * dpi / n_columns)
    pixel_mm = max(width_mm / width, height_mm / (_TALLEST_ROW * dpi))
    height = int(max(height_mm / pixel_mm + _LABEL_HEIGHT * dpi, dpi))
    figure.set_size_inches(WIDTH, n_rows * height / dpi)
    scale = shown.scale
    picture = np.zeros((n_rows, height, n_columns, width, 3), np.uint8)

    def write(x: float, y: float, text: str) -> None:
        place = x / (WIDTH * dpi), 1 - y / (n_rows * height)
        figure.text(*place, text, color="white", ha="center", va="center")

    for number, cut in enumerate(cuts):
        row, column = divmod(number, n_columns)
        indices = volume.pixel_indices(cut, (height, width), pixel_mm)
        values = volume.nearest(indices)
        grey = _PLAIN_GREY * np.isfinite(values)
        if backdrop.volumes:
            grey = 0.75 * backdrop.at(volume.affine @ indices) / len(backdrop.volumes)
        pixels = _slice_pixels(values, grey.clip(0, 1), scale).reshape(height, width, 3)
        if passing:
            is_significant = passing.nearest(indices).reshape(height, width) > 0
            pixels[_outline(is_significant, round(dpi * _LINE_WIDTH))] = 0
        picture[row, :, column] = 255 * pixels
        middle, top = (column + 0.5) * width, row * height
        if number < 3 and (number == 0 or cut.axis != cuts[number - 1].axis):
            reach = 0.3 * width_mm / pixel_mm
            write(middle - reach, top + 0.09 * dpi, _SIDES[cut.axis][0])
            write(middle + reach, top + 0.09 * dpi, _SIDES[cut.axis][1])
        write(middle, top + height - 0.065 * dpi, volume.label(cut))
    figure.figimage(picture.reshape(n_rows * height, -1, 3), zorder=-1)
    add_colour_bar(figure, scale, "white", _PLAIN_GREY)
    return figure
