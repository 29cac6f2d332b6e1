"""Cache keys: which files a stage's inputs name, and whether they have changed."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import nipype_reml
from nipype_reml.design.inputs.sessions import with_scans
from nipype_reml.errors import InputError
from nipype_reml.io.files import exists
from nipype_reml.io.sources import Source, absolute, parse_sources
from nipype_reml.options.fit import OPTIONS, RESOURCES, Options, normalised
from nipype_reml.stages.definition.stage import Input, Stage, option_input

# A larger file is known by its size and times, so that a rerun need not read the BOLD data.
HASHED_BYTES = 32 << 20


def _names_files(declared: Input) -> bool:
    """Whether the value of this input can hold the names of files."""
    return declared.kind in ("file", "source", "sources", "glts")


def _flattened_names(value: Any) -> Iterator[str]:
    """The names in a value, however a workflow engine has nested them."""
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _flattened_names(item)


def files_of(declared: Input, value: Any) -> list[Path]:
    """Every file that an input reads when it has this value."""
    if not _names_files(declared):
        return []
    if declared.kind == "glts":
        return [Path(expression) for expression, _ in value if exists(expression)]
    sources = parse_sources(_flattened_names(value))
    return [path for source in sources for path in source.files]


def file_names(value: Any, name: str) -> list[str]:
    """The input ``name`` as a flat list of files. A bare name or an inner list of one is a file.

    >>> file_names("a.nii", "effect_files"), file_names([["a.nii"], ["b.nii"]], "effect_files")
    (['a.nii'], ['a.nii', 'b.nii'])
    """
    if isinstance(value, str | os.PathLike):
        return [os.fspath(value)]
    if not isinstance(value, Iterable):
        raise InputError(f"{name} takes the names of files, not {value!r}")
    names = [file_names(item, name) for item in value]
    if any(len(inner) != 1 for inner in names):
        raise InputError(
            f"{name} takes a flat list of files. Choose one from each of the inner lists"
        )
    return [inner[0] for inner in names]


def made_absolute(declared: Input, value: Any) -> Any:
    """An input's value with absolute paths, for a stage that runs elsewhere."""
    name, kind = declared.name, declared.kind
    if kind == "sessions":
        return with_scans(value, os.path.abspath)
    if value is None or not _names_files(declared):
        return value
    if name in OPTIONS:
        value = normalised(name, value)
    if kind == "glts":
        glts = []
        for expression, label in value:
            if exists(expression):
                expression = os.path.abspath(expression)
            glts.append((expression, label))
        return glts
    if kind == "sources":
        sources = parse_sources(file_names(value, name))
        return [absolute(str(source)) for source in sources]
    if name == "ab" and value.startswith("="):
        return value  # a fixed pair, =a,b
    return absolute(value)


def absolute_options(options: Options) -> dict[str, Any]:
    """The options that are given, as inputs for stages that run elsewhere."""
    given = options.given()
    return {name: made_absolute(option_input(name), value) for name, value in given.items()}


def file_state(path: Path, in_cache: bool = False) -> str:
    """Text that changes whenever a file's content does. Links are followed.

    Parameters
    ----------
    path : Path
        A file of up to `HASHED_BYTES` is known by its SHA-256 digest. A larger one is known by
        its size, modification time, change time and real path.
    in_cache : bool
        Whether a stage wrote the file. Its change time and path then do not count, so that its
        folder can be moved, and links can be made to it.
    """
    try:
        status = path.stat()
        if status.st_size <= HASHED_BYTES:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        state = f"{status.st_size} {status.st_mtime_ns}"
        if in_cache:
            return state
        return f"{state} {status.st_ctime_ns} {path.resolve()}"
    except OSError:
        return "unreadable"


def _is_on_disk(source: Source) -> bool:
    files = source.files
    return bool(files) and files[0].is_file()


def _source_fingerprint(source: Source) -> list[str]:
    """The name with its selectors but without its folder, then the state of each of its files."""
    folder = os.path.dirname(source.name)
    name = str(source).removeprefix(folder).lstrip("/")
    return [name, *(file_state(path) for path in source.files)]


def fingerprint(value: Any) -> Any:
    """Replace each absolute path in ``value`` by the file's base name and its state.

    Lists and tuples are searched to any depth. Text that names no existing file stays as it is.
    """
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    sources = parse_sources([value]) if os.path.isabs(value) else []
    if not sources or not all(_is_on_disk(source) for source in sources):
        return os.fspath(value)
    return [_source_fingerprint(source) for source in sources]


@cache
def engine_version() -> str:
    """The release and a digest of its code, so that no cache outlives a change to either."""
    root = Path(nipype_reml.__file__).parent
    digest = hashlib.sha256()
    for layer in ("engine", "io", "options", "design", "stages", "interfaces", "report", "bids"):
        for path in sorted((root / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return f"{nipype_reml.__version__}+{digest.hexdigest()[:12]}"


def _as_json(value: Any) -> Any:
    """A value as JSON. Mappings and tables become lists of pairs, since their order counts."""
    if hasattr(value, "items"):
        return {"items": [[str(key), _as_json(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def cache_key(stage: Stage, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """All that a stage's result depends on, and nothing else. Both workflow engines hash this.

    Parameters
    ----------
    stage : Stage
    inputs : mapping
        The inputs that are set, by name, with absolute paths.

    Returns
    -------
    dict
        JSON values: the stage's name, the version of the code, and the inputs, with each file
        as its `fingerprint`. Threads, the memory cap and unread inputs are left out.
    """
    ignored = (*RESOURCES, *stage.unread(inputs))
    key = {}
    for name, value in inputs.items():
        if name in ignored:
            continue
        declared = stage.inputs[name]
        if declared.kind == "sessions":
            key[name] = _as_json(with_scans(value, fingerprint))
        elif declared.kind == "value":
            key[name] = _as_json(value)
        elif value is not False and value != []:  # those are the same as not setting it
            key[name] = fingerprint(value) if _names_files(declared) else value
    implied = stage.implied(inputs)
    if implied:
        key["implied files"] = fingerprint(implied)
    key["stage"] = stage.name
    key["engine_version"] = engine_version()
    return key
