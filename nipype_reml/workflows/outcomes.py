"""Run steps in a work folder under either engine, and find out what each of them did."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from nipype_reml.errors import InputError, log
from nipype_reml.stages.cache.records import RECORD, read_record
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import Graph, Step

# For each stage's folder, the modification time and inode of its record.
_Stamps = dict[Path, tuple[int, int]]


class Outcome(NamedTuple):
    """A step's files and warnings, and whether it computed them in this run or reused them."""

    written: Written
    computed: bool
    warnings: list[str]


class Attempt(NamedTuple):
    """What became of a graph's steps, by their names.

    ``outcomes`` has those that finished, and ``causes`` has the message for each that refused its
    inputs or was killed. ``error`` is what the engine raised, if anything.
    """

    outcomes: dict[str, Outcome]
    causes: dict[str, str]
    error: Exception | None

    def fault_in(self, steps: Sequence[Step]) -> Exception | None:
        """The error to raise if any of these steps has not finished."""
        unfinished = [step.name for step in steps if step.name not in self.outcomes]
        for name in unfinished:
            if name in self.causes:
                return InputError(self.causes[name])
        return self.error if unfinished else None


def _record_stamps(folder: Path) -> _Stamps:
    """The stamp of each stage's record in ``folder``. It changes whenever the stage runs."""
    stamps = {}
    for record in folder.glob(f"*/{RECORD}"):
        status = record.stat()
        stamps[record.parent] = (status.st_mtime_ns, status.st_ino)
    return stamps


def _cause_of_failure(record: Mapping[str, Any]) -> str | None:
    """The message for the user, from the record of a stage that has not finished."""
    if record.get("error"):
        return str(record["error"])
    if record.get("state") == "started":
        return (
            f"{record['stage']} was killed, perhaps for lack of memory or time. Run the same "
            "command again to resume from that stage"
        )
    return None


def attempt_steps(
    graph: Graph,
    work: Path,
    engine: str,
    plugin: str | None = None,
    arguments: Mapping[str, Any] | None = None,
    homes: tuple[ModuleType, ...] = (),
) -> Attempt:
    """Run a graph. Under a plugin, a step that fails stops only those that depend on it.

    Parameters
    ----------
    graph : Graph
        The steps.
    work : Path
        The work folder. The caller holds its lock.
    engine : {"nipype", "pydra"}
        The workflow engine. Each has its own folder within ``work``.
    plugin : str, optional
        Nipype's plugin or Pydra's worker. By default the steps run in this process.
    arguments : mapping, optional
        The arguments of the plugin or worker.
    homes : tuple of module, optional
        The modules that hold the interfaces or tasks of stages other than the six.
    """
    if not graph.steps:
        return Attempt({}, {}, None)
    if engine == "pydra":
        from nipype_reml.workflows.pydra_graph import run_graph
    else:
        from nipype_reml.workflows.nipype_graph import run_graph

    folder = work.resolve() / engine
    stamps_before = _record_stamps(folder)
    written_by_step, folder_by_step, error = run_graph(
        graph, folder, plugin, arguments or {}, *homes
    )
    stamps_after = _record_stamps(folder)

    def has_run(stage_folder: Path) -> bool:
        return stamps_before.get(stage_folder) != stamps_after.get(stage_folder)

    outcomes = {}
    for name, written in written_by_step.items():
        paths = list(written.values())
        stage_folder = paths[0].parent if paths else folder
        warnings = read_record(stage_folder).get("warnings", [])
        outcomes[name] = Outcome(written, has_run(stage_folder), warnings)
    causes = {}
    for name, stage_folder in folder_by_step.items():
        if not has_run(stage_folder):
            continue
        cause = _cause_of_failure(read_record(stage_folder))
        if cause:
            causes[name] = cause
    return Attempt(outcomes, causes, error)


def run_steps(graph: Graph, work: Path, engine: str) -> dict[str, Outcome]:
    """Run a whole graph, and log its stages' warnings, including those of reused stages.

    Raises `InputError` if a stage refused its inputs, or was killed.
    """
    attempt = attempt_steps(graph, work, engine)
    error = attempt.fault_in(graph.steps) or attempt.error
    if error:
        raise error
    for outcome in attempt.outcomes.values():
        for warning in outcome.warnings:
            log.warning("%s", warning)
    return attempt.outcomes
