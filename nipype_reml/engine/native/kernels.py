"""Emitters of the kernels whose coefficients are the same for every voxel.

The function of the same name in `twins` states what each computes. Every argument after
``target`` is an integer or an address, which the function of that name in `calls` supplies.

Vector lanes run across voxels, so every voxel sees the same operations in the same order
whatever its neighbours in the tile. Results therefore cannot depend on how work is divided.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import add, mul

from nipype_reml.engine.native.builder import (
    DOUBLE,
    FLOATS,
    INDEX,
    Code,
    CompileTarget,
    Memory,
    Value,
)
from nipype_reml.engine.native.tables import LARGEST_STEP
from nipype_reml.engine.native.tiles import BLOCK, LAGS, SQUARE

_DOUBLE_BYTES = 8
_WEIGHTS_AHEAD = 512  # a long run's dense matrix outgrows the caches, and would be waited for


def _strip_product(
    code: Code,
    target: CompileTarget,
    matrix: Value,
    source: Value,
    source_stride: Value,
    result: Value,
    result_stride: Value,
    energy: Value,
    accumulate: Value,
) -> None:
    """Apply a `PackedMatrix` to one strip, and add the result's sum of squares to ``energy``.

    If ``accumulate`` is 1, the product is added to what ``result`` holds.
    """
    header = Memory(matrix, INDEX)  # blocks, spans, weights, recursive
    spans = Memory(header[1], INDEX)
    weights = Memory(header[2], FLOATS[target.itemsize])
    recursive = header[3]
    inputs = target.tile(source)
    outputs = target.tile(result)
    second_inputs = target.tile(recursive.choose(result, source))
    second_stride = recursive.choose(result_stride, source_stride)
    energies = Memory(energy, DOUBLE, target.lanes)

    def add_span(
        sums: list[Value], tile: Memory, stride: Value, first: Value, count: Value, offset: Value
    ) -> list[Value]:
        def add_row(step: Value, totals: list[Value]) -> list[Value]:
            row = target.load(tile, (first + step) * stride)
            start = (offset + step) * BLOCK
            weights.prefetch(start + _WEIGHTS_AHEAD)
            factors = [weights[start + line].broadcast(target.lanes) for line in range(BLOCK)]
            terms = [factor * vector for factor in factors for vector in row]
            return [total + term for total, term in zip(totals, terms, strict=True)]

        return code.fold(0, count, sums, add_row)

    with code.loop(0, header[0]) as block:
        first, count, second, second_count, offset = (spans[block * 5 + k] for k in range(5))
        starts = [(block * BLOCK + line) * result_stride for line in range(BLOCK)]

        def load_block() -> list[Value]:
            return [vector for start in starts for vector in target.load(outputs, start)]

        zeros = [code.zero(inputs.kind)] * (BLOCK * target.vectors)
        sums = code.select(accumulate, load_block, zeros)
        sums = add_span(sums, inputs, source_stride, first, count, offset)
        sums = add_span(sums, second_inputs, second_stride, second, second_count, offset + count)
        for vector in range(target.vectors):
            lane = vector * target.lanes
            column = sums[vector :: target.vectors]
            for start, value in zip(starts, column, strict=True):
                outputs[start + lane] = value
            squares = column[0] * column[0]
            for value in column[1:]:
                squares = squares + value * value
            energies[lane] = energies[lane] + squares.widened()


def product(
    code: Code,
    target: CompileTarget,
    matrix: Value,
    source: Value,
    result: Value,
    energy: Value,
    width: Value,
    accumulate: Value,
) -> None:
    """Apply a `PackedMatrix` to a tile, a strip at a time."""
    with code.loop(0, width, target.strip) as voxel:
        offset = voxel * target.itemsize
        strips = source + offset, width, result + offset, width
        strip_energy = energy + voxel * _DOUBLE_BYTES
        code.call(_strip_product, target, matrix, *strips, strip_energy, accumulate)


def grouped_product(
    code: Code,
    target: CompileTarget,
    matrix: Value,
    weights: Value,
    bounds: Value,
    n_groups: Value,
    source: Value,
    width: Value,
    result: Value,
    result_width: Value,
    energy: Value,
) -> None:
    """Apply ``matrix`` to each group of columns, after setting its weights to ``weights[group]``.

    A group's last strip runs on into the next group, which then overwrites those results. So the
    result must be a strip wider than the source. ``energy`` is scratch room for one strip.
    """
    header = Memory(matrix, INDEX)
    addresses = Memory(weights, INDEX)
    limits = Memory(bounds, INDEX)
    with code.loop(0, n_groups) as group:
        header[2] = addresses[group]
        with code.loop(limits[group], limits[group + 1], target.strip) as voxel:
            offset = voxel * target.itemsize
            strips = source + offset, width, result + offset, result_width
            code.call(_strip_product, target, matrix, *strips, energy, 0)


def chained_energies(
    code: Code,
    target: CompileTarget,
    matrices: Value,
    n_chains: Value,
    n_links: Value,
    source: Value,
    width: Value,
    scratch: Value,
    energies: Value,
) -> None:
    """Pass a tile through many chains of matrices, keeping only each link's sum of squares.

    A strip goes through every chain before the next strip starts, so it stays in cache.
    ``scratch`` lists the address of a strip for each link's result.
    """
    headers = Memory(matrices, INDEX)
    results = Memory(scratch, INDEX)
    stride = code.value(target.strip)
    with code.loop(0, width, target.strip) as voxel, code.loop(0, n_chains) as chain:

        def apply_link(link: Value, strip_and_stride: list[Value]) -> list[Value]:
            index = chain * n_links + link
            result = results[link]
            energy = energies + (index * width + voxel) * _DOUBLE_BYTES
            strips = *strip_and_stride, result, stride
            code.call(_strip_product, target, headers[index], *strips, energy, 0)
            return [result, stride]

        code.fold(0, n_links, [source + voxel * target.itemsize, width], apply_link)


def fisher_scoring(
    code: Code,
    target: CompileTarget,
    model: Value,
    n_bands: Value,
    n_knots: Value,
    n_steps: Value,
    tiles: Value,
    width: Value,
    scratch: Value,
) -> None:
    """Take all the steps for one strip before the next, so that it stays in the nearest cache.

    ``model`` lists the addresses of a `GammaModel`'s fields. ``tiles`` lists those of the
    energies, z, the scores, the steps, the log-likelihoods and ‖Uz‖²; ``scratch``, of seven strips.
    """
    fields = Memory(model, INDEX)
    mean, half_dofs = (Memory(fields[k], FLOATS[target.itemsize]) for k in range(2))
    hats, leakage, back_leakage, score_gain, prior_gain, prior_root = (
        fields[k] for k in range(2, 8)
    )
    places = Memory(tiles, INDEX)
    all_energies, all_z, all_scores, all_steps, likelihoods = (
        target.tile(places[k]) for k in range(5)
    )
    strips = Memory(scratch, INDEX)
    energies, z, variances, ratios, scores, steps, unused = (strips[k] for k in range(7))
    zeros = [code.zero(all_z.kind)] * target.vectors

    def row(strip: Value, index: Value) -> list[Value]:
        return target.load(target.tile(strip), index * target.strip)

    def fill(strip: Value, n_rows: Value, row_at: Callable[[Value], list[Value]]) -> None:
        with code.loop(0, n_rows) as index:
            target.store(target.tile(strip), index * target.strip, row_at(index))

    def multiply(matrix: Value, source: Value, result: Value, energy: Value, adds: int = 0) -> None:
        strides = source, target.strip, result, target.strip
        code.call(_strip_product, target, matrix, *strides, energy, adds)

    def predict() -> None:
        """exp θ into ``variances``, and e into ``ratios``."""
        multiply(hats, z, variances, unused)
        fill(
            variances,
            n_bands,
            lambda b: [(x + mean[b].broadcast(target.lanes)).exp() for x in row(variances, b)],
        )
        multiply(leakage, variances, ratios, unused)

    def less_likelihood(band: Value, totals: list[Value]) -> list[Value]:
        half_dof = half_dofs[band].broadcast(target.lanes)
        terms = zip(totals, row(energies, band), row(ratios, band), strict=True)
        return [total - half_dof * (e.log() + y / e) for total, y, e in terms]

    def misfit(band: Value) -> list[Value]:
        return [
            (y - e) / e / e for y, e in zip(row(energies, band), row(ratios, band), strict=True)
        ]

    def larger_step(knot: Value, sizes: list[Value]) -> list[Value]:
        return [size.larger(abs(x)) for size, x in zip(sizes, row(steps, knot), strict=True)]

    def score() -> None:
        fill(ratios, n_bands, misfit)
        multiply(back_leakage, ratios, scores, unused)
        fill(scores, n_bands, lambda b: list(map(mul, row(scores, b), row(variances, b))))
        multiply(score_gain, scores, steps, unused)
        multiply(prior_gain, z, steps, unused, adds=1)
        sizes = code.fold(0, n_knots, zeros, larger_step)
        limit = code.value(LARGEST_STEP, all_z.kind)
        factors = [limit / size.larger(limit) for size in sizes]
        fill(steps, n_knots, lambda k: list(map(mul, row(steps, k), factors)))

    with code.loop(0, width, target.strip) as voxel:
        fill(energies, n_bands, lambda b: target.load(all_energies, b * width + voxel))
        fill(z, n_knots, lambda k: target.load(all_z, k * width + voxel))
        with code.loop(0, n_steps):
            predict()
            score()
            fill(z, n_knots, lambda k: list(map(add, row(z, k), row(steps, k))))
        predict()
        target.store(likelihoods, voxel, code.fold(0, n_bands, zeros, less_likelihood))
        multiply(prior_root, z, steps, places[5] + voxel * _DOUBLE_BYTES)
        score()
        results = (z, all_z, n_knots), (scores, all_scores, n_bands), (steps, all_steps, n_knots)
        for strip, tile, n_rows in results:
            with code.loop(0, n_rows) as index:
                target.store(tile, index * width + voxel, row(strip, index))


def lag_products(
    code: Code,
    target: CompileTarget,
    source: Value,
    run: Value,
    length: Value,
    n_lags: Value,
    width: Value,
    scratch: Value,
    sums: Value,
) -> None:
    """Add one run's lag products to ``sums``.

    Each strip is first copied to ``scratch``, with zeros at the censored volumes. LAGS rows of
    sums are held in registers, which is twice BLOCK, so the strips are half as wide as usual.
    """
    narrow = CompileTarget(target.itemsize, target.register_bytes, target.vectors // 2)
    tile = narrow.tile(source)
    series = narrow.tile(scratch)
    totals = narrow.tile(sums)
    rows = Memory(run, INDEX)
    zeros = [code.zero(tile.kind)] * narrow.vectors
    with code.loop(0, width, narrow.strip) as voxel:
        with code.loop(0, length + n_lags) as time:
            row = rows[time]
            load_row = partial(narrow.load, tile, row * width + voxel)
            narrow.store(series, time * narrow.strip, code.select(row.at_least(0), load_row, zeros))
        with code.loop(0, n_lags, LAGS) as first_lag:

            def add_block(block: Value, before: list[Value]) -> list[Value]:
                after = before.copy()
                top = block * (BLOCK * narrow.strip)
                earlier = [narrow.load(series, top + line * narrow.strip) for line in range(BLOCK)]
                # Each later row is loaded once, and meets every row of the block in range.
                for ahead in range(LAGS + BLOCK - 1):
                    later = narrow.load(series, top + (first_lag + ahead) * narrow.strip)
                    for line in range(max(ahead - LAGS + 1, 0), min(ahead + 1, BLOCK)):
                        for vector in range(narrow.vectors):
                            index = (ahead - line) * narrow.vectors + vector
                            after[index] = after[index] + earlier[line][vector] * later[vector]
                return after

            starts = [(first_lag + lag) * width + voxel for lag in range(LAGS)]
            initial = [vector for start in starts for vector in narrow.load(totals, start)]
            final = code.fold(0, length / BLOCK, initial, add_block)
            for lag, start in enumerate(starts):
                first = lag * narrow.vectors
                narrow.store(totals, start, final[first : first + narrow.vectors])


def _transposed(lines: list[Value]) -> list[Value]:
    """The transpose of SQUARE vectors of SQUARE lanes, by log₂(SQUARE) perfect shuffles."""
    for _ in range(SQUARE.bit_length() - 1):
        pairs = zip(lines[: SQUARE // 2], lines[SQUARE // 2 :], strict=True)
        lines = [half for first, second in pairs for half in first.interleaved(second)]
    return lines


@contextmanager
def _squares(code: Code, length: Value) -> Iterator[Value]:
    """A loop over the starts of squares that cover ``length``. The last overlaps the one before."""
    last = length - SQUARE
    with code.loop(0, length, SQUARE) as step:
        yield step.at_least(last).choose(last, step)


def gather(
    code: Code,
    target: CompileTarget,
    source: Value,
    voxel_starts: Value,
    row_starts: Value,
    n_volumes: Value,
    width: Value,
    result: Value,
) -> None:
    """``result[row_starts[t] + v] = source[voxel_starts[v] + t]``, in double precision.

    It transposes squares of SQUARE values, so there must be that many volumes, and
    ``voxel_starts`` must go on for SQUARE more voxels, whose series are fetched ahead.
    """
    values = Memory(source, FLOATS[target.itemsize], SQUARE)
    tile = Memory(result, DOUBLE, SQUARE)
    voxels = Memory(voxel_starts, INDEX)
    rows = Memory(row_starts, INDEX)
    with code.loop(0, width, SQUARE) as voxel, _squares(code, n_volumes) as time:
        lines = [values[voxels[voxel + k] + time] for k in range(SQUARE)]
        for k in range(SQUARE):
            values.prefetch(voxels[voxel + SQUARE + k] + time)
        for k, line in enumerate(_transposed(lines)):
            tile[rows[time + k] + voxel] = line.widened()


def listed_energies(
    code: Code,
    target: CompileTarget,
    matrices: Value,
    n_chains: Value,
    n_links: Value,
    bounds: Value,
    source: Value,
    voxel_starts: Value,
    n_volumes: Value,
    scratch: Value,
    energies: Value,
    energy_stride: Value,
) -> None:
    """Pass each chain's own voxels through it, a strip at a time.

    ``scratch`` lists the address of a strip for the voxels, then one for each link's result.
    A chain's last strip runs on into the voxels of the next, which then overwrites those energies.
    So ``voxel_starts`` and ``energies`` must go on for two more strips.
    """
    headers = Memory(matrices, INDEX)
    limits = Memory(bounds, INDEX)
    strips = Memory(scratch, INDEX)
    voxels = Memory(voxel_starts, INDEX)
    values = Memory(source, FLOATS[4], SQUARE)
    gathered = Memory(strips[0], FLOATS[4], SQUARE)
    stride = code.value(target.strip)

    def gather_strip(first: Value) -> None:
        with code.loop(0, stride, SQUARE) as lane, _squares(code, n_volumes) as time:
            lines = [values[voxels[first + lane + k] + time] for k in range(SQUARE)]
            for k in range(SQUARE):
                values.prefetch(voxels[first + lane + SQUARE + k] + time)
            for k, line in enumerate(_transposed(lines)):
                gathered[(time + k) * target.strip + lane] = line

    with (
        code.loop(0, n_chains) as chain,
        code.loop(limits[chain], limits[chain + 1], target.strip) as first,
    ):
        gather_strip(first)
        with code.loop(0, n_links) as link:
            energy = energies + (link * energy_stride + first) * _DOUBLE_BYTES
            sums = Memory(energy, DOUBLE, target.strip)
            sums[0] = code.zero(sums.kind)
            matrix = headers[chain * n_links + link]
            source_and_result = strips[link], stride, strips[link + 1], stride
            code.call(_strip_product, target, matrix, *source_and_result, energy, 0)


def scaled_series(
    code: Code,
    target: CompileTarget,
    source: Value,
    factors: Value,
    rows: Value,
    width: Value,
    result: Value,
) -> None:
    """``result = (source * factors).T``, in single precision. There must be SQUARE rows."""
    doubles = Memory(source, DOUBLE, SQUARE)
    column_factors = Memory(factors, DOUBLE, SQUARE)
    singles = Memory(result, FLOATS[4], SQUARE)
    with code.loop(0, width, SQUARE) as voxel, _squares(code, rows) as time:
        scaled = [
            doubles[(time + k) * width + voxel] * column_factors[voxel] for k in range(SQUARE)
        ]
        for k, line in enumerate(_transposed([line.narrowed() for line in scaled])):
            singles[(voxel + k) * rows + time] = line


def scaled_singles(
    code: Code,
    target: CompileTarget,
    source: Value,
    factors: Value,
    rows: Value,
    width: Value,
    result: Value,
) -> None:
    """``result = source * factors``, one factor to a column, in single precision."""
    doubles = target.tile(source)
    column_factors = target.tile(factors)
    singles = Memory(result, FLOATS[4], target.lanes)
    with code.loop(0, rows) as row, code.loop(0, width, target.lanes) as voxel:
        index = row * width + voxel
        singles[index] = (doubles[index] * column_factors[voxel]).narrowed()


def transpose(
    code: Code,
    target: CompileTarget,
    source: Value,
    rows: Value,
    columns: Value,
    result: Value,
    result_stride: Value,
) -> None:
    """``result = source.T``, in single precision. Both sides must be at least SQUARE long."""
    values = Memory(source, FLOATS[4], SQUARE)
    transposed = Memory(result, FLOATS[4], SQUARE)
    with _squares(code, columns) as column, _squares(code, rows) as row:
        lines = [values[(row + k) * columns + column] for k in range(SQUARE)]
        for k, line in enumerate(_transposed(lines)):
            transposed.prefetch((column + 2 * SQUARE + k) * result_stride + row)
            transposed[(column + k) * result_stride + row] = line
