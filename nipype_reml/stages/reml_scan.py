"""REMLScan: each voxel's noise parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.noise.estimation import estimate_noise
from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import rounded_if_scaled
from nipype_reml.io.stored.fits import read_design, read_grid
from nipype_reml.options.fit import RESOURCES, Options, options_for
from nipype_reml.stages.data.bold import Bold, load_bold
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, file_input, output_folder
from nipype_reml.stages.grid_setup import method_of
from nipype_reml.stages.median_filter import require_neighbours
from nipype_reml.stages.products.noise_map import NoiseMap

_OPTIONS = (
    "bold",
    "mask",
    "automask",
    "exhaustive",
    "criterion",
    "refine",
    "iterate",
    "acf_fwhm",
    "parcels",
    *RESOURCES,
)


def read_parcels(name: str, space: Space, reference: str) -> Ints:
    """The parcel of each voxel of ``space``. It is 0 where the image has NaN, or has no value."""
    dataset = open_dataset(name).transformed(rounded_if_scaled)
    dataset = conformed(dataset, space, reference, "-parcels", "mask")
    # Infinities become 0.5, so that the check for integers refuses them.
    labels = np.nan_to_num(dataset.volume(0).astype(float), posinf=0.5, neginf=0.5)
    if len(dataset) > 1 or (labels != np.rint(labels)).any():
        raise InputError(f"-parcels {dataset.name}: it must be a single volume of integer labels")
    return labels.astype(np.int64)


def _smoother(bold: Bold, fwhm: float) -> Callable[[Floats, Bools], Floats]:
    """For -ACFfwhm, a function that smooths voxels × lags within the voxels that have values."""
    from nipype_reml.engine.spatial.smoothing import MaskedGaussian

    space = bold.space
    require_neighbours(space, bold.name, "-ACFfwhm")

    def smooth(values: Floats, has_values: Bools) -> Floats:
        mask = np.zeros(space.size, bool)
        mask[bold.voxels[has_values]] = True
        blur = MaskedGaussian(space.grid_of(mask), fwhm, space.voxel_size)
        volume = np.zeros(space.size)
        smoothed = values.copy()
        for column in smoothed.T:
            volume[bold.voxels] = column
            column[:] = blur(space.grid_of(volume)).ravel(order="F")[bold.voxels]
        return smoothed

    return smooth


def scan_bold(
    bold: Bold, options: Options, factors: Mapping[int, Floats] | None = None
) -> NoiseMap:
    """Estimate the noise of loaded data. ``factors`` are those that ABGridSetup computed."""
    method = replace(method_of(options), factors=factors, tr=bold.design.tr or bold.space.tr)
    if options.parcels:
        parcels = read_parcels(options.parcels, bold.space, bold.name)
        method = replace(method, parcels=parcels[bold.voxels])
    if options.acf_fwhm:
        method = replace(method, smooth=_smoother(bold, options.acf_fwhm))
    noise, modelled = estimate_noise(bold.sample, method)
    return NoiseMap(
        bold.space, bold.voxels, noise, modelled, method.lattice, bold.design.fingerprint
    )


def reml_scan(
    design: PathLike, ab_grid: PathLike, *, out_dir: PathLike = ".", **given: Any
) -> Written:
    """Estimate the noise in each voxel."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        model = read_design(str(design))
        settings, factors = read_grid(str(ab_grid), model, design)
        options = replace(options, **settings)
        bold = load_bold(model, options, workers_for(options))
        folder.maps("ab", scan_bold(bold, options, factors).as_maps())
    return folder.written


_DESCRIPTION = """
Estimate the noise parameters of each voxel.

For ARMA(1,1) noise, it searches the grid for the (a, b) that minimises the restricted maximum
likelihood (REML) criterion::

    (n - m) log(y' P y) + log det(R) + log det(X' inv(R) X)

Here ``y`` is the voxel's time series of ``n`` volumes, ``X`` is the design matrix of rank ``m``,
``R`` is the correlation matrix at (a, b), and ``y' P y`` is the sum of squares of the prewhitened
residuals. If `ABGridSetup` chose another noise model, the map holds that model's parameters. See
docs/method.md.
"""

_EXAMPLE = """
>>> import nibabel
>>> from nipype_reml.{package} import ABGridSetup, DesignLoad, REMLScan
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> design = run(DesignLoad(matrix=files["matrix"])).design
>>> grid = run(ABGridSetup(design=design)).ab_grid
>>> scan = REMLScan(design=design, ab_grid=grid, bold=files["bold"], mask=files["mask"])
>>> a = nibabel.load(run(scan).ab).get_fdata()[..., 0]
>>> print(f"{a.min():.1f} to {a.max():.1f}")
0.0 to 0.8
"""

STAGE = Stage(
    "REMLScan",
    reml_scan,
    _OPTIONS,
    outputs={
        "ab": ("The map of noise parameters, for `MedianFilterAB`, `GLSQFit` or `remlfit -ABfile`.")
    },
    own_inputs=[
        file_input("design", "The design matrix: the output `design` of `DesignLoad`."),
        file_input(
            "ab_grid", "The noise model and its grid: the output `ab_grid` of `ABGridSetup`."
        ),
    ],
    required=("design", "ab_grid", "bold"),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
