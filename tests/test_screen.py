"""The screened search against 3dREMLfit's rule applied to the dense criterion at every point."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from support import SHARED, make_problem, needs_shared

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.criterion import Criterion
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.scan import Scanner
from nipype_reml.engine.threads import Workers, serial_blas

VOXELS = 400
PROBLEM = make_problem(lengths=(90, 75))
VOLUMES = len(PROBLEM.design)
KEPT = PROBLEM.timing["keep"]
RUN_STARTS = PROBLEM.timing["run_starts"]
TIMELINE = Timeline(VOLUMES, KEPT, np.array(RUN_STARTS))
MATRIX = PROBLEM.design[KEPT]
ONE_SLICE = np.zeros(VOXELS, int)


@pytest.fixture(autouse=True)
def one_blas_thread():
    """On such small matrices, more threads only fight with the other tests for the CPUs."""
    with serial_blas():
        yield


def arma(rng):
    shocks = rng.normal(size=(VOXELS, VOLUMES + 40))
    pairs = rng.uniform([0, -0.5], [0.9, 0.8], (VOXELS, 2))
    series = [lfilter([1, b], [1, -a], u) for (a, b), u in zip(pairs, shocks, strict=True)]
    return np.array(series)[:, 40:]


def with_unsteady_starts(rng):
    series = arma(rng)
    series[:, [1, RUN_STARTS[1]]] += 12 * rng.normal(size=(VOXELS, 2))
    return series


def with_spikes(rng):
    return arma(rng) + 15 * (rng.random((VOXELS, VOLUMES)) < 0.02)


def with_a_tone(rng):
    frequencies, sizes = rng.uniform(0, [np.pi, 8], (VOXELS, 2)).T[:, :, None]
    return arma(rng) + sizes * np.sin(frequencies * np.arange(VOLUMES))


def band_passed(rng):
    spectra = np.fft.rfft(rng.normal(size=(VOXELS, VOLUMES)))
    spectra[:, 35:] *= 0.02
    return np.fft.irfft(spectra, VOLUMES)


def negatively_correlated(rng):
    return np.diff(arma(rng), prepend=0)


def random_walk(rng):
    return arma(rng).cumsum(axis=1)


def search(design, series, slices=ONE_SLICE, level=3, jobs=1, **options):
    scanner = Scanner(design, Grid(level), **options)
    return scanner.scan(Series(series), np.arange(len(series)), slices, Workers(jobs))[0]


def dense_search(matrix, series, level=3, restricted=True):
    criteria = dense.grid_criteria(series[:, KEPT].T, matrix, KEPT, RUN_STARTS, level, restricted)
    return np.array([dense.descend(criteria, voxel, level) for voxel in range(len(series))])


@pytest.mark.parametrize(
    "noise",
    [
        arma,
        with_unsteady_starts,
        with_spikes,
        with_a_tone,
        band_passed,
        negatively_correlated,
        random_walk,
    ],
)
def test_the_screen_keeps_the_best_point_whatever_the_noise(noise):
    series = noise(np.random.default_rng(0))
    found = search(Design(MATRIX, TIMELINE), series)
    assert_allclose(found, dense_search(MATRIX, series), atol=1e-12)


@pytest.mark.parametrize(("level", "restricted"), [(3, False), (4, True)])
def test_so_it_does_for_maximum_likelihood_and_under_finer_levels(level, restricted):
    series = arma(np.random.default_rng(1))
    found = search(Design(MATRIX, TIMELINE), series, level=level, restricted=restricted)
    assert_allclose(found, dense_search(MATRIX, series, level, restricted), atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"screened": False}, {"restricted": False}])
def test_slices_whose_columns_are_unlike_those_that_the_screen_was_fitted_to(options):
    rng = np.random.default_rng(2)
    columns = rng.normal(size=(5, len(KEPT), 5))
    columns[0] = columns[0].cumsum(axis=0)
    columns[1] = np.eye(len(KEPT))[:, 20:70:10]
    columns[3] = np.cos(np.outer(KEPT, [0.1, 0.2, 0.3, 0.4, 0.5]))
    columns[4, :, 3] = 0
    columns[4, :, 4] = MATRIX[:, 5] - columns[4, :, 0]
    slices = rng.integers(5, size=VOXELS)
    series = arma(rng)
    series[:, KEPT] += 3 * columns[slices, :, 0]

    found = search(Design(MATRIX, TIMELINE, slice_columns=columns), series, slices, **options)
    restricted = options.get("restricted", True)
    for index, independent in enumerate([*columns[:4], columns[4, :, :3]]):
        matrix = np.hstack([MATRIX, independent])
        expected = dense_search(matrix, series[slices == index], restricted=restricted)
        assert_allclose(found[slices == index], expected, atol=1e-12)


def test_it_spares_most_of_the_exact_work(monkeypatch):
    scanner = Scanner(Design(MATRIX, TIMELINE), Grid())
    arguments = Series(arma(np.random.default_rng(3))), np.arange(VOXELS), ONE_SLICE, Workers(1)
    scanner.scan(*arguments)  # which fits the screen
    evaluated = []
    energies = Criterion.energies

    def counting(criterion, units, slices, requests):
        evaluated.extend(len(voxels) for _, voxels in requests)
        return energies(criterion, units, slices, requests)

    monkeypatch.setattr(Criterion, "energies", counting)
    scanner.scan(*arguments)
    assert 2 < sum(evaluated) / VOXELS < 44 / 3  # unscreened, a voxel takes about 44 points


def test_a_voxels_point_depends_on_no_other_voxel_nor_on_threads_or_memory():
    rng = np.random.default_rng(4)
    design = Design(MATRIX, TIMELINE, slice_columns=rng.normal(size=(3, len(KEPT), 2)))
    series = np.vstack([arma(rng), with_a_tone(rng), with_spikes(rng)]).astype(np.float32)
    series[5] = 1
    slices = rng.integers(3, size=len(series))
    together = search(design, series, slices)
    assert together[5].tolist() == [0, 0]
    assert_array_equal(search(design, series, slices, jobs=3, cache_bytes=1 << 18), together)
    assert_array_equal(search(design, series[::-37], slices[::-37]), together[::-37])


@needs_shared
@pytest.mark.parametrize("name", ["gw_aal", "abide_pitt", "abide_caltech", "mpi_bandpassed"])
def test_on_real_rest_data_it_agrees_with_trying_every_point(name):
    series = np.load(SHARED / "bench" / "real" / f"{name}.npy").T.astype(float, order="C")
    time = np.arange(series.shape[1])
    drift = np.cos(np.pi * np.outer(time + 0.5, np.arange(6)) / len(time))
    design = Design(np.column_stack([drift, time % 24 < 12]), Timeline.unbroken(len(time)))
    slices = np.zeros(len(series), int)
    is_same = search(design, series, slices) == search(design, series, slices, screened=False)
    assert is_same.all(axis=1).mean() >= 0.999
