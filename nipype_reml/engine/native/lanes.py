"""Emitters of the kernels for noise that differs by voxel, so each lane has its own coefficients.

The function of the same name in `twins` states what each computes, and `engine.noise.statespace`
explains the recursions.

They work on PANEL voxels. Tiles have rows of that length. The solver's own arrays have rows of
PITCH, so that a column of them does not fall in a few sets of the cache. The last two kernels take
any number of panels.
"""

from collections.abc import Callable
from functools import partial

from nipype_reml.engine.native.builder import DOUBLE, INDEX, Code, CompileTarget, Memory, Value
from nipype_reml.engine.native.tiles import BLOCK, PANEL, PITCH

Reader = Callable[[Value], list[Value]]  # emits the loads of the vectors at an index


def kalman_gains(
    code: Code,
    target: CompileTarget,
    autoregression: Value,
    loading: Value,
    observed: Value,
    first_row: Value,
    steps: Value,
    order: Value,
    scratch: Value,
    result: Value,
) -> None:
    """Advance the state's covariance through the steps, one vector of voxels at a time.

    ``scratch`` holds the upper triangle, bordered by zeros. It is updated in place, so an extra
    row after it keeps the first row as it was before the step.
    """
    phi = target.tile(autoregression)
    shock = target.tile(loading)
    kept_flags = Memory(observed, DOUBLE)
    stationary_row = target.tile(first_row)
    covariance = target.tile(scratch)
    gains = target.tile(result)
    size = order + 1
    one = code.value(1.0, DOUBLE)
    zero = code.zero(covariance.kind)

    def cell(row: Value | int, column: Value | int) -> Value:
        return (size * row + column) * target.lanes

    def saved(column: Value | int) -> Value:
        return covariance[cell(size, column)]

    with code.loop(0, code.value(PANEL), target.lanes) as voxel:

        def at(row: Value | int) -> Value:
            return voxel + row * PITCH

        def advance_row(i: Value, censored: Value, gain: Value) -> None:
            phi_weight = censored * (phi[at(i)] * saved(0) + saved(i + 1))
            saved_weight = censored * phi[at(i)] - gain
            shock_weight = shock[at(i)]
            with code.loop(i, order) as j:
                entry = covariance[cell(i + 1, j + 1)] + shock_weight * shock[at(j)]
                entry = entry + phi_weight * phi[at(j)]
                covariance[cell(i, j)] = entry + saved_weight * saved(j + 1)

        with code.loop(0, size + 1) as i:
            covariance[cell(i, order)] = zero
        with code.loop(0, order) as j:
            covariance[cell(size, j)] = stationary_row[at(j)]
        # The stationary covariance is the one that a censored volume leaves unchanged.
        with code.loop(0, order) as from_end:
            advance_row(order - from_end - 1, one.broadcast(target.lanes), zero)
        with code.loop(0, steps) as step:
            kept = kept_flags[step].broadcast(target.lanes)
            censored = (one - kept_flags[step]).broadcast(target.lanes)
            with code.loop(0, order) as j:
                covariance[cell(size, j)] = covariance[cell(0, j)]
            precision = kept / saved(0)
            gains[at(step * size)] = precision.sqrt()
            with code.loop(0, order) as i:
                gain = precision * saved(i + 1)
                gains[at(step * size + i + 1)] = gain
                advance_row(i, censored, gain)


def _filter(
    code: Code,
    target: CompileTarget,
    run: Value,
    voxels: list[Value],
    read: Reader,
    write: Callable[[Value, int, Value], None],
) -> None:
    """Whiten BLOCK series by a `RunFilter`. Series k takes the coefficients from ``voxels[k]`` on.

    The state is never shifted: its entry j at time t is the prediction for time t + j.
    """
    header = Memory(run, INDEX)
    phi = target.tile(header[0])
    gains = target.tile(header[1])
    predictions = target.tile(header[2])
    rows = Memory(header[3], INDEX)
    slots = Memory(header[4], INDEX)
    steps = header[5]
    order = header[6]

    def places(time: Value) -> list[Value]:
        return [time * (BLOCK * target.lanes) + series * target.lanes for series in range(BLOCK)]

    def coefficients(table: Memory, row: Value) -> list[Value]:
        # Series of the same voxels share one load.
        loaded = {voxel: table[row * PITCH + voxel] for voxel in dict.fromkeys(voxels)}
        return [loaded[voxel] for voxel in voxels]

    with code.loop(0, steps + order) as time:
        for place in places(time):
            predictions[place] = code.zero(phi.kind)
    with code.loop(0, steps) as time:
        row = rows[time]
        kept = row.at_least(0)
        slot = slots[time] * (order + 1)
        predicted = [predictions[place] for place in places(time)]
        values = code.select(kept, partial(read, row), predicted)
        errors = [value - guess for value, guess in zip(values, predicted, strict=True)]
        with code.loop(0, kept):  # once, or not at all
            for series, scale in enumerate(coefficients(gains, slot)):
                write(row, series, errors[series] * scale)
        with code.loop(0, order) as j:
            value_weights = coefficients(phi, j)
            error_weights = coefficients(gains, slot + j + 1)
            for series, place in enumerate(places(time + j + 1)):
                prediction = predictions[place] + value_weights[series] * values[series]
                predictions[place] = prediction + error_weights[series] * errors[series]


def filter_tile(
    code: Code, target: CompileTarget, run: Value, source: Value, result: Value
) -> None:
    """Whiten each voxel's own series, BLOCK vectors of voxels at a time."""
    tile = target.tile(source)
    whitened = target.tile(result)
    with code.loop(0, code.value(PANEL), BLOCK * target.lanes) as first_voxel:
        voxels = [first_voxel + series * target.lanes for series in range(BLOCK)]

        def read(row: Value) -> list[Value]:
            return [tile[row * PANEL + voxel] for voxel in voxels]

        def write(row: Value, series: int, value: Value) -> None:
            whitened[row * PANEL + voxels[series]] = value

        _filter(code, target, run, voxels, read, write)


def _block_start(
    target: CompileTarget, voxel: Value, column: Value, row: Value, columns: Value, rows: Value
) -> Value:
    """Where a row of the block that begins at ``column`` lies in `calls.new_whitened_columns`."""
    return (voxel * columns + column * target.lanes) * rows + row * (BLOCK * target.lanes)


def filter_columns(
    code: Code,
    target: CompileTarget,
    run: Value,
    source: Value,
    columns: Value,
    rows: Value,
    result: Value,
) -> None:
    """Whiten series that all voxels share, BLOCK columns and one vector of voxels at a time."""
    shared = Memory(source, DOUBLE)
    whitened = target.tile(result)
    with (
        code.loop(0, code.value(PANEL), target.lanes) as voxel,
        code.loop(0, columns, BLOCK) as column,
    ):

        def read(row: Value) -> list[Value]:
            return [shared[(column + k) * rows + row].broadcast(target.lanes) for k in range(BLOCK)]

        def write(row: Value, series: int, value: Value) -> None:
            start = _block_start(target, voxel, column, row, columns, rows)
            whitened[start + series * target.lanes] = value

        _filter(code, target, run, [voxel] * BLOCK, read, write)


def _block_reader(
    target: CompileTarget, source: Value, voxel: Value, column: Value, columns: Value, rows: Value
) -> Reader:
    """Reads a row of the BLOCK whitened columns that begin at ``column``."""
    whitened = target.tile(source)

    def read(row: Value) -> list[Value]:
        start = _block_start(target, voxel, column, row, columns, rows)
        return [whitened[start + k * target.lanes] for k in range(BLOCK)]

    return read


def _cross_products(
    code: Code, rows: Value, left: Reader, right: Reader, zeros: list[Value]
) -> list[Value]:
    """The sum over rows of each of the left values times each of the right."""

    def add_row(row: Value, sums: list[Value]) -> list[Value]:
        right_values = right(row)
        pairs = [(x, y) for x in left(row) for y in right_values]
        return [total + x * y for total, (x, y) in zip(sums, pairs, strict=True)]

    return code.fold(0, rows, zeros, add_row)


def add_gram(
    code: Code,
    target: CompileTarget,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    size: Value,
    result: Value,
) -> None:
    """Add to the Gram matrices a BLOCK × BLOCK square at a time, up to the diagonal."""
    place_of = Memory(places, INDEX)
    gram = target.tile(result)
    zeros = [code.zero(gram.kind)] * BLOCK**2
    with (
        code.loop(0, code.value(PANEL), target.lanes) as voxel,
        code.loop(0, columns, BLOCK) as i,
        code.loop(0, i + 1, BLOCK) as j,
    ):
        left = _block_reader(target, source, voxel, i, columns, rows)
        right = _block_reader(target, source, voxel, j, columns, rows)
        for cell, total in enumerate(_cross_products(code, rows, left, right, zeros)):
            row, column = divmod(cell, BLOCK)
            index = (place_of[i + row] * size + place_of[j + column]) * PITCH + voxel
            gram[index] = gram[index] + total


def add_projections(
    code: Code,
    target: CompileTarget,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    tile: Value,
    result: Value,
) -> None:
    """Add the products of each voxel's series with BLOCK whitened columns at a time."""
    series = target.tile(tile)
    place_of = Memory(places, INDEX)
    sums = target.tile(result)
    zeros = [code.zero(sums.kind)] * BLOCK
    with code.loop(0, code.value(PANEL), target.lanes) as voxel, code.loop(0, columns, BLOCK) as i:

        def read_series(row: Value) -> list[Value]:
            return [series[row * PANEL + voxel]]

        read_block = _block_reader(target, source, voxel, i, columns, rows)
        for k, total in enumerate(_cross_products(code, rows, read_block, read_series, zeros)):
            index = place_of[i + k] * PANEL + voxel
            sums[index] = sums[index] + total


def _less_products(
    code: Code, start: list[Value], first: Value, stop: Value, left: Reader, right: Reader
) -> list[Value]:
    """``start − Σₖ left(k)·right(k)`` over first ≤ k < stop, for each vector of a strip."""

    def subtract(k: Value, remainders: list[Value]) -> list[Value]:
        return [rest - x * y for rest, x, y in zip(remainders, left(k), right(k), strict=True)]

    return code.fold(first, stop, start, subtract)


def _ratios(numerators: list[Value], denominators: list[Value]) -> list[Value]:
    return [x / y for x, y in zip(numerators, denominators, strict=True)]


def cholesky(
    code: Code,
    target: CompileTarget,
    matrices: Value,
    row_starts: Value,
    pitch: Value,
    width: Value,
    envelope: Value,
    order: Value,
) -> None:
    """Factor in place the leading ``order`` rows of each lower triangle, row by row."""
    lower = target.tile(matrices)
    starts = Memory(row_starts, INDEX)
    firsts = Memory(envelope, INDEX)
    with code.loop(0, width, target.strip) as voxel, code.loop(0, order) as i:
        start = starts[i]

        def index(row_start: Value, column: Value) -> Value:
            return (row_start + column) * pitch + voxel

        def entry(row_start: Value, column: Value) -> list[Value]:
            return target.load(lower, index(row_start, column))

        def remainder(j: Value) -> list[Value]:
            first = firsts[i].at_least(firsts[j]).choose(firsts[i], firsts[j])
            own_row, other_row = partial(entry, start), partial(entry, starts[j])
            return _less_products(code, entry(start, j), first, j, own_row, other_row)

        with code.loop(firsts[i], i) as j:
            target.store(lower, index(start, j), _ratios(remainder(j), entry(starts[j], j)))
        target.store(lower, index(start, i), [square.sqrt() for square in remainder(i)])


def substitute(
    code: Code,
    target: CompileTarget,
    matrices: Value,
    row_starts: Value,
    pitch: Value,
    width: Value,
    envelope: Value,
    order: Value,
    values: Value,
    count: Value,
    transposed: Value,
) -> None:
    """Solve in place for ``count`` right-hand sides. A row of the triangle serves all in turn."""
    lower = target.tile(matrices)
    starts = Memory(row_starts, INDEX)
    firsts = Memory(envelope, INDEX)
    unknowns = target.tile(values)
    with (
        code.loop(0, width, target.strip) as voxel,
        code.loop(0, order) as step,
        code.loop(0, count) as side,
    ):
        i = transposed.choose(order - 1 - step, step)

        start = starts[i]

        def entry(k: Value) -> list[Value]:
            return target.load(lower, (start + k) * pitch + voxel)

        def place(k: Value) -> Value:
            return (side * order + k) * width + voxel

        def unknown(k: Value) -> list[Value]:
            return target.load(unknowns, place(k))

        # Forward, a row gathers from the earlier unknowns. Backward, it is taken out of them.
        first_gathered = transposed.choose(i, firsts[i])
        remainder = _less_products(code, unknown(i), first_gathered, i, entry, unknown)
        solved = _ratios(remainder, entry(i))
        target.store(unknowns, place(i), solved)
        with code.loop(transposed.choose(firsts[i], i), i) as k:
            terms = zip(unknown(k), entry(k), solved, strict=True)
            target.store(unknowns, place(k), [rest - x * y for rest, x, y in terms])
