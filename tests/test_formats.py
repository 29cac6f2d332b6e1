"""Images of every kind, in and out. nibabel writes the inputs and reads the outputs."""

import gzip
import io
import shutil
import struct
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nibabel import cifti2, gifti
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from support import BASE, attribute, bold_array, by_label, inside, save_like, values

from nipype_reml.io.images.dataset import Dataset, memory_reader
from nipype_reml.io.images.formats import FORMATS, Format, default_ending
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space

MODEL = "-matrix design.xmat.1D -tout"


@pytest.fixture
def expected(remlfit):
    remlfit(f"{BASE} -tout -Rbuck expected.nii -Rvar var.nii")
    return values("expected.nii")


def write_brik(name, data, affine, byte_order="<", factor=0.0, view=0):
    """By hand from the format's description, so that our writer has no part in it."""
    real = (np.diag([-1, -1, 1, 1]) @ affine)[:3].ravel()
    count, code = data.shape[3], {"i2": 1, "f4": 3}[data.dtype.str[1:]]
    numbers = {
        "DATASET_RANK": [3, count],
        "DATASET_DIMENSIONS": data.shape[:3],
        "SCENE_DATA": [view, 2, 0],
        "ORIENT_SPECIFIC": [1, 2, 4],
        "ORIGIN": real[3::4],
        "DELTA": [-4.0, -4.0, 4.0],
        "IJK_TO_DICOM_REAL": real,
        "BRICK_TYPES": [code] * count,
        "BRICK_FLOAT_FACS": [factor] * count,
        "TAXIS_NUMS": [count, 0, 77001],
        "TAXIS_FLOATS": [0.0, 1500.0],
    }
    texts = {
        "BYTEORDER_STRING": "LSB_FIRST" if byte_order == "<" else "MSB_FIRST",
        "HISTORY_NOTE": "to3d",
        "TEMPLATE_SPACE": "MNI" if view else "ORIG",
    }
    entries = [
        ("integer" if isinstance(v[0], int) else "float", k, len(v), " ".join(map(str, v)))
        for k, v in numbers.items()
    ]
    entries += [("string", k, len(v) + 1, f"'{v}~") for k, v in texts.items()]
    Path(f"{name}.HEAD").write_text(
        "".join("\ntype = {}-attribute\nname = {}\ncount = {}\n{}\n".format(*e) for e in entries)
    )
    Path(f"{name}.BRIK").write_bytes(data.astype(data.dtype.newbyteorder(byte_order)).tobytes("F"))


def _typed(dtype, order="<", kind=nb.Nifti1Image):
    def write(data, affine):
        header = kind.header_class(endianness=order)
        header.set_data_dtype(dtype)
        image = kind(data, affine, header)
        image.header.set_slope_inter(1, 0)
        image.to_filename("in.nii")

    return write


def _scaled(data, affine):
    image = nb.Nifti1Image(((data - 1000) * 2).astype("i2"), affine)
    image.header.set_slope_inter(0.5, 1000)
    image.to_filename("in.nii")


def _in_pieces(data, affine):
    raw = nb.Nifti1Image(data, affine).to_bytes()
    Path("in.nii.gz").write_bytes(gzip.compress(raw[:5000]) + gzip.compress(raw[5000:]))


def _stale(data, affine):
    image = nb.Nifti1Image(data, affine)
    image.header.extensions.append(nb.load("expected.nii").header.extensions[0])
    image.to_filename("in.nii")


def _qform_only(data, affine):
    image = nb.Nifti1Image(data, None)
    image.set_qform(affine, 1)
    image.to_filename("in.nii")


FORMS = {
    **{dtype: _typed(dtype) for dtype in ("u2", "i4", "u4", "i8", "f4", "f8")},
    "big-endian float": _typed("f4", ">"),
    "big-endian short": _typed("i2", ">"),
    "NIfTI-2": _typed("f4", kind=nb.Nifti2Image),
    "scaled": _scaled,
    "5D": lambda data, affine: nb.Nifti1Image(data[:, :, :, None], affine).to_filename("in.nii"),
    "pair": lambda data, affine: nb.Nifti1Pair(data, affine).to_filename("in.img"),
    "gzip in pieces": _in_pieces,
    "stale extension": _stale,
    "qform only": _qform_only,
    "mean of 1e6": lambda data, affine: save_like("in.nii", data.astype("f8") / 10 + 1e6),
    "units of 1e-10": lambda data, affine: save_like("in.nii", data.astype("f8") * 1e-10),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_nifti_gives_the_same_statistics(remlfit, expected, form):
    FORMS[form](bold_array(), nb.load("bold.nii.gz").affine)
    remlfit(f"-input {max(Path().glob('in.*'))} -mask mask.nii.gz {MODEL} -Rbuck out.nii")
    assert_allclose(values("out.nii")[:, ::2], expected[:, ::2], rtol=1e-5, atol=1e-5)
    assert_allclose(nb.load("out.nii").affine, nb.load("bold.nii.gz").affine)


def open_toy(source):
    """The toy format is a .npy array of volumes × rows."""
    volumes = np.load(source.name)
    space = Space("table", (volumes.shape[1], 1, 1))
    return Dataset(source.name, space, [memory_reader(volume) for volume in volumes])


def write_toy(file, maps):
    np.save(file, [volume.copy() for volume in maps.whole_volumes()])


def test_one_row_adds_a_format(remlfit, refused, expected, monkeypatch):
    row = Format(
        kinds=("table",),
        reader=f"{__name__}:open_toy",
        writer=f"{__name__}:write_toy",
        read_endings=(".npy",),
        write_endings=(".npy",),
    )
    monkeypatch.setitem(FORMATS, "toy", row)
    series = values("bold.nii.gz")[inside()].T.astype("f4")
    np.save("in.npy", series)
    remlfit(f"-input in.npy {MODEL} -Rbuck out.npy")
    assert_array_equal(np.load("out.npy").T, expected[inside()])
    assert_array_equal(open_dataset("in.npy[3,$]").array(), series[[3, -1]])
    refused(f"{BASE} -Rbuck x.npy", ".npy file cannot hold the input's voxels")


@pytest.mark.parametrize(
    ("kind", "maps", "series"),
    [
        ("volume", ".nii.gz", ".nii.gz"),
        ("table", ".nii.gz", ".nii.gz"),
        ("surface", ".func.gii", ".func.gii"),
        ("grayordinates", ".dscalar.nii", ".dtseries.nii"),
    ],
)
def test_default_endings(kind, maps, series):
    space = Space(kind, (5, 1, 1))
    assert default_ending(space) == maps
    assert default_ending(space, is_series=True) == series


def test_a_format_with_no_row_is_refused_by_name(refused):
    nb.MGHImage(bold_array().astype("f4"), np.eye(4)).to_filename("in.mgz")
    refused(f"-input in.mgz {MODEL} -Rbuck x.nii", "MGHImage files cannot be read")
    refused(f"{BASE} -Rbuck x.mgz", ".mgz files cannot be written")


@pytest.mark.parametrize(
    "spelling", ["in+tlrc", "in+tlrc.", "in+tlrc.HEAD", "in+tlrc.BRIK", "in+tlrc.BRIK.gz"]
)
def test_brik_in_and_out(remlfit, expected, spelling):
    affine = nb.load("bold.nii.gz").affine
    affine[:3, :3] = Rotation.from_euler("x", 12, degrees=True).as_matrix() @ affine[:3, :3]
    write_brik("in+tlrc", (bold_array() * 4).astype("i2"), affine, ">", factor=0.25, view=2)
    Path("in+tlrc.BRIK.gz").write_bytes(gzip.compress(Path("in+tlrc.BRIK").read_bytes()))
    Path("in+tlrc.BRIK").unlink()
    remlfit(f"-input {spelling} {MODEL} -Rbuck out -Rerrts e.s01 -Rvar v.nii.gz")
    bucket, series = nb.load("out+tlrc.HEAD"), nb.load("e.s01+tlrc.HEAD")
    assert_allclose(values("out+tlrc.HEAD"), expected, rtol=1e-6)
    for image in (bucket, series, nb.load("v.nii.gz")):
        assert_allclose(image.affine, affine, atol=1e-5)
    assert bucket.header.get_volume_labels() == list(by_label("expected.nii"))
    assert bucket.header.info["ORIENT_SPECIFIC"] == [1, 2, 4]
    assert bucket.header.get_space() == "MNI"
    assert bucket.header.info["HISTORY_NOTE"].startswith("to3d\\n[nipype-reml")
    assert series.header.get_zooms()[3] == 1.5
    assert nb.load("v.nii.gz").header["sform_code"] == 4


@pytest.mark.parametrize("ending", [".func.gii", ".dtseries.nii"])
def test_surfaces(remlfit, refused, expected, ending):
    series = values("bold.nii.gz")[inside()].T.astype("f4")
    models = cifti2.BrainModelAxis.from_mask(np.arange(500) < inside().sum(), "cortex_left")
    if ending == ".func.gii":
        meta = gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
        gifti.GiftiImage(darrays=list(map(gifti.GiftiDataArray, series)), meta=meta).to_filename(
            f"in{ending}"
        )
    else:
        nb.Cifti2Image(series, (cifti2.SeriesAxis(0, 2, 120), models)).to_filename(f"in{ending}")
    maps = ending.replace("dtseries", "dscalar")
    remlfit(
        f"-input in{ending} {MODEL} -Rbuck out{maps} -Rvar "
        f"v{maps} -Rfitts f{ending} -Rerrts e{ending}"
    )
    assert_array_equal(values(f"out{maps}"), expected[inside()])
    assert_allclose(values(f"f{ending}") + values(f"e{ending}"), series.T, rtol=1e-6)
    image = nb.load(f"out{maps}")
    if ending == ".func.gii":
        assert [array.meta["Name"] for array in image.darrays] == list(by_label("expected.nii"))
        assert (image.darrays[2].intent, image.darrays[2].meta["intent_p1"]) == (3, "109")
        assert image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    else:
        assert image.header.get_axis(0).name.tolist() == list(by_label("expected.nii"))
        assert image.header.get_axis(1) == models
        assert image.nifti_header.get_intent()[0] == "ConnDenseScalar"
        assert nb.load(f"e{ending}").header.get_axis(0) == cifti2.SeriesAxis(0, 2, 120)
    remlfit(f"-input in{ending} {MODEL} -ABfile v{maps} -Rbuck again{maps} -work work")
    assert_allclose(values(f"again{maps}"), expected[inside()], rtol=1e-3, atol=1e-3)
    refused(f"-input in{ending} {MODEL} -Mfilt 5 -Rbuck x", "-Mfilt needs a 3D grid", f"in{ending}")
    refused(f"-input in{ending} {MODEL} -mask mask.nii.gz -Rbuck x", "another grid")


def test_text_in_and_out(remlfit, refused, expected):
    series = values("bold.nii.gz")[inside()][:5]
    np.savetxt("rows.1D", series)
    np.savetxt("columns.1D", np.vstack([np.zeros(5), series.T]))
    remlfit(f"-input rows.1D {MODEL} -Rbuck out")
    assert_allclose(np.loadtxt("out.1D"), expected[inside()][:5], rtol=1e-7)
    for name in ("-", "stdout:"):
        printed = remlfit(f"""-input "columns.1D[3,1]{{1..$}}'" {MODEL} -Rbuck {name}""").out
        assert_allclose(np.loadtxt(io.StringIO(printed)), expected[inside()][[3, 1]], rtol=1e-7)
    assert remlfit("""-input "1D: 10@1 5@4 5@6'" -polort 0 -Obeta -""").out == "3\n"
    refused(f"-input rows.1D {MODEL} -Mfilt 5 -Rbuck x", "-Mfilt needs a 3D grid")
    refused(f"-input 'columns.1D{{1..$}}' {MODEL} -Rbuck x", "add ' to its name")


def test_an_axis_too_long_for_nifti1_is_written_as_nifti2(remlfit):
    data = np.random.default_rng(0).normal(5, size=(40_000, 1, 1, 10)).astype("f4")
    nb.Nifti2Image(data, np.diag([2.0, 2, 2, 1])).to_filename("long.nii")
    remlfit("-input long.nii -polort 0 -Obeta mean.nii")
    assert isinstance(nb.load("mean.nii"), nb.Nifti2Image)
    assert_allclose(nb.load("mean.nii").affine, np.diag([2.0, 2, 2, 1]))
    assert_allclose(values("mean.nii")[:, 0], data.mean(axis=3).ravel(), rtol=1e-5)


def test_selectors(expected):
    assert_array_equal(
        open_dataset("bold.nii.gz[5..1(2),$]").array(), values("bold.nii.gz").T[[5, 3, 1, -1]]
    )
    assert_array_equal(open_dataset("var.nii[b,lam..StDev]").array(), values("var.nii").T[1:4])
    a = values("var.nii")[:, 0]
    assert_array_equal(
        open_dataset("var.nii[a]<0.25..0.55>").array()[0], a * (a > 0.25) * (a < 0.55)
    )


@pytest.mark.parametrize("form", ["fourth axis", "floats", "NaN", "negative"])
def test_mask_forms(remlfit, expected, form):
    mask = np.asarray(nb.load("mask.nii.gz").dataobj, "f4")
    save_like(
        "m.nii",
        {
            "fourth axis": mask[..., None],
            "floats": mask * 0.3,
            "NaN": np.where(mask, 1, np.nan),
            "negative": -mask,
        }[form],
    )
    save_like("full.nii", bold_array() + (mask == 0)[..., None] * np.arange(120) % 7)
    remlfit(f"-input full.nii -mask m.nii {MODEL} -Rbuck out.nii")
    assert_array_equal(values("out.nii"), expected)


@pytest.mark.parametrize("flag", ["-mask", "-ABfile", "-dsort", "-STATmask", "-parcels"])
def test_other_axes_are_reoriented_and_another_place_is_refused(remlfit, refused, expected, flag):
    rng = np.random.default_rng(0)
    arrays = {
        "-ABfile": np.asarray(nb.load("var.nii").dataobj)[:, :, :, 0, :2],
        "-dsort": rng.normal(size=(9, 10, 6, 120)),
    }
    image = save_like("same.nii", arrays.get(flag, 1.0 * (rng.random((9, 10, 6)) < 0.7)))
    image.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("turned.nii")
    line = f"-input bold.nii.gz {MODEL} {'-noise pooled' * (flag == '-parcels')} {flag}"
    for name in ("same", "turned"):
        remlfit(f"{line} {name}.nii -Rbuck from_{name}.nii")
    assert_array_equal(values("from_turned.nii"), values("from_same.nii"))
    assert attribute("from_turned.nii", "FDRCURVE_000000") == attribute(
        "from_same.nii", "FDRCURVE_000000"
    )
    shift, tilt = np.eye(4), np.eye(4)
    shift[0, 3], tilt[:3, :3] = 4, Rotation.from_euler("z", 2, degrees=True).as_matrix()
    for change in (shift, tilt, np.diag([1.1, 1, 1, 1])):
        save_like("moved.nii", np.asarray(image.dataobj), affine=change @ image.affine)
        refused(
            f"{line} moved.nii -Rbuck x.nii",
            "moved.nii",
            "another grid than bold.nii.gz",
            "9×10×6",
            "(-16, -18, -10)",
        )


@pytest.mark.parametrize("options", ["", "-Mfilt 6"])
def test_broken_voxels_are_counted_and_disturb_nothing(remlfit, example, options):
    data, voxels = bold_array(), tuple(np.argwhere(example.brain.mask)[[10, 40, 70, 100]].T)
    kept, censored = (
        example.design.timeline.kept,
        np.setdiff1d(range(120), example.design.timeline.kept),
    )
    broken = data[voxels]
    broken[0, kept[3]], broken[1, kept[9]], broken[2] = np.nan, np.inf, 500
    broken[3, kept] = example.design.matrix @ [900, 3, 1000, 5, 20, 7]
    data[voxels], mask = broken, example.brain.mask.copy()
    data[..., censored[0]], mask[voxels] = np.nan, False
    save_like("broken.nii", data)
    save_like("sound.nii", mask.astype("u1"))
    said = remlfit(
        f"-input broken.nii -mask mask.nii.gz {MODEL} {options} -Rbuck with.nii -Rfitts f.nii"
    ).err
    remlfit(f"-input bold.nii.gz -mask sound.nii {MODEL} {options} -Rbuck without.nii")
    assert "left out 2 voxels with NaN or infinity" in said
    assert "zero in 2 voxels that the model fits perfectly or that are constant" in said
    assert np.isfinite(values("f.nii")).all()
    assert_array_equal(values("with.nii")[:, ::2], values("without.nii")[:, ::2])
    assert attribute("with.nii", "FDRCURVE_000002") == attribute("without.nii", "FDRCURVE_000002")


def _flipped_bit(raw):
    packed = bytearray(gzip.compress(raw, 0))
    packed[len(packed) // 2] ^= 1
    return bytes(packed)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("x.nii", lambda raw: raw[:-100], "truncated"),
        ("x.nii", lambda raw: raw[:200], "truncated"),
        ("x.nii.gz", lambda raw: gzip.compress(raw)[:-500], "truncated"),
        ("x.nii.gz", lambda raw: gzip.compress(raw[:-100]), "truncated"),
        ("x.nii.gz", _flipped_bit, "damaged"),
        ("x.nii", lambda raw: b"", "empty"),
        ("x.nii", lambda raw: raw[:70] + struct.pack("<2h", 32, 64) + raw[74:], "not real numbers"),
        (
            "x.func.gii",
            lambda raw: gifti.GiftiImage(
                darrays=[gifti.GiftiDataArray(np.ones(9, "f4"))]
            ).to_bytes()[:-40],
            "truncated",
        ),
        (
            "x.nii.gz",
            lambda raw: b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n",
            "Git LFS pointer",
        ),
        ("x.nii.gz", lambda raw: b"/annex/objects/MD5E-s9--00.nii.gz\n", "git-annex pointer"),
    ],
)
def test_damaged_files_are_named_for_what_they_are(refused, name, content, words):
    Path(name).write_bytes(content(nb.load("bold.nii.gz").to_bytes()))
    refused(f"-input {name} {MODEL} -Rbuck out.nii", name, words)


@pytest.mark.parametrize("flag", ["-input", "-matrix", "-mask", "-addbase", "-ABfile", "-fit"])
def test_an_annex_link_with_no_content(refused, flag):
    Path("x.nii.gz").symlink_to("../.git/annex/objects/aa/bb/MD5E-s9--00.nii.gz")
    line = "" if flag in ("-input", "-fit") else "-input bold.nii.gz"
    refused(f"{line} {flag} x.nii.gz -Rvar out.nii", "x.nii.gz", "git-annex link with no content")


def test_half_a_brik(refused):
    write_brik("in+orig", bold_array(), np.eye(4))
    shutil.copy("in+orig.HEAD", "lone+orig.HEAD")
    refused("-input lone+orig -Rvar v.nii", "lone+orig.BRIK: no such file")
    Path("in+orig.BRIK").write_bytes(b"short")
    refused("-input in+orig -Rvar v.nii", "in+orig.BRIK", "truncated")
    Path("in+orig.HEAD").write_bytes(Path("in+orig.HEAD").read_bytes()[:700])
    refused("-input in+orig -Rvar v.nii", "in+orig.HEAD", "attribute")


def test_a_range_of_values_includes_both_ends(here):
    nb.Nifti1Image(np.arange(6, dtype="i2").reshape(6, 1, 1), np.eye(4)).to_filename("labels.nii")
    assert open_dataset("labels.nii<2..4>").volume(0).tolist() == [0, 0, 2, 3, 4, 0]
    assert open_dataset("labels.nii<1,5>").volume(0).tolist() == [0, 1, 0, 0, 0, 5]
