"""The example as a BIDS dataset, with derivatives named as fMRIPrep names them."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.io.atomic import Transaction
from nipype_reml.simulate.example import (
    BLOCK_SECONDS,
    CONDITIONS,
    Brain,
    block_onsets,
    block_responses,
    save_image,
)

TASK = "faces"
SPACE = "MNI152NLin2009cAsym"
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def _tsv(names: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else "n/a" if np.isnan(value) else f"{value:.6g}"

    return "".join("\t".join(map(cell, row)) + "\n" for row in (names, *rows)).encode()


def _confounds(count: int, rng: np.random.Generator) -> bytes:
    """A slow walk with one jerk. The first volume is not yet in the steady state."""
    steps = rng.normal(size=(count, 6)) * np.repeat([0.015, 0.0003], 3)
    steps[rng.integers(count // 4, count), 0] = 1.0
    displacement = np.abs(steps) @ np.repeat([1, 50], 3)
    displacement[0] = np.nan
    tissues, first = rng.normal(1000, 2, (count, 3)), np.arange(count) == 0
    names = [*_MOTION, "framewise_displacement", "csf", "white_matter", "global_signal"]
    columns = np.column_stack([steps.cumsum(axis=0), displacement, tissues, first])
    return _tsv([*names, "non_steady_state_outlier00"], columns)


def _surface_images(values: Floats, tr: float) -> dict[str, Any]:
    """``values`` (nodes × volumes) as both hemispheres in GIFTI, and as CIFTI."""
    from nibabel import cifti2, gifti

    images, half = dict[str, Any](), len(values) // 2
    for hemi, part in (("L", values[:half]), ("R", values[half : 2 * half])):
        arrays = [gifti.GiftiDataArray(volume, "time series") for volume in part.T]
        images[f"hemi-{hemi}_space-fsaverage5_bold.func.gii"] = gifti.GiftiImage(darrays=arrays)
    left, right = (
        cifti2.BrainModelAxis.from_mask(np.ones(half), f"cortex_{side}")
        for side in ("left", "right")
    )
    axes = cifti2.SeriesAxis(0, tr, values.shape[1]), left + right
    images["space-fsLR_den-91k_bold.dtseries.nii"] = cifti2.Cifti2Image(values[: 2 * half].T, axes)
    return images


def write_bids(
    folder: str | os.PathLike[str],
    seed: int = 0,
    subjects: Sequence[str] = ("01", "02"),
    sessions: Sequence[str] = (),
    run_lengths: Sequence[int] = (100, 100),
    shape: tuple[int, int, int] = (18, 22, 12),
    tr: float = 2.0,
    start_time: float = 0.0,
    surfaces: bool = False,
) -> Path:
    """Write the dataset, and return its ``derivatives/fmriprep`` folder.

    ``start_time`` is the time within each volume that slice timing was corrected to.
    With ``surfaces``, each run is also there as GIFTI and as CIFTI.
    """
    root, rng, brain = Path(folder), np.random.default_rng(seed), Brain.of_shape(shape)
    derived, timing = root / "derivatives" / "fmriprep", {"TaskName": TASK, "RepetitionTime": tr}
    corrected = {"SliceTimingCorrected": bool(start_time), "SkullStripped": False}
    corrected_timing = timing | corrected | ({"StartTime": start_time} if start_time else {})
    description = {"Name": "Simulated faces and houses", "BIDSVersion": "1.9.0", "License": "CC0"}
    pipeline = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "nipype_reml.simulate"}]}
    with Transaction() as transaction:

        def put(path: Path, content: Any) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                content = json.dumps(content, indent=2).encode()
            if isinstance(content, bytes):
                transaction.write(path, content)
            else:
                save_image(content, path, transaction)

        def put_run(place: Path, stem: str, count: int) -> None:
            onsets = block_onsets(tr * count, rng)
            bold = brain.run(block_responses(start_time + tr * np.arange(count), onsets), rng)
            bold[..., 0] *= 1.3
            image = brain.image(np.rint(bold).astype(np.int16), tr)
            pairs = zip(CONDITIONS, onsets, strict=True)
            events = sorted((time, BLOCK_SECONDS, name) for name, times in pairs for time in times)
            put(root / place / f"{stem}_bold.nii.gz", image)
            put(
                root / place / f"{stem}_events.tsv",
                _tsv(["onset", "duration", "trial_type"], events),
            )
            put(derived / place / f"{stem}_desc-confounds_timeseries.tsv", _confounds(count, rng))
            mask = brain.image(brain.mask.astype(np.uint8))
            put(derived / place / f"{stem}_space-{SPACE}_desc-brain_mask.nii.gz", mask)
            images = {f"space-{SPACE}_desc-preproc_bold.nii.gz": image}
            if surfaces:
                images |= _surface_images(bold[brain.mask].astype(np.float32), tr)
            for name, content in images.items():
                put(derived / place / f"{stem}_{name}", content)
                put(derived / place / f"{stem}_{name.split('.')[0]}.json", corrected_timing)

        put(root / "dataset_description.json", description)
        put(root / f"task-{TASK}_bold.json", timing)
        put(derived / "dataset_description.json", description | pipeline)
        for subject in subjects:
            for session in sessions or [""]:
                parts = [f"sub-{subject}", *[f"ses-{session}"] * bool(session)]
                for run, count in enumerate(run_lengths, 1):
                    put_run(
                        Path(*parts, "func"), "_".join([*parts, f"task-{TASK}_run-{run}"]), count
                    )
    return derived
