"""A test's tables on the page: its clusters with the subjects' effects, and its regions."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nipype_reml.bids.group.records import GroupModel
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.report import figures
from nipype_reml.report.cluster_tables import EFFECT_SIZE_TITLES, all_clusters, place_of
from nipype_reml.report.content import SubjectEffects
from nipype_reml.report.markup import (
    Link,
    captioned,
    folded,
    paragraph,
    table,
    unwrapped,
)
from nipype_reml.stages.group.group_maps import ContrastMaps
from nipype_reml.stages.products.clusters import ALPHA

_MOST_GROUPS = 8
_MOST_REGIONS = 20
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
    model: GroupModel, label: str, maps: ContrastMaps, table_file: str, is_drawn: bool
) -> Iterator[str]:
    """Yield a test's cluster table and plots as HTML. ``table_file`` is the link to its TSV."""
    assert maps.clusters
    if not maps.clusters.rows:
        return
    yield from all_clusters(maps.clusters, maps.space)
    yield paragraph(Link("This table as a TSV file", table_file))
    if is_drawn and maps.at_peaks:
        peaks = [row for row in maps.clusters.rows if row["peak"] == 1]
        panels = [
            SubjectEffects(
                f"Cluster {row['cluster']}: {place_of(row)}", effects, np.sqrt(variances)
            )
            for row, (effects, variances) in zip(peaks, maps.at_peaks, strict=False)
        ]
        png = figures.subject_effects(panels, *_x_axis(model, model.contrasts[label].rows))
        yield captioned(
            png,
            "Each subject's effect and standard error at the main peaks, not adjusted for "
            "covariates. Choosing peaks overstates their effects",
        )


def _shown(cell: str, form: str) -> str:
    return format(float(cell), form) if form and cell != "n/a" else cell


def region_parts(tests: Sequence[Sequence[str]], table_file: str) -> Iterator[str]:
    """Yield an HTML table of the regions with the least p. ``table_file`` links to all of them."""
    header, *rows = tests
    records = [dict(zip(header, row, strict=True)) for row in rows]
    records.sort(key=lambda record: float(record["p"]))
    shown = {name: look for name, look in _REGION_COLUMNS.items() if name in header}
    lines = [
        [_shown(row[name], form) for name, (_, form) in shown.items()]
        for row in records[:_MOST_REGIONS]
    ]
    n_passing = sum(float(row["q"]) <= ALPHA for row in records)
    html = unwrapped(table([title for title, _ in shown.values()], lines))
    html += paragraph(Link("All the regions as a TSV file", table_file))
    yield folded(f"The regions' means: {n_passing} of {len(records)} pass FDR q ≤ {ALPHA}", html)
