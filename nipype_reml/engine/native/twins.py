"""What each kernel computes, in NumPy.

Each function has the name and signature of one in `calls`, and gives its result within rounding.
The tests hold the kernels to these, and they run instead where executable memory is denied.

Arrays whose last axis is PITCH long hold one voxel in each of its first PANEL places. The other
places are padding, and their values mean nothing.
"""

from collections.abc import Sequence

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots, round_up
from nipype_reml.engine.native.tables import (
    LARGEST_STEP,
    LEAST_SIZE,
    SCORE_ROUNDING,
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
    LAGS,
    PANEL,
    PITCH,
    as_tile,
    new_tile,
    repeat_last,
)


def product(matrix: PackedMatrix, tile: Floats, result: Floats, accumulate: bool) -> Floats:
    """``result = matrix @ tile``, or ``result += matrix @ tile`` if ``accumulate``.

    Returns the sum of squares of each column of ``result``, in double precision.
    """
    if not accumulate:
        result[:] = 0
    second_source = result if matrix.recursive else tile
    for block, (first, count, second, second_count, offset) in enumerate(matrix.spans.tolist()):
        rows = result[block * BLOCK : (block + 1) * BLOCK]
        weights = matrix.weights[offset : offset + count + second_count, : len(rows)].T
        rows += weights[:, :count] @ tile[first : first + count]
        if second_count:
            rows += weights[:, count:] @ second_source[second : second + second_count]
    return np.square(result).sum(axis=0, dtype=np.float64)


def grouped_product(weights: Floats, chosen: Ints, bounds: Ints, tile: Floats) -> Floats:
    """Multiply the columns ``bounds[g] : bounds[g + 1]`` of a tile by the matrix ``chosen[g]``.

    ``weights`` holds the matrices as `dense_blocks` lays them out. The bounds cover the tile.
    """
    _, n_blocks, n_columns, _ = weights.shape
    result = np.empty((n_blocks * BLOCK, tile.shape[1]))
    for blocks, start, stop in zip(weights[chosen], bounds[:-1], bounds[1:], strict=True):
        result[:, start:stop] = blocks.mT.reshape(-1, n_columns) @ tile[:, start:stop]
    return result


def chained_energies(chains: PackedChains, tile: Floats) -> Floats:
    """For each chain A, B, …, the column sums of squares of A·tile, B·A·tile, and so on.

    Returns chains × links × voxels.
    """
    width = tile.shape[1]
    energies = np.empty((*chains.shape, width))
    for chain, chain_energies in zip(chains.chains, energies, strict=True):
        source = tile
        for link, matrix in enumerate(chain):
            result = np.empty((matrix.n_rows, width), tile.dtype)
            chain_energies[link] = product(matrix, source, result, False)
            source = result
    return energies


def listed_energies(chains: PackedChains, series: Floats, voxels: Ints, bounds: Ints) -> Floats:
    """As `chained_energies`, where chain k takes only ``voxels[bounds[k] : bounds[k + 1]]``.

    ``series`` is voxels × volumes, in single precision. Returns links × len(voxels).
    """
    energies = np.empty((chains.shape[1], len(voxels)))
    for chain, start, stop in zip(chains.chains, bounds[:-1], bounds[1:], strict=True):
        tile = as_tile(series[voxels[start:stop]].T, np.float32)
        chain_energies = chained_energies(PackedChains([chain]), tile)[0]
        energies[:, start:stop] = chain_energies[:, : stop - start]
    return energies


def pack_blocks(matrix: Floats, floors: Floats) -> tuple[Ints, Floats]:
    """The spans and weights of a `PackedMatrix`, for a matrix with whole blocks of rows.

    An entry counts as zero unless it exceeds its row's floor in size. The two spans of a block
    cover its nonzero columns, and lie either side of the first longest gap among them.
    """
    significant = np.where(np.abs(matrix) > floors[:, None], matrix, 0)
    spans = np.zeros((len(matrix) // BLOCK, 4), np.int64)
    weights = [np.empty((0, BLOCK))]
    for block in range(len(spans)):
        columns = significant[block * BLOCK : (block + 1) * BLOCK].T
        used = np.flatnonzero(columns.any(axis=1))
        if not len(used):
            continue
        first = used[0]
        stop = used[-1] + 1
        gap_start = gap_stop = stop
        gaps = np.diff(used) - 1
        if gaps.any():
            gap_start = used[gaps.argmax()] + 1
            gap_stop = gap_start + gaps.max()
        spans[block] = first, gap_start - first, gap_stop, stop - gap_stop
        weights += [columns[first:gap_start], columns[gap_stop:stop]]
    return spans, np.concatenate(weights)


def band_cholesky(correlations: Floats, clock: Ints) -> Floats | None:
    """The Cholesky factor L of R[i, j] = correlations[|clock[i] − clock[j]|].

    R is zero at lags beyond reach = len(correlations) − 1, and ``clock`` increases. Returns
    L[i, j] as ``band[i, reach − (i − j)]``, or None unless R is positive definite.
    """
    from scipy.linalg import cholesky_banded

    reach = len(correlations) - 1
    columns = np.arange(len(clock))[:, None] + np.arange(-reach, 1)
    lags = clock[:, None] - clock[np.maximum(columns, 0)]
    correlated = (columns >= 0) & (lags <= reach)
    band = np.where(correlated, correlations[np.minimum(lags, reach)], 0)
    try:
        # Transposed, this layout is LAPACK's for an upper triangle.
        return np.ascontiguousarray(cholesky_banded(band.T).T)
    except np.linalg.LinAlgError:
        return None


def substitution_weights(band: Floats, spans: Ints) -> Floats:
    """The weights of the `PackedMatrix` with these ``spans`` that solves Lx = y.

    A block of x is D⁻¹·(its rows of y) − D⁻¹E·(the rows of x above it), where D is L's diagonal
    block and E is the band to the left of D. So the weights are D⁻¹·[I, −E].

    ``band[i, −1 − (i − j)]`` is L[i, j]. It has whole blocks of rows, and starts with BLOCK
    columns of zeros.
    """
    reach = band.shape[1] - 1 - BLOCK
    weights = np.zeros((len(spans), BLOCK, BLOCK + reach))
    for line in range(BLOCK):
        band_rows = band[line::BLOCK]
        line_weights = weights[:, line]
        line_weights[:, line] = 1
        line_weights[:, BLOCK:] = -band_rows[:, BLOCK - line : BLOCK - line + reach]
        for above in range(line):
            line_weights -= band_rows[:, above - line - 1, None] * weights[:, above]
        line_weights /= band_rows[:, -1:]
    in_input_span = np.arange(BLOCK) < spans[:, 1:2]
    in_feedback_span = np.arange(reach) >= reach - spans[:, 3:]
    return weights.mT[np.hstack([in_input_span, in_feedback_span])]


def innovation_sizes(whittle: Floats, features: Floats) -> Floats:
    """Whittle's approximation to the score at each cell's centre: voxels × cells."""
    return np.maximum(np.abs(features[:, :LAGS] @ whittle.T), LEAST_SIZE)


def nearest_cells(whittle: Floats, standardise: Floats, features: Floats) -> tuple[Ints, Floats]:
    """Each voxel's cell of least `innovation_sizes`, and its squared distance in that cell.

    ``features``, voxels × FEATURES, are divided in place by that size. The distance is the length
    of ``standardise[cell]`` times them.
    """
    sizes = innovation_sizes(whittle, features)
    cells = sizes.argmin(axis=1)
    features /= sizes.min(axis=1, keepdims=True)
    standardised = np.einsum("vij,vj->iv", standardise[cells], features)
    return cells, column_dots(standardised, standardised)


def contenders(prediction: Prediction, candidates: Candidates) -> tuple[Ints, Ints]:
    """How many of each voxel's points may be its best, and their places in its list, in turn.

    A point is ruled out if its predicted score exceeds the least by the voxel's margin.
    """
    points = candidates.lists[candidates.chosen]
    is_listed = np.arange(points.shape[1]) < candidates.lengths[:, None]
    cells = prediction.cells
    scores = candidates.weights[candidates.slices[:, None], points]
    for place, point in enumerate(points.T):
        scores[:, place] *= (prediction.coefficients[cells, point] * prediction.features).sum(1)
    leading = np.where(is_listed, scores, np.inf).argmin(axis=1, keepdims=True)
    best = np.take_along_axis(scores, leading, axis=1)
    errors = prediction.errors[cells[:, None], np.take_along_axis(points, leading, axis=1), points]
    limits = best + SCORE_ROUNDING * np.abs(best) + prediction.margins[:, None] * errors
    contends = is_listed & ~(scores > limits)
    return contends.sum(axis=1), contends.nonzero()[1]


def fisher_scoring(
    model: GammaModel, energies: Floats, departures: Floats, n_steps: int
) -> tuple[Floats, Floats, Floats]:
    """Take ``n_steps`` toward the mode of each voxel's z, in place, and describe where they end.

    ``energies`` (bands × voxels) and ``departures`` (knots × voxels) are single-precision tiles.
    Returns the log-likelihood's gradient in θ = μ + Hz, the next step, and the log posterior.
    """

    def times(matrix: PackedMatrix, tile: Floats) -> Floats:
        result = new_tile(matrix.n_rows, tile.shape[1], tile.dtype)
        product(matrix, tile, result, False)
        return result

    for step in range(n_steps + 1):
        variances = np.exp(model.mean[:, None] + times(model.hats, departures))
        expected = times(model.leakage, variances)
        scores = variances * times(model.back_leakage, (energies - expected) / expected / expected)
        steps = times(model.score_gain, scores) + times(model.prior_gain, departures)
        steps /= np.maximum(np.abs(steps).max(axis=0) / LARGEST_STEP, 1)
        if step < n_steps:
            departures += steps
    log_likelihood = -model.half_dofs @ (np.log(expected) + energies / expected)
    return (
        scores,
        steps,
        log_likelihood - (times(model.prior_root, departures) ** 2).sum(axis=0) / 2,
    )


def lag_products(tile: Floats, runs: Sequence[Ints], n_lags: int) -> Floats:
    """Σₜ x[t]·x[t + k] for k < n_lags, summed over the runs: n_lags × voxels.

    In a run, x[t] is the row ``run[t]`` of the tile, or zero where that is −1. A run is a
    multiple of BLOCK long, and ends in ``n_lags`` such zeros. ``n_lags`` is a multiple of LAGS.
    """
    sums = np.zeros((n_lags, tile.shape[1]))
    for run in runs:
        series = np.where(run[:, None] >= 0, tile[run], 0)
        length = len(run) - n_lags
        for lag in range(n_lags):
            sums[lag] += column_dots(series[:length], series[lag : lag + length])
    return sums


def gather(values: Floats, voxels: Ints, volumes: Ints) -> Floats:
    """A double-precision tile of ``values[voxels][:, volumes].T``.

    The last voxel repeats to fill the tile's width. No volume may be listed twice.
    """
    width = round_up(len(voxels), PANEL)
    tile = new_tile(len(volumes), width)
    tile[:] = values.T[volumes[:, None], repeat_last(voxels, width, np.int64)]
    return tile


def scaled_singles(tile: Floats, factors: Floats) -> Floats:
    """``tile * factors``, with one factor for each column, as a single-precision tile."""
    result = new_tile(len(tile), tile.shape[1], np.float32)
    result[:] = tile * factors
    return result


def scaled_series(tile: Floats, factors: Floats, result: Floats) -> None:
    """``result = (tile * factors).T``: voxels × volumes, in single precision."""
    result[:] = (tile * factors).T


def transpose(values: Floats, result: Floats) -> None:
    """``result = values.T``, in single precision. Its rows need not be adjacent."""
    result[:] = values.T


def _outer(left: Floats, right: Floats) -> Floats:
    """The outer product in each voxel: (i, voxels) and (j, voxels) give (i, j, voxels)."""
    return left[:, None] * right[None, :]


def _shifted(values: Floats) -> Floats:
    """S·values, where S moves each row up by one and leaves zeros in the last."""
    return np.concatenate([values[1:], np.zeros_like(values[:1])])


def _shifted_matrix(covariance: Floats) -> Floats:
    """S·covariance·S′."""
    shifted = np.zeros_like(covariance)
    shifted[:-1, :-1] = covariance[1:, 1:]
    return shifted


def kalman_gains(phi: Floats, loading: Floats, first_row: Floats, observed: Floats) -> Floats:
    """The Kalman filter's scales and gains at each step: (steps + 1) × (order + 1) × PITCH.

    ``phi``, the shock's ``loading`` ℓ, and the ``first_row`` of the state's stationary covariance
    are order × PITCH. ``observed`` is 1 at each kept volume and 0 at each censored one.

    With P the state's covariance, c its first row, F = c₀ and S the shift up by one::

        kept:      g = Sc/F    P ← SPS′ + ℓℓ′ − g(Sc)′
        censored:  g = 0       P ← SPS′ + ℓℓ′ + Fφφ′ + φ(Sc)′ + (Sc)φ′

    A step's entry is 1/√F and then g, or zeros if it is censored. The extra entry at the end is
    the steady state of an autoregression, F = 1 and g = 0.
    """
    phi = phi[:, :PANEL]
    order = len(phi)
    shock_covariance = _outer(loading[:, :PANEL], loading[:, :PANEL])

    def censored_terms(row: Floats) -> Floats:
        later = _shifted(row)
        return row[0] * _outer(phi, phi) + _outer(phi, later) + _outer(later, phi)

    # A censored volume leaves the stationary P unchanged. S^order = 0, so this reaches it exactly.
    covariance = np.zeros((order, order, PANEL))
    stationary_terms = shock_covariance + censored_terms(first_row[:, :PANEL])
    for _ in range(order):
        covariance = _shifted_matrix(covariance) + stationary_terms

    gains = np.zeros((len(observed) + 1, order + 1, PITCH))
    gains[-1, 0] = 1
    for step, kept in enumerate(observed):
        row = covariance[0]
        covariance = _shifted_matrix(covariance) + shock_covariance
        if kept:
            gain = _shifted(row) / row[0]
            gains[step, 0, :PANEL] = row[0] ** -0.5
            gains[step, 1:, :PANEL] = gain
            covariance -= _outer(gain, _shifted(row))
        else:
            covariance += censored_terms(row)
    return gains


def _whiten(run: RunFilter, series: Floats) -> Floats:
    """Filter ``series``, which is rows × count × PANEL."""
    phi = run.phi[:, None, :PANEL]
    state = np.zeros((len(phi), *series.shape[1:]))
    whitened = np.empty(series.shape)
    for row, slot in zip(run.rows.tolist(), run.slots.tolist(), strict=True):
        scale = run.gains[slot, 0, :PANEL]
        gain = run.gains[slot, 1:, None, :PANEL]
        value = series[row] if row >= 0 else state[0]
        error = value - state[0]
        if row >= 0:
            whitened[row] = error * scale
        state = _shifted(state) + phi * value + gain * error
    return whitened


def filter_tile(run: RunFilter, tile: Floats, result: Floats) -> None:
    """Whiten each voxel's own series into ``result``. Both are the run's rows × PANEL."""
    result[:] = _whiten(run, tile[:, None, :])[:, 0]


def filter_columns(run: RunFilter, columns: Floats, result: Floats) -> None:
    """Whiten the same series, count × rows, by each voxel's filter. BLOCK divides the count.

    ``result`` comes from `calls.new_whitened_columns`, which describes its layout.
    """
    vectors, blocks, rows, _, lanes = result.shape
    series = np.broadcast_to(columns.T[:, :, None], (rows, len(columns), PANEL))
    whitened = _whiten(run, series).reshape(rows, blocks, BLOCK, vectors, lanes)
    result[:] = whitened.transpose(3, 1, 0, 2, 4)


def _by_column(whitened: Floats) -> Floats:
    """The result of `filter_columns` as columns × rows × PANEL."""
    _, blocks, rows, _, _ = whitened.shape
    return whitened.transpose(1, 3, 2, 0, 4).reshape(blocks * BLOCK, rows, PANEL)


def add_gram(whitened: Floats, places: Ints, gram: Floats) -> None:
    """``gram[places[i], places[j]] += Σₜ xᵢ[t]·xⱼ[t]``, for the columns x of `filter_columns`.

    ``gram`` is size × size × PITCH. Only the lower triangle is needed, so j stops at the end of
    the block that holds i.
    """
    columns = _by_column(whitened)
    for i, place in enumerate(places):
        stop = round_up(i + 1, BLOCK)
        products = np.einsum("tv,jtv->jv", columns[i], columns[:stop])
        np.add.at(gram[place, :, :PANEL], places[:stop], products)


def add_projections(whitened: Floats, places: Ints, tile: Floats, sums: Floats) -> None:
    """``sums[places[i]] += Σₜ xᵢ[t]·tile[t]``, for the columns x of `filter_columns`."""
    np.add.at(sums, places, np.einsum("itv,tv->iv", _by_column(whitened), tile))


def _within_envelope(matrices: Floats, firsts: Ints) -> tuple[Bools, Ints, Floats]:
    """Which entries of the lower triangles count, their places, and a view as entries × voxels."""
    order = len(firsts)
    counts = np.tri(order, dtype=bool) & (np.arange(order) >= firsts[:, None])
    places = (row_starts(matrices, firsts)[:, None] + np.arange(order))[counts]
    pitch = matrices.shape[-1]
    return counts, places, matrices.reshape(-1, pitch)[:, : pitch // PANEL * PANEL]


def _dense_triangles(matrices: Floats, firsts: Ints) -> Floats:
    counts, places, entries = _within_envelope(matrices, firsts)
    lower = np.zeros((*counts.shape, entries.shape[1]))
    lower[counts] = entries[places]
    return lower


def cholesky(matrices: Floats, firsts: Ints) -> None:
    """Replace the leading rows of each voxel's lower triangle by its Cholesky factor.

    ``matrices`` is as `row_starts` says, with less than a panel of padding after the voxels. Row i
    is taken to be zero before the column ``firsts[i]``, as the factor then is, and is not touched
    there. NaN appears where a matrix is not positive definite.
    """
    counts, places, entries = _within_envelope(matrices, firsts)
    lower = _dense_triangles(matrices, firsts)
    for j in range(len(firsts)):
        remainder = lower[j:, j] - np.einsum("ikv,kv->iv", lower[j:, :j], lower[j, :j])
        lower[j, j] = np.sqrt(remainder[0])
        lower[j + 1 :, j] = remainder[1:] / lower[j, j]
        lower[:, j] = np.where(counts[:, j, None], lower[:, j], 0)
    entries[places] = lower[counts]


def substitute(factors: Floats, firsts: Ints, values: Floats, transposed: bool) -> None:
    """Replace x by L⁻¹x, or by L⁻ᵀx if ``transposed``, with each voxel's L from `cholesky`.

    ``values`` has a column for each voxel, and each ``len(firsts)`` rows of it are one x.
    """
    triangle = _dense_triangles(factors, firsts)
    unknowns = values.reshape(-1, len(firsts), values.shape[1])
    if transposed:  # with both axes reversed, an upper triangle is a lower one
        triangle = triangle.transpose(1, 0, 2)[::-1, ::-1]
        unknowns = unknowns[:, ::-1]
    for i in range(len(firsts)):
        unknowns[:, i] -= np.einsum("kv,skv->sv", triangle[i, :i], unknowns[:, :i])
        unknowns[:, i] /= triangle[i, i]
