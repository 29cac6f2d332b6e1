"""Tails, false discovery rates and the order of ties, each against something independent."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.stats.diagnostics import LjungBox, share_not_white
from nipype_reml.engine.stats.fdr import q_values
from nipype_reml.engine.stats.tails import Distribution, p_and_z
from nipype_reml.engine.stats.tie_order import top_ties

T_TEST = Distribution("Ttest", (50,))
TABLE_ACCURACY = 2e-4


def quicksort(items, keys):
    """The sort that `tie_order` describes, one comparison at a time."""
    if len(items) <= 10:
        return sorted(items, key=lambda item: keys[item])
    items = list(items)
    last = len(items) - 1
    middle = last // 2
    for left, right in ((0, middle), (0, last), (middle, last)):
        if keys[items[left]] > keys[items[right]]:
            items[left], items[right] = items[right], items[left]
    pivot = items[middle]
    items[middle] = items[last]
    up = 1
    down = last - 1
    while True:
        while keys[items[up]] < keys[pivot]:
            up += 1
        while keys[items[down]] > keys[pivot]:
            down -= 1
        if up >= down:
            break
        items[up], items[down] = items[down], items[up]
        up += 1
        down -= 1
    items[last] = items[up]
    return [*quicksort(items[:up], keys), pivot, *quicksort(items[up + 1 :], keys)]


def ties_after_quicksort(keys):
    order = quicksort(range(len(keys)), keys)
    assert [keys[item] for item in order] == sorted(keys)
    largest = max(keys)
    return [item for item in order if keys[item] == largest]


@given(st.lists(st.integers(0, 4), min_size=1, max_size=200))
def test_few_distinct_keys_tie_in_the_order_of_quicksort(keys):
    assert top_ties(np.array(keys, float)).tolist() == ties_after_quicksort(keys)


@pytest.mark.parametrize("tied_share", [0.05, 0.5, 1])
def test_a_map_with_a_ceiling_ties_in_the_order_of_quicksort(tied_share):
    keys = np.minimum(np.random.default_rng(0).random(2000), 1 - tied_share)
    expected = ties_after_quicksort(keys.tolist())
    assert expected != sorted(expected)  # so a stable sort would not do
    assert top_ties(keys).tolist() == expected


def p_values_with(n_nulls, n_effects):
    """Evenly spread p-values for the nulls, and small ones for the effects, in falling order."""
    nulls = (np.arange(n_nulls) + 0.5) / n_nulls
    effects = np.geomspace(1e-10, 1e-4, n_effects)
    return np.sort(np.concatenate([nulls, effects]))[::-1]


def t_values_with(p):
    """In no order, and of either sign."""
    rng = np.random.default_rng(0)
    return rng.permutation(stats.t.isf(p / 2, 50)) * rng.choice([-1, 1], len(p))


def benjamini_hochberg(p):
    return multipletests(p, method="fdr_bh")[1]


@pytest.mark.parametrize(
    ("null", "scipys"),
    [
        (Distribution("Ftest", (3, 40)), stats.f(3, 40)),
        (Distribution("Beta", (1.5, 20)), stats.beta(1.5, 20)),
        (Distribution("Chisq", (12,)), stats.chi2(12)),
    ],
)
def test_q_of_a_small_map_is_benjamini_hochberg(null, scipys):
    rng = np.random.default_rng(0)
    p = np.sort(rng.random(200) ** 3)[::-1]
    magnitudes, q = q_values(rng.permutation(scipys.isf(p)), null)
    assert_allclose(magnitudes, scipys.isf(p))
    assert_allclose(q, benjamini_hochberg(p), rtol=TABLE_ACCURACY)


@pytest.mark.parametrize(
    ("n_nulls", "n_effects", "factor"),
    [
        (1800, 200, 0.9),
        (1400, 600, 0.7),
        (1100, 900, 0.55),
        (800, 1200, 0.25 + 0.4**2),  # a share under one half is moved up
        (400, 1600, 0.25 + 0.2**2),
        (200, 33, 200 / 233),
        (200, 32, 1),  # too few tests for an estimate
        (180, 1820, 1),  # too few nulls
    ],
)
def test_q_is_scaled_by_the_share_of_true_nulls(n_nulls, n_effects, factor):
    p = p_values_with(n_nulls, n_effects)
    _, q = q_values(t_values_with(p), T_TEST)
    assert_allclose(q, factor * benjamini_hochberg(p), rtol=TABLE_ACCURACY)


@pytest.mark.parametrize(("n_detected", "factor"), [(1, 1), (2, 0.8)])
def test_q_is_scaled_only_if_two_tests_are_detected(n_detected, factor):
    weak_effects = np.linspace(0.06, 0.09, 400 - n_detected)
    p = np.sort(np.concatenate([p_values_with(1600, n_detected), weak_effects]))[::-1]
    assert np.count_nonzero(benjamini_hochberg(p) <= 0.15) == n_detected
    _, q = q_values(t_values_with(p), T_TEST)
    assert_allclose(q, factor * benjamini_hochberg(p), rtol=TABLE_ACCURACY)


def test_empty_voxels_are_not_tests_and_p_has_a_floor():
    p = p_values_with(80, 20)
    values = np.concatenate([t_values_with(p), [0, 1e-6, np.nan, np.inf, 1000]])
    _, q = q_values(values, T_TEST)
    assert_allclose(q, benjamini_hochberg(np.append(p, 1e-15)), rtol=TABLE_ACCURACY)


def test_p_and_z_of_f_are_scipys():
    f = np.array([0.01, 1, 4, 60])
    p, z = p_and_z(f, Distribution("Ftest", (3, 40)))
    assert_allclose(p, stats.f.sf(f, 3, 40))
    assert_allclose(z, stats.norm.isf(stats.f.sf(f, 3, 40)))


def test_z_of_f_is_accurate_where_p_underflows():
    f = np.array([0, 10, 3e3, 1e5, 1e12])
    _, z = p_and_z(f, Distribution("Ftest", (2, 2000)))
    assert np.isfinite(z).all()
    log_p = -1000 * np.log1p(f / 1000)  # the closed form for two numerator degrees of freedom
    assert_allclose(special.log_ndtr(-z), log_p, rtol=1e-9, atol=1e-200)


def test_fdr_curves_do_not_import_scipy():
    code = (
        "import sys, numpy\n"
        "from nipype_reml.engine.stats.fdr import fdr_curve\n"
        "from nipype_reml.engine.stats.tails import Distribution\n"
        "assert fdr_curve(numpy.linspace(0, 20, 500), Distribution('Ttest', (50,))) is not None\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_whiteness_test_cuts_where_the_noncentral_chi_square_does():
    rng = np.random.default_rng(0)
    drift = np.cos(np.pi * np.outer(np.arange(200) + 0.5, np.arange(40)) / 200)
    design = Design(drift, Timeline.unbroken(200))
    test = LjungBox(design.timeline, 40)
    excess = test.expected_excess(design.bases[0])
    assert excess > 0.4 * test.dof
    cut = stats.ncx2.isf(0.001, test.dof, excess)
    statistics = rng.permutation(np.repeat([0.985 * cut, 1.015 * cut], [30, 10]))
    assert share_not_white(design, statistics) == 0.25
