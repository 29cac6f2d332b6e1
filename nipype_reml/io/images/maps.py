"""`Maps`: the volumes of an output image, before a format is chosen for them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.io.images.attributes import STAT_CODES, Attributes, describe_volumes
from nipype_reml.io.images.space import Space
from nipype_reml.io.spool import Spool

_MEASURE_CODES = {"z": 5, "p": 22}


class Intent(NamedTuple):
    """NIfTI's intent: a ``code`` and its degrees of freedom, or the ``name`` of a kind of CIFTI."""

    code: int = 0
    parameters: tuple[float, ...] = ()
    name: bytes = b""


@dataclass(frozen=True)
class Maps:
    """The content of an output image, whatever its format.

    Attributes
    ----------
    space
        Where the values lie.
    voxels
        The flat indices of the voxels that have values. All others are zero.
    count
        The number of volumes.
    volumes
        A function that yields the volumes in turn, each with one value for each of ``voxels``.
    labels, statistics
        Each volume's label and null distribution. Either may be empty.
    attributes
        Further AFNI attributes, such as FDR curves.
    is_series
        Whether it is a time series, as opposed to a bucket of separate maps.
    measure
        "z" or "p", if that is what every volume holds.
    """

    space: Space
    voxels: Ints
    count: int
    volumes: Callable[[], Iterable[Floats]]
    labels: Sequence[str] = ()
    statistics: Sequence[Distribution | None] = ()
    attributes: Attributes = field(default_factory=dict)
    is_series: bool = False
    measure: str = ""

    def intent_of(self, index: int) -> Intent:
        """What NIfTI and GIFTI call the values of one volume."""
        null = self.statistics[index] if self.statistics else None
        if null:
            return Intent(STAT_CODES[null.name], tuple(map(float, null.parameters)))
        return Intent(_MEASURE_CODES.get(self.measure, 0))

    @property
    def all_attributes(self) -> Attributes:
        return describe_volumes(self.labels, self.statistics) | self.attributes

    def whole_volumes(self) -> Iterator[Floats]:
        """Yield flat, little-endian float32 volumes. One array is reused, so copy any to keep."""
        volume = np.zeros(self.space.size, "<f4")
        for values in self.volumes():
            volume[self.voxels] = values
            yield volume

    def by_voxel(self) -> Iterator[Floats]:
        """Blocks of voxels × volumes, for formats that keep a voxel's values together."""
        spool = Spool(self.space.size, self.count)
        for index, volume in enumerate(self.whole_volumes()):
            spool.put(np.array([index]), volume[:, None])
        return spool.blocks()


def plain_maps(
    space: Space, voxels: Ints, volumes: Mapping[str, Floats], null: Distribution | None = None
) -> Maps:
    """`Maps` from labelled arrays, each with a value for each of ``voxels``.

    ``null`` is the null distribution that they all share, if they are statistics.
    """
    labels = list(volumes)
    return Maps(space, voxels, len(labels), volumes.values, labels, [null] * len(labels))


def z_map(space: Space, voxels: Ints, z: Floats, label: str) -> Maps:
    return replace(plain_maps(space, voxels, {label: z}), measure="z")


def p_map(space: Space, voxels: Ints, p: Floats, label: str, is_q: bool = False) -> Maps:
    """A map of p or q. It is 1 outside ``voxels``, where 0 would pass every threshold."""
    everywhere = np.ones(space.size)
    everywhere[voxels] = np.maximum(p, np.finfo(np.float32).tiny)
    maps = plain_maps(space, np.arange(space.size), {label: everywhere})
    return maps if is_q else replace(maps, measure="p")
