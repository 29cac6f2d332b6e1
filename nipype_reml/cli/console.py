"""What every command does around its work: messages, progress, signals and exit status."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from nipype_reml.engine.threads import Progress, no_progress
from nipype_reml.errors import SUMMARY, explain, log


class _Console(logging.Handler):
    """Writes each distinct message once, to standard error."""

    def __init__(self, program: str) -> None:
        super().__init__()
        self._program = program
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"{self._program}: {record.levelname.lower()}: {message}"
        if record.exc_info and record.exc_info[0]:
            message += "\n" + logging.Formatter().formatException(record.exc_info)
        if message not in self._seen:
            self._seen.add(message)
            print(message, file=sys.stderr)


def set_verbosity(verbosity: int) -> None:
    log.setLevel((logging.WARNING, SUMMARY, logging.INFO)[verbosity])


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does so that drafts are removed."""


def _terminate(number: int, frame: object) -> None:
    raise _Terminated


def run_command(program: str, work: Callable[[], int]) -> int:
    """The exit status of ``work``. Only a fault in this package ends in a traceback."""
    console, level, propagated = _Console(program), log.level, log.propagate
    log.addHandler(console)
    log.propagate = False
    set_verbosity(1)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        return work()
    except KeyboardInterrupt as interruption:
        log.error("interrupted")
        return 128 + (signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT)
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        log.error("%s", message)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(console)
        log.setLevel(level)
        log.propagate = propagated


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    """A bar for the current step, if standard error is a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield no_progress
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0
    bar: Any = tqdm(total=1.0, leave=False, bar_format="{desc:>6} {percentage:3.0f}% |{bar}|")

    def advance(step: str, share: float) -> None:
        if step != bar.desc or bar.n > 0.9999:
            bar.set_description_str(step, refresh=False)
            bar.reset()
        bar.update(min(share, 1 - bar.n))
        if bar.n > 0.9999:
            bar.clear()

    with bar:
        yield advance
