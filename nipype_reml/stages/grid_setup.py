"""ABGridSetup: the search's grid, and the factors of it that do not depend on the data."""

from typing import Any

from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.scan import coarse_factors
from nipype_reml.engine.noise.choice import ARMA_FAMILIES, Choice, is_restricted
from nipype_reml.errors import InputError, listed
from nipype_reml.io.stored.fits import read_design, write_grid
from nipype_reml.stages.definition.options import Options, flag_of, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder

_LATTICE = ("grid", "max_a", "max_b", "negcor", "wnplus", "corcut")
_OPTIONS = ("noise", *_LATTICE)


def choice_of(options: Options) -> Choice:
    """The noise model. Options of other models are refused: 3dREMLfit has no say here."""
    choice = Choice.named(options.noise)
    if unused := choice.unused(list(options.given())):
        flags = listed([flag_of(name) for name in unused])
        raise InputError(f"{flags} cannot be used with -noise {options.noise or choice.family}")
    if options.acf_fwhm is not None and options.acf_fwhm <= 0:
        raise InputError(f"-ACFfwhm must be above 0, not {options.acf_fwhm:g}")
    is_restricted(options.criterion)
    return choice


def grid_of(options: Options, **defaults: Any) -> Grid:
    given, family = options.given(_LATTICE), choice_of(options).family
    settings = {"level" if name == "grid" else name: value for name, value in given.items()}
    return Grid(**defaults | settings, family=family if family in ARMA_FAMILIES else "arma11")


def ab_grid_setup(design: PathLike, *, out_dir: PathLike = ".", **given: Any) -> Written:
    """Lay out the (a, b) grid for a design."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        model, grid = read_design(str(design)), grid_of(options)
        searched = choice_of(options).family in ARMA_FAMILIES
        factors = coarse_factors(grid, model.timeline) if searched else {}
        folder.archive("ab_grid", write_grid, options.given(_OPTIONS), grid, factors, model)
    return folder.written


STAGE = Stage(
    "ABGridSetup",
    ab_grid_setup,
    _OPTIONS,
    outputs={"ab_grid": "the grid and its factors"},
    files={"design": "the design, from DesignLoad"},
    required=("design",),
)
