"""Operators, tails, FDR, filters and the simulator, each against something independent."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.arima_process import arma_acf
from support import ROOT, values

from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import as_tile
from nipype_reml.engine.spatial.automask import automask
from nipype_reml.engine.spatial.median import median_filter
from nipype_reml.engine.spatial.smoothing import MaskedGaussian
from nipype_reml.engine.stats.fdr import fdr_curve, q_values
from nipype_reml.engine.stats.tails import Distribution, f_tail
from nipype_reml.engine.threads import default_jobs
from nipype_reml.simulate import arma_noise, simulate_example


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1), st.integers(0, 99))
def test_an_operator_is_its_matrix(rows, columns, density, seed):
    rng = np.random.default_rng(seed)
    matrix = (
        rng.normal(size=(rows, columns))
        * (rng.random(columns) < density)
        * (rng.random((rows, 1)) < 0.8)
    )
    tile = as_tile(rng.normal(size=(columns, 70)))
    product, energy = multiplier(matrix).with_energy(tile)
    assert_allclose(product, matrix @ tile, atol=1e-12)
    assert_allclose(energy, (product**2).sum(axis=0))


@pytest.mark.parametrize("top", [1, 2, 7, 300])
@pytest.mark.parametrize("bottom", [1, 3, 28.5, 400, 1e5])
def test_tails_are_scipys(top, bottom):
    p = np.concatenate([np.logspace(-15, -1, 30), np.linspace(0.1, 0.9999, 30)])
    f = stats.f.isf(p, top, bottom)
    f = f[stats.f.sf(f, top, bottom) > p / 2]  # SciPy's inverse can miss by far in the tail
    assert_allclose(f_tail(f, top, bottom), stats.f.sf(f, top, bottom), rtol=2e-4)


def test_each_distribution_has_its_tail():
    x = np.linspace(0.01, 0.6, 20)
    assert_allclose(Distribution("Ttest", (40,)).tail(9 * x), 2 * stats.t.sf(9 * x, 40), rtol=2e-4)
    assert_allclose(Distribution("Beta", (1.5, 20)).tail(x), stats.beta.sf(x, 1.5, 20), rtol=2e-4)
    assert_allclose(Distribution("Chisq", (12,)).tail(80 * x), stats.chi2.sf(80 * x, 12), rtol=2e-4)


def test_q_is_benjamini_hochberg_and_the_curve_follows_it():
    t = np.random.default_rng(0).standard_t(50, 200) + 3 * (np.arange(200) < 40)
    t[0], null = 9, Distribution("Ttest", (50,))
    magnitudes, q = q_values(t, null)
    expected = stats.false_discovery_control(2 * stats.t.sf(magnitudes, 50))
    assert_allclose(q, expected, rtol=2e-4)
    start, step, *curve = fdr_curve(t, null)
    at_points = np.interp(
        start + step * np.arange(len(curve)), magnitudes, stats.norm.isf(expected / 2)
    )
    assert_allclose(curve, at_points, atol=1e-3)
    assert fdr_curve(t[:10], null) is None


@pytest.mark.parametrize("radius", [0.1, 3.1, 5, -1.5, 1e9])
def test_median_filter_by_brute_force(radius):
    rng, size = np.random.default_rng(0), np.array([2.0, 3, 3.5])
    volume, mask = rng.random((5, 4, 3)), rng.random((5, 4, 3)) < 0.7
    places = np.argwhere(mask) * (size if radius > 0 else 1)
    reach = max(radius, 2.02) if radius > 0 else -radius
    expected = [
        np.median(volume[mask][np.linalg.norm(places - p, axis=1) <= reach]) for p in places
    ]
    filtered = median_filter(volume, mask, radius, size)
    assert_allclose(filtered[mask], expected, rtol=1e-6)
    assert not filtered[~mask].any()


def test_automask_keeps_the_head_fills_holes_and_drops_specks():
    radius = np.linalg.norm(np.indices((30, 30, 30)) - 14.5, axis=0)
    image = np.where(radius < 11, 1000.0, 10.0) * np.random.default_rng(0).uniform(
        0.9, 1.1, radius.shape
    )
    image[radius < 3], image[1, 1, 1] = 10, 1000
    assert_array_equal(automask(image), radius < 11)


def test_simulated_noise_is_stationary_arma():
    noise = arma_noise(6, np.full(200_000, 0.7), -0.3, 0)
    assert_allclose((noise[0] * noise).mean(axis=1), arma_acf([1, -0.7], [1, -0.3], 6), atol=0.01)
    assert_allclose(noise.var(axis=1), 1, atol=0.015)


def test_the_shipped_example_is_the_simulators(tmp_path):
    written = simulate_example().write(tmp_path)
    for name in ("bold", "mask", "active"):
        assert_array_equal(values(written[name]), values(ROOT / "data" / written[name].name))
    assert_allclose(
        np.loadtxt(written["matrix"]), np.loadtxt(ROOT / "data" / "design.xmat.1D"), atol=1e-12
    )
    assert sum(path.stat().st_size for path in (ROOT / "data").iterdir()) < 1e6


def test_default_jobs(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert default_jobs() == 5
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {1, 4, 6}, raising=False)
    assert default_jobs() == 3


def test_automask_follows_a_bias_field_as_far_as_afni_does():
    diagonal = np.indices((24, 24, 24)).sum(axis=0)
    image = np.interp(diagonal, [0, 25, 45, 69], [150, 250, 900, 1000])
    image *= np.random.default_rng(0).uniform(0.95, 1.05, image.shape)
    assert automask(image).sum() == 13143  # the voxels that `3dREMLfit -automask` fitted


def test_a_smoothed_point_falls_to_half_at_half_the_fwhm():
    point = np.zeros((41, 41, 41))
    point[20, 20, 20] = 1
    blurred = MaskedGaussian(np.ones(point.shape, bool), 12.0, np.array([2.0, 3, 6]))(point)
    six_mm_away = [blurred[23, 20, 20], blurred[20, 22, 20], blurred[20, 20, 21]]
    assert_allclose(six_mm_away, blurred[20, 20, 20] / 2, rtol=1e-5)
