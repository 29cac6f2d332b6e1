"""Nipype's ``Threshold`` for SPM: a height threshold for voxels, then an extent for clusters.

The extent may come from the false discovery rate over the clusters' random-field p-values (Chumbley
and Friston 2009). Only the upper tail is tested.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.spatial.neighbours import FACES_AND_EDGES, Neighbours, grid_edges
from nipype_reml.engine.stats import random_fields
from nipype_reml.engine.stats.fdr import plain_q_values
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.images.attributes import statistics_of
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import plain_maps
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.stages.definition.stage import output_folder
from nipype_reml.stages.replacements.spm_data import require_one_volume
from nipype_reml.stages.replacements.spm_file import SpmModel, read_fitted_model

HeightKind = Literal["fwe", "fdr", "p-value", "stat"]
# At a more liberal cluster-forming threshold, cluster p-values are too small (Eklund et al. 2016).
_SAFE_CLUSTER_P = 0.001
_NO_SMOOTHNESS = (
    "the smoothness of the residuals is unknown, because the fit has too few degrees of freedom "
    "or its mask is too thin"
)


@dataclass(frozen=True)
class Thresholds:
    """What a cluster must pass.

    Attributes
    ----------
    height : float
        A family-wise p, a false discovery rate, an uncorrected p or a statistic, by ``kind``.
    kind : str
    extent : int
        A cluster must have more voxels than this.
    cluster_fdr : float or None
        The false discovery rate over the clusters.
    forces_activation : bool
        Whether to keep the cluster with the largest sum, if none passes.
    """

    height: float
    kind: HeightKind
    extent: int
    cluster_fdr: float | None
    forces_activation: bool


def _null_of(model: SpmModel, number: int, path: Path) -> Distribution:
    contrasts = model.settings.get("contrasts")
    if not contrasts:
        raise InputError(f"{path} lists no contrast. Give the spm_mat_file of EstimateContrast")
    if not 1 <= number <= len(contrasts):
        raise InputError(
            f"contrast_index counts from 1, and {path} has {counted(len(contrasts), 'contrast')}. "
            f"It cannot be {number}"
        )
    contrast = contrasts[number - 1]
    return Distribution(contrast["null"], tuple(contrast["dof"]))


def _check_statistic(image: Dataset, null: Distribution, number: int) -> None:
    """Warn if the image's header says that it is not the statistic of that contrast."""
    (stated,) = statistics_of(image.attributes, 1)
    if not stated:
        return
    if stated.name != null.name or not np.allclose(stated.parameters, null.parameters):
        log.warning(
            "%s holds %s%s, but it is thresholded as contrast %d, which is %s%s",
            image.name,
            stated.name,
            list(stated.parameters),
            number,
            null.name,
            list(null.parameters),
        )


def _fdr_height(statistic: Floats, rate: float, null: Distribution) -> float:
    """The lowest value that passes Benjamini and Hochberg's rule; infinity if none does."""
    tested = statistic[np.isfinite(statistic) & (statistic != 0)]
    q = plain_q_values(random_fields.uncorrected_p(tested, null))
    return float(tested[q <= rate].min(initial=math.inf))


def _height_threshold(
    statistic: Floats, thresholds: Thresholds, null: Distribution, field: Any
) -> float:
    if thresholds.kind == "stat":
        return thresholds.height
    if thresholds.kind == "p-value":
        return random_fields.uncorrected_height(thresholds.height, null)
    if thresholds.kind == "fdr":
        return _fdr_height(statistic, thresholds.height, null)
    resels = np.array(field["resels"]) if field["fwhm"] else None
    if resels is None:
        log.warning(
            "%s. So the family-wise error threshold uses the Bonferroni correction", _NO_SMOOTHNESS
        )
    return random_fields.family_wise_height(thresholds.height, null, field["n_voxels"], resels)


def _cluster_labels(voxels: Ints, space: Space) -> Ints:
    """The cluster of each of the ``voxels``, from 0. They join across faces and edges."""
    indices = np.array(np.unravel_index(voxels, space.shape, order="F"))
    neighbours = Neighbours(len(voxels), grid_edges(indices, FACES_AND_EDGES))
    return neighbours.clusters(np.ones(len(voxels)), np.arange(len(voxels)))


def _passes_cluster_fdr(
    sizes: Ints, height: float, rate: float, null: Distribution, field: Any
) -> Bools:
    """Whether each cluster passes the false discovery ``rate``. ``sizes`` are in voxels."""
    if not field["fwhm"]:
        raise InputError(f"use_topo_fdr cannot be used: {_NO_SMOOTHNESS}")
    forming_p = float(random_fields.uncorrected_p(height, null))
    if round(forming_p, 4) > _SAFE_CLUSTER_P:
        log.warning(
            "the cluster-forming threshold is p = %.2g. "
            "Above %g, random field theory gives too many false positive clusters. "
            "Use a stricter threshold, or the permutation tests of GroupFit",
            forming_p,
            _SAFE_CLUSTER_P,
        )
    n_dimensions = int(np.flatnonzero(field["resels"]).max())
    sizes_in_resels = sizes / np.prod(field["fwhm"])
    p = random_fields.cluster_p(sizes_in_resels, height, null, n_dimensions)
    return plain_q_values(p) <= rate


def _random_field_of(model: SpmModel, thresholds: Thresholds, path: Path) -> Any:
    """The fit's grid and smoothness. Release 0.3.0 stored neither."""
    needs_smoothness = thresholds.kind == "fwe" or thresholds.cluster_fdr
    if needs_smoothness and "field" not in model.settings:
        raise InputError(
            f"{path} was fitted by an earlier release, and lacks the smoothness of its residuals. "
            "Run EstimateModel again"
        )
    return model.settings.get("field")


def threshold(
    path: Path, stat_image: str, number: int, thresholds: Thresholds, out_dir: str
) -> dict[str, Any]:
    """Threshold ``stat_image``, the statistic of contrast ``number`` in the ``SPM.mat``."""
    model = read_fitted_model(path)
    null = _null_of(model, number, path)
    field = _random_field_of(model, thresholds, path)
    require_one_volume(stat_image, "stat_image")
    image = open_dataset(stat_image)
    _check_statistic(image, null, number)
    if field:
        image = conformed(image, Space.from_json(field["space"]), str(path), "stat_image")
    statistic = image.volume(0).astype(float)

    height = _height_threshold(statistic, thresholds, null, field)
    voxels = np.flatnonzero(statistic >= height)
    labels = _cluster_labels(voxels, image.space)
    sizes = np.bincount(labels)
    is_kept = sizes > thresholds.extent
    if thresholds.cluster_fdr and len(sizes):
        is_kept &= _passes_cluster_fdr(sizes, height, thresholds.cluster_fdr, null, field)
    sums = np.bincount(labels, statistic[voxels])
    is_forced = bool(thresholds.forces_activation and not is_kept.any() and (sums > 0).any())
    if is_forced:
        is_kept[sums.argmax()] = True
        log.warning(
            "%s: no cluster passes the thresholds, but one is kept because force_activation is set",
            stat_image,
        )

    ending = ".nii.gz" if stat_image.endswith(".nii.gz") else ".nii"
    stem = Path(Path(stat_image).name.removesuffix(".gz")).stem
    outputs: dict[str, Any] = {
        "cluster_forming_thr": height,
        "pre_topo_n_clusters": len(sizes),
        "n_clusters": int(is_kept.sum()),
        "activation_forced": is_forced,
    }
    with output_folder(out_dir) as folder:
        for output, suffix, shown in (
            ("pre_topo_fdr_map", "_pre_topo_thr", voxels),
            ("thresholded_map", "_thr", voxels[is_kept[labels]]),
        ):
            # As in SPM, the other voxels are NaN, but a map that shows nothing is zero.
            values = np.full(len(statistic), np.nan if len(shown) else 0.0)
            values[shown] = statistic[shown]
            maps = plain_maps(image.space, np.arange(len(values)), {stem: values}, null)
            outputs[output] = folder.image(stem + suffix, maps, ending)
    return outputs
