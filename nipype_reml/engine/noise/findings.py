"""Ways in which the noise is not one stationary process, and how to say so."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from nipype_reml.errors import counted, listed

Band = tuple[float, float]  # its lowest and its highest frequency

_MOST_RUNS_SHOWN = 12


def _volumes(volumes: list[int]) -> str:
    return f"{counted(len(volumes), 'volume')} ({listed(volumes)})"


@dataclass(frozen=True)
class NoiseFindings:
    """The departures from stationary noise that were found in the data.

    Attributes
    ----------
    run_scales : list
        The standard deviation of each run's noise, over that of the median run. It is None for a
        run that is wholly censored.
    runs_differ : bool
        Whether the runs differ beyond chance, in size or in spectrum.
    noisy_volumes : list of int
        The volumes with more noise than the rest of their run, counted from 0 over all runs.
    stop_bands : list of (float, float)
        The frequency bands that a filter has removed, in cycles per volume.
    tr : float or None
        Seconds between volumes.
    lacks_constant : bool
        Whether the data have a mean that the design cannot fit. Nothing else is then looked for.
    filled_volumes : list of int
        The volumes that were computed from others, and not measured, also counted from 0.
    """

    run_scales: list[float | None] = field(default_factory=list)
    runs_differ: bool = False
    noisy_volumes: list[int] = field(default_factory=list)
    stop_bands: list[Band] = field(default_factory=list)
    tr: float | None = None
    lacks_constant: bool = False
    filled_volumes: list[int] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        """The fields as JSON values.

        ``lacks_constant`` and ``filled_volumes`` are left out if unset, so that older releases can
        read the rest.
        """
        optional = ("lacks_constant", "filled_volumes")
        return {
            name: value for name, value in asdict(self).items() if value or name not in optional
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "NoiseFindings":
        bands = [(low, high) for low, high in fields["stop_bands"]]
        return replace(cls(**fields), stop_bands=bands)

    def for_sidecar(self) -> dict[str, Any]:
        """The findings for a JSON sidecar, with keys in the style of BIDS."""
        bands = [[round(edge / (self.tr or 1), 4) for edge in band] for band in self.stop_bands]
        filled = {"FilledVolumes": self.filled_volumes} if self.filled_volumes else {}
        return filled | {
            "RunScales": self.run_scales,
            "NoisyVolumes": self.noisy_volumes,
            "StopBands": bands,
            "StopBandUnits": self._unit,
        }

    @property
    def _unit(self) -> str:
        return "Hz" if self.tr else "cycles per volume"

    def _scales(self) -> str:
        scales = [scale for scale in self.run_scales if scale is not None]
        if len(self.run_scales) > _MOST_RUNS_SHOWN:
            return f"from {min(scales):.2f} to {max(scales):.2f}"
        return ", ".join("none" if scale is None else f"{scale:.2f}" for scale in self.run_scales)

    def _bands(self) -> str:
        phrases = []
        for band in self.stop_bands:
            low, high = (f"{edge / (self.tr or 1):.2g}" for edge in band)
            if band[0] == 0:
                phrases.append(f"below {high}")
            elif band[1] == 0.5:
                phrases.append(f"above {low}")
            else:
                phrases.append(f"from {low} to {high}")
        return f"{' and '.join(phrases)} {self._unit}"

    def warnings(self, auto: str = "-noise auto") -> Iterator[str]:
        """A warning and a remedy for each finding, for a fit whose noise model ignores them."""
        if self.filled_volumes:
            yield (
                f"The data appear to have been filled in at {_volumes(self.filled_volumes)}, "
                "as by scrubbing, which shrinks effects and distorts p-values. "
                f"Censor them, or use {auto}"
            )
        if self.runs_differ:
            yield (
                "The runs differ in the size or the spectrum of their noise (relative standard "
                f"deviations {self._scales()}), so p-values may be wrong for effects that lie in "
                f"some runs only. Use {auto}, or fit each run alone"
            )
        if self.noisy_volumes:
            yield (
                f"The noise has outliers at {_volumes(self.noisy_volumes)}, which cost power and "
                f"can make p-values too small. Censor them, or use {auto}"
            )
        if self.stop_bands:
            yield (
                f"The data appear to have been filtered: they lack the frequencies {self._bands()}."
                f" So p-values may be too small. Fit the unfiltered data, or use {auto}"
            )

    def allowances(self) -> Iterator[str]:
        """Sentences that say how a noise model has allowed for the findings."""
        if self.filled_volumes:
            yield f"Filled-in data were censored at {_volumes(self.filled_volumes)}"
        if len(self.run_scales) > 1:
            yield f"Each run had its own noise, with relative standard deviations {self._scales()}"
        if self.noisy_volumes:
            yield f"Excess noise was down-weighted at {_volumes(self.noisy_volumes)}"
        else:
            yield "No volume was down-weighted"
        if self.stop_bands:
            yield (
                f"The data had been filtered, and the stop band {self._bands()} was left out of "
                "the fit and the degrees of freedom"
            )
        else:
            yield "No stop band was found"


Findings = NoiseFindings  # its name in the fits that 0.2.0 and 0.3.0 pickled
