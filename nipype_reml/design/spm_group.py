"""SPM12's second-level designs for one sample and for two, with covariates.

One sample has the column ``mean``, and two have ``Group_{1}`` and ``Group_{2}``. The covariates
follow. They are centred, unless the user says otherwise.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nipype_reml.design.inputs.sessions import fields_of, finite_numbers
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, Unsupported, about, counted, listed, log

# SPM's numbers for a covariate's centering and interaction.
_OVERALL_MEAN = 1
_NO_INTERACTION = 1
_BY_GROUP = 2
_NO_CENTRING = 5


def _covariate_columns(covariate: Mapping[str, Any], membership: Floats) -> dict[str, Floats]:
    """A covariate's columns by name. ``membership`` is subjects × groups, of 0 and 1."""
    n_subjects, n_groups = membership.shape
    fields = fields_of(covariate, ("name", "vector"), ("centering", "interaction"))
    name = str(fields["name"])
    values = finite_numbers(fields["vector"], "vector")
    if len(values) != n_subjects:
        raise InputError(
            f"it has {counted(len(values), 'value')}, but there are {n_subjects} images"
        )
    by_group = [_BY_GROUP] if n_groups > 1 else []

    centring = fields.get("centering", _OVERALL_MEAN)
    if centring not in [_OVERALL_MEAN, _NO_CENTRING, *by_group]:
        raise Unsupported(f"centering={centring!r} is not supported in this design")
    if centring == _OVERALL_MEAN:
        values = values - values.mean()
    elif centring == _BY_GROUP:
        group_means = values @ membership / membership.sum(axis=0)
        values = values - membership @ group_means

    interaction = fields.get("interaction", _NO_INTERACTION)
    if interaction not in [_NO_INTERACTION, *by_group]:
        raise Unsupported(f"interaction={interaction!r} is not supported in this design")
    if interaction == _NO_INTERACTION:
        return {name: values}
    return {f"{name}@sF2_{{{k + 1}}}": values * membership[:, k] for k in range(n_groups)}


def group_design(sizes: Sequence[int], covariates: Sequence[Mapping[str, Any]]) -> Design:
    """The design for groups of these ``sizes``, with Nipype's ``covariates``.

    >>> design = group_design([2, 2], [{"name": "age", "vector": [20, 30, 40, 50]}])
    >>> design.labels, design.matrix[0].tolist()
    (('Group_{1}', 'Group_{2}', 'age'), [1.0, 0.0, -15.0])
    """
    membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    labels = ["mean"] if len(sizes) == 1 else ["Group_{1}", "Group_{2}"]
    columns = list(membership.T)
    for number, covariate in enumerate(covariates, 1):
        with about(f"covariate {number}"):
            for label, column in _covariate_columns(covariate, membership).items():
                if label in labels:
                    raise InputError(f"the design matrix already has a column named {label!r}")
                labels.append(label)
                columns.append(column)
    design = Design(np.column_stack(columns), Timeline.unbroken(sum(sizes)), tuple(labels))
    if design.dof < 1:
        raise InputError(
            f"{counted(len(labels), 'column')} leave no degrees of freedom in {sum(sizes)} images"
        )
    basis = design.bases[0]
    redundant = np.flatnonzero(basis.collinear | (basis.norms == 0)).tolist()
    if redundant:
        names = listed([labels[column] for column in redundant])
        log.warning(
            "these regressors are all zero or collinear, and cannot be tested alone: %s", names
        )
    return design
