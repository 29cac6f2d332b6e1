"""The tile, which is the unit of work that kernels take.

A tile is a C-contiguous array with time down its rows and one voxel in each column. Its width is
a multiple of PANEL.
"""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nipype_reml.engine.arrays import Floats, round_up

PANEL = 64  # a tile's width is a multiple of this, and so of every CPU's strip
PITCH = PANEL + 8  # a row of one panel, padded to an odd number of cache lines
BLOCK = 4  # output rows that a product holds in registers together
LAGS = 8  # lags whose products are held in registers together
FEATURES = LAGS + 4  # of the screen: the lag products, and two energies at each of its anchors
SQUARE = 8  # voxels and volumes that are transposed together

_CACHE_LINE = 64  # bytes
_TILE_VALUES = 224_000  # smaller tiles lose more to Python than they gain from the cache
_MAX_PANELS = 15


def address(array: NDArray[Any]) -> int:
    """Where a C-contiguous array starts in memory. The caller must keep the array alive."""
    try:  # several times faster than `array.ctypes`, and this is called for every tile
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only, empty or strided
        if not array.flags.c_contiguous:
            raise ValueError("a kernel takes only C-contiguous arrays") from None
        return array.ctypes.data


def tile_width(rows: int) -> int:
    """Voxels to a tile: an odd number of panels, so that rows spread over the cache's sets.

    >>> tile_width(450), tile_width(1100), tile_width(5000)
    (448, 192, 64)
    """
    panels = max(_TILE_VALUES // (rows * PANEL), 1)
    if panels % 2 == 0:
        panels -= 1
    return PANEL * min(panels, _MAX_PANELS)


def spare_row(rows: int) -> int:
    """The number of the row, past the end of a new tile, where a kernel may discard values."""
    return round_up(rows, BLOCK)


def new_tile(rows: int, width: int, dtype: DTypeLike = np.float64) -> Floats:
    """An uninitialised rows × width array that starts on a cache line.

    Kernels write whole blocks of rows, so zeros follow it up to a block, and then a spare row.
    """
    padded_rows = round_up(rows, BLOCK) + 1
    buffer = np.empty(padded_rows * width * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    offset = -address(buffer) % _CACHE_LINE
    tile: Floats = np.ndarray((padded_rows, width), dtype, buffer, offset)
    tile[rows:] = 0
    return tile[:rows]


def as_tile(columns: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """Copy ``columns`` into a tile, with zeros to fill its width."""
    rows, count = columns.shape
    tile = new_tile(rows, round_up(count, PANEL), dtype)
    tile[:, :count] = columns
    tile[:, count:] = 0
    return tile


def repeat_last(values: NDArray[Any], length: int, dtype: DTypeLike) -> NDArray[Any]:
    """A vector extended to ``length`` by copies of its last value.

    >>> repeat_last(np.array([3, 5]), 4, int).tolist()
    [3, 5, 5, 5]
    """
    extended = np.empty(length, dtype)
    extended[: len(values)] = values
    extended[len(values) :] = values[-1]
    return extended


def has_padding(tile: Floats) -> bool:
    """Whether the array is all of what `new_tile` gave, and so is followed by its padding."""
    buffer_size = (round_up(len(tile), BLOCK) + 1) * tile.strides[0] + _CACHE_LINE
    return isinstance(tile.base, np.ndarray) and tile.base.shape == (buffer_size,)


def require_tile(tile: Floats, rows: int, dtype: DTypeLike) -> None:
    """Raise ValueError unless this is such a tile. Kernels do not check bounds themselves."""
    if not tile.flags.c_contiguous or tile.dtype != dtype or tile.shape[1] % PANEL:
        raise ValueError(f"not a {np.dtype(dtype)} tile: {tile.dtype}, shape {tile.shape}")
    if len(tile) != rows:
        raise ValueError(f"expected a tile of {rows} rows, got {len(tile)}")
