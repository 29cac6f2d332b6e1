"""One covariance for many voxels, V = Σ hᵢ·Qᵢ, fitted by ReML from their second moment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, log

_MANY = 16  # components; the information matrix costs one n³ product for each
_TOLERANCE = 1e-8  # in the log-likelihood of one voxel
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The component ZZ′ of random effects with design ``columns`` Z (rows × effects)."""

    columns: Floats


Component = Floats | RandomEffect


def covariance(components: Sequence[Component], weights: Floats) -> Floats:
    dense = (q.columns @ q.columns.T if isinstance(q, RandomEffect) else q for q in components)
    return np.asarray(sum(weight * q for weight, q in zip(weights, dense, strict=True)))


def _trace_with(matrix: Floats, q: Component) -> float:
    """tr(matrix·Q)."""
    if isinstance(q, RandomEffect):
        return float(np.vdot(q.columns, matrix @ q.columns))
    return float(np.vdot(matrix, q))


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and log determinant. Raises LinAlgError unless the matrix is definite."""
    from scipy.linalg import cho_factor, cho_solve

    factor = cho_factor(matrix, lower=True, check_finite=False)
    inverse = cho_solve(factor, np.eye(len(matrix)), check_finite=False)
    return inverse, 2 * float(np.log(factor[0].diagonal()).sum())


def _diagonal_blocks(matrices: Sequence[Floats]) -> list[slice]:
    """The squares outside which all the symmetric matrices are zero: as a rule, the runs."""
    nonzero = np.any([matrix != 0 for matrix in matrices], axis=0)
    rows = np.arange(len(nonzero))
    reach = np.maximum.accumulate(np.maximum((nonzero * rows).max(axis=1), rows))
    return [slice(*ends) for ends in pairwise([0, *(rows[reach == rows] + 1).tolist()])]


class Likelihood:
    """The restricted log-likelihood per voxel of ``moment`` = YY′/voxels, under ``design``.

    If ``positive``, the parameters are the logarithms of the weights; otherwise the weights.
    """

    def __init__(
        self, moment: Floats, design: Floats, components: Sequence[Component], positive: bool
    ) -> None:
        self.moment, self.design, self.components = moment, design, components
        self.positive = positive
        self._random = np.array([isinstance(q, RandomEffect) for q in components])
        self._dense = [q for q in components if not isinstance(q, RandomEffect)]
        if not self._dense:
            raise InputError("random effects need a noise component beside them, such as np.eye(n)")
        self._blocks = _diagonal_blocks(self._dense)

    def _inverse_by_blocks(self, matrix: Floats) -> tuple[Floats, float]:
        inverse, log_det = np.zeros_like(matrix), 0.0
        for block in self._blocks:
            inverse[block, block], own = _inverse(matrix[block, block])
            log_det += own
        return inverse, log_det

    def _times(self, p: Floats, q: Component) -> Floats:
        if isinstance(q, RandomEffect):
            return p @ q.columns @ q.columns.T
        return np.hstack([p[:, block] @ q[block, block] for block in self._blocks])

    def weights(self, parameters: Floats) -> Floats:
        return np.exp(parameters) if self.positive else parameters

    @cached_property
    def _only_dense_inverse(self) -> tuple[Floats, float]:
        return _inverse(self._dense[0])

    def precision(self, weights: Floats) -> tuple[Floats, float]:
        """V⁻¹ and log det V. Random effects enter by the low-rank update of Woodbury."""
        own = weights[~self._random]
        if len(own) == 1 and own[0] > 0:
            inverse, log_det = self._only_dense_inverse
            inverse, log_det = inverse / own[0], log_det + len(inverse) * np.log(own[0])
        else:
            inverse, log_det = self._inverse_by_blocks(covariance(self._dense, own))
        if not self._random.any():
            return inverse, log_det
        pairs = zip(weights, self.components, strict=True)
        z = np.hstack([np.sqrt(h) * q.columns for h, q in pairs if isinstance(q, RandomEffect)])
        pulled = inverse @ z
        small, small_log_det = _inverse(np.eye(z.shape[1]) + z.T @ pulled)
        return inverse - pulled @ small @ pulled.T, log_det + small_log_det

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹; −∞ if V is not definite."""
        try:
            inverse, log_det = self.precision(self.weights(parameters))
            pulled = inverse @ self.design
            small, design_term = _inverse(self.design.T @ pulled)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(self.moment)
        p = inverse - pulled @ small @ pulled.T
        return -(log_det + design_term + float(np.vdot(p, self.moment))) / 2, p

    def _chain(self, parameters: Floats) -> Floats:
        return self.weights(parameters) if self.positive else np.ones(len(parameters))

    def score(self, parameters: Floats, p: Floats) -> Floats:
        excess = p @ self.moment @ p - p
        return self._chain(parameters) * [_trace_with(excess, q) / 2 for q in self.components]

    def information(self, parameters: Floats, p: Floats) -> Floats:
        products = [self._times(p, q) for q in self.components]
        traces = np.zeros((len(products), len(products)))
        for i, left in enumerate(products):
            turned = left.T.copy()
            traces[i, : i + 1] = traces[: i + 1, i] = [
                np.vdot(turned, q) for q in products[: i + 1]
            ]
        return np.outer(chain := self._chain(parameters), chain) * traces / 2


def _fisher_scoring(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Each step is damped, and more so after one that fails."""
    (value, p), damping = likelihood.evaluate(parameters), 1e-3
    for _ in range(_MAX_STEPS):
        score, information = likelihood.score(parameters, p), likelihood.information(parameters, p)
        while True:
            step = np.linalg.solve(information + damping * np.eye(len(score)), score)
            if score @ step < _TOLERANCE:
                return parameters
            step = step.clip(-3, 3)
            new_value, new_p = likelihood.evaluate(parameters + step)
            if new_value > value:
                break
            damping *= 10
        parameters, value, p, damping = parameters + step, new_value, new_p, damping / 10 + 1e-9
    log.warning("the pooled covariance had not settled after %d steps", _MAX_STEPS)
    return parameters


def _conjugate_gradients(likelihood: Likelihood, parameters: Floats) -> Floats:
    from scipy.optimize import minimize

    def loss(trial: Floats) -> tuple[float, Floats]:
        value, p = likelihood.evaluate(trial := trial.clip(-60, 60))
        return min(-value, 1e30), -likelihood.score(trial, p)

    options = {"gtol": 1e-5, "maxiter": 10 * _MAX_STEPS}
    return np.asarray(minimize(loss, parameters, jac=True, method="CG", options=options).x)


def fit_components(likelihood: Likelihood) -> Floats:
    """The weights. The search starts with every component giving an equal share of variance."""
    identity, components = np.eye(len(likelihood.moment)), likelihood.components
    sizes = np.array([_trace_with(identity, q) for q in components])
    if (sizes <= 0).any():
        raise InputError("each variance component must have a positive trace")
    start = np.trace(likelihood.moment) / (len(sizes) * sizes)
    parameters = np.log(start) if likelihood.positive else start
    if likelihood.evaluate(parameters)[0] == -np.inf:
        raise InputError("the variance components do not add up to a positive definite matrix")
    search = _fisher_scoring if len(components) <= _MANY else _conjugate_gradients
    return likelihood.weights(search(likelihood, parameters))
