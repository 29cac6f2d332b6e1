"""From events to maps, in both engines."""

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
from nilearn.glm.first_level import compute_regressor
from nipype import IdentityInterface, JoinNode, Workflow
from nipype.algorithms.modelgen import SpecifyModel, SpecifySPMModel
from nipype.interfaces.base import Bunch
from numpy.testing import assert_allclose
from scipy import stats
from support import ROOT, SHARED, needs_shared, values

from nipype_reml import InputError, interfaces
from nipype_reml.simulate import write_bids
from nipype_reml.stages.design_load import read_matrix
from nipype_reml.stages.first_level import OUTPUTS
from nipype_reml.tasks import FirstLevelWorkflow
from nipype_reml.workflows import init_first_level_wf

FACE = ("face", "T", ["face"], [1])
HOUSE = ("house", "T", ["house"], [1])
INPUTS = ("bold", "mask", "events", "confounds", "session_info", "contrasts")


def files_of(raw, preprocessed):
    patterns = {"bold": "*_bold.nii.gz", "mask": "*_mask.nii.gz", "confounds": "*_timeseries.tsv"}
    files = {name: sorted(preprocessed.glob(f"sub-*/func/{own}")) for name, own in patterns.items()}
    files["events"] = sorted(raw.glob("sub-*/func/*_events.tsv"))
    return {name: [str(path.absolute()) for path in paths] for name, paths in files.items()}


@pytest.fixture
def study():
    """Two runs with a StartTime, volumes before the steady state, and a column to modulate by."""
    shapes = {"run_lengths": (80, 70), "shape": (8, 9, 6)}
    files = files_of(Path("raw"), write_bids("raw", subjects=["01"], start_time=0.9, **shapes))
    table = pandas.read_csv(files["confounds"][0], sep="\t")
    table["non_steady_state_outlier00"] = 1 * (table.index < 2)
    table.to_csv(files["confounds"][0], sep="\t", index=False, na_rep="n/a")
    for name in files["events"]:
        events = pandas.read_csv(name, sep="\t")
        events.assign(rt=np.sin(events.onset) + 2).to_csv(name, sep="\t", index=False)
    return files


def in_nipype(**arguments):
    inputs = {name: arguments.pop(name) for name in INPUTS if name in arguments}
    workflow = init_first_level_wf(**arguments)
    workflow.base_dir = "work"
    workflow.config["execution"]["crashdump_dir"] = str(Path.cwd())
    workflow.inputs.inputnode.trait_set(**inputs)
    outputnode = workflow.get_node("outputnode")
    edges = workflow._graph.in_edges(outputnode, data="connect")
    results = {node.name: node.result.outputs.get() for node in workflow.run().nodes}
    return {field: results[node.name][own] for node, _, pairs in edges for own, field in pairs}


def in_pydra(**arguments):
    outputs = FirstLevelWorkflow(**arguments)(cache_root=Path("work").absolute())
    return {name: getattr(outputs, name) for name in OUTPUTS}


engines = pytest.mark.parametrize("run", [in_nipype, in_pydra])


def assert_the_apps_maps(outputs, labels):
    for place, label in enumerate(labels):
        for name in ("effect", "variance", "stat", "z"):
            stat = Path(outputs[name][place]).name.split("_")[1]
            theirs = list(Path("out").rglob(f"*_contrast-{label}_{stat}_statmap.nii.gz"))
            if name in ("stat", "z") or theirs:  # the app writes no effect of an F test
                assert np.abs(values(theirs[0])).max() > 0
                assert_allclose(values(outputs[name][place]), values(theirs[0]), rtol=1e-6)


@engines
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--hrf glover+derivative --modulators rt --confounds motion12 --high-pass 0.02 "
            "--fd-threshold 0.3 --smoothing 5 --no-scale --noise ar1 --mfilt 5",
            {"hrf": "glover+derivative", "modulators": "rt", "confound_columns": "motion12"}
            | {"high_pass": 0.02, "fd_threshold": 0.3, "smoothing": 5, "scale": False}
            | {"noise": "ar1", "mfilt": 5, "tr": 2},
        ),
    ],
)
def test_the_maps_are_the_bids_apps(study, remlfit_bids, without_figures, run, flags, options):
    asked = "--contrast 'd=face - house' --contrast 'any=face; house' --contrast face=face"
    remlfit_bids(f"raw out participant --derivatives raw/derivatives/fmriprep {asked} {flags}")
    contrasts = ["d=face - house", ("any", "F", [FACE, HOUSE]), FACE]
    outputs = run(**study, contrasts=contrasts, **options)
    assert_the_apps_maps(outputs, ["d", "any", "face"])
    assert_allclose(values(outputs["effect"][1])[:, :1], values(outputs["effect"][2]))
    assert_allclose(values(outputs["variance"][1])[:, :1], values(outputs["variance"][2]))


@needs_shared
def test_a_real_brain_gets_the_bids_apps_maps(remlfit_bids, without_figures):
    raw = SHARED / "samples" / "forrest"
    preprocessed = raw / "derivatives" / "fmriprep"
    contrast = "faces=face - (house + scene)/2"
    remlfit_bids(f"{raw} out participant --derivatives {preprocessed} --contrast '{contrast}'")
    for run in (in_nipype, in_pydra):
        outputs = run(**files_of(raw, preprocessed), contrasts=[contrast], tr=2)
        assert_the_apps_maps(outputs, ["faces"])


def test_under_white_noise_the_maps_are_those_of_nilearns_design_and_statsmodels(study):
    one_run = {name: study[name][1] for name in ("bold", "mask", "events")}
    outputs = in_nipype(**one_run, contrasts="d=face - house", drift="none", ab=(0, 0))
    events = pandas.read_csv(one_run["events"], sep="\t").assign(height=1)
    columns = [
        compute_regressor(own[["onset", "duration", "height"]].T.values, "spm", times, 200)[0]
        for _, own in events.groupby("trial_type")
        for times in [0.9 + 2 * np.arange(70)]
    ]
    voxel = values(outputs["z"][0]).argmax()
    series = values(one_run["bold"])[voxel]
    ols = sm.OLS(100 * series / series.mean(), sm.add_constant(np.hstack(columns))).fit()
    test = ols.t_test([0, 1, -1])
    expected = [test.effect, test.sd**2, test.tvalue, stats.norm.isf(test.pvalue / 2)]
    found = [values(outputs[name][0])[voxel, 0] for name in ("effect", "variance", "stat", "z")]
    assert_allclose(found, [np.squeeze(value) for value in expected], rtol=0.02)


def stages_run():
    records = Path("work").rglob("stage.json")
    return {(json.loads(path.read_text())["stage"], path.stat().st_mtime_ns) for path in records}


@engines
def test_a_new_contrast_runs_no_scan_and_no_fit_and_a_lost_map_returns(study, run):
    by_default = run(**study)
    face, house = (values(path) for path in by_default["effect"])
    before = stages_run()
    outputs = run(**study, contrasts=["d=face - house"])
    again = {stage for stage, _ in stages_run() - before}
    assert again == {"DesignBuild", "DesignLoad", "GLTStats", "ContrastMaps"}
    Path(outputs["effect"][0]).unlink()
    (effect,) = run(**study, contrasts=["d=face - house"])["effect"]
    assert_allclose(values(effect), face - house, atol=1e-5)


@engines
def test_scaling_and_the_sidecar_are_no_part_of_a_stale_cache(study, run):
    def effect(**options):
        return values(run(**study, contrasts=FACE, ab=(0, 0), **options)["effect"][0])

    scaled = effect()
    assert np.abs(effect(scale=False)).max() > 3 * np.abs(scaled).max()
    at_zero = effect(start_time=0)
    assert np.abs(at_zero - scaled).max() > 0.01
    for name in study["bold"]:
        Path(name.replace(".nii.gz", ".json")).write_text('{"RepetitionTime": 2}')
    assert_allclose(effect(), at_zero)


@engines
def test_a_misspelt_contrast_is_refused_before_any_voxel_is_read(study, run):
    with pytest.raises(Exception, match="Did you mean 'house'"):
        run(**study, contrasts=["d=face - hose"])
    assert {stage for stage, _ in stages_run()} == {"DesignBuild"}


def test_the_subjects_maps_go_straight_to_the_group():
    sizes = {"run_lengths": [60], "shape": (6, 6, 4)}
    files = files_of(Path("raw"), write_bids("raw", subjects=["01", "02", "03"], **sizes))
    first = init_first_level_wf(contrasts=["d=face - house"], ab=(0, 0))
    inputnode = first.get_node("inputnode")
    inputnode.iterables = [(name, files[name]) for name in ("bold", "events")]
    inputnode.synchronize = True
    names = ["effect_files", "variance_files"]
    joined = JoinNode(IdentityInterface(names), "joined", joinsource=inputnode, joinfield=names)
    group = interfaces.StageNode(interfaces.GroupFit(method="fixed"), "group")
    workflow = Workflow("study", base_dir="work")
    for name in names:
        workflow.connect(first, f"outputnode.{name.removesuffix('_files')}", joined, name)
        workflow.connect(joined, name, group, name)
    workflow.run()
    effects, variances = (
        np.hstack([values(path) for path in sorted(Path().rglob(f"*-d_stat-{stat}_*"))])
        for stat in ("effect", "variance")
    )
    inside = variances.all(axis=1)
    expected = np.average(effects[inside], axis=1, weights=1 / variances[inside])
    assert effects.shape[1] == 3
    assert_allclose(values("work/study/group/effect.nii.gz")[inside, 0], expected, atol=1e-5)


def session_info(study, model=SpecifyModel, **inputs):
    bunches = []
    for events_file, confounds_file in zip(study["events"], study["confounds"], strict=True):
        groups = [own for _, own in pandas.read_csv(events_file, sep="\t").groupby("trial_type")]
        bunch = Bunch(
            conditions=["face", "house"],
            onsets=[own.onset.tolist() for own in groups],
            durations=[own.duration.tolist() for own in groups],
            pmod=[Bunch(name=["rt"], poly=[1], param=[own.rt.tolist()]) for own in groups],
            regressor_names=["trans_x"],
            regressors=[pandas.read_csv(confounds_file, sep="\t").trans_x.tolist()],
        )
        bunches.append(bunch)
    inputs |= {"input_units": "secs", "time_repetition": 2, "high_pass_filter_cutoff": 50}
    if model is SpecifySPMModel:
        for bunch in bunches:
            bunch.regressor_names.append("first run")
    interface = model(subject_info=bunches, functional_runs=study["bold"], **inputs)
    return interface.run().outputs.session_info


def built(**inputs):
    return read_matrix(interfaces.DesignBuild(**inputs).run().outputs.matrix)


@engines
def test_session_info_gives_what_the_tables_give(study, run):
    for name in study["confounds"]:  # session_info has no unsteady volumes
        pandas.read_csv(name, sep="\t")[["trans_x"]].to_csv(name, sep="\t", index=False)
    contrasts = [("d", "T", ["face", "house:rt"], [1, -1]), "motion=trans_x"]
    options = {"modulators": "rt", "confound_columns": "trans_x", "high_pass": 1 / 50}
    expected = [values(path) for path in run(**study, contrasts=contrasts, **options)["z"]]
    images = {name: study[name] for name in ("bold", "mask")}
    outputs = run(**images, session_info=session_info(study), contrasts=contrasts)
    assert_allclose([values(path) for path in outputs["z"]], expected, atol=1e-4)


def test_concatenated_runs_keep_their_own_noise(study):
    design, _ = built(session_info=session_info(study, SpecifySPMModel, concatenate_runs=True))
    assert design.timeline.run_starts.tolist() == [0, 80]
    column = design.matrix[:, design.labels.index("first run")]
    assert_allclose(column, (np.arange(150) < 80) - 80 / 150)


def test_amplitudes_scale_events_and_modulators_are_centred_powers(study):
    onsets, gains = np.array([10.0, 40, 70, 100]), np.array([1.0, 2, 4, 9])

    def columns(**more):
        cond = [{"name": "a", "onset": onsets, "duration": [2], **more}]
        design, _ = built(session_info={"scans": study["bold"][0], "cond": cond, "hpf": np.inf})
        return dict(zip(design.labels, design.matrix.T, strict=True))

    found = columns(tmod=1, pmod=[{"name": "gain", "poly": 2, "param": gains}])
    assert list(found) == ["a", "a:time", "a:gain", "a:gain^2", "constant"]
    squares = (gains - 4) ** 2
    heights = {"a:time": (onsets - 55) / 60, "a:gain": gains - 4, "a:gain^2": squares - 9.5}
    for name, amplitudes in heights.items():
        assert_allclose(found[name], columns(amplitudes=amplitudes)["a"], atol=1e-12)
    doubled = columns(amplitudes=[2], tmod=1)
    assert_allclose(doubled["a:time"], 2 * found["a:time"], atol=1e-12)


def test_an_f_test_of_one_row_is_still_an_f_test(study):
    outputs = in_pydra(**study, contrasts=[FACE, ("f", "F", [FACE])], ab=(0, 0))
    t, f = (values(path) for path in outputs["stat"])
    assert_allclose(f, t**2, rtol=1e-5)
    fitted = t != 0
    two_sided = 2 * stats.norm.sf(np.abs(values(outputs["z"][0])[fitted]))
    assert_allclose(stats.norm.sf(values(outputs["z"][1])[fitted]), two_sided, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda s: {"events": s["events"][:1]}, "events has 1 file, but bold has 2 runs"),
        (lambda s: {"confounds": s["confounds"][::-1]}, "70 rows, but its run has 80 volumes"),
        (lambda s: {"events": []}, "give bold and events"),
        (lambda s: {"tr": 2000}, "in seconds"),
        (lambda s: {"tr": "2"}, "tr must be a number"),
        (lambda s: {"high_pass": 128}, "The cutoff is in Hz"),
        (lambda s: {"drift": "none", "high_pass": 0.01}, "^high_pass applies"),
        (lambda s: {"confound_columns": "motoin6"}, "^confound_columns.*'motion6'"),
        (lambda s: {"confounds": [], "fd_threshold": 0.5}, "which fd_threshold needs"),
        (lambda s: {"modulators": "speed"}, "no column 'speed'"),
        (lambda s: {"contrasts": ["face - house"]}, "expected NAME=expression"),
        (lambda s: {"contrasts": [FACE, "face=house"]}, "more than one contrast"),
        (lambda s: {"contrasts": [(*FACE, [1, 0])]}, "weights the sessions"),
        (lambda s: {"contrasts": [("c", "t", ["face"], [1])]}, "expected \\(name, 'T'"),
        (lambda s: {"contrasts": [{"face": 1}]}, "is not a tuple"),
        (lambda s: {"session_info": session_info(s)}, "cannot be used together with events"),
    ],
)
def test_a_faulty_request_is_refused(study, changes, message):
    inputs = {name: study[name] for name in ("bold", "events", "confounds")}
    with pytest.raises(InputError, match=message):
        built(**inputs | changes(study))


def test_session_info_refuses_other_runs_and_the_options_of_tables(study):
    sessions = session_info(study)
    with pytest.raises(InputError, match="number of runs or in their lengths"):
        built(session_info=sessions, bold=study["bold"][::-1])
    with pytest.raises(InputError, match="fd_threshold cannot be used"):
        built(session_info=sessions, fd_threshold=0.5)
    with pytest.raises(InputError, match="confound_columns cannot be used"):
        built(session_info=sessions, confound_columns=[])
    with pytest.raises(InputError, match="Choose one with high_pass"):
        built(session_info=[sessions[0], sessions[1] | {"hpf": 100}])


def test_the_tr_never_comes_from_a_header_and_a_contradiction_is_named(study, caplog):
    built(bold=study["bold"], events=study["events"], tr=2.5)
    assert "tr is 2.5 s, but" in caplog.text and "absent confounds trans_x" in caplog.text
    alone = shutil.copy(study["bold"][0], "alone.nii.gz")
    with pytest.raises(InputError, match="give tr"):
        built(bold=alone, events=study["events"][0])


def test_the_workflow_takes_the_apps_names_and_refuses_the_rest():
    workflow = init_first_level_wf(confounds="acompcor", contrasts=["d=a"])
    assert workflow.inputs.design_build.confound_columns == "acompcor"
    assert workflow.inputs.inputnode.contrasts == ["d=a"]
    advice = {"run_by_run": "CombineRuns", "smooth": "smoothing", "bold": "input"}
    for name, message in advice.items():
        with pytest.raises(TypeError, match=message):
            init_first_level_wf(**{name: 1})
    with pytest.raises(InputError, match="-Mfilt cannot be used"):
        init_first_level_wf(noise="auto", mfilt=5)
    with pytest.raises(Exception, match="matrix"):
        workflow.get_node("inputnode").inputs.matrix = "design.mat"


def test_bold_prep_takes_one_mask_and_refuses_what_it_cannot_use(study):
    inputs = {"bold": study["bold"][0], "mask_files": study["mask"][0]}
    brain = interfaces.BoldPrep(**inputs).run().outputs.brain
    assert_allclose(values(brain), values(study["mask"][0]))
    Path("late.txt").write_text("80")
    faults = {"smoothing": -1, "scale": "no", "aggregate": "median", "unsteady": "late.txt"}
    for name, value in faults.items():
        with pytest.raises(InputError, match="volume 80" if name == "unsteady" else name):
            interfaces.BoldPrep(**inputs, **{name: value}).run()
    nb.four_to_three(nb.load(study["bold"][0]))[0].to_filename("one.nii")
    with pytest.raises(InputError, match="has signal in every run"):
        interfaces.BoldPrep(bold="one.nii").run()


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("workflows/events*.py")))
def test_each_example_finds_the_simulated_faces(tmp_path, script):
    command = [sys.executable, ROOT / "workflows" / script, tmp_path]
    printed = subprocess.check_output(command, text=True)
    (statistic,) = [line for line in printed.splitlines() if line.startswith(str(tmp_path))]
    active = values(ROOT / "data" / "active.nii.gz")[:, 0] > 0
    assert np.median(values(statistic)[active]) > 2
    assert abs(np.median(values(statistic)[~active])) < 0.3
