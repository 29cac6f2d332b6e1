"""The replacements for Nipype's FSL interfaces, and FSL's files in remlfit."""

import os
import re
import shutil
from pathlib import Path

import nibabel as nb
import nipype
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from nipype.interfaces import fsl as nipype_fsl
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import stats
from spm_cases import A_B, ONLY_A, ONLY_B, RUNS, A, B, condition, regressor, session
from support import SHARED, by_label, needs_shared, values

from nipype_reml import InputError, fit
from nipype_reml.design.fsl import high_passed
from nipype_reml.interfaces import fsl

RECORDED = SHARED / "samples" / "designs" / "fsl"
BOLD = RUNS[0]
TESTS = [A_B, ONLY_B, ("any", "F", [A_B, ONLY_B])]


@pytest.fixture(autouse=True)
def without_fsls_settings(monkeypatch):
    monkeypatch.delenv("FSLOUTPUTTYPE", raising=False)


def matrix(path):
    return np.loadtxt(Path(path).read_text().split("/Matrix")[1].splitlines(), ndmin=2)


def modelled(info=None, **inputs):
    defaults = {
        "session_info": [info or session(BOLD, A, B, hpf=50.0)],
        "interscan_interval": 2.0,
        "bases": {"dgamma": {"derivs": False}},
        "model_serial_correlations": True,
    }
    setup = fsl.Level1Design(**defaults | inputs).run().outputs
    return fsl.FEATModel(fsf_file=setup.fsf_files, ev_files=setup.ev_files).run().outputs


def filmed(model, **inputs):
    files = {"in_file": BOLD, "design_file": model.design_file, "tcon_file": model.con_file}
    return fsl.FILMGLS(**files | {"fcon_file": model.fcon_file} | inputs).run().outputs


def varying():
    data = values(BOLD)
    inside = np.ptp(data, axis=1) > 0
    return data[inside].T, inside


@needs_shared
@pytest.mark.parametrize("case", ["dgamma", "dgamma_derivs", "gamma_ftests"])
def test_feats_own_setup_gives_feats_files(case):
    made = fsl.FEATModel(fsf_file=RECORDED / case / "design.fsf", ev_files=[]).run().outputs
    recorded = matrix(RECORDED / case / "design.mat")
    errors = np.abs(matrix(made.design_file) - recorded) / np.ptp(recorded, axis=0)
    assert errors.max() < 3e-4
    assert np.loadtxt(made.design_file, skiprows=5).shape == recorded.shape
    assert_array_equal(matrix(made.con_file), matrix(RECORDED / case / "design.con"))
    if case == "gamma_ftests":
        assert_array_equal(matrix(made.fcon_file), matrix(RECORDED / case / "design.fts"))
    for name in ("design.mat", "design.con"):
        ours, theirs = (
            np.array(re.search("/PPheights(.*)", path.read_text())[1].split(), float)
            for path in (Path(name), RECORDED / case / name)
        )
        assert_allclose(ours, theirs, rtol=1e-3)


@needs_shared
def test_confounds_are_filtered_as_feat_filters_them():
    folder = RECORDED / "blocks_derivs_confounds"
    confounds = np.loadtxt(folder / "confoundevs.txt")
    tr = float(re.search(r"fmri\(tr\) (\S+)", (folder / "design.fsf").read_text())[1])
    nb.Nifti1Image(np.ones((2, 2, 2, len(confounds)), "f4"), np.eye(4)).to_filename("b.nii")
    regress = [{"name": f"c{k}", "val": own.tolist()} for k, own in enumerate(confounds.T)]
    made = modelled(session("b.nii", hpf=100.0, regress=regress), interscan_interval=tr)
    recorded = matrix(folder / "design.mat")[:, -6:]
    assert (np.abs(matrix(made.design_file) - recorded) / np.ptp(recorded, axis=0)).max() < 1e-5


@needs_shared
def test_on_real_data_the_maps_have_films_order_and_units():
    """FILM whitens these 45 volumes so little that least squares is the nearest to it."""
    folder = RECORDED / "blocks_film"
    files = {
        "design_file": folder / "design.mat",
        "tcon_file": folder / "design.con",
        "noise": "ols",
    }
    outputs = fsl.FILMGLS(in_file=folder / "filtered_func_data.nii.gz", **files).run().outputs
    for name in ("cope1", "cope2", "zstat1", "zstat2"):
        ours, theirs = (values(Path(at, f"{name}.nii.gz")) for at in (outputs.results_dir, folder))
        assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99
        assert 0.7 < ours.std() / theirs.std() < 1.3


def step_response(bases, times):
    if "dgamma" in bases:
        return (stats.gamma.cdf(times, 6) - stats.gamma.cdf(times, 16) / 6) * 6 / 5
    return stats.gamma.cdf(times, 25 / 4, scale=4 / 5) if "gamma" in bases else 1.0 * (times > 0)


@pytest.mark.parametrize(
    "bases", [{"dgamma": {}}, {"gamma": {"gammadelay": 5, "gammasigma": 2}}, {"none": {}}]
)
def test_a_column_is_the_integral_of_the_response(bases, caplog):
    """Events touch, begin before the run, differ in amplitude, and one has no duration."""
    onsets, durations = np.array([-6.0, 20.15, 28.15, 61.0, 90.0]), np.array([9.0, 8, 10, 0, 0.3])
    amplitudes = np.array([1.0, -2.0, 0.5, 30.0, 9.0])
    events = condition("a", list(onsets), list(durations), amplitudes=list(amplitudes))
    column = matrix(modelled(session(BOLD, events, hpf=np.inf), bases=bases).design_file)[:, 0]
    lags = 2 * (np.arange(60) + 0.5)[:, None] + 0.025 - onsets  # to the middle of the bin
    expected = step_response(bases, lags) - step_response(bases, lags - durations.clip(0.05))
    expected = expected @ amplitudes
    assert_allclose(column, expected - expected.mean(), atol=2e-3)
    assert "overlap" not in caplog.text


@pytest.mark.parametrize(
    ("overlapping", "joined", "n_places"),
    [
        ([(20, 6, 1), (22, 6, 1), (24, 6, 1)], [(20, 10, 1)], 2),
        ([(20, 10, 1), (23, 2, 5)], [(20, 3, 1), (23, 2, 5), (25, 5, 1)], 1),
        ([(23, 2, 5), (20, 10, 1)], [(20, 10, 1)], 1),
        ([(20, 30, 1), (22, 1, 1), (40, 1, 1)], [(20, 30, 1)], 2),
    ],
)
def test_of_overlapping_events_the_later_in_the_file_holds(overlapping, joined, n_places, caplog):
    def column(events):
        onsets, durations, amplitudes = np.array(events, float).T.tolist()
        info = session(BOLD, condition("a", onsets, durations, amplitudes=amplitudes))
        return matrix(modelled(info).design_file)

    expected = column(joined)
    assert "overlap" not in caplog.text
    assert_allclose(column(overlapping), expected, atol=1e-9)
    assert f"a: events overlap in {n_places} place" in caplog.text


def test_a_tr_from_a_header_gives_the_design_of_the_exact_one():
    exact = matrix(modelled(interscan_interval=4.2).design_file)
    rounded = matrix(modelled(interscan_interval=float(np.float32(4.2))).design_file)
    assert_allclose(rounded, exact, atol=1e-6)


@settings(max_examples=20)
@given(st.integers(5, 40), st.floats(1.01, 60), st.integers(0, 99))
def test_the_high_pass_subtracts_a_weighted_line(length, sigma, seed):
    series = np.random.default_rng(seed).normal(size=length).cumsum()
    expected = []
    for volume in range(length):
        distances = np.arange(length) - volume
        roots = np.exp(-0.25 * (distances / sigma) ** 2) * (np.abs(distances) <= 3 * sigma)
        expected.append(series[volume] - np.polyfit(distances, series, 1, w=roots)[1])
    assert_allclose(high_passed(series[:, None], sigma)[:, 0], expected, atol=1e-8)


def test_orthogonalisation_comes_before_the_derivative_and_small_regressors_survive():
    tiny = {"name": "tiny", "val": (1e-9 * np.sin(np.arange(60))).tolist()}
    info = session(BOLD, A, B, hpf=np.inf, regress=[tiny])
    a, b, _ = matrix(modelled(info).design_file).T
    made = modelled(info, bases={"dgamma": {"derivs": True}}, orthogonalization={2: {1: 1}})
    design = matrix(made.design_file)
    b = sm.OLS(b, a).fit().resid
    assert_allclose(design[:, 2], b, atol=1e-8)
    slope = np.r_[b[1] - b[0], (b[2:] - b[:-2]) / 2, b[-1] - b[-2]]
    assert_allclose(design[:, 3], sm.OLS(slope, sm.add_constant(b)).fit().resid, atol=1e-8)
    assert_allclose(design[:, 4], tiny["val"] - np.mean(tiny["val"]), rtol=1e-6)
    pixels = np.asarray(Image.open(made.design_image))[5::10, 16::32]
    assert_allclose(pixels, 255 * (design - design.min(0)) / np.ptp(design, axis=0), atol=0.51)
    pixels = np.asarray(Image.open(made.design_cov))[::32, ::32]
    assert_allclose(pixels, 255 * np.abs(np.corrcoef(design.T)), atol=0.51)


def test_a_setup_may_delete_volumes_and_leave_an_ev_unfiltered():
    filtered = matrix(modelled().design_file)
    unfiltered = matrix(modelled(session(BOLD, A, B, hpf=np.inf)).design_file)
    modelled()
    changes = "".join(
        f"set fmri({line}\n" for line in ("npts) 64", "ndelete) 4", "tempfilt_yn2) 0")
    )
    Path("other.fsf").write_text(f"{Path('run0.fsf').read_text()}\n{changes}")
    design = matrix(fsl.FEATModel(fsf_file="other.fsf", ev_files=[]).run().outputs.design_file)
    assert_allclose(design, np.c_[filtered[:, 0], unfiltered[:, 1]], atol=1e-9)


@pytest.mark.parametrize("inputs", [{"autocorr_noestimate": False}, {"noise": "auto"}])
def test_films_own_choice_of_noise_overrules_the_designs(inputs):
    expected = values(filmed(modelled(contrasts=[A_B])).tstats)
    model = modelled(contrasts=[A_B], model_serial_correlations=False)
    assert_array_equal(values(filmed(model, **inputs).tstats), expected)


@pytest.mark.parametrize(
    ("in_design", "in_film"),
    [({}, {"autocorr_noestimate": True}), ({"model_serial_correlations": False}, {})],
)
def test_without_serial_correlation_every_map_is_that_of_least_squares(in_design, in_film):
    model = modelled(contrasts=TESTS, **in_design)
    outputs = filmed(model, **in_film)
    series, inside = varying()
    design = sm.add_constant(np.loadtxt(model.design_file, skiprows=5), prepend=False)
    for voxel in (3, 40, 100):
        ols = sm.OLS(series[:, voxel], design).fit()
        t, f = ols.t_test([[1, -1, 0], [0, 2, 0]]), ols.f_test([[1, -1, 0], [0, 2, 0]])
        expected = {
            "param_estimates": ols.params[:2],
            "copes": t.effect,
            "varcopes": t.sd**2,
            "tstats": t.tvalue,
            "zstats": stats.norm.isf(stats.t.sf(t.tvalue, 57)),
            "fstats": f.fvalue,
            "zfstats": stats.norm.isf(f.pvalue),
            "sigmasquareds": ols.scale,
            "residual4d": ols.resid,
        }
        for name, wanted in expected.items():
            found = [values(path)[inside][voxel] for path in np.atleast_1d(outputs.get()[name])]
            assert_allclose(np.ravel(found), wanted, rtol=1e-4, atol=1e-4, err_msg=name)
    assert Path(outputs.dof_file).read_text() == "57\n"
    assert not values(outputs.zfstats)[~inside].any()
    stems = "cope1 cope2 fstat1 pe1 pe2 res4d sigmasquareds threshac1 tstat1 tstat2 varcope1"
    stems += " varcope2 zfstat1 zstat1 zstat2"
    names = {"dof", "logfile", *(f"{stem}.nii.gz" for stem in stems.split())}
    assert set(os.listdir("results")) == names


@pytest.mark.parametrize(
    ("inputs", "noise"),
    [
        ({"smooth_autocorr": True, "mask_size": 5, "tukey_window": 9}, "auto"),
        ({"noise": "arma11"}, "arma11"),
    ],
)
def test_the_noise_model_is_ours(inputs, noise):
    model = modelled(contrasts=TESTS)
    outputs = filmed(model, **inputs)
    series, inside = varying()
    design = sm.add_constant(matrix(model.design_file), prepend=False)
    result = fit(series, design, noise=noise, tr=nb.load(BOLD).header["pixdim"][4])
    expected = [result.test(row) for row in ([1, -1, 0], [0, 2, 0])]
    assert_allclose(values(outputs.zstats[0])[inside, 0], expected[0].z[0], atol=1e-3)
    assert int(Path(outputs.dof_file).read_text()) == int(min(test.dof[1] for test in expected))


def test_the_threshold_the_folder_and_the_format_take_effect(monkeypatch):
    model = modelled(contrasts=TESTS)
    outputs = filmed(model, noise="ols", threshold=500, results_dir="stats", output_type="NIFTI")
    assert os.path.relpath(outputs.varcopes[1]) == "stats/varcope2.nii"
    data = values(BOLD)
    expected = (data.mean(axis=1) > 500) & (np.ptp(data, axis=1) > 0)
    assert_array_equal(values(outputs.varcopes[1])[:, 0] > 0, expected)
    filmed(modelled(contrasts=[ONLY_A]), noise="ols", results_dir="stats")
    assert [path.name for path in Path("stats").glob("cope*")] == ["cope1.nii.gz"]
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI")
    monkeypatch.setattr(nipype_fsl.FSLCommand, "_output_type", None)
    assert filmed(modelled(), noise="ols").residual4d.endswith("res4d.nii")


def test_a_surface_is_fitted_and_written_as_one():
    series, inside = varying()
    arrays = [nb.gifti.GiftiDataArray(volume.astype("f4")) for volume in series]
    nb.GiftiImage(darrays=arrays).to_filename("bold.func.gii")
    model = modelled(contrasts=[A_B])
    expected = values(filmed(model, noise="ar1").tstats)[inside]
    outputs = filmed(model, noise="ar1", in_file="bold.func.gii", mode="surface")
    assert outputs.tstats.endswith("tstat1.func.gii")
    assert_allclose(values(outputs.tstats), expected, atol=1e-4)


@pytest.mark.parametrize(
    "empty", [condition("b", [], []), condition("b", [0], [0], amplitudes=[0])]
)
def test_a_contrast_with_an_empty_condition_is_zero_and_not_another_contrast(empty, caplog):
    expected = values(filmed(modelled(session(BOLD, A), contrasts=[ONLY_A]), noise="ols").tstats)
    outputs = filmed(modelled(session(BOLD, A, empty), contrasts=[A_B, ONLY_A]), noise="ols")
    assert not any(values(paths[0]).any() for paths in (outputs.copes, outputs.varcopes))
    assert_allclose(values(outputs.tstats[1]), expected, atol=1e-5)
    assert "tstat1 cannot be estimated" in caplog.text
    assert "tstat1 cannot be estimated" in Path(outputs.logfile).read_text()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"contrasts": [("c", "T", ["a", "bb"], [1, -1])]}, "no condition 'bb'. Did you mean 'b'"),
        ({"contrasts": [("c", "T", ["aTD"], [1])]}, "no condition 'aTD'"),
        ({"contrasts": [ONLY_A, ("f", "F", [ONLY_A, ONLY_B])]}, "'b' must be among the contrasts"),
        ({"contrasts": [("c", "T", ["a"], [1], [0])]}, "weights the sessions"),
        ({"contrasts": [("c\nset fmri(tr) 1", "T", ["a"], [1])]}, "unprintable"),
        ({"orthogonalization": {3: {1: 1}}}, "the EVs are 1 to 2"),
        ({"bases": {"custom": {"bfcustompath": "x"}}}, "bases must be"),
        ({"bases": {"gamma": {"gammasigma": 0}}}, "gammasigma"),
        ({"info": session(BOLD, A | {"tmod": 1})}, "pmod or a tmod"),
        ({"info": session(BOLD, A | {"name": "../a"})}, "cannot be part of the name"),
        ({"info": session(RUNS, A)}, "one 4-D file"),
        ({"info": session(BOLD, A, regress=[regressor("r", 61, 5)])}, "'r' has 61 values"),
        ({"info": session(BOLD, A, hpf=0.01)}, "Give the cutoff in seconds"),
    ],
)
def test_what_fsls_wrapper_would_drop_is_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        modelled(**inputs)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("level) 2", "not a first-level design"),
        ("confoundevs) 1", "confoundevs"),
        ("templp_yn) 1", "low-pass"),
        ("shape2) 0", "EV 2: its shape is 0"),
        ("convolve1) 6", "EV 1: its convolution is 6"),
        ("convolve_phase1) 2", "convolve_phase"),
        ("evs_real) 3", "evs_real"),
        ("tr) two", "not a number"),
        ('custom1) "gone.txt"', "gone.txt"),
    ],
)
def test_a_setup_that_we_lack_is_refused_by_name(line, message):
    modelled()
    Path("other.fsf").write_text(f"{Path('run0.fsf').read_text()}\nset fmri({line}\n")
    with pytest.raises(InputError, match=f"other.fsf: .*{message}"):
        fsl.FEATModel(fsf_file="other.fsf", ev_files=[]).run()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"autocorr_estimate_only": True}, "autocorr_estimate_only"),
        ({"args": "--ven=1"}, "args"),
        ({"autocorr_noestimate": True, "noise": "auto"}, "Give one of them"),
        ({"in_file": RUNS[1]}, "has 50 volumes, but the design is for 60"),
        ({"threshold": 5000}, "above the threshold"),
        ({"mode": "surface"}, "is a volume"),
        ({"design_file": "run0.con"}, "holds contrasts"),
        ({"tcon_file": "run0.mat"}, "holds a design"),
    ],
)
def test_a_fit_that_we_lack_is_refused_by_name(inputs, message):
    with pytest.raises(InputError, match=message):
        filmed(modelled(contrasts=TESTS), **inputs)
    assert list(Path().glob("results/*")) == []


def test_the_chain_runs_over_two_sessions_in_map_nodes():
    sessions = [session(RUNS[0], A, B), session(RUNS[1], B, A)]
    setup = fsl.Level1Design(
        session_info=sessions,
        interscan_interval=2.0,
        bases={"dgamma": {"derivs": False}},
        model_serial_correlations=True,
        contrasts=[A_B],
    )
    design = nipype.Node(setup, "design")
    model = nipype.MapNode(fsl.FEATModel(), ["fsf_file", "ev_files"], "model")
    film = nipype.MapNode(fsl.FILMGLS(noise="ols"), ["in_file", "design_file", "tcon_file"], "film")
    film.inputs.in_file = RUNS
    workflow = nipype.Workflow("first", base_dir="work")
    workflow.connect([(design, model, [("fsf_files", "fsf_file"), ("ev_files", "ev_files")])])
    workflow.connect([(model, film, [("design_file", "design_file"), ("con_file", "tcon_file")])])
    (film,) = [node for node in workflow.run().nodes if node.name == "film"]
    outputs = film.result.outputs
    for cope, (first, second), sign in zip(
        outputs.copes, outputs.param_estimates, (1, -1), strict=True
    ):
        assert_allclose(values(cope), sign * (values(first) - values(second)), atol=1e-2)
    assert fsl.L2Model is nipype_fsl.L2Model


def test_the_hash_follows_our_code_and_not_the_threads(monkeypatch):
    from nipype_reml.interfaces import replacement

    def digest(**inputs):
        return fsl.FILMGLS(in_file=BOLD, **inputs).inputs.get_hashval()[1]

    first = digest()
    assert digest(num_threads=2) == first != digest(noise="ar1")
    monkeypatch.setattr(replacement, "engine_version", lambda: "later")
    assert digest() != first


@pytest.fixture
def fsl_files(remlfit):
    shutil.copy(BOLD, "run.nii")
    return modelled(contrasts=TESTS)


@pytest.mark.parametrize("more", ["", "-work work", "-work work -engine pydra"])
def test_remlfit_reads_fsls_design_and_contrasts(remlfit, fsl_files, more):
    outputs = filmed(fsl_files, noise="arma11")
    tests = f"-tcon run0.con -fcon run0.fts -tout -fout {more}"
    remlfit(f"-input run.nii -matrix run0.mat {tests} -Rbuck b.nii -savefit fit.npz")
    remlfit(f"-fit fit.npz -matrix run0.mat {tests} -Rglt again.nii")
    _, inside = varying()
    expected = {"a-b#0_Tstat": outputs.tstats[0], "b#0_Coef": outputs.copes[1]}
    for label, path in (expected | {"F1_Fstat": outputs.fstats}).items():
        for bucket in ("b.nii", "again.nii"):
            found = by_label(bucket)[label][inside]
            assert_allclose(found, values(path)[inside, 0], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("run0.mat", "NumPoints\t60", "NumPoints\t61", ["NumPoints is 61", "60 rows"]),
        ("run0.mat", "/Matrix", "", ["no /Matrix line"]),
        ("run0.con", "2.000000000e+00", "0", ["row 2 is all zero"]),
        ("run0.con", "NumWaves\t2", "NumWaves\t3", ["NumWaves is 3"]),
        ("run0.fts", "1\t1", "1\t2", ["only 0 and 1"]),
    ],
)
def test_a_damaged_file_of_fsls_is_named(refused, fsl_files, name, old, new, words):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    line = "-input run.nii -matrix run0.mat -tcon run0.con -fcon run0.fts -Rbuck b.nii"
    refused(line, name, *words)


def test_contrasts_of_another_design_are_refused(refused, fsl_files):
    line = "-input bold.nii.gz -matrix design.xmat.1D -Rbuck b.nii"
    refused(f"{line} -tcon run0.con", "run0.con", "2 columns", "6 design columns")
    refused(f"{line} -fcon run0.fts", "-tcon")
