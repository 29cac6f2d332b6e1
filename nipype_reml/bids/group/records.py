"""The estimates that enter a group model, and the model that is planned for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.names import KEYS, Entities, stem_of, without_keys
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.records import NamedEstimate
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import listed_once
from nipype_reml.io.meshes import SIDES


@dataclass(frozen=True, eq=False)
class Difference(NamedEstimate):
    """One subject's ``later`` estimate minus their ``earlier`` one, for a paired test."""

    later: SubjectMap
    earlier: SubjectMap
    description: str  # for headings


@dataclass(frozen=True, eq=False)
class RepeatedMeasures(NamedEstimate):
    """One subject's estimates in all their sessions or tasks, for an omnibus test.

    ``factor`` is "session" or "task", and ``levels`` are its levels in the whole study. ``maps``
    has the estimate at each level that this subject has.
    """

    maps: Mapping[str, SubjectMap]
    factor: str
    levels: Sequence[str]
    description: str  # for headings


GroupInput = SubjectMap | Difference | RepeatedMeasures  # a row of a group design matrix


def maps_behind(estimate: GroupInput) -> list[SubjectMap]:
    """The first-level maps that a row of a group design is made of."""
    if isinstance(estimate, RepeatedMeasures):
        return list(estimate.maps.values())
    if isinstance(estimate, Difference):
        return [estimate.later, estimate.earlier]
    return [estimate]


def describe_estimate(estimate: GroupInput) -> str:
    """What is estimated, in words for a heading."""
    if isinstance(estimate, SubjectMap):
        return estimate.contrast.name
    return estimate.description


def subject_of(estimate: GroupInput) -> str:
    return f"sub-{estimate.group.entities['sub']}"


def common_entities(all_entities: Sequence[Entities]) -> Entities:
    """The entities that have the same label in all."""
    first, *others = all_entities
    common = {}
    for key, label in first.items():
        if all(other.get(key) == label for other in others):
            common[key] = label
    return common


def describe_entities(entities: Entities) -> str:
    """Entities as a person would write them.

    >>> describe_entities({"task": "faces", "hemi": "L", "space": "fsaverage5"})
    'task faces, left hemisphere, fsaverage5 space'
    """
    full_names = {key: name for name, key in KEYS.items()}
    phrases = []
    for key, label in entities.items():
        if key == "hemi":
            phrases.append(f"{SIDES.get(label, 'one')} hemisphere")
        elif key == "space":
            phrases.append(f"{label} space")
        else:
            phrases.append(f"{full_names.get(key, key)} {label}")
    return ", ".join(phrases)


@dataclass(eq=False)
class GroupModel:
    """A second-level design matrix and its contrasts.

    Attributes
    ----------
    entities : dict
        The entities of its output files.
    inputs : sequence
        The estimate in each row of the design matrix.
    columns : dict
        The design matrix, by column name.
    contrasts, headings : dict
        By the label of a contrast in file names: the contrast, and what it tests in words.
    left_out : dict
        The reason for each subject who is not in the model.
    node : ModelNode or None
        Its Dataset node, if it comes from a Stats Model.
    named_after : estimate or None
        The estimate that gives the model its name. By default its inputs do.
    secondary : set of str
        The labels of the contrasts that only follow up another test.
    """

    entities: Entities
    inputs: Sequence[GroupInput]
    columns: dict[str, Floats]
    contrasts: dict[str, NamedContrast]
    left_out: dict[str, str] = field(default_factory=dict)
    node: ModelNode | None = None
    headings: dict[str, str] = field(default_factory=dict)
    named_after: GroupInput | None = None
    secondary: set[str] = field(default_factory=set)

    @property
    def _naming_estimates(self) -> Sequence[GroupInput]:
        return [self.named_after] if self.named_after else self.inputs

    @property
    def labels(self) -> frozenset[str]:
        """The file-name labels of the first-level contrasts that it tests."""
        return frozenset(estimate.label for estimate in self._naming_estimates)

    @property
    def matrix(self) -> Floats:
        """The design matrix, as inputs × columns."""
        return np.column_stack(list(self.columns.values()))

    @property
    def maps(self) -> list[SubjectMap]:
        """All the subjects' maps behind the inputs."""
        maps = []
        for estimate in self.inputs:
            maps += maps_behind(estimate)
        return maps

    @property
    def subjects(self) -> list[str]:
        """The subject of each row of the design matrix."""
        return list(map(subject_of, self.inputs))

    @property
    def title(self) -> str:
        labels = self.labels
        if len(labels) == 1:
            return self.stem(min(labels))
        return stem_of(self.entities)

    def stem(self, label: str) -> str:
        """The start of the file names of the contrast with this label."""
        return stem_of(self.entities | {"contrast": label})

    @property
    def family_entities(self) -> Entities:
        """The entities without ``hemi``, which the models of both hemispheres share."""
        return without_keys(self.entities, ["hemi"])

    def heading(self, without: Collection[str] = ()) -> str:
        """The title as a person would write it, ``without`` some of the entities.

        Such as "faces (task localiser, left hemisphere, fsaverage5 space, sex F)".
        """
        contrasts = listed_once(map(describe_estimate, self._naming_estimates), 3)
        entities = describe_entities(without_keys(self.entities, without))
        return f"{contrasts} ({entities})" if entities else contrasts
