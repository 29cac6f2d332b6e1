"""Family-wise p-values, from nilearn's permutation test of the least-squares t."""

import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.errors import InputError
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import image_of

CLUSTER_P = 0.001
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Permutations:
    """How many to draw, and the two-sided p below which voxels form clusters."""

    count: int
    cluster_p: float = CLUSTER_P

    def __post_init__(self) -> None:
        if self.count < 1:
            raise InputError(f"the number of permutations must be at least 1, not {self.count}")
        if not 0 < self.cluster_p < 1:
            raise InputError(
                f"the p that forms clusters lies between 0 and 1, not {self.cluster_p}"
            )
        if find_spec("nilearn") is None:
            raise InputError("permutations need nilearn: pip install nilearn")


def tested_and_confounds(design: GroupDesign, row: Floats) -> tuple[Floats, Floats | None]:
    """The same model as one column whose t is that of ``row``, up to its sign, and the others.

    nilearn flips the subjects' signs if one of these columns is constant, and otherwise shuffles
    subjects, which leaves a mean in place. So a constant that the design holds is made explicit.
    """
    from scipy.linalg import null_space

    ones = np.ones((len(design.basis), 1))
    tested = design.basis @ row[:, None]
    confounds = design.basis @ null_space(row[None])

    def holds_constant(basis: Floats) -> bool:
        return bool(np.abs(ones - basis @ (basis.T @ ones)).max() < _NEGLIGIBLE)

    if holds_constant(confounds):
        varying = np.linalg.svd(confounds - confounds.mean(axis=0), full_matrices=False)[0]
        confounds = np.hstack([varying[:, : confounds.shape[1] - 1], ones])
    elif holds_constant(design.basis):
        tested = ones
    return tested, confounds if confounds.size else None


def _cropped_mask(indices: Ints) -> Any:
    """An image of these voxels, with a margin of one: nilearn needs some background."""
    within = indices - indices.min(axis=1, keepdims=True) + 1
    x, y, z = (within.max(axis=1) + 2).tolist()
    voxels = np.ravel_multi_index(tuple(within), (x, y, z), order="F")
    return image_of(Space("volume", (x, y, z)), voxels, np.ones(len(voxels), np.uint8))


def family_wise(
    effects: Floats,
    design: GroupDesign,
    row: Floats,
    space: Space,
    voxels: Ints,
    permutations: Permutations,
) -> dict[str, Floats]:
    """Two-sided p by the largest |t|, and in a volume also by the largest cluster.

    ``effects`` are estimates × ``voxels``, without gaps. ``row`` has weights on the design's basis.
    """
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    order = np.arange(len(voxels))
    tested, confounds = tested_and_confounds(design, row)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clusters = {}
        if space.has_neighbours:
            indices = np.array(np.unravel_index(voxels, space.shape, order="F"))
            mask = _cropped_mask(indices)
            clusters = {"masker": NiftiMasker(mask).fit(), "threshold": permutations.cluster_p}
            order = np.lexsort(indices[::-1])  # nilearn's, in which z varies fastest
        outputs = permuted_ols(
            tested,
            effects[:, order].astype(float),
            confounds,
            model_intercept=False,
            n_perm=permutations.count,
            random_state=0,
            n_jobs=1,  # each job would draw its own permutations, and so change the result
            verbose=0,
            output_type="dict",
            **clusters,
        )
    names = {"pVoxelFWE": "logp_max_t", "pClusterFWE": "logp_max_size"}
    in_our_order = np.argsort(order)
    return {
        name: 10 ** -outputs[key][0, in_our_order] for name, key in names.items() if key in outputs
    }
