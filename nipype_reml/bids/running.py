"""Run every subject. An error stops only one task of one subject, and the others go on."""

import json
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from nipype_reml.bids import publish
from nipype_reml.bids.outputs.derivatives import describe_dataset
from nipype_reml.bids.outputs.exclusion_records import record_exclusions
from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan, runs_of
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.processes import SubjectOutcome, side_by_side
from nipype_reml.bids.publish import FitFiles, Publication, stage_warnings
from nipype_reml.bids.steps import FitSteps, fit_steps
from nipype_reml.engine.native.dispatch import can_execute_memory
from nipype_reml.errors import SUMMARY, InputError, counted, explain, log, log_note, unheard
from nipype_reml.stages import glsq_fit
from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.graph import Graph, Link, Step
from nipype_reml.workflows.outcomes import Attempt, attempt_steps

_FAILED = SubjectOutcome(succeeded=False, summary="failed")


def announce(study: Study) -> None:
    """Log the plan's warnings and errors, so that they are seen before the fitting starts."""
    for note in study.notes:
        log.warning("%s", note)
    for plan in study.plans.values():
        for owner, note in plan.all_notes():
            log_note(owner, note)
    for node in study.model.nodes:
        if node.level == "Dataset":
            log.log(SUMMARY, "The Dataset node %r is fitted only at the group level", node.name)
    for subject, excluded in study.excluded.items():
        if subject not in study.plans:
            reasons = dict.fromkeys(exclusion.reason for exclusion in excluded.values())
            message = "; ".join(reasons)
            if (study.analysis.out_dir / f"sub-{subject}").exists():
                message += ". Their earlier maps are left as they are"
            log.warning("sub-%s is excluded: %s", subject, message)
    for subject, failure in study.failures.items():
        log.error("sub-%s: %s", subject, failure)


def open_output_folder(study: Study) -> None:
    """Describe the dataset, and record which runs are excluded."""
    analysis = study.analysis
    describe_dataset(analysis.out_dir, analysis.bids_dir, analysis.derivatives)
    excluded = {}
    for of_subject in study.excluded.values():
        excluded.update(of_subject)
    record_exclusions(analysis.out_dir, excluded, fitted=runs_of(study.fits))


@contextmanager
def _logging_errors(subject: str) -> Iterator[None]:
    """Log an error as this subject's, and go on after the block."""
    try:
        yield
    except Exception as error:
        message = explain(error)
        is_bug = not message
        log.error("sub-%s: %s", subject, message or repr(error), exc_info=is_bug)


class _SubjectRun:
    """One subject's fits, and what has become of them."""

    def __init__(self, study: Study, subject: str, work: Path) -> None:
        self._study = study
        self._work = work
        self._plan = study.plans[subject]
        self._steps: dict[PlannedFit, FitSteps] = {
            fit: fit_steps(study, self._plan, fit, work) for fit in self._plan.fits
        }
        self._files: dict[PlannedFit, FitFiles] = {}
        self._errors: dict[str | None, Exception] = {}  # by task
        self._stage_counts: Counter[tuple[str, bool]] = (
            Counter()
        )  # by name, and whether it computed

    def steps_of(self, fits: Sequence[PlannedFit]) -> list[Step]:
        steps = []
        for fit in fits:
            steps += self._steps[fit].steps
        return steps

    def batches(self) -> Iterator[list[PlannedFit]]:
        """Yield the fits task by task, and then those that pool tasks, of which none has failed."""
        by_tasks: dict[frozenset[str | None], list[PlannedFit]] = {}
        for fit in self._plan.fits:
            by_tasks.setdefault(fit.tasks, []).append(fit)
        for tasks in sorted(by_tasks, key=len):
            if tasks.isdisjoint(self._errors):
                yield by_tasks[tasks]

    def collect(self, fits: Sequence[PlannedFit], attempt: Attempt) -> None:
        """Keep the output files of a batch of ``fits``, or else the error of its task."""
        steps = self.steps_of(fits)
        error = attempt.fault_in(steps)
        if error:
            if len(fits[0].tasks) > 1 or not isinstance(error, InputError):
                raise error
            self._errors[fits[0].runs[0].task] = error
            return
        for step in steps:
            computed = attempt.outcomes[step.name].computed
            self._stage_counts[step.stage.name, computed] += 1
        for fit in fits:
            files = {}
            for role, link in self._steps[fit].links.items():
                files[role] = attempt.outcomes[link.step].written[link.output]
            self._files[fit] = files
            for warning in stage_warnings(files):
                log.warning("%s: %s", fit.group.stem, warning)

    def _successful_plan(self) -> SubjectPlan:
        return self._plan.without(self._errors)

    def to_publish(self) -> tuple[Publication, list[FitFiles]]:
        """The plan of the tasks that have succeeded, and their files. If none has, it raises."""
        plan = self._successful_plan()
        if not plan.fits:
            raise next(iter(self._errors.values()))
        n_announced = len(self._plan.failures)
        for failure in plan.failures[n_announced:]:
            log.error("sub-%s: %s", plan.subject, failure)
        publication = Publication.of(self._study, plan, self._work)
        return publication, [self._files[fit] for fit in plan.fits]

    def outcome(self, written: Sequence[Path]) -> SubjectOutcome:
        """What was done, once the files are ``written``. The report is the first of them."""
        plan = self._successful_plan()
        for (stage, computed), count in self._stage_counts.items():
            state = "computed" if computed else "reused"
            times = f" ({count} fits)" if count > 1 else ""
            log.info("sub-%s: %s: %s%s", plan.subject, stage, state, times)
        acquisitions = {run.acquisition for run in runs_of(plan.fits)}
        runs = counted(len(acquisitions), "run")
        is_cached = (glsq_fit.STAGE.name, True) not in self._stage_counts
        fitted = f"reused the fit of {runs}" if is_cached else f"fitted {runs}"
        report, *files = written
        return SubjectOutcome(not self._errors, f"{fitted}; wrote {len(files)} files and {report}")


def _import_before_forking(engine: str) -> None:
    """Load once what each subject's process would otherwise load for itself."""
    modules = [f"nipype_reml.workflows.{engine}_graph"]
    modules += ["nipype_reml.report.page", "nipype_reml.report.fit_parts"]
    modules += ["scipy.ndimage", "scipy.sparse.csgraph", "matplotlib.backends.backend_agg"]
    if engine == "nipype":
        modules.append("networkx")
    if can_execute_memory():
        modules.append("nipype_reml.engine.native.compiler")
    for module in modules:
        import_module(module)


class _Runner:
    """Runs subjects' steps with Nipype or Pydra, and records which subjects have failed."""

    def __init__(
        self,
        study: Study,
        work: Path,
        keeps_work: bool,
        engine: str,
        progress: Callable[[str, str], None],
    ) -> None:
        self._study = study
        self._work = work
        self._keeps_work = keeps_work
        self._engine = engine
        self._progress = progress
        self.failed: set[str] = set()

    def _finished(self, subject: str, outcome: SubjectOutcome) -> None:
        if not outcome.succeeded:
            self.failed.add(subject)
        self._progress(subject, outcome.summary)

    def _run_subject(self, subject: str) -> SubjectOutcome:
        folder = self._work / f"sub-{subject}"
        with _logging_errors(subject), locked(folder), ExitStack() as afterwards:
            if not self._keeps_work:
                afterwards.callback(shutil.rmtree, folder, ignore_errors=True)
            run = _SubjectRun(self._study, subject, folder)
            for fits in run.batches():
                graph = Graph(steps=run.steps_of(fits))
                with unheard():  # the warnings are logged afterwards, with the name of their fit
                    attempt = attempt_steps(graph, folder, self._engine)
                run.collect(fits, attempt)
            publication, files_by_fit = run.to_publish()
            return run.outcome(publish.publish(publication, files_by_fit))
        return _FAILED

    def one_by_one(self) -> None:
        for subject in self._study.plans:
            self._finished(subject, self._run_subject(subject))

    def in_processes(self, n_processes: int) -> None:
        _import_before_forking(self._engine)
        side_by_side(self._run_subject, self._study.plans, n_processes, self._finished)

    def under_plugin(self, plugin: str, arguments: Mapping[str, Any]) -> None:
        """Let the engine schedule all the subjects' fits, and then all their publishing."""
        node_modules = (import_module(f"nipype_reml.bids.{self._engine}_nodes"),)

        def attempt(steps: list[Step]) -> Attempt:
            with unheard():
                graph = Graph(steps=steps)
                return attempt_steps(
                    graph, self._work, self._engine, plugin, arguments, node_modules
                )

        runs = {}
        for subject in self._study.plans:
            with _logging_errors(subject):
                runs[subject] = _SubjectRun(self._study, subject, self._work)
        fitting_steps = []
        for run in runs.values():
            for fits in run.batches():
                fitting_steps += run.steps_of(fits)
        fitting = attempt(fitting_steps)

        publishing_steps = {}
        for subject, run in runs.items():
            with _logging_errors(subject):
                for fits in run.batches():
                    run.collect(fits, fitting)
                publication, files_by_fit = run.to_publish()
                files: list[str] = []
                for by_role in files_by_fit:
                    files += map(str, by_role.values())
                publishing_steps[subject] = publishing_step(publication, files_by_fit, files)
        publishing = attempt(list(publishing_steps.values()))

        for subject in self._study.plans:
            outcome = _FAILED
            with _logging_errors(subject):
                if subject in publishing_steps:
                    written = _published(publishing_steps[subject], publishing)
                    outcome = runs[subject].outcome(written)
            self._finished(subject, outcome)


def publishing_step(
    publication: Publication, roles_by_fit: Sequence[Iterable[str]], files: list[str] | Link
) -> Step:
    """The step that publishes a subject. ``files`` are those of all the roles, in that order."""
    name = f"sub_{publication.plan.subject}_publish".replace("+", "_")
    inputs = {"publication": publication, "roles": list(map(list, roles_by_fit)), "files": files}
    return Step(name, publish.STAGE, inputs)


def _published(step: Step, attempt: Attempt) -> list[Path]:
    """The files that a publishing step wrote. Its warnings are logged, and its error is raised."""
    error = attempt.fault_in([step])
    if error:
        raise error
    outcome = attempt.outcomes[step.name]
    for warning in outcome.warnings:
        log.warning("%s", warning)
    return list(map(Path, json.loads(outcome.written["outputs"].read_bytes())))


def run_study(
    study: Study,
    work_dir: Path | None,
    engine: str,
    plugin: str | None,
    arguments: Mapping[str, Any],
    n_processes: int,
    progress: Callable[[str, str], None],
) -> list[str]:
    """Run every planned subject, and return those who failed.

    ``progress`` is called after each, with their label and a summary. Without a plugin, each has a
    work folder of their own, and ``n_processes`` run at once. Without ``work_dir``, that folder is
    temporary, and is removed as soon as the subject is done.
    """
    work_folder = nullcontext(work_dir) if work_dir else tempfile.TemporaryDirectory()
    with work_folder as folder:
        work = Path(folder).absolute()
        runner = _Runner(study, work, work_dir is not None, engine, progress)
        if plugin:
            with locked(work):
                runner.under_plugin(plugin, arguments)
        elif n_processes > 1:
            runner.in_processes(n_processes)
        else:
            runner.one_by_one()
    return [subject for subject in study.plans if subject in runner.failed]
