"""Record SPM's results for tests/spm_cases.py and spm_group_cases.py, through Nipype's own nodes.

    python tests/recorded/record_spm.py [CASE ...]

Nipype must find MATLAB and SPM12. The inputs are simulated only if they are absent.
"""

import re
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import spm_group_cases
from spm_cases import CASES, FOLDER, RUNS, run_case


def simulate():
    """Voxels of all brightnesses, a constant and an empty one, and a mask on a flipped grid."""
    rng = np.random.default_rng(0)
    brightness = rng.uniform(20, 1000, (5, 6, 4, 1))
    affine = np.diag([3.0, 3, 3, 1])
    for path, count, gain in zip(RUNS, (60, 50), (1.0, 1.7), strict=True):
        series = brightness * (1 + rng.normal(0, 0.01, count)) + rng.normal(0, 9, (5, 6, 4, count))
        series[0, 0, 0] = 0
        series[2, 2, 2] = 900
        nb.Nifti1Image(np.rint(gain * series).astype("i2"), affine).to_filename(path)
    finer = np.array([[-2.2, 0, 0, 11.5], [0, 2.2, 0, 0.4], [0, 0, 2.2, -0.3], [0, 0, 0, 1]])
    mask = (rng.random((6, 7, 5)) < 0.7).astype("u1")
    nb.Nifti1Image(mask, finer).to_filename(FOLDER / "mask.nii")


def simulate_smooth():
    """Smooth noise with two blobs, in 22 subjects and in a run of 70 volumes. Units are 1/100."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(1)
    shape = (12, 14, 10)
    x, y, z = np.indices(shape)
    blobs = 2.2 * np.exp(-((x - 3) ** 2 + (y - 4) ** 2 + (z - 4) ** 2) / 9)
    blobs += 1.5 * np.exp(-((x - 9) ** 2 + (y - 10) ** 2 + (z - 6) ** 2) / 4)

    def noise(count):
        fields = gaussian_filter(rng.normal(size=(count, *shape)), (0, 1.5, 1.2, 1), mode="wrap")
        return fields / fields.std()

    subjects = blobs + noise(22) * np.repeat([0.7, 1.3], [12, 10])[:, None, None, None]
    block = np.roll(np.arange(70) % 20 < 10, 3)
    run = 100 + noise(70) + block[:, None, None, None] * blobs / 2
    arrays = {"subjects": subjects, "run": np.moveaxis(run, 0, -1)}
    hundredths = {name: np.rint(100 * values).astype("i2") for name, values in arrays.items()}
    np.savez_compressed(spm_group_cases.INPUTS, **hundredths)


def record_random_fields():
    """SPM's family-wise heights, and its p of a cluster of 1.5 resels above p = 0.001."""
    from nipype.interfaces.matlab import MatlabCommand

    script = []
    for statistic, dof, resels, n_voxels in spm_group_cases.FIELDS:
        field = f"{dof}, '{statistic}', {resels}, 1"
        script += [
            f"[P, p] = spm_P_RF(1, 1.5, spm_u(0.001, {dof}, '{statistic}'), {field});",
            f"fprintf('recorded %.12g %.12g\\n', spm_uc(0.05, {field}, {n_voxels}), p);",
        ]
    printed = MatlabCommand(script="\n".join(script)).run().runtime.stdout
    rows = re.findall(r"recorded (\S+) (\S+)", printed)
    return {"height_and_p": np.array(rows, float)}


def main():
    from nipype.interfaces import spm

    if not Path(RUNS[0]).exists():
        simulate()
    if not spm_group_cases.INPUTS.exists():
        simulate_smooth()
    recorders = {name: partial(run_case, spm, name) for name in CASES}
    recorders |= {
        name: partial(spm_group_cases.run_case, spm, name) for name in spm_group_cases.CASES
    }
    recorders["random_fields"] = record_random_fields
    for name in sys.argv[1:] or recorders:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            np.savez_compressed(FOLDER / f"{name}.npz", **recorders[name]())


if __name__ == "__main__":
    main()
