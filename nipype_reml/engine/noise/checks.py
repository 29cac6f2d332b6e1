"""Check a few series for what a stationary noise model leaves out.

The series are whitened roughly, by one AR(1) for all, and regressed on the design. Runs and
volumes are then compared by their mean squared residual, over what the leverages lead one to
expect. Every threshold allows for the effective number of independent series.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots, groups
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.run_columns import RunColumns
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.glm.timing import OnsetTiming, check_timing
from nipype_reml.engine.noise.baseline import NO_CONSTANT, has_unmodelled_mean, unexplained_constant
from nipype_reml.engine.noise.filters import merged, stop_bands_of
from nipype_reml.engine.noise.findings import Band, NoiseFindings
from nipype_reml.engine.noise.model import White
from nipype_reml.engine.noise.segments import segments_of
from nipype_reml.engine.stats.diagnostics import effective_count, mean_square_quantile
from nipype_reml.engine.stats.filled_volumes import filled_rows
from nipype_reml.errors import log

_LEAST_DOF = 10
_SIGNIFICANCE = 4.5  # in standard deviations
_RUNS_DIFFER = 1.2  # the ratio of standard deviations that is worth a warning
_OUTLIER = 2.0  # times the median variance of its run
_GROSS = 10.0
_LARGEST_SQUARE = 100.0  # so that one voxel's spike does not mark a volume


def n_checked(n_rows: int) -> int:
    """How many series to look at: fewer if they are long, which bounds the memory."""
    return min(max((1 << 17) // n_rows, 64), 256)


def _whitened_residuals(
    series: Floats, columns: RunColumns, clock: Ints, correlation: float, direction: int = 1
) -> tuple[Floats, RunColumns]:
    """Whiten by AR(1), and regress ``series`` (rows × series) on ``columns`` (rows × rank).

    With a ``direction`` of −1, each row is predicted from the next. Returns the whitened residuals,
    each scaled to a residual variance of 1, and an orthonormal basis of the whitened columns.
    """
    carried = np.roll(np.append(0, correlation ** np.diff(clock)), min(direction, 0))[:, None]
    both = np.hstack([columns.values, series])
    both = (both - carried * np.roll(both, direction, axis=0)) / np.sqrt(1 - carried**2)
    orthonormal = columns.with_values(both).orthonormal()
    residuals = orthonormal.residuals_of(both[:, columns.values.shape[1] :])
    dof = columns.shape[0] - columns.shape[1]
    return residuals * np.sqrt(dof / column_dots(residuals, residuals)), orthonormal


def _outlier_ratios(residuals: Floats, orthonormal: RunColumns, runs: Ints) -> Floats:
    """Each row's variance, over the median of its run."""
    expected = 1 - orthonormal.row_squares()
    variances = np.minimum(residuals**2, _LARGEST_SQUARE).mean(axis=1) / expected.clip(min=0.1)
    ratios = np.zeros(len(runs))
    for rows in groups(runs):
        visible = np.sort(variances[rows][expected[rows] > 0.1])
        if len(visible) >= _LEAST_DOF:
            ratios[rows] = variances[rows] / max(visible[len(visible) // 2], 1e-30)
    return ratios


def _runs_differ(residuals: Floats, orthonormal: RunColumns, runs: Ints, count: float) -> bool:
    """Whether the runs' variances differ beyond chance, at low or at high frequencies.

    Sums of neighbouring volumes stand for the low frequencies, and differences for the high.
    ``count`` is the effective number of independent series.
    """
    for sign in (1, -1):
        variances = []
        dofs = []
        for rows in groups(runs):
            pairs = residuals[rows[1:]] + sign * residuals[rows[:-1]]
            column_pairs = orthonormal.values[rows[1:]] + sign * orthonormal.values[rows[:-1]]
            dof = len(pairs) - (column_pairs**2).sum() / 2
            if dof >= _LEAST_DOF:
                variances.append((pairs**2).sum() / dof)
                dofs.append(dof / 2)  # neighbouring pairs overlap
        if len(variances) > 1:
            by_chance = np.exp(_SIGNIFICANCE * np.sqrt(4 / (count * min(dofs))))
            if max(variances) > max(_RUNS_DIFFER**2, by_chance) * min(variances):
                return True
    return False


def relative_scales(variances: Floats) -> list[float | None]:
    """Standard deviations over their median. A variance of 0 stands for a run without data."""
    deviations = np.sqrt(variances)
    present = np.sort(deviations[deviations > 0])
    median = (present[len(present) // 2] + present[(len(present) - 1) // 2]) / 2
    return [round(float(value / median), 2) if value else None for value in deviations]


def _dof_left(band: Band, volumes: Ints, orthonormal: Floats) -> float:
    """About how many residual degrees of freedom a run has in a band."""
    span = int(volumes[-1] - volumes[0]) + 1
    orders = np.arange(round(2 * span * band[0]), round(2 * span * band[1]))
    cosines = np.cos(np.pi * np.outer(volumes - volumes[0] + 0.5, orders) / span)
    explained = ((orthonormal.T @ cosines) ** 2).sum(axis=0) / (cosines**2).sum(axis=0)
    return float((1 - explained).sum())


def filtered_bands(
    data: Floats, residuals: Floats, columns: RunColumns, timeline: Timeline, count: float
) -> list[list[Band]]:
    """For each run, the stop bands of its periodogram that the design does not account for.

    ``data`` and ``residuals`` are rows × series, and ``columns`` is a basis of the design.
    ``count`` is the effective number of independent series.
    """
    scales = column_dots(residuals, residuals) ** -0.5
    orthonormal = None
    by_run: list[list[Band]] = [[] for _ in timeline.run_starts]
    for segment in segments_of(timeline):
        rows = segment.rows
        for band in stop_bands_of(
            data[rows] * scales, residuals[rows] * scales, segment.volumes, count
        ):
            if orthonormal is None:
                orthonormal = columns.orthonormal().values
            if _dof_left(band, segment.volumes, orthonormal[rows]) > 0.5:
                by_run[segment.run] = merged([*by_run[segment.run], band])
    return by_run


class _Inspection(NamedTuple):
    """The residuals of some series (rows × series), and the outlying rows that they show.

    ``unit_residuals`` are those of least squares, at unit length. ``whitened`` and ``orthonormal``
    come from `_whitened_residuals`. ``ratios`` are each row's variance over the median of its run,
    and a row whose ratio is above ``threshold`` is an outlier.
    """

    unit_residuals: Floats
    whitened: Floats
    orthonormal: RunColumns
    effective_count: float
    ratios: Floats
    threshold: float


def _inspect(residuals: Floats, columns: RunColumns, timeline: Timeline) -> _Inspection:
    unit_residuals = residuals / np.sqrt(column_dots(residuals, residuals))
    clock = timeline.clock(10_000)
    is_pair = np.diff(clock) == 1
    lag_products = (unit_residuals[1:] * unit_residuals[:-1]).mean(axis=1)
    correlation = float(np.clip(lag_products[is_pair].sum() / max(is_pair.mean(), 0.1), 0, 0.95))
    whitened, orthonormal = _whitened_residuals(residuals, columns, clock, correlation)

    # Outliers and noisy runs would pass for dependence between the series.
    levelled = whitened / np.sqrt(np.maximum((whitened**2).mean(axis=1, keepdims=True), 1))
    dof = columns.shape[0] - columns.shape[1]
    count = effective_count(levelled.T @ levelled, dof, residuals.shape[1])
    by_chance = mean_square_quantile(count, _SIGNIFICANCE) / mean_square_quantile(count, 0)
    threshold = max(_OUTLIER, by_chance)
    ratios = _outlier_ratios(whitened, orthonormal, timeline.runs)
    if ratios.max() > threshold:
        # An outlier also upsets the prediction of the next volume, but not if time runs backward.
        backward = _whitened_residuals(residuals, columns, clock, correlation, direction=-1)
        ratios = np.minimum(ratios, _outlier_ratios(*backward, timeline.runs))
    return _Inspection(unit_residuals, whitened, orthonormal, count, ratios, threshold)


def check_noise(
    data: Floats, columns: Floats | RunColumns, timeline: Timeline, tr: float | None
) -> NoiseFindings:
    """Look for unequal runs, outliers, stop bands and filled-in volumes.

    ``data`` (rows × series) must all have noise, and ``columns`` (rows × rank) is a basis of their
    design.
    """
    if columns.shape[0] - columns.shape[1] < _LEAST_DOF or not data.shape[1]:
        return NoiseFindings()
    columns = RunColumns.spanning(columns, timeline.runs).orthonormal()
    residuals = columns.residuals_of(data)
    inspection = _inspect(residuals, columns, timeline)
    bands = filtered_bands(data, residuals, columns, timeline, inspection.effective_count)

    # The regression spreads a gross outlier over its run. So replace it by its fitted value.
    is_gross = inspection.ratios > max(
        _GROSS, inspection.threshold, inspection.ratios.max() / _GROSS
    )
    if is_gross.any():
        gross = np.vstack([columns.dense(slice(row, row + 1)) for row in np.flatnonzero(is_gross)])
        complement = np.eye(len(gross)) - gross @ gross.T
        errors = np.zeros(data.shape)
        errors[is_gross] = np.linalg.lstsq(complement, residuals[is_gross], 1e-6)[0]
        cleaned = residuals - columns.residuals_of(errors)
        has_more = column_dots(cleaned, cleaned) > 1e-20 * column_dots(residuals, residuals)
        if has_more.any():
            inspection = _inspect(cleaned[:, has_more], columns, timeline)

    runs = timeline.runs
    n_runs = len(timeline.run_starts)
    run_dofs = np.bincount(runs, 1 - inspection.orthonormal.row_squares(), n_runs)
    run_energies = np.bincount(runs, (inspection.unit_residuals**2).sum(axis=1), n_runs)
    return NoiseFindings(
        relative_scales(run_energies / run_dofs.clip(min=1)),
        _runs_differ(inspection.whitened, inspection.orthonormal, runs, inspection.effective_count),
        timeline.kept[is_gross | (inspection.ratios > inspection.threshold)].tolist(),
        merged([band for in_run in bands for band in in_run]),
        tr,
        filled_volumes=timeline.kept[filled_rows(data, timeline)].tolist(),
    )


def _spread_over(voxels: Ints, design: Design) -> Ints:
    """An evenly spaced sample of the ``voxels``, of at most `n_checked`."""
    count = min(len(voxels), n_checked(design.timeline.n_rows))
    return voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]


def _shared_columns(design: Design) -> RunColumns:
    return design.slicewise.shared.by_run if design.slicewise else design.bases[0].by_run


def check_constant(fit: Fit, in_brain: Bools, series_of: Callable[[Ints], Floats]) -> NoiseFindings:
    """Warn if the design lacks a constant that the data need. The arguments are `ignored_by`'s."""
    columns = fit.design.bases[0].by_run
    if fit.n_voxelwise or unexplained_constant(columns) is None:  # -dsort may hold the constant
        return NoiseFindings()
    chosen = _spread_over(np.flatnonzero((fit.sigma > 0) & in_brain), fit.design)
    if not has_unmodelled_mean(series_of(chosen), columns):
        return NoiseFindings()
    log.warning("%s", NO_CONSTANT)
    return NoiseFindings(lacks_constant=True)


def ignored_by(
    fit: Fit, in_brain: Bools, series_of: Callable[[Ints], Floats], tr: float | None
) -> NoiseFindings:
    """Check a few of the brain's series for what the design or a stationary model leaves out.

    ``series_of`` takes voxel numbers, and gives their series as kept volumes × voxels.
    """
    findings = check_constant(fit, in_brain, series_of)
    model = fit.noise.model
    noisy = np.flatnonzero((fit.sigma > 0) & in_brain)
    # A mean in the residuals would pass for any of the other findings.
    if findings.lacks_constant or model.findings or isinstance(model, White) or not len(noisy):
        return findings
    design = fit.design
    series = series_of(_spread_over(noisy, design))
    return check_noise(series, _shared_columns(design), design.timeline, tr)


def timing_of(
    fit: Fit,
    in_brain: Bools,
    series_of: Callable[[Ints], Floats],
    tr: float | None,
    findings: NoiseFindings,
) -> OnsetTiming | None:
    """Check the onsets in the brain's voxels. ``findings`` are those of `ignored_by`."""
    if findings.lacks_constant:  # the task's columns would then stand in for the mean
        return None
    return check_timing(fit.design, np.flatnonzero((fit.sigma > 0) & in_brain), series_of, tr)
