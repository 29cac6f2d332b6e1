"""Fit the group's models, and write all of their maps and the report, or none."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.sections import PROCEDURE, group_backdrop, group_section
from nipype_reml.bids.group.subject_table import SubjectTable
from nipype_reml.bids.inputs.names import SPATIAL, stem_of
from nipype_reml.bids.outputs.derivatives import Derivatives, describe_dataset
from nipype_reml.bids.outputs.provenance import leftover_warning, recorded_settings
from nipype_reml.bids.steps import report_name
from nipype_reml.errors import SUMMARY, InputError, about, collected_warnings, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import Section
from nipype_reml.report.page import render
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.group.group_maps import ContrastMaps, fit_stack
from nipype_reml.stages.group.stack import Stack

_PERMUTED = {"Tail": "two-sided", "PermutedStatistic": "least-squares t"}
_FIELDS_BY_STAT = {
    "p": {"Tail": "upper"},
    "q": {"Tail": "two-sided", "Procedure": "Benjamini-Hochberg"},
    "pVoxelFWE": _PERMUTED,
    "pClusterFWE": _PERMUTED,
}


def _model_fields(fit: GroupFitPlan, out_dir: Path) -> dict[str, Any]:
    model = fit.model
    fields: dict[str, Any] = {"Estimator": fit.method, "EstimatorDescription": fit.estimator}
    if model.node:
        fields |= {
            "Node": model.node.name,
            "NodeType": "meta" if model.node.fixed_effects else "glm",
        }
    fingerprints = [own.design.fingerprint for result in model.inputs for own in result.fits]
    return fields | {
        "Subjects": model.subjects,
        "LeftOut": model.left_out,
        "DesignMatrix": {name: values.tolist() for name, values in model.columns.items()},
        "Sources": [f"bids::{Path(str(files.effect)).relative_to(out_dir)}" for files in fit.files],
        "Designs": list(dict.fromkeys(fingerprints)),
    }


class _GroupWriter:
    def __init__(self, plan: GroupPlan, derivatives: Derivatives, scratch: Path | None) -> None:
        self._plan = plan
        self._derivatives = derivatives
        self._scratch = scratch
        self._workers = workers_for(plan.study.options)
        self._backdrops: dict[object, Backdrop] = {}
        self.subjects = SubjectTable(plan)
        self.designs: dict[str, set[str]] = {}

    def _write(self, fit: GroupFitPlan, results: Mapping[str, ContrastMaps]) -> None:
        model = fit.model
        shared = _model_fields(fit, self._plan.study.analysis.out_dir)
        self.designs.setdefault(stem_of(model.entities), set()).update(shared["Designs"])
        for label, result in results.items():
            name, rows, test = model.contrasts[label]
            dofs = [None if math.isinf(dof) else dof for dof in result.dof]
            fields: dict[str, Any] = {"Contrast": name, "Weights": rows, "Test": test}
            fields["DegreesOfFreedom"] = dofs if test == "F" else dofs[0]
            for stat, maps in result.images(f"{label}_"):
                entities = model.entities | {"contrast": label, "stat": stat}
                sidecar = fields | _FIELDS_BY_STAT.get(stat, {}) | shared
                self._derivatives.image(entities, "statmap", maps, sidecar)

    def fit(self, fit: GroupFitPlan) -> Section | None:
        title = fit.model.title
        permutations = self._plan.request.permutations
        contrasts = list(fit.contrasts.values())
        with about(title):
            stack = Stack(fit.files, fit.design, self._workers, self._scratch)
            maps, influence = fit_stack(stack, contrasts, fit.method, self._workers, permutations)
        self.subjects.add(fit, stack.standard_errors, influence)
        results = {}
        for (label, contrast), own in zip(fit.contrasts.items(), maps, strict=True):
            if len(own.voxels):
                results[label] = own
            else:
                log.warning(
                    "%s: %r is not written: too few subjects decide it", title, contrast.name
                )
        if not results:
            return None
        self._write(fit, results)
        log.log(SUMMARY, "group: %s: %s", title, fit.description)
        space = tuple(map(fit.model.entities.get, (*SPATIAL, "hemi")))
        if space not in self._backdrops:
            self._backdrops[space] = group_backdrop(self._plan, fit)
        return group_section(self._plan, fit, results, self._backdrops[space])


def run_group(plan: GroupPlan, scratch: Path | None = None) -> None:
    """The maps that are being fitted wait in ``scratch``, or else in TMPDIR."""
    study = plan.study
    analysis = study.analysis
    out_dir = analysis.out_dir
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    settings = (
        recorded_settings(analysis, study.model.nodes, study.options) | plan.request.recorded()
    )
    with Transaction() as transaction, collected_warnings() as warnings:
        derivatives = Derivatives(out_dir, transaction, settings)
        writer = _GroupWriter(plan, derivatives, scratch)
        sections = [section for section in map(writer.fit, plan.fits) if section]
        if not sections:
            raise InputError("no contrast could be tested")
        leftovers = leftover_warning(
            out_dir / "group", derivatives.written, settings, writer.designs
        )
        for warning in filter(None, [*writer.subjects.warnings(), leftovers]):
            log.warning("%s", warning)
        sections.insert(0, Section("the subjects", "", [], diagnostics=writer.subjects.html))
        page = render("Group", sections, plan.notes + warnings, procedure=PROCEDURE)
        # A call for another task or space replaces the first of these, and not the second.
        for name in dict.fromkeys(["group.html", report_name(analysis, "group")]):
            transaction.write(out_dir / name, page)
    describe_dataset(out_dir, analysis.bids_dir, analysis.derivatives)
    log.log(
        SUMMARY, "group: wrote %d files and %s", len(derivatives.written), out_dir / "group.html"
    )
