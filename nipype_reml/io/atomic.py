"""Write several files so that none is seen, and no older one is touched, until all are whole."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

# Each pair of arguments is a rename, or a removal if the second is empty.
_RENAMER = """\
import os, sys
for old, new in zip(sys.argv[1::2], sys.argv[2::2]):
    os.replace(old, new) if new else os.remove(old)
"""


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM, then deliver them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pending: list[int] = []

    def postpone(number: int, frame: object) -> None:
        pending.append(number)

    handlers = {
        number: signal.signal(number, postpone) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for caught in pending:
            signal.raise_signal(caught)


class Transaction:
    """Files are written under hidden names ending in .part, and renamed when the block ends.

    If the block raises, they are deleted instead.
    """

    def __init__(self) -> None:
        self._drafts: list[tuple[Path, Path]] = []
        self._obsolete: list[Path] = []

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        """Open a draft that will become ``path``. An error in writing it names ``path``."""
        draft = path.with_name(f".{path.name[:100]}.{os.urandom(4).hex()}.part")
        self._drafts.append((draft, path))
        try:
            with draft.open("xb") as file:
                yield file
        except OSError as error:
            if error.errno is None or error.filename not in (None, str(draft)):
                raise
            raise OSError(error.errno, error.strerror, str(path)) from None

    def write(self, path: Path, content: bytes) -> None:
        with self.open(path) as file:
            file.write(content)

    def writes(self, path: Path) -> bool:
        return any(path == target for _, target in self._drafts)

    def remove(self, path: Path) -> None:
        """Delete a file that the new ones replace under another name."""
        if os.path.lexists(path):
            self._obsolete.append(path)

    def _commit(self) -> None:
        if any(path.suffix == ".HEAD" for _, path in self._drafts):
            self._commit_in_subprocess()
            return
        for draft, path in self._drafts:
            draft.replace(path)
        for path in self._obsolete:
            path.unlink()

    def _commit_in_subprocess(self) -> None:
        """Finish both renames of a HEAD/BRIK pair, even if this process is killed between them."""
        import subprocess

        command = [sys.executable, "-ISc", _RENAMER]
        for draft, path in self._drafts:
            command += [str(draft), str(path)]
        for path in self._obsolete:
            command += [str(path), ""]
        renamer = subprocess.run(command, start_new_session=True, capture_output=True, text=True)
        if renamer.returncode:
            last_line = renamer.stderr.strip().splitlines()[-1:]
            raise OSError(f"cannot put the outputs in place: {last_line}")

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        with _uninterrupted():
            try:
                if kind is None:
                    self._commit()
            finally:
                for draft, _ in self._drafts:
                    with suppress(OSError):
                        draft.unlink()
