"""BoldPrep against whole-array formulas, and the file in which it hands on the data."""

import os
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from support import ROOT, values

from nipype_reml import InputError
from nipype_reml.engine.spatial.smoothing import MaskedGaussian
from nipype_reml.engine.threads import Workers
from nipype_reml.io import binary, spool
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.series import write_series
from nipype_reml.options.fit import Options
from nipype_reml.stages import bold_prep as prepare
from nipype_reml.stages.data.masked_series import read_series
from nipype_reml.stages.data.memory import MB, workers_within_cap
from nipype_reml.stages.data.scheduler_requests import memory_needed

SHAPE = (21, 9, 7)
SIZES = np.array([2.0, 3, 2.5])
RUNS = ["run1.nii.gz", "run2.nii.gz"]


def scipy_smoothed(volume, mask, fwhm):
    sigmas = fwhm / np.sqrt(8 * np.log(2)) / SIZES
    blurred = gaussian_filter(np.where(mask, volume, 0.0), sigmas, mode="constant")
    weights = gaussian_filter(mask.astype(float), sigmas, mode="constant")
    return np.where(mask, blurred / np.where(mask, weights, 1), 0)


@pytest.mark.parametrize("fwhm", [0.1, 3, 8, 300])
def test_smoothing_is_scipys(fwhm):
    rng = np.random.default_rng(0)
    mask = np.pad(rng.random((37, 18, 5)) < 0.7, [(3, 0), (0, 2), (1, 4)])
    volume = np.where(mask, rng.normal(size=mask.shape), np.nan)
    blur = MaskedGaussian(mask, fwhm, SIZES)
    expected = scipy_smoothed(volume, mask, fwhm)
    assert_allclose(blur(volume), expected, atol=1e-13)
    assert_allclose(blur.within(volume.T[mask.T].astype("f4")), expected.T[mask.T], atol=1e-6)
    volume[tuple(np.argwhere(mask)[0])] = np.nan
    assert_allclose(blur(volume), scipy_smoothed(volume, mask, fwhm), atol=1e-13)


def write_runs(dtype="f4"):
    """Returns the runs as stored, and the voxels that have signal in both."""
    rng = np.random.default_rng(1)
    affine = np.diag([*SIZES, 1])
    mask = rng.random(SHAPE) < 0.8
    mask[3:6, 4, 3] = True
    nb.Nifti1Image(mask.astype("u1"), affine).to_filename("mask.nii.gz")
    runs = [rng.normal(rng.uniform(500, 900, (*SHAPE, 1)), 9, (*SHAPE, n)) for n in (70, 131)]
    runs[0][..., 0] *= 2
    runs[0][3, 4, 3] = 700  # constant
    runs[1][4, 4, 3] /= 1000  # faint
    mask[3:5, 4, 3] = False
    for name, run in zip(RUNS, runs, strict=True):
        nb.Nifti1Image(run, affine, dtype=dtype).to_filename(name)
    return [nb.load(name).get_fdata() for name in RUNS], mask


def prepared(folder=".", **changes):
    Path(folder).mkdir(exist_ok=True)
    Path("unsteady.txt").write_text("0\n70\n71\n")
    changes.setdefault("jobs", 1)
    written = prepare.bold_prep(RUNS, ["mask.nii.gz"], "unsteady.txt", out_dir=folder, **changes)
    return written["prepared"]


@pytest.fixture(autouse=True)
def in_small_blocks(monkeypatch):
    """So that little data go through many bands of the temporary file, and many blocks."""
    monkeypatch.setattr(spool, "BLOCK_BYTES", 1 << 17)
    monkeypatch.setattr(prepare, "_CACHED_VALUES", 1 << 12)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("fwhm", [None, 5])
def test_the_prepared_data_are_smoothed_then_scaled(dtype, scale, fwhm):
    runs, mask = write_runs(dtype)
    expected = []
    for run, first_steady in zip(runs, (1, 2), strict=True):
        if fwhm:
            volumes = [scipy_smoothed(run[..., k], mask, fwhm) for k in range(run.shape[3])]
            run = np.stack(volumes, axis=3)
        series = run.transpose(2, 1, 0, 3)[mask.T]
        mean = series[:, first_steady:].mean(axis=1, keepdims=True)
        expected.append(100 * series / mean if scale else series)
    with np.load(prepared(smoothing=fwhm, scale=scale)) as stored:
        assert_array_equal(stored["voxels"], np.flatnonzero(mask.T))
        assert_allclose(stored["series"], np.hstack(expected), rtol=3e-7)


def test_threads_change_no_byte_and_each_input_is_inflated_once(monkeypatch):
    write_runs()
    opened = []
    real = binary.open_decompressed
    monkeypatch.setattr(binary, "open_decompressed", lambda p: opened.append(p.name) or real(p))
    alone = prepared("one", smoothing=5)
    assert [name for name in opened if name in RUNS] == RUNS
    assert prepared("three", smoothing=5, jobs=3).read_bytes() == alone.read_bytes()
    assert sorted(os.listdir("three")) == ["brain.nii.gz", "mean.nii.gz", "prepared.npz"]


def test_a_damaged_input_is_named_and_nothing_is_left():
    write_runs()
    content = bytearray(Path(RUNS[1]).read_bytes())
    content[-6] ^= 1  # in gzip's checksum
    Path(RUNS[1]).write_bytes(content)
    with pytest.raises(InputError, match="run2.nii.gz: the compressed data are damaged"):
        prepared("out", jobs=2)
    assert os.listdir("out") == []


def test_a_cap_limits_the_threads_and_the_stage_asks_for_no_room_for_series():
    write_runs()
    caps = (None, 400 * MB, MB)
    threads = [workers_within_cap(Options(jobs=8, maxmem=cap), 100 * MB, 0).jobs for cap in caps]
    assert threads == [8, 2, 1]
    assert memory_needed(prepare.STAGE, {"bold": RUNS}) == memory_needed(prepare.STAGE, {})


VOXELS = np.arange(5, 4005, 2)
KEPT = np.arange(1, 100)


@pytest.fixture
def stored():
    series = np.random.default_rng(2).normal(size=(2000, 101)).astype("f4")
    series[3, 0] = np.nan  # censored
    series[4, 50] = np.inf
    series[1900, KEPT] = 0
    series[1901, 1] = 0
    with open("series.npz", "wb") as file:
        write_series(file, Space("surface", (5000, 1, 1)), VOXELS, 101, np.split(series, [7, 900]))
    return series


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("rows", [np.arange(2000), np.arange(10, 90), np.arange(0, 2000, 4)])
def test_stored_series_are_read_back(stored, rows, in_memory):
    series = read_series(open_dataset("series.npz"), VOXELS[rows], KEPT, in_memory, Workers(1))
    assert_array_equal(series.finite, rows != 4)
    assert_array_equal(series.nonzero, rows != 1900)
    piece = series.piece(slice(2, None)).values
    assert_array_equal(piece, stored[rows[2:]])
    assert piece.flags.aligned
    assert piece.flags.owndata == (not in_memory or len(rows) == 500)
    series.keep(rows % 3 > 0)
    assert_array_equal(series.piece(slice(None)).values, stored[rows[rows % 3 > 0]])


def test_stored_series_are_a_dataset_like_any_other(stored):
    def read(name, voxels):
        series = read_series(open_dataset(name), np.array(voxels), KEPT[:1], True, Workers(1))
        return series.piece(slice(None)).values

    assert_array_equal(read("series.npz", [5, 6, 4999]), [stored[0], *np.zeros((2, 101))])
    assert_array_equal(read("series.npz[9,2]", [7]), [stored[1, [9, 2]]])
    assert_array_equal(read("series.npz<0..99>", [7]), [np.maximum(stored[1], 0)])


@pytest.mark.parametrize("voxels", [VOXELS[:9], np.arange(9)])
@pytest.mark.parametrize("fault", ["truncated", "damaged"])
def test_faulty_stored_series_are_refused(stored, fault, voxels):
    content = bytearray(Path("series.npz").read_bytes())
    content[-5000] ^= 1
    Path("series.npz").write_bytes(content[:-9000] if fault == "truncated" else content)
    with pytest.raises(InputError, match=f"series.npz: .*{fault}"):
        read_series(open_dataset("series.npz"), voxels, KEPT, True, Workers(1))


def test_series_stored_in_version_1_still_open():
    source = ROOT / "tests/stored/v1/bold.nii.gz"
    whole = values(source)
    voxels = np.flatnonzero(whole.any(axis=1))[::5]
    expected = np.zeros(whole.shape, np.float32)
    expected[voxels] = whole[voxels]
    dataset = open_dataset(str(ROOT / "tests/stored/v1-series/prepared.npz"))
    assert_array_equal(np.transpose([dataset.volume(k) for k in range(len(dataset))]), expected)
    assert_allclose(dataset.space.affine, nb.load(source).affine)
