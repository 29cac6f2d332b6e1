"""SPM's three first-level steps, around an ``SPM.mat`` that is a file of ours.

That file holds the design, and after estimation the fit. Images are written beside it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.design.contrasts import TupleContrast, parse_tuples
from nipype_reml.design.inputs.runs import Clock, note_event_times
from nipype_reml.design.inputs.sessions import Session
from nipype_reml.design.spm import ConditionColumns, Timing, spm_design
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import ContrastResult, Glt, is_estimable
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.maps import Maps, plain_maps
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import (
    MappedFit,
    read_fit,
    read_spm_design,
    write_design,
    write_fit,
)
from nipype_reml.options.fit import Options
from nipype_reml.stages.cache.tracking import fingerprint
from nipype_reml.stages.data.memory import saved_record_bytes
from nipype_reml.stages.definition.stage import Written, output_folder
from nipype_reml.stages.products.contrast_tests import Bucket
from nipype_reml.stages.products.fit_maps import beta_maps
from nipype_reml.stages.replacements.fitting import checked_noise, fit_data
from nipype_reml.stages.replacements.spm_data import Scans, require_one_volume, scaled_and_masked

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


def _is_matlab_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB"


def _read_model(path: Path) -> tuple[Design, dict[str, Any], bool]:
    if _is_matlab_file(path):
        raise InputError(
            f"{path} is SPM's own file. Make a first-level design with the Level1Design of "
            "nipype_reml.interfaces.spm. For a group design, use the interface of "
            "nipype.interfaces.spm, or GroupFit"
        )
    return read_spm_design(path)


def specify(
    sessions: Sequence[Session],
    kernels: Floats,
    timing: Timing,
    noise: str,
    out_dir: Path,
    **scaling_and_masking: Any,
) -> Written:
    """Write ``SPM.mat``. The keywords are the last three fields of `Scans`."""
    if _is_matlab_file(out_dir / "SPM.mat"):
        raise InputError(f"{out_dir} holds an SPM.mat of SPM's own. Choose another spm_mat_dir")
    files = [name for session in sessions for name in session.scans]
    data = open_dataset(files)
    if data.space.kind != "volume":
        raise InputError(f"{data.name} has {data.space}, but SPM's scaling needs volumes")
    by_session = [open_dataset(session.scans) for session in sessions]
    scans = Scans(files, [len(dataset) for dataset in by_session], **scaling_and_masking)
    if scans.mask:
        require_one_volume(scans.mask)
    design = spm_design(sessions, scans.lengths, kernels, timing)

    notes: list[str] = []
    run_starts = []  # a concatenated session has several runs, whose noise is independent
    for index, (session, dataset) in enumerate(zip(sessions, by_session, strict=True)):
        run_starts += [design.timeline.run_starts[index] + start for start in dataset.run_starts]
        clock = Clock(timing.tr, 0, len(dataset))
        for condition in session.conditions:
            source = f"session {index + 1}: {condition.name}"
            onsets, durations = condition.onsets * timing.unit, condition.durations * timing.unit
            note_event_times(source, onsets, durations, clock, notes)
    for note in notes:
        log.warning("%s", note)
    design = replace(design, timeline=replace(design.timeline, run_starts=np.array(run_starts)))
    check_design(design, force=True)

    # With these, the file changes whenever the images do, and no cache takes it for the same.
    states = fingerprint([*files, *filter(None, [scans.mask])])
    spm = {"scans": asdict(scans), "noise": checked_noise(noise), "states": states}
    with output_folder(out_dir) as folder:
        folder.file("spm_mat_file", "SPM.mat", write_design, design, spm)
    return folder.written


def _nan_outside(mapped: MappedFit, label: str, values: Any) -> Maps:
    everywhere = np.full(mapped.space.size, np.nan)
    everywhere[mapped.voxels] = values
    return plain_maps(mapped.space, np.arange(mapped.space.size), {label: everywhere})


def estimate(path: Path, noise: str | None, with_residuals: bool, jobs: int) -> dict[str, Any]:
    """Fit the model, and put the fit into its file. ``noise`` replaces that of the design."""
    design, spm, _ = _read_model(path)
    noise = checked_noise(noise or spm["noise"])
    lists: dict[str, list[Path]] = {"beta_images": [], "residual_images": []}
    with output_folder(path.parent) as folder:

        def write(stem: str, label: str, values: Floats) -> Path:
            return folder.image(stem, _nan_outside(mapped, label, values), _ENDING)

        data, mask = scaled_and_masked(Scans(**spm["scans"]))
        mapped, residuals = fit_data(data, mask, design, noise, jobs, with_residuals)
        labels = design.labels[: design.n_columns - design.n_added]
        betas = zip(labels, beta_maps(mapped, False).volumes(), strict=False)
        for number, (label, beta) in enumerate(betas, 1):
            lists["beta_images"].append(write(f"beta_{number:04d}", label, beta))
        for number, volume in enumerate(residuals.volumes() if residuals else (), 1):
            lists["residual_images"].append(write(f"Res_{number:04d}", "residual", volume))
        fitted = plain_maps(mapped.space, mapped.voxels, {"mask": np.ones(len(mapped.voxels))})
        images = {
            "mask_image": folder.image("mask", fitted, _ENDING),
            "residual_image": write("ResMS", "ResMS", mapped.fit.sigma**2),
        }
        folder.file("spm_mat_file", path.name, write_fit, mapped, spm)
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
                raise InputError("its columns are empty or collinear")
        glts.append(Glt(f"{number:04d}", weights))
    for note in dict.fromkeys(notes):
        log.warning("%s", note)
    return glts


def _test_maps(mapped: MappedFit, tested: ContrastResult) -> dict[str, Maps]:
    """A test's two maps, by the prefix of their files: con and spmT, or ess and spmF."""
    if tested.effect is None:
        extra_squares = tested.statistic * tested.null.parameters[0] * mapped.fit.sigma**2
        effect_name, effect, statistic_name = "ess", extra_squares, "spmF"
    else:
        effect_name, effect, statistic_name = "con", tested.effect, "spmT"
    statistic = {statistic_name: tested.statistic}
    return {
        effect_name: _nan_outside(mapped, effect_name, effect),
        statistic_name: plain_maps(mapped.space, mapped.voxels, statistic, tested.null),
    }


def estimate_contrasts(
    path: Path, tuples: Sequence[Any], use_derivs: bool, jobs: int
) -> dict[str, Any]:
    """Test contrasts given as Nipype's tuples. Their files are numbered from 1, in order."""
    design, _, is_fitted = _read_model(path)
    if not is_fitted:
        raise InputError(f"{path} holds no fit yet. Give the spm_mat_file of EstimateModel")
    columns = ConditionColumns(design, use_derivs)
    contrasts = parse_tuples(tuples, columns.by_name)
    glts = _glts(contrasts, columns, design)

    lists: dict[str, list[Path]] = defaultdict(list)
    with output_folder(path.parent) as folder:
        mapped = read_fit(path, saved_record_bytes(Options()))
        bucket = Bucket.of_fit(mapped, glts, jobs)
        for contrast, glt in zip(contrasts, glts, strict=True):
            tested = bucket.tested(glt.label, as_f=contrast.test == "F")
            for name, maps in _test_maps(mapped, tested).items():
                image = folder.image(f"{name}_{glt.label}", maps, _ENDING)
                for output in _LISTED_IN[name]:
                    lists[output].append(image)
        folder.remove_older(_CONTRAST_FILES)
    return {"spm_mat_file": path, **lists}
