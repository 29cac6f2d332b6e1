"""The group level stands on the subjects' maps and sidecars, and on nothing else of theirs."""

import json
import shutil
import zipfile
from pathlib import Path

import nibabel as nb
import numpy as np
import planted
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planted import OUT, PREPROCESSED, RAW, VOLUMES, add_run, two_and_one, write_image, write_table
from scipy import stats

EVENTS = planted.trials()
SIGNAL = two_and_one(EVENTS)
SUBJECTS = "123456"
AGES = [23, 35, 31, 44, 27, 52]
MOTION = [0.1, 0.3, 0.2, 0.25, 0.15, 0.7]
STORED = Path(__file__).parent / "stored/v1-subjects"


@pytest.fixture
def group(remlfit_bids, without_figures):
    """Runs the group level with no other option than these, and returns what it said."""
    return lambda options="", status=0: remlfit_bids(f"raw out group {options}", status).err


def add_study(sessions=("",)):
    for subject, mean in zip(SUBJECTS, MOTION, strict=True):
        confounds = {"framewise_displacement": np.append(np.nan, np.full(VOLUMES - 1, mean))}
        for gain, session in enumerate(sessions, 1):
            stem = f"sub-{subject}{session and '_ses-'}{session}_task-t"
            add_run(stem, EVENTS, (gain + mean) * SIGNAL, 0.3, confounds, "space-MNI")
    write_table(
        {"participant_id": [f"sub-{s}" for s in SUBJECTS], "age": AGES}, RAW / "participants.tsv"
    )


def archive():
    """Leave only the subjects' maps and participants.tsv."""
    shutil.rmtree(PREPROCESSED)
    for folder in RAW.glob("sub-*"):
        shutil.rmtree(folder)


def group_maps(folder="group"):
    return {path.name: nb.load(path).get_fdata() for path in (OUT / folder).glob("*.nii.gz")}


def group_map(name, stat, folder="group"):
    (path,) = (OUT / folder).glob(f"*contrast-{name}_stat-{stat}_statmap.nii.gz")
    return nb.load(path).get_fdata()


def group_sidecar(name="d"):
    (path,) = (OUT / "group").glob(f"*contrast-{name}_stat-z_statmap.json")
    return json.loads(path.read_text())


def effects(pattern="sub-?_task-t"):
    paths = sorted(OUT.glob(f"sub-*/**/{pattern}_space-MNI_contrast-d_stat-effect_statmap.nii.gz"))
    return np.array([nb.load(path).get_fdata() for path in paths])


def assert_same_maps(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_array_equal(found[name], values, name)


@pytest.mark.parametrize(
    "asked", ["", "--covariates age mean_fd", "--paired session", "--exclude-fd 0.5 --session 2"]
)
def test_without_data_events_and_options_the_maps_are_the_same(fit_study, group, asked):
    add_study(sessions="12")
    first_level = "--contrast d=a-b --smoothing 4 --fd-threshold 0.9 --nprocs 1"
    fit_study(first_level)
    fit_study(f"{first_level} {asked}", level="group")
    expected = group_maps()
    assert expected
    shutil.rmtree(OUT / "group")
    archive()
    group(asked)
    assert_same_maps(group_maps(), expected)


def test_motion_comes_from_the_sidecars(fit_study, group):
    add_study()
    fit_study("--contrast d=a --nprocs 1")
    archive()
    group("--covariates mean_fd --group-method ols")
    slopes = np.polyfit(MOTION, effects().reshape(6, -1), 1)[0]
    assert_allclose(group_map("dMeanFd", "effect").ravel(), slopes, rtol=1e-4)
    said = group("--exclude-fd 0.5 --group-method ols")
    assert "sub-6 is left out (excluded: mean framewise displacement 0.7 mm, above 0.5)" in said
    assert_allclose(group_map("d", "t"), stats.ttest_1samp(effects()[:5], 0).statistic, rtol=1e-4)


def test_a_subject_whose_data_were_archived_is_tested_and_one_without_maps_is_named(
    fit_study, group
):
    add_study()
    fit_study("--contrast d=a --nprocs 1 --participant-label 1 2 3 4 5")
    shutil.rmtree(PREPROCESSED / "sub-2")
    shutil.rmtree(RAW / "sub-2")
    said = group("--derivatives preprocessed --group-method ols")
    assert "sub-6 is left out (no maps in the output folder)" in said
    assert_allclose(group_map("d", "t"), stats.ttest_1samp(effects(), 0).statistic, rtol=1e-4)
    assert group_sidecar()["LeftOut"] == {"sub-6": "no maps in the output folder"}


def test_a_pair_counts_only_where_both_sessions_have_data(fit_study, group):
    add_study(sessions="12")
    lacks = {("1", "1"): (0, 0, 0), ("2", "2"): (1, 0, 0), ("3", "1"): (1, 0, 0)}
    for (subject, session), voxel in lacks.items():
        mask = np.ones(planted.SHAPE)
        mask[voxel] = 0
        stem = f"sub-{subject}_ses-{session}_task-t"
        write_image(
            mask,
            PREPROCESSED / planted.folder_of(stem) / f"{stem}_space-MNI_desc-brain_mask.nii.gz",
        )
    fit_study("--contrast d=a --nprocs 1")
    group("--paired session --group-method ols")
    earlier, later = effects("sub-?_ses-1_task-t"), effects("sub-?_ses-2_task-t")
    for voxel in np.ndindex(planted.SHAPE):
        complete = [
            k for k, s in enumerate(SUBJECTS) if voxel not in (lacks.get((s, n)) for n in "12")
        ]
        expected = stats.ttest_rel(later[complete][:, *voxel], earlier[complete][:, *voxel])
        assert group_map("dSession2Vs1", "nSubjects")[voxel] == len(complete)
        assert group_map("dSession2Vs1", "t")[voxel] == pytest.approx(expected.statistic, rel=1e-3)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
@pytest.mark.parametrize("options", ["", "--smoothing 4 --contrast aVsB=a-b", "no sidecars"])
def test_maps_of_earlier_releases_give_the_group_maps_that_they_gave(group, release, options):
    with zipfile.ZipFile(STORED / f"{release}.zip") as stored:
        stored.extractall()
    if options == "no sidecars":
        options = ""
        for sidecar in list(OUT.rglob("*.json")):
            sidecar.unlink()
    group(f"{options} --covariates age")
    group(f"{options} --paired session")
    found = group_maps()
    expected = list(Path("expected").iterdir())
    assert len(expected) == 9
    # The far tail of the sandwich t has since been corrected, so its z is taken from Student's t.
    file_of = "task-t_space-MNI_contrast-{}_stat-{}_statmap.nii.gz".format
    for name in ("aVsBAge", "aVsB"):
        t, dof = found[file_of(name, "t")], found[file_of(name, "dof")]
        found[file_of(name, "z")] = stats.norm.isf(stats.t.sf(t, dof))
    for path in expected:
        assert_allclose(found[path.name], nb.load(path).get_fdata(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("options", ["--covariates mean_fd", "--exclude-fd 0.5"])
def test_motion_that_an_earlier_release_did_not_record_needs_the_confounds(group, options):
    with zipfile.ZipFile(STORED / "0.3.0.zip") as stored:
        stored.extractall()
    assert "Give --derivatives" in group(options, status=1)


def test_a_subject_who_is_added_to_a_study_of_the_last_release_joins_it(fit_study, group):
    with zipfile.ZipFile(STORED / "0.3.0.zip") as stored:
        stored.extractall()
    add_run("sub-7_task-t", EVENTS, SIGNAL, 0.3, space="space-MNI")
    fit_study("--smoothing 4 --contrast aVsB=a-b")
    assert "differ" not in group()
    assert len(group_sidecar("aVsB")["Subjects"]) == 7
    fit_study("--smoothing 5 --contrast aVsB=a-b")
    assert "SmoothingFWHM is 5.0, not 4.0" in group(status=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--smoothing 6", "SmoothingFWHM is null, not 6.0"),
        ("--contrast d=b", "Weights are"),
        ("--noise ar1", 'Noise\'s noise is "arma11", not "ar1"'),
        ("--contrast e", "no subject has maps of 'e'"),
        ("--task u", "no map"),
    ],
)
def test_an_option_that_the_maps_contradict_is_refused(fit_study, group, options, words):
    add_study()
    fit_study("--contrast d=a --nprocs 1 --participant-label 1 2 3")
    assert words in group(options, status=1)
    assert not (OUT / "group").exists()


def test_maps_of_another_kind_of_input_are_not_pooled(fit_study, group):
    add_study()
    for path in list((PREPROCESSED / "sub-3").rglob("*desc-preproc*")):
        path.rename(str(path).replace("desc-preproc", "desc-denoised"))
    Path("denoised.json").write_text('{"desc": "denoised"}')
    fit_study("--contrast d=a --nprocs 1 --participant-label 1 2 4")
    fit_study("--contrast d=a --participant-label 3 --bids-filter-file denoised.json")
    said = group(status=1)
    assert "sub-3_task-t" in said
    assert "desc-denoised" in said


def test_maps_from_another_version_of_the_preprocessing_are_named(fit_study, group):
    add_study()
    for version, subjects in (("23.2.0", "1 2 3 4 5"), ("25.1.0", "6")):
        description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]}
        (PREPROCESSED / "dataset_description.json").write_text(json.dumps(description))
        fit_study(f"--contrast d=a --nprocs 1 --participant-label {subjects}")
    assert 'sub-6 differ in Preprocessing from those of sub-1 ("fMRIPrep 23.2.0")' in group()


def test_an_exclusion_outlasts_older_maps_until_the_run_is_fitted_again(fit_study, group):
    add_study()
    fit_study("--contrast d=a --nprocs 1")
    fit_study("--contrast d=a --exclude-fd 0.5 --participant-label 6")
    assert "sub-6 is left out (excluded: mean framewise" in group("--group-method ols")
    assert_allclose(group_map("d", "effect"), effects()[:5].mean(axis=0), rtol=1e-5)
    fit_study("--contrast d=a --participant-label 6")
    assert "left out" not in group("--group-method ols")
    assert_allclose(group_map("d", "effect"), effects().mean(axis=0), rtol=1e-5)


def test_two_sessions_of_three_are_tested_without_the_third(fit_study, group):
    add_study(sessions="123")
    fit_study("--contrast d=a --nprocs 1")
    assert "12 estimates of 6 subjects" in group("--session 1 2 --group-method ols")
    means = (effects("sub-?_ses-1_task-t") + effects("sub-?_ses-2_task-t")) / 2
    assert_allclose(group_map("d", "t"), stats.ttest_1samp(means, 0).statistic, rtol=1e-3)


@pytest.mark.parametrize("has_data", [True, False])
def test_without_sidecars_each_subject_gives_their_widest_map(fit_study, group, has_data):
    for subject in "123":
        for gain, acquisition in enumerate(("", "_acq-fast"), 1):
            stem = f"sub-{subject}_task-t{acquisition}"
            add_run(stem, EVENTS, gain * SIGNAL, 0.3, space="space-MNI")
    fit_study("--contrast d=a --nprocs 1")
    for sidecar in list(OUT.glob("sub-*/func/*.json")):
        sidecar.unlink()
    if not has_data:
        archive()
    group("--group-method ols")
    paths = OUT.glob("sub-*/func/*acq-combined*stat-effect*")
    combined = [nb.load(path).get_fdata() for path in paths]
    assert_allclose(group_map("d", "effect"), np.mean(combined, axis=0), rtol=1e-5)


@pytest.mark.parametrize("damage", ['{"Runs": [{}]}', '{"Weights": 1}', "[1]", '{"Contrast": '])
def test_a_damaged_sidecar_is_named(fit_study, group, damage):
    add_study()
    fit_study("--contrast d=a --nprocs 1 --participant-label 1 2 3")
    sidecar = planted.output("sub-2*stat-effect_statmap.json")
    sidecar.write_text(damage)
    assert sidecar.name in group(status=1)


@pytest.fixture
def whole_brain(fit_study, group):
    """The maps of a first group analysis, and a mask for a second."""
    add_study()
    fit_study("--contrast d=a --nprocs 1")
    assert "replaces" not in group()
    write_image(np.indices(planted.SHAPE)[0] == 0, Path("roi.nii"))
    return group_maps()


def test_a_named_analysis_leaves_the_others_alone(group, whole_brain):
    page = (OUT / "group.html").read_text()
    assert "replaces" not in group("--mask roi.nii --name roi")
    assert_same_maps(group_maps(), whole_brain)
    assert (OUT / "group.html").read_text() == page
    assert "roi.nii" in (OUT / "group-roi.html").read_text()
    within = group_map("d", "t", "group-roi")
    assert_allclose(within[0], group_map("d", "t")[0], rtol=1e-6)
    assert not within[1:].any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--mask roi.nii", "another mask"),
        ("--covariates age", "another design"),
        ("--participant-label 1 2 3 4", "other subjects"),
        ("--group-method ols", "other settings (GroupMethod)"),
    ],
)
def test_replacing_other_results_is_announced_first(group, whole_brain, options, words):
    assert "replaces" not in group()
    assert words in group(f"{options} --dry-run")
    assert_same_maps(group_maps(), whole_brain)
    first_line = group(options).splitlines()[0]
    assert f"this replaces the results of {words}" in first_line
    assert "--name" in first_line


@pytest.mark.parametrize("name", ["../x", "a b", "", "a_b"])
def test_a_name_that_is_no_label_is_refused(group, name):
    RAW.mkdir()
    assert "--name takes letters, digits and hyphens" in group(f"--name '{name}'", status=1)


def test_a_stats_model_needs_no_data_and_its_dataset_node_is_never_skipped_in_silence(
    fit_study, group
):
    add_study(sessions="12")
    by_age = planted.node("Dataset", "g", ["contrast"], [1, "age"], Type="glm")
    model = planted.write_model(planted.run_node(), planted.mean_node(), by_age)
    fit_study(f"{model} --nprocs 1")
    archive()
    paths = sorted(OUT.glob("sub-*/func/*node-subject_contrast-trialTypeA_stat-effect*.nii.gz"))
    values = np.array([nb.load(path).get_fdata().ravel() for path in paths])
    group(model)
    slopes = group_map("trialTypeAAge", "effect").ravel()
    assert_allclose(slopes, np.polyfit(AGES, values, 1)[0], rtol=1e-3, atol=1e-7)
    said = group("--name plain --group-method ols")
    assert "the Dataset nodes of model.json are not run" in said
    means = group_map("trialTypeA", "effect", "group-plain").ravel()
    assert_allclose(means, values.mean(axis=0), rtol=1e-5)


def test_a_table_of_exclusions_is_checked_against_the_maps(fit_study, group):
    add_study(sessions="12")
    fit_study("--contrast d=a --nprocs 1")
    archive()
    write_table({"participant_id": ["sub-2"], "session": ["3"]}, Path("bad.tsv"))
    assert "no file of the study has sub-2, ses-3" in group("--exclude bad.tsv", status=1)
    write_table({"participant_id": ["sub-2"], "session": ["2"]}, Path("bad.tsv"))
    group("--exclude bad.tsv --group-method ols")
    expected = effects()
    expected[1] = effects("sub-2_ses-1_task-t")[0]
    assert_allclose(group_map("d", "effect"), expected.mean(axis=0), rtol=1e-5)
