"""A test's tables on the page: its clusters with the subjects' effects, and its regions."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from nipype_reml.bids.group.records import GroupModel
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import counted, listed
from nipype_reml.report import figures
from nipype_reml.report.cluster_tables import EFFECT_SIZE_TITLES, all_clusters, place_of
from nipype_reml.report.content import SubjectEffects, statistic_symbol
from nipype_reml.report.markup import Hyperlink, paragraph, table, unwrapped
from nipype_reml.report.pictures import Part, Picture, in_a_fold
from nipype_reml.stages.group.group_maps import ContrastMaps
from nipype_reml.stages.products.clusters import ALPHA

_MOST_GROUPS = 8
_MOST_REGIONS = 20
_REGIONS_IN_THE_SUMMARY = 1
_REGION_COLUMNS = {
    "name": ("Region", ""),
    "effect": ("Effect", ".3g"),
    **{name: (title, ".2f") for name, title in EFFECT_SIZE_TITLES.items()},
    "t": ("t", ".2f"),
    "F": ("F", ".2f"),
    "dof": ("Degrees of freedom", ".4g"),
    "p": ("p", ".2g"),
    "q": ("FDR q", ".2g"),
}


def _x_axis(model: GroupModel, rows: Sequence[Weights]) -> tuple[Any, str]:
    """The x values (estimates,) and axis label for a plot of the subjects' effects.

    They are the contrast's one continuous covariate, or else the name of each estimate's group.
    """
    continuous = []
    indicators = {}
    for name, values in model.columns.items():
        is_in_contrast = any(row.get(name) for row in rows)
        if not is_in_contrast or not np.ptp(values):
            continue
        if len(set(values)) > 2:
            continuous.append(name)
        else:
            indicators[name] = values > values.min()
    if len(continuous) == 1:
        (name,) = continuous
        return model.columns[name], f"{name}, as it is in the design matrix"

    groups = []
    for index in range(len(model.inputs)):
        memberships = [name for name, is_member in indicators.items() if is_member[index]]
        groups.append(" ".join(memberships) or "others")
    if continuous or not 1 < len(set(groups)) <= _MOST_GROUPS:
        return np.full(len(groups), "subjects, in the order of their labels"), ""
    return np.array(groups), ""


def cluster_parts(
    model: GroupModel, label: str, maps: ContrastMaps, table_file: str
) -> Iterator[Part]:
    """Yield a test's cluster table and plots. ``table_file`` is the link to its TSV."""
    assert maps.clusters
    if not maps.clusters.rows:
        return
    yield from all_clusters(maps.clusters, maps.space)
    yield paragraph(Hyperlink("This table as a TSV file", table_file))
    if maps.at_peaks:
        peaks = [row for row in maps.clusters.rows if row["peak"] == 1]
        panels = []
        for row, (effects, variances) in zip(peaks, maps.at_peaks, strict=False):
            title = f"Cluster {row['cluster']}: {place_of(row)}"
            panels.append(SubjectEffects(title, effects, np.sqrt(variances)))
        x_axis = _x_axis(model, model.contrasts[label].rows)
        yield Picture(
            "subjectEffects",
            "Each subject's effect and standard error at the main peaks, not adjusted for "
            "covariates. These effects are overestimates, because the peaks were selected for "
            "being large.",
            partial(figures.subject_effects, panels, *x_axis),
        )


def _formatted(cell: str, number_format: str) -> str:
    if not number_format or cell == "n/a":
        return cell
    return format(float(cell), number_format)


class RegionResults:
    """A contrast's tests in an atlas's regions. ``numerator_dof`` has F's, and is empty for t."""

    def __init__(self, tests: Sequence[Sequence[str]], numerator_dof: Sequence[float]) -> None:
        self._header, *rows = tests
        records = [dict(zip(self._header, row, strict=True)) for row in rows]
        self._records = sorted(records, key=lambda record: float(record["p"]))
        self._significant = [
            record["name"] for record in self._records if float(record["q"]) <= ALPHA
        ]
        self._numerator_dof = numerator_dof

    @property
    def _count(self) -> str:
        return f"{len(self._significant)} of {len(self._records)}"

    @property
    def summary(self) -> str:
        """How many regions are significant, and the strongest of those."""
        if not self._significant:
            return self._count
        return f"{self._count}: {listed(self._significant, _REGIONS_IN_THE_SUMMARY)}"

    def _picture(self) -> Picture:
        shown = self._records[:_MOST_REGIONS]

        def column(name: str) -> Floats:
            return np.array([record[name].replace("n/a", "nan") for record in shown], float)

        names = [record["name"] for record in shown]
        is_significant = column("q") <= ALPHA
        if "effect" in self._header:
            values = column("effect")
            margins = column("effect_high") - values
            label = "effect, with its 95% confidence interval"
        else:
            values, margins = column("F"), None
            dofs = column("dof")
            label = statistic_symbol("F", (*self._numerator_dof, dofs.min()), dofs.max())
        caption = (
            f"The tests of the subjects' mean effects in {len(shown)} of "
            f"{counted(len(self._records), 'region')}, with the smallest p first. Filled symbols "
            f"are significant at FDR q ≤ {ALPHA}."
        )
        draw = partial(figures.region_effects, names, values, margins, is_significant, label)
        return Picture("regions", caption, draw)

    def _table(self) -> str:
        columns = [name for name in _REGION_COLUMNS if name in self._header]
        titles = [_REGION_COLUMNS[name][0] for name in columns]
        lines = []
        for record in self._records[:_MOST_REGIONS]:
            cells = []
            for name in columns:
                _, number_format = _REGION_COLUMNS[name]
                cell = _formatted(record[name], number_format)
                if name == "dof" and self._numerator_dof:
                    cell = f"{self._numerator_dof[0]:g}, {cell}"
                cells.append(cell)
            lines.append(cells)
        return unwrapped(table(titles, lines))

    def parts(self, table_file: str) -> Iterator[Part]:
        """Yield a plot and a table of the regions with the smallest p. ``table_file`` has them all.

        The table is folded away, and so is the plot unless some region is significant.
        """
        folded_parts: list[Part] = []
        if self._significant:
            yield self._picture()
        elif self._records:
            folded_parts.append(self._picture())
        folded_parts.append(self._table())
        folded_parts.append(paragraph(Hyperlink("All the regions as a TSV file", table_file)))
        summary = f"ROI means: {self._count} pass FDR q ≤ {ALPHA}"
        yield from in_a_fold(summary, folded_parts)
