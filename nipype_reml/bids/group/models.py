"""From a Dataset node and some estimates to a group design.

Every group design comes this way: `flags` compiles the command's options to such a node.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

from nipype_reml.bids.group.records import GroupInput, GroupModel, subject_of
from nipype_reml.bids.inputs.names import Entities
from nipype_reml.bids.model.designs import higher_design
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.errors import InputError, listed

_MOST_LOST = 1 / 3  # the fraction of the subjects that may be left out for missing data


class GroupSample(NamedTuple):
    """The estimates that go into one model, and the ``entities`` of its maps.

    ``left_out`` has the reason for each subject who has no estimate here.
    """

    entities: Entities
    inputs: Sequence[GroupInput]
    left_out: Mapping[str, str]


def require_most_subjects(lost: Mapping[str, str], n_subjects: int) -> None:
    """Refuse a model that loses over a third of its subjects, which is probably a mistake.

    ``lost`` has the reason for each subject who would be left out.
    """
    if len(lost) > _MOST_LOST * n_subjects:
        reasons = listed([f"{subject} ({reason})" for subject, reason in lost.items()], 6)
        raise InputError(
            f"{len(lost)} of {n_subjects} subjects would be left out: {reasons}. Fill in the "
            "missing data, or select the other subjects with --participant-label or with a Filter "
            "in the Stats Model"
        )


def group_model(
    node: ModelNode,
    sample: GroupSample,
    namespace: Namespace,
    why_incomplete: Callable[[GroupInput], str],
    declared: Collection[str] = (),
    drops_zeros: bool = False,
) -> tuple[GroupModel, list[NamedContrast]]:
    """A node's design matrix for a sample, and the node's contrasts. The model has none yet.

    Parameters
    ----------
    node : ModelNode
    sample : GroupSample
    namespace : Namespace
        The variables, with a value for each of the sample's estimates.
    why_incomplete : callable
        Gives the reason why an estimate has a missing value in X. Such an estimate is left out.
    declared : collection of str
        The names of all the contrasts that can come in.
    drops_zeros : bool
        Whether columns of zeros are dropped, and estimates whose rows are zero are left out.
    """
    incoming = [estimate.contrast.name for estimate in sample.inputs]
    design = higher_design(node, namespace, incoming, declared)
    inputs = list(compress(sample.inputs, design.is_complete))
    columns = design.columns
    if drops_zeros:
        used, columns = design.without_zeros()
        inputs = [inputs[index] for index in used]

    fitted = set(map(subject_of, inputs))
    lost = {}
    for estimate in compress(sample.inputs, ~design.is_complete):
        reason = why_incomplete(estimate)
        if subject_of(estimate) in fitted:
            namespace.notes.append(f"{estimate.key} is left out ({reason})")
        else:
            lost[subject_of(estimate)] = reason
    subjects = dict.fromkeys(map(subject_of, sample.inputs))
    require_most_subjects(lost, len(subjects))
    unused = {subject: "only zeros in X" for subject in subjects if subject not in fitted}
    left_out = {**sample.left_out, **unused, **lost}
    return GroupModel(sample.entities, inputs, columns, {}, left_out), design.contrasts
