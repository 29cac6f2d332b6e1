"""Array types, and the tile: the unit of work that kernels take."""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

PANEL = 64  # a tile's width is a multiple of this, and so of every CPU's strip
PITCH = PANEL + 8  # a row of one panel, padded to an odd number of cache lines
BLOCK = 4  # output rows that a product holds in registers together
LAGS = 8  # likewise for lag products
SQUARE = 8  # voxels and volumes that are transposed together
_TILE_VALUES = 100_000  # about what a core's L2 cache holds in double precision


@cache
def kernel(name: str, dtype: DTypeLike = np.float64) -> Callable[..., None]:
    """A compiled kernel. LLVM loads only here, so contrasts from a saved fit start without it."""
    from nipype_reml.engine.native.compiler import compiled

    return compiled(name, np.dtype(dtype).itemsize)


def address(array: NDArray[Any]) -> int:
    try:  # several times faster, and this is called for every tile
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def new_tile(rows: int, width: int, dtype: DTypeLike = np.float64) -> Floats:
    """An uninitialised array that starts on a cache line.

    Kernels write whole blocks of rows, so zeros follow it up to a block, and then a spare row.
    """
    padded = round_up(rows, BLOCK) + 1
    raw = np.empty(padded * width * np.dtype(dtype).itemsize + 64, np.uint8)
    tile: Floats = np.ndarray((padded, width), dtype, raw, -address(raw) % 64)
    tile[rows:] = 0
    return tile[:rows]


def has_padding(tile: Floats) -> bool:
    """Whether the array is all of what `new_tile` gave."""
    size = (round_up(len(tile), BLOCK) + 1) * tile.strides[0] + 64
    return isinstance(tile.base, np.ndarray) and tile.base.shape == (size,)


def scaled_singles(tile: Floats, factors: Floats) -> Floats:
    """``tile * factors`` in single precision."""
    require_tile(tile, len(tile), np.float64)
    result, factors = (
        new_tile(len(tile), tile.shape[1], np.float32),
        np.ascontiguousarray(factors, np.float64),
    )
    kernel("scaled_singles")(address(tile), address(factors), *tile.shape, address(result))
    return result


def as_tile(columns: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """Copy ``columns`` into a tile, with zeros to fill its width."""
    rows, count = columns.shape
    tile = new_tile(rows, round_up(count, PANEL), dtype)
    tile[:, :count] = columns
    tile[:, count:] = 0
    return tile


def require_tile(tile: Floats, rows: int, dtype: DTypeLike) -> None:
    """Kernels take bare addresses, so a wrong layout must stop here."""
    if not tile.flags.c_contiguous or tile.dtype != dtype or tile.shape[1] % PANEL:
        raise ValueError(f"not a {np.dtype(dtype)} tile: {tile.dtype}, shape {tile.shape}")
    if len(tile) != rows:
        raise ValueError(f"expected a tile of {rows} rows, got {len(tile)}")


def tile_width(rows: int) -> int:
    """Voxels to a tile: an odd number of panels, so that rows spread over the cache's sets."""
    return PANEL * min((max(_TILE_VALUES // (rows * PANEL), 1) - 1) | 1, 15)


def chunks(indices: Ints, size: int) -> Iterator[Ints]:
    for start in range(0, len(indices), size):
        yield indices[start : start + size]


def groups(*keys: NDArray[Any]) -> list[Ints]:
    """Positions at which all the keys are equal, in order of the first key, then the next.

    >>> [group.tolist() for group in groups(np.array([1, 0, 1, 1]), np.array([5, 5, 7, 5]))]
    [[1], [0, 3], [2]]
    """
    if not len(keys[0]):
        return []
    order = np.lexsort(keys[::-1])
    changes = np.zeros(len(order) - 1, bool)
    for key in keys:
        ordered = key[order]
        changes |= ordered[1:] != ordered[:-1]
    return np.split(order, np.flatnonzero(changes) + 1)


def column_dots(left: Floats, right: Floats) -> Floats:
    """The inner product of each column of one tile with the same column of another."""
    return np.einsum("tv,tv->v", left, right)
