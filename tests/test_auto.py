"""``-noise auto`` as a whole: its false positives and power, and its way through every route."""

import json
import re
import shutil
from pathlib import Path

import hard_cases
import nibabel as nb
import numpy as np
import pytest
from hard_cases import N_TESTED, TR, coloured, cosines, filtered, responses
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import BASE, SHARED, bold_array, by_label, inside, needs_shared, save_like, values

from nipype_reml import fit
from nipype_reml.engine.noise.auto import sizes

STORED = Path(__file__).parent / "stored" / "v1-spectral"


def p_values(case, noise="auto"):
    """Of the tested columns: columns × scored series."""
    result = fit(
        100 + case.data, case.design, run_starts=case.run_starts, keep=case.keep, noise=noise, tr=TR
    )
    tests = [result.test(row) for row in np.eye(case.design.shape[1])[-N_TESTED:]]
    return np.array([stats.f.sf(test.f[case.scored], *test.dof) for test in tests])


def rate(cases, noise):
    """False positives at p = 0.05, as a multiple of the nominal rate."""
    return np.mean([p_values(case, noise) < 0.05 for case in cases]) / 0.05


@pytest.mark.parametrize(
    ("kind", "arma_fails"),
    [
        ("slow_confounds", False),
        ("noisier_run", True),
        ("slower_run", True),
        ("noisy_task", True),
        ("amplifying_task", True),
        ("band_passed", True),
        ("minority", False),
        ("all_at_once", True),
    ],
)
def test_false_positives_are_nominal(kind, arma_fails):
    cases = [getattr(hard_cases, kind)(np.random.default_rng(seed), 800) for seed in range(3)]
    assert 0.75 < rate(cases, "auto") < 1.25
    if arma_fails:  # or the case would prove little
        assert not 0.75 < rate(cases, "arma11") < 1.25


def test_false_positives_are_nominal_with_a_handful_of_series():
    cases = [hard_cases.slow_confounds(np.random.default_rng(seed), 20) for seed in range(40)]
    assert 0.75 < rate(cases, "auto") < 1.25


@needs_shared
def test_false_positives_are_nominal_in_real_rest_data():
    data = np.load(SHARED / "bench" / "real" / "abide_pitt.npy")[:, ::4].astype(float)
    cases = [hard_cases.one_run(np.random.default_rng(seed), data) for seed in range(20)]
    assert 0.75 < rate(cases, "auto") < 1.25


def test_a_strong_late_response_is_not_taken_for_noise():
    late = responses(np.random.default_rng(0), 200, peak=7)
    design = np.hstack([cosines(200), responses(np.random.default_rng(0), 200)])
    data = coloured(np.random.default_rng(1), 200, 1000)
    data[:, :300] += 2 * stats.zscore(late).sum(axis=1, keepdims=True)
    p = p_values(hard_cases.Case(data, design))
    assert np.mean(p[:, :300] < 0.001) > 0.97
    assert 0.7 < np.mean(p[:, 300:] < 0.05) / 0.05 < 1.25


def test_a_response_keeps_its_size_in_filtered_data():
    """Weighting the stop band by its tiny noise would pull the estimate to zero."""
    rng = np.random.default_rng(0)
    design = np.hstack([cosines(200), responses(rng, 200)])
    data = filtered(coloured(rng, 200, 400) + 3 * design[:, -1:], 0.12, "lowpass")
    result = fit(100 + data, design, noise="auto", tr=TR)
    assert_allclose(result.beta[-1].mean(), 3, rtol=0.1)
    assert_allclose(result.dof, 200 * 0.12 * 2 * TR - design.shape[1], atol=5)


def test_units_offsets_and_censored_values_change_no_t():
    case = hard_cases.all_at_once(np.random.default_rng(0), 150)
    changed = 1e4 + case.data * np.geomspace(1e-2, 1e3, 150)
    changed[~case.keep] = np.nan
    assert_allclose(p_values(case._replace(data=changed)), p_values(case), atol=1e-3)


def test_a_column_in_the_stop_band_gets_a_warning(caplog):
    case = hard_cases.band_passed(np.random.default_rng(0), 100)
    fit(100 + case.data, case.design, noise="auto", tr=TR)
    assert "cannot be trusted" not in caplog.text
    design = np.column_stack([case.design, np.sin(2 * np.arange(200))])
    fit(100 + case.data, design, noise="auto", tr=TR)
    assert f"cannot be trusted: #{design.shape[1] - 1}" in caplog.text


@pytest.mark.parametrize("seed", range(12))
def test_odd_little_designs_and_data_give_the_planted_effect(seed):
    """Runs of a few volumes, a run that is wholly censored, and a vast spike."""
    rng = np.random.default_rng(seed)
    lengths = [*rng.choice([1, 2, 5, 12], 2), 70]
    runs = np.repeat(range(3), lengths)
    effect = np.sin(np.arange(len(runs)) / 2)
    data = 0.05 * rng.normal(size=(len(runs), rng.choice([1, 3, 70])))
    keep = rng.random(len(runs)) > 0.1
    if seed % 3 == 0:
        keep[runs == 0] = False
    if seed % 3 == 1:
        data[runs == 0] *= 3
    if seed % 4 == 0 and data.shape[1] > 3:
        data[-20] *= 1e4
    result = fit(
        10 + data + effect[:, None],
        np.column_stack([runs[:, None] == range(3), effect]),
        run_starts=np.cumsum([0, *lengths[:2]]).tolist(),
        keep=keep,
        noise="auto",
        tr=float(rng.choice([0.05, 2, 2000])),
        goforit=True,
    )
    assert_allclose(result.beta[-1], 1, atol=0.06)
    assert_allclose(np.median(result.test([0, 0, 0, 1]).se), 0.05 / np.sqrt(33), rtol=0.7)


def save_hard_example():
    """The example, with a noisier second run and a spike, and then low-passed."""
    data = bold_array().astype(float)
    mean = data.mean(axis=3, keepdims=True)
    noise = data - mean
    noise[..., 64:] *= 2
    noise[..., 30] += 10 * noise.std() * np.random.default_rng(0).normal(size=data.shape[:3])
    runs = [filtered(run.T, 0.2, "lowpass").T for run in np.split(noise, [64], axis=3)]
    save_like("bold.nii.gz", (mean + np.concatenate(runs, axis=3)).astype(np.float32))


@pytest.mark.parametrize("more", ["", "-slibase slices.1D", "-dsort other.nii"])
def test_hard_data_give_one_result_by_every_route(remlfit, more):
    save_hard_example()
    rng = np.random.default_rng(0)
    np.savetxt("slices.1D", rng.normal(size=(120, 12)))
    save_like("other.nii", rng.normal(size=(9, 10, 6, 120)).astype(np.float32))
    line = f"{BASE} {more} -tout -fout"
    first = remlfit(f"{line} -noise auto -Rbuck direct.nii -Rvar var.nii -savefit fit.npz -jobs 2")
    assert "stop band above" in first.err
    remlfit(f"{line} -ABfile var.nii -Rbuck reused.nii -jobs 1")
    remlfit("-fit fit.npz -tout -fout -Rbuck saved.nii")
    names = ["reused", "saved"]
    if not more:
        remlfit(f"{line} -noise auto -Rbuck nipype.nii -work work")
        remlfit(f"{line} -noise auto -Rbuck pydra.nii -work other -engine pydra")
        remlfit(f"{line} -noise auto -Rbuck capped.nii -maxmem 250M")
        names += ["nipype", "pydra", "capped"]
    assert values("direct.nii")[inside()].all()
    for name in names:
        assert_array_equal(values(f"{name}.nii"), values("direct.nii"), err_msg=name)


def test_a_surface_gives_the_volumes_numbers_and_a_map_that_serves_again(remlfit):
    save_hard_example()
    series = values("bold.nii.gz")[inside()].astype(np.float32)
    nb.GiftiImage(darrays=list(map(nb.gifti.GiftiDataArray, series.T))).to_filename("bold.func.gii")
    surface = "-input bold.func.gii -matrix design.xmat.1D -tout"
    remlfit(f"{BASE} -noise auto -tout -Rbuck volume.nii")
    remlfit(f"{surface} -noise auto -Rbuck direct.func.gii -Rvar var.func.gii")
    remlfit(f"{surface} -ABfile var.func.gii -Rbuck reused.func.gii")
    assert_array_equal(values("direct.func.gii"), values("volume.nii")[inside()])
    assert_array_equal(values("reused.func.gii"), values("direct.func.gii"))


def test_the_partial_autocorrelations_come_first_and_sigma_keeps_its_place(remlfit):
    remlfit(f"{BASE} -noise auto -Rvar auto.nii")
    remlfit(f"{BASE} -Rvar arma.nii")
    auto = by_label("auto.nii")
    assert list(auto)[:2] + list(auto)[-3:] == ["pacf1", "pacf2", "StDev", "-LogLik", "LjungBox"]
    lag_one = by_label("arma.nii")["lam"][inside()]
    assert_allclose(auto["pacf1"][inside()].mean(), lag_one.mean(), atol=0.05)


def test_a_map_from_other_runs_lends_its_spectrum_with_a_warning(remlfit):
    rng = np.random.default_rng(0)
    save_like("bold.nii.gz", 100 + coloured(rng, 120, 540).T.reshape(9, 10, 6, 120))
    remlfit(f"{BASE} -noise auto -Rvar var.nii")
    np.savetxt("short.1D", np.column_stack([np.ones(64), responses(rng, 64)]))
    line = "-input bold.nii.gz[0..63] -mask mask.nii.gz -matim short.1D -gltsym 'SYM: Col[3]' x"
    assert "runs of other lengths" in remlfit(f"{line} -ABfile var.nii -tout -Rglt lent.nii").err
    remlfit(f"{line} -noise auto -tout -Rglt own.nii")
    lent, own = (by_label(name)["x#0_Tstat"][inside()] for name in ("lent.nii", "own.nii"))
    assert np.sqrt(np.mean((lent - own) ** 2)) < 0.25 * own.std()


def test_a_damaged_map_is_refused(remlfit, refused):
    remlfit(f"{BASE} -noise auto -Rvar var.nii")
    Path("bad.nii").write_bytes(
        Path("var.nii").read_bytes().replace(b"log_spectra", b"log_spectre")
    )
    refused(f"{BASE} -ABfile bad.nii -Rbuck b.nii", "bad.nii", "damaged")
    refused(f"{BASE} -ABfile var.nii -Grid 5 -Rbuck b.nii", "var.nii", "do not apply")


def test_a_cap_without_room_for_the_model_gets_a_warning(remlfit, monkeypatch):
    line = f"{BASE} -maxmem 250M -overwrite"
    assert "-maxmem" not in remlfit(f"{line} -noise auto -Rvar var.nii").err
    monkeypatch.setattr(sizes, "working_bytes", lambda *_: 500 << 20)
    assert "this noise model may take" in remlfit(f"{line} -ABfile var.nii -Rbuck b.nii").err
    assert "-maxmem" not in remlfit(f"{line} -Rbuck b.nii").err


def test_a_stored_fit_and_map_of_the_spectral_model_still_open(remlfit):
    shutil.copytree(STORED, "old")
    remlfit("-fit old/auto.npz -tout -fout -Rbuck saved.nii")
    data = "-input old/bold.nii.gz -matrix old/design.xmat.1D"
    remlfit(f"{data} -ABfile old/auto_var.nii.gz -tout -fout -Rbuck reused.nii")
    for name in ("saved.nii", "reused.nii"):
        assert_allclose(values(name), values("old/auto_bucket.nii.gz"), rtol=1e-3, atol=1e-4)
    with np.load("old/auto.npz") as archive:
        findings = json.loads(archive["meta.json"])["noise"]["settings"]["findings"]
    assert findings["stop_bands"] and findings["noisy_volumes"], "the fixture must have both"


@pytest.mark.parametrize(("period", "warns"), [(25, True), (10, False)])
def test_a_minoritys_rhythm_is_named_if_a_column_shares_it(caplog, period, warns):
    from scipy import signal

    rng = np.random.default_rng(0)
    data = rng.normal(size=(420, 2000))
    pole = 0.96 * np.exp(2j * np.pi / 25)
    data[:, :120] += 0.1 * signal.lfilter(
        [1], np.poly([pole, pole.conjugate()]).real, data[:, -120:], 0
    )
    design = np.column_stack([np.ones(300), np.arange(300) % period < period / 2])
    fit(data[120:], design, noise="auto", tr=1)
    assert bool(re.search(r"about [5-7]% .* near 0.0(3[89]|4\d?) Hz.*: #1", caplog.text)) == warns
