"""The diagnostics of a first-level fit, on the page."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

import numpy as np

from nipype_reml.design.columns import ConditionEvents
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timing import LEAST_SHIFT, OnsetTiming
from nipype_reml.errors import counted
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.diagnostics import (
    expected_ljung_box,
    fractions_at_grid_edge,
    residual_summary,
)
from nipype_reml.report.drawing import designs, model_checks
from nipype_reml.report.drawing.colours import DisplayedMap
from nipype_reml.report.map_parts import MOST_CURVES
from nipype_reml.report.markup import tag
from nipype_reml.report.model_fit import onset_responses
from nipype_reml.report.pictures import Part, Picture

_MAX_NOISE_MAPS = 3


def _timing_verdict(timing: OnsetTiming) -> str:
    if not timing.has_response:
        return "No response was strong enough to check the timing of the onsets."
    best = f"The model fits best with {timing.best:g} s added to the onsets"
    if timing.is_wrong:
        return f"{best}, and clearly better than with the onsets as given."
    if abs(timing.best) < LEAST_SHIFT:
        return f"{best}, which is within the normal range of haemodynamic responses."
    return f"{best}, but not clearly better than with the onsets as given."


def _timing_parts(
    mapped: MappedFit, data: Dataset | Series, conditions: Mapping[str, ConditionEvents]
) -> Iterator[Part]:
    yield tag("h4", "Timing")
    timing = mapped.timing
    if timing is None:
        yield tag(
            "p",
            "The timing of the onsets was not checked, because the check needs a TR and 1 to 100 "
            "task regressors.",
        )
        return
    yield tag("p", _timing_verdict(timing))
    if conditions and isinstance(data, Dataset):
        responses = list(islice(onset_responses(mapped, data, conditions), MOST_CURVES))
        caption = (
            "The mean of the data (grey) and of the fitted model (red) around each condition's "
            f"onsets, in the {counted(len(timing.voxels), mapped.space.unit)} with the strongest "
            "response at any shift of the onsets. The event's duration is shaded. Responses to "
            "neighbouring events contribute to both curves."
        )
        yield Picture("onsetResponses", caption, partial(model_checks.around_onsets, responses))
    if timing.has_response:
        caption = (
            "How well the model fits when all the onsets are shifted in time. The normal range of "
            "haemodynamic delays is shaded."
        )
        yield Picture("onsetShifts", caption, partial(model_checks.fit_by_shift, timing), True)


def _design_parts(mapped: MappedFit) -> Iterator[Part]:
    design = mapped.fit.design
    n_censored = design.timeline.n_volumes - design.timeline.n_rows
    yield tag("h4", "Design")
    caption = (
        "The design matrix, with each regressor scaled to its largest absolute value. "
        f"Censored volumes ({n_censored}) are red."
    )
    yield Picture("design", caption, partial(designs.design_matrix, design), True)
    caption = (
        "If a condition is strongly correlated with other regressors, tests of it have little "
        "power."
    )
    yield Picture("correlations", caption, partial(designs.regressor_correlations, design), True)


def _residual_parts(
    mapped: MappedFit, data: Dataset | Series, displacement: Sequence[float | None]
) -> Iterator[Part]:
    fit = mapped.fit
    yield tag("h4", "Residuals")
    summary = residual_summary(mapped, data)
    over_time = summary.variance, fit.design.timeline.run_starts, np.array(displacement, float)
    caption = "The residual variance of each volume. Censored volumes are red."
    yield Picture("residualVariance", caption, partial(figures.residual_variance, *over_time))
    tr = fit.design.tr or mapped.space.tr
    spectra = partial(figures.spectra, summary.frequencies, summary.before, summary.after, tr)
    yield Picture("spectra", "After prewhitening, the spectrum should be flat.", spectra, True)
    ljung_box = partial(figures.ljung_box, fit.ljung_box, expected_ljung_box(mapped))
    caption = (
        "The Ljung-Box statistic measures the autocorrelation that prewhitening has left. If the "
        "noise model is adequate, the histogram follows the curve."
    )
    yield Picture("ljungBox", caption, ljung_box, True)


def _noise_parts(mapped: MappedFit, backdrop: Backdrop) -> Iterator[Part]:
    noise = mapped.fit.noise
    yield tag("h4", "Noise")
    maps = noise.model.first_maps(noise.parameters, _MAX_NOISE_MAPS)
    for number, (label, values) in enumerate(maps.items(), 1):
        name = "λ" if label == "lam" else label
        shown = DisplayedMap(mapped.space, mapped.voxels, values, name)
        caption = f"The noise model's parameter {name}, whose median is {np.median(values):.2f}."
        yield Picture(f"noise{number}", caption, partial(figures.brain_map, shown, backdrop))
    fractions = fractions_at_grid_edge(mapped)
    if fractions:
        at_edge = ", ".join(f"{label} in {fraction:.1%}" for label, fraction in fractions.items())
        all_voxels = counted(len(mapped.fit), mapped.space.unit)
        yield tag("p", f"Estimates at the limit of the search grid: {at_edge} of {all_voxels}.")


def fit_parts(
    mapped: MappedFit,
    data: Dataset | Series,
    backdrop: Backdrop,
    displacement: Sequence[float | None] = (),
    conditions: Mapping[str, ConditionEvents] | None = None,
) -> Iterator[Part]:
    """Yield the parts on a fit's timing, design, residuals and noise maps.

    ``displacement`` is each volume's framewise displacement in mm, and ``conditions`` has the
    events that were modelled, if those are known.
    """
    yield from _timing_parts(mapped, data, conditions or {})
    yield from _design_parts(mapped)
    yield from _residual_parts(mapped, data, displacement)
    if mapped.fit.noise.parameters.shape[1]:
        yield from _noise_parts(mapped, backdrop)
