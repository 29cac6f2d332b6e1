"""The estimates that enter a group model, and the model that is planned for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.inputs.names import KEYS, Entities, stem_of
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.records import NamedEstimate
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import listed
from nipype_reml.io.meshes import SIDES


@dataclass(frozen=True, eq=False)
class Difference(NamedEstimate):
    """One subject's ``later`` estimate minus their ``earlier`` one. ``words`` is for headings."""

    later: SubjectMap
    earlier: SubjectMap
    words: str


@dataclass(frozen=True, eq=False)
class Visits(NamedEstimate):
    """All of one subject's sessions or tasks, which are the levels of ``factor``.

    ``maps`` has the estimate of each that they have, and ``levels`` are those of the study.
    """

    maps: Mapping[str, SubjectMap]
    factor: str
    levels: Sequence[str]
    words: str


GroupInput = SubjectMap | Difference | Visits  # a row of a group design


def parts_of(own: GroupInput) -> list[SubjectMap]:
    """The maps behind a group's input."""
    if isinstance(own, Visits):
        return list(own.maps.values())
    return [own.later, own.earlier] if isinstance(own, Difference) else [own]


def subject_matter(own: GroupInput) -> str:
    """What an input estimates, in words for a heading."""
    return own.contrast.name if isinstance(own, SubjectMap) else own.words


def subject_of(own: GroupInput) -> str:
    return f"sub-{own.group.entities['sub']}"


def in_words(entities: Entities) -> str:
    """Entities as a person would write them.

    >>> in_words({"task": "faces", "hemi": "L", "space": "fsaverage5"})
    'task faces, left hemisphere, fsaverage5 space'
    """
    names = {key: name for name, key in KEYS.items()}
    phrases = {key: f"{names.get(key, key)} {label}" for key, label in entities.items()}
    if "hemi" in phrases:
        phrases["hemi"] = f"{SIDES.get(entities['hemi'], 'one')} hemisphere"
    if "space" in phrases:
        phrases["space"] = f"{entities['space']} space"
    return ", ".join(phrases.values())


@dataclass(eq=False)
class GroupModel:
    """A group design and its contrasts. ``node`` is its Dataset node, if any.

    Each of ``columns`` has a value for each of the ``inputs``. ``contrasts`` and ``headings`` are
    keyed by the contrasts' file-name labels, and a heading says in words what is tested.
    ``left_out`` has the reason for each subject who is not in the model. The model is named after
    its inputs, or after its ``matter`` if it has one. ``secondary`` has the labels of the
    contrasts that only follow up another test.
    """

    entities: Entities
    inputs: Sequence[GroupInput]
    columns: dict[str, Floats]
    contrasts: dict[str, NamedContrast]
    left_out: dict[str, str] = field(default_factory=dict)
    node: ModelNode | None = None
    headings: dict[str, str] = field(default_factory=dict)
    matter: GroupInput | None = None
    secondary: set[str] = field(default_factory=set)

    @property
    def labels(self) -> frozenset[str]:
        """The file-name labels of the first-level contrasts that it is of."""
        return frozenset(own.label for own in ([self.matter] if self.matter else self.inputs))

    @property
    def matrix(self) -> Floats:
        """The design, as inputs × columns."""
        return np.column_stack(list(self.columns.values()))

    @property
    def maps(self) -> list[SubjectMap]:
        """All the subjects' maps behind the inputs."""
        return [part for own in self.inputs for part in parts_of(own)]

    @property
    def subjects(self) -> list[str]:
        """The subject of each row of the design."""
        return [subject_of(result) for result in self.inputs]

    @property
    def title(self) -> str:
        labels = self.labels
        return stem_of(self.entities | ({"contrast": min(labels)} if len(labels) == 1 else {}))

    @property
    def family_entities(self) -> Entities:
        """The entities without ``hemi``, which the models of both hemispheres share."""
        return {key: label for key, label in self.entities.items() if key != "hemi"}

    def heading(self, without: Collection[str] = ()) -> str:
        """The title as a person would write it, ``without`` some of the entities.

        Such as "faces (task localiser, left hemisphere, fsaverage5 space, sex F)".
        """
        matters = map(subject_matter, [self.matter] if self.matter else self.inputs)
        contrasts = listed(list(dict.fromkeys(matters)), 3)
        words = in_words({key: own for key, own in self.entities.items() if key not in without})
        return f"{contrasts} ({words})" if words else contrasts
