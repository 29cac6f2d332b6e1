"""What a paper takes from the reports: figures, methods and maps; and the group's first screen."""

import io
import re
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from numpy.testing import assert_allclose
from PIL import Image
from planted import OUT, add_run, output, response, trials
from scipy import stats
from scipy.linalg import block_diag
from support import BASE, ROOT, needs_tfce, values

from nipype_reml import __version__
from nipype_reml.cli.bids import main
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.io.images.space import Space
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.citations import REFERENCES
from nipype_reml.report.content import weights_and_facts
from nipype_reml.report.drawing import designs, surfaces
from nipype_reml.report.drawing.colours import DisplayedMap

SHAPE = (6, 6, 4)
APP = "raw out {} --derivatives preprocessed --quiet --nprocs 1"
FIRST_LEVEL = "--smoothing 4 --fd-threshold 0.9 --exclude-fd 0.4 --contrast a=a b=b"
REGION = "<i>*left*</i>"
N_SUBJECTS = 12


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Condition a has an effect in the left half, and b has none. The last subject moves."""
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("nipype_reml.report.page.render", lambda *_, **__: b"")
        is_left = np.indices(SHAPE)[0] < 3
        for k in range(N_SUBJECTS + 1):
            events = trials(k)
            signal = is_left[..., None] * response(events, (3 + k / 9) * (events.trial_type == "a"))
            motion = {"framewise_displacement": np.full(120, 0.6 if k == N_SUBJECTS else 0.1)}
            space = "space-MNI152NLin2009cAsym"
            add_run(f"sub-{k:02}_task-t", events, signal, 1, motion, space, SHAPE)
        people = [(f"sub-{k:02}", "xy"[k % 2], 20 + k**2 % 17) for k in range(N_SUBJECTS + 1)]
        table = pandas.DataFrame(people, columns=["participant_id", "arm", "age_*`years`"])
        planted.write_table(table, planted.RAW / "participants.tsv")
        planted.write_image(2 - is_left, Path("atlas.nii.gz"))
        planted.write_table({"index": [1, 2], "name": [REGION, "right"]}, Path("atlas.tsv"))
        assert main(f"{APP.format('participant')} {FIRST_LEVEL}".split()) == 0
    return folder


@pytest.fixture
def study(fitted):
    shutil.copytree(fitted, ".", dirs_exist_ok=True)


def run_group(remlfit_bids, options=""):
    remlfit_bids(f"{APP.format('group')} {options}")
    return (OUT / "group.html").read_text()


def test_the_groups_page_opens_with_its_findings(study, remlfit_bids, without_figures):
    page = run_group(remlfit_bids, "--group-by arm --covariates age_*`years` --atlas atlas.nii.gz")
    summary = page[: page.index("Results: a")]
    primary, secondary = summary.split("<details>")[:2]
    rows = re.findall(
        r'<tr><td><a href="#(.*?)">(.*?)</a></td><td>(.*?)</td><td>(.*?)</td>', primary
    )
    assert len(rows) == 6  # of each contrast: the mean, the arms, and the covariate
    _, name, result, regions = rows[0]
    z = planted.image("Asym_contrast-a", "thresholded")
    assert name.startswith("a: the mean")
    assert result.startswith(f"<strong>{np.count_nonzero(z)} voxels; peak z = {z.max():.2f} at ")
    assert "of 2: &lt;i&gt;*left*&lt;/i&gt;" in regions
    assert rows[3][2] == "nothing is significant"
    assert "8 secondary tests" in secondary

    assert summary.count(f"{N_SUBJECTS} subjects; arm.x, arm.y") == 1
    assert summary.count("the test rests on only") == 1
    assert page.count("the test rests on only") > 4  # each beside its map
    assert page.count("Each run had its own nuisance regressors") == 1
    assert "<i>" not in page
    places = re.findall(r' id="(.*?)"', page)
    assert len(places) == len(set(places))
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(places)
    for target in re.findall(r'href="(?!#)(.*?)"', page):
        assert (OUT / target).is_file()


def test_the_regions_plot_has_the_tables_numbers(study, remlfit_bids, without_figures, monkeypatch):
    plotted = []
    monkeypatch.setattr(figures, "region_effects", lambda *given: plotted.append(given) or b"")
    run_group(remlfit_bids, "--contrast a --atlas atlas.nii.gz --group-method ols")
    ((names, effects, margins, passes, _),) = plotted
    is_left = values("atlas.nii.gz")[:, 0] == 1
    maps = sorted(OUT.glob("sub-*/func/*contrast-a_stat-effect_statmap.nii.gz"))
    means = np.array([values(path)[is_left].mean() for path in maps])
    assert (names[0], passes[0]) == (REGION, True)
    assert effects[0] == pytest.approx(means.mean(), rel=1e-3)
    assert margins[0] == pytest.approx(stats.t.isf(0.025, 11) * stats.sem(means), rel=1e-2)


@needs_tfce
def test_the_methods_cover_both_levels_and_cite_their_bibliography(
    study, remlfit_bids, without_figures
):
    page = run_group(remlfit_bids, "--covariates age_*`years` --permutations 50 --tfce")
    text, bibliography = (Path(OUT, "group", f"methods.{e}").read_text() for e in ("md", "bib"))
    for phrase in (
        "(4 mm FWHM)",
        "SPM's canonical haemodynamic response [@Friston1998]",
        "framewise displacement [@Power2012] above 0.9 mm",
        "ARMA(1,1)",
        f"sub-{N_SUBJECTS} (excluded",
        f"the estimates of {N_SUBJECTS} subjects",
        "TFCE [@Smith2009]",
        r"age\_\*\`years\`",
        f"the second with nipype-reml {__version__}",
        f"NumPy {np.__version__}",
    ):
        assert phrase in text
    assert set(re.findall(r"@(\w+)", text)) == set(re.findall(r"@article\{(\w+),", bibliography))
    assert bibliography.count("{") == bibliography.count("}")
    assert "author = {Smith, S. M. and Nichols, T. E.}" in bibliography
    assert "TFCE (Smith and Nichols, 2009)" in page


def test_every_citation_is_in_the_manual():
    manual = " ".join((ROOT / "docs/references.md").read_text().split())
    for work in REFERENCES.values():
        (entry,) = [own for own in manual.split(" - ") if f"({work.year}). {work.title}" in own]
        assert entry.startswith(work.authors)
        assert work.doi in entry.replace("%3C", "<").replace("%3E", ">")


@pytest.mark.parametrize(
    ("level", "options", "report"),
    [
        ("participant", f"{FIRST_LEVEL} --participant-label 00", "sub-00"),
        ("group", "--atlas atlas.nii.gz", "group"),
    ],
)
def test_each_figure_is_written_for_print(study, remlfit_bids, level, options, report):
    remlfit_bids(f"{APP.format(level)} {options} --figures")
    folder, page = OUT / report / "figures", (OUT / f"{report}.html").read_text()
    captions = pandas.read_table(folder / f"{report}_captions.tsv", index_col="file").caption
    assert sorted(captions.index) == sorted(path.name for path in folder.glob("*.png"))
    assert len(captions) == page.count("<img")
    (found,), (nothing,) = (captions.filter(like=f"-{c}_desc-map_").index for c in "ab")
    assert "are outlined" in captions[found]
    assert "none of 144 voxels is significant" in captions[nothing]
    for name in (found, nothing):
        assert "over the MNI152 template" in captions[name]
        with Image.open(folder / name) as picture:
            assert (picture.width, round(picture.info["dpi"][0])) == (3000, 300)


def intent_of(pattern):
    return nb.load(output(f"{pattern}_statmap.nii.gz")).header.get_intent()[:2]


def test_maps_carry_the_intent_that_holds(study, remlfit_bids, without_figures):
    remlfit_bids(f"{APP.format('participant')} {FIRST_LEVEL} 'any=a;b' --participant-label 00")
    dof = 120 - len(pandas.read_table(output("sub-00_*design.tsv")).columns)
    assert intent_of("sub-00_*contrast-a_stat-t") == ("t test", (dof,))
    assert intent_of("sub-00_*contrast-any_stat-F") == ("f test", (2, dof))
    assert intent_of("sub-00_*contrast-a_stat-z") == ("z score", ())
    assert intent_of("sub-00_*contrast-a_stat-p") == ("p value", ())
    assert intent_of("sub-00_*contrast-a_stat-effect") == ("none", ())
    assert f"F(2, {dof}): " in (OUT / "sub-00.html").read_text()

    run_group(remlfit_bids, "--contrast a --group-method ols")
    assert intent_of("task-*contrast-a_stat-t") == ("t test", (N_SUBJECTS - 1,))
    run_group(remlfit_bids, "--contrast a --group-method robust")
    assert np.ptp(values(output("task-*contrast-a_stat-dof_statmap.nii.gz"))) > 0
    assert intent_of("task-*contrast-a_stat-t") == ("none", ())
    assert intent_of("task-*contrast-a_stat-z") == ("z score", ())
    assert intent_of("task-*contrast-a_stat-q") == ("none", ())


def test_a_bucket_of_several_kinds_has_no_intent(remlfit):
    remlfit(f"{BASE} -tout -fout -Rbuck b.nii")
    assert nb.load("b.nii").header["intent_code"] == 0


def slice_pixels(statistic, threshold):
    """The middle row of a single slice's picture, as red, green and blue."""
    space = Space("volume", (len(statistic), 3, 1), np.eye(4).tolist())
    flat = np.tile(np.asarray(statistic, float), 3)
    shown = DisplayedMap(
        space, np.arange(len(flat)), flat, "t", threshold, np.abs(flat) >= threshold
    )
    pixels = imread(io.BytesIO(figures.brain_map(shown, Backdrop())))[..., :3]
    row = pixels[len(pixels) // 2, :1000]
    lit = np.flatnonzero(row.any(axis=1))
    return row[lit[0] : lit[-1] + 1]


@pytest.mark.parametrize("peak", [3.3, 7.7, 40])
def test_a_map_fades_below_its_threshold_and_the_weakest_significant_voxel_is_outlined(peak):
    statistic = [0, 1.6, 0, 3.2, 0, -3.2, 0, peak, 0]
    row = slice_pixels(statistic, 3.2)
    by_voxel = np.array_split(row, len(statistic))
    grey, half, _, weakest, _, negative, *_ = (own[len(own) // 2] for own in by_voxel)
    assert np.ptp(grey) == 0
    assert_allclose(weakest, [1, 0.19, 0], atol=0.01)
    assert_allclose(negative, [0, 0.38, 1], atol=0.01)
    assert np.ptp(half) == pytest.approx(0.25, abs=0.02)  # the square of a half
    lines = np.flatnonzero(~row.any(axis=1)) * len(statistic) / len(row)
    assert sorted(set(lines.round())) == [3, 4, 5, 6, 7, 8]


def test_a_single_significant_vertex_is_coloured_and_outlined():
    space = Space("surface", (10242, 1, 1))
    (left,) = surfaces.hemispheres(space, {"L": "fsaverage5"})
    statistic = np.zeros(space.size)
    statistic[left.mesh.coordinates[:, 0].argmin()] = 4  # the middle of the lateral view
    shown = DisplayedMap(space, np.arange(space.size), statistic, "t", 4.0, statistic > 0)
    pixels = imread(io.BytesIO(figures.brain_map(shown, Backdrop(meshes={"L": "fsaverage5"}))))
    lateral, medial = pixels[:-40, :500, :3], pixels[:-40, 500:1000, :3]
    coloured = np.argwhere(np.ptp(lateral, axis=2) > 0.8)
    black = np.argwhere(lateral.max(axis=2) < 0.2)
    assert (black.min(axis=0) < coloured.min(axis=0)).all()
    assert (black.max(axis=0) > coloured.max(axis=0)).all()
    assert np.ptp(black, axis=0).max() < 30
    assert np.ptp(medial, axis=2).max() < 0.1


@pytest.mark.parametrize("draw", [designs.design_matrix, designs.regressor_correlations])
@pytest.mark.parametrize(("n_conditions", "n_runs"), [(2, 1), (8, 12), (90, 12)])
def test_a_designs_labels_do_not_overprint(draw, n_conditions, n_runs):
    rng = np.random.default_rng(0)
    nuisance = block_diag(*rng.normal(size=(n_runs, 50, 11)))
    matrix = np.hstack([rng.normal(size=(len(nuisance), n_conditions)), nuisance])
    names = [f"condition_{k}" for k in range(n_conditions)]
    stimuli = tuple(Stimulus(name, k, k) for k, name in enumerate(names))
    labels = (*names, *(f"confound_{k}" for k in range(nuisance.shape[1])))
    figure = draw.__wrapped__(Design(matrix, Timeline.unbroken(len(matrix)), labels, stimuli))
    FigureCanvasAgg(figure).draw()
    texts = figure.axes[0].get_xticklabels()
    boxes = [text.get_window_extent() for text in texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert {text.get_text() for text in texts} >= set(names[: 8 if n_conditions <= 8 else 1])


def test_many_weights_are_a_folded_table():
    (few,) = weights_and_facts([{"a": 1, "b": -1, "c": 0}], None)
    assert few == "<p>Weights: +1 a, -1 b.</p>"
    (many,) = weights_and_facts([{f"a{k}": 1, f"<b>{k}": -0.5} for k in range(4)], None)
    assert many.startswith("<details><summary>Weights on 8 columns, in 4 rows</summary>")
    assert "<td>&lt;b&gt;1</td><td></td><td>-0.5</td><td></td><td></td>" in many
