"""Whatever changes a map changes its sidecar. Every declared option is accounted for."""

import json
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import planted
import pytest
import surfaces
from planted import OUT, PREPROCESSED, VOLUMES, add_run, two_and_one, write_image, write_table
from test_bids_group_tables import AGES, EFFECTS, LABELS, SHAPE, add_subject, write_people

from nipype_reml.options.declaration import options_of
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import Analysis, GroupOptions

# For each option, two calls that must give different maps.
FIRST_LEVEL = {
    "hrf": ("", "--hrf glover"),
    "modulators": ("", "--modulators rt"),
    "condition_column": ("", "--condition-column relabelled"),
    "factors": ("--factors trial_type", "--factors relabelled"),
    "shift_onsets": ("", "--shift-onsets -1.5"),
    "confounds": ("", "--confounds none"),
    "extra_confounds": ("", "--extra-confounds desc-physio_timeseries.tsv"),
    "drift": ("", "--drift legendre"),
    "high_pass": ("", "--high-pass 0.02"),
    "fd_threshold": ("", "--fd-threshold 0.5"),
    "dummy_scans": ("", "--dummy-scans 3"),
    "smoothing": ("--smoothing 4", "--smoothing 5"),
    "scale": ("", "--no-scale"),
    "exclude_fd": ("", "--exclude-fd 0.2"),
    "exclude_censored": ("--fd-threshold 0.5", "--fd-threshold 0.5 --exclude-censored 0.1"),
    "exclude": ("", "--exclude bad.tsv"),
    "contrasts": ("--contrast d=a", "--contrast d=b"),
    "bids_filter_file": ("", "--bids-filter-file first.json"),
    "model": ("--model one/model.json", "--model other/model.json"),
    "slice_time_ref": ("", "--slice-time-ref middle"),
    "run_by_run": ("", "--run-by-run"),
    "mask": ("--mask one/mask.nii", "--mask other/mask.nii"),
    "derivatives": ("", "--derivatives newer"),
    "noise": ("", "--noise ar1"),
    "grid": ("", "--grid 5"),
    "max_a": ("", "--max-a 0.2"),
    "max_b": ("", "--max-b 0.2"),
    "negcor": ("", "--negcor"),
    "wnplus": ("", "--wnplus"),
    "corcut": ("", "--corcut 0.01"),
    "criterion": ("", "--criterion ml"),
    "refine": ("", "--refine"),
    "iterate": ("--noise ar:2", "--noise ar:2 --iterate"),
    "acf_fwhm": ("--noise ar:2", "--noise ar:2 --acf-fwhm 6"),
    "mfilt": ("", "--mfilt 4"),
    "ab": ("--abfile one/ab.nii", "--abfile other/ab.nii"),
    "parcels": ("--noise pooled --parcels one/mask.nii", "--noise pooled --parcels other/mask.nii"),
}
GROUP_LEVEL = {
    "group_method": ("", "--group-method fixed"),
    "min_coverage": ("", "--min-coverage 1"),
    "permutations": ("--permutations 50", "--permutations 60"),
    "cluster_p": ("--permutations 50", "--permutations 50 --cluster-p 0.05"),
    "tfce": ("--permutations 50", "--permutations 50 --tfce"),
    "correction": ("--permutations 50", "--permutations 50 --correction voxel"),
    "covariates": ("", "--covariates age"),
    "adjust_for": ("", "--adjust-for age"),
    "blocks": ("", "--blocks family"),
    "weigh_subjects": ("--group-method robust", "--group-method robust --weigh-subjects"),
    "tail": ("", "--tail positive"),
    "group_by": ("", "--group-by arm"),
    "group_formula": ("--group-formula age", "--group-formula 'age + arm'"),
    "group_contrasts": (
        "--covariates age --group-contrast x=age",
        "--covariates age --group-contrast x=-age",
    ),
    "participants": ("", "--participant-label 01 02 03 04 05"),
    "mask": ("--mask one/mask.nii", "--mask other/mask.nii"),
    "exclude": ("", "--exclude bad.tsv"),
}
TRIED_BELOW = {"mesh"}
# These choose the files that are written, and change no map that keeps its name.
ONLY_CHOOSE = {"task", "session", "space", "trials", "atlas", "name", "paired", "figures"}
PYTHON_FORMS = {"filters", "fit"}  # of options that are tried by their flags
RARELY_DIFFERS = {"exhaustive"}  # in under 0.1% of voxels. It is recorded as all noise options are


def test_every_declared_option_is_accounted_for():
    declared = {*options_of(Analysis), *options_of(GroupOptions), *NOISE_OPTIONS}
    untried = ONLY_CHOOSE | PYTHON_FORMS | RARELY_DIFFERS
    assert declared == {*FIRST_LEVEL, *GROUP_LEVEL} | TRIED_BELOW | untried


def maps_in(folder):
    """Each map's values and sidecar, by its name. The folder is then removed."""
    maps = {}
    for sidecar in folder.rglob("*_statmap.json"):
        (image,) = set(sidecar.parent.glob(f"{sidecar.stem}.*")) - {sidecar}
        fields = json.loads(sidecar.read_text())
        fields.pop("DataChecksums", None)
        maps[sidecar.stem] = surfaces.read(image), fields
    shutil.rmtree(folder)
    return maps


def assert_sidecars_follow(first, second, keys):
    """Some map differs, and each one that does says why, in one of these fields."""
    shared = first.keys() & second.keys()
    changed = [name for name in shared if not np.array_equal(first[name][0], second[name][0])]
    assert changed
    for name in changed:
        assert any(first[name][1].get(key) != second[name][1].get(key) for key in keys), name


def write_masks(shape):
    """Two files of one name, so that only their content tells them apart."""
    for folder, axis in (("one", 0), ("other", 1)):
        write_image(np.indices(shape)[axis], Path(folder, "mask.nii"))


@pytest.fixture
def two_runs():
    events = planted.trials()
    events["relabelled"] = np.roll(events.trial_type, 1)
    drift = np.random.default_rng(0).normal(0, 0.3, (*planted.SHAPE, VOLUMES)).cumsum(axis=-1)
    drift[0] = np.diff(drift[0], prepend=0, axis=-1) * np.resize([1, -1], VOLUMES).cumsum()
    for run, n_jerks in ((1, 4), (2, 30)):
        displacement = np.where(np.arange(VOLUMES) % (VOLUMES // n_jerks) == 2, 0.9, 0.1)
        confounds = {"framewise_displacement": displacement}
        add_run(f"sub-1_task-t_run-{run}", events, two_and_one(events) + drift, 0.3, confounds)
        physio = PREPROCESSED / f"sub-1/func/sub-1_task-t_run-{run}_desc-physio_timeseries.tsv"
        write_table({"pulse": np.sin(np.arange(VOLUMES))}, physio)
    write_masks(planted.SHAPE)
    write_table({"participant_id": ["sub-1"], "run": [2]}, Path("bad.tsv"))
    Path("first.json").write_text('{"run": 1}')
    for folder, a, terms in (("one", 0.3, []), ("other", 0.6, ["trans_x"])):
        write_image(np.ones((*planted.SHAPE, 2)) * [a, 0], Path(folder, "ab.nii"))
        planted.write_model(planted.run_node([*planted.AB, *terms]))
        shutil.move("model.json", folder)
    shutil.copytree(PREPROCESSED, "newer")
    description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.0.0"}]}
    Path("newer/dataset_description.json").write_text(json.dumps(description))
    for path in Path("newer").rglob("*_bold.nii.gz"):
        write_image(nb.load(path).get_fdata()[::-1], path)


@pytest.mark.parametrize("option", FIRST_LEVEL)
def test_an_option_that_changes_a_subjects_map_changes_its_sidecar(fit_study, two_runs, option):
    results = []
    for options in FIRST_LEVEL[option]:
        fit_study(f"--nprocs 1 {options}")
        maps = maps_in(OUT)
        if option in ("exclude", "exclude_fd", "exclude_censored", "bids_filter_file"):
            maps = {name.replace("_run-1", ""): own for name, own in maps.items()}
        results.append(maps)
    # Designs would tell many of these apart, but cannot be compared between subjects.
    keys = {"contrasts": ["Weights"], "bids_filter_file": ["Sources"]}.get(option, ["Settings"])
    assert_sidecars_follow(*results, ["ExcludedRuns"] if option.startswith("exclude") else keys)


def test_the_kind_of_input_is_in_the_sidecar(fit_study, two_runs):
    fit_study()
    first = maps_in(OUT)
    for path in list(PREPROCESSED.rglob("*_desc-preproc_bold*")):
        renamed = path.rename(str(path).replace("desc-preproc", "desc-denoised"))
        if renamed.suffix == ".gz":
            write_image(nb.load(renamed).get_fdata()[::-1], renamed)
    Path("denoised.json").write_text('{"desc": "denoised"}')
    fit_study("--bids-filter-file denoised.json")
    assert_sidecars_follow(first, maps_in(OUT), ["Settings"])


def test_the_mesh_is_in_the_sidecar(fit_study):
    events = planted.trials()
    volume = add_run("sub-1_task-t", events, space="hemi-L_space-fsLR")
    bold = str(volume).replace("desc-preproc_bold.nii.gz", "bold")
    volume.unlink()
    Path(str(volume).replace(".nii.gz", ".json")).rename(f"{bold}.json")
    series = np.random.default_rng(0).normal(1000, 5, (VOLUMES, surfaces.N_VERTICES))
    surfaces.save_metric(f"{bold}.func.gii", series)
    points, triangles = surfaces.sphere()
    results = []
    for scale in (1, 2):
        surfaces.save_mesh("left.surf.gii", scale * points, triangles, "L")
        fit_study("--smoothing 14 --mesh left.surf.gii")
        results.append(maps_in(OUT))
    assert_sidecars_follow(*results, ["Settings"])


@pytest.mark.parametrize("option", GROUP_LEVEL)
def test_an_option_that_changes_a_group_map_changes_its_sidecar(fit_study, option):
    if option == "tfce":
        pytest.importorskip("tfce")
    effects = np.tile(EFFECTS, 3) if option == "weigh_subjects" else EFFECTS.copy()
    effects[:, 2:8, 2:7] += 1.6
    effects[0, 0] = 0
    for label, effect in zip(LABELS, effects, strict=True):
        add_subject(label, effect)
    write_people(age=AGES, arm=list("pcpcpcpcp"), family=list("aabbccdde"))
    write_masks(SHAPE)
    write_table({"participant_id": ["sub-02"]}, Path("bad.tsv"))
    results = []
    for options in GROUP_LEVEL[option]:
        fit_study(options, level="group")
        results.append(maps_in(OUT / "group"))
    keys = {"group_contrasts": ["Weights"], "participants": ["Subjects"]}.get(option, ["Settings"])
    assert_sidecars_follow(*results, keys)
