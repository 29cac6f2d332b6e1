"""The six stages by name, in the order in which they run."""

from nipype_reml.stages import (
    design_load,
    glsq_fit,
    glt_stats,
    grid_setup,
    median_filter,
    reml_scan,
)

STAGES = {
    module.STAGE.name: module.STAGE
    for module in (design_load, grid_setup, reml_scan, median_filter, glsq_fit, glt_stats)
}
