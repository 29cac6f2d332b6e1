"""One self-contained HTML page. All text goes through `escape`, and no script can run."""

import base64
from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from nipype_reml.engine.glm.fitted import whiteness_advice
from nipype_reml.errors import counted
from nipype_reml.io.images.attributes import stat_symbol
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.report import figures
from nipype_reml.report.content import (
    FDR,
    Section,
    StatMap,
    edge_shares,
    peaks,
    residual_spectra,
)

_MOST_MAPS = 24
_NOISE_MAPS = 3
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


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name.split()[0]}>"


def _image(png: bytes, description: str) -> str:
    source = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{source}">'


def _captioned(png: bytes, caption: str) -> str:
    return f"<figure>{_tag('figcaption', caption)}{_image(png, 'map')}</figure>"


def _fit_parts(mapped: MappedFit, data: Dataset) -> Iterator[str]:
    fit, design, space = mapped.fit, mapped.fit.design, mapped.space
    yield _tag("h3", "Design")
    yield '<div class="pair">' + _image(
        figures.design_matrix(design), "design matrix and censoring"
    )
    yield _image(figures.regressor_correlations(design), "regressor correlations") + "</div>"
    yield _tag("h3", "Noise")
    if advice := whiteness_advice(fit):
        yield _tag('p class="advice"', advice + ".")
    shares = edge_shares(mapped)
    for label, values in list(fit.noise.model.maps(fit.noise.parameters).items())[:_NOISE_MAPS]:
        name = {"lam": "λ"}.get(label, label)
        title = f"{name}: median {np.median(values):.2f}"
        yield _captioned(figures.brain_map(space, mapped.voxels, values), title)
    if shares:
        at_edge = ", ".join(f"{label} in {share:.1%}" for label, share in shares.items())
        yield _tag("p", f"At the grid's edge: {at_edge} of {counted(len(fit), space.unit)}.")
    spectra = figures.spectra(*residual_spectra(mapped, data), design.tr or space.tr)
    yield '<div class="pair">' + _image(spectra, "residual spectra before and after whitening")
    yield _image(figures.ljung_box(fit.ljung_box, fit.ljung_box_dof), "Ljung-Box") + "</div>"


def _map_parts(found: StatMap) -> Iterator[str]:
    threshold, symbol = found.threshold(), stat_symbol(found.null)
    passing = counted(int(np.count_nonzero(np.abs(found.values) >= threshold)), found.space.unit)
    yield _tag("h3", found.name)
    if not np.isfinite(threshold):
        yield _tag("p", f"{symbol}: nothing passes FDR q ≤ {FDR}.")
        return
    title = f"{symbol}: {passing} pass FDR q ≤ {FDR}, at a magnitude of {threshold:.2f}"
    yield _captioned(figures.brain_map(found.space, found.voxels, found.values, threshold), title)
    yield "<table><tr><th>Peak</th><th>Cluster size</th><th>Place</th></tr>"
    for value, size, place in peaks(found, threshold):
        yield f"<tr>{_tag('td', f'{value:.2f}')}{_tag('td', str(size))}{_tag('td', place)}</tr>"
    yield "</table>"


def _section_parts(section: Section) -> Iterator[str]:
    yield _tag("h2", section.title)
    if section.notes:
        yield "<ul>" + "".join(_tag("li", note) for note in section.notes) + "</ul>"
    if section.mapped and section.data:
        yield from _fit_parts(section.mapped, section.data)
    for found in section.maps[:_MOST_MAPS]:
        yield from _map_parts(found)
    if len(section.maps) > _MOST_MAPS:
        yield _tag("p", f"{len(section.maps) - _MOST_MAPS} more tests are not shown.")
    if section.methods:
        yield _tag("h3", "Methods") + _tag("blockquote", section.methods)


def render(title: str, sections: Sequence[Section]) -> bytes:
    parts = [_HEAD, _tag("title", title), "</head><body>", _tag("h1", title)]
    parts += [part for section in sections for part in _section_parts(section)]
    return "\n".join([*parts, "</body></html>\n"]).encode(errors="replace")
