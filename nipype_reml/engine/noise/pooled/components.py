"""One covariance for many voxels, V = Σ hᵢ·Qᵢ, fitted by ReML from their second moment.

The components Qᵢ are known n × n matrices, and the weights hᵢ are estimated (Harville 1977).
With the design X, the second moment S = YY′/voxels, and P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹, one voxel
has

    log-likelihood        −(log det V + log det X′V⁻¹X + tr(PS)) / 2
    score                 tr((PSP − P)·Qᵢ) / 2
    Fisher information    tr(P·Qᵢ·P·Qⱼ) / 2
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, log

_MAX_SCORED_COMPONENTS = 16  # the information matrix costs one n³ product for each
_TOLERANCE = 1e-8  # in the log-likelihood of one voxel
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A variance component ZZ′ of pooled noise, given by the design Z of random effects.

    It adds Zu to the noise, where the effects u are independent and share one variance, which is
    estimated. Pass it among the ``components`` of `nipype_reml.fit` with ``noise="pooled"``,
    together with at least one component that is not a random effect.

    Parameters
    ----------
    columns : array_like of float, shape (volumes, effects)
        Z, with a row for each volume or for each kept volume.

    Examples
    --------
    Each of 20 blocks of 6 volumes has its own random offset, with four times the variance of the
    white noise:

    >>> import numpy as np
    >>> from nipype_reml import RandomEffect, fit
    >>> rng = np.random.default_rng(0)
    >>> blocks = np.repeat(np.eye(20), 6, axis=0)
    >>> offsets = rng.normal(scale=2, size=(20, 500))
    >>> data = 100 + blocks @ offsets + rng.normal(size=(120, 500))
    >>> design = np.ones((120, 1))
    >>> result = fit(data, design, noise="pooled", components=[np.eye(120), RandomEffect(blocks)])
    >>> white_weight, block_weight = result.component_weights[0]
    >>> round(block_weight / white_weight)
    4
    """

    columns: Floats


Component = Floats | RandomEffect


def _as_matrix(component: Component) -> Floats:
    if isinstance(component, RandomEffect):
        return component.columns @ component.columns.T
    return component


def covariance(components: Sequence[Component], weights: Floats) -> Floats:
    """V = Σ hᵢ·Qᵢ, as an n × n matrix."""
    pairs = zip(weights, components, strict=True)
    return np.asarray(sum(weight * _as_matrix(component) for weight, component in pairs))


def _trace_of_product(matrix: Floats, component: Component) -> float:
    """tr(matrix·Q)."""
    if isinstance(component, RandomEffect):
        return float(np.vdot(component.columns, matrix @ component.columns))
    return float(np.vdot(matrix, component))


def _inverse_and_log_det(matrix: Floats) -> tuple[Floats, float]:
    """By the Cholesky factor. Raises LinAlgError unless the matrix is positive definite."""
    from scipy.linalg import cho_factor, cho_solve

    cholesky, is_lower = cho_factor(matrix, lower=True, check_finite=False)
    inverse = cho_solve((cholesky, is_lower), np.eye(len(matrix)), check_finite=False)
    return inverse, 2 * float(np.log(cholesky.diagonal()).sum())


def _diagonal_blocks(matrices: Sequence[Floats]) -> list[slice]:
    """The diagonal blocks outside which all the symmetric matrices are zero: usually the runs."""
    nonzero = np.any([matrix != 0 for matrix in matrices], axis=0)
    rows = np.arange(len(nonzero))
    last_column = np.maximum((nonzero * rows).max(axis=1), rows)
    # A block ends at a row if neither it nor an earlier row reaches further to the right.
    ends_block = np.maximum.accumulate(last_column) == rows
    boundaries = [0, *(rows[ends_block] + 1).tolist()]
    return [slice(start, stop) for start, stop in pairwise(boundaries)]


class Likelihood:
    """The restricted log-likelihood of one voxel, and its derivatives.

    Parameters
    ----------
    moment : ndarray, shape (n, n)
        S = YY′/voxels.
    design : ndarray, shape (n, rank)
        X, of full column rank.
    components : sequence of ndarray, shape (n, n), or RandomEffect
    positive : bool
        If true, the parameters are the logarithms of the weights; otherwise the weights.
    """

    def __init__(
        self, moment: Floats, design: Floats, components: Sequence[Component], positive: bool
    ) -> None:
        self.moment = moment
        self.design = design
        self.components = components
        self.positive = positive
        self._is_random = np.array([isinstance(part, RandomEffect) for part in components])
        self._matrices = [part for part in components if not isinstance(part, RandomEffect)]
        if not self._matrices:
            raise InputError(
                "random effects need a noise component too. "
                "Add one to the components, such as np.eye(n)"
            )
        self._blocks = _diagonal_blocks(self._matrices)

    def weights(self, parameters: Floats) -> Floats:
        return np.exp(parameters) if self.positive else parameters

    def _weight_derivatives(self, parameters: Floats) -> Floats:
        """The derivative of each weight by its parameter."""
        return np.exp(parameters) if self.positive else np.ones(len(parameters))

    @cached_property
    def _inverse_of_first_matrix(self) -> tuple[Floats, float]:
        return _inverse_and_log_det(self._matrices[0])

    def _precision_without_random_effects(self, weights: Floats) -> tuple[Floats, float]:
        """The inverse and log determinant of the matrices' sum, given their ``weights`` alone."""
        if len(weights) == 1 and weights[0] > 0:
            inverse, log_det = self._inverse_of_first_matrix
            return inverse / weights[0], log_det + len(inverse) * np.log(weights[0])
        matrix = covariance(self._matrices, weights)
        inverse = np.zeros_like(matrix)
        log_det = 0.0
        for block in self._blocks:
            block_inverse, block_log_det = _inverse_and_log_det(matrix[block, block])
            inverse[block, block] = block_inverse
            log_det += block_log_det
        return inverse, log_det

    def precision(self, weights: Floats) -> tuple[Floats, float]:
        """V⁻¹ and log det V.

        Random effects enter by the Woodbury identity. For V = A + ZZ′ and K = I + Z′A⁻¹Z,
        V⁻¹ = A⁻¹ − A⁻¹ZK⁻¹Z′A⁻¹ and det V = det A · det K.
        """
        inverse, log_det = self._precision_without_random_effects(weights[~self._is_random])
        if not self._is_random.any():
            return inverse, log_det
        scaled_columns = [
            np.sqrt(weight) * component.columns
            for weight, component in zip(weights, self.components, strict=True)
            if isinstance(component, RandomEffect)
        ]
        random_design = np.hstack(scaled_columns)
        weighted_design = inverse @ random_design
        core = np.eye(random_design.shape[1]) + random_design.T @ weighted_design
        core_inverse, core_log_det = _inverse_and_log_det(core)
        return inverse - weighted_design @ core_inverse @ weighted_design.T, log_det + core_log_det

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood, which is −∞ unless V is positive definite, and the projector P."""
        try:
            precision, log_det = self.precision(self.weights(parameters))
            weighted_design = precision @ self.design
            beta_covariance, design_term = _inverse_and_log_det(self.design.T @ weighted_design)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(self.moment)
        projector = precision - weighted_design @ beta_covariance @ weighted_design.T
        mean_rss = float(np.vdot(projector, self.moment))
        return -(log_det + design_term + mean_rss) / 2, projector

    def score(self, parameters: Floats, projector: Floats) -> Floats:
        """The gradient by the parameters, given the ``projector`` that `evaluate` gave for them."""
        excess = projector @ self.moment @ projector - projector
        by_weight = [_trace_of_product(excess, component) / 2 for component in self.components]
        return self._weight_derivatives(parameters) * by_weight

    def _times_component(self, matrix: Floats, component: Component) -> Floats:
        """matrix·Q, without multiplying by the zeros of Q."""
        if isinstance(component, RandomEffect):
            return matrix @ component.columns @ component.columns.T
        return np.hstack([matrix[:, block] @ component[block, block] for block in self._blocks])

    def information(self, parameters: Floats, projector: Floats) -> Floats:
        """The Fisher information of the parameters, given the ``projector`` at them."""
        products = [self._times_component(projector, component) for component in self.components]
        traces = np.zeros((len(products), len(products)))
        for row, product in enumerate(products):
            transposed = product.T.copy()
            for column in range(row + 1):
                traces[row, column] = np.vdot(transposed, products[column])
                traces[column, row] = traces[row, column]
        derivatives = self._weight_derivatives(parameters)
        return np.outer(derivatives, derivatives) * traces / 2


def _fisher_scoring(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Maximise by Fisher scoring, with Levenberg's damping: more of it after a step that fails."""
    log_likelihood, projector = likelihood.evaluate(parameters)
    damping = 1e-3
    for _ in range(_MAX_STEPS):
        score = likelihood.score(parameters, projector)
        information = likelihood.information(parameters, projector)
        while True:
            step = np.linalg.solve(information + damping * np.eye(len(score)), score)
            if score @ step < _TOLERANCE:
                return parameters
            trial = parameters + step.clip(-3, 3)
            trial_log_likelihood, trial_projector = likelihood.evaluate(trial)
            if trial_log_likelihood > log_likelihood:
                break
            damping *= 10
        parameters = trial
        log_likelihood = trial_log_likelihood
        projector = trial_projector
        damping = damping / 10 + 1e-9
    log.warning("the pooled covariance had not converged after %d iterations", _MAX_STEPS)
    return parameters


def _conjugate_gradients(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Maximise without the information matrix."""
    from scipy.optimize import minimize

    def loss_and_gradient(trial: Floats) -> tuple[float, Floats]:
        # The line search needs finite values, however far it steps.
        trial = trial.clip(-60, 60)
        log_likelihood, projector = likelihood.evaluate(trial)
        return min(-log_likelihood, 1e30), -likelihood.score(trial, projector)

    options = {"gtol": 1e-5, "maxiter": 10 * _MAX_STEPS}
    optimum = minimize(loss_and_gradient, parameters, jac=True, method="CG", options=options)
    return np.asarray(optimum.x)


def fit_components(likelihood: Likelihood) -> Floats:
    """The weights that maximise the likelihood, one for each component.

    The search starts with every component giving an equal share of the variance.
    """
    components = likelihood.components
    identity = np.eye(len(likelihood.moment))
    traces = np.array([_trace_of_product(identity, component) for component in components])
    if (traces <= 0).any():
        raise InputError("each variance component must have a positive trace")
    start_weights = np.trace(likelihood.moment) / (len(components) * traces)
    start = np.log(start_weights) if likelihood.positive else start_weights
    log_likelihood, _ = likelihood.evaluate(start)
    if log_likelihood == -np.inf:
        raise InputError("the variance components do not add up to a positive definite matrix")
    if len(components) <= _MAX_SCORED_COMPONENTS:
        parameters = _fisher_scoring(likelihood, start)
    else:
        parameters = _conjugate_gradients(likelihood, start)
    return likelihood.weights(parameters)
