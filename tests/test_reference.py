"""The cases recorded from 3dREMLfit, directly and through both engines."""

import importlib.util
import json
import shlex

import numpy as np
import pytest
from support import COMMAND, SHARED, needs_shared

pytestmark = needs_shared
REFERENCE = SHARED / "reference"
CASES = json.loads((REFERENCE / "cases.json").read_text()) if SHARED.is_dir() else []
WAYS = {"direct": [], "nipype": ["-work", "work"], "pydra": ["-work", "work", "-engine", "pydra"]}


@pytest.fixture(scope="module")
def check():
    spec = importlib.util.spec_from_file_location("check", REFERENCE / "check.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    ("case", "way"),
    [
        pytest.param(case, way, id=f"{case['name']}-{way}")
        for case in CASES
        for way in WAYS
        if case["name"] != "zero_column" and (way == "direct" or "refused" not in case)
    ],
)
def test_case(check, case, way):
    assert check.run_case(case, REFERENCE, COMMAND + WAYS[way])[0] == []


@pytest.mark.parametrize("way", WAYS)
def test_zero_column_differs_from_afni_only_in_that_columns_beta(check, way, remlfit, here):
    """AFNI's beta for the empty column is rounding error, about 0.002. Ours is exactly 0."""
    (case,) = (case for case in CASES if case["name"] == "zero_column")
    for name in ("bold.nii.gz", "mask.nii.gz", "empty.xmat.1D"):
        (here / name).unlink(missing_ok=True)
        (here / name).symlink_to(REFERENCE / "inputs" / name)
    remlfit(f"{case['calls'][0]} {shlex.join(WAYS[way])}")
    recorded = dict(np.load(REFERENCE / "expected" / "zero_column.npz"))
    empty = case["outputs"]["beta.nii.gz"]["labels"].index("miss#0")
    assert np.abs(recorded["beta.nii.gz"][:, empty]).max() < 0.003
    recorded["beta.nii.gz"][:, empty] = 0
    assert check.compare(case, recorded, here)[0] == []
    assert not check.read_output(here / "beta.nii.gz")[0][:, empty].any()
