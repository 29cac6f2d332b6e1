"""What an input's header says reaches the output, from every format to every format."""

import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nibabel import cifti2, gifti
from numpy.testing import assert_allclose

from nipype_reml.io.images.reading import open_dataset

needs_afni = pytest.mark.skipif(
    not (shutil.which("3dREMLfit") and shutil.which("3dinfo")), reason="AFNI is not on PATH"
)
N = 24
DATA = (100 + np.random.default_rng(0).normal(size=(3, 4, 5, N))).astype("f4")
ROWS = DATA.reshape(-1, N, order="F")
NODES = np.random.default_rng(0).permutation(200)[:60].astype("i4")
TR = 1.25
START = 0.5
INTERLEAVED = [0, 0.75, 0.25, 1.0, 0.5]
MULTIBAND = [0, 0.6, 0.3, 0, 0.6]
COMMAND = "3dDeconvolve -stim_label 1 'a<b' -x1D_stop"
TURN = nb.eulerangles.euler2mat(0, 0, np.radians(12))
AFFINE = nb.affines.from_matvec(TURN @ np.diag([-2.5, 3, 3.5]), [11, -14, -7])


def extension(attributes):
    elements = [
        f'<AFNI_atr ni_type="String" ni_dimen="1" atr_name="{name}" >\n "{text}"\n</AFNI_atr>\n'
        for name, text in attributes.items()
    ]
    head = f'<?xml version="1.0" ?>\n<AFNI_attributes NIfTI_nums="3,4,5,{N},1,16" '
    text = head + 'ni_form="ni_group" >\n' + "".join(elements) + "</AFNI_attributes>\n"
    return nb.nifti1.Nifti1Extension(4, text.encode())


def write_nifti(path, kind=nb.Nifti1Image, code=2, template="NMT2", per_second=1):
    image = kind(DATA, None)
    header = image.header
    header.set_sform(AFFINE, code)
    header.set_qform(AFFINE, code)
    header.set_xyzt_units("mm", "sec" if per_second == 1 else "msec")
    header["pixdim"][4] = TR * per_second
    header["toffset"] = START * per_second
    header.set_dim_info(slice=2)
    header.set_slice_times([per_second * time for time in INTERLEAVED])
    named = {"TEMPLATE_SPACE": template} if template else {}
    header.extensions.append(extension({"HISTORY_NOTE": "earlier step"} | named))
    image.to_filename(path)


def write_brik(stem, slice_times):
    real = (np.diag([-1, -1, 1, 1]) @ AFFINE)[:3].ravel()
    numbers = {
        "DATASET_RANK": [3, N, 0, 0, 0, 0, 0, 0],
        "DATASET_DIMENSIONS": [3, 4, 5, 0, 0],
        "SCENE_DATA": [2, 2, 0] + [-999] * 5,
        "ORIENT_SPECIFIC": [0, 2, 4],
        "BRICK_TYPES": [3] * N,
        "TAXIS_NUMS": [N, 5, 77002] + [-999] * 5,
        "ORIGIN": [-11.0, 14.0, -7.0],
        "DELTA": [2.5, -3.0, 3.5],
        "IJK_TO_DICOM_REAL": real.tolist(),
        "TAXIS_FLOATS": [START, TR, 0.0, -7.0, 3.5, 0.0, 0.0, 0.0],
        "TAXIS_OFFSETS": [float(time) for time in slice_times],
    }
    texts = {"TYPESTRING": "3DIM_HEAD_ANAT", "BYTEORDER_STRING": "LSB_FIRST"}
    texts |= {"TEMPLATE_SPACE": "NMT2", "HISTORY_NOTE": "earlier step"}
    entries = [("string", name, len(text) + 1, f"'{text}~") for name, text in texts.items()]
    for name, values in numbers.items():
        kind = "integer" if isinstance(values[0], int) else "float"
        entries.append((kind, name, len(values), " ".join(map(str, values))))
    form = "\ntype = {}-attribute\nname = {}\ncount = {}\n{}\n"
    Path(f"{stem}.HEAD").write_text("".join(form.format(*entry) for entry in entries))
    Path(f"{stem}.BRIK").write_bytes(DATA.tobytes(order="F"))


def write_gifti(path, in_arrays=False):
    step = {"TimeStep": str(1000 * TR)} if in_arrays else {}
    arrays = [gifti.GiftiDataArray(volume.copy(), 2001, meta=step) for volume in ROWS.T]
    meta = {"AFNI_History": "earlier step", "AnatomicalStructurePrimary": "CortexLeft"}
    meta |= {} if in_arrays else {"TimeStep": str(TR)}
    image = nb.GiftiImage(
        darrays=[gifti.GiftiDataArray(NODES, 2002), *arrays], meta=gifti.GiftiMetaData(meta)
    )
    Path(path).write_bytes(image.to_bytes())


def write_niml(path):
    rows = "\n".join(" ".join(f"{value:.9g}" for value in row) for row in ROWS)
    Path(path).write_text(
        '<AFNI_dataset dset_type="Node_Bucket" ni_form="ni_group" >\n'
        '<AFNI_atr ni_type="String" ni_dimen="1" atr_name="HISTORY_NOTE" >"earlier step;"'
        f'</AFNI_atr>\n<INDEX_LIST ni_type="int" ni_dimen="60" >{" ".join(map(str, NODES))}'
        f'</INDEX_LIST>\n<SPARSE_DATA ni_type="{N}*float" ni_dimen="60" ni_timestep="{TR}" '
        f'data_type="Node_Bucket_data" >\n{rows}\n</SPARSE_DATA>\n</AFNI_dataset>\n'
    )


def write_cifti(path):
    models = cifti2.BrainModelAxis.from_surface(np.sort(NODES), 200, "CortexLeft")
    image = nb.Cifti2Image(ROWS.T, (cifti2.SeriesAxis(START, TR, N), models))
    image.header.matrix.metadata = cifti2.Cifti2MetaData({"Provenance": "earlier step"})
    image.to_filename(path)


VOLUME = {"affine": AFFINE, "template": "NMT2", "start": START, "slices": INTERLEAVED}
# By the input's name: how to write it, and what its header says beside the TR and the history.
INPUTS = {
    "one.nii": (write_nifti, VOLUME),
    "two.nii.gz": (lambda path: write_nifti(path, nb.Nifti2Image), VOLUME),
    "msec.nii": (lambda path: write_nifti(path, per_second=1000), VOLUME),
    "pair.hdr": (lambda path: write_nifti(path, nb.Nifti1Pair), VOLUME),
    "mni.nii": (lambda path: write_nifti(path, code=4, template=""), VOLUME | {"template": "MNI"}),
    "plain+tlrc": (lambda stem: write_brik(stem, INTERLEAVED), VOLUME),
    "multiband+tlrc": (lambda stem: write_brik(stem, MULTIBAND), VOLUME | {"slices": MULTIBAND}),
    "afni.gii.dset": (write_gifti, {"nodes": NODES}),
    "freesurfer.func.gii": (lambda path: write_gifti(path, in_arrays=True), {"nodes": NODES}),
    "lh.niml.dset": (write_niml, {"nodes": NODES}),
    "dense.dtseries.nii": (write_cifti, {"start": START}),
}
VOLUME_OUTPUTS = ["out.nii", "out.nii.gz", "out+tlrc.HEAD", "out.1D"]
SURFACE_OUTPUTS = ["out.gii", "out.gii.dset", "out.niml.dset", *VOLUME_OUTPUTS[::3]]


def outputs_of(name):
    facts = INPUTS[name][1]
    if "affine" in facts:
        return VOLUME_OUTPUTS
    return [*SURFACE_OUTPUTS, "out+orig.HEAD"] if "nodes" in facts else ["out.dtseries.nii", "o.1D"]


def afni_attribute(image, name):
    text = image.header.extensions[0].content.decode()
    match = re.search(rf'atr_name="{name}" >(.*?)</', text, re.S)
    return match[1].strip().strip('"') if match else ""


def header_of(path):
    """All that the format can hold, read without the package."""
    if path.endswith(".1D"):
        return {}
    if path.endswith(".niml.dset"):
        raw = Path(path).read_bytes()
        nodes = raw[raw.index(b">", raw.index(b"<INDEX_LIST")) + 1 :][:240]
        text = raw.decode("latin-1")
        tr = float(re.search(r'ni_timestep="(.*?)"', text)[1])
        return {"tr": tr, "history": text, "nodes": np.frombuffer(nodes, "<i4")}
    if ".gii" in path:
        image = nb.GiftiImage.from_bytes(Path(path).read_bytes())
        assert image.darrays[1].meta["TimeStep"] == image.meta["TimeStep"]
        tr = float(image.meta["TimeStep"])
        return {"tr": tr, "history": image.meta["AFNI_History"], "nodes": image.darrays[0].data}
    image = nb.load(path)
    if path.endswith(".dtseries.nii"):
        axis = image.header.get_axis(0)
        history = image.header.matrix.metadata["Provenance"]
        return {"tr": axis.step, "start": axis.start, "history": history}
    if path.endswith(".HEAD"):
        info = image.header.info
        start, tr = info["TAXIS_FLOATS"][:2]
        facts = {"template": info["TEMPLATE_SPACE"], "history": info["HISTORY_NOTE"]}
        slices = info.get("TAXIS_OFFSETS")
    else:
        start, tr = image.header["toffset"], image.header["pixdim"][4]
        facts = {"template": afni_attribute(image, "TEMPLATE_SPACE")}
        facts["history"] = afni_attribute(image, "HISTORY_NOTE")
        slices = [float(word) for word in afni_attribute(image, "TAXIS_OFFSETS").split()]
        if slices == INTERLEAVED:
            assert_allclose(image.header.get_slice_times(), INTERLEAVED)
        else:
            assert image.header["slice_code"] == 0
    return facts | {"affine": image.affine, "tr": tr, "start": start, "slices": slices}


@pytest.fixture
def matrix(here):
    rows = "".join(f"1 {volume % 2}\n" for volume in range(N))
    command = COMMAND.replace("'", "&apos;").replace("<", "&lt;")
    Path("X.xmat.1D").write_text(
        f'# <matrix\n# ni_type = "2*double"\n# ni_dimen = "{N}"\n# ColumnLabels = "base ; a#0"\n'
        f'# RowTR = "{TR}"\n# GoodList = "0..{N - 1}"\n# NRowFull = "{N}"\n# Nstim = "1"\n'
        '# StimBots = "1"\n# StimTops = "1"\n# StimLabels = "a"\n'
        f'# CommandLine = "{command}"\n# >\n{rows}# </matrix>\n'
    )
    return "-matrix X.xmat.1D"


def residuals():
    design = np.column_stack([np.ones(N), np.arange(N) % 2])
    return ROWS.T - design @ np.linalg.lstsq(design, ROWS.T)[0]


@pytest.mark.parametrize("name", INPUTS)
def test_every_format_to_every_format(remlfit, matrix, name):
    write, facts = INPUTS[name]
    write(name)
    for output in outputs_of(name):
        remlfit(f"-input {name} {matrix} -Oerrts {output} -overwrite")
        assert_allclose(open_dataset(output).array(), residuals(), atol=1e-4)
        header = header_of(output)
        if header:
            steps = r"earlier step\\nMatrix source: ; 3dDeconvolve -stim_label 1 .*-x1D_stop\\n"
            assert re.search(steps + r"\[nipype-reml", header.pop("history")), output
        for key, expected in (facts | {"tr": TR}).items():
            if key == "template" and key in header:
                assert header[key] == expected, output
            elif key in header:
                assert_allclose(header[key], expected, atol=1e-4, err_msg=f"{key} of {output}")


@pytest.mark.parametrize("route", ["-work work", "-work work -engine pydra"])
@pytest.mark.parametrize("name", ["multiband+tlrc", "lh.niml.dset"])
def test_the_cache_and_a_saved_fit_keep_the_header(remlfit, matrix, name, route):
    INPUTS[name][0](name)
    ending = "+tlrc.HEAD" if "+" in name else ".niml.dset"
    remlfit(f"-input {name} {matrix} -Rerrts direct")
    remlfit(f"-input {name} {matrix} -Rerrts cached -Rbuck bucket -savefit fit.npz {route}")
    remlfit("-fit fit.npz -Rbuck saved")
    direct, cached = (header_of(stem + ending) for stem in ("direct", "cached"))
    for key in set(direct) - {"history"}:
        np.testing.assert_array_equal(cached[key], direct[key], err_msg=key)
    for stem in ("bucket", "saved"):
        assert open_dataset(stem + ending).space.history.count(COMMAND) == 1
    (stage_bucket,) = Path("work").rglob("bucket.*ii*")
    assert open_dataset(stage_bucket).space.history.endswith(COMMAND)


def info(path, more):
    fields = "-space -av_space -tr -slice_timing -orient -o3 -d3 -n4 -nt -obliquity"
    command = ["3dinfo", *fields.split(), *more, "-aform_real_oneline", path]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    words = re.split(r"[\s|]+", words.strip())
    return [round(float(w), 3) if re.fullmatch(r"-?\d+\.\d*", w) else w for w in words]


@needs_afni
@pytest.mark.parametrize(
    "name", [name for name in INPUTS if not name.startswith(("dense", "free"))]
)
def test_3dinfo_sees_in_ours_what_it_sees_in_3dremlfits(remlfit, matrix, name):
    INPUTS[name][0](name)
    for ending in (".nii", "") if "affine" in INPUTS[name][1] else (".gii", ".niml.dset"):
        line = f"-input {name} {matrix} -tout -Rerrts {{0}}e{ending} -Rbuck {{0}}b{ending}"
        remlfit(line.format("our"))
        subprocess.run(["3dREMLfit", *line.format("its").split()], check=True, capture_output=True)
        for kind, more in (("e", []), ("b", ["-label"])):
            ours, its = (f"{who}{kind}{ending or '+tlrc'}" for who in ("our", "its"))
            assert info(ours, more) == info(its, more), ours


@pytest.mark.parametrize(
    ("code", "template", "setting", "expected"),
    [
        (2, "", "", ("orig", "ORIG")),
        (2, "", "tlrc", ("tlrc", "TLRC")),
        (2, "ORIG", "tlrc", ("orig", "ORIG")),
        (2, "ACPC", "", ("acpc", "ACPC")),
        (2, "NMT2", "orig", ("tlrc", "NMT2")),
        (1, "", "tlrc", ("orig", "ORIG")),
        (5, "NMT2", "", ("tlrc", "NMT2")),
    ],
)
def test_the_view_follows_the_code_the_template_and_then_the_setting(
    remlfit, matrix, code, template, setting, expected
):
    write_nifti("in.nii", code=code, template=template)
    view, space = expected
    remlfit(f"-input in.nii {matrix} -DAFNI_NIFTI_VIEW={setting} -Rbeta brik -Rvar v.nii")
    assert nb.load(f"brik+{view}.HEAD").header.info["TEMPLATE_SPACE"] == space
    assert open_dataset("v.nii").space.view == view
    remlfit(f"-input brik+{view} -polort 0 -Obeta back.nii")
    again = open_dataset("back.nii").space
    assert (again.view, again.template) == expected


def test_a_view_in_the_prefix_gives_way_to_the_datas(remlfit, refused, matrix):
    write_nifti("in.nii", code=4, template="")
    assert "view +tlrc" in remlfit(f"-input in.nii {matrix} -Rbeta beta+orig").err
    assert nb.load("beta+tlrc.HEAD").header.info["TEMPLATE_SPACE"] == "MNI"
    refused(f"-input in.nii {matrix} -DAFNI_NIFTI_VIEW=mni -Rbeta b", "AFNI_NIFTI_VIEW")


def test_a_series_without_a_tr_takes_the_matrixs(remlfit, matrix):
    np.savetxt("rows.1D", ROWS)
    remlfit(f"-input rows.1D {matrix} -Oerrts out.gii")
    assert float(nb.load("out.gii").meta["TimeStep"]) == TR


def test_the_summary_names_the_baseline_of_a_table(remlfit, matrix):
    write_nifti("in.nii")
    columns = np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=(N, 3))])
    header = "constant\ttrans x\ttrans_y\tface"
    np.savetxt("X.tsv", columns, delimiter="\t", header=header, comments="")
    summary = remlfit("-input in.nii -matrix X.tsv -Rbeta a.nii").err
    assert "Baseline, by their names: constant, trans_y. Stimuli: trans x, face\n" in summary
    assert "Baseline" not in remlfit(f"-input in.nii {matrix} -Rbeta b.nii").err
