"""Kernels for noise that differs in every voxel, so that each lane has its own coefficients.

Arrays end in an axis of ``width`` voxels. `engine.statespace` explains the recursions.
"""

from collections.abc import Callable

from nipype_reml.engine.arrays import BLOCK
from nipype_reml.engine.native.builder import DOUBLE, INDEX, Code, Memory, Value
from nipype_reml.engine.native.kernels import Target


def kalman_gains(
    code: Code,
    target: Target,
    autoregression: Value,
    loading: Value,
    observed: Value,
    steps: Value,
    order: Value,
    width: Value,
    covariance: Value,
    first_row: Value,
    gains: Value,
) -> None:
    """Advance ``covariance`` (order + 1 square, upper triangle) through the steps.

    ``gains`` is steps × (order + 1): 1/√F, then the gain of each prediction.
    """
    phi, shock, seen = target.tile(autoregression), target.tile(loading), Memory(observed, DOUBLE)
    cov, top, out = target.tile(covariance), target.tile(first_row), target.tile(gains)
    with code.loop(0, width, target.lanes) as voxel, code.loop(0, steps) as step:

        def at(row: Value | int) -> Value:
            return width * row + voxel

        present = seen[step].broadcast(target.lanes)
        absent = (code.value(1.0, DOUBLE) - seen[step]).broadcast(target.lanes)
        with code.loop(0, order + 1) as j:
            top[at(j)] = cov[at(j)]
        variance, first = top[at(0)], step * (order + 1)
        out[at(first)] = present / variance.sqrt()
        with code.loop(0, order) as i:
            gain = present * top[at(i + 1)] / variance
            out[at(first + i + 1)] = gain
            on_phi = absent * (phi[at(i)] * variance + top[at(i + 1)])
            on_top, own = absent * phi[at(i)] - gain, shock[at(i)]
            with code.loop(i, order) as j:
                shifted = cov[at((i + 1) * (order + 1) + j + 1)] + own * shock[at(j)]
                change = on_phi * phi[at(j)] + on_top * top[at(j + 1)]
                cov[at(i * (order + 1) + j)] = shifted + change


def _filter(
    code: Code,
    target: Target,
    read: Callable[[Value, Value], list[Value]],
    model: Value,
    width: Value,
    result: Value,
) -> None:
    """Whiten one column of one run. ``model`` lists the run's tables and sizes."""
    fields = Memory(model, INDEX)
    phi, gains, predictions = (target.tile(fields[k]) for k in range(3))
    rows, slots, steps, order = (
        Memory(fields[3], INDEX),
        Memory(fields[4], INDEX),
        fields[5],
        fields[6],
    )
    out, zeros = target.tile(result), [code.zero(phi.kind)] * target.vectors
    with code.loop(0, width, target.strip) as voxel:
        with code.loop(0, steps + order) as time:
            target.store(predictions, time * target.strip, zeros)
        with code.loop(0, steps) as time:
            row, slot = rows[time], slots[time] * (order + 1)
            expected = target.load(predictions, time * target.strip)
            values = code.fold(0, row.at_least(0), expected, lambda *_: read(row, voxel))
            errors = [value - guess for value, guess in zip(values, expected, strict=True)]
            with code.loop(0, row.at_least(0)):
                scales = target.load(gains, slot * width + voxel)
                white = [error * scale for error, scale in zip(errors, scales, strict=True)]
                target.store(out, row * width + voxel, white)
            with code.loop(0, order) as j:
                ahead = (time + j + 1) * target.strip
                terms = zip(
                    target.load(predictions, ahead),
                    target.load(phi, j * width + voxel),
                    values,
                    target.load(gains, (slot + j + 1) * width + voxel),
                    errors,
                    strict=True,
                )
                target.store(predictions, ahead, [s + f * u + g * e for s, f, u, g, e in terms])


def filter_tile(
    code: Code, target: Target, model: Value, source: Value, width: Value, result: Value
) -> None:
    """Each voxel's own series."""
    tile = target.tile(source)
    _filter(code, target, lambda row, v: target.load(tile, row * width + v), model, width, result)


def filter_columns(
    code: Code,
    target: Target,
    model: Value,
    source: Value,
    columns: Value,
    rows: Value,
    width: Value,
    result: Value,
) -> None:
    """Series that all voxels share: from columns × rows to columns × rows × width."""
    shared = Memory(source, DOUBLE)
    with code.loop(0, columns) as column:

        def read(row: Value, voxel: Value) -> list[Value]:
            return [shared[column * rows + row].broadcast(target.lanes)] * target.vectors

        _filter(code, target, read, model, width, result + column * rows * width * 8)


def _cross(
    code: Code,
    left: Memory,
    right: Memory,
    lefts: list[Value],
    rights: list[Value],
    rows: Value,
    width: Value,
) -> list[Value]:
    """The sum over rows of each series that starts in ``lefts`` times each in ``rights``."""

    def add_row(row: Value, sums: list[Value]) -> list[Value]:
        others = [right[start + row * width] for start in rights]
        pairs = ((x, y) for x in [left[start + row * width] for start in lefts] for y in others)
        return [total + x * y for total, (x, y) in zip(sums, pairs, strict=True)]

    return code.fold(0, rows, [code.zero(left.kind)] * (len(lefts) * len(rights)), add_row)


def add_gram(
    code: Code,
    target: Target,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    width: Value,
    size: Value,
    gram: Value,
) -> None:
    """``gram[places[i], places[j]] += Σₜ source[i, t]·source[j, t]``, at least for j ≤ i."""
    series, where, out = target.tile(source), Memory(places, INDEX), target.tile(gram)
    with (
        code.loop(0, width, target.lanes) as voxel,
        code.loop(0, columns, BLOCK) as i,
        code.loop(0, i + 1, BLOCK) as j,
    ):
        lefts, rights = ([(k + n) * rows * width + voxel for n in range(BLOCK)] for k in (i, j))
        for cell, total in enumerate(_cross(code, series, series, lefts, rights, rows, width)):
            at = (where[i + cell // BLOCK] * size + where[j + cell % BLOCK]) * width + voxel
            out[at] = out[at] + total


def add_projections(
    code: Code,
    target: Target,
    source: Value,
    places: Value,
    columns: Value,
    rows: Value,
    width: Value,
    tile: Value,
    result: Value,
) -> None:
    """``result[places[i]] += Σₜ source[i, t]·tile[t]``."""
    series, data, where = target.tile(source), target.tile(tile), Memory(places, INDEX)
    out = target.tile(result)
    with code.loop(0, columns, BLOCK) as i, code.loop(0, width, target.lanes) as voxel:
        lefts = [(i + n) * rows * width + voxel for n in range(BLOCK)]
        for n, total in enumerate(_cross(code, series, data, lefts, [voxel], rows, width)):
            out[where[i + n] * width + voxel] = out[where[i + n] * width + voxel] + total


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


def cholesky(
    code: Code, target: Target, matrices: Value, order: Value, size: Value, width: Value
) -> None:
    """Factor in place the leading ``order`` rows of each lower triangle (size × size × width)."""
    lower = target.tile(matrices)
    with code.loop(0, width, target.strip) as voxel, code.loop(0, order) as i:

        def entry(row: Value, column: Value) -> list[Value]:
            return target.load(lower, (row * size + column) * width + voxel)

        def remainder(j: Value) -> list[Value]:
            return _less_products(
                code, entry(i, j), j, lambda k: entry(i, k), lambda k: entry(j, k)
            )

        with code.loop(0, i) as j:
            ratios = [x / d for x, d in zip(remainder(j), entry(j, j), strict=True)]
            target.store(lower, (i * size + j) * width + voxel, ratios)
        target.store(lower, (i * size + i) * width + voxel, [x.sqrt() for x in remainder(i)])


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
    width: Value,
) -> None:
    """Solve triangular systems in place for ``count`` right-hand sides, each order × width.

    Negative steps from the far corner turn forward substitution into backward.
    """
    matrix, unknowns = target.tile(corner), target.tile(values)
    with (
        code.loop(0, width, target.strip) as voxel,
        code.loop(0, count) as side,
        code.loop(0, order) as i,
    ):
        first = side * order * width + voxel

        def entry(k: Value) -> list[Value]:
            return target.load(matrix, i * row_step + k * column_step + voxel)

        def unknown(k: Value) -> list[Value]:
            return target.load(unknowns, first + k * value_step)

        rest = _less_products(code, unknown(i), i, entry, unknown)
        solved = [x / d for x, d in zip(rest, entry(i), strict=True)]
        target.store(unknowns, first + i * value_step, solved)
