"""Which files a stage's inputs name, and whether they have changed."""

import hashlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import nipype_reml
from nipype_reml.io.files import exists
from nipype_reml.io.sources import absolute, parse_sources
from nipype_reml.stages.options import OPTIONS, kind_of

# A larger file is known by its size and times, so that a rerun need not read the BOLD data.
HASHED_BYTES = 32 << 20


def _kind(name: str) -> str:
    return kind_of(name) if name in OPTIONS else "file"


def names_files(name: str) -> bool:
    return _kind(name) in ("file", "source", "sources", "glts")


def _texts(value: Any) -> Iterator[str]:
    """The names in a value, however a workflow engine has nested them."""
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)


def files_of(name: str, value: Any) -> list[Path]:
    """Every file that the input ``name`` reads when it has this value."""
    if not names_files(name):
        return []
    if _kind(name) == "glts":
        return [Path(expression) for expression, _ in value if exists(expression)]
    return [path for source in parse_sources(_texts(value)) for path in source.files]


def made_absolute(name: str, value: Any) -> Any:
    """The same value, for a stage that runs in another folder."""
    kind = _kind(name)
    if not value or not names_files(name) or (name == "ab" and str(value).startswith("=")):
        return value
    if kind == "glts":
        return [(os.path.abspath(e) if exists(e) else e, label) for e, label in value]
    if kind == "sources":
        return [absolute(str(source)) for source in parse_sources(_texts(value))]
    return absolute(value)


def file_state(path: Path) -> str:
    """Text that changes whenever the content does. Links are followed."""
    try:
        status = path.stat()
        if status.st_size > HASHED_BYTES:
            return f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def fingerprint(value: Any) -> Any:
    """``value``, with each file in it replaced by its name without the folder, and its state."""
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    sources = parse_sources([value])
    if not sources or not all(source.files and source.files[0].is_file() for source in sources):
        return os.fspath(value)
    return [
        [
            str(source)[len(os.path.dirname(source.name)) :].lstrip("/"),
            *map(file_state, source.files),
        ]
        for source in sources
    ]


@cache
def engine_version() -> str:
    """The release and a digest of its code, so that no cache outlives a change to either."""
    digest, root = hashlib.sha256(), Path(nipype_reml.__file__).parent
    for layer in ("engine", "io", "stages"):
        for path in sorted((root / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return f"{nipype_reml.__version__}+{digest.hexdigest()[:12]}"
