"""The closing lines of ``remlfit``."""

from collections.abc import Iterator

from nipype_reml.errors import counted
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.plan import Plan

_MEANS_SHOWN = 3  # a long autoregression has dozens of parameters


def _noise_line(plan: Plan, mapped: MappedFit) -> str:
    noise = mapped.fit.noise
    line = f"Noise: {plan.job.options.noise or noise.model.name}"
    maps = noise.model.maps(noise.parameters)
    means = [f"{name} {values.mean():.2f}" for name, values in maps.items()]
    if means:
        line += ", mean " + ", ".join(means[:_MEANS_SHOWN])
    return line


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
    yield _noise_line(plan, mapped)
    if fit.noise.model.findings:
        yield from fit.noise.model.findings.allowances()
    yield from mapped.ignored.warnings() if plan.saved else mapped.advice()
    names = ", ".join(str(destination.target) for destination in plan.destinations)
    yield f"Wrote {names} ({seconds:.1f} s)"
