"""The group fit for people who already hold arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arguments.numbers import real_number, workers_for
from nipype_reml.engine.arguments.tables import (
    Labelled,
    labelled,
    require_finite,
    require_same_labels,
)
from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import (
    GroupEstimates,
    blocks_of,
    estimate_group,
    joined,
)
from nipype_reml.engine.group.influence import Influence, cautions
from nipype_reml.engine.group.methods import (
    MIN_COVERAGE,
    default_method,
    needs_variances,
    require_method,
)
from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import InputError, counted, log


class GroupResult:
    """A fitted group model. `fit_group` makes it.

    Arrays have voxels on their last axis, and zeros where too few subjects have an estimate.

    Attributes
    ----------
    beta : ndarray of shape (columns, voxels)
        The coefficients.
    tau2 : ndarray of shape (voxels,)
        τ², the variance between subjects. It is zero for the methods "ols" and "fixed".
    i2 : ndarray of shape (voxels,)
        I², from 0 to 1: the share of τ² in the variance of a typical subject's estimate.
    n_subjects : ndarray of shape (voxels,)
        How many subjects were fitted.
    dof : ndarray of shape (voxels,)
        That number less the rank of the design. It is infinite for the method "fixed". For
        "robust", each test has fewer, in its own ``t_dof`` and ``dof``.
    valid : ndarray of bool
        The voxels that were fitted.
    columns : tuple of str
        The names of the design's columns, if it had any.
    method : str
        The method that was used.

    Examples
    --------
    >>> from nipype_reml import fit_group
    >>> result = fit_group([1.0, 2.0, 6.0], [1.0, 1.0, 1.0])
    >>> result.beta.round(6).tolist(), result.tau2.round(6).tolist(), result.dof.tolist()
    ([[3.0]], [6.0], [2.0])
    """

    def __init__(
        self,
        design: GroupDesign,
        columns: tuple[str, ...],
        blocks: list[GroupEstimates],
        method: str = "mixed",
        names: Sequence[str] = (),
    ) -> None:
        self.method = method
        self._names = names or [f"row {row}" for row in range(len(design.matrix))]
        self._design = design
        self._blocks = blocks
        self.columns = columns
        self.valid = np.concatenate([block.is_tested for block in blocks])
        self.beta = design.to_beta @ np.hstack([b.spread(b.coefficients.T) for b in blocks])
        self.tau2 = np.concatenate([block.spread(block.tau2) for block in blocks])
        self.i2 = np.concatenate([block.spread(block.i2) for block in blocks])
        self.n_subjects = np.concatenate([block.spread(block.n_subjects) for block in blocks])
        self.dof = np.concatenate([block.spread(block.dof) for block in blocks])

    def test(self, contrast: Any = None) -> Statistics:
        """Test the hypothesis Cβ = 0 in each voxel.

        Parameters
        ----------
        contrast : array-like, str, dict or list, optional
            C, in any form that `Result.test` takes. A design of one column needs none.

        Returns
        -------
        Statistics
            ``effect``, ``se``, ``t``, ``p`` and ``z`` are rows × voxels. ``f``, ``f_p`` and
            ``f_z`` are of all the rows together. p is the upper tail.

        Examples
        --------
        >>> from nipype_reml import fit_group
        >>> design = {"patient": [1, 1, 1, 0, 0, 0], "control": [0, 0, 0, 1, 1, 1]}
        >>> result = fit_group([5, 6, 7, 1, 2, 3], [0.5] * 6, design)
        >>> statistics = result.test("patient - control")
        >>> statistics.effect.round(3).tolist(), statistics.t.round(3).tolist()
        ([[4.0]], [[4.899]])
        """
        rows = self._design.in_basis(group_weights(contrast, self.columns, len(self.beta)))
        with serial_blas():
            statistics = joined([block.test(rows) for block in self._blocks])
        if not self.valid.any():
            return statistics
        influence = Influence(*np.sum([block.influence for block in self._blocks], axis=0))
        for sentence in cautions(self._design, influence, rows, self._names):
            log.warning("%s", sentence)
        if not statistics.dof[1].any():
            log.warning("too few subjects decide this contrast for a robust test. Its p is 1")
        return statistics


def group_weights(contrast: Any, columns: tuple[str, ...], n_columns: int) -> np.ndarray:
    """A contrast as rows × columns of weights. None is allowed if the design has one column."""
    if contrast is None and n_columns > 1:
        raise InputError(f"the design has {n_columns} columns, so a contrast is needed")
    return weights_of([1] if contrast is None else contrast, columns, n_columns)


def design_table(design: Any, n_subjects: int) -> Labelled:
    """The caller's design, checked and copied. None stands for the intercept."""
    table = labelled({"intercept": np.ones(n_subjects)} if design is None else design, "the design")
    if len(table.values) != n_subjects:
        raise InputError(
            f"the design has {counted(len(table.values), 'row')}, "
            f"but there are effects of {counted(n_subjects, 'subject')}"
        )
    require_finite(table, "the design")
    return table._replace(values=table.values.reshape(n_subjects, -1).astype(float))


def fit_group(
    effects: ArrayLike,
    variances: ArrayLike | None = None,
    design: Any = None,
    *,
    method: str | None = None,
    min_coverage: float = MIN_COVERAGE,
    jobs: int | None = None,
) -> GroupResult:
    """Fit a design to the subjects' estimates in every voxel, by default with mixed effects.

    Parameters
    ----------
    effects : array-like of shape (subjects, voxels)
        One estimate of each subject. NaN, or a mask, marks a voxel that a subject lacks.
    variances : array-like of shape (subjects, voxels)
        The squares of their standard errors. Zero marks a voxel that a subject lacks too.
        The method "ols" can do without them.
    design : array-like of shape (subjects, columns), DataFrame or dict, optional
        The regressors, to which no intercept is added. The default is an intercept alone.
    method : {"robust", "mixed", "ols", "fixed"}, optional
        "mixed" adds a variance between subjects, estimated by REML, to the known ones, and tests
        by the conservative Knapp-Hartung rule. It is the default for a plain mean. "robust" has
        the same estimates, and a test that holds where some subjects vary more than others. It is
        the default for any other design. "ols" is least squares. "fixed" takes the known
        variances for all there is, so its tests hold for these subjects only.
    min_coverage : float
        The share of the subjects that a voxel needs to be fitted.
    jobs : int, optional
        Threads. The default is OMP_NUM_THREADS, else the CPUs that this process may use.

    Returns
    -------
    GroupResult
        The betas and τ². Its method ``test`` gives t, F, p and z.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from nipype_reml import fit_group
    >>> rng = np.random.default_rng(0)
    >>> variances = rng.uniform(0.1, 4, (30, 1)) * np.ones(500)
    >>> effects = rng.normal(2, np.sqrt(variances + 1))
    >>> result = fit_group(effects, variances)
    >>> round(float(result.beta.mean()), 1), round(float(result.tau2.mean()), 1)
    (2.0, 1.0)
    >>> bool((result.test().p < 0.01).all())
    True
    """
    require_method(method)
    workers = workers_for(jobs)
    if variances is None and needs_variances(method):
        wanted = f"the method {method!r}" if method else "the default method"
        raise InputError(f"{wanted} needs the variances. Without them, use 'ols'")
    given = {"the effects": labelled(effects, "the effects")}
    if variances is not None:
        given["the variances"] = labelled(variances, "the variances")
    shapes = [table.values.shape for table in given.values()]
    if shapes[0] != shapes[-1]:
        raise InputError(f"the effects have the shape {shapes[0]}, and the variances {shapes[1]}")
    n_subjects = shapes[0][0]
    table = design_table(design, n_subjects)
    indexes = {what: argument.rows for what, argument in given.items()} | {"the design": table.rows}
    require_same_labels(indexes, "rows", must_match=True)
    if len(shapes[0]) == 2:
        require_same_labels({what: argument.columns for what, argument in given.items()}, "columns")
    group_design = GroupDesign(table.values, None, real_number(min_coverage, "min_coverage"))
    chosen = method or default_method(group_design.is_mean)
    arrays = [argument.values.reshape(n_subjects, -1) for argument in given.values()]

    def fit_block(block: slice) -> GroupEstimates:
        known = None if variances is None else arrays[1][:, block]
        if known is not None and (known < 0).any():
            subject, voxel = np.argwhere(known < 0)[0].tolist()
            place = given["the variances"].place(subject, block.start + voxel)
            raise InputError(f"the variances: {place} is negative")
        return estimate_group(group_design, arrays[0][:, block], known, chosen)

    with serial_blas():
        blocks = list(workers.map(fit_block, blocks_of(group_design, arrays[0].shape[1])))
    labels: Any = next((index for index in indexes.values() if index is not None), ())
    names = [label if isinstance(label, str) else f"row {label}" for label in labels]
    return GroupResult(group_design, table.names, blocks, chosen, names)
