"""Emitters of the kernels that take one number at a time: building operators, and the screen.

The function of the same name in `twins` states what each computes.
"""

import math

from nipype_reml.engine.native.builder import DOUBLE, INDEX, Code, CompileTarget, Memory, Value
from nipype_reml.engine.native.tables import LEAST_SIZE, SCORE_ROUNDING
from nipype_reml.engine.native.tiles import BLOCK, FEATURES, LAGS


def pack_blocks(
    code: Code,
    target: CompileTarget,
    source: Value,
    floors: Value,
    n_blocks: Value,
    n_columns: Value,
    spans: Value,
    weights: Value,
) -> None:
    """For each block, one pass over the columns finds its spans, and another copies them."""
    matrix = Memory(source, DOUBLE)
    row_floors = Memory(floors, DOUBLE)
    packed = Memory(weights, DOUBLE)
    span_table = Memory(spans, INDEX)
    zero = code.value(0)

    def pack_block(block: Value, rows_packed: list[Value]) -> list[Value]:
        limits = [row_floors[block * BLOCK + line] for line in range(BLOCK)]

        def entries(column: Value) -> list[tuple[Value, Value]]:
            """For each row of the block: whether its entry is significant, and the entry."""
            values = [matrix[(block * BLOCK + line) * n_columns + column] for line in range(BLOCK)]
            return [(abs(x).exceeds(limit), x) for x, limit in zip(values, limits, strict=True)]

        def extend_spans(column: Value, state: list[Value]) -> list[Value]:
            first, stop, gap, gap_stop = state  # stop is 0 until a column is used
            used = sum((significant for significant, _ in entries(column)), zero).at_least(1)
            ends_longest_gap = used * stop.at_least(1) * (column - stop).at_least(gap + 1)
            return [
                stop.choose(first, column * used),
                used.choose(column + 1, stop),
                ends_longest_gap.choose(column - stop, gap),
                ends_longest_gap.choose(column, gap_stop),
            ]

        def copy_column(column: Value, state: list[Value]) -> list[Value]:
            (row,) = state
            for line, (significant, value) in enumerate(entries(column)):
                packed[row * BLOCK + line] = significant.choose(value, code.zero(DOUBLE))
            return [row + 1]

        first, stop, gap, gap_stop = code.fold(0, n_columns, [zero] * 4, extend_spans)
        gap_stop = gap.choose(gap_stop, stop)
        gap_start = gap_stop - gap
        for field, value in enumerate((first, gap_start - first, gap_stop, stop - gap_stop)):
            span_table[block * 4 + field] = value
        rows_packed = code.fold(first, gap_start, rows_packed, copy_column)
        return code.fold(gap_stop, stop, rows_packed, copy_column)

    code.fold(0, n_blocks, [zero], pack_block)


def band_cholesky(
    code: Code,
    target: CompileTarget,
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
    by_lag = Memory(correlations, DOUBLE)
    band = Memory(result, DOUBLE)
    times = Memory(clock, INDEX)
    firsts = Memory(first_columns, INDEX)

    def index(row: Value, column: Value) -> Value:
        return (row + 1) * reach + column

    def remainder(row: Value, column: Value) -> Value:
        """R[row, column] − Σₖ L[row, k]·L[column, k], over k < column."""

        def subtract(k: Value, state: list[Value]) -> list[Value]:
            return [state[0] - band[index(row, k)] * band[index(column, k)]]

        correlation = by_lag[times[row] - times[column]]
        return code.fold(firsts[row], column, [correlation], subtract)[0]

    with code.loop(0, rows) as row:
        with code.loop(firsts[row], row) as column:
            band[index(row, column)] = remainder(row, column) / band[index(column, column)]
        band[index(row, row)] = remainder(row, row).sqrt()


def substitution_weights(
    code: Code,
    target: CompileTarget,
    source: Value,
    band_width: Value,
    spans: Value,
    n_blocks: Value,
    result: Value,
) -> None:
    """Solve with each block's triangle, for one column of [I, −E] at a time."""
    band = Memory(source, DOUBLE)
    span_table = Memory(spans, INDEX)
    weights = Memory(result, DOUBLE)
    zero = code.zero(DOUBLE)

    def solve_block(block: Value, rows_packed: list[Value]) -> list[Value]:
        def entry(line: int, distance: Value | int) -> Value:
            """The entry of L in this ``line`` of the block, ``distance`` left of the diagonal."""
            return band[(block * BLOCK + line + 1) * band_width - 1 - distance]

        def solve(row: Value, right_side: list[Value]) -> list[Value]:
            solution: list[Value] = []
            for line, value in enumerate(right_side):
                for above, solved in enumerate(solution):
                    value = value - entry(line, line - above) * solved
                solution.append(value / entry(line, 0))
                weights[row * BLOCK + line] = solution[-1]
            return [row + 1]

        def input_column(column: Value, state: list[Value]) -> list[Value]:
            one = code.value(1.0, DOUBLE)
            return solve(state[0], [(column - line).choose(zero, one) for line in range(BLOCK)])

        def feedback_column(column: Value, state: list[Value]) -> list[Value]:
            distance = span_table[block * 4 + 3] - column
            return solve(state[0], [zero - entry(line, distance + line) for line in range(BLOCK)])

        rows_packed = code.fold(0, span_table[block * 4 + 1], rows_packed, input_column)
        return code.fold(0, span_table[block * 4 + 3], rows_packed, feedback_column)

    code.fold(0, n_blocks, [code.value(0)], solve_block)


def _dot(table: Memory, start: Value, values: list[Value]) -> Value:
    total = table[start] * values[0]
    for offset, value in enumerate(values[1:], start=1):
        total = total + table[start + offset] * value
    return total


def _least(state: list[Value], value: Value, index: Value) -> list[Value]:
    """The least value so far and its index, after one more. The first wins a tie."""
    is_less = state[0].exceeds(value)
    return [is_less.choose(value, state[0]), is_less.choose(index, state[1])]


def nearest_cells(
    code: Code,
    target: CompileTarget,
    whittle: Value,
    standardise: Value,
    n_cells: Value,
    features: Value,
    n_voxels: Value,
    cells: Value,
    distances: Value,
) -> None:
    """Find each voxel's cell, scale its ``features`` in place, and give their squared distance."""
    lag_weights = Memory(whittle, DOUBLE)
    matrices = Memory(standardise, DOUBLE)
    feature_table = Memory(features, DOUBLE)
    floor = code.value(LEAST_SIZE, DOUBLE)
    with code.loop(0, n_voxels) as voxel:
        voxel_features = [feature_table[voxel * FEATURES + k] for k in range(FEATURES)]

        def try_cell(cell: Value, state: list[Value]) -> list[Value]:
            size = abs(_dot(lag_weights, cell * LAGS, voxel_features[:LAGS]))
            return _least(state, size.exceeds(floor).choose(size, floor), cell)

        nothing_yet = [code.value(math.inf, DOUBLE), code.value(0)]
        size, cell = code.fold(0, n_cells, nothing_yet, try_cell)
        scaled = [value / size for value in voxel_features]
        squares = code.zero(DOUBLE)
        for k, value in enumerate(scaled):
            feature_table[voxel * FEATURES + k] = value
            standardised = _dot(matrices, (cell * FEATURES + k) * FEATURES, scaled)
            squares = squares + standardised * standardised
        Memory(cells, INDEX)[voxel] = cell
        Memory(distances, DOUBLE)[voxel] = squares


def contenders(
    code: Code,
    target: CompileTarget,
    prediction: Value,
    candidates: Value,
    n_voxels: Value,
    n_points: Value,
    list_width: Value,
    scratch: Value,
    counts: Value,
    result: Value,
) -> None:
    """List the places of each voxel's contenders in ``result``, and count them.

    ``prediction`` and ``candidates`` hold the addresses of those tables' fields.
    """
    fields = Memory(prediction, INDEX)
    coefficients, errors, features, margins = (Memory(fields[k], DOUBLE) for k in range(4))
    cells = Memory(fields[4], INDEX)
    fields = Memory(candidates, INDEX)
    lists, chosen, lengths, slices = (Memory(fields[k], INDEX) for k in range(4))
    weights = Memory(fields[4], DOUBLE)
    scores = Memory(scratch, DOUBLE)
    places = Memory(result, INDEX)

    def screen_voxel(voxel: Value, listed: list[Value]) -> list[Value]:
        voxel_features = [features[voxel * FEATURES + k] for k in range(FEATURES)]
        first_row = cells[voxel] * n_points
        first_weight = slices[voxel] * n_points
        first_point = chosen[voxel] * list_width
        margin = margins[voxel]

        def predict(place: Value, state: list[Value]) -> list[Value]:
            point = lists[first_point + place]
            energy = _dot(coefficients, (first_row + point) * FEATURES, voxel_features)
            scores[place] = score = energy * weights[first_weight + point]
            return _least(state, score, point)

        nothing_yet = [code.value(math.inf, DOUBLE), lists[first_point]]
        best, leader = code.fold(0, lengths[voxel], nothing_yet, predict)
        tied = best + abs(best) * SCORE_ROUNDING

        def keep_if_close(place: Value, state: list[Value]) -> list[Value]:
            error = errors[(first_row + leader) * n_points + lists[first_point + place]]
            places[state[0]] = place
            return [state[0] + 1 - scores[place].exceeds(tied + margin * error)]

        (total,) = code.fold(0, lengths[voxel], listed, keep_if_close)
        Memory(counts, INDEX)[voxel] = total - listed[0]
        return [total]

    code.fold(0, n_voxels, [code.value(0)], screen_voxel)
