"""--figures: each figure of a report as a file at print resolution, and a table of captions."""

from collections.abc import Sequence
from pathlib import Path

from nipype_reml.bids.outputs.derivatives import FIGURES_FOLDER, Derivatives
from nipype_reml.io.text.tables import tsv_text
from nipype_reml.report.content import Section


def write_figures(derivatives: Derivatives, sections: Sequence[Section], report: Path) -> None:
    """Write the figures of the page ``report``, in the folder of its subject or its group."""
    from nipype_reml.report.drawing.style import print_resolution
    from nipype_reml.report.page import pictures_of

    subject_or_group = report.stem.partition("_")[0]
    folder = Path(subject_or_group, FIGURES_FOLDER)
    captions = [["file", "caption"]]
    with print_resolution():
        for stem, picture in pictures_of(sections):
            name = f"{stem}_desc-{picture.name}_figure.png"
            derivatives.file(folder / name, picture.draw())
            captions.append([name, picture.caption])
    derivatives.file(folder / f"{report.stem}_captions.tsv", tsv_text(captions).encode())
