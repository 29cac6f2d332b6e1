"""Fit a group model to a stack of maps, and make the maps of its contrasts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.design import joint_rows
from nipype_reml.engine.group.estimates import GroupEstimates, estimate_group
from nipype_reml.engine.group.family_wise import PermutationTest
from nipype_reml.engine.group.influence import Influence, cautions
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.stats.fdr import plain_q_values
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError
from nipype_reml.io.images.maps import Maps, p_map, plain_maps
from nipype_reml.io.images.space import Space
from nipype_reml.stages.group.permutations import Permutations, Tested, permute_family
from nipype_reml.stages.group.stack import Stack
from nipype_reml.stages.products.clusters import CORRECTED_P, ClusterTable, cluster_table

_P_VALUES = ("p", *CORRECTED_P.values())
_PLOTTED_PEAKS = 4


def statistic_images(
    space: Space,
    voxels: Ints,
    values: Mapping[str, Floats],
    null: Distribution | None,
    prefix: str = "",
) -> Iterator[tuple[str, Maps]]:
    """Yield each statistic's name and image, from its ``values`` at ``voxels``.

    Subjects' and groups' maps alike are made here. Outside ``voxels``, p and q are 1 and all else
    is 0. ``null`` goes into the header of t or F. A volume's label is ``prefix`` and the name.
    """
    for stat, stat_values in values.items():
        if stat in _P_VALUES:
            yield stat, p_map(space, voxels, stat_values, prefix + stat)
        else:
            stat_null = null if stat in ("t", "F") else None
            yield stat, plain_maps(space, voxels, {prefix + stat: stat_values}, stat_null)


class GroupContrast(NamedTuple):
    """A contrast of a group model.

    ``rows`` (rows × rank) are its weights on the design's orthonormal basis. ``test`` is "t", "F",
    or "pass" for an estimate with no test.
    """

    name: str
    rows: Floats
    test: str


@dataclass(frozen=True)
class ContrastMaps:
    """The maps of one group contrast.

    ``values`` has each statistic's map, with a value for each of ``voxels``. ``dof`` is the largest
    degrees of freedom of any voxel: (ν,) for t, and (rows, ν) for F. ``cautions`` are warnings
    about influential subjects.

    `corrected` fills in the last three fields. ``at_peaks`` has, for the first few main peaks, the
    effects and the variances there, each of shape (estimates,).
    """

    space: Space
    voxels: Ints
    values: dict[str, Floats]
    dof: tuple[float, ...]
    cautions: Sequence[str]
    permuted: PermutationTest | None = None
    clusters: ClusterTable | None = None
    at_peaks: Sequence[tuple[Floats, Floats]] = ()

    def images(self, prefix: str = "") -> Iterator[tuple[str, Maps]]:
        """Each statistic's name and image. Headers give the dof only if all voxels share them."""
        null = None
        if "dof" in self.values and not np.ptp(self.values["dof"]):
            null = Distribution("Ftest" if "F" in self.values else "Ttest", self.dof)
        return statistic_images(self.space, self.voxels, self.values, null, prefix)


def maps_of_block(fit: GroupEstimates, contrast: GroupContrast, method: str) -> dict[str, Floats]:
    """Each statistic of a contrast in one block of voxels, as an array of shape (voxels,).

    ``dof`` is zero where there is no test. ``q`` holds the two-sided p, since the FDR needs all the
    blocks.
    """
    statistics = fit.test(contrast.rows)
    maps = {}
    if contrast.test != "F":
        maps = {"effect": statistics.effect[0], "variance": statistics.se[0] ** 2}
    if contrast.test == "t":
        maps |= {"t": statistics.t[0], "z": statistics.z[0], "p": statistics.p[0]}
    if contrast.test == "F":
        maps |= {"F": statistics.f, "z": statistics.f_z, "p": statistics.f_p}
    maps["nSubjects"] = fit.spread(fit.n_subjects)
    if METHODS[method].has_tau2:
        maps |= {"tau2": fit.spread(fit.tau2), "I2": fit.spread(fit.i2)}
    maps = {stat: values.astype(np.float32) for stat, values in maps.items()}
    maps["dof"] = np.where(statistics.se.any(axis=0), statistics.dof[1], 0)
    if contrast.test != "pass":
        maps["q"] = statistics.f_p
    return maps


def _joined_maps(
    stack: Stack, contrast: GroupContrast, blocks: Sequence[dict[str, Floats]], influence: Influence
) -> ContrastMaps:
    """Concatenate the blocks, keep the tested voxels, and turn their p into FDR q."""
    values = {stat: np.concatenate([block[stat] for block in blocks]) for stat in blocks[0]}
    largest_dof = float(values["dof"].max())
    tested = np.flatnonzero(values["dof"] > 0)
    values = {stat: stat_values[tested] for stat, stat_values in values.items()}
    if "q" in values:
        values["q"] = plain_q_values(values["q"])
    if np.isinf(largest_dof):
        del values["dof"]
    return ContrastMaps(
        replace(stack.space, history="", tr=0.0, slice_times=[]),
        stack.voxels[tested],
        {stat: stat_values.astype(np.float32, copy=False) for stat, stat_values in values.items()},
        (len(joint_rows(contrast.rows)), largest_dof) if contrast.test == "F" else (largest_dof,),
        list(cautions(stack.design, influence, contrast.rows, stack.names)),
    )


def why_untested(method: str) -> str:
    """The likely reason, for a message, why a contrast could be tested in no voxel."""
    cause = "too few subjects decide it, or their effects fit the design exactly"
    return ". ".join(filter(None, [cause, METHODS[method].advice]))


def fit_stack(
    stack: Stack,
    contrasts: Sequence[GroupContrast],
    method: str,
    workers: Workers,
) -> tuple[list[ContrastMaps], Influence]:
    """Fit the group model block by block.

    Returns each contrast's maps at the voxels where it can be tested, and each estimate's influence
    on the fit.
    """

    def fit_block(block: tuple[Floats, Floats]) -> tuple[Influence, list[dict[str, Floats]]]:
        fit = estimate_group(stack.design, *block, method)
        return fit.influence, [maps_of_block(fit, contrast, method) for contrast in contrasts]

    by_block = []
    sums = np.zeros((len(Influence._fields), len(stack.design.matrix)))
    for block_influence, maps in workers.map(fit_block, stack.blocks()):
        by_block.append(maps)
        sums += block_influence
    if not sums.any():
        raise InputError(f"no {stack.space.unit} is covered by enough subjects to fit the design")
    influence = Influence(*sums)
    by_contrast = zip(contrasts, zip(*by_block, strict=True), strict=True)
    results = [_joined_maps(stack, *pair, influence) for pair in by_contrast]
    return results, influence


def _with_clusters(maps: ContrastMaps, part: Tested, correction: str) -> ContrastMaps:
    stack, geometry = part.stack, part.geometry
    clusters = cluster_table(
        maps.values, maps.voxels, geometry, correction, maps.permuted, part.atlas
    )
    added = {"thresholded": np.where(clusters.labels > 0, maps.values["z"], 0)}
    added["clusters"] = clusters.labels.astype(np.float32)
    at_peaks = [stack.at(maps.voxels[peak]) for peak in clusters.main_peaks[:_PLOTTED_PEAKS]]
    return replace(maps, values=maps.values | added, clusters=clusters, at_peaks=at_peaks)


def corrected(
    name: str,
    family: Sequence[tuple[Tested, ContrastMaps]],
    permutations: Permutations | None,
    workers: Workers,
) -> list[ContrastMaps]:
    """Correct one test for multiple comparisons, and add its clusters to its maps.

    The correction is the FDR unless there are ``permutations``, which also add the maps of
    family-wise p. ``family`` has one member, or one for each hemisphere.
    """
    if permutations is None:
        return [_with_clusters(maps, part, "fdr") for part, maps in family]
    outcomes = permute_family(name, [part for part, _ in family], permutations, workers)
    results = []
    for (part, maps), permuted in zip(family, outcomes, strict=True):
        added = {stat: values.astype(np.float32) for stat, values in permuted.maps.items()}
        maps = replace(maps, values=maps.values | added, permuted=permuted.test)
        correction = permutations.correction_for(part.geometry)
        results.append(_with_clusters(maps, part, correction))
    return results
