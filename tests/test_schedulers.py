"""What the jobs ask of a cluster or a container, and what a killed job leaves behind."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import planted
import pytest
from planted import add_run, trials

from nipype_reml import InputError
from nipype_reml.bids.nipype_nodes import Publish
from nipype_reml.bids.publish import Publication
from nipype_reml.cli.bids_arguments import make_parser
from nipype_reml.engine.threads import default_jobs
from nipype_reml.interfaces import GLTStats, StageNode
from nipype_reml.stages.cache.locks import locked


@pytest.mark.parametrize(
    ("users", "added"),
    [
        ("", "--mem=2048M --cpus-per-task=4"),
        ("-p short --mem-bind=local", "--mem=2048M --cpus-per-task=4"),
        ("--mem=8G", "--cpus-per-task=4"),
        ("--mem 8G -p short", "--cpus-per-task=4"),
        ("--mem-per-cpu=4G", "--cpus-per-task=4"),
        ("-c 8", "--mem=2048M"),
        ("--mem-per-gpu=9G --cpus-per-task=2", ""),
    ],
)
def test_a_nodes_requests_give_way_to_the_users(users, added):
    node = StageNode(GLTStats(num_threads=4), "stats", mem_gb=2)
    joined = users
    joined += " " + node.plugin_args["sbatch_args"]  # as Nipype's plugins join them
    assert joined.split() == [*users.split(), *added.split()]


def test_without_sbatch_the_app_says_so(fit_study, monkeypatch):
    add_run("sub-1_task-t", trials())
    monkeypatch.setenv("PATH", "")
    assert "needs the command sbatch" in fit_study("--plugin SLURM -w work", status=1)


def test_publishing_asks_for_more_memory_with_more_contrasts():
    add_run("sub-1_task-t", trials(), shape=(30, 30, 20))

    def gigabytes(n_contrasts):
        study = planted.plan(contrasts=[f"c{k}={k + 1}*a" for k in range(n_contrasts)])
        publication = Publication.of(study, study.plans["1"], Path("work"))
        return StageNode(Publish(publication=publication), "publish").mem_gb

    assert (gigabytes(201) - gigabytes(1)) * 2**30 == pytest.approx(200 * 18_000 * 28)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 6),
        ({"SLURM_CPUS_ON_NODE": "4"}, 4),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_CPUS_PER_TASK": "2"}, 2),
        ({"SLURM_CPUS_PER_TASK": "64"}, 6),
        ({"SLURM_CPUS_PER_TASK": "2", "OMP_NUM_THREADS": "9"}, 9),
    ],
)
def test_the_default_cpus_follow_the_quota_and_the_allocation(monkeypatch, variables, expected):
    monkeypatch.setattr("loky.cpu_count", lambda: 6)  # it reads the cgroup's quota
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert default_jobs() == expected


def test_the_usual_flags_of_bids_apps_are_accepted():
    line = "in out participant --n_cpus 3 --session-label pre post --skip-bids-validator"
    given = make_parser().parse_args(line.split())
    assert (given.nprocs, given.session) == (3, ["pre", "post"])


CHILDREN = {
    "an engine's idle workers": """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
with locked(Path("work")), ProcessPoolExecutor(2, get_context("fork")) as pool:
    print(pool.submit(os.getpid).result(), flush=True)
    time.sleep(100)
""",
    "a subject's process": """
from nipype_reml.bids.processes import side_by_side
def work(subject):
    with locked(Path("work")):
        print(os.getpid(), flush=True)
        time.sleep(100)
side_by_side(work, ["1"], 2, print)
""",
}
IMPORTS = (
    "import os, time\nfrom pathlib import Path\nfrom nipype_reml.stages.cache.locks import locked"
)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends children with their parent")
@pytest.mark.parametrize("kind", CHILDREN)
def test_the_children_of_a_killed_job_end_and_free_its_folder(kind):
    command = [sys.executable, "-c", IMPORTS + CHILDREN[kind]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as job:
        try:
            assert int(job.stdout.readline()) != job.pid
            with pytest.raises(InputError, match="busy"), locked(Path("work")):
                pass
            job.kill()
            job.communicate(timeout=30)  # the pipe closes when the last child has ended
            with locked(Path("work")):
                pass
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


WAIT_FOR_THE_KILL = """
import os, time
job = os.getpid()
def wait():
    print("forked", flush=True)
    while os.getppid() == job:
        time.sleep(0.01)
os.register_at_fork(after_in_child=wait)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends children with their parent")
@pytest.mark.parametrize("kind", CHILDREN)
def test_a_child_ends_if_its_job_is_killed_as_it_starts(kind):
    command = [sys.executable, "-c", WAIT_FOR_THE_KILL + IMPORTS + CHILDREN[kind]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as job:
        try:
            assert job.stdout.readline().startswith(b"forked")
            job.kill()
            job.communicate(timeout=10)  # the pipe closes when the last child has ended
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
