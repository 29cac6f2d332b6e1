"""What every command does around its work: messages, progress, signals and exit status."""

import io
import itertools
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from nipype_reml.errors import SUMMARY, explain, log

_LOG_LEVELS = {0: logging.WARNING, 1: SUMMARY, 2: logging.INFO}  # by verbosity
_SECONDS_BETWEEN_LINES = 5  # of progress


def _without_bars() -> AbstractContextManager[Any]:
    """A context in which a line can be printed, after which any progress bar is drawn again."""
    if "tqdm" not in sys.modules:
        return nullcontext()
    return sys.modules["tqdm"].tqdm.external_write_mode(sys.stderr, nolock=True)


class Console(logging.Handler):
    """Writes each distinct message once, to standard error."""

    def __init__(self, program: str) -> None:
        super().__init__()
        self.program = program
        self.has_written_progress = False
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.exc_info and record.exc_info[0]:
            message += "\n" + logging.Formatter().formatException(record.exc_info)
        self.write(record.levelno, message)

    def write(self, level: int, message: str, again: bool = False) -> None:
        """Write a line, unless it has been written before and is not wanted ``again``."""
        if level >= logging.WARNING:
            message = f"{self.program}: {logging.getLevelName(level).lower()}: {message}"
        else:
            self.has_written_progress = True
        if again or message not in self._seen:
            self._seen.add(message)
            with _without_bars():
                print(message, file=sys.stderr)

    def finish(self, is_interrupted: bool = False) -> None:
        """Write what has been held back. This console holds nothing."""


def set_verbosity(verbosity: int) -> None:
    """0 prints only warnings and errors, 1 adds the summary, and 2 adds details."""
    log.setLevel(_LOG_LEVELS[verbosity])


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does so that unfinished files are removed."""


def _terminate(number: int, frame: object) -> None:
    raise _Terminated


def run_command(program: str, work: Callable[[], int], console: Console | None = None) -> int:
    """Call ``work`` with its messages going to standard error, and return the exit status.

    An error of the input or of the machine prints one message and gives 1. A signal gives 128
    plus its number. Only a fault in this package ends in a traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as standard error has it
    console = console or Console(program)
    previous_level = log.level
    previous_propagate = log.propagate
    log.addHandler(console)
    log.propagate = False
    # Without a writable home, it would say at length that it keeps its fonts elsewhere.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    set_verbosity(1)
    previous_handler = signal.signal(signal.SIGTERM, _terminate)
    try:
        status = work()
        console.finish()
        return status
    except KeyboardInterrupt as interruption:
        console.finish(is_interrupted=True)
        log.error("interrupted")
        number = signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT
        return 128 + number
    except Exception as error:
        console.finish()
        message = explain(error)
        if message is None:
            raise
        log.error("%s", message)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
        log.removeHandler(console)
        log.setLevel(previous_level)
        log.propagate = previous_propagate


@contextmanager
def subject_progress(total: int) -> Iterator[Callable[[str, str], None]]:
    """A function of a finished subject and a summary, which logs a line and moves a bar."""
    numbers = itertools.count(1)
    bar: Any = None
    if total > 1 and log.isEnabledFor(SUMMARY) and sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # no thread of its own, since the process forks
        layout = "{n} of {total} subjects |{bar}| {remaining} left"
        bar = tqdm(total=total, leave=False, bar_format=layout, mininterval=0, smoothing=0)

    def finished(subject: str, summary: str) -> None:
        count = f" ({next(numbers)} of {total} subjects finished)" if total > 1 else ""
        log.log(SUMMARY, "sub-%s: %s%s", subject, summary, count)
        if bar is not None:
            bar.update()

    with nullcontext() if bar is None else bar:
        yield finished


def planning_progress() -> Callable[[int, int], None]:
    """A function of the subjects that are planned, and of all. It logs a line now and then."""
    last_line = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last_line
        if done and time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            log.log(SUMMARY, "%d of %d subjects planned", done, total)
            last_line = time.monotonic()

    return progress
