"""Check the onsets: do the task regressors fit better if they are moved in time?

All task columns are moved together, by whole volumes and within each run. In a sample of voxels,
each shift's log-likelihood ratio against a model without the task is

    L = −ν/2 · log(1 − R²)

where R² is that of the moved columns, once the other columns are removed from them and from the
data, and both are prewhitened. The voxels with the largest L at any shift are kept, so their choice
favours no shift. Their mean L is judged as if it were one voxel's, since their noise may be shared.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.design import BASELINE_NAME, Design

LEAST_SHIFT = 3.0  # seconds. The haemodynamic response itself differs by less
_WIDEST_SHIFT = 15.0  # seconds
_LEAST_STEP = 1.4  # seconds between the shifts that are tried
_TR_RANGE = (0.1, 5.0)  # seconds
_MOST_COLUMNS = 100
_LEAST_DOF = 30
_SLOW = 0.8  # a column with this correlation at the widest shift is drift, or says as little
_SAMPLED_VALUES = 1 << 21
_SAMPLE_SIZES = (512, 2048)
_BLOCK = 128  # voxels at a time, so that the check keeps within a cap on memory
_SHORTLIST = 32  # voxels, which are prewhitened again by their own autocorrelation
_RESPONDING = 10  # voxels
_MEMORY = 6.0  # seconds that the prewhitening looks back
_LARGEST_DEVIATE = 4.0  # so that a spike does not pass for a response
_AS_GOOD = 0.8  # of the best evidence
_LEAST_GAIN = 8.0  # in log-likelihood, and as many standard deviations of L as follow
_GAIN_DEVIATIONS = 5.0


class ShiftOption(NamedTuple):
    """The option that shifts the onsets, as it is typed before its value; and its present value."""

    spelling: str
    seconds: float


@dataclass(frozen=True)
class OnsetTiming:
    """How well the task regressors fit at each shift of the onsets.

    It is the ``timing`` of a `Result`. See docs/model-checks.md.

    Attributes
    ----------
    shifts : list of float
        The seconds that were added to every onset.
    evidence : list of float
        At each shift, the log-likelihood ratio of the task regressors against a model without
        them. It is the mean over the ``voxels``, minus what is expected by chance.
    best : float
        The shift that fits best, between those that were tried.
    has_response : bool
        Whether the evidence at the best shift is beyond chance. If not, ``best`` means nothing.
    is_wrong : bool
        Whether ``best`` is 3 s or more in either direction, and clearly better than no shift.
    voxels : list of int
        The most responsive voxels, as indices into the fitted voxels. Only those whose response
        has the more common sign are listed.
    """

    shifts: list[float]
    evidence: list[float]
    best: float
    has_response: bool
    is_wrong: bool
    voxels: list[int]

    def for_sidecar(self) -> dict[str, Any]:
        """The figures for a JSON sidecar. The best shift is null if nothing responds."""
        return {
            "BestShift": self.best if self.has_response else None,
            "IsShifted": self.is_wrong,
            "LogLikelihoodGain": round(max(self.evidence) - self.evidence[self.shifts.index(0)], 1),
        }

    def warnings(self, option: ShiftOption | None = None) -> Iterator[str]:
        """The warning, if there is one."""
        if not self.is_wrong:
            return
        seconds = f"{abs(self.best):g} s"
        if abs(self.best) >= self.shifts[-1]:
            seconds += " or more"
        if self.best < 0:
            finding = f"late: the data fit clearly better with them {seconds} earlier"
            causes = (
                "events that count dummy scans which were removed from the images, and onsets "
                "that already allow for the haemodynamic delay"
            )
        else:
            finding = f"early: the data fit clearly better with them {seconds} later"
            causes = (
                "events that do not count dummy scans which are in the images, durations that "
                "are too short, and regressors that were not convolved"
            )
        remedy = f"add {self.best:g} s to every onset"
        if option:
            remedy = f"give {option.spelling}{option.seconds + self.best:g}"
        yield (
            f"The onsets seem to be {finding}. The usual causes are {causes}. Check the "
            f"experiment's log files, and if they agree, {remedy}"
        )


def _task_columns(design: Design) -> list[int]:
    """The stimuli's columns. A design that has only names is judged by those."""
    if design.stimuli:
        return design.stimulus_columns
    labels = design.labels[: design.matrix.shape[1]]
    return [
        column
        for column, name in enumerate(labels)
        if not (BASELINE_NAME.fullmatch(name) or name.startswith("confound_"))  # as nilearn's do
    ]


class _MovableColumns:
    """Some columns of a design at every volume, with censored volumes interpolated."""

    def __init__(self, design: Design, columns: list[int]) -> None:
        timeline = design.timeline
        self._kept = timeline.kept
        self._first = timeline.run_starts[timeline.runs]
        self._last = self._first + timeline.run_lengths[timeline.runs] - 1
        volumes = np.arange(timeline.n_volumes)
        filled = [np.interp(volumes, self._kept, design.matrix[:, column]) for column in columns]
        self._values = np.column_stack(filled)

    def delayed(self, n_volumes: int) -> Floats:
        """The columns at the kept volumes, that much later. A run's ends are held beyond it."""
        return self._values[np.clip(self._kept - n_volumes, self._first, self._last)]

    def are_fast(self, n_volumes: int) -> Bools:
        """Whether each column is changed by a delay of that much, or of half of it."""
        unmoved = self.delayed(0)
        changes = [
            (self.delayed(delay) - unmoved).var(axis=0) for delay in (n_volumes, n_volumes // 2)
        ]
        return np.asarray(np.maximum(*changes) > 2 * (1 - _SLOW) * unmoved.var(axis=0))


def _orthonormal(columns: Floats) -> Floats:
    """Orthonormal columns that span these, which may be collinear or zero."""
    norms = np.sqrt(column_dots(columns, columns))
    unit_columns = columns / np.where(norms > 0, norms, 1)
    squares, axes = np.linalg.eigh(unit_columns.T @ unit_columns)
    is_spanned = squares > 1e-9
    return unit_columns @ (axes[:, is_spanned] / np.sqrt(squares[is_spanned]))


class _Nuisance:
    """Removes from series all that the design fits without its ``task`` columns."""

    def __init__(self, design: Design, task: list[int]) -> None:
        basis = design.bases[design.n_slices // 2]
        self._design = basis.by_run.orthonormal()
        # X(X′X)⁻C′ spans what the task columns add to the others.
        root = basis.by_run.root().dense()
        self._task_part = _orthonormal(basis.by_run @ (root @ (basis.to_beta[task] @ root).T))

    def removed_from(self, series: Floats) -> Floats:
        in_task = self._task_part @ (self._task_part.T @ series)
        return self._design.residuals_of(series) + in_task


def _autocorrelations(series: Floats, n_lags: int) -> Floats:
    """At lags from 0, pooled over the ``series`` (rows × series)."""
    n_rows = len(series)
    products = [np.vdot(series[lag:], series[: n_rows - lag]) for lag in range(n_lags + 1)]
    return np.array(products, float) / max(products[0], 1e-30)


def _prewhitening(series: Floats, order: int) -> Callable[[Floats], Floats]:
    """The filter of one AR model for all the ``series`` (rows × series), by Yule and Walker."""
    n_rows = len(series)
    lags = np.arange(order)
    correlations = _autocorrelations(series, order)
    toeplitz = correlations[np.abs(lags[:, None] - lags)]
    toeplitz += 0.01 * np.eye(order)  # or a stop band would be amplified without limit
    coefficients = np.linalg.solve(toeplitz, correlations[1:]).tolist()

    def whitened(values: Floats) -> Floats:
        innovations = values[order:].copy()
        for lag, coefficient in enumerate(coefficients, 1):
            innovations -= coefficient * values[order - lag : n_rows - lag]
        return innovations

    return whitened


def _unit_length(series: Floats) -> Floats:
    return series / np.sqrt(column_dots(series, series)).clip(min=1e-30)


def _without_spikes(series: Floats) -> Floats:
    """The ``series`` at unit length, clipped at `_LARGEST_DEVIATE` robust standard deviations."""
    sizes = np.sort(np.abs(series[:: len(series) // 100 + 1]), axis=0)
    largest = _LARGEST_DEVIATE * sizes[int(0.68 * len(sizes))]
    return _unit_length(series.clip(-largest, largest))


class _Evidence:
    """L, less its mean under the null hypothesis, with the prewhitening of some ``noise``."""

    def __init__(self, noise: Floats, moved: list[Floats], order: int, dof: float) -> None:
        noise = _without_spikes(noise)
        self._whitened = _prewhitening(noise, order)
        # Data that were filtered stay correlated, and have fewer degrees of freedom.
        correlations = _autocorrelations(self._whitened(noise), 2 * order)
        self._dof = dof / (2 * (correlations**2).sum() - 1)
        self._bases = [
            _orthonormal(self._whitened(columns).astype(float)).astype(np.float32)
            for columns in moved
        ]

    def of(self, series: Floats) -> Floats:
        """The evidence as shifts × series."""
        data = _without_spikes(self._whitened(series))
        evidence = []
        for basis in self._bases:
            explained = ((basis.T @ data) ** 2).sum(axis=0).clip(max=0.9999)
            evidence.append(-self._dof / 2 * np.log1p(-explained) - basis.shape[1] / 2)
        return np.array(evidence)


def _residuals_at_best(series: Floats, moved: list[Floats], evidence: Floats) -> Floats:
    """Each of the ``series``, less its fit at the shift where it has the most ``evidence``."""
    residuals = series.copy()
    best = evidence.argmax(axis=0)
    for shift in np.unique(best):
        basis = _orthonormal(moved[shift].astype(float))
        residuals[:, best == shift] -= basis @ (basis.T @ series[:, best == shift])
    return residuals


def _strongest(evidence: Floats, count: int) -> Ints:
    """The series with the most evidence at any shift."""
    return np.argsort(-evidence.max(axis=0), kind="stable")[:count]


def _shortlist(
    sample: Ints, series_of: Callable[[Ints], Floats], moved: list[Floats], dof: float
) -> tuple[Ints, Floats]:
    """The voxels that respond most under AR(1) noise, ascending, and their evidence."""
    blocks = np.array_split(sample, len(sample) // _BLOCK + 1)
    rough = _Evidence(series_of(sample[:: len(blocks)]), moved, 1, dof)
    evidence = np.hstack([rough.of(series_of(block)) for block in blocks])
    strongest = np.sort(_strongest(evidence, _SHORTLIST))
    return sample[strongest], evidence[:, strongest]


def _top_of_parabola(shifts: Floats, evidence: Floats, peak: int) -> float:
    """Where a local maximum lies between its neighbours, to half a second."""
    offset = 0.0
    if 0 < peak < len(shifts) - 1:
        before, top, after = evidence[peak - 1 : peak + 2]
        offset = (after - before) / (2 * max(2 * top - before - after, 1e-30))
    return round(2 * float(shifts[peak] + offset * (shifts[1] - shifts[0]))) / 2 + 0.0


def _best_peak(shifts: Floats, evidence: Floats, is_positive: Bools) -> int:
    """The best of the local maxima.

    Regular blocks fit as well a period later, and with the opposite sign half a period later. So
    among maxima that are about as good, a small shift wins, and then one with positive responses.
    """
    neighbours = np.pad(evidence, 1, constant_values=-np.inf)
    is_peak = (evidence >= neighbours[:-2]) & (evidence >= neighbours[2:])
    is_good = evidence >= min(_AS_GOOD * evidence.max(), evidence.max())

    def rank(peak: int) -> tuple[bool, bool, float]:
        size = abs(_top_of_parabola(shifts, evidence, peak))
        return size >= LEAST_SHIFT, not is_positive[peak], size

    return min(np.flatnonzero(is_peak & is_good).tolist(), key=rank)


def check_timing(
    design: Design, voxels: Ints, series_of: Callable[[Ints], Floats], tr: float | None
) -> OnsetTiming | None:
    """Find the shift of the onsets that fits best, in a sample of ``voxels`` that all have noise.

    ``series_of`` takes voxel numbers, and gives their series as kept volumes × voxels. The result
    is None if the TR or the task's columns are not known, or if those are too many.
    """
    task = _task_columns(design)
    if not (tr and _TR_RANGE[0] <= tr <= _TR_RANGE[1] and len(voxels)):
        return None
    if not 0 < len(task) <= _MOST_COLUMNS or design.dof < _LEAST_DOF:
        return None
    step = int(np.ceil(_LEAST_STEP / tr))
    n_steps = int(_WIDEST_SHIFT / (step * tr))
    delays = range(-n_steps * step, n_steps * step + 1, step)
    task = np.compress(_MovableColumns(design, task).are_fast(delays[-1]), task).tolist()
    if not task:
        return None

    nuisance = _Nuisance(design, task)
    columns = _MovableColumns(design, task)
    moved = [nuisance.removed_from(columns.delayed(delay)).astype(np.float32) for delay in delays]

    def adjusted(voxels: Ints) -> Floats:
        return _unit_length(nuisance.removed_from(series_of(voxels))).astype(np.float32)

    count = min(len(voxels), np.clip(_SAMPLED_VALUES // design.timeline.n_rows, *_SAMPLE_SIZES))
    sample = voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]
    shortlist, at_first_sight = _shortlist(sample, adjusted, moved, design.dof)
    series = adjusted(shortlist)
    # A filter that was fitted to a regular response would remove much of it.
    noise = _residuals_at_best(series, moved, at_first_sight)
    order = int(np.clip(round(_MEMORY / tr), 2, 8))
    by_voxel = _Evidence(noise, moved, order, design.dof).of(series)
    strongest = _strongest(by_voxel, _RESPONDING)
    evidence = by_voxel[:, strongest].mean(axis=1, dtype=float)

    shifts = tr * np.array(delays)
    signs = np.sign([each.sum(axis=1) @ series[:, strongest] for each in moved])
    peak = _best_peak(shifts, evidence, signs.sum(axis=1) >= 0)
    best = _top_of_parabola(shifts, evidence, peak)
    least_gain = _LEAST_GAIN + _GAIN_DEVIATIONS * np.sqrt(len(task) / 2)
    is_clear = evidence[peak] - evidence[n_steps] >= least_gain
    commoner_sign = 1 if signs[peak].sum() >= 0 else -1
    return OnsetTiming(
        shifts.round(3).tolist(),
        evidence.round(2).tolist(),
        best,
        bool(evidence[peak] >= least_gain),
        bool(is_clear and abs(best) >= LEAST_SHIFT),
        shortlist[strongest[signs[peak] != -commoner_sign]].tolist(),
    )
