"""The one error that users' input can cause, and the logger that warnings go to."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

log = logging.getLogger("nipype_reml")
SUMMARY = logging.INFO + 5  # the level shown unless -quiet; INFO is for -verb
ROUTINE = SUMMARY + 1  # of what happens to most subjects, and is counted


class InputError(ValueError):
    """An input cannot be used. The message names it and says why.

    Examples
    --------
    >>> from nipype_reml import InputError, fit
    >>> try:
    ...     fit([1.0, 2.0, 3.0], [1.0, 1.0])
    ... except InputError as error:
    ...     print(error)
    the design has 2 rows, but the data have 3 volumes, 3 of them kept
    """


class Unsupported(InputError):
    """A request that the tool which we replace understands, and that we lack."""


class RoutineNote(str):
    """A note on something that happens in most studies. The terminal only counts such notes."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put ``subject``, a file or an option, in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        kind = Unsupported if isinstance(error, Unsupported) else InputError
        raise kind(f"{subject}: {error}") from None


@contextmanager
def refusals_as_input_errors() -> Iterator[None]:
    """Turn another library's refusal of the user's arguments into an `InputError`."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(str(error).strip()) from error


def explain(error: BaseException) -> str | None:
    """The message for an error that the input or the machine caused; None for a bug of ours."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Set a memory limit, so that the data are processed in pieces"
    if isinstance(error, UnicodeEncodeError) and sys.getfilesystemencoding() == "ascii":
        return "the locale is ASCII, but a name has non-ASCII characters. Set PYTHONUTF8=1"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return None


@contextmanager
def muted() -> Iterator[None]:
    """Log nothing, for work that will be done again where its warnings are seen."""
    was_disabled = log.disabled
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = was_disabled


@contextmanager
def unheard() -> Iterator[None]:
    """Print nothing that is logged inside. Unlike under `muted`, warnings can be collected."""
    handlers, propagate = log.handlers, log.propagate
    log.handlers, log.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagate


def log_note(owner: str, note: str) -> None:
    """Log a note about ``owner``: as a warning, unless it is a `RoutineNote`."""
    log.log(ROUTINE if isinstance(note, RoutineNote) else logging.WARNING, "%s: %s", owner, note)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that receives each warning that is logged inside."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return True

    # Not a handler: Python prints a plain script's warnings only while the logger has none.
    log.addFilter(collect)
    try:
        yield messages
    finally:
        log.removeFilter(collect)


def listed(names: Sequence[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def listed_once(names: Iterable[object], most: int = 12) -> str:
    """As `listed`, without repeats."""
    return listed(list(dict.fromkeys(names)), most)


def excerpt(text: str) -> str:
    """Quote users' text in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the singular or plural: ``1 voxel``, ``1,200 voxels``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that is most like ``name``, whatever its case; None if none is like it."""
    from difflib import get_close_matches

    by_lower_case = {other.lower(): other for other in sorted(known)}
    matches = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them.

    >>> suggestion("hose", ["face", "house"])
    ". Did you mean 'house'?"
    """
    others = sorted(set(known) - {name})
    if match := nearest(name, others):
        return f". Did you mean {match!r}?"
    return f". The choices are {listed(others, 20)}" if others else ""
