"""Fit a group model to a stack of maps, and make the maps of its contrasts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.cautions import cautions, harmful_skew
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.effect_sizes import effect_sizes
from nipype_reml.engine.group.estimates import estimate_group
from nipype_reml.engine.group.family_wise import PermutationTest
from nipype_reml.engine.group.influence import Influence
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError
from nipype_reml.io.images.maps import Maps, p_map, plain_maps, z_map
from nipype_reml.io.images.space import Space
from nipype_reml.stages.group.group_contrasts import GroupContrast, maps_of_block, shared_q_values
from nipype_reml.stages.group.permutations import ContrastToCorrect, Permutations, permute_family
from nipype_reml.stages.group.stack import SubjectMaps
from nipype_reml.stages.products.clusters import COLUMNS, CORRECTED_P, ClusterTable, cluster_table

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
            yield stat, p_map(space, voxels, stat_values, prefix + stat, is_q=stat == "q")
        elif stat == "z":
            yield stat, z_map(space, voxels, stat_values, prefix + stat)
        else:
            stat_null = null if stat in ("t", "F") else None
            yield stat, plain_maps(space, voxels, {prefix + stat: stat_values}, stat_null)


@dataclass(frozen=True)
class ContrastMaps:
    """The maps of one group contrast.

    ``values`` has each statistic's map, with a value for each of ``voxels``. ``dof`` is the largest
    degrees of freedom of any voxel: (ν,) for t, and (rows, ν) for F. ``cautions`` are the reasons
    not to trust the test.

    `correct_family` turns the p in ``values["q"]`` into q, and fills in the last three fields.
    ``at_peaks`` has, for the first few main peaks, the effects and the variances there, each of
    shape (estimates,).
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


def _joined_maps(
    stack: SubjectMaps,
    method: str,
    contrast: GroupContrast,
    blocks: Sequence[dict[str, Floats]],
    influence: Influence,
) -> ContrastMaps:
    """Concatenate the blocks, which are emptied, and keep the tested voxels."""
    values = {
        stat: np.concatenate([block.pop(stat) for block in blocks]) for stat in list(blocks[0])
    }
    design, dof = stack.design, values["dof"]
    largest_dof = float(dof.max())
    tested = np.flatnonzero(dof > 0)
    if np.isinf(largest_dof):
        del values["dof"]
    for stat, stat_values in values.items():
        dtype = float if stat == "q" else np.float32  # the FDR is computed in double precision
        values[stat] = stat_values[tested].astype(dtype, copy=False)
    n_rows = len(joint_rows(contrast.rows)) * design.n_outcomes
    return ContrastMaps(
        space=replace(stack.space, history="", tr=0.0, slice_times=[]),
        voxels=stack.voxels[tested],
        values=values,
        dof=(n_rows, largest_dof) if contrast.test == "F" else (largest_dof,),
        cautions=list(cautions(design, method, influence, contrast.rows, dof, stack.names)),
    )


def why_untested(design: GroupDesign, method: str) -> str:
    """The likely reason, for a message, why a contrast could be tested in no voxel."""
    units = "blocks" if "block" in design.levels else "subjects"
    cause = (
        f"too few {units} contribute to the contrast, or the design matrix fits their effects "
        "exactly"
    )
    advice = METHODS[method].advice
    if advice and design.is_independent:
        return f"{cause}. {advice}"
    return cause


def _with_skew_flags(
    contrasts: Sequence[GroupContrast], design: GroupDesign, influence: Influence
) -> list[GroupContrast]:
    flagged = []
    for contrast in contrasts:
        is_skewed = bool(harmful_skew(design, influence, contrast.rows))
        flagged.append(contrast._replace(is_skewed=is_skewed))
    return flagged


def fit_stack(
    stack: SubjectMaps,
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
        raise InputError(
            f"no {stack.space.unit} has data from enough subjects to fit the design matrix"
        )
    influence = Influence(*sums)
    if METHODS[method].is_robust:
        # Skew changes the test, but is known only once the whole map has been fitted.
        flagged = _with_skew_flags(contrasts, stack.design, influence)
        if any(new.is_skewed != old.is_skewed for new, old in zip(flagged, contrasts, strict=True)):
            by_block.clear()
            return fit_stack(stack, flagged, method, workers)
    results = []
    for index, contrast in enumerate(contrasts):
        blocks = [maps[index] for maps in by_block]
        results.append(_joined_maps(stack, method, contrast, blocks, influence))
    return results, influence


def _with_effect_sizes(clusters: ClusterTable, member: ContrastToCorrect) -> ClusterTable:
    """The table, with the contrast's standardised effect at each peak."""
    stack, contrast = member.stack, member.contrast
    kind = contrast.effect_size
    peaks = np.unique([row["row"] for row in clusters.rows]).astype(int)
    sizes: list[float] = []
    if len(peaks):
        for effects, variances in stack.blocks(peaks):
            sizes += effect_sizes(kind, stack.design, contrast.rows, effects, variances).tolist()
    size_at = dict(zip(peaks.tolist(), sizes, strict=True))
    return clusters._replace(
        columns=[name for name in COLUMNS if name in (*clusters.columns, kind)],
        rows=[row | {kind: size_at[row["row"]]} for row in clusters.rows],
    )


def _with_clusters(maps: ContrastMaps, member: ContrastToCorrect, correction: str) -> ContrastMaps:
    stack, geometry = member.stack, member.geometry
    clusters = cluster_table(
        maps.values, maps.voxels, geometry, correction, maps.permuted, member.atlas
    )
    clusters = _with_effect_sizes(clusters._replace(tail=member.contrast.tail), member)
    added = {
        "thresholded": np.where(clusters.labels > 0, maps.values["z"], 0),
        "clusters": clusters.labels.astype(np.float32),
    }
    at_peaks = []
    if stack.design.n_outcomes == 1:
        for peak in clusters.main_peaks[:_PLOTTED_PEAKS]:
            at_peaks.append(stack.at(maps.voxels[peak]))
    return replace(maps, values=maps.values | added, clusters=clusters, at_peaks=at_peaks)


def correct_family(
    name: str,
    family: Sequence[tuple[ContrastToCorrect, ContrastMaps]],
    permutations: Permutations | None,
    workers: Workers,
) -> list[ContrastMaps]:
    """Correct one test for multiple comparisons, and add its clusters to its maps.

    The correction is the FDR unless there are ``permutations``, which also add the maps of
    family-wise p. ``family`` has one member, or one for each hemisphere, and is corrected as one.
    """
    q_values = shared_q_values([maps.values["q"] for _, maps in family])
    with_q = []
    for (member, maps), q in zip(family, q_values, strict=True):
        values = maps.values | {"q": q.astype(np.float32)}
        with_q.append((member, replace(maps, values=values)))
    if permutations is None:
        return [_with_clusters(maps, member, "fdr") for member, maps in with_q]
    outcomes = permute_family(name, [member for member, _ in family], permutations, workers)
    results = []
    for (member, maps), permuted in zip(with_q, outcomes, strict=True):
        added = {stat: values.astype(np.float32) for stat, values in permuted.maps.items()}
        maps = replace(maps, values=maps.values | added, permuted=permuted.test)
        correction = permutations.correction_for(member.geometry)
        results.append(_with_clusters(maps, member, correction))
    return results
