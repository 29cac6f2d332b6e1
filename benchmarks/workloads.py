"""The benchmarks' inputs, made with the generator in the shared folder.

    workloads.py SHARED NAME FOLDER

A child inherits its parent's peak memory, so the data is made in a process of its own.
"""

import gzip
import importlib
import shutil
import sys
from pathlib import Path

import nibabel as nb
import numpy as np

GRID = (64, 76, 64)
# grid, voxels in the mask, runs, volumes per run, TR, stimuli, confounds per run, polort
OURS = {
    "trials": (GRID, 70_000, 4, 500, 1.0, 300, 6, 3),
    "small": ((30, 35, 30), 14_000, 3, 150, 2.0, 4, 6, 3),
    "voxels-x10": (GRID, 140_000, 3, 150, 2.0, 4, 6, 3),
    "volumes-x10": ((30, 35, 30), 14_000, 3, 1500, 2.0, 4, 6, 3),
    "huge": ((128, 128, 112), 300_000, 4, 300, 1.0, 4, 6, 3),
}


def single_trials(design):
    """The generator's design with one event in each stimulus column."""

    def made(rng, runs, length, tr, stimuli, confounds, polort):
        matrix, labels, first = design(rng, runs, length, tr, stimuli, confounds, polort)
        t = np.arange(0, 32, tr)
        response = np.exp(-t) * (t**5 / 120 - t**15 / 6 / 1307674368000)
        each = stimuli // runs
        for trial in range(stimuli):
            onset = trial % each * (length - 20) // each + rng.integers(3)
            column = np.zeros((runs, length))
            shown = response[: length - onset] / response.max()
            column[trial // each, onset : onset + len(shown)] = shown
            matrix[:, first + trial] = column.ravel()
        return matrix, labels, first

    return made


def add_variants(folder):
    """What the jobs with -dsort, -slibase and gzip read."""
    rng, bold = np.random.default_rng(2), nb.load(folder / "bold.nii")
    inside = np.asarray(nb.load(folder / "mask.nii").dataobj) > 0
    own = np.zeros(bold.shape, np.float32, order="F")
    own[inside] = rng.standard_normal((inside.sum(), bold.shape[3]), np.float32)
    nb.Nifti1Image(own, bold.affine, bold.header).to_filename(folder / "dsort.nii")
    np.savetxt(folder / "slices.1D", rng.normal(size=(bold.shape[3], 8 * bold.shape[2])), "%.6f")
    with (
        open(folder / "bold.nii", "rb") as plain,
        gzip.open(folder / "bold.nii.gz", "wb", compresslevel=6) as packed,
    ):
        shutil.copyfileobj(plain, packed)


def add_thinned_masks(folder):
    """Every n-th voxel of the mask, for a peer that would take too long on all."""
    image = nb.load(folder / "mask.nii")
    inside = np.flatnonzero(image.dataobj)
    for step in (10, 50, len(inside)):
        kept = np.zeros(image.shape, np.uint8)
        kept.flat[inside[::step]] = 1
        name = "one" if step == len(inside) else step
        nb.Nifti1Image(kept, image.affine).to_filename(folder / f"mask-{name}.nii")


def main(shared, name, folder):
    sys.path.insert(0, str(Path(shared, "bench")))
    generator = importlib.import_module("workload")
    generator.WORKLOADS.update(OURS)
    if name == "trials":
        generator.design = single_trials(generator.design)
    sys.argv[1:] = [name, folder]
    generator.main()
    if name == "typical":
        add_variants(Path(folder))
    add_thinned_masks(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
