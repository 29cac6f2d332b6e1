"""A contrast's estimate in each voxel, and how the estimates of several fits combine.

Every estimate is a weighted sum of the coefficients βₖ of independent models, its *origins*:

    y = Σₖ LₖCₖβₖ        cov(y) = Σₖ Lₖ cov(Cₖβₖ) Lₖ′

Cₖ are contrast rows, Lₖ are each voxel's loadings, and each term is an `OriginTerm`. Keeping the
sum, and not only a variance, carries the covariance of two contrasts of one fit through any number
of levels. y has q values: one for a t contrast, and one for each independent row of an F test.

Voxels are taken in blocks. ``places`` are indices into an estimate's ``voxels``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.glm.contrasts import Contrast, ContrastResult, Glt, prepare
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.second_level import (
    FEW_DOF,
    combined_dof,
    fixed_effects_loadings,
    independent_rows,
    residual_moments,
    wald_f,
)
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers

_VOXELS_AT_ONCE = 8192
_SAMPLED_VOXELS = 256  # the sample for whole-map quantities, such as the degrees of freedom
_NEGLIGIBLE = 1e-9  # of the largest loading


class Origin(Protocol):
    """A fitted model, whose errors are independent of those of any other."""

    def covariance(self, rows: Floats, places: Ints) -> Floats:
        """The covariance of ``rows`` times the coefficients, as places × rows × rows."""

    def dof(self, rows: Floats) -> float:
        """The denominator degrees of freedom of a test of ``rows``."""


class OriginTerm(NamedTuple):
    """One origin's term in an estimate: ``loadings`` (places × q × r) · ``rows`` (r × m) · β."""

    origin: Origin
    rows: Floats
    places: Ints
    loadings: Floats


@dataclass(frozen=True)
class Estimate:
    """A contrast's estimate at ``voxels``, which are flat indices in a grid.

    ``at(places)`` gives its values (places × q), and their shares. ``errors`` (voxels × q) are
    their standard errors, if those are at hand.
    """

    voxels: Ints
    at: Callable[[Ints], tuple[Floats, list[OriginTerm]]]
    errors: Floats | None = None

    def reordered(self, order: Ints) -> "Estimate":
        """The estimate on a grid whose voxel i is our voxel ``order[i]``."""
        return Estimate(np.argsort(order)[self.voxels], self.at, self.errors)


class _FitOrigin:
    """A first-level fit as an `Origin`. Its places index ``noisy``, the voxels with σ > 0."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.noisy = np.flatnonzero(fit.sigma > 0)
        self._covariances: dict[bytes, Callable[[Ints], Floats]] = {}
        self._dofs: dict[bytes, float] = {}

    def remember(self, rows: Floats, result: ContrastResult) -> None:
        """Keep the variance and dof of a finished test of ``rows``, to save computing them."""
        self._dofs[rows.tobytes()] = result.null.parameters[-1]
        variance = result.variance
        if variance is not None:
            self._covariances[rows.tobytes()] = lambda places: variance[places, None, None]

    def covariance(self, rows: Floats, places: Ints) -> Floats:
        if rows.tobytes() not in self._covariances:
            unscaled = self._fit.unscaled_covariance(rows)
            variance = self._fit.sigma[self.noisy, None, None] ** 2
            self._covariances[rows.tobytes()] = lambda at: variance[at] * unscaled(self.noisy[at])
        return self._covariances[rows.tobytes()](places)

    def dof(self, rows: Floats) -> float:
        if rows.tobytes() in self._dofs:
            return self._dofs[rows.tobytes()]
        return self._fit.dofs([Contrast("", rows, rows[independent_rows(rows)])])[0]


def _direct_estimate(voxels: Ints, origin: Origin, rows: Floats, effects: Floats) -> Estimate:
    """An estimate from one origin: ``effects`` (voxels × q) are ``rows`` times its coefficients."""

    def at(places: Ints) -> tuple[Floats, list[OriginTerm]]:
        identity = np.broadcast_to(np.eye(len(rows)), (len(places), len(rows), len(rows)))
        return effects[places].astype(float), [OriginTerm(origin, rows, places, identity)]

    return Estimate(voxels, at)


def first_level_estimates(
    fit: Fit, voxels: Ints, contrasts: Sequence[tuple[Floats, bool]], workers: Workers
) -> list[tuple[Estimate, ContrastResult]]:
    """Test contrasts on a fit, in the voxels that have noise. Maps are in single precision.

    Parameters
    ----------
    fit : Fit
    voxels : ndarray, shape (fitted voxels,)
        The flat index of each of the fit's voxels.
    contrasts : sequence
        Each is the estimable weights (rows × columns), and whether they are tested by F.
    workers : Workers
    """
    if not contrasts:
        return []
    prepared = [prepare(Glt("", weights), fit.design) for weights, _ in contrasts]
    row_numbers = [independent_rows(weights) for weights, _ in contrasts]
    effects = [np.zeros((len(fit), len(rows)), np.float32) for rows in row_numbers]
    errors = [np.zeros_like(own) for own in effects]
    statistics = np.zeros((len(contrasts), len(fit)), np.float32)
    for block, tests in fit.test(prepared, workers):
        for index, (test, (_, as_f)) in enumerate(zip(tests, contrasts, strict=True)):
            effects[index][block] = test.effect[row_numbers[index]].T
            statistics[index, block] = test.f if as_f else test.t[0]
            errors[index][block] = test.se[row_numbers[index]].T

    origin = _FitOrigin(fit)
    noisy = origin.noisy
    noisy_voxels = voxels[noisy]
    dofs = [float(dof) for dof in fit.dofs(prepared)]
    tested = []
    for index, ((weights, as_f), dof) in enumerate(zip(contrasts, dofs, strict=True)):
        effect, statistic = effects[index][noisy], statistics[index, noisy]
        if as_f:
            null = Distribution("Ftest", (prepared[index].numerator_dof, dof))
            result = ContrastResult(statistic, null)
        else:
            variance = errors[index][noisy, 0].astype(float) ** 2
            result = ContrastResult(
                statistic, Distribution("Ttest", (dof,)), effect[:, 0], variance
            )
        rows = weights[row_numbers[index]]
        origin.remember(rows, result)
        estimate = _direct_estimate(noisy_voxels, origin, rows, effect)
        tested.append((replace(estimate, errors=errors[index][noisy]), result))
    return tested


def _weighted(
    parts: Sequence[Sequence[OriginTerm]], loadings: Sequence[Floats]
) -> list[OriginTerm]:
    """The shares of Σᵢ loadingsᵢ · estimateᵢ, merged into one for each origin that contributes."""
    largest = max(np.abs(loading).max(initial=0) for loading in loadings)
    by_origin: dict[int, list[OriginTerm]] = {}
    for shares, loading in zip(parts, loadings, strict=True):
        if np.abs(loading).max(initial=0) > _NEGLIGIBLE * largest:
            for share in shares:
                scaled = share._replace(loadings=loading @ share.loadings)
                by_origin.setdefault(id(share.origin), []).append(scaled)
    return [
        same[0]._replace(
            rows=np.vstack([share.rows for share in same]),
            loadings=np.concatenate([share.loadings for share in same], axis=2),
        )
        for same in by_origin.values()
    ]


def _covariance(shares: Sequence[OriginTerm]) -> Floats:
    """The covariance (places × q × q) of a sum of shares of different origins."""
    terms = [s.loadings @ s.origin.covariance(s.rows, s.places) @ s.loadings.mT for s in shares]
    return np.sum(terms, axis=0)


def _total_variance(covariance: Floats) -> Floats:
    return np.einsum("...ii->...", covariance)


def _sample(count: int) -> Ints:
    return np.arange(0, count, count // _SAMPLED_VOXELS + 1)


def _dof(share: OriginTerm) -> float:
    """The degrees of freedom, in its origin, of a share's contrast, averaged over voxels."""
    if len(share.rows) == share.loadings.shape[1]:
        return share.origin.dof(share.rows)
    return share.origin.dof(share.loadings.mean(axis=0) @ share.rows)


def rows_of(estimate: Estimate) -> tuple[Floats, Floats]:
    """The values of an estimate's q rows, and their variances. Both are q × voxels."""
    everywhere = np.arange(len(estimate.voxels))
    if estimate.errors is not None:  # no covariance of the rows is needed
        return estimate.at(everywhere)[0].T, estimate.errors.T.astype(float) ** 2
    n_rows = estimate.at(everywhere[:1])[0].shape[1]
    effects, variances = [], []
    for places in chunks(everywhere, _VOXELS_AT_ONCE // n_rows + 1):
        values, shares = estimate.at(places)
        effects.append(values)
        variances.append(np.einsum("vii->vi", _covariance(shares)))
    return np.vstack(effects).T, np.vstack(variances).T


def result_of(estimate: Estimate, as_f: bool) -> ContrastResult:
    """The t or F test of an estimate in each voxel, with one dof for the whole map."""
    count = len(estimate.voxels)
    values, shares = estimate.at(_sample(count))
    variances = np.array([_total_variance(_covariance([share])) for share in shares])
    dof = combined_dof(np.array([_dof(share) for share in shares]), variances)
    effect_or_f, variance = np.zeros((2, count))
    for places in chunks(np.arange(count), _VOXELS_AT_ONCE // values.shape[1] + 1):
        effects, shares = estimate.at(places)
        covariance = _covariance(shares)
        effect_or_f[places] = wald_f(effects, covariance) if as_f else effects[:, 0]
        variance[places] = covariance[:, 0, 0]
    if as_f:
        return ContrastResult(effect_or_f, Distribution("Ftest", (values.shape[1], dof)))
    return ContrastResult(
        effect_or_f / np.sqrt(variance), Distribution("Ttest", (dof,)), effect_or_f, variance
    )


class _Inputs:
    """The estimates that enter a model, at the voxels that all have within a grid's ``mask``."""

    def __init__(self, estimates: Sequence[Estimate], mask: Bools) -> None:
        self._estimates = estimates
        shared = mask.copy()
        places = []
        for estimate in estimates:
            place_of = np.full(len(mask), -1, np.int32)
            place_of[estimate.voxels] = np.arange(len(estimate.voxels))
            places.append(place_of)
            shared &= place_of >= 0
        self.voxels = np.flatnonzero(shared)
        self._places = [place_of[self.voxels] for place_of in places]

    def at(self, places: Ints) -> tuple[Floats, list[list[OriginTerm]]]:
        """The estimates' values (estimates × places × q), and the shares of each estimate."""
        pairs = [
            e.at(place_in_estimate[places])
            for e, place_in_estimate in zip(self._estimates, self._places, strict=True)
        ]
        return np.array([values for values, _ in pairs]), [shares for _, shares in pairs]


class FixedEffects:
    """Regress estimates on ``design`` (estimates × terms), weighted by their inverse variances.

    A variance on few degrees of freedom is often far too small, and would take all the weight. If
    any estimate has so few, every voxel takes the weights of the average voxel. The result's
    variance still comes from the voxel's own variances.
    """

    def __init__(self, estimates: Sequence[Estimate], design: Floats, mask: Bools) -> None:
        self._inputs = _Inputs(estimates, mask)
        self._design = design
        self.voxels = self._inputs.voxels
        self._typical = None
        if not len(self.voxels):
            return
        _, parts = self._inputs.at(_sample(len(self.voxels)))
        if min(_dof(share) for shares in parts for share in shares) < FEW_DOF:
            covariances = np.array([_covariance(shares) for shares in parts])
            scales = _total_variance(covariances).sum(axis=0)[:, None, None]
            self._typical = (covariances / scales).mean(axis=1, keepdims=True)

    def _weighing_covariances(self, parts: Sequence[Sequence[OriginTerm]], n_places: int) -> Floats:
        if self._typical is None:
            return np.array([_covariance(shares) for shares in parts])
        return self._typical.repeat(n_places, axis=1)

    def contrast(self, rows: Floats) -> Estimate:
        rows = rows[independent_rows(rows)]

        def at(places: Ints) -> tuple[Floats, list[OriginTerm]]:
            values, parts = self._inputs.at(places)
            covariances = self._weighing_covariances(parts, len(places))
            to_coefficients = fixed_effects_loadings(self._design, covariances)
            loadings = np.kron(rows, np.eye(values.shape[2])) @ to_coefficients
            return np.einsum("nvab,nvb->va", loadings, values), _weighted(parts, list(loadings))

        return Estimate(self.voxels, at)


class LeastSquares:
    """Regress estimates on ``design`` (estimates × terms), with the variance of their residuals.

    Of the estimates' known covariance, only the correlation R is used, averaged over voxels:

        β = X⁺y        cov(β) = σ²X⁺RX⁺′        σ² = RSS / tr(MR)

    M is the residual-forming matrix (Worsley and Friston 1995). The model is the `Origin` of its
    own contrasts.
    """

    def __init__(self, estimates: Sequence[Estimate], design: Floats, mask: Bools) -> None:
        inputs = _Inputs(estimates, mask)
        self.voxels = inputs.voxels
        count = len(self.voxels)
        if not count:
            return
        _, parts = inputs.at(_sample(count))
        covariance = _covariance(_weighted(parts, list(np.eye(len(parts))[:, :, None])))
        deviations = np.sqrt(np.einsum("vii->vi", covariance))
        correlation = (covariance / (deviations[:, :, None] * deviations[:, None, :])).mean(axis=0)
        values = np.hstack(
            [inputs.at(p)[0][:, :, 0] for p in chunks(np.arange(count), _VOXELS_AT_ONCE)]
        )
        inverse = np.linalg.pinv(design)
        expected, self._dof = residual_moments(design, correlation)
        self._coefficients = inverse @ values
        squares = ((values - design @ self._coefficients) ** 2).sum(axis=0)
        self._spread = np.maximum(squares / expected, 1e-60)
        self._unscaled = inverse @ correlation @ inverse.T

    def covariance(self, rows: Floats, places: Ints) -> Floats:
        return self._spread[places, None, None] * (rows @ self._unscaled @ rows.T)

    def dof(self, rows: Floats) -> float:
        return int(self._dof) if self._dof % 1 == 0 else self._dof

    def contrast(self, rows: Floats) -> Estimate:
        rows = rows[independent_rows(rows)]
        return _direct_estimate(self.voxels, self, rows, (rows @ self._coefficients).T)
