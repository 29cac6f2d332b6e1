"""Text as spreadsheets, Windows, MATLAB and R save it. Every reader goes through every form."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import BASE, by_label, values

from nipype_reml import InputError
from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.events import read_events
from nipype_reml.io.sources import parse_source
from nipype_reml.io.text.decoding import read_json
from nipype_reml.io.text.gltsym import read_glt
from nipype_reml.io.text.oned import read_1d
from nipype_reml.stages.design_load import read_matrix

NUMBERS = np.array([[0.001, 2.5, -3], [12.25, 0.5, 4], [30, 1.75, -0.125]])
ROWS = "0.001\t2.5\t-3\n12.25\t0.5\t4\n30\t1.75\t-0.125\n"
NAMED = "onset\tduration\tréponse\n" + ROWS
XMAT = (
    f'# <matrix\n# NRowFull = "3"\n# GoodList = "0..2"\n# ColumnLabels '
    f'= "a ; b ; réponse"\n# >\n{ROWS}# </matrix>\n'
)


def _events(path):
    events = read_events(path, [])
    return np.column_stack([events.onsets, events.durations, events.numbers("réponse")])


def _confounds(path):
    return np.column_stack(
        [Confounds(path, 3, []).column(name) for name in ("onset", "duration", "réponse")]
    )


def _design(path):
    design = read_matrix(str(path))[0]
    assert design.labels[2].lower() == "réponse"
    return design.matrix


TABLES = {
    "1D": (ROWS, lambda path: read_1d(parse_source(path))),
    "1D with names": (NAMED, lambda path: read_1d(parse_source(path))),
    "xmat": (XMAT, _design),
    "design table": (NAMED, _design),
    "events": (NAMED, _events),
    "confounds": (NAMED, _confounds),
}
SAVED = {
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE": lambda text: ("\ufeff" + text).encode("utf-16-le"),
    "UTF-16 BE": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


def _rows(change):
    """Apply a change to the lines of the table itself."""
    return lambda text: "".join(
        line if line[0] == "#" else change(line) for line in text.splitlines(True)
    )


def _quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split()) + "\n"


TYPED = {
    "spaces": _rows(lambda line: "  " + line.replace("\t", "   ")),
    "commas": _rows(lambda line: line.replace("\t", ",")),
    "commas and spaces": _rows(lambda line: line.replace("\t", ", ")),
    "semicolons": _rows(lambda line: line.replace("\t", ";")),
    "quoted": _rows(_quoted),
    "decimal commas, semicolons": _rows(lambda line: line.replace("\t", ";").replace(".", ",")),
    "decimal commas, tabs": _rows(lambda line: line.replace(".", ",")),
    "decimal commas, spaces": _rows(lambda line: line.replace(".", ",").replace("\t", " ")),
    "trailing tabs": _rows(lambda line: line.replace("\n", "\t\t\n")),
    "trailing commas": _rows(lambda line: line.replace("\t", ",").replace("\n", ",\n")),
    "MATLAB rows": _rows(lambda line: line.replace("\t", " ").replace("\n", ";\n")),
    "empty rows": _rows(lambda line: line + "\t\t\n"),
    "title": lambda text: "Subject 1, run 2\n" + text,
    "padded title": lambda text: "Exported table\t\t\n\n" + text,
    "sep line": lambda text: "sep=;\n" + TYPED["semicolons"](text),
    "names in capitals": _rows(str.upper),
    "stray spaces": _rows(lambda line: line.replace("\t", " \t\u00a0")),
    "1e-3": lambda text: text.replace("0.001", "1e-3"),
    "1.0D-03": lambda text: text.replace("0.001", "1.0D-03"),
    "Unicode minus": lambda text: text.replace("-", "−"),
}


@pytest.mark.parametrize("reader", TABLES)
@pytest.mark.parametrize("form", [*SAVED, *TYPED])
def test_an_ordinary_table_reads_as_the_clean_one(tmp_path, reader, form):
    text, read = TABLES[reader]
    path = tmp_path / "table.txt"
    path.write_bytes(SAVED[form](text) if form in SAVED else TYPED[form](text).encode())
    assert_array_equal(read(path), NUMBERS)


@pytest.mark.parametrize("form", SAVED)
def test_glt_files_and_json_in_any_encoding(tmp_path, example, form):
    path = tmp_path / "file.txt"
    path.write_bytes(SAVED[form]("# différence\n+face\t-0.5*house;\nhouse\n"))
    assert read_glt(str(path), "x", example.design).weights[:, 4:].tolist() == [[1, -0.5], [0, 1]]
    path.write_bytes(SAVED[form](json.dumps({"Tâche": 2}, indent=1, ensure_ascii=False)))
    assert read_json(path) == {"Tâche": 2}


@pytest.mark.parametrize("reader", TABLES)
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12.25", "12,25", "'12,25' has a comma, while other numbers have a decimal point"),
        ("12.25", "12.2.5", "expected a number, found '12.2.5'"),
        ("12.25", "twelve", "expected a number, found 'twelve'"),
        ("12.25", "1_225", "expected a number"),
        ("12.25", "inf", "expected a number|infinite"),
        ("12.25\t", "", "has 2 values, but the table has 3 columns"),
        ("12.25", "12\t25", "has 4 values, but the table has 3 columns"),
    ],
)
def test_a_faulty_cell_is_named_with_its_file_and_line(tmp_path, reader, old, new, message):
    text, read = TABLES[reader]
    path, line = tmp_path / "table.txt", text[: text.index(old)].count("\n") + 1
    path.write_text(text.replace(old, new))
    with pytest.raises(InputError, match=rf"table.txt: line {line}\b.*(?:{message})"):
        read(path)


@pytest.mark.parametrize("cell", ["n/a", "NaN", "NA", "#N/A", ""])
def test_missing_values(tmp_path, cell):
    path = tmp_path / "table.txt"
    for reader in ("1D", "xmat", "design table"):
        path.write_text(TABLES[reader][0].replace("\t0.5\t", f"\t{cell}\t"))
        with pytest.raises(InputError, match="line .*expected a number"):
            TABLES[reader][1](path)
    assert _events(path)[1, 1] == 0
    assert _confounds(path)[1, 1] == (2.5 + 1.75) / 2


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("1,5\n2,5\n", "line 1: '1,5' could be one number with a decimal comma, or two"),
        (
            "1,234\t5\n2,500\t6\n",
            "line 1, column 1: '1,234' could have a decimal comma or a thousands",
        ),
        ("1,5\n2\n", [[1.5], [2]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,5,2\n2,5,3\n", [[1, 5, 2], [2, 5, 3]]),
        ("1 2\t3\n4 5\t6 # note\n", [[1, 2, 3], [4, 5, 6]]),
        ("\t1\t2\n\t3\t4\n", [[1, 2], [3, 4]]),
        ("2@1 0\n1 2@0\n", [[1, 1, 0], [1, 0, 0]]),
        ("1..5\n2\n", "line 1, column 1: expected a number"),
        ("PK\x03\x04", "spreadsheet"),
        ("1\0\0\x01 2", "binary"),
    ],
)
def test_ambiguous_text_is_never_guessed(tmp_path, text, outcome):
    (path := tmp_path / "x.1D").write_text(text)
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=re.escape(outcome)):
            read_1d(parse_source(path))
    else:
        assert read_1d(parse_source(path)).tolist() == outcome


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"a": 1,\n"b" 2}', "line 2"), ('{"a": 1, "a": 2}', "twice"), ("[]", "object")],
)
def test_faulty_json(tmp_path, text, message):
    (path := tmp_path / "x.json").write_text(text)
    with pytest.raises(InputError, match=f"x.json.*{message}"):
        read_json(path)


LABELS = [
    "go left",
    "réponse",
    "a;b",
    'it\'s "so"',
    "<script>alert(1)</script>",
    "50% & $HOME `id`",
]


def test_labels_stay_text(remlfit):
    import shlex

    glts = " ".join(f"-gltsym 'SYM: face' {shlex.quote(label)}" for label in LABELS)
    remlfit(f"{BASE} {glts} -tout -Rglt g.nii -Oglt g -savefit fit.npz -report report.html")
    remlfit("-fit fit.npz -tout -Rbuck saved.nii")
    remlfit(f"{BASE} {glts} -tout -Rglt cached.nii -work work")
    expected = [f"{label}#0_{kind}" for label in LABELS for kind in ("Coef", "Tstat")]
    assert (
        list(by_label("g.nii"))
        == list(by_label("cached.nii"))
        == list(by_label("saved.nii"))[-12:]
        == expected
    )
    assert nb.load("g+orig.HEAD").header.get_volume_labels() == expected
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert ">&lt;script&gt;alert(1)&lt;/script&gt;</h3>" in page


@pytest.mark.parametrize(
    ("label", "reason"), [("a~b", "separates labels"), ("a\nb", "unprintable")]
)
def test_labels_that_a_header_cannot_hold_are_refused(refused, label, reason):
    refused(f"{BASE} -gltsym 'SYM: face' '{label}' -Rbuck b.nii", reason)


@pytest.mark.parametrize("how", ["", "-work 'my [1] work'", "-work 'my [1] work' -engine pydra"])
def test_paths_with_spaces_and_brackets(remlfit, how):
    Path("sub [1] (é)").mkdir()
    names = {
        "bold.nii.gz": "run [0].nii.gz",
        "mask.nii.gz": "mask {a}.nii.gz",
        "design.xmat.1D": "X [2]",
    }
    for old, new in names.items():
        shutil.copy(old, f"sub [1] (é)/{new}")
    bold, mask, matrix = (f"sub [1] (é)/{name}" for name in names.values())
    remlfit(
        f"-input '{bold}[0..$]' -mask '{mask}' -matrix '{matrix}' "
        f"-Rbuck 'sub [1] (é)/my stats[1]' {how}"
    )
    remlfit(f"{BASE} -Rbuck expected.nii")
    assert_allclose(values("sub [1] (é)/my stats[1]+orig.HEAD"), values("expected.nii"))


@pytest.mark.parametrize("cell", ["#VALUE!", "#DIV/0!", "#12.25"])
def test_a_row_that_starts_with_a_hash_is_not_dropped(tmp_path, cell):
    path = tmp_path / "events.tsv"
    path.write_text("# a comment\n" + NAMED.replace("12.25", cell) + "# another, at the end\n")
    with pytest.raises(InputError, match=f"events.tsv: line 4, column 'onset'.*{cell}"):
        read_events(path, [])


@pytest.mark.parametrize("old", ["0.001", "12.25", "1.75"])
def test_a_spreadsheet_error_is_not_a_comment(tmp_path, old):
    (tmp_path / "x.1D").write_text(ROWS.replace(old, "#REF!"))
    with pytest.raises(InputError, match=r"x.1D: line \d, column \d.*#REF!"):
        read_1d(parse_source(str(tmp_path / "x.1D")))


def test_glt_names_in_another_case(tmp_path):
    (tmp_path / "x.tsv").write_text("Face\tgo\tGO\n" + ROWS)
    design = read_matrix(str(tmp_path / "x.tsv"))[0]
    assert read_glt("SYM: face -GO", "g", design).weights.tolist() == [[1, 0, -1]]
    with pytest.raises(InputError, match="no stimulus or column 'Go'"):
        read_glt("SYM: Go", "g", design)


def test_a_heading_typed_as_words(tmp_path):
    (tmp_path / "events.tsv").write_text("Onset\tDuration\tTrial Type\n1\t2\tgo\n")
    assert read_events(tmp_path / "events.tsv", []).conditions(None, []) == ["go"]


def test_a_guessed_code_page_is_reported(tmp_path, caplog):
    (tmp_path / "a.json").write_bytes('{"name": "Миме", "x": NaN}'.encode("cp1251"))
    assert np.isnan(read_json(tmp_path / "a.json")["x"])
    assert "a.json is not UTF-8" in caplog.text
