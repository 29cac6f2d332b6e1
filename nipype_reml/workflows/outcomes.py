"""Run steps in a work folder under either engine, and find out what each of them did."""

from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from nipype_reml.errors import InputError, log
from nipype_reml.stages.cache.records import RECORD, read_record
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import Graph


class Outcome(NamedTuple):
    written: Written
    computed: bool


def _stamps(folder: Path) -> dict[Path, tuple[int, int]]:
    statuses = {path.parent: path.stat() for path in folder.glob(f"*/{RECORD}")}
    return {path: (status.st_mtime_ns, status.st_ino) for path, status in statuses.items()}


def run_steps(
    graph: Graph,
    work: Path,
    engine: str,
    plugin: str | None = None,
    arguments: Mapping[str, Any] | None = None,
    homes: tuple[ModuleType, ...] = (),
) -> dict[str, Outcome]:
    """The caller holds the lock on ``work``. A stage's warnings are repeated when it is reused."""
    if engine == "pydra":
        from nipype_reml.workflows.pydra_graph import run_graph
    else:
        from nipype_reml.workflows.nipype_graph import run_graph

    folder = work.resolve() / engine
    before = _stamps(folder)
    try:
        results = run_graph(graph, folder, plugin, arguments or {}, *homes)
    except Exception:
        touched = [path for path, stamp in _stamps(folder).items() if before.get(path) != stamp]
        for record in map(read_record, touched):
            if record.get("error"):
                raise InputError(record["error"]) from None
            if record.get("state") == "started":
                raise InputError(
                    f"{record['stage']} was killed, perhaps for lack of memory or time. "
                    "The same command resumes there"
                ) from None
        raise
    after, outcomes = _stamps(folder), {}
    for name, written in results.items():
        home = next(iter(written.values())).parent if written else folder
        for warning in read_record(home).get("warnings", ()):
            log.warning("%s", warning)
        outcomes[name] = Outcome(written, before.get(home) != after.get(home))
    return outcomes
