"""The method robust, against clubSandwich's recorded output and the classical tests."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_reml import fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import estimate_group

RECORDED = json.loads((Path(__file__).parent / "recorded/group/clubsandwich.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_the_tests_are_clubsandwichs(name):
    case = {key: np.array(value) for key, value in RECORDED[name].items()}
    y, v, x, rows = (case[key] for key in ("effects", "variances", "design", "contrast"))
    if name == "repeats":
        design = GroupDesign(x, case["subjects"].tolist())
        test = estimate_group(design, y, v, "ols").test(design.in_basis(rows))
    else:
        test = fit_group(y, v, x, method="robust").test(rows)
    ours = np.vstack([test.effect, test.se, test.t_dof, test.f, test.dof[1], test.f_p]).T
    assert_allclose(ours, case["results"], rtol=2e-5, atol=1e-7)


def study(n=12, n_voxels=30, seed=0):
    rng = np.random.default_rng(seed)
    variances = rng.lognormal(size=(n, n_voxels))
    return rng.normal(1, np.sqrt(variances + 1)), variances, rng.normal(size=n)


@pytest.mark.parametrize(
    ("columns", "method"),
    [("1", "mixed"), ("2", "mixed"), ("12", "mixed"), ("x", "robust"), ("1x", "robust")],
)
def test_the_default_is_robust_for_more_than_a_mean(columns, method):
    y, v, x = study()
    design = np.column_stack([x if name == "x" else np.full(12, int(name)) for name in columns])
    result = fit_group(y, v, design)
    assert result.method == method
    row = design[0]
    assert_array_equal(result.test(row).z, fit_group(y, v, design, method=method).test(row).z)
    mixed = fit_group(y, v, design, method="mixed")
    assert_array_equal([result.tau2, *result.beta], [mixed.tau2, *mixed.beta])


def test_with_equal_variances_two_groups_get_welchs_t():
    y, _, _ = study()
    design = np.repeat(np.eye(2), [4, 8], axis=0)
    test = fit_group(y, np.ones(y.shape), design).test([1, -1])
    assert_allclose(test.t[0], stats.ttest_ind(y[:4], y[4:], equal_var=False).statistic)
    satterthwaite = (1 / 4 + 1 / 8) ** 2 / (1 / 4**2 / 3 + 1 / 8**2 / 7)
    assert_allclose(test.t_dof[0], satterthwaite, rtol=1e-6)


def test_one_subject_against_a_group_gets_crawford_and_howells_t(caplog):
    """Alone in a group, the subject has no residual. Leaving their variance out gives t × 3.5."""
    y, _, _ = study()
    test = fit_group(y, np.ones(y.shape), np.repeat(np.eye(2), [1, 11], axis=0)).test([1, -1])
    t = (y[0] - y[1:].mean(axis=0)) / (y[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / 11))
    assert_allclose(test.p[0], stats.t.sf(t, 10), rtol=1e-6)
    assert "row 0 dominates the estimate, with 92%" in caplog.text


def test_what_one_subject_alone_decides_has_no_test(caplog):
    y, v, _ = study()
    result = fit_group(y, v, np.repeat(np.eye(2), [1, 11], axis=0))
    assert result.test([1, 0]).p.min() == 1
    assert "too few subjects decide" in caplog.text


def test_effects_that_fit_exactly_give_no_statistic():
    x = np.arange(9) / 7
    test = fit_group(0.3 + 0.1 * x, np.arange(1, 10) / 3, {"mean": 1, "x": x}).test("x")
    assert (test.t.item(), test.p.item()) == (0, 1)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([1e-8, 1, 1e8]))
def test_units_order_and_the_rows_of_an_f_test_do_not_matter(seed, unit):
    y, v, x = study(n_voxels=5, seed=seed)
    design = np.column_stack([np.ones(12), x, np.arange(12) % 2])
    expected = fit_group(y, v, design).test(np.eye(3)[1:]).f_p
    order = np.random.default_rng(seed).permutation(12)
    result = fit_group(y[order] * unit, v[order] * unit**2, design[order] * [1, 1e3, 1])
    assert_allclose(result.test([[0, 1e3, 1], [0, 2e3, -1], [0, 0, 1]]).f_p, expected, rtol=1e-4)


def test_a_small_group_that_varies_more_keeps_its_false_positive_rate():
    rng = np.random.default_rng(0)
    v = rng.lognormal(0, 0.7, (40, 20_000))
    y = rng.normal(0, np.sqrt(v + np.repeat([4, 1], [10, 30])[:, None]))
    design = np.repeat(np.eye(2), [10, 30], axis=0)
    robust, mixed = (fit_group(y, v, design, method=m).test([1, -1]).f_p for m in (None, "mixed"))
    assert np.mean(robust < 0.01) == pytest.approx(0.012, abs=0.003)
    assert np.mean(mixed < 0.01) > 0.035


def test_a_subject_who_dominates_a_mean_or_a_slope_is_named(caplog):
    y, v, _ = study(n=20, n_voxels=200)
    names = [f"sub-{k}" for k in range(20)]
    age = np.linspace(20, 30, 20)
    fit_group(y, v).test()
    fit_group(y, v, {"mean": 1, "age": age}).test("age")
    assert not caplog.text

    precise = np.where(np.arange(20)[:, None] == 3, 0.01, np.ones(y.shape))
    fit_group(pandas.DataFrame(y, names), precise, method="fixed").test()
    assert f"sub-3 dominates the estimate, with {100 / 119:.0%} of its weight" in caplog.text
    age[7] = 80
    fit_group(pandas.DataFrame(y, names), None, {"mean": 1, "age": age}, method="ols").test("age")
    share = (80 - age.mean()) ** 2 / (20 * age.var())
    assert f"sub-7 dominates the estimate, with {share:.0%} of its weight: their cov" in caplog.text


def test_skew_throughout_a_map_is_warned_of_where_it_breaks_the_test(caplog):
    rng = np.random.default_rng(0)
    symmetric = rng.standard_t(4, (20, 3000))
    symmetric[0] += 10  # an outlier
    fit_group(symmetric, method="ols").test()
    skewed = rng.exponential(size=(20, 3000)) - 1
    fit_group(skewed[:, :50], method="ols").test()
    fit_group(skewed, None, np.repeat(np.eye(2), 10, axis=0), method="ols").test([1, -1])
    assert not caplog.text

    test = fit_group(skewed, method="ols").test()
    assert np.mean(test.p > 0.995) > 0.02 > 0.002 > np.mean(test.p < 0.005)
    stated = float(caplog.text.partition("(by ")[2].split()[0])
    assert stated == pytest.approx(stats.skew(skewed).mean() * 19 / 20, abs=0.07)
    assert "too often found to be negative" in caplog.text
