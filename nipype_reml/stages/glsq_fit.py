"""GLSQFit: the betas and variance in each voxel, under given noise."""

from typing import Any

import numpy as np

from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.gls import SERIES_KINDS, Fitter, record_length
from nipype_reml.engine.noise.arma.correlation import White
from nipype_reml.engine.noise.model import Noise
from nipype_reml.errors import InputError, log
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.spool import RowStore, Spool
from nipype_reml.io.stored.fits import MappedFit, read_design, write_fit
from nipype_reml.stages.data.bold import Bold, load_bold
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.options import RESOURCES, Options, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.products.fit_maps import beta_maps, var_maps
from nipype_reml.stages.products.noise_map import SNAPPING, NoiseMap, given_noise

_OPTIONS = (
    *("bold", "mask", "automask", "ab", "ols", *SNAPPING),
    *("dsort", "nodmbase", "nobout", *SERIES_KINDS, *RESOURCES),
)


def white_noise(bold: Bold) -> NoiseMap:
    count = len(bold.voxels)
    noise = Noise(White(), np.zeros((count, 0)))
    return NoiseMap(bold.space, bold.voxels, noise, np.ones(count, bool))


def fit_bold(bold: Bold, found: NoiseMap, options: Options) -> tuple[MappedFit, dict[str, Maps]]:
    """The fit, and the series that ``options`` ask for."""
    design, count, n_voxelwise = bold.design, len(bold.voxels), len(options.dsort)
    kinds = list(options.given(SERIES_KINDS))
    fitter = Fitter(design, kinds, root_bytes=2 * bold.budget.cache_bytes // 3)
    n_volumes = design.timeline.n_volumes
    spools = {kind: Spool(n_volumes, count, memory=1 << 22) for kind in kinds}
    shape = count, record_length(design.n_columns, n_voxelwise)
    records = RowStore(shape, bold.budget.record_bytes)
    (sigma, criterion, ljung_box), redundant = np.zeros((3, count)), 0
    for span in bold.spans():
        for part in fitter.fit(
            bold.series.piece(span),
            np.arange(span.stop - span.start),
            bold.slices[span],
            found.noise[span],
            bold.share(span),
            bold.regressors(span) if n_voxelwise else (),
        ):
            voxels = span.start + part.voxels
            records[voxels], sigma[voxels] = part.records, part.sigma
            criterion[voxels], ljung_box[voxels] = part.criterion, part.ljung_box
            redundant += int(np.count_nonzero(part.redundant))
            for kind, spool in spools.items():
                spool.put(voxels, part.series[kind])
    if silent := np.count_nonzero(sigma == 0):
        log.warning(
            "%s: statistics are zero in %s that the model fits perfectly or that are constant",
            bold.name,
            bold.count(silent),
        )
    if redundant:
        log.warning(
            "-dsort adds nothing to the design in %s: its beta is zero", bold.count(redundant)
        )
    fit = Fit(
        design,
        found.noise,
        bold.slices,
        n_voxelwise,
        records,
        sigma,
        criterion,
        ljung_box,
        fitter.ljung_box.dof,
    )
    fit.adopt_roots(fitter.roots)
    series = {
        kind: Maps(bold.space, bold.voxels, n_volumes, spool.rows, is_series=True)
        for kind, spool in spools.items()
    }
    return MappedFit(fit, bold.space, bold.voxels, bold.fdr_voxels, found.grid), series


def glsq_fit(design: PathLike, *, out_dir: PathLike = ".", **given: Any) -> Written:
    """Fit the design by generalised least squares under the noise ``ab``, or with ``ols``."""
    options = options_for(STAGE.name, _OPTIONS, given)
    if bool(options.ab) == options.ols:
        raise InputError("GLSQFit needs either ab, a map or =a,b, or ols")
    with output_folder(out_dir) as folder:
        bold = load_bold(read_design(str(design)), options, workers_for(options))
        if options.ols:
            found = white_noise(bold)
        else:
            found = given_noise(options, bold.space, bold.voxels, bold.name)
        mapped, series = fit_bold(bold, found, options)
        del bold
        folder.archive("fit", write_fit, mapped)
        folder.maps("var", var_maps(mapped))
        folder.maps("beta", beta_maps(mapped, options.nobout))
        for kind, maps in series.items():
            folder.maps(kind, maps)
    return folder.written


STAGE = Stage(
    "GLSQFit",
    glsq_fit,
    _OPTIONS,
    outputs={
        "fit": "all that contrasts need; `remlfit -fit` reads it too",
        "var": "the noise parameters, σ, the criterion and Ljung-Box",
        "beta": "the betas",
        "fitts": "the fitted series",
        "errts": "the residual series",
        "wherr": "the whitened residual series",
    },
    files={"design": "the design, from DesignLoad"},
    required=("design", "bold"),
)
