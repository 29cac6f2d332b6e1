"""The BIDS app's group level, on studies with planted effects."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from numpy.testing import assert_allclose
from planted import OUT, contrast, image, node, sidecar, step
from scipy import stats
from support import SHARED, needs_shared

from nipype_reml import fit_group
from nipype_reml.cli.bids import main
from nipype_reml.simulate import write_bids

FAST = "--abfile =0,0 --nprocs 1"
OPTIONS = f"{FAST} --contrast d=a-b"
MAPS = "effect variance t z p q tau2 I2 nSubjects dof thresholded clusters"
PEOPLE = pandas.DataFrame(
    {
        "participant_id": [f"sub-{k}" for k in range(8)],
        "age": [21, 50, 33, 64, 45, 28, 39, 57],
        "sex": [*"FMFMFMMF"],
        "site": [*"xxxyyyzz"],
    }
)
TRUE_D = 1 + 2 * (PEOPLE.sex == "M") + 0.05 * (PEOPLE.age - PEOPLE.age.mean())


@pytest.fixture(scope="module")
def first_level(tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("nipype_reml.report.page.render", lambda *_, **__: b"")
        for k, difference in enumerate(TRUE_D):
            events = planted.trials(k)
            heights = events.trial_type.map({"a": 1 + difference, "b": 1})
            signal = planted.response(events, heights)
            noise = 0.3 if k == 5 else 0.05
            planted.add_run(f"sub-{k}_task-t", events, signal, noise, space="space-MNI")
        planted.write_table(PEOPLE, planted.RAW / "participants.tsv")
        assert main(f"raw out participant --derivatives preprocessed {OPTIONS}".split()) == 0
    return folder


@pytest.fixture
def group(first_level, fit_study):
    shutil.copytree(first_level, ".", dirs_exist_ok=True)
    return lambda options="", status=0: fit_study(f"{OPTIONS} {options}", status, "group")


def subjects(chosen=range(8), name="task-t_space-MNI_contrast-d"):
    return [np.array([image(f"sub-{k}_{name}", s) for k in chosen]) for s in ("effect", "variance")]


def group_map(name, stat="effect"):
    (path,) = (OUT / "group").glob(f"*{name}_stat-{stat}_statmap.nii.gz")
    return nb.load(path).get_fdata().ravel(order="F")


def group_sidecar(name, stat="z"):
    (path,) = (OUT / "group").glob(f"*{name}_stat-{stat}_statmap.json")
    return json.loads(path.read_text())


def test_by_default_each_contrasts_mean_is_tested(group):
    group()
    stats_written = {path.name.split("_")[-2][5:] for path in (OUT / "group").glob("*.nii.gz")}
    assert stats_written == set(MAPS.split())
    result = fit_group(*subjects())
    name = "task-t_space-MNI_contrast-d"
    assert_allclose(group_map(name, "t"), result.test().t[0], rtol=1e-5)
    assert_allclose(group_map(name, "tau2"), result.tau2, rtol=1e-5)
    assert np.median(group_map(name)) == pytest.approx(TRUE_D.mean(), abs=0.1)
    fields = group_sidecar(name)
    assert (fields["Estimator"], fields["DegreesOfFreedom"]) == ("mixed", 7)
    page = (OUT / "group.html").read_text()
    assert re.findall(r'href="(sub-\d.html)"', page) == [f"sub-{k}.html" for k in range(8)]
    assert re.search(r"sub-5 is an outlier: the standard errors are [5-7]\.\d times", page)


def test_least_squares_can_be_chosen_and_names_what_it_leaves_stale(group):
    group()
    assert "still holds maps from other settings (GroupMethod)" in group("--group-method ols")
    assert_allclose(group_map("-d", "t"), stats.ttest_1samp(subjects()[0], 0).statistic, rtol=1e-5)
    group("--group-method fixed")
    effects, variances = subjects()
    z = (effects / variances).sum(axis=0) / np.sqrt((1 / variances).sum(axis=0))
    assert_allclose(group_map("-d", "z"), z, rtol=1e-5)


def test_covariates_and_groups_recover_what_was_planted(group):
    group("--covariates age --group-by sex --permutations 20")
    assert np.median(group_map("MNI_contrast-dSexMVsF")) == pytest.approx(2, abs=0.1)
    assert np.median(group_map("MNI_contrast-dAge")) == pytest.approx(0.05, abs=0.005)
    assert np.median(group_map("MNI_contrast-d")) == pytest.approx(2, abs=0.1)
    women = np.flatnonzero(PEOPLE.sex == "F")
    age = PEOPLE.age.to_numpy()[women]
    alone = fit_group(*subjects(women), {"mean": 1, "age": age - age.mean()})
    assert_allclose(group_map("sex-F_contrast-d", "t"), alone.test("mean").t[0], rtol=1e-4)
    assert np.median(group_map("MNI_contrast-dSexMVsF", "pVoxelFWE")) < 0.15


def test_a_covariate_of_words_is_a_factor(group):
    group("--covariates site --group-method ols")
    by_site = [subjects(np.flatnonzero(PEOPLE.site == site))[0] for site in "xyz"]
    assert_allclose(group_map("-dSite", "F"), stats.f_oneway(*by_site).statistic, rtol=1e-4)
    assert_allclose(group_map("-dSiteZVsY"), by_site[2].mean(0) - by_site[1].mean(0), atol=1e-5)
    assert_allclose(group_map("-d"), subjects()[0].mean(axis=0), rtol=1e-5)


def test_holes_are_left_out_and_named(group):
    planted.write_table(
        PEOPLE.assign(age=PEOPLE.age.mask(PEOPLE.index == 1)), Path("raw/participants.tsv")
    )
    shutil.rmtree(OUT / "sub-2")
    path = planted.output("sub-3*stat-variance_statmap.nii.gz")
    variance = nb.load(path).get_fdata()
    variance[0, 0, 0] = 0
    planted.write_image(variance, path)
    said = group("--covariates age --group-method mixed")
    assert "sub-1 is left out (no age)" in said
    assert "sub-2 is left out (no maps" in said
    assert list(group_sidecar("-d")["LeftOut"]) == ["sub-2", "sub-1"]
    kept = [0, 3, 4, 5, 6, 7]
    expected = fit_group(
        *subjects(kept), {"mean": 1, "age": PEOPLE.age.to_numpy()[kept]}, method="mixed"
    )
    t = expected.test("age").t[0]
    assert_allclose(group_map("-dAge", "p"), stats.t.sf(t, [3] + [4] * 17), rtol=1e-4)
    assert group_map("-d", "nSubjects").tolist() == [5] + [6] * 17


def test_a_subject_without_a_condition_is_left_out_of_its_contrast(group, fit_study):
    events = planted.trials(kinds="a")
    planted.add_run("sub-8_task-t", events, planted.response(events), space="space-MNI")
    fit_study(f"{OPTIONS} --participant-label 8")
    assert "sub-8 is left out (no estimate of 'd')" in group()
    assert len(group_sidecar("-d")["Subjects"]) == 8


def move_a_map():
    for path in OUT.rglob("sub-4*contrast-d_stat-[ev]*.nii.gz"):
        nb.Nifti1Image(nb.load(path).get_fdata(), np.diag([2.0, 2, 2, 1])).to_filename(path)


def table_with(**columns):
    return lambda: planted.write_table(PEOPLE.assign(**columns), Path("raw/participants.tsv"))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ("", move_a_map, r"sub-4\S*effect\S*: it is on another grid than \S*sub-0"),
        ("--smoothing 4", None, r"sub-0\S* was made with other settings: SmoothingFWHM is null"),
        ("--covariates aeg", None, "has no column 'aeg'. Did you mean 'age'"),
        ("--covariates age", table_with(age=[*"1234567", "old"]), "numbers, and also 'old'"),
        ("--group-by sex", table_with(sex=[*"FMFMFMmF"]), "has both 'M' and 'm'"),
        ("--group-by age", None, "nothing can be tested"),
        ("--covariates age --group-by age", None, "more than once"),
        ("--participant-label 3", None, r"too few subjects \(1\) for a design"),
        ("--cluster-p 0.01", None, "needs --permutations"),
        ("--permutations 0", None, "at least 1"),
        ("", lambda: [shutil.rmtree(p) for p in OUT.glob("sub-?")], "Run the participant level"),
    ],
)
def test_refusals_name_their_cause_and_write_nothing(group, options, change, message):
    if change:
        change()
    assert re.search(message, group(options, status=1))
    assert not list(OUT.glob("group*"))


def test_one_subject_with_other_settings_or_weights_is_refused(group, fit_study):
    fit_study(f"{OPTIONS} --participant-label 6 --hrf glover")
    assert re.search(r'sub-6\S* was made with other settings: HRF is "glover"', group(status=1))
    fit_study(f"{FAST} --contrast d=b-a --participant-label 6")
    assert re.search(r"sub-6\S* was made with other settings: Weights", group(status=1))


def test_maps_of_the_first_release_are_taken_with_a_warning(group):
    for path in OUT.rglob("sub-1*statmap.json"):
        fields = json.loads(path.read_text())
        path.write_text(json.dumps({k: fields[k] for k in set(fields) - {"Settings", "Designs"}}))
    for path in OUT.rglob("*boldref*"):
        path.unlink()
    assert "the maps of sub-1 do not record their settings" in group()
    assert_allclose(group_map("-d"), fit_group(*subjects()).beta[0], rtol=1e-5)


def test_a_dry_run_prints_the_design_and_group_options_stay_at_their_level(group, remlfit_bids):
    line = f"--derivatives preprocessed {OPTIONS} --group-by sex"
    printed = remlfit_bids(f"raw out group {line} --dry-run").out
    assert "takes sub-1_task-t_space-MNI_contrast-d: 0, 1" in printed
    assert not list(OUT.glob("group*"))
    said = remlfit_bids(f"raw out participant {line}", 1).err
    assert "--group-by is an option of the group level" in said


def test_labels_stay_text(group):
    table_with(sex=["<script>", "b&"] * 4)()
    group("--group-by sex")
    page = (OUT / "group.html").read_text()
    assert "<script>" not in page
    assert "sex.&lt;script&gt;" in page


def test_sessions_count_once_for_each_subject(fit_study):
    for k in range(3):
        for session in "ab"[: 1 + bool(k)]:
            events = planted.trials(k)
            signal = (1 + k) * planted.two_and_one(events)
            planted.add_run(f"sub-{k}_ses-{session}_task-t", events, signal)
    fit_study(OPTIONS)
    assert "each subject's own space" in fit_study(OPTIONS, level="group")
    sources = [Path(name).name.split("_space")[0] for name in group_sidecar("-d")["Sources"]]
    assert sources == ["sub-0_ses-a_task-t", "sub-1_task-t", "sub-2_task-t"]
    assert_allclose(group_map("task-t_space-T1w_contrast-d"), 2, atol=0.1)


@pytest.mark.parametrize(("space", "ending"), [("fsaverage5", "func.gii"), ("fsLR", "dscalar.nii")])
def test_surfaces(remlfit_bids, without_figures, space, ending):
    from nipype_reml.io.images.reading import open_dataset

    prepared = write_bids("in", subjects="123", shape=(6, 6, 4), run_lengths=[60], surfaces=True)
    line = f"--derivatives {prepared} {FAST} --contrast f=face --space {space}"
    remlfit_bids(f"in out participant {line}")
    remlfit_bids(f"in out group {line} --permutations 10")
    written = sorted(OUT.glob(f"group/*stat-t_statmap.{ending}"))
    assert len(written) == (2 if ending == "func.gii" else 1)
    for path in written:
        effects, variances = (
            [
                open_dataset(own).volume(0)
                for own in sorted(OUT.rglob("sub-?_" + path.name.replace("stat-t", f"stat-{stat}")))
            ]
            for stat in ("effect", "variance")
        )
        assert_allclose(
            open_dataset(path).volume(0), fit_group(effects, variances).test().t[0], 1e-5
        )
    assert len(list(OUT.glob("group/*pVoxelFWE*.json"))) == len(written)
    assert (OUT / "group.html").read_bytes() == (OUT / f"group_space-{space}.html").read_bytes()


def dataset_node(name, group_by, terms, steps=(), contrasts=None, **model):
    return node("Dataset", name, group_by, terms, steps, contrasts, **model)


def test_dataset_nodes_take_their_estimator_from_their_type(group, fit_study):
    table_with(site=[*"xxxyyyy", None])()
    difference = [contrast("gap", ["sex.M", "sex.F"], [1, -1])]
    paired = [contrast("gap", planted.AB, [1, -1])]
    nodes = [
        dataset_node("meta", ["contrast", "site"], [1]),
        dataset_node(
            "glm", ["contrast"], ["sex.*"], [step("Factor", "sex")], difference, Type="glm"
        ),
        dataset_node("paired", [], planted.AB, (), paired),
    ]
    edges = [{"Source": "run", "Destination": own["Name"]} for own in nodes]
    options = f"{FAST} {planted.write_model(planted.run_node(), *nodes, Edges=edges)}"
    shutil.rmtree(OUT)
    fit_study(options)
    said = fit_study(options, level="group")
    a, b = (subjects(name=f"task-t_space-MNI_contrast-trialType{name}") for name in "AB")

    name = "site-y_node-meta_contrast-trialTypeA"
    assert_allclose(group_map(name, "t"), fit_group(a[0][3:7], a[1][3:7]).test().t[0], rtol=1e-4)
    assert "sub-7 is left out (no site)" in said
    assert [group_sidecar(name)[key] for key in ("NodeType", "Estimator")] == ["meta", "mixed"]

    name = "node-glm_contrast-trialTypeAGap"
    expected = stats.ttest_ind(a[0][PEOPLE.sex == "M"], a[0][PEOPLE.sex == "F"]).statistic
    assert_allclose(group_map(name, "t"), expected, rtol=1e-4)
    assert [group_sidecar(name)[key] for key in ("NodeType", "Estimator")] == ["glm", "ols"]

    name = "node-paired_contrast-gap"
    design, owners = np.repeat(np.eye(2), 8, axis=0), [*range(8)] * 2
    nested = fit_group(*np.concatenate([a, b], axis=1), design, subjects=owners)
    assert_allclose(group_map(name, "t"), nested.test([1, -1]).t[0], rtol=1e-4)
    assert "random intercepts for subjects" in group_sidecar(name)["EstimatorDescription"]
    said = fit_study(f"{options} --group-method mixed", level="group")
    assert "as independent. This model is fitted with --group-method robust" in said
    fit_study(f"{options} --group-method ols", level="group")
    assert_allclose(group_map(name, "t"), stats.ttest_rel(a[0], b[0]).statistic, rtol=1e-4)
    assert "sandwich" in group_sidecar(name)["EstimatorDescription"]

    assert "cannot be used with it" in fit_study(f"{options} --covariates age", 1, "group")
    planted.write_model(planted.run_node(), dataset_node("typo", ["contrast"], [1, "aeg"]))
    assert "'aeg'. Did you mean 'age'" in fit_study(options, 1, "group")
    assert sidecar("sub-0*trialTypeA")["Test"] == "t"


EXTRA = [f"a_comp_cor_0{k}" for k in range(6)] + ["framewise_displacement"]
MODELS = SHARED / "samples" / "models"


def add_run(stem, events, heights):
    rng = np.random.default_rng(list(stem.encode()) + [1])
    confounds = {name: rng.normal(size=planted.VOLUMES) for name in EXTRA}
    signal = planted.response(events, heights)
    planted.add_run(stem, events, signal, 0.02, confounds, "space-MNI", (2, 2, 1))


@pytest.fixture
def both_levels(fit_study):
    """Runs a sample model, and returns the median effect, or F, of each group map by its name."""

    def run(pattern):
        (model,) = MODELS.rglob(pattern)
        shutil.rmtree(OUT, ignore_errors=True)
        for level in ("participant", "group"):
            fit_study(f"{FAST} --model {model} -w work", level=level)
        found = {}
        for path in [*OUT.glob("group/*stat-effect*.gz"), *OUT.glob("group/*stat-F*.gz")]:
            fields = json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text())
            level = re.search("group-([a-zA-Z]+)", path.name)
            name = fields["Contrast"] + (f" in {level[1]}" if level else "")
            found[name] = np.median(nb.load(path).get_fdata())
        return found

    return run


def gambles(seed):
    rng = np.random.default_rng(seed)
    columns = {
        name: rng.uniform(1, 3, 30) for name in ("gain", "loss", "distance from indifference")
    }
    return planted.trials(seed).assign(**columns, RT=rng.uniform(1, 2, 30))


@needs_shared
def test_the_sample_models_of_ds005(both_levels):
    people = pandas.DataFrame({"participant_id": [f"sub-{k + 1:02}" for k in range(10)]})
    people["sex"] = [*"MF"] * 5
    people["fake_patient_grp"] = [1, 1, 2, 2, 3, 3, 4, 4, 1, 2]
    people["age"] = [25, 25, 40, 40, 31, 31, 22, 22, 32, 32]
    is_male, age = people.sex == "M", people.age - 30
    # The aversion to loss is 1, and 2 more in men, in whom it also rises with age.
    aversion = 1 + is_male * (2 + 0.02 * age)
    planted.write_table(people, Path("raw/participants.tsv"))
    for k, subject in enumerate(people.participant_id):
        stems = [f"{subject}_task-mixedgamblestask_run-{run}" for run in (1, 2, 3)]
        scans = {"filename": [f"func/{stem}_bold.nii.gz" for stem in stems], "runnum": [1, 2, 3]}
        planted.write_table(scans, Path("raw", subject, f"{subject}_scans.tsv"))
        for stem, change in zip(
            stems, np.array([-1, -1, 2]) * (0.1 + 0.1 * is_male[k]), strict=True
        ):
            events = gambles(k)
            add_run(stem, events, 1 - (aversion[k] + change) * (events.loss - events.loss.mean()))

    def check(name, **expected):
        found = both_levels(f"*ds0005_altered_{name}_smdl.json")
        for ending, value in expected.items():
            (own,) = (found[key] for key in found if ending in re.sub(r"\W+", "_", key))
            assert own == pytest.approx(value, rel=0.1, abs=0.004), (name, ending)
        return found

    check("single_grp_avg", neg_loss=aversion[:4].mean())
    check("single_grp_avg_w_covar", mean_gt=2, mean_lt=-2, pos_age=0.01)
    check("two_grp_diff", female_gt_male=-2)
    check("two_grp_diff_adj_age", female_gt_male=-2, age_gt=0.01)
    check("two_grp_by_age_interaction", age_M_gt=0.02)
    check("paired_difference", run3=0.45)
    check("2_grp_2lev_per_sub", M_run_diff_F=0.3)
    f = {name.split("_")[-1]: value for name, value in check("anova_2_by_4_cell_means").items()}
    assert f["main sex effect f-test"] > 100 > 20 > f["main patient group effect f-test"]


@needs_shared
def test_the_sample_model_of_narps(both_levels):
    groups = ["equalRange", "equalIndifference"] * 3
    people = {"participant_id": [f"sub-{k}" for k in range(6)], "group": groups}
    planted.write_table(people, Path("raw/participants.tsv"))
    for k in range(6):
        events = gambles(k)
        heights = 1 + 0.5 * (events.gain - events.gain.mean())
        add_run(
            f"sub-{k}_task-MGT_run-1",
            events,
            heights - (1 + k % 2) * (events.loss - events.loss.mean()),
        )
    found = both_levels("*narps*")
    expected = {"loss_range_vs_indiference": 1, "gain in equalRange": 0.5}
    expected |= {"loss_negative in equalRange": 1, "loss_negative in equalIndifference": 2}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.1)


@needs_shared
@pytest.mark.parametrize("model", ["*ds000003*", "model-001*"])
def test_the_sample_models_of_ds003(both_levels, model):
    for k in range(5):
        events = planted.trials(k, kinds=["word", "pseudoword"])
        heights = events.trial_type.map({"word": 3 + k / 10, "pseudoword": 1 + k % 2 / 10})
        add_run(f"sub-{k}_task-rhymejudgment", events, heights)
    found = both_levels(model)
    assert [found["word_gt_pseudo"], found["task_vs_baseline"]] == pytest.approx([2.16, 2.12], 0.05)
    assert found["any_words"] > 100


@needs_shared
def test_the_sample_models_that_are_drafts(both_levels):
    for k in range(3):
        for session, finger in (("test", 3), ("retest", 1)):
            events = planted.trials(k, kinds=["Finger", "Foot", "Lips"])
            heights = np.where(events.trial_type == "Finger", finger, 1)
            add_run(f"sub-{k}_ses-{session}_task-fingerfootlips", events, heights)
        events = planted.trials(k, kinds=["FAMOUS", "UNFAMILIAR", "SCRAMBLED"])
        events = events.rename(columns={"trial_type": "stim_type"})
        heights = np.where(events.stim_type == "SCRAMBLED", 1, 2.5)
        add_run(f"sub-{k}_task-facerecognition_run-1", events, heights)
    assert both_levels("*ds000114*") == pytest.approx({"session_diff": 2}, rel=0.05)
    assert both_levels("*ds000117*") == pytest.approx({"face_vs_scram": 1.5}, rel=0.05)
