"""Kernels for noise that differs in every voxel, so that each lane has its own coefficients.

They work on PANEL voxels. Tiles have rows of that length; the solver's own arrays have rows of
PITCH, so that a column of them does not fall in a few sets of the cache.
`engine.statespace` explains the recursions.
"""

from collections.abc import Callable

from nipype_reml.engine.arrays import BLOCK, PANEL, PITCH
from nipype_reml.engine.native.builder import DOUBLE, INDEX, Code, Memory, Value
from nipype_reml.engine.native.kernels import Target


def kalman_gains(
    code: Code,
    target: Target,
    autoregression: Value,
    loading: Value,
    observed: Value,
    start: Value,
    steps: Value,
    order: Value,
    scratch: Value,
    gains: Value,
) -> None:
    """Advance the state's covariance through the steps, from the one whose first row is ``start``.

    ``gains`` is steps × (order + 1): 1/√F, then the gain of each prediction.
    """
    phi, shock, seen = target.tile(autoregression), target.tile(loading), Memory(observed, DOUBLE)
    first_row, cov, out = target.tile(start), target.tile(scratch), target.tile(gains)
    size, one = order + 1, code.value(1.0, DOUBLE)
    with code.loop(0, code.value(PANEL), target.lanes) as voxel:

        def at(row: Value | int) -> Value:
            return voxel + row * PITCH

        def cell(row: Value | int, column: Value | int) -> Value:
            """In the upper triangle, bordered by zeros. The row after it is a copy of the first."""
            return (size * row + column) * target.lanes

        def advance_row(i: Value, absent: Value, gain: Value) -> None:
            on_phi = absent * (phi[at(i)] * cov[cell(size, 0)] + cov[cell(size, i + 1)])
            on_top, own = absent * phi[at(i)] - gain, shock[at(i)]
            with code.loop(i, order) as j:
                shifted = cov[cell(i + 1, j + 1)] + own * shock[at(j)]
                cov[cell(i, j)] = shifted + on_phi * phi[at(j)] + on_top * cov[cell(size, j + 1)]

        zero = code.zero(cov.kind)
        with code.loop(0, size + 1) as i:
            cov[cell(i, order)] = zero
        with code.loop(0, order) as j:
            cov[cell(size, j)] = first_row[at(j)]
        # The stationary covariance is the one that a missing volume leaves unchanged.
        with code.loop(0, order) as back:
            advance_row(order - back - 1, one.broadcast(target.lanes), zero)
        with code.loop(0, steps) as step:
            present, absent = (
                value.broadcast(target.lanes) for value in (seen[step], one - seen[step])
            )
            with code.loop(0, order) as j:
                cov[cell(size, j)] = cov[cell(0, j)]
            precision = present / cov[cell(size, 0)]
            out[at(step * size)] = precision.sqrt()
            with code.loop(0, order) as i:
                gain = out[at(step * size + i + 1)] = precision * cov[cell(size, i + 1)]
                advance_row(i, absent, gain)


def _filter(
    code: Code,
    target: Target,
    model: Value,
    lanes: list[Value],
    read: Callable[[Value], list[Value]],
    write: Callable[[Value, int, Value], None],
) -> None:
    """Whiten BLOCK series of one run at once; each takes the coefficients at its ``lanes``.

    ``model`` lists the run's tables and sizes.
    """
    fields = Memory(model, INDEX)
    phi, gains, predictions = (target.tile(fields[k]) for k in range(3))
    rows, slots, steps, order = (
        Memory(fields[3], INDEX),
        Memory(fields[4], INDEX),
        fields[5],
        fields[6],
    )

    def places(time: Value) -> list[Value]:
        return [time * (BLOCK * target.lanes) + series * target.lanes for series in range(BLOCK)]

    def coefficients(table: Memory, row: Value) -> list[Value]:
        loaded = {lane: table[row * PITCH + lane] for lane in dict.fromkeys(lanes)}
        return [loaded[lane] for lane in lanes]

    with code.loop(0, steps + order) as time:
        for place in places(time):
            predictions[place] = code.zero(phi.kind)
    with code.loop(0, steps) as time:
        row, slot = rows[time], slots[time] * (order + 1)
        expected = [predictions[place] for place in places(time)]
        values = code.fold(0, row.at_least(0), expected, lambda *_: read(row))
        errors = [value - guess for value, guess in zip(values, expected, strict=True)]
        with code.loop(0, row.at_least(0)):
            for series, scale in enumerate(coefficients(gains, slot)):
                write(row, series, errors[series] * scale)
        with code.loop(0, order) as j:
            weights = coefficients(phi, j), coefficients(gains, slot + j + 1)
            for place, u, e, f, g in zip(
                places(time + j + 1), values, errors, *weights, strict=True
            ):
                predictions[place] = predictions[place] + f * u + g * e


def filter_tile(code: Code, target: Target, model: Value, source: Value, result: Value) -> None:
    """Each voxel's own series."""
    tile, out = target.tile(source), target.tile(result)
    with code.loop(0, code.value(PANEL), BLOCK * target.lanes) as voxel:
        lanes = [voxel + series * target.lanes for series in range(BLOCK)]

        def write(row: Value, series: int, value: Value) -> None:
            out[row * PANEL + lanes[series]] = value

        _filter(
            code, target, model, lanes, lambda row: [tile[row * PANEL + k] for k in lanes], write
        )


def filter_columns(
    code: Code,
    target: Target,
    model: Value,
    source: Value,
    columns: Value,
    rows: Value,
    result: Value,
) -> None:
    """Series that all voxels share, columns × rows. See `_whitened` for the result's layout."""
    shared, out = Memory(source, DOUBLE), target.tile(result)
    with (
        code.loop(0, code.value(PANEL), target.lanes) as voxel,
        code.loop(0, columns, BLOCK) as first,
    ):

        def read(row: Value) -> list[Value]:
            return [shared[(first + k) * rows + row].broadcast(target.lanes) for k in range(BLOCK)]

        def write(row: Value, series: int, value: Value) -> None:
            out[_whitened(target, voxel, first, row, columns, rows) + series * target.lanes] = value

        _filter(code, target, model, [voxel] * BLOCK, read, write)


def _whitened(
    target: Target, voxel: Value, first: Value, row: Value, columns: Value, rows: Value
) -> Value:
    """Where a row of a block of columns starts. Each vector of voxels has a stretch of its own."""
    return (voxel * columns + first * target.lanes) * rows + row * (BLOCK * target.lanes)


def _cross(
    code: Code,
    rows: Value,
    left: Callable[[Value], list[Value]],
    right: Callable[[Value], list[Value]],
    zeros: list[Value],
) -> list[Value]:
    """The sum over rows of each of the left values times each of the right."""

    def add_row(row: Value, sums: list[Value]) -> list[Value]:
        others = right(row)
        pairs = ((x, y) for x in left(row) for y in others)
        return [total + x * y for total, (x, y) in zip(sums, pairs, strict=True)]

    return code.fold(0, rows, zeros, add_row)


def _block_reader(
    target: Target, source: Value, voxel: Value, first: Value, columns: Value, rows: Value
) -> Callable[[Value], list[Value]]:
    series = target.tile(source)

    def read(row: Value) -> list[Value]:
        start = _whitened(target, voxel, first, row, columns, rows)
        return [series[start + k * target.lanes] for k in range(BLOCK)]

    return read


def add_gram(
    code: Code,
    target: Target,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    size: Value,
    gram: Value,
) -> None:
    """``gram[places[i], places[j]] += Σₜ source[i, t]·source[j, t]``, at least for j ≤ i."""
    where, out = Memory(places, INDEX), target.tile(gram)
    with (
        code.loop(0, code.value(PANEL), target.lanes) as voxel,
        code.loop(0, columns, BLOCK) as i,
        code.loop(0, i + 1, BLOCK) as j,
    ):
        left, right = (_block_reader(target, source, voxel, k, columns, rows) for k in (i, j))
        for cell, total in enumerate(
            _cross(code, rows, left, right, [code.zero(out.kind)] * BLOCK**2)
        ):
            at = (where[i + cell // BLOCK] * size + where[j + cell % BLOCK]) * PITCH + voxel
            out[at] = out[at] + total


def add_projections(
    code: Code,
    target: Target,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    tile: Value,
    result: Value,
) -> None:
    """``result[places[i]] += Σₜ source[i, t]·tile[t]``."""
    data, where, out = target.tile(tile), Memory(places, INDEX), target.tile(result)
    with code.loop(0, code.value(PANEL), target.lanes) as voxel, code.loop(0, columns, BLOCK) as i:
        left, zeros = (
            _block_reader(target, source, voxel, i, columns, rows),
            [code.zero(out.kind)] * BLOCK,
        )
        for k, total in enumerate(
            _cross(code, rows, left, lambda row: [data[row * PANEL + voxel]], zeros)
        ):
            out[where[i + k] * PANEL + voxel] = out[where[i + k] * PANEL + voxel] + total


def _less_products(
    code: Code,
    start: list[Value],
    count: Value,
    left: Callable[[Value], list[Value]],
    right: Callable[[Value], list[Value]],
) -> list[Value]:
    def subtract(k: Value, rest: list[Value]) -> list[Value]:
        return [s - x * y for s, x, y in zip(rest, left(k), right(k), strict=True)]

    return code.fold(0, count, start, subtract)


def cholesky(code: Code, target: Target, matrices: Value, order: Value, size: Value) -> None:
    """Factor in place the leading ``order`` rows of each lower triangle (size × size × PITCH)."""
    lower = target.tile(matrices)
    with code.loop(0, code.value(PANEL), target.strip) as voxel, code.loop(0, order) as i:

        def entry(row: Value, column: Value) -> list[Value]:
            return target.load(lower, (row * size + column) * PITCH + voxel)

        def remainder(j: Value) -> list[Value]:
            return _less_products(
                code, entry(i, j), j, lambda k: entry(i, k), lambda k: entry(j, k)
            )

        with code.loop(0, i) as j:
            ratios = [x / d for x, d in zip(remainder(j), entry(j, j), strict=True)]
            target.store(lower, (i * size + j) * PITCH + voxel, ratios)
        target.store(lower, (i * size + i) * PITCH + voxel, [x.sqrt() for x in remainder(i)])


def substitute(
    code: Code,
    target: Target,
    corner: Value,
    row_step: Value,
    column_step: Value,
    order: Value,
    values: Value,
    value_step: Value,
    count: Value,
) -> None:
    """Solve triangular systems in place for ``count`` right-hand sides, each order × PANEL.

    Negative steps from the far corner turn forward substitution into backward.
    """
    matrix, unknowns = target.tile(corner), target.tile(values)
    with (
        code.loop(0, code.value(PANEL), target.strip) as voxel,
        code.loop(0, count) as side,
        code.loop(0, order) as i,
    ):
        first = side * order * PANEL + voxel

        def entry(k: Value) -> list[Value]:
            return target.load(matrix, i * row_step + k * column_step + voxel)

        def unknown(k: Value) -> list[Value]:
            return target.load(unknowns, first + k * value_step)

        rest = _less_products(code, unknown(i), i, entry, unknown)
        solved = [x / d for x, d in zip(rest, entry(i), strict=True)]
        target.store(unknowns, first + i * value_step, solved)
