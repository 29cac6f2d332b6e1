"""GroupFit with FEAT's group design and contrast files, and with Nipype's contrast tuples."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import values

from nipype_reml import InputError, tasks
from nipype_reml.interfaces import GroupFit, StageNode, fsl

AGE = [-9.5, -4, 0.5, 2, 3, 8, -1, 1]
REGRESSORS = {"patients": [1.0] * 4 + [0.0] * 4, "controls": [0.0] * 4 + [1.0] * 4, "age": AGE}
DESIGN = np.array(list(REGRESSORS.values())).T
EFFECTS = np.random.default_rng(0).normal(size=(8, 3)).astype("f4")
GROUPS = ("groups", "T", ["controls", "patients"], [-1, 1])
OLDER = ("older", "T", ["age"], [1])
FEAT = {"design_file": "design.mat", "tcon": "design.con"}


def write(name, header, rows):
    lines = ["\t".join(f"{value:e}" for value in row) + "\t" for row in rows]
    Path(name).write_text("\n".join([*header, "", "/Matrix", *lines, ""]))


@pytest.fixture(autouse=True)
def files():
    nb.Nifti1Image(EFFECTS.T.reshape(3, 1, 1, 8), np.eye(4)).to_filename("copes.nii.gz")
    write("design.mat", ["/NumWaves\t3", "/NumPoints\t8", "/PPheights\t\t1\t1\t17.5"], DESIGN)
    names = ["/ContrastName1\tpatients > controls ", '/ContrastName2\t"older"']
    write("design.con", [*names, "/NumWaves\t3", "/NumContrasts\t2"], [[1, -1, 0], [0, 0, 1]])
    write("design.fts", ["/NumWaves\t2", "/NumContrasts\t2"], [[1, 1], [0, 1]])
    write("one.con", ["/NumWaves\t3", "/NumContrasts\t1"], [[0, 0, -1]])


def group(**inputs):
    return GroupFit(effect_files="copes.nii.gz", method="ols", **inputs)


def expected(weights, test):
    fits = [sm.OLS(effects, DESIGN).fit() for effects in EFFECTS.T.astype(float)]
    return [
        fit.f_test(weights).fvalue if test == "F" else fit.t_test(weights).tvalue.item()
        for fit in fits
    ]


@pytest.mark.parametrize(
    ("inputs", "weights", "test"),
    [
        (FEAT | {"contrast": "patients > controls"}, [1, -1, 0], "t"),
        (FEAT | {"contrast": "older"}, [0, 0, 1], "t"),
        (FEAT | {"contrast": 2}, [0, 0, 1], "t"),
        (FEAT | {"contrast": "F1", "fcon": "design.fts"}, [[1, -1, 0], [0, 0, 1]], "F"),
        (FEAT | {"contrast": "F2", "fcon": "design.fts"}, [0, 0, 1], "F"),
        (FEAT | {"tcon": "one.con"}, [0, 0, -1], "t"),
        ({"design_file": "design.mat", "contrast": "one.con"}, [0, 0, -1], "t"),
        ({"design_file": "design.mat", "contrast": "EV2 - EV1"}, [-1, 1, 0], "t"),
        ({"design_file": "design.mat", "contrast": ("c", "T", ["EV3"], [1])}, [0, 0, 1], "t"),
        ({"regressors": REGRESSORS, "contrast": GROUPS}, [1, -1, 0], "t"),
        ({"regressors": REGRESSORS, "contrast": [list(OLDER)]}, [0, 0, 1], "t"),
        (
            {"regressors": REGRESSORS, "contrast": ("any", "F", [GROUPS, OLDER])},
            [[1, -1, 0], [0, 0, 1]],
            "F",
        ),
    ],
)
def test_the_statistic_is_that_of_statsmodels(inputs, weights, test):
    statistic = values(group(**inputs).run().outputs.stat)[:, 0]
    assert_allclose(statistic, expected(weights, test), rtol=1e-4)


def test_the_files_of_l2model_give_the_mean_in_pydra_too():
    made = fsl.L2Model(num_copes=8).run().outputs
    task = tasks.GroupFit(
        effect_files="copes.nii.gz", method="ols", design_file=made.design_mat, tcon=made.design_con
    )
    effect = task(cache_root=Path("cache").absolute()).effect
    assert_allclose(values(effect)[:, 0], EFFECTS.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("trait", ["tcon", "contrast"])
def test_a_changed_con_file_is_not_served_from_the_cache(trait):
    def statistic():
        interface = group(design_file="design.mat", **{trait: str(Path("one.con").absolute())})
        return values(StageNode(interface, "group", base_dir="work").run().outputs.stat)[:, 0]

    assert_allclose(statistic(), expected([0, 0, -1], "t"), rtol=1e-4)
    write("one.con", ["/NumWaves\t3", "/NumContrasts\t1"], [[1, 0, 0]])
    assert_allclose(statistic(), expected([1, 0, 0], "t"), rtol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (FEAT, "2 t contrasts, and GroupFit tests one.* 'patients > controls'.* 'older'"),
        (FEAT | {"contrast": 0}, "a number from 1"),
        (FEAT | {"contrast": "younger"}, "one of the names"),
        (FEAT | {"contrast": [1, -1, 0]}, "one of the names"),
        (FEAT | {"design_file": "design.con"}, "design.con: it holds contrasts"),
        (FEAT | {"tcon": "design.mat"}, "design.mat: it holds a design"),
        ({"tcon": "one.con"}, "one.con: it has 3 columns, but the model has 1 design column"),
        ({"design_file": "design.mat", "fcon": "design.fts"}, "fcon needs tcon"),
        ({"design_file": "design.mat", "contrast": OLDER}, "no condition 'age'"),
        ({"regressors": REGRESSORS, "contrast": [GROUPS, OLDER]}, "lists 2 .* MapNode"),
    ],
)
def test_what_is_ambiguous_is_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        group(**inputs).run()
