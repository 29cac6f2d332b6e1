"""The part of the methods paragraph that describes the design."""

from collections.abc import Sequence

from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.columns import HIGH_PASS, RunColumns
from nipype_reml.errors import listed


def design_methods(analysis: Analysis, runs: Sequence[RunColumns]) -> str:
    own = list(dict.fromkeys(name for run in runs for name in run.own))
    confounds = [name for name in own if not name.startswith("drift_")]
    terms = listed(list(dict.fromkeys(name for run in runs for name in run.shared)), 50)
    sentences = []
    if analysis.smoothing:
        sentences.append(
            f"The data were smoothed within the brain mask ({analysis.smoothing:g} mm FWHM)."
        )
    if analysis.scale:
        sentences.append("Each run was scaled to percent of its mean in each voxel.")
    if analysis.model:
        sentences.append(f"The regressors of interest ({terms}) followed {analysis.model.name}.")
    else:
        sentences.append(
            f"Events ({terms}) were modelled with the response {analysis.hrf or 'spm'}."
        )
    nuisance = ["a constant"]
    if len(confounds) < len(own):
        cutoff = analysis.high_pass or (None if analysis.model else HIGH_PASS)
        cosines = "cosine drift terms" + (f" up to {cutoff:.3g} Hz" if cutoff else "")
        nuisance.append("Legendre polynomials" if analysis.drift == "legendre" else cosines)
    if confounds:
        nuisance.append(f"the confounds {listed(confounds, 50)}")
    sentences.append(f"Each run had {'; '.join(nuisance)}.")
    censored = ["before the steady state"] * any(not run.inputs.steady.all() for run in runs)
    if analysis.fd_threshold:
        censored.append(f"with framewise displacement above {analysis.fd_threshold:g} mm")
    return " ".join(
        sentences + [f"Volumes {' or '.join(censored)} were censored."] * bool(censored)
    )
