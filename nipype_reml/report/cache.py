"""Parts of reports, kept in a folder under a digest of all that they depend on."""

import hashlib
import json
import multiprocessing
import signal
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from importlib.metadata import version
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.container import read_archive, write_archive
from nipype_reml.stages.cache.tracking import engine_version

_KIND = "report part"
Draw = Callable[[], Iterable[str]]


@cache
def _matplotlib_version() -> str:
    """Read once, and without importing it: a report that is all cached needs no Matplotlib."""
    return version("matplotlib")


def _identity(value: Any) -> Any:
    """A JSON stand-in for a space, bytes, a NumPy scalar or an array, for a part's cache key."""
    if isinstance(value, Space):
        return value.to_json()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, np.generic):
        return value.item()
    digest = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    return [value.dtype.str, value.shape, digest]


def _cached_html(path: Path | None) -> list[str] | None:
    """A cached part's lines of HTML; None if its file is absent or damaged."""
    if path:
        with suppress(InputError), read_archive(path, _KIND) as archive:
            return list(archive.meta["html"])
    return None


def _cached_or_drawn(path: Path | None, draw: Draw) -> list[str]:
    lines = _cached_html(path)
    if lines is not None:
        return lines
    lines = list(draw())
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        with Transaction() as transaction, transaction.open(path) as file:
            write_archive(file, _KIND, {"html": lines}, {})
    return lines


def _draw_side_by_side(parts: Sequence[tuple[Path, Draw]], n_processes: int) -> None:
    """Fill the cache from forked processes, since Matplotlib holds the GIL.

    A worker says nothing if it fails. Its parts are then missing, and the caller draws them.
    """

    def draw_share(share: Sequence[tuple[Path, Draw]]) -> None:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no unfinished file
        with suppress(BaseException):
            for part in share:
                _cached_or_drawn(*part)

    n_shares = min(n_processes, len(parts))
    parent_share, *shares = [parts[first::n_processes] for first in range(n_shares)]
    context = multiprocessing.get_context("fork")
    workers = [context.Process(target=draw_share, args=(share,)) for share in shares]
    with ExitStack() as started:
        for worker in workers:
            with suppress(OSError):
                worker.start()
                started.callback(worker.join)
                started.callback(worker.terminate)
        for part in parent_share:
            _cached_or_drawn(*part)
        for worker in filter(BaseProcess.is_alive, workers):
            worker.join()


class PartCache(NamedTuple):
    """A cache of a report's parts in ``folder``. With no folder, nothing is kept.

    Up to ``n_processes`` draw at once. Give more than one only in a process that may fork.
    """

    folder: Path | None = None
    n_processes: int = 1

    def _path(self, inputs: Any) -> Path | None:
        if self.folder is None or inputs is None:
            return None
        key = json.dumps([engine_version(), _matplotlib_version(), inputs], default=_identity)
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"

    def html(self, parts: Sequence[tuple[Any, Draw]]) -> list[list[str]]:
        """The lines of HTML of each part, from the cache or else drawn.

        A part is its inputs and a function that draws it, which must depend only on them and on the
        code. Inputs may hold JSON values, arrays and spaces. If they are None, the part is not
        kept. A part whose file is damaged is drawn again.
        """
        places = [(self._path(inputs), draw) for inputs, draw in parts]
        missing = [(path, draw) for path, draw in places if path and not path.exists()]
        if min(self.n_processes, len(missing)) > 1:
            _draw_side_by_side(missing, self.n_processes)
        return [_cached_or_drawn(*place) for place in places]
