"""Run every subject, so that one who fails stops no other."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from nipype_reml.bids.study import Study
from nipype_reml.errors import SUMMARY, explain, log
from nipype_reml.stages.graph import Graph, Link
from nipype_reml.stages.locking import locked
from nipype_reml.workflows.running import Outcome, run_steps


@contextmanager
def _alone(subject: str, failed: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        failed.append(subject)
        log.error("sub-%s: %s", subject, explain(error) or repr(error), exc_info=not explain(error))


def _report(subject: str, graph: Graph, last: Link, outcomes: Mapping[str, Outcome]) -> None:
    counts = Counter((step.stage.name, outcomes[step.name].computed) for step in graph.steps)
    for (stage, computed), count in counts.items():
        if stage not in ("Collect", "Publish"):
            times = f" ({count} fits)" * (count > 1)
            log.log(
                SUMMARY,
                "sub-%s: %s: %s%s",
                subject,
                stage,
                "computed" if computed else "reused",
                times,
            )
    report, *files = json.loads(outcomes[last.step].written[last.output].read_bytes())
    log.log(SUMMARY, "sub-%s: wrote %d files and %s", subject, len(files), report)


def run_study(
    study: Study, work: Path, engine: str, plugin: str | None, arguments: Mapping[str, Any]
) -> list[str]:
    """Returns the subjects who failed. Without a plugin, each has a work folder of their own."""
    homes, failed = (import_module(f"nipype_reml.bids.{engine}_nodes"),), list[str]()

    def run(graph: Graph, folder: Path) -> dict[str, Outcome]:
        return run_steps(graph, folder, engine, plugin, arguments, homes)

    if plugin is None:
        for subject in study.runs:
            with _alone(subject, failed), locked(folder := work / f"sub-{subject}"):
                graph, last = study.subject_graph(subject, folder)
                _report(subject, graph, last, run(graph, folder))
        return failed
    with locked(work):
        graphs, together = {}, None
        for subject in study.runs:
            with _alone(subject, failed):
                graphs[subject] = study.subject_graph(subject, work)
        # If this fails, running the subjects one by one finds out whose fault it was.
        with suppress(Exception):
            together = run(
                Graph(steps=[s for graph, _ in graphs.values() for s in graph.steps]), work
            )
        for subject, (graph, last) in graphs.items():
            with _alone(subject, failed):
                _report(subject, graph, last, together or run(graph, work))
    return failed
