"""The example as a BIDS dataset, with derivatives named as fMRIPrep names them."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
FMRIPREP = Path("derivatives", "fmriprep")
_MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUE_COLUMNS = ("csf", "white_matter", "global_signal")
_HEAD_RADIUS_MM = 50  # turns a rotation in radians into a displacement
_DESCRIPTION = {"Name": "Simulated faces and houses", "BIDSVersion": "1.9.0", "License": "CC0"}
_PIPELINE = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "nipype_reml.simulate"}]}


class Visit(NamedTuple):
    """One session of a subject. ``session`` is empty in a dataset without sessions.

    ``gain`` multiplies the responses, and ``restlessness`` the head motion.
    """

    subject: str
    session: str
    gain: float = 1.0
    restlessness: float = 1.0

    @property
    def parts(self) -> list[str]:
        """The entities in its folder and file names: ``sub-…``, and ``ses-…`` if it has one."""
        return [f"sub-{self.subject}", f"ses-{self.session}"][: 2 if self.session else 1]


def _tsv_cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "n/a"
    return f"{value:.6g}"


def tsv_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    lines = ["\t".join(map(_tsv_cell, row)) + "\n" for row in (header, *rows)]
    return "".join(lines).encode()


# Takes a visit, the times of a run's volumes, its length in seconds, and the random numbers.
# Returns the run's events file, and the response to each condition (volumes × 2).
Paradigm = Callable[[Visit, Floats, float, np.random.Generator], tuple[bytes, Floats]]


def _plain_blocks(
    visit: Visit, times: Floats, run_seconds: float, rng: np.random.Generator
) -> tuple[bytes, Floats]:
    """The `Paradigm` in which all blocks of a condition have the same response."""
    onsets_by_condition = block_onsets(run_seconds, rng)
    events = []
    for condition, onsets in zip(CONDITIONS, onsets_by_condition, strict=True):
        events += [(onset, BLOCK_SECONDS, condition) for onset in onsets]
    table = tsv_bytes(["onset", "duration", "trial_type"], sorted(events))
    return table, visit.gain * block_responses(times, onsets_by_condition)


def _confounds_table(n_volumes: int, restlessness: float, rng: np.random.Generator) -> bytes:
    """A confounds TSV as fMRIPrep writes it.

    The head drifts at random, with one jerk. The first volume is not yet in the steady state.
    """
    steps = rng.normal(size=(n_volumes, 6)) * np.repeat([0.015, 0.0003], 3)  # mm, then radians
    steps *= restlessness
    jerk_volume = rng.integers(n_volumes // 4, n_volumes)
    steps[jerk_volume, 0] = 1.0
    displacement = np.abs(steps) @ np.repeat([1, _HEAD_RADIUS_MM], 3)
    displacement[0] = np.nan
    tissues = rng.normal(1000, 2, (n_volumes, len(_TISSUE_COLUMNS)))
    is_first = np.arange(n_volumes) == 0
    header = [
        *_MOTION_COLUMNS,
        "framewise_displacement",
        *_TISSUE_COLUMNS,
        "non_steady_state_outlier00",
    ]
    return tsv_bytes(
        header, np.column_stack([steps.cumsum(axis=0), displacement, tissues, is_first])
    )


def _surface_images(series: Floats, tr: float) -> dict[str, Any]:
    """``series`` (nodes × volumes) as two GIFTI hemispheres and as CIFTI, by file name ending."""
    from nibabel import cifti2, gifti

    n_nodes = len(series) // 2  # in each hemisphere
    series = series[: 2 * n_nodes]
    images: dict[str, Any] = {}
    for hemisphere, nodes in (("L", series[:n_nodes]), ("R", series[n_nodes:])):
        arrays = [gifti.GiftiDataArray(volume, "time series") for volume in nodes.T]
        name = f"hemi-{hemisphere}_space-fsaverage5_bold.func.gii"
        images[name] = gifti.GiftiImage(darrays=arrays)
    left = cifti2.BrainModelAxis.from_mask(np.ones(n_nodes), "cortex_left")
    right = cifti2.BrainModelAxis.from_mask(np.ones(n_nodes), "cortex_right")
    axes = (cifti2.SeriesAxis(0, tr, series.shape[1]), left + right)
    images["space-fsLR_den-91k_bold.dtseries.nii"] = cifti2.Cifti2Image(series.T, axes)
    return images


def _run_files(
    brain: Brain,
    visit: Visit,
    n_volumes: int,
    tr: float,
    start_time: float,
    surfaces: bool,
    rng: np.random.Generator,
    paradigm: Paradigm,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Simulate a run. Returns its raw and its preprocessed files, by their names' ends."""
    times = start_time + tr * np.arange(n_volumes)
    events, responses = paradigm(visit, times, tr * n_volumes, rng)
    bold = brain.run(responses, rng)
    bold[..., 0] *= 1.3  # brighter before the steady state
    image = brain.image(np.rint(bold).astype(np.int16), tr)
    raw = {"bold.nii.gz": image, "events.tsv": events}

    sidecar = {
        "TaskName": TASK,
        "RepetitionTime": tr,
        "SliceTimingCorrected": bool(start_time),
        "SkullStripped": False,
    }
    if start_time:
        sidecar["StartTime"] = start_time
    images = {f"space-{SPACE}_desc-preproc_bold.nii.gz": image}
    if surfaces:
        images |= _surface_images(bold[brain.mask].astype(np.float32), tr)
    preprocessed = {
        "desc-confounds_timeseries.tsv": _confounds_table(n_volumes, visit.restlessness, rng),
        f"space-{SPACE}_desc-brain_mask.nii.gz": brain.image(brain.mask.astype(np.uint8)),
        **images,
    }
    for name in images:
        preprocessed[name.split(".")[0] + ".json"] = sidecar
    return raw, preprocessed


def write_file(path: Path, content: Any, transaction: Transaction) -> None:
    """Write a dictionary as JSON, bytes as they are, or a nibabel image."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        transaction.write(path, json.dumps(content, indent=2).encode())
    elif isinstance(content, bytes):
        transaction.write(path, content)
    else:
        save_image(content, path, transaction)


def study_files(
    brain: Brain,
    visits: Sequence[Visit],
    run_lengths: Sequence[int],
    tr: float,
    start_time: float,
    surfaces: bool,
    rng: np.random.Generator,
    paradigm: Paradigm = _plain_blocks,
) -> Iterator[tuple[Path, Any]]:
    """Each file's path from the root of the dataset, and its content."""
    yield Path("dataset_description.json"), _DESCRIPTION
    yield Path(f"task-{TASK}_bold.json"), {"TaskName": TASK, "RepetitionTime": tr}
    yield FMRIPREP / "dataset_description.json", _DESCRIPTION | _PIPELINE
    for visit in visits:
        func = Path(*visit.parts, "func")
        for run, n_volumes in enumerate(run_lengths, 1):
            stem = "_".join([*visit.parts, f"task-{TASK}", f"run-{run}"])
            raw, preprocessed = _run_files(
                brain, visit, n_volumes, tr, start_time, surfaces, rng, paradigm
            )
            for name, content in raw.items():
                yield func / f"{stem}_{name}", content
            for name, content in preprocessed.items():
                yield FMRIPREP / func / f"{stem}_{name}", content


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
    """Write the experiment of ``simulate_example`` as BIDS, with fMRIPrep's derivatives.

    The task is ``faces``, and its conditions are ``face`` and ``house``. Each run has events, a
    preprocessed image, a brain mask and confounds.

    Parameters
    ----------
    folder : path-like
        The root of the dataset. It is created if need be.
    seed : int, optional
        The seed of the random numbers.
    subjects : sequence of str, optional
        The labels of the subjects.
    sessions : sequence of str, optional
        The labels of each subject's sessions. By default there are no session folders.
    run_lengths : sequence of int, optional
        The number of volumes in each run of a session.
    shape : (int, int, int), optional
        The number of 4 mm voxels along each axis.
    tr : float, optional
        The repetition time, in seconds.
    start_time : float, optional
        The time within each volume that slice timing was corrected to, in seconds.
    surfaces : bool, optional
        Also write each run as GIFTI and as CIFTI.

    Returns
    -------
    pathlib.Path
        The folder ``derivatives/fmriprep`` within the dataset.

    Examples
    --------
    >>> from nipype_reml.simulate import write_bids
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> fmriprep.as_posix()
    'study/derivatives/fmriprep'
    >>> [path.name for path in fmriprep.rglob("*.tsv")]
    ['sub-01_task-faces_run-1_desc-confounds_timeseries.tsv']
    """
    visits = [Visit(subject, session) for subject in subjects for session in sessions or [""]]
    rng = np.random.default_rng(seed)
    brain = Brain.of_shape(shape)
    with Transaction() as transaction:
        for path, content in study_files(brain, visits, run_lengths, tr, start_time, surfaces, rng):
            write_file(Path(folder, path), content, transaction)
    return Path(folder, FMRIPREP)
