"""Record SPM's results for tests/spm_cases.py, through Nipype's own interfaces.

    python tests/recorded/record_spm.py [CASE ...]

Nipype must find MATLAB and SPM12. The inputs are simulated only if they are absent.
"""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import nibabel as nb
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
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


def main():
    from nipype.interfaces import spm

    if not Path(RUNS[0]).exists():
        simulate()
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            np.savez_compressed(FOLDER / f"{name}.npz", **run_case(spm, name))


if __name__ == "__main__":
    main()
