"""The subjects' mean effects in the regions of an atlas, and the group's tests of those.

A map holds no covariance between voxels, so the variance of a subject's mean is not known. Every
subject therefore counts alike, unless the subjects are weighted by their overall noise, and the
variance comes from the variability between them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.effect_sizes import effect_sizes
from nipype_reml.engine.group.estimates import estimate_group
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.io.images.space import Space
from nipype_reml.io.regions import Atlas
from nipype_reml.io.text.tables import cell_text
from nipype_reml.stages.group.group_contrasts import GroupContrast, maps_of_block
from nipype_reml.stages.group.stack import SubjectMaps
from nipype_reml.stages.products.clusters import EFFECT_SIZES, as_rows, statistics_at

_NAMES = {"index": "The region's label in the atlas", "name": "The region's name"}
MEAN_COLUMNS = _NAMES | {
    "n_voxels": "How many of its voxels or vertices have an estimate",
    "effect": "The mean of the estimate over those",
}
TEST_COLUMNS = _NAMES | {
    "n_subjects": "How many subjects have an estimate in it",
    "effect": "The contrast of the subjects' means",
    "effect_low": "The lower end of its 95% interval",
    "effect_high": "The upper end of that",
    **{name: f"{meaning}, of the subjects' means" for name, meaning in EFFECT_SIZES.items()},
    "t": "The effect over its standard error",
    "F": "The joint test of the contrast's rows",
    "dof": "The degrees of freedom of t, or of F's denominator",
    "z": "The normal deviate of the same tail",
    "p": "Uncorrected. For t it is two-sided, unless a tail was chosen",
    "q": "Benjamini and Hochberg's false discovery rate, over the regions of both hemispheres",
}


def mean_rows(names: Mapping[int, str], means: Floats, counts: Floats) -> Iterator[list[str]]:
    """One estimate's table of `MEAN_COLUMNS`, from ``means`` and ``counts`` (regions,)."""
    for (index, name), mean, count in zip(names.items(), means, counts, strict=True):
        yield [str(index), name, str(int(count)), cell_text(float(mean))]


class RegionTests:
    """One contrast's tests in the regions of an atlas that have one. ``p`` is uncorrected."""

    def __init__(self, regions: Sequence[tuple[int, str]], columns: dict[str, Floats]) -> None:
        self._regions = regions
        self._columns = columns
        self.p = columns["p"]

    def table(self, q: Floats) -> list[list[str]]:
        """A header from `TEST_COLUMNS`, and a row for each region, with its ``q``."""
        columns = self._columns | {"q": q}
        header = [name for name in TEST_COLUMNS if name in columns or name in _NAMES]
        table = [header]
        for (index, name), row in zip(self._regions, as_rows(columns), strict=True):
            row |= {"index": index, "name": name}
            table.append([cell_text(row[column]) for column in header])
        return table


class RegionMeans:
    """The group model, fitted to each estimate's mean effect in each region.

    ``atlas_of(row, space)`` gives the atlas for one estimate, and ``names`` are the regions of all
    the atlases, by label. ``means`` and ``counts`` are estimates × regions × outcomes. Only the
    voxels in the ``stack`` are averaged.
    """

    def __init__(
        self,
        stack: SubjectMaps,
        names: Mapping[int, str],
        atlas_of: Callable[[int, Space], Atlas],
        method: str,
    ) -> None:
        design = stack.design
        self._design = design
        self.names = names
        shape = len(design.matrix), len(names), design.n_outcomes
        self.means, self.counts = np.zeros((2, *shape))
        for row in range(len(design.matrix)):
            atlas = atlas_of(row, stack.space)
            voxels, by_outcome = stack.estimate(row)
            for outcome, effects in enumerate(by_outcome):
                means, counts = atlas.means(voxels, effects)
                self.means[row, :, outcome] = means
                self.counts[row, :, outcome] = counts
        self._method = METHODS[method].without_variances
        self._fit = estimate_group(design, self.means.reshape(shape[0], -1), None, self._method)

    def tests(self, contrast: GroupContrast) -> RegionTests:
        values = maps_of_block(self._fit, contrast, self._method)
        tested = np.flatnonzero(values["dof"] > 0)
        columns = statistics_at(values, tested)
        columns["p"] = values["q"][tested]
        columns["n_subjects"] = values["nSubjects"][tested].astype(int)
        columns[contrast.effect_size] = np.zeros(0)
        if len(tested):
            means = self.means[:, tested].reshape(len(self.means), -1)
            columns[contrast.effect_size] = effect_sizes(
                contrast.effect_size, self._design, contrast.rows, means, None
            )
        regions = list(self.names.items())
        return RegionTests([regions[region] for region in tested], columns)
