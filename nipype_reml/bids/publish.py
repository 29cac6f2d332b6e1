"""Publish: test a subject's contrasts, combine their fits, and write the maps and the report."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.bids.inputs.names import Entities, FileName
from nipype_reml.bids.inputs.regions import geometry_of, grid_key
from nipype_reml.bids.inputs.user_files import names_table
from nipype_reml.bids.outputs.derivatives import Derivatives, described, report_name
from nipype_reml.bids.outputs.figure_files import write_figures
from nipype_reml.bids.outputs.methods_paragraph import combination_methods, exclusion_methods
from nipype_reml.bids.outputs.provenance import Settings, StaleMaps, exclusion_rules, own_files
from nipype_reml.bids.outputs.series import write_curves, write_trials
from nipype_reml.bids.outputs.sidecars import contrast_fields, model_fields
from nipype_reml.bids.outputs.subject_page import SubjectPage
from nipype_reml.bids.plan.records import Combination, PlannedContrast, PlannedFit, SubjectPlan
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.sharing import publishing_bytes
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.combine import (
    Estimate,
    FixedEffects,
    LeastSquares,
    first_level_estimates,
    result_of,
    rows_of,
)
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt
from nipype_reml.engine.glm.fitted import whiteness_advice
from nipype_reml.engine.glm.timing import ShiftOption
from nipype_reml.engine.stats.tails import p_and_z
from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import ROUTINE, counted, log, muted
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import read_mask
from nipype_reml.io.regions import Atlas, read_atlas
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.options.fit import Options
from nipype_reml.options.study import Analysis
from nipype_reml.report.content import (
    Section,
    StatMap,
    contrast_details,
    first_level_map,
    fit_line,
    fit_methods,
    weights_and_facts,
)
from nipype_reml.report.remlfit_report import noise_adjustments
from nipype_reml.stages.cache.records import read_record
from nipype_reml.stages.cache.tracking import fingerprint
from nipype_reml.stages.combine_runs import on_grid
from nipype_reml.stages.data.memory import saved_record_bytes, workers_for
from nipype_reml.stages.definition.stage import (
    PathLike,
    Stage,
    Written,
    output_folder,
    value_input,
)
from nipype_reml.stages.group.regions import MEAN_COLUMNS, mean_rows
from nipype_reml.stages.products.clusters import LEAST_SIZE, first_level_clusters
from nipype_reml.stages.products.contrast_tests import GLT_PREFIX

FitFiles = Mapping[str, Path]  # what the stages wrote for one fit, by the roles of `fit_steps`


@dataclass(frozen=True, repr=False, eq=False)
class Publication:
    """A subject's plan, with all that publishing needs of the study.

    The sidecars record ``settings`` and ``dataset_nodes``. ``notes`` are warnings for the
    ``report``. Up to ``n_drawing`` processes draw its figures, which are kept in ``report_cache``.
    """

    plan: SubjectPlan
    analysis: Analysis
    options: Options
    settings: Settings
    dataset_nodes: list[str]
    notes: list[str]
    report: Path
    report_cache: Path
    n_drawing: int

    @classmethod
    def of(cls, study: Study, plan: SubjectPlan, work: Path) -> "Publication":
        notes = [*study.notes, *plan.notes, *plan.failures]
        dataset_nodes = [node.name for node in study.model.nodes if node.level == "Dataset"]
        return cls(
            plan=plan,
            analysis=study.analysis,
            options=study.options,
            settings=study.settings,
            dataset_nodes=dataset_nodes,
            notes=notes,
            report=study.analysis.out_dir / report_name(study.entities, f"sub-{plan.subject}"),
            report_cache=work / "report",
            n_drawing=study.n_drawing,
        )


def stage_warnings(files: FitFiles) -> list[str]:
    """The warnings of the stages that made a fit's files."""
    warnings: list[str] = []
    for folder in dict.fromkeys(path.parent for path in files.values()):
        warnings += read_record(folder).get("warnings", ())
    return warnings


class _Publisher:
    """Writes one subject's results in the order of the plan, and keeps them for higher levels."""

    def __init__(self, publication: Publication, derivatives: Derivatives) -> None:
        self._publication = publication
        self._plan = publication.plan
        self._derivatives = derivatives
        self._estimates: dict[str, tuple[Space, Estimate]] = {}  # by the results' keys
        self._page = SubjectPage(self._plan)
        self._checksums: dict[PlannedFit, str] = {}  # of the prepared data
        self._timings: dict[PlannedFit, Settings | None] = {}
        self._atlases: dict[tuple[Path, str], Atlas] = {}
        self._geometries: dict[PlannedFit, Geometry] = {}
        self.leftovers = StaleMaps()

    def _fields(self, model: PlannedFit | Combination, fits: Sequence[PlannedFit]) -> Settings:
        """What every sidecar of a model records."""
        fields = model_fields(model, fits, self._plan, self._publication.settings)
        fields["DataChecksums"] = [self._checksums[fit] for fit in fits]
        fields["OnsetTiming"] = [self._timings[fit] for fit in fits]
        files = own_files(self._publication.analysis, fits)
        if files:
            fields["OwnFiles"] = files
        self.leftovers.add(model.group.name_parts, fields["Settings"], fields["Designs"])
        return fields

    def _contrast_fields(
        self, result: PlannedContrast, model: PlannedFit | Combination
    ) -> Settings:
        publication = self._publication
        return contrast_fields(result, model, publication.analysis, publication.dataset_nodes)

    def _atlas(self, path: Path, space: Space) -> Atlas:
        key = path, grid_key(space)
        if key not in self._atlases:
            with muted():  # the plan has given its warnings
                self._atlases[key] = read_atlas(path, names_table(path), space)
        return self._atlases[key]

    def _geometry(self, fit: PlannedFit, space: Space) -> Geometry:
        if fit not in self._geometries:
            self._geometries[fit] = geometry_of(fit.runs[0], space, fit.meshes)
        return self._geometries[fit]

    def _write_region_means(
        self, entities: Entities, atlas: Atlas, voxels: Ints, effect: Floats, fields: Settings
    ) -> None:
        rows = mean_rows(atlas.names, *atlas.means(voxels, effect))
        sidecar = described(MEAN_COLUMNS) | fields
        self._derivatives.table(entities, "regions", [list(MEAN_COLUMNS), *rows], sidecar)

    def _write_contrast(
        self,
        result: PlannedContrast,
        space: Space,
        estimate: Estimate,
        tested: ContrastResult,
        fields: Settings,
    ) -> StatMap | None:
        """Write one contrast's maps and tables. Returns its map for the report, if it is tested."""
        self._estimates[result.key] = space, estimate
        voxels = estimate.voxels
        test = result.contrast.test
        first_fit = result.fits[0]
        entities = result.group.name_parts | {"contrast": result.label}
        by_stat = {}
        if tested.effect is not None and tested.variance is not None:
            by_stat = {"effect": tested.effect, "variance": tested.variance}
        if test != "pass":
            p, z = p_and_z(tested.statistic, tested.null)
            by_stat |= {test: tested.statistic, "z": z, "p": p}
        self._derivatives.contrast(entities, space, voxels, by_stat, tested.null, fields)
        if test == "F":
            self._derivatives.contrast_rows(entities, space, voxels, *rows_of(estimate), fields)

        atlas = None
        table_fields: Settings = {"Settings": fields["Settings"]}
        if first_fit.atlas:
            atlas = self._atlas(first_fit.atlas, space)
            table_fields["Atlas"] = first_fit.atlas.name
        if atlas and tested.effect is not None:
            self._write_region_means(entities, atlas, voxels, tested.effect, table_fields)
        if test == "pass":
            return None
        geometry = self._geometry(first_fit, space)
        clusters = first_level_clusters(tested, by_stat["z"], voxels, geometry, atlas=atlas)
        cluster_fields = table_fields | {"Procedure": "AFNI's adaptive"}
        if space.has_neighbours:
            cluster_fields["LeastSize"] = LEAST_SIZE
        self._derivatives.clusters(entities, clusters, cluster_fields)
        stat_map = first_level_map(result.contrast.name, space, voxels, tested, clusters)
        return self._page.completed(stat_map._replace(atlas=atlas), result)

    def _test_contrasts(
        self, fit: PlannedFit, mapped: MappedFit, fields: Settings
    ) -> list[StatMap]:
        contrasts = [(result.weights, result.contrast.test == "F") for result in fit.results]
        workers = workers_for(self._publication.options)
        tests = first_level_estimates(mapped.fit, mapped.voxels, contrasts, workers)
        maps = []
        for result, (estimate, tested) in zip(fit.results, tests, strict=True):
            sidecar = self._contrast_fields(result, fit) | fields
            stat_map = self._write_contrast(result, mapped.space, estimate, tested, sidecar)
            if stat_map:
                details = contrast_details(mapped.fit.design, result.weights)
                maps.append(stat_map._replace(details=details))
        return maps

    def _methods(self, fit: PlannedFit, mapped: MappedFit) -> str:
        rules = exclusion_rules(self._publication.analysis)
        sentences = [
            exclusion_methods(rules.items(), self._plan.excluded),
            fit.methods,
            fit_methods(mapped, noise_adjustments(self._publication.options)),
        ]
        return " ".join(filter(None, sentences))

    def _fit_fields(self, fit: PlannedFit, mapped: MappedFit, data: Dataset) -> Settings:
        """What every sidecar of a first-level fit records. Its noise findings are also logged."""
        assert data.by_voxel
        self._checksums[fit] = f"{data.by_voxel.table.checksum:08x}"
        self._timings[fit] = mapped.timing.for_sidecar() if mapped.timing else None
        fields = self._fields(fit, [fit])
        findings = mapped.fit.noise.model.findings
        if findings:
            fields["NoiseFindings"] = findings.for_sidecar()
            for allowance in findings.allowances():
                log.log(ROUTINE, "%s: %s", fit.group.stem, allowance)
        return fields

    def fit(self, fit: PlannedFit, files: FitFiles) -> Section:
        """Write the outputs of one first-level fit, and return its section of the report."""
        from nipype_reml.report import fit_parts

        options, derivatives = self._publication.options, self._derivatives
        stem, entities = fit.group.stem, fit.group.name_parts
        bytes_per_fit = saved_record_bytes(options) // len(self._plan.fits)
        mapped = read_fit(files["fit"], bytes_per_fit)
        data = open_dataset(files["prepared"])
        fields = self._fit_fields(fit, mapped, data)
        shift = ShiftOption("--shift-onsets ", self._publication.analysis.shift_onsets or 0)
        warnings = [*mapped.timing_warnings(shift), *mapped.ignored.warnings("--noise auto")]
        for warning in warnings:
            log.warning("%s: %s", stem, warning)
        notes = [*warnings, *fit.notes, *stage_warnings(files)]
        backdrop = self._page.add_fit(fit, mapped, data, files["mean"])

        glts = [Glt(GLT_PREFIX + result.label, result.weights) for result in fit.results]
        derivatives.fit(mapped, glts, entities, fields, notes)
        if fit.writes_residuals:
            residuals = open_dataset(files["residuals"])
            derivatives.residuals(residuals, mapped.fit.design.tr, entities, fields)
        derivatives.mean_image(open_dataset(files["mean"]), entities, fields)
        maps = self._test_contrasts(fit, mapped, fields)
        curves = write_curves(derivatives, fit, mapped, fields)
        methods = self._methods(fit, mapped)
        lsa_or_lss = self._publication.analysis.trials
        if lsa_or_lss:
            sentence = write_trials(derivatives, fit, files["trials"], lsa_or_lss, fields, notes)
            methods += " " + sentence

        displacement = [None if np.isnan(mm) else mm for mm in fit.displacement.tolist()]
        diagnostics = partial(
            fit_parts.fit_parts, mapped, data, backdrop, displacement, fit.conditions
        )
        # The cached diagnostic figures are reused while none of these changes.
        data_fingerprint = fingerprint([files["fit"], files["prepared"]])
        identity = [data_fingerprint, backdrop, displacement, fit.conditions]
        advice = whiteness_advice(mapped.fit, "--noise auto")
        if advice:
            notes.append(advice)
        summary = fit_line(mapped, options.noise)
        return Section(
            stem, summary, maps, notes, methods, backdrop, diagnostics, identity, curves, stem
        )

    def _model(self, combination: Combination, space: Space) -> FixedEffects | LeastSquares:
        estimates = []
        for result in combination.inputs:
            own_space, estimate = self._estimates[result.key]
            estimates.append(on_grid(estimate, own_space, space, "the first estimate"))
        mask = np.ones(space.size, bool)
        for path in combination.masks:
            mask &= read_mask(path, space, combination.group.stem)
        method = FixedEffects if combination.fixed_effects else LeastSquares
        return method(estimates, combination.design, mask)

    def _combination(self, combination: Combination, methods: str) -> Section:
        stem, first = combination.group.stem, combination.inputs[0]
        model = None
        if all(result.key in self._estimates for result in combination.inputs):
            space, _ = self._estimates[first.key]
            model = self._model(combination, space)
        if model is None or not len(model.voxels):
            note = "no maps are written, because the estimates to combine have no voxel in common"
            log.warning("%s: %s", stem, note)
            return Section(stem, "", [], [note])

        fields = self._fields(combination, combination.results[0].fits)
        maps = []
        for result in combination.results:
            estimate = model.contrast(result.weights)
            tested = result_of(estimate, as_f=result.contrast.test == "F")
            sidecar = self._contrast_fields(result, combination) | fields
            stat_map = self._write_contrast(result, space, estimate, tested, sidecar)
            if stat_map:
                details = weights_and_facts(result.contrast.rows, None)
                maps.append(stat_map._replace(details=details))
        estimates = counted(len(combination.inputs), "estimate")
        summary = f"combined from {estimates}, by {combination.method}"
        return Section(stem, summary, maps, (), methods, self._page.backdrop_of(first.fits[0]))

    def higher_nodes(self) -> list[Section]:
        """Fit and write the models above the Run level, and return their sections of the report.

        Models that differ only in their contrast have the same stem, and share a section.
        """
        sections = []
        for node in self._plan.nodes:
            combinations = [model for model in self._plan.combinations if model.node is node]
            notes = list(dict.fromkeys(self._plan.node_notes.get(node.name, ())))
            if not (combinations or notes):
                continue
            fixed_effects = {model.fixed_effects for model in combinations}
            methods = combination_methods(node.level, fixed_effects)
            by_stem: dict[str, Section] = {}
            for combination in combinations:
                section = self._combination(combination, methods)
                earlier = by_stem.setdefault(section.title, section)
                if earlier is not section:
                    earlier.maps = [*earlier.maps, *section.maps]
                    earlier.warnings = [*earlier.warnings, *section.warnings]
            sections.append(Section(f"{node.level} level: {node.name}", "", [], notes))
            sections += by_stem.values()
        return sections


def _excluded_sources(plan: SubjectPlan, name: FileName, sidecar: Mapping[str, Any]) -> set[str]:
    """Why an older map is out of date, if it was made from a run that is now excluded."""
    for run in plan.excluded:
        if run.uri in sidecar.get("Sources", ()):
            return {"runs that are now excluded"}
    return set()


def publish(publication: Publication, files_by_fit: Sequence[FitFiles]) -> list[Path]:
    """Write all of a subject's outputs, or none. Returns their paths, the report's first."""
    from nipype_reml.report.page import render

    plan, analysis = publication.plan, publication.analysis
    subject = f"sub-{plan.subject}"
    with serial_blas(), Transaction() as transaction:
        derivatives = Derivatives(analysis.out_dir, transaction)
        publisher = _Publisher(publication, derivatives)
        sections = []
        for fit, files in zip(plan.fits, files_by_fit, strict=True):
            sections.append(publisher.fit(fit, files))
        sections += publisher.higher_nodes()
        notes = list(publication.notes)
        leftovers = publisher.leftovers.warning(
            analysis.out_dir / subject, derivatives.written, partial(_excluded_sources, plan)
        )
        if leftovers:
            log.warning("%s", leftovers)
            notes.append(leftovers)
        cache, n_drawing = publication.report_cache, publication.n_drawing
        page = render(subject, sections, notes, cache, n_processes=n_drawing)
        transaction.write(publication.report, page)
        if analysis.figures:
            write_figures(derivatives, sections, publication.report)
    return [publication.report, *derivatives.written]


def publish_in_workflow(
    publication: Publication,
    roles: Sequence[Sequence[str]],
    files: Sequence[PathLike],
    *,
    out_dir: PathLike = ".",
) -> Written:
    """Write all of a subject's outputs, or none."""
    paths = map(Path, files)
    files_by_fit = []
    for roles_of_fit in roles:
        files_by_fit.append({role: next(paths) for role in roles_of_fit})
    written = publish(publication, files_by_fit)
    with output_folder(out_dir) as folder:
        folder.text("outputs", "outputs.json", json.dumps(list(map(str, written))))
    return folder.written


def _memory(inputs: Mapping[str, Any]) -> int:
    publication = inputs["publication"]
    return publishing_bytes(publication.plan, publication.options)


STAGE = Stage(
    "Publish",
    publish_in_workflow,
    (),
    outputs={"outputs": "a JSON list of the files written, the report first"},
    own_inputs=[
        value_input("publication", "Publication", "the subject's plan"),
        value_input("roles", "list of list of str", "for each fit, what its files are"),
        value_input("files", "list of path-like", "the files of all the fits, in that order"),
    ],
    required=("publication", "roles", "files"),
    unread=lambda inputs: ("publication",),  # no key is needed for what is never reused
    is_reusable=False,  # its outputs lie outside the cache
    memory=_memory,
)
