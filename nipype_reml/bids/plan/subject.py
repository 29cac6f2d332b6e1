"""Plan all the nodes for one subject."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from nipype_reml.bids.inputs.contents import RunContents, read_run
from nipype_reml.bids.inputs.discovery import distinct_runs
from nipype_reml.bids.inputs.exclusions import Exclusions, Motion, exclusion_note
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.nodes import Dummies, Edge, ModelNode
from nipype_reml.bids.plan.combinations import node_inputs, plan_combination, require_equal_bins
from nipype_reml.bids.plan.fits import plan_fit, require_one_grid
from nipype_reml.bids.plan.groups import MODEL_POOLINGS, Grouper, Member, node_mark, set_apart
from nipype_reml.bids.plan.records import ModelLabel, PlannedContrast, SubjectPlan, UnwrittenNote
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

    ``conditions`` gives those of a task, and ``eventless`` are the tasks that need no events.
    ``factorial`` has each task's main effects and interactions.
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
    has_sessions = len({run.entities.get("ses") for run in runs}) > 1
    for level in ["Session", "Subject"] if has_sessions else ["Session"]:
        edges = [Edge(nodes[-1].name)]
        nodes.append(ModelNode(level.lower(), level, ["contrast"], edges=edges, dummies=Dummies()))
    return nodes


def _read(run: Run, request: Request) -> RunContents:
    contents = read_run(run, request.analysis)
    if contents.events.path is None and run.task not in request.eventless:
        files = run.other_events()
        same_task = [
            f for f in files if f.name.entities.get("task", "").lower() == str(run.task).lower()
        ]
        match = nearest(run.bold.name, [file.path.name for file in same_task or files], cutoff=0)
        raise InputError(
            f"{run.bold.name}: no events.tsv in {run.layout.raw.root} applies to it"
            + (f". The nearest name is {match}" if match else "")
        )
    return contents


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
        self.faults: dict[str | None, Exception] = {}  # by task
        self._contents: dict[Run, RunContents] = {}
        for task in dict.fromkeys(run.task for run in runs):
            task_runs = [run for run in runs if run.task == task]
            with self._failing_their_task(task_runs):
                self._contents |= self._read_runs(task_runs)
        self._order = runs
        self.unfitted: list[str] = []  # why fits were left with no run
        self._made: dict[object, list[PlannedContrast]] = {}  # by node and inputs
        self._declared = self.plan.declared = {node.name: set[str]() for node in nodes}
        self.blocked: set[str] = set()  # nodes whose inputs cannot be combined

    @property
    def _runs(self) -> list[Run]:
        """The runs that are neither excluded nor of a task that has failed."""
        return [run for run in self._order if run in self._contents and run.task not in self.faults]

    @contextmanager
    def _failing_their_task(self, runs: Sequence[Run]) -> Iterator[None]:
        """If the runs are of one task, record a fault in the block as that task's, and go on."""
        try:
            yield
        except (InputError, OSError) as fault:
            if len({run.task for run in runs}) > 1:
                raise
            self.faults.setdefault(runs[0].task, fault)

    def _read_runs(self, runs: Sequence[Run]) -> dict[Run, RunContents]:
        """Read the runs that are not excluded, and record why the others are."""
        exclusions = self._request.exclusions
        excluded = {run: reason for run in runs if (reason := exclusions.by_name(run))}
        kept = {}
        for run in distinct_runs([run for run in runs if run not in excluded], self.plan.notes):
            contents = _read(run, self._request)
            if self._request.analysis.exclude_fd is not None:
                contents.confounds.needed_displacement(run.bold.name, "--exclude-fd")
            motion = Motion.of(contents.confounds, contents.kept)
            if reason := exclusions.by_motion(motion, run.bold.name):
                excluded[run] = reason
            else:
                kept[run] = contents
        self.plan.excluded |= excluded
        self.plan.notes += [exclusion_note(run, reason) for run, reason in excluded.items()]
        return kept

    def _fit(
        self, node: ModelNode, group: ModelLabel, runs: Sequence[Run]
    ) -> list[PlannedContrast]:
        request = self._request
        contents = [self._contents[run] for run in runs]
        conditions = request.conditions(runs[0].task)
        contrasts = request.asked
        if effects := request.factorial.get(runs[0].task):
            contrasts = [*effects, *(contrasts or each_condition(conditions))]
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
            self.unfitted.append(f"{group.stem} is not fitted: {reason}")
            self.plan.notes.append(self.unfitted[-1])
            return []
        self.plan.fits.append(fit)
        self._declared[node.name].update(fit.declared)
        return fit.results

    def _grouper(self, node: ModelNode) -> Grouper:
        return Grouper(node, self._runs, node_mark(node, self._request.nodes), self._usage)

    def _fits(
        self, node: ModelNode, wider: Collection[str], taken: Collection[str]
    ) -> list[PlannedContrast]:
        results = []
        members = [Member(run, run.entities, [run]) for run in self._runs]
        for group, runs, differing in self._grouper(node).groups(members, wider):
            key = node.name, *runs
            contents = [self._contents[run] for run in runs]
            if differing:
                try:
                    common_tr(contents)
                    require_one_grid([run.bold.name for run in runs], [c.space for c in contents])
                except InputError as reason:
                    self.plan.notes.append(f"{group.stem} is not fitted as a whole: {reason}")
                    parts = [f for f in self.plan.fits if f.node is node and f.runs[0] in runs]
                    results += [result for fit in parts for result in fit.results]
                    continue
            with self._failing_their_task(runs):
                if key not in self._made:
                    self._made[key] = self._fit(node, set_apart(group, differing, taken), runs)
                results += self._made[key]
        return results

    def _combinations(
        self,
        node: ModelNode,
        earlier: dict[str, list[PlannedContrast]],
        wider: Collection[str],
        taken: Collection[str],
    ) -> list[PlannedContrast]:
        notes = self.plan.node_notes.setdefault(node.name, [])
        members = node_inputs(node, earlier, self._declared, self._usage)
        declared = {name for edge in node.edges for name in self._declared[edge.source]}
        written = {r.key: r for made in self.plan.combinations for r in made.results}
        results = []
        for group, inputs, differing in self._grouper(node).groups(members, wider):
            key = node.name, *inputs
            if key in self._made:
                results += self._made[key]
                continue
            if [result.group.stem for result in inputs] == [group.stem]:
                results += inputs  # a task with one run has its maps under this name already
                continue
            try:
                require_one_grid([r.group.stem for r in inputs], [r.fits[0].space for r in inputs])
                require_equal_bins(inputs)
            except InputError as reason:
                notes.append(UnwrittenNote(f"{group.stem} is not written. {reason}"))
                self.blocked.add(node.name)
                continue
            group = set_apart(group, differing, taken)
            planned = None
            with self._failing_their_task([run for result in inputs for run in result.runs]):
                planned = plan_combination(node, group, inputs, declared, self._usage, notes)
            if planned is None:
                continue
            combination, names = planned
            self._declared[node.name].update(names)
            # Pooling sessions a level earlier leads to the same names, which keep their maps.
            self._made[key] = [written.get(result.key, result) for result in combination.results]
            combination.results = [r for r in combination.results if r.key not in written]
            if combination.results:
                self.plan.combinations.append(combination)
            results += self._made[key]
        if any(edge.source in self.blocked for edge in node.edges):
            self.blocked.add(node.name)
        return results

    def add_nodes(self, wider: Collection[str]) -> None:
        """Plan every node, pooling the entities ``wider`` too where GroupBy lacks them."""
        taken = {model.group.stem for model in self.plan.models}
        results: dict[str, list[PlannedContrast]] = {}
        for node in self.plan.nodes:
            if node.level == "Run":
                results[node.name] = self._fits(node, wider, taken)
            else:
                results[node.name] = self._combinations(node, results, wider, taken)
            if self.faults:
                results = {name: self._of_sound_tasks(made) for name, made in results.items()}

    def _of_sound_tasks(self, results: Sequence[PlannedContrast]) -> list[PlannedContrast]:
        return [r for r in results if all(run.task not in self.faults for run in r.runs)]


def _require_output(plan: SubjectPlan, node: ModelNode, is_blocked: bool, usage: NameCheck) -> None:
    """Record in ``usage`` that a node must write something for some subject, or why it cannot."""
    fits = [fit for fit in plan.fits if fit.node is node]
    writes = any(fit.results or fit.writes_residuals for fit in fits)
    writes |= any(combination.node is node for combination in plan.combinations)
    notes = [*(note for fit in fits for note in fit.notes), *plan.node_notes.get(node.name, ())]
    reasons = list(dict.fromkeys(str(note) for note in notes if isinstance(note, UnwrittenNote)))
    if not (node.contrasts or node.dummies):
        reasons = ["it has neither Contrasts nor DummyContrasts"]
    elif not reasons:
        reasons = ["no estimate that reaches it is one that its contrasts name"]
    usage.require(node.place, writes or is_blocked, f"it would write nothing: {listed(reasons, 3)}")
    if not writes and node.level != "Run":
        plan.node_notes[node.name].append("it writes nothing for this subject")


def plan_subject(
    subject: str, runs: Sequence[Run], request: Request, usage: NameCheck
) -> SubjectPlan:
    """Plan one subject from tables, sidecars and headers. If all runs are excluded, it is empty.

    A task with a fault is left out, and named in the plan's ``failures``. If no other is left, the
    fault is raised.
    """
    if not runs:
        raise InputError(
            f"{request.analysis.derivatives} has no matching BOLD file for this subject"
        )
    planner = _Planner(subject, runs, request, usage)
    for wider in MODEL_POOLINGS if request.nodes else _DEFAULT_POOLINGS:
        planner.add_nodes(wider)
    plan = planner.plan.without(planner.faults)
    if not plan.fits:
        if planner.faults:
            raise next(iter(planner.faults.values()))
        if planner.unfitted:
            raise InputError(listed(planner.unfitted, 4))
        return plan
    for node in request.nodes:
        _require_output(plan, node, node.name in planner.blocked, usage)
    names = [fit.group.stem for fit in plan.fits]
    names += [result.key for model in plan.models for result in model.results]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"two results would both be named {listed(repeated)}")
    return plan
