"""NIfTI as its standard reads it, and which grids and lists of nodes count as the same."""

import gzip
import shutil
import struct
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.gifti import GiftiDataArray
from numpy.testing import assert_allclose, assert_array_equal
from support import values

from nipype_reml.errors import InputError
from nipype_reml.io.grids import match
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.masks import read_mask
from nipype_reml.stages.bold_prep import bold_prep

DATA = np.random.default_rng(0).integers(50, 150, (6, 5, 4, 30)).astype("i2")
FLAT = DATA.reshape(-1, 30, order="F").T
MASK = (np.random.default_rng(1).random(DATA.shape[:3]) < 0.5).astype("u1")
GRID = nb.affines.from_matvec(np.diag([2.5, 3, 3.5]), [-11, -14, -7])


def tilted(degrees, about_centre=False):
    turn = nb.affines.from_matvec(nb.eulerangles.euler2mat(0, 0, np.radians(degrees)))
    pivot = nb.affines.apply_affine(GRID, [2.5, 2, 1.5] if about_centre else [0, 0, 0])
    to_pivot = nb.affines.from_matvec(np.eye(3), pivot)
    return to_pivot @ turn @ np.linalg.inv(to_pivot) @ GRID


def save(path, array=DATA, affine=GRID, code=1, unit="mm"):
    image = nb.Nifti1Image(array, affine)
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return bytearray(Path(path).read_bytes())


@pytest.mark.parametrize(
    ("offset", "start"), [(0, 352), (348, 352), (-16, 352), (352, 352), (357, 357), (1000.5, 1000)]
)
def test_an_offset_is_at_least_the_headers_size(here, offset, start):
    raw = save("in.nii")
    struct.pack_into("<f", raw, 108, offset)
    Path("in.nii").write_bytes(raw[:352] + bytes(start - 352) + raw[352:])
    assert_array_equal(open_dataset("in.nii").array(), FLAT)


@pytest.mark.parametrize(
    ("stored", "meant"),
    [
        ((0, 7), (1, 0)),
        ((np.nan, np.nan), (1, 0)),
        ((np.inf, 3), (1, 0)),
        ((2, np.nan), (2, 0)),
        ((-0.5, 3), (-0.5, 3)),
    ],
)
def test_a_scaling_counts_only_as_far_as_it_is_a_number(here, stored, meant):
    raw = save("in.nii")
    struct.pack_into("<2f", raw, 112, *stored)
    Path("in.nii").write_bytes(raw)
    assert_array_equal(open_dataset("in.nii").array(), meant[0] * FLAT + meant[1])


@pytest.mark.parametrize("header", ["x.hdr", "x.hdr.gz"])
@pytest.mark.parametrize("image", ["x.img", "x.img.gz"])
@pytest.mark.parametrize("kind", [nb.Nifti1Pair, nb.Nifti2Pair])
def test_either_half_of_a_pair_may_be_compressed_and_may_name_it(here, header, image, kind):
    kind(DATA, GRID).to_filename("plain.img")
    for name in (header, image):
        content = Path("plain" + name[1:5]).read_bytes()
        Path(name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    for name in (header, image):
        assert_array_equal(open_dataset(name).array(), FLAT)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3), ("unknown", 1)])
def test_sizes_are_converted_to_millimetres(remlfit, unit, per_mm):
    in_unit = np.diag([per_mm] * 3 + [1]) @ GRID
    save("mm.nii")
    save("other.nii", affine=in_unit, unit=unit)
    save("mask.nii", MASK)
    line = "-polort 1 -mask mask.nii -Mfilt 3.2"
    remlfit(f"-input mm.nii {line} -Rvar expected.nii")
    assert "warning" not in remlfit(f"-input other.nii {line} -Rvar brik -Rbeta b.nii").err
    assert_allclose(nb.load("brik+orig.HEAD").affine, GRID, atol=1e-4)
    assert_array_equal(values("brik+orig.HEAD"), values("expected.nii"))
    assert nb.load("b.nii").header.get_xyzt_units()[0] == unit
    assert_allclose(nb.load("b.nii").affine, in_unit, rtol=1e-6)
    # A mask that nibabel made from the image has its numbers, and no unit.
    nb.Nifti1Image(MASK, in_unit).to_filename("bare.nii")
    mask = read_mask("bare.nii", open_dataset("other.nii").space, "other.nii")
    assert_array_equal(mask, MASK.ravel(order="F"))


def test_without_a_transform_the_indices_are_only_scaled(remlfit):
    save("in.nii", code=0)
    nb.Nifti1Image(MASK, nb.load("in.nii").affine).to_filename("mask.nii")  # mirrored, by nibabel
    assert "lacks a transform" in remlfit("-input in.nii -polort 0 -mask mask.nii -Obeta b").err
    output = nb.load("b+orig.HEAD")
    assert_allclose(output.affine, np.diag([2.5, 3, 3.5, 1]))
    assert_allclose(output.get_fdata()[..., 0], MASK * DATA.mean(axis=3), rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "other", "words"),
    [
        (tilted(14), GRID, "the tilt of 14°"),
        (GRID, tilted(30), "the tilt of 30°"),
        (tilted(14), tilted(15), "tilts differ by 1°"),
    ],
)
def test_a_dropped_or_slightly_different_tilt_gets_a_warning(remlfit, data, other, words):
    save("in.nii", affine=data)
    save("second.nii", affine=other)
    flipped = nb.Nifti1Image(MASK, other).as_reoriented([[1, -1], [0, 1], [2, 1]])
    flipped.to_filename("mask.nii")
    if other is not GRID:  # a flip moves the origin of a tilted grid off the untilted one
        save("mask.nii", MASK, other)
    err = remlfit("-input in.nii second.nii -mask mask.nii -polort 0 -Obeta b.nii").err
    for subject in ("input second.nii", "mask mask.nii"):
        assert any(subject in line and words in line for line in err.splitlines()), err
    assert_allclose(nb.load("b.nii").get_fdata(), MASK * DATA.mean(axis=3), rtol=1e-6)
    assert_allclose(nb.load("b.nii").affine, data, atol=1e-5)


def test_only_a_run_may_be_tilted_about_its_centre(remlfit, refused):
    save("in.nii", affine=tilted(14, about_centre=True))
    save("other.nii", affine=tilted(12, about_centre=True))
    assert "tilts differ by 2°" in remlfit("-input in.nii other.nii -Obeta b.nii").err
    assert_allclose(nb.load("b.nii").get_fdata(), DATA.mean(axis=3), rtol=1e-6)
    refused("-input in.nii -mask other.nii -Obeta c.nii", "rotated by 2°")


@pytest.mark.skipif(not shutil.which("3dresample"), reason="AFNI is not on PATH")
def test_masks_that_afni_made_from_oblique_data(remlfit):
    save("in.nii", affine=tilted(14))
    save("oblique.nii", MASK, tilted(14))
    for command in (
        "3dresample -master in.nii -input oblique.nii -prefix master.nii",
        "3dresample -orient ASL -input oblique.nii -prefix turned",
        "3dcalc -a oblique.nii -expr a -prefix refitted",
        "3drefit -deoblique refitted+orig",
    ):
        subprocess.run(command.split(), check=True, capture_output=True)
    for mask in ("master.nii", "turned+orig", "refitted+orig"):
        remlfit(f"-input in.nii -mask {mask} -polort 0 -Obeta b.nii -overwrite")
        assert_allclose(nb.load("b.nii").get_fdata(), MASK * DATA.mean(axis=3), rtol=1e-6)


@pytest.mark.parametrize(
    ("mask", "affine", "words"),
    [
        (MASK, nb.affines.from_matvec(np.eye(3), [0, 1.2, 0]) @ tilted(10), "is 1.2 mm away"),
        (MASK, tilted(10) @ np.diag([1, 1.1, 1, 1]), "voxels are 1, 1.1, 1 times as long"),
        (MASK, tilted(30), "rotated by 20°"),
        (MASK[1:], tilted(10), "numbers of voxels differ"),
    ],
)
def test_a_refusal_says_what_differs_and_what_to_do(refused, mask, affine, words):
    save("in.nii", affine=tilted(10))
    save("other.nii", mask, affine)
    refused("-input in.nii -mask other.nii -Obeta b.nii", "other.nii", "in.nii", words, "Resample")


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3), st.floats(-20, 20))
def test_any_order_of_axes_is_undone_as_nibabel_does_it(axes, signs, degrees):
    numbers = np.arange(120, dtype="f4").reshape(MASK.shape, order="F")
    other = nb.Nifti1Image(numbers, tilted(degrees)).as_reoriented(list(zip(axes, signs)))  # noqa: B905
    reference = volume_space(MASK.shape, tilted(degrees))
    order, caveat = match(volume_space(other.shape, other.affine), reference, "")
    stored = other.get_fdata().ravel(order="F")
    assert_array_equal(stored if order is None else stored[order], np.arange(120))
    assert not caveat


def save_gifti(path, rows, nodes=None):
    arrays = [] if nodes is None else [GiftiDataArray(np.array(nodes, "i4"), 2002)]
    arrays += [GiftiDataArray(column.astype("f4")) for column in rows.reshape(len(rows), -1).T]
    nb.GiftiImage(darrays=arrays).to_filename(path)


SHUFFLED = np.random.default_rng(0).permutation(120)
CHOSEN = np.flatnonzero(MASK.ravel())


@pytest.mark.parametrize("data_nodes", [None, SHUFFLED, SHUFFLED[:50]])
@pytest.mark.parametrize("mask_nodes", [None, SHUFFLED[::-1], CHOSEN])
def test_masks_and_maps_apply_by_node(remlfit, data_nodes, mask_nodes):
    rows = np.arange(120) if data_nodes is None else data_nodes
    save_gifti("whole.gii", FLAT.T)
    save_gifti("in.gii", FLAT.T[rows], data_nodes)
    save_gifti(
        "mask.gii", MASK.ravel()[slice(None) if mask_nodes is None else mask_nodes], mask_nodes
    )
    remlfit("-input whole.gii -polort 1 -Rvar var.gii")
    remlfit("-input whole.gii -polort 1 -ABfile var.gii -Rbeta expected.gii")
    remlfit("-input in.gii -polort 1 -mask mask.gii -ABfile var.gii -Rbeta b.gii")
    expected = values("expected.gii") * MASK.reshape(-1, 1)
    assert_allclose(values("b.gii")[:, -2:], expected[rows], rtol=1e-5)


def test_regions_may_be_given_for_some_nodes_only(here):
    labels = 1 + np.arange(len(CHOSEN)) % 2
    save_gifti("in.gii", 100 + FLAT.T)
    save_gifti("regions.gii", labels, CHOSEN)
    written = bold_prep(["in.gii"], ["regions.gii"], scale=False, aggregate="mean")
    series = open_dataset(written["prepared"]).array()[:, CHOSEN]
    for label in (1, 2):
        mean = 100 + FLAT[:, CHOSEN[labels == label]].mean(axis=1, keepdims=True)
        assert_allclose(series[:, labels == label] - mean, 0, atol=1e-4)


def test_nodes_that_are_missing_or_repeated_are_refused(refused):
    save_gifti("in.gii", FLAT.T)
    save_gifti("part.gii", FLAT.T[:100], range(100))
    save_gifti("far.gii", np.ones(2), [3, 500])
    save_gifti("twice.gii", np.ones(2), [3, 3])
    save_gifti("small.gii", np.ones(100))
    refused("-input in.gii -dsort part.gii -Obeta b.gii", "part.gii", "lacks 20 nodes")
    refused("-input in.gii -mask far.gii -Obeta b.gii", "far.gii", "node 500")
    refused("-input in.gii -mask twice.gii -Obeta b.gii", "twice.gii", "all different")
    refused("-input in.gii -mask small.gii -Obeta b.gii", "small.gii", "numbers of nodes differ")


def test_rows_of_text_stay_in_the_datas_order():
    data = Space("surface", (3, 1, 1), details={"nodes": [2, 0, 1]})
    assert match(Space("table", (3, 1, 1)), data, "").order is None
    assert match(Space("table", (5, 1, 1)), data, "").order.tolist() == [2, 0, 1]
    with pytest.raises(InputError, match="numbers of nodes differ"):
        match(Space("table", (2, 1, 1)), data, "")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("3dcalc( -a mask.nii.gz -expr step(a) )", "3dcalc( … )"),
        ("jRandomDataset:9,10,6,120", "jRandomDataset"),
        ("filelist:runs.txt", "filelist:"),
    ],
)
@pytest.mark.parametrize("flag", ["-input", "-input bold.nii.gz -mask"])
def test_afnis_computed_datasets_are_named_as_such(refused, flag, name, words):
    assert "no such file" not in refused(f"{flag} '{name}' -Rbeta b.nii", f"AFNI accepts {words}")


def test_a_map_that_has_lost_its_noise_model_gets_a_warning(remlfit):
    np.savetxt("rows.1D", FLAT.T)
    for noise, is_warned in (("arma11", False), ("ar:3", True)):
        remlfit(f"-input rows.1D -polort 1 -noise {noise} -Rvar v.1D -overwrite")
        err = remlfit("-input rows.1D -polort 1 -ABfile v.1D -Rbeta b.1D -overwrite").err
        assert ("does not name its noise model" in err) == is_warned
