"""The numbers and sentences of a report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import __version__
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.collinearity import Inflation, variance_inflation
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.registry import chosen_name
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import counted, listed
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.regions import Atlas
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.cluster_tables import strongest_clusters
from nipype_reml.report.markup import folded, table, tag, unwrapped
from nipype_reml.report.model_fit import AdjustedSeries, adjusted_series
from nipype_reml.report.pictures import Part
from nipype_reml.stages.products.clusters import ALPHA, ClusterTable, first_level_clusters

ADAPTIVE_FDR = (
    "AFNI's adaptive procedure: the Benjamini-Hochberg q value, from two-sided p values, is "
    "multiplied by the estimated fraction of voxels without an effect. So more voxels can be "
    "significant than with the plain Benjamini-Hochberg procedure"
)
UNCORRECTED_P = 0.001  # if no voxel is significant, a map fades below the statistic with this p
_MOST_WEIGHTS_IN_A_LINE = 6
_MOST_ROWS = 12


def _dof_text(dof: float) -> str:
    return f"{round(float(dof), 1):g}".replace("inf", "∞")


def statistic_symbol(test: str, dofs: Sequence[float], largest: float = 0) -> str:
    """A statistic with its degrees of freedom. The last of them may range up to ``largest``.

    >>> statistic_symbol("F", (2, 1206)), statistic_symbol("t", (15,), 17.54)
    ('F(2, 1206)', 't(15 to 17.5)')
    """
    texts = [_dof_text(dof) for dof in dofs]
    if largest > dofs[-1] and _dof_text(largest) != texts[-1]:
        texts[-1] += f" to {_dof_text(largest)}"
    return f"{test}({', '.join(texts)})"


class StatMap(NamedTuple):
    """A whole map of t, F or z, with what a report says about it.

    Attributes
    ----------
    voxels, values, passes : ndarray, shape (voxels,)
        Ascending flat indices in ``space``, the statistic at each, and whether it is significant.
    null : Distribution or None
        The null distribution of t or F. A z map has none.
    z_of : str
        The t or F that a z map stands for, with its degrees of freedom.
    details : sequence of str
        HTML about the test, which comes before the map.
    cautions : sequence of str
        The warnings about this test alone.
    clusters : sequence
        Its tables and plots, which follow the map.
    criterion : str
        The threshold, in words.
    atlas : Atlas or None
        Names the region of the peak.
    in_regions : str
        The result of its tests in an atlas's regions, for the summary.
    at_peak : AdjustedSeries or None
        The data and the fit at the `peak`.
    figure : bytes or None
        A PNG image to show in place of ours.
    stem : str
        The start of the names of its figures' files.
    is_secondary : bool
        Whether it only follows up another test, or is a step on the way to one.
    """

    name: str
    space: Space
    voxels: Ints
    values: Floats
    passes: Bools
    null: Distribution | None
    z_of: str = ""
    details: Sequence[str] = ()
    cautions: Sequence[str] = ()
    clusters: Sequence[Part] = ()
    criterion: str = f"FDR q ≤ {ALPHA}"
    atlas: Atlas | None = None
    in_regions: str = ""
    at_peak: AdjustedSeries | None = None
    figure: bytes | None = None
    stem: str = ""
    is_secondary: bool = False
    is_drawn: bool = True

    @property
    def symbol(self) -> str:
        if self.null:
            return statistic_symbol(self._test, self.null.parameters)
        return f"z of {self.z_of}" if self.z_of else "z"

    @property
    def _test(self) -> str:
        return "F" if self.null and self.null.name == "Ftest" else "t"

    @property
    def peak(self) -> int:
        """The index into ``voxels`` of the largest magnitude, among significant ones if any are."""
        magnitudes = np.abs(self.values)
        if self.passes.any():
            magnitudes = np.where(self.passes, magnitudes, -1)
        return int(magnitudes.argmax())

    @property
    def threshold(self) -> float:
        """The smallest significant magnitude, or else that of a two-sided `UNCORRECTED_P`."""
        from scipy.special import fdtri, ndtri

        if self.passes.any():
            return max(float(np.abs(self.values[self.passes]).min()), 1e-3)
        if self.null is None or np.isinf(self.null.parameters[-1]):
            return float(-ndtri(UNCORRECTED_P / 2))
        if self._test == "F":
            return float(fdtri(*self.null.parameters, 1 - UNCORRECTED_P))
        return float(fdtri(1, *self.null.parameters, 1 - UNCORRECTED_P) ** 0.5)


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

    ``diagnostics`` is a function that yields parts of the page. ``identity`` is their cache key:
    JSON values that change whenever they do, or None if they are not to be cached. ``stem`` begins
    the names of its figures' files. An empty line separates the paragraphs of its ``methods``.
    """

    title: str
    fitted: str
    maps: Sequence[StatMap]
    warnings: Sequence[str] = ()
    methods: str = ""
    backdrop: Backdrop = field(default_factory=Backdrop)
    diagnostics: Callable[[], Iterable[Part]] | None = None
    identity: Any = None
    curves: Sequence[MeanResponse] = ()
    stem: str = ""

    @property
    def is_secondary(self) -> bool:
        return bool(self.maps) and all(stat_map.is_secondary for stat_map in self.maps)


def _weights_line(nonzero: Sequence[Mapping[str, float]]) -> str:
    rows = []
    for row in nonzero:
        rows.append(", ".join(f"{weight:+.4g} {term}" for term, weight in row.items()))
    return f"Weights: {'; '.join(rows)}"


def _weights_table(nonzero: Sequence[Mapping[str, float]]) -> str:
    """A folded table, with a column for each row of the contrast."""
    terms = list(dict.fromkeys(chain.from_iterable(nonzero)))
    summary = f"Weights on {counted(len(terms), 'column')}, in {counted(len(nonzero), 'row')}"
    if len(nonzero) > _MOST_ROWS:
        summary += f", of which {_MOST_ROWS} are shown"
    shown = nonzero[:_MOST_ROWS]
    lines = []
    for term in terms:
        cells = [f"{row[term]:+.4g}" if term in row else "" for row in shown]
        if any(cells):
            lines.append([term, *cells])
    header = ["Column", *(f"Row {number}" for number in range(1, len(shown) + 1))]
    return folded(summary, unwrapped(table(header, lines)))


def weights_and_facts(
    rows: Sequence[Mapping[str, float]], inflation: Inflation | None, facts: Sequence[str] = ()
) -> list[str]:
    """HTML on a contrast's weights, its variance inflation, and other ``facts``."""
    nonzero = []
    for row in rows:
        nonzero.append({term: weight for term, weight in row.items() if weight})
    details, sentences = [], []
    if sum(map(len, nonzero)) <= _MOST_WEIGHTS_IN_A_LINE:
        sentences.append(_weights_line(nonzero))
    else:
        details.append(_weights_table(nonzero))
    if inflation and inflation.is_harmful:
        text = (
            f"Variance inflation factor: {inflation.factor:,.0f}, from collinearity with "
            f"{listed(inflation.columns, 8)}"
        )
        details.append(tag("p", text, "advice"))
    elif inflation:
        sentences.append(f"Variance inflation factor: {inflation.factor:.2f}")
    sentences += facts
    if sentences:
        details.append(tag("p", ". ".join(sentences) + "."))
    return details


def contrast_details(design: Design, rows: Floats) -> list[str]:
    """As `weights_and_facts`, for a first-level contrast (``rows``: rows × columns)."""
    named = []
    for row in rows:
        named.append({design.name_of(int(column)): row[column] for column in np.flatnonzero(row)})
    return weights_and_facts(named, variance_inflation(design, rows))


def first_level_map(
    name: str, space: Space, voxels: Ints, result: ContrastResult, clusters: ClusterTable
) -> StatMap:
    """A subject's map of t or F, thresholded as its cluster table is."""
    html = list(strongest_clusters(clusters, space))
    passes = clusters.labels > 0
    return StatMap(name, space, voxels, result.statistic, passes, result.null, clusters=html)


def stat_maps(
    mapped: MappedFit, data: Dataset, glts: Sequence[Glt], counted: Bools
) -> list[StatMap]:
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
    all_rows = np.vstack([contrast.rows for contrast in contrasts])
    tested = np.flatnonzero(all_rows.any(axis=0))
    at_peaks = adjusted_series(mapped, data, [shown.peak for shown in maps], tested.tolist())
    return [shown._replace(at_peak=series) for shown, series in zip(maps, at_peaks, strict=True)]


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
