"""Where a dataset's values lie: a grid of voxels, a surface, grayordinates or rows of a table."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError

Kind = Literal["volume", "surface", "grayordinates", "table"]
_UNITS = {"volume": "voxel", "surface": "node", "grayordinates": "grayordinate", "table": "row"}
_OBLIQUITY_TOLERANCE = 1e-4  # mm; smaller entries of an affine count as zero


@dataclass(frozen=True)
class Space:
    """The geometry of a dataset. All fields are JSON values, so that a saved fit can hold them.

    Attributes
    ----------
    kind
        Whether the values lie in a volume, on a surface, in grayordinates or in a table.
    shape
        The size of a volume, with the first axis varying fastest. It is (n, 1, 1) for other kinds.
    matrix
        The 4 × 4 affine.
    tr
        The repetition time in seconds, or zero if it is not known.
    view, template, history
        AFNI's view, ``TEMPLATE_SPACE`` and ``HISTORY_NOTE``.
    details
        Header fields of the input's format, kept so that an output in that format repeats them.
    start
        The time of the first volume, in seconds.
    slice_times
        When each slice along the third axis was acquired, in seconds within a volume; or empty.
    """

    kind: Kind
    shape: tuple[int, int, int]
    matrix: list[list[float]] = field(default_factory=lambda: np.eye(4).tolist())
    tr: float = 0.0
    view: str = "orig"
    template: str = "ORIG"
    history: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    start: float = 0.0
    slice_times: list[float] = field(default_factory=list)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def affine(self) -> Floats:
        """The 4 × 4 matrix from voxel indices to RAS millimetres."""
        return np.array(self.matrix)

    @property
    def voxel_size(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def has_neighbours(self) -> bool:
        """Whether it is a grid, as opposed to a list of nodes or series."""
        return self.kind == "volume" and self.shape[1:] != (1, 1)

    @property
    def is_oblique(self) -> bool:
        return bool(np.count_nonzero(np.abs(self.affine[:3, :3]) > _OBLIQUITY_TOLERANCE) > 3)

    @property
    def cardinal(self) -> Floats:
        """The affine without obliquity, as in AFNI: each axis along the nearest of x, y and z."""
        if "cardinal" in self.details:
            return np.array(self.details["cardinal"])
        from nibabel.orientations import io_orientation

        cardinal = self.affine
        cardinal[:3, :3] = 0
        for axis, (nearest, sign) in enumerate(io_orientation(self.affine).tolist()):
            cardinal[int(nearest), axis] = sign * self.voxel_size[axis]
        return cardinal

    @property
    def readings(self) -> list[Floats]:
        """Two affines: ours, and nibabel's, which differs where it departs from the standard."""
        return [self.affine, np.array(self.details.get("misread_as", self.matrix))]

    def with_default_view(self, view: str) -> "Space":
        """The space in AFNI's ``view``, if its header says only that the data are "aligned"."""
        if not self.details.get("view_is_unknown"):
            return self
        details = self.details | {"view_is_unknown": False}
        return replace(self, view=view, template=view.upper(), details=details)

    def with_history(self, line: str) -> "Space":
        """The space with ``line`` added to its history."""
        # AFNI keeps a history on one line, with \n written out.
        line = "".join(char if char.isprintable() else " " for char in line)
        line = line.replace("\\", "\\\\")
        return replace(self, history=f"{self.history}\\n{line}" if self.history else line)

    def with_matrix_source(self, command: str) -> "Space":
        """The space with the design's ``command`` in its history, as 3dREMLfit records it."""
        return self.with_history(f"Matrix source: ; {command}") if command else self

    @property
    def unit(self) -> str:
        """The noun for one value's place, in messages: voxel, node, grayordinate or row."""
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
        if self.is_oblique:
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
    if min(shape, default=0) < 1:
        raise InputError(f"its header gives the invalid shape {shape}")
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(
            "its header has no valid voxel size or position (the affine is singular or not finite)"
        )
    x, y, z = (int(size) for size in (*shape, 1, 1)[:3])
    return Space("volume", (x, y, z), affine.tolist(), **fields)


def node_list(indices: np.ndarray, n_rows: int) -> list[int]:
    """A surface file's node indices, checked against its number of rows."""
    nodes = indices.ravel()
    if len(nodes) != n_rows:
        raise InputError(f"it lists {len(nodes):,} nodes, but has values for {n_rows:,}")
    if not ((nodes >= 0) & (nodes == np.floor(nodes))).all() or len(np.unique(nodes)) < n_rows:
        raise InputError("its node indices must be whole numbers from 0, and all different")
    return [int(node) for node in nodes.tolist()]
