"""Publish: a subject's higher-level nodes, derivatives and report."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.bids.contrasts import NamedContrast, safe_labels
from nipype_reml.bids.derivatives import Derivatives, stem_of
from nipype_reml.bids.estimates import Estimate
from nipype_reml.bids.levels import run_node
from nipype_reml.bids.model import Node
from nipype_reml.engine.contrasts import Glt
from nipype_reml.errors import log
from nipype_reml.io.attributes import statistics_of
from nipype_reml.io.reading import open_dataset
from nipype_reml.io.stored import MappedFit, read_fit
from nipype_reml.report.content import Section, StatMap, fit_methods
from nipype_reml.stages.stage import PathLike, Stage, Written, output_folder

GLT_PREFIX = "contrast-"  # of the labels in the bucket


def _estimates(entry: dict[str, Any], mapped: MappedFit) -> Iterator[Estimate]:
    if not entry["contrasts"]:
        return
    bucket, voxels = open_dataset(entry["bucket"]), mapped.voxels[mapped.fit.sigma > 0]
    places = {label: place for place, label in enumerate(bucket.labels)}  # GLTs come last, and win
    nulls = statistics_of(bucket.attributes, len(bucket))
    for name, rows, test, label, _ in entry["contrasts"]:
        endings = ("#0_Coef", "#0_SE", "#0_Tstat") if test == "t" else ("_Fstat",)
        indices = [places[GLT_PREFIX + label + ending] for ending in endings]
        *parts, statistic = (bucket.volume(index)[voxels].astype(float) for index in indices)
        effect, variance = (parts[0], parts[1] ** 2) if parts else (None, None)
        null = nulls[indices[-1]]
        assert null
        yield Estimate(
            name,
            entry["entities"],
            mapped.space,
            voxels,
            statistic,
            null,
            entry["sources"],
            rows,
            effect,
            variance,
        )


def _shown(found: Estimate, prefix: str = "") -> StatMap:
    return StatMap(prefix + found.name, found.space, found.voxels, found.statistic, found.null)


def _methods(node: Node) -> str:
    method = (
        "fixed effects, weighted by their inverse variances"
        if node.fixed_effects
        else "least squares"
    )
    return f"At the {node.level.lower()} level, the estimates were combined by {method}."


def publish(settings: dict[str, Any], fits: PathLike, *, out_dir: PathLike = ".") -> Written:
    """Write all of a subject's outputs, or none."""
    from nipype_reml.report.page import render

    nodes = [
        Node(**n | {"contrasts": [NamedContrast(*c) for c in n["contrasts"]]})
        for n in settings["nodes"]
    ]
    results: dict[str, list[Estimate]] = {node.name: [] for node in nodes}
    marks = {
        name: {"node": label} if label else {} for name, label in settings["node_labels"].items()
    }
    sections = [Section("Not run", [], settings["notes"])] * bool(settings["notes"])
    with output_folder(out_dir) as folder:
        root = Path(settings["out_dir"])
        derivatives = Derivatives(root, folder.transaction)
        for entry in json.loads(Path(fits).read_bytes()):
            # Only a fit's noise and design are used here, so its betas stay on disk.
            mapped, entities = (
                read_fit(entry["fit"], memory=0),
                entry["entities"] | marks[entry["node"]],
            )
            glts = [
                Glt(GLT_PREFIX + label, np.array(weights))
                for *_, label, weights in entry["contrasts"]
            ]
            derivatives.fit(mapped, glts, entities, entry["sources"], entry["notes"])
            found = list(_estimates(entry, mapped))
            for one, (*_, label, _weights) in zip(found, entry["contrasts"], strict=True):
                derivatives.estimate(one, entities, label)
            results[entry["node"]] += found
            methods = f"{entry['methods']} {fit_methods(mapped, settings['adjustments'])}"
            data = open_dataset(entry["prepared"])
            sections.append(
                Section(
                    stem_of(entities), [*map(_shown, found)], entry["notes"], methods, mapped, data
                )
            )
        for node in (node for node in nodes if node.level != "Run"):
            notes: list[str] = []
            found = results[node.name] = run_node(node, results, notes)
            labels = safe_labels([one.name for one in found]) | settings["labels"]
            for one in found:
                derivatives.estimate(one, one.entities | marks[node.name], labels[one.name])
            for note in (notes := list(dict.fromkeys(notes))):
                log.warning("sub-%s: %s", settings["subject"], note)
            maps = [_shown(one, f"{stem_of(one.entities)}: ") for one in found]
            sections.append(
                Section(f"{node.level} level: {node.name}", maps, notes, _methods(node))
            )
        report = root / settings["report"]
        folder.transaction.write(report, render(f"sub-{settings['subject']}", sections))
        folder.text(
            "outputs", "outputs.json", json.dumps([str(p) for p in (report, *derivatives.written)])
        )
    return folder.written


STAGE = Stage(
    "Publish",
    publish,
    (),
    outputs={"outputs": "a JSON list of the files written, the report first"},
    files={"settings": "the model's nodes, and where to write", "fits": "the list, from Collect"},
    required=("settings", "fits"),
)
