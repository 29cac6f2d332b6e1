"""One self-contained HTML page. All text goes through ``escape``, and no script can run."""

import base64
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path

import numpy as np

from nipype_reml.errors import counted
from nipype_reml.io.images.attributes import stat_symbol
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report import figures
from nipype_reml.report.cache import PartCache
from nipype_reml.report.content import (
    FDR,
    Section,
    StatMap,
    edge_shares,
    peaks,
    residual_spectra,
)

_MAX_STAT_MAPS = 24
_MAX_NOISE_MAPS = 3
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.5em }
img { max-width: 100% }
figure { margin: .5em 0 }
.pair img { max-width: 49%; vertical-align: top }
.advice { background: #fff4d6; padding: .5em 1em }
table { border-collapse: collapse }
td, th { padding: .1em 1em; text-align: right; border-bottom: 1px solid #ddd }
blockquote { border-left: 3px solid #ccc; margin-left: 0; padding-left: 1em }
</style>"""


def _tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _image(png: bytes, description: str) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _captioned_map(png: bytes, caption: str) -> str:
    return f"<figure>{_tag('figcaption', caption)}{_image(png, 'map')}</figure>"


def _side_by_side(left: str, right: str) -> str:
    return f'<div class="pair">{left}\n{right}</div>'


def _noise_map_parts(mapped: MappedFit) -> Iterator[str]:
    noise = mapped.fit.noise
    parameter_maps = list(noise.model.maps(noise.parameters).items())
    for label, values in parameter_maps[:_MAX_NOISE_MAPS]:
        name = "λ" if label == "lam" else label
        png = figures.brain_map(mapped.space, mapped.voxels, values)
        yield _captioned_map(png, f"{name}: median {np.median(values):.2f}")
    shares = edge_shares(mapped)
    if shares:
        at_edge = ", ".join(f"{label} in {share:.1%}" for label, share in shares.items())
        all_voxels = counted(len(mapped.fit), mapped.space.unit)
        yield _tag("p", f"At the grid's edge: {at_edge} of {all_voxels}.")


def _fit_parts(mapped: MappedFit, data: Dataset) -> Iterator[str]:
    """The design, the noise maps, and how white the residuals are."""
    fit = mapped.fit
    yield _tag("h3", "Design")
    yield _side_by_side(
        _image(figures.design_matrix(fit.design), "design matrix and censoring"),
        _image(figures.regressor_correlations(fit.design), "regressor correlations"),
    )

    yield _tag("h3", "Noise")
    for advice in mapped.advice():
        yield _tag("p", advice + ".", css_class="advice")
    yield from _noise_map_parts(mapped)
    frequencies, before, after = residual_spectra(mapped, data)
    spectra = figures.spectra(frequencies, before, after, fit.design.tr or mapped.space.tr)
    yield _side_by_side(
        _image(spectra, "residual spectra before and after whitening"),
        _image(figures.ljung_box(fit.ljung_box, fit.ljung_box_dof), "Ljung-Box"),
    )


def _map_parts(stat_map: StatMap) -> Iterator[str]:
    """A statistic's map, thresholded by FDR, and the table of its peaks."""
    threshold = stat_map.threshold()
    symbol = stat_symbol(stat_map.null)
    yield _tag("h3", stat_map.name)
    if not np.isfinite(threshold):
        yield _tag("p", f"{symbol}: nothing passes FDR q ≤ {FDR}.")
        return

    n_passing = int(np.count_nonzero(np.abs(stat_map.values) >= threshold))
    passing = counted(n_passing, stat_map.space.unit)
    caption = f"{symbol}: {passing} pass FDR q ≤ {FDR}, at a magnitude of {threshold:.2f}"
    png = figures.brain_map(stat_map.space, stat_map.voxels, stat_map.values, threshold)
    yield _captioned_map(png, caption)

    yield "<table><tr><th>Peak</th><th>Cluster size</th><th>Place</th></tr>"
    for value, size, place in peaks(stat_map, threshold):
        cells = [_tag("td", text) for text in (f"{value:.2f}", str(size), place)]
        yield "<tr>" + "".join(cells) + "</tr>"
    yield "</table>"


def _section_parts(section: Section, cache: PartCache) -> Iterator[str]:
    yield _tag("h2", section.title)
    if section.notes:
        yield "<ul>" + "".join(_tag("li", note) for note in section.notes) + "</ul>"
    if section.mapped and section.data:
        draw_fit = partial(_fit_parts, section.mapped, section.data)
        yield from cache.html(section.fit_identity, draw_fit)
    for stat_map in section.maps[:_MAX_STAT_MAPS]:
        yield from cache.html(stat_map, partial(_map_parts, stat_map))
    n_omitted = len(section.maps) - _MAX_STAT_MAPS
    if n_omitted > 0:
        yield _tag("p", f"{n_omitted} more tests are not shown.")
    if section.methods:
        yield _tag("h3", "Methods") + _tag("blockquote", section.methods)


def render(title: str, sections: Sequence[Section], cache_folder: Path | None = None) -> bytes:
    """The whole report as UTF-8 HTML, with its figures embedded.

    Each fit's diagnostics and each map are kept in ``cache_folder``, and taken from there again.
    """
    parts = [_HEAD, _tag("title", title), "</head><body>", _tag("h1", title)]
    for section in sections:
        parts.extend(_section_parts(section, PartCache(cache_folder)))
    parts.append("</body></html>\n")
    return "\n".join(parts).encode(errors="replace")
