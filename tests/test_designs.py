"""Added, slice-wise and voxel-wise columns, matrix dialects and the GLT language."""

import re
from pathlib import Path

import dense
import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import BASE, attribute, bold_array, by_label, inside, save_like, values

from nipype_reml import InputError
from nipype_reml.design.responses import Response
from nipype_reml.engine.glm.curves import response_basis
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.io.text.gltsym import parse_glt
from nipype_reml.io.text.xmat import parse_xmat

OUTPUTS = "-tout -fout -Rbuck b.nii -Rvar v.nii -Rbeta c.nii -Rerrts e.nii"


def assert_matches_statsmodels(example, voxel, extra, demean=True):
    """``extra`` holds the voxel's added columns, uncensored."""
    timeline = example.design.timeline
    kept = timeline.kept
    added = extra[kept]
    if demean:
        added = added - added.mean(axis=0)
    x = np.hstack([example.design.matrix, added])
    a, b = values("v.nii")[voxel, :2].round(6)
    correlation = dense.arma_matrix(a, b, kept, timeline.run_starts)
    expected = sm.GLS(values("bold.nii.gz")[voxel, kept], x, correlation).fit()
    bucket = by_label("b.nii")
    assert_allclose(values("c.nii")[voxel], expected.params, rtol=1e-5)
    assert_allclose(values("e.nii")[voxel, kept], expected.resid, atol=1e-4)
    assert_allclose(bucket["house#0_Tstat"][voxel], expected.tvalues[5], rtol=1e-5)
    assert_allclose(
        bucket["Full_Fstat"][voxel], expected.f_test(np.eye(x.shape[1])[4:6]).fvalue, rtol=1e-5
    )
    assert f"Ttest({expected.df_resid:g})" in attribute("b.nii", "BRICK_STATSYM")


@pytest.mark.parametrize("demean", [True, False])
def test_addbase(remlfit, example, demean):
    extra = np.random.default_rng(0).normal(3, size=(120, 3))
    np.savetxt("long.1D", extra[:, :2])
    np.savetxt("short.1D", extra[example.design.timeline.kept, 2])
    flag = "" if demean else "-nodmbase"
    remlfit(f"{BASE} {OUTPUTS} -addbase long.1D short.1D {flag}")
    assert list(by_label("c.nii"))[-3:] == ["long.1D[0]", "long.1D[1]", "short.1D"]
    assert_matches_statsmodels(example, np.flatnonzero(inside())[9], extra, demean)


@pytest.mark.parametrize("flag", ["-slibase", "-slibase_sm"])
def test_slibase(remlfit, example, flag):
    extra = np.random.default_rng(0).normal(size=(120, 6, 2))
    in_file_order = extra if flag == "-slibase_sm" else extra.transpose(0, 2, 1)
    np.savetxt("slices.1D", in_file_order.reshape(120, -1))
    remlfit(f"{BASE} {OUTPUTS} {flag} slices.1D")
    for voxel in np.flatnonzero(inside())[::60]:
        assert_matches_statsmodels(example, voxel, extra[:, voxel // 90])


def test_slibase_in_the_other_order_than_its_labels_is_refused(refused):
    labels = " ; ".join(f"s{k // 2}.Resp{k % 2}" for k in range(12))
    np.savetxt(
        "retro.1D",
        np.random.default_rng(0).normal(size=(120, 12)),
        header=f'<RetroTSout\nColumnLabels = "{labels}"\n>',
    )
    refused(f"{BASE} -slibase retro.1D -Rvar v.nii", "retro.1D", "-slibase_sm")


def test_dsort(remlfit, example):
    extra = np.random.default_rng(0).normal(5, size=(2, 9, 10, 6, 120)).astype("f4")
    voxels = np.flatnonzero(inside())
    extra[0][np.unravel_index(voxels[0], (9, 10, 6), order="F")] = 1
    for index, image in enumerate(extra):
        save_like(f"d{index}.nii", image)
    messages = remlfit(
        f"{BASE} {OUTPUTS} -dsort d0.nii -dsort d1.nii -dsort_nods -savefit fit.npz"
    ).err
    first = values("d0.nii")
    second = values("d1.nii")
    assert "d0.nii is constant in 1 voxel" in messages
    assert_matches_statsmodels(
        example, voxels[50], np.column_stack([first[voxels[50]], second[voxels[50]]])
    )
    assert_matches_statsmodels(
        example, voxels[0], np.column_stack([first[voxels].mean(axis=0), second[voxels[0]]])
    )
    remlfit(f"{BASE} -tout -fout -Rbuck plain.nii")
    assert_array_equal(values("b_nods.nii"), values("plain.nii"))
    assert attribute("b_nods.nii", "BRICK_STATSYM") == attribute("plain.nii", "BRICK_STATSYM")
    remlfit("-fit fit.npz -tout -fout -Rbuck again.nii")
    assert_array_equal(values("again.nii"), values("b.nii"))


def test_a_dsort_that_repeats_the_design_is_left_out(remlfit):
    save_like("ramp.nii", np.zeros_like(bold_array()) + (np.arange(120) < 64))
    assert "adds nothing" in remlfit(f"{BASE} -dsort ramp.nii -Rbeta with.nii").err
    remlfit(f"{BASE} -Rbeta without.nii")
    assert_allclose(values("with.nii"), np.pad(values("without.nii"), [(0, 0), (0, 1)]))


def test_polort_matim_and_no_matrix(remlfit):
    np.savetxt("plain.1D", np.polynomial.legendre.legvander(np.linspace(-1, 1, 120), 2))
    remlfit("-input bold.nii.gz -polort 2 -Rbeta polort.nii")
    remlfit("-input bold.nii.gz -matim plain.1D -Rbeta matim.nii")
    assert_allclose(values("polort.nii"), values("matim.nii"))
    assert "the model is only a constant" in remlfit("-input bold.nii.gz -Obeta mean.nii").err
    assert_allclose(values("mean.nii")[:, 0], values("bold.nii.gz").mean(axis=1), rtol=1e-6)


def test_singular_added_columns_are_named(remlfit, refused, example):
    ramp = np.random.default_rng(0).normal(size=120)
    np.savetxt("extra.1D", np.column_stack([np.full(120, 0.1), ramp, 2 * ramp]))
    refused(
        f"{BASE} -addbase extra.1D -Rvar v.nii",
        "all zero",
        ": extra.1D[0];",
        "collinear: extra.1D[1], extra.1D[2].",
        "-GOFORIT",
    )
    slices = np.random.default_rng(1).normal(size=(120, 6)) * (np.arange(6) != 2)
    np.savetxt("slices.1D", slices)
    refused(f"{BASE} -slibase slices.1D -Rvar v.nii", "slibase#1 (slice 2)")
    messages = remlfit(
        f"{BASE} -addbase extra.1D -GOFORIT -tout -Rbuck b.nii -gltsym "
        f"'SYM: Col[7]' half -gltsym 'SYM: Col[6] face' mixed"
    ).err
    assert "GLT 'half': row 0 cannot be estimated" in messages
    assert "GLT 'mixed': its weights on the all-zero columns extra.1D[0] are dropped" in messages
    remlfit(f"{BASE} -addbase 'extra.1D[1]' -tout -Rbuck expected.nii")
    assert_allclose(values("b.nii")[:, :7], values("expected.nii"), rtol=1e-6)
    assert not by_label("b.nii")["half#0_Tstat"].any()


def _without_hashes(text):
    return re.sub(r"(?m)^# ?", "", text)


def _reordered(text):
    lines = text.split("\n")
    end = lines.index("# >")
    return "\n".join([lines[0], *reversed(lines[1:end]), *lines[end:]])


DIALECTS = {
    "no hashes": _without_hashes,
    "one line": lambda text: re.sub(r'(matrix|")\n', r"\1 ", _without_hashes(text)),
    "single quotes": lambda text: text.replace('"', "'"),
    "lower case": lambda text: re.sub(r"\w+ =", lambda match: match[0].lower(), text),
    "reordered": _reordered,
    "no ni_type": lambda text: re.sub(r"#  ni_type.*\n", "", text),
    "no closing tag": lambda text: text.replace("# </matrix>\n", ""),
    "repeats": lambda text: text.replace("1,6,0,0,0,0,", "1,6,4@0,").replace("_000000", "_0"),
    "wrapped list": lambda text: text.replace('RunStart = "0,', 'RunStart = "0,\n#   '),
    "fitlins": lambda text: (
        text.replace('"4..5"', '"4; 5"')
        .replace('Nstim = "2"', "Nstim = 2\n#")
        .replace(
            '1,6,0,0,0,0,1,-1"',
            '1; 6; 0; 0; 0; 0; 1.0; -1.0; "\n# CommandLine = "fitlins --a "b c" > d=e"',
        )
    ),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_matrix_dialects(example_folder, example, dialect):
    text = (example_folder / "design.xmat.1D").read_text()
    assert DIALECTS[dialect](text) != text
    design, glts = parse_xmat(DIALECTS[dialect](text))
    assert design.fingerprint == example.design.fingerprint
    assert design.labels == example.design.labels
    assert design.stimuli == example.design.stimuli
    assert_array_equal(glts[0].weights, example.glts[0].weights)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('ni_dimen = "115"', 'ni_dimen = "116"', ["116 rows", "115", "truncated"]),
        ('"6*double"', '"7*double"', ["7 columns", "6"]),
        ("NRowFull", "Rows", ["lacks NRowFull"]),
        ('RunStart = "0,64"', 'RunStart = "0,640"', ["640", "0..119"]),
        ('StimTops = "4..5"', 'StimTops = "4,9"', ["house", "5..9"]),
        ("face ; house", "face ; house ; car", ["StimLabels", "expected 2", "found 3"]),
        ("1,6,0,", "1,5,", ["GltMatrix_000000", "the number of columns (6)"]),
        ("# >\n1 ", "# >\n1x ", ["line 17", "1x"]),
        ("# >\n", "", ["expected name"]),
    ],
)
def test_faulty_matrices(refused, old, new, words):
    text = Path("design.xmat.1D").read_text()
    assert old in text
    Path("bad.xmat.1D").write_text(text.replace(old, new))
    refused("-input bold.nii.gz -matrix bad.xmat.1D -Rvar v.nii", "bad.xmat.1D", *words)


def _with_row_names(table):
    return table.set_axis([str(row) for row in range(len(table))])


TABLE_WRITERS = {
    "pandas tsv": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "pandas csv with index": lambda table, path: table.to_csv(path),
    "R csv": lambda table, path: _with_row_names(table).to_csv(path, quoting=2),
    "R table": lambda table, path: _with_row_names(table).to_csv(
        path, sep=" ", quoting=2, index_label=False
    ),
    "semicolons": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
}


@pytest.mark.parametrize("writer", TABLE_WRITERS)
def test_a_table_is_a_design(remlfit, writer):
    columns = np.random.default_rng(0).normal(size=(120, 3))
    table = pandas.DataFrame(
        np.c_[columns, np.ones(120)], 2.0 * np.arange(120), ["go left", "0", "trans_x", "constant"]
    )
    TABLE_WRITERS[writer](table, "x.txt")
    remlfit(
        "-input bold.nii.gz -matrix x.txt -tout "
        """-gltsym 'SYM: "go left" -0 +2*trans_x' d -Obuck b.nii"""
    )
    bucket = by_label("b.nii")
    voxel = np.flatnonzero(inside())[0]
    assert [label for label in bucket if "Coef" in label] == [
        "go left#0_Coef",
        "0#0_Coef",
        "d#0_Coef",
    ]
    expected = sm.OLS(values("bold.nii.gz")[voxel], table.to_numpy()).fit().t_test([1, -1, 2, 0])
    assert_allclose(bucket["d#0_Tstat"][voxel], expected.tvalue[0, 0], rtol=1e-6)


DESIGN = Design(
    np.eye(8),
    Timeline.unbroken(8),
    tuple("abcdefg") + ("mot[0]#0",),
    (Stimulus("vis", 2, 4), Stimulus("go-left", 5, 5), Stimulus("é", 6, 6)),
)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("SYM: vis", ["00111000"]),
        ("SYM: +2*vis[0,2] 3*go-left", ["00202300"]),
        ("SYM: vis[1..$] + 2 * é", ["00011020"]),
        ("SYM: vis[[0..2(2)]] 2*go-left", ["00100200", "00001200"]),
        ("SYM: vis[[0..1]] 2*Ort[[1..0]]", ["02100000", "20010000"]),
        ("SYM: Col[7] \\ é | a", ["00000001", "00000010", "10000000"]),
        ("# title\nvis[0]  # the first\n\n// other\nmot[0]#0\n", ["00100000", "00000001"]),
    ],
)
def test_glt_language(text, rows):
    assert_array_equal(parse_glt(text, DESIGN), [list(map(int, row)) for row in rows])


@pytest.mark.parametrize(
    "text", ["é -go-left", "é - go-left", "+é −1*go-left", "é + -1.0D0*go-left", "é - 1*go-left"]
)
def test_glt_signs(text):
    assert parse_glt(text, DESIGN).tolist() == [[0, 0, 0, 0, 0, -1, 1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vis[3]", "3 is outside 0..2"),
        ("vis[[0..1]] Ort[[0]]", "differ in length"),
        ("vis -", "nothing follows"),
        ("x*vis", "number"),
        ("0,5*vis", "number"),
        ("0*vis", "zero"),
        ("# nothing", "no terms"),
        ("vis\nsmell", "line 2.*smell"),
    ],
)
def test_glt_faults(text, message):
    with pytest.raises(InputError, match=message):
        parse_glt(text, DESIGN)


@pytest.mark.parametrize(
    ("formula", "in_matrix_file", "as_option"),
    [
        ("TENT(-2, 12, 8)", True, True),
        ("GAM()", True, True),
        ("TENT(0,12,7", True, False),
        ("BLOCK(5,0)", True, False),
        ("CSPLIN(0,12,7)", True, False),
        ("tent(−2,1.2D1,8)", False, True),
        ("BLOCK", False, True),
        ("GAM(-1,1,-1)", False, False),
        ("GAM(8.6,)", False, False),
        ("BLOCK(nan)", False, False),
        ("BLOCK((5))", False, False),
    ],
)
def test_spellings_of_response_models(formula, in_matrix_file, as_option):
    for read, is_accepted in (response_basis, in_matrix_file), (Response.named, as_option):
        if is_accepted:
            read(formula)
        else:
            with pytest.raises(InputError, match=re.escape(formula)):
                read(formula)
