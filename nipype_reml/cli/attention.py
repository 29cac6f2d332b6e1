"""A quiet terminal for a study: what repeats is counted, and what needs attention comes last."""

import logging
import re
from collections.abc import Iterator

from nipype_reml.cli.console import Console
from nipype_reml.errors import ROUTINE, SUMMARY, listed_once

_IN_FULL = 3  # more messages of one kind than this are counted
_MOST_NAMED = 30
_SUBJECT = re.compile(r"\bsub-[a-zA-Z0-9+]+")
_VARYING = re.compile(
    r"""
    ('[^' ]*')                                  # a quoted name is kept: it tells messages apart
    | (?:sub|ses|run)-[a-zA-Z0-9+]+_?
    | [0-9]+ (?:[.,]\ ?[0-9]+)* (?:\ and\ [0-9]+\ more)?  # a number, or a list of them
    | s\b                                       # a plural
    """,
    re.VERBOSE,
)  # between messages of one kind


def _counted(messages: list[str], in_full: int) -> Iterator[str]:
    """Yield the messages of one kind, or else the first with a count of the others."""
    if len(messages) <= in_full:
        yield from messages
        return
    first, *others = messages
    subjects = [match[0] for match in map(_SUBJECT.search, others) if match]
    whose = f", of {listed_once(subjects, _MOST_NAMED)}" if subjects else ""
    yield f"{first} (and {len(others)} more like it{whose if in_full > 1 else ''})"


class StudyConsole(Console):
    """Holds warnings and routine notes back until `flush_notes` or `finish`.

    Errors and lines of progress are written as they come. With ``is_verbose``, all is.
    """

    def __init__(self, program: str, is_verbose: bool) -> None:
        super().__init__(program)
        self._is_verbose = is_verbose
        self._held: dict[tuple[int, str], dict[str, None]] = {}  # by level and kind
        self._unwritten: dict[tuple[int, str], None] = {}
        self._is_buried = False  # whether progress has followed a warning or an error

    def emit(self, record: logging.LogRecord) -> None:
        if self._is_verbose or record.levelno < ROUTINE:
            self._is_buried |= any(level >= logging.WARNING for level, _ in self._written())
            super().emit(record)
            return
        message = record.getMessage()
        key = record.levelno, _VARYING.sub(lambda match: match[1] or "", message)
        messages = self._held.setdefault(key, {})
        if message in messages:
            return
        messages[message] = None
        if record.levelno >= logging.ERROR and len(messages) <= _IN_FULL:
            super().emit(record)
        else:
            self._unwritten[key] = None

    def _written(self) -> list[tuple[int, str]]:
        return [key for key in self._held if key not in self._unwritten]

    def _write_kinds(self, keys: list[tuple[int, str]], again: bool = False) -> None:
        for key in sorted(keys, key=lambda key: key[0]):
            level = key[0]
            for line in _counted(list(self._held[key]), 1 if level == ROUTINE else _IN_FULL):
                self.write(level, line, again)
            self._unwritten.pop(key, None)

    def flush_notes(self) -> None:
        """Write the warnings that are held, as before a long wait."""
        self._write_kinds([key for key in self._unwritten if key[0] >= logging.WARNING])

    def finish(self, is_interrupted: bool = False) -> None:
        """Write the routine notes, and then all that needs attention."""
        if not is_interrupted:
            self._write_kinds([key for key in self._unwritten if key[0] < logging.WARNING])
        pressing = [key for key in self._held if key[0] >= logging.WARNING]
        if not self._is_buried or is_interrupted:
            pressing = [key for key in pressing if key in self._unwritten]
        is_counted = any(len(self._held[key]) > _IN_FULL for key in pressing)
        if pressing and self.has_written_progress:
            hint = " (--verbose lists each one)" if is_counted else ""
            self.write(SUMMARY, f"\nNeeds attention{hint}:")
        self._write_kinds(pressing, again=self._is_buried)
