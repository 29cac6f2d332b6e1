"""A stack of volumes on disk, read one at a time, whatever its format."""

from collections.abc import Callable, Mapping, Sequence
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
    """A stored ``table`` (voxels × volumes), and the ascending flat index of each row's voxel."""

    voxels: Ints
    table: StoredTable

    def rows_of(self, voxels: Ints) -> Ints | None:
        """The table's row for each of ``voxels``; None if any of them is not in the table."""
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
        A `Reader` for each volume.
    attributes
        AFNI's attributes, such as labels and null distributions.
    single
        Whether float32 holds every value exactly.
    seekable
        Whether volumes may be read in any order, and from several threads.
    held_bytes
        The memory that its values already take, for formats that are read whole.
    part_starts
        The first volume of each file that was joined.
    by_voxel
        The same values as a voxels × volumes table, if the file stores them that way.
    region_names
        For each volume, the names of its labels, if the file has a table of those.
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
    region_names: Sequence[Mapping[int, str]] = ()

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.attributes, len(self))

    @property
    def run_starts(self) -> list[int]:
        """The first volume of each run. Consecutive single-volume files count as one run."""
        lengths = np.diff([*self.part_starts, len(self)])
        continues_run = np.append(False, (lengths[1:] == 1) & (lengths[:-1] == 1))
        return np.array(self.part_starts)[~continues_run].tolist()

    def volume(self, index: int) -> np.ndarray:
        """One volume, as a flat array."""
        return self.readers[index](0, self.space.size)

    def array(self) -> np.ndarray:
        """All the values, as volumes × voxels. Meant for datasets of a few volumes."""
        return np.array([self.volume(index) for index in range(len(self))])

    def transformed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Dataset":
        """The dataset with ``change`` applied to each whole volume."""

        def read(index: int, start: int, stop: int) -> np.ndarray:
            return change(self.volume(index))[start:stop]

        readers = [partial(read, index) for index in range(len(self))]
        return replace(self, readers=readers, by_voxel=None)

    def reordered(self, order: Ints, space: Space) -> "Dataset":
        """The dataset in ``space``. Its voxel i is our voxel ``order[i]``, or 0 if that is −1."""
        is_present = order >= 0
        reordered = self.transformed(lambda values: np.where(is_present, values[order], 0))
        return replace(reordered, space=space)


def fits_single(dtype: np.dtype) -> bool:
    """Whether float32 holds every value of this type exactly."""
    return bool(np.can_cast(dtype, np.float32))
