"""The subjects' mean effects in the regions of an atlas, and the group's tests of those.

A map holds no covariance between voxels, so the variance of a subject's mean is not known. Every
subject therefore counts alike, and the variance comes from their spread.
"""

from collections.abc import Iterator

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.estimates import estimate_group
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.stats.fdr import plain_q_values
from nipype_reml.io.regions import Atlas
from nipype_reml.io.text.tables import cell_text
from nipype_reml.stages.group.group_maps import GroupContrast, maps_of_block
from nipype_reml.stages.group.stack import Stack
from nipype_reml.stages.products.clusters import as_rows, statistics_at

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
    "t": "The effect over its standard error",
    "F": "The joint test of the contrast's rows",
    "dof": "The degrees of freedom of t, or of F's denominator",
    "z": "The normal deviate of the same tail",
    "p": "Uncorrected. For t it is two-sided",
    "q": "Benjamini and Hochberg's false discovery rate, over the regions of this table",
}


def mean_rows(atlas: Atlas, means: Floats, counts: Floats) -> Iterator[list[str]]:
    """One estimate's table of `MEAN_COLUMNS`, from ``means`` and ``counts`` (regions,)."""
    for (index, name), mean, count in zip(atlas.names.items(), means, counts, strict=True):
        yield [str(index), name, str(int(count)), cell_text(float(mean))]


class RegionMeans:
    """The group model, fitted to each estimate's mean effect in each region.

    ``means`` and ``counts`` are estimates × regions. Only the stack's voxels are averaged.
    """

    def __init__(self, stack: Stack, atlas: Atlas, method: str) -> None:
        design = stack.design
        pairs = [atlas.means(*stack.estimate(row)) for row in range(len(design.matrix))]
        self.atlas = atlas
        self.means, self.counts = np.array(pairs).transpose(1, 0, 2)
        self._method = METHODS[method].without_variances
        self._fit = estimate_group(design, self.means, np.ones(self.means.shape), self._method)

    def tests(self, contrast: GroupContrast) -> list[list[str]]:
        """A header from `TEST_COLUMNS`, and a row for each region that has a test."""
        values = maps_of_block(self._fit, contrast, self._method)
        tested = np.flatnonzero(values["dof"] > 0)
        values = {stat: by_region[tested] for stat, by_region in values.items()}
        p = values["q"]  # it holds the two-sided p so far
        values["q"] = plain_q_values(p)
        absent = ("effect", "effect_low", "effect_high", "t") if contrast.test == "F" else ("F",)
        table = [[name for name in TEST_COLUMNS if name not in absent]]
        regions = list(self.atlas.names.items())
        columns = statistics_at(values, np.arange(len(tested)))
        columns |= {"p": p, "n_subjects": values["nSubjects"].astype(int)}
        for region, row in zip(tested, as_rows(columns), strict=True):
            row["index"], row["name"] = regions[region]
            table.append([cell_text(row[column]) for column in table[0]])
        return table
