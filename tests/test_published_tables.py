"""Tables and sidecars as programs and spreadsheets save them, and further tables of confounds."""

import shutil
from pathlib import Path

import numpy as np
import pandas
import planted
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from planted import OUT, PREPROCESSED, RAW, VOLUMES, add_run, effect, sidecar, trials, two_and_one
from support import values
from test_bids_group_tables import write_text

from nipype_reml import FirstLevelModel, InputError, first_level_from_bids, interfaces
from nipype_reml.bids.inputs import listings
from nipype_reml.design.responses import Response
from nipype_reml.io.text.columns import read_column
from nipype_reml.io.text.decoding import decode
from nipype_reml.io.text.tables import parse_table

FAST = "--abfile =0,0 --nprocs 1 --contrast a=a"
WESTERN = ["Müller", "año", "größe", "œuf", "€", "“go”", "–", "±", "µs", "ÄÖÜ", "°C", "<b>", "n/a"]
OTHERS = ["顔", "лицо", "−2", "≥89", "αβ"]


def table_text(words):
    return "onset\ttrial_type\n" + "".join(f"{k * 7.25}\t{word}\n" for k, word in enumerate(words))


@given(
    st.lists(st.sampled_from(WESTERN + OTHERS), min_size=1, max_size=12),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
)
@example(["año", "ç"], "utf-8")  # the library's own first choice is Windows' code page
def test_every_form_of_unicode_is_read(words, encoding):
    assert decode(table_text(words).encode(encoding)) == table_text(words)


@given(st.lists(st.sampled_from(WESTERN), min_size=1, max_size=12))
@example(["ç", "ÄÖÜ"])  # the library's own first choice is UTF-16
def test_windows_text_is_read(words):
    assert decode(table_text(words).encode("cp1252")) == table_text(words)


def test_any_other_code_page_keeps_its_numbers_and_draws_a_warning(caplog):
    text = decode(table_text(["Müller", "Ångström"]).encode("cp850"), "dos.tsv")
    assert parse_table(text, has_header=True).numbers([0]).tolist() == [[0], [7.25]]
    assert "dos.tsv is not UTF-8" in caplog.text


@pytest.mark.parametrize("raw", ["1\t2\n".encode("utf-16")[:-1], b"\xef\xbb\xbfonset\t\xe9\n"])
def test_damaged_unicode_is_refused(raw):
    with pytest.raises(InputError, match="damaged or cut short"):
        decode(raw)


def test_points_that_may_mark_thousands_are_refused_beside_decimal_commas():
    words = "'1.200' could have a decimal point or a thousands separator, since '25,5'"
    with pytest.raises(InputError, match=words):
        read_column(["980", "1.200"], None, "25,5")
    with pytest.raises(InputError, match=words):
        read_column(["25,5", "1.200"])
    assert read_column(["0.98", "1.200"], None, "25,5").values == ["0.98", "1.200"]
    assert read_column(["980", "1.200"]).values == ["980", "1.200"]

    events = parse_table("onset;rt\n25,5;980\n40;1.200\n", has_header=True)
    with pytest.raises(InputError, match=f"column 'rt': {words}"):
        events.numbers([1])
    with_keys = parse_table("onset\tduration\tkeys\n1.200\t0.5\t1,2\n", has_header=True)
    assert with_keys.numbers([0]).tolist() == [[1.2]]


def test_text2vests_contrasts_are_feats(remlfit, refused):
    def vest(name, rows, count):
        lines = [f"/NumWaves {len(rows[0])}", f"/{count} {len(rows)}", "/Matrix"]
        Path(name).write_text("\n".join(lines + [" ".join(map(str, row)) for row in rows]))

    vest("d.mat", np.random.default_rng(0).normal(size=(120, 2)), "NumPoints")
    for count in ("NumPoints", "NumContrasts"):
        vest("d.con", [[1, 0], [1, -1]], count)
        vest("d.fts", [[1, 1]], count)
        remlfit(f"-input bold.nii.gz -matrix d.mat -tcon d.con -fcon d.fts -tout -Rglt {count}.nii")
    assert_array_equal(values("NumPoints.nii"), values("NumContrasts.nii"))
    refused("-input bold.nii.gz -matrix d.mat -tcon d.mat -Rglt g.nii", "d.mat: it holds a design")


@pytest.mark.parametrize("row", ["#N/A\t2\tspike", "sub-1\t#N/A\tspike", "#REF!\t2\tspike"])
def test_a_spreadsheets_error_excludes_nobody(fit_study, row):
    for run in "12":
        add_run(f"sub-1_task-t_run-{run}", trials())
    write_text(Path("bad.tsv"), f"participant_id\trun\treason\nsub-1\t1\t#N/A\n{row}\n")
    said = fit_study("--exclude bad.tsv --dry-run", status=1)
    assert "bad.tsv: line 3: #" in said and "is a spreadsheet's error" in said


def test_changed_ids_cost_one_look_up_each(fit_study, monkeypatch):
    add_run("sub-000_task-t", trials())
    for number in range(1, 200):
        (RAW / f"sub-{number:03}").mkdir()
    planted.write_table({"participant_id": range(1, 200)}, Path("bad.tsv"))
    calls = []
    loosely = listings._loosely
    monkeypatch.setattr(listings, "_loosely", lambda *given: calls.append(1) or loosely(*given))
    fit_study("--exclude bad.tsv --dry-run")
    assert len(calls) <= 4 * 200


@pytest.mark.parametrize(
    ("n_conditions", "options", "words"),
    [
        (12_000, "", "12,000 conditions give 12,000 columns, which exceed the limit of 10,000"),
        (600, "--hrf spm+derivative", "600 conditions give 1,200 columns, which exceed the 120"),
        (12_000, "a model", "12,000 conditions"),
    ],
)
def test_too_many_conditions_are_refused_before_any_is_modelled(
    fit_study, monkeypatch, n_conditions, options, words
):
    names = [f"image{number}" for number in range(n_conditions)]
    events = pandas.DataFrame({"onset": np.linspace(0, 200, n_conditions), "trial_type": names})
    bold = add_run("sub-1_task-t", events.assign(duration=1))
    monkeypatch.delattr(Response, "regressors")
    if options == "a model":
        options = planted.write_model(planted.run_node(["trial_type.*"]))
    assert words in fit_study(f"{options} --dry-run", status=1)
    if n_conditions > 1000:
        with pytest.raises(InputError, match="12,000 conditions"):
            FirstLevelModel(t_r=2, mask_img=False).fit(bold, events.assign(duration=1))


@pytest.mark.parametrize("ending", ["*_bold.json", "*_timeseries.json"])
def test_a_sidecar_that_was_not_fetched_is_named(fit_study, ending):
    components = {f"a_comp_cor_0{k}": np.sin(k + np.arange(VOLUMES) * k) for k in range(1, 7)}
    bold = add_run("sub-1_task-t", trials(), confounds=components)
    (confounds,) = PREPROCESSED.rglob("*timeseries.tsv")
    confounds.with_suffix(".json").write_text("{}")
    (link,) = PREPROCESSED.rglob(ending)
    link.unlink()
    link.symlink_to("../.git/annex/objects/x")
    words = f"{link.name}: it is a git-annex link with no content"
    assert words in fit_study("--confounds acompcor", status=1)
    files = {"bold": [bold], "events": list(RAW.rglob("*events.tsv")), "confounds": [confounds]}
    with pytest.raises(InputError, match=words):
        interfaces.DesignBuild(**files, tr=2, confound_columns=["acompcor"]).run()
    interfaces.DesignBuild(**files, tr=2, start_time=1).run()  # which needs neither


def test_so_is_one_of_a_subjects_map_or_of_nilearns_way_in(fit_study):
    for subject in "123":
        add_run(f"sub-{subject}_task-t", trials())
    fit_study(FAST)
    for link in (next(OUT.rglob("sub-1*stat-effect*.json")), *PREPROCESSED.rglob("*_bold.json")):
        link.unlink()
        link.symlink_to("../.git/annex/objects/x")
    assert "statmap.json: it is a git-annex link" in fit_study(level="group", status=1)
    with pytest.raises(FileNotFoundError, match="_bold.json"):
        first_level_from_bids(RAW, "t", "T1w", derivatives_folder="../preprocessed", t_r=2)


PULSE = np.random.default_rng(1).normal(size=VOLUMES) + 3 * two_and_one(trials())


def add_pulsing_run(stem, root=PREPROCESSED, ending="desc-physio_timeseries.tsv"):
    """Its pulse follows the task, and would be taken for a response."""
    add_run(stem, trials(), two_and_one(trials()) + PULSE)
    table = {"pulse": PULSE, "breath": np.cos(np.arange(VOLUMES))}
    path = root / planted.folder_of(stem) / f"{stem}_{ending}"
    planted.write_table(table, path)
    return path


@pytest.mark.parametrize(
    ("root", "given"),
    [
        (PREPROCESSED, "desc-physio_timeseries.tsv"),
        (RAW, "_desc-physio_timeseries.tsv"),
        (Path("tedana"), "tedana/desc-physio_timeseries.tsv"),
    ],
)
def test_a_further_table_is_fitted_beside_the_confounds(fit_study, root, given):
    for run in "12":
        table = add_pulsing_run(f"sub-1_task-t_run-{run}", root)
    fit_study(FAST)
    assert effect("contrast-a") == pytest.approx(8, abs=1)
    fit_study(f"{FAST} --extra-confounds {given}")
    assert effect("contrast-a") == pytest.approx(2, abs=0.02)
    assert planted.design().filter(regex="pulse|breath|trans_x").shape[1] == 6
    assert any(source.endswith(table.name) for source in sidecar("contrast-a")["Sources"])


def test_a_model_chooses_among_its_columns(fit_study):
    add_pulsing_run("sub-1_task-t")
    model = planted.write_model(planted.run_node([*planted.AB, "pulse"]))
    fit_study(f"{model} --extra-confounds desc-physio_timeseries.tsv")
    assert effect("contrast-trialTypeA") == pytest.approx(2, abs=0.02)
    assert "breath" not in planted.design()


def test_a_run_never_takes_anothers_table(fit_study):
    add_pulsing_run("sub-1_task-t")
    add_run("sub-1_task-t_acq-b", trials())
    said = fit_study(f"{FAST} --extra-confounds desc-physio_timeseries.tsv")
    assert "sub-1_task-t_acq-b has no desc-physio_timeseries.tsv" in said
    assert "pulse" not in planted.design("acq-b_space-T1w")


@pytest.mark.parametrize(
    ("text", "given", "words"),
    [
        (None, "desc-pysio_timeseries.tsv", "desc-physio_timeseries.tsv, events.tsv"),
        (None, "sub-1_task-t_desc-physio_timeseries.tsv", "one subject's file"),
        (None, "tedana/desc-physio_timeseries.tsv", "tedana is not a folder"),
        ("1\t2\n" * VOLUMES, "", "its run has 120 volumes. Its first line must name the columns"),
        ("trans_x\n" + "1\n" * VOLUMES, "", "other confounds also have trans_x"),
    ],
)
def test_mistakes_in_it_are_named(fit_study, text, given, words):
    table = add_pulsing_run("sub-1_task-t")
    if text:
        table.write_text(text)
    option = f"--extra-confounds {given or 'desc-physio_timeseries.tsv'}"
    assert words in fit_study(f"{FAST} {option}", status=1)


def test_without_a_preprocessed_run_the_message_says_what_there_is(fit_study):
    bold = add_run("sub-1_task-t", trials(), two_and_one(trials()))
    assert "it has the folders sub-1" in fit_study("--participant-label 2", status=1)
    assert "the tasks are t" in fit_study("--task u", status=1)
    for path in bold.parent.glob("*preproc*"):
        path.rename(path.with_name(path.name.replace("desc-preproc", "desc-denoised")))
    said = fit_study(status=1)
    assert "there are also images with desc-denoised" in said
    Path("filter.json").write_text(said[said.rindex("{") : said.rindex("}") + 1])
    fit_study(f"{FAST} --bids-filter-file filter.json")
    assert_allclose(effect("contrast-a"), 2, atol=0.02)

    next(bold.parent.glob("*.nii.gz")).unlink()
    assert "the files there end in bold.json, timeseries.tsv" in fit_study(status=1)
    shutil.move(PREPROCESSED / "sub-1", PREPROCESSED / "fmriprep/sub-1")
    assert "there are some in its folders fmriprep" in fit_study(status=1)
