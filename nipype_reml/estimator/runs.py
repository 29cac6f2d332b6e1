"""Scale one run as nilearn does, and fit it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from nilearn.signal import clean
from sklearn.utils.validation import check_memory

from nipype_reml import __version__
from nipype_reml.engine.api import fit
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.noise.checks import ignored_by
from nipype_reml.engine.result import Result
from nipype_reml.engine.stats.scaling import scaled_series
from nipype_reml.errors import collected_warnings, log, muted, refusals_as_input_errors
from nipype_reml.estimator.designs import RunDesign
from nipype_reml.estimator.images import FittedSpace
from nipype_reml.estimator.settings import Settings
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report.diagnostics import sampled_voxels


@dataclass(frozen=True)
class FittedRun:
    """One run's fit, with what the model and its report need later.

    ``mean`` is each voxel's mean before scaling, and ``sample`` the series of the `sampled_voxels`.
    ``result`` holds all the data, and is kept only with ``minimize_memory=False``.
    """

    mapped: MappedFit
    mean: Floats
    sample: Series
    warnings: list[str]
    result: Result | None
    event_energies: Floats | None = None  # a model that 0.2.0 pickled has none


def fit_run(
    values: Floats,
    name: str,
    geometry: FittedSpace,
    design: RunDesign,
    settings: Settings,
    keeps_data: bool,
    version: str = __version__,
) -> FittedRun:
    """Scale and fit ``values``, which are kept volumes × voxels.

    ``version`` is unused here: it makes the release part of the key of joblib's cache.
    """
    kept = design.kept
    with collected_warnings() as warnings, np.errstate(invalid="ignore"):
        mean = values.mean(axis=0, dtype=float)
        if settings.standardize:
            values = clean(values, detrend=False, standardize=settings.standardize)
        series = scaled_series(values, mean, settings.scaling_axis, kept, design.n_volumes)
        result = fit(
            series.T,
            design.table,
            keep=kept,
            tr=settings.tr,
            goforit=True,
            jobs=settings.jobs,
            **settings.noise,
        )
        engine_fit = result.engine_fit
        with muted():  # `fit` has warned of a missing constant
            ignored = ignored_by(
                engine_fit,
                result.valid,
                lambda voxels: series[voxels][:, kept].T.astype(float),
                settings.tr,
            )
        mapped = MappedFit(
            engine_fit,
            geometry.space,
            geometry.voxels,
            result.valid,
            result.grid,
            ignored=ignored,
            timing=result.timing,
        )
        # `fit` has warned of the onsets.
        for advice in mapped.noise_advice("noise_model='auto'"):
            log.warning("%s: %s", name, advice)
    sample = Series(series[sampled_voxels(mapped)])
    kept_result = result if keeps_data else None
    return FittedRun(mapped, mean, sample, warnings, kept_result, design.event_energies)


def cached_fit(memory: Any, *arguments: Any) -> FittedRun:
    """`fit_run`, through joblib's cache if there is one. A run found there repeats its warnings."""
    is_folder = isinstance(memory, str | os.PathLike)
    with refusals_as_input_errors():
        memory = check_memory(os.path.expanduser(memory) if is_folder else memory)
    with collected_warnings() as shown:
        run = memory.cache(fit_run)(*arguments)
    if not shown:
        for warning in run.warnings:
            log.warning("%s", warning)
    return run
