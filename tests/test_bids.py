"""`remlfit-bids` on simulated datasets, each altered in one of the ways that real ones are."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from bids import BIDSLayout
from dense import arma_matrix
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import stages_computed, values

from nipype_reml.bids import ENTITIES, init_bids_wf
from nipype_reml.simulate import write_bids
from nipype_reml.simulate.example import Brain

SHAPE = (8, 8, 6)
BRAIN = Brain.of_shape(SHAPE)
INSIDE, ACTIVE = BRAIN.mask.ravel(order="F"), BRAIN.active.ravel(order="F")
APP = "in out participant --derivatives in/derivatives/fmriprep"
DIFFERENCE = "--contrast 'd=face - house'"


@pytest.fixture
def app(remlfit_bids, request):
    """Runs the app on a dataset written by `dataset`. The slow figures are left out by default."""
    if "with_report" not in request.fixturenames:
        request.getfixturevalue("without_figures")
    return lambda options="", status=0: remlfit_bids(f"{APP} {options}", status).err


@pytest.fixture
def with_report():
    """Asks `app` for the real report."""


def dataset(**changes):
    write_bids("in", **{"subjects": ["01"], "shape": SHAPE, "run_lengths": (90, 70)} | changes)


def files(pattern):
    return sorted(Path("in").rglob(pattern))


def output(pattern):
    (path,) = Path("out").rglob(pattern)
    return path


def stat(name, kind="t", where="*"):
    return values(output(f"{where}_contrast-{name}_stat-{kind}_statmap.nii.gz"))[:, 0]


def design(where="*"):
    return pandas.read_csv(output(f"{where}_design.tsv"), sep="\t")


def edit_table(path, change):
    table = pandas.read_csv(path, sep="\t", keep_default_na=False, dtype=str)
    change(table).to_csv(path, sep="\t", index=False, na_rep="n/a")


def edit_json(pattern, **changes):
    for path in files(pattern):
        content = json.loads(path.read_text()) | changes
        path.write_text(
            json.dumps({key: value for key, value in content.items() if value is not None})
        )


def edit_image(path, change):
    image = nb.load(path)
    nb.Nifti1Image(change(image.get_fdata()).astype("f4"), image.affine).to_filename(path)


def test_the_default_model_is_statsmodels_on_the_written_design(app):
    dataset()
    app(f"{DIFFERENCE} 'any=face; house' --fd-threshold 0.5")
    table, voxel = design(), np.flatnonzero(ACTIVE)[0]
    kept = np.flatnonzero(table.notna().all(axis=1))
    own = [
        "constant",
        *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
        "drift_1",
        "drift_2",
    ]
    assert list(table) == [
        "face",
        "house",
        *(f"{name}_run-{run}" for run in (1, 2) for name in own),
    ]
    assert len(kept) == 160 - 4  # in each run, the first volume and the jerk
    runs = [values(path)[voxel] for path in files("*preproc_bold.nii.gz")]
    scaled = np.concatenate([100 * run / run[1:].mean() for run in runs])
    a, b = (values(output(f"*_stat-{name}_statmap.nii.gz"))[voxel, 0].round(6) for name in "ab")
    expected = sm.GLS(scaled[kept], table.to_numpy()[kept], arma_matrix(a, b, kept, (0, 90))).fit()
    t, f, dof = (
        expected.t_test([1, -1, *[0] * 18]),
        expected.f_test(np.eye(20)[:2]),
        expected.df_resid,
    )
    p = stats.t.sf(t.tvalue, dof)
    wanted = {
        "effect": t.effect,
        "variance": t.sd**2,
        "t": t.tvalue,
        "p": p,
        "z": stats.norm.isf(p),
    }
    for kind, value in wanted.items():
        assert_allclose(stat("d", kind)[voxel], np.ravel(value)[0], rtol=1e-3)
    assert_allclose(
        [stat("any", "F")[voxel], stat("any", "p")[voxel]], [f.fvalue, f.pvalue], rtol=1e-3
    )
    assert (stat("d", "p")[~INSIDE] == 1).all()
    sidecar = json.loads(output("*contrast-d_stat-t_statmap.json").read_text())
    assert sidecar["DegreesOfFreedom"] == dof
    assert "bids:raw:sub-01/func/sub-01_task-faces_run-2_events.tsv" in sidecar["Sources"]


def test_the_written_matrix_is_one_for_remlfit(app):
    from nipype_reml.cli.remlfit import main

    dataset()
    app(f"{DIFFERENCE} --no-scale")
    bolds = map(str, files("*preproc_bold.nii.gz"))
    assert (
        main(["-input", *bolds, "-matrix", str(output("*.xmat.1D")), "-tout", "-Rbuck", "b.nii"])
        == 0
    )
    assert_array_equal(values("b.nii")[:, -1], stat("d"))


def test_pybids_and_the_validator_accept_the_output(app, with_report):
    dataset(subjects=["01", "02"], sessions=["a"])
    app("--participant-label sub-02")
    layout = BIDSLayout("out", validate=False, config=["bids", "derivatives", ENTITIES])
    (found,) = layout.get(contrast="face", stat="z", extension=".nii.gz")
    assert (
        found.relpath == "sub-02/ses-a/func/sub-02_ses-a_task-faces_space-MNI152NLin2009cAsym"
        "_contrast-face_stat-z_statmap.nii.gz"
    )
    assert found.get_metadata()["Test"] == "t"
    validator = shutil.which("bids-validator-deno") or Path(sys.executable).with_name(
        "bids-validator-deno"
    )
    for folder in ("out", "in"):
        finished = subprocess.run([validator, folder], capture_output=True, text=True)
        assert finished.returncode == 0, finished.stdout


@pytest.mark.parametrize(
    "how", ["", "--engine pydra", "--plugin MultiProc", "--engine pydra --plugin cf --nprocs 2"]
)
def test_adding_a_contrast_runs_no_scan_and_no_fit(app, how):
    dataset()
    assert {"BoldPrep", "REMLScan", "GLSQFit"} <= stages_computed(
        app(f"{DIFFERENCE} -w work --verbose {how}")
    )
    first = stat("d")
    shutil.rmtree("out")
    said = app(f"{DIFFERENCE} --contrast 'r=house - face' -w work --verbose {how}")
    assert "GLSQFit: reused" in said
    assert not stages_computed(said)
    assert_array_equal(stat("d"), first)
    assert_array_equal(stat("r"), -first)


def test_the_workflow_factory(app):
    dataset()
    app(DIFFERENCE)
    init_bids_wf(
        "in", "other", "in/derivatives/fmriprep", "work", contrasts=["d=face - house"]
    ).run()
    assert_array_equal(
        values(next(Path("other").rglob("*d_stat-t_statmap.nii.gz")))[:, 0], stat("d")
    )


@pytest.mark.parametrize("header_tr", [0, 1, 1000])
def test_the_tr_comes_from_the_sidecar(app, header_tr):
    dataset()
    app(DIFFERENCE)
    expected = stat("d")
    for path in files("*preproc_bold.nii.gz"):
        image = nb.load(path)
        image.header["pixdim"][4] = header_tr
        nb.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header).to_filename(path)
    app(DIFFERENCE)
    assert_array_equal(stat("d"), expected)


def test_start_time_shifts_the_model_the_right_way(app):
    dataset(tr=4.0, start_time=2.0, run_lengths=(150, 150))
    strength = {}
    for start in (2.0, None, 0, -2.0):
        edit_json("*preproc_bold.json", StartTime=start)
        said = app("--hrf 'BLOCK(12,1)'")
        assert ("the middle of the acquisition, 2 s" in said) == (start is None)
        strength[start] = stat("face")[ACTIVE].mean()
    assert strength[2.0] == strength[None] > strength[0] > strength[-2.0]


def test_unsteady_volumes_touch_neither_fit_nor_scaling(app):
    dataset()
    app(DIFFERENCE)
    expected = stat("d", "effect")
    for path in files("*preproc_bold.nii.gz"):
        edit_image(path, lambda data: data * np.where(np.arange(data.shape[3]), 1, 50))
    app(DIFFERENCE)
    assert_allclose(stat("d", "effect"), expected, atol=1e-5)


def test_missing_values_in_confounds_durations_and_modulators(app):
    dataset()
    for path in files("*events.tsv"):
        edit_table(
            path,
            lambda t: t.assign(
                rt=["n/a", *np.arange(len(t) - 1) ** 2], duration=[*t.duration[:-1], "n/a"]
            ),
        )
    for path in files("*confounds*.tsv"):
        edit_table(path, lambda table: table.drop(columns="non_steady_state_outlier00"))
    said = app("--modulators rt --confounds motion24 framewise_displacement --contrast 'm=face:rt'")
    table = design()
    assert "rt is n/a for 1 event" in said
    assert "1 event with no duration" in said
    assert table.notna().all(axis=None)
    assert table.loc[0, "framewise_displacement_run-1"] == pytest.approx(0, abs=1e-12)
    assert (
        np.corrcoef(table["rot_x_derivative1_run-1"][1:90], np.diff(table["rot_x_run-1"][:90]))[
            0, 1
        ]
        > 0.999
    )
    assert table["face:rt"].min() < -table["face:rt"].std() < 0 < table["face:rt"].max()  # centred
    assert stat("m")[INSIDE].all()


def test_a_condition_missing_from_a_run_or_a_subject(app):
    dataset(subjects=["01", "02"])
    for path in [*files("sub-01*run-2_events.tsv"), *files("sub-02*events.tsv")]:
        edit_table(path, lambda table: table[table.trial_type != "house"])
    edit_table(
        files("sub-01*run-2*confounds*.tsv")[0],
        lambda table: table.drop(columns=["rot_x", "rot_y"]),
    )
    said = app(f"{DIFFERENCE} f=face")
    assert "'house' does not occur in run-2" in said
    assert "run-2: fitted without the absent confounds rot_x, rot_y" in said
    assert (
        "sub-02_task-faces_space-MNI152NLin2009cAsym: contrast "
        "'d' is not written: 'house' is not in" in said
    )
    assert stat("d", where="sub-01*")[INSIDE].all()
    assert stat("f", where="sub-02*")[INSIDE].all()
    assert not list(Path("out").rglob("sub-02*contrast-d*"))
    assert "is not written" in Path("out/sub-02.html").read_text()


def test_run_by_run_combines_by_fixed_effects_and_skips_what_a_run_lacks(app):
    dataset(run_lengths=(90, 70, 80))
    edit_table(files("*run-3_events.tsv")[0], lambda table: table[table.trial_type != "house"])
    app(f"{DIFFERENCE} --run-by-run")
    effects, variances = (
        np.array([stat("d", kind, f"*run-{run}*")[INSIDE] for run in (1, 2)])
        for kind in ("effect", "variance")
    )
    together, variance = "*faces_space*", 1 / (1 / variances).sum(axis=0)
    assert_allclose(stat("d", "variance", together)[INSIDE], variance, rtol=1e-5)
    assert_allclose(
        stat("d", "effect", together)[INSIDE],
        variance * (effects / variances).sum(axis=0),
        atol=1e-5,
    )
    dofs = [
        json.loads(path.read_text())["DegreesOfFreedom"]
        for path in sorted(Path("out").rglob("*d_stat-t*.json"))
    ]
    assert dofs[2] == dofs[0] + dofs[1]


def test_events_with_no_type_or_duration_inherited_from_the_top(app):
    dataset()
    for path in files("*events.tsv"):
        path.unlink()
    Path("in/task-faces_events.tsv").write_text("onset\tduration\n20\t0\n80\t0\n")
    assert "has no trial_type" in app()
    assert design()["event"].idxmax() == 13  # 5 or 6 s after the first event
    assert stat("event")[INSIDE].all()


def test_awkward_condition_and_contrast_names(app):
    dataset()
    names = ["0", "go-left", "go left", "go", "left", "<b>é"]
    for path in files("*events.tsv"):
        edit_table(path, lambda table: table.assign(trial_type=(names * 2)[: len(table)]))
    app()
    by_name = {}
    for path in Path("out").rglob("*stat-effect_statmap.json"):
        by_name[json.loads(path.read_text())["Contrast"]] = values(path.with_suffix(".nii.gz"))[
            :, 0
        ]
    assert sorted(by_name) == sorted(names)
    assert "<b>" not in Path("out/sub-01.html").read_text()
    app("--contrast 'a=go-left' 'ab=go - left' 'abc=2*0 - go left'")
    assert_array_equal(stat("a", "effect"), by_name["go-left"])
    assert_allclose(stat("ab", "effect"), by_name["go"] - by_name["left"], atol=1e-5)
    assert_allclose(stat("abc", "effect"), 2 * by_name["0"] - by_name["go left"], atol=1e-5)


@pytest.mark.parametrize(("space", "ending"), [("fsaverage5", "func.gii"), ("fsLR", "dscalar.nii")])
def test_surfaces_give_the_volumes_numbers(app, space, ending):
    dataset(surfaces=True)
    assert "has the spaces MNI152NLin2009cAsym, fsLR:den-91k, fsaverage5. Choose one" in app(
        status=1
    )
    app(f"{DIFFERENCE} --space MNI152NLin2009cAsym")
    app(f"{DIFFERENCE} --space {space}")
    found = np.concatenate(
        [values(path)[:, 0] for path in sorted(Path("out").rglob(f"*d_stat-t_statmap.{ending}"))]
    )
    expected = stat("d").reshape(SHAPE, order="F")[BRAIN.mask]
    assert np.corrcoef(found, expected)[0, 1] > 0.995  # the volume was rounded to integers
    refusal = app(f"--space {space} --smoothing 4", status=1)
    assert ("Give one with --mesh" if space == "fsLR" else "has 10,242 vertices") in refusal


def test_nearly_zero_series_do_not_become_activation(app):
    dataset()
    for path in files("*brain_mask.nii.gz"):
        path.unlink()
    for path in files("*preproc_bold.nii.gz"):
        edit_image(path, lambda data: np.where(data == 0, 1e-9 * data[BRAIN.active][0], data))
    assert "nearly zero" in app(DIFFERENCE)
    assert_array_equal(stat("d") != 0, INSIDE)


def test_smoothing_and_noise_options(app):
    dataset()
    app(DIFFERENCE)
    rough = stat("d", "variance")[INSIDE].mean()
    app(
        f"{DIFFERENCE} --smoothing 8 --noise ar1 -Grid 4 --drift "
        f"legendre --hrf glover+derivative --mem 2G"
    )
    assert stat("d", "variance")[INSIDE].mean() < rough / 4
    assert not values(output("*stat-b_statmap.nii.gz")).any()
    assert list(design())[:4] == ["face#0", "face#1", "house#0", "house#1"]
    assert "8 mm FWHM" in Path("out/sub-01.html").read_text()


@pytest.mark.parametrize("how", ["", "--plugin MultiProc", "--engine pydra --plugin cf"])
def test_one_failing_subject_stops_no_other(app, how):
    dataset(subjects=["01", "02", "03"], run_lengths=(70,))
    files("sub-01*events.tsv")[0].write_text("onset\tduration\nsoon\t1\n")
    edit_image(files("sub-02*preproc_bold.nii.gz")[0], lambda data: 0 * data)
    said = app(f"{DIFFERENCE} {how} --participant-label 01 02 03 04", status=1)
    assert "events.tsv: line 2" in said
    assert "has signal in every run" in said
    assert "3 of 4 subjects failed" in said
    assert "Traceback" not in said
    assert stat("d", where="sub-03*")[INSIDE].all()


def test_filters(app):
    dataset(sessions=["a", "b"])
    Path("filter.json").write_text(json.dumps({"bold": {"run": 2}, "t1w": {"run": 1}}))
    app("--session ses-b --task faces --bids-filter-file filter.json")
    assert len(design("sub-01_ses-b*")) == 70
    assert not Path("out/sub-01/ses-a").exists()
    app(DIFFERENCE)
    assert (
        stat("d", where="sub-01_task*")[ACTIVE].mean()
        > stat("d", where="sub-01_ses-a*")[ACTIVE].mean()
    )


def write_model(**run_changes):
    conditions = ["trial_type.face", "trial_type.house"]
    steps = [
        {"Name": "Factor", "Input": ["trial_type"]},
        {"Name": "Convolve", "Input": ["trial_type.*"], "Model": "spm"},
    ]
    run = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "session", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": steps},
        "Model": {
            "Type": "glm",
            "X": [*conditions, "trans_*", "rot_*", 1],
            "Options": {"HighPassFilterCutoffHz": 1 / 128},
        },
        "Contrasts": [
            {"Name": "d", "ConditionList": conditions, "Weights": [1, "-1/1"], "Test": "t"},
            {"Name": "any", "ConditionList": conditions, "Weights": [[1, 0], [0, 1]], "Test": "F"},
        ],
        "DummyContrasts": {"Contrasts": conditions[:1], "Test": "t"},
    }
    mean = {"Model": {"Type": "meta", "X": [1]}, "DummyContrasts": {"Test": "t"}}
    change = {
        "Name": "change",
        "ConditionList": ["session.a", "session.b"],
        "Weights": [-1, 1],
        "Test": "t",
    }
    subject = {
        "Level": "Subject",
        "Name": "subject",
        "GroupBy": ["subject", "contrast"],
        "Transformations": {
            "Transformer": "pybids-transforms-v1",
            "Instructions": [{"Name": "Factor", "Input": "session"}],
        },
        "Model": {"Type": "meta", "X": ["session.a", "session.b"]},
        "Contrasts": [change],
    }
    nodes = [
        run | run_changes,
        {
            "Level": "Session",
            "Name": "session",
            "GroupBy": ["session", "subject", "contrast"],
            **mean,
        },
        subject,
    ]
    nodes.append({"Level": "Dataset", "Name": "group", "GroupBy": ["contrast"], **mean})
    Path("model.json").write_text(
        json.dumps(
            {"Name": "m", "BIDSModelVersion": "1.0.0", "Input": {"task": ["faces"]}, "Nodes": nodes}
        )
    )


def test_a_stats_model_equals_the_same_options(app):
    dataset(sessions=["a", "b"], start_time=1.0)
    app(f"{DIFFERENCE} --run-by-run")
    expected = {
        session: [
            stat("d", kind, f"*ses-{session}_task-faces_space*") for kind in ("effect", "variance")
        ]
        for session in "ab"
    }
    shutil.rmtree("out")
    write_model()
    said = app("--model model.json")
    assert "Dataset node 'group' is fitted only at the group level" in said
    assert_allclose(stat("d", "effect", "*ses-a*node-session"), expected["a"][0], atol=1e-4)
    assert_allclose(stat("dChange", "effect"), expected["b"][0] - expected["a"][0], atol=1e-4)
    assert_allclose(stat("dChange", "variance"), expected["b"][1] + expected["a"][1], rtol=1e-3)
    assert stat("any", "F", "*ses-b*run-2*")[ACTIVE].mean() > 5
    assert stat("trialTypeFace", "t", "*ses-b*node-session")[ACTIVE].mean() > 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            "--contrast 'd=face - hose'",
            "'hose' is not one of the conditions, which are face, house",
        ),
        ("--contrast face", "expected NAME=expression"),
        ("--contrast d=face d=house", "more than one contrast is named d"),
        ("--hrf gamma", "HRF model 'gamma'"),
        ("--task other", "no preprocessed BOLD file matches"),
        ("--modulators rt", "the events have no column 'rt'"),
        ("--noise auto --refine", "cannot be used with -noise auto"),
        ("--model model.json --hrf spm", "--hrf cannot be used"),
        ("--model model.json", "model.json: Nodes.0.Model.Type"),
        ("--plugin SLURM", "needs --work-dir"),
    ],
)
def test_refusals(app, options, words):
    dataset(run_lengths=(60,))
    write_model(Model={"Type": "mixed", "X": [1]})
    assert words in app(options, status=1)


def test_faulty_sidecars_and_another_programs_folder(app):
    dataset(run_lengths=(60,))
    edit_json("*preproc_bold.json", RepetitionTime=2000)
    assert "RepetitionTime is 2000, but the TR must be in seconds" in app(status=1)
    edit_json("*bold.json", RepetitionTime=None)
    assert "no sidecar gives its RepetitionTime" in app(status=1)
    Path("out").mkdir()
    shutil.copy("in/dataset_description.json", "out")
    assert "already holds another dataset" in app(status=1)


def test_json_and_tables_saved_on_windows(app):
    dataset()
    app(DIFFERENCE)
    expected = stat("d")
    for path in files("*.json") + files("*.tsv"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    app(DIFFERENCE)
    assert_array_equal(stat("d"), expected)


def test_without_the_extra_it_says_how_to_install_it(app, monkeypatch):
    monkeypatch.setattr("nipype_reml.cli.bids.find_spec", lambda name: None)
    assert "pip install 'nipype-reml[bids]'" in app(status=1)
