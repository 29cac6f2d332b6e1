"""What to leave out and what to ask: exclusions, pairs, formulas, masks and atlases."""

import html
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
import statsmodels.formula.api as smf
import surfaces
from numpy.testing import assert_allclose
from planted import AFFINE, OUT, PREPROCESSED, RAW, VOLUMES, add_run, effect, image, two_and_one
from scipy import stats
from test_bids_group_tables import (
    AGES,
    EFFECTS,
    LABELS,
    SHAPE,
    add_subject,
    write_people,
    write_text,
)

from nipype_reml import fit_group
from nipype_reml.bids import init_bids_wf

EVENTS = planted.trials()
SIGNAL = two_and_one(EVENTS)
GROUPS = list("pcpcpcpcp")


def page(name):
    return html.unescape((OUT / f"{name}.html").read_text())


def group_map(name, stat="effect"):
    (path,) = (OUT / "group").glob(f"task-t_space-???_contrast-{name}_stat-{stat}_statmap.nii.gz")
    return nb.load(path).get_fdata()


def fd(mean, share_high=0.0):
    values = np.where(np.arange(VOLUMES) < share_high * VOLUMES, 0.6, mean)
    return {"framewise_displacement": np.append(np.nan, values[1:])}


@pytest.fixture
def movers(fit_study):
    """Subject 1 has a bad second run, and subject 4 only bad ones. A bad run's effect is −20."""
    for subject in range(1, 5):
        for run in (1, 2):
            is_bad = subject == 4 or (subject, run) == (1, 2)
            motion = fd(0.45, 0.5) if is_bad else fd(0.1 * subject)
            gain = -10 if is_bad else 1
            add_run(f"sub-0{subject}_task-t_run-{run}", EVENTS, gain * SIGNAL, confounds=motion)
    write_text(Path("bad.csv"), "participant_id,run,reason\nsub-01,2.0,asleep\n4,n/a,\n")

    def run(options, status=0, level="participant"):
        return fit_study(f"--contrast d=a --nprocs 1 {options}", status, level)

    return run


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--exclude-fd 0.5", "mean framewise displacement 0.524 mm, above 0.5"),
        ("--exclude-censored 0.4 --fd-threshold 0.5", "49.2% of the volumes censored, above 40%"),
        ("--exclude bad.csv --run-by-run", "asleep"),
    ],
)
def test_excluded_runs_are_in_no_number_and_in_every_report(movers, options, reason):
    assert "sub-04 is excluded" in movers(options)
    assert effect("sub-01_task-t_space-T1w_contrast-d") == pytest.approx(2, abs=0.03)
    assert not (OUT / "sub-04").exists()
    assert f"That left out 1 run: sub-01_task-t_run-2 ({reason})" in page("sub-01")
    assert "sub-04 is left out (excluded: " in movers(options, level="group")
    assert group_map("d").mean() == pytest.approx(2, abs=0.03)
    assert f"That left out 3 runs: sub-01_task-t_run-2 ({reason}); sub-04" in page("group")
    assert "The analysis left out 1 subject: sub-04 (excluded" in page("group")
    movers(f"{options} --participant-label 04")


def test_the_group_can_drop_a_subject_but_never_uses_a_map_of_other_runs(movers):
    movers("")
    write_text(Path("two.tsv"), "participant_id\nsub-01\nsub-04\n")
    movers("--exclude two.tsv", level="group")
    assert group_map("d").mean() == pytest.approx(2, abs=0.03)
    said = movers("--exclude-fd 0.5", 1, "group")
    assert "was fitted with sub-01_task-t_run-2, which is now excluded" in said
    assert "Their earlier maps are left" in movers("--exclude-fd 0.5")
    assert "sub-04 is left out (excluded: " in movers("", level="group")
    assert group_map("d").mean() == pytest.approx(2, abs=0.03)
    assert "was fitted without sub-01_task-t_run-2" in movers("--exclude-fd 0.9", 1, "group")


def test_maps_of_a_run_that_is_now_excluded_are_named(movers):
    movers("--run-by-run --participant-label 01")
    said = movers("--run-by-run --participant-label 01 --exclude bad.csv")
    assert "(runs that are now excluded), which were left as they are: sub-01_task-t_run-2" in said


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("participant_id\trun\nsub-01\t3\n", "line 2: no file of the study has sub-01, run-3"),
        ("participant_id\nsub-11\n", "no file of the study has sub-11"),
        ("participant_id\trnu\nsub-01\t2\n", "'rnu' is not understood"),
        ("participant_id\treason\nn/a\tmoved\n", "it names no subject"),
        ("subject\tparticipant_id\n01\t02\n", "several columns"),
        ("sub-01\nsub-02\n", "'sub-01' is not understood"),
    ],
)
def test_a_slip_in_the_table_is_refused(movers, table, words):
    write_text(Path("x.tsv"), table)
    assert words in movers("--exclude x.tsv --dry-run", status=1)


def test_a_listed_run_is_not_opened_and_the_workflow_excludes_too(movers):
    next(PREPROCESSED.rglob("sub-01*run-2*bold.nii.gz")).write_bytes(b"damaged")
    options = {"exclude": "bad.csv", "participants": ["01", "04"]}
    init_bids_wf(RAW, OUT, PREPROCESSED, "work", **options).run()
    assert effect("contrast-a") == pytest.approx(2, abs=0.03)


def test_a_limit_on_motion_needs_the_motion(fit_study):
    add_run("sub-1_task-t", EVENTS, confounds={"framewise_displacement": np.nan})
    assert "no framewise_displacement, which --exclude-fd needs" in fit_study("--exclude-fd 1", 1)


@pytest.mark.parametrize("has_model", [False, True])
def test_mean_fd_is_a_covariate(fit_study, has_model):
    for subject, mean in enumerate([0.1, 0.3, 0.2, 0.45, 0.15]):
        add_run(f"sub-{subject}_task-t", EVENTS, (1 + 3 * mean) * SIGNAL, confounds=fd(mean))
    options, more, name = "--contrast d=a", "--covariates mean_fd", "dMeanFd"
    if has_model:
        group = planted.node("Dataset", "g", ["contrast"], [1, "mean_fd"])
        options, more = planted.write_model(planted.run_node(), group), ""
        name = "trialTypeAMeanFd"
    fit_study(options)
    fit_study(f"{options} {more}", level="group")
    assert effect(f"contrast-{name}") == pytest.approx(2 * 3, abs=0.2)


@pytest.mark.parametrize("column", ["session", "task", "model"])
def test_paired_differences_and_their_interaction_with_groups(fit_study, column):
    """Subjects differ far more than the change, which is 1 in group p and 0.2 in group c."""
    rng = np.random.default_rng(0)
    write_people(group=GROUPS)
    stems = ["task-a", "task-b"] if column == "task" else ["ses-a_task-t", "ses-b_task-t"]
    for label, group in zip(LABELS, GROUPS, strict=True):
        level = rng.normal(2, 5)
        sizes = level, level + {"p": 1, "c": 0.2}[group]
        for stem, size in list(zip(stems, sizes, strict=True))[: 1 if label == "09" else 2]:
            add_run(f"sub-{label}_{stem}", EVENTS, size * SIGNAL / 2, 0.05)
    options = "--contrast d=a"
    if column == "model":
        column = "session"
        first = planted.run_node(contrasts=[planted.contrast("d", planted.AB[:1], [1])])
        options = planted.write_model(first, planted.mean_node())
    fit_study(options)
    said = fit_study(f"{options} --paired {column} --group-by group --permutations 99", 0, "group")
    assert f"sub-09 is left out ({column} b: no estimate)" in said
    name = f"contrast-d{column.title()}BVsA"
    assert effect(f"{name}GroupPVsC") == pytest.approx(0.8, abs=0.1)
    assert effect(f"group-c_{name}") == pytest.approx(0.2, abs=0.1)
    assert np.median(image(f"{name}GroupPVsC", "pVoxelFWE")) < 0.2

    def maps(stem, stat):
        return np.array([image(f"sub-{label}_{stem}*_contrast-d", stat) for label in LABELS[:8]])

    differences = maps(stems[1], "effect") - maps(stems[0], "effect")
    variances = maps(stems[1], "variance") + maps(stems[0], "variance")
    fit_study(f"{options} --paired {column} --group-method ols", level="group")
    paired = stats.ttest_1samp(differences, 0).statistic
    assert_allclose(image(f"T1w_{name}", "t"), paired, rtol=1e-4)
    fit_study(f"{options} --paired {column} --{column} b a", level="group")
    mixed = fit_group(-differences, variances).test([1])
    assert_allclose(image(f"contrast-d{column.title()}AVsB", "t"), mixed.t[0], rtol=1e-4)


@pytest.fixture
def ask(fit_study):
    """The group level alone, on maps whose slope with age is 0.1 in group p and 0 in group c."""
    people = pandas.DataFrame({"age": AGES, "group": GROUPS, "site": list("xyzxyzzyx")})
    effects = 0.1 * EFFECTS + np.float32(0.1 * people.age * (people.group == "p"))[:, *[None] * 3]
    for label, own in zip(LABELS, effects, strict=True):
        add_subject(label, own)
    write_people(**people.to_dict("list"))

    def run(options, status=0):
        return fit_study(f"--confounds none --contrast d=go --nprocs 1 {options}", status, "group")

    run.people, run.effects = people, effects
    return run


def test_a_formula_gives_statsmodels_terms(ask):
    said = ask("--group-formula 'age * group + site' --group-method ols")
    assert "center(age) puts them at its mean" in said
    fitted = smf.ols("y ~ age * group + site", ask.people.assign(y=ask.effects[:, 1, 2, 0])).fit()
    names = {"Intercept": "Intercept", "age": "Age", "group[T.p]": "GroupP", "site[T.z]": "SiteZ"}
    for term, name in (names | {"age:group[T.p]": "AgeGroupP"}).items():
        assert group_map(f"d{name}", "t")[1, 2, 0] == pytest.approx(fitted.tvalues[term], rel=1e-3)
    both = fitted.f_test("site[T.y] = 0, site[T.z] = 0").fvalue
    assert group_map("dSite", "F")[1, 2, 0] == pytest.approx(both, rel=1e-3)
    assert group_map("dAgeGroupP").mean() == pytest.approx(0.1, abs=0.002)


def test_contrasts_of_the_groups_design(ask):
    contrasts = "'slope=center(age) + center(age):group[p]' 'any=group[T.p]; center(age)'"
    assert "mean" not in ask(f"--group-formula 'center(age) * group' --group-contrast {contrasts}")
    assert group_map("dSlope").mean() == pytest.approx(0.1, abs=0.002)
    assert {path.name.split("_")[2] for path in (OUT / "group").glob("task-*")} == {
        "contrast-dSlope",
        "contrast-dAny",
    }
    ask("--group-by site --group-method ols --group-contrast 'x=site.x - (site.y + site.z)/2'")
    means = {site: ask.effects[ask.people.site == site].mean(axis=0) for site in "xyz"}
    assert_allclose(group_map("dX"), means["x"] - (means["y"] + means["z"]) / 2, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--group-formula 'agee + group'", "no column 'agee'. Did you mean 'age'?"),
        ("--group-formula 'y ~ age'", "nothing before its ~"),
        ("--group-formula 'open(age)'", "is neither a variable nor a supported function"),
        ("--group-formula 'age +'", "--group-formula: Formula"),
        ("--group-formula 0", "gives no column"),
        ("--group-formula 'log(age - 30)'", "is not finite"),
        ("--group-formula age --covariates site", "sets the whole design"),
        ("--group-formula group --group-contrast x=group[q]", "Did you mean 'group[p]'?"),
        ("--covariates age --group-contrast Age=age", "both be named contrast-dAge"),
        ("--paired task", "no subject has maps of one contrast in two tasks"),
        ("--paired session", "in two sessions"),
    ],
)
def test_what_cannot_be_asked_is_refused(ask, options, words):
    assert words in ask(options, status=1)


def save_volume(name, values, affine=AFFINE):
    nb.Nifti1Image(np.asarray(values, "f4"), affine).to_filename(name)


def finer(values):
    """The same image with three times the voxels along each axis, and x flipped."""
    values = np.kron(values, np.ones((3, 3, 3)))[::-1]
    affine = np.diag([-1.0, 1, 1, 1])
    affine[:3, 3] = len(values) - 2, -1, -1
    return values, affine


@pytest.mark.parametrize("is_finer", [False, True])
def test_a_mask_limits_the_fit_and_changes_no_number_in_it(fit_study, is_finer):
    sizes = np.random.default_rng(0).normal(2, 1, (6, 5, 4, 1))
    add_run("sub-1_task-t", EVENTS, sizes * SIGNAL, 0.3, shape=(6, 5, 4))
    inside = np.zeros((6, 5, 4))
    inside[0:2, 1:4, 2:] = 1
    save_volume("m.nii", *(finer(inside) if is_finer else [inside]))
    fit_study("--smoothing 5")
    whole = image("contrast-a", "t")
    assert ("m.nii is resampled" in fit_study("--smoothing 5 --mask m.nii")) == is_finer
    assert_allclose(image("contrast-a", "t"), whole * inside.ravel(order="F"), rtol=1e-5)
    assert "Only the region in m.nii was fitted" in page("sub-1")


def test_at_the_group_level_it_limits_the_tests_and_their_correction(ask):
    inside = np.zeros(SHAPE, bool)
    inside[2:6, 3:5] = True
    save_volume("m.nii", *finer(inside))
    ask("--mask m.nii --group-method ols --permutations 600")
    t, p = stats.ttest_1samp(ask.effects[:, inside], 0)
    assert_allclose(group_map("d", "q")[inside], stats.false_discovery_control(p), rtol=1e-4)
    assert np.array_equal(group_map("d", "t") != 0, inside)
    signs = 1 - 2 * np.indices([2] * 9).reshape(9, -1)
    flipped = stats.ttest_1samp(signs[:, :, None] * ask.effects[:, None, inside], 0).statistic
    expected = (np.abs(flipped).max(axis=1)[:, None] >= np.abs(t) - 1e-5).mean(axis=0)
    assert_allclose(group_map("d", "pVoxelFWE")[inside], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "values", "shift", "words"),
    [
        ("m.nii", np.ones((2, 2, 2)), 500, "covers no voxel of the data"),
        ("m.nii", np.zeros(SHAPE), 0, "covers no voxel of the data"),
        ("m.nii", np.ones((*SHAPE, 2)), 0, "it has 2 volumes"),
        ("space-T1w_mask.nii", np.ones(SHAPE), 0, "in the space T1w, and the data are in MNI"),
    ],
)
@pytest.mark.parametrize("flag", ["--mask", "--atlas"])
def test_an_image_that_cannot_be_meant_is_refused(ask, flag, name, values, shift, words):
    save_volume(name, values, AFFINE + shift * np.eye(4, k=3))
    assert words in ask(f"{flag} {name}", status=1)


def write_atlas(name="atlas_dseg.nii.gz", table="atlas_dseg.tsv"):
    labels = np.zeros(SHAPE)
    labels[:4], labels[4:6], labels[8:, :5] = 7, 2, 30
    save_volume(name, *finer(labels))
    write_text(Path(table), "index\tname\n30\tInsula\n2\t<V1>\n7\tAmygdala\n9\tunused\n")
    return labels


def table_of(pattern):
    (path,) = OUT.rglob(pattern)
    return pandas.read_table(path)


def test_an_atlas_names_clusters_and_gives_the_regions_tests(fit_study):
    labels = write_atlas("tpl-MNI_res-01_atlas-A_dseg.nii.gz", "atlas-A_dseg.tsv")
    effects = EFFECTS + np.float32(20 * (np.indices(SHAPE)[0] < 5))
    effects[0, 8:] = 0  # the first subject lacks the insula
    effects[1, 0] = 0
    effects[2, 1, 1, 1] += 0.5
    for label, own in zip(LABELS, effects, strict=True):
        add_subject(label, own)
    write_people(group=GROUPS)
    options = "--confounds none --contrast d=go --atlas tpl-MNI_res-01_atlas-A_dseg.nii.gz"
    fit_study(f"{options} --permutations 600", level="group")

    gappy = np.ma.masked_equal(effects, 0)
    means = np.ma.column_stack([gappy[:, labels == k].mean(axis=1) for k in (2, 7, 30)])
    means = means.filled(np.nan)
    subjects = table_of("*contrast-d_desc-subjects_regions.tsv")
    found = subjects.pivot(index="participant_id", columns="name", values="effect")
    assert_allclose(found[["<V1>", "Amygdala", "Insula"]], means, rtol=1e-5)
    tests = table_of("*contrast-d_regions.tsv")
    expected = stats.ttest_1samp(means, 0, nan_policy="omit")
    assert tests.n_subjects.tolist() == [9, 9, 8]
    assert_allclose(tests[["t", "p"]].T, [expected.statistic, expected.pvalue], rtol=1e-3)
    assert_allclose(tests.q, stats.false_discovery_control(expected.pvalue), rtol=1e-3)
    assert_allclose(tests.effect_low, expected.confidence_interval().low, rtol=1e-4)

    clusters = table_of("*contrast-d_clusters.tsv")
    assert clusters.regions[0] == "Amygdala (80%); <V1> (20%)"
    peaks = (clusters[["x_mm", "y_mm", "z_mm"]] // 3).astype(int).to_numpy()
    assert clusters.region.tolist() == [{7: "Amygdala", 2: "<V1>"}[labels[*own]] for own in peaks]
    assert "&lt;V1&gt;" in (OUT / "group.html").read_text()

    fit_study(f"{options} --group-by group", level="group")
    is_p = np.array(GROUPS) == "p"
    welch = stats.ttest_ind(means[is_p], means[~is_p], equal_var=False, nan_policy="omit")
    assert_allclose(table_of("*dGroupPVsC_regions.tsv").t, welch.statistic, rtol=1e-3)


def test_a_subject_gets_the_regions_means(fit_study):
    labels = write_atlas()
    add_run("sub-1_task-t", EVENTS, labels[..., None] / 20 * SIGNAL, shape=SHAPE)
    fit_study("--atlas atlas_dseg.nii.gz --contrast d=a")
    means = table_of("*contrast-d_regions.tsv")
    assert means.n_voxels.tolist() == [60, 120, 60]
    assert_allclose(means.effect, [0.2, 0.7, 3], atol=0.01)
    assert " mm (" in page("sub-1")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (None, "beside it, named atlas_dseg.tsv"),
        ("index\tname\n1\ta\n6\tb\n29\tc\n", "no name for the labels 2, 7, 30"),
        ("index\tname\n2\ta\n2\tb\n", "appear only once"),
        ("id\tregion\n2\ta\n", "needs the columns index and name"),
    ],
)
def test_an_atlas_needs_the_right_names(ask, table, words):
    write_atlas(table="other.tsv")
    if table:
        write_text(Path("atlas_dseg.tsv"), table)
    assert words in ask("--atlas atlas_dseg.nii.gz", status=1)


def test_each_hemisphere_takes_its_own_mask_and_labels(fit_study):
    effects = np.random.default_rng(0).normal(size=(2, 9, 40)).astype("f4")
    for side, by_subject, border in zip("LR", effects, (10, 30), strict=True):
        for label, own in zip(LABELS, by_subject, strict=True):
            add_subject(label, own, space=f"hemi-{side}_space-fsaverage6")
        surfaces.save_metric(f"hemi-{side}_mask.shape.gii", np.arange(40) >= border / 2)
        names = nb.gifti.GiftiLabelTable()
        for key in (1, 2):
            names.labels.append(nb.gifti.GiftiLabel(key))
            names.labels[-1].label = f"{side}{key}"
        keys = nb.gifti.GiftiDataArray(np.int32(1 + (np.arange(40) >= border)), "label")
        nb.GiftiImage(darrays=[keys], labeltable=names).to_filename(f"{side.lower()}h.label.gii")
    options = "--confounds none --contrast d=go --atlas rh.label.gii lh.label.gii"
    said = fit_study(f"{options} --mask hemi-L_mask.shape.gii", 1, "group")
    assert "no file could be identified as the right hemisphere" in said
    fit_study(f"{options} --mask hemi-L_mask.shape.gii hemi-R_mask.shape.gii", level="group")
    for side, by_subject, border in zip("LR", effects, (10, 30), strict=True):
        tests = table_of(f"*hemi-{side}*contrast-d_regions.tsv").set_index("name")
        expected = by_subject[:, border // 2 : border].mean()
        assert tests.effect[f"{side}1"] == pytest.approx(expected, rel=1e-4)


def test_a_cifti_atlas_brings_its_own_names(tmp_path):
    from nipype_reml.io.images.reading import open_dataset
    from nipype_reml.io.regions import read_atlas

    models = surfaces.brain_models()
    names = {0: ("none", (0,) * 4), 1: ("cortex", (1,) * 4), 2: ("thalamus", (1,) * 4)}
    labels = np.float32(1 + models.volume_mask)[None]
    path = tmp_path / "a.dlabel.nii"
    nb.Cifti2Image(labels, (nb.cifti2.LabelAxis(["a"], names), models)).to_filename(path)
    space = open_dataset(surfaces.save_cifti(tmp_path / "x.dscalar.nii", labels)).space
    atlas = read_atlas(path, None, space)
    assert [atlas.name_at(row) for row in (0, len(models) - 1)] == ["cortex", "thalamus"]
