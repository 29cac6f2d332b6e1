"""SPM's three steps at both levels: a design, its fit, and contrasts.

Each leaves its result in our ``SPM.mat``, and writes its images beside that.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.design.contrasts import TupleContrast, parse_tuples
from nipype_reml.design.inputs.runs import Clock, note_event_times
from nipype_reml.design.inputs.sessions import Session
from nipype_reml.design.spm import ConditionColumns, Microtime, spm_design
from nipype_reml.design.spm_group import group_design
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt, is_estimable
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.spatial.smoothness import Smoothness, resel_counts
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.maps import Maps, plain_maps
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.io.stored.mat_file import is_from_matlab
from nipype_reml.options.fit import Options
from nipype_reml.stages.cache.tracking import fingerprint
from nipype_reml.stages.data.memory import saved_record_bytes
from nipype_reml.stages.definition.stage import Written, output_folder
from nipype_reml.stages.products.contrast_tests import Bucket
from nipype_reml.stages.products.fit_maps import beta_maps
from nipype_reml.stages.replacements.fitting import LEAST_SQUARES, checked_noise, fit_data
from nipype_reml.stages.replacements.spm_data import Scans, require_one_volume, scaled_and_masked
from nipype_reml.stages.replacements.spm_file import (
    SpmModel,
    read_fitted_model,
    read_model,
    weighted_design,
    write_model,
)
from nipype_reml.stages.replacements.spm_group import GroupImages, weighted_and_masked

_ENDING = ".nii"
_CONTRAST_FILES = r"(con|ess|spmT|spmF)_[0-9]{4}\.nii"
_FIT_FILES = rf"(beta|Res)_[0-9]{{4}}\.nii|{_CONTRAST_FILES}"
# Nipype lists the images of F tests among those of the t contrasts too.
_LISTED_IN = {
    "con": ["con_images"],
    "spmT": ["spmT_images"],
    "ess": ["con_images", "ess_images"],
    "spmF": ["spmT_images", "spmF_images"],
}


def _write_design(out_dir: Path, design: Design, images: list[Any], **settings: Any) -> Written:
    """Write a new ``SPM.mat``. ``images`` are all the files that its fit will read."""
    if is_from_matlab(out_dir / "SPM.mat"):
        raise InputError(
            f"{out_dir} already holds an SPM.mat that SPM itself wrote. Choose another spm_mat_dir"
        )
    # With the images' fingerprints, the file changes whenever they do, so caches notice.
    settings["states"] = fingerprint([name for name in images if name])
    with output_folder(out_dir) as folder:
        folder.file("spm_mat_file", "SPM.mat", write_model, SpmModel(design, settings))
    return folder.written


def specify(
    sessions: Sequence[Session],
    kernels: Floats,
    timing: Microtime,
    noise: str,
    request: Mapping[str, Any],
    out_dir: Path,
    **scaling_and_masking: Any,
) -> Written:
    """Write the ``SPM.mat`` of a first level. The keywords are the last three fields of `Scans`.

    ``request`` is the design node's name and inputs, from which SPM could make the same design.
    """
    files = [name for session in sessions for name in session.scans]
    data = open_dataset(files)
    if data.space.kind != "volume":
        raise InputError(
            f"{data.name} has {data.space}, but SPM's global scaling needs volume data"
        )
    by_session = [open_dataset(session.scans) for session in sessions]
    scans = Scans(files, [len(dataset) for dataset in by_session], **scaling_and_masking)
    if scans.mask:
        require_one_volume(scans.mask, "mask_image")
    design = spm_design(sessions, scans.lengths, kernels, timing)

    notes: list[str] = []
    run_starts = []  # a concatenated session has several runs, whose noise is independent
    for index, (session, dataset) in enumerate(zip(sessions, by_session, strict=True)):
        run_starts += [design.timeline.run_starts[index] + start for start in dataset.run_starts]
        clock = Clock(timing.tr, 0, len(dataset))
        for condition in session.conditions:
            source = f"session {index + 1}: {condition.name}"
            onsets = condition.onsets * timing.unit
            durations = condition.durations * timing.unit
            note_event_times(source, onsets, durations, clock, notes)
    for note in notes:
        log.warning("%s", note)
    timeline = replace(design.timeline, run_starts=np.array(run_starts))
    design = replace(design, timeline=timeline)
    check_design(design, force=True)
    settings = {"scans": asdict(scans), "noise": checked_noise(noise), "request": request}
    return _write_design(out_dir, design, [*files, scans.mask], **settings)


def specify_group(
    images: GroupImages,
    covariates: Sequence[Mapping[str, Any]],
    request: Mapping[str, Any],
    out_dir: Path,
) -> Written:
    """Write the ``SPM.mat`` of a second level. ``request`` is as for `specify`."""
    design = group_design(images.sizes, covariates)
    settings = {"group": asdict(images), "noise": LEAST_SQUARES, "request": request}
    return _write_design(out_dir, design, [*images.files, images.mask], **settings)


def _nan_outside(mapped: MappedFit, label: str, values: Any) -> Maps:
    everywhere = np.full(mapped.space.size, np.nan)
    everywhere[mapped.voxels] = values
    return plain_maps(mapped.space, np.arange(mapped.space.size), {label: everywhere})


def _random_field(mapped: MappedFit, smoothness: Smoothness) -> dict[str, Any]:
    """What random field theory needs to know of a fit, as JSON values."""
    field = {"space": mapped.space.to_json(), "n_voxels": len(mapped.voxels), "fwhm": None}
    if smoothness.fwhm is None:
        return field
    mask = np.zeros(mapped.space.size, bool)
    mask[mapped.voxels] = True
    resels = resel_counts(mapped.space.grid_of(mask), smoothness.fwhm)
    return field | {"fwhm": smoothness.fwhm.tolist(), "resels": resels.tolist()}


def estimate(path: Path, noise: str | None, with_residuals: bool, jobs: int) -> dict[str, Any]:
    """Fit the model, and put the fit into its file. ``noise`` replaces that of the design."""
    model = read_model(path).with_settings(contrasts=[])
    design = model.design
    noise = checked_noise(noise or model.settings["noise"])
    if model.group and noise != LEAST_SQUARES:
        raise InputError(
            f"noise sets a model of serial correlation, but {path} is a second-level model"
        )
    lists: dict[str, list[Path]] = {"beta_images": [], "residual_images": []}
    with output_folder(path.parent) as folder:

        def write(stem: str, label: str, values: Floats) -> Path:
            return folder.image(stem, _nan_outside(mapped, label, values), _ENDING)

        if model.group:
            data, mask, variances = weighted_and_masked(model.group, design)
            design = weighted_design(design, variances**-0.5)
            model = model.with_settings(variances=variances.tolist())
        else:
            data, mask = scaled_and_masked(Scans(**model.settings["scans"]))
        mapped, residuals, smoothness = fit_data(
            data, mask, design, noise, jobs, with_residuals, with_smoothness=True
        )
        assert smoothness
        model = model.with_settings(field=_random_field(mapped, smoothness))
        labels = design.labels[: design.n_columns - design.n_added]
        betas = zip(labels, beta_maps(mapped, False).volumes(), strict=False)
        for number, (label, beta) in enumerate(betas, 1):
            lists["beta_images"].append(write(f"beta_{number:04d}", label, beta))
        if residuals:
            for number, volume in enumerate(residuals.volumes(), 1):
                lists["residual_images"].append(write(f"Res_{number:04d}", "residual", volume))
        fitted = plain_maps(mapped.space, mapped.voxels, {"mask": np.ones(len(mapped.voxels))})
        images = {
            "mask_image": folder.image("mask", fitted, _ENDING),
            "residual_image": write("ResMS", "ResMS", mapped.fit.sigma**2),
            "RPVimage": write("RPV", "RPV", smoothness.resels_per_voxel),
        }
        folder.file("spm_mat_file", path.name, write_model, model, mapped)
        folder.remove_older(_FIT_FILES)
    return {**folder.written, **images, **lists}


def _glts(
    contrasts: Sequence[TupleContrast], columns: ConditionColumns, design: Design
) -> list[Glt]:
    """The contrasts as GLTs, each labelled by the number in its files' names, such as 0001."""
    notes: list[str] = []
    glts = []
    for number, contrast in enumerate(contrasts, 1):
        with about(f"contrast {contrast.name!r}"):
            weights = np.array([columns.weights(row, notes) for row in contrast.rows])
            if not is_estimable(weights, design):
                raise InputError(
                    "it cannot be estimated, because its columns are all zero or collinear"
                )
        glts.append(Glt(f"{number:04d}", weights))
    for note in dict.fromkeys(notes):
        log.warning("%s", note)
    return glts


def _test_maps(mapped: MappedFit, tested: ContrastResult) -> dict[str, Maps]:
    """A test's two maps, by the prefix of their files: con and spmT, or ess and spmF."""
    if tested.effect is None:
        effect_name, statistic_name = "ess", "spmF"
        numerator_dof = tested.null.parameters[0]
        effect = tested.statistic * numerator_dof * mapped.fit.sigma**2  # extra sum of squares
    else:
        effect_name, statistic_name = "con", "spmT"
        effect = tested.effect
    statistic = {statistic_name: tested.statistic}
    return {
        effect_name: _nan_outside(mapped, effect_name, effect),
        statistic_name: plain_maps(mapped.space, mapped.voxels, statistic, tested.null),
    }


def _parse_contrasts(
    tuples: Sequence[Any], columns: ConditionColumns, hint: str
) -> list[TupleContrast]:
    try:
        return parse_tuples(tuples, columns.by_name)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None


def estimate_contrasts(
    path: Path, tuples: Sequence[Any], use_derivs: bool, group_contrast: bool, jobs: int
) -> dict[str, Any]:
    """Test contrasts given as Nipype's tuples. Their files are numbered from 1, in order."""
    model = read_fitted_model(path)
    design = model.design
    if use_derivs and model.group:
        raise InputError(
            f"use_derivs applies only to a first-level model, but {path} is a second-level model"
        )
    columns = ConditionColumns(design, use_derivs, by_label=group_contrast or bool(model.group))
    hint = ""
    if group_contrast and not model.group:
        hint = (
            " (with group_contrast, a name must be the full label of a column, "
            f"such as {design.labels[0]!r})"
        )
    contrasts = _parse_contrasts(tuples, columns, hint)
    glts = _glts(contrasts, columns, design)

    lists: dict[str, list[Path]] = defaultdict(list)
    records = []
    with output_folder(path.parent) as folder:
        mapped = read_fit(path, saved_record_bytes(Options()))
        bucket = Bucket.of_fit(mapped, glts, jobs)
        for contrast, glt in zip(contrasts, glts, strict=True):
            tested = bucket.tested(glt.label, as_f=contrast.test == "F")
            file_names = []
            for name, maps in _test_maps(mapped, tested).items():
                image = folder.image(f"{name}_{glt.label}", maps, _ENDING)
                file_names.append(image.name)
                for output in _LISTED_IN[name]:
                    lists[output].append(image)
            records.append(
                {
                    "name": contrast.name,
                    "weights": glt.weights[:, : design.n_columns - design.n_added].tolist(),
                    "null": tested.null.name,
                    "dof": [float(dof) for dof in tested.null.parameters],
                    "files": file_names,
                }
            )
        model = model.with_settings(contrasts=records)
        folder.file("spm_mat_file", path.name, write_model, model, mapped)
        folder.remove_older(_CONTRAST_FILES)
    return {**folder.written, **lists}
