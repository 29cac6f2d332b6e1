"""Record 3dDeconvolve's response curves and 3dLSS's trials, in stimuli/. Both must be on PATH."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nb
import numpy as np

FOLDER = Path(__file__).resolve().parent / "stimuli"
N_VOLUMES = 130
STEP = 0.7
FORMULAS = [
    "TENT(-2,10,4)",
    "TENTzero(0,12,5)",
    "CSPLIN(0,13,5)",
    "CSPLINzero(0,15,6)",
    "SPMG1",
    "SPMG2",
    "SPMG3",
    "SPMG3(4)",
    "GAM",
    "GAM(6,0.8)",
    "GAM(8.6,0.547,3)",
    "BLOCK(5,1)",
    "BLOCK(3)",
    "BLOCK5(4,2)",
    "POLY(0,11,3)",
    "SIN(1,14,3)",
]


def onsets(rng, count):
    times = np.sort(rng.uniform(0, 1.9 * N_VOLUMES, count))
    return "1D: " + " ".join(f"{time:.1f}" for time in times)


def curves(rng, run):
    """Stimulus 1 is in the baseline, so the numbers are not those of StimLabels."""
    arguments = ["-stim_file", "1", "1D: 60@0 10@1 60@0", "-stim_base", "1"]
    for number, formula in enumerate(FORMULAS, 2):
        arguments += ["-stim_times", str(number), onsets(rng, 9), formula]
        arguments += ["-stim_label", str(number), f"s{number}"]
        for kind in ("iresp", "sresp"):
            arguments += [f"-{kind}", str(number), f"{kind}{number}.nii"]
    run("curves", len(FORMULAS) + 1, [*arguments, "-TR_times", str(STEP)])


def trials(rng, run):
    arguments = ["-stim_times", "1", onsets(rng, 8), "GAM", "-stim_label", "1", "cue"]
    arguments += ["-stim_times_IM", "2", onsets(rng, 20), "BLOCK(2,1)", "-stim_label", "2", "trial"]
    run("trials", 2, arguments)


def main():
    rng = np.random.default_rng(0)
    FOLDER.mkdir(exist_ok=True)
    image = nb.Nifti1Image(rng.integers(900, 1100, (2, 2, 2, N_VOLUMES), np.int16), np.eye(4))
    image.header.set_zooms((1, 1, 1, 2))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(FOLDER / "bold.nii.gz")
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(FOLDER / "bold.nii.gz", scratch)
        environment = {key: text for key, text in os.environ.items() if not key.startswith("AFNI_")}
        environment.update(HOME=scratch, AFNI_HISTORY_NAME="nipype-reml")

        def call(*command):
            subprocess.run(command, cwd=scratch, env=environment, check=True)

        def run(name, n_stimuli, arguments):
            common = "-input bold.nii.gz -polort 1 -float -GOFORIT 99 -CENSORTR 7 40..42 -nobucket"
            matrix = f"{name}.xmat.1D"
            call(
                "3dDeconvolve",
                *common.split(),
                "-x1D",
                matrix,
                "-num_stimts",
                str(n_stimuli),
                *arguments,
            )
            shutil.copy(Path(scratch, matrix), FOLDER)

        curves(rng, run)
        trials(rng, run)
        call(*["3dLSS", "-input", "bold.nii.gz", "-matrix", "trials.xmat.1D", "-prefix", "lss.nii"])
        outputs = {
            path.stem: nb.load(path).get_fdata(dtype="f4") for path in Path(scratch).glob("*.nii")
        }
        np.savez_compressed(FOLDER / "expected.npz", **outputs)


if __name__ == "__main__":
    main()
