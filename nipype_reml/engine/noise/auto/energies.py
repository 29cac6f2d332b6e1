"""Each voxel's residual energy in each band and each run, which is all that it is judged by.

A strong response that comes earlier or later than its regressor leaves a residual, and at just the
frequencies where it is tested. Taken for noise, that would hide the response. So where the fitted
response is far beyond chance, the residual along its time derivative is cut down to the size that
noise would have there. The final fit and its σ still see all of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.series import Residuals
from nipype_reml.engine.native.calls import scaled_singles
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import as_tile
from nipype_reml.engine.noise.auto.components import ComponentDesign
from nipype_reml.engine.noise.auto.spectra import (
    TINY,
    band_centres,
    exponential_correlations,
    hat_functions,
    shares_in,
)
from nipype_reml.engine.stats.diagnostics import mean_square_quantile

_ROWS_AT_ONCE = 256
_EMPTY = 1e-6  # the degrees of freedom of a band that has none
_RESPONSE_HERTZ = (0.01, 0.2)
_RESPONSE_SHARE = 0.5  # a column with more of its power in that range may be a response
_STRONG = 4.75  # standard deviations of a fitted response, for p = 10⁻⁶
_CLEAR = 2.0  # standard deviations of a misfit
_SMOOTHING_DOF = 5.0  # a band's weight in the noise of another falls by e over this many
_LONGEST_IN_DOUBLE = 100  # volumes. Below that, single precision saves little
_COLLINEAR = 1e-15  # of the largest singular value
_LARGEST_FIT = 1e12  # over the residuals' length; its square must fit in single precision


def _leakage(design: ComponentDesign) -> Floats:
    """M, whose entries are the sums of the squared entries of I − QQ′ over two bands."""
    axes = design.axes
    is_in_band = design.band_members()
    # Between runs, QQ′ is SS′ for the shared columns S. Its squares sum as the bands' S′S multiply.
    by_band = [axes.shared[members] for members in is_in_band.astype(bool)]
    grams = np.array([(shared.T @ shared).ravel() for shared in by_band])
    leakage = grams @ grams.T
    for block in axes.blocks:
        for start in range(block.rows.start, block.rows.stop, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, block.rows.stop))
            projector = -axes.values[rows] @ axes.values[block.rows].T
            projector += np.eye(len(projector), projector.shape[1], start - block.rows.start)
            counted = axes.shared[rows] @ axes.shared[block.rows].T
            leakage += (
                is_in_band[:, rows] @ (projector**2 - counted**2) @ is_in_band[:, block.rows].T
            )
    return leakage.clip(min=0)


@dataclass(frozen=True, eq=False)
class Bands:
    """The model of a voxel's band energies, which depends on the design but not on the data.

    Attributes
    ----------
    leakage : ndarray, shape (bands, bands)
        M: the expected energy in each band, for each unit of variance in each band.
    hats : ndarray, shape (bands, knots)
        H: the basis of a smooth departure from the shared spectrum.
    has_excess : bool
        Whether the last band, and the last knot, are those of the noisy volumes.
    """

    leakage: Floats
    hats: Floats
    has_excess: bool

    @classmethod
    def of(cls, design: ComponentDesign, edges: Floats, knots: Floats) -> "Bands":
        leakage = _leakage(design) + _EMPTY * np.eye(design.n_bands)
        hats = hat_functions(band_centres(edges), knots)
        has_excess = design.n_bands > len(hats)
        if has_excess:
            hats = np.pad(hats, (0, 1))
            hats[-1, -1] = 1
        return cls(leakage, hats, has_excess)

    @cached_property
    def dofs(self) -> Floats:
        """d: the residual degrees of freedom in each band."""
        return self.leakage.sum(axis=1)

    def correlations(self, size: int, reach: float, excess_variance: float) -> Floats:
        """A prior covariance of ``size`` bands or knots, in which the excess is independent."""
        correlations = exponential_correlations(size, reach)
        if self.has_excess:
            correlations[-1] = 0
            correlations[:, -1] = 0
            correlations[-1, -1] = excess_variance
        return correlations


def _response_columns(matrix: Floats, design: ComponentDesign, tr: float) -> Ints:
    """Which columns may be responses. Their labels must not change a fit, so spectra decide."""
    segments = [part.components.segment for part in design.segments]
    band = (_RESPONSE_HERTZ[0] * tr, _RESPONSE_HERTZ[1] * tr)
    return np.flatnonzero(shares_in([band], matrix, segments) > _RESPONSE_SHARE)


class _Latency:
    """Takes the misfit of strong responses out of residuals.

    ``responses`` (rows × k) are columns of the design, and ``to_beta`` (k × rank) gives their betas
    from the coefficients of Z. The fitted responses are held in orthonormal coordinates, where
    single precision is safe.
    """

    def __init__(
        self, design: ComponentDesign, responses: Floats, to_beta: Floats, precision: DTypeLike
    ) -> None:
        derivatives = np.zeros(responses.shape)
        for part in design.segments:
            segment = part.components.segment
            if len(segment) > 1:
                derivatives[segment.rows] = np.gradient(
                    responses[segment.rows], segment.volumes, axis=0
                )
        n_responses = responses.shape[1]
        orthonormal = design.axes
        misfits = orthonormal.residuals_of(design.analyse(as_tile(derivatives))[:, :n_responses])
        # What the responses explain beyond the other columns lies along these axes.
        betas = design.root_of(to_beta)
        _, sizes, axes = np.linalg.svd(betas, full_matrices=False)
        axes = axes[sizes > _COLLINEAR * sizes[0]]
        self._from_coefficients = multiplier(axes @ design.triangle.dense())
        self._from_projections = multiplier(axes, precision)
        self._explained = multiplier(orthonormal @ axes.T, precision)
        self._misfit = multiplier(misfits @ (betas @ axes.T), precision)
        self._threshold = n_responses * mean_square_quantile(n_responses, _STRONG)

        is_in_band = design.band_members()
        dofs = is_in_band @ design.residual_shares
        places = np.cumsum(dofs) - dofs / 2
        kernel = np.exp(-np.abs(places[:, None] - places) / _SMOOTHING_DOF)
        self._smoothing = multiplier(kernel / (kernel @ dofs + _EMPTY)[:, None], precision)
        self._band_sums = multiplier(is_in_band, precision)

    def remove(self, coefficients: Floats, projections: Floats, residuals: Floats) -> Bools:
        """Change ``residuals`` (components × voxels) in place. Returns which misfits were clear.

        The fit is Z·``coefficients`` plus Q·``projections``. Both are rank × voxels.
        """
        noise = (self._smoothing @ (self._band_sums @ np.square(residuals))).astype(float)

        def variance_along(squares: Floats) -> tuple[Floats, Floats]:
            """For each voxel's vector v, from its ``squares``: v′v, and the variance of v′noise."""
            by_band = (self._band_sums @ squares).astype(float)
            return by_band.sum(axis=0), column_dots(by_band, noise)

        fitted = self._from_projections @ projections
        fitted += (self._from_coefficients @ coefficients).clip(-_LARGEST_FIT, _LARGEST_FIT)
        explained = self._explained @ fitted
        energy, variance = variance_along(np.square(explained, out=explained))
        is_strong = energy**2 > self._threshold * variance
        if not is_strong.any():
            return is_strong
        misfit = self._misfit @ fitted
        energy, variance = variance_along(np.square(misfit, out=explained))
        overlap = column_dots(misfit, residuals).astype(float)
        surplus = np.sign(overlap) * np.maximum(np.abs(overlap) - np.sqrt(variance), 0)
        misfit *= np.where(is_strong, surplus / np.maximum(energy, TINY), 0).astype(misfit.dtype)
        residuals -= misfit
        return is_strong & (overlap**2 > _CLEAR**2 * variance)


class EnergyMeter:
    """Measures the residual energies of series that share the design ``matrix`` (rows × columns).

    Longer runs are measured in single precision, which halves the cost of their rotation. That is
    safe for least-squares residuals of unit length: their rounding lies below the data's own.

    Attributes
    ----------
    dofs : ndarray, shape (bands + runs,)
        The residual degrees of freedom behind each energy.
    """

    def __init__(self, design: ComponentDesign, matrix: Floats, tr: float, n_runs: int) -> None:
        self._design = design
        longest = max(len(part.columns) for part in design.segments)
        self._is_single = longest > _LONGEST_IN_DOUBLE
        precision = np.float32 if self._is_single else np.float64
        self._projection = design.axes.transposed_operator(precision)
        self._removal = design.axes.scaled(-1).operator(precision)
        is_in_run = design.is_stationary & (design.runs == np.arange(n_runs)[:, None])
        members = np.vstack([design.band_members(), is_in_run])
        self._sums = multiplier(np.vstack([members, np.ones(len(design.labels))]), precision)
        self.dofs = members @ design.residual_shares + _EMPTY
        responses = _response_columns(matrix, design, tr)
        self._latency = None
        if len(responses):
            to_beta = design.basis.to_beta[responses]
            self._latency = _Latency(design, matrix[:, responses], to_beta, precision)

    def residuals(self, least_squares: Residuals) -> tuple[Floats, Bools]:
        """The residuals under C (components × voxels), and which voxels had a clear misfit."""
        scales = np.where(least_squares.energy > 0, least_squares.energy, 1) ** -0.5
        scaled = scaled_singles if self._is_single else np.multiply
        residuals = self._design.analyse(scaled(least_squares.tile, scales))
        projections = self._projection @ residuals
        self._removal.add_to(residuals, projections)
        if self._latency is None:
            return residuals, np.zeros(residuals.shape[1], bool)
        coefficients = least_squares.coefficients * scales
        return residuals, self._latency.remove(coefficients, projections, residuals)

    def variances(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each voxel's variances ((bands + runs) × voxels) over its energy, and that energy."""
        sums = (self._sums @ np.square(residuals)).astype(float)
        energy = sums[-1] + TINY
        return sums[:-1] / energy / self.dofs[:, None], energy
