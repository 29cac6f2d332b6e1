"""The part of the methods paragraph that describes the design."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from nipype_reml.bids.inputs.exclusions import BY_CENSORING, BY_DISPLACEMENT, BY_TABLE, Exclusion
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.design.columns import Terms
from nipype_reml.design.drift import Drift
from nipype_reml.errors import counted, listed, listed_once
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
    criteria = []
    for key, value in dict.fromkeys(rules):
        if key in _RULES:
            criteria.append(_RULES[key](value))
    reasons = {run.acquisition: exclusion.reason for run, exclusion in excluded.items()}
    if not (criteria or reasons):
        return ""
    first_sentence = "Runs were excluded"
    if criteria:
        first_sentence += " if " + ", or if ".join(criteria)
    if not reasons:
        return f"{first_sentence}. This applied to no run."
    named = "; ".join(f"{name} ({reason})" for name, reason in reasons.items())
    return f"{first_sentence}. That left out {counted(len(reasons), 'run')}: {named}."


def preparation_methods(
    smoothing: float | None, masks: Sequence[str], is_scaled: bool, space: Space
) -> Iterator[str]:
    """Sentences on what was done to the data before the fit."""
    if smoothing:
        yield f"The data were smoothed {_SMOOTHED[space.kind]} ({smoothing:g} mm FWHM)."
    if masks:
        yield f"Only the region in {listed(masks)} was fitted."
    if is_scaled:
        yield "Each run was scaled to a percentage of its mean in each voxel."


def shift_methods(seconds: float | None) -> Iterator[str]:
    if seconds:
        direction = "later" if seconds > 0 else "earlier"
        yield f"All onsets were moved {abs(seconds):g} s {direction}."


def _regressor_methods(analysis: Analysis, terms: Terms) -> Iterator[str]:
    names: list[str] = []
    for run in terms.runs:
        names += run.shared
    regressors = listed_once(names, 50)
    if not analysis.model:
        yield f"Events ({regressors}) were modelled with the response function {analysis.hrf}."
    elif regressors:
        yield (
            f"The regressors of interest ({regressors}) were defined by the BIDS Stats Model "
            f"{analysis.model.name}."
        )
    yield from shift_methods(analysis.shift_onsets)
    starts = sorted({f"{run.contents.clock.start:g}" for run in terms.runs} - {"0"})
    if starts:
        yield f"The model was sampled {' or '.join(starts)} s after the start of each volume."


def _nuisance_methods(terms: Terms, drift: Drift) -> str:
    names: list[str] = []
    for run in terms.runs:
        names += run.nuisance
    parts = ["a constant", *drift.description()]
    if names:
        confounds = list(dict.fromkeys(names))
        parts.append(f"the confounds {listed(confounds, 50)}")
    return f"Each run had its own nuisance regressors: {'; '.join(parts)}."


def _censoring_methods(analysis: Analysis, terms: Terms) -> Iterator[str]:
    censored = []
    if not all(run.contents.steady.all() for run in terms.runs):
        censored.append("before the steady state")
    if analysis.fd_threshold:
        censored.append(f"with framewise displacement above {analysis.fd_threshold:g} mm")
    if censored:
        yield f"Volumes {' or '.join(censored)} were censored."


def design_methods(
    analysis: Analysis,
    node: ModelNode,
    terms: Terms,
    drift: Drift,
    dropped: Sequence[str],
    space: Space,
) -> str:
    """Sentences on a fit's preparation, regressors and censoring.

    ``dropped`` are the labels of the runs that had too few degrees of freedom.
    """
    masks = [path.name for path in analysis.mask]
    sentences = list(preparation_methods(analysis.smoothing, masks, analysis.scale, space))
    if node.aggregate in _AGGREGATES:
        sentences.append(
            f"Each region of the mask was represented by its {_AGGREGATES[node.aggregate]}."
        )
    sentences += _regressor_methods(analysis, terms)
    sentences.append(_nuisance_methods(terms, drift))
    sentences += _censoring_methods(analysis, terms)
    if dropped:
        sentences.append(f"Runs with too few degrees of freedom ({listed(dropped)}) were left out.")
    return " ".join(sentences)


def combination_methods(level: str, fixed_effects: set[bool]) -> str:
    """The sentence on a higher node. ``fixed_effects`` has that flag of each of its models."""
    methods = []
    if False in fixed_effects:
        methods.append("least squares")
    if True in fixed_effects:
        methods.append("fixed effects, weighted by their inverse variances")
    how = ", or, where there were too few for that, by ".join(methods)
    return (
        f"At the {level.lower()} level, the estimates were combined by {how}, allowing for the "
        "covariance between estimates from the same fit."
    )
