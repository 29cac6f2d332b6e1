"""The fits on aarch64, under QEMU. They download that Python, so they run only on request."""

import configparser
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from recorded.record import CASES, INPUTS, command_line
from support import ROOT, values
from test_recorded import (
    assert_same_header,
    assert_same_values,
    read_output,
    recorded,
    voxels_with_the_same_ab,
)

pytestmark = pytest.mark.skipif(
    not os.environ.get("TEST_AARCH64"),
    reason="set TEST_AARCH64=1, on Debian 12 with qemu-user-static",
)
DATA = ROOT / "data"
EXAMPLE = f"-input {DATA}/bold.nii.gz -mask {DATA}/mask.nii.gz -matrix {DATA}/design.xmat.1D -tout"


@pytest.fixture(scope="module")
def emulated_remlfit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aarch64")
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    requirements = setup["options"]["install_requires"].split()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = Path(__file__).with_name("aarch64.sh")
    subprocess.run(
        ["bash", script, folder, *requirements], env=os.environ | {"PATH": path}, check=True
    )

    root = folder / "root"
    python = ["qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", root, root / "usr/bin/python3.11"]
    environment = {
        "PATH": os.defpath,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder / "site")]),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "XDG_CACHE_HOME": str(folder / "kernels"),
    }
    machine = [*python, "-c", "import platform; print(platform.machine())"]
    assert subprocess.check_output(machine, env=environment, text=True) == "aarch64\n"

    def run(line):
        subprocess.run(
            [*python, "-m", "nipype_reml", *shlex.split(line)], env=environment, check=True
        )
        # The compiled kernels ran, and not their twins in NumPy.
        assert list((folder / "kernels" / "nipype-reml").iterdir())

    return run


def test_the_example_gives_the_numbers_of_this_machine(emulated_remlfit, remlfit):
    emulated_remlfit(f"{EXAMPLE} -Rbuck arm.nii.gz -Rvar arm_noise.nii.gz")
    remlfit(f"{EXAMPLE} -Rbuck host.nii.gz -Rvar host_noise.nii.gz")
    noise = [read_output(f"{name}_noise.nii.gz") for name in ("arm", "host")]
    same_ab = voxels_with_the_same_ab(*noise)
    assert_allclose(values("arm.nii.gz")[same_ab], values("host.nii.gz")[same_ab], 1e-5, 1e-5)


def test_auto_gives_the_numbers_of_this_machine(emulated_remlfit, remlfit):
    emulated_remlfit(f"{EXAMPLE} -noise auto -Rbuck arm.nii.gz")
    remlfit(f"{EXAMPLE} -noise auto -Rbuck host.nii.gz")
    assert_allclose(values("arm.nii.gz"), values("host.nii.gz"), 1e-3, 1e-3)


def test_a_recorded_case_agrees_with_3dremlfit(emulated_remlfit):
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)
    emulated_remlfit(command_line(CASES["every_output"]))
    same_ab = voxels_with_the_same_ab(read_output("Rvar.nii.gz"), recorded("every_output", "Rvar"))
    for flag in CASES["every_output"]["outputs"]:
        ours, theirs = read_output(f"{flag}.nii.gz"), recorded("every_output", flag)
        assert_same_header(ours, theirs, flag)
        assert_same_values(ours, theirs, flag, same_ab, [])
