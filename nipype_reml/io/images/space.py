"""Where a dataset's values lie: a grid of voxels, a surface, grayordinates or rows of a table."""

import itertools
import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError

Kind = Literal["volume", "surface", "grayordinates", "table"]
_TOLERANCE = 0.02  # of a voxel, at any corner of the grid


@dataclass(frozen=True)
class Space:
    """Values are ordered with the first axis fastest. All fields are JSON values.

    ``details`` holds what only one format knows, so that an output in that format keeps it.
    """

    kind: Kind
    shape: tuple[int, int, int]
    matrix: list[list[float]] = field(default_factory=lambda: np.eye(4).tolist())
    tr: float = 0.0
    view: str = "orig"
    template: str = "ORIG"
    history: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def affine(self) -> Floats:
        """Voxel indices to RAS millimetres."""
        return np.array(self.matrix)

    @property
    def voxel_size(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def unit(self) -> str:
        """What one value belongs to."""
        return {"volume": "voxel", "surface": "node", "table": "row"}.get(self.kind, "grayordinate")

    def __str__(self) -> str:
        if self.kind != "volume":
            return f"{self.size:,} {self.unit}s {self.details.get('structure', '')}".strip()
        sizes = "×".join(f"{size:.4g}" for size in self.voxel_size)
        origin = ", ".join(f"{value:.5g}" for value in self.affine[:3, 3] + 0.0)
        axes = "".join(
            ("LR", "PA", "IS")[int(np.abs(step).argmax())][int(step[np.abs(step).argmax()] > 0)]
            for step in self.affine[:3, :3].T
        )
        oblique = ", oblique" * bool((np.abs(self.affine[:3, :3]) > 1e-4).sum() > 3)
        shape = "×".join(map(str, self.shape))
        return f"{shape} voxels of {sizes} mm running {axes} from ({origin}){oblique}"

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Space":
        typed: dict[str, Any] = fields | {"shape": tuple(fields["shape"])}
        return cls(**typed)

    def grid_of(self, values: np.ndarray) -> np.ndarray:
        """One value for each voxel, as (x, y, z)."""
        return values.reshape(self.shape, order="F")


def volume_space(shape: tuple[int, ...], affine: Floats, **fields: Any) -> Space:
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError("its header gives the voxels no valid size or position")
    x, y, z = (int(size) for size in (*shape, 1, 1)[:3])
    return Space("volume", (x, y, z), affine.tolist(), **fields)


def _voxel_order(space: Space, reference: Space) -> Ints | None:
    to_own = np.linalg.solve(space.affine, reference.affine)[:3]
    rounded = np.rint(to_own).astype(int)
    corners = np.array(list(itertools.product(*((0, n - 1) for n in reference.shape), [1]))).T
    landed = rounded @ corners
    if (
        np.abs(to_own @ corners - landed).max() > _TOLERANCE
        or (np.abs(rounded[:, :3]).sum(axis=0) != 1).any()
        or landed.min(axis=1).any()
        or (landed.max(axis=1) + 1 != space.shape).any()
    ):
        raise LookupError
    if (rounded == np.eye(3, 4)).all():
        return None
    steps = np.cumprod([1, *space.shape[:2]]) @ rounded
    x, y, z = np.ix_(
        *(np.arange(n) * step for n, step in zip(reference.shape, steps, strict=False))
    )
    return (x + y + z + steps[3]).ravel(order="F")


def order_in(space: Space, reference: Space, reference_name: str) -> Ints | None:
    """Where each of the reference's values lies in ``space``; None if in the same place.

    The same voxels stored along other axes are found. Any other difference is refused.
    """
    try:
        if space.size != reference.size:
            raise LookupError
        if space.kind == reference.kind == "volume":
            return _voxel_order(space, reference)
        if "volume" in (space.kind, reference.kind) and space.shape != reference.shape:
            raise LookupError
        for key in ("structure", "nodes", "models"):
            if key in space.details and space.details[key] != reference.details.get(
                key, space.details[key]
            ):
                raise LookupError
    except LookupError:
        raise InputError(
            f"it is on another grid than {reference_name}: it has {space}, against {reference}"
        ) from None
    return None
