"""Two censored runs with noisy volumes, as ``-noise auto`` holds them and as dense matrices."""

import dense
import numpy as np
from scipy import linalg
from support import make_problem

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.auto.model import Spectral
from nipype_reml.engine.noise.auto.shared import SharedNoise
from nipype_reml.engine.noise.auto.spectra import band_edges_for
from nipype_reml.engine.noise.auto.uncertainty import Uncertainty
from nipype_reml.engine.noise.findings import NoiseFindings

PROBLEM = make_problem(voxels=3)
N_VOLUMES = len(PROBLEM.data)
TIMELINE = Timeline(N_VOLUMES, PROBLEM.keep, np.array(PROBLEM.run_starts))
DESIGN = Design(PROBLEM.x, TIMELINE)
EDGES = band_edges_for(2.0, 60)
N_BANDS = len(EDGES)  # with that of the excess
NOISY = np.isin(np.arange(N_VOLUMES), [20, 21, 22, 80])
SHARED = SharedNoise(
    run_starts=list(PROBLEM.run_starts),
    knots=np.array([0, 0.1, 0.25, 0.5]),
    log_spectra=np.array([[2, 1, 0, -0.5], [1.5, 1.5, 1, 1]]),
    gains=1 + 0.5 * NOISY,
    excess=3.0 * NOISY,
    excess_correlation=0.4,
    stop_bands=[[], []],
)
MIDPOINTS = (np.arange(20_000) + 0.5) / 40_000


def by_lag(spectrum):
    """The cosine integral of a spectrum that is given at MIDPOINTS."""
    return np.cos(2 * np.pi * np.outer(np.arange(N_VOLUMES), MIDPOINTS)) @ spectrum / len(MIDPOINTS)


def dense_covariance(noise, factors=1.0, timeline=TIMELINE):
    kept = timeline.kept
    blocks = []
    for run, log_spectrum in enumerate(noise.log_spectra):
        spectrum = factors * np.exp(np.interp(MIDPOINTS, noise.knots, log_spectrum))
        blocks.append(dense.lag_matrix(by_lag(spectrum), kept[timeline.runs == run]))
    added = dense.lag_matrix(
        noise.excess_correlation ** np.arange(N_VOLUMES), kept, timeline.run_starts
    )
    gains = np.diag(noise.gains[kept])
    sizes = np.diag(noise.excess[kept])
    return gains @ linalg.block_diag(*blocks) @ gains + sizes @ added @ sizes


def model_of(noise=SHARED, covariance=None, run_variances=(0, 0), unevenness=0):
    """With no uncertainty, unless some is given."""
    n_bands = N_BANDS - (not noise.excess.any())
    if covariance is None:
        covariance = np.zeros((n_bands, n_bands))
    uncertainty = Uncertainty(
        np.zeros(n_bands), covariance, np.array(run_variances, float), 1e12, unevenness
    )
    return Spectral(
        noise.to_json(), EDGES.tolist(), uncertainty.to_json(), NoiseFindings().to_json(), order=4
    )


def component_design(model):
    return model.decomposition.design(DESIGN.bases[0], TIMELINE)


def simulated(covariance, count):
    root = np.linalg.cholesky(covariance)
    return root @ np.random.default_rng(0).normal(size=(len(root), count))
