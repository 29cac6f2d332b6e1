"""ABGridSetup: the search's grid, and the factors of it that do not depend on the data."""

from typing import Any

from nipype_reml.engine.grid import Grid
from nipype_reml.engine.scan import coarse_factors
from nipype_reml.io.stored import read_design, write_grid
from nipype_reml.stages.options import Options, options_for
from nipype_reml.stages.stage import PathLike, Stage, Written, output_folder

_LATTICE = ("grid", "max_a", "max_b", "negcor", "wnplus", "corcut")
_OPTIONS = _LATTICE


def grid_of(options: Options, **defaults: Any) -> Grid:
    given = options.given(_LATTICE)
    return Grid(**defaults | {"level" if name == "grid" else name: given[name] for name in given})


def ab_grid_setup(design: PathLike, *, out_dir: PathLike = ".", **given: Any) -> Written:
    """Lay out the (a, b) grid for a design."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        model, grid = read_design(str(design)), grid_of(options)
        factors = coarse_factors(grid, model.timeline)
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
