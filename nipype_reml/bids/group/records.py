"""What the user asks of the group level, and the models that are planned for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.inputs.names import KEYS, Entities, stem_of
from nipype_reml.bids.model.nodes import Node
from nipype_reml.bids.plan.records import Result
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.methods import MIN_COVERAGE
from nipype_reml.errors import InputError, listed
from nipype_reml.io.meshes import SIDES
from nipype_reml.stages.group.permutations import Permutations

_MOST_LOST = 1 / 3  # of the subjects, for gaps in their tables


@dataclass(frozen=True)
class GroupRequest:
    """The options of the group level. With no ``method``, each model has its default."""

    covariates: Sequence[str] = ()
    group_by: Sequence[str] = ()
    method: str | None = None
    min_coverage: float = MIN_COVERAGE
    permutations: Permutations | None = None
    paired: str | None = None
    formula: str | None = None
    contrasts: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.min_coverage <= 1:
            raise InputError(f"--min-coverage is a share from 0 to 1, not {self.min_coverage}")
        columns = [*self.covariates, *self.group_by]
        for name in columns:
            if columns.count(name) > 1:
                raise InputError(f"--covariates and --group-by name {name!r} more than once")
        if self.formula is not None and columns:
            raise InputError(
                "--group-formula sets the whole design. Put the columns of --covariates and "
                "--group-by in it"
            )

    @property
    def design_flags(self) -> list[str]:
        """The flags that were given and that describe a design."""
        given = {
            "--covariates": self.covariates,
            "--group-by": self.group_by,
            "--paired": self.paired,
            "--group-formula": self.formula is not None,
            "--group-contrast": self.contrasts,
        }
        return [flag for flag, value in given.items() if value]

    def recorded(self, analysis: Analysis) -> dict[str, Any]:
        """The group level's settings, as the sidecars record them."""
        permutations = self.permutations
        return {
            "Covariates": list(self.covariates),
            "GroupBy": list(self.group_by),
            "GroupMethod": self.method,
            "MinCoverage": self.min_coverage,
            "Permutations": permutations.count if permutations else None,
            "ClusterFormingP": permutations.cluster_p if permutations else None,
            "TFCE": permutations.tfce or None if permutations else None,
            "Correction": permutations.correction if permutations else None,
            "Meshes": [path.name for path in analysis.mesh] or None,
            "Paired": self.paired,
            "GroupFormula": self.formula,
            "Exclude": analysis.exclude.name if analysis.exclude else None,
            "ExcludeFDMM": analysis.exclude_fd,
            "ExcludeCensored": analysis.exclude_censored,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Difference(Result):
    """One subject's ``later`` estimate minus their ``earlier`` one. ``words`` is for headings."""

    later: Result
    earlier: Result
    words: str


def parts_of(result: Result) -> list[Result]:
    """The first-level results behind a group's input: two for a difference, and else itself."""
    return [result.later, result.earlier] if isinstance(result, Difference) else [result]


def subject_matter(result: Result) -> str:
    """What a result estimates, in words for a heading."""
    return result.words if isinstance(result, Difference) else result.contrast.name


def subject_of(result: Result) -> str:
    return f"sub-{result.group.entities['sub']}"


def require_most(lost: Mapping[str, str], n_subjects: int, advice: str) -> None:
    """Refuse a model that loses over a third of its subjects, which is probably a mistake.

    ``lost`` has the reason for each subject who would be left out.
    """
    if len(lost) > _MOST_LOST * n_subjects:
        reasons = listed([f"{subject} ({reason})" for subject, reason in lost.items()], 6)
        raise InputError(
            f"{len(lost)} of {n_subjects} subjects would be left out: {reasons}. "
            f"Mend the table, or {advice}"
        )


@dataclass(eq=False)
class GroupModel:
    """A group design and its contrasts. ``node`` is its Dataset node, if any.

    Each of ``columns`` has a value for each of the ``inputs``. ``contrasts`` and ``headings`` are
    keyed by the contrasts' file-name labels, and a heading says in words what is tested.
    ``left_out`` has the reason for each subject who is not in the model.
    """

    entities: Entities
    inputs: list[Result]
    columns: dict[str, Floats]
    contrasts: dict[str, NamedContrast]
    left_out: dict[str, str] = field(default_factory=dict)
    node: Node | None = None
    headings: dict[str, str] = field(default_factory=dict)

    @property
    def matrix(self) -> Floats:
        """The design, as inputs × columns."""
        return np.column_stack(list(self.columns.values()))

    @property
    def subjects(self) -> list[str]:
        """The subject of each row of the design."""
        return [subject_of(result) for result in self.inputs]

    @property
    def title(self) -> str:
        labels = {result.label for result in self.inputs}
        return stem_of(self.entities | ({"contrast": min(labels)} if len(labels) == 1 else {}))

    @property
    def family_entities(self) -> Entities:
        """The entities without ``hemi``, which the models of both hemispheres share."""
        return {key: label for key, label in self.entities.items() if key != "hemi"}

    @property
    def heading(self) -> str:
        """The title, as a person would write it.

        Such as "faces (task localiser, left hemisphere, fsaverage5 space, sex F)".
        """
        names = {key: name for name, key in KEYS.items()}
        phrases = {key: f"{names.get(key, key)} {label}" for key, label in self.entities.items()}
        if "hemi" in phrases:
            phrases["hemi"] = f"{SIDES.get(self.entities['hemi'], 'one')} hemisphere"
        if "space" in phrases:
            phrases["space"] = f"{self.entities['space']} space"
        contrasts = listed(list(dict.fromkeys(map(subject_matter, self.inputs))), 3)
        return f"{contrasts} ({', '.join(phrases.values())})" if phrases else contrasts
