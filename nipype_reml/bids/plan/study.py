"""Plan a whole study, and refuse what is wrong with the request as a whole."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from nipype_reml.bids.inputs.contents import read_tables
from nipype_reml.bids.inputs.discovery import (
    all_runs,
    confounds_files,
    find_runs,
    matching,
    space_of,
)
from nipype_reml.bids.inputs.exclusions import Exclusion, Exclusions, named_in
from nipype_reml.bids.inputs.extra_confounds import require_extra_confounds
from nipype_reml.bids.inputs.filters import chosen_entities, with_model_input
from nipype_reml.bids.inputs.names import key_of
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.model.nodes import StatsModel
from nipype_reml.bids.outputs.derivatives import require_own_folder
from nipype_reml.bids.outputs.provenance import study_settings
from nipype_reml.bids.plan.records import SubjectPlan
from nipype_reml.bids.plan.subject import Request, plan_subject
from nipype_reml.bids.plan.tasks import StudyTasks
from nipype_reml.design.building import each_condition
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.conditions import chosen_confounds, modulated, present_modulators
from nipype_reml.design.contrasts import NamedContrast, parse_contrast, require_distinct_names
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.design.responses import Response
from nipype_reml.errors import InputError, explain, listed, muted
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import effective_options
from nipype_reml.options.study import Analysis
from nipype_reml.stages.grid_setup import grid_of

_SHORT_TR = 1.5  # seconds. Below it, ARMA(1,1) cannot follow breathing and the pulse


def _entity(name: str) -> str:
    return key_of(name) or name


def model_of(analysis: Analysis, notes: list[str]) -> StatsModel:
    """The Stats Model, or one without nodes if none is given."""
    if not analysis.model:
        return StatsModel([], {})
    from nipype_reml.bids.model.reading import read_model

    return read_model(analysis.model, notes)


class Study:
    """The plan of each chosen subject, made from tables, sidecars and headers alone.

    A fault of the request raises `InputError`. A fault in one subject's files stops only that task
    of that subject, and is kept in ``failures``. ``excluded`` has each subject's runs that the user
    leaves out, with the reasons. A subject with no other run has no plan. ``notes`` are the
    warnings about the study as a whole. ``progress`` is told how many subjects have been planned,
    and of how many. ``settings`` are what the sidecars record of the options, and ``entities`` are
    the command's filters.
    """

    def __init__(
        self, analysis: Analysis, progress: Callable[[int, int], None] = lambda *counts: None
    ) -> None:
        if analysis.derivatives is None:
            raise InputError("the participant level needs --derivatives, fMRIPrep's output folder")
        self._n_columns = len(Response.named(analysis.hrf).endings)  # for each condition
        if analysis.trials and self._n_columns > 1:
            raise InputError(
                f"--trials needs a response of one column, and {analysis.hrf} has several"
            )
        self.analysis = analysis
        self._progress = progress
        self.n_drawing = 1  # processes for a report's figures. A command that may fork raises it
        self.options = effective_options(Options(**analysis.fit))
        grid_of(self.options)
        require_own_folder(analysis.out_dir)
        self.notes: list[str] = []
        self.model = model_of(analysis, self.notes)
        self._layout = StudyLayout(analysis.bids_dir, analysis.derivatives, self.notes)
        self.entities = chosen_entities(analysis)
        self.runs = self._find_runs()
        require_extra_confounds(self._layout, self._chosen_runs(), analysis.extra_confounds)
        self._tasks = StudyTasks(self._layout, self._chosen_runs(), analysis)
        eventless = self._skip_tasks_without_events()
        nodes = [node for node in self.model.nodes if node.level != "Dataset"]
        conditions = (lambda task: set()) if analysis.model else self._tasks.conditions
        exclusions = Exclusions(analysis, partial(named_in, self._layout))
        self.regions = Regions(analysis, self._layout.listings.subjects, self.notes)
        self._request = Request(
            analysis, nodes, (), conditions, eventless, exclusions, self.regions
        )
        self.plans: dict[str, SubjectPlan] = {}
        self.failures: dict[str, InputError] = {}
        self.excluded: dict[str, dict[Run, Exclusion]] = {}
        if analysis.contrasts:
            self._add_contrasts()
        else:
            self._tasks.widen()  # each condition is a contrast, whose label must differ from all
        if analysis.factors:
            self._add_factorial_effects()
        self._plan()
        self._require_possible_contrasts()
        self.settings = study_settings(analysis, nodes, self.options)
        self.notes += self._advice()

    def _chosen_runs(self) -> list[Run]:
        return [run for runs in self.runs.values() for run in runs]

    def _find_runs(self) -> dict[str, list[Run]]:
        """The command's filters replace those of the model's Input that have the same key."""
        analysis = self.analysis
        filters = with_model_input(self.entities, self.model.input)
        runs = find_runs(self._layout, analysis.participants, filters, self.notes)
        chosen = [run for subject_runs in runs.values() for run in subject_runs]
        for name, values in self.model.input.items():
            allowed = matching(chosen, {name: values}, any_desc=True)
            if len(allowed) < len(chosen):
                self.notes.append(
                    f"the command chooses runs whose {name} the model's Input excludes"
                )
        return runs

    def _skip_tasks_without_events(self) -> list[str | None]:
        """Drop the runs of tasks with no events, unless a model asks for those tasks.

        Returns the tasks that will be fitted without events.
        """
        tasks = self._tasks
        eventless = [task for task in tasks.names if not tasks.has_events(task)]
        notes = [tasks.note_on_skipping(task) for task in eventless]
        are_all = len(eventless) == len(tasks.names)
        if self.analysis.model and (are_all or "task" in map(_entity, self.model.input)):
            return eventless
        if are_all:
            raise InputError(
                f"{self.analysis.bids_dir} has no events for these runs: {listed(notes)}"
            )
        self.notes += [f"{note}, and is skipped" for note in notes]
        for subject, runs in list(self.runs.items()):
            self.runs[subject] = [run for run in runs if run.task not in eventless]
            if runs and not self.runs[subject]:
                self.notes.append(f"sub-{subject} has no other task, and is skipped")
                del self.runs[subject]
        return []

    def _known_terms(self) -> set[str]:
        """What ``--contrast`` can name."""
        if not self.analysis.model:
            tasks = {run.task for run in self._chosen_runs()}
            terms = {term for task in tasks for term in self._tasks.base_conditions(task)}
            # A modulator that no task has is then refused as that, and not as a contrast's fault.
            terms |= {modulated(term, name) for term in terms for name in self.analysis.modulators}
            if self._tasks.faults and not terms:
                raise self._tasks.faults[0]
            return terms
        self._plan_subjects(NameCheck())
        return self._model_terms()

    def _model_terms(self) -> set[str]:
        """The terms that a model's Run nodes name, or that the planned fits have."""
        fits = [fit for plan in self.plans.values() for fit in plan.fits]
        firsts = [node for node in self.model.nodes if node.level == "Run"]
        written = {term for node in firsts for term in node.terms or () if not is_pattern(term)}
        return {INTERCEPT, *written, *(term for fit in fits for term in fit.terms)}

    def _parsed_contrasts(self) -> list[NamedContrast]:
        known = self._known_terms()
        return [parse_contrast(text, known) for text in self.analysis.contrasts]

    def _contrasts_of_chosen_runs(self) -> list[NamedContrast] | None:
        """Parse the contrasts with the chosen runs' conditions, or return None if that is unsafe.

        It is unsafe if a name is unknown, or if ``a-b`` could be another subject's condition.
        """
        try:
            asked = self._parsed_contrasts()
        except InputError:
            return None
        terms = {term for contrast in asked for row in contrast.rows for term in row}
        signed = [sign + term for sign in "+-−–" for term in terms]
        is_ambiguous = any(part in text for part in signed for text in self.analysis.contrasts)
        return None if is_ambiguous else asked

    def _add_contrasts(self) -> None:
        asked = None if self.analysis.model else self._contrasts_of_chosen_runs()
        if asked is None:
            self._tasks.widen()
            asked = self._parsed_contrasts()
        require_distinct_names(asked)
        for node in self.model.nodes:
            if node.level == "Run":
                require_distinct_names([*node.contrasts, *asked])
        self._request = replace(self._request, asked=asked)

    def _add_factorial_effects(self) -> None:
        """The levels are those of the whole study, so that every subject has the same effects."""
        self._tasks.widen()
        by_task = {}
        for task in dict.fromkeys(run.task for run in self._chosen_runs()):
            by_task[task] = self._tasks.factorial_effects(task)
            others = self._request.asked or each_condition(self._tasks.conditions(task))
            require_distinct_names([*by_task[task], *others])
        self._request = replace(self._request, factorial=by_task)

    def _plan_subjects(self, usage: NameCheck) -> None:
        self.plans, self.failures, self.excluded = {}, {}, {}
        usage.has_new_levels = False
        for number, (subject, runs) in enumerate(self.runs.items()):
            self._progress(number, len(self.runs))
            try:
                plan = plan_subject(subject, runs, self._request, usage)
            except (InputError, OSError) as error:
                self.failures[subject] = InputError(explain(error))
                continue
            if plan.failures:
                self.failures[subject] = InputError("; ".join(plan.failures))
            if plan.excluded:
                self.excluded[subject] = plan.excluded
            if plan.fits:
                self.plans[subject] = plan

    def _survey_tables(self, usage: NameCheck, events: Path | None, confounds: Path | None) -> None:
        from nipype_reml.bids.model.designs import run_design
        from nipype_reml.bids.transformations.sources import run_namespace

        contents = read_tables(events, confounds)
        if not self.analysis.model:
            chosen_confounds(contents, "", self.analysis, usage, [])
            present_modulators(contents.events, self.analysis, usage)
        for node in self.model.nodes:
            if node.level == "Run":
                with suppress(InputError):
                    run_design(node, [contents], run_namespace([contents], [""], usage, []), ())

    def _surveys(self, usage: NameCheck) -> Iterator[Callable[[], object]]:
        """Yield functions that look for names and levels in the rest of the study.

        The cheap ones come first, and read single tables. The last plan other subjects in full.
        """
        chosen = self._chosen_runs()
        for task in self._tasks.names:
            needs_events = self.analysis.model or self.analysis.modulators
            for path in self._tasks.events_paths(task) if needs_events else ():
                yield partial(self._survey_tables, usage, path, None)
            for path, _ in confounds_files(self._layout, task):
                yield partial(self._survey_tables, usage, None, path)
        if not self.analysis.model:
            return
        desc = {key: value for key, value in self.entities.items() if key == "desc"}
        filters = {k: v for k, v in self.model.input.items() if _entity(k) != "space"} | desc
        by_subject: dict[str, list[Run]] = {}
        for run in all_runs(self._layout):
            if space_of(run) == space_of(chosen[0]):
                by_subject.setdefault(run.entities["sub"], []).append(run)
        every_task = {run.task for runs in by_subject.values() for run in runs}
        request = replace(self._request, eventless=every_task)

        def survey(subject: str) -> None:
            runs = matching(by_subject[subject], filters)
            if {run.bold for run in runs} != {run.bold for run in self.runs.get(subject, ())}:
                plan_subject(subject, runs, request, usage)

        yield from (partial(survey, subject) for subject in by_subject)

    def _plan(self) -> None:
        usage = NameCheck()
        self._plan_subjects(usage)
        with usage.surveying(), muted():
            for survey in () if usage.is_settled else self._surveys(usage):
                with suppress(InputError, OSError):
                    survey()
                if usage.is_settled:
                    break
        while usage.has_new_levels:
            self._plan_subjects(usage)
        self.notes += usage.check()

    def _is_possible(self, contrast: NamedContrast, conditions: Collection[str]) -> bool:
        """Whether a fit with these ``conditions`` would have all of a contrast's terms."""
        columns = {f"{name}[{k}]" for name in conditions for k in range(self._n_columns)}
        return set(contrast.terms) <= columns | set(conditions)

    def _require_possible_contrasts(self) -> None:
        """Refuse a contrast that no subject has, and that no task of the study could give."""
        fits = [fit for plan in self.plans.values() for fit in plan.fits]
        written = {result.contrast.name for fit in fits for result in fit.results}
        unwritten = [own for own in self._request.asked if own.name not in written]
        if not (fits and unwritten):
            return
        if self.analysis.model:
            by_task = [self._model_terms()]
        else:
            self._tasks.widen()
            by_task = [self._tasks.conditions(task) for task in self._tasks.names]
        for contrast in unwritten:
            if not any(self._is_possible(contrast, conditions) for conditions in by_task):
                columns = f"columns [0] to [{self._n_columns - 1}]"
                raise InputError(
                    f"--contrast {contrast.name!r}: no task has all of {listed(contrast.terms)}. "
                    f"Each task is fitted alone, and each condition has the {columns}"
                )

    def _advice(self) -> Iterator[str]:
        analysis = self.analysis
        if not analysis.model:
            yield from self._tasks.notes_on_spelling()
        if analysis.exclude_censored is not None and analysis.fd_threshold is None:
            yield (
                "without --fd-threshold, --exclude-censored counts only the volumes before the "
                "steady state"
            )
        trs = [fit.design.tr or 0 for plan in self.plans.values() for fit in plan.fits]
        if trs and min(trs) < _SHORT_TR and not (self.options.noise or self.options.ab):
            yield (
                f"at a TR of {min(trs):g} s, the default noise model gives too many false "
                "positives. Consider --noise auto"
            )
