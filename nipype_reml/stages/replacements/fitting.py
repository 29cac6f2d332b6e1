"""Run the stages from the scan to the fit in one go, on data that are already open."""

from dataclasses import replace
from typing import NamedTuple

from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.choice import NoiseChoice
from nipype_reml.engine.spatial.smoothness import ResidualSample, Smoothness, smoothness_of
from nipype_reml.errors import log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.bold import Bold, check_inputs
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.glsq_fit import fit_bold, stated_noise
from nipype_reml.stages.reml_scan import scan_bold

# These pipelines often filter their data, which only this model allows for.
DEFAULT_NOISE = "auto"
LEAST_SQUARES = "ols"


class FittedData(NamedTuple):
    """A fit and, if asked for, its residuals and their smoothness.

    The residuals are whitened, as in FSL and SPM.
    """

    mapped: MappedFit
    residuals: Maps | None
    smoothness: Smoothness | None = None


def checked_noise(noise: str) -> str:
    """Return ``noise``, after checking that it is a value of ``-noise`` or `LEAST_SQUARES`."""
    if noise != LEAST_SQUARES:
        NoiseChoice.named(noise)
    return noise


def fit_data(
    dataset: Dataset,
    mask: Bools,
    design: Design,
    noise: str,
    jobs: int,
    with_residuals: bool,
    with_smoothness: bool = False,
) -> FittedData:
    """Fit within ``mask``, and warn of what the noise model leaves out."""
    is_white = noise == LEAST_SQUARES
    noise_option = None if is_white else noise
    options = Options(noise=noise_option, ols=is_white, wherr=with_residuals, jobs=jobs)
    inputs = replace(check_inputs(dataset, design, options), mask=mask)
    bold = Bold(inputs, design, options, workers_for(options))
    noise_map = stated_noise(bold, options) if is_white else scan_bold(bold, options)
    sample = ResidualSample(len(dataset), len(bold.voxels)) if with_smoothness else None
    on_residuals = sample.add if sample else None
    mapped, series = fit_bold(bold, noise_map, options, on_residuals)
    del bold  # frees the time series
    for advice in mapped.advice("noise='auto'"):
        log.warning("%s: %s", dataset.name, advice)
    smoothness = None
    if sample:
        smoothness = smoothness_of(sample.images, mapped.voxels, dataset.space.shape, design.dof)
    return FittedData(mapped, series.get("wherr"), smoothness)
