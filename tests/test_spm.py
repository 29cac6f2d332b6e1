"""The replacements for Nipype's SPM interfaces, against SPM's recorded results."""

import json
import shutil
from pathlib import Path

import nibabel as nb
import nipype
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.io import loadmat, savemat
from spm_cases import A_B, CASES, FOLDER, ONLY_A, RUNS, A, B, regressor, run_case, session
from support import ROOT, SHARED, needs_shared, values

from nipype_reml import InputError, fit
from nipype_reml.cli.remlfit import main
from nipype_reml.interfaces import spm
from nipype_reml.io.stored.fits import read_spm_design

CLASSICAL = {"estimation_method": {"Classical": 1}}
DEFAULTS = {"timing_units": "secs", "interscan_interval": 2.0, "bases": {"hrf": {"derivs": [0, 0]}}}
STORED = ROOT / "tests" / "stored" / "v1-spm"


def specified(*sessions, **inputs):
    sessions = list(sessions) or [session(RUNS[0], A, B)]
    return spm.Level1Design(session_info=sessions, **DEFAULTS | inputs).run().outputs.spm_mat_file


def estimated(path, **inputs):
    return spm.EstimateModel(spm_mat_file=path, **CLASSICAL | inputs).run().outputs


def contrasted(fitted, *contrasts, **inputs):
    links = {name: fitted.get()[name] for name in ("spm_mat_file", "beta_images", "residual_image")}
    return spm.EstimateContrast(**links, contrasts=list(contrasts), **inputs).run().outputs


@pytest.mark.parametrize("name", CASES)
def test_least_squares_gives_spms_files_and_values(name):
    expected = np.load(FOLDER / f"{name}.npz")
    results = run_case(spm, name)
    assert set(results) == set(expected)
    for key, found in results.items():
        wanted = expected[key]
        if key.endswith("names"):
            assert_array_equal(found, wanted)
            continue
        # SPM fits this constant voxel where its own scaling makes it vary.
        found[:, 2, 2, 2] = wanted[:, 2, 2, 2] = 0
        for image, recorded in zip(found, wanted, strict=True):
            assert_allclose(image, recorded, atol=1e-4 * np.nanmax(np.abs(recorded)) + 1e-9)


@needs_shared
@pytest.mark.parametrize("case", ["plain", "derivatives", "modulators", "concatenated"])
def test_the_design_is_spms(case):
    folder = SHARED / "samples" / "designs" / "spm" / case
    settings = json.loads((folder / "input.json").read_text())
    files = [name for info in settings["session_info"] for name in np.atleast_1d(info["scans"])]
    lengths = settings.pop("volumes_per_file")
    for name, length in zip(files, lengths, strict=True):
        nb.Nifti1Image(np.ones((2, 2, 2, length), "f4"), np.eye(4)).to_filename(name)
    n_sessions = len(settings.pop("volumes_per_session"))
    design, _, _ = read_spm_design(spm.Level1Design(**settings).run().outputs.spm_mat_file)
    names = (folder / "design.tsv").read_text().splitlines()[0].split("\t")
    assert list(design.labels[: len(names)]) == names
    recorded = np.loadtxt(folder / "design.tsv", skiprows=1)
    assert_allclose(design.matrix[:, : len(names)], recorded, atol=1e-9 * np.abs(recorded).max())
    cosines = [np.loadtxt(folder / f"highpass_{k + 1}.tsv", ndmin=2) for k in range(n_sessions)]
    assert design.n_added == sum(own.shape[1] for own in cosines)
    assert design.timeline.run_starts.tolist() == np.cumsum([0, *lengths[:-1]]).tolist()


def scaled_series(fitted):
    """The first run's voxels in the mask, by the formula of the manual."""
    data = values(RUNS[0])
    global_values = [volume[volume > volume.mean() / 8].mean() for volume in data.T]
    inside = values(fitted.mask_image)[:, 0] > 0
    return 100 * data[inside].T / np.mean(global_values), inside


@pytest.mark.parametrize(
    ("in_design", "in_model", "noise"),
    [
        ({}, {}, "auto"),
        ({"model_serial_correlations": "FAST"}, {}, "auto"),
        ({"model_serial_correlations": "AR(1)", "noise": "ar1"}, {}, "ar1"),
        ({"noise": "ar1"}, {"noise": "arma11"}, "arma11"),
    ],
)
def test_the_noise_model_is_ours(in_design, in_model, noise):
    fitted = estimated(specified(**in_design), **in_model)
    series, inside = scaled_series(fitted)
    design = read_spm_design(fitted.spm_mat_file)[0].matrix
    expected = fit(series, design, noise=noise, tr=2).test([1, -1, 0, 0])
    tested = contrasted(fitted, A_B)
    assert_allclose(values(tested.spmT_images)[inside, 0], expected.t[0], atol=2e-3)
    assert_allclose(values(tested.con_images)[inside, 0], expected.effect[0], atol=2e-3)


def test_residuals_are_written_on_request_and_go_with_the_next_fit():
    path = specified(model_serial_correlations="none")
    fitted = estimated(path, write_residuals=True)
    series, inside = scaled_series(fitted)
    expected = sm.OLS(series[:, 7], read_spm_design(path)[0].matrix).fit().resid
    residuals = [values(name)[inside, 0][7] for name in fitted.residual_images]
    assert_allclose(residuals, expected, atol=1e-4)
    contrasted(fitted, A_B)
    estimated(path, noise="ar1")
    assert [*Path().glob("Res_*"), *Path().glob("con_*")] == []


def test_a_list_of_single_volumes_is_one_run(caplog):
    expected = values(estimated(specified(noise="ar1")).beta_images[0])
    names = [f"volume {index:02d}.nii" for index in range(60)]
    for name, volume in zip(names, nb.four_to_three(nb.load(RUNS[0])), strict=True):
        nb.Nifti1Image(volume.get_fdata("unchanged", "f4"), volume.affine).to_filename(name)
    fitted = estimated(specified(session(names, A, B), noise="ar1"))
    assert_allclose(values(fitted.beta_images[0]), expected, atol=1e-4)
    assert "join" not in caplog.text


@pytest.mark.parametrize(
    ("inputs", "share"),
    [
        ({"mask_threshold": 0.3}, 0.3),
        ({"mask_threshold": -np.inf}, -1),
        (
            {
                "mask_threshold": 30,
                "mask_image": "all.nii",
                "global_intensity_normalization": "scaling",
            },
            0.3,
        ),
    ],
)
def test_the_threshold_follows_the_global_value(inputs, share):
    nb.Nifti1Image(np.ones((5, 6, 4), "u1"), nb.load(RUNS[0]).affine).to_filename("all.nii")
    data = values(RUNS[0])
    global_values = np.array([volume[volume > volume.mean() / 8].mean() for volume in data.T])
    expected = (data > share * global_values).all(axis=1) & (np.ptp(data, axis=1) > 0)
    fitted = estimated(specified(noise="ols", **inputs))
    assert_array_equal(values(fitted.mask_image)[:, 0], expected)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"volterra_expansion_order": 2}, "volterra_expansion_order"),
        ({"factor_info": [{"name": "x", "levels": 2}]}, "factor_info"),
        ({"flags": {"cvi": "none"}}, "flags: cvi"),
        ({"flags": {"mthresh": 0.1}, "mask_threshold": 0.2}, "one setting"),
        ({"bases": {"hrf": {"derivs": [0, 1]}}}, "derivs must be"),
        ({"bases": {"fir": {"order": 4}}}, "length and order"),
        ({"microtime_onset": 0.5}, "microtime_onset"),
        ({"microtime_resolution": 4}, "microtime_onset"),
        ({"interscan_interval": 2000.0}, "in seconds"),
        ({"noise": "fast"}, "noise model 'fast'"),
        ({"noise": "auto", "model_serial_correlations": "none"}, "Give one of them"),
        ({"mask_image": RUNS[1]}, "a single 3D volume"),
    ],
)
def test_a_design_that_we_lack_is_refused_by_name(inputs, message):
    with pytest.raises(InputError, match=message):
        specified(**inputs)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (session(RUNS[0], A | {"amplitudes": [2.0]}), "'a': it has amplitudes"),
        (session(RUNS[0], A | {"onset": []}), "no onsets"),
        (session(RUNS[0], A | {"onset": [1, np.nan]}), "value 2 of onset is nan"),
        (session(RUNS[0], A | {"duration": [1, 2]}), "duration has 2 values, for 6 onsets"),
        (session(RUNS[0], A | {"duration": [-1]}), "negative"),
        (session(RUNS[0], A | {"pmod": [{"name": "x", "poly": 1, "param": [1]}]}), "pmod 'x'"),
        (session(RUNS[0], A | {"pmods": []}), "Did you mean 'pmod'"),
        (session(RUNS[0], A, regress=[regressor("r", 59, 5)]), "'r' has 59 values"),
        (session(RUNS[0], A, hpf=1 / 128), "It is in seconds"),
        (session(RUNS[0], A) | {"multi_reg": ["x.txt"]}, "'multi_reg' is not understood"),
    ],
)
def test_a_faulty_session_is_named(faulty, message):
    with pytest.raises(InputError, match=f"session 2: .*{message}"):
        specified(session(RUNS[1], B), faulty)


def test_other_estimators_and_spms_own_files_are_refused():
    path = specified()
    with pytest.raises(InputError, match="not Bayesian2"):
        estimated(path, estimation_method={"Bayesian2": 1})
    with pytest.raises(InputError, match="has not been estimated yet"):
        spm.EstimateContrast(
            spm_mat_file=path, beta_images=RUNS, residual_image=RUNS[0], contrasts=[A_B]
        ).run()
    savemat(path, {"SPM": 1})
    content = Path(path).read_bytes()
    with pytest.raises(InputError, match="written by SPM itself"):
        estimated(path)
    with pytest.raises(InputError, match="another spm_mat_dir"):
        specified()
    assert Path(path).read_bytes() == content


@pytest.mark.parametrize(
    ("contrast", "inputs", "message"),
    [
        (("c", "T", ["a", "bb"], [1, -1]), {}, "no condition 'bb'. Did you mean 'b'"),
        (("c", "T", ["a", "b"], [1]), {}, "2 conditions and 1 weight"),
        (("c", "T", ["a", "a"], [1, 1]), {}, "more than once"),
        (("c", "T", ["a"], [0]), {}, "are zero"),
        (("c", "T", ["a"], [1], [1, 1]), {}, "weights for 2 sessions, but the design has 1"),
        (("c", "T", ["bxflat^1"], [1]), {}, "all zero or collinear"),
        (("c", "F", [("a", "T", ["b"], [1])]), {}, "differs from the T contrast"),
        (A_B, {"use_derivs": True}, "no condition 'a'"),
        (A_B, {"group_contrast": True}, "group_contrast"),
    ],
)
def test_a_faulty_contrast_is_refused(contrast, inputs, message):
    flat = B | {"pmod": [{"name": "flat", "poly": 1, "param": [0.1, 0.1, 0.1]}]}
    fitted = estimated(specified(session(RUNS[0], A, flat), noise="ols"))
    with pytest.raises(InputError, match=message):
        contrasted(fitted, ONLY_A, contrast, **inputs)
    assert list(Path().glob("con_*")) == []


def test_a_condition_that_a_session_lacks_unbalances_a_contrast_with_a_warning(caplog):
    fitted = estimated(specified(session(RUNS[0], A, B), session(RUNS[1], A), noise="ols"))
    a1, b1, a2 = (values(name) for name in fitted.beta_images[:3])
    assert_allclose(values(contrasted(fitted, A_B).con_images), a1 + a2 - b1, atol=1e-4)
    assert "(a in 2, b in 1)" in caplog.text


@pytest.mark.parametrize("hash_method", ["timestamp", "content"])
def test_in_a_workflow_a_new_contrast_fits_nothing_and_new_data_do(hash_method):
    bold = Path(shutil.copy(RUNS[0], "bold.nii")).absolute()

    def run(contrast):
        inputs = {"session_info": [session(str(bold), A, B)], "noise": "ols"}
        design = nipype.Node(spm.Level1Design(**DEFAULTS, **inputs), "design")
        model = nipype.Node(spm.EstimateModel(**CLASSICAL), "model")
        tests = nipype.Node(spm.EstimateContrast(contrasts=[contrast]), "tests")
        workflow = nipype.Workflow("first", base_dir="work")
        workflow.config["execution"]["hash_method"] = hash_method
        workflow.connect(design, "spm_mat_file", model, "spm_mat_file")
        for name in ("spm_mat_file", "beta_images", "residual_image"):
            workflow.connect(model, name, tests, name)
        workflow.run()
        beta = Path("work/first/model/beta_0001.nii")
        return values("work/first/tests/con_0001.nii"), values(beta), beta.stat().st_mtime_ns

    _, beta, written = run(A_B)
    effect, _, rewritten = run(ONLY_A)
    assert rewritten == written
    assert_allclose(effect, beta, atol=1e-5)
    image = nb.load(RUNS[0])
    nb.Nifti1Image(image.get_fdata()[::-1].astype("f4"), image.affine).to_filename(bold)
    flipped = run(ONLY_A)[0].reshape(4, 6, 5)[:, :, ::-1]
    assert_allclose(flipped.ravel(), beta.ravel(), atol=1e-4)


def test_loadmat_reads_the_design_as_tutorials_do_and_remlfit_reads_the_fit():
    path = specified(session(RUNS[0], A, B | {"name": "größe"}), noise="ols")
    design = read_spm_design(path)[0].matrix[:, :3]
    for step in (lambda: None, lambda: contrasted(estimated(path), ONLY_A)):
        tested = step()
        model = loadmat(path, struct_as_record=False)["SPM"][0][0]
        assert_array_equal(model.xX[0][0].X, design)
        names = [name[0] for name in model.xX[0][0].name[0]]
        assert names == ["Sn(1) a*bf(1)", "Sn(1) größe*bf(1)", "Sn(1) constant"]
    (contrast,) = model.xCon[0]
    assert (contrast.name[0], contrast.STAT[0], contrast.c.T.tolist()) == ("a", "T", [[1, 0, 0]])
    assert main(["-fit", path, "-gltsym", "SYM: Col[0]", "a", "-tout", "-Rglt", "a.nii"]) == 0
    assert_allclose(values("a.nii")[:, 1], values(tested.spmT_images)[:, 0], atol=1e-5)


def test_equal_inputs_give_an_equal_file_at_any_time(monkeypatch):
    first = Path(specified()).read_bytes()
    monkeypatch.setattr("time.asctime", lambda: "another day")
    assert Path(specified()).read_bytes() == first


def test_a_group_contrast_names_a_first_levels_columns_in_full():
    fitted = estimated(specified(session(RUNS[0], A), session(RUNS[1], A), noise="ols"))
    tested = contrasted(fitted, ("second", "T", ["Sn(2) a*bf(1)"], [2]), group_contrast=True)
    assert_allclose(values(tested.con_images), 2 * values(fitted.beta_images[1]), atol=1e-5)


def test_a_stored_spm_mat_still_gives_spms_contrasts_here_and_in_remlfit():
    shutil.copy(STORED / "SPM.mat", ".")
    expected = np.load(FOLDER / "concatenated.npz")["spmT_images"][0]
    tested = spm.EstimateContrast(
        spm_mat_file="SPM.mat", beta_images=RUNS, residual_image=RUNS[0], contrasts=[A_B]
    ).run()
    assert_allclose(nb.load(tested.outputs.spmT_images).get_fdata(), expected, atol=1e-3)
    given = {"spm_mat_file": "SPM.mat", "stat_image": "spmT_0001.nii", "contrast_index": 1}
    with pytest.raises(InputError, match="earlier release.*Run EstimateModel again"):
        spm.Threshold(**given).run()
    uncorrected = spm.Threshold(**given, use_fwe_correction=False, use_topo_fdr=False).run().outputs
    dof = read_spm_design("SPM.mat")[0].dof
    assert uncorrected.cluster_forming_thr == pytest.approx(stats.t.isf(0.05, dof))
    shutil.copy(STORED / "SPM.mat", ".")
    line = ["-fit", "SPM.mat", "-gltsym", "SYM: Col[0] -Col[1]", "d", "-tout", "-Rglt", "d.nii"]
    assert main(line) == 0
    assert_allclose(values("d.nii")[:, 1], expected.ravel(order="F"), atol=1e-3)
