"""The methods of a group model: its first level, its second level, and the software."""

from collections.abc import Iterator

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import Difference
from nipype_reml.bids.group.report.first_level_methods import first_level_methods, software_methods
from nipype_reml.bids.outputs.methods_paragraph import exclusion_methods
from nipype_reml.bids.plan.records import runs_of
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
    scope = "over both hemispheres" if has_hemispheres else "in each map"
    return f"Benjamini and Hochberg's procedure, from {_sides(plan)} p, {scope}"


def relabellings_in_words(maps: ContrastMaps) -> str:
    """The relabellings in words, such as "all 128 sign flips and 5,000 random shuffles"."""
    assert maps.permuted
    phrases = []
    for scheme, null in maps.permuted.null.items():
        if null.is_complete:
            phrases.append(f"all {null.n_relabellings:,} {scheme}")
        else:
            n_random = null.n_relabellings - 1  # the observed labelling is one of them
            phrases.append(f"{n_random:,} random {scheme}")
    return " and ".join(phrases)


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
        yield f"Where {units} were both sign-flipped and shuffled, the larger p-value was used."
    if any(len(family) > 1 and fit in family for family in plan.families()):
        yield "The correction for multiple comparisons covered both hemispheres together."
    if fit.geometry.has_neighbours:
        yield (
            f"Clusters were formed at a {_sides(plan)} p < {permutations.cluster_p:g}, from voxels "
            "that share a face or vertices that share an edge, and were tested by their size and "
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
    tasks = {run.task for run in runs_of(model.inputs)}
    excluded = {run: why for run, why in cohort.excluded.items() if run.task in tasks}
    if sentence := exclusion_methods(cohort.exclusion_rules(), excluded):
        yield sentence
    if model.left_out:
        reasons = [f"{subject} ({reason})" for subject, reason in model.left_out.items()]
        named = "; ".join(reasons[:_MOST_NAMED])
        if len(reasons) > _MOST_NAMED:
            named += "; and others, who are listed in the sidecars"
        yield f"The analysis left out {counted(len(model.left_out), 'subject')}: {named}."
    if isinstance(model.inputs[0], Difference):
        yield (
            f"Each subject's estimate was the difference between two {plan.options.paired}s, and "
            "its variance was the sum of their variances."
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
            f"Subjects were grouped into {design.units.count} blocks by {plan.options.blocks}, and "
            "the tests were based on the variability between blocks."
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
        yield (
            "Each subject was weighted by the inverse of their overall noise, as estimated from "
            "the whole map."
        )
    if fit.has_one_sided_test:
        yield f"The t tests were one-sided, for {plan.options.tail} effects."


def _second_level_methods(plan: GroupPlan, fit: GroupFitPlan, tests: list[ContrastMaps]) -> str:
    options = plan.options
    sentences = [
        *_estimator_methods(plan, fit),
        f"A voxel was tested if at least {options.min_coverage:.0%} of the subjects had data "
        "there, and its degrees of freedom were based on those subjects.",
    ]
    covariates = [*options.covariates, *options.adjust_for]
    if covariates:
        sentences.append(f"The covariates ({', '.join(covariates)}) were centred.")
    if options.group_formula:
        sentences.append(f"The design followed the formula {options.group_formula}.")
    if fit.mask:
        sentences.append(
            f"Tests and their correction for multiple comparisons were limited to {fit.mask.name}."
        )
    if plan.permutations and tests:
        sentences += _permutation_methods(plan, fit, tests)
    if tests and tests[0].clusters:
        clusters = tests[0].clusters
        procedure = ""
        if clusters.correction == "fdr":
            procedure = f", by {fdr_procedure(plan)}{cite('Benjamini1995')}"
        sentences.append(f"Results were thresholded at {clusters.criterion}{procedure}.")
    if fit.atlas:
        weights = "the same subject weights" if options.weigh_subjects else "equal weights"
        if fit.atlas.shared:
            sentences.append(f"Clusters were labelled with the atlas {fit.atlas.name}.")
        sentences.append(
            f"The subjects' mean effects in the ROIs of {fit.atlas.name} were tested with the same "
            f"design matrix and {weights}, and corrected by FDR."
        )
    return " ".join(sentences)


def _figure_methods(fit: GroupFitPlan, backdrop: Backdrop) -> str:
    if not is_on_a_brain(fit.geometry.space, backdrop):
        return ""
    template = ""
    if backdrop.label == MNI_TEMPLATE:
        template = f" over {MNI_TEMPLATE}{cite('Fonov2011')}"
    return (
        f"Figures show the whole map{template}. It fades below the threshold, and its significant "
        f"part is outlined{cite('Taylor2023')}."
    )


def methods_text(
    plan: GroupPlan, fit: GroupFitPlan, tests: list[ContrastMaps], backdrop: Backdrop
) -> str:
    """A model's paragraphs. The page shows a paragraph once if several models share it."""
    paragraphs = [
        first_level_methods(fit),
        " ".join(_sample_methods(plan, fit)),
        _second_level_methods(plan, fit, tests),
        _figure_methods(fit, backdrop),
        software_methods(fit),
    ]
    return "\n\n".join(paragraphs)
