"""Our Smooth, second level and Threshold, against SPM's recorded results and on bad input."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.io import loadmat
from spm_group_cases import (
    AFFINE,
    AGE,
    CASES,
    CLASSICAL,
    DIFFERENCE,
    EACH_GROUP,
    FOLDER,
    MEAN,
    UNCORRECTED,
    images,
    one_sample,
    ring,
    run_case,
    run_chain,
    save,
    subjects,
    two_samples,
)
from support import ROOT, SHARED, needs_shared

from nipype_reml import InputError
from nipype_reml.interfaces import spm
from nipype_reml.simulate import simulate_example

# SPM ends its search for two variances early, and the covariate makes that show.
TOLERANCES = {"group_unequal": 5e-3, "group_slopes": 2e-4, "smoothing": 1e-4}


@pytest.mark.parametrize("name", CASES)
def test_the_files_and_values_are_spms(name):
    expected = np.load(FOLDER / f"{name}.npz")
    results = run_case(spm, name)
    assert set(results) == set(expected)
    for key, found in results.items():
        wanted = expected[key]
        if key.endswith(("names", "counts")):
            assert_array_equal(found, wanted, key)
        else:
            largest = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
            assert_allclose(found, wanted, 0, TOLERANCES.get(name, 1e-5) * largest, err_msg=key)


@needs_shared
def test_the_shared_cases_agree():
    subprocess.run([sys.executable, SHARED / "samples" / "spm_group" / "check.py"], check=True)


def files_of(maps, stem="map"):
    return [save(f"{stem}{k}.nii", values.astype("f4")) for k, values in enumerate(maps)]


def groups_of(first, second, **inputs):
    files = {"group1_files": files_of(first, "a"), "group2_files": files_of(second, "b")}
    return spm.TwoSampleTTestDesign(**files, **inputs)


def thresholded(tested, **inputs):
    given = {"spm_mat_file": tested.spm_mat_file, "contrast_index": 1}
    given["stat_image"] = np.atleast_1d(tested.spmT_images)[0]
    return spm.Threshold(**given | inputs).run().outputs


def variances_in(path):
    model = loadmat(path, squeeze_me=True, struct_as_record=False)["SPM"]
    return model.xVi.V.diagonal()


def test_unequal_variances_give_weighted_least_squares_and_a_second_fit_the_same():
    fitted, tested = run_chain(spm, two_samples(spm, covariates=[AGE]), [DIFFERENCE])
    variances = variances_in(tested.spm_mat_file)
    design = np.c_[np.repeat(np.eye(2), [12, 10], axis=0), AGE["vector"] - np.mean(AGE["vector"])]
    reference = sm.WLS(images(subjects())[:, 4, 4, 4], design, 1 / variances).fit()
    assert images(tested.spmT_images)[0, 4, 4, 4] == pytest.approx(
        reference.t_test([1, -1, 0]).tvalue.item(), abs=1e-4
    )
    betas = images(fitted.beta_images)
    again = spm.EstimateModel(spm_mat_file=fitted.spm_mat_file, write_residuals=True, **CLASSICAL)
    outputs = again.run().outputs
    assert_allclose(images(outputs.beta_images), betas, atol=1e-6)
    assert_allclose(images(outputs.residual_images)[:, 4, 4, 4], reference.wresid, atol=1e-4)


def test_without_a_responding_voxel_the_variances_come_from_all(caplog):
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 2, (20, 8, 8, 8)), rng.normal(0, 1, (20, 8, 8, 8))
    design = groups_of(first - first.mean(axis=0), second - second.mean(axis=0))
    variances = variances_in(run_chain(spm, design, [DIFFERENCE])[0].spm_mat_file)
    assert variances[0] / variances[-1] == pytest.approx(4, rel=0.15)
    assert "SPM would stop here" in caplog.text


@pytest.mark.parametrize(("deviation", "effect"), [(2, 0), (1, 0), (2, 5), (1, 5)])
def test_a_warning_says_by_how_much_spms_variances_inflate_t(deviation, effect, caplog):
    """Only equal variances, in voxels that all respond, leave t as it should be."""
    rng = np.random.default_rng(0)
    shape = 40, 40, 30
    first, second = rng.normal(effect, deviation, (8, *shape)), rng.normal(effect, 1, (22, *shape))
    _, tested = run_chain(spm, groups_of(first, second), [DIFFERENCE])
    inflation = images(tested.spmT_images).std() / stats.t.std(28)
    stated = re.findall(r"about ([0-9]+)% too large", caplog.text)
    assert bool(stated) == ((deviation, effect) != (1, 5))
    assert 1 + sum(map(int, stated)) / 100 == pytest.approx(inflation, abs=0.02)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (
            {"covariates": [AGE | {"vector": [1, 2]}]},
            "covariate 1: it has 2 values, but there are 22",
        ),
        ({"covariates": [AGE | {"vector": [np.nan] * 22}]}, "value 1 of vector is nan"),
        ({"covariates": [{"vector": AGE["vector"]}]}, "lacks name"),
        ({"covariates": [AGE, AGE]}, "covariate 2: .* already has a column named 'age'"),
        ({"covariates": [AGE | {"centering": 7}]}, "centering=7 .* needs SPM"),
        ({"covariates": [AGE | {"interaction": 2}]}, "interaction=2 .* needs SPM"),
        ({"global_normalization": 2}, "global_normalization .* needs SPM"),
        ({"explicit_mask_file": "absent.nii"}, "absent.nii"),
    ],
)
def test_a_faulty_design_is_refused_by_name(inputs, message):
    with pytest.raises(InputError, match=message):
        one_sample(spm, **inputs).run()
    assert [path for path in Path().iterdir() if not path.name.startswith("sub")] == []


def test_faulty_images_are_named():
    rng = np.random.default_rng(0)
    files = files_of(rng.normal(size=(4, 5, 5, 5)))
    moved = AFFINE + np.eye(4, k=3) * 7
    for other, message in [
        (save("four.nii", np.ones((5, 5, 5, 2), "f4")), "four.nii: it must be a single 3D volume"),
        (save("moved.nii", np.ones((5, 5, 5), "f4"), moved), "moved.nii"),
        (save("empty.nii", np.full((5, 5, 5), np.nan, "f4")), "empty.nii: no voxel is left"),
    ]:
        with pytest.raises(InputError, match=message):
            run_chain(spm, one_sample(spm, [*files, other]), [MEAN])
    with pytest.raises(InputError, match="no degrees of freedom in 2 images"):
        one_sample(spm, files[:2], covariates=[{"name": "x", "vector": [1, 2]}]).run()
    with pytest.raises(InputError, match="same in every voxel"):
        run_chain(spm, one_sample(spm, files_of(np.ones((3, 4, 4, 4)))), [MEAN])
    with pytest.raises(InputError, match="one group do not differ"):
        run_chain(spm, groups_of(np.ones((3, 4, 4, 4)), rng.normal(size=(5, 4, 4, 4))), [MEAN])


def test_a_repeated_subject_and_a_constant_covariate_draw_warnings(caplog):
    files = subjects()
    design = one_sample(spm, [*files[1:], files[1]], covariates=[AGE | {"vector": [3] * 22}])
    with pytest.raises(InputError, match="'age': it cannot be .* all zero or collinear"):
        run_chain(spm, design, [("age", "T", ["age"], [1])])
    assert "sub01.nii is listed more than once" in caplog.text
    assert "cannot be tested alone: age" in caplog.text


def test_the_first_levels_traits_are_refused_at_the_second():
    fitted, _ = run_chain(spm, one_sample(spm), [MEAN])
    with pytest.raises(InputError, match="noise sets a model of serial correlation"):
        spm.EstimateModel(spm_mat_file=fitted.spm_mat_file, noise="auto", **CLASSICAL).run()
    links = {name: fitted.get()[name] for name in ("spm_mat_file", "beta_images", "residual_image")}
    with pytest.raises(InputError, match="use_derivs applies only to a first-level model"):
        spm.EstimateContrast(**links, contrasts=[MEAN], use_derivs=True).run()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"contrast_index": 0}, "counts from 1, .* 1 contrast. It cannot be 0"),
        ({"contrast_index": 2}, "It cannot be 2"),
        ({"use_vox_fdr_correction": True}, "needs use_fwe_correction=False"),
        ({"height_threshold": 3.1, "height_threshold_type": "stat"}, "use_fwe_correction=False"),
        (UNCORRECTED | {"height_threshold": 3.1}, "height_threshold is a probability"),
        ({"extent_fdr_p_threshold": 5}, "extent_fdr_p_threshold is a probability"),
        ({"stat_image": "ring.nii"}, "stat_image ring.nii"),
    ],
)
def test_a_faulty_threshold_is_refused(inputs, message):
    _, tested = run_chain(spm, one_sample(spm), [MEAN])
    ring()
    with pytest.raises(InputError, match=message):
        thresholded(tested, **inputs)
    assert list(Path().glob("*_thr*")) == []


def test_threshold_needs_the_contrasts_of_the_present_fit():
    _, tested = run_chain(spm, one_sample(spm), [MEAN])
    copy = shutil.copy(tested.spmT_images, "t.nii")
    spm.EstimateModel(spm_mat_file=tested.spm_mat_file, **CLASSICAL).run()
    with pytest.raises(InputError, match="lists no contrast"):
        thresholded(tested, stat_image=copy)


def test_threshold_warns_of_what_cannot_be_trusted(caplog):
    _, tested = run_chain(spm, two_samples(spm), [*EACH_GROUP, ("any", "F", EACH_GROUP)])
    thresholded(tested, **UNCORRECTED)
    thresholded(tested, **UNCORRECTED | {"height_threshold": 0.01, "use_topo_fdr": False})
    assert caplog.text == ""
    thresholded(tested, **UNCORRECTED | {"height_threshold": 0.01})
    assert "cluster-forming threshold is p = 0.01" in caplog.text
    thresholded(tested, contrast_index=3)
    assert "holds Ttest[20.0], but it is thresholded as contrast 3" in caplog.text
    assert thresholded(tested, extent_threshold=9999, force_activation=True).activation_forced
    assert "no cluster passes" in caplog.text


@pytest.mark.parametrize("is_thin", [False, True])
def test_an_unknown_smoothness_gives_bonferronis_height_and_no_cluster_p(is_thin, caplog):
    """Three subjects' residuals would seem infinitely smooth, and so would pass at p = 0.05."""
    maps = np.random.default_rng(0).normal(size=(12 if is_thin else 3, 6, 6, 6))
    maps[0, 0, 0, 0] = 0 if is_thin else maps[1:, 0, 0, 0].mean()
    if is_thin:
        maps[..., 1:] = np.nan
    maps[:, 3, 3, 0] += 1e4
    _, tested = run_chain(spm, one_sample(spm, files_of(maps)), [MEAN])
    height = thresholded(tested, use_topo_fdr=False).cluster_forming_thr
    assert height == pytest.approx(stats.t.isf(0.05 / np.isfinite(maps[0]).sum(), len(maps) - 1))
    assert "Bonferroni" in caplog.text
    with pytest.raises(InputError, match="use_topo_fdr cannot be used"):
        thresholded(tested)


@pytest.mark.parametrize("dtype", [">i2", "<u1", ">f8"])
def test_smoothing_keeps_the_header_and_a_flat_interior(dtype):
    header = nb.Nifti1Header(endianness=dtype[0])
    header.set_data_dtype(dtype)
    image = nb.Nifti1Image(np.full((15, 15, 3, 2), 200, dtype), AFFINE, header)
    image.header.set_slope_inter(0.5, -7)
    image.header["pixdim"][4] = 1.5
    image.header.extensions.append(nb.nifti1.Nifti1Extension("comment", b"of the input"))
    image.to_filename("in.nii")
    smoothed = nb.load(spm.Smooth(in_files="in.nii", fwhm=4).run().outputs.smoothed_files)
    assert_allclose(smoothed.get_fdata()[7, 7], 93)
    assert smoothed.get_data_dtype() == np.dtype(dtype)
    assert smoothed.header.get_zooms() == (2, 2.5, 3, 1.5)
    assert_array_equal(smoothed.affine, AFFINE)


def test_new_integers_hold_every_volume_and_unsigned_ones_warn(caplog):
    values = np.random.default_rng(0).normal(size=(6, 6, 6, 2)) * [1, 30]
    save("in.nii", values.astype("f4"))

    def smoothed(**inputs):
        return images(spm.Smooth(in_files="in.nii", fwhm=3, **inputs).run().outputs.smoothed_files)

    assert_allclose(smoothed(data_type=4), smoothed(), atol=np.abs(values).max() / 32767)
    assert_allclose(smoothed(data_type=2), smoothed().clip(0), atol=np.abs(values).max() / 255)
    assert "has negative values" in caplog.text


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"fwhm": -4}, "0 or more millimetres"),
        ({"fwhm": np.nan}, "0 or more millimetres"),
        ({"out_prefix": ""}, "out_prefix"),
        ({"out_prefix": "../s"}, "out_prefix"),
        ({"data_type": 32}, "data_type cannot be 32. It must be 0"),
        ({"in_files": ["a.nii", "sa.nii"]}, "sa.nii is an input"),
        ({"in_files": ["a.nii", "cut.nii"]}, "cut.nii: the file is truncated"),
    ],
)
def test_faulty_smoothing_is_refused_and_writes_nothing(inputs, message):
    for name in ("a.nii", "sa.nii"):
        save(name, np.arange(64, dtype="f4").reshape(4, 4, 4))
    Path("cut.nii").write_bytes(Path("a.nii").read_bytes()[:400])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=message):
        spm.Smooth(**{"in_files": "a.nii"} | inputs).run()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_example_finds_the_planted_response_in_the_group():
    script = ROOT / "workflows" / "group_spm.py"
    printed = subprocess.check_output([sys.executable, script], text=True)
    kept = np.isfinite(images(printed.splitlines()[-1])[0])
    brain = simulate_example().brain
    assert kept[brain.active].mean() > 0.9
    assert kept[~brain.active].mean() < 0.1


def test_a_stored_group_fit_still_gives_spms_contrast_and_threshold():
    shutil.copy(ROOT / "tests" / "stored" / "v1-spm-group" / "SPM.mat", ".")
    unread = save("unread.nii", np.zeros((2, 2, 2), "f4"))
    node = spm.EstimateContrast(spm_mat_file="SPM.mat", beta_images=unread, residual_image=unread)
    kept = thresholded(node.run(contrasts=[MEAN], group_contrast=True).outputs)
    expected = np.load(FOLDER / "group_one_slice.npz")["threshold0_maps"][1]
    assert_allclose(images(kept.thresholded_map)[0], expected, atol=1e-4)
