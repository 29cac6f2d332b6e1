"""Estimate the chosen noise model. Every caller comes through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.choice import DEFAULT, NoiseChoice, is_restricted
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.registry import FAMILIES, GRID_OPTIONS, resolve
from nipype_reml.engine.noise.sample import NoiseSample


@dataclass(frozen=True, repr=False, eq=False)
class Method:
    """A family of noise models, with the options that its estimator reads.

    ``factors`` are Cholesky factors that are known already, by grid point. ``smooth`` takes values
    (voxels × k) and the voxels that have them, and smooths them in space. ``parcels`` has a label
    for each voxel.
    """

    choice: NoiseChoice
    grid: Grid
    exhaustive: bool = False
    restricted: bool = True
    refine: bool = False
    iterate: bool = False
    tr: float | None = None
    factors: Mapping[int, Floats] | None = None
    smooth: Callable[[Floats, Bools], Floats] | None = None
    parcels: Ints | None = None
    components: Sequence[Any] | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Method":
        """The method for the options that were given, by their Python names. It has no arrays."""
        choice = NoiseChoice.named(options.get("noise"))
        limits = {name: options[name] for name in GRID_OPTIONS if name in options}
        if "grid" in limits:
            limits["level"] = limits.pop("grid")
        return cls(
            choice,
            Grid(**limits, family=choice.family if choice.uses_grid else DEFAULT),
            exhaustive=bool(options.get("exhaustive")),
            restricted=is_restricted(options.get("criterion")),
            refine=bool(options.get("refine")),
            iterate=bool(options.get("iterate")),
        )

    @property
    def lattice(self) -> Grid | None:
        """The grid that the estimates lie on, if they lie on one."""
        return self.grid if self.choice.uses_grid and not self.refine else None


def estimate_noise(sample: NoiseSample, method: Method) -> tuple[Noise, Bools]:
    """Each voxel's noise, and whether it has any to model."""
    estimator = resolve(FAMILIES[method.choice.family].estimator)
    noise, has_noise = estimator(sample, method)
    if method.lattice is None:
        # Maps hold float32. Rounding now makes a fit from a stored map equal this one.
        noise = Noise(noise.model, noise.parameters.astype(np.float32).astype(np.float64))
    return noise, has_noise
