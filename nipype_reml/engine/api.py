"""The fit for people who already hold arrays."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arma import CORCUT, Arma11, White
from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.contrasts import Glt, Statistics, prepare
from nipype_reml.engine.design import Design, check_design
from nipype_reml.engine.fitted import Fit
from nipype_reml.engine.gls import Fitter
from nipype_reml.engine.grid import Grid
from nipype_reml.engine.noise import Noise
from nipype_reml.engine.scan import Scanner
from nipype_reml.engine.series import Series
from nipype_reml.engine.threads import Workers, serial_blas
from nipype_reml.engine.timeline import Timeline
from nipype_reml.errors import InputError, counted, log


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
        maps = fit.noise.model.maps(fit.noise.parameters)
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
            for voxels, (part,) in self._fit.test([contrast]):
                effect[:, voxels], se[:, voxels], t[:, voxels] = part.effect, part.se, part.t
                f[voxels], r2[voxels] = part.f, part.r2
        return Statistics(effect, se, t, f, r2, (contrast.numerator_dof, self.dof))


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


def fit(
    data: ArrayLike,
    design: ArrayLike,
    *,
    run_starts: Sequence[int] = (0,),
    keep: ArrayLike | None = None,
    ab: tuple[ArrayLike, ArrayLike] | None = None,
    ols: bool = False,
    grid: int = 3,
    max_a: float = 0.8,
    max_b: float = 0.8,
    negcor: bool = False,
    wnplus: bool = False,
    corcut: float = CORCUT,
    exhaustive: bool = False,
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
    grid, max_a, max_b, negcor, wnplus, corcut, exhaustive : as the options of ``remlfit``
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
    lattice = Grid(grid, max_a, max_b, negcor, wnplus, corcut)
    searched = exhaustive or lattice != Grid(corcut=corcut)
    if (ols and ab is not None) or (searched and (ols or ab is not None)):
        raise InputError("ab, ols and the options of the search exclude one another")
    workers = Workers() if jobs is None else Workers(jobs)
    count, slices = len(series), np.zeros(len(series), int)
    with serial_blas():
        check_design(model, goforit, "goforit=True")
        voxels = _usable(series, model.timeline.kept)
        if ols:
            noise = Noise(White(), np.zeros((count, 0)))
        elif ab is not None:
            noise = Noise(Arma11(corcut), _given_ab(ab, count))
        else:
            scanner = Scanner(model, lattice, exhaustive=exhaustive)
            noise = Noise(scanner.model, scanner.scan(series, voxels, slices, workers)[0])
        fitter, records = Fitter(model), np.zeros((count, model.n_columns))
        sigma, criterion, ljung_box = np.zeros((3, count))
        for part in fitter.fit(series, voxels, slices, noise, workers):
            records[part.voxels], sigma[part.voxels] = part.records, part.sigma
            criterion[part.voxels], ljung_box[part.voxels] = part.criterion, part.ljung_box
    if silent := np.count_nonzero(sigma[voxels] == 0):
        log.warning("%s without noise: statistics are zero there", counted(silent, "voxel"))
    found = Fit(model, noise, slices, 0, records, sigma, criterion, ljung_box, fitter.ljung_box.dof)
    return Result(found, series, voxels, workers)
