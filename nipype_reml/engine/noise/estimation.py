"""Estimate the chosen noise model. Every caller comes through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.scan import Scanner
from nipype_reml.engine.noise.choice import ARMA_FAMILIES, Choice
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Sample
from nipype_reml.errors import InputError

if TYPE_CHECKING:
    from nipype_reml.engine.noise.pooled.components import Component

_MEMORY_SECONDS = 36  # of a default autoregression: enough to resolve a block design's frequency
_ORDERS = (6, 90)


@dataclass(frozen=True, repr=False, eq=False)
class Method:
    """A model, with the options of its family. ``parcels`` has a label for each voxel."""

    choice: Choice = field(default_factory=Choice)
    grid: Grid = field(default_factory=Grid)
    factors: Mapping[int, Floats] | None = None
    exhaustive: bool = False
    restricted: bool = True
    refine: bool = False
    iterate: bool = False
    smooth: Callable[[Floats, Bools], Floats] | None = None
    parcels: Ints | None = None
    components: "Sequence[Component] | None" = None
    tr: float | None = None

    @property
    def lattice(self) -> Grid | None:
        """The grid that the estimates lie on, if they lie on one."""
        return self.grid if self.choice.family in ARMA_FAMILIES and not self.refine else None


def autoregressive_order(choice: Choice, design: Design, tr: float | None) -> int:
    longest = int(design.timeline.run_lengths.max())
    if choice.order is None:
        wanted = int(np.clip(round(_MEMORY_SECONDS / (tr or 1)), *_ORDERS))
        order = max(min(wanted, longest // 8, design.dof // 8), 1)
    else:
        order = choice.order
    if order > (most := min(longest // 2, (design.dof - 3) // 2)):
        raise InputError(
            f"an autoregression of order {order} is too long for runs of {longest} volumes and "
            f"{design.dof} degrees of freedom, which allow {max(most, 0)}"
        )
    return order


def _scanned(sample: Sample, method: Method) -> tuple[Noise, Bools]:
    scanner = Scanner(
        sample.design,
        method.grid,
        exhaustive=method.exhaustive,
        restricted=method.restricted,
        factors=method.factors,
        cache_bytes=sample.cache_bytes,
    )
    ab, modelled = np.zeros((len(sample), 2)), np.zeros(len(sample), bool)
    for span in sample.spans:
        voxels = np.flatnonzero(sample.usable[span])
        workers = sample.workers.part((span.stop - span.start) / len(sample))
        ab[span], modelled[span] = scanner.scan(
            sample.load(span), voxels, sample.slices[span], workers
        )
    return Noise(scanner.model, ab), modelled


def _estimated(sample: Sample, method: Method) -> tuple[Noise, Bools]:
    # Each estimator is imported only if it is used, to keep the default's start-up short.
    choice = method.choice
    if choice.family in ARMA_FAMILIES:
        noise, modelled = _scanned(sample, method)
        if method.refine:
            from nipype_reml.engine.noise.arma.refine import refine

            noise = refine(sample, noise.parameters, modelled, method.grid, method.restricted)
        return noise, modelled
    if choice.family == "pooled":
        from nipype_reml.engine.noise.pooled.covariance import pooled_noise

        return pooled_noise(sample, choice.dictionary, method.parcels, method.components)
    from nipype_reml.engine.noise.auto import shrinkage
    from nipype_reml.engine.noise.autoregressive import process as autoregression
    from nipype_reml.engine.noise.autoregressive import yule_walker

    order = autoregressive_order(choice, sample.design, method.tr)
    if choice.family == "auto":
        return shrinkage.shrunk_autoregression(sample, order)
    estimator = yule_walker.YuleWalker(sample, order)
    partials, modelled = estimator.estimate(choice.choose, method.iterate, method.smooth)
    return Noise(autoregression.Autoregression(), partials), modelled


def estimate_noise(sample: Sample, method: Method) -> tuple[Noise, Bools]:
    """Each voxel's noise, and whether it has any to model."""
    noise, modelled = _estimated(sample, method)
    if method.lattice is None:
        # Maps hold float32. Rounding now makes a fit from a stored map equal this one.
        noise = Noise(noise.model, noise.parameters.astype(np.float32).astype(np.float64))
    return noise, modelled
