"""Run every subject. A task is the unit that runs and fails, so a fault stops nothing else."""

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
from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan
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
    """Log all that the plan has to say, so that it is seen before the long work starts."""
    for note in study.notes:
        log.warning("%s", note)
    for plan in study.plans.values():
        for owner, note in plan.all_notes():
            log_note(owner, note)
    for node in study.model.nodes:
        if node.level == "Dataset":
            log.log(SUMMARY, "The Dataset node %r runs at the level group", node.name)
    for subject, excluded in study.excluded.items():
        if subject not in study.plans:
            reasons = "; ".join(dict.fromkeys(own.reason for own in excluded.values()))
            has_maps = (study.analysis.out_dir / f"sub-{subject}").exists()
            remark = ". Their earlier maps are left as they are" if has_maps else ""
            log.warning("sub-%s is excluded: %s%s", subject, reasons, remark)
    for subject, failure in study.failures.items():
        log.error("sub-%s: %s", subject, failure)


def open_output_folder(study: Study) -> None:
    """Describe the dataset, and record which runs are excluded."""
    analysis = study.analysis
    describe_dataset(analysis.out_dir, analysis.bids_dir, analysis.derivatives)
    excluded = {run: why for by_run in study.excluded.values() for run, why in by_run.items()}
    fitted = [run for plan in study.plans.values() for fit in plan.fits for run in fit.runs]
    record_exclusions(analysis.out_dir, excluded, fitted)


@contextmanager
def _logging_errors(subject: str) -> Iterator[None]:
    """Log an error as this subject's, and go on after the block."""
    try:
        yield
    except Exception as error:
        log.error("sub-%s: %s", subject, explain(error) or repr(error), exc_info=not explain(error))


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
        self._faults: dict[str | None, Exception] = {}  # by task
        self._stages: Counter[tuple[str, bool]] = Counter()  # by name, and whether it computed

    def steps_of(self, fits: Sequence[PlannedFit]) -> list[Step]:
        return [step for fit in fits for step in self._steps[fit].steps]

    def units(self) -> Iterator[list[PlannedFit]]:
        """Yield each task's fits, and then each fit of several tasks, unless one has failed."""
        by_tasks: dict[frozenset[str | None], list[PlannedFit]] = {}
        for fit in self._plan.fits:
            by_tasks.setdefault(fit.tasks, []).append(fit)
        for tasks in sorted(by_tasks, key=len):
            if tasks.isdisjoint(self._faults):
                yield by_tasks[tasks]

    def take(self, fits: Sequence[PlannedFit], attempt: Attempt) -> None:
        """Keep the files of a unit's ``fits``, or else the fault of its task."""
        steps = self.steps_of(fits)
        if fault := attempt.fault_in(steps):
            if len(fits[0].tasks) > 1 or not isinstance(fault, InputError):
                raise fault
            self._faults[fits[0].runs[0].task] = fault
            return
        self._stages.update((s.stage.name, attempt.outcomes[s.name].computed) for s in steps)
        for fit in fits:
            links = self._steps[fit].links.items()
            self._files[fit] = {
                role: attempt.outcomes[link.step].written[link.output] for role, link in links
            }
            for warning in stage_warnings(self._files[fit]):
                log.warning("%s: %s", fit.group.stem, warning)

    def _sound_plan(self) -> SubjectPlan:
        return self._plan.without(self._faults)

    def to_publish(self) -> tuple[Publication, list[FitFiles]]:
        """The plan of the tasks that have succeeded, and their files. If none has, it raises."""
        plan = self._sound_plan()
        if not plan.fits:
            raise next(iter(self._faults.values()))
        for failure in plan.failures[len(self._plan.failures) :]:
            log.error("sub-%s: %s", plan.subject, failure)
        return Publication.of(self._study, plan, self._work), [self._files[f] for f in plan.fits]

    def outcome(self, written: Sequence[Path]) -> SubjectOutcome:
        """What was done, once the files are ``written``. The report is the first of them."""
        plan = self._sound_plan()
        for (stage, computed), count in self._stages.items():
            state = "computed" if computed else "reused"
            times = f" ({count} fits)" if count > 1 else ""
            log.info("sub-%s: %s: %s%s", plan.subject, stage, state, times)
        runs = counted(len({run.acquisition for fit in plan.fits for run in fit.runs}), "run")
        is_cached = (glsq_fit.STAGE.name, True) not in self._stages
        fitted = f"reused the fit of {runs}" if is_cached else f"fitted {runs}"
        report, *files = written
        return SubjectOutcome(not self._faults, f"{fitted}; wrote {len(files)} files and {report}")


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
    """Runs subjects' steps under an engine, and keeps count of them."""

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

    def _in_own_folder(self, subject: str) -> SubjectOutcome:
        folder = self._work / f"sub-{subject}"
        with _logging_errors(subject), locked(folder), ExitStack() as afterwards:
            if not self._keeps_work:
                afterwards.callback(shutil.rmtree, folder, ignore_errors=True)
            run = _SubjectRun(self._study, subject, folder)
            for fits in run.units():
                with unheard():  # the warnings are logged afterwards, with the name of their fit
                    attempt = attempt_steps(Graph(steps=run.steps_of(fits)), folder, self._engine)
                run.take(fits, attempt)
            return run.outcome(publish.publish(*run.to_publish()))
        return _FAILED

    def one_by_one(self) -> None:
        for subject in self._study.plans:
            self._finished(subject, self._in_own_folder(subject))

    def in_processes(self, n_processes: int) -> None:
        _import_before_forking(self._engine)
        side_by_side(self._in_own_folder, self._study.plans, n_processes, self._finished)

    def under_plugin(self, plugin: str, arguments: Mapping[str, Any]) -> None:
        """Let the engine schedule all the subjects' fits, and then all their publishing."""
        homes = (import_module(f"nipype_reml.bids.{self._engine}_nodes"),)

        def attempt(steps: list[Step]) -> Attempt:
            with unheard():
                graph = Graph(steps=steps)
                return attempt_steps(graph, self._work, self._engine, plugin, arguments, homes)

        runs = {}
        for subject in self._study.plans:
            with _logging_errors(subject):
                runs[subject] = _SubjectRun(self._study, subject, self._work)
        fitting = attempt(
            [step for run in runs.values() for fits in run.units() for step in run.steps_of(fits)]
        )
        last_steps = {}
        for subject, run in runs.items():
            with _logging_errors(subject):
                for fits in run.units():
                    run.take(fits, fitting)
                publication, files_by_fit = run.to_publish()
                files = [str(path) for own in files_by_fit for path in own.values()]
                last_steps[subject] = publishing_step(publication, files_by_fit, files)
        publishing = attempt(list(last_steps.values()))

        for subject in self._study.plans:
            outcome = _FAILED
            with _logging_errors(subject):
                if subject in last_steps:
                    outcome = runs[subject].outcome(_published(last_steps[subject], publishing))
            self._finished(subject, outcome)


def publishing_step(
    publication: Publication, roles_by_fit: Sequence[Iterable[str]], files: list[str] | Link
) -> Step:
    """The step that publishes a subject. ``files`` are those of all the roles, in that order."""
    name = f"sub_{publication.plan.subject}_publish".replace("+", "_")
    inputs = {"publication": publication, "roles": list(map(list, roles_by_fit)), "files": files}
    return Step(name, publish.STAGE, inputs)


def _published(step: Step, attempt: Attempt) -> list[Path]:
    """The files that a publishing step wrote. Its warnings are logged, and its fault is raised."""
    if fault := attempt.fault_in([step]):
        raise fault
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
    temporary, and goes as soon as the subject is done.
    """
    with nullcontext(work_dir) if work_dir else tempfile.TemporaryDirectory() as folder:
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
