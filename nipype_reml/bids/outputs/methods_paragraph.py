"""The part of the methods paragraph that describes the design."""

from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.model.nodes import Node
from nipype_reml.design.columns import Terms
from nipype_reml.design.drift import Drift
from nipype_reml.errors import listed

_AGGREGATES = {"mean": "mean", "pca": "first principal component"}


def design_methods(analysis: Analysis, node: Node, terms: Terms, drift: Drift) -> str:
    confounds = list(dict.fromkeys(name for run in terms.runs for name in run.own))
    regressors = listed(list(dict.fromkeys(name for run in terms.runs for name in run.shared)), 50)
    sentences = []
    if analysis.smoothing:
        sentences.append(
            f"The data were smoothed within the brain mask ({analysis.smoothing:g} mm FWHM)."
        )
    if analysis.scale:
        sentences.append("Each run was scaled to percent of its mean in each voxel.")
    if node.aggregate in _AGGREGATES:
        sentences.append(
            f"Each region of the mask was represented by its {_AGGREGATES[node.aggregate]}."
        )
    if not analysis.model:
        response = analysis.hrf or "spm"
        sentences.append(f"Events ({regressors}) were modelled with the response {response}.")
    elif regressors:
        sentences.append(
            f"The regressors of interest ({regressors}) followed {analysis.model.name}."
        )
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
    return " ".join(sentences)


def combination_methods(level: str, fixed_effects: set[bool]) -> str:
    """``fixed_effects`` holds what the node's models were: all one kind, or some of each."""
    phrases = {True: "fixed effects, weighted by their inverse variances", False: "least squares"}
    methods = ", or where they were too few by ".join(
        phrases[kind] for kind in sorted(fixed_effects)
    )
    return (
        f"At the {level.lower()} level, the estimates were combined by {methods}, allowing for the "
        "covariance of those from one fit."
    )
