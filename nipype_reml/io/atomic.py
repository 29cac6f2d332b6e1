"""Atomic output: files get their names, and replace older ones, only once all are complete."""

import fcntl
import itertools
import os
import re
import signal
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

_CLAIM = re.compile(r"\.([0-9a-f]{8})-[0-9a-f]{8}\.part")
# Some shared file systems do not share locks, so another machine's drafts go only when this old.
_ABANDONED_SECONDS = 7 * 24 * 3600
# Each pair of arguments is a rename, or a removal if the second is empty.
_RENAMER = """\
import os, sys
for old, new in zip(sys.argv[1::2], sys.argv[2::2]):
    if new:
        os.replace(old, new)
    elif os.path.lexists(old):
        os.remove(old)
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


@cache
def _machine() -> str:
    """An identifier of the running kernel, which all its processes and containers share."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = os.fsencode(os.uname().nodename)
    return f"{zlib.crc32(identity):08x}"


def _remove_abandoned(folder: Path) -> None:
    """Delete the drafts in ``folder`` whose lock file no living process holds."""
    for match in filter(None, map(_CLAIM.fullmatch, os.listdir(folder))):
        with suppress(OSError), (folder / match[0]).open("r+b") as claim:
            age = time.time() - os.fstat(claim.fileno()).st_mtime
            if match[1] == _machine() or age > _ABANDONED_SECONDS:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)  # it fails if the owner lives
                for draft in folder.glob(f".*{match[0]}"):
                    draft.unlink()
                (folder / match[0]).unlink()


class _Claim:
    """A lock file that marks a transaction's drafts in one folder as still in use.

    The drafts' names end in its name. The system drops the lock when its process ends, however that
    happens. Where nothing can be locked there is no lock file, and the drafts are never taken as
    abandoned.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / f".{_machine()}-{os.urandom(4).hex()}.part"
        self.descriptor: int | None = None
        self._numbers = itertools.count()
        with suppress(OSError):
            _remove_abandoned(folder)
        try:
            self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        except OSError:
            self.release()

    def draft_for(self, name: str) -> Path:
        start = os.fsencode(name)[:100].decode("ascii", "ignore")
        return self.path.with_name(f".{start}.{next(self._numbers)}{self.path.name}")

    def release(self) -> None:
        if self.descriptor is not None:
            with suppress(OSError):
                self.path.unlink()
            os.close(self.descriptor)
            self.descriptor = None


class Transaction:
    """Files are written under hidden names ending in .part, and renamed when the block ends.

    If the block raises, they are deleted instead. Those that a killed process left in a folder are
    deleted by the next transaction that writes there.
    """

    def __init__(self) -> None:
        self._drafts: list[tuple[Path, Path]] = []
        self._obsolete: list[Path] = []
        self._claims: dict[Path, _Claim] = {}  # by folder
        self._claiming = threading.Lock()

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        """Open a draft that will become ``path``. An error in writing it names ``path``."""
        with self._claiming:
            if path.parent not in self._claims:
                self._claims[path.parent] = _Claim(path.parent)
            draft = self._claims[path.parent].draft_for(path.name)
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
        """Whether this transaction has a draft of ``path``."""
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
        held = {claim.descriptor: claim.path for claim in self._claims.values() if claim.descriptor}
        for path in held.values():
            command += [str(path), ""]
        renamer = subprocess.run(
            command, start_new_session=True, pass_fds=list(held), capture_output=True, text=True
        )
        if renamer.returncode:
            last_line = renamer.stderr.strip().splitlines()[-1:]
            raise OSError(f"cannot move the finished outputs to their final names: {last_line}")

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
                for claim in self._claims.values():
                    claim.release()
