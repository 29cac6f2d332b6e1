"""From events to maps: the graph that both engines build, and the options that shape it."""

from collections.abc import Collection, Mapping
from typing import Any

from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import FIT_OPTIONS, effective_options
from nipype_reml.options.study import PreparationOptions
from nipype_reml.stages import bold_prep, contrast_maps, design_build
from nipype_reml.stages.definition.docstrings import input_entry, option_entry
from nipype_reml.stages.definition.stage import declared_inputs, files_input, option_input
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.graph import Graph, Step, add_fit
from nipype_reml.stages.grid_setup import grid_of
from nipype_reml.stages.products.contrast_tests import BUCKET_VOLUMES

_DESIGN_INPUTS = design_build.STAGE.inputs
_PREPARATION_INPUTS = bold_prep.STAGE.inputs
# What differs between subjects, and so goes through a Nipype workflow's inputnode.
INPUTS = {
    "bold": files_input("bold", "The preprocessed runs, which are fitted together."),
    "mask": _PREPARATION_INPUTS["mask_files"]._replace(help="One brain mask, or one for each run."),
    **{name: _DESIGN_INPUTS[name] for name in ("events", "confounds", "session_info", "contrasts")},
}
_PREPARATION_OPTIONS = (
    *(declared.name for declared in declared_inputs(PreparationOptions)),
    "mesh_files",
)
FIRST_LEVEL_OPTIONS = {
    **{name: declared for name, declared in _DESIGN_INPUTS.items() if name not in INPUTS},
    **{name: _PREPARATION_INPUTS[name] for name in _PREPARATION_OPTIONS},
    **{name: option_input(name) for name in FIT_OPTIONS},
}
OUTPUTS = (*contrast_maps.STAGE.outputs, "bucket", "fit", "var", "matrix", "brain")


def documented_options() -> str:
    """The numpydoc items of the options that both first-level workflows take."""
    entries = []
    for name, declared in FIRST_LEVEL_OPTIONS.items():
        entries.append(option_entry(name) if name in FIT_OPTIONS else input_entry(declared))
    return "\n".join(entries)


def checked_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse noise options that do not go together, and drop those that have no effect."""
    fit_values = {name: values[name] for name in FIT_OPTIONS if name in values}
    options = effective_options(Options(**fit_values))
    grid_of(options)  # refuses the options of another noise model
    others = {name: value for name, value in values.items() if name not in FIT_OPTIONS}
    return others | options.given()


def add_prepared_fit(
    graph: Graph, values: Mapping[str, Any], prepared: Step, matrix: Any, products: Collection[str]
) -> dict[str, Any]:
    """Add the six stages, to fit a built design to the data of BoldPrep.

    ``values`` are the options of the noise and of the resources.
    """
    inputs = {"bold": prepared["prepared"], "mask": prepared["brain"], "matrix": matrix}
    # The contrasts are known to be estimable. Nothing reads the betas, so they are kept small.
    inputs |= BUCKET_VOLUMES | {"goforit": True, "nobout": True}
    return add_fit(graph, {**values, **inputs}, {Variant(): products})


def add_first_level(graph: Graph, values: Mapping[str, Any]) -> dict[str, Any]:
    """Add every step, and return the links to `OUTPUTS`.

    BoldPrep waits for DesignBuild, so a faulty contrast is refused before any voxel is read.
    """

    def chosen(names: Collection[str]) -> dict[str, Any]:
        return {name: values[name] for name in names if values.get(name) is not None}

    design = graph.add("design_build", design_build.STAGE, values, **chosen(_DESIGN_INPUTS))
    prepared = graph.add(
        "bold_prep",
        bold_prep.STAGE,
        values,
        mask_files=values.get("mask"),
        unsteady=design["unsteady"],
        **chosen(_PREPARATION_OPTIONS),
    )
    outputs = add_prepared_fit(graph, chosen(FIT_OPTIONS), prepared, design["matrix"], ["bucket"])
    links = {"fit": outputs["fit"], "bucket": outputs["bucket"], "tests": design["tests"]}
    maps = graph.add("contrast_maps", contrast_maps.STAGE, {}, **links)
    outputs |= {name: maps[name] for name in maps.stage.outputs}
    outputs |= {"matrix": design["matrix"], "brain": prepared["brain"]}
    return {name: outputs[name] for name in OUTPUTS}
