"""Repeated estimates, blocks and rows of an F contrast: against R, dense formulas and ANOVAs."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats

from nipype_reml import InputError, fit_group
from nipype_reml.engine.group import sandwich_null
from nipype_reml.engine.group.grouping import Grouping

RECORDED = json.loads((Path(__file__).parent / "recorded/group/nested.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_components_t_and_f_are_those_of_metafor_lme4_and_clubsandwich(name):
    """clubSandwich inflates a unit's residuals by a matrix, and we by one number."""
    case = RECORDED[name]
    variances = np.maximum(case["variances"], 1e-12)
    nesting = {key: case[key] for key in ("subjects", "blocks")}
    result = fit_group(case["effects"], variances, case["design"], **nesting)
    for recorded in case["tests"].values():
        test = result.test(recorded["contrast"])
        *components, effect, se, t_dof, joint = np.split(
            np.transpose(recorded["results"]), np.cumsum([len(result.components), 2, 2, 2])
        )
        assert_allclose(list(result.components.values()), components[0], atol=3e-4)
        assert_allclose(test.effect, effect, atol=1e-4)
        assert_allclose(test.t, effect / se, rtol=0.035, atol=1e-3)
        assert_allclose(test.t_dof, t_dof, rtol=0.015)
        assert_allclose(test.f, joint[0], rtol=0.05)
        assert_allclose(test.dof[1], joint[1], rtol=0.025)


def study(seed=0, n_subjects=14, n_voxels=4, deviations=(0.5, 1, 0.7)):
    """Up to three visits of subjects in sites. The columns are 1, arm, months and arm × months."""
    rng = np.random.default_rng(seed)
    n_visits = np.resize([3, 2, 3, 3, 1], n_subjects)
    subjects = np.repeat(np.arange(n_subjects), n_visits)
    months = np.concatenate([np.arange(n) for n in n_visits]) + rng.uniform(0, 1, len(subjects))
    design = np.column_stack([np.ones(len(months)), subjects % 2, months, subjects % 2 * months])
    blocks = subjects // 2
    variances = rng.lognormal(-1, 0.7, (len(months), n_voxels))
    effects = rng.normal(0, np.sqrt(variances + deviations[0] ** 2))
    for owners, deviation in zip((subjects, blocks), deviations[1:], strict=True):
        effects += deviation * rng.normal(size=effects.shape)[owners]
    return effects, variances, design, subjects, blocks


def dense_covariance(components, variances, *levels):
    shared = [
        size * (own[:, None] == own) for size, own in zip(components[1:], levels, strict=True)
    ]
    return np.diag(variances + components[0]) + sum(shared)


def reml_criterion(components, y, v, x, *levels):
    covariance = dense_covariance(components, v, *levels)
    precision = np.linalg.inv(covariance)
    residuals = y - x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision @ y)
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(x.T @ precision @ x)[1]
    return logs + residuals @ precision @ residuals


@settings(max_examples=20)
@given(
    st.integers(0, 1000),
    st.tuples(*[st.sampled_from([0, 0.3, 1, 30])] * 3),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_the_components_are_at_a_maximum_of_the_likelihood_in_any_units(seed, deviations, unit):
    y, v, x, subjects, blocks = study(seed, n_voxels=1, deviations=deviations)
    result = fit_group(y * unit, v * unit**2, x, subjects=subjects, blocks=blocks)
    found = np.ravel(list(result.components.values())) / unit**2
    data = y[:, 0], v[:, 0], x, subjects, blocks
    best = optimize.minimize(reml_criterion, found, data, "SLSQP", bounds=[(0, None)] * 3)
    assert reml_criterion(found, *data) < best.fun + 1e-3
    assert result.tau2[0] == pytest.approx(found.sum() * unit**2)


def dense_sandwich(y, covariance, x, rows, units):
    """F and its dof, with every matrix written out."""
    root = linalg.inv(linalg.sqrtm(covariance).real)
    x, y = root @ x, root @ y
    residual_forming = np.eye(len(y)) - x @ np.linalg.pinv(x)
    loadings = linalg.orth((rows @ np.linalg.pinv(x)).T)
    blocks = []
    for unit in np.unique(units):
        own = loadings * (units == unit)[:, None]
        if np.linalg.norm(own) > 1e-8:
            blocks.append(
                residual_forming @ own * linalg.norm(own) / linalg.norm(residual_forming @ own)
            )
    unbiased = linalg.inv(linalg.sqrtm(sum(own.T @ own for own in blocks)))
    blocks = [own @ unbiased for own in blocks]
    pairs = [first.T @ second for first in blocks for second in blocks]
    q = len(rows)
    dof = q * (q + 1) / sum(np.trace(pair @ pair) + np.trace(pair) ** 2 for pair in pairs)
    spread = sum(np.outer(own.T @ y, own.T @ y) for own in blocks)
    wald = loadings.T @ y @ np.linalg.solve(spread, loadings.T @ y)
    return wald * (dof - q + 1) / dof / q, dof - q + 1


@pytest.mark.parametrize("columns", [[1], [0, 1], [1, 3], [2], [2, 3]])
@pytest.mark.parametrize("has_blocks", [False, True])
def test_the_tests_follow_the_dense_formulas_where_estimates_are_missing(columns, has_blocks):
    y, v, x, subjects, blocks = study()
    y[[0, 4, 5], 1] = np.nan
    v[subjects == 2, 2] = 0
    levels = [subjects, blocks][: 1 + has_blocks]
    result = fit_group(y, v, x, subjects=subjects, blocks=levels[-1])
    test = result.test(np.eye(4)[columns])
    for voxel, components in enumerate(np.transpose(list(result.components.values()))):
        has = np.isfinite(y[:, voxel]) & (v[:, voxel] > 0)
        covariance = dense_covariance(components, v[has, voxel], *(own[has] for own in levels))
        design, rows = x[has], np.eye(4)[columns]
        if min(columns) > 1:  # a change, for which each subject has a fixed intercept
            covariance = np.diag(v[has, voxel] + components[0])
            design = np.hstack([design[:, 2:], pandas.get_dummies(subjects[has])])
            rows = np.eye(design.shape[1])[np.subtract(columns, 2)]
        expected = dense_sandwich(y[has, voxel], covariance, design, rows, levels[-1][has])
        assert_allclose([test.f[voxel], test.dof[1][voxel]], expected, rtol=1e-5)


@pytest.mark.parametrize("labels", [range(12), [0, 0, 1, 2, 2, 2, 3, 3, 4, 5, 5, 6]])
def test_the_dof_by_pairs_of_subjects_are_those_by_columns(monkeypatch, labels):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(5, 12, 4)))[0].mT
    padded = [Grouping(labels).padded(own) for own in (basis, rng.normal(size=(5, 3, 12)))]
    monkeypatch.setattr(sandwich_null, "_VALUES_AT_ONCE", 200)
    assert_allclose(
        sandwich_null._terms_by_pairs(*padded), sandwich_null._terms_by_columns(*padded)
    )


def test_the_f_test_of_many_sites_follows_the_dense_formulas():
    rng = np.random.default_rng(0)
    x, rows = np.eye(12)[np.arange(90) % 12], np.eye(12)[1:] - np.eye(12)[:1]
    v = rng.lognormal(size=90)
    y = rng.normal(0, np.sqrt(v + 1))
    result = fit_group(y, v, x)
    test = result.test(rows)
    expected = dense_sandwich(y, np.diag(v + result.tau2), x, rows, np.arange(90))
    assert_allclose([test.f[0], test.dof[1][0]], expected, rtol=1e-6)


@pytest.mark.parametrize("as_gaps", [False, True])
def test_drop_out_by_level_moves_no_change(caplog, as_gaps):
    """Those who left may be absent rows, or rows of NaN."""
    rng = np.random.default_rng(0)
    subjects, visit = np.divmod(np.arange(48), 3)
    y = 0.3 * visit[:, None] + 0.1 * rng.normal(size=(48, 50))
    design = np.column_stack([np.ones(48), visit])
    stays = visit <= (15 - subjects) // 4

    def change(levels, method):
        effects = np.where(stays[:, None], y + levels[subjects, None], np.nan)
        kept = slice(None) if as_gaps else stays
        arrays = effects[kept], np.full(y.shape, 0.01)[kept], design[kept]
        return fit_group(*arrays, subjects=subjects[kept], method=method)

    result = change(np.arange(16) / 4, None)
    effect = result.test([0, 1]).effect[0]
    assert_allclose(effect, change(np.zeros(16), None).test([0, 1]).effect[0], atol=1e-9)
    assert effect.mean() == pytest.approx(0.3, abs=0.01)
    assert_allclose(result.beta[1], effect)
    assert not caplog.text
    assert change(np.arange(16) / 4, "ols").test([0, 1]).effect.mean() < 0
    assert "partly from different subjects" in caplog.text


def test_a_change_in_what_differs_mostly_between_subjects_is_warned_of(caplog):
    subjects, visit = np.divmod(np.arange(40), 2)
    age = 20 + subjects + 0.5 * visit
    y = np.random.default_rng(0).normal(size=(40, 5))
    fit_group(y, np.ones(y.shape), {"mean": 1, "age": age}, subjects=subjects).test("age")
    assert f"only {100 * 0.25**2 / age.var():.2g}% of its regressor's variance" in caplog.text


def test_least_squares_on_complete_visits_gets_no_warning(caplog):
    subjects, visit = np.divmod(np.arange(30), 3)
    y = np.random.default_rng(0).normal(size=(30, 5))
    fit_group(y, None, np.eye(3)[visit], subjects=subjects, method="ols").test([-1, 0, 1])
    assert not caplog.text


def test_a_voxel_in_which_nobody_has_two_visits_has_no_test_of_change():
    subjects, visit = np.divmod(np.arange(24), 2)
    y = np.random.default_rng(0).normal(size=(24, 3))
    y[visit == subjects % 2, 0] = np.nan
    y[:, 1] = y[::2, 1].repeat(2)  # the same map twice
    result = fit_group(y, np.ones(y.shape), np.eye(2)[visit], subjects=subjects)
    assert result.test([-1, 1]).f_p[:2].tolist() == [1, 1]
    assert_allclose(result.test([-1, 1]).t[0, 2], stats.ttest_rel(y[1::2, 2], y[::2, 2]).statistic)
    assert_allclose(result.test([1, 0]).t[0, 0], stats.ttest_1samp(y[2::4, 0], 0).statistic, 1e-4)


def textbook_manova(responses, design, hypothesis):
    """p of Hotelling and Lawley's trace, which is exact for one row of the hypothesis."""
    beta = np.linalg.pinv(design) @ responses
    errors = (responses - design @ beta).T @ (responses - design @ beta)
    effect = hypothesis @ beta
    scale = hypothesis @ np.linalg.inv(design.T @ design) @ hypothesis
    q = responses.shape[1]
    dof = len(design) - design.shape[1] - q + 1
    return stats.f.sf(effect @ np.linalg.solve(errors, effect) / scale * dof / q, q, dof)


TWO, THREE = np.array([[-1.0, 1]]), np.array([[-1.0, 1, 0], [-1, 0, 1]])
WITHIN = {
    "mean": np.ones((1, 6)),
    "emotion": np.kron(TWO, np.ones((1, 3))),
    "load": np.kron(np.ones((1, 2)), THREE),
    "emotion by load": np.kron(TWO, THREE),
}


@pytest.mark.parametrize("within", WITHIN)
@pytest.mark.parametrize("between", [[1.0, 1], [-1.0, 1]])
@pytest.mark.parametrize("form", ["rows", "cells"])
def test_a_balanced_factorial_is_the_textbook_mixed_anova(within, between, form):
    """The six cells are correlated, and not spherical."""
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(6, 6)) @ rng.normal(0.3, 1, (16, 6, 8))
    groups, rows = np.repeat(np.eye(2), 8, axis=0), WITHIN[within]
    if form == "rows":
        result = fit_group(rows @ cells, np.ones((16, len(rows), 8)), groups)
        test = result.test(between)
    else:
        effects, subjects = cells.reshape(96, 8), np.arange(96) // 6
        result = fit_group(effects, np.ones((96, 8)), np.kron(groups, np.eye(6)), subjects=subjects)
        test = result.test(np.kron([between], rows))
    expected = [textbook_manova(own @ rows.T, groups, np.array(between)) for own in cells.T.mT]
    assert_allclose(test.f_p, expected, rtol=1e-4)


def test_each_row_of_an_f_contrast_has_the_fit_that_it_has_alone():
    effects, variances = np.stack([study(seed)[:2] for seed in range(3)], axis=2)
    _, _, x, subjects, blocks = study()
    effects[3, 1, 2] = np.nan
    nesting = {"subjects": subjects, "blocks": blocks}
    result = fit_group(effects, variances, x, **nesting)
    test = result.test([0, 0, 1, 0])
    effects[3, :, 2] = np.nan
    for row in range(3):
        alone = fit_group(effects[:, row], variances[:, row], x, **nesting)
        assert_allclose(test.z[row], alone.test([0, 0, 1, 0]).z[0], rtol=1e-6)
        assert_allclose(result.beta[:, row], alone.beta, rtol=1e-6)
        assert_allclose(result.tau2[row], alone.tau2, rtol=1e-6)
    scales = np.array([1, -1e3, 1e-3])[:, None]
    rescaled = fit_group(effects * scales, variances * scales**2, x, **nesting)
    assert_allclose(rescaled.test([0, 0, 1, 0]).f_p, test.f_p, rtol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_order_labels_threads_and_pickling_change_nothing(seed):
    y, v, x, subjects, blocks = study(seed)
    expected = fit_group(y, v, x, subjects=subjects, blocks=blocks).test(np.eye(4)[1:])
    order = np.random.default_rng(seed).permutation(len(y))
    names = pandas.Series([f"sub-{k}" for k in subjects[order]])
    result = fit_group(y[order], v[order], x[order], subjects=names, blocks=-blocks[order], jobs=2)
    test = pickle.loads(pickle.dumps(result)).test(np.eye(4)[1:])
    assert_allclose([*test.z, test.f_z], [*expected.z, expected.f_z], atol=1e-6)


def test_blocks_of_one_subject_each_are_no_blocks():
    y, v, x, _, _ = study()
    with_blocks = fit_group(y, v, x, blocks=range(len(y)))
    assert_array_equal(with_blocks.test([0, 1, 0, 0]).z, fit_group(y, v, x).test([0, 1, 0, 0]).z)


def test_arms_that_differ_by_site_keep_their_false_positive_rate():
    rng = np.random.default_rng(0)
    sites = np.repeat(np.arange(10), [3, 4, 5, 6, 7] * 2)
    v = rng.lognormal(-1, 0.7, (50, 6000))
    y = rng.normal(0, np.sqrt(v + 1)) + 0.7 * rng.normal(size=(10, 6000))[sites]
    nested, plain = (
        fit_group(y, v, np.eye(2)[sites % 2], blocks=own).test([1, -1]).f_p for own in (sites, None)
    )
    assert np.mean(nested < 0.05) == pytest.approx(0.05, abs=0.01)
    assert np.mean(plain < 0.05) > 0.15


def test_two_sites_cannot_test_two_arms_that_each_have_one():
    y, v, x, _, _ = study()
    result = fit_group(y, v, x[:, :3], blocks=x[:, 1])
    with pytest.raises(InputError, match="confounded with random differences between blocks"):
        result.test([0, 1, 0])


SIX = {"effects": np.arange(6.0) ** 2, "variances": np.ones(6)}
DEPENDENT = np.array([[1, 0], [0, 1], [1, -1]]) @ np.random.default_rng(0).normal(size=(6, 2, 4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subjects": "aabbcc"}, "subjects must list a label for each of the 6 estimates"),
        ({"blocks": [1, 1, 2]}, r"blocks must list .* the shape \(3,\)"),
        ({"blocks": [1, 1, 2, 2, np.nan, np.nan]}, "blocks: row 4 has no name or number"),
        ({"subjects": [*"aabb", None, "n/a"]}, "subjects: row 4 has no name"),
        ({"blocks": [*"xxxxxx"]}, "all the subjects are in one block, 'x'"),
        ({"subjects": [*"aabbcc"], "blocks": [*"xxxyyy"]}, "'b' is in two blocks, 'x' and 'y'"),
        ({"subjects": [*"aabbcc"], "method": "mixed"}, "estimates of one subject as independent"),
        ({"blocks": [*"aabbcc"], "method": "fixed"}, "estimates of one block as independent"),
        ({"weigh_subjects": True, "method": "ols"}, "needs the group method robust"),
        ({"weigh_subjects": True}, "needs at least 1,000 voxels .* only 1 voxel"),
        ({"weigh_subjects": "no"}, "weigh_subjects"),
        (
            {"effects": DEPENDENT[:3], "variances": np.ones((3, 3, 4))},
            r"too few subjects \(3\) to test the 3",
        ),
        (
            {"effects": DEPENDENT, "variances": np.ones((6, 3, 4))},
            "a linear combination of the others",
        ),
        (
            {
                "effects": pandas.Series(SIX["effects"], [*"abcdef"]),
                "blocks": pandas.Series([*"xxyyzz"], [*"fedcba"]),
            },
            "'a' is in the same position as 'f'",
        ),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_group(**SIX | arguments)
