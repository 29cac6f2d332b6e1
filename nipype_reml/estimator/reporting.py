"""The report of a `FirstLevelModel`."""

import os
import tempfile
import webbrowser
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from string import Template

import numpy as np
from nilearn import datasets
from nilearn.reporting import HTMLReport

from nipype_reml.engine.stats.run_means import MeanTest
from nipype_reml.errors import InputError, log
from nipype_reml.estimator.images import FittedSpace
from nipype_reml.estimator.runs import FittedRun
from nipype_reml.estimator.settings import Settings
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.nibabel_images import open_image
from nipype_reml.report.backdrop import MNI_TEMPLATE, Backdrop, unit_brightness
from nipype_reml.report.content import (
    Section,
    contrast_details,
    fit_line,
    fit_methods,
    statistic_symbol,
)
from nipype_reml.report.fit_parts import fit_parts
from nipype_reml.report.page import render
from nipype_reml.report.z_maps import Display, z_map


class Report(HTMLReport):
    """The HTML page that `nipype_reml.FirstLevelModel.generate_report` returns.

    It needs no other files. A notebook shows it, and ``str(report)`` gives its HTML. Its other
    methods, such as ``resize``, are those of `nilearn.reporting.HTMLReport`.
    """

    def __init__(self, html: str) -> None:
        super().__init__(Template("$body"), html)

    def _repr_html_(self) -> str:
        return self.get_iframe()

    def save_as_html(self, file_name: str | os.PathLike[str]) -> None:
        """Write the page to a file.

        Parameters
        ----------
        file_name : path-like
            The file to write.
        """
        with Transaction() as transaction:
            transaction.write(Path(file_name), self.html.encode())

    def open_in_browser(self, file_name: str | os.PathLike[str] | None = None) -> None:
        """Save the page, and open it in a web browser.

        Parameters
        ----------
        file_name : path-like, optional
            The file to write. By default the page is left in a temporary folder.
        """
        path = Path(file_name or Path(tempfile.mkdtemp(), "report.html")).absolute()
        self.save_as_html(path)
        webbrowser.open(path.as_uri())


def _backdrop(
    runs: Sequence[FittedRun | None], geometry: FittedSpace, display: Display
) -> Backdrop:
    image = display.bg_img
    is_template = isinstance(image, str) and image == "MNI152TEMPLATE"
    if geometry.mesh is not None:
        if display.asks_for_a_view:
            log.warning("plot_type, cut_coords and display_mode have no effect on a surface")
        if image is not None and not is_template and not hasattr(image, "mesh"):
            raise InputError("for a surface, bg_img must be a SurfaceImage")
        parts = getattr(image, "mesh", geometry.mesh).parts
        sides = geometry.sizes or ()  # "left" and "right", which a backdrop calls "L" and "R"
        return Backdrop(meshes={side[0].upper(): parts[side] for side in sides})
    if image is not None:
        label = "bg_img"
        if is_template:
            image = datasets.load_mni152_template(2)
            label = MNI_TEMPLATE
        dataset = open_image(image, "bg_img")
        return Backdrop(label, [(dataset.space, unit_brightness(dataset.volume(0)))])
    mean = np.zeros(geometry.space.size)
    mean[geometry.voxels] = next((run.mean for run in runs if run), 0)
    return Backdrop("the mean image", [(geometry.space, unit_brightness(mean))])


def empty_report(title: str, reason: str) -> Report:
    log.warning("%s", reason)
    return Report(render(title, [], [reason]).decode())


def model_report(
    title: str,
    parameters: str,
    runs: Sequence[FittedRun | None],
    geometry: FittedSpace,
    settings: Settings,
    tests: Mapping[str, MeanTest],
    display: Display,
    warnings: Sequence[str],
) -> Report:
    backdrop = _backdrop(runs, geometry, display)
    mask = geometry.image(np.ones(len(geometry.voxels), np.int8))
    maps = []
    for name, test in tests.items():
        z = geometry.image(test.maps()["z_score"])
        is_t_test = test.null.name == "Ttest"
        shown = z_map(name, z, mask, is_t_test, display, backdrop)
        details = contrast_details(test.first.fit.design, test.first.rows)
        statistic = statistic_symbol("t" if is_t_test else "F", test.null.parameters)
        maps.append(shown._replace(details=details, z_of=statistic))
    methods = "Each run was fitted alone, and the effects were averaged." if len(runs) > 1 else ""
    sections = [Section("all runs", parameters, maps, (), methods, backdrop)]
    for number, run in enumerate(runs):
        if run is None:
            continue
        mapped = replace(run.mapped, space=replace(geometry.space, tr=settings.tr or 0.0))
        diagnostics = partial(fit_parts, mapped, run.sample, backdrop)
        line = fit_line(mapped, settings.noise.get("noise"))
        text = fit_methods(mapped)
        sections.append(
            Section(f"run {number}", line, [], run.warnings, text, backdrop, diagnostics)
        )
    return Report(render(title, sections, warnings, procedure="").decode())
