"""The plan as text, for ``--dry-run``."""

from collections.abc import Iterator

from nipype_reml.bids.plan.records import Combination, PlannedContrast, PlannedFit, SubjectPlan
from nipype_reml.design.contrasts import Weights
from nipype_reml.errors import counted, listed

_MAX_LISTED = 200


def sum_of(weights: Weights) -> str:
    """A row of weights as text, without its zeros.

    >>> sum_of({"face": 1, "house": -0.5, "cat": 0})
    '+1*face -0.5*house'
    """
    return " ".join(f"{weight:+g}*{term}" for term, weight in weights.items() if weight)


def _result_lines(results: list[PlannedContrast]) -> Iterator[str]:
    for result in results:
        contrast = result.contrast
        rows = "; ".join(map(sum_of, contrast.rows))
        yield f"    {contrast.test} {contrast.name} = {rows}"
        yield f"      writes {result.key}_stat-*"


def _fit_lines(fit: PlannedFit) -> Iterator[str]:
    design, timeline = fit.design, fit.design.timeline
    yield f"  Run node {fit.node.name!r}: {fit.group.stem}"
    for source in fit.sources:
        yield f"    reads {source}"
    yield (
        f"    {timeline.n_rows} of {counted(timeline.n_volumes, 'volume')} at TR {design.tr:g} s, "
        f"{counted(design.n_columns, 'column')}, {design.dof} degrees of freedom"
    )
    yield f"    columns: {listed(design.labels, _MAX_LISTED)}"
    yield from _result_lines(fit.results)
    if fit.curves:
        yield f"    writes the responses to {listed(list(fit.curves), _MAX_LISTED)}"
    if fit.trials:
        yield f"    writes {counted(len(fit.trials.rows), 'trial')}, from a fit of their own"
    if fit.writes_residuals:
        yield f"    writes {fit.group.stem}_desc-denoised_bold"


def _combination_lines(combination: Combination) -> Iterator[str]:
    node = combination.node
    yield f"  {node.level} node {node.name!r}: {combination.group.stem}, by {combination.method}"
    for index, result in enumerate(combination.inputs):
        cells = [f"{term} = {values[index]:g}" for term, values in combination.columns.items()]
        yield f"    takes {result.key}: {', '.join(cells)}"
    yield from _result_lines(combination.results)


def plan_lines(plan: SubjectPlan) -> Iterator[str]:
    yield f"sub-{plan.subject}"
    for fit in plan.fits:
        yield from _fit_lines(fit)
    for combination in plan.combinations:
        yield from _combination_lines(combination)
