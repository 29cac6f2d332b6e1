"""Random field theory and the smoothness of residuals, against SPM, formulas and simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from spm_group_cases import FIELDS, FOLDER

from nipype_reml.engine.spatial.neighbours import FACES_AND_EDGES, Neighbours, grid_edges
from nipype_reml.engine.spatial.smoothing import FWHM_PER_SIGMA, SpmGaussian
from nipype_reml.engine.spatial.smoothness import ResidualSample, resel_counts, smoothness_of
from nipype_reml.engine.stats import random_fields
from nipype_reml.engine.stats.tails import Distribution


@pytest.mark.parametrize("number", range(len(FIELDS)))
def test_heights_and_cluster_p_are_spms(number):
    statistic, dof, resels, n_voxels = FIELDS[number]
    null = Distribution("Ttest", dof[1:]) if statistic == "T" else Distribution("Ftest", dof)
    height = random_fields.family_wise_height(0.05, null, n_voxels, np.array(resels))
    forming = random_fields.uncorrected_height(0.001, null)
    p = random_fields.cluster_p(np.array(1.5), forming, null, 3 if resels[3] else 2)
    recorded = np.load(FOLDER / "random_fields.npz")["height_and_p"][number]
    assert_allclose([height, p], recorded, rtol=1e-5)


@settings(max_examples=30)
@given(st.floats(2, 9), st.floats(5, 300))
def test_an_f_field_of_one_row_is_both_tails_of_a_t_field(t, dof):
    of_t = random_fields.euler_densities(t, Distribution("Ttest", (dof,)))
    of_f = random_fields.euler_densities(t**2, Distribution("Ftest", (1, dof)))
    assert_allclose(of_f, 2 * of_t, rtol=1e-8, atol=1e-15)


def test_the_height_lies_between_one_voxels_and_bonferronis():
    null = Distribution("Ttest", (3,))
    bonferroni = stats.t.isf(0.05 / 1000, 3)
    for resels in (None, np.array([1, 10, 30, 30])):  # such a field's densities never fall
        assert random_fields.family_wise_height(0.05, null, 1000, resels) == pytest.approx(
            bonferroni
        )
    one_voxel = random_fields.family_wise_height(0.05, null, 1000, np.array([0, 1e-3, 0, 0]))
    assert one_voxel == pytest.approx(stats.t.isf(0.05, 3))


def test_the_resel_counts_of_known_shapes():
    fwhm = np.array([2.0, 3, 5])
    a, b, c = (np.array([7, 9, 6]) - 1) / fwhm
    mask = np.zeros((20, 12, 8), bool)
    mask[1:8, 2:11, 1:7] = True
    box = np.array([1, a + b + c, a * b + b * c + a * c, a * b * c])
    assert_allclose(resel_counts(mask, fwhm), box)
    mask[10:17, 2:11, 1:7] = True
    assert_allclose(resel_counts(mask, fwhm), 2 * box)
    mask[4, 5, 3] = False  # a hollow adds one to the Euler characteristic, and a tunnel takes one
    assert resel_counts(mask, fwhm)[0] == 3
    mask[4, 5] = False
    assert resel_counts(mask, fwhm)[0] == 1


@pytest.mark.parametrize("n_images", [12, 150])
def test_the_smoothness_is_that_of_the_kernel_whatever_each_voxels_variance(n_images):
    rng = np.random.default_rng(0)
    shape, fwhm = (40, 40, 30), np.array([4.0, 6, 5])
    white = rng.standard_normal((n_images, *shape), "f4")
    fields = ndimage.gaussian_filter(white, (0, *fwhm / FWHM_PER_SIGMA), mode="wrap")
    fields *= rng.uniform(1, 50, shape)
    fields[:, 9, 9, 9] = 0
    mask = np.zeros(shape, bool)
    mask[:-1, :-1, :-1] = True
    voxels = np.flatnonzero(mask.ravel(order="F"))
    residuals = (fields - fields.mean(axis=0)).T.reshape(-1, n_images).T[:, voxels]
    sample = ResidualSample(n_images, len(voxels))
    for part in np.array_split(rng.permutation(len(voxels)), 3):
        sample.add(part, residuals[:, part])
    estimated = smoothness_of(sample.images, voxels, shape, n_images - 1).fwhm
    assert_allclose(estimated, fwhm, rtol=0.07)


@settings(max_examples=25)
@given(st.integers(0, 999), st.floats(0.05, 0.4))
def test_clusters_across_faces_and_edges_are_scipys(seed, share):
    mask = np.random.default_rng(seed).random((5, 6, 4)) < share
    expected = ndimage.label(mask, ndimage.generate_binary_structure(3, 2))[0][mask]
    count = len(expected)
    neighbours = Neighbours(count, grid_edges(np.array(np.nonzero(mask)), FACES_AND_EDGES))
    labels = neighbours.clusters(np.ones(count), np.arange(count))
    assert np.array_equal(labels[:, None] == labels, expected[:, None] == expected)


@pytest.mark.parametrize("fwhm", [0.3, 1.0, 4.0])
def test_spms_kernel_is_a_gaussian_over_the_linearly_interpolated_image(fwhm):
    point = np.zeros(41)
    point[20] = 1
    smoothed = SpmGaussian((41, 1, 1), np.array([fwhm, 0, 0]), np.ones(3))(point)
    fine = np.linspace(-1, 1, 4001)
    gaussians = stats.norm.pdf(np.arange(-20, 21)[:, None] - fine, scale=fwhm / FWHM_PER_SIGMA)
    assert_allclose(smoothed, np.trapezoid(gaussians * (1 - np.abs(fine)), fine), atol=1e-5)
