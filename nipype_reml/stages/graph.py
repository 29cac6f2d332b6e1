"""How the stages connect. Both workflow engines build their graphs from this."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.engine.noise.choice import SNAPPING_OPTIONS
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.stage import Stage, Written
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.products.stimulus_series import STIMULUS_FLAGS

PRODUCTS = ("bucket", "glt", "fit", "var", "beta", *SERIES_KINDS, *STIMULUS_FLAGS)
_VARIANTS = (Variant(), Variant(nods=True), Variant(ols=True), Variant(ols=True, nods=True))
SUFFIXES = tuple(variant.suffix for variant in _VARIANTS)
OUTPUT_NAMES = ("design", "ab", *(name + suffix for suffix, name in product(SUFFIXES, PRODUCTS)))


class Link(NamedTuple):
    """An output of a step."""

    step: str
    output: str


@dataclass(frozen=True)
class Step:
    """One node of a graph. ``inputs`` holds values, and links to the outputs of earlier steps."""

    name: str
    stage: Stage
    inputs: dict[str, Any]

    def __getitem__(self, output: str) -> Link:
        return Link(self.name, output)


@dataclass
class Graph:
    """Steps in running order. ``prefix`` starts their names, to tell several fits apart."""

    prefix: str = ""
    steps: list[Step] = field(default_factory=list)

    def add(self, name: str, stage: Stage, values: Mapping[str, Any], **changes: Any) -> Step:
        """Add a step whose inputs are the stage's options in ``values``, updated by ``changes``.

        A change to None removes an input.
        """
        inputs = {key: values.get(key) for key in stage.options} | changes
        given = {key: value for key, value in inputs.items() if value is not None}
        self.steps.append(Step(self.prefix + name, stage, given))
        return self.steps[-1]


class EngineRun(NamedTuple):
    """What a workflow engine reports of a graph, by the names of its steps.

    ``written`` has the files of those that finished. If the engine raised an ``error``, ``folders``
    has the folders of the others, where it knows them.
    """

    written: dict[str, Written]
    folders: dict[str, Path]
    error: Exception | None


def default_variants(values: Mapping[str, Any], with_ols: bool) -> dict[Variant, Collection[str]]:
    """The fits that a workflow's options call for, each with its products."""
    variants = [] if values.get("ols") else [Variant()]
    if values.get("ols") or with_ols:
        variants.append(Variant(ols=True))
    if values.get("dsort_nods") and values.get("dsort"):
        variants += [variant._replace(nods=True) for variant in variants]
    products = ["bucket", *(kind for kind in SERIES_KINDS if values.get(kind))]
    return dict.fromkeys(sorted(variants), products)


def _add_noise(graph: Graph, values: Mapping[str, Any], design: Step) -> dict[str, Any]:
    """Add the steps that estimate the noise, if any. Returns GLSQFit's inputs for the noise."""
    if values.get("ab") is not None:
        return {"ab": values["ab"]}
    grid = graph.add("ab_grid_setup", STAGES["ABGridSetup"], values, design=design["design"])
    links = {"design": design["design"], "ab_grid": grid["ab_grid"]}
    step = graph.add("reml_scan", STAGES["REMLScan"], values, **links)
    if values.get("mfilt"):
        step = graph.add(
            "median_filter", STAGES["MedianFilterAB"], values, ab=step["ab"], mask=None
        )
    # The map records its own grid, so GLSQFit is not given the grid's options.
    return {"ab": step["ab"], **dict.fromkeys(SNAPPING_OPTIONS, None)}


def _fit_inputs(
    variant: Variant, products: Collection[str], noise: Mapping[str, Any]
) -> dict[str, Any]:
    """How one variant's GLSQFit differs from the options. None removes an option."""
    changes: dict[str, Any] = {kind: True if kind in products else None for kind in SERIES_KINDS}
    if variant.ols:
        changes |= dict.fromkeys(("ab", *SNAPPING_OPTIONS), None)
        changes["ols"] = True
    else:
        changes |= noise
    if variant.nods:
        changes |= {"dsort": None, "nodmbase": None}
    return changes


def add_fit(
    graph: Graph, values: Mapping[str, Any], variants: Mapping[Variant, Collection[str]]
) -> dict[str, Any]:
    """Add the stages that make the products of each variant. This is the one order of the steps.

    Returns their outputs by the names in `OUTPUT_NAMES`.
    """
    design = graph.add("design_load", STAGES["DesignLoad"], values)
    outputs: dict[str, Any] = {"design": design["design"]}
    noise = {}
    if not all(variant.ols for variant in variants):
        noise = _add_noise(graph, values, design)
        outputs["ab"] = noise["ab"]
    for variant, products in variants.items():
        changes = _fit_inputs(variant, products, noise) | {"design": design["design"]}
        fit = graph.add("glsq_fit" + variant.suffix, STAGES["GLSQFit"], values, **changes)
        steps = [fit]
        if "bucket" in products or "glt" in products:
            links = {"fit": fit["fit"], "matrix_glts": design["matrix_glts"]}
            steps.append(
                graph.add("glt_stats" + variant.suffix, STAGES["GLTStats"], values, **links)
            )
        for step in steps:
            for name in step.stage.outputs:
                outputs[name + variant.suffix] = step[name]
    return outputs
