"""A contrast's maps, and how estimates from several fits combine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nipype_reml.bids.discovery import Entities
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.fdr import Distribution
from nipype_reml.errors import about
from nipype_reml.io.space import Space, order_in


@dataclass(frozen=True)
class Estimate:
    """``statistic`` is t or F at ``voxels``; only a t has an effect and a variance."""

    name: str
    entities: Entities
    space: Space
    voxels: Ints
    statistic: Floats
    null: Distribution
    sources: list[str]
    weights: list[dict[str, float]]
    effect: Floats | None = None
    variance: Floats | None = None

    @property
    def dof(self) -> float:
        return self.null.parameters[-1]


def log_f_tail(f: Floats, numerator_dof: float, denominator_dof: float) -> Floats:
    """log P(F > f), which stays accurate where P itself underflows."""
    a, b = denominator_dof / 2, numerator_dof / 2
    x = a / (a + b * f.astype(float))
    with np.errstate(divide="ignore"):
        log_p = np.log(special.betainc(a, b, x))
    far = np.flatnonzero(log_p < -600)
    # There the series of the incomplete beta function falls off at least as fast as xⁿ·(1 + b/a)ⁿ.
    total, term, order = np.ones(len(far)), np.ones(len(far)), 0
    while (term > 1e-12 * total).any():
        term *= x[far] * (a + b + order) / (a + 1 + order)
        total, order = total + term, order + 1
    leading = a * np.log(x[far]) + b * np.log1p(-x[far]) - np.log(a) - special.betaln(a, b)
    log_p[far] = leading + np.log(total)
    return log_p


def p_and_z(statistic: Floats, null: Distribution) -> tuple[Floats, Floats]:
    """The upper-tail p, as nilearn and FitLins give it, and the normal deviate with that tail."""
    if null.name == "Ftest":
        log_p = np.minimum(log_f_tail(statistic, *null.parameters), -1e-300)
        return np.exp(log_p), -special.ndtri_exp(log_p)
    log_tail = log_f_tail(statistic.astype(float) ** 2, 1, *null.parameters) - np.log(2)
    p = np.where(statistic > 0, np.exp(log_tail), -np.expm1(log_tail))
    return p, -np.sign(statistic) * special.ndtri_exp(log_tail)


class SecondLevel:
    """Regress estimates on ``design`` (estimates × terms), in the voxels that they all have.

    With ``fixed`` effects the weights are the inverse variances, and the degrees of freedom add.
    Otherwise it is least squares, with the variance taken from the spread of the estimates.
    """

    def __init__(self, inputs: Sequence[Estimate], design: Floats, fixed: bool) -> None:
        self._first, self._design = inputs[0], design
        self._sources = list(dict.fromkeys(source for one in inputs for source in one.sources))
        effects, variances = np.zeros((2, len(inputs), self._first.space.size))
        for effect, variance, one in zip(effects, variances, inputs, strict=True):
            effect[one.voxels], variance[one.voxels] = one.effect, one.variance
            with about(one.sources[0]):
                if (order := order_in(one.space, self._first.space, self._sources[0])) is not None:
                    effect[:], variance[:] = effect[order], variance[order]
        self._voxels = np.flatnonzero((variances > 0).all(axis=0))
        effects = effects[:, self._voxels]
        weights = 1 / variances[:, self._voxels] if fixed else np.ones_like(effects)
        self._covariance = np.linalg.inv(np.einsum("ni,nv,nj->vij", design, weights, design))
        self._beta = np.einsum("vij,jv->vi", self._covariance, design.T @ (weights * effects))
        self._dof = sum(one.dof for one in inputs) if fixed else len(inputs) - design.shape[1]
        if not fixed:
            spread = ((effects - design @ self._beta.T) ** 2).sum(axis=0) / self._dof
            self._covariance *= np.maximum(spread, 1e-60)[:, None, None]

    def test(self, name: str, rows: Floats, test: str, named: list[dict[str, float]]) -> Estimate:
        effect, covariance = self._beta @ rows.T, rows @ self._covariance @ rows.T
        base = replace(
            self._first, name=name, voxels=self._voxels, sources=self._sources, weights=named
        )
        if test == "t":
            value, variance = effect[:, 0], covariance[:, 0, 0]
            null = Distribution("Ttest", (self._dof,))
            return replace(
                base,
                statistic=value / np.sqrt(variance),
                null=null,
                effect=value,
                variance=variance,
            )
        rank = int(np.linalg.matrix_rank(rows))
        f = (
            np.einsum(
                "vi,vij,vj->v", effect, np.linalg.pinv(covariance, 1e-10, hermitian=True), effect
            )
            / rank
        )
        return replace(
            base,
            statistic=f,
            null=Distribution("Ftest", (rank, self._dof)),
            effect=None,
            variance=None,
        )
