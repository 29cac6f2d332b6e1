"""AFNI's .niml.dset: files that AFNI wrote, every encoding, and damage."""

import base64
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError
from nipype_reml.io.images.attributes import statistics_of
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.niml import parse

RECORDED = Path(__file__).parent / "recorded" / "surface"
FIT = "-input lh.niml.dset -matim X.1D -gltsym 'SYM: Col[1]' task -tout"
TABLE = np.array([[1.5, -2, 3], [60, 47, 62]])  # the last row has the bytes of "</>"


def recorded_text():
    """The nodes and values in 3dREMLfit's text output, read without the package."""
    text = (RECORDED / "glt.niml.dset").read_text()
    bodies = [text.split(f"<{name}")[1].split(">")[1] for name in ("INDEX_LIST", "SPARSE_DATA")]
    nodes, numbers = (np.array(body.split("<")[0].split(), float) for body in bodies)
    return nodes, numbers.reshape(len(nodes), -1).T


@pytest.mark.parametrize("as_text", ["NO", "YES"])
def test_a_dataset_that_afni_wrote_gives_afnis_numbers(remlfit, as_text):
    shutil.copytree(RECORDED, ".", dirs_exist_ok=True)
    remlfit(f"{FIT} -Rglt ours -DAFNI_NIML_TEXT_DATA={as_text}")
    assert (b"binary" in Path("ours.niml.dset").read_bytes()) == (as_text == "NO")
    nodes, expected = recorded_text()
    for dataset in map(open_dataset, ("ours.niml.dset", "glt.niml.dset")):
        assert_allclose(dataset.array(), expected, rtol=2e-4)
        assert dataset.space.details["nodes"] == nodes.tolist()
        assert dataset.labels == ("task#0_Coef", "task#0_Tstat")
        assert statistics_of(dataset.attributes, 2) == [None, Distribution("Ttest", (38,))]
    assert open_dataset("lh.niml.dset").space.tr == 2.5


@pytest.mark.skipif(not shutil.which("3dcalc"), reason="AFNI is not on PATH")
@pytest.mark.parametrize("as_text", ["NO", "YES"])
def test_afni_opens_ours(remlfit, as_text):
    shutil.copytree(RECORDED, ".", dirs_exist_ok=True)
    remlfit(f"{FIT} -Rglt ours -Rvar var -DAFNI_NIML_TEXT_DATA={as_text}")
    copy = ["3dcalc", "-a", "ours.niml.dset[task#0_Tstat]", "-expr", "a", "-prefix", "t.gii"]
    subprocess.run(copy, check=True, capture_output=True)
    nodes, expected = recorded_text()
    assert_allclose(open_dataset("t.gii").volume(0), expected[1], rtol=2e-4)
    assert open_dataset("t.gii").space.details["nodes"] == nodes.tolist()
    info = subprocess.run(["3dinfo", "-verb", "ours.niml.dset"], capture_output=True, text=True)
    assert "statcode = fitt;  statpar = 38" in info.stdout
    reuse = f"3dREMLfit {FIT} -ABfile var.niml.dset -Rglt again"
    subprocess.run(reuse, shell=True, check=True, capture_output=True)
    assert_allclose(open_dataset("again.niml.dset").array(), expected, rtol=2e-4)


def test_awkward_labels_and_a_noise_model_come_back(remlfit):
    shutil.copytree(RECORDED, ".", dirs_exist_ok=True)
    label = 'a;b <c> "é" &amp'
    line = f"-input lh.niml.dset -matim X.1D -gltsym 'SYM: Col[1]' '{label}' -tout"
    remlfit(f"{line} -noise auto -Rglt first -Rvar var")
    remlfit(f"{line} -ABfile var.niml.dset -Rglt second")
    first, second = map(open_dataset, ("first.niml.dset", "second.niml.dset"))
    assert first.labels == (f"{label}#0_Coef", f"{label}#0_Tstat")
    assert_array_equal(first.array(), second.array())


def wrapped(fields, body, more=b""):
    table = b"<SPARSE_DATA ni_dimen='2' " + fields + b">" + body + b"</SPARSE_DATA>"
    return (
        b"<?xml version='1.0' ?><AFNI_dataset ni_form=ni_group >"
        + more
        + table
        + b"</AFNI_dataset>"
    )


def mixed(order):
    return np.array(list(map(tuple, TABLE)), f"{order}f8,{order}i2,u1").tobytes()


COLOURS = (
    b'<AFNI_labeltable ni_form="ni_group"><SPARSE_DATA ni_type="int,String" ni_dimen="1">'
    b'1 "V1"</SPARSE_DATA></AFNI_labeltable><INDEX_LIST data_type="Node_Bucket_node_indices" />'
)
ENCODINGS = {
    "text": wrapped(b'ni_type="3*float"', b"1.5 -2 3\r\n60 47 6.2e1\r\n"),
    "letters": wrapped(b'ni_type="f,2i"', b"1.5 -2 3 60 47 62", COLOURS),
    "little": wrapped(b'ni_type="double,short,byte" ni_form="binary.lsbfirst"', mixed("<")),
    "big": wrapped(b'ni_type="double,short,byte" ni_form="binary.msbfirst"', mixed(">")),
    "base64": wrapped(
        b'ni_type="3*float" ni_form="base64.msbfirst"',
        base64.encodebytes(TABLE.astype(">f4").tobytes()),
    ),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(tmp_path, encoding):
    (tmp_path / "x.niml.dset").write_bytes(ENCODINGS[encoding])
    assert_array_equal(open_dataset(tmp_path / "x.niml.dset").array(), TABLE.T)


def test_raw_bytes_may_look_like_a_closing_tag():
    (group,) = parse(wrapped(b'ni_type="2*byte" ni_form="binary"', b"</x>"))
    assert np.array(group.children[0].columns()).T.tobytes() == b"</x>"


def test_a_column_may_hold_the_nodes(tmp_path):
    types = (
        b'<AFNI_atr ni_type="String" atr_name="COLMS_TYPE">"Node_Index;Generic_Float"</AFNI_atr>'
    )
    (tmp_path / "x.niml.dset").write_bytes(wrapped(b'ni_type="int,float"', b"9 0.5 4 1.5", types))
    dataset = open_dataset(tmp_path / "x.niml.dset")
    assert (dataset.space.details["nodes"], dataset.array().tolist()) == ([9, 4], [[0.5, 1.5]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ENCODINGS["little"][:-40], "truncated"),
        (ENCODINGS["text"].replace(b" 47", b""), "lacks the 2 rows"),
        (wrapped(b'ni_type="String"', b'"a" "b"'), "not real numbers"),
        (b"1 2 3\n", "not a NIML dataset"),
    ],
)
def test_damage_is_named(refused, content, words):
    Path("x.niml.dset").write_bytes(content)
    refused("-input x.niml.dset -Obeta b", "x.niml.dset", words)


@given(st.sampled_from(list(ENCODINGS.values())), st.integers(0, 400), st.binary(max_size=3))
def test_an_altered_file_is_read_or_refused(tmp_path_factory, content, place, inserted):
    path = tmp_path_factory.getbasetemp() / "altered.niml.dset"
    path.write_bytes(content[:place] + inserted + content[place + 2 :])
    try:
        dataset = open_dataset(path)
    except InputError as error:
        assert "altered.niml.dset" in str(error)
    else:
        assert dataset.array().shape == (len(dataset), dataset.space.size)
