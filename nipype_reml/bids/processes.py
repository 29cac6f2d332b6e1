"""Do the same work for several subjects at once, each in a forked process of its own.

A process that dies takes no other with it. Messages go to the parent, which logs them.
"""

import logging
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from nipype_reml.engine.native.parents import end_with_parent
from nipype_reml.errors import log

_STOPPING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_STOP_AGAIN = 0.01


class SubjectOutcome(NamedTuple):
    """Whether all of a subject's tasks succeeded, and a few words on what was done."""

    succeeded: bool
    summary: str


class _Sender(logging.Handler):
    def __init__(self, parent: Connection) -> None:
        super().__init__()
        self._parent = parent

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(BrokenPipeError):  # the parent was killed
            self._parent.send((record.levelno, self.format(record)))


def _ignore_signal(number: int, frame: object) -> None:
    """Do nothing. With SIG_IGN, Python would warn of a signal that was already pending."""


def _stop(number: int, frame: object) -> None:
    """Unwind, so that unfinished files are removed. A second signal must not cut that short."""
    signal.signal(signal.SIGTERM, _ignore_signal)
    raise KeyboardInterrupt


def _stop_again(discarded: Any) -> None:
    """Raise KeyboardInterrupt again shortly, if Python has discarded it.

    Python discards an exception that is raised in a finaliser, such as that of a Pydra lock.
    """
    if discarded.exc_type is KeyboardInterrupt:
        signal.signal(signal.SIGALRM, _stop)
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_STOP_AGAIN)
    elif signal.getsignal(signal.SIGTERM) is _stop:
        # Report other errors only before a stop. After one, they come from half-closed files.
        sys.__unraisablehook__(discarded)


@contextmanager
def _signals_blocked() -> Iterator[None]:
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextmanager
def _before_ctrl_c(action: Callable[[], None]) -> Iterator[None]:
    """Do ``action`` before each Ctrl-C is raised, since a second could cut the clean-up short."""
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous):  # it is ignored, as in a background job
        yield
        return

    def handler(number: int, frame: Any) -> None:
        action()
        previous(number, frame)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _child(
    work: Callable[[str], SubjectOutcome], subject: str, parent: Connection, parent_pid: int
) -> None:
    log.handlers[:] = [_Sender(parent)]
    log.propagate = False
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes Ctrl-C on, as SIGTERM
    signal.signal(signal.SIGTERM, _stop)
    sys.unraisablehook = _stop_again
    end_with_parent(parent_pid, signal.SIGTERM)  # or its work folder would stay locked
    try:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPPING_SIGNALS)
        outcome = work(subject)
        signal.signal(signal.SIGTERM, _ignore_signal)
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGTERM) from None
    with suppress(BrokenPipeError):
        parent.send(outcome)


def side_by_side(
    work: Callable[[str], SubjectOutcome],
    subjects: Iterable[str],
    n_processes: int,
    finished: Callable[[str, SubjectOutcome], None],
) -> None:
    """Call ``work(subject)`` in up to ``n_processes`` at a time.

    ``finished`` is called here with each subject and their outcome. On an error or Ctrl-C, the
    processes are stopped and awaited.
    """
    context = multiprocessing.get_context("fork")
    waiting = deque(subjects)
    running: dict[Any, tuple[str, Any]] = {}  # by the pipe that the process writes to
    outcomes: dict[Any, SubjectOutcome] = {}

    def start(subject: str) -> None:
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_child, args=(work, subject, sender, os.getpid()))
        with _signals_blocked(), sender:  # until the child has its own handlers, and is listed
            process.start()
            running[receiver] = (subject, process)

    def collect(receiver: Any) -> None:
        subject, process = running[receiver]
        process.join()
        del running[receiver]
        receiver.close()
        if receiver not in outcomes:
            log.error(
                "sub-%s: its process was killed, perhaps for lack of memory. "
                "Limit the memory with --mem, or use a lower --nprocs",
                subject,
            )
        finished(subject, outcomes.pop(receiver, SubjectOutcome(False, "killed")))

    def receive(receiver: Any) -> None:
        try:
            received = receiver.recv()
        except (EOFError, OSError):
            collect(receiver)
            return
        if isinstance(received, SubjectOutcome):
            outcomes[receiver] = received
        else:
            level, message = received
            log.log(level, "%s", message)

    def stop_all() -> None:
        for _, process in running.values():
            process.terminate()

    with _before_ctrl_c(stop_all):
        try:
            while waiting or running:
                while waiting and len(running) < n_processes:
                    start(waiting.popleft())
                for receiver in wait(list(running)):
                    receive(receiver)
        finally:
            stop_all()
            for _, process in running.values():
                process.join()
