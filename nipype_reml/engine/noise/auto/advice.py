"""The warnings of ``-noise auto``: what it found in the data that it cannot wholly allow for."""

import numpy as np

from nipype_reml.engine.arrays import Floats, groups
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.auto.mixture import MixtureComponent
from nipype_reml.engine.noise.auto.spectra import shares_in
from nipype_reml.engine.noise.findings import Band, NoiseFindings
from nipype_reml.engine.noise.segments import segments_of
from nipype_reml.errors import counted, listed, log

_MOST_NOISY = 0.5  # of a run's volumes
_STOPPED_SHARE = 0.9  # of a column's power
_RHYTHM = 4.0  # the height of a peak, over the spectrum on both sides
_RHYTHM_SHARE = 0.3  # of a column's power


def _columns_in(bands: list[Band], design: Design, least_share: float) -> list[str]:
    """The columns with more than this share of their power in the ``bands``.

    If the design names its stimuli, only their columns count.
    """
    columns = design.stimulus_columns or list(range(design.matrix.shape[1]))
    shares = shares_in(bands, design.matrix[:, columns], segments_of(design.timeline))
    return [design.name_of(columns[place]) for place in np.flatnonzero(shares > least_share)]


def _warn_of_stopped_columns(design: Design, stop_bands: list[Band]) -> None:
    # Drift columns are meant to lie in a band from zero, so that counts only for named stimuli.
    bands = [band for band in stop_bands if design.stimuli or band[0] > 0]
    names = _columns_in(bands, design, _STOPPED_SHARE)
    if names:
        log.warning(
            "the data were filtered, and the filter removed the frequencies of these regressors, "
            "so their tests cannot be trusted: %s",
            listed(names),
        )


def _warn_of_volumes(findings: NoiseFindings, timeline: Timeline) -> None:
    if filled := findings.filled_volumes:
        log.warning(
            "censored %s that had been filled in, as by scrubbing: %s",
            counted(len(filled), "volume"),
            listed(filled),
        )
    is_noisy = np.isin(timeline.kept, findings.noisy_volumes)
    for rows in groups(timeline.runs):
        if is_noisy[rows].mean() > _MOST_NOISY:
            log.warning(
                "%d of the %d volumes of run %d are down-weighted, so the fit depends "
                "mainly on the remaining volumes: %s. If scrubbing filled in those volumes, "
                "the results are wrong until they are censored",
                is_noisy[rows].sum(),
                len(rows),
                timeline.runs[rows[0]] + 1,
                listed(timeline.kept[rows[~is_noisy[rows]]].tolist()),
            )


def _rhythm_of(kind: MixtureComponent, edges: Floats) -> Band | None:
    """The band of a sharp peak that the shared spectrum lacks, at half its height; or None."""
    levels = kind.mean[: len(edges) - 1]
    below = np.minimum.accumulate(levels)
    above = np.minimum.accumulate(levels[::-1])[::-1]
    prominences = levels - np.maximum(below, above)
    if prominences.max() < np.log(_RHYTHM):
        return None
    top = int(prominences.argmax())
    lower = np.flatnonzero(levels < levels[top] - np.log(2))
    return edges[lower[lower < top].max() + 1], edges[lower[lower > top].min()]


def _warn_of_rhythms(
    design: Design, kinds: list[MixtureComponent], edges: Floats, tr: float | None
) -> None:
    """Across such a peak, a voxel's components are correlated, and the fit takes them not to be."""
    for kind in kinds:
        band = _rhythm_of(kind, edges)
        if band is None:
            continue
        names = _columns_in([band], design, _RHYTHM_SHARE)
        if names:
            log.warning(
                "about %.0f%% of the time series have a periodic fluctuation "
                "near %.2g %s that the others lack. In those time series, "
                "these regressors may give up to twice the nominal rate of false positives: %s",
                max(100 * kind.share, 1),
                np.mean(band) / (tr or 1),
                "Hz" if tr else "cycles per volume",
                listed(names),
            )


def warn_of(
    findings: NoiseFindings, design: Design, kinds: list[MixtureComponent], edges: Floats
) -> None:
    """``kinds`` are those of the fitted mixture, and ``edges`` those of its bands."""
    _warn_of_volumes(findings, design.timeline)
    if findings.stop_bands:
        _warn_of_stopped_columns(design, findings.stop_bands)
    _warn_of_rhythms(design, kinds, edges, findings.tr)
