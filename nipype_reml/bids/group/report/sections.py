"""What the group report says of one model."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import parts_of, subject_of
from nipype_reml.bids.group.region_tables import Rows
from nipype_reml.bids.group.report.methods import methods_text, relabellings_in_words
from nipype_reml.bids.group.report.result_tables import cluster_parts, region_parts
from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.anatomy import anatomy_of, meshes_of
from nipype_reml.bids.inputs.names import SPATIAL, FileName, stem_of
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.errors import counted, listed
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop, read_backdrop
from nipype_reml.report.content import Section, StatMap, weights_line
from nipype_reml.report.markup import captioned, image
from nipype_reml.report.page import MOST_DRAWN
from nipype_reml.stages.group.group_maps import ContrastMaps
from nipype_reml.stages.products.clusters import ALPHA, CORRECTED_P

_SUBJECTS_IN_THE_BACKDROP = 5
_LEAST_SHOWN = 1e-3  # of |z|, so that all of a cluster is drawn
_MEASURES = {"voxel": "height", "size": "cluster size", "mass": "cluster mass", "tfce": "TFCE"}


def _mean_images(plan: GroupPlan, own: SubjectMap) -> list[Path]:
    """The mean images of a subject's fits that are of a map's first run."""
    folder = plan.cohort.analysis.out_dir / subject_of(own)
    run_entities = own.runs[0].entities
    paths = []
    for path in sorted(folder.rglob("*_desc-mean_boldref.nii.gz")):
        entities = FileName.parse(path.name).entities
        if all(entities.get(key) == run_entities.get(key) for key in ("task", *SPATIAL)):
            paths.append(path)
    return paths


def group_backdrop(plan: GroupPlan, fit: GroupFitPlan) -> Backdrop:
    """The background for a group's maps: the first subjects' average anatomy, or mean BOLD."""
    by_subject = dict(zip(fit.model.subjects, fit.model.inputs, strict=True))
    maps = [parts_of(own)[0] for own in by_subject.values()][:_SUBJECTS_IN_THE_BACKDROP]
    means = [str(path) for own in maps for path in _mean_images(plan, own)[:1]]
    runs = [own.runs[0] for own in maps]
    choices = {"the first subjects' anatomy": anatomy_of(runs), "the first subjects' means": means}
    backdrop = read_backdrop(choices, meshes_of(runs[0]))
    return backdrop._replace(is_in_mni=fit.model.entities.get("space", "").startswith("MNI152"))


def _details(fit: GroupFitPlan, label: str, maps: ContrastMaps) -> Iterator[str]:
    rows, test = fit.model.contrasts[label].rows, fit.contrasts[label].test
    values = maps.values
    yield weights_line(rows)
    if fit.design.n_outcomes > 1:
        yield f"The {fit.design.n_outcomes} rows of the subjects' F contrast are tested together"
    if METHODS[fit.method].is_robust and fit.design.is_change(fit.contrasts[label].rows):
        yield "This change is judged within subjects"
    if "dof" in values:
        extremes = dict.fromkeys(f"{dof:.4g}" for dof in (values["dof"].min(), values["dof"].max()))
        yield f"Degrees of freedom of {test}: {' to '.join(extremes)}"
    if maps.permuted:
        n_passing = {
            name: int((values[stat] <= ALPHA).sum())
            for name, stat in CORRECTED_P.items()
            if stat in values
        }
        unit = maps.space.unit
        n_by_fdr = counted(n_passing.pop("fdr"), unit)
        counts = [f"{counted(n, unit)} by {_MEASURES[name]}" for name, n in n_passing.items()]
        yield f"Family-wise p ≤ {ALPHA}, from {relabellings_in_words(maps)}: {listed(counts)}"
        yield f"FDR q ≤ {ALPHA}: {n_by_fdr}"


def _stat_map(
    folder: str,
    fit: GroupFitPlan,
    label: str,
    maps: ContrastMaps,
    regions: Rows | None,
    is_drawn: bool,
) -> StatMap:
    model = fit.model
    assert maps.clusters
    passes = maps.clusters.labels > 0
    z = maps.values["z"].clip(min=0) if "F" in maps.values else maps.values["z"]
    shown = np.copysign(np.abs(z).clip(min=_LEAST_SHOWN), z) * passes
    stem = f"{folder}/{stem_of(model.entities | {'contrast': label})}"
    return StatMap(
        model.headings.get(label, model.contrasts[label].name),
        maps.space,
        maps.voxels,
        shown,
        null=None,
        details=list(_details(fit, label, maps)),
        cutoff=float(np.abs(shown[passes]).min(initial=np.inf)),
        clusters=list(cluster_parts(model, label, maps, f"{stem}_clusters.tsv", is_drawn)),
        criterion=maps.clusters.criterion,
        appendix=list(region_parts(regions, f"{stem}_regions.tsv")) if regions else (),
    )


def _diagnostics(fit: GroupFitPlan, maps: ContrastMaps, backdrop: Backdrop) -> Iterator[str]:
    model = fit.model
    if len(model.columns) > 1:
        yield image(
            figures.group_design(model.matrix, list(model.columns), model.subjects), "design"
        )
    shown = {"Subjects": maps.values["nSubjects"], "I²": maps.values.get("I2")}
    for title, values in shown.items():
        if values is not None and np.ptp(values):
            png = figures.brain_map(maps.space, maps.voxels, values, None, backdrop)
            yield captioned(png, f"{title}: median {np.median(values):.2g}")


def group_section(
    plan: GroupPlan,
    fit: GroupFitPlan,
    results: Mapping[str, ContrastMaps],
    region_tests: Mapping[str, Rows],
    backdrop: Backdrop,
) -> Section:
    """One model's section. ``results`` and ``region_tests`` are keyed by contrasts' labels."""
    tests = {
        label: contrast_maps for label, contrast_maps in results.items() if contrast_maps.clusters
    }
    maps = [
        _stat_map(
            plan.folder, fit, label, contrast_maps, region_tests.get(label), number < MOST_DRAWN
        )
        for number, (label, contrast_maps) in enumerate(tests.items())
    ]
    first = next(iter(results.values()))
    diagnostics = None
    if len(fit.model.columns) > 1 or "I2" in first.values or np.ptp(first.values["nSubjects"]):
        diagnostics = partial(_diagnostics, fit, first, backdrop)
    methods = methods_text(plan, fit, list(tests.values()))
    return Section(fit.model.heading, fit.description, maps, (), methods, backdrop, diagnostics)
