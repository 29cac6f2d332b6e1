"""The fit for people who already hold arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arguments import first_level
from nipype_reml.engine.arguments.numbers import (
    positive_number,
    real_number,
    switch,
    whole_number,
    workers_for,
)
from nipype_reml.engine.glm.design import check_design
from nipype_reml.engine.glm.fitting import fit_sample
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.parameters import CORCUT
from nipype_reml.engine.noise.checks import check_constant, timing_of
from nipype_reml.engine.noise.choice import NoiseChoice, is_restricted, options_without_effect
from nipype_reml.engine.noise.estimation import Method, estimate_noise
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.pooled.components import RandomEffect
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.result import Result
from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import InputError, counted, listed, log


def _refuse_unused(is_given: Mapping[str, Any], ols: bool, noise: str) -> None:
    """Refuse the noise options that were given, but would have no effect on this fit."""
    names = [name for name in is_given if is_given[name]]
    if ols:
        unused = options_without_effect(names, "white")
        reason = "ols"
    elif is_given["ab"]:
        unused = options_without_effect(names, "values")
        reason = "ab"
    else:
        unused = NoiseChoice.named(noise).foreign_options(names)
        reason = f"noise={noise!r}"
    if unused:
        raise InputError(f"{listed(unused)} cannot be used with {reason}")


def fit(
    data: ArrayLike,
    design: Any,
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
    """Fit a first-level GLM to arrays, by default with ARMA(1,1) noise in each voxel.

    The noise is estimated by restricted maximum likelihood (REML), and the betas by generalised
    least squares, which is the same as prewhitening. A "voxel" can be any time series, such as a
    vertex or the mean of an ROI. See docs/python.md for a guide and docs/method.md for the
    formulas.

    Parameters
    ----------
    data : array-like or DataFrame of shape (volumes, voxels)
        The time series, including any censored volumes. They are copied, and are not scaled. A
        volume that is NaN or masked in every voxel is censored. A voxel with any other missing data
        is left out.
    design : array-like of shape (volumes, columns), DataFrame or dict
        The design matrix, with a row for every volume or only for the uncensored ones. No constant
        or drift regressors are added. If the columns have names, contrasts can use them. Rows are
        matched to the data by position, and an index in another order is refused.
    run_starts : sequence of int, default=(0,)
        The first volume of each run, counting from 0. Noise is not correlated between runs.
    keep : array-like of bool or int, optional
        The volumes to fit, as a Boolean mask or as their numbers from 0. The others are censored,
        and the noise model allows for the gaps. By default all are kept.
    ab : tuple of two array-likes, optional
        The ARMA(1,1) parameters a and b, if you know them. Each is a number, or has a value for
        each voxel. They are used exactly as given, and the noise is not estimated.
    ols : bool, default=False
        Fit by ordinary least squares, without prewhitening.
    noise : str, default="arma11"
        The noise model: "arma11", "ar1", "ma1", "ar:P" for an order P, "ar:aicc", "ar:aicc:P",
        "pooled", "pooled:exp" or "auto". See docs/noise.md. The parameters from ``grid`` to
        ``refine`` are for the first three, which search a grid of a and b.
    tr : float, optional
        The repetition time in seconds. The noise models "auto" and "ar:aicc" depend on it, and
        assume 1 s without it. If it is given and the design's columns have names, the timing of the
        onsets is checked too.
    grid : int, default=3
        How fine the grid is, from 3 to 7. It has ``2**grid`` steps from 0 to the largest a or b.
    max_a, max_b : float, default=0.8
        The largest absolute value of that parameter to search, from 0.1 to 0.9.
    negcor : bool, default=False
        Also search noise whose autocorrelation is negative.
    wnplus : bool, default=False
        Search only the values of a and b that describe AR(1) plus white noise.
    corcut : float, default=0.0001
        Autocorrelations smaller than this are taken as zero.
    exhaustive : bool, default=False
        Try every point of the grid, in place of 3dREMLfit's coarse-to-fine search.
    criterion : {"reml", "ml"}, default="reml"
        Whether the search maximises the restricted or the ordinary likelihood.
    refine : bool, default=False
        Continue from the best point of the grid to continuous values of a and b.
    iterate : bool, default=False
        For the "ar:" models, estimate the noise again from the residuals of generalised least
        squares.
    parcels : array-like of int, optional
        For "pooled" noise, a label for each voxel. Voxels with the same label share one covariance.
        By default all voxels share one.
    components : sequence of array-like or RandomEffect, optional
        For "pooled" noise, your own variance components. Each is a covariance by lag (1D), a square
        matrix over all volumes or the uncensored ones, or a `RandomEffect`.
    goforit : bool, default=False
        Fit the design even if it has all-zero or collinear columns, which are otherwise refused.
    jobs : int, optional
        The number of threads. The default is OMP_NUM_THREADS, or else the number of CPUs that this
        process may use.

    Returns
    -------
    Result
        The betas and the noise parameters. `Result.test` gives a contrast's t, F, p and z.

    Raises
    ------
    InputError
        If an argument cannot be used, or would have no effect.

    See Also
    --------
    nipype_reml.FirstLevelModel : Fits images, and builds the design matrix from events.
    nipype_reml.fit_group : Takes the subjects' estimates to the second level.

    Examples
    --------
    >>> import numpy as np
    >>> from nipype_reml import fit
    >>> rng = np.random.default_rng(0)
    >>> design = np.column_stack([np.ones(200), np.arange(200) % 20 < 10])
    >>> result = fit(design @ [[100], [2]] + rng.normal(size=(200, 50)), design)
    >>> round(float(result.beta[1].mean())), result.dof
    (2, 198)
    >>> bool((result.test([0, 1]).t > 5).all())
    True
    """
    table = first_level.data_table(data)
    n_voxels = table.values.shape[1]
    missing = first_level.missing_volumes(table, keep)
    model = first_level.design_of(design, table, run_starts, keep, missing)
    for name, text in {"noise": noise, "criterion": criterion}.items():
        if not isinstance(text, str | None):
            raise InputError(f"{name} must be a name, given as a string, not {text!r}")
    limits = {"max_a": max_a, "max_b": max_b, "corcut": corcut}
    limits = {name: real_number(value, name) for name, value in limits.items()}
    limits["grid"] = whole_number(grid, "grid")
    switches = {"negcor": negcor, "wnplus": wnplus, "exhaustive": exhaustive}
    switches |= {"refine": refine, "iterate": iterate}
    switches = {name: switch(value, name) for name, value in switches.items()}
    method = Method.from_options({"noise": noise, "criterion": criterion, **limits, **switches})
    is_given = {
        "grid": grid != Grid.level,
        "max_a": max_a != Grid.max_a,
        "max_b": max_b != Grid.max_b,
        "corcut": corcut != Grid.corcut,
        **switches,
        "criterion": not is_restricted(criterion),
        "parcels": parcels is not None,
        "components": components is not None,
        "noise": method.choice != NoiseChoice(),
        "ab": ab is not None,
    }
    _refuse_unused(is_given, switch(ols, "ols"), noise)
    if tr is not None:
        method = replace(method, tr=positive_number(tr, "tr"))
    if parcels is not None:
        method = replace(method, parcels=first_level.parcels_of(parcels, table))
    if components is not None:
        matrices = first_level.components_of(components, model.timeline)
        method = replace(method, components=matrices or None)
    workers = workers_for(jobs)

    with serial_blas():
        check_design(model, switch(goforit, "goforit"), "goforit=True")
        series = first_level.series_of(table)
        usable = first_level.usable_voxels(series, model.timeline.kept)
        slices = np.zeros(n_voxels, int)
        sample = NoiseSample(
            model, slices, usable, [slice(0, n_voxels)], lambda span: series, workers
        )
        if ols:
            voxel_noise = Noise.white(n_voxels)
        elif ab is not None:
            voxel_noise = Noise(Arma11(corcut), first_level.ab_of(ab, table))
        else:
            voxel_noise, _ = estimate_noise(sample, method)
        fitted = fit_sample(sample, voxel_noise, np.zeros((n_voxels, model.n_columns))).fit
        findings = check_constant(fitted, usable, sample.series_of)
        timing = timing_of(fitted, usable, sample.series_of, method.tr, findings)
    if timing:
        for warning in timing.warnings():
            log.warning("%s", warning)
    n_noiseless = int(np.count_nonzero(fitted.sigma[usable] == 0))
    if n_noiseless:
        log.warning(
            "found %s without noise, where the data are constant or the model fits them "
            "perfectly. The statistics are zero there",
            counted(n_noiseless, "voxel"),
        )
    has_estimated_noise = not ols and ab is None
    searched_grid = method.lattice if has_estimated_noise else None
    return Result(fitted, series, np.flatnonzero(usable), workers, searched_grid, timing)
