"""Plan all the nodes for one subject."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from nipype_reml.bids.inputs.contents import RunContents, read_run
from nipype_reml.bids.inputs.discovery import distinct_runs
from nipype_reml.bids.inputs.exclusions import Exclusions, Motion, exclusion_note
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.runs import Run, differ_in
from nipype_reml.bids.model.nodes import Dummies, Edge, ModelNode
from nipype_reml.bids.plan.combinations import node_inputs, plan_combination, require_equal_bins
from nipype_reml.bids.plan.fits import plan_fit, require_one_grid
from nipype_reml.bids.plan.groups import MODEL_POOLINGS, Grouper, Member, node_mark, set_apart
from nipype_reml.bids.plan.records import (
    Combination,
    ModelLabel,
    PlannedContrast,
    SubjectPlan,
    UnwrittenNote,
    results_of,
    runs_of,
)
from nipype_reml.design.building import each_condition
from nipype_reml.design.columns import NoRunLeft, common_tr
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.errors import InputError, listed, nearest
from nipype_reml.options.study import Analysis

_DEFAULT_POOLINGS = ((), ("acq",))


@dataclass(frozen=True)
class Request:
    """What is the same for all subjects. ``nodes`` are the model's, if there is one.

    ``asked`` are the contrasts of --contrast. ``conditions`` returns the conditions of a task.
    ``eventless`` are the tasks that need no events. ``factorial`` has each task's main effects and
    interactions.
    """

    analysis: Analysis
    nodes: Sequence[ModelNode]
    asked: Sequence[NamedContrast]
    conditions: Callable[[str | None], Collection[str]]
    eventless: Collection[str | None]
    exclusions: Exclusions
    regions: Regions
    factorial: Mapping[str | None, Sequence[NamedContrast]] = field(default_factory=dict)


def _default_nodes(analysis: Analysis, runs: Sequence[Run]) -> list[ModelNode]:
    """The nodes without a model: fit or combine each session's runs, then combine sessions."""
    group_by = ["session", "acquisition"]
    if analysis.run_by_run:
        group_by.append("run")
    nodes = [ModelNode("run", "Run", group_by)]
    levels = ["Session"]
    if differ_in(runs, "ses"):
        levels.append("Subject")
    for level in levels:
        edges = [Edge(nodes[-1].name)]
        nodes.append(ModelNode(level.lower(), level, ["contrast"], edges=edges, dummies=Dummies()))
    return nodes


def _missing_events_error(run: Run) -> InputError:
    files = run.other_events()
    same_task = []
    for file in files:
        if file.name.entities.get("task", "").lower() == str(run.task).lower():
            same_task.append(file)
    names = [file.path.name for file in same_task or files]
    match = nearest(run.bold.name, names, cutoff=0)
    message = f"{run.bold.name}: no events.tsv in {run.layout.raw.root} applies to it"
    if match:
        message += f". The nearest name is {match}"
    return InputError(message)


def _require_one_tr_and_grid(runs: Sequence[Run], contents: Sequence[RunContents]) -> None:
    common_tr(contents)
    names = [run.bold.name for run in runs]
    require_one_grid(names, [content.space for content in contents])


def _require_combinable(inputs: Sequence[PlannedContrast]) -> None:
    names = [result.group.stem for result in inputs]
    require_one_grid(names, [result.fits[0].space for result in inputs])
    require_equal_bins(inputs)


class _Planner:
    """Plans one subject's nodes, once for each way of pooling. No model is planned twice."""

    def __init__(
        self, subject: str, runs: Sequence[Run], request: Request, usage: NameCheck
    ) -> None:
        notes: list[str] = []
        self._request = request
        self._usage = usage
        # Runs that are left out count here, so that leaving one out changes no map's name.
        nodes = list(request.nodes) or _default_nodes(request.analysis, runs)
        self.plan = SubjectPlan(subject, nodes, notes)
        self.errors: dict[str | None, Exception] = {}  # by task
        self._contents: dict[Run, RunContents] = {}
        for task in dict.fromkeys(run.task for run in runs):
            task_runs = [run for run in runs if run.task == task]
            with self._catching_task_errors(task_runs):
                self._contents |= self._read_runs(task_runs)
        self._all_runs = runs
        self.unfitted: list[str] = []  # a note for each fit that has no usable run
        self._planned: dict[object, list[PlannedContrast]] = {}  # by node and inputs
        self.plan.declared = {node.name: set() for node in nodes}
        self._declared = self.plan.declared
        self.blocked: set[str] = set()  # nodes whose inputs cannot be combined

    @property
    def _runs(self) -> list[Run]:
        """The runs that are neither excluded nor of a task that has failed."""
        return [
            run for run in self._all_runs if run in self._contents and run.task not in self.errors
        ]

    @contextmanager
    def _catching_task_errors(self, runs: Sequence[Run]) -> Iterator[None]:
        """If the runs are of one task, record an error in the block as that task's, and go on."""
        try:
            yield
        except (InputError, OSError) as error:
            if differ_in(runs, "task"):
                raise
            self.errors.setdefault(runs[0].task, error)

    def _read_runs(self, runs: Sequence[Run]) -> dict[Run, RunContents]:
        """Read the runs that are not excluded, and record why the others are."""
        exclusions = self._request.exclusions
        excluded = {}
        for run in runs:
            exclusion = exclusions.by_name(run)
            if exclusion:
                excluded[run] = exclusion
        unlisted = [run for run in runs if run not in excluded]
        kept = {}
        for run in distinct_runs(unlisted, self.plan.notes):
            contents = read_run(run, self._request.analysis)
            if contents.events.path is None and run.task not in self._request.eventless:
                raise _missing_events_error(run)
            if self._request.analysis.exclude_fd is not None:
                contents.confounds.needed_displacement(run.bold.name, "--exclude-fd")
            motion = Motion.of(contents.confounds, contents.kept)
            exclusion = exclusions.by_motion(motion, run.bold.name)
            if exclusion:
                excluded[run] = exclusion
            else:
                kept[run] = contents
        for run, exclusion in excluded.items():
            self.plan.excluded[run] = exclusion
            self.plan.notes.append(exclusion_note(run, exclusion))
        return kept

    def _fit(
        self, node: ModelNode, group: ModelLabel, runs: Sequence[Run]
    ) -> list[PlannedContrast]:
        request = self._request
        contents = [self._contents[run] for run in runs]
        conditions = request.conditions(runs[0].task)
        contrasts = request.asked
        effects = request.factorial.get(runs[0].task)
        if effects:
            others = request.asked or each_condition(conditions)
            contrasts = [*effects, *others]
        try:
            fit = plan_fit(
                node,
                group,
                contents,
                request.analysis,
                request.regions,
                contrasts,
                conditions,
                self._usage,
            )
        except NoRunLeft as reason:
            note = f"{group.stem} is not fitted: {reason}"
            self.unfitted.append(note)
            self.plan.notes.append(note)
            return []
        self.plan.fits.append(fit)
        self._declared[node.name].update(fit.declared)
        return fit.results

    def _grouper(self, node: ModelNode) -> Grouper:
        return Grouper(node, self._runs, node_mark(node, self._request.nodes), self._usage)

    def _fits(
        self, node: ModelNode, also_pooled: Collection[str], taken_stems: Collection[str]
    ) -> list[PlannedContrast]:
        results = []
        members = [Member(run, run.entities, [run]) for run in self._runs]
        for group, runs, differing in self._grouper(node).groups(members, also_pooled):
            if differing:
                try:
                    _require_one_tr_and_grid(runs, [self._contents[run] for run in runs])
                except InputError as reason:
                    self.plan.notes.append(
                        f"the runs of {group.stem} cannot be fitted together, so only their "
                        f"separate fits are made: {reason}"
                    )
                    for fit in self.plan.fits:
                        if fit.node is node and fit.runs[0] in runs:
                            results += fit.results
                    continue
            key = node.name, *runs
            with self._catching_task_errors(runs):
                if key not in self._planned:
                    label = set_apart(group, differing, taken_stems)
                    self._planned[key] = self._fit(node, label, runs)
                results += self._planned[key]
        return results

    def _combinations(
        self,
        node: ModelNode,
        earlier: dict[str, list[PlannedContrast]],
        also_pooled: Collection[str],
        taken_stems: Collection[str],
    ) -> list[PlannedContrast]:
        notes = self.plan.node_notes.setdefault(node.name, [])
        members = node_inputs(node, earlier, self._declared, self._usage)
        declared: set[str] = set()
        for edge in node.edges:
            declared |= self._declared[edge.source]
        written = {result.key: result for result in results_of(self.plan.combinations)}
        results = []
        for group, inputs, differing in self._grouper(node).groups(members, also_pooled):
            key = node.name, *inputs
            if key in self._planned:
                results += self._planned[key]
                continue
            if len(inputs) == 1 and inputs[0].group.stem == group.stem:
                results += inputs  # a task with one run has its maps under this name already
                continue
            try:
                _require_combinable(inputs)
            except InputError as reason:
                notes.append(UnwrittenNote(f"{group.stem} is not written. {reason}"))
                self.blocked.add(node.name)
                continue
            label = set_apart(group, differing, taken_stems)
            with self._catching_task_errors(runs_of(inputs)):
                combination, names = plan_combination(
                    node, label, inputs, declared, self._usage, notes
                )
                self._declared[node.name].update(names)
                self._planned[key] = self._add_combination(combination, written)
                results += self._planned[key]
        if any(edge.source in self.blocked for edge in node.edges):
            self.blocked.add(node.name)
        return results

    def _add_combination(
        self, combination: Combination, written: Mapping[str, PlannedContrast]
    ) -> list[PlannedContrast]:
        """Add the results that are new to the plan, and return all of them.

        If an earlier level pooled the sessions, a result of the same name is in ``written``
        already, and that one is kept.
        """
        results = [written.get(result.key, result) for result in combination.results]
        combination.results = [new for new in combination.results if new.key not in written]
        if combination.results:
            self.plan.combinations.append(combination)
        return results

    def add_nodes(self, also_pooled: Collection[str]) -> None:
        """Plan every node. The entities ``also_pooled`` are pooled, unless GroupBy names them."""
        taken_stems = {model.group.stem for model in self.plan.models}
        results: dict[str, list[PlannedContrast]] = {}
        for node in self.plan.nodes:
            if node.level == "Run":
                results[node.name] = self._fits(node, also_pooled, taken_stems)
            else:
                results[node.name] = self._combinations(node, results, also_pooled, taken_stems)
            if self.errors:
                for name in results:
                    results[name] = [
                        result for result in results[name] if not self._has_failed(result)
                    ]

    def _has_failed(self, result: PlannedContrast) -> bool:
        return any(run.task in self.errors for run in result.runs)


def _reasons_for_no_output(plan: SubjectPlan, node: ModelNode) -> list[str]:
    if not (node.contrasts or node.dummies):
        return ["it has neither Contrasts nor DummyContrasts"]
    notes = []
    for fit in plan.fits:
        if fit.node is node:
            notes += fit.notes
    notes += plan.node_notes.get(node.name, ())
    reasons = [str(note) for note in notes if isinstance(note, UnwrittenNote)]
    if not reasons:
        return ["its contrasts name none of the estimates that it receives"]
    return list(dict.fromkeys(reasons))


def _require_output(plan: SubjectPlan, node: ModelNode, is_blocked: bool, usage: NameCheck) -> None:
    """Record in ``usage`` that a node must write something for some subject, or why it cannot."""
    fits = [fit for fit in plan.fits if fit.node is node]
    writes = any(fit.results or fit.writes_residuals for fit in fits)
    writes |= any(combination.node is node for combination in plan.combinations)
    reasons = listed(_reasons_for_no_output(plan, node), 3)
    usage.require(node.place, writes or is_blocked, f"it would write nothing: {reasons}")
    if not writes and node.level != "Run":
        plan.node_notes[node.name].append("this node writes no maps for this subject")


def _require_distinct_file_names(plan: SubjectPlan) -> None:
    counts = Counter(fit.group.stem for fit in plan.fits)
    counts.update(result.key for result in results_of(plan.models))
    repeated = sorted(name for name, count in counts.items() if count > 1)
    if repeated:
        raise InputError(f"two results would both be named {listed(repeated)}")


def plan_subject(
    subject: str, runs: Sequence[Run], request: Request, usage: NameCheck
) -> SubjectPlan:
    """Plan one subject from tables, sidecars and headers. If all runs are excluded, it is empty.

    A task with an error is left out, and named in the plan's ``failures``. If no other task is
    left, the error is raised.
    """
    if not runs:
        raise InputError(
            f"{request.analysis.derivatives} has no matching BOLD file for this subject"
        )
    planner = _Planner(subject, runs, request, usage)
    poolings = MODEL_POOLINGS if request.nodes else _DEFAULT_POOLINGS
    for also_pooled in poolings:
        planner.add_nodes(also_pooled)
    plan = planner.plan.without(planner.errors)
    if not plan.fits:
        if planner.errors:
            raise next(iter(planner.errors.values()))
        if planner.unfitted:
            raise InputError(listed(planner.unfitted, 4))
        return plan
    for node in request.nodes:
        _require_output(plan, node, node.name in planner.blocked, usage)
    _require_distinct_file_names(plan)
    return plan
