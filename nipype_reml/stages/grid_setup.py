"""ABGridSetup: the (a, b) grid to search, and the Cholesky factors of its coarse level."""

from typing import Any

from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.scan import coarse_factors
from nipype_reml.engine.noise.choice import NoiseChoice
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.registry import GRID_OPTIONS
from nipype_reml.errors import InputError, listed
from nipype_reml.io.stored.fits import read_design, write_grid
from nipype_reml.options.fit import Options, flag_of, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, file_input, output_folder

_OPTIONS = ("noise", *GRID_OPTIONS)


def method_of(options: Options) -> Method:
    """The noise model and its options. Options that belong to other models are refused."""
    given = options.given()
    choice = NoiseChoice.named(options.noise)
    foreign = choice.foreign_options(given)
    if foreign:
        flags = listed([flag_of(name) for name in foreign])
        raise InputError(f"{flags} cannot be used with -noise {options.noise or choice.family}")
    if options.acf_fwhm is not None and options.acf_fwhm <= 0:
        raise InputError(f"-ACFfwhm must be above 0, not {options.acf_fwhm:g}")
    return Method.from_options(given)


def grid_of(options: Options) -> Grid:
    return method_of(options).grid


def ab_grid_setup(design: PathLike, *, out_dir: PathLike = ".", **given: Any) -> Written:
    """Lay out the (a, b) grid for a design."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        model = read_design(str(design))
        method = method_of(options)
        factors = coarse_factors(method.grid, model.timeline) if method.choice.uses_grid else {}
        folder.archive("ab_grid", write_grid, options.given(_OPTIONS), method.grid, factors, model)
    return folder.written


_DESCRIPTION = """
Choose the noise model, and set up the grid of ARMA(1,1) parameters to search.

The noise follows ``e[t] = a e[t-1] + u[t] + b u[t-1]``, where ``u`` is white. This stage lists the
pairs (a, b), and factors the correlation matrices that the search starts with. These depend on the
design's runs and censoring, but not on the data. See docs/noise.md.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import ABGridSetup, DesignLoad
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> design = run(DesignLoad(matrix=files["matrix"])).design
>>> setup = ABGridSetup(design=design, grid=4, max_a=0.9)
>>> Path(run(setup).ab_grid).name
'ab_grid.npz'
"""

STAGE = Stage(
    "ABGridSetup",
    ab_grid_setup,
    _OPTIONS,
    outputs={
        "ab_grid": (
            "The noise model, its grid and the Cholesky factors, as an `.npz` file for `REMLScan`."
        )
    },
    own_inputs=[file_input("design", "The design matrix: the output `design` of `DesignLoad`.")],
    required=("design",),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
