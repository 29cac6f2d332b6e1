"""One run at a time in a work folder."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nipype_reml.errors import InputError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a work folder and hold its lock. Raises `InputError` if another run holds it.

    The system drops the lock when its process ends, however that happens.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".nipype-reml").open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot use it as a work folder: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"the work folder {folder} is busy with another run. Wait, or use another folder"
            ) from None
        yield
