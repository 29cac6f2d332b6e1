"""The inner loops. Each works on tiles: time down the rows, one voxel in each column.

Vector lanes run across voxels, so every voxel sees the same operations in the same order
whatever its neighbours in the tile. Results therefore cannot depend on how work is divided.
"""

from dataclasses import dataclass

from nipype_reml.engine.arrays import BLOCK, LAGS, SQUARE
from nipype_reml.engine.native.builder import DOUBLE, FLOATS, INDEX, Code, Memory, Value


@dataclass(frozen=True)
class Target:
    """The floating-point type of a kernel, and the registers of the CPU it is built for."""

    itemsize: int
    register_bytes: int
    vectors: int  # side by side in each of the BLOCK rows

    @property
    def lanes(self) -> int:
        return self.register_bytes // self.itemsize

    @property
    def strip(self) -> int:
        """Voxels covered by one pass down a tile."""
        return self.lanes * self.vectors

    def tile(self, address: Value) -> Memory:
        return Memory(address, FLOATS[self.itemsize], self.lanes)

    def load(self, tile: Memory, start: Value) -> list[Value]:
        return [tile[start + vector * self.lanes] for vector in range(self.vectors)]

    def store(self, tile: Memory, start: Value, row: list[Value]) -> None:
        for vector, value in enumerate(row):
            tile[start + vector * self.lanes] = value


def strip_product(
    code: Code,
    target: Target,
    operator: Value,
    source: Value,
    source_stride: Value,
    result: Value,
    result_stride: Value,
    energy: Value,
    onto: Value,
) -> None:
    """Apply an `Operator` to one strip, and add the result's sum of squares to ``energy``.

    If ``onto`` is 1, the product is added to what ``result`` holds.
    """
    header = Memory(operator, INDEX)
    spans, weights = Memory(header[1], INDEX), Memory(header[2], FLOATS[target.itemsize])
    inputs, outputs = target.tile(source), target.tile(result)
    recursive = header[3]
    seconds = target.tile(source + (result - source) * recursive)
    second_stride = source_stride + (result_stride - source_stride) * recursive
    squares = Memory(energy, DOUBLE, target.lanes)

    def add_rows(
        sums: list[Value], tile: Memory, stride: Value, first: Value, count: Value, offset: Value
    ) -> list[Value]:
        def add_row(step: Value, partial: list[Value]) -> list[Value]:
            row = target.load(tile, (first + step) * stride)
            at = (offset + step) * BLOCK
            factors = [weights[at + line].broadcast(target.lanes) for line in range(BLOCK)]
            products = [factor * vector for factor in factors for vector in row]
            return [total + product for total, product in zip(partial, products, strict=True)]

        return code.fold(0, count, sums, add_row)

    with code.loop(0, header[0]) as block:
        first, count, second, second_count, offset = (spans[block * 5 + k] for k in range(5))
        starts = [(block * BLOCK + line) * result_stride for line in range(BLOCK)]
        sums = code.fold(
            0,
            onto,
            [code.zero(inputs.kind)] * (BLOCK * target.vectors),
            lambda *_: [vector for start in starts for vector in target.load(outputs, start)],
        )
        sums = add_rows(sums, inputs, source_stride, first, count, offset)
        sums = add_rows(sums, seconds, second_stride, second, second_count, offset + count)
        for vector in range(target.vectors):
            column, lane = sums[vector :: target.vectors], vector * target.lanes
            square = column[0] * column[0]
            for line, value in enumerate(column):
                outputs[starts[line] + lane] = value
                square = square + value * value if line else square
            squares[lane] = squares[lane] + square.widened()


def product(
    code: Code,
    target: Target,
    operator: Value,
    source: Value,
    result: Value,
    energy: Value,
    width: Value,
    onto: Value,
) -> None:
    """`strip_product` across a whole tile."""
    with code.loop(0, width, target.strip) as voxel:
        skip = voxel * target.itemsize
        strips = source + skip, width, result + skip, width
        code.call("strip_product", operator, *strips, energy + voxel * 8, onto)


def chained_energies(
    code: Code,
    target: Target,
    operators: Value,
    chains: Value,
    length: Value,
    source: Value,
    width: Value,
    scratch: Value,
    energies: Value,
) -> None:
    """Pass a tile through many chains of operators, keeping only each step's sum of squares.

    A strip goes through every chain before the next strip starts, so it stays in cache.
    """
    table, buffers = Memory(operators, INDEX), Memory(scratch, INDEX)
    with code.loop(0, width, target.strip) as voxel, code.loop(0, chains) as chain:

        def advance(step: Value, state: list[Value]) -> list[Value]:
            link, result, stride = chain * length + step, buffers[step], code.value(target.strip)
            energy = energies + (link * width + voxel) * 8
            code.call("strip_product", table[link], *state, result, stride, energy, 0)
            return [result, stride]

        code.fold(0, length, [source + voxel * target.itemsize, width], advance)


def lag_products(
    code: Code,
    target: Target,
    source: Value,
    source_rows: Value,
    rows: Value,
    lags: Value,
    width: Value,
    scratch: Value,
    sums: Value,
) -> None:
    """``sums[k] += Σₜ x[t]·x[t+k]`` for t < rows and k < lags, multiples of BLOCK and of LAGS.

    x[t] is the row ``source_rows[t]`` of the source, or zero where that is negative.
    """
    narrow = Target(target.itemsize, target.register_bytes, target.vectors // 2)
    series, spaced, totals = narrow.tile(source), narrow.tile(scratch), narrow.tile(sums)
    places, zeros = Memory(source_rows, INDEX), [code.zero(series.kind)] * narrow.vectors
    with code.loop(0, width, narrow.strip) as voxel:
        with code.loop(0, rows + lags) as time:
            place = places[time]
            start = place * width + voxel
            row = code.fold(0, place.at_least(0), zeros, lambda *_: narrow.load(series, start))
            narrow.store(spaced, time * narrow.strip, row)
        with code.loop(0, lags, LAGS) as lag:

            def add_block(block: Value, partial: list[Value]) -> list[Value]:
                top, partial = block * (BLOCK * narrow.strip), partial.copy()
                now = [narrow.load(spaced, top + line * narrow.strip) for line in range(BLOCK)]
                for reach in range(LAGS + BLOCK - 1):
                    later = narrow.load(spaced, top + (lag + reach) * narrow.strip)
                    for line in range(max(reach - LAGS + 1, 0), min(reach + 1, BLOCK)):
                        for vector in range(narrow.vectors):
                            at = (reach - line) * narrow.vectors + vector
                            partial[at] = partial[at] + now[line][vector] * later[vector]
                return partial

            starts = [(lag + line) * width + voxel for line in range(LAGS)]
            held = [vector for start in starts for vector in narrow.load(totals, start)]
            held = code.fold(0, rows / BLOCK, held, add_block)
            for line, start in enumerate(starts):
                narrow.store(totals, start, held[line * narrow.vectors :][: narrow.vectors])


def gather(
    code: Code,
    target: Target,
    source: Value,
    voxel_starts: Value,
    row_starts: Value,
    volumes: Value,
    width: Value,
    result: Value,
) -> None:
    """``result[row_starts[t] + v] = source[voxel_starts[v] + t]``, in double precision.

    It transposes squares of SQUARE values, so there must be that many volumes, and
    ``voxel_starts`` must go on for SQUARE more voxels, whose series are fetched ahead.
    """
    data, tile = Memory(source, FLOATS[target.itemsize], SQUARE), Memory(result, DOUBLE, SQUARE)
    voxels, rows = Memory(voxel_starts, INDEX), Memory(row_starts, INDEX)
    with code.loop(0, width, SQUARE) as voxel, code.loop(0, volumes, SQUARE) as step:
        last = volumes - SQUARE
        time = step + (last - step) * step.at_least(last)  # the last square overlaps
        lines = [data[voxels[voxel + place] + time] for place in range(SQUARE)]
        for place in range(SQUARE):
            data.prefetch(voxels[voxel + SQUARE + place] + time)
        for _ in range(SQUARE.bit_length() - 1):
            pairs = zip(lines[: SQUARE // 2], lines[SQUARE // 2 :], strict=True)
            lines = [half for first, second in pairs for half in first.interleaved(second)]
        for place, line in enumerate(lines):
            tile[rows[time + place] + voxel] = line.widened()


def scaled_singles(
    code: Code,
    target: Target,
    source: Value,
    factors: Value,
    rows: Value,
    width: Value,
    result: Value,
) -> None:
    """``result = source * factors``, one factor to a column, in single precision."""
    doubles, by_column = target.tile(source), target.tile(factors)
    singles = Memory(result, FLOATS[4], target.lanes)
    with code.loop(0, rows) as row, code.loop(0, width, target.lanes) as voxel:
        at = row * width + voxel
        singles[at] = (doubles[at] * by_column[voxel]).narrowed()


def pack_blocks(
    code: Code,
    target: Target,
    source: Value,
    floors: Value,
    blocks: Value,
    columns: Value,
    spans: Value,
    weights: Value,
) -> None:
    """A matrix as an `Operator`'s tables. Entries within their row's floor count as zero.

    Each block's two spans lie either side of its longest stretch of zeros.
    """
    matrix, smallest, out = (Memory(address, DOUBLE) for address in (source, floors, weights))
    table, zero = Memory(spans, INDEX), code.value(0)

    def pack_block(block: Value, packed: list[Value]) -> list[Value]:
        limits = [smallest[block * BLOCK + line] for line in range(BLOCK)]

        def entries(column: Value) -> list[tuple[Value, Value]]:
            values = [matrix[(block * BLOCK + line) * columns + column] for line in range(BLOCK)]
            return [(x.exceeds_in_size(limit), x) for x, limit in zip(values, limits, strict=True)]

        def look(column: Value, state: list[Value]) -> list[Value]:
            first, stop, gap, second = state
            used = sum((matters for matters, _ in entries(column)), zero).at_least(1)
            longest = used * stop.at_least(1) * (column - stop).at_least(gap + 1)
            return [
                stop.choose(first, column * used),
                used.choose(column + 1, stop),
                longest.choose(column - stop, gap),
                longest.choose(column, second),
            ]

        def copy(column: Value, row: list[Value]) -> list[Value]:
            for line, (matters, value) in enumerate(entries(column)):
                out[row[0] * BLOCK + line] = matters.choose(value, code.zero(DOUBLE))
            return [row[0] + 1]

        first, stop, gap, second = code.fold(0, columns, [zero] * 4, look)
        second = gap.choose(second, stop)
        for place, value in enumerate((first, second - gap - first, second, stop - second)):
            table[block * 4 + place] = value
        return code.fold(second, stop, code.fold(first, second - gap, packed, copy), copy)

    code.fold(0, blocks, [zero], pack_block)


def band_cholesky(
    code: Code,
    target: Target,
    correlations: Value,
    clock: Value,
    first_columns: Value,
    rows: Value,
    reach: Value,
    result: Value,
) -> None:
    """Factor R[i, j] = correlations[clock[i] − clock[j]], which is zero left of first_columns[i].

    L[i, j] goes to result[i, reach − (i − j)]. If R is not positive definite, NaNs appear.
    """
    by_lag, band = Memory(correlations, DOUBLE), Memory(result, DOUBLE)
    times, firsts = Memory(clock, INDEX), Memory(first_columns, INDEX)

    def at(row: Value, column: Value) -> Value:
        return (row + 1) * reach + column

    def remainder(row: Value, column: Value) -> Value:
        return code.fold(
            firsts[row],
            column,
            [by_lag[times[row] - times[column]]],
            lambda k, rest: [rest[0] - band[at(row, k)] * band[at(column, k)]],
        )[0]

    with code.loop(0, rows) as row:
        with code.loop(firsts[row], row) as column:
            band[at(row, column)] = remainder(row, column) / band[at(column, column)]
        band[at(row, row)] = remainder(row, row).sqrt()
