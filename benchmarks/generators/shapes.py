"""Write one subject of fMRIPrep's output: shapes.py FOLDER KIND RUNS EVENTS CONDITIONS

KIND is cifti (91,282 grayordinates, 405 volumes), gifti (two hemispheres of fsaverage, 200
volumes) or volume (20,000 voxels, 200 volumes). Each run has EVENTS, and 24 columns of motion.
"""

import json
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from scipy import signal

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
TIMING = {"cifti": (405, 0.72), "gifti": (200, 1.6), "volume": (200, 1.6)}  # volumes, and TR
FSAVERAGE_VERTICES = 163_842


def grayordinates() -> nb.cifti2.BrainModelAxis:
    """As many as HCP's, in both cortices and one block of voxels."""
    nuclei = np.zeros((91, 109, 91), bool)
    nuclei[25:65, 30:70, 20:40] = True
    nuclei.flat[np.flatnonzero(nuclei)[31_870:]] = False
    from_mask = nb.cifti2.BrainModelAxis.from_mask
    left = from_mask(np.arange(32_492) < 29_696, "cortex_left")
    right = from_mask(np.arange(32_492) < 29_716, "cortex_right")
    return left + right + from_mask(nuclei, "thalamus_left", np.diag([2.0, 2, 2, 1]))


def images(kind: str, rng: np.random.Generator) -> dict[str, nb.filebasedimages.FileBasedImage]:
    """A run's images of AR(1) noise, by the ends of their names."""
    n_volumes, tr = TIMING[kind]

    def noise(size: int) -> np.ndarray:
        white = rng.standard_normal((size, n_volumes), "f4")
        return (1000 + 10 * signal.lfilter([1], [1, -0.4], white)).astype("f4")

    if kind == "volume":
        image = nb.Nifti1Image(noise(20_000).reshape(20, 40, 25, -1), np.diag([2.0, 2, 2, 1]))
        return {"space-T1w_desc-preproc_bold.nii": image}
    if kind == "cifti":
        axes = nb.cifti2.SeriesAxis(0, tr, n_volumes), grayordinates()
        image = nb.Cifti2Image(noise(len(axes[1])).T, axes)
        image.nifti_header.set_intent("ConnDenseSeries")
        return {"space-fsLR_den-91k_bold.dtseries.nii": image}
    hemispheres = {}
    for side in "LR":
        volumes = noise(FSAVERAGE_VERTICES).T
        arrays = [nb.gifti.GiftiDataArray(each, "NIFTI_INTENT_TIME_SERIES") for each in volumes]
        hemispheres[f"hemi-{side}_space-fsaverage_bold.func.gii"] = nb.GiftiImage(darrays=arrays)
    return hemispheres


def write(root: Path, kind: str, n_runs: int, n_events: int, n_conditions: int) -> None:
    rng = np.random.default_rng(1)
    n_volumes, tr = TIMING[kind]
    raw, prepared = root / "sub-01/func", root / "prep/sub-01/func"
    for folder in (raw, prepared):
        folder.mkdir(parents=True)
        description = {"Name": "Simulated", "BIDSVersion": "1.9.0"}
        (folder.parents[1] / "dataset_description.json").write_text(json.dumps(description))
    for run in range(1, n_runs + 1):
        stem = f"sub-01_task-a_run-{run:02}"
        onsets = np.linspace(6, n_volumes * tr - 20, n_events) + rng.uniform(0, 1, n_events)
        conditions = rng.permutation([f"c{k % n_conditions}" for k in range(n_events)])
        events = pd.DataFrame({"onset": onsets.round(2), "duration": 2, "trial_type": conditions})
        events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
        place = np.cumsum(rng.normal(0, 0.01, (n_volumes, 6)), axis=0)
        speed = np.gradient(place, axis=0)
        names = [name + ending for ending in EXPANSIONS for name in MOTION]
        confounds = pd.DataFrame(np.hstack([place, speed, place**2, speed**2]), columns=names)
        confounds.to_csv(prepared / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        for ending, image in images(kind, rng).items():
            image.to_filename(prepared / f"{stem}_{ending}")
            sidecar = prepared / f"{stem}_{ending.split('.')[0]}.json"
            sidecar.write_text(json.dumps({"RepetitionTime": tr}))


if __name__ == "__main__":
    folder, kind, *counts = sys.argv[1:]
    write(Path(folder), kind, *map(int, counts))
