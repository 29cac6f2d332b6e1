"""The test of each contrast, taken out of a bucket."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.io.images.attributes import statistics_of
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.options.fit import Options
from nipype_reml.stages.products.bucket import bucket_maps

GLT_PREFIX = "contrast-"  # starts a contrast's labels in the bucket
# The options that give a bucket the volumes that `Bucket` reads.
BUCKET_VOLUMES: dict[str, Any] = {"tout": True, "fout": True, "seout": True, "nofdr": True}


class Bucket:
    """Looks up a bucket's contrasts by label. ``volume`` gives a volume's values by its index."""

    def __init__(
        self,
        labels: Sequence[str],
        nulls: Sequence[Distribution | None],
        volume: Callable[[int], Floats],
    ) -> None:
        # GLTs come last, so they win over a stimulus of the same name.
        self._index_of = {label: index for index, label in enumerate(labels)}
        self._nulls = nulls
        self._volume = volume
        self._block: dict[str, Floats] = {}

    @classmethod
    def of_file(cls, path: str, voxels: Ints) -> "Bucket":
        """The bucket in a file, at the flat indices ``voxels``."""
        dataset = open_dataset(path)
        nulls = statistics_of(dataset.attributes, len(dataset))
        return cls(dataset.labels, nulls, lambda index: dataset.volume(index)[voxels])

    @classmethod
    def of_fit(cls, mapped: MappedFit, glts: Sequence[Glt], jobs: int) -> "Bucket":
        """Test the ``glts`` now, at the voxels of the fit."""
        if not glts:
            return cls([], [], [].__getitem__)
        options = Options(jobs=jobs, **BUCKET_VOLUMES)
        maps = bucket_maps(mapped, glts, options, mapped.fdr_voxels, with_stimuli=False)
        volumes = [values.copy() for values in maps.volumes()]
        return cls(maps.labels, maps.statistics, volumes.__getitem__)

    def has(self, label: str) -> bool:
        return all(label + end in self._index_of for end in ("#0_SE", "#0_Tstat", "_Fstat"))

    def _values(self, label: str, ending: str) -> Floats:
        """The values of the volume ``label + ending``.

        A contrast's volumes are read together and in order, since a compressed file cannot seek
        back.
        """
        if label + ending not in self._block:
            pattern = re.compile(rf"{re.escape(label)}(#[0-9]+_(Coef|SE|Tstat)|_Fstat)")
            names = [name for name in self._index_of if pattern.fullmatch(name)]
            names.sort(key=lambda name: self._index_of[name])
            self._block = {name: self._volume(self._index_of[name]) for name in names}
        return self._block[label + ending]

    def effect(self, label: str, row: int) -> Floats:
        return self._values(label, f"#{row}_Coef")

    def variance(self, label: str, row: int) -> Floats:
        return self._values(label, f"#{row}_SE").astype(float) ** 2

    def tested(self, label: str, as_f: bool) -> ContrastResult:
        ending = "_Fstat" if as_f else "#0_Tstat"
        statistic = self._values(label, ending)
        null = self._nulls[self._index_of[label + ending]]
        assert null
        if as_f:
            return ContrastResult(statistic, null)
        return ContrastResult(statistic, null, self.effect(label, 0), self.variance(label, 0))
