"""The closing lines of ``remlfit``."""

from collections.abc import Iterator

from nipype_reml.engine.glm.fitted import whiteness_advice
from nipype_reml.errors import counted
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.plan import Plan


def summary(plan: Plan, mapped: MappedFit, seconds: float) -> Iterator[str]:
    fit, timeline = mapped.fit, plan.design.timeline
    verb = "Read the fit of" if plan.saved else "Fitted"
    yield (
        f"{verb} {counted(len(fit), plan.space.unit)}: {timeline.n_rows:,} of "
        f"{counted(timeline.n_volumes, 'volume')} in {counted(len(timeline.run_starts), 'run')}, "
        f"{counted(fit.n_betas, 'column')}, {fit.dof:,} degrees of freedom"
    )
    means = [f"{k} {v.mean():.2f}" for k, v in fit.noise.model.maps(fit.noise.parameters).items()]
    name = plan.job.options.noise or fit.noise.model.name
    yield f"Noise: {name}" + f", mean {', '.join(means[:3])}" * bool(means)
    if not plan.saved and (advice := whiteness_advice(fit)):
        yield advice
    names = ", ".join(str(destination.target) for destination in plan.destinations)
    yield f"Wrote {names} ({seconds:.1f} s)"
