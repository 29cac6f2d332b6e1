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
    terms = [term for term in model.columns if any(row.get(term) for row in rows)]
    varying = [term for term in terms if np.ptp(model.columns[term])]
    graded = [term for term in varying if len(set(model.columns[term])) > 2]
    if len(graded) == 1:
        return model.columns[graded[0]], f"{graded[0]}, as it is in the design"
    marks = {term: model.columns[term] > model.columns[term].min() for term in varying}
    names = [
        " ".join(term for term, is_in in marks.items() if is_in[index]) or "others"
        for index in range(len(model.inputs))
    ]
    if graded or not 1 < len(set(names)) <= _MOST_GROUPS:
        return np.full(len(names), "subjects, in the order of their labels"), ""
    return np.array(names), ""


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
        panels = [
            SubjectEffects(
                f"Cluster {row['cluster']}: {place_of(row)}", effects, np.sqrt(variances)
            )
            for row, (effects, variances) in zip(peaks, maps.at_peaks, strict=False)
        ]
        x_axis = _x_axis(model, model.contrasts[label].rows)
        yield Picture(
            "subjectEffects",
            "Each subject's effect and standard error at the main peaks, not adjusted for "
            "covariates. Choosing peaks overstates their effects.",
            partial(figures.subject_effects, panels, *x_axis),
        )


def _shown(cell: str, form: str) -> str:
    return format(float(cell), form) if form and cell != "n/a" else cell


class RegionResults:
    """A contrast's tests in an atlas's regions. ``numerator_dof`` has F's, and is empty for t."""

    def __init__(self, tests: Sequence[Sequence[str]], numerator_dof: Sequence[float]) -> None:
        self._header, *rows = tests
        records = [dict(zip(self._header, row, strict=True)) for row in rows]
        self._records = sorted(records, key=lambda record: float(record["p"]))
        self._passing = [own["name"] for own in self._records if float(own["q"]) <= ALPHA]
        self._numerator_dof = numerator_dof

    @property
    def summary(self) -> str:
        """How many pass, and the strongest of those."""
        names = f": {listed(self._passing, _REGIONS_IN_THE_SUMMARY)}" if self._passing else ""
        return f"{len(self._passing)} of {len(self._records)}{names}"

    def _picture(self) -> Picture:
        shown = self._records[:_MOST_REGIONS]

        def column(name: str) -> Floats:
            return np.array([record[name].replace("n/a", "nan") for record in shown], float)

        names, passes = [record["name"] for record in shown], column("q") <= ALPHA
        if "effect" in self._header:
            values, margins = column("effect"), column("effect_high") - column("effect")
            label = "effect, with its 95% confidence interval"
        else:
            values, margins = column("F"), None
            dofs = column("dof")
            label = statistic_symbol("F", (*self._numerator_dof, dofs.min()), dofs.max())
        caption = (
            f"The tests of the subjects' mean effects in {len(shown)} of "
            f"{counted(len(self._records), 'region')}, the least p first. Those that pass FDR "
            f"q ≤ {ALPHA} are filled."
        )
        draw = partial(figures.region_effects, names, values, margins, passes, label)
        return Picture("regions", caption, draw)

    def _table(self) -> str:
        shown = {name: look for name, look in _REGION_COLUMNS.items() if name in self._header}
        lines = []
        for record in self._records[:_MOST_REGIONS]:
            cells = {name: _shown(record[name], form) for name, (_, form) in shown.items()}
            if "dof" in cells and self._numerator_dof:
                cells["dof"] = f"{self._numerator_dof[0]:g}, {cells['dof']}"
            lines.append(list(cells.values()))
        return unwrapped(table([title for title, _ in shown.values()], lines))

    def parts(self, table_file: str) -> Iterator[Part]:
        """Yield a plot and a table of the regions with the least p. ``table_file`` has them all."""
        pictures = [self._picture()] if self._records else []
        if self._passing:
            yield from pictures
            pictures = []
        count = f"{len(self._passing)} of {len(self._records)}"
        link = paragraph(Hyperlink("All the regions as a TSV file", table_file))
        summary = f"The regions' means: {count} pass FDR q ≤ {ALPHA}"
        yield from in_a_fold(summary, [*pictures, self._table(), link])
