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


class StudyTasks:
    """The study's tasks and their conditions, which must not depend on the chosen subjects.

    In a large study that is slow, so the chosen runs come first, and may settle a question alone.
    """

    def __init__(self, layout: StudyLayout, runs: Sequence[Run], analysis: Analysis) -> None:
        self._layout = layout
        self._runs = runs
        self._analysis = analysis
        self.names = list(dict.fromkeys(run.task for run in runs))
        self.faults: list[InputError] = []  # each stops its own subject, when its turn comes
        self._conditions: dict[str | None, dict[str, str]] = {}  # each with a file that has it
        self._modulators: dict[str | None, set[str]] = {}
        self._cells: dict[str | None, set[Cell]] = {}
        self._is_widened = False

    def widen(self) -> None:
        """From now on, the conditions are those of every subject, and not of the chosen runs."""
        self._is_widened = True
        self._conditions = {}
        self.faults = []

    def _chosen_paths(self, task: str | None) -> list[Path]:
        paths = []
        for run in self._runs:
            with suppress(InputError):
                paths.append(run.find_events([]) if run.task == task else None)
        return list(dict.fromkeys(filter(None, paths)))

    def events_paths(self, task: str | None) -> Iterator[Path]:
        """Yield a task's events files: those of the chosen runs, and then all the others."""
        chosen = dict.fromkeys(self._chosen_paths(task))
        yield from chosen
        others = dict.fromkeys(file.path for file in events_files(self._layout, task))
        yield from (path for path in others if path not in chosen)

    def _misnamed(self, task: str | None, paths: Collection[Path]) -> bool:
        """Whether some file that applies to no run looks meant for this task."""
        return any(
            f"task-{task}_".lower() in path.name.lower() and path not in paths
            for run in self._runs
            if run.task == task
            for path, _ in run.other_events()
        )

    def has_events(self, task: str | None) -> bool:
        """Whether the task has an event, or a faulty or misnamed file that must be reported.

        A file with only its header has no events.
        """
        try:
            with muted():
                if any(read_events(path, []) for path in self.events_paths(task)):
                    return True
                return self._misnamed(task, set(self.events_paths(task)))
        except InputError:
            return True

    def note_on_skipping(self, task: str | None) -> str:
        """The note that a task has no events. It lists unused files, which may be misnamed."""
        others = {
            path.name
            for run in self._runs
            if run.task == task
            for path, name in run.other_events()
            if name.entities.get("task") not in self.names
        }
        unused = f" (no run uses {listed(sorted(others), 3)})" if others else ""
        return f"task {task!r} has no events{unused}"

    def _sources(self, task: str | None) -> dict[str, str]:
        """A task's conditions, each with the name of a file that has it."""
        if task not in self._conditions:
            sources = self._conditions[task] = {}
            for path in self.events_paths(task) if self._is_widened else self._chosen_paths(task):
                try:
                    with muted():
                        events = read_events(path, [])
                    for name in filter(None, event_conditions(events, self._analysis, [])):
                        sources.setdefault(name, path.name)
                    self._cells.setdefault(task, set()).update(cells_in(events, self._analysis))
                    columns = self._modulators.setdefault(task, set())
                    columns.update(filter(events.has, self._analysis.modulators))
                except InputError as fault:
                    self.faults.append(fault)
        return self._conditions[task]

    def conditions(self, task: str | None) -> set[str]:
        """The names that contrasts can use in a task: its conditions, and their modulators."""
        names = set(self._sources(task))
        return names | {modulated(n, m) for n in names for m in self._modulators.get(task, ())}

    def base_conditions(self, task: str | None) -> set[str]:
        """A task's conditions, without their modulators."""
        return set(self._sources(task))

    def factorial_effects(self, task: str | None) -> list[NamedContrast]:
        """A task's main effects and interactions. It has none if no events could be read."""
        self._sources(task)
        if not (self._analysis.factors and task in self._cells):
            return []
        with about(f"--factors, in task {task}"):
            return factorial_contrasts(self._analysis.factors, self._cells[task])

    def notes_on_spelling(self) -> Iterator[str]:
        for task in self.names:
            yield from lookalike_notes(self._sources(task), f"in task {task}, the conditions")
