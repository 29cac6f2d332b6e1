"""Plan a whole study, and refuse what is wrong with the request as a whole."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, product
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
from nipype_reml.bids.inputs.filters import chosen_entities, filter_key, with_model_input
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.model.nodes import ModelNode, StatsModel
from nipype_reml.bids.outputs.derivatives import require_own_folder
from nipype_reml.bids.outputs.provenance import study_settings
from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan, results_of
from nipype_reml.bids.plan.subject import Request, plan_subject
from nipype_reml.bids.plan.tasks import StudyTasks, with_modulators
from nipype_reml.design.building import each_condition
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.conditions import chosen_confounds, present_modulators
from nipype_reml.design.contrasts import NamedContrast, parse_contrast, require_distinct_names
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.design.responses import Response
from nipype_reml.errors import InputError, explain, listed, muted
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import effective_options
from nipype_reml.options.study import Analysis
from nipype_reml.stages.grid_setup import grid_of

_SHORT_TR = 1.5  # seconds. Below it, ARMA(1,1) cannot model respiratory and cardiac noise


def model_of(analysis: Analysis, notes: list[str]) -> StatsModel:
    """The Stats Model, or one without nodes if none is given."""
    if not analysis.model:
        return StatsModel([], {})
    from nipype_reml.bids.model.reading import read_model

    return read_model(analysis.model, notes)


class Study:
    """The plan of each chosen subject, made from tables, sidecars and headers alone.

    An error in the options or the model raises `InputError`. An error in one subject's files stops
    only that task of that subject. ``progress`` is called with the number of subjects that have
    been planned, and the total.

    Attributes
    ----------
    plans
        By subject. A subject whose runs are all excluded, or have all failed, has none.
    failures
        The errors in each subject's files.
    excluded
        Each subject's runs that the user leaves out, with the reasons.
    notes
        The warnings about the study as a whole.
    settings
        What the sidecars record of the options.
    entities
        The command's filters.
    """

    def __init__(
        self, analysis: Analysis, progress: Callable[[int, int], None] = lambda *counts: None
    ) -> None:
        if analysis.derivatives is None:
            raise InputError("the participant level needs --derivatives, fMRIPrep's output folder")
        self._n_columns = len(Response.named(analysis.hrf).endings)  # for each condition
        if analysis.trials and self._n_columns > 1:
            raise InputError(
                "--trials needs an HRF model with one regressor for each event, but "
                f"--hrf {analysis.hrf} has several"
            )
        self.analysis = analysis
        self._progress = progress
        # The number of processes that draw a report's figures. The command may increase it.
        self.n_drawing = 1
        self.options = effective_options(Options(**analysis.fit))
        grid_of(self.options)  # refuse an invalid grid of noise parameters now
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
        exclusions = Exclusions(analysis, partial(named_in, self._layout))
        self.regions = Regions(analysis, self._layout.listings.subjects, self.notes)
        self._request = Request(
            analysis, nodes, (), self._default_conditions, eventless, exclusions, self.regions
        )
        self.plans: dict[str, SubjectPlan] = {}
        self.failures: dict[str, InputError] = {}
        self.excluded: dict[str, dict[Run, Exclusion]] = {}
        if analysis.contrasts:
            self._add_contrasts()
        else:
            # Each condition is a contrast, and its label must be unique in the whole study.
            self._tasks.use_all_subjects()
        if analysis.factors:
            self._add_factorial_effects()
        self._plan()
        self._require_possible_contrasts()
        self.settings = study_settings(analysis, nodes, self.options)
        self.notes += self._advice()

    def _chosen_runs(self) -> list[Run]:
        return list(chain.from_iterable(self.runs.values()))

    def _run_nodes(self) -> list[ModelNode]:
        return [node for node in self.model.nodes if node.level == "Run"]

    @property
    def fits(self) -> list[PlannedFit]:
        """The first-level fits of all the planned subjects."""
        fits = []
        for plan in self.plans.values():
            fits += plan.fits
        return fits

    def _default_conditions(self, task: str | None) -> set[str]:
        """The conditions that are tested if no contrast is given. A model names its own."""
        if self.analysis.model:
            return set()
        return self._tasks.conditions(task)

    def _find_runs(self) -> dict[str, list[Run]]:
        """The command's filters replace those of the model's Input that have the same key."""
        analysis = self.analysis
        filters = with_model_input(self.entities, self.model.input)
        runs = find_runs(self._layout, analysis.participants, filters, self.notes)
        chosen = list(chain.from_iterable(runs.values()))
        for name, values in self.model.input.items():
            allowed = matching(chosen, {name: values}, any_desc=True)
            if len(allowed) < len(chosen):
                self.notes.append(
                    f"the command line selects runs with a {name} that the model's Input excludes"
                )
        return runs

    def _skip_tasks_without_events(self) -> list[str | None]:
        """Drop the runs of tasks with no events, unless a model asks for those tasks.

        Returns the tasks that will be fitted without events.
        """
        tasks = self._tasks
        eventless = [task for task in tasks.names if not tasks.has_events(task)]
        notes = [tasks.note_on_skipping(task) for task in eventless]
        all_are_eventless = len(eventless) == len(tasks.names)
        model_names_tasks = "task" in map(filter_key, self.model.input)
        if self.analysis.model and (all_are_eventless or model_names_tasks):
            return eventless
        if all_are_eventless:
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
        if self.analysis.model:
            self._plan_subjects(NameCheck())
            return self._model_terms()
        conditions: set[str] = set()
        for task in {run.task for run in self._chosen_runs()}:
            conditions |= self._tasks.base_conditions(task)
        if self._tasks.errors and not conditions:
            raise self._tasks.errors[0]
        # Allow every modulator, so that a missing one is reported as such, not as a bad contrast.
        return with_modulators(conditions, self.analysis.modulators)

    def _model_terms(self) -> set[str]:
        """The terms that a model's Run nodes name, or that the planned fits have."""
        terms = {INTERCEPT}
        for node in self._run_nodes():
            terms.update(term for term in node.terms or () if not is_pattern(term))
        for fit in self.fits:
            terms.update(fit.terms)
        return terms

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
        terms: set[str] = set()
        for contrast in asked:
            terms.update(*contrast.rows)
        for text, sign, term in product(self.analysis.contrasts, "+-−–", terms):
            if sign + term in text:
                return None
        return asked

    def _add_contrasts(self) -> None:
        asked = None
        if not self.analysis.model:
            asked = self._contrasts_of_chosen_runs()
        if asked is None:
            self._tasks.use_all_subjects()
            asked = self._parsed_contrasts()
        require_distinct_names(asked)
        for node in self._run_nodes():
            require_distinct_names([*node.contrasts, *asked])
        self._request = replace(self._request, asked=asked)

    def _add_factorial_effects(self) -> None:
        """The levels are those of the whole study, so that every subject has the same effects."""
        self._tasks.use_all_subjects()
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
        for node in self._run_nodes():
            with suppress(InputError):
                namespace = run_namespace([contents], [""], usage, [])
                run_design(node, [contents], namespace, ())

    def _table_surveys(self, usage: NameCheck) -> Iterator[Callable[[], None]]:
        """Yield a function for each table of the study, which records its names in ``usage``."""
        for task in self._tasks.names:
            if self.analysis.model or self.analysis.modulators:
                for path in self._tasks.events_paths(task):
                    yield partial(self._survey_tables, usage, path, None)
            for path, _ in confounds_files(self._layout, task):
                yield partial(self._survey_tables, usage, None, path)

    def _subject_surveys(self, usage: NameCheck) -> Iterator[Callable[[], None]]:
        """Yield a function for each subject, which plans the model for runs that are not chosen."""
        if not self.analysis.model:
            return
        model_input = self.model.input.items()
        filters = {name: value for name, value in model_input if filter_key(name) != "space"}
        if "desc" in self.entities:
            filters["desc"] = self.entities["desc"]
        chosen = self._chosen_runs()
        by_subject: dict[str, list[Run]] = {}
        every_task = set()
        for run in all_runs(self._layout):
            if space_of(run) == space_of(chosen[0]):
                by_subject.setdefault(run.entities["sub"], []).append(run)
                every_task.add(run.task)
        request = replace(self._request, eventless=every_task)

        def survey(subject: str) -> None:
            runs = matching(by_subject[subject], filters)
            already_planned = {run.bold for run in self.runs.get(subject, ())}
            if {run.bold for run in runs} != already_planned:
                plan_subject(subject, runs, request, usage)

        for subject in by_subject:
            yield partial(survey, subject)

    def _survey_other_runs(self, usage: NameCheck) -> None:
        """Look in the rest of the study for missing names and factor levels, until none is left.

        Single tables come first, because they are much quicker than planning a subject.
        """
        with usage.surveying(), muted():
            for survey in chain(self._table_surveys(usage), self._subject_surveys(usage)):
                with suppress(InputError, OSError):
                    survey()
                if usage.is_settled:
                    break

    def _plan(self) -> None:
        usage = NameCheck()
        self._plan_subjects(usage)
        if not usage.is_settled:
            self._survey_other_runs(usage)
        while usage.has_new_levels:
            self._plan_subjects(usage)
        self.notes += usage.check()

    def _is_possible(self, contrast: NamedContrast, conditions: Collection[str]) -> bool:
        """Whether a fit with these ``conditions`` would have all of a contrast's terms."""
        terms = set(conditions)
        for name, index in product(conditions, range(self._n_columns)):
            terms.add(f"{name}[{index}]")
        return set(contrast.terms) <= terms

    def _require_possible_contrasts(self) -> None:
        """Refuse a contrast that no subject has, and that no task of the study could give."""
        fits = self.fits
        written = {result.contrast.name for result in results_of(fits)}
        unwritten = [contrast for contrast in self._request.asked if contrast.name not in written]
        if not (fits and unwritten):
            return
        if self.analysis.model:
            by_task = [self._model_terms()]
        else:
            self._tasks.use_all_subjects()
            by_task = [self._tasks.conditions(task) for task in self._tasks.names]
        for contrast in unwritten:
            if not any(self._is_possible(contrast, conditions) for conditions in by_task):
                columns = f"columns [0] to [{self._n_columns - 1}]"
                raise InputError(
                    f"--contrast {contrast.name!r}: no task has all of {listed(contrast.terms)}. "
                    f"Each task is fitted separately, and each condition has the {columns}"
                )

    def _advice(self) -> Iterator[str]:
        analysis = self.analysis
        if not analysis.model:
            yield from self._tasks.notes_on_spelling()
        if analysis.exclude_censored is not None and analysis.fd_threshold is None:
            yield (
                "without --fd-threshold, --exclude-censored counts only the non-steady-state "
                "volumes, because no volume is censored for motion"
            )
        trs = [fit.design.tr or 0 for fit in self.fits]
        has_default_noise_model = not (self.options.noise or self.options.ab)
        if trs and min(trs) < _SHORT_TR and has_default_noise_model:
            yield (
                f"at a TR of {min(trs):g} s, the default noise model gives too many false "
                "positives. Consider --noise auto"
            )
