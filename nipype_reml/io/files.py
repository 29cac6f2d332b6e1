"""Say what is wrong with a file before any format's reader sees it."""

import os
from pathlib import Path

from nipype_reml.errors import InputError


def exists(path: str | Path) -> bool:
    """True for a dangling link too, and False for text that cannot be a path."""
    return os.path.lexists(path)


def require_file(path: str | Path) -> Path:
    """Return ``path`` if it is a readable file with real content, and else say what it is."""
    path = Path(path)
    if not os.path.exists(path):
        if not os.path.islink(path):
            raise InputError(f"{path}: no such file")
        target = os.readlink(path)
        if "annex/objects" in target:
            raise InputError(_annex_message(path, "link"))
        raise InputError(f"{path}: it is a link to {target}, which does not exist")
    if path.is_dir():
        raise InputError(f"{path}: it is a folder")
    if not path.is_file():
        raise InputError(f"{path}: it is not a regular file")
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path}: the file is empty")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: it is a Git LFS pointer, not the data. Run `git lfs pull`")
    if start.startswith(b"/annex/objects/"):
        raise InputError(_annex_message(path, "pointer"))
    return path


def _annex_message(path: Path, form: str) -> str:
    return f"{path}: it is a git-annex {form} with no content. Run `datalad get` or `git annex get`"
