"""Each voxel's variance in each band, by empirical Bayes with a mixture for its prior.

A voxel's residual energies, one for each band, are nearly independent gamma variables with the
mean M·exp(θ). M allows for what the regression takes from each band and moves between bands. The
levels are θ = μ + Hz, where H is a spline of few knots and z is Gaussian. A few kinds of voxel each
have their own μ, and their own covariance Λ of z. EM (Dempster, Laird and Rubin, 1977) fits those,
with Laplace's approximation. So a minority with noise of its own is shrunk toward its own kind.

Arrays of voxels are bands × voxels or knots × voxels, in single precision.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.native.calls import fisher_scoring
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tables import LARGEST_STEP, GammaModel
from nipype_reml.engine.native.tiles import PANEL
from nipype_reml.engine.noise.auto.energies import Bands
from nipype_reml.engine.noise.auto.spectra import KNOT_REACH, roughness
from nipype_reml.engine.threads import Workers

# From each voxel's weight, to the effective number of independent voxels among them.
Independence = Callable[[Floats], float]

_FREE_SCALE = 10.0  # the prior variance of a voxel's overall level
_JITTER = 1e-6  # keeps Λ invertible
# Λ₀, the default covariance of z: its variance at a knot, and the excess's over that.
_DEFAULT_VARIANCE = 0.1
_EXCESS_VARIANCE_RATIO = 5
# An estimate of Λ is shrunk as if some more voxels had shown a share of Λ₀.
_PRIOR_VOXELS = 5
_PRIOR_SHARE = 0.3
# The prior of μ: the variances to choose from, and the bands over which its correlation falls by e.
_MEAN_VARIANCES = 4.0 ** np.arange(-5, 2)
_MEAN_REACH = 12
_SHARED_RIDGE = 1e-3  # a precision for the shared spectrum at knots that no band informs

_MOST_KINDS = 5
_FEWEST_VOXELS = 50  # for a second kind
_SMALLEST_KIND = 8  # voxels
_GAIN_PER_KNOT = 3.0  # in log evidence, that a new kind must bring
_SMALL_SEED = 0.02  # of the voxels
_SMALL_SEED_SPREAD = 3  # times Λ₀
_LARGE_SEED = 0.1  # of the voxels
_FEWEST_SEEDED = 5  # voxels
_WIDE_SPREAD = 20  # times Λ₀, in the prior that finds the voxels of a seed
_LEAST_LOG_ODDS = -30  # of a kind in a voxel, so that no kind's share becomes zero

_FIRST_STEPS = 24  # of EM, for one kind
_TRIAL_STEPS = 12  # for each further kind
_STEPS_BETWEEN_COUNTS = 6
_MODE_STEPS = 8  # of Fisher scoring, for a voxel's z
_STARTING_MODE_STEPS = 4  # before EM, each of whose steps takes one more


class MixtureComponent(NamedTuple):
    """One component of the mixture.

    Attributes
    ----------
    share : float
        π, its share of the voxels.
    mean : ndarray, shape (bands,)
        μ.
    spread : ndarray, shape (knots, knots)
        Λ, the covariance of z.
    mean_covariance : ndarray, shape (bands, bands)
        The posterior covariance of μ.
    """

    share: float
    mean: Floats
    spread: Floats
    mean_covariance: Floats


def _single(values: Floats) -> Floats:
    return values.astype(np.float32)


def _limited(steps: Floats) -> Floats:
    """Shortened, if need be, so that no entry is beyond `LARGEST_STEP`."""
    return steps / np.maximum(np.abs(steps).max(axis=0) / LARGEST_STEP, 1)


def _as_tile(values: Floats) -> Floats:
    """Padded to whole panels with copies of the last voxel. A tile is returned as it is."""
    if missing := -values.shape[1] % PANEL:
        values = np.pad(values, [(0, 0), (0, missing)], mode="edge")
    return np.ascontiguousarray(values)


class Evaluation(NamedTuple):
    """Some voxels' posteriors under one kind, at the present z.

    Attributes
    ----------
    departures : ndarray, shape (knots, voxels)
        z.
    scores : ndarray, shape (bands, voxels)
        The gradient of the log-likelihood in θ.
    steps : ndarray, shape (knots, voxels)
        The change of z in the next step of Fisher scoring.
    log_evidence : ndarray, shape (voxels,)
        log π + log p(energies | kind), less a constant. It holds if z is the mode.
    """

    departures: Floats
    scores: Floats
    steps: Floats
    log_evidence: Floats


class Posterior:
    """Inference in single voxels, under one kind.

    Attributes
    ----------
    band_information : ndarray, shape (bands, bands)
        J, Fisher's information about one voxel's θ.
    covariance : ndarray, shape (knots, knots)
        V, the posterior covariance of its z.
    """

    def __init__(self, bands: Bands, kind: MixtureComponent) -> None:
        self.kind = kind
        self._bands = bands
        expected = bands.leakage * np.exp(kind.mean)
        slopes = expected / expected.sum(axis=1, keepdims=True)
        self.band_information = slopes.T @ (bands.dofs[:, None] / 2 * slopes)
        self._information = bands.hats.T @ self.band_information @ bands.hats
        precision = np.linalg.inv(kind.spread + _FREE_SCALE + _JITTER * np.eye(len(kind.spread)))
        self.covariance = np.linalg.inv(self._information + precision)
        log_volume = np.linalg.slogdet(self.covariance @ precision)[1] / 2
        self._log_weight = float(log_volume + np.log(kind.share))
        half_dofs = bands.dofs / 2
        matrices = (
            bands.hats,
            bands.leakage,
            bands.leakage.T * half_dofs,
            self.covariance @ bands.hats.T,
            -self.covariance @ precision,
            np.linalg.cholesky(precision).T,
        )
        packed = [multiplier(matrix, np.float32).packed for matrix in matrices]
        self._model = GammaModel(_single(kind.mean), _single(half_dofs), *packed)

    def evaluate(self, energies: Floats, departures: Floats, n_steps: int = 0) -> Evaluation:
        """Take ``n_steps`` of Fisher scoring from ``departures``, and evaluate where they end."""
        count = energies.shape[1]
        departures = _as_tile(departures)
        scores, steps, log_posterior = fisher_scoring(
            self._model, _as_tile(energies), departures, n_steps
        )
        outcome = departures, scores, steps, log_posterior + self._log_weight
        return Evaluation(*(values[..., :count] for values in outcome))

    def mode(self, energies: Floats, n_steps: int = _MODE_STEPS) -> Evaluation:
        """Find each voxel's mode, from a flat z that matches its total energy."""
        dofs = self._bands.dofs
        to_scale = dofs / dofs.sum() / (self._bands.leakage @ np.exp(self.kind.mean))
        departures = np.tile(np.log(_single(to_scale) @ energies), (len(self.covariance), 1))
        return self.evaluate(energies, departures, n_steps)

    def without_scale(self) -> Floats:
        """The projection (knots × knots) that takes the overall level out of z."""
        weights = self._information.sum(axis=0)
        return np.eye(len(weights)) - weights / weights.sum()

    def level_covariance(self, shared_covariance: Floats) -> Floats:
        """The covariance of the error in a voxel's θ: bands × bands.

        It is HVH′ if the prior's mean is known. That mean has the errors of μ and of the shared
        spectrum (``shared_covariance``), which pass to θ through I − HVH′J.
        """
        hats = self._bands.hats
        given_mean = hats @ self.covariance @ hats.T
        shrinkage = np.eye(len(given_mean)) - given_mean @ self.band_information
        of_mean = shared_covariance + self.kind.mean_covariance
        return given_mean + shrinkage @ of_mean @ shrinkage.T


def _memberships(log_evidences: list[Floats]) -> tuple[Floats, Floats]:
    """The posterior probabilities (kinds × voxels), and each voxel's log evidence under all."""
    highest = np.max(log_evidences, axis=0)
    evidences = np.exp(np.maximum(log_evidences - highest, _LEAST_LOG_ODDS))
    total = evidences.sum(axis=0)
    return evidences / total, highest + np.log(total)


def _default_spread(bands: Bands) -> Floats:
    """Λ₀, the covariance of z until there are voxels enough to tell: knots × knots."""
    n_knots = bands.hats.shape[1]
    return _DEFAULT_VARIANCE * bands.correlations(n_knots, KNOT_REACH, _EXCESS_VARIANCE_RATIO)


def _new_kind(bands: Bands, share: float, mean: Floats, widening: float) -> MixtureComponent:
    return MixtureComponent(
        share, mean, widening * _default_spread(bands), np.zeros(bands.leakage.shape)
    )


def _smooth_mean(bands: Bands, information: Floats, target: Floats) -> tuple[Floats, Floats]:
    """μ and its covariance, under the Gaussian process prior that has the most evidence.

    The log-likelihood is ``target``·μ − ½·μ′·``information``·μ.
    """
    root = np.linalg.cholesky(bands.correlations(len(target), _MEAN_REACH, excess_variance=1))
    precisions, axes = np.linalg.eigh(root.T @ information @ root)
    axes = root @ axes
    gains = 1 + _MEAN_VARIANCES[:, None] * precisions.clip(min=0)
    variances = _MEAN_VARIANCES[:, None] / gains
    evidences = variances @ (target @ axes) ** 2 - np.log(gains).sum(axis=1)
    covariance = axes * variances[evidences.argmax()] @ axes.T
    return covariance @ target, covariance


def _refitted(
    bands: Bands, posterior: Posterior, evaluation: Evaluation, memberships: Floats, count: float
) -> tuple[MixtureComponent, Floats]:
    """One step of EM: the new kind, and the voxels' z under it (knots × voxels).

    ``memberships`` are the voxels' probabilities of this kind, and ``count`` its effective count.
    """
    departures, scores, steps, _ = evaluation
    kind = posterior.kind
    weights = memberships / memberships.sum()
    departures = departures + steps
    centred = (departures - (departures @ weights)[:, None]).astype(float)
    projection = posterior.without_scale()
    spread = projection @ (centred * weights @ centred.T + posterior.covariance) @ projection.T
    prior_sum = _PRIOR_VOXELS * _PRIOR_SHARE * _default_spread(bands)
    spread = (count * spread + prior_sum) / (count + _PRIOR_VOXELS)

    # The information about μ, with z profiled out (a Schur complement).
    slopes = posterior.band_information @ bands.hats
    mode_shift = posterior.covariance @ slopes.T
    information = count * (posterior.band_information - slopes @ mode_shift)
    score = count * (scores @ weights - slopes @ (steps @ weights))
    mean, mean_covariance = _smooth_mean(bands, information, score + information @ kind.mean)
    change = _limited(mean - kind.mean)
    departures -= _single(mode_shift @ change)[:, None]
    return MixtureComponent(
        float(memberships.mean()), kind.mean + change, spread, mean_covariance
    ), departures


class _Mixture(NamedTuple):
    """The kinds, each voxel's log evidence, and its part in the last kind's effective count."""

    kinds: list[MixtureComponent]
    log_evidence: Floats
    weights: Floats


def _fitted(
    bands: Bands,
    kinds: list[MixtureComponent],
    energies: Floats,
    independence: Independence,
    n_steps: int,
) -> _Mixture:
    """Some steps of EM, from these kinds."""
    posteriors = [Posterior(bands, kind) for kind in kinds]
    evaluations = [posterior.mode(energies, _STARTING_MODE_STEPS) for posterior in posteriors]
    for step in range(n_steps + 1):
        memberships, log_evidence = _memberships([each.log_evidence for each in evaluations])
        if step % _STEPS_BETWEEN_COUNTS == 0:
            counts = [independence(weights) for weights in memberships]
        if step == n_steps:
            break
        for k, evaluation in enumerate(evaluations):
            kind, z = _refitted(bands, posteriors[k], evaluation, memberships[k], counts[k])
            posteriors[k] = Posterior(bands, kind)
            evaluations[k] = posteriors[k].evaluate(energies, z)
    weights = memberships[-1] * min(counts[-1] / memberships[-1].sum(), 1)
    return _Mixture([posterior.kind for posterior in posteriors], log_evidence, weights)


def _seeds(bands: Bands, mixture: _Mixture, energies: Floats) -> Iterator[MixtureComponent]:
    """Two starts for a new kind.

    A small group shows in the voxels that would gain most from a wider prior. A large one has
    widened the prior already, and lies at the far end of the main axis along which voxels differ.
    """
    mean = np.sum([kind.share * kind.mean for kind in mixture.kinds], axis=0)
    wide = Posterior(bands, _new_kind(bands, 1.0, mean, _WIDE_SPREAD))
    mode = wide.mode(energies)
    gains = mode.log_evidence - mixture.log_evidence
    shapes = bands.hats @ wide.without_scale() @ mode.departures
    standardised = np.sqrt(bands.dofs)[:, None] * (shapes - shapes.mean(axis=1, keepdims=True))
    main_axis = np.linalg.eigh(standardised @ standardised.T)[1][:, -1]
    along = main_axis @ standardised
    along *= np.sign(np.sum(along**3))  # toward the longer tail
    starts = (gains, _SMALL_SEED, _SMALL_SEED_SPREAD), (along, _LARGE_SEED, 1)
    for ranking, share, widening in starts:
        n_members = max(round(share * len(ranking)), _FEWEST_SEEDED)
        members = np.argsort(-ranking, kind="stable")[:n_members]
        yield _new_kind(bands, share, mean + shapes[:, members].mean(axis=1), widening)


def _with_another_kind(
    bands: Bands, mixture: _Mixture, energies: Floats, independence: Independence, workers: Workers
) -> _Mixture | None:
    """The mixture with one more kind, or None if no start raises the evidence enough."""

    def tried(seed: MixtureComponent) -> _Mixture:
        kinds = [kind._replace(share=(1 - seed.share) * kind.share) for kind in mixture.kinds]
        return _fitted(bands, [*kinds, seed], energies, independence, _TRIAL_STEPS)

    for trial in workers.map(tried, _seeds(bands, mixture, energies)):
        # Only its own voxels count, since the others gain from the further steps alone.
        gain = trial.weights @ (trial.log_evidence - mixture.log_evidence)
        smallest = energies.shape[1] * min(kind.share for kind in trial.kinds)
        if gain > _GAIN_PER_KNOT * bands.hats.shape[1] and smallest >= _SMALLEST_KIND:
            return trial
    return None


def fit_kinds(
    bands: Bands, energies: Floats, independence: Independence, workers: Workers
) -> list[MixtureComponent]:
    """Fit the mixture to ``energies`` (bands × voxels). Kinds are added one at a time."""
    n_bands, n_voxels = energies.shape
    energies = np.ascontiguousarray(energies)
    first = _new_kind(bands, 1.0, np.zeros(n_bands), 1)
    mixture = _fitted(bands, [first], energies, independence, _FIRST_STEPS)
    while len(mixture.kinds) < _MOST_KINDS and n_voxels >= _FEWEST_VOXELS:
        larger = _with_another_kind(bands, mixture, energies, independence, workers)
        if larger is None:
            break
        mixture = larger
    return mixture.kinds


def band_levels(bands: Bands, kinds: list[MixtureComponent]) -> Callable[[Floats], Floats]:
    """A function from energies to posterior means of θ, centred over bands: both bands × voxels."""
    posteriors = [Posterior(bands, kind) for kind in kinds]
    means = _single(np.array([posterior.kind.mean for posterior in posteriors]).T)
    to_mean = _single(bands.dofs / bands.dofs.sum())

    def levels_of(energies: Floats) -> Floats:
        energies = np.ascontiguousarray(energies)
        modes = [posterior.mode(energies) for posterior in posteriors]
        memberships, _ = _memberships([mode.log_evidence for mode in modes])
        departures = np.einsum("kv,knv->nv", memberships, [mode.departures for mode in modes])
        levels = means @ memberships + _single(bands.hats) @ departures
        return levels - to_mean @ levels

    return levels_of


def level_covariance(bands: Bands, kinds: list[MixtureComponent], effective_count: float) -> Floats:
    """Σ, the covariance of the error in a voxel's θ, on average over the kinds: bands × bands.

    ``effective_count`` is the number of independent series behind the shared spectrum.
    """
    n_knots = bands.hats.shape[1]
    n_smooth = n_knots - bands.has_excess
    precision = effective_count * bands.hats.T @ (bands.leakage / 2) @ bands.hats
    precision += _SHARED_RIDGE * np.eye(n_knots)
    precision[:n_smooth, :n_smooth] += roughness(n_smooth)
    shared = bands.hats @ np.linalg.inv(precision) @ bands.hats.T
    covariances = [Posterior(bands, kind).level_covariance(shared) for kind in kinds]
    return np.average(covariances, axis=0, weights=[kind.share for kind in kinds])
