"""A larger set of 3dREMLfit's answers, with real data, directly and through both engines.

It is kept outside the repository. test_recorded.py has the cases that every clone can run.
"""

import importlib.util
import json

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
        if way == "direct" or "refused" not in case
    ],
)
def test_case(check, case, way):
    problems, _ = check.run_case(case, REFERENCE, COMMAND + WAYS[way])
    assert problems == []
