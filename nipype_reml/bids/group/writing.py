"""Fit the group's models, and write all of their maps and the report, or none."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype_reml.bids.group.earlier_results import StudyRecord
from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.region_tables import write_regions
from nipype_reml.bids.group.report.sections import PROCEDURE, group_backdrop, group_section
from nipype_reml.bids.group.report.subject_table import SubjectTable
from nipype_reml.bids.inputs.names import SPATIAL, stem_of
from nipype_reml.bids.outputs.derivatives import (
    Derivatives,
    describe_dataset,
    dof_field,
    report_name,
)
from nipype_reml.bids.outputs.provenance import Leftovers
from nipype_reml.errors import SUMMARY, InputError, about, collected_warnings, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import Section
from nipype_reml.report.page import render
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.group.group_maps import ContrastMaps, corrected, fit_stack, why_untested
from nipype_reml.stages.group.permutations import Tested
from nipype_reml.stages.group.regions import RegionMeans
from nipype_reml.stages.group.stack import Stack
from nipype_reml.stages.products.clusters import CORRECTED_P

_FROM_PERMUTATIONS = {"permuted", "tfce", *CORRECTED_P.values()} - {"q"}


def _permutation_fields(result: ContrastMaps, n_hemispheres: int) -> dict[str, Any]:
    assert result.permuted
    alone = {"surface": "this hemisphere", "grayordinates": "all grayordinates"}
    family = "both hemispheres" if n_hemispheres > 1 else alone.get(result.space.kind, "this map")
    threshold = result.permuted.threshold if "pClusterFWE" in result.values else None
    return {
        "Tail": "two-sided",
        "PermutedStatistic": "t, or the root of F, by least squares with the null model's weights",
        "Relabellings": {
            scheme: {"Count": null.n_relabellings, "Complete": null.is_complete}
            for scheme, null in result.permuted.null.items()
        },
        "Family": family,
        "ClusterFormingHeight": threshold,
    }


def _model_fields(fit: GroupFitPlan, out_dir: Path) -> dict[str, Any]:
    model = fit.model
    fields: dict[str, Any] = {"Estimator": fit.method, "EstimatorDescription": fit.estimator}
    if model.node:
        fields |= {
            "Node": model.node.name,
            "NodeType": "meta" if model.node.fixed_effects else "glm",
        }
    fingerprints = [fingerprint for own in model.maps for fingerprint in own.designs]
    return fields | {
        "Subjects": model.subjects,
        "LeftOut": model.left_out,
        "DesignMatrix": {name: values.tolist() for name, values in model.columns.items()},
        "Sources": [f"bids::{own.path.relative_to(out_dir)}" for own in model.maps],
        "Designs": list(dict.fromkeys(fingerprints)),
        "Settings": fit.settings,
    }


class _GroupWriter:
    def __init__(self, plan: GroupPlan, derivatives: Derivatives, scratch: Path | None) -> None:
        self._plan = plan
        self._derivatives = derivatives
        self._scratch = scratch
        self._workers = workers_for(plan.cohort.options)
        self._backdrops: dict[object, Backdrop] = {}
        self._region_tests: dict[GroupFitPlan, dict[str, list[list[str]]]] = {}
        self.subjects = SubjectTable(plan)
        self.study_record = StudyRecord(plan)
        self.leftovers = Leftovers()

    def _write(
        self, fit: GroupFitPlan, label: str, result: ContrastMaps, n_hemispheres: int
    ) -> None:
        """Write a contrast's maps and cluster table. ``n_hemispheres`` is its family's size."""
        model = fit.model
        shared = _model_fields(fit, self._plan.cohort.analysis.out_dir)
        shared["Study"] = self.study_record.of(model.entities)
        self.leftovers.add(model.entities, fit.settings, shared["Designs"])
        name, rows, test = model.contrasts[label]
        fields = {"Contrast": name, "Weights": rows, "Test": test} | dof_field(test, result.dof)
        entities = model.entities | {"contrast": label}
        clusters = result.clusters

        def more_fields(stat: str) -> dict[str, Any]:
            if stat in _FROM_PERMUTATIONS:
                return _permutation_fields(result, n_hemispheres) | shared
            if clusters and stat in ("thresholded", "clusters"):
                return {"Threshold": clusters.criterion} | shared
            return shared

        self._derivatives.statmaps(entities, result.images(f"{label}_"), fields, more_fields)
        if clusters:
            fields = {"Atlas": fit.atlas.path.name} if fit.atlas else {}
            self._derivatives.clusters(entities, clusters, fields | {"Settings": fit.settings})

    def _fit(self, fit: GroupFitPlan) -> dict[str, tuple[Tested, ContrastMaps]]:
        """Fit one model. Returns, by label, the contrasts that could be tested in some voxel."""
        model = fit.model
        region = fit.mask.is_inside if fit.mask else None
        atlas = fit.atlas.atlas if fit.atlas else None
        with about(model.title):
            stack = Stack(
                fit.files, fit.design, self._workers, self._scratch, model.subjects, region
            )
            if fit.mask and not len(stack.voxels):
                raise InputError(f"too few subjects have an estimate anywhere in {fit.mask.path}")
            contrasts = list(fit.contrasts.values())
            maps, influence = fit_stack(stack, contrasts, fit.method, self._workers)
        self.subjects.add(fit, stack.standard_errors, influence)
        if atlas:
            means = RegionMeans(stack, atlas, fit.method)
            self._region_tests[fit] = write_regions(self._derivatives, fit, means)
        results = {}
        for (label, contrast), contrast_maps in zip(fit.contrasts.items(), maps, strict=True):
            if not len(contrast_maps.voxels):
                reason = why_untested(fit.method)
                log.warning("%s: %r is not written: %s", model.title, contrast.name, reason)
                continue
            for sentence in contrast_maps.cautions:
                log.warning("%s: %s", stem_of(model.entities | {"contrast": label}), sentence)
            tested = Tested(
                stack, contrast.rows, fit.method, contrast_maps.voxels, fit.geometry, atlas
            )
            results[label] = tested, contrast_maps
        return results

    def _section(self, fit: GroupFitPlan, results: Mapping[str, ContrastMaps]) -> Section:
        log.log(SUMMARY, "group: %s: %s", fit.model.title, fit.description)
        space = tuple(map(fit.model.entities.get, (*SPATIAL, "hemi")))
        if space not in self._backdrops:
            self._backdrops[space] = group_backdrop(self._plan, fit)
        region_tests = self._region_tests.pop(fit, {})
        return group_section(self._plan, fit, results, region_tests, self._backdrops[space])

    def fit_family(self, family: Sequence[GroupFitPlan]) -> list[Section]:
        """Fit, correct and write one model, in both hemispheres if it has two."""
        fitted = {fit: self._fit(fit) for fit in family}
        results: dict[GroupFitPlan, dict[str, ContrastMaps]] = {fit: {} for fit in family}
        for label in dict.fromkeys(label for by_label in fitted.values() for label in by_label):
            fits = [fit for fit in family if label in fitted[fit]]
            members = [fitted[fit][label] for fit in fits]
            maps = [contrast_maps for _, contrast_maps in members]
            if fits[0].contrasts[label].test != "pass":
                name = stem_of(fits[0].model.family_entities | {"contrast": label})
                maps = corrected(name, members, self._plan.permutations, self._workers)
            for fit, contrast_maps in zip(fits, maps, strict=True):
                self._write(fit, label, contrast_maps, len(fits))
                results[fit][label] = contrast_maps
        return [self._section(fit, by_label) for fit, by_label in results.items() if by_label]


def run_group(plan: GroupPlan, scratch: Path | None = None) -> None:
    """Run the group level. Temporary files go in ``scratch``, or else in TMPDIR."""
    analysis = plan.cohort.analysis
    out_dir = analysis.out_dir
    report = out_dir / f"{plan.folder}.html"
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    failures = [f"task {task} is not tested: {fault}" for task, fault in plan.failures.items()]
    with Transaction() as transaction, collected_warnings() as warnings:
        derivatives = Derivatives(out_dir, transaction, plan.folder)
        writer = _GroupWriter(plan, derivatives, scratch)
        sections = [section for family in plan.families() for section in writer.fit_family(family)]
        if not sections:
            raise InputError("no contrast could be tested")
        leftovers = writer.leftovers.warning(
            out_dir / plan.folder, derivatives.written, writer.study_record.changes
        )
        for warning in filter(None, [*writer.subjects.warnings(), leftovers]):
            log.warning("%s", warning)
        sections.insert(0, Section("the subjects", "", [], diagnostics=writer.subjects.html))
        permutations = plan.permutations
        is_by_fdr = not permutations or permutations.correction == "fdr"
        procedure = PROCEDURE if is_by_fdr else ""
        title = f"Group: {plan.options.name}" if plan.options.name else "Group"
        page = render(title, sections, failures + plan.notes + warnings, procedure=procedure)
        # A call for another task or space replaces the first of these, and not the second.
        for name in dict.fromkeys([report.name, report_name(plan.cohort.entities, plan.folder)]):
            transaction.write(out_dir / name, page)
    describe_dataset(out_dir, analysis.bids_dir, plan.cohort.derivatives)
    log.log(SUMMARY, "group: wrote %d files and %s", len(derivatives.written), report)
