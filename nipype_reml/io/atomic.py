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
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, lambda caught, _: held.append(caught)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for caught in held:
            signal.raise_signal(caught)


class Transaction:
    """Files are written under hidden names ending in .part, and renamed when the block ends."""

    def __init__(self) -> None:
        self._drafts: list[tuple[Path, Path]] = []
        self._obsolete: list[Path] = []

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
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

    def remove(self, path: Path) -> None:
        """Delete a file that the new ones replace under another name."""
        if os.path.lexists(path):
            self._obsolete.append(path)

    def _commit(self) -> None:
        if not any(path.suffix == ".HEAD" for _, path in self._drafts):
            for draft, path in self._drafts:
                draft.replace(path)
            for path in self._obsolete:
                path.unlink()
            return
        import subprocess

        # A HEAD and its BRIK need two renames. A process of its own finishes both even if this
        # one is killed between them.
        steps = [*self._drafts, *((path, "") for path in self._obsolete)]
        names = [str(name) for step in steps for name in step]
        command = [sys.executable, "-ISc", _RENAMER, *names]
        done = subprocess.run(command, start_new_session=True, capture_output=True, text=True)
        if done.returncode:
            raise OSError(
                f"cannot put the outputs in place: {done.stderr.strip().splitlines()[-1:]}"
            )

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
