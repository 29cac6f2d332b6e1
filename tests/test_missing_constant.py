"""A design without a constant, on every way in; and the polynomials that mend it."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import by_label

from nipype_reml import FirstLevelModel, fit
from nipype_reml.simulate import arma_noise

BLOCK = (np.arange(120) % 20 < 10) - 0.5
TABLE = pandas.DataFrame({"task": BLOCK, "other": np.sin(np.arange(120))})
NOISE = 10 * arma_noise(120, np.full(100, 0.4), 0, np.random.default_rng(0))
DATA = 1000 + 20 * BLOCK[:, None] + NOISE
LINE = "-input data.nii -matrix table.tsv"


@pytest.fixture(autouse=True)
def files(here):
    nb.Nifti1Image(DATA.T.reshape(5, 5, 4, 120, order="F"), np.eye(4)).to_filename("data.nii")
    TABLE.to_csv("table.tsv", sep="\t", index=False)


@pytest.mark.parametrize(
    "more", ["-Rbuck b.nii", "-Obuck b.nii", "-Rbuck b.nii -noise auto", "-Rbuck b.nii -work w"]
)
def test_the_command_names_the_constant_and_blames_nothing_else(remlfit, more):
    said = remlfit(f"{LINE} {more}").err
    assert said.count("has no constant") == 1
    assert "filtered" not in said and "not white" not in said


def test_a_saved_fit_and_a_report_say_so_too(remlfit, without_figures):
    remlfit(f"{LINE} -savefit fit.npz -report report.html")
    assert "has no constant" in Path("report.html").read_text()
    assert "has no constant" in remlfit("-fit fit.npz -Rbuck b.nii").err


def test_the_estimator_says_so(caplog):
    model = FirstLevelModel(mask_img=False, signal_scaling=False)
    model.fit("data.nii", design_matrices=TABLE)
    assert caplog.text.count("has no constant") == 1 and "filtered" not in caplog.text


@pytest.mark.parametrize(
    "code",
    [
        "from nipype_reml.interfaces import *; design = DesignLoad(matrix='table.tsv').run();"
        "GLSQFit(design=design.outputs.design, bold='data.nii', ols=True).run()",
        "import os; from nipype_reml.tasks import RemlWorkflow;"
        "RemlWorkflow(bold='data.nii', matrix='table.tsv')(cache_root=os.path.abspath('cache'))",
    ],
)
def test_a_plain_script_shows_it_on_its_terminal(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "has no constant" in done.stderr


@pytest.mark.parametrize(
    ("data", "design", "is_missing"),
    [
        (DATA, TABLE, True),
        (NOISE + 8, BLOCK + 0.5, True),  # the mean would pass for a response
        (DATA - 1000, TABLE, False),
        (arma_noise(120, np.full(50, 0.8), 0, np.random.default_rng(1)), TABLE, False),
        (DATA, np.c_[BLOCK + 0.5, 0.5 - BLOCK], False),  # their sum is a constant
    ],
)
def test_it_takes_both_a_mean_and_a_design_that_cannot_fit_it(caplog, data, design, is_missing):
    fit(data, design)
    assert ("has no constant" in caplog.text) == is_missing


@pytest.mark.parametrize(("has_constant", "order"), [(False, 0), (False, 2), (True, 2)])
def test_polort_adds_what_a_table_lacks(remlfit, has_constant, order):
    table = TABLE.assign(constant=1.0) if has_constant else TABLE
    table.to_csv("table.tsv", sep="\t", index=False)
    said = remlfit(f"{LINE} -polort {order} -tout -Obuck b.nii").err
    assert "warning" not in said
    ols = sm.OLS(DATA[:, 7], np.c_[TABLE, np.vander(np.arange(120), order + 1)]).fit()
    assert_allclose(by_label("b.nii")["task#0_Tstat"][7], ols.tvalues[0], rtol=1e-5)
