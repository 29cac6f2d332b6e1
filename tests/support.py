"""What several test modules use."""

import html
import os
import re
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import nibabel as nb
import numpy as np
import pytest
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
needs_tfce = pytest.mark.skipif(
    not find_spec("tfce"), reason="tfce is absent: from Python 3.14 on, it needs a compiler"
)
COMMAND = [sys.executable, "-m", "nipype_reml"]
BASE = "-input bold.nii.gz -mask mask.nii.gz -matrix design.xmat.1D"


class Finished(NamedTuple):
    status: int
    out: str
    err: str


class Problem(NamedTuple):
    """Arrays for `nipype_reml.fit`: two runs, with censoring."""

    data: np.ndarray
    design: np.ndarray
    keep: np.ndarray
    run_starts: tuple

    @property
    def timing(self):
        return {"keep": self.keep, "run_starts": self.run_starts}

    @property
    def y(self):
        return self.data[self.keep]

    @property
    def x(self):
        return self.design[self.keep]


def make_problem(seed=0, voxels=24, lengths=(60, 45), a=0.55, b=-0.1):
    from scipy.linalg import block_diag

    from nipype_reml.simulate import arma_noise

    rng, n = np.random.default_rng(seed), sum(lengths)
    baselines = block_diag(*(np.vander(np.linspace(-1, 1, length), 2) for length in lengths))
    design = np.hstack([baselines, rng.normal(size=(n, 3)).cumsum(axis=0) / 3])
    noise = np.vstack([arma_noise(length, np.full(voxels, a), b, rng) for length in lengths])
    data = 50 + design @ rng.normal(size=(design.shape[1], voxels)) + noise
    keep = np.setdiff1d(np.arange(n), [0, 7, 8, 9, 30, lengths[0] - 1, n - 4])
    return Problem(data, design, keep, tuple(np.cumsum([0, *lengths[:-1]]).tolist()))


def needs_version(package, least):
    """Skips a test whose oracle or fixture is not valid with an older release of a library."""
    is_older = Version(version(package)) < Version(least)
    return pytest.mark.skipif(is_older, reason=f"it needs {package} {least} or later")


def flipped(image):
    """The same image, stored with its first axis reversed."""
    return image.as_reoriented([[0, -1], [1, 1], [2, 1]])


def values(path):
    """Voxels × volumes, as nibabel reads them."""
    image = nb.load(path)
    if isinstance(image, nb.GiftiImage):
        return np.column_stack([array.data for array in image.darrays])
    if isinstance(image, nb.Cifti2Image):
        return image.get_fdata().T
    return np.asarray(image.dataobj, float).reshape(np.prod(image.shape[:3]), -1, order="F")


def attribute(path, name):
    """The text of one AFNI attribute of a NIfTI file, or None."""
    text = nb.load(path).header.extensions[0].content.decode()
    found = re.search(rf'atr_name="{name}" >(.*?)</AFNI_atr>', text, re.S)
    return found and html.unescape(found[1].strip().strip('"'))


def by_label(path):
    return dict(zip(attribute(path, "BRICK_LABS").split("~"), values(path).T, strict=True))


def save_like(path, array, like="bold.nii.gz", affine=None):
    image = nb.Nifti1Image(
        array, nb.load(like).affine if affine is None else affine, dtype=array.dtype
    )
    image.to_filename(path)
    return image


def bold_array():
    return np.asarray(nb.load("bold.nii.gz").dataobj, np.float32)


def inside():
    return values("mask.nii.gz")[:, 0] > 0


def spawn(arguments, prelude="", **more):
    """Run remlfit in a process of its own, after some Python that arranges a fault."""
    code = f"import sys\n{prelude}\nfrom nipype_reml.cli.remlfit import main\nsys.exit(main())"
    command = [sys.executable, "-c", code, *arguments.split()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **more)


def listing():
    return sorted(os.listdir())


def stages_computed(err):
    return set(re.findall(r"(\w+)(?: \(\w+\))*: computed", err))
