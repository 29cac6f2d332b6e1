"""Against AFNI's own programs, where they are on PATH."""

import shlex
import shutil
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import BASE, bold_array, by_label, inside, save_like, values

from nipype_reml.design.responses import Response

PROGRAMS = ("3dREMLfit", "3dDeconvolve", "3dinfo", "3dcalc", "fdrval")
pytestmark = pytest.mark.skipif(not all(map(shutil.which, PROGRAMS)), reason="AFNI is not on PATH")


def afni(line):
    """Run an AFNI program, and return what it prints."""
    finished = subprocess.run(shlex.split(line), capture_output=True, text=True, check=True)
    return finished.stdout.strip()


@pytest.mark.parametrize(
    ("prefix", "ending", "bucket_file"),
    [("{}", "+orig", "ours+orig.HEAD"), ("{}.nii.gz", "", "ours.nii.gz")],
)
def test_afni_reads_what_we_write(remlfit, prefix, ending, bucket_file):
    affine = nb.load("bold.nii.gz").affine[:, [1, 0, 2, 3]] * [-1, 1, 1, 1]
    affine[:3, :3] = Rotation.from_euler("x", 12, degrees=True).as_matrix() @ affine[:3, :3]
    image = nb.Nifti1Image(bold_array(), affine)
    image.header.set_zooms((4, 4, 4, 2))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename("oblique.nii")
    line = "-input oblique.nii -matrix design.xmat.1D -tout -fout -rout"
    ours = prefix.format("ours")
    theirs = prefix.format("theirs")
    our_series = prefix.format("our_series")
    their_series = prefix.format("their_series")
    remlfit(f"{line} -Rbuck {ours} -Rerrts {our_series}")
    afni(f"3dREMLfit {line} -Rbuck {theirs} -Rerrts {their_series}")
    describe = "3dinfo -label -orient -n4 -d3 -o3 -obliquity -space -tr -nt"
    for our_name, their_name in ((ours, theirs), (our_series, their_series)):
        assert afni(f"{describe} {our_name}{ending}") == afni(f"{describe} {their_name}{ending}")
    assert "statcode = fitt;  statpar = 109" in afni(f"3dinfo -verb {ours}{ending}")
    assert "nipype-reml" in afni(f"3dinfo -history {ours}{ending}")
    for volume, threshold in ((1, 5), (3, 2.5), (3, 4), (4, 0.1)):
        q = [float(afni(f"fdrval {name}{ending} {volume} {threshold}")) for name in (ours, theirs)]
        assert_allclose(*q, rtol=0.03)
    afni(f"3dcalc -a '{ours}{ending}[face#0_Tstat]' -expr a -prefix picked.nii")
    assert_array_equal(values("picked.nii")[:, 0], values(bucket_file)[:, 3])


def test_each_accepts_the_others_rvar(remlfit):
    remlfit(f"{BASE} -Grid 4 -MAXa 0.7 -Rvar ours -Rbeta expected.nii")
    afni(f"3dREMLfit {BASE} -Grid 4 -MAXa 0.7 -Rvar theirs.nii")
    afni(f"3dREMLfit {BASE} -ABfile ours+orig -Rbeta by_them.nii")
    remlfit(f"{BASE} -ABfile theirs.nii -Rbeta by_us.nii")
    assert_allclose(values("by_them.nii"), values("by_us.nii"), rtol=1e-5, atol=1e-5)
    assert_allclose(values("by_them.nii"), values("expected.nii"), atol=2e-3)
    assert_allclose(
        by_label("theirs.nii")["LjungBox"][inside()],
        values("ours+orig.HEAD")[inside(), 5],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "shape", [(20, 22, 18), (40, 36, 33), (100, 30, 20), (64, 64, 1), (30, 30, 3), (170, 24, 40)]
)
@pytest.mark.parametrize("seed", range(2))
def test_automask_voxel_for_voxel(remlfit, shape, seed):
    rng = np.random.default_rng(seed)
    axes = [np.linspace(-1, 1, length + 2)[1:-1] for length in shape]
    radius = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    roughness = ndimage.gaussian_filter(rng.normal(size=shape), 1.2)
    in_head = radius + 0.22 * roughness / roughness.std() < 0.75
    shading = np.linspace(0.5, 1.3, shape[1])[:, None]
    baseline = np.where(in_head, 700, 40) * shading * rng.lognormal(0, 0.3, shape)
    series = baseline[..., None] + rng.normal(0, 9, (*shape, 10))
    save_like("head.nii", series.astype("f4"))
    line = "-input head.nii -automask -polort 0 -Obeta"
    remlfit(f"{line} ours.nii")
    afni(f"3dREMLfit {line} theirs.nii")
    assert_array_equal(values("ours.nii") != 0, values("theirs.nii") != 0)


@pytest.mark.parametrize(
    "model",
    [
        "BLOCK(7,1)",
        "BLOCK(3.5,2)",
        "BLOCK(10)",
        "GAM",
        "GAM(6,0.9)",
        "TENT(0,14,8)",
        "TENT(-2,10,5)",
    ],
)
def test_response_models_are_3ddeconvolves(here, model):
    onsets = np.array([4.0, 21.3, 27.9, 70.45])
    Path("times.1D").write_text(" ".join(map(str, onsets)))
    afni(
        f"3dDeconvolve -nodata 70 1.5 -polort -1 -local_times -num_stimts 1 "
        f"-stim_times 1 times.1D {model} -x1D X.xmat.1D -x1D_stop"
    )
    ours = Response.named(model).regressors(
        onsets, 0 * onsets, np.ones(4), 1.5 * np.arange(70), 1.5
    )
    assert_allclose(ours, np.loadtxt("X.xmat.1D", ndmin=2), atol=2e-4)
