"""The clusters that survive a test's correction, and the table of their peaks, at both levels."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, groups
from nipype_reml.engine.glm.contrasts import ContrastResult
from nipype_reml.engine.stats.fdr import q_values
from nipype_reml.io.geometry import Geometry, Places
from nipype_reml.io.regions import Atlas
from nipype_reml.io.text.tables import cell_text

if TYPE_CHECKING:
    from nipype_reml.engine.group.family_wise import PermutationTest

ALPHA = 0.05
# The map of each correction's p-values.
CORRECTED_P = {
    "fdr": "q",
    "voxel": "pVoxelFWE",
    "size": "pClusterFWE",
    "mass": "pClusterMassFWE",
    "tfce": "pTfceFWE",
}
SUB_PEAKS = 3
PEAK_DISTANCE = 8.0  # mm
LEAST_SIZE = 5  # voxels. A subject's map can have thousands of smaller clusters
MOST_ALONE = 100  # the most rows for maps with no adjacency, where each voxel is its own cluster
_CONFIDENCE = 0.95
_CRITERIA = {
    "fdr": "FDR q",
    "voxel": "family-wise p",
    "size": "family-wise p of cluster size",
    "mass": "family-wise p of cluster mass",
    "tfce": "family-wise p of TFCE",
}
EFFECT_SIZES = {
    "hedges_g": "Hedges' g: the effect over the residual standard deviation, by least squares",
    "partial_r": "The partial correlation with the tested regressor, by least squares",
    "partial_eta_squared": "Partial η²: the share of the variance that the tested rows explain",
}
# Every column that a cluster table can have, in order, with its description for the sidecar.
COLUMNS = {
    "cluster": "The cluster's number, as in the map of clusters. The strongest peak comes first",
    "peak": (
        f"1 for the cluster's largest |z|. Up to {SUB_PEAKS} more local peaks follow, at least "
        f"{PEAK_DISTANCE:g} mm apart"
    ),
    "size": "The number of voxels or vertices in the cluster",
    "volume_mm3": "The cluster's volume",
    "area_mm2": "The cluster's area on the mesh",
    "mass": "The sum of the permuted statistic's excess over the cluster-forming threshold",
    "structure": "The hemisphere or subcortical structure",
    "vertex": "The peak's vertex, counted from 0",
    "row": "The peak's row in the maps, counted from 0",
    "x_mm": "The peak's x coordinate, from left to right",
    "y_mm": "The peak's y coordinate, from posterior to anterior",
    "z_mm": "The peak's z coordinate, from inferior to superior",
    "region": "The region of the atlas at the peak",
    "regions": "The regions that the cluster lies in, each with its percentage of the cluster",
    "z": "The z score at the peak",
    "t": "The t statistic at the peak",
    "F": "The F statistic at the peak",
    "dof": "The degrees of freedom of t, or of F's denominator",
    "effect": "The effect at the peak. It is overstated, because a peak is selected for its size",
    "effect_low": (
        f"The lower end of the effect's {_CONFIDENCE:.0%} confidence interval, which does not "
        "allow for the selection of the peak"
    ),
    "effect_high": f"The upper end of the effect's {_CONFIDENCE:.0%} confidence interval",
    **{name: f"{meaning}, at the peak" for name, meaning in EFFECT_SIZES.items()},
    "p_corrected": "The p or q of the correction that thresholded the map. It repeats one below",
    "q": "The false discovery rate (FDR) at the peak",
    "p_voxel_fwe": "The voxelwise family-wise error (FWE) p at the peak",
    "p_cluster_size_fwe": "The family-wise error (FWE) p of the cluster's size",
    "p_cluster_mass_fwe": "The family-wise error (FWE) p of the cluster's mass",
    "p_tfce_fwe": "The family-wise error (FWE) p of TFCE at the peak",
}
# For each column that is read from a map, the name of that map.
_PEAK_STATISTICS = {name: name for name in ("z", "t", "F", "dof", "effect", "q")}
_PEAK_STATISTICS |= {"p_voxel_fwe": "pVoxelFWE", "p_tfce_fwe": "pTfceFWE"}
_CLUSTER_STATISTICS = {"p_cluster_size_fwe": "pClusterFWE", "p_cluster_mass_fwe": "pClusterMassFWE"}


class ClusterTable(NamedTuple):
    """The significant clusters of one test.

    ``labels`` (tested voxels,) numbers each voxel's cluster from 1, and is 0 where it is not
    significant. ``rows`` has a dictionary for each peak, with at least the keys in ``columns``.
    ``main_peaks`` has the index, among the tested voxels, of each listed cluster's strongest peak.
    ``tail`` is 1 or −1 if the test is one-sided.
    """

    correction: str
    labels: Ints
    columns: list[str]
    rows: list[dict[str, Any]]
    main_peaks: list[int]
    tail: int = 0

    @property
    def criterion(self) -> str:
        sides = {
            0: "",
            1: ", one-sided for positive effects",
            -1: ", one-sided for negative effects",
        }
        return f"{_CRITERIA[self.correction]} ≤ {ALPHA}{sides[self.tail]}"

    def as_text(self) -> list[list[str]]:
        """The header, and then the rows as text."""
        lines = [self.columns]
        for row in self.rows:
            lines.append([cell_text(row[name]) for name in self.columns])
        return lines


def _columns(
    geometry: Geometry, values: Mapping[str, Floats], is_by_cluster: bool, has_atlas: bool
) -> list[str]:
    """The `COLUMNS` that apply to this kind of space and these statistics."""
    kind = geometry.space.kind
    names = {"cluster", "peak", "size", "p_corrected"}
    names |= {name for name, stat in _PEAK_STATISTICS.items() if stat in values}
    if "effect" in values:
        names |= {"effect_low", "effect_high"}
    if has_atlas:
        names |= {"region", "regions"}
    if is_by_cluster:
        names |= {"mass", *_CLUSTER_STATISTICS}
    if geometry.space.has_neighbours or kind == "grayordinates":
        names |= {"volume_mm3", "x_mm", "y_mm", "z_mm"}
    if geometry.has_surface:
        names |= {"area_mm2", "structure", "vertex", "x_mm", "y_mm", "z_mm"}
    if kind == "grayordinates":
        names.add("structure")
    if "x_mm" not in names:
        names.add("row")
    return [name for name in COLUMNS if name in names]


def _separated_peaks(candidates: Ints, points: Floats) -> Iterator[int]:
    """Yield the main peak and its sub-peaks, at least `PEAK_DISTANCE` apart.

    ``candidates`` are local maxima, the strongest first, as rows of ``points`` (voxels × 3, in mm).
    """
    for _ in range(1 + SUB_PEAKS):
        yield int(candidates[0])
        if len(candidates) == 1:
            return
        distances = np.linalg.norm(points[candidates] - points[candidates[0]], axis=1)
        candidates = candidates[distances >= PEAK_DISTANCE]
        if not len(candidates):
            return


def _location_columns(
    places: Places, peaks: Ints, numbers: Ints, geometry: Geometry
) -> dict[str, Any]:
    """The table's columns for each peak's location, and for the extent of its cluster.

    ``numbers`` has the cluster of each of the ``places``. A vertex's coordinates and area are NaN
    if the mesh belongs to a single subject, since they would not hold for the group.
    """
    vertices = places.vertices[peaks]
    is_on_subjects_mesh = np.isfinite(vertices) & geometry.is_one_subjects
    nan_if_unknown = np.where(is_on_subjects_mesh, np.nan, 1)
    x, y, z = nan_if_unknown * places.points[peaks].T + 0.0  # adding zero turns -0 into 0
    vertex_numbers = [int(vertex) if np.isfinite(vertex) else np.nan for vertex in vertices]
    peak_clusters = numbers[peaks]
    return {
        "size": np.bincount(numbers)[peak_clusters],
        "volume_mm3": np.bincount(numbers, places.volumes)[peak_clusters],
        "area_mm2": nan_if_unknown * np.bincount(numbers, places.areas)[peak_clusters],
        "structure": places.structures[peaks],
        "vertex": np.array(vertex_numbers, object),
        "x_mm": x,
        "y_mm": y,
        "z_mm": z,
    }


def _region_cells(atlas: Atlas, peak: int, voxels: Ints) -> dict[str, str]:
    shares = [f"{name} ({share:.0%})" for name, share in atlas.composition(voxels)]
    return {"region": atlas.name_at(peak) or "n/a", "regions": "; ".join(shares) or "n/a"}


def statistics_at(values: Mapping[str, Floats], positions: Ints) -> dict[str, Floats]:
    """The table's statistics at some indices of a test's maps, with the effect's 95% interval."""
    columns = {}
    for column, map_name in (_PEAK_STATISTICS | _CLUSTER_STATISTICS).items():
        if map_name in values:
            columns[column] = values[map_name][positions].astype(float)
    if "effect" in columns:
        from scipy.special import stdtrit

        distinct_dofs, dof_index = np.unique(columns.get("dof", [np.inf]), return_inverse=True)
        quantiles = stdtrit(distinct_dofs, (1 + _CONFIDENCE) / 2)[dof_index]
        margins = quantiles * np.sqrt(values["variance"][positions])
        columns["effect_low"] = columns["effect"] - margins
        columns["effect_high"] = columns["effect"] + margins
    return columns


def as_rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Columns of equal length, as a dictionary of plain values for each row."""
    lists = [np.asarray(values).tolist() for values in columns.values()]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*lists, strict=True)]


def _numbered_by_strength(cluster_ids: Ints, strength: Floats, least_size: int) -> Ints:
    """Number the clusters from 1, strongest peak first. Those under ``least_size`` come last."""
    _, indices, sizes = np.unique(cluster_ids, return_inverse=True, return_counts=True)
    strongest = np.full(indices.max() + 1, -np.inf)
    np.maximum.at(strongest, indices, strength)
    order = np.lexsort([-strongest, sizes < least_size])
    ranks = np.argsort(order)
    return ranks[indices] + 1


def _listed_peaks(
    maxima: Ints, numbers: Ints, strength: Floats, points: Floats
) -> tuple[Ints, Ints]:
    """Of the local ``maxima``, those that get a row, and the rank of each in its cluster."""
    maxima = maxima[np.argsort(-strength[maxima], kind="stable")]
    peaks, ranks = [], []
    for members in groups(numbers[maxima]):
        for rank, peak in enumerate(_separated_peaks(maxima[members], points), 1):
            peaks.append(peak)
            ranks.append(rank)
    return np.array(peaks), np.array(ranks)


def _strength_and_signs(values: Mapping[str, Floats], passing: Ints) -> tuple[Floats, Floats]:
    """What ranks the ``passing`` voxels, and values whose signs keep their clusters apart."""
    name = next(name for name in ("z", "t", "F") if name in values)
    statistic = values[name][passing]
    if "F" in values:  # an F test has no direction, and a negative z only means a weak effect
        return statistic, np.ones(len(statistic))
    return np.abs(statistic), statistic


def cluster_table(
    values: Mapping[str, Floats],
    voxels: Ints,
    geometry: Geometry,
    correction: str,
    test: "PermutationTest | None",
    atlas: Atlas | None = None,
    least_size: int = 1,
) -> ClusterTable:
    """Threshold a test at a corrected p of `ALPHA`, and tabulate its clusters and peaks.

    ``values`` has each statistic's map at ``voxels``. With a correction by size or mass, the
    clusters are those of the permutation ``test``. Otherwise they are the connected sets of
    significant voxels of one sign. Those under ``least_size`` are labelled, but not listed.
    """
    p = values[CORRECTED_P[correction]]
    passing = np.flatnonzero(p <= ALPHA)
    cluster_test = test if correction in ("size", "mass") else None
    names = _columns(geometry, values, bool(cluster_test), bool(atlas))
    labels = np.zeros(len(voxels), int)
    if not len(passing):
        return ClusterTable(correction, labels, names, [], [])

    strength, signs = _strength_and_signs(values, passing)
    neighbours = geometry.neighbours(voxels[passing])
    if cluster_test:
        cluster_ids = cluster_test.labels[passing]
    else:
        cluster_ids = neighbours.clusters(signs, np.arange(len(passing)))
    numbers = _numbered_by_strength(cluster_ids, strength, least_size)
    labels[passing] = numbers
    is_large = np.bincount(numbers)[numbers] >= least_size
    if not is_large.any():
        return ClusterTable(correction, labels, names, [], [])

    places = geometry.places(voxels[passing])
    is_listed = is_large & neighbours.is_peak(strength, cluster_ids)
    if not geometry.has_neighbours:
        is_listed &= numbers <= MOST_ALONE
    peaks, ranks = _listed_peaks(np.flatnonzero(is_listed), numbers, strength, places.points)
    columns = _location_columns(places, peaks, numbers, geometry)
    peak_positions = passing[peaks]  # among all the tested voxels
    columns |= statistics_at(values, peak_positions)
    columns |= {"cluster": numbers[peaks], "peak": ranks, "row": voxels[peak_positions]}
    columns["p_corrected"] = p[peak_positions]
    if cluster_test:
        excess = np.abs(cluster_test.heights[passing]) - cluster_test.threshold
        columns["mass"] = np.bincount(numbers, excess)[numbers[peaks]]
    rows = as_rows(columns)
    if atlas:
        members = groups(numbers)
        for row in rows:
            in_cluster = passing[members[row["cluster"] - 1]]
            row |= _region_cells(atlas, row["row"], voxels[in_cluster])
    main_peaks = peak_positions[ranks == 1].tolist()
    return ClusterTable(correction, labels, names, rows, main_peaks)


def adaptive_q(result: ContrastResult, counted: Bools | None = None) -> Floats:
    """A first-level map's q by AFNI's adaptive FDR, over the ``counted`` voxels or else all.

    Each voxel has the q of the largest counted magnitude that is not above its own.
    """
    statistic = result.statistic
    counted_statistic = statistic if counted is None else statistic[counted]
    magnitudes, q = q_values(counted_statistic, result.null)
    n_at_or_below = np.searchsorted(magnitudes, np.abs(statistic), side="right")
    return np.append(1, q)[n_at_or_below]  # q is 1 below the smallest magnitude


def first_level_clusters(
    result: ContrastResult,
    z: Floats | None,
    voxels: Ints,
    geometry: Geometry,
    counted: Bools | None = None,
    atlas: Atlas | None = None,
) -> ClusterTable:
    """The cluster table of a subject's test, thresholded by `adaptive_q`."""
    values = {"q": adaptive_q(result, counted)}
    statistic_name = "t" if result.null.name == "Ttest" else "F"
    values[statistic_name] = result.statistic
    values["dof"] = np.full(len(voxels), result.null.parameters[-1])
    optional = {"z": z, "effect": result.effect, "variance": result.variance}
    values |= {name: array for name, array in optional.items() if array is not None}
    least_size = LEAST_SIZE if geometry.space.has_neighbours else 1
    return cluster_table(values, voxels, geometry, "fdr", None, atlas, least_size)
