"""What a noise model is. The fit and the contrasts see only these types, and `Solver`.

The noise of a voxel has the covariance σ²R. A design X is held as a basis Z of its columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.findings import NoiseFindings
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener
from nipype_reml.engine.solver import Solver


class NoiseModel(ABC):
    """A family of matrices R. A row of parameters picks one member."""

    name: ClassVar[str]  # in stored files
    shared: ClassVar[bool] = True  # whether the voxels of a batch have one R
    rotates: ClassVar[bool] = False  # whether its solver is a RotatingSolver
    is_continuous: ClassVar[bool] = True  # whether a median of its parameters means anything
    is_short: ClassVar[bool] = False  # whether to advise `auto` if the residuals are not white
    findings: NoiseFindings | None = None  # the departures from stationarity that it allows for
    restricted = True  # whether the criterion is REML's or ML's

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    @abstractmethod
    def maps(self, parameters: Floats) -> dict[str, Floats]:
        """Labelled maps that describe each voxel's noise.

        The parameters come first, unless `further_maps` has them.
        """

    def first_maps(self, parameters: Floats, count: int) -> dict[str, Floats]:
        """The first ``count`` of the `maps`, which may be much less work than all."""
        return dict(islice(self.maps(parameters).items(), count))

    def further_maps(self, parameters: Floats) -> dict[str, Floats]:
        """The parameters as maps, if they are too many for `maps`. Only -ABfile reads them."""
        return {}

    @abstractmethod
    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> Solver:
        """The solver for one batch, given the parameters of its voxels (voxels × p)."""

    @abstractmethod
    def check(self, parameters: Floats) -> None:
        """Refuse parameters, given from outside, that describe no member of the family."""

    @abstractmethod
    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        """What follows "The noise was modelled as" in a methods paragraph."""

    def criterion(self, rss: Floats, solver: Solver, basis: Basis) -> Floats:
        """−2 times each voxel's log-likelihood, less a constant.

        ``rss`` is y′Py, the sum of squares of the whitened residuals.
        """
        return self.criterion_count(basis) * np.log(rss) + self.criterion_penalty(solver)

    def criterion_count(self, basis: Basis) -> int:
        """The factor of log y′Py in the criterion: rows less rank for REML, and rows for ML."""
        return basis.dof if self.restricted else basis.n_rows

    def criterion_penalty(self, solver: Solver) -> float | Floats:
        """The rest of the criterion: log det R, plus log det X′R⁻¹X for REML."""
        return solver.log_det + solver.design_term if self.restricted else solver.log_det

    def lost_dof(self, basis: Basis, timeline: Timeline) -> int:
        """How many of the design's residual degrees of freedom hold no noise."""
        return 0

    def dof_rule(self, basis: Basis, timeline: Timeline, dof: int) -> Callable[[Floats], float]:
        """A function from a contrast's independent rows to its denominator degrees of freedom."""
        return lambda rows: dof

    def without_inflation(self, rows: Floats, basis: Basis, timeline: Timeline) -> Floats:
        """Adjust ``rows`` (k × rank) so that `Solver.times_root` gives the uninflated covariance.

        A model may inflate the covariance for the uncertainty of its parameters. By default it does
        not.
        """
        return rows

    def batches(self, parameters: Floats, design: Design) -> list[Ints]:
        """Sets of voxels that one solver serves: by default, those with equal parameters."""
        return groups(np.zeros(len(parameters), np.int8), *parameters.T)


class White(NoiseModel):
    """No serial correlation, and no parameters: ordinary least squares."""

    name = "white"

    def settings(self) -> dict[str, Any]:
        return {}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        return {}

    def check(self, parameters: Floats) -> None:
        """Accept anything: white noise has no parameters."""

    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        return "white"

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> SharedSolver:
        return SharedSolver(Whitener.identity(timeline.n_rows), basis)


@dataclass(frozen=True, eq=False)
class Noise:
    """A model, and its ``parameters`` in each voxel (voxels × p)."""

    model: NoiseModel
    parameters: Floats

    @classmethod
    def white(cls, n_voxels: int) -> "Noise":
        return cls(White(), np.zeros((n_voxels, 0)))

    def __getitem__(self, voxels: Ints | slice) -> "Noise":
        return Noise(self.model, self.parameters[voxels])

    def batches(self, voxels: Ints, slices: Ints, design: Design) -> list[Ints]:
        """Divide ``voxels`` into sets with one slice and one solver."""
        batches = []
        for same_slice in groups(slices[voxels]):
            members = voxels[same_slice]
            batches += [members[b] for b in self.model.batches(self.parameters[members], design)]
        return batches

    def solver_key(self, batch: Ints, slices: Ints) -> Hashable:
        """A key that is equal for batches with the same slice and parameters, and so one solver."""
        return int(slices[batch[0]]), self.parameters[batch[0]].tobytes()

    def solver(self, batch: Ints, basis: Basis, timeline: Timeline) -> Solver:
        return self.model.solver(self.parameters[batch], basis, timeline)
