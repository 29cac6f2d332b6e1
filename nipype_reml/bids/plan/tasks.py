"""What the whole study says about a task: whether it has events, and which conditions."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nipype_reml.bids.inputs.discovery import events_files
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.design.conditions import modulated
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.factors import Cell, cells_in, event_conditions, factorial_contrasts
from nipype_reml.design.inputs.events import read_events
from nipype_reml.errors import InputError, about, listed, muted
from nipype_reml.io.labels import lookalike_notes
from nipype_reml.options.study import Analysis


def with_modulators(conditions: Collection[str], modulators: Collection[str]) -> set[str]:
    """The conditions, and the name of each one's parametric modulation by each modulator."""
    names = set(conditions)
    for condition in conditions:
        for modulator in modulators:
            names.add(modulated(condition, modulator))
    return names


class StudyTasks:
    """The study's tasks and their conditions, which must not depend on the chosen subjects.

    Reading every events file of a large study is slow. So only those of the chosen runs are read,
    until `use_all_subjects` is called.
    """

    def __init__(self, layout: StudyLayout, runs: Sequence[Run], analysis: Analysis) -> None:
        self._layout = layout
        self._runs = runs
        self._analysis = analysis
        self.names = list(dict.fromkeys(run.task for run in runs))
        self.errors: list[InputError] = []  # each is raised again when its subject is planned
        self._conditions: dict[str | None, dict[str, str]] = {}  # each with a file that has it
        self._modulators: dict[str | None, set[str]] = {}
        self._cells: dict[str | None, set[Cell]] = {}
        self._uses_all_subjects = False

    def use_all_subjects(self) -> None:
        """From now on, the conditions are those of every subject, and not of the chosen runs."""
        self._uses_all_subjects = True
        self._conditions = {}
        self.errors = []

    def _runs_of(self, task: str | None) -> list[Run]:
        return [run for run in self._runs if run.task == task]

    def _chosen_paths(self, task: str | None) -> list[Path]:
        paths = []
        for run in self._runs_of(task):
            with suppress(InputError):
                paths.append(run.find_events([]))
        return list(dict.fromkeys(filter(None, paths)))

    def events_paths(self, task: str | None) -> Iterator[Path]:
        """Yield a task's events files: those of the chosen runs, and then all the others."""
        chosen = dict.fromkeys(self._chosen_paths(task))
        yield from chosen
        for path in dict.fromkeys(file.path for file in events_files(self._layout, task)):
            if path not in chosen:
                yield path

    def _has_misnamed_file(self, task: str | None, paths: Collection[Path]) -> bool:
        """Whether some file that applies to no run looks meant for this task."""
        task_part = f"task-{task}_".lower()
        for run in self._runs_of(task):
            for path, _ in run.other_events():
                if task_part in path.name.lower() and path not in paths:
                    return True
        return False

    def has_events(self, task: str | None) -> bool:
        """Whether the task has an event, or a faulty or misnamed file that must be reported.

        A file with only its header has no events.
        """
        try:
            with muted():
                if any(read_events(path, []) for path in self.events_paths(task)):
                    return True
                return self._has_misnamed_file(task, set(self.events_paths(task)))
        except InputError:
            return True

    def note_on_skipping(self, task: str | None) -> str:
        """The note that a task has no events. It lists unused files, which may be misnamed."""
        unused = set()
        for run in self._runs_of(task):
            for path, name in run.other_events():
                if name.entities.get("task") not in self.names:
                    unused.add(path.name)
        note = f"task {task!r} has no events"
        if unused:
            note += f" (no run uses {listed(sorted(unused), 3)})"
        return note

    def _read_events(self, task: str | None, path: Path) -> None:
        """Add the conditions, factorial cells and modulators in one events file to the task's."""
        with muted():
            events = read_events(path, [])
        for name in filter(None, event_conditions(events, self._analysis, [])):
            self._conditions[task].setdefault(name, path.name)
        self._cells.setdefault(task, set()).update(cells_in(events, self._analysis))
        modulators = self._modulators.setdefault(task, set())
        modulators.update(filter(events.has, self._analysis.modulators))

    def _files_by_condition(self, task: str | None) -> dict[str, str]:
        """A task's conditions, each with the name of a file that has it."""
        if task not in self._conditions:
            self._conditions[task] = {}
            paths = self.events_paths(task) if self._uses_all_subjects else self._chosen_paths(task)
            for path in paths:
                try:
                    self._read_events(task, path)
                except InputError as error:
                    self.errors.append(error)
        return self._conditions[task]

    def conditions(self, task: str | None) -> set[str]:
        """The names that contrasts can use in a task: its conditions, and their modulators."""
        conditions = self.base_conditions(task)
        return with_modulators(conditions, self._modulators.get(task, ()))

    def base_conditions(self, task: str | None) -> set[str]:
        """A task's conditions, without their modulators."""
        return set(self._files_by_condition(task))

    def factorial_effects(self, task: str | None) -> list[NamedContrast]:
        """A task's main effects and interactions. It has none if no events could be read."""
        self._files_by_condition(task)  # this reads the cells too
        if not (self._analysis.factors and task in self._cells):
            return []
        with about(f"--factors, in task {task}"):
            return factorial_contrasts(self._analysis.factors, self._cells[task])

    def notes_on_spelling(self) -> Iterator[str]:
        for task in self.names:
            yield from lookalike_notes(
                self._files_by_condition(task), f"in task {task}, the conditions"
            )
