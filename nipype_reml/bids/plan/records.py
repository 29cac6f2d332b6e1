"""What a plan consists of: fits, the combinations of their results, and the maps of both."""

from collections.abc import Iterable, Mapping, Sequence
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

    Attributes
    ----------
    masks, mask
        The runs' own masks, and the file of --mask.
    unsteady
        The indices of the non-steady-state volumes.
    displacement
        Each volume's framewise displacement, or NaN.
    terms
        The names that a contrast can use.
    declared, results
        The names of all its contrasts, and those contrasts that can be estimated.
    sources
        The BIDS URIs of the files that it reads.
    meshes
        The meshes to smooth along.
    motions, events
        Each run's motion summary and events file.
    conditions
        The events that were modelled, by condition.
    noise_images
        The subject's files for the options ``parcels`` and ``ab``.
    inflations
        Each contrast's variance inflation, by its name.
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


def runs_of(items: Iterable[PlannedFit | NamedEstimate]) -> list[Run]:
    """The runs behind some fits or estimates, in order, each once."""
    runs: list[Run] = []
    for item in items:
        runs += item.runs
    return list(dict.fromkeys(runs))


def fits_of(results: Iterable[PlannedContrast]) -> list[PlannedFit]:
    """The first-level fits behind some results, in order, each once."""
    fits: list[PlannedFit] = []
    for result in results:
        fits += result.fits
    return list(dict.fromkeys(fits))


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

    @property
    def method(self) -> str:
        return "fixed effects" if self.fixed_effects else "least squares"


def results_of(models: Iterable[PlannedFit | Combination]) -> list[PlannedContrast]:
    results = []
    for model in models:
        results += model.results
    return results


@dataclass
class SubjectPlan:
    """All the fits and combinations of one subject.

    ``node_notes`` and ``declared`` have, by node name, its warnings and the names of its contrasts,
    written or not. ``excluded`` has the reason for each run that the user leaves out, and
    ``failures`` has the error message of each task that is not fitted.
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

    def without(self, errors: Mapping[str | None, Exception]) -> "SubjectPlan":
        """A copy without the fits and combinations of the tasks that have ``errors``."""
        fits = [fit for fit in self.fits if fit.tasks.isdisjoint(errors)]
        combinations = [
            model for model in self.combinations if set(model.results[0].fits) <= set(fits)
        ]
        failures = list(self.failures)
        for task, error in errors.items():
            failures.append(f"task {task}: {explain(error)}")
        return replace(self, fits=fits, combinations=combinations, failures=failures)

    @property
    def models(self) -> list[PlannedFit | Combination]:
        return [*self.fits, *self.combinations]

    def all_notes(self) -> list[tuple[str, str]]:
        """Every note, with what it is about."""
        subject = f"sub-{self.subject}"
        pairs = [(subject, note) for note in self.notes]
        for fit in self.fits:
            pairs += [(fit.group.stem, note) for note in fit.notes]
        for node, notes in self.node_notes.items():
            pairs += [(f"{subject}: {node}", note) for note in notes]
        return list(dict.fromkeys(pairs))
