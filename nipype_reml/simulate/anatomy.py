"""An atlas and cortical surfaces for the simulated brain."""

from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.simulate.bids import SPACE, tsv_bytes
from nipype_reml.simulate.example import Brain

ATLAS_FOLDER = Path("derivatives", "atlas")
REGIONS = ("left back", "right back", "left front", "right front", "face area")
_N_VERTICES = 642  # in each hemisphere, as in fsaverage3
# A hemisphere is an ellipsoid. These are fractions of the grid's half-widths, chosen so that the
# right hemisphere passes through the active region.
_CENTRE_X = {"L": -0.35, "R": 0.35}
_RADII = (0.25, 0.55, 0.45)


def atlas_files(brain: Brain) -> dict[Path, Any]:
    """A label image and its table: the active region, and the four quarters of the rest."""
    x, y, _ = np.indices(brain.mask.shape)
    is_right = x >= brain.mask.shape[0] / 2
    is_front = y >= brain.mask.shape[1] / 2
    quarters = (1 + is_right + 2 * is_front) * brain.mask
    labels = np.where(brain.active, len(REGIONS), quarters).astype(np.uint8)
    stem = ATLAS_FOLDER / f"space-{SPACE}_dseg"
    return {
        stem.with_suffix(".nii.gz"): brain.image(labels),
        stem.with_suffix(".tsv"): tsv_bytes(["index", "name"], enumerate(REGIONS, 1)),
    }


def _unit_sphere() -> tuple[Floats, Ints]:
    """Evenly spread points on a golden-angle spiral, and the triangles between them."""
    from scipy.spatial import ConvexHull

    height = np.linspace(-1, 1, 2 * _N_VERTICES + 1)[1::2]
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(_N_VERTICES)
    radius = np.sqrt(1 - height**2)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    triangles = ConvexHull(points).simplices
    faces_inward = np.linalg.det(points[triangles]) < 0
    triangles[faces_inward] = triangles[faces_inward, ::-1]
    return points, triangles


class SimulatedHemisphere:
    """A surface within the brain, onto which volumes are sampled. ``side`` is "L" or "R"."""

    def __init__(self, brain: Brain, side: str) -> None:
        sphere, self._triangles = _unit_sphere()
        half_widths = (np.array(brain.mask.shape) - 1) / 2
        voxels = half_widths * (1 + np.array([_CENTRE_X[side], 0, 0]) + sphere * _RADII)
        self._nearest_voxels = tuple(np.rint(voxels).astype(int).T)
        self._points = voxels @ brain.affine[:3, :3].T + brain.affine[:3, 3]

    def mesh(self) -> Any:
        """The surface as a GIFTI image."""
        from nibabel.gifti import GiftiDataArray, GiftiImage

        points = GiftiDataArray(self._points.astype(np.float32), "pointset")
        triangles = GiftiDataArray(self._triangles.astype(np.int32), "triangle")
        return GiftiImage(darrays=[points, triangles])

    def sampled(self, bold: np.ndarray) -> Any:
        """A run (x, y, z, volumes) at the vertices, as a GIFTI image."""
        from nibabel.gifti import GiftiDataArray, GiftiImage

        series = bold[self._nearest_voxels].astype(np.float32)
        return GiftiImage(darrays=[GiftiDataArray(volume, "time series") for volume in series.T])
