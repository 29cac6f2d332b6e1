"""Where a dataset's values lie: a grid of voxels, a surface, grayordinates or rows of a table."""

import itertools
import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError

Kind = Literal["volume", "surface", "grayordinates", "table"]
_UNITS = {"volume": "voxel", "surface": "node", "grayordinates": "grayordinate", "table": "row"}
_TOLERANCE = 0.02  # of a voxel, at any corner of the grid


@dataclass(frozen=True)
class Space:
    """The geometry of a dataset. All fields are JSON values, so that a saved fit can hold them.

    Attributes
    ----------
    kind
        What the values belong to.
    shape
        The size of a volume, with the first axis varying fastest. It is (n, 1, 1) for other kinds.
    matrix
        The 4 × 4 affine.
    tr
        The repetition time in seconds, or zero if it is not known.
    view, template, history
        AFNI's view, ``TEMPLATE_SPACE`` and ``HISTORY_NOTE``.
    details
        What only one format knows, so that an output in that format keeps it.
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
        return _UNITS[self.kind]

    def __str__(self) -> str:
        if self.kind != "volume":
            return f"{self.size:,} {self.unit}s {self.details.get('structure', '')}".strip()
        shape = "×".join(map(str, self.shape))
        sizes = "×".join(f"{size:.4g}" for size in self.voxel_size)
        steps = self.affine[:3, :3].T
        axes = "".join(_direction_letter(step) for step in steps)
        origin = ", ".join(f"{value + 0.0:.5g}" for value in self.affine[:3, 3])  # never -0
        description = f"{shape} voxels of {sizes} mm running {axes} from ({origin})"
        if np.count_nonzero(np.abs(steps) > 1e-4) > 3:
            description += ", oblique"
        return description

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Space":
        typed: dict[str, Any] = fields | {"shape": tuple(fields["shape"])}
        return cls(**typed)

    def grid_of(self, values: np.ndarray) -> np.ndarray:
        """Reshape a flat volume to (x, y, z)."""
        return values.reshape(self.shape, order="F")


def _direction_letter(step: Floats) -> str:
    """The direction of the body that a step in RAS coordinates mostly goes towards."""
    coordinate = int(np.abs(step).argmax())
    return "RAS"[coordinate] if step[coordinate] > 0 else "LPI"[coordinate]


def volume_space(shape: tuple[int, ...], affine: Floats, **fields: Any) -> Space:
    """The space of the first three axes of ``shape``. A singular affine is refused."""
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError("its header gives the voxels no valid size or position")
    x, y, z = (int(size) for size in (*shape, 1, 1)[:3])
    return Space("volume", (x, y, z), affine.tolist(), **fields)


def _index_transform(space: Space, reference: Space) -> Ints | None:
    """The 3 × 4 matrix from the reference's voxel indices to those of ``space``.

    It is None unless both have the same voxels, with the axes at most flipped or swapped.
    """
    exact = np.linalg.solve(space.affine, reference.affine)[:3]
    rounded = np.rint(exact).astype(int)
    ends = [(0, size - 1) for size in reference.shape]
    corners = np.array(list(itertools.product(*ends, [1]))).T
    mapped_corners = rounded @ corners
    if np.abs(exact @ corners - mapped_corners).max() > _TOLERANCE:
        return None  # the voxel centres do not coincide
    if (np.abs(rounded[:, :3]).sum(axis=0) != 1).any():
        return None  # a step of one voxel is not one in the other grid
    if mapped_corners.min(axis=1).any() or (mapped_corners.max(axis=1) + 1 != space.shape).any():
        return None  # the grids cover different boxes
    return rounded


def _voxel_order(transform: Ints, space: Space, reference: Space) -> Ints:
    """The flat index in ``space`` of each of the reference's voxels."""
    strides = np.cumprod([1, *space.shape[:2]])
    x_step, y_step, z_step, first = strides @ transform
    x, y, z = np.indices(reference.shape, sparse=True)
    return (first + x * x_step + y * y_step + z * z_step).ravel(order="F")


def _same_nodes(space: Space, reference: Space) -> bool:
    """Compare spaces that are not both volumes, in whatever both of them record."""
    if "volume" in (space.kind, reference.kind) and space.shape != reference.shape:
        return False
    return all(
        space.details[key] == reference.details[key]
        for key in ("structure", "nodes", "models")
        if key in space.details and key in reference.details
    )


def order_in(space: Space, reference: Space, reference_name: str) -> Ints | None:
    """Find where each of the reference's values lies in ``space``.

    Returns
    -------
    array of int, or None
        Flat indices into ``space``, if it stores the same voxels along other axes. None if the
        order is the same already.

    Raises
    ------
    InputError
        If the spaces differ in any other way.
    """
    if space.size == reference.size:
        if space.kind == reference.kind == "volume":
            transform = _index_transform(space, reference)
            if transform is not None:
                is_identity = (transform == np.eye(3, 4)).all()
                return None if is_identity else _voxel_order(transform, space, reference)
        elif _same_nodes(space, reference):
            return None
    raise InputError(
        f"it is on another grid than {reference_name}: it has {space}, against {reference}"
    )
