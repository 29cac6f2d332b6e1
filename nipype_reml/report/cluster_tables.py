"""A cluster table on the page."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nipype_reml.errors import counted
from nipype_reml.io.images.space import Space
from nipype_reml.report.markup import Cell, folded, table, tag, unwrapped
from nipype_reml.stages.products.clusters import LEAST_SIZE, MOST_ALONE, ClusterTable

FIRST_CLUSTERS = 10
Row = Mapping[str, Any]
EFFECT_SIZE_TITLES = {
    "hedges_g": "Hedges' g",
    "partial_r": "Partial r",
    "partial_eta_squared": "Partial η²",
}

# The title and the format of each column. Those of a cluster are on its first row only.
_OF_CLUSTERS = {
    "cluster": ("Cluster", "{}"),
    "p_cluster_mass_fwe": ("Cluster-level FWE p, by mass", "{:.2g}"),
    "p_cluster_size_fwe": ("Cluster-level FWE p, by size", "{:.2g}"),
    "volume_mm3": ("Volume, mm³", "{:,.0f}"),
    "area_mm2": ("Area, mm²", "{:,.0f}"),
    "size": ("{unit} in the cluster", "{}"),
}
_OF_PEAKS = {
    "place": ("Peak", "{}"),
    "region": ("Region", "{}"),
    "z": ("z", "{:.2f}"),
    "t": ("t", "{:.2f}"),
    "F": ("F", "{:.2f}"),
    "effect": ("Effect (95% interval)", "{}"),
    **{name: (title, "{:.2f}") for name, title in EFFECT_SIZE_TITLES.items()},
    "p_tfce_fwe": ("FWE p of TFCE", "{:.2g}"),
    "p_voxel_fwe": ("Peak-level FWE p", "{:.2g}"),
    "q": ("FDR q", "{:.2g}"),
}


def place_of(row: Row) -> str:
    """Where a row's peak lies, in words."""
    parts = [row["structure"]]
    if np.isfinite(row["vertex"]):
        parts.append(f"vertex {row['vertex']}")
    if np.isfinite(row["x_mm"]):
        parts.append(", ".join(str(round(row[f"{axis}_mm"])) for axis in "xyz") + " mm")
    return ", ".join(filter(None, parts)) or f"row {row['row']}"


def _cells(row: Row, formats: Mapping[str, str]) -> list[Cell]:
    values = {**row, "place": place_of(row)}
    if "effect" in row:
        values["effect"] = "{effect:.3g} ({effect_low:.3g} to {effect_high:.3g})".format(**row)
    cells: list[Cell] = []
    for name, form in formats.items():
        is_unknown = isinstance(values[name], float) and np.isnan(values[name])
        is_repeated = name in _OF_CLUSTERS and row["peak"] > 1
        cells.append("" if is_unknown or is_repeated else form.format(values[name]))
    return cells


def _table(rows: Sequence[Row], columns: Sequence[str], unit: str) -> str:
    shown = {*columns, "place"}
    if "z" in shown:  # t or F would add nothing
        shown -= {"t", "F"}
    units = "Vertices" if unit == "node" else f"{unit.capitalize()}s"
    header = []
    formats = {}
    for name, (title, form) in (_OF_CLUSTERS | _OF_PEAKS).items():
        if name in shown:
            header.append(title.format(unit=units))
            formats[name] = form
    return unwrapped(table(header, [_cells(row, formats) for row in rows]))


def all_clusters(clusters: ClusterTable, space: Space) -> Iterator[str]:
    """Yield the whole table as HTML. All but the first clusters are folded."""
    first = [row for row in clusters.rows if row["cluster"] <= FIRST_CLUSTERS]
    yield _table(first, clusters.columns, space.unit)
    others = clusters.rows[len(first) :]
    if others:
        more = counted(len(clusters.main_peaks) - FIRST_CLUSTERS, "weaker cluster")
        yield folded(more, _table(others, clusters.columns, space.unit))
    if clusters.labels.max() > len(clusters.main_peaks):
        yield tag(
            "p",
            "These data have no spatial neighbours from which to form clusters, so only the "
            f"{MOST_ALONE} strongest values are listed.",
        )


def strongest_clusters(clusters: ClusterTable, space: Space) -> Iterator[str]:
    """Yield the main peaks of the strongest clusters as HTML, and a count of the others."""
    main_peaks = [row for row in clusters.rows if row["peak"] == 1]
    if main_peaks:
        yield _table(main_peaks[:FIRST_CLUSTERS], clusters.columns, space.unit)
    omitted = []
    n_clusters = int(clusters.labels.max(initial=0))
    n_small = n_clusters - len(main_peaks) if space.has_neighbours else 0
    n_weaker = n_clusters - n_small - FIRST_CLUSTERS
    if n_weaker > 0:
        omitted.append(counted(n_weaker, "weaker cluster"))
    if n_small:
        omitted.append(f"{counted(n_small, 'cluster')} of fewer than {LEAST_SIZE} voxels")
    if omitted:
        yield tag("p", f"Not listed: {', and '.join(omitted)}.")
