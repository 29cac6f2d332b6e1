"""Family-wise p-values: how often a relabelled map's maximum reaches the observed measure.

=======  =======================================================================================
Measure  Of a map of heights, which are t or the root of F
=======  =======================================================================================
voxel    The magnitude of a height
size     The number of voxels in a cluster: neighbours of one sign, above a threshold
mass     The sum over a cluster of each magnitude's excess over that threshold
tfce     The integral of size(h)ᴱ·h² over thresholds h up to the height (Smith and Nichols 2009)
=======  =======================================================================================

Sign flips hold if the errors are symmetric, and shuffles if the subjects' errors are alike. Where
both are made, the larger p is taken, which holds in either case.

The p-values come from the distribution of the maximum (Nichols and Holmes 2002).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.relabelled import Hypothesis
from nipype_reml.engine.spatial.neighbours import Neighbours
from nipype_reml.engine.threads import Workers

_TFCE_HEIGHT_EXPONENT = 2
_TIE = 2e-6  # single precision may lower an equal r by this share
# All are counts of values. They do not depend on the threads, so neither does any rounding.
_IN_A_ROUND = 1 << 25
_IN_A_PRODUCT = 1 << 20
_MEASURED_AT_ONCE = 1 << 22
_MOST_IN_A_ROUND = 256  # relabellings
_LEAST_IN_A_PRODUCT = 16
_LARGE_BLOCK = 31 << 20  # bytes


class Clustering(NamedTuple):
    """How clusters form: among ``neighbours``, where the uncorrected p is below ``p``.

    ``tfce_extent`` is TFCE's exponent E, or None for no TFCE.
    """

    neighbours: Neighbours
    p: float
    tfce_extent: float | None = None


class NullMaxima(NamedTuple):
    """The null distributions under one scheme: sign flips, or shuffles.

    ``largest`` has, for each measure, its maximum over the map under each relabelling.
    ``is_complete`` says that every possible relabelling was made.
    """

    largest: dict[str, Floats]
    is_complete: bool

    @property
    def n_relabellings(self) -> int:
        """The number of relabellings, with the study's own labelling counted."""
        return len(self.largest["voxel"]) + 1


@dataclass(frozen=True)
class PermutationTest:
    """The permutation test of one contrast.

    Attributes
    ----------
    heights : ndarray, shape (voxels,)
        t, or the root of F.
    enhanced : ndarray, shape (voxels,), or None
        The TFCE of the heights, with their signs.
    threshold : float
        The height above which clusters form.
    labels : ndarray, shape (voxels,)
        Each voxel's cluster, from 1. It is 0 outside them.
    observed : dict
        Each measure in each voxel, which for size and mass is that of its cluster. They are
        lowered a little, so that a relabelling that ties with them is counted.
    null : dict of NullMaxima
        The null distributions of each scheme.
    """

    heights: Floats
    enhanced: Floats | None
    threshold: float
    labels: Ints
    observed: dict[str, Floats]
    null: dict[str, NullMaxima]

    def least_p(self, scheme: str) -> float:
        """The smallest p that the scheme can give, given the relabellings that tie with the data.

        Swapping two groups of equal size, for example, always ties.
        """
        null = self.null[scheme]
        ties = np.isclose(null.largest["voxel"], self.observed["voxel"].max(), rtol=2 * _TIE)
        return (1 + np.count_nonzero(ties)) / null.n_relabellings


class _Measures:
    """Computes the measures of the module's table from maps of the correlation r."""

    def __init__(self, hypothesis: Hypothesis, clustering: Clustering | None) -> None:
        self._heights = hypothesis.heights
        self._clustering = clustering
        self._least_r = hypothesis.correlation_at(clustering.p) if clustering else 1.0
        self.threshold = float(self._heights(np.array(self._least_r)))

    def _clusters(self, maps: Floats) -> tuple[Ints, Ints, dict[str, Any]]:
        """The clusters in ``maps`` (maps × voxels).

        Returns the flat indices above the threshold, the cluster of each index, and each cluster's
        size and mass.
        """
        assert self._clustering
        # A map at a time stays in the cache.
        passing = [np.flatnonzero(np.abs(r) > self._least_r) for r in maps]
        members = np.concatenate([voxels + k * maps.shape[1] for k, voxels in enumerate(passing)])
        labels = self._clustering.neighbours.clusters(maps, members)
        excess = self._heights(np.abs(maps.ravel()[members], dtype=float)) - self.threshold
        return members, labels, {"size": np.bincount(labels), "mass": np.bincount(labels, excess)}

    @property
    def has_tfce(self) -> bool:
        return bool(self._clustering and self._clustering.tfce_extent)

    def tfce(self, r: Floats) -> Floats:
        """The magnitude of the TFCE of one map.

        The voxels are sorted first: the tfce package visits them by height, and reads them twice as
        fast in that order.
        """
        from tfce import tfce

        assert self._clustering
        order = np.argsort(r)
        enhanced = np.empty(len(r))
        enhanced[order] = tfce(
            self._heights(r[order]),
            adjacency=self._clustering.neighbours.adjacency(order),
            E=self._clustering.tfce_extent,
            H=_TFCE_HEIGHT_EXPONENT,
        )
        return np.abs(enhanced)

    def of_voxels(self, r: Floats) -> tuple[Ints, dict[str, Floats]]:
        """For one map: the clusters' labels, and each measure in every voxel."""
        numbers = np.zeros(len(r), int)
        measures = {"voxel": np.abs(r)}
        if self._clustering:
            members, labels, of_clusters = self._clusters(r[None])
            numbers[members] = labels + 1
            measures |= {
                name: np.append(0.0, values)[numbers] for name, values in of_clusters.items()
            }
        if self.has_tfce:
            measures["tfce"] = self.tfce(r)
        return numbers, measures

    def largest(self, maps: Floats) -> dict[str, Floats]:
        """For several maps: each one's maximum of each measure."""
        largest = {"voxel": np.maximum(maps.max(axis=1), -maps.min(axis=1), dtype=float)}
        if self._clustering:
            members, labels, of_clusters = self._clusters(maps)
            for name, values in of_clusters.items():
                largest[name] = np.zeros(len(maps))
                np.maximum.at(largest[name], members // maps.shape[1], 1.0 * values[labels])
        if self.has_tfce:
            largest["tfce"] = np.array([self.tfce(r).max() for r in maps])
        return largest


class _Block(NamedTuple):
    """A block of voxels as in `Prepared`, with a function to fetch each scheme's features."""

    voxels: slice
    features: dict[str, Callable[[], Floats]]
    exponents: Floats


def _null_maxima(
    hypothesis: Hypothesis,
    scheme: str,
    most: int,
    blocks: Sequence[_Block],
    measures: _Measures,
    workers: Workers,
) -> NullMaxima:
    """Each measure's maximum under up to ``most`` relabellings of one scheme.

    The relabellings go in rounds. In a round, the threads first share out the blocks of voxels to
    fill the maps, and then share out the maps to measure them.
    """
    relabellings = hypothesis.relabellings(scheme, most)
    n_voxels = blocks[-1].voxels.stop
    in_a_round = min(_IN_A_ROUND // n_voxels + 1, _MOST_IN_A_ROUND, relabellings.total)
    at_once = _MEASURED_AT_ONCE // n_voxels + 1
    if measures.has_tfce:
        at_once = at_once // 16 + 1  # it is slow, so finer shares keep the threads even
    buffer = np.empty((in_a_round, n_voxels), np.float32)

    def fill(rows: Floats, block: _Block) -> None:
        features = block.features[scheme]()
        n_values = hypothesis.n_values(scheme, len(block.exponents))
        step = max(_IN_A_PRODUCT // n_values, _LEAST_IN_A_PRODUCT)
        maps = buffer[: len(rows), block.voxels]
        for first in range(0, len(rows), step):
            chunk = slice(first, first + step)
            hypothesis.correlate(scheme, rows[chunk], features, block.exponents, maps[chunk])

    parts: list[dict[str, Floats]] = []
    while len(rows := np.array(list(islice(relabellings.rows, in_a_round)), np.float32)):
        list(workers.map(partial(fill, rows), blocks))
        maps = buffer[: len(rows)]
        parts += workers.map(measures.largest, np.split(maps, range(at_once, len(rows), at_once)))
        workers.progress(scheme, len(rows) / relabellings.total)
    largest = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return NullMaxima(largest, relabellings.is_complete)


def permutation_test(
    hypothesis: Hypothesis,
    data: Iterable[tuple[Floats, Floats | None]],
    most: int,
    clustering: Clustering | None,
    workers: Workers,
    keep: Callable[[Floats], Callable[[], Floats]] = lambda values: lambda: values,
) -> PermutationTest:
    """Test a hypothesis by up to ``most`` relabellings of each scheme.

    Parameters
    ----------
    hypothesis : Hypothesis
    data : iterable
        The effects and variances of consecutive blocks of voxels, each estimates × voxels.
    most : int
    clustering : Clustering or None
        Without it, only voxels are tested.
    workers : Workers
    keep : callable
        Stores an array, perhaps on disk, and returns a function that fetches it.
    """
    # Once glibc has freed a block this large, it reuses smaller ones and stops handing their pages
    # back. Mapping those again for every relabelling took a quarter of TFCE's time.
    np.empty(_LARGE_BLOCK, np.uint8)
    blocks = []
    observed = []
    start = 0
    for prepared in workers.map(lambda block: hypothesis.prepare(*block), data):
        voxels = slice(start, start + len(prepared.observed))
        features = {scheme: keep(values) for scheme, values in prepared.features.items()}
        blocks.append(_Block(voxels, features, prepared.exponents))
        observed.append(prepared.observed)
        start = voxels.stop
    r = np.concatenate(observed)

    measures = _Measures(hypothesis, clustering)
    null = {
        scheme: _null_maxima(hypothesis, scheme, most, blocks, measures, workers)
        for scheme in hypothesis.schemes
    }
    in_tail = hypothesis.in_tail(r)
    labels, of_voxels = measures.of_voxels(in_tail.clip(-1, 1) * (1 - _TIE))
    enhanced = np.copysign(measures.tfce(in_tail), r) if measures.has_tfce else None
    heights = hypothesis.heights(r)
    return PermutationTest(heights, enhanced, measures.threshold, labels, of_voxels, null)


def family_wise_p(
    test: PermutationTest, family: Sequence[Sequence[PermutationTest]]
) -> dict[str, Floats]:
    """The p of each measure in each voxel of ``test``, over all the tests of its ``family``.

    The tests of one inner list had the same relabellings, so their maxima are taken together.
    Between lists, the chances are added, which is Bonferroni's bound.
    """

    def tail(alike: Sequence[PermutationTest], scheme: str, measure: str) -> Floats:
        maxima = np.sort(np.max([member.null[scheme].largest[measure] for member in alike], axis=0))
        n_as_large = len(maxima) - np.searchsorted(maxima, test.observed[measure])
        return (1 + n_as_large) / (1 + len(maxima))

    p = {}
    for measure in test.observed:
        tails = [
            np.max([tail(alike, scheme, measure) for scheme in alike[0].null], axis=0)
            for alike in family
        ]
        p[measure] = np.minimum(np.sum(tails, axis=0), 1)
    return p
