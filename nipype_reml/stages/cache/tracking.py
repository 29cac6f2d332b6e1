"""Which files a stage's inputs name, and whether they have changed."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import nipype_reml
from nipype_reml.io.files import exists
from nipype_reml.io.sources import absolute, parse_sources
from nipype_reml.stages.definition.options import OPTIONS, RESOURCES, kind_of, normalised
from nipype_reml.stages.definition.stage import Stage

# A larger file is known by its size and times, so that a rerun need not read the BOLD data.
HASHED_BYTES = 32 << 20


def input_kind(name: str) -> str:
    """That of the option. Otherwise "data", any JSON value; "sources"; or one "file"."""
    if name in OPTIONS:
        return kind_of(name)
    return "data" if name == "settings" else "sources" if name.endswith("_files") else "file"


def names_files(name: str) -> bool:
    return input_kind(name) in ("file", "source", "sources", "glts")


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
    if input_kind(name) == "glts":
        return [Path(expression) for expression, _ in value if exists(expression)]
    return [path for source in parse_sources(_texts(value)) for path in source.files]


def made_absolute(name: str, value: Any) -> Any:
    """The same value, for a stage that runs in another folder."""
    if value is None or not names_files(name):
        return value
    kind, value = input_kind(name), normalised(name, value) if name in OPTIONS else value
    if kind == "glts":
        return [(os.path.abspath(e) if exists(e) else e, label) for e, label in value]
    if kind == "sources":
        return [absolute(str(source)) for source in parse_sources(value)]
    return value if name == "ab" and value.startswith("=") else absolute(value)


def file_state(path: Path, own: bool = False) -> str:
    """Text that changes whenever the content does. Links are followed.

    The state of our ``own`` file survives its folder being moved, and links being made to it.
    """
    try:
        status = path.stat()
        if status.st_size > HASHED_BYTES:
            state = f"{status.st_size} {status.st_mtime_ns}"
            return state if own else f"{state} {status.st_ctime_ns} {path.resolve()}"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def fingerprint(value: Any) -> Any:
    """``value``, with each absolute path replaced by the file's own name, and its state."""
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    sources = parse_sources([value]) if os.path.isabs(value) else []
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
    for layer in ("engine", "io", "stages", "report", "bids"):
        for path in sorted((root / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return f"{nipype_reml.__version__}+{digest.hexdigest()[:12]}"


def cache_key(stage: Stage, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """All that the stage's result depends on, and nothing else, as JSON values."""
    key = {
        name: fingerprint(value) if names_files(name) else value
        for name, value in inputs.items()
        if name not in (*RESOURCES, *stage.unread(inputs)) and value is not False and value != []
    }
    return key | {"stage": stage.name, "engine_version": engine_version()}
