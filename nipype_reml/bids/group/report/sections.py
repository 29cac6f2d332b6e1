"""What the group report says of its models."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import common_entities, maps_behind, subject_of
from nipype_reml.bids.group.region_tables import Rows
from nipype_reml.bids.group.report.methods import methods_text, relabellings_in_words
from nipype_reml.bids.group.report.result_tables import RegionResults, cluster_parts
from nipype_reml.bids.group.report.subject_table import SubjectTable
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.anatomy import anatomy_of, meshes_of
from nipype_reml.bids.inputs.names import SPATIAL, FileName, stem_of
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.errors import counted, listed
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop, read_backdrop, template_for
from nipype_reml.report.content import Section, StatMap, statistic_symbol, weights_and_facts
from nipype_reml.report.drawing.colours import DisplayedMap
from nipype_reml.report.drawing.designs import group_design
from nipype_reml.report.pictures import Part, Picture
from nipype_reml.stages.group.group_maps import ContrastMaps
from nipype_reml.stages.products.clusters import ALPHA, CORRECTED_P

_SUBJECTS_IN_THE_BACKDROP = 5
_MEASURES = {
    "voxel": "maximum statistic",
    "size": "cluster size",
    "mass": "cluster mass",
    "tfce": "TFCE",
}
_MODEL_MAPS = {
    "nSubjects": ("subjects", "The number of subjects with data"),
    "I2": ("I²", "The fraction of the variance that lies between subjects, I²"),
}


def _mean_image(plan: GroupPlan, subject_map: SubjectMap) -> Path | None:
    """A mean BOLD image of the subject, in the task and space of the map's first run."""
    folder = plan.cohort.analysis.out_dir / subject_of(subject_map)
    run_entities = subject_map.runs[0].entities
    for path in sorted(folder.rglob("*_desc-mean_boldref.nii.gz")):
        entities = FileName.parse(path.name).entities
        if all(entities.get(key) == run_entities.get(key) for key in ("task", *SPATIAL)):
            return path
    return None


def group_backdrop(plan: GroupPlan, fit: GroupFitPlan) -> Backdrop:
    """The background of a group's maps: the template, or the first subjects' anatomy or means."""
    by_subject = dict(zip(fit.model.subjects, fit.model.inputs, strict=True))
    runs = []
    means = []
    for estimate in list(by_subject.values())[:_SUBJECTS_IN_THE_BACKDROP]:
        subject_map = maps_behind(estimate)[0]
        runs.append(subject_map.runs[0])
        mean = _mean_image(plan, subject_map)
        if mean:
            means.append(str(mean))
    template = {}
    if runs[0].is_volume:
        template = template_for(fit.model.entities.get("space", ""))
    choices = {"the first subjects' anatomy": anatomy_of(runs), "the first subjects' means": means}
    backdrop = read_backdrop(template | choices, meshes_of(runs[0]))
    return backdrop._replace(has_glass_brain=bool(template))


def _tested_statistic(test: str, maps: ContrastMaps) -> str:
    """The t or F behind a z map, with its degrees of freedom, or their range over the voxels."""
    dofs = maps.values.get("dof", np.array([np.inf]))
    return statistic_symbol(test, (*maps.dof[:-1], dofs.min()), dofs.max())


def _count_significant(maps: ContrastMaps, stat: str) -> str:
    """How many voxels or vertices a map of corrected p finds significant, in words."""
    count = int((maps.values[stat] <= ALPHA).sum())
    return counted(count, maps.space.unit)


def _facts(fit: GroupFitPlan, label: str, maps: ContrastMaps) -> Iterator[str]:
    if fit.design.n_outcomes > 1:
        yield f"The {fit.design.n_outcomes} rows of the subjects' F contrast are tested together"
    if METHODS[fit.method].is_robust and fit.design.is_change(fit.contrasts[label].rows):
        yield "This change is estimated within subjects"
    if maps.permuted:
        counts = []
        for correction, stat in CORRECTED_P.items():
            if correction != "fdr" and stat in maps.values:
                counts.append(f"{_count_significant(maps, stat)} by {_MEASURES[correction]}")
        yield f"Family-wise p ≤ {ALPHA}, from {relabellings_in_words(maps)}: {listed(counts)}"
        yield f"FDR q ≤ {ALPHA}: {_count_significant(maps, CORRECTED_P['fdr'])}"


def _stat_map(
    folder: str, fit: GroupFitPlan, label: str, maps: ContrastMaps, region_tests: Rows | None
) -> StatMap:
    model, test = fit.model, fit.contrasts[label].test
    assert maps.clusters
    stem = model.stem(label)
    statistic = _tested_statistic(test, maps)
    facts = list(_facts(fit, label, maps))
    parts = list(cluster_parts(model, label, maps, f"{folder}/{stem}_clusters.tsv"))
    region_summary = ""
    if region_tests:
        regions = RegionResults(region_tests, maps.dof[:-1])
        parts += regions.parts(f"{folder}/{stem}_regions.tsv")
        region_summary = regions.summary
    z = maps.values["z"]
    if test == "F":
        z = z.clip(min=0)  # a small F is no evidence of an effect
    return StatMap(
        model.headings.get(label, model.contrasts[label].name),
        maps.space,
        maps.voxels,
        z,
        maps.clusters.labels > 0,
        null=None,
        z_of=statistic,
        details=weights_and_facts(model.contrasts[label].rows, fit.inflations[label], facts),
        cautions=maps.cautions,
        clusters=parts,
        criterion=maps.clusters.criterion,
        in_regions=region_summary,
        stem=stem,
        is_secondary=label in model.secondary,
    )


def _model_maps(maps: ContrastMaps, backdrop: Backdrop) -> Iterator[Picture]:
    for stat, (label, meaning) in _MODEL_MAPS.items():
        values = maps.values.get(stat)
        if values is not None and np.ptp(values):
            draw = partial(
                figures.brain_map, DisplayedMap(maps.space, maps.voxels, values, label), backdrop
            )
            yield Picture(stat, f"{meaning}: median {np.median(values):.2g}.", draw)


def shared_entities(plan: GroupPlan) -> dict[str, str]:
    """The entities that all the models have, such as their task and their space."""
    return common_entities([fit.model.entities for fit in plan.fits])


def group_section(
    plan: GroupPlan,
    fit: GroupFitPlan,
    results: Mapping[str, ContrastMaps],
    region_tests: Mapping[str, Rows],
    backdrop: Backdrop,
) -> Section:
    """One model's section. ``results`` and ``region_tests`` are keyed by contrasts' labels."""
    tests = []
    shown = []
    for label, maps in results.items():
        if maps.clusters:
            tests.append(maps)
            shown.append(_stat_map(plan.folder, fit, label, maps, region_tests.get(label)))
    first_label, first = next(iter(results.items()))
    pictures = list(_model_maps(first, backdrop))
    return Section(
        fit.model.heading(shared_entities(plan)),
        fit.description,
        shown,
        methods=methods_text(plan, fit, tests, backdrop),
        backdrop=backdrop,
        diagnostics=pictures.copy if pictures else None,
        stem=fit.model.stem(first_label),
    )


def _distinct_designs(plan: GroupPlan) -> Iterator[Picture]:
    """A picture of each design of several columns, once for all the models that share it."""
    by_design: dict[object, list[GroupFitPlan]] = {}
    for fit in plan.fits:
        model = fit.model
        has_main_test = not model.secondary.issuperset(fit.contrasts)
        if len(model.columns) > 1 and has_main_test:
            design = model.matrix.tobytes(), *model.columns, *model.subjects
            by_design.setdefault(design, []).append(fit)
    shared = shared_entities(plan)
    for number, fits in enumerate(by_design.values(), 1):
        model = fits[0].model
        titles = listed([fit.model.heading(shared) for fit in fits])
        caption = f"The design matrix of {titles}. Red is positive, and blue is negative."
        draw = partial(group_design, model.matrix, list(model.columns), model.subjects)
        yield Picture(f"design{number}", caption, draw)


def subjects_section(plan: GroupPlan, subjects: SubjectTable) -> Section:
    """The diagnostics that all the models share."""
    parts: Sequence[Part] = [*subjects.parts(), *_distinct_designs(plan)]
    stem = stem_of(shared_entities(plan)) or "group"
    return Section("The subjects", "", [], diagnostics=lambda: parts, stem=stem)
