"""Runs and responses that say too little, times that are off, and labels that were mistyped."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from numpy.testing import assert_allclose
from planted import OUT, PREPROCESSED, RAW, VOLUMES, add_run, effect, image, two_and_one
from scipy import stats
from test_filled_volumes import TIME, filled, noise

from nipype_reml import FirstLevelModel, InputError, fit
from nipype_reml.bids import init_bids_wf
from nipype_reml.engine.glm.basis import basis_of
from nipype_reml.engine.stats.information import is_barely_recorded
from nipype_reml.stages.design_build import design_build

EVENTS = planted.trials()
SIGNAL = two_and_one(EVENTS)
D = "--contrast 'd=a - b'"


def with_event(onset, name="slip"):
    late = pandas.DataFrame({"onset": [onset], "duration": 1.0, "trial_type": name})
    return pandas.concat([EVENTS, late], ignore_index=True)


def moving(n_kept, seed=0):
    """Confounds by which --fd-threshold 0.5 leaves this many volumes."""
    is_kept = np.random.default_rng(seed).permutation(VOLUMES) < n_kept
    return {"framewise_displacement": np.where(is_kept, 0.1, 1.0)}


def files_of(stem):
    return {
        "bold": str(next(PREPROCESSED.rglob(f"{stem}*_bold.nii.gz"))),
        "events": str(next(RAW.rglob(f"{stem}_events.tsv"))),
        "confounds": str(next(PREPROCESSED.rglob(f"{stem}*timeseries.tsv"))),
    }


@pytest.mark.parametrize("how", ["", "--run-by-run", "model"])
@pytest.mark.parametrize("n_kept", [0, 8, 13])
def test_a_run_that_is_nearly_all_censored_is_left_out(fit_study, how, n_kept):
    add_run("sub-1_task-t_run-1", EVENTS, SIGNAL, confounds=moving(VOLUMES))
    add_run("sub-1_task-t_run-2", EVENTS, -9 * SIGNAL, confounds=moving(n_kept))
    if how == "model":
        how = planted.write_model(planted.run_node([*planted.AB, "trans_*"]), planted.mean_node())
    said = fit_study(f"--fd-threshold 0.5 {how}")
    assert f"run-2 keeps {n_kept} of 120 volumes" in said
    assert f"keeps {n_kept} of 120" in Path("out/sub-1.html").read_text()
    maps = list(OUT.rglob("*[aA]_stat-effect_statmap.nii.gz"))
    assert len(maps) == (2 if how else 1)
    assert_allclose([nb.load(path).get_fdata().mean() for path in maps], 2, atol=0.03)


@pytest.mark.parametrize("n_volumes", [1, 2, 6])
def test_so_is_one_that_was_aborted(fit_study, n_volumes):
    add_run("sub-1_task-t_run-1", EVENTS, SIGNAL)
    path = add_run("sub-1_task-t_run-2", EVENTS)
    planted.write_image(np.ones((*planted.SHAPE, n_volumes)), path)
    confounds = Path(files_of("sub-1_task-t_run-2")["confounds"])
    planted.write_table(pandas.read_table(confounds)[:n_volumes], confounds)
    assert "leaves 0 of the 1 degrees of freedom" in fit_study()
    assert effect("contrast-a") == pytest.approx(2, abs=0.03)
    assert "too few degrees of freedom (run-2) were left out" in Path("out/sub-1.html").read_text()


def test_the_scans_warnings_reach_the_report(fit_study):
    nearly_filled = filled(noise(384), "mean", TIME % 20 > 14) + 0.3 * (noise(384, 1) - 1000)
    series = nearly_filled[:VOLUMES].T.reshape(8, 8, 6, VOLUMES)
    add_run("sub-1_task-t", EVENTS, series / 10, shape=(8, 8, 6))
    fit_study("--noise auto")
    assert "volumes of run 1 are down-weighted" in Path("out/sub-1.html").read_text()


def test_spike_columns_count_as_censoring_and_a_subject_with_nothing_left_fails(fit_study):
    spikes = {f"motion_outlier{k:03}": np.arange(VOLUMES) == k for k in range(108)}
    add_run("sub-1_task-t", EVENTS, SIGNAL, confounds={k: 1 * v for k, v in spikes.items()})
    add_run("sub-2_task-t", EVENTS, SIGNAL)
    said = fit_study("--confounds 'motion_outlier*'", status=1)
    assert "sub-1: sub-1_task-t_space-T1w is not fitted: run-1 keeps 120 of 120" in said
    assert effect("sub-2*contrast-a") == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("n_kept", [(22, 22, 22), (22, VOLUMES), (35, 35)])
def test_fixed_effects_of_few_degrees_of_freedom_are_calibrated(fit_study, n_kept):
    """The first session is also the quieter, so that it has much of the weight."""
    for session, count in enumerate(n_kept):
        stem, deviation = f"sub-1_ses-{session}_task-t", 1 if session else 0.4
        add_run(stem, EVENTS, 0, deviation, moving(count, session), shape=(30, 30, 20))
    fit_study("--fd-threshold 0.5 --abfile =0,0 --contrast d=a 'both=a; b'")
    for name, z in (("d", np.abs), ("both", np.array)):
        p = stats.norm.sf(z(image(f"sub-1_task-t_space-T1w_contrast-{name}", "z")))
        p *= 2 if name == "d" else 1
        assert np.mean(p < 0.05) == pytest.approx(0.05, rel=0.13)
        assert np.mean(p < 0.001) < 0.002


def test_and_they_still_recover_the_effect(fit_study):
    for session in "12":
        add_run(f"sub-1_ses-{session}_task-t", EVENTS, SIGNAL, confounds=moving(30))
    fit_study("--fd-threshold 0.5")
    assert effect("sub-1_task-t_space-T1w_contrast-a") == pytest.approx(2, abs=0.04)


def test_the_rule_on_responses_is_the_textbook_variance():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 4)) * [1, 0.1, 5, 1]
    basis, row = basis_of(matrix, np.zeros(40, int)), np.array([[1.0, -2, 0, 0]])
    variance = (row @ np.linalg.inv(matrix.T @ matrix) @ row.T).item()
    at_the_limit = 100 * (1 + 4) / variance
    for factor, expected in ((0.99, False), (1.01, True)):
        energies = factor * at_the_limit * np.array([1, 1, 0, 0])
        assert is_barely_recorded(row, basis, energies) == expected


@pytest.mark.parametrize("cause", ["end", "censoring", "spikes", "model", "derivative"])
def test_a_response_that_was_barely_recorded_gets_no_map(fit_study, cause):
    onset = 100.0 if cause in ("censoring", "spikes") else 237.5
    during = (np.arange(VOLUMES) > 50) & (np.arange(VOLUMES) < 61)
    confounds = {f"spike{k}": 1 * (np.arange(VOLUMES) == k) for k in np.flatnonzero(during)}
    confounds["framewise_displacement"] = 1.0 * during
    add_run("sub-1_task-t", with_event(onset), SIGNAL, confounds=confounds)
    options = {
        "censoring": "--fd-threshold 0.5 --trials lsa",
        "spikes": "--confounds 'spike*' --trials lss",
        "model": planted.write_model(planted.run_node(["trial_type.*"])),
        "derivative": "--hrf spm+derivative",
    }
    said = fit_study(options.get(cause, ""))
    assert "slip' is not written" in said
    assert not list(OUT.rglob("*[sS]lip*"))
    assert effect("trialTypeA" if cause == "model" else "contrast-a") == pytest.approx(2, abs=0.05)
    for path in OUT.rglob("*_trials.tsv"):
        trials = pandas.read_table(path)
        assert trials.has_data.tolist() == (trials.coverage >= 0.01).tolist()
        assert not trials.has_data[trials.condition == "slip"].item()


def test_another_run_still_estimates_it_and_a_long_block_is_not_taken_for_one(fit_study):
    block = pandas.DataFrame({"onset": [120.0], "duration": 120.0, "trial_type": "state"})
    for run, onset in enumerate((237.5, 215), 1):
        events = pandas.concat([with_event(onset), block])
        heights = events.trial_type.map({"a": 2, "b": 1, "slip": 3, "state": 1})
        add_run(f"sub-1_task-t_run-{run}", events, planted.response(events, heights))
    fit_study("--run-by-run")
    assert effect("task-t_space-T1w_contrast-slip") == pytest.approx(3, abs=0.1)
    assert effect("task-t_space-T1w_contrast-state") == pytest.approx(1, abs=0.1)


def test_nor_is_a_modulator_that_lies_far_from_zero(fit_study):
    events = EVENTS.assign(year=1990 + EVENTS.rt, trial_type="a")
    add_run("sub-1_task-t", events, planted.response(events, 3 * EVENTS.rt))
    steps = planted.FACTOR, planted.step("Convolve", "trial_type.a", "year")
    fit_study(planted.write_model(planted.run_node(["trial_type.a", "year"], steps)))
    assert effect("contrast-year") == pytest.approx(3, abs=0.05)


def test_the_pipelines_design_follows_both_rules(caplog):
    add_run("sub-1_task-t_run-1", with_event(237.5), confounds=moving(VOLUMES))
    add_run("sub-1_task-t_run-2", EVENTS, confounds=moving(12))
    runs = pandas.DataFrame([files_of(f"sub-1_task-t_run-{run}") for run in "12"]).to_dict("list")
    written = design_build(**runs, fd_threshold=0.5)
    assert [c["name"] for c in json.loads(written["tests"].read_text())["contrasts"]] == ["a", "b"]
    assert 'GoodList = "0..119"' in written["matrix"].read_text()
    assert "run-2 keeps 12 of 120" in caplog.text
    with pytest.raises(InputError, match="too little was recorded of the response to a, slip"):
        design_build(**runs, contrasts="d=a - slip")


@pytest.mark.filterwarnings("ignore:The following unexpected columns")
@pytest.mark.parametrize("fault", ["response", "volumes"])
def test_nilearns_class_leaves_such_a_run_out_of_the_mean(caplog, fault):
    events = [with_event(215), with_event(237.5 if fault == "response" else 215)]
    images = [add_run(f"sub-1_task-t_run-{k}", own, SIGNAL, 0.5) for k, own in enumerate(events)]
    kept = [np.arange(VOLUMES), np.arange(0, VOLUMES, 1 if fault == "response" else 10)]
    settings = {"t_r": 2, "noise_model": "ols", "mask_img": False}
    both = FirstLevelModel(**settings).fit(images, events, sample_masks=kept)
    first = FirstLevelModel(**settings).fit(images[0], events[0])
    assert_allclose(*(model.compute_contrast("slip").get_fdata() for model in (both, first)))
    assert "run 1 is left out of the contrast" in caplog.text


def test_remlfit_and_fit_warn_and_a_trial_that_was_barely_recorded_is_zero(remlfit, caplog):
    fit(np.random.default_rng(0).normal(size=(100, 3)), np.ones(100), keep=np.arange(5))
    assert "too few degrees of freedom (4)" in caplog.text
    columns = {
        f"trial{k}": planted.impulses([onset]) for k, onset in enumerate([20, 80, 150, 237.5])
    }
    planted.write_table(columns | {"constant": 1}, Path("x.tsv"))
    said = remlfit("-input bold.nii.gz -matrix x.tsv -Rlss 'trial*' lss.nii").err
    assert "can be huge: trial3" in said
    trials = nb.load("lss.nii").get_fdata().squeeze()
    assert np.abs(trials).max(axis=(0, 1, 2)).astype(bool).tolist() == [True, True, True, False]


def made_by(version, key="GeneratedBy"):
    maker = {"Name": "fMRIPrep", "Version": version}
    description = {key: [maker] if key == "GeneratedBy" else maker}
    (PREPROCESSED / "dataset_description.json").write_text(json.dumps(description))


@pytest.mark.parametrize(
    ("version", "key", "has_slices", "start", "words"),
    [
        ("20.2.3", "GeneratedBy", True, 0.9, "without recording it"),
        ("1.5.8", "PipelineDescription", True, 0.9, "without recording it"),
        ("20.2.3", "GeneratedBy", False, 0, None),
        ("23.1.0", "GeneratedBy", True, 0, "whether slice timing was corrected"),
        ("0+unknown", "GeneratedBy", True, 0, "whether slice timing was corrected"),
    ],
)
def test_an_old_fmriprep_corrected_slice_timing(fit_study, version, key, has_slices, start, words):
    add_run("sub-1_task-t", EVENTS, two_and_one(EVENTS, start))
    slices = {"SliceTiming": [0, 1.2, 0.6, 1.8]} if has_slices else {}
    (RAW / "task-t_bold.json").write_text(json.dumps(slices))
    made_by(version, key)
    said = fit_study()
    assert words in said if words else "slice" not in said
    assert effect("contrast-a") == pytest.approx(2, abs=0.02)


def test_a_pipeline_is_told_of_an_old_fmriprep(caplog):
    add_run("sub-1_task-t", EVENTS)
    made_by("20.1.1")
    design_build(**files_of("sub-1_task-t"), start_time=1)
    assert "fMRIPrep" not in caplog.text
    design_build(**files_of("sub-1_task-t"))
    assert "fMRIPrep 20.1.1 corrected slice timing" in caplog.text


@pytest.mark.parametrize(("value", "start"), [("0.75", 1.5), ("middle", 1), ("start", 0)])
def test_slice_time_ref_replaces_the_sidecars(fit_study, value, start):
    add_run("sub-1_task-t", EVENTS, two_and_one(EVENTS, start), StartTime=0.4)
    assert "replaces the StartTime 0.4 s" in fit_study(f"--slice-time-ref {value}")
    assert effect("contrast-a") == pytest.approx(2, abs=0.02)
    assert "must be a fraction from 0 to 1" in fit_study("--slice-time-ref 1.5", status=1)


def test_dummy_scans_are_censored_and_kept_out_of_the_mean(fit_study):
    marked = {"non_steady_state_outlier00": 1 * (np.arange(VOLUMES) == 0)}
    path = add_run("sub-1_task-t", EVENTS, SIGNAL, confounds=marked)
    planted.write_image(nb.load(path).get_fdata() * np.r_[[5] * 4, [1] * 116], path)
    fit_study("--dummy-scans 4")
    assert "censored 4 of 120" in (planted.OUT / "sub-1.html").read_text()
    assert effect("contrast-a") == pytest.approx(2, abs=0.02)
    assert "keeps 1 volume that the confounds mark" in fit_study("--dummy-scans 0 --dry-run")
    assert "cannot be negative" in fit_study("--dummy-scans -1", status=1)
    matrix = design_build(**files_of("sub-1_task-t"), dummy_scans=4)["matrix"]
    assert 'GoodList = "4..119"' in matrix.read_text()


@pytest.mark.parametrize(("start", "shift"), [(1, 0), (0, 0.5), (1, 1)])
def test_an_fir_curve_is_the_response_at_its_times(fit_study, start, shift):
    onsets = shift + np.array([4, 36, 72, 102, 136, 170, 200])
    events = pandas.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    add_run("sub-1_task-t", events, planted.response(events, 2, start), 0.002, StartTime=start)
    fit_study("--hrf 'FIR(14)' --confounds none --drift none")
    times = json.loads(planted.output("*a_iresp.json").read_text())["Times"]
    curve = nb.load(planted.output("*a_iresp.nii.gz")).get_fdata().mean(axis=(0, 1, 2))
    assert_allclose(
        curve, planted.response(events[:1].assign(onset=0), 2, times[0])[:14], atol=0.02
    )


def test_fir_bins_of_two_trs_are_never_pooled(fit_study):
    for subject in "123":
        add_run(f"sub-{subject}_ses-1_task-t", EVENTS, SIGNAL)
    add_run("sub-1_ses-2_task-t", EVENTS, SIGNAL, RepetitionTime=2.5)
    assert "which is 2 or 2.5 s" in fit_study("--hrf 'FIR(4)'")
    assert not list(OUT.rglob("sub-1_task*"))
    assert "which is 2 or 2.5 s" in fit_study("--hrf 'FIR(4)'", 1, "group")
    assert "FIR" not in fit_study("--hrf 'TENT(0,8,3)' --dry-run")


@pytest.mark.filterwarnings("ignore:The following unexpected columns")
@pytest.mark.parametrize(("duration", "warns"), [(2000, True), (100, True), (6, False)])
def test_durations_in_milliseconds_are_named(fit_study, caplog, duration, warns):
    events = EVENTS.assign(duration=duration + np.arange(len(EVENTS)) % 2)
    path = add_run("sub-1_task-t", events)
    said = fit_study("--dry-run")
    assert ("are these milliseconds?" in said) == warns
    assert (f"of up to {duration + 1} s" in said) == warns
    FirstLevelModel(t_r=2, mask_img=False, noise_model="ols").fit(path, events)
    assert ("are these milliseconds?" in caplog.text) == warns


@pytest.mark.parametrize(
    "pair", [("a", "A"), ("a b", "a  b"), ("\xe9", "e\u0301"), ("1", "1.0"), ("ab", "a b")]
)
def test_labels_that_look_alike_are_named_across_subjects(fit_study, caplog, pair):
    for subject, label in enumerate(pair, 1):
        add_run(f"sub-{subject}_task-t", EVENTS.replace({"trial_type": {"a": label}}))
    model = planted.write_model(planted.run_node(["trial_type.*"]))
    for options in ("--participant-label 1", model):
        said = fit_study(f"--dry-run {options}")
        for subject, label in enumerate(pair, 1):
            assert f"{label!a} (sub-{subject}_task-t_events.tsv)" in said
    runs = pandas.DataFrame([files_of(f"sub-{subject}_task-t") for subject in "12"])
    design_build(**runs.to_dict("list"))
    assert "are treated as different" in caplog.text


@pytest.mark.parametrize("content", ["", "\n", "onset\tduration\n", "TODO\n", "# none\n"])
def test_an_events_file_with_no_rows_is_no_events(fit_study, content):
    for stem in ("task-t_run-1", "task-t_run-2", "task-rest"):
        add_run(f"sub-1_{stem}", EVENTS, SIGNAL * (stem == "task-t_run-1"))
    for stem in ("task-t_run-2", "task-rest"):
        (RAW / f"sub-1/func/sub-1_{stem}_events.tsv").write_text(content)
    said = fit_study("--modulators rt")
    assert "task 'rest' has no events" in said
    assert "run-2_events.tsv has no rows" in said
    assert effect("contrast-a") == pytest.approx(2, abs=0.03)


def test_quoted_cells_and_typed_gaps_reach_the_design(fit_study):
    events = EVENTS.assign(text='one\t"two"\n\n# three').replace({"trial_type": {"a": "a\nz"}})
    events["rt"] = events.rt.astype(object).mask(events.index < 3, ["-", "None", "."] * 10)
    add_run("sub-1_task-t", events, SIGNAL)
    assert "rt is n/a" in fit_study("--modulators rt")
    assert effect("contrast-aZ") == pytest.approx(2, abs=0.03)


def test_an_ascii_locale_takes_other_letters():
    add_run("sub-1_task-t", EVENTS.replace({"trial_type": {"a": "\xe9t\xe9"}}), SIGNAL)
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    def run(command, *words):
        line = [Path(sys.executable).with_name(command), *words]
        return subprocess.run(line, env=ascii_only, capture_output=True, text=True)

    app = "remlfit-bids", "raw", "out", "participant", "--derivatives", "preprocessed"
    assert "t d = +1*\\xe9t\\xe9" in run(*app, "--dry-run", "--contrast", "d=\xe9t\xe9").stdout
    assert "Aliases" in run("remlfit", "-help").stdout
    said = run(*app, "-w", "\xe9").stderr
    assert "Traceback" not in said
    assert "Set PYTHONUTF8=1" in said or "wrote" in said


def test_a_modulator_of_one_task_is_fitted_there(fit_study):
    centred = (EVENTS.rt - EVENTS.groupby("trial_type").rt.transform("mean")).to_numpy()
    add_run("sub-1_task-t", EVENTS, SIGNAL + planted.response(EVENTS, 3 * centred))
    add_run("sub-1_task-u", EVENTS.drop(columns="rt"), SIGNAL)
    add_run("sub-2_task-t", EVENTS.drop(columns="rt"), SIGNAL)
    assert "without the parametric modulators rt" in fit_study(
        "--modulators rt --participant-label 2"
    )
    assert "task-u_space-T1w: contrast" not in fit_study("--modulators rt")
    assert effect("contrast-aRt") == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("options", ["", "--plugin MultiProc --nprocs 1", "model"])
@pytest.mark.parametrize("fault", ["events", "image"])
def test_one_tasks_fault_does_not_stop_another(fit_study, fault, options):
    add_run("sub-1_task-t", EVENTS, SIGNAL)
    path = add_run("sub-1_task-u", EVENTS.assign(duration=-1 if fault == "events" else 1), SIGNAL)
    if fault == "image":
        path.write_bytes(path.read_bytes()[:-2000])
    if options == "model":
        options = planted.write_model(planted.run_node(), planted.mean_node())
    assert "error: sub-1: task u: " in fit_study(options, status=1)
    assert {path.name.split("_")[1] for path in OUT.rglob("*_statmap.json")} == {"task-t"}
    assert "task u: " in Path("out/sub-1.html").read_text()


def test_nor_does_it_at_the_group_level(fit_study):
    for subject in "123":
        add_run(f"sub-{subject}_task-t", EVENTS, SIGNAL)
        add_run(f"sub-{subject}_task-u", EVENTS, SIGNAL, shape=(3, 3, 2 + (subject == "3")))
    fit_study(D)
    assert "task u is not tested" in fit_study(D, 1, "group")
    (path,) = (OUT / "group").glob("*_stat-effect_statmap.nii.gz")
    assert nb.load(path).get_fdata().mean() == pytest.approx(1, abs=0.03)


def test_the_advice_on_two_trs_can_be_followed_and_a_quoted_intercept_is_read(fit_study):
    add_run("sub-1_ses-1_task-t_run-1", EVENTS, SIGNAL)
    add_run("sub-1_ses-2_task-t_run-1", EVENTS, SIGNAL, RepetitionTime=2.5)
    first = planted.run_node() | {"GroupBy": ["run", "subject"]}
    first["Model"]["X"][-1] = "1"
    said = fit_study(planted.write_model(first), status=1)
    assert "add session to the GroupBy of node 'run'" in said
    first["GroupBy"].append("session")
    fit_study(planted.write_model(first, planted.node("Session", "s", ["contrast"], ["1"])))
    assert effect("ses-1*node-s_contrast-trialTypeA") == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("name", ["mask", "ols", "polort", "typo"])
def test_the_workflow_refuses_options_of_remlfit_that_are_not_the_noises(name):
    add_run("sub-1_task-t", EVENTS)
    with pytest.raises(InputError, match=f"fit takes noise, .* but not '{name}'"):
        init_bids_wf(RAW, OUT, PREPROCESSED, "work", fit={name: 1})


@pytest.mark.parametrize("model", ["auto", "ar1", "ar:2"])
def test_a_short_tr_draws_advice_and_the_report_has_the_users_name(fit_study, model):
    add_run("sub-1_task-t", EVENTS[:12], noise=1, RepetitionTime=0.8)
    assert "at a TR of 0.8 s" in fit_study("--dry-run")
    assert "at a TR of" not in fit_study(f"--noise {model}")
    assert f"noise model {model}<" in Path("out/sub-1.html").read_text()
