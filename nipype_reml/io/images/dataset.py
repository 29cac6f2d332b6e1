"""A stack of volumes on disk, read one at a time, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Ints
from nipype_reml.io.images.attributes import Attributes, labels_of
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.tables import StoredTable

# Called with (start, stop), it returns that stretch of one volume's values.
Reader = Callable[[int, int], np.ndarray]


def memory_reader(values: np.ndarray) -> Reader:
    """A reader of a volume that is already in memory."""
    return lambda start, stop: values[start:stop]


class VoxelRows(NamedTuple):
    """A ``table`` with the series of each of ``voxels``, which are ascending flat indices."""

    voxels: Ints
    table: StoredTable

    def rows_of(self, voxels: Ints) -> Ints | None:
        """The row of each of these voxels. None unless all have one."""
        rows = np.searchsorted(self.voxels, voxels).clip(max=len(self.voxels) - 1)
        return rows if np.array_equal(self.voxels[rows], voxels) else None


@dataclass(frozen=True)
class Dataset:
    """An opened image, or several joined in time.

    Attributes
    ----------
    name
        What messages call it.
    space
        Where the values of each volume lie.
    readers
        One for each volume.
    attributes
        AFNI's attributes, such as labels and null distributions.
    single
        Whether float32 holds every value exactly.
    seekable
        Whether volumes may be read in any order, and from several threads.
    held_bytes
        How much of it is in memory already.
    part_starts
        The first volume of each file that was joined.
    by_voxel
        The same values as ``readers`` give, if the file holds them in the layout of a fit.
    """

    name: str
    space: Space
    readers: Sequence[Reader]
    attributes: Attributes = field(default_factory=dict)
    single: bool = True
    seekable: bool = True
    held_bytes: int = 0
    part_starts: tuple[int, ...] = (0,)
    by_voxel: VoxelRows | None = None

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.attributes, len(self))

    @property
    def run_starts(self) -> list[int]:
        """Where a run begins: at each file, unless that goes on with a series of single volumes."""
        lengths = np.diff([*self.part_starts, len(self)])
        goes_on = np.append(False, (lengths[1:] == 1) & (lengths[:-1] == 1))
        return np.array(self.part_starts)[~goes_on].tolist()

    def volume(self, index: int) -> np.ndarray:
        """One volume, as a flat array."""
        return self.readers[index](0, self.space.size)

    def array(self) -> np.ndarray:
        """Volumes × voxels, all at once: for datasets of a few volumes."""
        return np.array([self.volume(index) for index in range(len(self))])

    def transformed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Dataset":
        """The dataset with ``change`` applied to each whole volume."""

        def read(index: int, start: int, stop: int) -> np.ndarray:
            return change(self.volume(index))[start:stop]

        readers = [partial(read, index) for index in range(len(self))]
        return replace(self, readers=readers, by_voxel=None)

    def reordered(self, order: Ints, space: Space) -> "Dataset":
        """The dataset in ``space``, whose voxel i is voxel ``order[i]`` of this one, or 0 at −1."""
        is_present = order >= 0
        reordered = self.transformed(lambda values: np.where(is_present, values[order], 0))
        return replace(reordered, space=space)


def fits_single(dtype: np.dtype) -> bool:
    """Whether float32 holds every value of this type exactly."""
    return bool(np.can_cast(dtype, np.float32))
