"""Keep compiled kernels in the user's cache folder. Without one, each process compiles again."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def _source_digest() -> bytes:
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "arrays.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _folder() -> Path | None:
    """Only one that nobody else can write in, because what it holds is executed."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(base, "nipype-reml")
    if not folder.is_absolute():
        return None
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def stored(key: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` gives. A file is used only if its checksum holds."""
    if (folder := _folder()) is None:
        return build()
    path = folder / hashlib.sha256(_source_digest() + key.encode()).hexdigest()[:32]
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    code, draft = build(), path.with_suffix(f".{os.urandom(4).hex()}")
    with suppress(OSError):
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return code
