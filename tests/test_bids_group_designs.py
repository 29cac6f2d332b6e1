"""The BIDS app on visits, families and sites, with the subjects' maps written directly."""

import json
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
import statsmodels.formula.api as smf
import surfaces
from numpy.testing import assert_allclose
from planted import OUT, RAW, folder_of, write_table
from scipy import stats
from statsmodels.stats.multitest import multipletests
from test_bids_group_tables import write_image

from nipype_reml import fit_group

N, SHAPE = 24, (4, 3, 2)
IDS = [f"sub-{k:02}" for k in range(N)]
ARMS = np.array(["control", "drug"])[np.arange(N) % 2]
REGIONS = {"index": [1, 2, 3, 4], "name": [*"abcd"]}


def write_maps(stem, effect, variance=0.1, space="space-MNI"):
    ending = "func.gii" if "hemi" in space else "nii.gz"
    for stat, values in (("effect", effect), ("variance", variance + 0 * effect)):
        name = f"{stem}_task-t_{space}_contrast-d_stat-{stat}_statmap.{ending}"
        write_image(OUT / folder_of(stem) / name, values[None])


def write_people(**columns):
    write_table({"participant_id": IDS, "arm": ARMS} | columns, RAW / "participants.tsv")


@pytest.fixture
def group(remlfit_bids, without_figures):
    def run(options="", status=0):
        said = remlfit_bids(f"raw out group --nprocs 1 {options}", status)
        return said.out + said.err

    return run


def output(contrast, ending, start="task-t_space-MNI"):
    return OUT / "group" / f"{start}_contrast-{contrast}_{ending}"


def group_map(contrast, stat="effect", **more):
    return nb.load(output(contrast, f"stat-{stat}_statmap.nii.gz", **more)).get_fdata().ravel()


def sidecar(contrast, stat="z"):
    return json.loads(output(contrast, f"stat-{stat}_statmap.json").read_text())


def table(contrast, suffix, **more):
    return pandas.read_csv(output(contrast, f"{suffix}.tsv", **more), sep="\t")


def write_atlas():
    """Each region is a slab of six voxels."""
    write_image(Path("atlas.nii.gz"), 1 + np.indices(SHAPE)[:1])
    write_table(REGIONS, Path("atlas.tsv"))


@pytest.fixture
def visits():
    """A rise of 0.1 a month, and 0.1 more with the drug. The highest subjects leave first."""
    rng = np.random.default_rng(0)
    rows, effects = [], []
    for k, subject in enumerate(IDS):
        months = (6 * np.arange(3 - (k > 11) - (k > 19)) + rng.uniform(0, 1)).round(2)
        scores = rng.normal(20, 4, len(months)).round(1)
        sessions = [f"ses-{visit + 1}" for visit in range(len(months))]
        listing = {"session_id": sessions, "months": months, "score": scores}
        write_table(listing, RAW / subject / f"{subject}_sessions.tsv")
        own = [rng.normal(k / 3 + 0.1 * (1 + k % 2) * month, 0.3, SHAPE) for month in months]
        for session, effect, month, score in zip(sessions, own, months, scores, strict=True):
            write_maps(f"{subject}_{session}", effect)
            rows.append((subject, session, k % 2, month, score, k // 3))
            effects.append(effect.ravel().astype("f4"))
        if len(own) > 1:
            write_maps(subject, np.mean(own, axis=0))
    write_people(site=[f"s{k // 3}" for k in range(N)])
    names = ["subject", "session", "drug", "months", "score", "site"]
    return pandas.DataFrame(rows, columns=names), np.array(effects)


def nested_fit(rows, effects, design, **more):
    variances = np.full(effects.shape, 0.1)
    return fit_group(effects, variances, design, subjects=list(rows.subject), **more)


@pytest.mark.parametrize("in_sites", [False, True])
def test_a_formula_uses_each_sessions_months(group, visits, in_sites):
    rows, effects = visits
    write_atlas()
    options = "--group-formula 'months * arm' --atlas atlas.nii.gz --permutations 99"
    said = group(options + " --blocks site" * in_sites)
    assert f"{len(rows)} estimates of 24 subjects" in said
    assert "averaged" not in said
    assert group_map("dMonths").mean() == pytest.approx(0.1, abs=0.006)
    assert group_map("dMonthsArmDrug").mean() == pytest.approx(0.1, abs=0.008)

    design = np.column_stack([0 * rows.drug + 1, rows.months, rows.drug, rows.months * rows.drug])
    result = nested_fit(rows, effects, design, blocks=list(rows.site) if in_sites else None)
    for name, row in zip(["dMonths", "dArmDrug", "dMonthsArmDrug"], np.eye(4)[1:], strict=True):
        assert_allclose(group_map(name, "z"), result.test(row).z[0], rtol=1e-4, atol=1e-5)
    assert_allclose(group_map("dMonths", "tau2Subject"), result.components["subject"], rtol=1e-4)
    assert group_map("dMonths", "pVoxelFWE").min() <= 0.02

    means = effects.reshape(len(rows), 4, 6).mean(axis=2)
    for region, found in enumerate(table("dMonths", "regions").itertuples()):
        within = smf.ols(
            "y ~ months + months:drug + subject", rows.assign(y=means[:, region])
        ).fit()
        assert found.effect == pytest.approx(within.params["months"], rel=1e-3)
        t = within.tvalues["months"]
        assert found.partial_r == pytest.approx(t / np.sqrt(t**2 + within.df_resid), rel=1e-4)
    assert "Changes were estimated within subjects" in (OUT / "group.html").read_text()


def test_least_squares_says_that_drop_out_biases_it(group, visits):
    said = group("--group-formula months --group-method ols")
    assert group_map("dMonths").mean() < 0.05  # it is 0.15
    assert "contrast-dMonths: least squares estimates this change partly from different" in said


def test_a_visit_without_its_value_does_not_take_the_subjects(group, visits):
    write_people(months=np.zeros(N))
    listing = {"session_id": ["ses-1", "ses-2", "ses-3"], "months": [0, None, 12]}
    write_table(listing, RAW / "sub-00/sub-00_sessions.tsv")
    said = group("--group-formula months")
    assert "sub-00_ses-2_task-t_space-MNI_contrast-d is left out (no months)" in said
    assert sidecar("dMonths")["DesignMatrix"]["months"][:2] == [0, 12]


def test_session_is_a_factor_in_a_formula(group, visits):
    rows, effects = visits
    group("--group-formula session")
    design = pandas.get_dummies(rows.session, dtype=float).to_numpy()
    expected = nested_fit(rows, effects, design).test([[-1, 1, 0], [-1, 0, 1]])
    assert_allclose(group_map("dSession", "F"), expected.f, rtol=1e-3)


def test_three_sessions_get_their_omnibus_tests_beside_the_pairs(group, visits):
    rows, effects = visits
    write_atlas()
    group("--paired session --group-by arm --permutations 99 --atlas atlas.nii.gz")
    assert sidecar("dSession")["LeftOut"] == dict.fromkeys(IDS[20:], "fewer than two sessions")
    kept = (rows.subject < "sub-20").to_numpy()
    cells = np.eye(6)[3 * rows.drug + rows.session.str[-1].astype(int) - 1]
    result = nested_fit(rows[kept], effects[kept], cells[kept])
    steps = np.array([[-1, 1, 0], [-1, 0, 1]])
    for name, arms in (("dSession", [0.5, 0.5]), ("dSessionArmDrugVsControl", [-1, 1])):
        assert_allclose(group_map(name, "z"), result.test(np.kron(arms, steps)).f_z, rtol=1e-3)
        assert sidecar(name)["DegreesOfFreedom"][0] == 2
    assert group_map("dSession", "pVoxelFWE").max() == pytest.approx(0.01)
    assert group_map("dSession3Vs1").mean() == pytest.approx(1.8, abs=0.1)
    assert group_map("dSession", "F", start="task-t_space-MNI_arm-drug").min() > 10
    means = effects[kept].reshape(-1, 4, 6).mean(axis=2)
    of_means = fit_group(means, 1e-12 + 0 * means, cells[kept], subjects=list(rows.subject[kept]))
    expected = of_means.test(np.kron([0.5, 0.5], steps)).f
    assert_allclose(table("dSession", "regions").F, expected, rtol=1e-3)


def test_under_paired_a_covariate_is_its_mean_and_its_change_is_offered(group, visits):
    rows, effects = visits
    chosen = f"--participant-label {' '.join(IDS[:20])} --session 1 2 --paired session"
    said = group(f"{chosen} --covariates score score_change --group-method ols")
    assert "averaged over them. To use its change between the two, give score_change" in said
    kept = (rows.subject < "sub-20") & (rows.session < "ses-3")
    scores = rows.score[kept].to_numpy().reshape(20, 2)
    data = {"level": scores.mean(axis=1), "change": np.diff(scores)[:, 0]}
    data["y"] = np.diff(effects[kept, 0].reshape(20, 2))[:, 0]
    expected = smf.ols("y ~ level + change", pandas.DataFrame(data)).fit().tvalues
    found = [group_map(f"dSession2Vs1{name}", "t")[0] for name in ("Score", "ScoreChange")]
    assert_allclose(found, expected[["level", "change"]], rtol=1e-4)
    assert "no omnibus test is made" in group("--paired session --covariates score_change")
    assert "site is not numeric" in group(f"{chosen} --covariates site_change", status=1)
    assert "name it in --group-formula" in group("--covariates score")


@pytest.fixture
def people():
    """One estimate each, in twelve families and four sites."""
    rng = np.random.default_rng(0)
    columns = {"family": np.arange(N) // 2, "site": np.array([*"wxyz"])[np.arange(N) // 6]}
    columns["age"] = rng.normal(30, 5, N).round(1)
    effects = rng.normal(
        1 + 2 * (ARMS == "drug")[:, None] + 0.3 * columns["age"][:, None] - 9, 1, (N, 24)
    )
    effects = (effects + 0.5 * rng.normal(size=(12, 24))[columns["family"]]).astype("f4")
    for subject, effect in zip(IDS, effects, strict=True):
        write_maps(subject, effect.reshape(SHAPE))
    write_people(**columns)
    return pandas.DataFrame(columns | {"drug": 1.0 * (ARMS == "drug")}), effects


def test_families_are_the_units_of_the_test_and_of_the_permutations(group, people):
    rows, effects = people
    assert "24 subjects in 12 blocks" in group("--blocks family --group-by arm --permutations 5000")
    # Each family has one twin in each arm, so this is the paired test.
    expected = stats.ttest_rel(effects[1::2], effects[::2])
    assert_allclose(group_map("dArmDrugVsControl", "t"), expected.statistic, rtol=1e-4)
    assert_allclose(group_map("dArmDrugVsControl", "dof"), 11)
    fields = sidecar("dArmDrugVsControl", "pVoxelFWE")
    assert fields["Relabellings"] == {"sign flips": {"Count": 2**11, "Complete": True}}
    assert fields["Blocks"] == list(map(str, rows.family))


def test_a_subject_without_a_block_is_named(group, people):
    _, effects = people
    write_people(family=[None, None, *(f"f{k // 2}" for k in range(2, N))])
    assert "sub-01 is left out (no family)" in group("--blocks family")
    means = effects.reshape(12, 2, -1).mean(axis=1)[1:]
    assert_allclose(group_map("d", "t"), stats.ttest_1samp(means, 0).statistic, rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, "--blocks famly", "has no column 'famly'. Did you mean 'family'"),
        ({"family": ["A", "a", *range(22)]}, "--blocks family", "has both 'A' and 'a'"),
        ({"family": ["x"] * N}, "--blocks family", "all the subjects are in one block"),
        ({"family": [None] * 20 + [1, 1, 2, 2]}, "--blocks family", "20 of 24 subjects would be"),
        ({}, "--blocks family --group-method mixed", "estimates of one block as independent"),
        ({}, "--weigh-subjects", "needs at least 1,000 voxels"),
        ({}, "--adjust-for age --covariates age", "name 'age' more than once"),
        ({}, "--adjust-for age --group-formula 'arm * age'", "both name age"),
        ({}, "--covariates age_change", "has no column 'age_change'"),
    ],
)
def test_mistakes_are_named(group, people, columns, options, message):
    write_people(**{name: people[0][name] for name in ("family", "age")} | columns)
    assert message in group(options, status=1)
    assert not (OUT / "group").exists()


def test_a_subject_who_changes_site_is_refused(group, visits):
    assert "the sessions or runs of sub-00 differ in months" in group("--blocks months", status=1)


def test_a_covariate_of_no_interest_is_fitted_and_not_tested(group, people):
    group("--group-by arm --covariates site age --name all")
    group("--group-by arm --adjust-for site age")
    names = {path.name for path in (OUT / "group").glob("task-t_space-MNI_contrast*-z_*.gz")}
    assert {name.split("_")[2] for name in names} == {"contrast-d", "contrast-dArmDrugVsControl"}
    for name in names:
        both = [nb.load(OUT / folder / name).get_fdata() for folder in ("group", "group-all")]
        assert_allclose(*both, rtol=1e-6)


def test_a_formula_can_be_adjusted_too(group, people):
    rows, effects = people
    write_people(site=rows.site, age=[None, *rows.age[1:]])
    said = group("--group-formula arm --adjust-for site age --group-method ols")
    assert "sub-00 is left out (no age)" in said
    expected = smf.ols("y ~ drug + site + age", rows.assign(y=effects[:, 0])[1:]).fit()
    assert group_map("dArmDrug", "t")[0] == pytest.approx(expected.tvalues["drug"], rel=1e-4)
    assert not list((OUT / "group").glob("*Site*"))


def test_tables_give_the_textbook_standardised_effects(group, people):
    rows, effects = people
    write_atlas()
    group("--group-by arm --covariates age site --atlas atlas.nii.gz")
    means = effects.reshape(N, 4, 6).mean(axis=2)

    def least_squares(y):
        return smf.ols("y ~ drug + age + site", rows.assign(y=y)).fit()

    def hedges_g(fit):
        return fit.params["drug"] / np.sqrt(fit.scale) * (1 - 3 / (4 * fit.df_resid - 1))

    def partial_r(fit):
        return fit.tvalues["age"] / np.sqrt(fit.tvalues["age"] ** 2 + fit.df_resid)

    for contrast, textbook in (("dArmDrugVsControl", hedges_g), ("dAge", partial_r)):
        expected = [textbook(least_squares(y)) for y in means.T]
        assert_allclose(table(contrast, "regions")[textbook.__name__], expected, rtol=2e-4)
        peaks = table(contrast, "clusters")
        places = np.ravel_multi_index((peaks[["x_mm", "y_mm", "z_mm"]] // 3).to_numpy(int).T, SHAPE)
        assert len(places)
        expected = [textbook(least_squares(y)) for y in effects.T[places]]
        assert_allclose(peaks[textbook.__name__], expected, rtol=2e-4)
    without_sites = smf.ols("y ~ drug + age", rows.assign(y=means[:, 0])).fit()
    expected = 1 - least_squares(means[:, 0]).ssr / without_sites.ssr
    assert table("dSite", "regions").partial_eta_squared[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("tail", "alternative"), [("positive", "greater"), ("negative", "less")])
def test_a_tail_makes_the_fdr_and_the_threshold_one_sided(group, tail, alternative):
    effects = np.random.default_rng(0).normal(np.linspace(-1, 1, 24), 1, (N, 24)).astype("f4")
    for subject, effect in zip(IDS, effects, strict=True):
        write_maps(subject, effect.reshape(SHAPE))
    write_people()
    write_atlas()
    group(f"--tail {tail} --group-method ols --atlas atlas.nii.gz")
    p = stats.ttest_1samp(effects, 0, alternative=alternative).pvalue
    q = multipletests(p, method="fdr_bh")[1]
    assert_allclose(group_map("d", "q"), q, rtol=1e-4)
    assert_allclose(group_map("d", "thresholded"), group_map("d", "z") * (q <= 0.05))
    assert sidecar("d", "q")["Tail"] == {"positive": "upper", "negative": "lower"}[tail]
    means = effects.reshape(N, 4, 6).mean(axis=2)
    expected = stats.ttest_1samp(means, 0, alternative=alternative).pvalue
    assert_allclose(table("d", "regions").p, expected, rtol=1e-3)

    group(f"--tail {tail} --permutations 200 --correction voxel")
    passing = group_map("d", "thresholded")
    assert set(np.sign(passing)) == {0, 1 if tail == "positive" else -1}


def test_both_hemispheres_share_one_fdr(group):
    rng = np.random.default_rng(0)
    effects = rng.normal([[[0.7]], [[0]]], 1, (2, N, 40)).astype("f4")
    for side, own in zip("LR", effects, strict=True):
        for subject, effect in zip(IDS, own, strict=True):
            write_maps(subject, effect, space=f"hemi-{side}_space-fsLR")
        surfaces.save_metric(f"hemi-{side}_atlas.func.gii", 1 + np.arange(40) // 10)
        write_table(REGIONS, Path(f"hemi-{side}_atlas.tsv"))
    write_people()
    group("--group-method ols --atlas hemi-L_atlas.func.gii hemi-R_atlas.func.gii")
    starts = [f"task-t_hemi-{side}_space-fsLR" for side in "LR"]
    found = [surfaces.read(output("d", "stat-q_statmap.func.gii", start)) for start in starts]
    p = stats.ttest_1samp(effects, 0, axis=1).pvalue.ravel()
    assert_allclose(np.ravel(found), multipletests(p, method="fdr_bh")[1], rtol=1e-4)
    regions = pandas.concat([table("d", "regions", start=start) for start in starts])
    assert_allclose(regions.q, multipletests(regions.p, method="fdr_bh")[1], rtol=1e-4)


def test_weights_come_from_the_whole_map_and_are_reported(group):
    noise = np.geomspace(0.25, 4, N)
    effects = np.random.default_rng(0).normal(0, np.sqrt(noise)[:, None], (N, 1200)).astype("f4")
    for subject, effect in zip(IDS, effects, strict=True):
        write_maps(subject, effect.reshape(12, 10, 10), 0.01)
    write_people()
    write_image(Path("mask.nii.gz"), np.arange(1200).reshape(1, 12, 10, 10) < 50)
    group("--weigh-subjects --mask mask.nii.gz")
    expected = fit_group(effects, np.full(effects.shape, 0.01), weigh_subjects=True)
    assert_allclose(group_map("d", "z")[:50], expected.test().z[0, :50], rtol=1e-3, atol=1e-4)
    weights = sidecar("d")["SubjectWeights"]
    assert_allclose([weights[subject] for subject in IDS], 1 / noise, rtol=0.2)
    page = (OUT / "group.html").read_text()
    assert "Overall weight" in page
    assert f">{weights['sub-00']:.2f}<" in page


def write_phenotype(name, ids=IDS, **columns):
    write_table({"participant_id": ids} | columns, RAW / "phenotype" / f"{name}.tsv")


def test_a_phenotype_table_is_a_table_of_subjects(group, people):
    ages = people[0].age
    group("--covariates age --name plain")
    write_phenotype("bdi-ii", IDS[::-1], total=ages[::-1].to_numpy(), age=0 * ages)
    group("--covariates total")
    plain = nb.load(OUT / "group-plain/task-t_space-MNI_contrast-dAge_stat-z_statmap.nii.gz")
    assert_allclose(group_map("dTotal", "z"), plain.get_fdata().ravel())

    write_phenotype("iq", full=["about 90", *range(100, 123)])
    assert "phenotype/iq.tsv: full holds numbers, and also" in group("--covariates full", status=1)
    write_phenotype("bai", total=np.arange(N) % 3)
    (RAW / "phenotype/bai.json").write_text('{"total": {"Levels": {"0": "a", "1": "b", "2": "c"}}}')
    assert "Name one of bai_total, bdi_ii_total" in group("--covariates total", status=1)
    group("--covariates bai_total bdi_ii_total")
    assert sidecar("dBaiTotal")["Test"] == "F"
    group("--covariates age")  # it stays the column of participants.tsv
    assert_allclose(group_map("dAge", "z"), plain.get_fdata().ravel())


def test_a_phenotype_table_may_have_a_row_for_each_session(group, visits):
    rows, _ = visits
    write_phenotype("visits", rows.subject, session_id=rows.session, day=rows.months * 30)
    group("--group-formula 'day * arm'")
    assert group_map("dDay").mean() == pytest.approx(0.1 / 30, rel=0.06)
    write_phenotype("visits", rows.subject, day=rows.months * 30)
    assert "visits.tsv: its rows for sub-00" in group("--group-formula day", status=1)
