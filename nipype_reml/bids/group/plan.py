"""Plan the group level, and refuse what is wrong with it, before any voxel is read."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from nipype_reml.bids.group.dataset_nodes import dataset_models
from nipype_reml.bids.group.default_models import DefaultModels
from nipype_reml.bids.group.meshes import Geometries
from nipype_reml.bids.group.records import GroupModel, GroupRequest, parts_of
from nipype_reml.bids.group.subject_maps import SubjectMaps
from nipype_reml.bids.inputs.anatomy import SUBJECT_SPACES
from nipype_reml.bids.inputs.exclusions import exclusion_note
from nipype_reml.bids.inputs.names import Entities, stem_of
from nipype_reml.bids.inputs.regions import AtlasFile, MaskFile
from nipype_reml.bids.plan.combinations import require_equal_bins
from nipype_reml.bids.plan.fits import masks_of
from nipype_reml.bids.plan.printing import sum_of
from nipype_reml.bids.plan.records import Result
from nipype_reml.bids.plan.study import Study
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.methods import METHODS, default_method
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.geometry import Geometry
from nipype_reml.stages.group.group_maps import GroupContrast
from nipype_reml.stages.group.stack import EstimateFiles, common_space


@dataclass(frozen=True, eq=False)
class GroupFitPlan:
    """A group model that passed its checks. ``contrasts`` are keyed by their file-name labels."""

    model: GroupModel
    design: GroupDesign
    files: list[EstimateFiles]
    contrasts: dict[str, GroupContrast]
    method: str
    geometry: Geometry
    mask: MaskFile | None
    atlas: AtlasFile | None

    @property
    def estimator(self) -> str:
        if self.design.has_repeats:
            return "least squares, with a sandwich variance over subjects"
        return METHODS[self.method].description

    @property
    def description(self) -> str:
        subjects = counted(self.design.n_subjects, "subject")
        return f"{subjects}; {listed(list(self.model.columns))}; by {self.estimator}"

    def lines(self) -> Iterator[str]:
        """The model's inputs, contrasts and outputs as text, for ``--dry-run``."""
        model = self.model
        yield f"{model.title}: {self.description}"
        for result, row in zip(model.inputs, model.matrix, strict=True):
            source = " minus ".join(part.key for part in parts_of(result))
            yield f"  takes {source}: {', '.join(f'{value:g}' for value in row)}"
        for label in self.contrasts:
            name, rows, test = model.contrasts[label]
            yield f"  {test} {name} = {'; '.join(map(sum_of, rows))}"
            yield f"    writes {stem_of(model.entities | {'contrast': label})}_stat-*"


class GroupPlan:
    """The ``fits`` of the group level, and the ``notes`` that the user must see.

    ``failures`` has the fault of each task that cannot be tested, while another can.
    """

    def __init__(self, study: Study, request: GroupRequest) -> None:
        self.study = study
        self.request = request
        self.notes: list[str] = []
        self.failures: dict[str | None, InputError] = {}
        if not (study.plans or study.failures):
            raise InputError("every run is excluded, so there is nothing to test")
        if not study.plans:
            subject, failure = next(iter(study.failures.items()))
            raise InputError(f"no subject can be used. sub-{subject}: {failure}")
        self.maps = SubjectMaps(study, self.notes)
        self._unfitted: list[str] = []
        self._geometries = Geometries(study.regions.meshes, request.permutations, self.notes)
        self.fits = self._plan_fits()
        if self.failures and not self.fits:
            raise next(iter(self.failures.values()))
        if not self.fits:
            raise InputError(f"nothing can be tested: {listed(self._unfitted, 3)}")
        self._require_distinct_names()
        self._drop_lone_meshes()
        self._note_subjects_left_out()
        space = self.fits[0].model.entities.get("space")
        if space is None or space in SUBJECT_SPACES:
            self.notes.append(
                f"the maps are in each subject's own space ({space or 'native'}), so a voxel may "
                "not be the same place in all. Choose a template with --space"
            )
        self.notes = list(dict.fromkeys(study.notes + self.notes + self._unfitted))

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
        study, request = self.study, self.request
        if all(node.level != "Dataset" for node in study.model.nodes):
            defaults = DefaultModels(study, self.maps, request, self.notes)
            models = []
            for estimates in defaults.estimates:
                with self._failing_by_task(estimates.entities):
                    models += defaults.of(estimates)
            return models
        if request.design_flags:
            raise InputError(
                f"the Dataset nodes of {study.analysis.model} set the group's design, so "
                f"{listed(request.design_flags)} cannot be used with it"
            )
        return dataset_models(study, self.maps, self.notes)

    def _method(self, model: GroupModel, design: GroupDesign) -> str:
        is_glm = model.node is not None and not model.node.fixed_effects
        wanted = self.request.method or ("ols" if is_glm else default_method(design.is_mean))
        if design.has_repeats and wanted != "ols":
            self.notes.append(
                f"{model.title}: a subject has several estimates, which the method {wanted} would "
                "take as independent. So it is fitted by least squares, with a sandwich variance. "
                "To avoid that, combine each subject's estimates in a Subject node"
            )
        return "ols" if design.has_repeats else wanted

    def _files(self, model: GroupModel, result: Result) -> EstimateFiles:
        files = []
        for part in parts_of(result):
            self.maps.require_current(part)
            effect, variance = (str(self.maps.path(part, s)) for s in ("effect", "variance"))
            masks = []
            if model.node and model.node.mask:
                masks = masks_of(model.node, part.runs, part.fits[0].space)
            files.append(EstimateFiles(effect, variance, masks=list(map(str, masks))))
        return files[0]._replace(minus=files[1] if len(files) > 1 else None)

    def _plan_fit(self, model: GroupModel) -> GroupFitPlan | None:
        try:
            design = GroupDesign(model.matrix, model.subjects, self.request.min_coverage)
        except InputError as reason:
            self._unfitted.append(f"{model.title} is not fitted: {reason}")
            return None
        contrasts = {}
        for label, contrast in model.contrasts.items():
            name, weights = contrast.name, contrast.weights_on(model.columns)
            try:
                contrasts[label] = GroupContrast(name, design.in_basis(weights), contrast.test)
            except InputError as reason:
                self._unfitted.append(f"{model.title}: {name!r} is not written: {reason}")
        if not contrasts:
            return None
        with about(model.title):
            require_equal_bins([part for result in model.inputs for part in parts_of(result)])
        files = [self._files(model, result) for result in model.inputs]
        space = common_space(files)
        regions = self.study.regions
        return GroupFitPlan(
            model,
            design,
            files,
            contrasts,
            self._method(model, design),
            self._geometries.of(model, space),
            regions.mask(model.entities, space),
            regions.atlas(model.entities, space),
        )

    def families(self) -> list[list[GroupFitPlan]]:
        """The fits, grouped for family-wise correction: a model's two hemispheres go together."""
        by_kind: dict[object, list[GroupFitPlan]] = {}
        for fit in self.fits:
            stem = stem_of(fit.model.family_entities)
            labels = frozenset(result.label for result in fit.model.inputs)
            kind = (stem, labels) if "hemi" in fit.model.entities else id(fit)
            by_kind.setdefault(kind, []).append(fit)
        return list(by_kind.values())

    def _drop_lone_meshes(self) -> None:
        """If only one hemisphere has a mesh, drop it: a family needs one kind of correction."""
        permutations = self.request.permutations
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

    def _note_subjects_left_out(self) -> None:
        """Add a note for each excluded run, and for each subject whom a model leaves out."""
        for plan in self.study.plans.values():
            self.notes += [exclusion_note(*item) for item in plan.excluded.items()]
        titles: dict[tuple[str, str], dict[str, None]] = {}
        for fit in self.fits:
            for subject_and_reason in fit.model.left_out.items():
                titles.setdefault(subject_and_reason, {})[fit.model.title] = None
        for (subject, reason), model_titles in titles.items():
            self.notes.append(
                f"{subject} is left out ({reason}) of {listed(list(model_titles), 4)}"
            )
