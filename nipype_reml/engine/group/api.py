"""The group fit for people who already hold arrays."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arguments.numbers import real_number, switch, workers_for
from nipype_reml.engine.arguments.tables import (
    Labelled,
    is_series,
    labelled,
    require_finite,
    require_same_labels,
)
from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.cautions import cautions, harmful_skew
from nipype_reml.engine.group.design import GroupDesign, method_for
from nipype_reml.engine.group.estimates import (
    GroupEstimates,
    blocks_of,
    estimate_group,
    joined,
)
from nipype_reml.engine.group.influence import Influence
from nipype_reml.engine.group.methods import (
    METHODS,
    MIN_COVERAGE,
    needs_variances,
    require_method,
)
from nipype_reml.engine.group.subject_noise import sampled_voxels, weighed
from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import InputError, counted, log


class GroupResult:
    """A fitted second-level model, as `fit_group` returns it.

    Voxels are the last axis of every map, and a voxel in which too few subjects have data is zero.
    If the effects were the rows of a first-level F contrast, ``beta``, ``tau2``, ``components`` and
    ``i2`` have an axis for those rows before that of the voxels.

    Attributes
    ----------
    method : str
        The method that was used: "robust", "mixed", "ols" or "fixed".
    columns : tuple of str
        The names of the columns of the design matrix, if it had any.
    valid : ndarray of bool, of shape (voxels,)
        Whether each voxel was fitted.
    n_subjects : ndarray of shape (voxels,)
        The number of subjects with data in each voxel.
    dof : ndarray of shape (voxels,)
        The residual degrees of freedom: the number of estimates minus the rank of the design. They
        are infinite for the method "fixed". Under "robust" each test has fewer, which are in its
        `Statistics`.
    tau2 : ndarray of shape (voxels,)
        τ², the between-subject variance: what the first-level variances do not explain. It is zero
        for the methods "ols" and "fixed".
    components : dict of ndarray
        The variance components that add up to τ². The key "estimate" is always there. "subject" and
        "block" are the variances of those random intercepts, if the model has them.
    i2 : ndarray of shape (voxels,)
        I², from 0 to 1: τ² as a fraction of the total variance of a typical subject's estimate.
    subject_weights : dict or None
        With ``weigh_subjects``, each subject's weight, which is the inverse of their overall noise.
        Otherwise it is None.

    See Also
    --------
    nipype_reml.Result : The same for the first level.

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
        self.valid = self._joined(lambda block: np.ones(len(block.dof), bool))[0]
        self.n_subjects = self._joined(lambda block: block.n_subjects)[0]
        self.dof = self._joined(lambda block: block.dof)[0]
        self._outcomes = 0 if design.n_outcomes == 1 else slice(None)
        self.i2 = self._joined(lambda block: block.i2)[self._outcomes]
        components = self._joined(lambda block: block.components)[:, self._outcomes]
        self.components = dict(zip(["estimate", *design.levels], components, strict=True))
        self.tau2 = components.sum(axis=0)
        self.subject_weights = None
        weights = design.subject_weights
        if weights is not None:
            self.subject_weights = dict(zip(design.subjects.labels, weights.tolist(), strict=True))

    def _joined(self, take: Callable[[GroupEstimates], np.ndarray]) -> np.ndarray:
        """Concatenate what ``take`` gets from each block of voxels, as … × outcomes × voxels."""
        return np.concatenate([block.by_outcome(take(block)) for block in self._blocks], axis=-1)

    def _statistics(self, rows: Floats) -> Statistics:
        with serial_blas():
            return joined([block.test(rows) for block in self._blocks])

    @cached_property
    def beta(self) -> Floats:
        """The coefficient of each column of the design matrix, of shape (columns, voxels).

        Under "robust", the coefficient of a within-subject change is estimated within subjects, as
        it is when it is tested.
        """
        design = self._design
        beta = np.tensordot(design.to_beta, self._joined(lambda block: block.coefficients), 1)
        for column, row in enumerate(design.to_beta[:, None]):
            if METHODS[self.method].is_robust and row.any() and design.is_change(row):
                beta[column] = self._statistics(row).effect
        return beta[:, self._outcomes]

    def test(self, contrast: Any = None) -> Statistics:
        """Test a second-level contrast, that is the hypothesis Cβ = 0, in each voxel.

        Parameters
        ----------
        contrast : array-like, str, dict or list, optional
            The contrast C, in any form that `Result.test` takes, such as ``[1, -1]`` or
            "patient - control". It can be left out if the design matrix has one column.

        Returns
        -------
        Statistics
            The effect, standard error, t, p and z of each row, and the F test of all rows together.
            If the effects were the rows of a first-level F contrast, each row of C gives a row of
            results for each of those.

        Raises
        ------
        InputError
            If the contrast is missing, names an unknown column, or cannot be estimated.

        Examples
        --------
        >>> from nipype_reml import fit_group
        >>> design = {"patient": [1, 1, 1, 0, 0, 0], "control": [0, 0, 0, 1, 1, 1]}
        >>> result = fit_group([5, 6, 7, 1, 2, 3], [0.5] * 6, design)
        >>> statistics = result.test("patient - control")
        >>> statistics.effect.round(3).tolist(), statistics.t.round(3).tolist()
        ([[4.0]], [[4.899]])
        """
        design = self._design
        rows = design.in_basis(group_weights(contrast, self.columns, design.matrix.shape[1]))
        statistics = self._statistics(rows)
        if not self.valid.any():
            return statistics
        influence = Influence(*np.sum([block.influence for block in self._blocks], axis=0))
        if harmful_skew(design, influence, rows):
            statistics = statistics.by_students_t()
        dof = statistics.dof[1]
        for sentence in cautions(design, self.method, influence, rows, dof, self._names):
            log.warning("%s", sentence)
        if not statistics.dof[1].any():
            log.warning(
                "this contrast depends on too few subjects for a robust test, so its p is set to 1"
            )
        return statistics


def group_weights(contrast: Any, columns: tuple[str, ...], n_columns: int) -> np.ndarray:
    """A contrast as rows × columns of weights. None is allowed if the design has one column."""
    if contrast is None and n_columns > 1:
        raise InputError(f"the design matrix has {n_columns} columns, so a contrast is needed")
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


def labels_of(values: Any, what: str, n_estimates: int) -> list[Hashable] | None:
    """The caller's subjects or blocks, checked: a name or a number for each estimate."""
    if values is None:
        return None
    labels: Any = np.ma.array(values, dtype=object)
    if labels.shape != (n_estimates,):
        raise InputError(
            f"{what} must list a label for each of the {n_estimates} estimates, but it has the "
            f"shape {labels.shape}"
        )
    for row, label in enumerate(labels.tolist()):
        is_number = isinstance(label, Real) and label == label  # NaN differs from itself
        is_name = isinstance(label, str) and label.strip() not in ("", "n/a")
        if not (is_number or is_name):
            raise InputError(f"{what}: row {row} has no name or number. Its value is {label!r}")
    return list(labels.tolist())


def _side_by_side(values: Floats) -> Floats:
    """The values as estimates × voxels, with any rows of an F contrast side by side."""
    if values.ndim == 3:
        values = values.swapaxes(1, 2)
    return values.reshape(len(values), -1)


def _with_subject_weights(design: GroupDesign, effects: Floats, variances: Floats) -> GroupDesign:
    """Add each subject's weight to the design, from a sample of voxels with enough data."""
    n_covering = np.count_nonzero((variances > 0) & np.isfinite(effects), axis=0)
    n_outcomes = design.n_outcomes
    has_enough_data = n_covering[::n_outcomes] >= design.least_subjects
    voxels = sampled_voxels(np.flatnonzero(has_enough_data))
    columns = (n_outcomes * voxels[:, None] + np.arange(n_outcomes)).ravel()
    return weighed(design, effects[:, columns], variances[:, columns])


def _estimate_names(subjects: list[Hashable] | None, indexes: Iterable[Any]) -> list[str]:
    """What warnings call each estimate: its subject, or else its label in the first row index."""
    if subjects:
        return [name if isinstance(name, str) else f"subject {name}" for name in subjects]
    for index in indexes:
        if index is not None:
            return [label if isinstance(label, str) else f"row {label}" for label in index]
    return []


def fit_group(
    effects: ArrayLike,
    variances: ArrayLike | None = None,
    design: Any = None,
    *,
    method: str | None = None,
    min_coverage: float = MIN_COVERAGE,
    jobs: int | None = None,
    subjects: Any = None,
    blocks: Any = None,
    weigh_subjects: bool = False,
) -> GroupResult:
    """Fit a second-level model to arrays of subjects' estimates, by default with mixed effects.

    See docs/group.md for a guide, docs/group-method.md for the methods, and docs/designs.md for
    repeated measures, families and sites.

    Parameters
    ----------
    effects : array-like of shape (estimates, voxels) or (estimates, rows, voxels)
        The first-level contrast estimates, usually one for each subject. NaN, or the mask of a
        masked array, marks missing data. With three axes, the middle one holds the rows of a
        first-level F contrast, which are tested together.
    variances : array-like, optional
        The squared standard errors of the effects, in the same shape. Zero also marks missing data.
        Every method but "ols" needs them.
    design : array-like of shape (estimates, columns), DataFrame or dict, optional
        The second-level design matrix, to which no intercept is added. The default is an intercept
        alone, for a one-sample test.
    method : {"robust", "mixed", "ols", "fixed"}, optional
        "mixed" adds a between-subject variance, estimated by REML, to the first-level variances,
        and uses the conservative Knapp-Hartung test. It is the default for a one-sample test.
        "robust" has the same estimates, with a test that stays valid where some subjects vary more
        than others. It is the default for any other design, and with repeated ``subjects``,
        ``blocks`` or ``weigh_subjects``. "ols" is ordinary least squares. "fixed" is fixed effects:
        it uses only the first-level variances, so its tests hold for these subjects and not for the
        population.
    min_coverage : float, default=0.5
        Fit a voxel only if at least this fraction of the subjects has data there.
    jobs : int, optional
        The number of threads. The default is OMP_NUM_THREADS, or else the number of CPUs that this
        process may use.
    subjects : sequence of str or int, optional
        The subject of each estimate, if some subjects have several, as from visits or conditions.
        Each subject then gets a random intercept, and changes are tested within subjects.
    blocks : sequence of str or int, optional
        The family or site of each estimate. Each block gets a random intercept, and the standard
        errors come from the variation between blocks.
    weigh_subjects : bool, default=False
        Estimate each subject's overall noise from all the voxels, and give noisy subjects less
        weight. This needs the method "robust", and at least 1,000 voxels.

    Returns
    -------
    GroupResult
        The betas and τ². `GroupResult.test` gives a contrast's t, F, p and z.

    Raises
    ------
    InputError
        If an argument cannot be used.

    See Also
    --------
    nipype_reml.interfaces.GroupFit : Fits image files, and corrects for multiple comparisons.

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
        raise InputError(
            f"{wanted} needs the variances of the effects. Without them, use method='ols'"
        )
    given = {"the effects": labelled(effects, "the effects", (1, 2, 3))}
    if variances is not None:
        given["the variances"] = labelled(variances, "the variances", (1, 2, 3))
    shapes = [table.values.shape for table in given.values()]
    if shapes[0] != shapes[-1]:
        raise InputError(f"the effects have the shape {shapes[0]}, and the variances {shapes[1]}")
    n_estimates = shapes[0][0]
    table = design_table(design, n_estimates)
    indexes = {what: argument.rows for what, argument in given.items()}
    indexes["the design"] = table.rows
    for what, values in (("subjects", subjects), ("blocks", blocks)):
        indexes[what] = list(values.index) if is_series(values) else None
    require_same_labels(indexes, "rows", must_match=True)
    if len(shapes[0]) == 2:
        require_same_labels({what: argument.columns for what, argument in given.items()}, "columns")
    subject_labels = labels_of(subjects, "subjects", n_estimates)
    names = _estimate_names(subject_labels, indexes.values())

    group_design = GroupDesign(
        table.values,
        subject_labels,
        real_number(min_coverage, "min_coverage"),
        labels_of(blocks, "blocks", n_estimates),
        n_outcomes=shapes[0][1] if len(shapes[0]) == 3 else 1,
    )
    chosen_method = method_for(group_design, method, switch(weigh_subjects, "weigh_subjects"))
    arrays = [_side_by_side(argument.values) for argument in given.values()]

    def fit_block(block: slice) -> GroupEstimates:
        block_variances = None if variances is None else arrays[1][:, block]
        if block_variances is not None and (block_variances < 0).any():
            estimate, column = np.argwhere(block_variances < 0)[0].tolist()
            voxel = (block.start + column) // group_design.n_outcomes
            place = given["the variances"].place(estimate, voxel)
            raise InputError(f"the variances: {place} is negative")
        return estimate_group(group_design, arrays[0][:, block], block_variances, chosen_method)

    with serial_blas():
        if weigh_subjects:
            group_design = _with_subject_weights(group_design, *arrays)
        fitted = list(workers.map(fit_block, blocks_of(group_design, arrays[0].shape[1])))
    return GroupResult(group_design, table.names, fitted, chosen_method, names)
