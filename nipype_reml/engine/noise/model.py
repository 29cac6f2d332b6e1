"""What whitens a voxel. The fit and the contrasts see noise models only through these types."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline


class Solver(Protocol):
    """Generalised least squares for one batch of voxels, in the coordinates of a `Basis` Z."""

    @property
    def log_det(self) -> float | Floats:
        """log det R, for all the voxels or for each."""

    @property
    def design_term(self) -> float | Floats:
        """log det X′R⁻¹X."""

    def times_root(self, rows: Floats) -> Floats:
        """rows·F, where FF′ = (Z′R⁻¹Z)⁻¹. If voxels differ, a stack with one for each."""

    def whiten(self, tile: Floats) -> Floats: ...

    def coefficients(self, tile: Floats) -> Floats:
        """(Z′R⁻¹Z)⁻¹ Z′R⁻¹ y, as a tile of ``rank`` rows."""


class NoiseModel(ABC):
    """A family of noise correlations; a row of parameters picks one member."""

    name: ClassVar[str]
    shared: ClassVar[bool] = True  # whether the voxels of a batch have one R
    restricted = True  # whether the criterion is REML's or ML's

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

    def criterion(self, energy: Floats, solver: Solver, basis: Basis) -> Floats:
        """Twice the negative log-likelihood, less a constant, given y′Py."""
        count, penalty = self.criterion_terms(solver, basis)
        return count * np.log(energy) + penalty

    def criterion_terms(self, solver: Solver, basis: Basis) -> tuple[int, float | Floats]:
        if self.restricted:
            return basis.dof, solver.log_det + solver.design_term
        return len(basis.columns), solver.log_det

    def dof_rule(self, basis: Basis, timeline: Timeline, dof: int) -> Callable[[Floats], float]:
        """From independent rows of weights to the denominator degrees of freedom of their test."""
        return lambda rows: dof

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

    def solver_key(self, batch: Ints, slices: Ints) -> Hashable:
        """Equal for batches of a shared model that have the same solver."""
        return int(slices[batch[0]]), self.parameters[batch[0]].tobytes()

    def solver(self, batch: Ints, basis: Basis, timeline: Timeline) -> Solver:
        return self.model.solver(self.parameters[batch], basis, timeline)
