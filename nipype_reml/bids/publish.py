"""Publish: a subject's higher-level nodes, derivatives and report."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.bids.inputs.names import FileName, stem_of
from nipype_reml.bids.inputs.regions import grid_key, names_table
from nipype_reml.bids.outputs.derivatives import Derivatives, described
from nipype_reml.bids.outputs.estimates import (
    Estimate,
    FitOrigin,
    FixedEffects,
    LeastSquares,
    direct_estimate,
    tested,
)
from nipype_reml.bids.outputs.provenance import leftover_warning
from nipype_reml.bids.outputs.series import write_curve, write_trials
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.fitted import whiteness_advice
from nipype_reml.engine.stats.second_level import independent_rows
from nipype_reml.errors import SUMMARY, counted, log
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import read_mask
from nipype_reml.io.regions import Atlas, read_atlas
from nipype_reml.io.stored.fits import read_fit
from nipype_reml.report.backdrop import Backdrop, read_backdrop
from nipype_reml.report.content import (
    Section,
    StatMap,
    contrast_details,
    fit_line,
    fit_methods,
    weights_line,
)
from nipype_reml.stages.cache.tracking import fingerprint
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.group.regions import MEAN_COLUMNS, mean_rows
from nipype_reml.stages.products.contrast_tests import GLT_PREFIX, Bucket, Tested

Fields = Mapping[str, Any]  # part of a plan, as `steps` writes it in JSON


class _Publisher:
    """Writes one subject's results in the order of the plan, and keeps those that are needed."""

    def __init__(self, settings: Fields, derivatives: Derivatives) -> None:
        self._settings = settings
        self._derivatives = derivatives
        self._estimates: dict[str, Estimate] = {}
        self._backdrops: dict[str, Backdrop] = {}  # by the same keys
        self._anatomy: dict[tuple[str, ...], Backdrop] = {}  # by its files
        self._atlases: dict[tuple[str, str], Atlas] = {}
        self.designs: dict[str, set[str]] = {}  # the fingerprints behind each stem's maps

    def _write(
        self, model: Fields, result: Fields, estimate: Estimate, test: Tested, details: list[str]
    ) -> list[StatMap]:
        """Write one contrast. Returns a list of its map for the report, or none if untested."""
        self._estimates[result["key"]] = estimate
        self.designs.setdefault(stem_of(model["entities"]), set()).update(
            model["provenance"]["Designs"]
        )
        entities = model["entities"] | {"contrast": result["label"]}
        sidecar = {"Contrast": result["name"], "Weights": result["rows"], "Test": result["test"]}
        self._derivatives.contrast(estimate, test, entities, sidecar | model["provenance"])
        space, voxels = estimate.space, estimate.voxels
        atlas = self._atlas(model["atlas"], space) if model["atlas"] else None
        if atlas and test.effect is not None:
            rows = [list(MEAN_COLUMNS), *mean_rows(atlas, *atlas.means(voxels, test.effect))]
            self._derivatives.table(entities, "regions", rows, described(MEAN_COLUMNS))
        if result["test"] == "pass":
            return []
        shown = StatMap(result["name"], space, voxels, test.statistic, test.null, details=details)
        return [shown._replace(atlas=atlas)]

    def _atlas(self, name: str, space: Space) -> Atlas:
        key = name, grid_key(space)
        if key not in self._atlases:  # the plan has given its notes
            self._atlases[key] = read_atlas(Path(name), names_table(Path(name)), space)
        return self._atlases[key]

    def _backdrop(self, entry: Fields) -> Backdrop:
        """The background for a fit's maps: the anatomy, which fits share, or the mean image."""
        paths = tuple(entry["anatomy"])
        if paths and paths not in self._anatomy:
            self._anatomy[paths] = read_backdrop({"the anatomy": paths}, {})
        if paths and self._anatomy[paths].volumes:
            return self._anatomy[paths]
        return read_backdrop({"the mean image": [entry["mean"]]}, entry["meshes"])

    def fit(self, entry: Fields) -> Section:
        """Write the outputs of one first-level fit, and return its section of the report."""
        from nipype_reml.report import fit_parts

        mapped = read_fit(entry["fit"], memory=0)  # its betas are not needed, and stay on disk
        entities, results = entry["entities"], entry["results"]
        glts = [
            Glt(GLT_PREFIX + result["label"], np.array(result["weights"])) for result in results
        ]
        findings = mapped.fit.noise.model.findings
        if findings:
            found = {"NoiseFindings": findings.for_sidecar()}
            entry = {**entry, "provenance": entry["provenance"] | found}
            log.log(SUMMARY, "%s: %s", stem_of(entities), ". ".join(findings.allowances()))
        warnings = list(mapped.ignored.warnings("--noise auto"))
        for warning in warnings:
            log.warning("%s: %s", stem_of(entities), warning)
        notes = entry["notes"] + warnings
        self._derivatives.fit(mapped, glts, entities, entry["provenance"], notes)
        if "residuals" in entry:
            residuals = open_dataset(entry["residuals"])
            self._derivatives.residuals(
                residuals, mapped.fit.design.tr, entities, entry["provenance"]
            )
        self._derivatives.mean_image(open_dataset(entry["mean"]), entities, entry["provenance"])
        backdrop = self._backdrop(entry)
        self._backdrops |= {result["key"]: backdrop for result in results}
        maps = []
        if results:
            origin = FitOrigin(mapped.fit)
            voxels = mapped.voxels[origin.noisy]
            bucket = Bucket.of_file(entry["bucket"], voxels)
            for result, glt in zip(results, glts, strict=True):
                chosen = independent_rows(glt.weights)
                effects = np.column_stack([bucket.effect(glt.label, row) for row in chosen])
                test = bucket.tested(glt.label, as_f=result["test"] == "F")
                origin.remember(glt.weights[chosen], test)
                estimate = direct_estimate(
                    mapped.space, voxels, origin, glt.weights[chosen], effects
                )
                details = contrast_details(mapped.fit.design, glt.weights)
                maps += self._write(entry, result, estimate, test, details)
        methods = f"{entry['methods']} {fit_methods(mapped, self._settings['adjustments'])}"
        curves = [write_curve(self._derivatives, mapped, entry, curve) for curve in entry["curves"]]
        if "trials" in entry:
            methods += " " + write_trials(self._derivatives, entry, notes)
        data = open_dataset(entry["prepared"])
        diagnostics = partial(fit_parts.fit_parts, mapped, data, backdrop, entry["displacement"])
        identity = [fingerprint([entry["fit"], entry["prepared"]]), backdrop, entry["displacement"]]
        notes += filter(None, [whiteness_advice(mapped.fit, "--noise auto")])
        title = stem_of(entities)
        fitted = fit_line(mapped, self._settings["noise"])
        return Section(title, fitted, maps, notes, methods, backdrop, diagnostics, identity, curves)

    def _combination(self, combination: Fields, methods: str) -> Section:
        stem = stem_of(combination["entities"])
        inputs = [self._estimates.get(key) for key in combination["inputs"]]
        estimates = [estimate for estimate in inputs if estimate is not None]
        model = None
        if len(estimates) == len(inputs):
            masks = [read_mask(path, estimates[0].space, stem) for path in combination["masks"]]
            mask = np.all(masks, axis=0) if masks else None
            method = FixedEffects if combination["fixed_effects"] else LeastSquares
            model = method(estimates, np.array(combination["design"]), mask)
        if model is None or not len(model.voxels):
            note = "it is not written: its inputs have no voxel in common"
            log.warning("%s: %s", stem, note)
            return Section(stem, "", [], [note])
        backdrop = self._backdrops[combination["inputs"][0]]
        maps = []
        for result in combination["results"]:
            estimate = model.contrast(np.array(result["weights"]))
            test = tested(estimate, as_f=result["test"] == "F")
            maps += self._write(combination, result, estimate, test, [weights_line(result["rows"])])
            self._backdrops[result["key"]] = backdrop
        how = "fixed effects" if combination["fixed_effects"] else "least squares"
        fitted = f"combined from {counted(len(estimates), 'estimate')}, by {how}"
        return Section(stem, fitted, maps, (), methods, backdrop)

    def node(self, node: Fields) -> list[Section]:
        """Fit and write a higher node's models, and return its sections of the report.

        Models that differ only in their contrast have the same stem, and share a section.
        """
        by_stem: dict[str, Section] = {}
        for combination in node["combinations"]:
            section = self._combination(combination, node["methods"])
            earlier = by_stem.setdefault(section.title, section)
            if earlier is not section:
                earlier.maps = [*earlier.maps, *section.maps]
                earlier.warnings = [*earlier.warnings, *section.warnings]
        return [Section(node["title"], "", [], node["notes"]), *by_stem.values()]


def _excluded_sources(excluded: list[str], name: FileName, sidecar: Fields) -> set[str]:
    is_stale = set(excluded) & set(sidecar.get("Sources", ()))
    return {"runs that are now excluded"} if is_stale else set()


def publish(settings: dict[str, Any], fits: PathLike, *, out_dir: PathLike = ".") -> Written:
    """Write all of a subject's outputs, or none."""
    from nipype_reml.report.page import render

    root, subject = Path(settings["out_dir"]), f"sub-{settings['subject']}"
    with output_folder(out_dir) as folder:
        derivatives = Derivatives(root, folder.transaction, settings["recorded"])
        publisher = _Publisher(settings, derivatives)
        sections = [publisher.fit(entry) for entry in json.loads(Path(fits).read_bytes())]
        sections += [section for node in settings["nodes"] for section in publisher.node(node)]
        notes = list(settings["notes"])
        leftovers = leftover_warning(
            root / subject,
            derivatives.written,
            settings["recorded"],
            publisher.designs,
            partial(_excluded_sources, settings["excluded"]),
        )
        if leftovers:
            log.warning("%s", leftovers)
            notes.append(leftovers)
        report = root / settings["report"]
        cache = Path(settings["report_cache"])
        page = render(subject, sections, notes, cache, n_processes=settings["n_drawing"])
        folder.transaction.write(report, page)
        paths = [str(path) for path in (report, *derivatives.written)]
        folder.text("outputs", "outputs.json", json.dumps(paths))
    return folder.written


STAGE = Stage(
    "Publish",
    publish,
    (),
    outputs={"outputs": "a JSON list of the files written, the report first"},
    files={"settings": "the higher nodes, and where to write", "fits": "the list, from Collect"},
    required=("settings", "fits"),
)
