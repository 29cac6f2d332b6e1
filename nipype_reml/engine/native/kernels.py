"""The inner loops. Each works on tiles: time down the rows, one voxel in each column.

Vector lanes run across voxels, so every voxel sees the same operations in the same order
whatever its neighbours in the tile. Results therefore cannot depend on how work is divided.
"""

from dataclasses import dataclass

from nipype_reml.engine.native.builder import DOUBLE, FLOATS, INDEX, Code, Memory, Value

BLOCK = 4  # output rows that are held in registers together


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


def strip_product(
    code: Code,
    target: Target,
    operator: Value,
    source: Value,
    source_stride: Value,
    result: Value,
    result_stride: Value,
    energy: Value,
) -> None:
    """Apply an `Operator` to one strip, and add the result's sum of squares to ``energy``."""
    header = Memory(operator, INDEX)
    spans, weights = Memory(header[1], INDEX), Memory(header[2], FLOATS[target.itemsize])
    inputs, outputs = target.tile(source), target.tile(result)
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
        first, count, feedback, offset = (spans[block * 4 + field] for field in range(4))
        top = block * BLOCK
        sums = [code.zero(inputs.kind)] * (BLOCK * target.vectors)
        sums = add_rows(sums, inputs, source_stride, first, count, offset)
        sums = add_rows(sums, outputs, result_stride, top - feedback, feedback, offset + count)
        for vector in range(target.vectors):
            column, lane = sums[vector :: target.vectors], vector * target.lanes
            square = column[0] * column[0]
            for line, value in enumerate(column):
                outputs[(top + line) * result_stride + lane] = value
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
) -> None:
    """`strip_product` across a whole tile."""
    with code.loop(0, width, target.strip) as voxel:
        skip = voxel * target.itemsize
        code.call(
            "strip_product",
            operator,
            source + skip,
            width,
            result + skip,
            width,
            energy + voxel * 8,
        )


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
            code.call("strip_product", table[link], *state, result, stride, energy)
            return [result, stride]

        code.fold(0, length, [source + voxel * target.itemsize, width], advance)


def lag_products(
    code: Code, target: Target, source: Value, rows: Value, lags: Value, width: Value, sums: Value
) -> None:
    """``sums[k] += Σₜ source[t]·source[t+k]`` for t < rows and k < lags, a multiple of BLOCK."""
    series, totals = target.tile(source), target.tile(sums)
    with code.loop(0, width, target.strip) as voxel, code.loop(0, lags, BLOCK) as lag:

        def block_at(tile: Memory, top: Value) -> list[Value]:
            starts = [(top + line) * width + voxel for line in range(BLOCK)]
            return [vector for start in starts for vector in target.load(tile, start)]

        def add_row(row: Value, partial: list[Value]) -> list[Value]:
            now, later = target.load(series, row * width + voxel), block_at(series, row + lag)
            return [s + x * y for s, x, y in zip(partial, now * BLOCK, later, strict=True)]

        for place, total in enumerate(code.fold(0, rows, block_at(totals, lag), add_row)):
            line, vector = divmod(place, target.vectors)
            totals[(lag + line) * width + voxel + vector * target.lanes] = total


def gather(
    code: Code,
    target: Target,
    source: Value,
    voxel_offsets: Value,
    row_offsets: Value,
    rows: Value,
    width: Value,
    result: Value,
) -> None:
    """``result[t, v] = source[voxel_offsets[v] + row_offsets[t]]``, in double precision."""
    data, tile = Memory(source, FLOATS[target.itemsize]), Memory(result, DOUBLE)
    voxel_starts, row_starts = Memory(voxel_offsets, INDEX), Memory(row_offsets, INDEX)
    together = 8  # one cache line of the tile
    with code.loop(0, width, together) as voxel:
        starts = [voxel_starts[voxel + place] for place in range(together)]
        with code.loop(0, rows) as row:
            offset, destination = row_starts[row], row * width + voxel
            for place, start in enumerate(starts):
                tile[destination + place] = data[start + offset].widened()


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
