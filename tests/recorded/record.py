"""Record what AFNI's 3dREMLfit, which must be on PATH, answers to the calls in cases.toml."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

from nipype_reml.simulate import arma_noise, simulate_example

FOLDER = Path(__file__).resolve().parent
INPUTS = FOLDER / "inputs"
EXPECTED = FOLDER / "expected"
CASES = tomllib.loads((FOLDER / "cases.toml").read_text())

EXPERIMENT = {"seed": 12, "run_lengths": (50, 42), "n_censored": 5}


def command_line(case):
    """The arguments of a case with its outputs, for 3dREMLfit and remlfit alike."""
    outputs = [f"-{flag} {flag}.nii.gz" for flag in case["outputs"]]
    return " ".join([case["arguments"], *outputs])


def write_small_brain(rng):
    """The simulator's example, and the files for -ABfile, -addbase, -slibase and -dsort."""
    example = simulate_example(shape=(8, 9, 6), **EXPERIMENT)
    paths = example.write(INPUTS)
    paths["active"].unlink()
    brain = example.brain
    n_slices, n_volumes = example.bold.shape[2:]

    # The true (a, b) lie between the points of the grid, so they must be snapped to it.
    true_ab = np.stack([brain.a, brain.b], axis=3).astype(np.float32)
    brain.image(true_ab).to_filename(INPUTS / "ab.nii.gz")

    # Every added regressor has a mean, so that it matters whether that is removed.
    for name, n_columns in (("addbase", 3), ("slibase", 2 * n_slices)):
        columns = 2 + arma_noise(n_volumes, np.full(n_columns, 0.8), 0, rng)
        np.savetxt(INPUTS / f"{name}.1D", columns, fmt="%.3f")
    voxelwise = 50 + 10 * arma_noise(n_volumes, brain.a, 0, rng)
    voxelwise = np.rint(np.moveaxis(voxelwise, 0, 3) * brain.mask[..., None]).astype(np.int16)
    brain.image(voxelwise, example.design.tr).to_filename(INPUTS / "dsort.nii.gz")
    return example.design


def write_head(design, rng):
    """A larger brain with many true effects, for FDR curves, in a background, for -automask."""
    brain = simulate_example(shape=(14, 16, 11), **EXPERIMENT).brain
    shape = brain.mask.shape
    timeline = design.timeline

    # From barely detectable to so strong that p reaches its floor, where the voxels tie.
    responds = rng.random((2, *shape)) < np.reshape([0.3, 0.7], (2, 1, 1, 1))
    effects = rng.lognormal(np.log(20), 0.8, (2, *shape)) * responds * brain.mask
    responses = np.zeros((timeline.n_volumes, 2))
    responses[timeline.kept] = design.matrix[:, -2:]

    # Uneven brightness, with dark holes inside and bright specks outside.
    bright = brain.mask ^ (rng.random(shape) < 0.04)
    shading = np.linspace(0.5, 1.3, shape[1])[:, None]
    baseline = np.where(bright, 1000, 80) * shading * rng.lognormal(0, 0.2, shape)
    noise = 10 * arma_noise(timeline.n_volumes, brain.a, brain.b, rng)
    bold = baseline + np.tensordot(responses, effects, axes=1) + noise
    bold = np.rint(np.moveaxis(bold, 0, 3)).astype(np.int16)
    brain.image(bold, design.tr).to_filename(INPUTS / "head.nii.gz")
    brain.image(brain.mask.astype(np.uint8)).to_filename(INPUTS / "head_mask.nii.gz")


def record(name, case):
    """Run one case in a copy of the inputs, and keep its outputs as AFNI wrote them."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(INPUTS, scratch, dirs_exist_ok=True)
        # No personal AFNI settings, and no user or host name in the headers' history.
        environment = {key: text for key, text in os.environ.items() if not key.startswith("AFNI_")}
        environment.update(HOME=scratch, AFNI_HISTORY_NAME="nipype-reml")
        command = ["3dREMLfit", *shlex.split(command_line(case))]
        subprocess.run(command, cwd=scratch, env=environment, check=True)
        shutil.rmtree(EXPECTED / name, ignore_errors=True)
        (EXPECTED / name).mkdir(parents=True)
        for flag in case["outputs"]:
            shutil.copy(Path(scratch, f"{flag}.nii.gz"), EXPECTED / name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--case", choices=CASES, help="record this case alone")
    choice.add_argument("--simulate", action="store_true", help="first replace the inputs")
    arguments = parser.parse_args()
    if not shutil.which("3dREMLfit"):
        sys.exit("3dREMLfit is not on PATH")
    if arguments.simulate:
        rng = np.random.default_rng(0)
        design = write_small_brain(rng)
        write_head(design, rng)
    for name, case in CASES.items():
        if arguments.case in (None, name):
            record(name, case)


if __name__ == "__main__":
    main()
