"""Plan the group level, and refuse what is wrong with it, before any voxel is read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from nipype_reml.bids.group.cohort import Cohort
from nipype_reml.bids.group.columns import subject_blocks
from nipype_reml.bids.group.consistency import common_settings, staleness_notes
from nipype_reml.bids.group.dataset_nodes import dataset_models
from nipype_reml.bids.group.flags import FlagModels
from nipype_reml.bids.group.meshes import Geometries
from nipype_reml.bids.group.records import GroupInput, GroupModel, maps_behind, subject_of
from nipype_reml.bids.group.regions import GroupAtlas, GroupMask, group_atlas, group_mask
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.anatomy import SUBJECT_SPACES
from nipype_reml.bids.inputs.exclusions import exclusion_note
from nipype_reml.bids.inputs.names import Entities, stem_of
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.outputs.provenance import Settings, recorded
from nipype_reml.bids.plan.combinations import require_equal_bins
from nipype_reml.bids.plan.fits import masks_of
from nipype_reml.bids.plan.printing import sum_of
from nipype_reml.engine.glm.collinearity import (
    Inflation,
    cell_columns,
    collinearity_warnings,
    variance_inflation,
)
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.group.design import GroupDesign, method_for
from nipype_reml.engine.group.methods import LEAST_SQUARES, METHODS, ROBUST
from nipype_reml.errors import InputError, about, counted, listed, listed_once
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.options.declaration import Level, options_of
from nipype_reml.options.study import Analysis, GroupOptions
from nipype_reml.stages.group.group_contrasts import GroupContrast
from nipype_reml.stages.group.permutations import permutations_for
from nipype_reml.stages.group.stack import EstimateFiles, common_space


@dataclass(frozen=True, eq=False)
class GroupFitPlan:
    """A group model that passed its checks. ``contrasts`` are keyed by their file-name labels.

    ``settings`` are those of both levels, for the sidecars. ``inflations`` has the variance
    inflation of each contrast.
    """

    model: GroupModel
    design: GroupDesign
    files: list[EstimateFiles]
    contrasts: dict[str, GroupContrast]
    method: str
    geometry: Geometry
    mask: GroupMask | None
    atlas: GroupAtlas | None
    settings: Settings
    inflations: dict[str, Inflation | None]

    @property
    def estimator(self) -> str:
        """The method in words, for the report and the sidecars."""
        method, design = METHODS[self.method], self.design
        levels = [f"{level}s" for level in design.levels]
        if not (method.is_robust or design.is_independent):
            units = levels[-1] if levels else "subjects"
            return f"{method.description}, with a sandwich variance over {units}"
        if levels:
            return f"{method.description}, and random intercepts for {' within '.join(levels)}"
        return method.description

    @property
    def description(self) -> str:
        subjects = counted(self.design.n_subjects, "subject")
        if self.design.subjects.has_repeats:
            subjects = f"{len(self.files)} estimates of {subjects}"
        if "block" in self.design.levels:
            subjects += f" in {self.design.units.count} blocks"
        return f"{subjects}; {listed(list(self.model.columns))}; by {self.estimator}"

    @property
    def has_one_sided_test(self) -> bool:
        return any(contrast.tail for contrast in self.contrasts.values())

    def lines(self) -> Iterator[str]:
        """The model's inputs, contrasts and outputs as text, for ``--dry-run``."""
        model = self.model
        yield f"{model.title}: {self.description}"
        for estimate, row in zip(model.inputs, model.matrix, strict=True):
            source = " minus ".join(subject_map.key for subject_map in maps_behind(estimate))
            values = ", ".join(f"{value:g}" for value in row)
            yield f"  takes {source}: {values}"
        for label, contrast in self.contrasts.items():
            name, rows, _ = model.contrasts[label]
            yield f"  {contrast.test} {name} = {'; '.join(map(sum_of, rows))}"
            yield f"    writes {model.stem(label)}_stat-*"


def _inflations(model: GroupModel, labels: Iterable[str]) -> dict[str, Inflation | None]:
    """The variance inflation of these contrasts, by least squares."""
    design = Design(model.matrix, Timeline.unbroken(len(model.inputs)), tuple(model.columns))
    is_cell = cell_columns(model.matrix)
    inflations = {}
    for label in labels:
        weights = model.contrasts[label].weights_on(model.columns)
        inflations[label] = variance_inflation(design, weights, is_cell)
    return inflations


class GroupPlan:
    """The ``fits`` of the group level, and the ``notes`` that the user must see.

    ``failures`` has the error of each task that cannot be tested. The other tasks still are.
    ``folder`` is the name of the results' folder and of their report.
    """

    def __init__(self, analysis: Analysis, options: GroupOptions) -> None:
        self.options = options
        self.permutations = permutations_for(options)
        self.folder = f"group-{options.name}" if options.name else "group"
        self.cohort = Cohort(analysis)
        self.notes = self.cohort.notes
        self.failures: dict[str | None, InputError] = {}
        self._skipped_notes: list[str] = []
        self._regions = Regions(analysis, self.cohort.layout.listings.subjects, self.notes)
        self._geometries = Geometries(self._regions, self.permutations, self.notes)
        self._settings = self._group_settings()
        self.blocks: dict[str, str] = {}  # by subject
        if options.blocks is not None:
            self.blocks = subject_blocks(self.cohort, options.blocks, self.notes)
        self.fits = self._plan_fits()
        if self.failures and not self.fits:
            raise next(iter(self.failures.values()))
        if not self.fits:
            raise InputError(f"nothing can be tested: {listed(self._skipped_notes, 3)}")
        self._require_distinct_names()
        self._drop_lone_meshes()
        self._note_subjects_left_out()
        self._note_first_level()
        if options.tail != "both" and not any(fit.has_one_sided_test for fit in self.fits):
            self.notes.append("--tail has no effect, since all the tests are F tests")
        self._note_native_space()
        self.notes = list(dict.fromkeys(self.notes + self._skipped_notes))

    def _group_settings(self) -> Settings:
        """What the sidecars record of this call, beside the settings of the subjects' maps."""
        analysis_options = options_of(Analysis).values()
        of_both_levels = [option for option in analysis_options if option.level is Level.BOTH]
        settings = recorded(self.cohort.analysis, of_both_levels)
        settings |= recorded(self.options, options_of(GroupOptions).values())
        settings["GroupMeshes"] = settings.pop("Meshes")  # the first level's may have been others
        for key in ("Model", "Mask"):  # if these are not given, the first level's apply
            if settings[key] is None:
                del settings[key]
        return settings

    @contextmanager
    def _failing_by_task(self, entities: Entities) -> Iterator[None]:
        """Record an `InputError` in the block as a failure of this task alone, and go on."""
        try:
            yield
        except InputError as error:
            self.failures.setdefault(entities.get("task"), error)

    def _plan_fits(self) -> list[GroupFitPlan]:
        fits = []
        for model in self._models():
            with self._failing_by_task(model.entities):
                fit = self._plan_fit(model)
                if fit:
                    fits.append(fit)
        return [fit for fit in fits if fit.model.entities.get("task") not in self.failures]

    def _models(self) -> list[GroupModel]:
        cohort = self.cohort
        if any(node.level == "Dataset" for node in cohort.model.nodes):
            conflicting = list(map(self.options.spelled, self.options.left_to_a_model()))
            if conflicting:
                raise InputError(
                    f"the Dataset nodes of {cohort.analysis.model} set the group design matrix, so "
                    f"{listed(conflicting)} cannot be used with it"
                )
            return dataset_models(cohort, self.notes)
        from_flags = FlagModels(cohort, self.options, self.notes)
        models = []
        for sample in from_flags.samples:
            with self._failing_by_task(sample.entities):
                models += from_flags.models_for(sample)
        return models

    def _method(self, model: GroupModel, design: GroupDesign) -> str:
        options = self.options
        method = options.group_method
        is_glm_node = model.node and not model.node.fixed_effects
        if is_glm_node and not method and not options.weigh_subjects:
            method = LEAST_SQUARES
        has_repeats = design.subjects.has_repeats or design.n_outcomes > 1
        if method and has_repeats and not METHODS[method].allows_repeats:
            self.notes.append(
                f"{model.title}: a subject has several estimates, which --group-method {method} "
                f"would treat as independent. This model is fitted with --group-method {ROBUST} "
                "instead"
            )
            method = ROBUST
        return method_for(design, method, options.weigh_subjects)

    def _files(self, model: GroupModel, estimate: GroupInput, n_rows: int) -> EstimateFiles:
        files = []
        for subject_map in maps_behind(estimate):
            self.cohort.require_usable(subject_map)
            masks = []
            if model.node and model.node.mask:
                space = open_dataset(subject_map.path).space
                masks = list(map(str, masks_of(model.node, subject_map.runs, space)))
            effect, variance = str(subject_map.path), str(subject_map.variance)
            files.append(EstimateFiles(effect, variance, masks=masks, n_rows=n_rows))
        if len(files) > 1:  # a paired difference
            return files[0]._replace(minus=files[1])
        return files[0]

    def _design(self, model: GroupModel) -> GroupDesign | None:
        """The model's design, or None with a note if it cannot be fitted."""
        first_map = model.maps[0]
        n_rows = 1
        if first_map.contrast.test == "F":
            n_rows = len(open_dataset(first_map.path))
        blocks = None
        if self.blocks:
            blocks = [self.blocks[subject] for subject in model.subjects]
        min_coverage = self.options.min_coverage
        try:
            return GroupDesign(model.matrix, model.subjects, min_coverage, blocks, n_rows)
        except InputError as reason:
            self._skipped_notes.append(f"{model.title} is not fitted: {reason}")
            return None

    def _estimable_contrasts(
        self, model: GroupModel, design: GroupDesign
    ) -> dict[str, GroupContrast]:
        """The contrasts that can be tested, by label. Each of the others gets a note."""
        contrasts = {}
        for label, contrast in model.contrasts.items():
            name = contrast.name
            weights = contrast.weights_on(model.columns)
            try:
                contrasts[label] = GroupContrast.from_weights(
                    name, weights, contrast.test, design, self.options.tail
                )
            except InputError as reason:
                self._skipped_notes.append(f"{model.title}: {name!r} is not written: {reason}")
        return contrasts

    def _plan_fit(self, model: GroupModel) -> GroupFitPlan | None:
        design = self._design(model)
        if design is None:
            return None
        contrasts = self._estimable_contrasts(model, design)
        if not contrasts:
            return None
        with about(model.title):
            require_equal_bins(model.maps)
        files = [self._files(model, estimate, design.n_outcomes) for estimate in model.inputs]
        first_level_settings = common_settings(model.maps, self.cohort.written_maps, self.notes)
        space = common_space(files)
        mask = group_mask(self._regions, model, space, self.notes)
        if mask:
            for row, path in enumerate(mask.subject_files):
                files[row] = files[row]._replace(region=str(path))
        inflations = _inflations(model, contrasts)
        by_name = {contrasts[label].name: inflation for label, inflation in inflations.items()}
        for warning in collinearity_warnings(by_name):
            self.notes.append(f"{model.title}: {warning}")
        return GroupFitPlan(
            model=model,
            design=design,
            files=files,
            contrasts=contrasts,
            method=self._method(model, design),
            geometry=self._geometries.for_model(model, space),
            mask=mask,
            atlas=group_atlas(self._regions, model, space, self.notes),
            settings=first_level_settings | self._settings,
            inflations=inflations,
        )

    def families(self) -> list[list[GroupFitPlan]]:
        """The fits that are corrected together for multiple comparisons.

        A family is one fit, or one model's fits in the two hemispheres.
        """
        families: dict[object, list[GroupFitPlan]] = {}
        for fit in self.fits:
            key: object = fit
            if "hemi" in fit.model.entities:
                key = stem_of(fit.model.family_entities), fit.model.labels
            families.setdefault(key, []).append(fit)
        return list(families.values())

    def tested_subjects(self) -> set[str]:
        """The subjects who are in at least one model."""
        subjects = set()
        for fit in self.fits:
            subjects.update(fit.model.subjects)
        return subjects

    def _drop_lone_meshes(self) -> None:
        """If only one hemisphere has a mesh, drop it: a family needs one kind of correction."""
        if not self.permutations:
            return
        for family in self.families():
            has_neighbours = [fit.geometry.has_neighbours for fit in family]
            if all(has_neighbours) or not any(has_neighbours):
                continue
            self.notes.append(
                "only one hemisphere has a mesh, so no clusters are tested in either. Give both "
                "meshes with --mesh"
            )
            for fit in family:
                without_mesh = Geometry(fit.geometry.space, {}, fit.model.entities["hemi"])
                self.fits[self.fits.index(fit)] = replace(fit, geometry=without_mesh)

    def _require_distinct_names(self) -> None:
        counts: Counter[str] = Counter()
        for fit in self.fits:
            counts.update(map(fit.model.stem, fit.contrasts))
        repeated = [name for name, count in counts.items() if count > 1]
        if repeated:
            raise InputError(f"two results would both be named {listed(repeated)}")

    def _note_native_space(self) -> None:
        space = self.fits[0].model.entities.get("space")
        if space is None or space in SUBJECT_SPACES:
            self.notes.append(
                f"the maps are in each subject's own space ({space or 'native'}), so a voxel may "
                "not be the same anatomical location in every subject. Choose a template with "
                "--space"
            )

    def _note_other_masks(self, maps: Iterable[SubjectMap]) -> None:
        """Add a note on the subjects whose first level had another --mask than the group has."""
        first_level_masks = {}
        for subject_map in maps:
            settings = subject_map.settings or {}
            first_level_masks[subject_of(subject_map)] = settings.get("Mask")
        subjects = []
        for subject, mask in first_level_masks.items():
            if mask not in (None, self._settings.get("Mask")):
                subjects.append(subject)
        if subjects:
            self.notes.append(
                f"the maps of {listed(subjects)} were fitted within another --mask, so they "
                "contribute only to voxels inside that mask"
            )

    def _note_first_level(self) -> None:
        """Add notes on the maps that are tested, and on options that belong to their level."""
        analysis = self.cohort.analysis
        maps = []
        for fit in self.fits:
            maps += fit.model.maps
        maps = list(dict.fromkeys(maps))
        self.notes += staleness_notes(maps, self.cohort.written_maps)
        if analysis.mask:
            self._note_other_masks(maps)
        had_dataset_nodes = any(subject_map.sidecar.get("DatasetNodes") for subject_map in maps)
        if had_dataset_nodes and not analysis.model:
            model = self.fits[0].settings.get("Model")
            self.notes.append(
                f"the Dataset nodes of {model} are not run. To run them, give it with --model"
            )
        if analysis.trials:
            self.notes.append("--trials has no effect at the group level")

    def _note_subjects_left_out(self) -> None:
        """Add a note for each excluded run, and for each subject whom a model leaves out."""
        for run, exclusion in self.cohort.excluded.items():
            if self.cohort.maps[f"sub-{run.entities['sub']}"]:
                self.notes.append(exclusion_note(run, exclusion))
        accounted_for = self.tested_subjects()
        model_titles: dict[tuple[str, str], list[str]] = {}
        for fit in self.fits:
            for subject, reason in fit.model.left_out.items():
                model_titles.setdefault((subject, reason), []).append(fit.model.title)
                accounted_for.add(subject)
        for subject in self.cohort.subjects:
            if subject not in accounted_for:
                self.notes.append(f"{subject} is in no model that could be fitted")
        for (subject, reason), titles in model_titles.items():
            self.notes.append(f"{subject} is left out ({reason}) of {listed_once(titles, 4)}")
