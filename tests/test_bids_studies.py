"""Which files the app takes for a run, what it does with untidy studies, and what it records."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from numpy.testing import assert_allclose
from planted import (
    MOTION,
    OUT,
    PREPROCESSED,
    RAW,
    VOLUMES,
    add_run,
    design,
    effect,
    image,
    output,
    sidecar,
    trials,
    two_and_one,
    write_table,
)
from pytest import approx
from scipy import ndimage, stats
from support import stages_computed

from nipype_reml.bids import init_bids_wf
from nipype_reml.io.images.dataset import Dataset

RUN = "sub-01_task-x"
FUNC = RAW / "sub-01/func"
APP = "raw out participant --derivatives preprocessed"


def add_planted(stem=RUN, seed=0, size=1, **more):
    return add_run(stem, trials(seed), size * two_and_one(trials(seed)), **more)


def only_fit(**options):
    (fit,) = planted.plan(**options).plans["01"].fits
    return fit


@pytest.mark.parametrize(
    "stray",
    [
        "task-x_old_events.tsv",
        "task-x_events_old.tsv",
        "task-x_events copy.tsv",
        "task-X_events.tsv",
    ],
)
def test_a_stray_events_file_is_named_and_not_used(fit_study, stray):
    add_planted()
    write_table(trials(5), FUNC / f"sub-01_{stray}")
    assert stray in fit_study()
    assert effect("contrast-a") == approx(2, abs=0.02)


@pytest.mark.parametrize(
    "name", ["task-x_events.csv", "task-X_events.tsv", "task-x_run-2_events.tsv"]
)
def test_events_that_nearly_apply_are_named(fit_study, name):
    add_planted()
    add_planted("sub-01_task-y")
    (FUNC / f"{RUN}_events.tsv").rename(FUNC / f"sub-01_{name}")
    assert f"The nearest name is sub-01_{name}" in fit_study(status=1)


def test_the_nearest_and_most_specific_events_win_and_a_tie_is_refused(fit_study):
    add_planted(f"{RUN}_acq-a_run-01")
    (FUNC / f"{RUN}_acq-a_run-01_events.tsv").rename(FUNC / f"{RUN}_run-1_events.tsv")
    write_table(trials(5), RAW / "task-x_acq-a_run-01_events.tsv")
    write_table(trials(6), FUNC / f"{RUN}_events.tsv")
    assert f"bids:raw:sub-01/func/{RUN}_run-1_events.tsv" in only_fit().sources
    write_table(trials(7), FUNC / f"{RUN}_acq-a_events.tsv")
    assert f"{RUN}_acq-a_events.tsv, {RUN}_run-1_events.tsv" in fit_study(status=1)


def test_sidecars_that_tie_and_disagree_are_refused(fit_study):
    bold = add_planted(f"{RUN}_run-1")
    (bold.parent / f"{RUN}_run-1_bold.json").write_text('{"StartTime": 1}')
    (bold.parent / f"{RUN}_space-T1w_bold.json").write_text('{"StartTime": 0}')
    assert (
        "apply equally under BIDS inheritance, but have different values of StartTime"
        in fit_study(status=1)
    )


def test_combined_echoes_take_the_echoes_events_if_those_agree(fit_study):
    add_planted()
    for echo in (1, 2):
        shutil.copy(FUNC / f"{RUN}_events.tsv", FUNC / f"{RUN}_echo-{echo}_events.tsv")
    (FUNC / f"{RUN}_events.tsv").unlink()
    assert "takes its events from sub-01_task-x_echo-1_events.tsv" in fit_study()
    assert effect("contrast-a") == approx(2, abs=0.02)
    write_table(trials(5), FUNC / f"{RUN}_echo-2_events.tsv")
    assert "echo-1_events.tsv, sub-01_task-x_echo-2_events.tsv" in fit_study(status=1)


def test_a_run_never_takes_another_runs_confounds():
    add_planted()
    bold = add_planted(f"{RUN}_acq-b")
    (bold.parent / f"{RUN}_acq-b_desc-confounds_timeseries.tsv").unlink()
    fit = only_fit(filters={"acquisition": "b"})
    assert "trans_x" not in fit.design.labels
    assert any("absent confounds trans_x" in note for note in fit.notes)


@pytest.mark.parametrize("copy", ["_bold.nii", "_old_bold.nii.gz"])
def test_a_copy_of_an_image_is_not_a_second_run(copy):
    bold = add_planted()
    nb.load(bold).to_filename(str(bold).replace("_bold.nii.gz", copy))
    plan = planted.plan().plans["01"]
    assert [fit.design.timeline.n_volumes for fit in plan.fits] == [VOLUMES]
    assert copy in plan.notes[0]


@pytest.mark.parametrize(("old", "new"), [("run-1", "run-01"), ("_desc-preproc", ""), (".gz", "")])
def test_two_different_images_for_one_run_are_refused(fit_study, old, new):
    bold = add_planted(f"{RUN}_run-1")
    other = bold.with_name(bold.name.replace(old, new))
    nb.load(bold).slicer[..., :50].to_filename(other)
    said = fit_study(status=1)
    assert all(
        f"{name}{end}" in said
        for name, end in zip(sorted([bold.name, other.name]), ", ", strict=True)
    )


def test_conditions_come_only_from_the_tasks_func_events(fit_study):
    add_planted()
    add_run("sub-01_task-y", trials(kinds="Ac"))
    for place in ("meg/sub-01_task-x", "beh/sub-01_task-x"):
        write_table(trials(kinds="AB"), RAW / f"sub-01/{place}_events.tsv")
    assert not fit_study()
    assert effect("task-x_space-T1w_contrast-a") == approx(2, abs=0.02)


@pytest.mark.parametrize("events", [None, pandas.DataFrame(columns=["onset", "duration"])])
def test_a_task_without_events_is_skipped(fit_study, events):
    add_planted()
    add_run("sub-01_task-rest", events)
    add_run("sub-02_task-rest", events)
    (FUNC / "sub-01_task-rest_recording-eye1_physioevents.tsv.gz").touch()
    for options in (
        "--contrast 'd=a - b'",
        planted.write_model(
            planted.run_node(contrasts=[planted.contrast("d", planted.AB, [1, -1])])
        ),
    ):
        assert "task 'rest' has no events, and is skipped" in fit_study(options)
        assert effect("contrast-d") == approx(1, abs=0.02)
    assert "has no events for these runs" in fit_study("--task rest", status=1)


def test_a_subject_who_lacks_the_events_that_others_have_fails(fit_study):
    add_planted()
    add_run("sub-02_task-x", None)
    assert "no events.tsv" in fit_study("--participant-label 02", status=1)


def test_every_listed_space_can_be_chosen(fit_study):
    names = ["A", "A_res-2", "B_res-native", "C_cohort-1", "C_cohort-2_res-1"]
    for name in names:
        bold = add_planted(space=f"space-{name}")
    for path in bold.parent.glob("*cohort-2*"):
        shutil.copy(path, path.with_name(path.name.replace("space-C_cohort-2_res-1_", "")))
    spaces = fit_study(status=1).split("has the spaces ")[1].split(". Choose")[0].split(", ")
    stems = [only_fit(filters={"space": space}).group.stem for space in spaces]
    assert stems == [*(f"{RUN}_space-{name}" for name in names), RUN]


@pytest.mark.parametrize("options", ["", "--run-by-run"])
def test_acquisitions_keep_their_maps_and_get_a_combined_one(fit_study, options):
    add_planted(f"{RUN}_acq-first_run-1", 1, noise=1)
    add_planted(f"{RUN}_acq-second_run-2", 2, noise=2)
    fit_study(options)
    effects, variances = (
        np.array([image(f"acq-{acq}_space-T1w_contrast-a", stat) for acq in ("first", "second")])
        for stat in ("effect", "variance")
    )
    expected = np.average(effects, axis=0, weights=1 / variances)
    assert_allclose(image(f"{RUN}_space-T1w_contrast-a"), expected, rtol=1e-4)


def test_a_run_with_no_acq_keeps_its_name_beside_the_combined_map(fit_study):
    add_planted()
    add_planted(f"{RUN}_acq-b", size=2)
    fit_study()
    names = f"{RUN}_space-T1w", "acq-b_space-T1w", "acq-combined"
    assert [effect(f"{name}_contrast-b") for name in names] == approx([1, 2, 1.5], abs=0.15)


def test_run_by_run_with_a_task_of_one_run(fit_study):
    for number in (1, 2):
        add_planted(f"{RUN}_run-{number}", number)
    add_planted("sub-01_task-localizer", size=3)
    fit_study("--run-by-run")
    assert [effect(f"task-{task}_space-T1w_contrast-b") for task in ("x", "localizer")] == approx(
        [1, 3], abs=0.02
    )


def test_sessions_on_two_grids_keep_their_own_maps(fit_study):
    add_planted("sub-01_ses-1_task-x")
    add_planted("sub-01_ses-2_task-x", size=2, shape=(4, 3, 2))
    for options, name in (
        ("", "b"),
        (planted.write_model(planted.run_node(), planted.mean_node()), "trialTypeB"),
    ):
        assert "it is on another grid" in fit_study(options)
        assert [effect(f"ses-{k}_*contrast-{name}") for k in (1, 2)] == approx([1, 2], abs=0.02)
    assert not (OUT / "sub-01/func").exists()


def test_trs_that_differ_by_rounding_are_one(fit_study):
    add_planted(f"{RUN}_run-1", RepetitionTime=1.9996)
    add_planted(f"{RUN}_run-2")
    assert only_fit().design.tr == 2
    add_planted(f"{RUN}_run-3", RepetitionTime=2.1)
    assert "the runs have different TRs: 1.9996, 2.0, 2.1" in fit_study(status=1)


@pytest.mark.parametrize(
    ("masks", "first"),
    [
        (["CSF"] * 7 + ["WM"] * 7 + ["combined"] * 7, 14),  # fMRIPrep 20.2
        (["combined"] * 7 + ["CSF"] * 7 + ["WM"] * 7, 0),  # 1.4 to 20.1
        (["CSF"] * 98 + ["combined"] * 8, 98),
        (["combined"] * 8, 0),  # 21 and later
        ([None] * 6, 0),  # before 1.4 there is no sidecar
    ],
)
def test_acompcor_is_of_the_combined_mask(masks, first):
    names = [f"a_comp_cor_{index:02d}" for index in range(len(masks))]
    rng = np.random.default_rng(0)
    bold = add_planted(confounds={name: rng.normal(size=VOLUMES) for name in sorted(names)})
    if masks[0]:
        fields = {name: {"Mask": mask} for name, mask in zip(names, masks, strict=True)}
        (bold.parent / f"{RUN}_desc-confounds_timeseries.json").write_text(json.dumps(fields))
    fit = only_fit(confounds=["acompcor"])
    assert [name for name in fit.design.labels if name in names] == names[first : first + 6]
    assert not fit.notes


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("motion_6", "Did you mean 'motion6'"),
        ("rot_q", "Did you mean 'rot_"),
        ("acompcor", "no run has any column of"),
    ],
)
def test_a_confound_that_no_run_has_is_an_error(fit_study, term, words):
    add_planted()
    assert words in fit_study(f"--confounds motion6 {term}", status=1)
    assert not OUT.exists()


def test_a_confound_that_only_another_subject_has_is_a_note():
    add_planted()
    add_planted("sub-02_task-x", confounds={"pulse": np.arange(VOLUMES)})
    fit = only_fit(participants=["01"], confounds=["pulse", "motion_outlier*"])
    assert fit.notes == ["run-1: fitted without the absent confounds pulse"]


def test_one_text_stands_for_a_list_of_one():
    add_planted()
    init_bids_wf(
        RAW, OUT, PREPROCESSED, "work", participants="01", confounds="motion12", contrasts="d=a - b"
    ).run()
    assert "rot_z_derivative1" in design()
    assert effect("contrast-d") == approx(1, abs=0.03)


def test_fd_threshold_censors_the_volume_that_moved(fit_study):
    displacement, spike = np.full(VOLUMES, 0.1), np.zeros(VOLUMES)
    displacement[[0, 30, 70]], spike[30] = (np.nan, 0.51, 0.5), 50
    add_run(
        RUN,
        trials(),
        two_and_one(trials()) + spike,
        confounds={"framewise_displacement": displacement},
    )
    fit_study("--fd-threshold 0.5")
    assert np.flatnonzero(design().a.isna()).tolist() == [30]
    assert effect("contrast-a") == approx(2, abs=0.02)


def test_volumes_are_modelled_at_their_start_time():
    add_planted(StartTime=0.9)
    expected = planted.response(trials().query("trial_type == 'a'"), start=0.9)
    assert_allclose(planted.planned_columns(only_fit())["a"], expected, atol=0.003)


def test_high_pass_takes_out_the_frequencies_below_it(fit_study):
    wave = np.cos(9 * np.pi * (np.arange(VOLUMES) + 0.5) / VOLUMES)  # 9 / 480 Hz
    add_run(RUN, trials(), two_and_one(trials()) + wave)
    fit_study("--high-pass 0.02")
    assert list(design()) == ["a", "b", "constant", *MOTION, *(f"drift_{k}" for k in range(1, 10))]
    assert np.median(image("T1w", "StDev")) == approx(0.01, rel=0.2)


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_the_cache_follows_the_preparation(remlfit_bids, without_figures, engine):
    add_planted(noise=1)
    variances = []
    for options in ("", "--smoothing 4", "--smoothing 8", "--smoothing 8 --no-scale"):
        assert "BoldPrep" in stages_computed(
            remlfit_bids(f"{APP} -w work --verbose --engine {engine} {options}").err
        )
        variances.append(image("contrast-a", "variance"))
    remlfit_bids(f"{APP} --smoothing 8")
    assert_allclose(variances[2], image("contrast-a", "variance"))
    assert_allclose(variances[3], 100 * variances[2], rtol=0.01)


def test_dry_run_prints_the_plan_and_reads_no_voxel(remlfit_bids, without_figures, monkeypatch):
    for number in (1, 2):
        add_planted(f"{RUN}_run-{number}", number)
    line = f"{APP} --run-by-run --contrast 'd=a - b/2' -w work"
    with monkeypatch.context() as patched:
        patched.delattr(Dataset, "volume")
        printed = remlfit_bids(f"{line} --dry-run").out
    assert sorted(path.name for path in Path().iterdir()) == ["preprocessed", "raw"]
    assert "t d = +1*a -0.5*b" in printed
    assert f"reads bids:raw:sub-01/func/{RUN}_run-2_events.tsv" in printed
    remlfit_bids(line)
    promised = {
        text.split()[1].split("_stat")[0] for text in printed.splitlines() if "writes" in text
    }
    assert promised == {path.name.split("_stat")[0] for path in OUT.rglob("*contrast*statmap*")}
    assert f"columns: {', '.join(design('run-1_*'))}" in printed


def test_sidecars_record_the_settings_and_leftovers_are_named(fit_study):
    add_planted()
    add_planted("sub-01_task-y")
    fit_study("--task y --smoothing 3")
    assert not fit_study("--task x --contrast old=a --confounds motion12 --noise ar1")
    assert not fit_study("--task x --contrast other=b --confounds motion12 --noise ar1")
    before = gzip.decompress(output("*contrast-old_stat-t_statmap.nii.gz").read_bytes())
    said = fit_study("--task x --contrast new=a --hrf glover --confounds motion12 --noise ar1")
    assert "other settings (HRF)" in said
    assert f"{RUN}_space-T1w_contrast-old, {RUN}_space-T1w_contrast-other\n" in said
    assert gzip.decompress(output("*contrast-old_stat-t_statmap.nii.gz").read_bytes()) == before
    recorded = sidecar("contrast-new")["Settings"]
    assert (recorded["HRF"], recorded["Confounds"], recorded["Noise"]) == (
        "glover",
        ["motion12"],
        {"noise": "ar1"},
    )
    write_table(trials(3), FUNC / f"{RUN}_events.tsv")
    said = fit_study(
        "--task x --contrast old=a other=b --hrf glover --confounds motion12 --noise ar1"
    )
    assert "(the runs or their events)" in said
    assert "contrast-new" in said


def test_a_subjects_cluster_table_has_the_clusters_of_the_thresholded_map(fit_study):
    events = planted.trials()
    gains = np.zeros((10, 9, 4, 1))
    gains[1:4, 1:4, 1:3], gains[6:9, 5:7, :2] = 1, -0.7
    gains[8, 1, 3] = 5  # the strongest, but too small to list
    add_run("sub-1_task-t", events, gains * planted.two_and_one(events), 0.2, shape=(10, 9, 4))
    fit_study("--contrast d=a")
    table = pandas.read_csv(planted.output("*contrast-d_clusters.tsv"), sep="\t")
    z, effect = (
        planted.image("contrast-d", s).reshape(10, 9, 4, order="F") for s in ("z", "effect")
    )
    assert table.cluster.unique().tolist() == [1, 2]
    passes = (
        stats.false_discovery_control(2 * stats.norm.sf(abs(z)), axis=None).reshape(z.shape) <= 0.05
    )
    for row, sign in zip(table[table.peak == 1].itertuples(), (1, -1), strict=True):
        labels = ndimage.label(passes & (sign * z > 0))[0]
        peak = np.unravel_index(np.argmax(sign * z * (gains[..., 0] < 5)), z.shape)
        assert (row.x_mm, row.y_mm, row.z_mm) == tuple(3 * np.array(peak))
        assert row.volume_mm3 == 27 * np.sum(labels == labels[peak])
        assert (row.z, row.effect) == pytest.approx((z[peak], effect[peak]), rel=1e-4)
