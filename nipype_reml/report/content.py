"""The numbers and sentences of a report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import __version__
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.collinearity import variance_inflation
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.registry import chosen_name
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import counted, listed
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.attributes import stat_symbol
from nipype_reml.io.images.space import Space
from nipype_reml.io.regions import Atlas
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.cluster_tables import strongest_clusters
from nipype_reml.stages.products.clusters import ALPHA, ClusterTable, first_level_clusters

ADAPTIVE_FDR = (
    "AFNI's adaptive procedure: Benjamini and Hochberg's q, from two-sided p, times the estimated "
    "share of voxels without an effect. It can pass more voxels than theirs"
)
_MOST_ROWS = 8


class StatMap(NamedTuple):
    """A map of t, F or z, with what a report says about it.

    Attributes
    ----------
    voxels, values : ndarray, shape (voxels,)
        Ascending flat indices in ``space``, and the statistic at each.
    null : Distribution or None
        The null distribution of t or F. A z map has none.
    details : sequence of str
        Lines of text about the test.
    cutoff : float
        The least magnitude that passes.
    clusters : sequence of str
        The HTML of its cluster table.
    criterion : str
        The threshold, in words.
    atlas : Atlas or None
        Names the region of the peak.
    appendix : sequence of str
        HTML that follows the map.
    figure : bytes or None
        A PNG image to show in place of ours.
    """

    name: str
    space: Space
    voxels: Ints
    values: Floats
    null: Distribution | None
    details: Sequence[str] = ()
    cutoff: float = np.inf
    clusters: Sequence[str] = ()
    criterion: str = f"FDR q ≤ {ALPHA}"
    atlas: Atlas | None = None
    appendix: Sequence[str] = ()
    figure: bytes | None = None

    @property
    def symbol(self) -> str:
        return stat_symbol(self.null) if self.null else "z"


class MeanResponse(NamedTuple):
    """A condition's response at ``times``, and its standard error: means over ``n_voxels``."""

    name: str
    times: Floats
    values: Floats
    errors: Floats
    n_voxels: int


class SubjectEffects(NamedTuple):
    """Each subject's effect and its standard error at one ``place``; NaN where missing."""

    place: str
    effects: Floats
    errors: Floats


@dataclass
class Section:
    """One model's part of a report. ``fitted`` is its line in the summary.

    ``diagnostics`` is a function that yields HTML. ``identity`` is that HTML's cache key: JSON
    values that change whenever it does, or None if it is not to be cached.
    """

    title: str
    fitted: str
    maps: Sequence[StatMap]
    warnings: Sequence[str] = ()
    methods: str = ""
    backdrop: Backdrop = field(default_factory=Backdrop)
    diagnostics: Callable[[], Iterable[str]] | None = None
    identity: Any = None
    curves: Sequence[MeanResponse] = ()


def weights_line(rows: Sequence[Mapping[str, float]]) -> str:
    """A contrast's nonzero weights as one line of text.

    >>> weights_line([{"face": 1, "house": -0.5, "cat": 0}, {"cat": 2}])
    'Weights: +1 face, -0.5 house; +2 cat'
    """
    sums = [
        listed([f"{weight:+.4g} {term}" for term, weight in row.items() if weight], 20)
        for row in rows[:_MOST_ROWS]
    ]
    if len(rows) > _MOST_ROWS:
        sums.append(f"and {len(rows) - _MOST_ROWS} more rows")
    return f"Weights: {'; '.join(sums)}"


def contrast_details(design: Design, rows: Floats) -> list[str]:
    """Lines on a contrast's weights (``rows``: rows × columns) and its variance inflation."""
    named = [{design.name_of(int(k)): row[k] for k in np.flatnonzero(row)} for row in rows]
    details = [weights_line(named)]
    if inflation := variance_inflation(design, rows):
        details.append(f"Variance inflation: {inflation.factor:.2f}")
    return details


def first_level_map(
    name: str, space: Space, voxels: Ints, result: ContrastResult, clusters: ClusterTable
) -> StatMap:
    """A subject's map of t or F, thresholded as its cluster table is."""
    cutoff = float(np.abs(result.statistic[clusters.labels > 0]).min(initial=np.inf))
    html = list(strongest_clusters(clusters, space))
    return StatMap(name, space, voxels, result.statistic, result.null, cutoff=cutoff, clusters=html)


def stat_maps(mapped: MappedFit, glts: Sequence[Glt], counted: Bools) -> list[StatMap]:
    """A map for each estimable GLT: t if it has one row, and otherwise F."""
    fit = mapped.fit
    prepared = [prepare(glt, fit.design, warn=False) for glt in glts]
    contrasts = [contrast for contrast in prepared if len(contrast.joint)]
    if not contrasts:
        return []
    values = np.zeros((len(contrasts), len(fit)), np.float32)
    for voxels, tests in fit.test(contrasts, Workers(1)):
        values[:, voxels] = [test.t[0] if len(test.t) == 1 else test.f for test in tests]
    geometry = Geometry(mapped.space, {})
    maps = []
    for contrast, statistic, dof in zip(contrasts, values, fit.dofs(contrasts), strict=True):
        if len(contrast.rows) == 1:
            null = Distribution("Ttest", (dof,))
        else:
            null = Distribution("Ftest", (len(contrast.joint), dof))
        result = ContrastResult(statistic, null)
        clusters = first_level_clusters(result, None, mapped.voxels, geometry, counted)
        shown = first_level_map(contrast.label, mapped.space, mapped.voxels, result, clusters)
        maps.append(shown._replace(details=contrast_details(fit.design, contrast.rows)))
    return maps


def fit_line(mapped: MappedFit, noise: str | None) -> str:
    """What was fitted, in a few words. ``noise`` is the name that the user gave, if any."""
    fit = mapped.fit
    timeline = fit.design.timeline
    return (
        f"{counted(len(fit), mapped.space.unit)}, {counted(len(timeline.run_starts), 'run')}, "
        f"{timeline.n_rows} of {timeline.n_volumes} volumes, {counted(fit.n_betas, 'regressor')}, "
        f"noise model {noise or chosen_name(fit.noise.model.name)}"
    )


def fit_methods(mapped: MappedFit, adjustments: str = "") -> str:
    """The methods paragraph of a fit.

    ``adjustments`` is a sentence on what was done to the noise parameters, if anything.
    """
    fit = mapped.fit
    timeline = fit.design.timeline
    noise = fit.noise.model.describe(fit.noise.parameters, mapped.grid)
    findings = fit.noise.model.findings
    if findings:
        adjustments = f"{'. '.join(findings.allowances())}. {adjustments}"
    return (
        f"A linear model with {counted(fit.n_betas, 'regressor')} was fitted to "
        f"{counted(len(timeline.run_starts), 'run')} ({timeline.n_rows} of {timeline.n_volumes} "
        f"volumes kept, {fit.dof} residual degrees of freedom) by generalised least squares, using "
        f"nipype-reml {__version__}. The noise was modelled as {noise}, allowing "
        f"for censored volumes and breaks between runs. {adjustments}"
    ).strip()
