"""Keep compiled kernels in the user's cache folder. Without one, each process compiles again."""

import hashlib
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_CHECKSUM_BYTES = 32  # a file is the SHA-256 of the code, and then the code


@cache
def _source_digest() -> bytes:
    """A hash of this package, so that editing a kernel leaves no stale code in use."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _private_folder() -> Path | None:
    """The cache folder, unless others can write in it: what it holds is executed."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(base, "nipype-reml")
    if not folder.is_absolute():
        return None
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return None
    return folder


def _read(path: Path) -> bytes | None:
    """The code in a file, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum = content[:_CHECKSUM_BYTES]
    code = content[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write(path: Path, code: bytes) -> None:
    """Write a draft and rename it, because other processes may be reading."""
    draft = path.with_suffix(f".{os.urandom(4).hex()}")
    try:
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def stored(key: str, build: Callable[[], bytes]) -> bytes:
    """The code that is cached under ``key``. If there is none, ``build`` makes it."""
    folder = _private_folder()
    if folder is None:
        return build()
    path = folder / hashlib.sha256(_source_digest() + key.encode()).hexdigest()[:32]
    code = _read(path)
    if code is None:
        code = build()
        with suppress(OSError):
            _write(path, code)
    return code
