"""Fit a whole sample of voxels, a piece at a time. Arrays and files both come through here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.gls import Fitter, VoxelRegressor
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample

# Takes some voxels and their series, volumes × voxels.
SeriesSink = Callable[[Ints, Floats], None]


class Fitted(NamedTuple):
    """A fit, and the number of voxels in which a voxel-wise regressor was redundant."""

    fit: Fit
    n_redundant: int


def fit_sample(
    sample: NoiseSample,
    noise: Noise,
    records: Any,
    sinks: Mapping[str, SeriesSink] | None = None,
    regressors: Callable[[slice], Sequence[VoxelRegressor]] = lambda span: (),
    root_bytes: int = 0,
    keeps_ljung_box: bool = True,
) -> Fitted:
    """Generalised least squares in each usable voxel of ``sample``, under its ``noise``.

    Parameters
    ----------
    records : array-like
        Receives each voxel's betas, as `Estimates` lays them out. It may be on disk.
    sinks : mapping
        For each kind of series that is wanted, such as "errts", what receives it.
    regressors : callable
        Gives the voxel-wise regressors of a span of the sample.
    root_bytes : int
        Room for the covariance roots that spare later contrasts a factorisation.
    keeps_ljung_box : bool
        Whether an output holds that statistic. If not, it is computed only where `whiteness_advice`
        needs it, which spares `auto` the rotation of its residuals back to time.
    """
    sinks = sinks or {}
    fitter = Fitter(sample.design, list(sinks), root_bytes, keeps_ljung_box or noise.model.is_short)
    sigma, criterion, ljung_box = np.zeros((3, len(sample)))
    n_redundant = 0
    n_voxelwise = 0
    for span in sample.spans:
        voxelwise = regressors(span)
        n_voxelwise = len(voxelwise)
        usable = np.flatnonzero(sample.usable[span])
        workers = sample.workers.part((span.stop - span.start) / len(sample))
        for estimates in fitter.fit(
            sample.load(span), usable, sample.slices[span], noise[span], workers, voxelwise
        ):
            voxels = span.start + estimates.voxels
            records[voxels] = estimates.records
            sigma[voxels] = estimates.sigma
            criterion[voxels] = estimates.criterion
            ljung_box[voxels] = estimates.ljung_box
            n_redundant += int(np.count_nonzero(estimates.redundant))
            for kind, sink in sinks.items():
                sink(voxels, estimates.series[kind])
        del voxelwise  # before the next piece is read
    fit = Fit(
        sample.design,
        noise,
        sample.slices,
        n_voxelwise,
        records,
        sigma,
        criterion,
        ljung_box,
        fitter.ljung_box.dof,
    )
    if root_bytes:
        fit.adopt_roots(fitter.roots)
    return Fitted(fit, n_redundant)
