"""What a fit says of runs that differ, noisy volumes and filters."""

import html
import json
import re
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from hard_cases import TR, coloured, cosines, filtered, responses
from numpy.testing import assert_allclose
from scipy import linalg, signal
from support import BASE, bold_array, save_like

from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.checks import check_noise
from nipype_reml.engine.noise.findings import NoiseFindings
from nipype_reml.simulate import write_bids


def check(runs, censored=(), columns=None):
    lengths = [len(run) for run in runs]
    kept = np.setdiff1d(range(sum(lengths)), censored)
    timeline = Timeline(sum(lengths), kept, np.cumsum([0, *lengths[:-1]]))
    if columns is None:
        columns = linalg.block_diag(*map(cosines, lengths))
    return check_noise(100 + np.vstack(runs)[kept], columns[kept], timeline, TR)


@pytest.mark.parametrize("seed", range(30))
def test_clean_noise_gets_no_warning(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 10, 256])
    lengths = rng.integers(60, 300, rng.integers(1, 4))
    a = rng.uniform(0, 0.9)
    b = rng.uniform(-a, 0.5)
    sources = rng.normal(size=(rng.choice([3, 1000]), count))  # few of them, or independent voxels
    runs = []
    for length in lengths:
        shocks = rng.normal(size=(length + 50, len(sources))) @ sources
        runs.append(signal.lfilter([1, b], [1, -a], shocks, axis=0)[50:])
    tasks = np.vstack([responses(rng, length) for length in lengths])
    drifts = linalg.block_diag(*(np.vander(np.linspace(-1, 1, n), 3) for n in lengths))
    columns = np.hstack([drifts, tasks])
    fitted = 300 * columns @ rng.normal(size=(columns.shape[1], count))
    runs = np.split(np.vstack(runs) + fitted, np.cumsum(lengths)[:-1])
    censored = np.flatnonzero(rng.random(sum(lengths)) < rng.choice([0, 0.1]))
    assert list(check(runs, censored, columns).warnings()) == []


def test_run_scales_are_measured():
    rng = np.random.default_rng(0)
    findings = check([size * coloured(rng, 120, 256) for size in (1, 1.3, 1)])
    assert findings.runs_differ
    assert_allclose(findings.run_scales, [1, 1.3, 1], atol=0.03)
    assert findings.noisy_volumes == findings.stop_bands == []


def test_runs_of_one_size_may_differ_in_spectrum():
    rng = np.random.default_rng(0)
    slow = coloured(rng, 120, 256)
    findings = check([slow, slow.std(axis=0) * rng.normal(size=slow.shape)])
    assert findings.runs_differ
    assert_allclose(findings.run_scales, 1, atol=0.1)


def test_a_gross_outlier_marks_neither_its_neighbours_nor_its_run():
    rng = np.random.default_rng(0)
    runs = [coloured(rng, 80, 256) for _ in range(2)]
    runs[0][30] += 200 * rng.normal(size=256)
    findings = check(runs)
    assert findings.noisy_volumes == [30]
    assert not findings.runs_differ


def test_outliers_are_named_unless_they_are_censored_or_modelled():
    rng = np.random.default_rng(0)
    data = coloured(rng, 200, 256)
    data[[20, 90, 91, 150]] += 4 * rng.normal(size=(4, 256))
    assert check([data]).noisy_volumes == [20, 90, 91, 150]
    columns = np.column_stack([cosines(200), np.arange(200) == 150])
    assert check([data], [5, 20], columns).noisy_volumes == [90, 91]


@pytest.mark.parametrize("censored", [[], [17, 60, 61, 62, 130, 200, 201, 260]])
def test_a_filter_is_found_with_its_edges(censored):
    data = filtered(coloured(np.random.default_rng(0), 300, 256), (0.015, 0.1), "bandpass")
    bands = np.array(check([data], censored).stop_bands) / TR
    assert_allclose(bands, [[0, 0.015], [0.1, 0.5 / TR]], rtol=0.15)


def test_a_high_pass_that_the_design_repeats_gets_no_warning():
    data = coloured(np.random.default_rng(0), 400, 256)
    drift = cosines(400)
    data -= drift @ np.linalg.lstsq(drift, data)[0]
    assert check([data]).stop_bands == []
    ((low, high),) = check([data], columns=drift[:, :2]).stop_bands
    assert_allclose([low, high / TR], [0, 1 / 128], rtol=0.2)


def test_sentences_give_units_and_survive_json():
    findings = NoiseFindings([1.0, None, 2.0], True, [3], [(0, 0.02), (0.1, 0.2), (0.4, 0.5)], 2.0)
    assert NoiseFindings.from_json(json.loads(json.dumps(findings.to_json()))) == findings
    for sentences in (findings.warnings(), findings.allowances()):
        text = " ".join(sentences)
        assert "deviations 1.00, none, 2.00" in text
        assert "1 volume (3)" in text
        assert "below 0.01 and from 0.05 to 0.1 and above 0.2 Hz" in text
    assert "above 0.4 cycles per volume" in next(NoiseFindings(stop_bands=[(0.4, 0.5)]).warnings())


def altered(data, how):
    """``data`` has time last. The second run starts at 64."""
    mean = data.mean(axis=-1, keepdims=True)
    noise = (data - mean).astype(float)
    if how == "runs":
        noise[..., 64:] *= 2
    if how == "spike":
        noise[..., 30] += 8 * noise.std() * np.random.default_rng(0).normal(size=data.shape[:-1])
    if how == "filter":
        runs = [run for run in np.split(noise, [64], axis=-1) if run.size]
        noise = np.concatenate([filtered(run.T, 0.15, "lowpass").T for run in runs], axis=-1)
    return (mean + noise).astype(np.float32)


WARNINGS = {
    "runs": r"The runs differ .* deviations 0\.6\d, 1\.3\d\).* Use -+noise auto",
    "spike": r"outliers at 1 volume \(30\).* Censor them, or use -+noise auto",
    "filter": r"filtered: they lack the frequencies above 0\.1[12]? Hz.* use -+noise auto",
}
ALLOWANCES = {
    "runs": r"own noise, with relative standard deviations 0\.6\d, 1\.3\d",
    "spike": r"down-weighted at 1 volume \(30\)",
    "filter": r"stop band above 0\.1[12]? Hz was left out",
}


def report_text():
    return html.unescape(Path("report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize("how", WARNINGS)
def test_the_summary_and_the_report_say_what_was_found(remlfit, how):
    save_like("bold.nii.gz", altered(bold_array(), how))
    line = f"{BASE} -Rbuck b.nii -overwrite"
    direct = remlfit(f"{line} -report report.html -savefit fit.npz").err
    cached = remlfit(f"{line} -work work").err
    saved = remlfit("-fit fit.npz -Rbuck saved.nii").err
    for text in (direct, report_text(), cached, saved):
        assert re.search(WARNINGS[how], text), text

    summary = remlfit(f"{line} -noise auto -report report.html").err
    methods = report_text().partition("<blockquote>")[2]
    for text in (summary, methods):
        assert re.search(ALLOWANCES[how], text), text
        assert "noise auto" not in text


def test_clean_data_get_no_remark(remlfit):
    summary = remlfit(f"{BASE} -Rbuck b.nii -report report.html").err
    assert [line.split()[0] for line in summary.splitlines()] == ["Fitted", "Noise:", "Wrote"]
    assert 'class="advice"' not in report_text()
    summary = remlfit(f"{BASE} -noise auto -Rbuck auto.nii").err
    assert "No volume was down-weighted\nNo stop band was found" in summary


def test_the_bids_app_warns_and_its_sidecars_hold_what_auto_found(remlfit_bids, without_figures):
    write_bids("in", subjects=["01"], shape=(8, 8, 6), run_lengths=(64, 64))
    path = min(Path("in/derivatives").rglob("*run-*1*_desc-preproc_bold.nii.gz"))
    image = nb.load(path)
    data = altered(np.asarray(image.dataobj, np.float32), "spike")
    nb.Nifti1Image(data, image.affine, image.header, dtype=np.float32).to_filename(path)
    line = "participant --derivatives in/derivatives/fmriprep --contrast 'd=face - house'"

    assert re.search(WARNINGS["spike"], remlfit_bids(f"in arma {line}").err)
    (sidecar,) = Path("arma").rglob("*_design.json")
    assert re.search(WARNINGS["spike"], " ".join(json.loads(sidecar.read_text())["Notes"]))

    assert re.search(ALLOWANCES["spike"], remlfit_bids(f"in auto {line} --noise auto").err)
    assert re.search(ALLOWANCES["spike"], Path("auto/sub-01.html").read_text(encoding="utf-8"))
    for pattern in ("*_design.json", "*contrast-d_stat-t_statmap.json", "*stat-pacf1_statmap.json"):
        (sidecar,) = Path("auto").rglob(pattern)
        findings = json.loads(sidecar.read_text())["NoiseFindings"]
        assert_allclose(findings.pop("RunScales"), 1, atol=0.05)
        assert findings == {"NoisyVolumes": [30], "StopBands": [], "StopBandUnits": "Hz"}
    assert not list(Path("auto").rglob("*stat-band*"))
