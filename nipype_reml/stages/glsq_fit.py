"""GLSQFit: the betas and variance in each voxel, under given noise."""

from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.fitting import SeriesSink, fit_sample
from nipype_reml.engine.glm.gls import SERIES_KINDS, record_length
from nipype_reml.engine.noise.checks import ignored_by, timing_of
from nipype_reml.engine.noise.choice import SNAPPING_OPTIONS
from nipype_reml.engine.noise.model import Noise
from nipype_reml.errors import InputError, log
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.spool import RowStore, Spool
from nipype_reml.io.stored.fits import MappedFit, read_design, write_fit
from nipype_reml.options.fit import RESOURCES, Options, options_for
from nipype_reml.stages.data.bold import Bold, load_bold
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, file_input, output_folder
from nipype_reml.stages.products.fit_maps import beta_maps, var_maps
from nipype_reml.stages.products.noise_map import NoiseMap, given_noise

_OPTIONS = (
    "bold",
    "mask",
    "automask",
    "ab",
    "ols",
    *SNAPPING_OPTIONS,
    "dsort",
    "nodmbase",
    "nobout",
    *SERIES_KINDS,
    *RESOURCES,
)


def stated_noise(bold: Bold, options: Options) -> NoiseMap:
    """The noise of a fit that estimates none: white for ``ols``, or else that of ``ab``."""
    if not options.ols:
        return given_noise(options, bold.space, bold.voxels, bold.name)
    count = len(bold.voxels)
    return NoiseMap(bold.space, bold.voxels, Noise.white(count), np.ones(count, bool))


def fit_bold(
    bold: Bold,
    noise_map: NoiseMap,
    options: Options,
    residual_sink: SeriesSink | None = None,
    keeps_ljung_box: bool = True,
) -> tuple[MappedFit, dict[str, Maps]]:
    """Fit loaded data by generalised least squares under ``noise_map``.

    Returns the fit, and those of the series "fitts", "errts" and "wherr" that ``options`` ask for.
    ``residual_sink`` is given the whitened residuals too, as they are made. ``keeps_ljung_box``
    says whether an output will hold that statistic.
    """
    n_voxels = len(bold.voxels)
    n_volumes = bold.design.timeline.n_volumes
    spools = {
        kind: Spool(n_volumes, n_voxels, memory=1 << 22) for kind in options.given(SERIES_KINDS)
    }
    sinks: dict[str, SeriesSink] = {kind: spool.put for kind, spool in spools.items()}

    def pass_on_residuals(voxels: Ints, residuals: Floats) -> None:
        assert residual_sink
        residual_sink(voxels, residuals)
        if "wherr" in spools:
            spools["wherr"].put(voxels, residuals)

    if residual_sink:
        sinks["wherr"] = pass_on_residuals
    record_shape = n_voxels, record_length(bold.design.n_columns, len(options.dsort))
    fit, n_redundant = fit_sample(
        bold.sample,
        noise_map.noise,
        RowStore(record_shape, bold.budget.record_bytes),
        sinks,
        bold.regressors if options.dsort else lambda span: (),
        root_bytes=2 * bold.budget.cache_bytes // 3,
        keeps_ljung_box=keeps_ljung_box,
    )
    n_noiseless = np.count_nonzero(fit.sigma == 0)
    if n_noiseless:
        log.warning(
            "%s: statistics are zero in %s that the model fits perfectly or that are constant",
            bold.name,
            bold.count(n_noiseless),
        )
    if n_redundant:
        log.warning(
            "-dsort adds nothing to the design matrix in %s, so its beta is zero there",
            bold.count(n_redundant),
        )
    series = {
        kind: Maps(bold.space, bold.voxels, n_volumes, spool.rows, is_series=True)
        for kind, spool in spools.items()
    }
    tr = bold.design.tr or bold.space.tr
    ignored = ignored_by(fit, bold.fdr_voxels, bold.sample.series_of, tr)
    timing = timing_of(fit, bold.fdr_voxels, bold.sample.series_of, tr, ignored)
    grid = noise_map.grid
    mapped = MappedFit(fit, bold.space, bold.voxels, bold.fdr_voxels, grid, [], ignored, timing)
    return mapped, series


def glsq_fit(design: PathLike, *, out_dir: PathLike = ".", **given: Any) -> Written:
    """Fit the design by generalised least squares under the noise ``ab``, or with ``ols``."""
    options = options_for(STAGE.name, _OPTIONS, given)
    if bool(options.ab) == options.ols:
        raise InputError(
            "GLSQFit needs either ab (a map of noise parameters, or a pair of values) or "
            "ols=True, and not both"
        )
    with output_folder(out_dir) as folder:
        bold = load_bold(read_design(str(design)), options, workers_for(options))
        mapped, series = fit_bold(bold, stated_noise(bold, options), options)
        del bold
        folder.archive("fit", write_fit, mapped)
        folder.maps("var", var_maps(mapped))
        folder.maps("beta", beta_maps(mapped, options.nobout))
        for kind, maps in series.items():
            folder.maps(kind, maps)
    return folder.written


_DESCRIPTION = """
Fit the design matrix to each voxel by generalised least squares, for given noise.

This is the same as prewhitening. With ``R`` the correlation matrix of the voxel's noise, which
follows from ``ab``::

    beta = inv(X' inv(R) X) X' inv(R) y

Give either ``ab``, usually from `REMLScan`, or ``ols``, which makes ``R`` the identity. The time
series ``fitts``, ``errts`` and ``wherr`` are written only if the input of the same name is set. See
docs/method.md.
"""

_EXAMPLE = """
>>> import nibabel
>>> from nipype_reml.{package} import DesignLoad, GLSQFit
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> design = run(DesignLoad(matrix=files["matrix"])).design
>>> gls = GLSQFit(design=design, bold=files["bold"], mask=files["mask"], ab=(0.5, -0.1))
>>> nibabel.load(run(gls).beta).shape[-1]  # one for each column
6
"""

STAGE = Stage(
    "GLSQFit",
    glsq_fit,
    _OPTIONS,
    outputs={
        "fit": (
            "The saved fit, with all that is needed to test contrasts. `GLTStats` and `remlfit "
            "-fit` read it."
        ),
        "var": (
            "An image of the noise parameters, the residual standard deviation, the REML "
            "criterion and the Ljung-Box statistic."
        ),
        "beta": ("An image of the betas, with a volume for each column of the design matrix."),
        "fitts": ("The fitted time series."),
        "errts": ("The residual time series."),
        "wherr": ("The prewhitened residual time series."),
    },
    own_inputs=[file_input("design", "The design matrix: the output `design` of `DesignLoad`.")],
    required=("design", "bold"),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
