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
from nipype_reml.bids.group.records import GroupInput, GroupModel, parts_of, subject_of
from nipype_reml.bids.group.regions import GroupAtlas, GroupMask, group_atlas, group_mask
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
from nipype_reml.errors import InputError, about, counted, listed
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

    def lines(self) -> Iterator[str]:
        """The model's inputs, contrasts and outputs as text, for ``--dry-run``."""
        model = self.model
        yield f"{model.title}: {self.description}"
        for result, row in zip(model.inputs, model.matrix, strict=True):
            source = " minus ".join(part.key for part in parts_of(result))
            yield f"  takes {source}: {', '.join(f'{value:g}' for value in row)}"
        for label, contrast in self.contrasts.items():
            name, rows, _ = model.contrasts[label]
            yield f"  {contrast.test} {name} = {'; '.join(map(sum_of, rows))}"
            yield f"    writes {stem_of(model.entities | {'contrast': label})}_stat-*"


def _inflations(model: GroupModel, labels: Iterable[str]) -> dict[str, Inflation | None]:
    """The variance inflation of these contrasts, by least squares."""
    design = Design(model.matrix, Timeline.unbroken(len(model.inputs)), tuple(model.columns))
    weights = {label: model.contrasts[label].weights_on(model.columns) for label in labels}
    is_cell = cell_columns(model.matrix)
    return {label: variance_inflation(design, rows, is_cell) for label, rows in weights.items()}


class GroupPlan:
    """The ``fits`` of the group level, and the ``notes`` that the user must see.

    ``failures`` has the fault of each task that cannot be tested, while another can. ``folder``
    is the name of the results' folder and of their report.
    """

    def __init__(self, analysis: Analysis, options: GroupOptions) -> None:
        self.options = options
        self.permutations = permutations_for(options)
        self.folder = f"group-{options.name}" if options.name else "group"
        self.cohort = Cohort(analysis)
        self.notes = self.cohort.notes
        self.failures: dict[str | None, InputError] = {}
        self._unfitted: list[str] = []
        self._regions = Regions(analysis, self.cohort.layout.listings.subjects, self.notes)
        self._geometries = Geometries(self._regions, self.permutations, self.notes)
        self._settings = self._own_settings()
        self.blocks: dict[str, str] = {}  # by subject
        if options.blocks is not None:
            self.blocks = subject_blocks(self.cohort, options.blocks, self.notes)
        self.fits = self._plan_fits()
        if self.failures and not self.fits:
            raise next(iter(self.failures.values()))
        if not self.fits:
            raise InputError(f"nothing can be tested: {listed(self._unfitted, 3)}")
        self._require_distinct_names()
        self._drop_lone_meshes()
        self._note_subjects_left_out()
        self._note_first_level()
        has_tail = any(own.tail for fit in self.fits for own in fit.contrasts.values())
        if options.tail != "both" and not has_tail:
            self.notes.append("--tail has no effect, since all the tests are F tests")
        space = self.fits[0].model.entities.get("space")
        if space is None or space in SUBJECT_SPACES:
            self.notes.append(
                f"the maps are in each subject's own space ({space or 'native'}), so a voxel may "
                "not be the same place in all. Choose a template with --space"
            )
        self.notes = list(dict.fromkeys(self.notes + self._unfitted))

    def _own_settings(self) -> Settings:
        """What the sidecars record of this call, beside the settings of the subjects' maps."""
        analysis = self.cohort.analysis
        of_both = [own for own in options_of(Analysis).values() if own.level is Level.BOTH]
        settings = recorded(analysis, of_both) | recorded(
            self.options, options_of(GroupOptions).values()
        )
        settings["GroupMeshes"] = settings.pop("Meshes")  # the subjects' may have been others
        for key in ("Model", "Mask"):  # if these are not given, the subjects' apply
            if settings[key] is None:
                del settings[key]
        return settings

    @contextmanager
    def _failing_by_task(self, entities: Entities) -> Iterator[None]:
        """Record an `InputError` in the block as a failure of this task alone, and go on."""
        try:
            yield
        except InputError as fault:
            self.failures.setdefault(entities.get("task"), fault)

    def _plan_fits(self) -> list[GroupFitPlan]:
        fits = []
        for model in self._models():
            with self._failing_by_task(model.entities):
                fits.append(self._plan_fit(model))
        return [fit for fit in fits if fit and fit.model.entities.get("task") not in self.failures]

    def _models(self) -> list[GroupModel]:
        cohort = self.cohort
        if all(node.level != "Dataset" for node in cohort.model.nodes):
            of_flags = FlagModels(cohort, self.options, self.notes)
            models = []
            for sample in of_flags.samples:
                with self._failing_by_task(sample.entities):
                    models += of_flags.of(sample)
            return models
        overruled = [self.options.spelled(name) for name in self.options.left_to_a_model()]
        if overruled:
            raise InputError(
                f"the Dataset nodes of {cohort.analysis.model} set the group's design, so "
                f"{listed(overruled)} cannot be used with it"
            )
        return dataset_models(cohort, self.notes)

    def _method(self, model: GroupModel, design: GroupDesign) -> str:
        options = self.options
        asked = options.group_method
        if model.node and not model.node.fixed_effects and not (asked or options.weigh_subjects):
            asked = LEAST_SQUARES
        has_several = design.subjects.has_repeats or design.n_outcomes > 1
        if asked and has_several and not METHODS[asked].allows_repeats:
            self.notes.append(
                f"{model.title}: a subject has several estimates, which the method {asked} would "
                f"take as independent. So it is fitted by the method {ROBUST}"
            )
            asked = ROBUST
        return method_for(design, asked, options.weigh_subjects)

    def _files(self, model: GroupModel, own: GroupInput, n_rows: int) -> EstimateFiles:
        files = []
        for part in parts_of(own):
            self.cohort.require_usable(part)
            masks = []
            if model.node and model.node.mask:
                masks = masks_of(model.node, part.runs, open_dataset(part.path).space)
            masks_used = list(map(str, masks))
            paths = str(part.path), str(part.variance)
            files.append(EstimateFiles(*paths, masks=masks_used, n_rows=n_rows))
        return files[0]._replace(minus=files[1] if len(files) > 1 else None)

    def _plan_fit(self, model: GroupModel) -> GroupFitPlan | None:
        options, first = self.options, model.maps[0]
        n_rows = len(open_dataset(first.path)) if first.contrast.test == "F" else 1
        blocks = [self.blocks[subject] for subject in model.subjects] if self.blocks else None
        try:
            design = GroupDesign(model.matrix, model.subjects, options.min_coverage, blocks, n_rows)
        except InputError as reason:
            self._unfitted.append(f"{model.title} is not fitted: {reason}")
            return None
        contrasts = {}
        for label, contrast in model.contrasts.items():
            name, weights = contrast.name, contrast.weights_on(model.columns)
            try:
                contrasts[label] = GroupContrast.of(
                    name, weights, contrast.test, design, options.tail
                )
            except InputError as reason:
                self._unfitted.append(f"{model.title}: {name!r} is not written: {reason}")
        if not contrasts:
            return None
        with about(model.title):
            require_equal_bins(model.maps)
        files = [self._files(model, result, n_rows) for result in model.inputs]
        first_level = common_settings(model.maps, self.cohort.written, self.notes)
        space = common_space(files)
        mask = group_mask(self._regions, model, space, self.notes)
        if mask and mask.own:
            files = [
                own._replace(region=str(path)) for own, path in zip(files, mask.own, strict=True)
            ]
        inflations = _inflations(model, contrasts)
        by_name = {contrasts[label].name: own for label, own in inflations.items()}
        self.notes += [f"{model.title}: {text}" for text in collinearity_warnings(by_name)]
        return GroupFitPlan(
            model,
            design,
            files,
            contrasts,
            self._method(model, design),
            self._geometries.of(model, space),
            mask,
            group_atlas(self._regions, model, space, self.notes),
            first_level | self._settings,
            inflations,
        )

    def families(self) -> list[list[GroupFitPlan]]:
        """The fits, grouped for correction: a model's two hemispheres go together."""
        by_kind: dict[object, list[GroupFitPlan]] = {}
        for fit in self.fits:
            stem = stem_of(fit.model.family_entities)
            kind = (stem, fit.model.labels) if "hemi" in fit.model.entities else id(fit)
            by_kind.setdefault(kind, []).append(fit)
        return list(by_kind.values())

    def _drop_lone_meshes(self) -> None:
        """If only one hemisphere has a mesh, drop it: a family needs one kind of correction."""
        permutations = self.permutations
        for family in self.families():
            if not permutations or len({fit.geometry.has_neighbours for fit in family}) == 1:
                continue
            self.notes.append("only one hemisphere has a mesh, so it is not used")
            for fit in family:
                bare = Geometry(fit.geometry.space, {}, fit.model.entities["hemi"])
                self.fits[self.fits.index(fit)] = replace(fit, geometry=bare)

    def _require_distinct_names(self) -> None:
        names = Counter(
            stem_of(fit.model.entities | {"contrast": label})
            for fit in self.fits
            for label in fit.contrasts
        )
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(f"two results would both be named {listed(repeated)}")

    def _note_first_level(self) -> None:
        """Add notes on the maps that are tested, and on options that belong to their level."""
        analysis = self.cohort.analysis
        maps = list(dict.fromkeys(own for fit in self.fits for own in fit.model.maps))
        self.notes += staleness_notes(maps, self.cohort.written)
        masks = {subject_of(own): (own.settings or {}).get("Mask") for own in maps}
        others = [
            own for own, mask in masks.items() if mask not in (None, self._settings.get("Mask"))
        ]
        if others and analysis.mask:
            self.notes.append(
                f"the maps of {listed(others)} were fitted within another --mask, so they count "
                "only there"
            )
        model = self.fits[0].settings.get("Model")
        if not analysis.model and any(own.sidecar.get("DatasetNodes") for own in maps):
            self.notes.append(f"the Dataset nodes of {model} are not run. Give it with --model")
        if analysis.trials:
            self.notes.append("--trials has no effect at the group level")

    def _note_subjects_left_out(self) -> None:
        """Add a note for each excluded run, and for each subject whom a model leaves out."""
        for run, exclusion in self.cohort.excluded.items():
            if self.cohort.maps[f"sub-{run.entities['sub']}"]:
                self.notes.append(exclusion_note(run, exclusion))
        titles: dict[tuple[str, str], dict[str, None]] = {}
        for fit in self.fits:
            for subject_and_reason in fit.model.left_out.items():
                titles.setdefault(subject_and_reason, {})[fit.model.title] = None
        tested = {subject for fit in self.fits for subject in fit.model.subjects}
        tested.update(subject for subject, _ in titles)
        for subject in self.cohort.subjects:
            if subject not in tested:
                self.notes.append(f"{subject} is in no model that could be fitted")
        for (subject, reason), model_titles in titles.items():
            self.notes.append(
                f"{subject} is left out ({reason}) of {listed(list(model_titles), 4)}"
            )
