"""How the stages connect. Both workflow engines build their graphs from this."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.stage import Stage
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.products.noise_map import SNAPPING

PRODUCTS = ("bucket", "glt", "fit", "var", "beta", *SERIES_KINDS)
SUFFIXES = tuple(Variant(ols, nods).suffix for ols in (False, True) for nods in (False, True))
OUTPUT_NAMES = ("design", "ab", *(name + suffix for suffix in SUFFIXES for name in PRODUCTS))


class Link(NamedTuple):
    """An output of a step."""

    step: str
    output: str


@dataclass(frozen=True)
class Step:
    """``inputs`` holds values, and links to earlier steps."""

    name: str
    stage: Stage
    inputs: dict[str, Any]

    def __getitem__(self, output: str) -> Link:
        return Link(self.name, output)


@dataclass
class Graph:
    """``prefix`` sets apart the steps of several fits in one graph."""

    prefix: str = ""
    steps: list[Step] = field(default_factory=list)

    def add(self, name: str, stage: Stage, values: Mapping[str, Any], **changes: Any) -> Step:
        """A step that takes what it can from ``values``. A change to None removes an input."""
        inputs = {key: values.get(key) for key in stage.options} | changes
        given = {key: value for key, value in inputs.items() if value is not None}
        self.steps.append(Step(self.prefix + name, stage, given))
        return self.steps[-1]


def default_variants(values: Mapping[str, Any], with_ols: bool) -> dict[Variant, Collection[str]]:
    """The fits that a workflow's options call for, each with its products."""
    methods = [True] if values.get("ols") else [False, True][: 1 + with_ols]
    passes = [False, True] if values.get("dsort_nods") and values.get("dsort") else [False]
    products = ["bucket", *(kind for kind in SERIES_KINDS if values.get(kind))]
    return {Variant(ols, nods): products for ols in methods for nods in passes}


def _add_noise(graph: Graph, values: Mapping[str, Any], design: Step) -> dict[str, Any]:
    """What GLSQFit is to be told about the noise."""
    if values.get("ab") is not None:
        return {"ab": values["ab"]}
    grid = graph.add("ab_grid_setup", STAGES["ABGridSetup"], values, design=design["design"])
    links = {"design": design["design"], "ab_grid": grid["ab_grid"]}
    step = graph.add("reml_scan", STAGES["REMLScan"], values, **links)
    if values.get("mfilt"):
        step = graph.add(
            "median_filter", STAGES["MedianFilterAB"], values, ab=step["ab"], mask=None
        )
    return {"ab": step["ab"], **dict.fromkeys(SNAPPING)}  # the map carries its own grid


def add_fit(
    graph: Graph, values: Mapping[str, Any], variants: Mapping[Variant, Collection[str]]
) -> dict[str, Any]:
    """Add the six stages. Returns their outputs by the names in `OUTPUT_NAMES`."""
    design = graph.add("design_load", STAGES["DesignLoad"], values)
    outputs: dict[str, Any] = {"design": design["design"]}
    white = dict.fromkeys(("ab", *SNAPPING))
    noise = white if all(variant.ols for variant in variants) else _add_noise(graph, values, design)
    if noise["ab"] is not None:
        outputs["ab"] = noise["ab"]
    for variant, products in variants.items():
        changes = {kind: kind in products or None for kind in SERIES_KINDS}
        changes |= white | {"ols": True} if variant.ols else noise
        if variant.nods:
            changes |= {"dsort": None, "nodmbase": None}
        name = "glsq_fit" + variant.suffix
        steps = [graph.add(name, STAGES["GLSQFit"], values, design=design["design"], **changes)]
        if {"bucket", "glt"} & set(products):
            links = {"fit": steps[0]["fit"], "matrix_glts": design["matrix_glts"]}
            steps.append(
                graph.add("glt_stats" + variant.suffix, STAGES["GLTStats"], values, **links)
            )
        outputs |= {key + variant.suffix: step[key] for step in steps for key in step.stage.outputs}
    return outputs
