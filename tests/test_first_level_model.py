"""FirstLevelModel, against nilearn's own and against `fit`."""

import pickle
import re
import subprocess
import sys

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from nilearn.glm import threshold_stats_img
from nilearn.glm.second_level import SecondLevelModel
from nilearn.maskers import NiftiMasker
from nilearn.surface import InMemoryMesh, SurfaceImage
from nilearn_runs import BRAIN, COARSE, MASK, betas_of, both, make_run, same_maps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial import ConvexHull
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted
from support import ROOT, flipped, needs_version

from nipype_reml import FirstLevelModel, InputError, fit

pytestmark = pytest.mark.filterwarnings("ignore")  # nilearn has advice on most calls


@pytest.fixture(scope="module")
def runs():
    """Images, events and confounds."""
    return [list(parts) for parts in zip(make_run(1), make_run(2, 110), strict=True)]


def boxcar(t_r, oversampling):
    return np.ones(3 * oversampling)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"hrf_model": "spm + derivative + dispersion", "slice_time_ref": 0.5, "high_pass": 0.02},
        {"hrf_model": "glover + derivative", "drift_model": "polynomial", "drift_order": 3},
        {"hrf_model": "fir", "fir_delays": [0, 2, 3], "drift_model": None, "t_r": 1.9},
        {"hrf_model": None, "min_onset": -5, "signal_scaling": False},
        {"hrf_model": boxcar, "signal_scaling": (0, 1)},
        {"smoothing_fwhm": 7},
        {"mask_img": None},
        {"mask_img": False},
        {"t_r": 2.5, "high_pass": 0.01 / 1.5},  # the cutoff falls on a cosine
        {"standardize": True},
        {"mask_img": COARSE, "smoothing_fwhm": 5},
        {"mask_img": MASK.slicer[2:, :-3]},
        {"mask_img": NiftiMasker(MASK, smoothing_fwhm=5).fit(), "smoothing_fwhm": 9},
        {"mask_img": NiftiMasker(MASK, detrend=True).fit(), "signal_scaling": False},
        {"mask_img": NiftiMasker(MASK, t_r=2, high_pass=0.01).fit(), "signal_scaling": False},
        pytest.param(
            {"mask_img": NiftiMasker(MASK, standardize="psc").fit()},
            marks=needs_version("nilearn", "0.14"),
        ),
    ],
)
def test_least_squares_is_nilearns(runs, parameters):
    ours, theirs = both(*runs, **parameters)
    for design, expected in zip(ours.design_matrices_, theirs.design_matrices_, strict=True):
        pandas.testing.assert_frame_equal(design, expected, rtol=1e-8, atol=1e-10)
    assert_array_equal(ours.mask_img_.get_fdata(), theirs.masker_.mask_img_.get_fdata())
    first, second = ours.design_matrices_[0].columns[:2]
    same_maps(ours, theirs, f"{first} - 0.5*{second}")


@pytest.mark.parametrize(
    "parameters",
    [
        {"target_affine": np.diag([4, 4, 5])},
        pytest.param(
            {"target_affine": COARSE.affine, "target_shape": COARSE.shape, "mask_img": None},
            marks=needs_version("nilearn", "0.14"),
        ),
    ],
)
def test_resampling_is_nilearns(runs, parameters):
    """Some voxels at the edge become constant. nilearn tests their rounding errors; we give 0."""
    models = both(runs[0][0], runs[1][0], **parameters)
    ours, theirs = (model.compute_contrast("a - b", output_type="all") for model in models)
    has_noise = theirs["effect_variance"].get_fdata() > 1e-15
    assert has_noise.sum() > models[1].masker_.mask_img_.get_fdata().sum() / 2
    for name in ("effect_size", "z_score"):
        assert_allclose(ours[name].affine, theirs[name].affine)
        assert_allclose(ours[name].get_fdata(), theirs[name].get_fdata() * has_noise, atol=1e-6)


def test_every_kind_of_contrast_is_nilearns(runs):
    ours, theirs = both(*runs)
    widths = [design.shape[1] for design in ours.design_matrices_]
    same_maps(ours, theirs, [np.eye(width)[:3] for width in widths])
    same_maps(ours, theirs, "a - b", stat_type="F")
    same_maps(ours, theirs, ["a", "(b + c)/2"])
    same_maps(ours, theirs, np.array([1, -1]))
    same_maps(ours, theirs, [np.eye(widths[0])[1], np.zeros(widths[1])])


def test_files_modulation_censoring_and_residuals_are_nilearns(runs, tmp_path):
    image, events, confounds = (parts[0] for parts in runs)
    image.to_filename(tmp_path / "bold.nii.gz")
    MASK.to_filename(tmp_path / "mask.nii")
    events.assign(modulation=np.arange(30) % 4).to_csv(
        tmp_path / "events.tsv", sep="\t", index=False
    )
    keywords = {"sample_masks": np.setdiff1d(np.arange(120), [0, 1, 50])}
    ours, theirs = both(
        str(tmp_path / "bold.nii.gz"),
        tmp_path / "events.tsv",
        confounds.to_numpy(),
        fit_keywords=keywords,
        mask_img=tmp_path / "mask.nii",
        minimize_memory=False,
    )
    pandas.testing.assert_frame_equal(ours.design_matrices_[0], theirs.design_matrices_[0])
    same_maps(ours, theirs, "a + confound_1")
    for name in ("residuals", "predicted", "r_square"):
        (found,), (expected,) = getattr(ours, name), getattr(theirs, name)
        assert_allclose(found.get_fdata(), expected.get_fdata(), atol=1e-8)


@pytest.mark.parametrize(("name", "noise"), [("arma11",) * 2, ("ar2", "ar:2"), ("auto",) * 2])
def test_the_noise_models_are_those_of_fit(runs, name, noise):
    image, events, _ = (parts[0] for parts in runs)
    keep = np.arange(120) % 17 > 0
    model = FirstLevelModel(2, mask_img=MASK, noise_model=name).fit(
        image, events, sample_masks=keep
    )
    data = image.get_fdata().transpose(3, 2, 1, 0)[:, BRAIN.T]
    scaled = 100 * data / data[keep].mean(axis=0) - 100
    expected = fit(scaled, model.design_matrices_[0], keep=keep, noise=noise, tr=2)
    for contrast, z in (
        ("a - b", expected.test("a - b").z[0]),
        ("a; b", expected.test("a; b").f_z),
    ):
        assert_allclose(model.compute_contrast(contrast).get_fdata().T[BRAIN.T], z, atol=1e-4)


def test_an_image_is_read_as_it_stands_in_memory(runs, tmp_path):
    image, events, _ = (parts[0] for parts in runs)
    image.to_filename(tmp_path / "bold.nii.gz")

    def effect(run, mask=MASK):
        model = FirstLevelModel(2, mask_img=mask, noise_model="ols", signal_scaling=False)
        return model.fit([run], events).compute_contrast("a", output_type="effect_size").get_fdata()

    expected = effect(image)
    loaded = nb.load(tmp_path / "bold.nii.gz")
    assert_allclose(effect(loaded, NiftiMasker(MASK).fit()), expected)
    assert_allclose(effect(nb.four_to_three(image), flipped(MASK)), expected)
    loaded.get_fdata()[:] *= 2
    assert_allclose(effect(loaded), 2 * expected)


def test_other_scalings(runs):
    image, events, _ = (parts[0] for parts in runs)
    data = image.get_fdata()[BRAIN].T
    by_volume = 100 * data / data.mean(axis=1, keepdims=True) - 100
    cases = (
        ({"signal_scaling": 1}, by_volume),
        ({"signal_scaling": False, "standardize": True}, stats.zscore(data, ddof=1)),
    )
    for parameters, scaled in cases:
        model = FirstLevelModel(2, mask_img=MASK, noise_model="ols", **parameters).fit(
            image, events
        )
        effect = model.compute_contrast("a", output_type="effect_size").get_fdata()[BRAIN]
        assert_allclose(effect, np.linalg.lstsq(model.design_matrices_[0], scaled)[0][0], atol=1e-8)


def test_surfaces_are_nilearns_and_are_drawn(runs):
    image, events, _ = (parts[0] for parts in runs)
    meshes = {}
    for side, size in (("left", 30), ("right", 40)):
        points = stats.uniform_direction(3).rvs(size, random_state=0)
        meshes[side] = InMemoryMesh(points, ConvexHull(points).simplices)
    series = image.get_fdata()[BRAIN]
    surface = SurfaceImage(meshes, {"left": series[:30], "right": series[30:70]})
    mask = SurfaceImage(meshes, {"left": np.arange(30) > 4, "right": np.arange(40) < 33})
    ours, theirs = both(surface, events, mask_img=mask)
    for side in meshes:
        found, expected = (model.compute_contrast("a").data.parts[side] for model in (ours, theirs))
        assert_allclose(found, expected, atol=1e-6)
    assert "58 of 58 nodes" in str(ours.generate_report("a"))
    ours, theirs = both(surface, events, mask_img=None, smoothing_fwhm=2)
    for side in meshes:
        found, expected = (model.compute_contrast("a").data.parts[side] for model in (ours, theirs))
        assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(InputError, match="it is a volume, but the runs are not"):
        FirstLevelModel(2, mask_img=MASK).fit(surface, events)


def test_it_goes_with_scikit_learn_pickle_and_nilearns_second_level(runs):
    model = FirstLevelModel(2, mask_img=MASK, hrf_model="spm").fit(*runs)
    check_is_fitted(model)
    twin = clone(model).set_params(noise_model="ar1")
    assert (twin.hrf_model, twin.noise_model, hasattr(twin, "mask_img_")) == ("spm", "ar1", False)
    maps = [
        own.compute_contrast("a", output_type="effect_size")
        for own in (model, pickle.loads(pickle.dumps(model)), twin.fit(*runs))
    ]
    assert_array_equal(maps[0].get_fdata(), maps[1].get_fdata())
    group = SecondLevelModel(model.masker_).fit(
        maps, design_matrix=pandas.DataFrame({"mean": [1] * 3})
    )
    mean = group.compute_contrast("mean", output_type="effect_size").get_fdata()
    assert_allclose(mean, np.mean([image.get_fdata() for image in maps], axis=0), atol=1e-5)


def test_the_report_thresholds_as_nilearn_does(runs, tmp_path, without_figures):
    model = FirstLevelModel(2, mask_img=MASK, subject_label="<b>01").fit(*runs)
    for control, two_sided in (("fpr", True), ("fdr", True), ("bonferroni", True), ("fpr", False)):
        how = {"height_control": control, "alpha": 0.01, "two_sided": two_sided}
        contrast = "b - a" if two_sided else "a - b"
        z = model.compute_contrast(contrast)
        expected = np.count_nonzero(threshold_stats_img(z, MASK, **how)[0].get_fdata())
        model.generate_report({"d": contrast}, **how).save_as_html(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert int(re.search(r": (\d+) of 810 voxels", page)[1]) == expected
    assert "<h1>&lt;b&gt;01</h1>" in page
    with pytest.raises(InputError, match="plot_type"):
        model.generate_report("a", plot_type="flat")


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"standardize": "z"}, {}, "standardize must be True, False"),
        ({"noise_model": "arma"}, {}, "the noise model 'arma' is unknown"),
        ({"hrf_model": "gamma"}, {}, "not a known hrf model"),
        ({"t_r": None}, {}, "t_r is needed to build a design"),
        ({"high_pass": 128}, {}, "Give the cutoff in Hz"),
        ({"mask_img": MASK.slicer[:1]}, {}, "the mask is empty"),
        ({"memory": 3}, {}, "memory"),
        ({}, {"run_imgs": []}, "run 0 must be a file"),
        ({}, {"events": planted.trials().assign(duration=-1)}, "a duration is negative"),
        ({}, {"events": planted.trials().assign(modulation=np.inf)}, "infinite"),
        ({}, {"confounds": pandas.DataFrame({"a": range(120)})}, "more than one column named a"),
        ({}, {"events": None}, "either events or design_matrices"),
        ({}, {"events": [planted.trials()] * 2}, "events has 2 items, but run_imgs has 1 run"),
        ({}, {"events": planted.trials().drop(columns="onset")}, "no onset column"),
        ({}, {"confounds": pandas.DataFrame({"fd": [np.nan] + [1] * 119})}, "row 0 of column 'fd'"),
        ({}, {"confounds": np.ones((7, 2))}, "7 rows, but the run has 120 volumes"),
        ({}, {"sample_masks": [5, 3]}, "must increase"),
        ({}, {"run_imgs": np.ones((2, 2, 2, 120))}, "not a ndarray"),
    ],
)
def test_what_cannot_be_honoured_is_refused(runs, parameters, arguments, message):
    model = FirstLevelModel(**{"t_r": 2, "mask_img": MASK} | parameters)
    with pytest.raises(InputError, match=message):
        model.fit(**{"run_imgs": runs[0][0], "events": runs[1][0]} | arguments)


def test_mistakes_after_the_fit(runs):
    model = FirstLevelModel(2, mask_img=MASK, noise_model="ols")
    with pytest.raises(InputError, match="not fitted"):
        model.compute_contrast("a")
    design = pandas.DataFrame({"a": np.arange(120) % 2, "empty": 0, "constant": 1})
    model.fit(runs[0][0], design_matrices=design)
    with pytest.raises(InputError, match="all zero or collinear"):
        model.compute_contrast("a - empty")
    with pytest.raises(InputError, match="minimize_memory=False"):
        _ = model.residuals
    with pytest.raises(InputError, match="output_type must be one of"):
        model.compute_contrast("a", output_type="z")


@pytest.mark.parametrize("lacking", ["nilearn", "pandas"])
def test_without_the_extra_the_import_works_and_the_error_says_what_to_install(lacking):
    code = (
        f"import sys; sys.modules[{lacking!r}] = None; from nipype_reml import *; FirstLevelModel()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs nilearn and pandas: pip install 'nipype-reml[bids]'" in done.stderr


@needs_version("pandas", "3")  # which pickled its design matrix
def test_a_model_that_an_earlier_release_pickled_gives_its_maps(without_figures):
    folder = ROOT / "tests/stored/v1-model"
    model = pickle.loads((folder / "model.pkl").read_bytes())
    found = model.compute_contrast("a", output_type="all") | {"residuals": model.residuals_[0]}
    for name, expected in np.load(folder / "maps.npz").items():
        assert_allclose(found[name].get_fdata(), expected, atol=1e-9, err_msg=name)
    effect = model.masker_.transform(found["effect_size"]).ravel()
    assert_allclose(betas_of(model)[0], effect)
    assert "12 voxels" in str(model.generate_report("a"))
