"""The fit for people who already hold arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.glm.contrasts import Glt, Statistics, prepare
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.gls import Fitter
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import CORCUT, Arma11, White
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.choice import ARMA_FAMILIES, Choice, is_restricted
from nipype_reml.engine.noise.estimation import Method, estimate_noise
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.pooled.components import Component, RandomEffect
from nipype_reml.engine.noise.pooled.covariance import Pooled, lagged_matrix
from nipype_reml.engine.noise.sample import Sample
from nipype_reml.engine.threads import Workers, serial_blas
from nipype_reml.errors import InputError, counted, listed, log


class Result:
    """What `fit` found. Arrays have voxels on their last axis, and zeros where none was fitted.

    Attributes
    ----------
    beta : (columns, voxels)
    sigma : the standard deviation of the whitened residuals
    dof : rows less the rank of the design
    criterion : the REML criterion, ``-LogLik`` in 3dREMLfit's output
    ljung_box, ljung_box_dof : a χ² statistic for correlation left after whitening
    noise_maps : the noise parameters by label; ``a``, ``b`` and ``lam`` are attributes too
    component_weights : for pooled noise, (pools, components); otherwise None
    valid : False where a voxel is all zero or not finite
    """

    def __init__(self, fit: Fit, series: Series, voxels: Ints, workers: Workers) -> None:
        self._fit, self._series, self._voxels, self._workers = fit, series, voxels, workers
        self.beta = fit.records[np.arange(len(fit))].T
        self.sigma = fit.sigma
        self.dof = fit.dof
        self.criterion = fit.criterion
        self.ljung_box = fit.ljung_box
        self.ljung_box_dof = fit.ljung_box_dof
        self.valid = np.isin(np.arange(len(fit)), voxels)
        model = fit.noise.model
        self.component_weights = np.array(model.weights) if isinstance(model, Pooled) else None
        maps = model.maps(fit.noise.parameters)
        self.noise_maps = {label: np.where(self.valid, values, 0) for label, values in maps.items()}

    def _arma_map(self, label: str) -> Floats:
        if isinstance(self._fit.noise.model, White):
            return np.zeros(len(self._fit))
        if label not in self.noise_maps:
            raise AttributeError(f"this noise model has {', '.join(self.noise_maps)}, not {label}")
        return self.noise_maps[label]

    @property
    def a(self) -> Floats:
        return self._arma_map("a")

    @property
    def b(self) -> Floats:
        return self._arma_map("b")

    @property
    def lam(self) -> Floats:
        return self._arma_map("lam")

    def _full_length(self, kind: str) -> Floats:
        fit, fitter = self._fit, Fitter(self._fit.design, [kind])
        values = np.zeros(self._series.values.shape[::-1])
        with serial_blas():
            for part in fitter.fit(
                self._series, self._voxels, fit.slices, fit.noise, self._workers
            ):
                values[:, part.voxels] = part.series[kind]
        return values

    @cached_property
    def fitted(self) -> Floats:
        """Volumes × voxels, computed on first use. A censored volume keeps its own value."""
        return self._full_length("fitts")

    @cached_property
    def residuals(self) -> Floats:
        """The data less `fitted`."""
        return self._full_length("errts")

    @cached_property
    def whitened_residuals(self) -> Floats:
        return self._full_length("wherr")

    def test(self, glt: ArrayLike) -> Statistics:
        """Test one row of weights on the columns, or several rows together."""
        weights, design = np.atleast_2d(np.asarray(glt, float)), self._fit.design
        if weights.ndim != 2 or weights.shape[1] != design.n_columns or not len(weights):
            raise InputError(
                f"the GLT has shape {weights.shape}, but the design has {design.n_columns} columns"
            )
        with serial_blas():
            contrast = prepare(Glt("glt", weights), design)
            effect, se, t = np.zeros((3, len(contrast.rows), len(self._fit)))
            f, r2 = np.zeros((2, len(self._fit)))
            for voxels, (part,) in self._fit.test([contrast], self._workers):
                effect[:, voxels], se[:, voxels], t[:, voxels] = part.effect, part.se, part.t
                f[voxels], r2[voxels] = part.f, part.r2
        return Statistics(effect, se, t, f, r2, part.dof)


def _series_of(data: ArrayLike) -> Series:
    values = np.asarray(data)
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiub" or not values.size:
        raise InputError(f"expected real data as time × voxels, got {values.dtype} {values.shape}")
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    return Series(np.require(values.reshape(len(values), -1).T, dtype, ["ALIGNED"]))


def _volume_numbers(values: ArrayLike, what: str) -> Ints:
    numbers = np.asarray(values)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"{what} must be a list of volume numbers, not {numbers.dtype} values")
    return numbers.astype(np.int64)


def _design_of(
    design: ArrayLike, n_volumes: int, run_starts: Sequence[int], keep: ArrayLike | None
) -> Design:
    matrix = np.asarray(design, float)
    if matrix.ndim not in (1, 2):
        raise InputError(f"expected a design as time × columns, got shape {matrix.shape}")
    chosen = np.arange(n_volumes) if keep is None else np.asarray(keep)
    if chosen.dtype == bool:
        if chosen.shape != (n_volumes,):
            raise InputError(f"keep has shape {chosen.shape}, but there are {n_volumes} volumes")
        chosen = np.flatnonzero(chosen)
    kept = _volume_numbers(chosen, "keep")
    timeline = Timeline(n_volumes, kept, _volume_numbers(run_starts, "run_starts"))
    if len(matrix) not in (n_volumes, len(kept)):
        raise InputError(
            f"the design has {len(matrix)} rows, but the data have {n_volumes} volumes, "
            f"{len(kept)} of them kept"
        )
    matrix = matrix[kept] if len(matrix) == n_volumes else matrix
    return Design(matrix.reshape(len(kept), -1), timeline)


def _usable(series: Series, kept: Ints) -> Ints:
    finite, nonzero = np.zeros((2, len(series)), bool)
    for voxels in chunks(np.arange(len(series)), 1024):
        values = series.values[voxels[0] : voxels[-1] + 1, kept]
        finite[voxels], nonzero[voxels] = np.isfinite(values).all(axis=1), values.any(axis=1)
    if not finite.all():
        log.warning("left out %s with NaN or infinity", counted(int((~finite).sum()), "voxel"))
    return np.flatnonzero(finite & nonzero)


def _given_ab(ab: tuple[ArrayLike, ArrayLike], count: int) -> Floats:
    a, b = (np.asarray(values, float) for values in ab)
    if any(values.shape not in ((), (count,)) for values in (a, b)):
        raise InputError(f"a and b have shapes {a.shape} and {b.shape}, for {count} voxels")
    parameters = np.column_stack([np.broadcast_to(a, count), np.broadcast_to(b, count)])
    Arma11().check(parameters)
    return parameters


def _parcel_labels(parcels: ArrayLike, count: int) -> Ints:
    labels = np.asarray(parcels)
    if labels.shape != (count,) or (labels != np.rint(labels)).any():
        raise InputError(f"parcels must be {count} whole numbers, one for each voxel")
    return labels.astype(np.int64)


def _component(given: ArrayLike | RandomEffect, timeline: Timeline) -> Component:
    is_random = isinstance(given, RandomEffect)
    values = np.asarray(given.columns if isinstance(given, RandomEffect) else given, float)
    if values.ndim == 1 and not is_random and np.isfinite(values).all():
        return lagged_matrix(values, timeline)
    if (
        values.ndim == 2
        and np.isfinite(values).all()
        and len(values) in (timeline.n_volumes, timeline.n_rows)
    ):
        rows = timeline.kept if len(values) == timeline.n_volumes else np.arange(len(values))
        if is_random:
            return RandomEffect(values[rows])
        if values.shape[0] == values.shape[1] and np.allclose(values, values.T):
            return values[np.ix_(rows, rows)]
    raise InputError(
        f"a component has shape {values.shape}; it must be finite, have {timeline.n_volumes} or "
        f"{timeline.n_rows} rows, and be symmetric unless it is a RandomEffect"
    )


def fit(
    data: ArrayLike,
    design: ArrayLike,
    *,
    run_starts: Sequence[int] = (0,),
    keep: ArrayLike | None = None,
    ab: tuple[ArrayLike, ArrayLike] | None = None,
    ols: bool = False,
    noise: str = "arma11",
    tr: float | None = None,
    grid: int = 3,
    max_a: float = 0.8,
    max_b: float = 0.8,
    negcor: bool = False,
    wnplus: bool = False,
    corcut: float = CORCUT,
    exhaustive: bool = False,
    criterion: str = "reml",
    refine: bool = False,
    iterate: bool = False,
    parcels: ArrayLike | None = None,
    components: Sequence[ArrayLike | RandomEffect] | None = None,
    goforit: bool = False,
    jobs: int | None = None,
) -> Result:
    """Fit ``design`` to every column of ``data``, with ARMA(1,1) noise chosen by REML.

    Parameters
    ----------
    data : volumes × voxels, censored volumes included
    design : volumes × columns; or kept volumes × columns
    run_starts : the first volume of each run
    keep : the volumes that are not censored, as a boolean mask or as their numbers
    ab : (a, b), as numbers or one per voxel, to be used exactly in place of the search
    ols : assume white noise
    noise : the model, as for ``remlfit -noise``
    tr : seconds between volumes, which sets the order of "auto" and "ar:aicc" (1 if not given)
    grid, max_a, max_b, negcor, wnplus, corcut, exhaustive, criterion, refine, iterate :
        as the options of ``remlfit``
    parcels : for "pooled", a whole number for each voxel; each value gets one covariance
    components : for "pooled", your own. Each is a covariance by lag (1D), a matrix with a side of
        the volumes or the kept volumes, or a `RandomEffect`
    goforit : accept all-zero and collinear columns
    jobs : threads; by default OMP_NUM_THREADS, else the CPUs this process may use

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> design = np.column_stack([np.ones(200), np.arange(200) % 20 < 10])
    >>> result = fit(design @ [[100], [2]] + rng.normal(size=(200, 50)), design)
    >>> round(float(result.beta[1].mean())), result.dof
    (2, 198)
    >>> bool((result.test([0, 1]).t > 5).all())
    True
    """
    series = _series_of(data)
    model = _design_of(design, series.values.shape[1], run_starts, keep)
    choice, restricted = Choice.named(noise), is_restricted(criterion)
    lattice = Grid(grid, max_a, max_b, negcor, wnplus, corcut)
    given = [name for name, value in vars(lattice).items() if value != getattr(Grid, name)]
    flags = {
        "exhaustive": exhaustive,
        "criterion": not restricted,
        "refine": refine,
        "iterate": iterate,
    }
    flags |= {"parcels": parcels is not None, "components": components is not None}
    given = ["grid" if name == "level" else name for name in given] + [n for n in flags if flags[n]]
    if ols or ab is not None:
        idle = [name for name in given if ols or name != "corcut"] + ["noise"] * (
            choice != Choice()
        )
        idle += ["ab"] * (ols and ab is not None)
    else:
        idle = choice.unused(given)
    if idle:
        reason = "ols" if ols else "ab" if ab is not None else f"noise={noise!r}"
        raise InputError(f"{listed(idle)} cannot be used with {reason}")
    method = Method(
        choice,
        replace(lattice, family=choice.family) if choice.family in ARMA_FAMILIES else lattice,
        exhaustive=exhaustive,
        restricted=restricted,
        refine=refine,
        iterate=iterate,
        parcels=None if parcels is None else _parcel_labels(parcels, len(series)),
        components=components and [_component(q, model.timeline) for q in components] or None,
        tr=tr,
    )
    workers = Workers() if jobs is None else Workers(jobs)
    count, slices = len(series), np.zeros(len(series), int)
    with serial_blas():
        check_design(model, goforit, "goforit=True")
        voxels = _usable(series, model.timeline.kept)
        if ols:
            found = Noise(White(), np.zeros((count, 0)))
        elif ab is not None:
            found = Noise(Arma11(corcut), _given_ab(ab, count))
        else:
            usable, spans = np.isin(np.arange(count), voxels), [slice(0, count)]
            sample = Sample(model, slices, usable, spans, lambda _: series, workers)
            found = estimate_noise(sample, method)[0]
        fitter, records = Fitter(model), np.zeros((count, model.n_columns))
        per_voxel = np.zeros((3, count))
        for part in fitter.fit(series, voxels, slices, found, workers):
            records[part.voxels] = part.records
            per_voxel[:, part.voxels] = part.sigma, part.criterion, part.ljung_box
    sigma, values, ljung_box = per_voxel
    if silent := int(np.count_nonzero(sigma[voxels] == 0)):
        log.warning("%s without noise: statistics are zero there", counted(silent, "voxel"))
    whole = Fit(model, found, slices, 0, records, sigma, values, ljung_box, fitter.ljung_box.dof)
    return Result(whole, series, voxels, workers)
