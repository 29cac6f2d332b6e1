"""Tie a forked process's life to its parent's."""

import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def end_with_parent(parent_pid: int, number: signal.Signals) -> None:
    """In a process that was just forked: on Linux, get this signal when the parent ends."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(number))
        if os.getppid() != parent_pid:  # it ended before we asked
            signal.raise_signal(number)
