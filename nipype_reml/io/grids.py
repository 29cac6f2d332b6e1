"""Whether two datasets lie on one grid, and in which order.

Data are never resampled. Grids match if they have the same voxels, with the axes at most flipped or
swapped. They nearly match if they differ only in ways that move no voxel's content: AFNI's tools
drop a tilt from the header, and other tools misread its units.
"""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, counted
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import Surface, Voxels, structures

# What a dataset is for. A mask may leave nodes out, and a run may be tilted slightly about its
# centre, as scanners do it.
Purpose = Literal["map", "mask", "run"]
ABSENT = -1  # the index of a node or voxel that the dataset lacks
_TOLERANCE = 0.02  # of a voxel, at any corner of the grid
_LONGEST_AXIS = 1 << 16  # voxels
_NEGLIGIBLE_TILT = 0.01  # degrees
_SLIGHT_TILT = 5.0  # degrees
_SLIGHT_SHIFT = 0.5  # of a voxel, at the centre of the grid
_REMEDY = (
    "Resample it to that grid, for example with 3dresample -master or nilearn's resample_to_img"
)


class Match(NamedTuple):
    """How a dataset's values map onto a reference grid.

    ``order`` has, for each of the reference's values, its flat index in the dataset, or is None if
    both are stored in the same order. ``caveat`` says how grids that only nearly match differ.
    """

    order: Ints | None
    caveat: str = ""


def _corners(shape: tuple[int, ...]) -> Ints:
    """The grid's corner voxels, as 4 × 8 homogeneous indices."""
    axis_ends = [(0, size - 1) for size in shape]
    return np.array(list(itertools.product(*axis_ends, [1]))).T


def _axis_transform(space: Space, reference: Space) -> Ints | None:
    """The 3 × 4 matrix from the reference's voxel indices to those of ``space``.

    It flips and swaps axes to pair those with the closest directions. It is None if the paired axes
    differ in length, or cannot be paired.
    """
    steps = np.linalg.solve(space.affine[:3, :3], reference.affine[:3, :3])
    transform = np.zeros((3, 4), int)
    for axis, other_axis in enumerate(np.abs(steps).argmax(axis=0).tolist()):
        if transform[other_axis].any() or space.shape[other_axis] != reference.shape[axis]:
            return None
        is_flipped = steps[other_axis, axis] < 0
        transform[other_axis, axis] = -1 if is_flipped else 1
        transform[other_axis, 3] = reference.shape[axis] - 1 if is_flipped else 0
    return transform


def _voxel_order(transform: Ints, space: Space, reference: Space) -> Ints | None:
    """The `Match.order` that an `_axis_transform` gives; None for the identity."""
    if (transform == np.eye(3, 4)).all():
        return None
    strides = np.cumprod([1, *space.shape[:2]])
    x_step, y_step, z_step, first = strides @ transform
    x, y, z = np.indices(reference.shape, sparse=True)
    return (first + x * x_step + y * y_step + z * z_step).ravel(order="F")


class _Difference:
    """How an affine differs from the ``reference``'s, for voxels that have the same indices."""

    def __init__(self, affine: Floats, reference: Floats, shape: tuple[int, ...]) -> None:
        displacements = (affine - reference) @ _corners(shape)
        in_voxels = np.linalg.solve(reference, displacements)
        self.coincides = np.abs(in_voxels).max() <= _TOLERANCE
        self.largest_mm = float(np.linalg.norm(displacements, axis=0).max())
        self.centre_mm = float(np.linalg.norm(displacements.mean(axis=1)))
        self.centre_voxels = float(np.abs(in_voxels.mean(axis=1)).max())
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        reference_sizes = np.linalg.norm(reference[:3, :3], axis=0)
        self.size_ratios = sizes / reference_sizes
        chords = np.linalg.norm(
            affine[:3, :3] / sizes - reference[:3, :3] / reference_sizes, axis=0
        )
        self.degrees = float(np.degrees(2 * np.arcsin(min(chords.max() / 2, 1))))
        self.has_same_sizes = (np.abs(self.size_ratios - 1) * shape <= _TOLERANCE).all()

    def __str__(self) -> str:
        phrases = []
        if not self.has_same_sizes:
            ratios = ", ".join(f"{ratio:.5g}" for ratio in self.size_ratios)
            phrases.append(f"its voxels are {ratios} times as long")
        if self.degrees > _NEGLIGIBLE_TILT:
            phrases.append(f"it is rotated by {self.degrees:.3g}°")
        phrases.append(f"its centre is {self.centre_mm:.3g} mm away")
        return ", and ".join(phrases)


def _tolerated_tilt(
    space: Space, reference: Space, transform: Ints, difference: _Difference, purpose: Purpose
) -> str:
    """A phrase on how the grids' tilts differ, if that can be accepted; otherwise empty."""
    square = np.vstack([transform, [0, 0, 0, 1]])
    untilted = _Difference(space.cardinal @ square, reference.cardinal, reference.shape)
    is_slight = _NEGLIGIBLE_TILT < difference.degrees <= _SLIGHT_TILT
    if untilted.coincides and not (space.is_oblique and reference.is_oblique):
        return f"only one of their headers has the tilt of {difference.degrees:.3g}°"
    is_near = difference.has_same_sizes and difference.centre_voxels <= _SLIGHT_SHIFT
    is_tilted_run = is_near and purpose == "run"
    if is_slight and (untilted.coincides or is_tilted_run):
        return (
            f"their tilts differ by {difference.degrees:.2g}°, "
            f"which is up to {difference.largest_mm:.2g} mm"
        )
    return ""


def _match_voxels(space: Space, reference: Space, purpose: Purpose) -> Match | str:
    """The `Match` of two volumes, or else a phrase on how their grids differ."""
    transform = _axis_transform(space, reference)
    mismatch = "the numbers of voxels differ"
    if transform is not None:
        square = np.vstack([transform, [0, 0, 0, 1]])
        difference = _Difference(space.affine @ square, reference.affine, reference.shape)
        if difference.coincides:
            return Match(_voxel_order(transform, space, reference))
        if caveat := _tolerated_tilt(space, reference, transform, difference, purpose):
            return Match(_voxel_order(transform, space, reference), caveat)
        mismatch = str(difference)
    if space.shape != reference.shape:
        return mismatch
    # Other tools may have read a header's affine in another way, and written that.
    for affine, reference_affine in itertools.product(space.readings, reference.readings):
        if _Difference(affine, reference_affine, reference.shape).coincides:
            return Match(None, "one of their headers lacks a transform, or has other units")
    if transform is None:
        return "its axes point in other directions"
    return mismatch


def _indices_of(wanted: Ints, keys: Ints) -> Ints:
    """The index of each of ``wanted`` among the ``keys``, or `ABSENT`."""
    by_key = np.argsort(keys)
    ranks = np.searchsorted(keys, wanted, sorter=by_key).clip(max=len(keys) - 1)
    indices = by_key[ranks]
    return np.where(keys[indices] == wanted, indices, ABSENT)


def _rows_of(parts: list[Voxels]) -> Ints:
    return np.concatenate([np.r_[part.rows] for part in parts])


def _match_subcortex(own: list[Voxels], wanted: list[Voxels]) -> Ints | None:
    """The row of each ``wanted`` voxel, by its position. None if the volumes' grids differ."""
    to_wanted = np.linalg.solve(wanted[0].affine, own[0].affine)
    own_indices = np.hstack([part.indices for part in own])
    positions = to_wanted[:3, :3] @ own_indices + to_wanted[:3, 3:]
    nearest = np.rint(positions)
    has_same_size = np.allclose(np.linalg.norm(to_wanted[:3, :3], axis=0), 1, atol=1e-3)
    if not has_same_size or np.abs(positions - nearest).max() > _TOLERANCE:
        return None
    strides = _LONGEST_AXIS ** np.arange(3)  # turn a voxel's three indices into one number
    wanted_indices = np.hstack([part.indices for part in wanted])
    found = _indices_of(strides @ wanted_indices, strides @ nearest.astype(int))
    return np.where(found == ABSENT, ABSENT, _rows_of(own)[found])


def _match_grayordinates(space: Space, reference: Space) -> Match | str:
    """As `_match_voxels`, for CIFTI's different brain models.

    Vertices match by their structure and their number, and voxels by their position.
    """
    order = np.full(reference.size, ABSENT)
    own, wanted = structures(space), structures(reference)
    surfaces = {part.name: part for part in own if isinstance(part, Surface)}
    for part in wanted:
        if not (isinstance(part, Surface) and part.name in surfaces):
            continue
        surface = surfaces[part.name]
        if surface.n_vertices != part.n_vertices:
            return f"its {part.name} has {surface.n_vertices:,} vertices, not {part.n_vertices:,}"
        found = _indices_of(part.vertices, surface.vertices)
        order[part.rows] = np.where(found == ABSENT, ABSENT, surface.rows.start + found)

    own_subcortex = [part for part in own if isinstance(part, Voxels)]
    wanted_subcortex = [part for part in wanted if isinstance(part, Voxels)]
    if own_subcortex and wanted_subcortex:
        rows = _match_subcortex(own_subcortex, wanted_subcortex)
        if rows is None:
            return "the voxels of their subcortical structures differ in size or in position"
        order[_rows_of(wanted_subcortex)] = rows
    return Match(order)


def _match_nodes(space: Space, reference: Space) -> Match | str:
    """As `_match_voxels`, for spaces that are not both volumes.

    A dataset without node indices holds the nodes 0, 1, 2 and so on.
    """

    def differ_in(key: str) -> bool:
        in_both = key in space.details and key in reference.details
        return in_both and space.details[key] != reference.details[key]

    if differ_in("structure"):
        return "their structures differ"
    if differ_in("models"):
        return _match_grayordinates(space, reference)
    if any(side.kind == "volume" and side.shape[0] != side.size for side in (space, reference)):
        return "only one of them is a volume"
    nodes = np.array(space.details.get("nodes", range(space.size)))
    wanted = np.array(reference.details.get("nodes", range(reference.size)))
    if "nodes" not in space.details:
        is_whole_surface = wanted.max() < space.size and "nodes" in reference.details
        # Text and NIfTI cannot hold indices, so we write the rows in the order that they have.
        if space.size == reference.size and not (is_whole_surface and space.kind == "surface"):
            return Match(None)
        if not is_whole_surface:
            return f"the numbers of {reference.unit}s differ"
    elif "nodes" not in reference.details:
        if reference.kind != "surface" and space.size == reference.size:
            return Match(None)
        if reference.kind != "surface" or nodes.max() >= reference.size:
            return f"it lists node {nodes.max():,}, which that grid lacks"
    if np.array_equal(nodes, wanted):
        return Match(None)
    return Match(_indices_of(wanted, nodes))


def _mismatch_error(
    space: Space, reference: Space, reference_name: str, difference: str
) -> InputError:
    remedy = _REMEDY if reference.kind == "volume" else "Give a file of the same surface and mesh"
    return InputError(
        f"it is on another grid than {reference_name}: {difference}. "
        f"It has {space}, where {reference} are expected. {remedy}"
    )


def match(space: Space, reference: Space, reference_name: str, purpose: Purpose = "map") -> Match:
    """Find where each of the reference's values lies in ``space``.

    Raises `InputError` unless the grids at least nearly match.
    """
    if space.kind == reference.kind == "volume":
        outcome = _match_voxels(space, reference, purpose)
    else:
        outcome = _match_nodes(space, reference)
    if isinstance(outcome, str):
        raise _mismatch_error(space, reference, reference_name, outcome)
    if outcome.order is not None and purpose != "mask":
        n_absent = int(np.count_nonzero(outcome.order == ABSENT))
        if n_absent:
            lack = f"it lacks {counted(n_absent, reference.unit)}"
            raise _mismatch_error(space, reference, reference_name, lack)
    return outcome


def order_in(space: Space, reference: Space, reference_name: str) -> Ints | None:
    """The `Match.order` of grids that match exactly. Raises `InputError` for any others."""
    order, caveat = match(space, reference, reference_name)
    if caveat or space.size != reference.size:
        difference = caveat or f"the numbers of {reference.unit}s differ"
        raise _mismatch_error(space, reference, reference_name, difference)
    return order


def nearest_voxels(space: Space, reference: Space, margin: float) -> Ints:
    """For each voxel of the volume ``reference``, the flat index of the nearest in ``space``.

    It is `ABSENT` more than ``margin`` voxels beyond the centres of the outermost voxels.
    """
    to_space = np.linalg.solve(space.affine, reference.affine)
    indices = np.array(np.unravel_index(np.arange(reference.size), reference.shape, order="F"))
    positions = to_space[:3, :3] @ indices + to_space[:3, 3:]
    last = np.array(space.shape)[:, None] - 1
    is_inside = ((positions >= -margin) & (positions <= last + margin)).all(axis=0)
    nearest = np.floor(positions + 0.5).astype(int)
    flat = np.ravel_multi_index(tuple(nearest), space.shape, mode="clip", order="F")
    return np.where(is_inside, flat, ABSENT)
