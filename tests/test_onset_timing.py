"""The check of the onsets, and --shift-onsets. The designs and the responses are nilearn's."""

import json
import logging
import re
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from numpy.testing import assert_allclose
from planted import OUT, TR, VOLUMES, add_run, response, sidecar, trials, two_and_one
from support import ROOT, SHARED, needs_shared, values

from nipype_reml import FirstLevelModel, fit, interfaces
from nipype_reml.interfaces import fsl, spm
from nipype_reml.io.stored.fits import read_fit
from nipype_reml.report.drawing import model_checks
from nipype_reml.simulate import arma_noise
from nipype_reml.stages.design_load import read_matrix

N_VOXELS = 216
LATE = "The onsets seem to be late: the data fit clearly better with them 6 s earlier"
EVENTS = trials(1)


def moved(events, seconds):
    return events.assign(onset=events.onset + seconds)


def design_of(events):
    columns = {name: response(own) for name, own in events.groupby("trial_type")}
    return pandas.DataFrame(columns).assign(drift_1=np.linspace(-1, 1, VOLUMES), constant=1)


def data_of(signal, seed=0, height=1.5):
    """Volumes × voxels of autocorrelated noise. A tenth have the signal, with that sd."""
    data = arma_noise(VOLUMES, np.full(N_VOXELS, 0.5), 0, np.random.default_rng(seed))
    data[:, ::10] += height * (signal / signal.std())[:, None]
    return 100 + data


def timing_of(data, design, **more):
    return fit(data, design, tr=TR, ols=True, **more).timing


def blocks(length):
    onsets = np.arange(length, TR * VOLUMES - length, 2 * length)
    return pandas.DataFrame({"onset": onsets, "duration": length, "trial_type": "a"})


@pytest.mark.parametrize("error", [-9, -5, -1, 0, 1.5, 4, 7, 12])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_shift_undoes_the_error(error, sign):
    data = data_of(sign * two_and_one(EVENTS))
    timing = timing_of(data, design_of(moved(EVENTS, error)))
    assert timing.best == pytest.approx(-error, abs=0.5)
    assert timing.is_wrong == (abs(error) >= 3)
    assert set(timing.voxels) <= set(range(0, N_VOXELS, 10))


def test_the_evidence_is_the_likelihood_ratio_of_white_noise():
    rng = np.random.default_rng(0)
    events = trials(2, kinds="a")
    data = rng.normal(size=(VOLUMES, 10)) + 6 * response(events)[:, None]
    timing = timing_of(data, design_of(events))

    def squares(design):
        return np.linalg.lstsq(design.to_numpy(), data)[1]

    for shift in (-2, 0, 2):
        full = design_of(moved(events, shift))
        ratios = (VOLUMES - 3) / 2 * np.log(squares(full.drop(columns="a")) / squares(full))
        found = timing.evidence[timing.shifts.index(shift)]
        assert found == pytest.approx(ratios.mean() - 0.5, rel=0.2, abs=0.5)


def test_noise_alone_and_right_onsets_draw_no_warning():
    for seed in range(60):
        events = blocks(10 + seed % 4 * 5) if seed % 2 else trials(seed)
        design = design_of(events)
        assert not timing_of(data_of(response(events), seed, height=0), design).is_wrong
        assert not timing_of(data_of(response(events), seed), design).is_wrong


@pytest.mark.parametrize("sign", [1, -1])
def test_regular_blocks_are_not_taken_for_their_opposite(sign):
    """Half a period later, the regressor is its own negative."""
    events = blocks(12)
    timing = timing_of(data_of(sign * response(events)), design_of(events))
    assert abs(timing.best) <= 1


def test_a_weak_and_regular_response_survives_the_prewhitening():
    events = blocks(8)
    data = data_of(response(events), height=1.1)
    timing = timing_of(data, design_of(moved(events, 4)))
    assert timing.is_wrong
    assert timing.best == pytest.approx(-4, abs=1)


def test_runs_and_censored_volumes_keep_their_places():
    runs = [trials(3), trials(4)]
    data = np.vstack([data_of(two_and_one(own), seed) for seed, own in enumerate(runs)])
    design = pandas.concat([design_of(moved(own, 6)) for own in runs], ignore_index=True)
    design["drift_2"] = np.repeat([0, 1], VOLUMES)
    keep = np.setdiff1d(np.arange(2 * VOLUMES), [*range(10, 40), 119, 120, *range(130, 240, 9)])
    timing = timing_of(data, design, keep=keep, run_starts=[0, VOLUMES])
    assert timing.best == pytest.approx(-6, abs=0.5)


def test_spikes_that_follow_a_few_events_are_no_response():
    events = trials(5).iloc[::6]
    data = data_of(response(events), height=0)
    data[(events.onset.to_numpy()[:2] // TR).astype(int) + 8] += 30
    assert not timing_of(data, design_of(events)).is_wrong


def test_it_needs_a_tr_and_names():
    data, design = data_of(two_and_one(EVENTS)), design_of(moved(EVENTS, 6))
    assert fit(data, design).timing is None
    assert fit(data, design.to_numpy(), tr=TR).timing is None


@pytest.fixture
def late_run():
    """An image whose events are 6 s late. Returns those events."""
    image = nb.Nifti1Image(10 * data_of(two_and_one(EVENTS)).T.reshape(6, 6, 6, -1), np.eye(4))
    image.header.set_zooms((1, 1, 1, TR))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename("late.nii")
    return moved(EVENTS, 6)


def test_remlfit_warns_and_a_saved_fit_remembers(remlfit, late_run):
    design_of(late_run).to_csv("late.tsv", sep="\t", index=False)
    said = remlfit("-input late.nii -matrix late.tsv -savefit fit.npz -report r.html").err
    assert LATE in said
    assert "add -6 s to every onset" in said
    assert LATE in Path("r.html").read_text()
    assert LATE in remlfit("-fit fit.npz -tout -Rbuck b.nii").err
    assert remlfit("-input late.nii -matrix late.tsv -Rbuck c.nii -work w").err.count(LATE) == 1


def test_a_stored_fit_keeps_its_timing(remlfit):
    shutil.copy(ROOT / "tests/stored/v1-timing/late.npz", ".")
    assert LATE in remlfit("-fit late.npz -tout -Rbuck b.nii").err
    assert read_fit("late.npz", 1 << 30).timing.best == -6


def session_of(events, image="late.nii"):
    conditions = [
        {"name": name, "onset": own.onset.tolist(), "duration": own.duration.tolist()}
        for name, own in events.groupby("trial_type")
    ]
    return {"cond": conditions, "regress": [], "hpf": 128.0, "scans": str(Path(image).absolute())}


def by_arrays(events):
    fit(values("late.nii").T, design_of(events), tr=TR)


def by_the_estimator(events):
    columns = ["onset", "duration", "trial_type"]
    confounds = np.random.default_rng(0).normal(size=(VOLUMES, 40))  # these must not be moved
    FirstLevelModel(t_r=TR, mask_img=False).fit("late.nii", events[columns], confounds)


def by_the_stages(events):
    events.to_csv("events.tsv", sep="\t", index=False)
    built = interfaces.DesignBuild(bold=["late.nii"], events=["events.tsv"], tr=TR).run().outputs
    design = interfaces.DesignLoad(matrix=built.matrix).run().outputs.design
    fitted = interfaces.GLSQFit(bold=["late.nii"], design=design, ab="=0.5,0").run().outputs
    interfaces.GLTStats(fit=fitted.fit).run()


def by_fsls_nodes(events):
    setup = fsl.Level1Design(
        session_info=[session_of(events)],
        interscan_interval=TR,
        bases={"dgamma": {"derivs": False}},
        model_serial_correlations=True,
        contrasts=[("d", "T", ["a", "b"], [1, -1])],
    ).run()
    model = fsl.FEATModel(fsf_file=setup.outputs.fsf_files, ev_files=setup.outputs.ev_files).run()
    files = {"design_file": model.outputs.design_file, "tcon_file": model.outputs.con_file}
    fsl.FILMGLS(in_file="late.nii", threshold=0.0, **files).run()


def by_spms_nodes(events):
    design = spm.Level1Design(
        session_info=[session_of(events)],
        interscan_interval=TR,
        timing_units="secs",
        bases={"hrf": {"derivs": [0, 0]}},
    ).run()
    method = {"Classical": 1}
    spm.EstimateModel(spm_mat_file=design.outputs.spm_mat_file, estimation_method=method).run()


@pytest.mark.parametrize(
    "way_in", [by_arrays, by_the_estimator, by_the_stages, by_fsls_nodes, by_spms_nodes]
)
def test_every_way_in_warns_once(way_in, late_run, caplog):
    with caplog.at_level(logging.WARNING, "nipype_reml"):
        way_in(late_run)
    (seconds,) = re.findall(r"seem to be late: .* them ([\d.]+) s earlier", caplog.text)
    assert float(seconds) == pytest.approx(6, abs=1)  # the tools sample a volume at other times


def test_the_shift_of_a_session_info_is_that_of_its_onsets(late_run):
    def matrix(events, **options):
        info = [session_of(events)]
        built = interfaces.DesignBuild(session_info=info, tr=TR, **options).run()
        return read_matrix(built.outputs.matrix)[0].matrix

    assert_allclose(matrix(late_run, shift_onsets=-6), matrix(EVENTS), atol=1e-6)


def add_late_run(subject, error):
    return add_run(f"sub-{subject}_task-t", moved(EVENTS, error), two_and_one(EVENTS), noise=0.1)


@pytest.mark.parametrize("way", ["", "--trials lss", "--hrf spm+derivative", "a model"])
def test_the_apps_advice_gives_the_maps_of_the_right_events(fit_study, way):
    shutil.copy(add_late_run("right", 0), add_late_run("late", 6))
    options = planted.write_model(planted.run_node()) if way == "a model" else way
    options += " --confounds none" * (way != "a model")
    said = fit_study(options)
    assert said.count("The onsets seem") == 1
    advice = re.search(r"sub-late.*give (--shift-onsets -[\d.]+)", said)[1]
    assert float(advice.split()[1]) == pytest.approx(-6, abs=0.5)

    said = fit_study(f"{options} --participant-label late --shift-onsets -6")
    assert "The onsets seem" not in said
    right_maps = [
        *OUT.glob("sub-right/*/*stat-t_*.nii.gz"),
        *OUT.glob("sub-right/*/*trials.nii.gz"),
    ]
    assert right_maps
    for path in right_maps:
        mended = str(path).replace("sub-right", "sub-late")
        assert_allclose(values(mended), values(path), rtol=1e-4, atol=1e-4)
    assert "All onsets were moved 6 s earlier" in (OUT / "sub-late.html").read_text()


def test_the_advice_allows_for_a_shift_that_was_given(fit_study):
    add_late_run("1", 10)
    assert "give --shift-onsets -10" in fit_study("--shift-onsets -4")
    (timing,) = sidecar("contrast-a")["OnsetTiming"]
    assert (timing["BestShift"], timing["IsShifted"]) == (-6, True)


def test_the_groups_page_has_every_subjects_shift(fit_study, monkeypatch):
    errors = {"1": 0, "2": 6, "3": -2, "4": 0, "5": 0}
    for subject, error in errors.items():
        add_late_run(subject, error)
    add_run("sub-6_task-t", EVENTS, noise=0.1)
    fit_study("--contrast a=a")
    plotted = []
    monkeypatch.setattr(
        "nipype_reml.bids.group.report.subject_table.subjects_shifts",
        lambda shifts: plotted.append(shifts) or model_checks.subjects_shifts(shifts),
    )
    said = fit_study(level="group")
    assert "seem shifted in 1 of 6 subjects" in said
    assert "sub-2 (-6.0 s)" in said
    expected = {f"sub-{own}": [(-error, error == 6)] for own, error in errors.items()}
    assert plotted == [expected | {"sub-6": []}]
    assert '<td class="advice">-6.0</td></tr>' in (OUT / "group.html").read_text()


def test_the_plots_show_the_data_beside_the_model(remlfit_bids, monkeypatch):
    """Single events, far apart, whose onsets are 4 s late."""
    onsets = np.arange(12.0, 220, 40)
    events = pandas.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    signal = 3 * response(events)
    add_run("sub-1_task-t", moved(events, 4), signal, StartTime=0.0)
    plotted = {}
    for name in ("around_onsets", "data_and_fit"):
        monkeypatch.setattr(
            model_checks, name, lambda shown, name=name: plotted.update({name: shown}) or b""
        )
    options = "--confounds none --drift none --abfile =0,0 --nprocs 1"
    remlfit_bids(f"raw out participant --derivatives preprocessed {options}")

    model = response(moved(events, 4))
    slope, constant = np.polyfit(model, signal, 1)
    assert_allclose(plotted["data_and_fit"].data, signal - constant, atol=0.04)
    assert_allclose(plotted["data_and_fit"].fitted, slope * model, atol=0.02)
    (curves,) = plotted["around_onsets"]
    for lag in (-4, 0, 2, 6, 12):
        volumes = ((onsets + 4 + lag) / TR).astype(int)
        (place,) = np.flatnonzero(curves.lags == lag)
        assert curves.data[place] == pytest.approx(signal[volumes].mean() - constant, abs=0.02)
        assert curves.fitted[place] == pytest.approx(slope * model[volumes].mean(), abs=0.02)


def fit_sample(remlfit_bids, name, options=""):
    """The warnings, the check in the sidecar, and the peak t of houses."""
    folder = SHARED / "samples" / name
    line = f"{folder} out participant --derivatives {folder}/derivatives/fmriprep"
    said = remlfit_bids(f"{line} --contrast house=house {options}").err
    (t,) = OUT.rglob("*stat-t_statmap.nii.gz")
    (timing,) = json.loads(next(OUT.rglob("*stat-t_statmap.json")).read_text())["OnsetTiming"]
    return said, timing["BestShift"], values(t).max()


@needs_shared
def test_haxbys_onsets_are_late(remlfit_bids, without_figures):
    said, shift, t = fit_sample(remlfit_bids, "haxby")
    assert -9 <= shift <= -5
    assert f"give --shift-onsets {shift:g}" in said
    said, what_is_left, mended_t = fit_sample(remlfit_bids, "haxby", f"--shift-onsets {shift}")
    assert "The onsets seem" not in said
    assert abs(what_is_left) <= 1
    assert t < 6 and mended_t > 22


@needs_shared
def test_forrests_onsets_are_right(remlfit_bids, without_figures):
    said, shift, _ = fit_sample(remlfit_bids, "forrest")
    assert "The onsets" not in said
    assert abs(shift) < 2
