"""The permutation engine, against plain loops over all relabellings, scipy.ndimage and nilearn."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage, optimize, stats
from support import needs_tfce

from nipype_reml.engine.group import family_wise
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.family_wise import Clustering, family_wise_p, permutation_test
from nipype_reml.engine.group.relabelled import FLIPS, SHUFFLES, Hypothesis
from nipype_reml.engine.group.relabellings import shuffles, sign_flips
from nipype_reml.engine.spatial.neighbours import Neighbours, grid_edges
from nipype_reml.engine.threads import Workers
from nipype_reml.io.spool import ArrayCache

SHAPE = (5, 4, 3)
GRID = Neighbours(60, grid_edges(np.indices(SHAPE).reshape(3, -1)))
CLUSTER_P = 0.1


def study(n, seed=0, height=1.5):
    """Smooth effects, which are raised in one corner."""
    rng = np.random.default_rng(seed)
    variances = rng.lognormal(-1, 1, (n, 60))
    noise = ndimage.gaussian_filter(rng.normal(size=(n, *SHAPE)), (0, 0.7, 0.7, 0.7))
    noise[:, :2, :2] += height * noise.std()
    return noise.reshape(n, -1) / noise.std() * np.sqrt(variances + 1), variances


def permuted(y, v, x, rows, method, owners=None, most=10_000, jobs=1, tfce=None, **more):
    design = GroupDesign(np.array(x, float), owners, min_coverage=0)
    hypothesis = Hypothesis(design, design.in_basis(np.array(rows, float)), method)
    blocks = [(y[:, part], None if v is None else v[:, part]) for part in np.s_[:25, 25:]]
    clustering = Clustering(GRID, CLUSTER_P, tfce)
    return permutation_test(hypothesis, blocks, most, clustering, Workers(jobs), **more)


def p_of(test):
    return family_wise_p(test, [[test]])


def measures(heights, threshold):
    """Each in every voxel, by scipy.ndimage."""
    volume = heights.reshape(SHAPE)
    size, mass = np.zeros((2, *SHAPE))
    for sign in (1, -1):
        labels, count = ndimage.label(sign * volume > threshold)
        for cluster in (labels == number + 1 for number in range(count)):
            size[cluster] = cluster.sum()
            mass[cluster] = (np.abs(volume[cluster]) - threshold).sum()
    return {"voxel": np.abs(heights), "size": size.ravel(), "mass": mass.ravel()}


def looped_p(observed, others, threshold):
    """``others`` are the maps of all the relabellings but the study's own.

    Each p has two rows: without and with the maxima that single precision may take for ties.
    """
    null = [measures(heights, threshold) for heights in others]
    p = {}
    for name, values in measures(observed, threshold).items():
        maxima = np.array([own[name].max() for own in null])
        reached = maxima[:, None, None] >= np.outer([1 - 1e-9, 1 - 1e-4], values)
        p[name] = (1 + reached.sum(axis=0)) / (1 + len(null))
    return p


def assert_same_p(found, *by_scheme):
    assert min(p["mass"].min() for p in by_scheme) < 0.3  # there is something to get wrong
    for name in by_scheme[0]:
        bounds = np.atleast_2d(np.max([p[name] for p in by_scheme], axis=0))
        assert_allclose(found[name], found[name].clip(bounds[0], bounds[-1]), err_msg=name)


def all_signs(n):
    """But for all + and all −."""
    return [np.array(signs) for signs in itertools.product([1, -1], repeat=n)][1:-1]


def half_of_the_signs(n):
    return [signs for signs in all_signs(n) if signs[0] == 1]


def null_weights(y, v, nuisance):
    """By a search of the restricted likelihood in each voxel."""

    def criterion(tau2, y, v):
        roots = 1 / np.sqrt(v + tau2)
        x = nuisance * roots[:, None]
        residuals = roots * y - x @ np.linalg.lstsq(x, roots * y)[0]
        return residuals @ residuals - 2 * np.log(roots).sum() + np.linalg.slogdet(x.T @ x)[1]

    def best(*voxel):
        grid = np.append(0, np.geomspace(1e-4, 1e3, 60))
        k = np.argmin([criterion(tau2, *voxel) for tau2 in grid])
        bounds = grid[max(k - 1, 0)], grid[k + 1]
        return optimize.minimize_scalar(criterion, None, bounds, voxel, options={"xatol": 1e-9}).x

    return 1 / (v + [best(*voxel) for voxel in zip(y.T, v.T, strict=True)])


def fitted(x, y):
    """Of stacks of matrices, one for each voxel."""
    return x @ np.linalg.pinv(x, 1e-9) @ y


class Whitened:
    """Weighted least squares in each voxel, with other regressors or signs each time."""

    def __init__(self, y, weights, nuisance):
        self.roots = np.sqrt(weights).T[:, :, None]
        self.nuisance = self.roots * nuisance
        self.residuals = self.without_nuisance(self.roots * y.T[:, :, None])

    def without_nuisance(self, columns):
        return columns - fitted(self.nuisance, columns)

    def heights(self, tested, factors=1):
        """t, or the root of F, of the residuals times the ``factors``."""
        y = self.without_nuisance(factors * self.residuals)
        n, n_rows = tested.shape[1:]
        full = np.concatenate([self.nuisance, tested], axis=2)
        left = ((y - fitted(full, y)) ** 2).sum(axis=(1, 2))
        explained = (y**2).sum(axis=(1, 2)) - left
        root_f = np.sqrt(explained.clip(0) / n_rows / (left / (n - full.shape[2])))
        return root_f * (np.sign(tested.mT @ y)[:, 0, 0] if n_rows == 1 else 1)


def test_a_mean_by_least_squares_is_the_loop_over_all_sign_flips():
    y, _ = study(7)
    test = permuted(y, None, np.ones((7, 1)), [[1]], "ols")
    t = stats.ttest_1samp(y, 0).statistic
    threshold = stats.t.isf(CLUSTER_P / 2, 6)
    others = [stats.ttest_1samp(s[:, None] * y, 0).statistic for s in half_of_the_signs(7)]
    assert_allclose([*test.heights, test.threshold], [*t, threshold])
    assert_same_p(p_of(test), looped_p(t, others, threshold))
    for name in ("size", "mass"):
        assert_allclose(test.observed[name], measures(t, threshold)[name], atol=1e-3)


@pytest.mark.parametrize("method", ["mixed", "robust"])
def test_a_weighted_mean_has_its_variance_between_subjects_from_the_null(method):
    y, v = study(7)
    weighted = y * null_weights(y, v, np.zeros((7, 0)))
    t = stats.ttest_1samp(weighted, 0).statistic
    others = [stats.ttest_1samp(s[:, None] * weighted, 0).statistic for s in half_of_the_signs(7)]
    test = permuted(y, v, np.ones((7, 1)), [[1]], method)
    assert_allclose(test.heights, t, rtol=1e-4)
    assert_same_p(p_of(test), looped_p(t, others, stats.t.isf(CLUSTER_P / 2, 6)))


AGE = [3.0, -1, 0, 5, -4, -2]
DESIGNS = {
    "two groups": (np.repeat(np.eye(2), [3, 5], axis=0), [[1, -1]]),
    "balanced groups": (np.repeat(np.eye(2), 4, axis=0), [[-1, 1]]),
    "three groups": (np.repeat(np.eye(3), [2, 2, 3], axis=0), [[1, -1, 0], [0, 2, -2], [1, 0, -1]]),
    "a slope beside groups": (
        np.column_stack([np.repeat(np.eye(2), 3, axis=0), AGE]),
        [[0, 0, 1]],
    ),
    "a mean beside a slope": (np.column_stack([np.ones(6), AGE]), [[1, 0]]),
    "all columns": (np.column_stack([np.ones(6), AGE]), np.eye(2)),
}


@pytest.mark.parametrize("method", ["ols", "robust", "fixed"])
@pytest.mark.parametrize("name", DESIGNS)
def test_any_design_is_the_loop_over_all_relabellings(name, method):
    x, rows = DESIGNS[name]
    n = len(x)
    y, v = study(n, height=0)
    signal = x @ np.linalg.pinv(rows)[:, :1]
    y[:, :6] += 4 * signal / np.abs(signal).max()
    nuisance = x @ linalg.null_space(np.array(rows))
    tested = np.linalg.pinv(x).T @ np.array(rows)[:2].T
    weights = {"ols": np.ones(y.shape), "fixed": 1 / v}.get(method)
    data = Whitened(y, null_weights(y, v, nuisance) if weights is None else weights, nuisance)
    observed = data.heights(data.roots * tested)
    n_rows, dof = tested.shape[1], n - x.shape[1]
    threshold = stats.f.isf(CLUSTER_P, n_rows, dof) ** 0.5

    scale = 1
    if nuisance.size:
        leverages = np.einsum("vii->vi", fitted(data.roots * x, np.eye(n)))
        scale = 1 / np.sqrt(1 - leverages.clip(max=0.75))[:, :, None]
    by_scheme = [
        [data.heights(data.roots * tested, s[:, None] * scale) for s in half_of_the_signs(n)]
    ]
    if "groups" in name:
        own = tuple(map(tuple, tested.round(12)))
        orders = set(itertools.permutations(own)) - {own}
        by_scheme.append([data.heights(data.roots * np.array(order)) for order in orders])

    test = permuted(y, v, x, rows, method)
    assert_allclose(test.heights, observed, rtol=1e-4, atol=1e-5)
    for null, maps in zip(test.null.values(), by_scheme, strict=True):
        largest = np.sort(np.abs(maps).max(axis=1))
        r = np.sqrt(1 - 1 / (1 + n_rows * largest**2 / dof))
        assert_allclose(np.sort(null.largest["voxel"]), r, atol=2e-4)
    assert_same_p(p_of(test), *(looped_p(observed, maps, threshold) for maps in by_scheme))


@pytest.mark.parametrize("with_dummies", [False, True])
def test_pairs_are_flipped_by_whole_subjects(with_dummies):
    differences, _ = study(7)
    levels = 5 * study(7, seed=1)[0]
    x = np.repeat(np.eye(2), 7, axis=0)
    if with_dummies:
        x = np.hstack([x, np.tile(np.eye(7), (2, 1))])
    rows = [[1, -1] + [0] * (x.shape[1] - 2)]
    y = np.vstack([levels + differences, levels])
    test = permuted(y, None, x, rows, "ols", [*"abcdefg"] * 2)
    plain = permuted(differences, None, np.ones((7, 1)), [[1]], "ols")
    assert_allclose(test.heights, stats.ttest_rel(y[:7], y[7:]).statistic)
    assert_same_p(p_of(test), p_of(plain))


def test_groups_with_several_estimates_each_are_tested_by_their_subjects_means():
    owners = np.array([0, 1, 1, 2, 2, 2, 3, 4, 4, 5, 6, 6, 7])
    x = np.repeat(np.eye(2), [3, 5], axis=0)
    y = study(13, seed=2)[0] + 5 * x[owners, :1] * (np.arange(60) < 6)
    means = np.array([y[owners == subject].mean(axis=0) for subject in range(8)])
    test = permuted(y, None, x[owners], [[1, -1]], "ols", owners.tolist())
    assert_allclose(test.heights, stats.ttest_ind(means[:3], means[3:]).statistic)
    assert list(test.null) == [FLIPS, SHUFFLES]
    assert_same_p(p_of(test), p_of(permuted(means, None, x, [[1, -1]], "ols")))


def test_a_voxel_that_lacks_subjects_is_tested_on_the_scale_of_the_others():
    y, _ = study(9)
    y[:3, ::4] = np.nan
    y[5, 1::4] = np.nan
    dof = np.isfinite(y).sum(axis=0) - 1

    def t_of(values):
        return np.nanmean(values, axis=0) / np.nanstd(values, axis=0, ddof=1) * np.sqrt(dof + 1)

    def heights(values):
        t = t_of(values)
        return np.sign(t) * np.sqrt(8 * ((1 + t**2 / dof) ** ((dof - 0.5) / 7.5) - 1))

    test = permuted(y, None, np.ones((9, 1)), [[1]], "ols")
    as_improbable = stats.t.isf(stats.t.sf(t_of(y), dof), 8)
    assert_allclose(test.heights, as_improbable, rtol=0.015)
    others = [heights(signs[:, None] * y) for signs in half_of_the_signs(9)]
    assert_same_p(p_of(test), looped_p(heights(y), others, stats.t.isf(CLUSTER_P / 2, 8)))


def test_shuffles_with_gaps_fit_those_who_are_there():
    y, _ = study(8)
    y[0, ::2] = y[7, ::3] = np.nan
    x = np.repeat(np.eye(2), [3, 5], axis=0)
    dof = np.isfinite(y).sum(axis=0) - 2

    def largest_r(first):
        groups = y[list(first)], np.delete(y, first, axis=0)
        means, counts = zip(
            *((np.nanmean(g, 0), np.isfinite(g).sum(0)) for g in groups), strict=True
        )
        explained = (means[0] - means[1]) ** 2 / (1 / counts[0] + 1 / counts[1])
        r2 = explained / (np.nanvar(y, axis=0) * (dof + 2))
        return np.sqrt(1 - (1 - r2) ** ((dof - 0.5) / 5.5)).max()

    expected = [largest_r(first) for first in itertools.combinations(range(8), 3)][1:]
    found = permuted(y, None, x, [[1, -1]], "ols").null[SHUFFLES].largest["voxel"]
    assert_allclose(np.sort(found), np.sort(expected), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Data array used to create")
def test_sizes_masses_and_p_are_nilearns():
    import nibabel
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    y, _ = study(7)
    mask = nibabel.Nifti1Image(np.pad(np.ones(SHAPE, "u1"), 1), np.eye(4))
    masker = NiftiMasker(mask).fit()
    theirs = permuted_ols(
        np.ones((7, 1)), y, n_perm=1500, random_state=0, masker=masker, threshold=CLUSTER_P
    )
    test = permuted(y, None, np.ones((7, 1)), [[1]], "ols")
    assert_allclose(test.heights, theirs["t"][0])
    for name, key in (("voxel", "t"), ("size", "size"), ("mass", "mass")):
        assert_allclose(p_of(test)[name], 10 ** -theirs[f"logp_max_{key}"][0], atol=0.035)
    for name in ("size", "mass"):
        assert_allclose(test.observed[name], theirs[name][0], atol=1e-3)
        # Its 1,500 draws have met every one of the 64 flips.
        ours = np.append(test.null[FLIPS].largest[name], test.observed[name].max())
        gaps = np.abs(theirs[f"h0_max_{name}"][0][:, None] - ours)
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-3


def summed_tfce(heights):
    """Between one height and the next the clusters stay, so the integral is a sum."""
    levels = np.sort(np.append(0, np.abs(heights)))
    steps = itertools.pairwise(levels)
    return sum(
        measures(heights, low)["size"] ** 0.5 * (high**3 - low**3) / 3 for low, high in steps
    )


@needs_tfce
def test_tfce_is_its_integral():
    y, _ = study(5)
    test = permuted(y, None, np.ones((5, 1)), [[1]], "ols", tfce=0.5)
    signs = [np.ones(5), *half_of_the_signs(5)]
    maps = np.array([summed_tfce(stats.ttest_1samp(s[:, None] * y, 0).statistic) for s in signs])
    assert_allclose(test.observed["tfce"], maps[0], rtol=1e-3)
    assert_allclose(p_of(test)["tfce"], (maps.max(axis=1)[:, None] >= maps[0]).mean(axis=0))


def test_hemispheres_share_their_maxima_if_they_share_their_relabellings():
    ys = [study(7, seed)[0] for seed in (0, 1)]
    left, right = (permuted(y, None, np.ones((7, 1)), [[1]], "ols") for y in ys)
    signs = np.array([np.ones(7), *half_of_the_signs(7)])[:, :, None]
    t = [np.abs(stats.ttest_1samp(signs * y, 0, axis=1).statistic) for y in ys]
    reached = [own.max(axis=1)[:, None] >= t[0][0] for own in t]
    together = family_wise_p(left, [[left, right]])["voxel"]
    assert_allclose(together, (reached[0] | reached[1]).mean(axis=0))
    added = family_wise_p(left, [[left], [right]])["voxel"]
    reached[1][0] = True  # the study's own labelling always counts
    assert_allclose(added, np.mean(reached, axis=1).sum(axis=0).clip(max=1))


@needs_tfce
def test_threads_rounds_and_the_disk_change_nothing(monkeypatch):
    y, v = study(20)
    y[:4, ::5] = np.nan
    x = np.column_stack([np.repeat(np.eye(2), 10, axis=0), np.arange(20) % 7])

    def maxima(**more):
        test = permuted(y, v, x, [[1, -1, 0]], "robust", most=150, tfce=0.5, **more)
        return [values for null in test.null.values() for values in null.largest.values()]

    expected = maxima()
    monkeypatch.setattr(family_wise, "_IN_A_ROUND", 40 * 60)
    monkeypatch.setattr(family_wise, "_MEASURED_AT_ONCE", 6 * 60)
    in_rounds = maxima()
    assert_allclose(in_rounds, expected, rtol=1e-4)
    assert_array_equal(maxima(jobs=3, keep=ArrayCache(5000).keep), in_rounds)


@needs_tfce
def test_voxels_without_spread_or_subjects_count_for_nothing():
    y, v = study(8)
    x = np.repeat(np.eye(2), 4, axis=0)
    v[:, :25] = 0  # a whole block
    y[:, 30] = 0.7
    y[:4, 31] = np.nan
    test = permuted(y, v, x, [[1, -1]], "robust", tfce=0.5)
    assert not test.heights[[*range(25), 30, 31]].any()
    v[:, 30:32] = 0
    without = permuted(y, v, x, [[1, -1]], "robust", tfce=0.5)
    assert_array_equal(list(p_of(test).values()), list(p_of(without).values()))


@needs_tfce
def test_a_huge_effect_gets_the_least_p_that_there_is():
    """Its mirror image ties with it, where r is within rounding of 1."""
    y = study(8)[0] + 1e4 * (np.arange(8)[:, None] < 4)
    test = permuted(y, None, np.repeat(np.eye(2), 4, axis=0), [[1, -1]], "ols", tfce=0.5)
    for name in ("voxel", "tfce"):
        assert_allclose(p_of(test)[name].min(), 2 / 70)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 2), min_size=2, max_size=7).filter(lambda own: len(set(own)) > 1))
def test_every_other_relabelling_comes_once(labels):
    every = shuffles(np.array(labels, float)[:, None], 5040)
    found = sorted(tuple(order.ravel()) for order in every.rows)
    assert found == sorted(set(itertools.permutations(labels)) - {tuple(labels)})
    assert (every.total, every.is_complete) == (len(found), True)
    flips = sign_flips(len(labels), 63)
    assert_array_equal(list(flips.rows), half_of_the_signs(len(labels)))


def test_drawn_relabellings_are_even_and_keep_each_row_whole():
    regressors = np.array([[0.0, 10], [1, 11], [2, 12], [3, 13], [4, 14], [5, 15], [6, 16]])
    drawn = np.array(list(shuffles(regressors, 2000).rows))
    assert_array_equal(drawn[..., 1] - drawn[..., 0], 10)
    assert_allclose(drawn[..., 0].mean(axis=0), 3, atol=0.15)
    assert_allclose(np.mean(list(sign_flips(20, 2000).rows), axis=0), 0, atol=0.08)


@pytest.mark.parametrize("trouble", ["skew", "unequal variances"])
def test_the_larger_p_holds_where_one_scheme_fails(trouble):
    rng = np.random.default_rng(0)
    design = GroupDesign(np.repeat(np.eye(2), [6, 30], axis=0))
    hypothesis = Hypothesis(design, design.in_basis(np.array([[1.0, -1]])), "ols")
    found = []
    for _ in range(200):
        y = rng.lognormal(size=(36, 500))
        if trouble != "skew":
            y = rng.normal(size=y.shape) * np.repeat([2, 1], [6, 30])[:, None]
        test = permutation_test(hypothesis, [(y, None)], 19, None, Workers(1))
        failing = test.null[FLIPS if trouble == "skew" else SHUFFLES].largest["voxel"]
        found.append(
            [p_of(test)["voxel"].min() <= 0.05, test.observed["voxel"].max() > failing.max()]
        )
    both, alone = np.mean(found, axis=0)
    assert both < 0.09 < 0.13 < alone


def test_equal_groups_of_unequal_variance_hold_their_family_wise_error():
    """Flipping the regressor, and not the residuals, gives 11% here."""
    rng = np.random.default_rng(0)
    design = GroupDesign(np.repeat(np.eye(2), 10, axis=0))
    hypothesis = Hypothesis(design, design.in_basis(np.array([[1.0, -1]])), "ols")
    found = []
    for _ in range(600):
        y = rng.normal(size=(20, 400)) * np.repeat([2, 1], 10)[:, None]
        test = permutation_test(hypothesis, [(y, None)], 19, None, Workers(1))
        found.append(p_of(test)["voxel"].min() <= 0.05)
    assert 0.02 < np.mean(found) < 0.065


def test_flips_of_repeats_fit_the_null_model_again():
    """Two groups in two conditions, of which some are missing: the interaction."""
    owners = np.array([0, 0, 1, 1, 2, 3, 3, 4, 4, 5, 6, 6])
    x = np.eye(4)[2 * (owners > 2) + np.array([0, 1, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1])]
    rows = np.array([[1.0, -1, -1, 1]])
    y = study(12)[0] + study(7, seed=1)[0][owners]
    roots = 1 / np.sqrt(np.bincount(owners)[owners])[:, None]
    nuisance = roots * x @ linalg.null_space(rows)
    tested = np.linalg.pinv(roots * x).T @ rows.T
    along = tested * np.eye(7)[owners]
    along /= np.linalg.norm(along, axis=0)
    leverages = np.diag(along.T @ fitted(roots * x, along))

    def r(values):
        left = values - fitted(nuisance, values)
        return (tested.T @ left)[0] / linalg.norm(tested) / linalg.norm(along.T @ left, axis=0)

    residuals = roots * y - fitted(nuisance, roots * y)
    scale = 1 / np.sqrt(1 - leverages)
    expected = [
        np.abs(r((s * scale)[owners, None] * residuals)).max() for s in half_of_the_signs(7)
    ]
    test = permuted(y, None, x, rows, "ols", owners.tolist())
    assert_allclose(test.observed["voxel"], np.abs(r(residuals)), rtol=1e-5)
    assert_allclose(test.null[FLIPS].largest["voxel"], expected, rtol=1e-4)


def relabelled(design, rows, y, v=None, method="robust", tail=0):
    hypothesis = Hypothesis(design, design.in_basis(np.array(rows, float)), method, tail)
    return permutation_test(hypothesis, [(y, v)], 10_000, Clustering(GRID, CLUSTER_P), Workers(1))


@pytest.mark.parametrize("tail", [1, -1])
def test_a_one_sided_test_is_the_loop_over_both_halves_of_the_sign_flips(tail):
    y = tail * study(7)[0]
    test = relabelled(GroupDesign(np.ones((7, 1))), [[1]], y, method="ols", tail=tail)

    def in_tail(signs):
        return (tail * stats.ttest_1samp(signs[:, None] * y, 0).statistic).clip(min=0)

    others = [in_tail(signs) for signs in [*all_signs(7), -np.ones(7)]]
    threshold = stats.t.isf(CLUSTER_P, 6)
    assert test.threshold == pytest.approx(threshold)
    assert_same_p(p_of(test), looped_p(in_tail(np.ones(7)), others, threshold))
    assert_allclose(test.heights, stats.ttest_1samp(y, 0).statistic)


@pytest.mark.parametrize("method", ["ols", "robust"])
def test_twins_are_flipped_and_shuffled_as_whole_pairs(method):
    pairs = np.arange(16) % 8
    x = np.repeat(np.eye(2), [3, 5], axis=0)
    y = study(16, seed=2)[0] + 5 * x[pairs, :1] * (np.arange(60) < 6)
    test = relabelled(GroupDesign(x[pairs], blocks=pairs), [[1, -1]], y, np.ones(y.shape), method)
    means = (y[:8] + y[8:]) / 2
    assert_allclose(test.heights, stats.ttest_ind(means[:3], means[3:]).statistic)
    assert [null.n_relabellings for null in test.null.values()] == [2**7, 56]
    assert_same_p(p_of(test), p_of(permuted(means, None, x, [[1, -1]], "ols")))


def test_a_change_is_permuted_within_subjects_whoever_drops_out():
    """Three subjects of a far higher level have only the first visit."""
    differences, levels = study(7)[0], study(10, seed=1)[0] + 20 * (np.arange(10) > 6)[:, None]
    y = np.vstack([levels, levels[:7] + differences])
    design = GroupDesign(np.repeat(np.eye(2), [10, 7], axis=0), [*range(10), *range(7)])
    test = relabelled(design, [[-1, 1]], y, np.ones(y.shape))
    assert_allclose(test.heights, stats.ttest_1samp(differences, 0).statistic)
    plain = p_of(permuted(differences, None, np.ones((7, 1)), [[1]], "ols"))
    assert_allclose(p_of(test)["voxel"], plain["voxel"], atol=1e-9)


def test_the_rows_of_an_f_contrast_are_permuted_by_hotellings_test():
    first, second = study(8)[0], study(8, seed=1)[0]
    rows = np.stack([first, 30 * first + 10 * second], axis=2)

    def root_of_f(signs):
        values = (signs[:, None, None] * rows).swapaxes(0, 1)
        t2 = [8 * own.mean(0) @ np.linalg.solve(np.cov(own.T), own.mean(0)) for own in values]
        return np.sqrt(np.array(t2) * 6 / (2 * 7))

    design = GroupDesign(np.ones((8, 1)), n_outcomes=2)
    test = relabelled(design, [[1]], rows.reshape(8, -1), method="ols")
    assert_allclose(test.heights, root_of_f(np.ones(8)), rtol=1e-6)
    others = [root_of_f(signs) for signs in half_of_the_signs(8)]
    threshold = stats.f.isf(CLUSTER_P, 2, 6) ** 0.5
    assert_same_p(p_of(test), looped_p(test.heights, others, threshold))


def test_rows_between_three_groups_are_permuted_by_pillais_trace():
    from statsmodels.multivariate.manova import MANOVA

    rows = np.stack([study(12, seed)[0] for seed in range(2)], axis=2) @ [[1, 5], [0, 2]]
    x, contrast = np.repeat(np.eye(3), 4, axis=0), np.array([[1.0, -1, 0], [1, 0, -1]])
    test = relabelled(GroupDesign(x, n_outcomes=2), contrast, rows.reshape(12, -1), method="ols")
    for voxel in range(3):
        table = MANOVA(rows[:, voxel], x).mv_test([("groups", contrast)])["groups"]["stat"]
        assert test.heights[voxel] ** 2 == pytest.approx(table.loc["Pillai's trace", "F Value"])
