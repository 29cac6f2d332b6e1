"""Lock a work folder, so that only one command uses it at a time."""

import fcntl
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from nipype_reml.engine.native.parents import end_with_parent
from nipype_reml.errors import InputError

_held_files: list[IO[str]] = []  # those whose locks this process holds


def _release_locks_in_child() -> None:
    """Close the lock files in a forked child, and make it end when its parent does.

    A child shares its parent's locks, so an engine's leftover workers would hold them for ever.
    """
    if _held_files and _parent_pid is not None:
        end_with_parent(_parent_pid, signal.SIGKILL)
    for file in _held_files:
        file.close()


def _record_parent() -> None:
    """Before a fork, record the process that the child should end with.

    Only a fork from the main thread counts. To Linux the parent is the thread that forks, and any
    other thread may end before its children do.
    """
    global _parent_pid
    is_main_thread = threading.current_thread() is threading.main_thread()
    _parent_pid = os.getpid() if is_main_thread else None


_parent_pid: int | None = None
os.register_at_fork(before=_record_parent, after_in_child=_release_locks_in_child)


def _has_ended(owner: str) -> bool:
    """Whether the ``owner`` ("host pid") is known to have ended. On another host, it never is."""
    host, _, process = owner.rpartition(" ")
    if host != os.uname().nodename or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)
    except ProcessLookupError:
        return True
    except (PermissionError, OverflowError):
        pass
    return False


@contextmanager
def _locked_by_owner_file(folder: Path) -> Iterator[None]:
    """A lock for file systems without flock: a file that names its owner."""
    path = folder / ".nipype-reml.owner"
    owner = ""
    with suppress(OSError, ValueError):
        owner = path.read_text()
    if _has_ended(owner):
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(f"{os.uname().nodename} {os.getpid()}")
    except FileExistsError:
        raise InputError(
            f"the work folder {folder} is busy with another run (host and process: {owner}). "
            f"Wait, or use another folder. If that run has ended, delete {path}"
        ) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a work folder and hold its lock. Raises `InputError` if another run holds it.

    Where there is flock, the system drops the lock when its process ends, however that happens.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".nipype-reml").open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot use it as a work folder: {error.strerror}") from None
    with file, ExitStack() as stack:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"the work folder {folder} is busy with another run. Wait, or use another folder"
            ) from None
        except OSError:  # some Lustre and NFS mounts
            stack.enter_context(_locked_by_owner_file(folder))
        _held_files.append(file)
        stack.callback(_held_files.remove, file)
        yield
