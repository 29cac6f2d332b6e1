"""The noise covariance that all voxels start from.

Within a run it is a stationary part, and more at some noisy volumes:

    C = D·Toeplitz(S)·D + E·K·E

log S is a linear spline. D and E are diagonal, and at all other volumes they are 1 and 0. K is the
correlation matrix of AR(1) noise. A filter leaves no trace of the noise, or of the signal, in its
stop band. Those directions are given a vast variance, which takes them out of the fit. So
are volumes that were filled in, which censors them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.auto.spectra import FREQUENCIES, SHARES, covariance_of
from nipype_reml.engine.noise.checks import relative_scales
from nipype_reml.engine.noise.filters import merged
from nipype_reml.engine.noise.findings import Band, NoiseFindings
from nipype_reml.engine.noise.segments import Segment

# The variance of a stop band, over the highest of the spectrum. Drift columns lie within a band
# that starts at zero. With less weight there, they would be estimated from what leaks out of it.
_STOPPED = 1e8
_STOPPED_FROM_ZERO = 1e2
_FLOOR = 1e-9  # of the highest of the spectrum; it keeps the covariance positive definite
_ROUNDING = 1e-12  # of the largest variance, for the same purpose
_STOPPED_CONCENTRATION = 0.5  # of a direction's power
_DRIFT_HERTZ = 0.01  # drift columns take all that is slower, so run scales are reported without it
_HIGHEST_DRIFT = 0.25  # cycles per volume
_DECIMALS = 5


@dataclass(frozen=True)
class Split:
    """An orthonormal basis of a segment's rows, split into what a filter passed and stopped.

    Attributes
    ----------
    passed : ndarray, shape (rows, passed), or None
        None if nothing is stopped.
    stopped : ndarray, shape (rows, stopped)
    variances : ndarray, shape (stopped,)
        What each stopped direction is given, over the highest value of the spectrum.
    """

    passed: Floats | None
    stopped: Floats
    variances: Floats

    def within(self, matrix: Floats) -> Floats:
        """A covariance (rows × rows) in the passed directions: passed × passed."""
        return matrix if self.passed is None else self.passed.T @ matrix @ self.passed


def split_of(segment: Segment, bands: list[Band], filled_volumes: Sequence[int]) -> Split:
    """A direction is stopped if it is a filled volume, or most of its power lies in a band.

    The latter are the sequences of Slepian (1978), at the kept volumes.
    """
    is_filled = np.isin(segment.volumes, filled_volumes)
    passed = np.eye(len(segment))
    stopped = [passed[:, is_filled]]
    variances = [_STOPPED] * int(is_filled.sum())
    passed = passed[:, ~is_filled]
    for low, high in bands:
        in_band = covariance_of(np.clip(FREQUENCIES, low, high) == FREQUENCIES, segment)
        concentrations, directions = np.linalg.eigh(passed.T @ in_band @ passed)
        is_stopped = concentrations > _STOPPED_CONCENTRATION
        stopped.append(passed @ directions[:, is_stopped])
        variances += [_STOPPED if low else _STOPPED_FROM_ZERO] * int(is_stopped.sum())
        passed = passed @ directions[:, ~is_stopped]
    return Split(
        passed if bands or is_filled.any() else None, np.hstack(stopped), np.array(variances)
    )


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """The parameters of C.

    Attributes
    ----------
    run_starts : list of int
    knots : ndarray, shape (knots,)
    log_spectra : ndarray, shape (runs, knots)
    gains, excess : ndarray, shape (volumes,)
        The diagonals of D and E.
    excess_correlation : float
        The correlation of neighbouring volumes in K.
    stop_bands : list
        For each run, a list of bands.
    filled_volumes : list of int
    """

    run_starts: list[int]
    knots: Floats
    log_spectra: Floats
    gains: Floats
    excess: Floats
    excess_correlation: float
    stop_bands: list[list[Band]]
    filled_volumes: list[int] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"filled_volumes": []} | state)  # 0.2.0 pickled none

    def split(self, segment: Segment) -> Split:
        return split_of(segment, self.stop_bands[segment.run], self.filled_volumes)

    def spectrum(self, run: int) -> Floats:
        """S at `FREQUENCIES`."""
        spectrum = np.exp(np.interp(FREQUENCIES, self.knots, self.log_spectra[run]))
        return spectrum + _FLOOR * spectrum.max()

    def mean_spectrum(self) -> Floats:
        """The geometric mean of the runs' spectra."""
        return np.exp(np.interp(FREQUENCIES, self.knots, self.log_spectra.mean(axis=0)))

    def excess_spectrum(self) -> Floats:
        """The spectrum of K."""
        correlation = self.excess_correlation
        cosines = np.cos(2 * np.pi * FREQUENCIES)
        return (1 - correlation**2) / (1 + correlation**2 - 2 * correlation * cosines)

    def stationary_covariance(self, segment: Segment) -> Floats:
        """Toeplitz(S): rows × rows."""
        return covariance_of(self.spectrum(segment.run), segment)

    def covariance(self, segment: Segment, factors: Floats | float = 1.0) -> Floats:
        """C (rows × rows), before stop bands. ``factors`` multiply the spectra of S and K."""
        covariance = covariance_of(factors * self.spectrum(segment.run), segment)
        sizes = self.excess[segment.volumes]
        if sizes.any():
            gains = self.gains[segment.volumes]
            covariance *= np.outer(gains, gains)
            covariance += np.outer(sizes, sizes) * covariance_of(
                factors * self.excess_spectrum(), segment
            )
            covariance += _ROUNDING * covariance.max() * np.eye(len(segment))
        return covariance

    def is_for(self, timeline: Timeline) -> bool:
        """Whether it was estimated from runs of these lengths. Their censoring may differ."""
        same_starts = timeline.run_starts.tolist() == self.run_starts
        return same_starts and timeline.n_volumes == len(self.excess)

    def averaged_for(self, timeline: Timeline) -> "SharedNoise":
        """What can carry over to other runs: the mean spectrum, and the stop bands."""
        n_runs = len(timeline.run_starts)
        return SharedNoise(
            timeline.run_starts.tolist(),
            self.knots,
            np.tile(self.log_spectra.mean(axis=0), (n_runs, 1)),
            np.ones(timeline.n_volumes),
            np.zeros(timeline.n_volumes),
            0.0,
            [self._all_stop_bands()] * n_runs,
        )

    def _all_stop_bands(self) -> list[Band]:
        return merged([band for in_run in self.stop_bands for band in in_run])

    def findings(self, timeline: Timeline, tr: float | None) -> NoiseFindings:
        """What the summary and the sidecars say of it."""
        is_known = min(_DRIFT_HERTZ * (tr or 1), _HIGHEST_DRIFT) <= FREQUENCIES
        variances = np.zeros(len(self.run_starts))
        for run in set(timeline.runs.tolist()):
            variances[run] = SHARES[is_known] @ self.spectrum(run)[is_known]
        noisy_volumes = np.flatnonzero(self.excess).tolist()
        scales, bands = relative_scales(variances), self._all_stop_bands()
        return NoiseFindings(scales, False, noisy_volumes, bands, tr, False, self.filled_volumes)

    def to_json(self) -> dict[str, Any]:
        noisy = np.flatnonzero(self.excess)
        filled = {"filled_volumes": self.filled_volumes} if self.filled_volumes else {}
        return filled | {
            "run_starts": self.run_starts,
            "knots": self.knots.tolist(),
            "log_spectra": self.log_spectra.round(_DECIMALS).tolist(),
            "n_volumes": len(self.excess),
            "noisy_volumes": noisy.tolist(),
            "gains": self.gains[noisy].round(_DECIMALS).tolist(),
            "excess": self.excess[noisy].round(_DECIMALS).tolist(),
            "excess_correlation": round(self.excess_correlation, _DECIMALS),
            "stop_bands": [[list(band) for band in bands] for bands in self.stop_bands],
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "SharedNoise":
        gains = np.ones(fields["n_volumes"])
        gains[fields["noisy_volumes"]] = fields["gains"]
        excess = np.zeros(fields["n_volumes"])
        excess[fields["noisy_volumes"]] = fields["excess"]
        return cls(
            list(fields["run_starts"]),
            np.array(fields["knots"], float),
            np.array(fields["log_spectra"], float),
            gains,
            excess,
            float(fields["excess_correlation"]),
            [[(low, high) for low, high in bands] for bands in fields["stop_bands"]],
            list(fields.get("filled_volumes", ())),
        )
