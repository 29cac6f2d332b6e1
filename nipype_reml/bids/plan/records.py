"""What a plan consists of: fits, the combinations of their results, and the maps of both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from nipype_reml.bids.inputs.exclusions import Exclusion, Motion
from nipype_reml.bids.inputs.names import Entities, stem_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.design.columns import ConditionEvents
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.trials import Trials
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.collinearity import Inflation
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import explain
from nipype_reml.io.images.space import Space


class UnwrittenNote(str):
    """A note that says why an output is not written. Notes of any other kind are plain text."""


@dataclass(frozen=True)
class ModelLabel:
    """The name of a set of runs or estimates that are modelled together.

    ``entities`` are those that its members share. ``marks`` are further parts of its file names,
    such as ``node``.
    """

    entities: Entities
    marks: Entities

    @property
    def name_parts(self) -> Entities:
        return self.entities | self.marks

    @property
    def stem(self) -> str:
        return stem_of(self.name_parts)


@dataclass(frozen=True, eq=False)
class NamedEstimate:
    """One subject's estimate of a contrast in some runs, planned or already written.

    ``label`` stands for the contrast in file names. If it weights FIR bins, ``bin_width`` is their
    length in seconds.
    """

    contrast: NamedContrast
    label: str
    group: ModelLabel
    runs: Sequence[Run]
    bin_width: float | None

    @property
    def key(self) -> str:
        """The start of its files' names."""
        return f"{self.group.stem}_contrast-{self.label}"


@dataclass(frozen=True, eq=False)
class PlannedContrast(NamedEstimate):
    """A contrast that will be written.

    ``weights`` is rows × the columns of its model's design. ``fits`` are the first-level fits
    behind it, and ``first_level`` are their contrasts that it is made of.
    """

    weights: Floats
    fits: tuple["PlannedFit", ...]
    first_level: Sequence[NamedContrast]


@dataclass(eq=False)
class PlannedFit:
    """One fit of a Run node.

    ``terms`` are the names that a contrast can use. ``declared`` names all its contrasts, and
    ``results`` has those that can be estimated. ``unsteady`` are the indices of the
    non-steady-state volumes, and ``displacement`` has each volume's framewise displacement, or NaN.
    ``masks`` are the runs' masks, ``mask`` is the file of --mask, and ``meshes`` are those to
    smooth along. ``motions`` and ``events`` have an entry for each run. ``conditions`` has the
    events that were modelled, and ``inflations`` each contrast's variance inflation, by its name.
    ``noise_images`` has the subject's files for the options ``parcels`` and ``ab``.
    """

    node: ModelNode
    group: ModelLabel
    runs: list[Run]
    space: Space
    masks: list[Path]
    unsteady: list[int]
    displacement: Floats
    design: Design
    terms: list[str]
    declared: list[str]
    sources: list[str]
    methods: str
    notes: list[str]
    meshes: list[str]
    mask: Path | None
    atlas: Path | None
    motions: list[Motion]
    events: list[Path | None]
    conditions: dict[str, ConditionEvents]
    noise_images: dict[str, str]
    inflations: dict[str, Inflation | None] = field(default_factory=dict)
    writes_residuals: bool = False
    curves: dict[str, Curve] = field(default_factory=dict)
    trials: Trials | None = None
    results: list[PlannedContrast] = field(default_factory=list)

    @property
    def tasks(self) -> frozenset[str | None]:
        return frozenset(run.task for run in self.runs)


@dataclass(eq=False)
class Combination:
    """One model of a node above the Run level.

    ``columns`` has each term's value for each of the ``inputs``. ``design`` (inputs × rank) is the
    matrix that is fitted: those columns, or a basis for them if they are collinear.
    """

    node: ModelNode
    group: ModelLabel
    inputs: list[PlannedContrast]
    columns: dict[str, Floats]
    design: Floats
    fixed_effects: bool
    masks: list[Path]
    results: list[PlannedContrast] = field(default_factory=list)


@dataclass
class SubjectPlan:
    """All the fits and combinations of one subject.

    ``node_notes`` and ``declared`` have, by node name, its warnings and the names of its contrasts,
    written or not. ``excluded`` has the reason for each run that the user leaves out, and
    ``failures`` has the fault of each task that is not fitted.
    """

    subject: str
    nodes: list[ModelNode]
    notes: list[str]
    fits: list[PlannedFit] = field(default_factory=list)
    combinations: list[Combination] = field(default_factory=list)
    node_notes: dict[str, list[str]] = field(default_factory=dict)
    declared: dict[str, set[str]] = field(default_factory=dict)
    excluded: dict[Run, Exclusion] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def without(self, faults: Mapping[str | None, Exception]) -> "SubjectPlan":
        """A copy without the fits and combinations of the tasks that have ``faults``."""
        fits = [fit for fit in self.fits if fit.tasks.isdisjoint(faults)]
        combinations = [
            model for model in self.combinations if set(model.results[0].fits) <= set(fits)
        ]
        failures = self.failures + [f"task {t}: {explain(fault)}" for t, fault in faults.items()]
        return replace(self, fits=fits, combinations=combinations, failures=failures)

    @property
    def models(self) -> list[PlannedFit | Combination]:
        return [*self.fits, *self.combinations]

    def all_notes(self) -> list[tuple[str, str]]:
        """Every note, with what it is about."""
        subject = f"sub-{self.subject}"
        pairs = [(subject, note) for note in self.notes]
        pairs += [(fit.group.stem, note) for fit in self.fits for note in fit.notes]
        for node, notes in self.node_notes.items():
            pairs += [(f"{subject}: {node}", note) for note in notes]
        return list(dict.fromkeys(pairs))
