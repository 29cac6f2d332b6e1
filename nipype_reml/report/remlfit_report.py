"""``remlfit -report``."""

from importlib.util import find_spec

from nipype_reml.errors import InputError
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.plan import Plan
from nipype_reml.stages.definition.options import Options
from nipype_reml.stages.glt_stats import fdr_voxels
from nipype_reml.stages.products.bucket import stimulus_glts


def require_figures() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("-report needs matplotlib: pip install 'nipype-reml[report]'")


def noise_adjustments(options: Options) -> str:
    """The sentences for what the fit itself does not record."""
    unit = "mm" if (options.mfilt or 0) > 0 else "voxels"
    sentences = {
        "ab": "The noise parameters were supplied, and not estimated in this fit.",
        "mfilt": f"The parameters were median-filtered over {abs(options.mfilt or 0):g} {unit}.",
        "acf_fwhm": f"The autocorrelations were smoothed over {options.acf_fwhm or 0:g} mm (FWHM).",
        "iterate": "Estimation and fitting were iterated to convergence.",
    }
    return " ".join(sentences[name] for name in options.given(sentences))


def job_report(plan: Plan, mapped: MappedFit) -> bytes:
    from nipype_reml.report.content import Section, fit_methods, stat_maps
    from nipype_reml.report.page import render

    assert plan.inputs
    data = plan.inputs.dataset
    options = plan.job.options
    glts = [*plan.added_glts, *plan.earlier_glts, *stimulus_glts(plan.design)]
    maps = stat_maps(mapped, glts, fdr_voxels(mapped, plan.statmask))
    notes = [plan.job.command]
    if options.dsort:
        notes.append("The spectra are of a fit without -dsort.")
    methods = fit_methods(mapped, noise_adjustments(options))
    return render("remlfit report", [Section(data.name, maps, notes, methods, mapped, data)])
