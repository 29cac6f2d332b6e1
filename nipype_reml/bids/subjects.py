"""Run every subject, so that one who fails stops no other."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from nipype_reml.bids.outputs.derivatives import describe_dataset
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.steps import subject_graph
from nipype_reml.errors import SUMMARY, explain, log
from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.graph import Graph, Link
from nipype_reml.workflows.outcomes import Outcome, run_steps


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
            state = "computed" if computed else "reused"
            times = f" ({count} fits)" if count > 1 else ""
            log.log(SUMMARY, "sub-%s: %s: %s%s", subject, stage, state, times)
    report, *files = json.loads(outcomes[last.step].written[last.output].read_bytes())
    log.log(SUMMARY, "sub-%s: wrote %d files and %s", subject, len(files), report)


def announce(study: Study) -> None:
    """Log all that the plan has to say, so that it is seen before the long work starts."""
    for note in (
        *study.notes,
        *(line for plan in study.plans.values() for line in plan.warnings()),
    ):
        log.warning("%s", note)
    for subject, failure in study.failures.items():
        log.error("sub-%s: %s", subject, failure)


def run_study(
    study: Study, work: Path, engine: str, plugin: str | None, arguments: Mapping[str, Any]
) -> list[str]:
    """Returns the subjects who failed. Without a plugin, each has a work folder of their own."""
    homes = (import_module(f"nipype_reml.bids.{engine}_nodes"),)
    failed: list[str] = []
    analysis = study.analysis
    describe_dataset(analysis.out_dir, analysis.bids_dir, analysis.derivatives)

    def run(graph: Graph, folder: Path) -> dict[str, Outcome]:
        return run_steps(graph, folder, engine, plugin, arguments, homes)

    if plugin is None:
        for subject in study.plans:
            folder = work / f"sub-{subject}"
            with _alone(subject, failed), locked(folder):
                graph, last = subject_graph(study, subject, folder)
                _report(subject, graph, last, run(graph, folder))
        return failed
    with locked(work):
        graphs = {}
        for subject in study.plans:
            with _alone(subject, failed):
                graphs[subject] = subject_graph(study, subject, work)
        together = None
        # If this fails, running the subjects one by one finds out whose fault it was.
        with suppress(Exception):
            steps = [step for graph, _ in graphs.values() for step in graph.steps]
            together = run(Graph(steps=steps), work)
        for subject, (graph, last) in graphs.items():
            with _alone(subject, failed):
                _report(subject, graph, last, together or run(graph, work))
    return failed
