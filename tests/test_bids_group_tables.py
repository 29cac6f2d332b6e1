"""The BIDS app's group level on subjects' maps that are written directly: tables and reports."""

import html
import itertools
import json
import re
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
import surfaces
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import OUT, PREPROCESSED, RAW
from scipy import stats
from support import needs_tfce

from nipype_reml.io.text.columns import read_column
from nipype_reml.report import figures

LABELS = [f"{k:02}" for k in range(1, 10)]
AGES = [21, 50.5, 33, 64, 45, 28, 39, 57, 89]
SHAPE = (12, 10, 3)
EFFECTS = np.random.default_rng(0).normal(size=(9, *SHAPE)).astype("f4")


def write_text(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def write_image(path, rows):
    """``rows`` are volumes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".gii":
        surfaces.save_metric(path, rows)
    else:
        values = np.moveaxis(np.float32(rows), 0, 3)
        nb.Nifti1Image(values.squeeze(), planted.AFFINE).to_filename(path)


def add_subject(label, effect, sessions=("",), space="space-MNI"):
    is_surface = "hemi" in space
    for session in sessions:
        parts = [f"sub-{label}", f"ses-{session}"][: 1 + bool(session)]
        stem = Path(*parts, "func", "_".join(parts) + "_task-t")
        bold = f"{stem}_{space}_{'bold' if is_surface else 'desc-preproc_bold'}"
        series = np.ones((30, *effect.shape))
        write_image(PREPROCESSED / f"{bold}.{'func.gii' if is_surface else 'nii'}", series)
        write_text(PREPROCESSED / f"{bold}.json", '{"RepetitionTime": 2}')
        write_text(RAW / f"{stem}_events.tsv", "onset\tduration\ttrial_type\n10\t15\tgo\n")
    for stat, values in (("effect", effect), ("variance", 0.1 * (effect != 0))):
        name = f"sub-{label}_task-t_{space}_contrast-d_stat-{stat}_statmap"
        ending = "func.gii" if is_surface else "nii.gz"
        write_image(OUT / f"sub-{label}/func/{name}.{ending}", values[None])


def write_people(ids=None, sidecar=None, **columns):
    columns = {"participant_id": ids or [f"sub-{label}" for label in LABELS]} | columns
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    write_text(RAW / "participants.tsv", "".join("\t".join(map(str, r)) + "\n" for r in rows))
    if sidecar:
        write_text(RAW / "participants.json", json.dumps(sidecar))


@pytest.fixture
def run(fit_study):
    def run(options="", status=0):
        line = f"--confounds none --contrast d=go --nprocs 1 --group-method ols {options}"
        return fit_study(line, status, "group")

    return run


@pytest.fixture
def group(run):
    for label, effect in zip(LABELS, EFFECTS, strict=True):
        add_subject(label, effect)
    return run


def output(contrast, ending, start="task-t_space-MNI"):
    return OUT / "group" / f"{start}_contrast-{contrast}_{ending}"


def group_map(contrast, stat="effect"):
    return nb.load(output(contrast, f"stat-{stat}_statmap.nii.gz")).get_fdata()


def fields(contrast="d", stat="effect", **more):
    return json.loads(output(contrast, f"stat-{stat}_statmap.json", **more).read_text())


def assert_slope_of(ages, kept=range(9)):
    expected = np.polyfit(np.array(ages)[kept], EFFECTS[kept].reshape(len(kept), -1), 1)[0]
    assert_allclose(group_map("dAge").ravel(), expected, atol=1e-6)


MARKS = "n/a N/A NA na n.a. N.A NaN nan <NA> NaT NULL null #N/A #DIV/0! . - -- — ? missing Unknown"


@pytest.mark.parametrize("mark", [*MARKS.split(), "", "None", "not available"])
@pytest.mark.parametrize("others", [["20", "31.5"], ["pat", "ctl"], ["M", "F"]])
def test_the_usual_marks_are_gaps(mark, others):
    assert read_column([*others, mark]).values == [*others, None]


@pytest.mark.parametrize(
    ("cells", "description", "expected"),
    [
        ("20 none 31 ND", None, "20 _ 31 _"),
        ("20 80 -99 999 -999.0", None, "20 80 _ _ _"),
        ("420 999 1100", None, "420 999 1100"),
        ("-120 -99 15", None, "-120 -99 15"),
        ("25,5 31 1,125", None, "25.5 31 1.125"),
        ("25,5 31.5", None, "25.5 31.5"),
        ("70 89+ >89 ≥90", None, "70 89 89 90"),
        ("20-25 26-30 89+", None, "20-25 26-30 89+"),
        ("1 2.0 1.0 2", None, "1 2 1 2"),
        ("low none high", None, "low none high"),
        ("Low None High", None, "Low None High"),
        ("Low None HIGH", None, "Low None HIGH"),
        ("+ - +", None, "+ - +"),
        ("a unknown", {"Levels": {"a": "A", "unknown": "Unknown"}}, "a unknown"),
        ("1 2 9", {"Levels": {"1": "left", "2": "right", "9": "missing"}}, "1 2 _"),
        ("1 2 3+", {"Levels": {"1": "one", "2": "two", "3+": "more"}}, "1 2 3+"),
    ],
)
def test_cells_are_read_as_they_are_meant(cells, description, expected):
    values = read_column(cells.split(), description).values
    assert " ".join(value or "_" for value in values) == expected


@settings(max_examples=50)
@given(st.lists(st.integers(-9000, 9000), min_size=1, max_size=8), st.sampled_from(".,"))
def test_numbers_keep_their_values_with_either_decimal_mark(hundredths, mark):
    cells = [f"{value / 100:.2f}".replace(".", mark) for value in hundredths]
    assert [float(value) for value in read_column(cells).values] == [h / 100 for h in hundredths]


def test_ages_as_people_type_them_give_the_slope(group):
    write_people(age=[21, "50,5", 33, "NULL", 45, 28, "-999", 57, "89+"])
    said = group("--covariates age")
    assert_slope_of(AGES, [0, 1, 2, 4, 5, 7, 8])
    assert fields()["LeftOut"] == {"sub-04": "age is 'NULL'", "sub-07": "age is '-999'"}
    assert "'89+' is taken as 89" in said
    assert "is taken as 89" in (OUT / "group.html").read_text()


@pytest.mark.parametrize(
    "spelling", ["{k}", "{k}.0", "SUB-{k:02}", "sub_{k:03}", "'{k:02}", "sub-{k}"]
)
def test_ids_that_a_spreadsheet_has_changed_are_matched(group, spelling):
    write_people([spelling.format(k=k) for k in range(9, 0, -1)], age=AGES[::-1])
    assert "some ids are not spelled as the folders are" in group("--covariates age")
    assert_slope_of(AGES)


def test_a_subject_without_a_row_takes_no_others(group):
    add_subject("1", EFFECTS[0])
    write_people(age=AGES)
    group("--covariates age")
    assert fields()["LeftOut"] == {"sub-1": "no row in participants.tsv"}
    assert_slope_of(AGES)


@pytest.mark.parametrize(
    ("ids", "ages", "message"),
    [
        (["1.00E+05", *LABELS[1:]], AGES, "seems to have changed the ids '1.00E"),
        (["01-Mar", *LABELS[1:]], AGES, "there is no row for sub-01"),
        (["1", *LABELS[1:]], AGES, "the id '1' could be any of sub-001, sub-01"),
        ([*LABELS[:8], "sub-01"], AGES, "its rows for sub-01.* differ in age"),
        (
            [f"P{label}" for label in LABELS],
            AGES,
            "9 of 9 subjects would be left out: sub-01 .no row",
        ),
        (LABELS, ["n/a"] * 4 + AGES[4:], r"4 of 9 subjects would be left out: sub-01 \(no age\)"),
        (LABELS, ["1,250", *range(8)], "column age: '1,250' could have a decimal comma or a thou"),
    ],
)
def test_doubtful_tables_are_refused(group, ids, ages, message):
    if "could be any" in message:
        add_subject("001", EFFECTS[0])
    write_people(ids, age=ages)
    assert re.search(message, group("--covariates age", 1))
    assert not list(OUT.glob("group*"))
    group()  # the table is not needed


@pytest.mark.parametrize(
    "slip", ["Café au lait", "café au  lait", "café au lait.", "cafe\u0301 au lait"]
)
def test_one_level_typed_in_two_ways_makes_no_third_group(group, slip):
    write_people(drink=["tea"] * 4 + ["café au lait"] * 4 + [slip])
    assert "drink has both" in group("--group-by drink", 1)


SITES = [1, 2, 3] * 3
LEVELS = {"1": "north", "2": {"Description": "centre"}, "3": "south"}


def test_levels_in_the_sidecar_make_a_factor(group):
    write_people(sidecar={"site": {"Levels": LEVELS}}, site=SITES)
    group("--covariates site")
    by_site = [EFFECTS[k::3] for k in range(3)]
    assert_allclose(group_map("dSite", "F"), stats.f_oneway(*by_site).statistic, rtol=1e-4)
    assert_allclose(group_map("dSite2Vs1"), (by_site[1] - by_site[0]).mean(axis=0), atol=1e-6)
    assert "<summary>d: site 2 (centre) minus 1 (north): " in (OUT / "group.html").read_text()


@pytest.mark.parametrize(
    ("ages", "levels", "warning"),
    [
        (AGES, {"89": "89 or older"}, "so it is treated as numeric"),
        ([0, 1, 1] * 3, LEVELS, "lack '0'"),
    ],
)
def test_a_scales_anchors_and_two_codes_keep_their_slope(group, ages, levels, warning):
    write_people(sidecar={"age": {"Levels": levels}}, age=ages)
    assert warning in group("--covariates age")
    assert_slope_of(ages)


def with_sessions(**cells):
    for k, (label, effect) in enumerate(zip(LABELS, EFFECTS, strict=True)):
        add_subject(label, effect, "12")
        table = {"session_id": [1, 2]} | {name: own(k) for name, own in cells.items()}
        planted.write_table(table, RAW / f"sub-{label}/sub-{label}_sessions.tsv")


def test_where_sessions_differ_the_participants_table_counts_for_everybody(run):
    with_sessions(age=lambda k: [k, k + k % 2])
    write_people(age=AGES)
    assert "so the value in participants.tsv is used" in run("--covariates age")
    assert_slope_of(AGES)


def test_a_gap_in_the_sessions_table_hides_nothing(run):
    with_sessions(age=lambda k: [None, AGES[k] if k % 2 else None])
    write_people(age=AGES)
    run("--covariates age")
    assert_slope_of(AGES)


def test_what_only_sessions_have_is_averaged_or_refused(run):
    with_sessions(age=lambda k: [AGES[k], AGES[k] + k], drug=lambda k: ["on", "off"])
    assert "averaged" in run("--covariates age")
    assert_slope_of(np.add(AGES, np.arange(9) / 2))
    assert "sub-01 differ in drug (off, on)" in run("--group-by drug", 1)


def dataset_model(terms, group_by=("contrast",)):
    first = planted.run_node(
        ["trial_type.go"], contrasts=[planted.contrast("d", ["trial_type.go"], [1])]
    )
    first.pop("DummyContrasts", None)
    first["GroupBy"] = ["subject"]
    return planted.write_model(first, planted.node("Dataset", "all", group_by, terms))


def test_dataset_nodes_read_the_same_tables(group, fit_study):
    def run(*model, status=0):
        return fit_study(f"--nprocs 1 {dataset_model(*model)}", status, "group")

    ages = [21, "50,5", 33, "?", 45, 28, 39, 57, "89+"]
    write_people(
        sidecar={"site": {"Levels": LEVELS}}, age=ages, site=SITES, few=[*"12345", *"????"]
    )
    said = run([1, "age", "site"])
    assert "sub-04 is left out (a missing value in X: age is '?')" in said
    assert "site has Levels in its sidecar, but is fitted as one slope" in said
    (path,) = OUT.glob("group/*contrast-dAge_stat-effect_statmap.json")
    recorded = json.loads(path.read_text())
    assert recorded["DesignMatrix"]["age"] == [21, 50.5, 33, 45, 28, 39, 57, 89]
    assert recorded["Estimator"] == "robust"
    assert "4 of 9 subjects would be left out" in run([1, "few"], status=1)


def test_covariates_are_centred_over_subjects(fit_study):
    for label, n_runs in zip(LABELS, [1, 1, 1, 3], strict=False):
        for number in range(n_runs):
            events = planted.trials(number)
            planted.add_run(f"sub-{label}_task-t_run-{number}", events, planted.response(events))
    write_people(LABELS[:4], age=[20, 30, 40, 70])
    options = f"--abfile =0,0 --nprocs 1 {planted.write_model(planted.run_node())}"
    fit_study(options)
    fit_study(f"{options} --covariates age", level="group")
    (path,) = OUT.glob("group/*trialTypeA_stat-effect_statmap.json")
    assert json.loads(path.read_text())["DesignMatrix"]["age"] == [-20, -10, 0, 30, 30, 30]


def test_maps_of_another_table_or_other_subjects_are_named(group):
    write_people(arm=[*"xxxyyyzzz"], unused=AGES)
    assert "still holds" not in group("--group-by arm")
    said = group(f"--group-by arm --participant-label {' '.join(LABELS[:6])}")
    assert re.search("another set of subjects.*contrast-dArmZVsX", said)
    group("--group-by arm")
    write_people(arm=[*"xxxyyyyyy"], unused=AGES)
    said = group("--group-by arm")
    assert re.search("another table of the subjects.*arm-z_contrast-d", said)
    assert "dArmYVsX" not in said.partition("still holds")[2]


def test_another_contrasts_maps_are_not_stale(group, fit_study):
    write_people(age=AGES, unused=AGES)
    group("--covariates age")
    for path in list(OUT.glob("sub-*/func/*")):
        path.rename(str(path).replace("contrast-d", "contrast-e"))
    write_people(age=AGES, unused=AGES[::-1])
    line = "--confounds none --contrast e=go --nprocs 1 --group-method ols --covariates age"
    assert "still holds" not in fit_study(line, level="group")
    write_people(age=AGES[::-1])
    assert re.search("another table.*contrast-dAge", fit_study(line, level="group"))


def rows_on_the_page(page):
    tables = [t for t in re.findall("<table>.*?</table>", page, re.S) if "in the cluster" in t]
    rows = []
    for table in tables:
        header, *lines = (re.findall("<t[dh]>(.*?)</t", line) for line in table.split("\n"))
        rows += [dict(zip(header, map(html.unescape, cells), strict=True)) for cells in lines]
    return rows


@pytest.mark.parametrize(
    "options",
    ["", "--permutations 300", pytest.param("--permutations 300 --tfce", marks=needs_tfce)],
)
def test_the_page_shows_the_clusters_of_the_file(run, monkeypatch, options):
    signal = np.zeros(SHAPE)
    signal[:10, 0] = 5
    signal[::2, 3::2] = -6  # more clusters than are shown unfolded
    effects = EFFECTS + signal
    effects[:, 11] = 0  # outside the brain
    for label, effect in zip(LABELS, effects, strict=True):
        add_subject(label, effect)
    plotted = []
    monkeypatch.setattr(figures, "subject_effects", lambda *given: plotted.extend(given[0]) or b"")
    run(options)
    page = (OUT / "group.html").read_text()
    table = pandas.read_csv(output("d", "clusters.tsv"), sep="\t")
    assert table.cluster.max() > 10
    leading = "Cluster-level FWE p, by mass" if options else "FDR q"
    leading = "FWE p of TFCE" if "tfce" in options else leading
    for shown, row in zip(rows_on_the_page(page), table.itertuples(), strict=True):
        assert shown["Peak"] == f"{row.x_mm:.0f}, {row.y_mm:.0f}, {row.z_mm:.0f} mm"
        assert shown["Voxels in the cluster"] == (str(row.size) if row.peak == 1 else "")
        numbers = re.findall(r"-?[\d.]+", shown["Effect (95% interval)"])
        assert_allclose(np.float64(numbers), [row.effect, row.effect_low, row.effect_high], 6e-3)
        if row.peak == 1:
            assert float(shown[leading]) == pytest.approx(row.p_corrected, rel=0.05)
    for panel, row in zip(plotted, table.query("peak == 1")[:4].itertuples(), strict=True):
        voxel = [round(mm / 3) for mm in (row.x_mm, row.y_mm, row.z_mm)]
        assert_allclose(panel.effects, effects[:, *voxel], rtol=1e-6)
        assert_allclose(panel.errors, 0.1**0.5, rtol=1e-6)

    assert ("Significant at family-wise p" in page) == bool(options)
    assert "subjects, task t, MNI space." in page
    assert ">Results: d</h2>" in page
    assert (OUT / re.search(r'href="([^"]*\.tsv)"', page)[1]).exists()
    described = json.loads(output("d", "clusters.json").read_text())
    assert all(described[name]["Description"] for name in table.columns)


def test_effects_are_plotted_against_what_is_tested(run, monkeypatch):
    arms = np.array([*"xyy" * 3])
    for label, effect, age, arm in zip(LABELS, EFFECTS, AGES, arms, strict=True):
        add_subject(label, effect + age + 50 * (arm == "y"))
    write_people(age=AGES, arm=arms)
    plotted = []
    monkeypatch.setattr(figures, "subject_effects", lambda *given: plotted.append(given[1]) or b"")
    said = run("--covariates age arm")
    mean, slope, difference = plotted
    assert len(set(mean)) == 1
    assert_allclose(slope, AGES - np.mean(AGES))
    assert difference.tolist() == np.where(arms == "y", "arm.y", "others").tolist()
    assert "contrast-dAge: sub-09 dominates the estimate" in said


@pytest.mark.parametrize("against", [np.arange(4.0), np.array(["b", "$a", "b", "$a"])])
def test_each_subject_is_plotted_at_their_covariate_or_in_their_group(against):
    effects = np.array([1, 2, np.nan, 4])
    panel = figures.SubjectEffects("here", effects, np.ones(4))
    axes = figures.subject_effects.__wrapped__([panel], against, "age").axes[0]
    drawn = np.vstack([container[0].get_xydata() for container in axes.containers])
    if against.dtype.kind == "f":
        assert_allclose(drawn, np.column_stack([against, effects]))
    else:
        assert_allclose(drawn, [[0, 2], [1, 4], [4, 1], [5, np.nan]])
        assert [text.get_text() for text in axes.get_xticklabels()] == ["$a", "b"]


WORKBENCH = np.load(Path(__file__).parent / "recorded/group/workbench.npz")
HEMISPHERES = dict(zip("LR", np.split(WORKBENCH["effects"][:, :600], 2, axis=1), strict=True))
SURFACE = "--space fsLR --permutations 200"


@pytest.fixture
def hemispheres(run):
    for side, effects in HEMISPHERES.items():
        for label, effect in zip(LABELS, effects, strict=False):
            add_subject(label, effect, space=f"hemi-{side}_space-fsLR")
    return run


def save_meshes(pattern):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    arrays = WORKBENCH["points"], WORKBENCH["triangles"]
    return [surfaces.save_mesh(pattern.format(side), *arrays) for side in "LR"]


def on_the_left(ending):
    return output("d", ending, "task-t_hemi-L_space-fsLR")


def test_both_hemispheres_are_one_family(hemispheres):
    assert "no clusters are tested: the surface has no mesh. Give one with --mesh" in hemispheres(
        SURFACE
    )
    flips = np.array(list(itertools.product([1, -1], repeat=8)))[:, :, None]
    t = np.abs(stats.ttest_1samp(flips * np.hstack([*HEMISPHERES.values()]), 0, axis=1).statistic)
    expected = (t.max(axis=1)[:, None] >= t[0, :300]).mean(axis=0)
    assert_allclose(surfaces.read(on_the_left("stat-pVoxelFWE_statmap.func.gii")), expected)
    recorded = json.loads(on_the_left("stat-pVoxelFWE_statmap.json").read_text())
    assert recorded["Family"] == "both hemispheres"
    assert recorded["Relabellings"] == {"sign flips": {"Count": 128, "Complete": True}}

    for path in OUT.glob("sub-08/func/*hemi-R*"):
        path.unlink()
    assert "the hemispheres have different subjects" in hemispheres(SURFACE)


@needs_tfce
def test_meshes_come_from_the_derivatives_or_the_option(hemispheres):
    def result(options):
        hemispheres(f"{SURFACE} --correction size --cluster-p 0.05 {options}")
        table = pandas.read_csv(on_the_left("clusters.tsv"), sep="\t")
        return table, surfaces.read(on_the_left("stat-pClusterFWE_statmap.func.gii"))

    for label, effect in zip(LABELS, HEMISPHERES["L"], strict=False):
        add_subject(label, effect + 9 * (np.arange(300) < 40), space="hemi-L_space-fsLR")
    assert "Give one with --mesh" in hemispheres(f"{SURFACE} --tfce", 1)
    given, p = result("--mesh " + " ".join(save_meshes("{}.gii")))
    write_text(PREPROCESSED / "sub-01/anat/sub-01_hemi-L_space-fsLR_pial.surf.gii", "not fetched")
    found = save_meshes(f"{PREPROCESSED}/sub-02/anat/sub-02_hemi-{{}}_space-fsLR_pial.surf.gii")
    derived, derived_p = result("")
    assert_allclose(derived_p, p)
    assert derived[["size", "vertex"]].equals(given[["size", "vertex"]])
    assert given["size"][0] >= 35 and given.area_mm2[0] > 0
    assert derived[["area_mm2", "x_mm"]].isna().all(axis=None)  # one subject's are not the group's
    Path(found[1]).unlink()
    assert "only one hemisphere has a mesh" in hemispheres(SURFACE)
    assert "mass" not in pandas.read_csv(on_the_left("clusters.tsv"), sep="\t")


def test_a_hemisphere_with_another_label_than_l_or_r_is_fitted(run):
    for label, effect in zip(LABELS, HEMISPHERES["L"], strict=False):
        add_subject(label, effect, space="hemi-lh_space-fsLR")
    run("--space fsLR")
    path = output("d", "stat-effect_statmap.func.gii", "task-t_hemi-lh_space-fsLR")
    assert_allclose(surfaces.read(path), HEMISPHERES["L"].mean(axis=0), atol=1e-5)
