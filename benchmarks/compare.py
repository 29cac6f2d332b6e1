"""Facts about a benchmark's files, found in a process apart from the one that measures memory."""

import sys
from pathlib import Path

import nibabel as nb
import numpy as np


def values(path):
    return np.asarray(nb.load(path).dataobj).squeeze()


def ab(mask, one, other):
    first, second = (values(Path(f, "var.nii"))[values(mask) > 0][:, :2] for f in (one, other))
    return f"same (a, b) in {np.isclose(first, second, atol=1e-4).all(axis=1).mean():.3%}"


def same(one, other):
    equal = all(
        np.array_equal(values(path), values(Path(other, path.name))) for path in Path(one).iterdir()
    )
    return "identical results" if equal else "results DIFFER"


def size(folder):
    """Megabytes of masked data as float32."""
    volumes = nb.load(Path(folder, "bold.nii")).shape[3]
    return 4e-6 * volumes * np.count_nonzero(values(Path(folder, "mask.nii")))


if __name__ == "__main__":
    print({"ab": ab, "same": same, "size": size}[sys.argv[1]](*sys.argv[2:]))
