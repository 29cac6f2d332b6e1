"""``remlfit -report``."""

from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.plan import Plan
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.memory import MB, overhead
from nipype_reml.stages.glt_stats import fdr_voxels
from nipype_reml.stages.products.bucket import stimulus_glts

if TYPE_CHECKING:
    from nipype_reml.report.backdrop import Backdrop

_VOLUMES_IN_THE_MEAN = 10
_DRAWING_BYTES = 170 * MB  # Matplotlib, SciPy and the figures


def require_figures() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("-report needs matplotlib: pip install 'nipype-reml[report]'")


def report_bytes(design: Design, space: Space) -> int:
    """An estimate of the peak memory of drawing a report, not counting its statistical maps."""
    return overhead(design, 0, space.size, 1) + _DRAWING_BYTES


def warn_of_memory(option: str, cap: int | None, needed: int) -> None:
    """Warn if the report may exceed the memory ``cap``. Unlike a fit, it cannot work in pieces."""
    if cap is not None and cap < needed:
        log.warning("%s %dM, but the report may take up to %dM", option, cap // MB, needed // MB)


def noise_adjustments(options: Options) -> str:
    """Sentences for the methods paragraph, on the noise options that a fit does not record."""
    radius = options.mfilt or 0
    unit = "mm" if radius > 0 else "voxels"
    sentences = {
        "ab": "The noise parameters were supplied, and not estimated in this fit.",
        "mfilt": f"The parameters were median-filtered over {abs(radius):g} {unit}.",
        "acf_fwhm": f"The autocorrelations were smoothed over {options.acf_fwhm or 0:g} mm (FWHM).",
        "iterate": "Estimation and fitting were iterated to convergence.",
    }
    return " ".join(sentences[name] for name in options.given(sentences))


def _mean_image(data: Dataset, mapped: MappedFit) -> "Backdrop":
    """The mean of the first kept volumes, as a backdrop; empty for surfaces or demeaned data.

    Data that were scaled to a common mean show only their outline.
    """
    from nipype_reml.report.backdrop import Backdrop, unit_brightness

    if data.space.kind != "volume":
        return Backdrop()
    volumes = mapped.fit.design.timeline.kept[:_VOLUMES_IN_THE_MEAN].tolist()
    with np.errstate(invalid="ignore"):
        total = np.sum([data.volume(index) for index in volumes], axis=0, dtype=float)
    # If the data were demeaned, their mean is no larger than the noise, and shows no anatomy.
    has_baseline = np.median(total[mapped.voxels]) > 3 * len(volumes) * np.median(mapped.fit.sigma)
    if not has_baseline:
        return Backdrop()
    return Backdrop("the mean of the first volumes", [(data.space, unit_brightness(total))])


def job_report(plan: Plan, mapped: MappedFit, warnings: Sequence[str]) -> bytes:
    """The HTML report of a ``remlfit`` call. ``warnings`` are those logged so far."""
    from nipype_reml.report.backdrop import read_backdrop, template_for
    from nipype_reml.report.content import Section, fit_line, fit_methods, stat_maps
    from nipype_reml.report.fit_parts import fit_parts
    from nipype_reml.report.page import render

    assert plan.inputs
    data = plan.inputs.dataset
    options = plan.job.options
    glts = [*plan.added_glts, *plan.earlier_glts, *stimulus_glts(plan.design)]
    maps = stat_maps(mapped, data, glts, fdr_voxels(mapped, plan.statmask))
    notes = [*mapped.advice(), *warnings]
    if options.dsort:
        notes.append("The figures of residuals come from a fit without the -dsort regressors")
    methods = fit_methods(mapped, noise_adjustments(options))
    backdrop = read_backdrop(template_for(data.space.template), {})
    if not backdrop.volumes:
        backdrop = _mean_image(data, mapped)
    diagnostics = partial(fit_parts, mapped, data, backdrop)
    fitted = f"{fit_line(mapped, options.noise)}. Command: {plan.job.command}"
    section = Section(data.name, fitted, maps, notes, methods, backdrop, diagnostics)
    return render("remlfit report", [section])
