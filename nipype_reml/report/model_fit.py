"""The data beside the fitted model: at a contrast's peak, and around each condition's onsets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nipype_reml.design.columns import ConditionEvents
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.threads import Workers
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.stages.data.masked_series import read_series

_SECONDS_BEFORE = 10
_SECONDS_AFTER = 20  # the event's end
_LONGEST_EVENT = 60  # seconds


class AdjustedSeries(NamedTuple):
    """A series less its fitted drift and confounds, and the part that the task's columns fit.

    Both have a value for each volume, which is NaN if that is censored.
    """

    data: Floats
    fitted: Floats
    run_starts: Ints

    @classmethod
    def joined(cls, parts: Sequence["AdjustedSeries"]) -> "AdjustedSeries":
        """The series of several fits, one after another."""
        run_starts = []
        n_earlier = 0
        for part in parts:
            run_starts.append(part.run_starts + n_earlier)
            n_earlier += len(part.data)
        return cls(
            np.concatenate([part.data for part in parts]),
            np.concatenate([part.fitted for part in parts]),
            np.concatenate(run_starts),
        )


class OnsetResponse(NamedTuple):
    """The means of the ``data`` and of the ``fitted`` model at some ``lags`` after the onsets."""

    name: str
    lags: Floats
    data: Floats
    fitted: Floats
    duration: float


def _series_at(mapped: MappedFit, data: Dataset, places: Ints) -> Floats:
    """The kept volumes × the fitted voxels at these ``places``, which ascend."""
    voxels, kept = mapped.voxels[places], mapped.fit.design.timeline.kept
    if data.by_voxel:  # then only these voxels need be read, and not the whole image
        rows = data.by_voxel.rows_of(voxels)
        if rows is not None:
            return data.by_voxel.table.read(rows)[:, kept].T
    series = read_series(data, voxels, kept, True, Workers(1)).piece(slice(None))
    return series.tile(np.arange(len(places)), kept)[:, : len(places)]


def adjusted_series(
    mapped: MappedFit, data: Dataset, places: Sequence[int], tested: Sequence[int] = ()
) -> list[AdjustedSeries]:
    """The series at some ``places`` among the fitted voxels.

    The task's columns are the stimuli, and any others that are ``tested``.
    """
    fit, design = mapped.fit, mapped.fit.design
    distinct, order = np.unique(places, return_inverse=True)
    is_task = np.isin(np.arange(design.n_columns), [*design.stimulus_columns, *tested])
    all_betas = fit.records[distinct][:, : design.n_columns]
    all_values = _series_at(mapped, data, distinct).T
    series = []
    for place, betas, values in zip(distinct, all_betas, all_values, strict=True):
        matrix = design.matrix_for(fit.slices[place])
        adjusted, fitted = np.full((2, design.timeline.n_volumes), np.nan)
        adjusted[design.timeline.kept] = values - matrix @ (betas * ~is_task)
        fitted[design.timeline.kept] = matrix[:, is_task] @ betas[is_task]
        series.append(AdjustedSeries(adjusted, fitted, design.timeline.run_starts))
    return [series[index] for index in order]


def _mean_around(
    values: Floats, run_starts: Ints, events: ConditionEvents, lags: Floats, tr: float
) -> Floats:
    """The mean of a series at ``lags`` after the onsets, interpolated within each event's run."""
    by_event = []
    for number, run in enumerate(np.split(values, run_starts[1:])):
        times = events.onsets[events.runs == number, None] + lags
        by_event.append(np.interp(times / tr, np.arange(len(run)), run, np.nan, np.nan))
    recorded = np.ma.masked_invalid(np.vstack(by_event))
    return np.asarray(recorded.mean(axis=0).filled(np.nan))


def onset_responses(
    mapped: MappedFit, data: Dataset, conditions: Mapping[str, ConditionEvents]
) -> Iterator[OnsetResponse]:
    """Each condition's mean response, in the voxels that the check of the timing chose."""
    design = mapped.fit.design
    assert mapped.timing and design.tr
    by_voxel = adjusted_series(mapped, data, mapped.timing.voxels)
    adjusted = np.mean([series.data for series in by_voxel], axis=0)
    fitted = np.mean([series.fitted for series in by_voxel], axis=0)
    starts = design.timeline.run_starts
    for name, events in conditions.items():
        duration = min(float(np.median(events.durations)), _LONGEST_EVENT)
        lags = np.arange(-_SECONDS_BEFORE, duration + _SECONDS_AFTER + 1)
        yield OnsetResponse(
            name,
            lags,
            _mean_around(adjusted, starts, events, lags, design.tr),
            _mean_around(fitted, starts, events, lags, design.tr),
            duration,
        )
