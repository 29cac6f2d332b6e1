"""The closing lines of ``remlfit``."""

from collections.abc import Iterator

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.registry import chosen_name
from nipype_reml.errors import counted, listed
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.plan import Plan

_NAMES_SHOWN = 60
_MEANS_SHOWN = 3  # a long autoregression has dozens of parameters


def _noise_line(plan: Plan, mapped: MappedFit) -> str:
    noise = mapped.fit.noise
    line = f"Noise: {plan.job.options.noise or chosen_name(noise.model.name)}"
    maps = noise.model.first_maps(noise.parameters, _MEANS_SHOWN)
    means = [f"{name} {values.mean():.2f}" for name, values in maps.items()]
    if means:
        line += ", mean " + ", ".join(means)
    return line


def _baseline_line(design: Design) -> str:
    """The full F tests every column that is not named here, so a misspelt confound should show."""
    stimuli = design.stimulus_columns
    in_table = range(design.matrix.shape[1] - design.n_added)
    baseline = [design.labels[column] for column in in_table if column not in stimuli]
    tested = [design.labels[column] for column in stimuli]
    return (
        f"Baseline, by their names: {listed(baseline, _NAMES_SHOWN) or 'none'}. "
        f"Stimuli: {listed(tested, _NAMES_SHOWN) or 'none'}"
    )


def summary(plan: Plan, mapped: MappedFit, seconds: float) -> Iterator[str]:
    """Lines on what was fitted, its noise, any advice, and what was written."""
    fit = mapped.fit
    timeline = plan.design.timeline
    verb = "Read the fit of" if plan.saved else "Fitted"
    yield (
        f"{verb} {counted(len(fit), plan.space.unit)}: {timeline.n_rows:,} of "
        f"{counted(timeline.n_volumes, 'volume')} in {counted(len(timeline.run_starts), 'run')}, "
        f"{counted(fit.n_betas, 'column')}, {fit.dof:,} degrees of freedom"
    )
    if plan.has_design_table:
        yield _baseline_line(plan.design)
    yield _noise_line(plan, mapped)
    if fit.noise.model.findings and not mapped.ignored.lacks_constant:
        yield from fit.noise.model.findings.allowances()
    yield from mapped.timing_warnings()
    yield from mapped.ignored.warnings() if plan.saved else mapped.noise_advice()
    names = ", ".join(str(destination.target) for destination in plan.destinations)
    yield f"Wrote {names} ({seconds:.1f} s)"
