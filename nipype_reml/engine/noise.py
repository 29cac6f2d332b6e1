"""What whitens a voxel. The fit and the contrasts see noise models only through these types."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups
from nipype_reml.engine.basis import Basis
from nipype_reml.engine.timeline import Timeline


class Solver(Protocol):
    """Generalised least squares for one batch of voxels, in the coordinates of a `Basis` Z."""

    @property
    def root(self) -> Floats:
        """F with FF′ = (Z′R⁻¹Z)⁻¹: rank × rank, or voxels × rank × rank if they differ."""

    @property
    def penalty(self) -> float | Floats:
        """log det R + log det X′R⁻¹X, for all the voxels or for each."""

    def whiten(self, tile: Floats) -> Floats: ...

    def coefficients(self, tile: Floats) -> Floats:
        """(Z′R⁻¹Z)⁻¹ Z′R⁻¹ y, as a tile of ``rank`` rows."""


class NoiseModel(ABC):
    """A family of noise correlations; a row of parameters picks one member."""

    name: ClassVar[str]

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    @abstractmethod
    def maps(self, parameters: Floats) -> dict[str, Floats]:
        """Labelled maps that describe each voxel's noise."""

    @abstractmethod
    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> Solver:
        """The solver for one batch, given the parameters of its voxels."""

    @abstractmethod
    def check(self, parameters: Floats) -> None:
        """Refuse parameters, given from outside, that describe no member of the family."""

    def batches(self, parameters: Floats, timeline: Timeline) -> list[Ints]:
        """Sets of voxels that one solver serves: by default, those with equal parameters."""
        return groups(np.zeros(len(parameters), np.int8), *parameters.T)


@dataclass(frozen=True, eq=False)
class Noise:
    """A model, and its ``parameters`` in each voxel (voxels × p)."""

    model: NoiseModel
    parameters: Floats

    def __getitem__(self, voxels: Ints | slice) -> "Noise":
        return Noise(self.model, self.parameters[voxels])

    def batches(self, voxels: Ints, slices: Ints, timeline: Timeline) -> list[Ints]:
        """Divide ``voxels`` into sets with one slice and one solver."""
        found = []
        for same_slice in groups(slices[voxels]):
            members = voxels[same_slice]
            batches = self.model.batches(self.parameters[members], timeline)
            found += [members[batch] for batch in batches]
        return found

    def solver(self, batch: Ints, basis: Basis, timeline: Timeline) -> Solver:
        return self.model.solver(self.parameters[batch], basis, timeline)
