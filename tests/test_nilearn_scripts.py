"""The rest of a nilearn script: its other functions, odd inputs, and what is said about them."""

import json
import re
import warnings

import nibabel as nb
import numpy as np
import pandas
import pytest
from nilearn import glm
from nilearn.glm import first_level
from nilearn.glm.second_level import SecondLevelModel
from nilearn.maskers import NiftiMasker
from nilearn.reporting import get_clusters_table, make_glm_report
from nilearn_runs import AFFINE, BRAIN, MASK, betas_of, both, make_run, same_maps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from support import flipped, needs_version

from nipype_reml import FirstLevelModel, InputError, first_level_from_bids
from nipype_reml.estimator import runs as run_fitting

pytestmark = pytest.mark.filterwarnings("ignore")  # nilearn has advice on most calls
IMAGE, EVENTS, CONFOUNDS = make_run(1)


def model_of(*arguments, fit_keywords=(), **parameters):
    model = FirstLevelModel(**{"t_r": 2, "mask_img": MASK} | parameters)
    return model.fit(*arguments or (IMAGE, EVENTS), **dict(fit_keywords))


def nilearns_design():
    with warnings.catch_warnings(action="ignore"):  # some events have no duration
        return first_level.make_first_level_design_matrix(np.arange(0, 240, 2), EVENTS)


def effect_of(model, contrast="a"):
    return model.compute_contrast(contrast, output_type="effect_size").get_fdata()


def with_values(place, value):
    data = IMAGE.get_fdata().copy()
    data[place] = value
    return nb.Nifti1Image(data, AFFINE)


@pytest.mark.parametrize("codes", [(1, 2, 10), (0.5, 2, 10), ("01", "02", "10"), ("1", "2", "10a")])
def test_conditions_from_a_file_have_nilearns_order(tmp_path, codes):
    path = tmp_path / "events.csv"
    EVENTS.assign(trial_type=np.resize(np.array(codes, object), 30)).to_csv(path)
    CONFOUNDS[["x"]].to_csv(tmp_path / "confounds.csv")
    ours, theirs = both(IMAGE, path, tmp_path / "confounds.csv")
    assert list(ours.design_matrices_[0])[:3] == list(theirs.design_matrices_[0])[:3]
    same_maps(ours, theirs, np.array([0, 1]))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"modulation": [np.nan, 2, 3] * 10}, "10 rows without modulation"),
        ({"trial_type": [np.nan, 2, 3] * 10}, "10 rows without trial_type"),
        pytest.param(
            {"trial_type": pandas.Categorical(EVENTS.trial_type, list("cbad"))},
            "",
            marks=needs_version("nilearn", "0.14"),
        ),
        ({"onset": EVENTS.onset.astype(str)}, ""),
    ],
)
def test_untidy_events_are_read_as_nilearn_does(caplog, changes, warning):
    ours, theirs = both(IMAGE, EVENTS.assign(**changes), pandas.DataFrame(CONFOUNDS.values))
    pandas.testing.assert_frame_equal(ours.design_matrices_[0], theirs.design_matrices_[0])
    same_maps(ours, theirs, np.array([1, -1]))
    assert warning in caplog.text


def test_the_spellings_that_only_we_accepted_still_work():
    def names(**parameters):
        return list(model_of(noise_model="ols", **parameters).design_matrices_[0])[:2]

    assert names(hrf_model="SPM+derivative") == ["a", "a_derivative"]
    assert names(hrf_model="fir", fir_delays=2) == ["a_delay_2", "b_delay_2"]
    assert names(hrf_model=[lambda t, n: np.ones(n), lambda t, n: np.ones(3 * n)]) == ["a_0", "a_1"]
    assert_allclose(effect_of(model_of(mask_img=NiftiMasker(MASK))), effect_of(model_of()))


@pytest.mark.parametrize(
    ("parameters", "keywords", "warning"),
    [
        ({}, {"bins": 10}, "bins has no effect"),
        ({"fir_delays": [1, 2]}, {}, "fir_delays has no effect"),
        ({"standardize": True}, {}, "standardize has no effect"),
        (
            {"mask_img": NiftiMasker(MASK).fit(), "smoothing_fwhm": 5},
            {},
            "smoothing_fwhm has no effect",
        ),
        ({"mask_img": NiftiMasker(MASK, standardize="psc").fit()}, {}, "masker's standardize"),
        ({"mask_img": flipped(MASK)}, {}, "in another order"),
        (
            {"hrf_model": "spm"},
            {"design_matrices": nilearns_design()},
            "when design_matrices is given: events, hrf_model",
        ),
    ],
)
def test_what_has_no_effect_is_named(caplog, parameters, keywords, warning):
    expected = effect_of(model_of())
    assert not caplog.text
    assert_allclose(effect_of(model_of(fit_keywords=keywords, **parameters)), expected)
    assert warning in caplog.text


def test_the_users_masker_is_not_changed():
    masker = NiftiMasker(MASK, standardize="psc", detrend=True).fit()
    model_of(mask_img=masker, signal_scaling=False)
    assert masker.standardize == "psc"


def test_analyze_files_and_an_array_of_names(tmp_path):
    nb.Nifti1Pair(IMAGE.get_fdata(), AFFINE).to_filename(tmp_path / "bold.img")
    model = model_of(np.array([str(tmp_path / "bold.img")] * 2), [EVENTS] * 2)
    single = model_of()
    expected = (effect_of(single, "a") + effect_of(single, "b")) / 2
    assert_allclose(effect_of(model, np.array(["a", "b"])), expected, atol=1e-9)


def test_memory_keeps_a_fit_and_its_warnings_until_something_changes(tmp_path, monkeypatch, caplog):
    image = with_values((5, 5, 5, 9), np.nan)
    expected = effect_of(model_of(image, EVENTS))
    model_of(image, EVENTS, memory=tmp_path)
    caplog.clear()
    monkeypatch.setattr(run_fitting, "fit", lambda *_, **__: 1 / 0)
    assert_array_equal(effect_of(model_of(image, EVENTS, memory=str(tmp_path))), expected)
    assert caplog.text.count("left out 1 voxel") == 1
    for changed in ({"noise_model": "ar1"}, {"hrf_model": "spm"}, {"smoothing_fwhm": 4}):
        with pytest.raises(ZeroDivisionError):
            model_of(image, EVENTS, memory=tmp_path, **changed)


@pytest.mark.parametrize("value", [0, np.nan, 500])
def test_a_voxel_that_one_run_lacks_has_no_effect(caplog, value):
    model = model_of([IMAGE, with_values((5, 5, 5), value)], [EVENTS] * 2)
    expected = effect_of(model_of())
    expected[5, 5, 5] = 0
    assert_allclose(effect_of(model), expected)
    assert not effect_of(model, "a; b")[5, 5, 5].any()
    assert "left out 1 voxel with missing data in some runs" in caplog.text


@pytest.mark.parametrize("how", [{}, {"smoothing_fwhm": 5}, {"target_affine": 4 * np.eye(3)}])
def test_a_volume_of_nan_is_refused_by_name_unless_it_is_dropped(how):
    image = with_values((..., 7), np.nan)
    with pytest.raises(InputError, match="run 0: volume 7 .* is NaN"):
        model_of(image, EVENTS, **how)
    keep = {"sample_masks": np.arange(120) != 7}
    found, expected = (model_of(run, EVENTS, fit_keywords=keep, **how) for run in (image, IMAGE))
    assert_allclose(effect_of(found), effect_of(expected))


@pytest.mark.parametrize("is_given", [False, True])
def test_a_condition_after_the_end_of_a_run_is_no_regressor(caplog, is_given):
    """nilearn fills its column with rounding errors, on which an effect would be enormous."""
    late = EVENTS.assign(onset=EVENTS.onset + 1000 * (EVENTS.trial_type == "a"))

    def fitted(*events):
        times = np.arange(0, 240, 2)
        designs = [first_level.make_first_level_design_matrix(times, own) for own in events]
        keywords = {"design_matrices": designs} if is_given else {"events": list(events)}
        return model_of([IMAGE] * len(events), fit_keywords=keywords)

    without = model_of(IMAGE, EVENTS[EVENTS.trial_type != "a"])
    same_maps(fitted(late), without, "b")
    for contrast, stat_type in (("a", None), ("a", "F")):
        maps = fitted(late).compute_contrast(contrast, stat_type, "all")
        assert not maps["effect_size"].get_fdata().any() and not maps["z_score"].get_fdata().any()
    assert "are not estimates" in caplog.text
    same_maps(fitted(late, EVENTS), model_of(), "a - b")
    assert "run 0 is left out of the contrast: it needs columns" in caplog.text


def test_confounds_of_very_different_sizes_all_count():
    sizes = np.array([1e8, 1e-9])
    expected = model_of(IMAGE, EVENTS, CONFOUNDS)
    design = expected.design_matrices_[0].copy()
    design[["x", "y"]] *= sizes
    assert_allclose(effect_of(model_of(IMAGE, EVENTS, CONFOUNDS * sizes)), effect_of(expected))
    given = model_of(IMAGE, fit_keywords={"design_matrices": design})
    assert_allclose(effect_of(given), effect_of(expected))


def test_a_run_without_degrees_of_freedom_stops_no_other(caplog, without_figures):
    keep = {"sample_masks": [np.arange(0, 120, 20), None]}
    model = model_of([IMAGE] * 2, [EVENTS] * 2, fit_keywords=keep, minimize_memory=False)
    same_maps(model, model_of(), "a")
    assert "run 0 is not fitted" in caplog.text
    assert [image.shape[3] for image in model.residuals_] == [6, 120]
    assert "run 0 is left out of the contrast" in str(model.generate_report("a"))
    with pytest.raises(InputError, match="no run has any degrees of freedom"):
        model_of(fit_keywords={"sample_masks": keep["sample_masks"][0]}).compute_contrast("a")


def test_results_are_nilearns_under_least_squares():
    ours, theirs = both(IMAGE, EVENTS, minimize_memory=False)
    assert_array_equal(ours.labels_, theirs.labels_)
    names = "theta cov dispersion df_residuals df_model Y predicted residuals whitened_residuals"
    for name in [*names.split(), "normalized_residuals", "SSE", "MSE", "r_square"]:
        found, expected = (getattr(model.results_[0][0.0], name) for model in (ours, theirs))
        assert_allclose(found, expected, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("noise", ["arma11", "ar1", "pooled", "ar2", "auto"])
def test_results_give_the_maps_under_every_noise_model(noise):
    model = model_of(IMAGE, EVENTS.iloc[::2], noise_model="ols")
    assert model.results_[0][0.0].theta.any()
    model.set_params(noise_model=noise).fit(IMAGE, EVENTS)
    assert_allclose(betas_of(model)[0], effect_of(model)[BRAIN], atol=1e-6)
    weights = np.eye(model.design_matrices_[0].shape[1])[:2]
    if noise in ("ar2", "auto"):
        with pytest.raises(InputError, match="Use compute_contrast"):
            glm.compute_contrast(model.labels_[0], model.results_[0], weights)
        return
    for contrast in (weights[0], weights):
        z = glm.compute_contrast(model.labels_[0], model.results_[0], contrast).z_score()
        assert_allclose(z, model.compute_contrast(contrast).get_fdata()[BRAIN], atol=1e-4)
    if noise == "ar1":  # the planted correlation
        assert model.labels_[0].astype(float).mean() == pytest.approx(0.4, abs=0.03)


def test_nilearns_second_level_takes_a_list_of_models():
    models = [model_of(*make_run(seed), subject_label=str(seed)) for seed in range(3)]
    group = SecondLevelModel(MASK).fit(models)
    mean = group.compute_contrast(first_level_contrast="a - b", output_type="effect_size")
    expected = np.mean([effect_of(model, "a - b") for model in models], axis=0)
    assert_allclose(mean.get_fdata(), expected, atol=1e-5)


@pytest.fixture
def study(tmp_path):
    """Two subjects, whose masks differ."""
    for number in (1, 2):
        image, events, confounds = make_run(number)
        stem = f"sub-{number}/func/sub-{number}_task-t"
        raw, derived = tmp_path / stem, tmp_path / "derivatives" / stem
        raw.parent.mkdir(parents=True)
        derived.parent.mkdir(parents=True)
        events.to_csv(f"{raw}_events.tsv", sep="\t", index=False)
        confounds.to_csv(f"{derived}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        image.to_filename(f"{derived}_space-S_desc-preproc_bold.nii.gz")
        sidecar = derived.with_name(f"{derived.name}_space-S_desc-preproc_bold.json")
        sidecar.write_text(json.dumps({"RepetitionTime": 2, "StartTime": 0.5}))
        mask = nb.Nifti1Image(np.roll(BRAIN, number - 1, axis=0).astype("u1"), AFFINE)
        mask.to_filename(f"{derived}_space-S_desc-brain_mask.nii.gz")
    return tmp_path


@needs_version("nilearn", "0.14")
def test_models_from_bids_are_nilearns_and_have_their_own_masks(study):
    found = first_level_from_bids(study, "t", "S", noise_model="ols", hrf_model="spm")
    expected = first_level.first_level_from_bids(
        study, "t", "S", noise_model="ols", hrf_model="spm"
    )
    ours, theirs = (
        [model.fit(*rest) for model, *rest in zip(*x, strict=True)] for x in (found, expected)
    )
    same_maps(ours[1], theirs[1], "a - x")

    models, *_ = first_level_from_bids(study, "t", "S", mask_img="derivatives")
    assert {(type(model), model.noise_model) for model in models} == {(FirstLevelModel, "arma11")}
    for shift, model in enumerate(models):
        assert_array_equal(model.mask_img.get_fdata(), np.roll(BRAIN, shift, axis=0))


def test_save_glm_to_bids_writes_our_maps_and_the_clusters_of_z(study, without_figures):
    (model, _), (images, _), (events, _), _ = first_level_from_bids(study, "t", "S")
    model.set_params(minimize_memory=False).fit(images, events)
    glm.save_glm_to_bids(model, {"d": "b - c"}, out_dir=study / "out", alpha=0.02)
    stem = study / "out/sub-1/sub-1_task-t_space-S_contrast-d"
    z = model.compute_contrast("b - c").get_fdata()
    assert_allclose(nb.load(f"{stem}_stat-z_statmap.nii.gz").get_fdata(), z)
    assert pandas.read_table(f"{stem}_clusters.tsv")["Peak Stat"].max() == pytest.approx(z.max())
    assert f"peak z = {z.max():.2f}" in (study / "out/sub-1/report.html").read_text()


def test_the_report_lists_nilearns_clusters(without_figures):
    model = model_of(smoothing_fwhm=5)
    z = model.compute_contrast("b - c")
    labels, _ = ndimage.label(z.get_fdata() > 0.8)
    sizes = np.bincount(labels.ravel())[1:]
    assert sizes.min() < 6 <= sizes.max()
    counts = []
    for distance in (4, 40):
        how = {"cluster_threshold": 6, "min_distance": distance}
        page = str(model.generate_report("b - c", height_control=None, threshold=0.8, **how))
        assert f": {sizes[sizes >= 6].sum()} of 810 voxels are significant" in page
        rows = re.findall(r"<tr><td>\d+[a-z]?" + "</td><td>([-.0-9]+)" * 4, page)
        expected = get_clusters_table(z, 0.8, **how).iloc[:, 1:5]
        assert_allclose(np.array(rows, float), expected.astype(float), atol=0.006)
        counts.append(len(rows))
    assert counts[0] > counts[1]


def test_the_report_says_when_nothing_passes_or_can_be_shown(without_figures):
    model = model_of()
    for how in ({}, {"height_control": "fdr"}, {"height_control": "bonferroni"}):
        assert "none of 810 voxels is significant" in str(model.generate_report("-a", **how))
    assert "none of 810 voxels is significant" in str(
        model.generate_report("a", cluster_threshold=9999)
    )
    assert "810 of 810 voxels" in str(
        model.generate_report("-a", height_control=None, threshold=-1)
    )
    assert "not fitted yet" in str(FirstLevelModel().generate_report("a"))
    assert "reports=False" in str(model_of(reports=False).generate_report("a"))


def test_the_report_takes_arrays_of_contrasts(without_figures):
    model = model_of()
    for contrasts in (
        EVENTS.trial_type.sort_values().unique()[:2],
        np.eye(2),
        pandas.Index(["a", "b"]),
    ):
        page = str(model.generate_report(contrasts))
        assert re.findall("Weights: ([^.]*)", page) == ["+1 a", "+1 b"]


def test_the_view_that_is_asked_for_is_drawn(monkeypatch):
    from nilearn import plotting

    displays = []

    def recorded(plot):
        return lambda *arguments, **keywords: displays.append(plot(*arguments, **keywords))

    for name in ("plot_stat_map", "plot_glass_brain"):
        monkeypatch.setattr(plotting, name, recorded(getattr(plotting, name)))
    model = model_of()
    report = make_glm_report(model, "a", display_mode="y", cut_coords=[6, 14], report_dims=(5, 7))
    model.generate_report("a", plot_type="glass", display_mode="xz")
    assert [list(display.axes) for display in displays] == [[6, 14], ["x", "z"]]
    assert "Drawn over the MNI152 template" in str(report)
    assert 'width="5" height="7"' in report._repr_html_()


def test_the_report_names_no_response_model_for_a_given_design(without_figures):
    image, events, _ = make_run(0)
    model = FirstLevelModel(t_r=2, mask_img=MASK).fit(image, events)
    assert "hrf_model=glover" in str(model.generate_report("a"))
    page = str(model.fit(image, design_matrices=model.design_matrices_).generate_report("a"))
    assert "noise_model=arma11" in page
    assert "hrf_model" not in page


@pytest.mark.parametrize("row", ["n/a\t1\ta", "4\t-1\ta"])
def test_an_error_in_an_events_file_names_the_file(tmp_path, row):
    (tmp_path / "mine.tsv").write_text(f"onset\tduration\ttrial_type\n2\t1\ta\n{row}\n")
    with pytest.raises(InputError, match="mine.tsv: .*(onset|duration)"):
        FirstLevelModel(t_r=2, mask_img=MASK).fit(make_run(0)[0], tmp_path / "mine.tsv")


def test_nilearns_own_warnings_about_events_come_once():
    with pytest.warns(UserWarning, match="unexpected columns") as caught:
        model_of(IMAGE, EVENTS.assign(response_time=0.5))
    assert sum("response_time" in str(warning.message) for warning in caught) == 1


def test_memory_that_is_no_cache_is_refused():
    with pytest.raises(InputError, match="memory"):
        model_of(memory=3)
