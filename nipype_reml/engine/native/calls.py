"""The kernels as typed functions of arrays.

The function of the same name in `twins` states what each computes, and the shapes that it takes.
Here arrays become addresses and sizes. Kernels check no bounds, so callers must pass those shapes,
with float64 and int64 values unless the twin says otherwise, and indices that are in range.
"""

from collections.abc import Sequence

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, round_up
from nipype_reml.engine.native import twins
from nipype_reml.engine.native.dispatch import machine_code, vector_lanes, with_twin
from nipype_reml.engine.native.tables import (
    Candidates,
    GammaModel,
    PackedChains,
    PackedMatrix,
    Prediction,
    RunFilter,
    row_starts,
)
from nipype_reml.engine.native.tiles import (
    BLOCK,
    PANEL,
    PITCH,
    SQUARE,
    address,
    new_tile,
    repeat_last,
    require_tile,
    spare_row,
)

_MAX_LANES = 8  # doubles in the widest vector register


@with_twin(twins.product)
def product(matrix: PackedMatrix, tile: Floats, result: Floats, accumulate: bool) -> Floats:
    """Apply a matrix to a tile of its own precision. ``result`` must come from `new_tile`."""
    width = tile.shape[1]
    energy = np.zeros(width)
    kernel = machine_code("product", tile.dtype)
    kernel(matrix.address, address(tile), address(result), address(energy), width, accumulate)
    return energy


@with_twin(twins.grouped_product)
def grouped_product(weights: Floats, chosen: Ints, bounds: Ints, tile: Floats) -> Floats:
    """Multiply each group of columns by its own matrix. ``tile`` must come from `new_tile`."""
    _, n_blocks, n_columns, _ = weights.shape
    width = tile.shape[1]
    spans = np.tile([0, n_columns, 0, 0], (n_blocks, 1))
    matrix = PackedMatrix(n_blocks * BLOCK, spans, weights[0], recursive=False)
    addresses = address(weights) + weights[0].nbytes * chosen.astype(np.int64)
    result = new_tile(matrix.n_rows, width + PANEL)
    energy = np.zeros(PANEL)
    groups = address(addresses), address(bounds), len(chosen)
    tiles = address(tile), width, address(result), width + PANEL
    kernel = machine_code("grouped_product")
    kernel(matrix.address, *groups, *tiles, address(energy))
    return result[:, :width]


@with_twin(twins.chained_energies)
def chained_energies(chains: PackedChains, tile: Floats) -> Floats:
    """The sum of squares after each link of each chain: chains × links × voxels."""
    width = tile.shape[1]
    strips = [new_tile(link.n_rows, PANEL, tile.dtype) for link in chains.chains[0]]
    scratch = np.array([address(strip) for strip in strips], np.int64)
    energies = np.zeros((*chains.shape, width))
    kernel = machine_code("chained_energies", tile.dtype)
    kernel(chains.address, *chains.shape, address(tile), width, address(scratch), address(energies))
    return energies


@with_twin(twins.listed_energies)
def listed_energies(chains: PackedChains, series: Floats, voxels: Ints, bounds: Ints) -> Floats:
    """The sum of squares after each link, for each chain's own voxels: links × listed voxels."""
    n_volumes = series.shape[1]
    if n_volumes < SQUARE:
        return twins.listed_energies(chains, series, voxels, bounds)
    room = len(voxels) + 2 * PANEL
    voxel_starts = repeat_last(voxels, room, np.int64) * n_volumes
    strip_rows = [n_volumes, *(link.n_rows for link in chains.chains[0])]
    strips = [new_tile(rows, PANEL, np.float32) for rows in strip_rows]
    scratch = np.array([address(strip) for strip in strips], np.int64)
    energies = np.empty((chains.shape[1], room))
    inputs = map(address, (bounds, series, voxel_starts))
    kernel = machine_code("listed_energies", np.float32)
    kernel(
        chains.address, *chains.shape, *inputs, n_volumes, address(scratch), address(energies), room
    )
    return energies[:, : len(voxels)]


@with_twin(twins.pack_blocks)
def pack_blocks(matrix: Floats, floors: Floats) -> tuple[Ints, Floats]:
    """The spans and weights of a `PackedMatrix`."""
    rows, columns = matrix.shape
    spans = np.empty((rows // BLOCK, 4), np.int64)
    weights = np.empty((len(spans) * columns, BLOCK))
    kernel = machine_code("pack_blocks")
    kernel(address(matrix), address(floors), len(spans), columns, address(spans), address(weights))
    return spans, weights[: spans[:, 1::2].sum()]


@with_twin(twins.band_cholesky)
def band_cholesky(correlations: Floats, clock: Ints) -> Floats | None:
    """The Cholesky factor of a banded correlation matrix; None unless it is positive definite."""
    rows = len(clock)
    reach = len(correlations) - 1
    firsts = np.searchsorted(clock, clock - reach).astype(np.int64)
    band = np.zeros((rows, reach + 1))
    kernel = machine_code("band_cholesky")
    kernel(address(correlations), address(clock), address(firsts), rows, reach, address(band))
    return band if (band[:, reach] > 0).all() else None


@with_twin(twins.substitution_weights)
def substitution_weights(band: Floats, spans: Ints) -> Floats:
    """The weights of the `PackedMatrix` that solves with a banded triangle."""
    weights = np.empty((spans[:, 1::2].sum(), BLOCK))
    kernel = machine_code("substitution_weights")
    kernel(address(band), band.shape[1], address(spans), len(spans), address(weights))
    return weights


@with_twin(twins.nearest_cells)
def nearest_cells(whittle: Floats, standardise: Floats, features: Floats) -> tuple[Ints, Floats]:
    """Each voxel's cell of the screen, and its squared distance. ``features`` are scaled."""
    cells = np.empty(len(features), np.int64)
    distances = np.empty(len(features))
    of_cells = address(whittle), address(standardise), len(whittle)
    kernel = machine_code("nearest_cells")
    kernel(*of_cells, address(features), len(features), address(cells), address(distances))
    return cells, distances


@with_twin(twins.contenders)
def contenders(prediction: Prediction, candidates: Candidates) -> tuple[Ints, Ints]:
    """How many grid points the screen leaves in each voxel, and their places in its list."""
    n_voxels = len(prediction.cells)
    n_points = prediction.errors.shape[1]
    list_width = candidates.lists.shape[1]
    headers = np.array([list(map(address, table)) for table in (prediction, candidates)], np.int64)
    scratch = np.empty(list_width)
    counts = np.empty(n_voxels, np.int64)
    places = np.empty(n_voxels * list_width, np.int64)
    outputs = map(address, (scratch, counts, places))
    kernel = machine_code("contenders")
    kernel(*map(address, headers), n_voxels, n_points, list_width, *outputs)
    return counts, places[: counts.sum()]


@with_twin(twins.fisher_scoring)
def fisher_scoring(
    model: GammaModel, energies: Floats, departures: Floats, n_steps: int
) -> tuple[Floats, Floats, Floats]:
    """Step the ``departures`` in place. Returns the scores, the next step and the log posterior."""
    n_bands, n_knots, width = model.hats.n_rows, model.prior_root.n_rows, energies.shape[1]
    require_tile(energies, n_bands, np.float32)
    require_tile(departures, n_knots, np.float32)
    kernel = machine_code("fisher_scoring", np.float32)
    scores, steps = np.empty_like(energies), np.empty_like(departures)
    likelihoods, penalties = np.empty(width, np.float32), np.zeros(width)
    arrays = energies, departures, scores, steps, likelihoods, penalties
    strip_rows = round_up(max(n_bands, n_knots), BLOCK)
    strips = new_tile(7 * strip_rows, PANEL, np.float32).reshape(7, -1)
    strips[-1] = 0
    fields = [address(model.mean), address(model.half_dofs), *(m.address for m in model[2:])]
    header = np.array([*fields, *map(address, arrays), *map(address, strips)], np.int64)
    tiles, scratch = address(header[len(fields) :]), address(header[-len(strips) :])
    kernel(address(header), n_bands, n_knots, n_steps, tiles, width, scratch)
    return scores, steps, likelihoods - (penalties / 2).astype(np.float32)


@with_twin(twins.lag_products)
def lag_products(tile: Floats, runs: Sequence[Ints], n_lags: int) -> Floats:
    """Sums of lagged products within runs: n_lags × voxels."""
    width = tile.shape[1]
    sums = np.zeros((n_lags, width))
    scratch = new_tile(max(map(len, runs)), 2 * _MAX_LANES)
    kernel = machine_code("lag_products")
    for run in runs:
        length = len(run) - n_lags
        kernel(address(tile), address(run), length, n_lags, width, address(scratch), address(sums))
    return sums


@with_twin(twins.gather)
def gather(values: Floats, voxels: Ints, volumes: Ints) -> Floats:
    """A double-precision tile from ``values``, voxels × volumes in either precision."""
    length = values.shape[1]
    if values.strides[1] != values.itemsize or length < SQUARE:
        return twins.gather(values, voxels, volumes)  # the kernel reads SQUARE adjacent volumes
    width = round_up(len(voxels), PANEL)
    tile = new_tile(len(volumes), width)
    voxel_starts = repeat_last(voxels, width + SQUARE, np.int64)
    voxel_starts *= values.strides[0] // values.itemsize
    # Volumes that are not wanted go to the spare row.
    row_starts = np.full(length, spare_row(len(volumes)) * width, np.int64)
    row_starts[volumes] = np.arange(0, tile.size, width)
    source = address(values[0])  # a series is contiguous, though the whole may not be
    kernel = machine_code("gather", values.dtype)
    kernel(source, address(voxel_starts), address(row_starts), length, width, address(tile))
    return tile


@with_twin(twins.scaled_singles)
def scaled_singles(tile: Floats, factors: Floats) -> Floats:
    """``tile * factors``, with one factor for each column, as a single-precision tile."""
    rows, width = tile.shape
    require_tile(tile, rows, np.float64)
    factors = np.ascontiguousarray(factors, np.float64)
    result = new_tile(rows, width, np.float32)
    kernel = machine_code("scaled_singles")
    kernel(address(tile), address(factors), rows, width, address(result))
    return result


@with_twin(twins.scaled_series)
def scaled_series(tile: Floats, factors: Floats, result: Floats) -> None:
    """``result = (tile * factors).T``, in single precision."""
    rows, width = tile.shape
    require_tile(tile, rows, np.float64)
    if rows < SQUARE or result.shape != (width, rows) or result.dtype != np.float32:
        return twins.scaled_series(tile, factors, result)
    factors = np.ascontiguousarray(factors, np.float64)
    kernel = machine_code("scaled_series")
    kernel(address(tile), address(factors), rows, width, address(result))


@with_twin(twins.transpose)
def transpose(values: Floats, result: Floats) -> None:
    """``result = values.T``. It is fast if both are in single precision, with contiguous rows."""
    is_single = values.dtype == result.dtype == np.float32
    is_contiguous = values.flags.c_contiguous and result.strides[1] == result.itemsize
    if not (is_single and is_contiguous) or min(values.shape) < SQUARE:
        return twins.transpose(values, result)
    if result.shape != values.shape[::-1]:
        raise ValueError(f"{result.shape} is not the transpose of {values.shape}")
    kernel = machine_code("transpose", np.float32)
    kernel(address(values), *values.shape, address(result[0]), result.strides[0] // result.itemsize)


@with_twin(twins.kalman_gains)
def kalman_gains(phi: Floats, loading: Floats, first_row: Floats, observed: Floats) -> Floats:
    """The Kalman filter's scales and gains at each step: (steps + 1) × (order + 1) × PITCH."""
    order = len(phi)
    steps = len(observed)
    gains = new_tile((steps + 1) * (order + 1), PITCH).reshape(steps + 1, order + 1, PITCH)
    gains[-1, 0] = 1
    gains[-1, 1:] = 0
    scratch = new_tile((order + 2) ** 2, _MAX_LANES)
    inputs = map(address, (phi, loading, observed, first_row))
    kernel = machine_code("kalman_gains")
    kernel(*inputs, steps, order, address(scratch), address(gains))
    return gains


@with_twin(twins.filter_tile)
def filter_tile(run: RunFilter, tile: Floats, result: Floats) -> None:
    """Whiten each voxel's own series in one run."""
    kernel = machine_code("filter_tile")
    kernel(run.address, address(tile), address(result))


def new_whitened_columns(columns: int, rows: int) -> Floats:
    """Room for the result of `filter_columns`, laid out in the order that kernels read it.

    Its shape is (vectors, blocks, rows, BLOCK, lanes). Column c of voxel v at row t is at
    ``[v // lanes, c // BLOCK, t, c % BLOCK, v % lanes]``, where ``lanes`` depends on the CPU.
    """
    lanes = vector_lanes()
    shape = (PANEL // lanes, columns // BLOCK, rows, BLOCK, lanes)
    return new_tile(columns * rows, PANEL).reshape(shape)


@with_twin(twins.filter_columns)
def filter_columns(run: RunFilter, columns: Floats, result: Floats) -> None:
    """Whiten the same series by each voxel's filter, into `new_whitened_columns`."""
    kernel = machine_code("filter_columns")
    kernel(run.address, address(columns), *columns.shape, address(result))


@with_twin(twins.add_gram)
def add_gram(whitened: Floats, places: Ints, gram: Floats) -> None:
    """Add the products of whitened columns with one another to each voxel's Gram matrix."""
    rows = whitened.shape[2]
    kernel = machine_code("add_gram")
    kernel(address(whitened), address(places), len(places), rows, len(gram), address(gram))


@with_twin(twins.add_projections)
def add_projections(whitened: Floats, places: Ints, tile: Floats, sums: Floats) -> None:
    """Add the products of whitened columns with each voxel's own series to ``sums``."""
    rows = whitened.shape[2]
    kernel = machine_code("add_projections")
    kernel(address(whitened), address(places), len(places), rows, address(tile), address(sums))


@with_twin(twins.cholesky)
def cholesky(matrices: Floats, firsts: Ints) -> None:
    """Factor each voxel's matrix in place. Row i is zero before the column ``firsts[i]``."""
    pitch = matrices.shape[-1]
    entries = address(matrices)
    starts = row_starts(matrices, firsts)
    kernel = machine_code("cholesky")
    triangles = entries, address(starts), pitch, pitch // PANEL * PANEL
    kernel(*triangles, address(firsts), len(firsts))


@with_twin(twins.substitute)
def substitute(factors: Floats, firsts: Ints, values: Floats, transposed: bool) -> None:
    """Solve with each voxel's Cholesky factor, or with its transpose, in place."""
    pitch = factors.shape[-1]
    starts = row_starts(factors, firsts)
    width = pitch // PANEL * PANEL
    if values.shape[1] != width:
        raise ValueError(f"the factors are for {width} voxels, not {values.shape[1]}")
    triangles = address(factors), address(starts), pitch, width, address(firsts), len(firsts)
    kernel = machine_code("substitute")
    kernel(*triangles, address(values), len(values) // len(firsts), transposed)
