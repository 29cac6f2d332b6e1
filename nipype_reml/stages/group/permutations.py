"""Permutation tests of a stack of maps: their options, and their maps of family-wise p.

A family-wise p is the fraction of relabellings whose maximum over the map is at least the observed
value (Nichols and Holmes 2002). `nipype_reml.engine.group.family_wise` computes it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import NamedTuple

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.family_wise import (
    Clustering,
    PermutationTest,
    family_wise_p,
    permutation_test,
)
from nipype_reml.engine.group.relabelled import Hypothesis
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, log
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.progress import long_progress
from nipype_reml.io.regions import Atlas
from nipype_reml.io.spool import ArrayCache
from nipype_reml.options.study import CLUSTER_P, GroupTestOptions
from nipype_reml.stages.group.group_contrasts import GroupContrast
from nipype_reml.stages.group.stack import SubjectMaps
from nipype_reml.stages.products.clusters import ALPHA, CORRECTED_P


@dataclass(frozen=True)
class Permutations:
    """The options of a permutation test.

    ``count`` relabellings are drawn, and ``cluster_p`` is the cluster-forming threshold.
    ``correction`` is the key of `CORRECTED_P` that thresholds the results. By default that is TFCE
    if it is asked for, or else cluster mass, or the maximum t if no clusters can be formed.
    """

    count: int
    cluster_p: float = CLUSTER_P
    tfce: bool = False
    correction: str | None = None

    def correction_for(self, geometry: Geometry) -> str:
        if self.correction:
            return self.correction
        if self.tfce:
            return "tfce"
        return "mass" if geometry.has_neighbours else "voxel"

    def check(self, geometry: Geometry, mesh_option: str) -> Iterator[str]:
        """Refuse what needs neighbours where there are none, and yield the warnings."""
        if geometry.has_neighbours:
            return
        cause = f"the maps' {geometry.space.unit}s have no neighbours"
        if geometry.lacks_mesh:
            cause = f"the surface has no mesh. Give one with {mesh_option}"
        if self.tfce or self.correction in ("size", "mass"):
            raise InputError(f"clusters and TFCE cannot be computed: {cause}")
        if geometry.lacks_mesh or self.cluster_p != CLUSTER_P:
            yield f"no clusters are tested: {cause}"


def permutations_for(options: GroupTestOptions) -> Permutations | None:
    """The permutation test that the options ask for, if any."""
    if options.permutations is None:
        return None
    tfce = bool(options.tfce) or options.correction == "tfce"
    if tfce and find_spec("tfce") is None:
        raise InputError(
            "TFCE needs the package tfce: pip install tfce. On Python 3.14 and later, that "
            "needs a C compiler"
        )
    return Permutations(options.permutations, options.cluster_p, tfce, options.correction)


class ContrastToCorrect(NamedTuple):
    """A contrast to be corrected, in one volume, CIFTI file or hemisphere.

    ``voxels`` are those voxels of the stack in which it could be tested.
    """

    stack: SubjectMaps
    contrast: GroupContrast
    method: str
    voxels: Ints
    geometry: Geometry
    atlas: Atlas | None = None


class PermutationResult(NamedTuple):
    """A permutation test, and its maps at the tested voxels by the names of their statistics."""

    test: PermutationTest
    maps: dict[str, Floats]


def tfce_extent(geometry: Geometry) -> float:
    """TFCE's exponent E of cluster extent: 0.5 in volumes, and 1 on surfaces.

    A family needs a single exponent, so all of a CIFTI file takes the surface's.
    """
    return 1.0 if geometry.has_surface else 0.5


def _permute(
    member: ContrastToCorrect, permutations: Permutations, workers: Workers
) -> PermutationTest:
    clustering = None
    if member.geometry.has_neighbours:
        extent = tfce_extent(member.geometry) if permutations.tfce else None
        neighbours = member.geometry.neighbours(member.voxels)
        clustering = Clustering(neighbours, permutations.cluster_p, extent)
    return permutation_test(
        Hypothesis(member.stack.design, member.contrast.rows, member.method, member.contrast.tail),
        member.stack.blocks(member.voxels),
        permutations.count,
        clustering,
        workers,
        ArrayCache(2 * member.stack.store_bytes, member.stack.folder).keep,
    )


def _warn_of_too_few_relabellings(name: str, test: PermutationTest) -> None:
    scheme = max(test.null, key=test.least_p)
    smallest_p = test.least_p(scheme)
    if smallest_p <= ALPHA:
        return
    null = test.null[scheme]
    if null.is_complete:
        cause = f"there are only {null.n_relabellings} {scheme}"
    else:
        cause = f"only {null.n_relabellings} {scheme} were used"
    log.warning(
        "%s cannot reach a family-wise p of %g: %s, so the smallest possible p is %.3g",
        name,
        ALPHA,
        cause,
        smallest_p,
    )


def permute_family(
    name: str, members: Sequence[ContrastToCorrect], permutations: Permutations, workers: Workers
) -> list[PermutationResult]:
    """Permute one test, and correct its p over all ``members``: one map, or two hemispheres."""
    tests = []
    for member in members:
        with long_progress(name) as progress:
            tests.append(_permute(member, permutations, replace(workers, progress=progress)))
        _warn_of_too_few_relabellings(name, tests[-1])
    if len(members) == 1 and members[0].geometry.space.kind == "surface":
        log.warning(
            "the family-wise p is corrected for this one surface only. If you test both "
            "hemispheres, double it (Bonferroni)"
        )

    by_design: dict[object, list[PermutationTest]] = {}
    for member, test in zip(members, tests, strict=True):
        identity = tuple(member.stack.names), member.stack.design.matrix.tobytes()
        by_design.setdefault(identity, []).append(test)
    if len(by_design) > 1:
        log.warning(
            "%s: the hemispheres have different subjects, so they are permuted separately, and "
            "their family-wise p-values are added (Bonferroni over hemispheres)",
            name,
        )

    results = []
    for test in tests:
        p = family_wise_p(test, list(by_design.values()))
        maps = {CORRECTED_P[measure]: values for measure, values in p.items()}
        maps["permuted"] = test.heights
        if test.enhanced is not None:
            maps["tfce"] = test.enhanced
        results.append(PermutationResult(test, maps))
    return results
