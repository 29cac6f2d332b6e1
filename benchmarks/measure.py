"""Run a command as a whole process and report what it cost."""

import os
import shlex
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

OUTPUTS = "out"  # the folder, within a workload's, that is emptied before each run


class Cost(NamedTuple):
    cpu: float  # user + system seconds
    wall: float
    megabytes: float  # peak resident memory


def median(costs: Sequence[Cost]) -> Cost:
    return sorted(costs)[len(costs) // 2]


def measure(command: str, folder: Path, threads: int = 1, **environment: str) -> Cost:
    (folder / OUTPUTS).mkdir(exist_ok=True)
    for old in (folder / OUTPUTS).iterdir():
        old.unlink()
    counts = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    with tempfile.TemporaryFile("w+") as said:
        start = time.perf_counter()
        process = subprocess.Popen(
            shlex.split(command),
            cwd=folder,
            env=os.environ | counts | environment,
            stdout=said,
            stderr=said,
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        if status:
            said.seek(0)
            raise SystemExit(f"{command} failed in {folder}:\n{said.read()[-2000:]}")
    return Cost(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss * 1024 / 1e6)
