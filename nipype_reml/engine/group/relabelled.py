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
- With repeated estimates, e′We and ν count only what lies along each subject's own rows of X. In
  a balanced design, t is then that of the subjects' differences, or of their means.

The statistic is kept as the correlation r: the root of R², signed if there is one row. In a voxel
that lacks subjects, it is turned into the r that is about as improbable with all of them.

Subscripts: v voxels, i subjects, k a subject's estimates, a and b columns of N, s and t those of X,
and p relabellings.
"""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.estimates import Sample, sample_of, weights_for
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.group.relabellings import Relabellings, shuffles, sign_flips
from nipype_reml.engine.group.weighted import WeightedFit, orthonormal, whitened_basis

FLIPS, SHUFFLES = "sign flips", "shuffles"
_NEGLIGIBLE = 1e-7  # of a vector whose length is at most 1
_MOST_LEVERAGE = 0.75  # a subject with a column to themselves would otherwise be all that counts
_LEAST_LEFT = 1e-5  # of X′WX or e′We. Less is rounding: what was relabelled lies in the null model
_LARGEST_R = 1 - 1e-7  # t is then finite in single precision


class Prepared(NamedTuple):
    """What relabelling needs of a block of voxels. r and the features are zero if untested.

    ``observed`` is each voxel's r. ``features`` has an array of features × subjects × voxels for
    each scheme. ``exponents`` adjust each voxel's r for missing subjects, in `_as_if_complete`.
    """

    observed: Floats
    features: dict[str, Floats]
    exponents: Floats


class _Whitened(NamedTuple):
    """The design and the null model's residuals, multiplied by W^½.

    ``roots`` (v, i, k) is W^½. ``nuisance`` (v, a, i, k) and ``tested`` (v, s, i, k) are
    orthonormal columns for N and X. The ``residuals`` (v, i, k) are divided by the root of e′We.
    ``counted`` (v, i, s, k) has orthonormal vectors that span the part of each subject's estimates
    that counts in e′We. ``leverage`` (v, i) is each subject's, and ``dof`` (v) is ν.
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
    """r as shuffles × voxels, from the shuffled ``regressors`` X: shuffles × subjects × q."""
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
        q, the number of independent rows.
    dof : float
        ν in a voxel that has all the subjects.
    schemes : tuple of str
        Signs are always flipped. Subjects are shuffled too, if the contrast compares them.
    """

    def __init__(self, design: GroupDesign, rows: Floats, method: str) -> None:
        unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self.n_rows = len(joint_rows(rows))
        directions = np.linalg.svd(unit_rows)[2]
        tested = unit_rows[:1] if self.n_rows == 1 else directions[: self.n_rows]
        regressors = design.basis @ tested.T
        nuisance = design.basis @ directions[self.n_rows :].T
        self.design = design.with_basis(np.hstack([nuisance, regressors]))
        self._null_model = design.with_basis(nuisance)
        self._method = method

        self._of_subjects = design.by_subject(regressors.T)[..., 0].T
        is_between = np.allclose(self._of_subjects[design.subjects], regressors)
        self.schemes: tuple[str, ...] = (FLIPS,)
        if self._null_model.holds_constant and is_between:
            self.schemes = (FLIPS, SHUFFLES)
        everyone = np.ones((1, len(regressors)), bool)
        self.dof = float(self._whitened(1.0 * everyone, design.equal_weights(everyone)).dof[0])

    def relabellings(self, scheme: str, most: int) -> Relabellings:
        """Up to ``most`` relabellings, which are always the same for one design and scheme."""
        if scheme == FLIPS:
            return sign_flips(self.design.n_subjects, most)
        return shuffles(self._of_subjects, most)

    def n_features(self, scheme: str) -> int:
        rank = self._null_model.rank
        return self.n_rows + rank * (1 + self.design.has_repeats) if scheme == FLIPS else 2 + rank

    def heights(self, r: Floats) -> Floats:
        """The statistic that a correlation r stands for: t, or the root of F."""
        r = np.clip(r, -_LARGEST_R, _LARGEST_R)
        return r * np.sqrt(self.dof / self.n_rows / ((1 - r) * (1 + r)))

    def correlation_at(self, p: float) -> float:
        """The |r| whose F has the upper tail ``p``."""
        from scipy.special import betainccinv

        return float(np.sqrt(betainccinv(self.n_rows / 2, self.dof / 2, p)))

    def _whitened(self, effects: Floats, weights: Floats) -> _Whitened:
        design, rank = self.design, self._null_model.rank
        null_fit = WeightedFit(self._null_model, effects, weights)
        roots = design.by_subject(np.sqrt(weights))
        residuals = roots * design.by_subject(null_fit.residuals)
        basis = design.by_subject(whitened_basis(design, weights))

        counted = np.sign(roots)[:, :, None]
        if design.has_repeats:
            counted = orthonormal(basis[:, rank:].swapaxes(1, 2), _NEGLIGIBLE)
        n_counted = counted.any(axis=3).sum(axis=2)
        fitted = np.einsum("visk,vaik->vais", counted, basis)
        leverage = np.einsum("vais,vais->vi", fitted, fitted)
        residuals[null_fit.is_exact(effects)] = 0
        return _Whitened(
            roots,
            basis[:, :rank],
            basis[:, rank:],
            _normalised(residuals, counted),
            counted,
            leverage / n_counted.clip(min=1),
            (n_counted - leverage).sum(axis=1).round(6),
        )

    def _weighted(self, sample: Sample) -> _Whitened:
        weights, _ = weights_for(self._null_model, sample, self._method)
        if self.design.is_mean and METHODS[self._method].has_tau2:
            return self._whitened(weights * sample.effects, 1.0 * sample.covered)
        return self._whitened(sample.effects, weights / weights.mean(axis=1, keepdims=True))

    def _flip_features(self, data: _Whitened) -> Floats:
        """The products of e with X and with N, whose sums are g and the coefficients b of N.

        Fitting N again takes b′b from e′We. With repeats it takes b′c, and the terms of
        c = 2N′Pe − N′PNb follow, where P projects on what is counted.
        """
        residuals = data.residuals
        if self._null_model.rank:
            shrinkage = np.sqrt(1 - data.leverage.clip(max=_MOST_LEVERAGE))
            residuals = _normalised(residuals / shrinkage[:, :, None], data.counted)
        features = [np.einsum("vaik,vik->aiv", x, residuals) for x in (data.tested, data.nuisance)]
        if self.design.has_repeats:
            nuisance = np.einsum("visk,vaik->vais", data.counted, data.nuisance)
            along = np.einsum("visk,vik->vis", data.counted, residuals)
            gram = np.einsum("vais,vbis->vab", nuisance, nuisance)
            refitted = np.einsum("vab,biv->aiv", gram, features[1])
            features.append(2 * np.einsum("vais,vis->aiv", nuisance, along) - refitted)
        return np.concatenate(features)

    def _shuffle_features(self, data: _Whitened) -> Floats:
        """The features for shuffles, (2 + columns of N) × subjects × voxels: We, WN, then W."""
        factors = [data.residuals[:, None], data.nuisance, data.roots[:, None]]
        return np.einsum("vik,vaik->aiv", data.roots, np.concatenate(factors, axis=1))

    def prepare(self, effects: Floats, variances: Floats | None) -> Prepared:
        """Fit the null model to a block. The arrays are estimates × voxels."""
        sample = sample_of(self.design, effects, variances)
        n_voxels = len(sample.is_tested)
        observed, exponents = np.zeros(n_voxels), np.ones(n_voxels, np.float32)
        features: dict[str, Floats] = {
            scheme: np.zeros((self.n_features(scheme), self.design.n_subjects, n_voxels), "f4")
            for scheme in self.schemes
        }
        if not sample.is_tested.any():
            return Prepared(observed, features, exponents)

        data = self._weighted(sample)
        voxels = slice(None) if sample.is_tested.all() else sample.is_tested
        scores = np.einsum("vsik,vik->sv", data.tested, data.residuals)
        observed[voxels] = scores[0] if self.n_rows == 1 else np.linalg.norm(scores, axis=0)
        offset = self.n_rows / 2 - 1
        exponents[voxels] = (data.dof + offset).clip(min=0) / (self.dof + offset)
        features[FLIPS][..., voxels] = self._flip_features(data)
        if SHUFFLES in features:
            features[SHUFFLES][..., voxels] = self._shuffle_features(data)
        _as_if_complete(observed, exponents)
        return Prepared(observed, features, exponents)

    def correlate(
        self, scheme: str, relabellings: Floats, features: Floats, exponents: Floats, out: Floats
    ) -> None:
        """Put r in ``out`` (relabellings × voxels). ``relabellings`` are the scheme's, stacked."""
        if len(features) == 1:  # there is no N, and the features' sum is r
            np.matmul(relabellings, features[0], out=out)
        elif scheme == FLIPS:
            out[:] = self._flipped(relabellings, features)
        else:
            out[:] = _shuffled(relabellings, features)
        _as_if_complete(out, exponents)

    def _flipped(self, signs: Floats, features: Floats) -> Floats:
        """r as flips × voxels, from ``signs`` that are flips × subjects."""
        scores, fitted, cross = np.split(signs @ features, [self.n_rows, self.design.rank])
        refitted_share = np.einsum(
            "apv,apv->pv", fitted, cross if self.design.has_repeats else fitted
        )
        length = (
            scores[0] if self.n_rows == 1 else np.sqrt(np.einsum("spv,spv->pv", scores, scores))
        )
        return length / np.sqrt(np.maximum(1 - refitted_share, _LEAST_LEFT))
