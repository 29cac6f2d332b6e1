"""The part of the methods paragraph that describes the design."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from nipype_reml.bids.inputs.exclusions import BY_CENSORING, BY_DISPLACEMENT, BY_TABLE, Exclusion
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.design.columns import Terms
from nipype_reml.design.drift import Drift
from nipype_reml.errors import counted, listed
from nipype_reml.io.images.space import Space
from nipype_reml.options.study import Analysis

_AGGREGATES = {"mean": "mean", "pca": "first principal component"}
_SMOOTHED = {
    "volume": "within the brain mask",
    "surface": "along the cortical mesh",
    "grayordinates": "along the cortical meshes, and within each subcortical structure",
}
_RULES: dict[str, Callable[[Any], str]] = {
    BY_DISPLACEMENT: "their mean framewise displacement was above {:g} mm".format,
    BY_CENSORING: lambda share: f"more than {100 * share:g}% of their volumes were censored",
    BY_TABLE: "they were listed in {}".format,
}


def exclusion_methods(rules: Iterable[tuple[str, Any]], excluded: Mapping[Run, Exclusion]) -> str:
    """Sentences on the rules that excluded runs, and on which runs. Empty if there is no rule.

    Each rule is its key in the sidecars, and its limit or its table's name.
    """
    phrases = [_RULES[key](value) for key, value in dict.fromkeys(rules) if key in _RULES]
    reasons = {run.acquisition: exclusion.reason for run, exclusion in excluded.items()}
    if not (phrases or reasons):
        return ""
    named = "; ".join(f"{name} ({reason})" for name, reason in reasons.items())
    outcome = f"That left out {counted(len(reasons), 'run')}: {named}" if reasons else "None was"
    conditions = f" if {', or if '.join(phrases)}" if phrases else ""
    return f"Runs were excluded{conditions}. {outcome}."


def preparation_methods(
    smoothing: float | None, masks: Sequence[str], is_scaled: bool, space: Space
) -> Iterator[str]:
    """Sentences on what was done to the data before the fit."""
    if smoothing:
        yield f"The data were smoothed {_SMOOTHED[space.kind]} ({smoothing:g} mm FWHM)."
    if masks:
        yield f"Only the region in {listed(masks)} was fitted."
    if is_scaled:
        yield "Each run was scaled to percent of its mean in each voxel."


def shift_methods(seconds: float | None) -> Iterator[str]:
    if seconds:
        yield f"All onsets were moved {abs(seconds):g} s {'later' if seconds > 0 else 'earlier'}."


def design_methods(
    analysis: Analysis,
    node: ModelNode,
    terms: Terms,
    drift: Drift,
    thin: Sequence[str],
    space: Space,
) -> str:
    """Sentences on a fit's preparation, regressors and censoring. ``thin`` runs are left out."""
    confounds = list(dict.fromkeys(name for run in terms.runs for name in run.nuisance))
    regressors = listed(list(dict.fromkeys(name for run in terms.runs for name in run.shared)), 50)
    masks = [path.name for path in analysis.mask]
    sentences = list(preparation_methods(analysis.smoothing, masks, analysis.scale, space))
    if node.aggregate in _AGGREGATES:
        sentences.append(
            f"Each region of the mask was represented by its {_AGGREGATES[node.aggregate]}."
        )
    if not analysis.model:
        sentences.append(f"Events ({regressors}) were modelled with the response {analysis.hrf}.")
    elif regressors:
        sentences.append(
            f"The regressors of interest ({regressors}) followed {analysis.model.name}."
        )
    sentences += shift_methods(analysis.shift_onsets)
    if starts := sorted({f"{run.contents.clock.start:g}" for run in terms.runs} - {"0"}):
        sentences.append(f"Volumes were modelled {' or '.join(starts)} s after their start.")
    nuisance = ["a constant", *drift.description()]
    if confounds:
        nuisance.append(f"the confounds {listed(confounds, 50)}")
    sentences.append(f"Each run had {'; '.join(nuisance)}.")
    censored = []
    if not all(run.contents.steady.all() for run in terms.runs):
        censored.append("before the steady state")
    if analysis.fd_threshold:
        censored.append(f"with framewise displacement above {analysis.fd_threshold:g} mm")
    if censored:
        sentences.append(f"Volumes {' or '.join(censored)} were censored.")
    if thin:
        sentences.append(f"Runs with too few degrees of freedom ({listed(thin)}) were left out.")
    return " ".join(sentences)


def combination_methods(level: str, fixed_effects: set[bool]) -> str:
    """The sentence on a higher node. ``fixed_effects`` has that flag of each of its models."""
    phrases = {True: "fixed effects, weighted by their inverse variances", False: "least squares"}
    methods = ", or where they were too few by ".join(
        phrases[kind] for kind in sorted(fixed_effects)
    )
    return (
        f"At the {level.lower()} level, the estimates were combined by {methods}, allowing for the "
        "covariance of those from one fit."
    )
