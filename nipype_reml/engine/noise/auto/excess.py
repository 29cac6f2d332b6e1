"""Find the volumes that have more noise than the stationary spectrum gives them, and how much.

A volume enters when the mean of (Py)² there is significantly above what the model expects. It then
has a size e. A spike adds noise of its own, while a change of signal level amplifies the noise that
is there, so one coupling c divides every size between the two:

    D = 1 + c·e/s        E = √(1 − c²)·e

where s is the standard deviation of the stationary noise. Fisher scoring fits the logs of the
sizes, c, and the correlation in K together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.noise.auto.shared import SharedNoise
from nipype_reml.engine.noise.auto.spectra import SHARES, autocovariances
from nipype_reml.engine.noise.segments import Segment
from nipype_reml.engine.stats.diagnostics import mean_square_quantile

_SIGNIFICANCE = 3.7  # in standard deviations
_LEAST_RATIO = 1.2  # of observed to expected
_NEGLIGIBLE = 0.02  # of a volume's variance
_HIGHEST = np.array([0.9, 0.98])  # correlation and coupling
_LARGEST_STEP = 0.25  # in either of those


class _Scoring(NamedTuple):
    """One segment's part in a step. Its parameters are its ``volumes``, then the two common ones.

    ``shares`` say how much of each volume's variance its size accounts for.
    """

    volumes: Ints
    scores: Floats
    information: Floats
    shares: Floats


class ExcessFit:
    """Starts from ``noise`` that has no noisy volumes."""

    def __init__(self, segments: Sequence[Segment], noise: SharedNoise) -> None:
        self._segments = segments
        self._deviation = float(np.sqrt(SHARES @ noise.mean_spectrum()))
        self._sizes = np.zeros(len(noise.excess))
        self._common = np.zeros(2)  # the correlation and the coupling

    def _slopes(self, noise: SharedNoise, segment: Segment, noisy: Ints) -> list[Floats]:
        """For the log sizes, the correlation and the coupling: an array of noisy × rows.

        Putting row t into row t and column t of a matrix of zeros gives volume t's part in ∂C.
        """
        correlation, coupling = self._common
        sizes = self._sizes[segment.volumes]
        lags = segment.lags[noisy]
        stationary = autocovariances(noise.spectrum(segment.run))[lags]
        amplified = sizes[noisy, None] / self._deviation * stationary * noise.gains[segment.volumes]
        products = np.outer(sizes[noisy], sizes)
        powers = correlation ** np.arange(segment.span)
        added = products * powers[lags]
        added_slope = products * lags * powers[np.maximum(lags - 1, 0)]
        return [
            coupling * amplified + (1 - coupling**2) * added,
            (1 - coupling**2) * added_slope / 2,
            amplified - coupling * added,
        ]

    def _scoring(
        self, noise: SharedNoise, segment: Segment, observed: Floats, projector: Floats
    ) -> _Scoring:
        noisy = np.flatnonzero(self._sizes[segment.volumes])
        slopes = self._slopes(noise, segment, noisy)
        projected = [slope @ projector for slope in slopes]
        among = projector[np.ix_(noisy, noisy)]
        misfit = observed[noisy] - projector[noisy]
        # The common parameters act at every noisy volume, so their parts are added up.
        collect = [np.eye(len(noisy)), np.ones((1, len(noisy))), np.ones((1, len(noisy)))]

        def information(i: int, j: int) -> Floats:
            by_volume = among * (projected[i] @ slopes[j].T)
            by_volume += projected[i][:, noisy] * projected[j][:, noisy].T
            return collect[i] @ by_volume @ collect[j].T

        return _Scoring(
            segment.volumes[noisy],
            np.concatenate([collect[i] @ (misfit * slopes[i]).sum(axis=1) for i in range(3)]),
            np.block([[information(i, j) for j in range(3)] for i in range(3)]),
            projected[0][:, noisy].diagonal().clip(0, 1),
        )

    def _refit(self, scorings: list[_Scoring], count: float) -> float:
        """Step the common parameters with the sizes eliminated, and then the sizes."""
        curvature = np.eye(2) * (0.01 + 4 / count)
        gradient = -self._common * (4 / count)
        eliminated = []
        for _, scores, information, _ in scorings:
            own = information[:-2, :-2]
            damped = own + np.diag(0.05 * own.diagonal() + 0.005 + 1 / count)
            solved = np.linalg.solve(damped, np.column_stack([scores[:-2], information[:-2, -2:]]))
            gradient += scores[-2:] - information[-2:, :-2] @ solved[:, 0]
            curvature += information[-2:, -2:] - information[-2:, :-2] @ solved[:, 1:]
            eliminated.append(solved)
        is_free = np.where(gradient > 0, self._common < _HIGHEST, self._common > 0)
        steps = np.zeros(2)
        steps[is_free] = np.linalg.solve(curvature[is_free][:, is_free], gradient[is_free])
        common = (self._common + steps.clip(-_LARGEST_STEP, _LARGEST_STEP)).clip(0, _HIGHEST)
        common_steps = common - self._common
        self._common = common

        largest_step = float(np.abs(common_steps).max())
        for scoring, solved in zip(scorings, eliminated, strict=True):
            steps = solved[:, 0] - solved[:, 1:] @ common_steps
            is_kept = (scoring.shares > _NEGLIGIBLE) | (steps > 0)
            self._sizes[scoring.volumes] *= is_kept * np.sqrt(1 + (2 * steps).clip(-0.75, 3))
            largest_step = max(largest_step, 2 * np.sqrt(np.mean((steps * scoring.shares) ** 2)))
        return largest_step

    def _entering(
        self, noise: SharedNoise, segment: Segment, observed: Floats, expected: Floats, count: float
    ) -> Floats:
        """A first size for each of the segment's volumes that is newly significant, or else 0."""
        visibility = expected.diagonal()
        # A volume with a column of its own leaves nothing to see.
        is_visible = visibility * noise.spectrum(segment.run).max() > 1e-3
        if not is_visible.any():
            return np.zeros(len(segment))
        visibility = np.where(is_visible, visibility, np.inf)
        ratios = observed.diagonal() / visibility
        # An error in the spectrum raises all the ratios, and is not for volumes to mend.
        ratios /= max(float(np.quantile(ratios[is_visible], 0.25)), 1)
        threshold = max(mean_square_quantile(count, _SIGNIFICANCE), _LEAST_RATIO)
        is_entering = (self._sizes[segment.volumes] == 0) & (ratios > threshold)
        return np.sqrt(is_entering * np.abs(ratios - 1) / visibility)

    def step(
        self, noise: SharedNoise, observed: list[Floats], expected: list[Floats], count: float
    ) -> tuple[SharedNoise, float]:
        """One step, from the moments of each segment under ``noise``. Returns its size too."""
        moments = list(zip(self._segments, observed, expected, strict=True))
        entering = np.concatenate([self._entering(noise, *moment, count) for moment in moments])
        scorings = [
            self._scoring(noise, *moment)
            for moment in moments
            if self._sizes[moment[0].volumes].any()
        ]
        largest_step = self._refit(scorings, count) if scorings else 0.0
        self._sizes[np.concatenate([segment.volumes for segment in self._segments])] += entering
        correlation, coupling = self._common.tolist()
        noise = replace(
            noise,
            gains=1 + coupling * self._sizes / self._deviation,
            excess=np.sqrt(1 - coupling**2) * self._sizes,
            excess_correlation=correlation,
        )
        return noise, 1.0 if entering.any() else float(largest_step)
