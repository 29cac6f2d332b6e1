"""What the group report says of one model."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from nipype_reml import __version__
from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.inputs.anatomy import anatomy_of, meshes_of
from nipype_reml.bids.outputs.derivatives import folder_for
from nipype_reml.errors import counted
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop, read_backdrop
from nipype_reml.report.content import FDR, Section, StatMap, weights_line
from nipype_reml.report.markup import captioned, image
from nipype_reml.stages.group.group_maps import ContrastMaps

PROCEDURE = "Benjamini and Hochberg's procedure, from two-sided p, in each map"
_SUBJECTS_IN_THE_BACKDROP = 5
_FAMILY_WISE = {"pVoxelFWE": "Voxel-level FWE p", "pClusterFWE": "Cluster-level FWE p"}


def group_backdrop(plan: GroupPlan, fit: GroupFitPlan) -> Backdrop:
    """The average of the first subjects."""
    by_subject = dict(zip(fit.model.subjects, fit.model.inputs, strict=True))
    fits = [result.fits[0] for result in by_subject.values()][:_SUBJECTS_IN_THE_BACKDROP]
    out_dir = plan.study.analysis.out_dir
    means = [
        str(folder_for(out_dir, own.group.entities) / f"{own.group.stem}_desc-mean_boldref.nii.gz")
        for own in fits
    ]
    runs = [own.runs[0] for own in fits]
    choices = {"the first subjects' anatomy": anatomy_of(runs), "the first subjects' means": means}
    backdrop = read_backdrop(choices, meshes_of(runs[0]))
    return backdrop._replace(is_in_mni=fit.model.entities.get("space", "").startswith("MNI152"))


def _stat_map(fit: GroupFitPlan, label: str, maps: ContrastMaps) -> StatMap:
    name, rows, test = fit.model.contrasts[label]
    values = maps.values
    z = values["z"].clip(min=0) if test == "F" else values["z"]
    details = [weights_line(rows)]
    if "dof" in values:
        extremes = dict.fromkeys(f"{dof:.4g}" for dof in (values["dof"].min(), values["dof"].max()))
        details.append(f"Degrees of freedom of {test}: {' to '.join(extremes)}")
    at_peaks = {title: values[stat] for stat, title in _FAMILY_WISE.items() if stat in values}
    for title, p in at_peaks.items():
        details.append(f"{title} ≤ 0.05 in {counted(int((p <= 0.05).sum()), maps.space.unit)}")
    cutoff = float(np.abs(z[values["q"] <= FDR]).min(initial=np.inf))
    return StatMap(name, maps.space, maps.voxels, z, None, None, details, cutoff, at_peaks)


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


def _methods(plan: GroupPlan, fit: GroupFitPlan) -> str:
    request = plan.request
    sentences = [
        f"The subjects' estimates were analysed by {fit.estimator}, in nipype-reml {__version__}.",
        f"A voxel was tested if at least {request.min_coverage:.0%} of the subjects covered it, "
        "with the degrees of freedom of those who did.",
    ]
    if request.covariates:
        sentences.append(f"The covariates ({', '.join(request.covariates)}) were centred.")
    sentences.append(f"The false discovery rate was controlled by {PROCEDURE}.")
    if request.permutations and not fit.design.has_repeats:
        sentences.append(
            f"Two-sided family-wise p-values of t contrasts came from {request.permutations.count} "
            "permutations of the least-squares t, by nilearn, in the voxels that all subjects "
            f"covered. In volumes, clusters were formed at p < {request.permutations.cluster_p:g}, "
            "and judged by their size."
        )
    return " ".join(sentences)


def group_section(
    plan: GroupPlan, fit: GroupFitPlan, results: Mapping[str, ContrastMaps], backdrop: Backdrop
) -> Section:
    """``results`` are by the labels of the contrasts."""
    maps = [_stat_map(fit, label, own) for label, own in results.items() if "q" in own.values]
    first = next(iter(results.values()))
    diagnostics = None
    if len(fit.model.columns) > 1 or "I2" in first.values or np.ptp(first.values["nSubjects"]):
        diagnostics = partial(_diagnostics, fit, first, backdrop)
    methods = _methods(plan, fit)
    return Section(fit.model.title, fit.description, maps, (), methods, backdrop, diagnostics)
