"""Fit the group's models, and write all of their maps and the report, or none."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype_reml.bids.group.earlier_results import StudyRecord
from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import describe_entities
from nipype_reml.bids.group.region_tables import Rows, write_regions
from nipype_reml.bids.group.report.methods import fdr_procedure
from nipype_reml.bids.group.report.sections import (
    group_backdrop,
    group_section,
    shared_entities,
    subjects_section,
)
from nipype_reml.bids.group.report.subject_table import SubjectTable
from nipype_reml.bids.inputs.names import SPATIAL, stem_of
from nipype_reml.bids.outputs.derivatives import (
    Derivatives,
    describe_dataset,
    dof_field,
    report_name,
)
from nipype_reml.bids.outputs.figure_files import write_figures
from nipype_reml.bids.outputs.provenance import StaleMaps
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.errors import SUMMARY, InputError, about, collected_warnings, counted, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import Section
from nipype_reml.report.markup import Hyperlink
from nipype_reml.report.methods import bibliography, methods_markdown
from nipype_reml.report.page import render
from nipype_reml.stages.group.group_contrasts import GroupContrast
from nipype_reml.stages.group.group_maps import (
    ContrastMaps,
    correct_family,
    fit_stack,
    why_untested,
)
from nipype_reml.stages.group.memory import group_budget
from nipype_reml.stages.group.permutations import ContrastToCorrect
from nipype_reml.stages.group.regions import RegionMeans
from nipype_reml.stages.group.stack import SubjectMaps
from nipype_reml.stages.products.clusters import CORRECTED_P

_PERMUTATION_STATS = {"permuted", "tfce", *CORRECTED_P.values()} - {"q"}
_TAILS = {0: "two-sided", 1: "upper", -1: "lower"}


def _family_fields(
    contrast: GroupContrast, result: ContrastMaps, n_hemispheres: int
) -> dict[str, Any]:
    """The sidecar's fields that say which tests a p is corrected over."""
    if n_hemispheres > 1:
        family = "both hemispheres"
    elif result.space.kind == "surface":
        family = "this hemisphere"
    elif result.space.kind == "grayordinates":
        family = "all grayordinates"
    else:
        family = "this map"
    return {"Tail": _TAILS[contrast.tail], "Family": family}


def _permutation_fields(result: ContrastMaps) -> dict[str, Any]:
    assert result.permuted
    relabellings = {}
    for scheme, null in result.permuted.null.items():
        relabellings[scheme] = {"Count": null.n_relabellings, "Complete": null.is_complete}
    threshold = result.permuted.threshold if "pClusterFWE" in result.values else None
    return {
        "PermutedStatistic": "t, or the root of F, by least squares with the null model's weights",
        "Relabellings": relabellings,
        "ClusterFormingHeight": threshold,
    }


def _model_fields(plan: GroupPlan, fit: GroupFitPlan, design: GroupDesign) -> dict[str, Any]:
    """``design`` is the one that was fitted, with any weights of the subjects."""
    model = fit.model
    fields: dict[str, Any] = {"Estimator": fit.method, "EstimatorDescription": fit.estimator}
    if model.node:
        fields["Node"] = model.node.name
        fields["NodeType"] = "meta" if model.node.fixed_effects else "glm"
    if plan.blocks:
        fields["Blocks"] = [plan.blocks[subject] for subject in model.subjects]
    weights = design.subject_weights
    if weights is not None:
        fields["SubjectWeights"] = dict(zip(design.subjects.labels, weights.tolist(), strict=True))
    sources = []
    fingerprints = []
    for subject_map in model.maps:
        sources.append(f"bids::{subject_map.path.relative_to(plan.cohort.analysis.out_dir)}")
        fingerprints += subject_map.designs
    return fields | {
        "Subjects": model.subjects,
        "LeftOut": model.left_out,
        "DesignMatrix": {name: values.tolist() for name, values in model.columns.items()},
        "Sources": sources,
        "Designs": list(dict.fromkeys(fingerprints)),
        "Settings": fit.settings,
    }


class _GroupWriter:
    def __init__(self, plan: GroupPlan, derivatives: Derivatives, scratch: Path | None) -> None:
        self._plan = plan
        self._derivatives = derivatives
        self._scratch = scratch
        self._budget = group_budget(plan.cohort.options, plan.permutations is not None)
        self._workers = self._budget.workers
        self._backdrops: dict[object, Backdrop] = {}
        self.subjects = SubjectTable(plan)
        self.study_record = StudyRecord(plan)
        self.stale_maps = StaleMaps()
        self.warnings_in_sections: set[str] = set()  # the page shows these beside their maps

    def _write(
        self,
        fit: GroupFitPlan,
        label: str,
        tested: ContrastToCorrect,
        result: ContrastMaps,
        n_hemispheres: int,
    ) -> None:
        """Write a contrast's maps and cluster table. ``n_hemispheres`` is its family's size."""
        model = fit.model
        shared = _model_fields(self._plan, fit, tested.stack.design)
        shared["Study"] = self.study_record.digests(model.entities)
        self.stale_maps.add(model.entities, fit.settings, shared["Designs"])
        name, rows, _ = model.contrasts[label]
        test = tested.contrast.test
        fields = {"Contrast": name, "Weights": rows, "Test": test} | dof_field(test, result.dof)
        inflation = fit.inflations[label]
        if inflation:
            fields["VarianceInflation"] = round(inflation.factor, 2)
        entities = model.entities | {"contrast": label}
        clusters = result.clusters

        def more_fields(stat: str) -> dict[str, Any]:
            family = _family_fields(tested.contrast, result, n_hemispheres)
            if stat == "q":
                return family | shared
            if stat in _PERMUTATION_STATS:
                return family | _permutation_fields(result) | shared
            if clusters and stat in ("thresholded", "clusters"):
                return {"Threshold": clusters.criterion} | shared
            return shared

        self._derivatives.statmaps(entities, result.images(f"{label}_"), fields, more_fields)
        if clusters:
            fields = {"Atlas": fit.atlas.name} if fit.atlas else {}
            self._derivatives.clusters(entities, clusters, fields | {"Settings": fit.settings})

    def _read_maps(self, fit: GroupFitPlan) -> SubjectMaps:
        with about(fit.model.title):
            stack = SubjectMaps(
                fit.files,
                fit.design,
                self._budget,
                self._scratch,
                fit.model.subjects,
                fit.mask.shared if fit.mask else None,
                self._plan.options.weigh_subjects,
            )
            if fit.mask and not len(stack.voxels):
                raise InputError(
                    f"too few subjects have data anywhere in {fit.mask.name}. Check the mask, "
                    "or lower --min-coverage"
                )
        return stack

    def _fit(
        self, fit: GroupFitPlan, stack: SubjectMaps
    ) -> dict[str, tuple[ContrastToCorrect, ContrastMaps]]:
        """Fit one model. Returns, by label, the contrasts that could be tested in some voxel."""
        model = fit.model
        atlas = fit.atlas.shared if fit.atlas else None
        with about(model.title):
            contrasts = list(fit.contrasts.values())
            maps, influence = fit_stack(stack, contrasts, fit.method, self._workers)
        self.subjects.add(fit, stack, influence)
        results = {}
        for (label, contrast), contrast_maps in zip(fit.contrasts.items(), maps, strict=True):
            if not len(contrast_maps.voxels):
                reason = why_untested(fit.design, fit.method)
                log.warning("%s: %r is not written: %s", model.title, contrast.name, reason)
                continue
            name = model.stem(label)
            for sentence in contrast_maps.cautions:
                log.warning("%s: %s", name, sentence)
                if contrast.test != "pass":
                    self.warnings_in_sections.add(f"{name}: {sentence}")
            tested = ContrastToCorrect(
                stack, contrast, fit.method, contrast_maps.voxels, fit.geometry, atlas
            )
            results[label] = tested, contrast_maps
        return results

    def _section(
        self,
        fit: GroupFitPlan,
        results: Mapping[str, ContrastMaps],
        region_tests: Mapping[str, Rows],
    ) -> Section:
        log.log(SUMMARY, "group: %s: %s", fit.model.title, fit.description)
        space = tuple(map(fit.model.entities.get, (*SPATIAL, "hemi")))
        if space not in self._backdrops:
            self._backdrops[space] = group_backdrop(self._plan, fit)
        return group_section(self._plan, fit, results, region_tests, self._backdrops[space])

    def _correct_and_write(
        self, label: str, fitted: Mapping[GroupFitPlan, tuple[ContrastToCorrect, ContrastMaps]]
    ) -> dict[GroupFitPlan, ContrastMaps]:
        """Correct one contrast over the hemispheres in which it was ``fitted``, and write it."""
        first_fit = next(iter(fitted))
        members = list(fitted.values())
        if first_fit.contrasts[label].test == "pass":
            all_maps = [maps for _, maps in members]
        else:
            name = stem_of(first_fit.model.family_entities | {"contrast": label})
            all_maps = correct_family(name, members, self._plan.permutations, self._workers)
        results = dict(zip(fitted, all_maps, strict=True))
        for fit, (tested, _) in fitted.items():
            self._write(fit, label, tested, results[fit], len(fitted))
        return results

    def fit_family(self, family: Sequence[GroupFitPlan]) -> list[Section]:
        """Fit, correct and write one model, in both hemispheres if it has two."""
        stacks = {fit: self._read_maps(fit) for fit in family}
        by_label: dict[str, dict[GroupFitPlan, tuple[ContrastToCorrect, ContrastMaps]]] = {}
        for fit, stack in stacks.items():
            for label, fitted in self._fit(fit, stack).items():
                by_label.setdefault(label, {})[fit] = fitted

        region_means = {}
        for fit, stack in stacks.items():
            if fit.atlas:
                atlas = fit.atlas
                region_means[fit] = RegionMeans(stack, atlas.names, atlas.for_input, fit.method)
        region_tests = write_regions(self._derivatives, region_means)

        results: dict[GroupFitPlan, dict[str, ContrastMaps]] = {fit: {} for fit in family}
        for label in list(by_label):
            # Popping frees each contrast's uncorrected maps as soon as it is written.
            for fit, maps in self._correct_and_write(label, by_label.pop(label)).items():
                results[fit][label] = maps
        sections = []
        for fit in family:
            if results[fit]:
                sections.append(self._section(fit, results[fit], region_tests.get(fit, {})))
        return sections


def _subtitle(plan: GroupPlan) -> str:
    subjects = counted(len(plan.tested_subjects()), "subject")
    entities = describe_entities(shared_entities(plan))
    return f"{subjects}, {entities}." if entities else f"{subjects}."


def _page(
    plan: GroupPlan, derivatives: Derivatives, sections: Sequence[Section], warnings: Sequence[str]
) -> bytes:
    """Write the methods and their bibliography, and return the page, which links to them."""
    methods = Path(plan.folder, report_name(plan.cohort.entities, "methods")).with_suffix(".md")
    references = methods.with_suffix(".bib")
    derivatives.file(methods, methods_markdown(sections).encode(errors="replace"))
    derivatives.file(references, bibliography(sections).encode())
    links = [
        Hyperlink("These methods as Markdown", methods.as_posix()),
        Hyperlink("Their references as BibTeX", references.as_posix()),
    ]
    is_by_fdr = not plan.permutations or plan.permutations.correction == "fdr"
    procedure = fdr_procedure(plan) if is_by_fdr else ""
    title = f"Group: {plan.options.name}" if plan.options.name else "Group"
    subtitle = _subtitle(plan)
    return render(title, sections, warnings, procedure=procedure, subtitle=subtitle, links=links)


def run_group(plan: GroupPlan, scratch: Path | None = None) -> None:
    """Run the group level. Temporary files go in ``scratch``, or else in TMPDIR."""
    analysis = plan.cohort.analysis
    out_dir = analysis.out_dir
    report = out_dir / f"{plan.folder}.html"
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    failures = [f"task {task} is not tested: {error}" for task, error in plan.failures.items()]
    with Transaction() as transaction, collected_warnings() as warnings:
        derivatives = Derivatives(out_dir, transaction, plan.folder)
        writer = _GroupWriter(plan, derivatives, scratch)
        sections = []
        for family in plan.families():
            sections += writer.fit_family(family)
        if not sections:
            raise InputError("no contrast could be tested")
        stale_warning = writer.stale_maps.warning(
            out_dir / plan.folder, derivatives.written, writer.study_record.changes
        )
        for warning in writer.subjects.warnings():
            log.warning("%s", warning)
        if stale_warning:
            log.warning("%s", stale_warning)
        sections.insert(0, subjects_section(plan, writer.subjects))
        general_warnings = [text for text in warnings if text not in writer.warnings_in_sections]
        page = _page(plan, derivatives, sections, failures + general_warnings + plan.notes)
        # A call for another task or space replaces the first of these, and not the second.
        specific_name = report_name(plan.cohort.entities, plan.folder)
        for name in dict.fromkeys([report.name, specific_name]):
            transaction.write(out_dir / name, page)
        if analysis.figures:
            write_figures(derivatives, sections, out_dir / specific_name)
    describe_dataset(out_dir, analysis.bids_dir, plan.cohort.derivatives)
    log.log(SUMMARY, "group: wrote %d files and %s", len(derivatives.written), report)
