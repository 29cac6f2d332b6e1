"""REMLScan: each voxel's noise parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.noise import Noise
from nipype_reml.engine.scan import Scanner
from nipype_reml.io.stored import read_design, read_grid
from nipype_reml.stages.bold import Bold, load_bold
from nipype_reml.stages.grid_setup import grid_of
from nipype_reml.stages.noise_map import NoiseMap
from nipype_reml.stages.options import RESOURCES, Options, options_for
from nipype_reml.stages.resources import workers_for
from nipype_reml.stages.stage import PathLike, Stage, Written, output_folder

_OPTIONS = ("bold", "mask", "automask", "exhaustive", *RESOURCES)


def scan_bold(
    bold: Bold, options: Options, factors: Mapping[int, Floats] | None = None
) -> NoiseMap:
    grid = grid_of(options)
    scanner = Scanner(
        bold.design,
        grid,
        exhaustive=options.exhaustive,
        factors=factors,
        cache_bytes=bold.budget.cache_bytes,
    )
    ab, modelled = np.zeros((len(bold.voxels), 2)), np.zeros(len(bold.voxels), bool)
    for span in bold.spans():
        voxels = np.arange(span.stop - span.start)
        ab[span], modelled[span] = scanner.scan(
            bold.series.piece(span), voxels, bold.slices[span], bold.share(span)
        )
    noise = Noise(scanner.model, ab)
    return NoiseMap(bold.space, bold.voxels, noise, modelled, grid, bold.design.fingerprint)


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


STAGE = Stage(
    "REMLScan",
    reml_scan,
    _OPTIONS,
    outputs={"ab": "the map of (a, b), which is also a valid ABfile"},
    files={"design": "the design, from DesignLoad", "ab_grid": "the grid, from ABGridSetup"},
    required=("design", "ab_grid", "bold"),
)
