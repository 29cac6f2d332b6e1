"""The Dockerfile's image runs both levels. It takes minutes, so it runs only on request."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, values

from nipype_reml.simulate import write_bids

MOST_NEAR_TIES = 2  # in a subject's 2,432 voxels: the search must agree in 99.9% of them

pytestmark = pytest.mark.skipif(
    not os.environ.get("TEST_CONTAINER"),
    reason="set TEST_CONTAINER=1, as root, with buildah and debootstrap",
)


def container(*arguments):
    script = Path(__file__).with_name("container.sh")
    finished = subprocess.run(["bash", script, *arguments], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr[-3000:]
    return finished


def assert_same_maps(folder, expected_folder, voxels=...):
    maps = list(expected_folder.glob("*_statmap.nii.gz"))
    assert maps
    for path in maps:
        found, expected = values(folder / path.name)[voxels], values(path)[voxels]
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=path.name)


def noise_parameters(folder):
    """A subject's a and b: voxels × 2."""
    return np.hstack([values(next(folder.glob(f"*_stat-{name}_statmap.nii.gz"))) for name in "ab"])


def test_both_levels_run_as_any_user_with_a_read_only_root_and_no_home(remlfit_bids, tmp_path):
    subjects = ["01", "02", "03", "04", "05"]
    write_bids("study", subjects=subjects, run_lengths=(80,))
    Path("out").mkdir()
    Path("out").chmod(0o777)
    image = json.loads(container(tmp_path, "build", ROOT).stdout)["OCIv1"]["config"]
    assert "/tmp" in image["Volumes"]

    def run_inside_and_outside(level, outside_folder):
        options = f"{level} --contrast d=face-house --smoothing 6 --quiet --derivatives"
        line = f"/data /out {options} /data/derivatives/fmriprep"
        said = container(tmp_path, "run", *image["Env"], *image["Entrypoint"], *line.split()).stderr
        outside = remlfit_bids(f"study {outside_folder} {options} study/derivatives/fmriprep")
        assert said == outside.err

    # The two may use different BLAS kernels. Where two (a, b) all but tie, that can change which
    # is chosen, so the maps are compared in the voxels that have the same (a, b).
    run_inside_and_outside("participant", "subjects")
    for subject in subjects:
        inside, outside = (Path(root, f"sub-{subject}", "func") for root in ("out", "subjects"))
        same_ab = (noise_parameters(inside) == noise_parameters(outside)).all(axis=1)
        assert np.count_nonzero(~same_ab) <= MOST_NEAR_TIES
        assert_same_maps(inside, outside, same_ab)

    # Both group levels start from the container's maps, so they must agree in every voxel.
    shutil.copytree("out", "group")
    run_inside_and_outside("group --permutations 100 --tfce", "group")
    assert_same_maps(Path("out/group"), Path("group/group"))
    assert Path("out/group.html").stat().st_uid == 54321
