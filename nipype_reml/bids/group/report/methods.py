"""The methods of a group model: its first level, its second level, and the software."""

from collections.abc import Iterator

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import Difference
from nipype_reml.bids.group.report.first_level_methods import first_level_methods, software_methods
from nipype_reml.bids.outputs.methods_paragraph import exclusion_methods
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.group.relabelled import SHUFFLES
from nipype_reml.errors import counted, listed
from nipype_reml.report.backdrop import MNI_TEMPLATE, Backdrop
from nipype_reml.report.citations import cite
from nipype_reml.report.figures import is_on_a_brain
from nipype_reml.stages.group.group_maps import ContrastMaps
from nipype_reml.stages.group.permutations import tfce_extent

_MOST_NAMED = 100  # of the subjects who are left out
_WORKS_BY_METHOD = {
    "robust": ("Viechtbauer2005", "Bell2002", "Tipton2015"),
    "mixed": ("Viechtbauer2005", "Knapp2003"),
}


def _sides(plan: GroupPlan) -> str:
    return "two-sided" if plan.options.tail == "both" else "one-sided"


def fdr_procedure(plan: GroupPlan) -> str:
    has_hemispheres = any(len(family) > 1 for family in plan.families())
    family = "over both hemispheres" if has_hemispheres else "in each map"
    return f"Benjamini and Hochberg's procedure, from {_sides(plan)} p, {family}"


def relabellings_in_words(maps: ContrastMaps) -> str:
    """The relabellings in words, such as "all 128 sign flips and 5,000 random shuffles"."""
    assert maps.permuted
    return " and ".join(
        f"all {null.n_relabellings:,} {scheme}"
        if null.is_complete
        else f"{null.n_relabellings - 1:,} random {scheme}"
        for scheme, null in maps.permuted.null.items()
    )


def _permutation_methods(
    plan: GroupPlan, fit: GroupFitPlan, tests: list[ContrastMaps]
) -> Iterator[str]:
    permutations = plan.permutations
    assert permutations
    relabellings = ", or ".join(dict.fromkeys(map(relabellings_in_words, tests)))
    units = "blocks" if "block" in fit.design.levels else "subjects"
    yield (
        f"{_sides(plan).capitalize()} family-wise p-values came from the maximum of a weighted "
        "least-squares t or F, with the weights of the null model, under "
        f"{relabellings} of whole {units}{cite('Freedman1983', 'Nichols2002', 'Winkler2014')}."
    )
    if any(maps.permuted and SHUFFLES in maps.permuted.null for maps in tests):
        yield f"Where {units} were both flipped and shuffled, the larger p was taken."
    if any(len(family) > 1 and fit in family for family in plan.families()):
        yield "Both hemispheres were one family."
    if fit.geometry.has_neighbours:
        yield (
            f"Clusters were formed at a {_sides(plan)} p < {permutations.cluster_p:g}, of voxels "
            "that share a face or vertices that share an edge, and judged by their size and "
            f"mass{cite('Bullmore1999')}."
        )
    if permutations.tfce:
        yield (
            f"TFCE{cite('Smith2009')} had E = {tfce_extent(fit.geometry):g} and H = 2, and was "
            "integrated exactly."
        )


def _sample_methods(plan: GroupPlan, fit: GroupFitPlan) -> Iterator[str]:
    """Yield the methods' sentences on exclusions and on paired differences."""
    cohort, model = plan.cohort, fit.model
    tasks = {run.task for result in model.inputs for run in result.runs}
    excluded = {run: why for run, why in cohort.excluded.items() if run.task in tasks}
    if sentence := exclusion_methods(cohort.exclusion_rules(), excluded):
        yield sentence
    if model.left_out:
        reasons = [f"{subject} ({reason})" for subject, reason in model.left_out.items()]
        named = "; ".join(reasons[:_MOST_NAMED])
        if len(reasons) > _MOST_NAMED:
            named += "; and others, whom the sidecars name"
        yield f"The analysis left out {counted(len(model.left_out), 'subject')}: {named}."
    if isinstance(model.inputs[0], Difference):
        yield (
            f"Each subject's estimate was the difference between two {plan.options.paired}s, with "
            "the sum of their variances."
        )


def _estimator_methods(plan: GroupPlan, fit: GroupFitPlan) -> Iterator[str]:
    design = fit.design
    yield (
        f"At the second level, the estimates of {counted(design.n_subjects, 'subject')} were "
        f"analysed by {fit.estimator}{cite(*_WORKS_BY_METHOD.get(fit.method, ()))}."
    )
    if len(fit.model.columns) > 1:
        yield f"The design matrix had the columns {listed(list(fit.model.columns), 50)}."
    if "block" in design.levels:
        yield (
            f"The {design.units.count} blocks were the values of {plan.options.blocks}, and the "
            "tests came from the spread between them."
        )
    has_changes = any(design.is_change(contrast.rows) for contrast in fit.contrasts.values())
    if has_changes and METHODS[fit.method].is_robust:
        yield "Changes were estimated within subjects, with a fixed intercept for each subject."
    if design.n_outcomes > 1:
        yield (
            f"The {design.n_outcomes} rows of the first-level F contrast were tested together, by "
            "an approximate Hotelling test, which does not assume sphericity."
        )
    if plan.options.weigh_subjects:
        yield "Each subject was weighted by their overall noise, as estimated from the whole map."
    if any(contrast.tail for contrast in fit.contrasts.values()):
        yield f"The t tests were one-sided, for {plan.options.tail} effects."


def _second_level_methods(plan: GroupPlan, fit: GroupFitPlan, tests: list[ContrastMaps]) -> str:
    request = plan.options
    sentences = [
        *_estimator_methods(plan, fit),
        f"A voxel was tested if at least {request.min_coverage:.0%} of the subjects covered it, "
        "with the degrees of freedom of those who did.",
    ]
    if covariates := [*request.covariates, *request.adjust_for]:
        sentences.append(f"The covariates ({', '.join(covariates)}) were centred.")
    if request.group_formula:
        sentences.append(f"The design followed the formula {request.group_formula}.")
    if fit.mask:
        sentences.append(f"Tests and their corrections were limited to {fit.mask.name}.")
    if plan.permutations and tests:
        sentences += _permutation_methods(plan, fit, tests)
    if tests and (clusters := tests[0].clusters):
        procedure = ""
        if clusters.correction == "fdr":
            procedure = f", by {fdr_procedure(plan)}{cite('Benjamini1995')}"
        sentences.append(f"Results were thresholded at {clusters.criterion}{procedure}.")
    if fit.atlas:
        weights = "the same weights of the subjects" if request.weigh_subjects else "equal weights"
        if fit.atlas.shared:
            sentences.append(f"Clusters were named by {fit.atlas.name}.")
        sentences.append(
            f"The subjects' means in the regions of {fit.atlas.name} were tested under the same "
            f"design with {weights}, and corrected by FDR."
        )
    return " ".join(sentences)


def _figure_methods(fit: GroupFitPlan, backdrop: Backdrop) -> str:
    if not is_on_a_brain(fit.geometry.space, backdrop):
        return ""
    template = f" over {MNI_TEMPLATE}{cite('Fonov2011')}" if backdrop.label == MNI_TEMPLATE else ""
    return (
        f"Figures show the whole map{template}. It fades below the threshold, and its significant "
        f"part is outlined{cite('Taylor2023')}."
    )


def methods_text(
    plan: GroupPlan, fit: GroupFitPlan, tests: list[ContrastMaps], backdrop: Backdrop
) -> str:
    """A model's paragraphs. The page says once those that models share."""
    paragraphs = [
        first_level_methods(fit),
        " ".join(_sample_methods(plan, fit)),
        _second_level_methods(plan, fit, tests),
        _figure_methods(fit, backdrop),
        software_methods(fit),
    ]
    return "\n\n".join(paragraphs)
