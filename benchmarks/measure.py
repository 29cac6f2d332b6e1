"""Run a command as a whole process and report what it cost."""

import os
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
OUTPUTS = "out"  # the folder, within a workload's, that is emptied before each run
_TURN_SECONDS = 12


class Cost(NamedTuple):
    cpu: float  # user + system seconds
    wall: float
    megabytes: float  # peak resident memory


def median(costs: Sequence[Cost]) -> Cost:
    return sorted(costs)[len(costs) // 2]


def generate(script: str, *arguments: object) -> None:
    """A child inherits its parent's peak memory, so data are made in a process of their own."""
    line = [sys.executable, HERE / "generators" / script, *map(str, arguments)]
    subprocess.run(line, check=True)


def _wait(pid: int, meanwhile: Callable[[], None] | None) -> tuple[int, resource.struct_rusage]:
    pause = time.monotonic() + _TURN_SECONDS
    while True:
        ended, status, usage = os.wait4(pid, os.WNOHANG if meanwhile else 0)
        if ended:
            return status, usage
        time.sleep(0.1)
        if meanwhile and time.monotonic() > pause:
            os.kill(pid, signal.SIGSTOP)
            try:
                meanwhile()
            finally:
                os.kill(pid, signal.SIGCONT)
            pause = time.monotonic() + _TURN_SECONDS


def measure(
    command: str,
    folder: Path,
    threads: int = 1,
    meanwhile: Callable[[], None] | None = None,
    outputs: str = OUTPUTS,
    **environment: str,
) -> Cost:
    """A shared machine's speed drifts. So that two programs meet the same drift, the command is
    paused at intervals for ``meanwhile``.
    """
    shutil.rmtree(folder / outputs, ignore_errors=True)
    (folder / outputs).mkdir()
    counts = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    with tempfile.TemporaryFile("w+") as said:
        start = time.perf_counter()
        process = subprocess.Popen(
            shlex.split(command.replace(f" {OUTPUTS}/", f" {outputs}/")),
            cwd=folder,
            env=os.environ | counts | environment,
            stdout=said,
            stderr=said,
        )
        status, usage = _wait(process.pid, meanwhile)
        wall = time.perf_counter() - start
        if status:
            said.seek(0)
            raise SystemExit(f"{command} failed in {folder}:\n{said.read()[-2000:]}")
    return Cost(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss * 1024 / 1e6)


def say(name: str, *facts: str) -> None:
    print(f"{name:14}", "; ".join(facts), flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def ratio(peer: float, ours: float, wanted: float) -> str:
    return f"{peer / ours:.1f}x (target {wanted}x: {verdict(peer / ours >= wanted)})"


def at_most(ours: float, yardstick: float, wanted: float) -> str:
    return f"{ours / yardstick:.2f} times (at most {wanted}: {verdict(ours <= wanted * yardstick)})"


def second_cpu(run: Callable[[int], Cost], repeats: int = 3) -> list[str]:
    """The wall time of ``run(threads)`` at one and at two, and the serial share by Amdahl's law."""
    costs = [run(threads) for _ in range(repeats) for threads in (1, 2)]
    one, two = (min(cost.wall for cost in costs[first::2]) for first in (0, 1))
    gain = f"{one / two:.2f}x"
    return [f"{one:.2f} s wall at 1, {two:.2f} s at 2", gain, f"serial {2 * two / one - 1:.0%}"]
