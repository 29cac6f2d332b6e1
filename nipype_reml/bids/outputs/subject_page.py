"""What a subject's report needs of their fits: background images, and time series at peaks."""

from pathlib import Path

import numpy as np

from nipype_reml.bids.inputs.anatomy import anatomy_of, meshes_of
from nipype_reml.bids.plan.records import PlannedContrast, PlannedFit, SubjectPlan
from nipype_reml.io.grids import order_in
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report.backdrop import Backdrop, read_backdrop, template_for
from nipype_reml.report.content import StatMap
from nipype_reml.report.model_fit import AdjustedSeries, adjusted_series


class SubjectPage:
    """Keeps each fit with its data, for the maps of that fit and of the models above it."""

    def __init__(self, plan: SubjectPlan) -> None:
        self._combined: set[PlannedContrast] = set()  # the inputs of higher models
        for combination in plan.combinations:
            self._combined.update(combination.inputs)
        self._fits: dict[PlannedFit, tuple[MappedFit, Dataset]] = {}
        self._backdrops: dict[PlannedFit, Backdrop] = {}
        self._anatomies: dict[str, Backdrop] = {}  # fits share them

    def _anatomy(self, fit: PlannedFit) -> Backdrop:
        """The subject's own anatomy, or else the template of the space, if there is either."""
        run = fit.runs[0]
        choices = {"the anatomy": anatomy_of([run])}
        if run.is_volume:
            choices |= template_for(run.entities.get("space", ""))
        key = repr(choices)
        if key not in self._anatomies:
            self._anatomies[key] = read_backdrop(choices, {})
        return self._anatomies[key]

    def add_fit(self, fit: PlannedFit, mapped: MappedFit, data: Dataset, mean: Path) -> Backdrop:
        """Returns the fit's backdrop, which is its ``mean`` image if there is no anatomy."""
        self._fits[fit] = mapped, data
        backdrop = self._anatomy(fit)
        if not backdrop.volumes:
            backdrop = read_backdrop({"the mean image": [str(mean)]}, meshes_of(fit.runs[0]))
        self._backdrops[fit] = backdrop
        return backdrop

    def backdrop_of(self, fit: PlannedFit) -> Backdrop:
        return self._backdrops[fit]

    def _at_peak(self, stat_map: StatMap, result: PlannedContrast) -> AdjustedSeries | None:
        """The series at a map's peak, in those of its fits that have that voxel on that grid."""
        voxel = stat_map.voxels[stat_map.peak]
        parts = []
        for fit in result.fits:
            mapped, data = self._fits[fit]
            indices = np.flatnonzero(mapped.voxels == voxel).tolist()
            if indices and order_in(mapped.space, stat_map.space, "the map") is None:
                parts += adjusted_series(mapped, data, indices)
        return AdjustedSeries.joined(parts) if parts else None

    def completed(self, stat_map: StatMap, result: PlannedContrast) -> StatMap:
        """The map of a ``result``, as the page shows it.

        A map that a higher model combines is secondary. It is drawn only if some voxel passes the
        threshold.
        """
        stat_map = stat_map._replace(stem=result.key)
        if result in self._combined:
            return stat_map._replace(is_secondary=True, is_drawn=bool(stat_map.passes.any()))
        return stat_map._replace(at_peak=self._at_peak(stat_map, result))
