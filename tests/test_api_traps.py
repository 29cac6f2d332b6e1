"""What Python callers pass is honoured or refused, and what they get back is theirs."""

import copy
import pickle
import subprocess
import sys

import nibabel as nb
import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import make_problem

from nipype_reml import InputError, RandomEffect, fit
from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import as_tile

NAMES = ["drift 1", "run1", "drift-2", "run2", "face", "house", "tool"]
MODELS = {
    "arma11": {},
    "refine": {"refine": True},
    "ols": {"ols": True},
    "ar": {"noise": "ar:3"},
    "auto": {"noise": "auto"},
    "pooled": {"noise": "pooled"},
    "own": {"noise": "pooled", "components": [[1.0], RandomEffect(np.eye(105)[:, :9])]},
}


@pytest.fixture
def problem():
    problem = make_problem()
    return problem._replace(design=pandas.DataFrame(problem.design, columns=NAMES))


def summary(result):
    return np.vstack([result.whitened_residuals, result.fitted, result.test("face; tool").z])


def test_results_of_every_model_are_copied_and_cross_processes(problem, tmp_path):
    results = [
        fit(problem.data, problem.design, **problem.timing, **own) for own in MODELS.values()
    ]
    for result in results:
        result.test("face")  # fills the caches
    copies = copy.deepcopy(results)
    pickled = pickle.dumps(results)
    expected = [summary(result) for result in results]
    del results
    assert_array_equal([summary(result) for result in copies], expected)
    code = (
        "import pickle, sys, numpy as np; results = pickle.load(sys.stdin.buffer); "
        "np.save(sys.argv[1], [np.vstack([r.whitened_residuals, r.fitted, "
        "r.test('face; tool').z]) for r in results])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "out.npy"], input=pickled, check=True)
    assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_a_copied_operator_reads_its_own_weights():
    matrix = np.arange(12.0).reshape(3, 4)
    original = multiplier(matrix)
    copied = pickle.loads(pickle.dumps(original))
    original.packed.weights[:] = 0
    assert_allclose((copied @ as_tile(np.eye(4)))[:, :4], matrix)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_callers_arrays_can_be_used_again(dtype):
    problem = make_problem()
    arguments = [problem.data.astype(dtype), problem.design]
    keywords = {"keep": problem.keep, "run_starts": np.array([0, 60]), "ab": np.full((2, 24), 0.3)}
    expected = fit(*copy.deepcopy(arguments), **copy.deepcopy(keywords))
    result = fit(*arguments, **keywords)
    for array in (*arguments, *keywords.values(), result.sigma, result.beta):
        array[:] = 0
    assert_array_equal(result.residuals, expected.residuals)
    assert_array_equal(result.test(np.eye(7)).t, expected.test(np.eye(7)).t)


@pytest.mark.parametrize(
    "contrast",
    [
        "face - house; 2*tool",
        ["face − house", "tool*2"],
        [{"house": -1, "face": 1}, pandas.Series({"tool": 2})],
        {"tool": [0, 2], "face": [1, 0], "house": [-1, 0]},
        pandas.DataFrame({"tool": [0, 2], "house": [-1, 0], "face": [1, 0]}),
        ["face - house", [0, 0, 0, 0, 0, 0, 2]],
    ],
)
def test_contrasts_go_by_name(problem, contrast):
    result = fit(problem.data, problem.design, ols=True)
    assert_allclose(
        result.test(contrast).effect, [result.beta[4] - result.beta[5], 2 * result.beta[6]]
    )


@given(
    st.lists(
        st.sampled_from(["a", "b", "(a - b)", "(1/3)*(b + a)", "-2*a", "b*3/4", "1/2*b"]),
        min_size=1,
        max_size=4,
    )
)
def test_an_expression_means_what_python_makes_of_it(terms):
    expression = " + ".join(terms) + " + c"
    expected = eval(expression, dict(zip("abc", np.eye(3), strict=True)))
    assert_allclose(weights_of(expression, ["a", "b", "c"], 3)[0], expected, atol=1e-12)


def test_p_and_z_are_those_of_statsmodels(problem):
    statistics = fit(problem.data, problem.design, ols=True).test("face; house")
    theirs = sm.OLS(problem.data[:, 0], problem.design).fit()
    t = theirs.tvalues[["face", "house"]]
    assert_allclose(statistics.p[:, 0], stats.t.sf(t, theirs.df_resid))
    assert_allclose(statistics.z[:, 0], np.sign(t) * stats.norm.isf(theirs.pvalues[t.index] / 2))
    assert statistics.f_p[0] == pytest.approx(theirs.f_test("face = 0, house = 0").pvalue)
    assert statistics.f_z[0] == pytest.approx(stats.norm.isf(statistics.f_p[0]))


def test_under_auto_each_row_has_its_own_degrees_of_freedom(problem):
    result = fit(problem.data, problem.design, noise="auto")
    assert_allclose(
        result.test("run1; face").p, [result.test(name).p[0] for name in ("run1", "face")]
    )


def test_rows_stay_in_their_places(problem):
    result = fit(problem.data, problem.design.assign(house=0), goforit=True)
    statistics = result.test([{"house": 1}, {"face": 1}, [0] * 7, {"tool": 1}])
    assert_allclose(
        statistics.effect, [0 * result.sigma, result.beta[4], 0 * result.sigma, result.beta[6]]
    )
    assert statistics.p[[0, 2]].min() == 1
    assert statistics.dof[0] == 2


def test_the_names_of_a_polars_table_count(problem):
    import polars

    design = polars.DataFrame({name: column.to_numpy() for name, column in problem.design.items()})
    result = fit(problem.data, design, ols=True)
    expected = sm.OLS(problem.data[:, 0], problem.design).fit().t_test(np.eye(7)[4] - np.eye(7)[5])
    for contrast in ("face - house", polars.DataFrame({"house": [-1], "face": [1]})):
        assert_allclose(result.test(contrast).t[0, 0], expected.tvalue.item())
    with pytest.raises(InputError, match="row 0 .* of column 'late' is missing"):
        fit(problem.data, design.with_columns(late=design["face"].shift()))
    with pytest.raises(InputError, match="column 'kind' of the design must hold real numbers"):
        fit(problem.data, design.with_columns(kind=polars.lit("a")))


def test_a_volume_of_nan_is_censored_by_name(problem, caplog):
    data = problem.data.copy()
    data[[3, 50]] = np.nan
    keep = np.isfinite(data[:, 0])
    expected = sm.OLS(data[keep, 1], problem.design[keep]).fit().params
    assert_allclose(fit(data, problem.design, keep=keep, ols=True).beta[:, 1], expected)
    assert not caplog.text
    assert_allclose(fit(data, problem.design, ols=True).beta[:, 1], expected)
    assert "whose data are missing (counting from 0): 3, 50" in caplog.text


def test_masks_censor_volumes_and_leave_out_voxels(problem):
    data = np.ma.masked_array(problem.data.copy())
    data[[3, 50]] = np.ma.masked
    data[9, 2] = np.ma.masked
    result = fit(data, problem.design)
    expected = fit(problem.data, problem.design, keep=np.setdiff1d(np.arange(105), [3, 50]))
    assert np.flatnonzero(~result.valid).tolist() == [2]
    assert_array_equal(result.beta[:, result.valid], expected.beta[:, result.valid])


def test_labels_that_only_count_otherwise_are_no_mistake(problem):
    expected = fit(problem.data, problem.design).beta
    in_seconds = problem.design.set_index(2.0 * np.arange(105)).set_axis([*"aabcdef"], axis=1)
    result = fit(pandas.DataFrame(problem.data), in_seconds.astype("Float64"))
    assert_array_equal(result.beta, expected)
    with pytest.raises(InputError, match="more than one column named 'a'"):
        result.test("a")


def backward(table):
    return table.iloc[::-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda y, x: {"design": backward(x)},
            "label their rows differently: 0 is in the same position as 104",
        ),
        (lambda y, x: {"keep": backward(x.face > -99)}, "the data and keep label their rows"),
        (lambda y, x: {"ab": (backward(y.mean() * 0), 0)}, "the data and a label their voxels"),
        (lambda y, x: {"design": x.assign(run="a")}, "column 'run' of the design must hold real"),
        (
            lambda y, x: {"design": x.mask(x.index.to_series() == 50, axis=0)},
            "row 50 of column 'drift 1'",
        ),
        (
            lambda y, x: {"design": np.ma.masked_greater(x.to_numpy(), 0.99)},
            "missing or not a number",
        ),
        (lambda y, x: {"data": [y, y]}, "Concatenate the runs"),
        (lambda y, x: {"data": y.T}, "as time × voxels"),
        (lambda y, x: {"data": nb.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))}, "FirstLevelModel"),
        (lambda y, x: {"data": None}, "the data"),
        (lambda y, x: {"keep": np.ones(105, int)}, "give True and False"),
        (lambda y, x: {"run_starts": 60}, "run_starts"),
        (lambda y, x: {"ab": 0.5}, "a pair"),
        (lambda y, x: {"ab": ("x", 0)}, "a must hold real numbers"),
        (lambda y, x: {"grid": 3.5}, "grid must be a whole number"),
        (lambda y, x: {"max_a": "0.9"}, "max_a must be a number"),
        (lambda y, x: {"negcor": "no"}, "True or False"),
        (lambda y, x: {"noise": 1}, "noise must be a name"),
        (lambda y, x: {"noise": "auto", "tr": -2}, "tr must be above 0"),
        (lambda y, x: {"jobs": "all"}, "jobs must be a number"),
        (lambda y, x: {"noise": "pooled", "components": np.eye(105)}, "must be a list"),
    ],
)
def test_mistakes_are_named_in_the_callers_terms(problem, change, message):
    data = pandas.DataFrame(problem.data)
    with pytest.raises(InputError, match=message):
        fit(**{"data": data, "design": problem.design} | change(data, problem.design))


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("face - hose", "Did you mean 'house'"),
        ({"hose": 1}, "Did you mean 'house'"),
        ([1, -1], "7 columns"),
        ([[1, 0], [1]], "differ in shape"),
        ({"face": np.nan}, "not a number"),
        (None, "the contrast has shape"),
    ],
)
def test_so_are_those_in_a_contrast(problem, contrast, message):
    with pytest.raises(InputError, match=message):
        fit(problem.data, problem.design, ols=True).test(contrast)
