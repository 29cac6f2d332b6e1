"""Fit FSL's design to a run, and write a folder as ``film_gls`` does."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import __version__
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt, is_estimable
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError, about, collected_warnings, counted, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import plain_maps, z_map
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.io.text.vest import design_of, read_f_tests, read_t_contrasts, read_vest
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.bold import check_inputs
from nipype_reml.stages.definition.stage import Folder, output_folder
from nipype_reml.stages.design_load import with_polynomials
from nipype_reml.stages.products.contrast_tests import Bucket
from nipype_reml.stages.products.fit_maps import beta_maps, var_maps
from nipype_reml.stages.replacements.feat_model import PREWHITEN
from nipype_reml.stages.replacements.fitting import (
    DEFAULT_NOISE,
    LEAST_SQUARES,
    checked_noise,
    fit_data,
)

_NUMBERED_FILES = r"(pe|cope|varcope|tstat|zstat|fstat|zfstat)[0-9]+\.(nii|nii\.gz|func\.gii)"


class FilmInputs(NamedTuple):
    """The inputs of `film`.

    ``noise`` is None to let the design file decide. ``ending`` is the file ending of volumes.
    """

    in_file: str
    design_file: str
    tcon_file: str | None
    fcon_file: str | None
    threshold: float
    noise: str | None
    ending: str
    jobs: int


def _design_and_noise(inputs: FilmInputs) -> tuple[Design, str]:
    vest = read_vest(inputs.design_file)
    with about(inputs.design_file):
        design = with_polynomials(design_of(vest), 0)
        check_design(design, force=True)
    if inputs.noise is None and vest.header.get(PREWHITEN) == "0":
        log.warning(
            "%s was made with model_serial_correlations=False, "
            "so the fit is ordinary least squares, without prewhitening",
            inputs.design_file,
        )
        return design, LEAST_SQUARES
    return design, checked_noise(inputs.noise or DEFAULT_NOISE)


def _contrasts(inputs: FilmInputs, design: Design) -> tuple[list[Glt], list[Glt]]:
    """The t contrasts and the F tests, labelled as their files will be named."""
    if inputs.fcon_file and not inputs.tcon_file:
        raise InputError(
            "fcon_file needs tcon_file too, "
            "because its F tests combine the t contrasts of that file"
        )
    n_columns = design.n_columns - design.n_added
    t_glts = read_t_contrasts(inputs.tcon_file, n_columns) if inputs.tcon_file else []
    f_glts = read_f_tests(inputs.fcon_file, t_glts) if inputs.fcon_file else []
    return (
        [Glt(f"tstat{number}", glt.weights) for number, glt in enumerate(t_glts, 1)],
        [Glt(f"fstat{number}", glt.weights) for number, glt in enumerate(f_glts, 1)],
    )


def _estimable(glts: Sequence[Glt], design: Design) -> list[Glt]:
    """The GLTs that can be estimated, with a warning for each of the others.

    Those get maps of zeros, by which FSL's later steps know that a run lacks a condition.
    """
    estimable = []
    for glt in glts:
        if is_estimable(glt.weights, design):
            estimable.append(glt)
        else:
            log.warning(
                "%s cannot be estimated, because its columns are all zero or collinear. "
                "Its maps are filled with zeros",
                glt.label,
            )
    return estimable


def _with_tested_stimuli(design: Design, glts: Sequence[Glt]) -> Design:
    """FSL's matrix does not tell conditions from confounds. So the tested EVs are the stimuli."""
    tested = []
    for stimulus in design.stimuli:
        if any(glt.weights[:, stimulus.first].any() for glt in glts):
            tested.append(stimulus)
    return replace(design, stimuli=tuple(tested))


def _voxels_above(dataset: Dataset, threshold: float) -> Bools:
    """Mark the voxels that vary over time, and whose mean is above ``threshold``."""
    first = dataset.volume(0)
    total = first.astype(float)
    varies = np.zeros(len(first), bool)
    with np.errstate(invalid="ignore"):
        for index in range(1, len(dataset)):
            volume = dataset.volume(index)
            total += volume
            varies |= volume != first
    mask = varies & (total / len(dataset) > threshold)
    if not mask.any():
        unit = dataset.space.unit
        raise InputError(
            f"{dataset.name}: no {unit} both varies over time and has a mean above the "
            f"threshold, {threshold:g}"
        )
    return mask


class _Results:
    """Writes the maps of a fit, and lists them under the names of Nipype's outputs."""

    def __init__(self, folder: Folder, mapped: MappedFit, ending: str) -> None:
        self._folder = folder
        self._mapped = mapped
        self._ending = ending
        self.lists: dict[str, list[Path]] = {}

    def map(self, stem: str, values: Floats, null: Distribution | None = None) -> Path:
        space, voxels = self._mapped.space, self._mapped.voxels
        if stem.startswith(("zstat", "zfstat")):
            maps = z_map(space, voxels, values, stem)
        else:
            maps = plain_maps(space, voxels, {stem: values}, null)
        return self._folder.image(stem, maps, self._ending)

    def add(self, output: str, stem: str, values: Any, null: Distribution | None = None) -> None:
        """Write the next of the files stem1, stem2 and so on."""
        paths = self.lists.setdefault(output, [])
        paths.append(self.map(f"{stem}{len(paths) + 1}", values, null))


def _write_tests(
    results: _Results,
    bucket: Bucket,
    t_glts: Sequence[Glt],
    f_glts: Sequence[Glt],
    mapped: MappedFit,
) -> list[float]:
    """Write the maps of each t contrast and F test. Returns each t's degrees of freedom."""
    zeros = np.zeros(len(mapped.voxels))
    untested = ContrastResult(zeros, Distribution("Ttest", (mapped.fit.dof,)), zeros, zeros)
    dofs = []
    for glt in t_glts:
        tested = bucket.tested(glt.label, as_f=False) if bucket.has(glt.label) else untested
        results.add("copes", "cope", tested.effect)
        results.add("varcopes", "varcope", tested.variance)
        results.add("tstats", "tstat", tested.statistic, tested.null)
        results.add("zstats", "zstat", tested.z)
        dofs.append(tested.null.parameters[0])
    untested = ContrastResult(zeros, Distribution("Ftest", (1, mapped.fit.dof)))
    for glt in f_glts:
        tested = bucket.tested(glt.label, as_f=True) if bucket.has(glt.label) else untested
        results.add("fstats", "fstat", tested.statistic, tested.null)
        results.add("zfstats", "zfstat", tested.z)
    return dofs


def _log_text(inputs: FilmInputs, mapped: MappedFit, noise: str, warnings: list[str]) -> str:
    findings = mapped.fit.noise.model.findings
    lines = [
        f"nipype-reml {__version__}, in place of film_gls",
        f"Fitted {inputs.design_file} and a constant to {inputs.in_file}",
        f"{counted(len(mapped.voxels), mapped.space.unit)}, with the noise model {noise}",
    ]
    if findings:
        lines += findings.allowances()
    lines += [f"Warning: {warning}" for warning in warnings]
    return "\n".join([*lines, ""])


def film(inputs: FilmInputs, results_dir: Path) -> dict[str, Any]:
    """Fit a run and write ``results_dir``. Returns the files by ``FILMGLS``'s output names."""
    with collected_warnings() as warnings:
        design, noise = _design_and_noise(inputs)
        t_glts, f_glts = _contrasts(inputs, design)
        estimable = _estimable([*t_glts, *f_glts], design)
        design = _with_tested_stimuli(design, t_glts)
        dataset = open_dataset(inputs.in_file)
        check_inputs(dataset, design, Options())
        space = dataset.space

        results_dir.mkdir(parents=True, exist_ok=True)
        with output_folder(results_dir) as folder:
            mask = _voxels_above(dataset, inputs.threshold)
            mapped, residuals, _ = fit_data(
                dataset, mask, design, noise, inputs.jobs, with_residuals=True
            )
            assert residuals
            ending = inputs.ending if space.kind == "volume" else ""
            results = _Results(folder, mapped, ending)
            n_evs = design.n_columns - design.n_added  # our constant gets no map
            for beta in islice(beta_maps(mapped, False).volumes(), n_evs):
                results.add("param_estimates", "pe", beta)
            bucket = Bucket.of_fit(mapped, estimable, inputs.jobs)
            dofs = _write_tests(results, bucket, t_glts, f_glts, mapped)
            images = {
                "residual4d": folder.image("res4d", residuals, ending),
                "sigmasquareds": results.map("sigmasquareds", mapped.fit.sigma**2),
                "thresholdac": folder.image("threshac1", var_maps(mapped, reusable=False), ending),
            }
            # FSL has one number for all contrasts, so the smallest of ours is the safe one.
            dof = math.floor(min(dofs, default=mapped.fit.dof))
            folder.text("dof_file", "dof", f"{dof}\n")
            folder.text("logfile", "logfile", _log_text(inputs, mapped, noise, warnings))
            folder.remove_older(_NUMBERED_FILES)
    return {"results_dir": results_dir, **folder.written, **images, **results.lists}
