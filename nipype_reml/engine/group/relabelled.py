"""A contrast's statistic under many relabellings at once, by matrix products.

The design is split into the null model N and the q tested regressors X. The weights W, with their
τ², are those of the null model, and so are its residuals e. With N orthonormal under W,

    g = X′We        I = X′WX − (X′WN)(X′WN)′        R² = g′I⁻¹g / e′We

R² is the partial R² of weighted least squares, so F = (ν/q)·R²/(1 − R²), and t is its root. The
weights stay fixed. Then each of these terms is a sum over subjects of a number from the relabelling
times a *feature* of the subject's data. That is the matrix product.

- A sign flip changes the signs of a subject's residuals, and fits N to them again (Freedman and
  Lane 1983). Residuals are too small where the full design's leverage h is high, so they are
  first divided by √(1 − h). Flipping X instead doubles the errors under unequal variances.
- A shuffle gives each subject another's row of X. Their weight, residual, gaps and row of N stay
  with them (Dekker et al. 2007; Smith's method in Winkler et al. 2014).
- With τ² in the weights, a plain mean is tested by the one-sample t of the weighted effects. That
  keeps its power where one subject is very precise, and it is just as exact.
- With repeated estimates, families or sites, the outermost *units* are relabelled whole, and W is
  the inverse of their covariance. e′We and ν count only what lies along each unit's own rows of X.
  In a balanced design, t is then that of the subjects' differences, or of their means.
- With several outcomes, their residuals are first made uncorrelated. The sum of their R² is then
  Pillai's trace, which for one tested regressor is equivalent to Hotelling's T².

The statistic is kept as the correlation r: the root of R², signed if there is one row. In a voxel
that lacks subjects, it is turned into the r that is about as improbable with all of them.

Subscripts: v voxels, i units, k a unit's estimates, a and b columns of N, s and t those of X, o
outcomes, and p relabellings.
"""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.estimates import CoveredData, sample_of, weighting_for
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.group.relabellings import Relabellings, shuffles, sign_flips
from nipype_reml.engine.group.weighted import fits_exactly, inverse_root, orthonormal
from nipype_reml.engine.group.whitening import Covariance, whitened

FLIPS, SHUFFLES = "sign flips", "shuffles"
_NEGLIGIBLE = 1e-7  # of a vector whose length is at most 1
_MOST_LEVERAGE = 0.75  # a subject with a column to themselves would otherwise be all that counts
_LEAST_LEFT = 1e-5  # of X′WX or e′We. Less is rounding: what was relabelled lies in the null model
_LARGEST_R = 1 - 1e-7  # t is then finite in single precision


class Prepared(NamedTuple):
    """What relabelling needs of a block of voxels. r and the features are zero if untested.

    ``observed`` is each voxel's r. ``features`` has an array of features × units × voxels for
    each scheme, with a voxel's outcomes side by side. ``exponents`` adjust each voxel's r for
    missing subjects, in `_as_if_complete`.
    """

    observed: Floats
    features: dict[str, Floats]
    exponents: Floats


class _Whitened(NamedTuple):
    """The design and the null model's residuals, multiplied by W^½.

    ``roots`` (v, i, k) is W^½1. ``nuisance`` (v, a, i, k) and ``tested`` (v, s, i, k) are
    orthonormal columns for N and X. The ``residuals`` (v, i, k) are divided by the root of e′We.
    ``counted`` (v, i, s, k) has orthonormal vectors that span the part of each unit's estimates
    that counts in e′We. ``leverage`` (v, i) is each unit's, and ``dof`` (v) is ν.
    """

    roots: Floats
    nuisance: Floats
    tested: Floats
    residuals: Floats
    counted: Floats
    leverage: Floats
    dof: Floats


def _normalised(residuals: Floats, counted: Floats) -> Floats:
    """The ``residuals``, scaled so that their ``counted`` part has unit length in each voxel."""
    along = np.einsum("visk,vik->vis", counted, residuals)
    length = np.sqrt(np.einsum("vis,vis->v", along, along))
    return residuals / np.where(length > 0, length, np.inf)[:, None, None]


def _uncorrelated(residuals: Floats, counted: Floats, n_outcomes: int) -> Floats:
    """Normalised ``residuals``, mixed so that the outcomes' ``counted`` parts are uncorrelated."""
    by_outcome = residuals.reshape(-1, n_outcomes, *residuals.shape[1:])
    along = np.einsum("visk,vik->vis", counted, residuals).reshape(len(by_outcome), n_outcomes, -1)
    mixing = inverse_root(along @ along.mT)
    return np.einsum("vpo,voik->vpik", mixing, by_outcome).reshape(residuals.shape)


def _without(nuisance: Floats, values: Floats) -> Floats:
    """``values`` (v, i, k), less their fit by the orthonormal columns ``nuisance``."""
    coefficients = np.einsum("vaik,vik->va", nuisance, values)
    return values - np.einsum("va,vaik->vik", coefficients, nuisance)


def _split(basis: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Orthonormal columns for the null model N, and for the regressors X that ``rows`` test."""
    n_rows = len(joint_rows(rows))
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    directions = np.linalg.svd(unit_rows)[2]
    tested = unit_rows[:1] if n_rows == 1 else directions[:n_rows]
    return basis @ directions[n_rows:].T, basis @ tested.T


def _as_if_complete(r: Floats, exponents: Floats) -> None:
    """Replace r, in voxels that lack subjects, by the r that is as improbable with all of them.

    By Bartlett's approximation, −(ν + q/2 − 1)·log(1 − R²) is χ² whatever ν is. So 1 − R² is raised
    to the ``exponents``, which are that factor in each voxel over its value with all the subjects.
    """
    if (exponents != 1).any():
        unexplained = np.log1p(-np.minimum(r * r, _LARGEST_R))
        np.copysign(np.sqrt(-np.expm1(exponents * unexplained)), r, out=r)


def _correlation(scores: Floats, information: Floats, floors: Floats) -> Floats:
    """r = √(g′I⁻¹g), signed if q is 1. ``floors`` are lower bounds on the pivots.

    ``scores`` is g (q × ...), and ``information`` the upper triangle of I (q × q × ...). Both are
    overwritten.
    """
    if len(scores) == 1:
        return scores[0] / np.sqrt(np.maximum(information[0, 0], floors[0]))
    explained = np.zeros_like(scores[0])
    for row in range(len(scores)):  # Gaussian elimination, in all voxels at once
        pivot = np.maximum(information[row, row], floors[row])
        explained += scores[row] ** 2 / pivot
        for later in range(row + 1, len(scores)):
            factor = information[row, later] / pivot
            scores[later] -= factor * scores[row]
            information[later, later:] -= factor * information[row, later:]
    return np.sqrt(explained)


def _shuffled(regressors: Floats, features: Floats) -> Floats:
    """r as shuffles × voxels, from the shuffled ``regressors`` X: shuffles × units × q."""
    regressors = np.ascontiguousarray(np.moveaxis(regressors, 2, 0))
    sums = regressors[:, None] @ features[:-1]
    whole = (regressors[:, None] * regressors) @ features[-1]
    information = np.einsum("sapv,tapv->stpv", sums[:, 1:], sums[:, 1:])
    np.subtract(whole, information, out=information)
    floors = _LEAST_LEFT * np.einsum("sspv->spv", whole) + np.finfo(sums.dtype).tiny
    return _correlation(sums[:, 0], information, floors)


class Hypothesis:
    """The null hypothesis that a contrast is zero. Its ``rows`` are weights on the basis.

    Attributes
    ----------
    n_rows : int
        The number of independent rows, over all the outcomes.
    dof : float
        ν in a voxel that has all the subjects.
    schemes : tuple of str
        Signs are always flipped. Units are shuffled too, if the contrast compares them.
    tail : int
        1 or −1 if only positive or only negative effects count, and else 0.
    """

    def __init__(self, design: GroupDesign, rows: Floats, method: str, tail: int = 0) -> None:
        self.design = design
        self._method = method
        nuisance, regressors = _split(design.basis, rows)
        self._null_model = design.with_basis(nuisance)
        self._is_within = METHODS[method].is_robust and design.is_change(rows)
        if self._is_within:
            within = design.within_directions
            nuisance, regressors = _split(design.basis @ within, rows @ within)
        self._columns = np.hstack([nuisance, regressors]).T
        self._n_nuisance, self._n_tested = nuisance.shape[1], regressors.shape[1]
        self.n_rows = self._n_tested * design.n_outcomes
        self.tail = tail if self.n_rows == 1 else 0

        self._of_units = design.units.padded(regressors.T)[..., 0].T
        is_between = np.allclose(self._of_units[design.units.of], regressors)
        self.schemes: tuple[str, ...] = (FLIPS,)
        if self._null_model.holds_constant and is_between:
            self.schemes = (FLIPS, SHUFFLES)
        everyone = np.ones((design.n_outcomes, len(regressors)), bool)
        no_intercepts = np.zeros((len(design.levels), len(everyone)))
        alike = Covariance(design.equal_weights(everyone), no_intercepts)
        self.dof = float(self._joint_dof(self._whitened(1.0 * everyone, alike).dof)[0])

    def relabellings(self, scheme: str, most: int) -> Relabellings:
        """Up to ``most`` relabellings, which are always the same for one design and scheme."""
        if scheme == FLIPS:
            return sign_flips(self.design.units.count, most, is_two_sided=not self.tail)
        return shuffles(self._of_units, most)

    def n_features(self, scheme: str) -> int:
        if scheme == SHUFFLES:
            return 2 + self._n_nuisance
        return self._n_tested + self._n_nuisance * (1 + self.design.units.has_repeats)

    def n_values(self, scheme: str, n_voxels: int) -> int:
        """About how many numbers `correlate` holds for each relabelling of a block."""
        n_sums = self.n_rows * self.n_features(scheme) * n_voxels
        if scheme == FLIPS:
            return n_sums
        return max(n_sums, self._n_tested**2 * max(n_voxels, self.design.units.count))

    @property
    def _largest_trace(self) -> int:
        """The most that the outcomes' R² can add up to."""
        return min(self._n_tested, self.design.n_outcomes)

    def _joint_dof(self, dof: Floats) -> Floats:
        """Each voxel's ν by Pillai's approximation, from the ``dof`` of each outcome alone."""
        n_outcomes, largest = self.design.n_outcomes, self._largest_trace
        return largest * (dof[::n_outcomes] - n_outcomes + largest)

    def _joint(self, r: Floats) -> Floats:
        """Each voxel's r, from that of each of its outcomes. The voxels are the last axis."""
        n_outcomes = self.design.n_outcomes
        if n_outcomes == 1:
            return r
        trace = sum(r[..., outcome::n_outcomes] ** 2 for outcome in range(n_outcomes))
        return np.sqrt(trace / np.float32(self._largest_trace))

    def heights(self, r: Floats) -> Floats:
        """The statistic that a correlation r stands for: t, or the root of F."""
        r = np.clip(r, -_LARGEST_R, _LARGEST_R)
        return r * np.sqrt(self.dof / self.n_rows / ((1 - r) * (1 + r)))

    def correlation_at(self, p: float) -> float:
        """The |r| that has this ``p``, which is one-sided if the hypothesis has a `tail`."""
        from scipy.special import betainccinv

        upper_tail_of_f = min(2 * p, 1) if self.tail else p
        return float(np.sqrt(betainccinv(self.n_rows / 2, self.dof / 2, upper_tail_of_f)))

    def _whitened(self, effects: Floats, covariance: Covariance) -> _Whitened:
        design, units = self.design, self.design.units

        def by_unit(columns: Floats) -> Floats:
            return units.padded(whitened(design, covariance, columns, self._is_within))

        columns = by_unit(self._columns)
        basis = orthonormal(columns.reshape(*columns.shape[:2], -1)).reshape(columns.shape)
        nuisance, tested = np.split(basis, [self._n_nuisance], axis=1)
        roots = by_unit(np.ones((1, effects.shape[1])))[:, 0]
        roots /= np.sqrt(covariance.weights.mean(axis=1))[:, None, None]  # for single precision

        counted = np.sign(roots)[:, :, None]
        if units.has_repeats:
            counted = orthonormal(tested.swapaxes(1, 2), _NEGLIGIBLE)
        n_counted = counted.any(axis=3).sum(axis=2)
        leverage = np.zeros(n_counted.shape)
        for direction in np.moveaxis(counted, 2, 0):
            fitted = np.einsum("vik,vaik->vai", direction, basis)
            leverage += np.einsum("vai,vai->vi", fitted, fitted)

        residuals = _without(nuisance, by_unit(effects[:, None])[:, 0])
        residuals[
            fits_exactly(effects, covariance.weights, residuals.reshape(len(effects), -1))
        ] = 0
        residuals = _normalised(residuals, counted)
        if design.n_outcomes > 1:
            residuals = _uncorrelated(residuals, counted, design.n_outcomes)
            residuals = _normalised(_without(nuisance, residuals), counted)
        dof = (n_counted - leverage).sum(axis=1).round(6)
        leverage /= n_counted.clip(min=1)
        return _Whitened(roots, nuisance, tested, residuals, counted, leverage, dof)

    def _weighted(self, sample: CoveredData) -> _Whitened:
        covariance = weighting_for(self._null_model, sample, self._method).covariance
        if self.design.is_mean and METHODS[self._method].has_tau2 and not self.design.levels:
            weighted_effects = covariance.weights * sample.effects
            return self._whitened(weighted_effects, Covariance(1.0 * sample.covered))
        return self._whitened(sample.effects, covariance)

    def _flip_features(self, data: _Whitened) -> Floats:
        """The products of e with X and with N, whose sums are g and the coefficients b of N.

        Fitting N again takes b′b from e′We. With repeats it takes b′c, and the terms of
        c = 2N′Pe − N′PNb follow, where P projects on what is counted.
        """
        residuals = data.residuals
        if self._n_nuisance:
            shrinkage = np.sqrt(1 - data.leverage.clip(max=_MOST_LEVERAGE))
            residuals = _normalised(residuals / shrinkage[:, :, None], data.counted)
        features = [np.einsum("vaik,vik->aiv", x, residuals) for x in (data.tested, data.nuisance)]
        if self.design.units.has_repeats:
            cross = np.zeros(features[1].shape)
            for direction in np.moveaxis(data.counted, 2, 0):
                nuisance = np.einsum("vik,vaik->vai", direction, data.nuisance)
                along = np.einsum("vik,vik->vi", direction, residuals)
                cross += 2 * np.einsum("vai,vi->aiv", nuisance, along)
                cross -= np.einsum("vab,biv->aiv", nuisance @ nuisance.mT, features[1])
            features.append(cross)
        return np.concatenate(features)

    def _shuffle_features(self, data: _Whitened) -> Floats:
        """The features for shuffles, (2 + columns of N) × units × voxels: We, WN, then W."""
        factors = [data.residuals[:, None], data.nuisance, data.roots[:, None]]
        return np.einsum("vik,vaik->aiv", data.roots, np.concatenate(factors, axis=1))

    def prepare(self, effects: Floats, variances: Floats | None) -> Prepared:
        """Fit the null model to a block. The arrays are estimates × voxels."""
        sample = sample_of(self.design, effects, variances)
        n_outcomes, n_units = self.design.n_outcomes, self.design.units.count
        is_tested = sample.is_tested[::n_outcomes]
        observed, exponents = np.zeros(len(is_tested)), np.ones(len(is_tested), np.float32)
        features: dict[str, Floats] = {
            scheme: np.zeros((self.n_features(scheme), n_units, len(sample.is_tested)), "f4")
            for scheme in self.schemes
        }
        if not is_tested.any():
            return Prepared(observed, features, exponents)

        data = self._weighted(sample)
        scores = np.einsum("vsik,vik->sv", data.tested, data.residuals)
        r = scores[0] if self._n_tested == 1 else np.linalg.norm(scores, axis=0)
        observed[is_tested] = self._joint(r)
        offset = self.n_rows / 2 - 1
        factors = (self._joint_dof(data.dof) + offset).clip(min=0)
        exponents[is_tested] = factors / (self.dof + offset)
        voxels = slice(None) if is_tested.all() else sample.is_tested
        features[FLIPS][..., voxels] = self._flip_features(data)
        if SHUFFLES in features:
            features[SHUFFLES][..., voxels] = self._shuffle_features(data)
        _as_if_complete(observed, exponents)
        return Prepared(observed, features, exponents)

    def in_tail(self, r: Floats) -> Floats:
        """r, with zeros where its sign is not the one that is tested."""
        if not self.tail:
            return r
        return np.maximum(r, 0) if self.tail > 0 else np.minimum(r, 0)

    def correlate(
        self, scheme: str, relabellings: Floats, features: Floats, exponents: Floats, out: Floats
    ) -> None:
        """Put r in ``out`` (relabellings × voxels). ``relabellings`` are the scheme's, stacked."""
        if len(features) == 1 and self.n_rows == 1:  # there is no N, and the features' sum is r
            np.matmul(relabellings, features[0], out=out)
        elif scheme == FLIPS:
            out[:] = self._joint(self._flipped(relabellings, features))
        else:
            out[:] = self._joint(_shuffled(relabellings, features))
        _as_if_complete(out, exponents)
        if self.tail:
            out[:] = self.in_tail(out)

    def _flipped(self, signs: Floats, features: Floats) -> Floats:
        """r as flips × voxels, from ``signs`` that are flips × units."""
        scores, fitted, cross = np.split(signs @ features, [self._n_tested, len(self._columns)])
        if not self.design.units.has_repeats:
            cross = fitted
        refitted_share = np.einsum("apv,apv->pv", fitted, cross)
        length = scores[0]
        if self._n_tested > 1:
            length = np.sqrt(np.einsum("spv,spv->pv", scores, scores))
        return length / np.sqrt(np.maximum(1 - refitted_share, _LEAST_LEFT))
