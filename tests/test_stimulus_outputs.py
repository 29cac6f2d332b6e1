"""-Rlss, -iresp and -sresp: against AFNI's recorded output, and against explicit dense models."""

import shutil
from dataclasses import replace
from pathlib import Path

import dense
import nibabel as nb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from recorded.record_stimuli import FOLDER, FORMULAS, STEP
from support import by_label, stages_computed, values

from nipype_reml import fit, interfaces, tasks
from nipype_reml.engine.glm.design import Stimulus
from nipype_reml.engine.glm.trials import SeparateModels
from nipype_reml.io.text.xmat import write_xmat
from nipype_reml.stages.design_load import read_matrix

CURVES = "-input bold.nii.gz -matrix curves.xmat.1D"
TRIALS = "-input bold.nii.gz -matrix trials.xmat.1D"
TRIAL_COLUMNS = np.arange(3, 23)


@pytest.fixture
def afni(here):
    """AFNI's inputs, in the working folder; and its outputs, as voxels × volumes."""
    shutil.copytree(FOLDER, here, dirs_exist_ok=True)
    with np.load("expected.npz") as recorded:
        return {name: array.reshape(8, -1, order="F") for name, array in recorded.items()}


def close(ours, theirs, name=""):
    assert ours.shape == theirs.shape, name
    assert_allclose(ours, theirs, atol=3e-4 * np.abs(theirs).max(), err_msg=name)


def test_the_curves_are_3ddeconvolves(remlfit, afni):
    numbers = range(2, 2 + len(FORMULAS))
    outputs = [f"-iresp {k} iresp{k}.nii -sresp s{k} sresp{k}.nii" for k in numbers]
    remlfit(f"{CURVES} -ABfile =0,0 -TR_times {STEP} {' '.join(outputs)}")
    for number, formula in zip(numbers, FORMULAS, strict=True):
        for name in (f"iresp{number}", f"sresp{number}"):
            close(values(f"{name}.nii"), afni[name], formula)
    header = nb.load("iresp2.nii").header
    assert (header["toffset"], header.get_zooms()[3]) == pytest.approx((-2, STEP))


def test_a_stored_fit_keeps_its_responses(remlfit, afni):
    shutil.copy(Path(__file__).parent / "stored" / "v1-responses" / "curves.npz", ".")
    remlfit(f"-fit curves.npz -TR_times {STEP} -iresp 4 iresp.nii -sresp s4 sresp.nii")
    close(values("iresp.nii"), afni["iresp4"])
    close(values("sresp.nii"), afni["sresp4"])


def test_at_its_knots_a_curve_is_its_betas_under_any_noise(remlfit, afni):
    remlfit(f"{CURVES} -noise ar:2 -seout -Rbuck b.nii -iresp s2 i.nii -sresp s2 s.nii")
    bucket = by_label("b.nii")
    for name, kind in (("i", "Coef"), ("s", "SE")):
        expected = [bucket[f"s2#{k}_{kind}"] for k in range(4)]
        assert_allclose(values(f"{name}.nii").T[::2], expected, rtol=1e-6)


def test_the_trials_are_3dlsss(remlfit, afni):
    remlfit(f"{TRIALS} -ABfile =0,0 -Rlss trial by_label.nii -Rlss 2 by_number.nii")
    close(values("by_label.nii"), afni["lss"])
    assert_array_equal(values("by_number.nii"), values("by_label.nii"))


def one_model_a_trial(y, trials, others, correlation, conditions=None):
    conditions = np.zeros(trials.shape[1], int) if conditions is None else conditions
    whitener = np.linalg.inv(np.linalg.cholesky(correlation))
    estimates = []
    for trial, column in enumerate(trials.T):
        is_other = np.arange(len(conditions)) != trial
        sums = [trials[:, is_other & (conditions == c)].sum(axis=1) for c in set(conditions)]
        model = np.column_stack([column, *sums, others])
        estimates.append(np.linalg.lstsq(whitener @ model, whitener @ y, 1e-10)[0][0])
    return np.array(estimates)


@pytest.mark.parametrize("extra", ["", "-dsort one.nii two.nii", "-slibase slices.1D", "-refine"])
def test_each_trial_has_its_own_gls_model(remlfit, afni, extra):
    design, _ = read_matrix("trials.xmat.1D")
    kept = design.timeline.kept
    rng = np.random.default_rng(0)
    added = rng.normal(size=(2, 2, 2, 2, 130)).astype("f4")
    for name, volumes in zip(("one", "two"), added, strict=True):
        nb.Nifti1Image(volumes, np.eye(4)).to_filename(f"{name}.nii")
    slices = rng.normal(size=(130, 2))
    np.savetxt("slices.1D", slices)
    remlfit(f"{TRIALS} -NEGcor {extra} -Rvar var.nii -Rlss trial lss.nii")
    for voxel, (y, (a, b, *_)) in enumerate(
        zip(values("bold.nii.gz"), values("var.nii"), strict=True)
    ):
        others = [design.matrix[:, :3]]
        if "dsort" in extra:
            others += [values(f"{name}.nii")[voxel, kept] for name in ("one", "two")]
        if "slibase" in extra:
            others.append(slices[kept, voxel // 4])
        correlation = dense.arma_matrix(float(a), float(b), kept)
        trials = design.matrix[:, TRIAL_COLUMNS]
        expected = one_model_a_trial(y[kept], trials, np.column_stack(others), correlation)
        close(values("lss.nii")[voxel], expected)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from(["arma11", "ar:2", "auto"]))
def test_conditions_and_singular_designs(seed, n_conditions, noise):
    """One trial is empty, one is the mean of two others, and one is alone in its condition."""
    rng = np.random.default_rng(seed)
    lags = np.arange(90)[:, None] - rng.uniform(0, 80, 14)
    trials = np.exp(-((lags - 3) ** 2) / 4) * (np.abs(lags - 3) < 8)
    trials[:, 0] = 0
    trials[:, 1] = trials[:, 2:4].mean(axis=1)
    conditions = np.append(np.arange(13) % n_conditions, n_conditions)
    others = np.vander(np.linspace(-1, 1, 90), 2)
    data = rng.normal(size=(90, 3)).cumsum(axis=0) / 3 + rng.normal(size=(90, 3))
    engine = fit(data, np.hstack([trials, others]), noise=noise, goforit=True).engine_fit
    models = SeparateModels(engine.design, np.arange(14), conditions)
    assert models.is_estimable.tolist() == [False] + [True] * 13
    for voxels, estimates in models.estimates(engine):
        for voxel, found in zip(voxels, estimates.T, strict=True):
            correlation = np.linalg.inv(precision_of(engine, voxel))
            expected = one_model_a_trial(data[:, voxel], trials, others, correlation, conditions)
            assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def precision_of(engine, voxel):
    """R⁻¹, from the whitening that other tests check."""
    from nipype_reml.engine.native.tiles import PANEL, as_tile

    design = engine.design
    solver = engine.noise.solver(np.full(PANEL, voxel), design.bases[0], design.timeline)
    identity = np.eye(design.timeline.n_rows, 4 * PANEL)
    whitener = np.hstack([solver.whiten(as_tile(part)) for part in np.split(identity, 4, axis=1)])
    return (whitener.T @ whitener)[: len(identity), : len(identity)]


def rewritten(name, **changes):
    design = replace(read_matrix("trials.xmat.1D")[0], **changes)
    with open(name, "wb") as file:
        write_xmat(file, design)
    return design


def test_a_trial_without_data_is_marked_and_shifts_no_other(remlfit, refused, afni):
    design, _ = read_matrix("trials.xmat.1D")
    remlfit(f"{TRIALS} -Rlss trial whole.nii")
    stimuli = (design.stimuli[0], Stimulus("trial", 3, 23))
    rewritten("gap.1D", matrix=np.insert(design.matrix, 8, 0, axis=1), labels=(), stimuli=stimuli)
    said = remlfit("-input bold.nii.gz -matrix gap.1D -Rlss trial gap.nii").err
    assert "have no data, and their volumes are zero: trial#5" in said
    found = by_label("gap.nii")
    assert not found.pop("trial#5_NoData").any()
    close(np.array(list(found.values())).T, values("whole.nii"))

    rewritten("cue.1D", matrix=design.matrix * (np.arange(23) != 2))
    refused("-input bold.nii.gz -matrix cue.1D -Rlss trial cue.nii", "cue#0", "-GOFORIT")


def test_a_pattern_takes_trials_that_are_stimuli_of_their_own(remlfit, afni):
    rewritten("each.1D", stimuli=tuple(Stimulus(f"t{k}", k, k) for k in TRIAL_COLUMNS.tolist()))
    remlfit("-input bold.nii.gz -matrix each.1D -ABfile =0,0 -Rlss 't*' lss.nii")
    close(values("lss.nii"), afni["lss"])


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_they_come_from_a_saved_fit_and_from_the_cache(remlfit, afni, engine):
    outputs = "-Rlss trial {0}l.nii -iresp cue {0}i.nii -sresp cue {0}s.nii -TR_times 1"
    remlfit(f"{TRIALS} {outputs.format('direct')} -savefit fit.npz")
    remlfit(f"{TRIALS} -Rvar v.nii -work work -engine {engine}")
    said = remlfit(f"{TRIALS} {outputs.format('cached')} -work work -engine {engine}").err
    assert stages_computed(said) <= {"DesignLoad"}
    Path("bold.nii.gz").unlink()
    remlfit(f"-fit fit.npz {outputs.format('saved')}")
    inputs = {"fit": "fit.npz", "lss": "trial", "iresp": "cue", "sresp": "1", "tr_times": 1}
    if engine == "nipype":
        stage = interfaces.GLTStats(**inputs).run().outputs
    else:
        stage = tasks.GLTStats(**inputs)(cache_root=Path("cache").absolute())
    command = interfaces.Remlfit(
        fit="fit.npz", tr_times=1, outputtype="NIFTI", lss=[("trial", "l")]
    )
    command.inputs.iresp = [("cue", "i")]
    command.inputs.sresp = [(1, "s")]
    command = command.run().outputs
    for product in ("lss", "iresp", "sresp"):
        paths = [f"{way}{product[0]}.nii" for way in ("cached", "saved")]
        for path in (*paths, getattr(stage, product), getattr(command, product)):
            assert_array_equal(values(path), values(f"direct{product[0]}.nii"))


def test_a_fit_without_formulas_takes_them_from_its_matrix(remlfit, refused, afni):
    rewritten("bare.1D")
    remlfit(f"{TRIALS} -iresp cue direct.nii")
    remlfit("-input bold.nii.gz -matrix bare.1D -savefit fit.npz")
    refused("-fit fit.npz -iresp cue i.nii", "-iresp cue", "give the -matrix too")
    remlfit("-fit fit.npz -matrix trials.xmat.1D -iresp cue i.nii")
    assert_array_equal(values("i.nii"), values("direct.nii"))


@pytest.mark.parametrize(
    ("options", "old", "new", "words"),
    [
        (
            "-iresp cue i.nii",
            '"GAM"',
            '"WAV(3)"',
            "WAV(3) is not supported. The supported models are TENT",
        ),
        ("-iresp cue i.nii", '"GAM"', '"dmBLOCK(1)"', "dmBLOCK(1) is not supported"),
        ("-iresp cue i.nii", '"GAM"', '"SPMG2"', "does not match its 1 columns"),
        ("-iresp cue i.nii", " -polort", " -basis_normall 1 -polort", "-basis_normall"),
        ("-iresp trial i.nii", "", "", "a response of its own"),
        ("-sresp cuw i.nii", "", "", "Did you mean 'cue'"),
        ("-iresp 3 i.nii", "", "", "are 1 (cue), 2 (trial)"),
        ("-iresp cue i.nii -TR_times 0", "", "", "must be above 0"),
        ("-iresp cue i.nii -sresp cue i.nii", "", "", "both name"),
        ("-iresp cue", "", "", "needs a value"),
        ("-Rlss cue l.nii", "", "", "its columns are not trials"),
        ("-Rlss trial l.nii", '"BLOCK(2,1)"', '"SPMG2"', "several columns for each trial"),
    ],
)
def test_refusals(refused, afni, options, old, new, words):
    Path("trials.xmat.1D").write_text(Path("trials.xmat.1D").read_text().replace(old, new))
    refused(f"{TRIALS} {options}", words)
