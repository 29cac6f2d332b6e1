"""Jobs through each engine, on a real Slurm in a network namespace of its own."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from planted import add_run, effect, trials, two_and_one
from support import ROOT, values

NEEDED = ("sbatch", "slurmctld", "slurmd", "slurmdbd", "munged", "mariadbd", "ip", "unshare")
ISOLATED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def why_not():
    if missing := [name for name in NEEDED if not shutil.which(name)]:
        return f"Slurm is not installed: no {', '.join(missing)}"
    if subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        return "this user may not create namespaces"
    return None


def on_a_cluster(*command):
    """Run a command beside a new cluster. Its output ends in each job's state, memory and CPUs."""
    if reason := why_not():
        pytest.skip(reason)
    accounts = "sacct --allocations --noheader --parsable2 --format=State,ReqMem,ReqCPUS"
    # The accounts lag behind the controller, by seconds on a busy machine.
    settled = f"[ $({accounts} | grep -c COMPLETED) -ge $(squeue -h -t all | wc -l) ]"
    wait = f"for _ in $(seq 60); do {settled} && break; sleep 1; done"
    job = ["sh", "-c", f'"$@" && {wait} && {accounts}', "sh", *command]
    # Sockets need a short path.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cluster:
        finished = subprocess.run(
            [*ISOLATED, "bash", Path(__file__).with_name("slurm_cluster.sh"), cluster, *job],
            capture_output=True,
            text=True,
            timeout=400,
            env=os.environ | {"LOGNAME": "test"},
        )
    assert finished.returncode == 0, finished.stderr[-3000:]
    return finished


USERS_REQUESTS = """
import json, sys
from nipype_reml.cli.bids import main

for number, request in enumerate(["--mem=1111M", "--mem-per-cpu=1222M", "-p shrot"]):
    line = f"raw out participant --derivatives preprocessed --abfile =0,0 -w work{number} --quiet"
    arguments = ["--plugin-args", json.dumps({"sbatch_args": request})]
    print("status", main([*line.split(), *sys.argv[1:], *arguments]))
"""


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_the_users_memory_holds_and_a_refusal_is_shown(engine):
    add_run("sub-1_task-t", trials(), two_and_one(trials()))
    options = "--engine", engine, "--plugin", "slurm"
    finished = on_a_cluster(sys.executable, "-c", USERS_REQUESTS, *options)
    assert re.findall(r"status (\d)", finished.stdout) == ["0", "0", "1"], finished.stderr
    memories = re.findall(r"^COMPLETED\|(\d+)M", finished.stdout, re.M)
    assert memories == ["1111"] * 4 + ["1222"] * 4  # preparation, design, fit and publishing
    assert effect("contrast-a") == pytest.approx(2, abs=0.02)
    assert re.search("refused a job: .*invalid partition specified: shrot", finished.stderr)
    assert "Traceback" not in finished.stderr


@pytest.mark.parametrize(
    ("script", "plugin"), [("subjects_nipype.py", "SLURM"), ("subjects_pydra.py", "slurm")]
)
def test_two_subjects(remlfit, here, script, plugin):
    finished = on_a_cluster(sys.executable, ROOT / "workflows" / script, here / "work", plugin)
    jobs = re.findall(r"^(\w+)\|(\d+)M\|1$", finished.stdout, re.M)
    assert [state for state, _ in jobs] == ["COMPLETED"] * 18  # 3 stages a subject, then 3 a radius
    assert len({memory for _, memory in jobs}) > 1
    expected = set()
    for subject in ("work/sub-1", "work/sub-2"):
        for radius in (5, 8):
            files = (
                f"-input {subject}/bold.nii.gz -mask {subject}/mask.nii.gz "
                f"-matrix {subject}/design.xmat.1D"
            )
            remlfit(f"{files} -Mfilt {radius} -tout -Rbuck b.nii -overwrite")
            expected.add(values("b.nii").tobytes())
    assert {
        values(line).tobytes() for line in finished.stdout.splitlines() if line.endswith(".nii.gz")
    } == expected
