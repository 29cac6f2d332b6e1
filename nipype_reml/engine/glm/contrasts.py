"""General linear tests (GLTs) from a finished fit: effects, standard errors, t, F and R².

With cov(β) = σ²V, and a matrix C of q independent rows c,

    t = cβ / (σ·√(cVc′))        F = (Cβ)′(CVC′)⁻¹(Cβ) / (qσ²)        R² = qF / (qF + dof)

V is (X′R⁻¹X)⁻¹, plus a rank-one term for each voxelwise regressor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.estimability import ESTIMABLE, estimable_rows, unit_rows, zeros_to_ones
from nipype_reml.engine.stats.tails import Distribution, p_and_z
from nipype_reml.errors import InputError, about, listed, log


class Glt(NamedTuple):
    """A contrast, or general linear test (GLT): the hypothesis ``weights`` · β = 0.

    Attributes
    ----------
    label : str
        The name of the contrast.
    weights : ndarray of shape (rows, columns)
        One row of weights for a t test, or several for an F test.
    """

    label: str
    weights: Floats


@dataclass(frozen=True)
class Contrast:
    """A GLT, reduced to what the design can estimate.

    Attributes
    ----------
    label : str
    rows : ndarray, shape (rows, columns)
        Each gets an effect and a t. A row that cannot be estimated is zero.
    joint : ndarray, shape (q, columns)
        Independent, estimable rows for the F test. There may be none.
    """

    label: str
    rows: Floats
    joint: Floats

    @property
    def numerator_dof(self) -> int:
        """The numerator degrees of freedom of F, q.

        If nothing is estimable it is the number of rows, so that headers stay valid.
        """
        return len(self.joint) or len(self.rows)


def _row_basis(rows: Floats) -> Floats:
    """Orthonormal rows that span the given rows of unit length."""
    if len(rows) < 2:
        return rows
    n_columns_used = np.count_nonzero(rows.any(axis=0))
    if np.count_nonzero(rows) == n_columns_used:
        return rows  # no two rows share a column
    _, singular_values, right_vectors = np.linalg.svd(rows, full_matrices=False)
    return right_vectors[singular_values > 1e-6 * singular_values[0]]


def _estimable_part(design: Design, rows: Floats) -> tuple[Bools, Floats]:
    """Which rows are estimable in every slice, and a basis of the combinations of rows that are."""
    norms = zeros_to_ones(design.bases[0].norms)
    joint = _row_basis(unit_rows(rows, norms))
    null_spaces = [basis.null_space * norms / zeros_to_ones(basis.norms) for basis in design.bases]
    null_space = np.vstack(null_spaces)
    if null_space.size:
        combinations, overlaps, _ = np.linalg.svd(joint @ null_space.T)
        n_inestimable = np.count_nonzero(overlaps > ESTIMABLE)
        joint = combinations[:, n_inestimable:].T @ joint
    return estimable_rows(rows, norms, null_space), joint * norms


def _padded_weights(glt: Glt, design: Design) -> Floats:
    """Check the weights, and pad them with zeros to the number of columns of the design."""
    n_rows, n_weights = glt.weights.shape
    with about(f"GLT {glt.label!r}"):
        limits.require_within(n_rows, limits.GLT_ROWS, "rows")
        if n_weights > design.n_columns:
            raise InputError(
                f"it has {n_weights} weights, but the design matrix has only {design.n_columns} "
                "columns"
            )
        if not np.isfinite(glt.weights).all():
            raise InputError("one of its weights is NaN or infinite")
    rows = np.zeros((n_rows, design.n_columns))
    rows[:, :n_weights] = glt.weights
    return rows


def prepare(glt: Glt, design: Design, warn: bool = True, keep_rows: bool = False) -> Contrast:
    """Reduce a GLT to what the design can estimate.

    Parameters
    ----------
    glt : Glt
        It may have fewer weights than the design has columns. The others are zero.
    design : Design
    warn : bool
        Whether to log what had to be changed.
    keep_rows : bool
        Whether to keep rows that are all zero. AFNI's buckets leave them out.

    Returns
    -------
    Contrast
        Weights on all-zero columns are dropped, as are the rows that this leaves empty, unless
        it leaves all of them empty.
    """
    rows = _padded_weights(glt, design)
    notes = []
    weighted_zero_columns = np.flatnonzero(design.zero_columns & rows.any(axis=0))
    if weighted_zero_columns.size:
        rows[:, weighted_zero_columns] = 0
        names = listed([design.name_of(column) for column in weighted_zero_columns.tolist()])
        notes.append(f"its weights on the all-zero columns {names} are dropped")
    if rows.any():
        if not keep_rows:
            rows = rows[rows.any(axis=1)]
        has_weights = rows.any(axis=1)
        estimable = np.ones(len(rows), bool)
        estimable[has_weights], joint = _estimable_part(design, rows[has_weights])
        if not estimable.all():
            rows[~estimable] = 0
            notes.append(
                f"row {listed(np.flatnonzero(~estimable).tolist())} cannot be estimated, because "
                "columns of the design matrix are collinear, so its coefficient and t are zero"
            )
        if 0 < len(joint) < len(rows):
            notes.append(
                f"only {len(joint)} of its {len(rows)} rows are independent and estimable, so its "
                "F test uses that many"
            )
    else:
        joint = np.zeros((0, design.n_columns))
        notes.append("it cannot be estimated, so its maps are zero")
    if notes and warn:
        log.warning("GLT %r: %s", glt.label, "; ".join(notes))
    return Contrast(glt.label, rows, joint)


def is_estimable(weights: Floats, design: Design) -> bool:
    """Whether the design can estimate every row just as it is written."""
    glt = Glt("", weights)
    rows = prepare(glt, design, warn=False, keep_rows=True).rows
    return bool(rows.any(axis=1).all() and np.array_equal(rows, _padded_weights(glt, design)))


@dataclass(frozen=True)
class Statistics:
    """The t and F tests of one contrast, in every voxel.

    `Result.test` and `GroupResult.test` return it. Each row of the contrast has a t test, and all
    rows together have one F test. The p values are not corrected for multiple comparisons. In a
    voxel without any noise, only the effect is given: the statistics are 0, and p is 1.

    Attributes
    ----------
    effect : ndarray of shape (rows, voxels)
        The contrast estimate cβ, for each row c of the contrast.
    se : ndarray of shape (rows, voxels)
        The standard error of the effect. Its square is the variance that `fit_group` takes.
    t : ndarray of shape (rows, voxels)
        The effect divided by its standard error.
    f : ndarray of shape (voxels,)
        The F statistic of all rows together. For one row it is t².
    r2 : ndarray of shape (voxels,)
        The partial R² of all rows together.
    dof : tuple of (int, float or ndarray)
        The numerator and denominator degrees of freedom of F. At the second level, the denominator
        has a value for each voxel.
    t_dof : sequence or None
        The degrees of freedom of each row's t. None means that they are those of F's denominator.
    far_tail : ndarray of shape (rows, voxels), or None
        A correction that `p` and `z` already include: the log of the ratio of each two-sided p to
        that of Student's t distribution. It is zero, except for small p under the group method
        "robust". See docs/group-method.md.

    Examples
    --------
    >>> import numpy as np
    >>> from nipype_reml import fit
    >>> design = {"constant": np.ones(120), "task": np.arange(120) % 12 < 6}
    >>> data = np.random.default_rng(0).normal(100, 1, (120, 40))
    >>> statistics = fit(data, design).test("task")
    >>> statistics.z.shape, statistics.f_p.shape
    ((1, 40), (40,))
    >>> two_sided_p = 2 * np.minimum(statistics.p, 1 - statistics.p)
    >>> bool(np.allclose(two_sided_p[0], statistics.f_p))
    True
    """

    effect: Floats
    se: Floats
    t: Floats
    f: Floats
    r2: Floats
    dof: tuple[int, Any]
    t_dof: Sequence[Any] | None = None
    far_tail: Floats | None = None

    def by_students_t(self) -> "Statistics":
        """The same test without the ``far_tail`` correction, which assumes symmetric errors."""
        return replace(self, far_tail=None)

    @cached_property
    def _t_tails(self) -> Floats:
        dofs = [self.dof[1]] * len(self.t) if self.t_dof is None else self.t_dof
        log_factors = [0.0] * len(self.t) if self.far_tail is None else self.far_tail
        tails = []
        for t, se, dof, log_factor in zip(self.t, self.se, dofs, log_factors, strict=True):
            tails.append(_tails(t, se > 0, Distribution("Ttest", (dof,)), log_factor))
        return np.stack(tails, axis=1)

    @cached_property
    def _f_tails(self) -> Floats:
        log_factor: Floats | float = 0.0
        if self.far_tail is not None and self.dof[0] == 1:  # F is then t², and has the same p
            log_factor = self.far_tail[0]
        return _tails(self.f, self.f > 0, Distribution("Ftest", self.dof), log_factor)

    @property
    def p(self) -> Floats:
        """The one-sided p of each t, of shape (rows, voxels).

        It is the upper tail, as in nilearn, so it is small for positive effects. It is 1 where
        nothing was tested.
        """
        return self._t_tails[0]

    @property
    def z(self) -> Floats:
        """The z score with the same tail probability as each t, of shape (rows, voxels)."""
        return self._t_tails[1]

    @property
    def f_p(self) -> Floats:
        """The p of the F test, of shape (voxels,).

        For a contrast of one row, this is the two-sided p of its t.
        """
        return self._f_tails[0]

    @property
    def f_z(self) -> Floats:
        """The z score with the same upper tail as F, of shape (voxels,)."""
        return self._f_tails[1]


def _tails(statistic: Floats, is_tested: Bools, null: Distribution, log_factor: Any) -> Floats:
    """p and z of a t or F statistic, as 2 × voxels. They are 1 and 0 where nothing is tested."""
    *numerator, denominator = null.parameters
    log_factor = np.broadcast_to(log_factor, statistic.shape)[is_tested]
    denominator = np.broadcast_to(denominator, statistic.shape)[is_tested]
    tails = np.array([np.ones(len(statistic)), np.zeros(len(statistic))])
    null = Distribution(null.name, (*numerator, denominator))
    tails[:, is_tested] = p_and_z(statistic[is_tested], null, log_factor)
    return tails


class ContrastResult(NamedTuple):
    """One contrast's test in each voxel. ``statistic`` is t or F; F has no effect or variance."""

    statistic: Floats
    null: Distribution
    effect: Floats | None = None
    variance: Floats | None = None

    @property
    def z(self) -> Floats:
        """The z with the same tail probability. It is zero where nothing was tested."""
        return np.where(self.statistic != 0, p_and_z(self.statistic, self.null)[1], 0)


def _ratio_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def _multiply_voxels(matrix: Floats, columns: Floats) -> Floats:
    """``matrix @ columns``, where ``matrix`` may be a stack with one for each voxel's column."""
    if matrix.ndim == 2:
        return matrix @ columns
    return np.einsum("vij,jv->iv", matrix, columns)


def _whitened_rows(contrast: Contrast, times_root: Callable[[Floats], Floats]) -> Floats | None:
    """Combinations W of the joint rows with W(X′R⁻¹X)⁻¹W′ = I. None if F is t², or zero.

    W is q × columns, or a stack of such matrices if ``times_root`` returns a stack.
    """
    if len(contrast.rows) == 1 or not len(contrast.joint):
        return None
    # The transposed triangle is a Cholesky factor of C(X′R⁻¹X)⁻¹C′, up to signs.
    triangle = np.linalg.qr(times_root(contrast.joint).mT, mode="r")
    return np.linalg.inv(triangle).mT @ contrast.joint


def _hypothesis_sum_of_squares(
    whitened_rows: Floats, beta: Floats, rank_one_terms: list[Floats]
) -> Floats:
    """(Cβ)′(CVC′)⁻¹(Cβ) in each voxel.

    With z = Wβ and u = W·term, that is z′(I + Σ uu′)⁻¹z. Each u in turn is removed by multiplying
    z and the later u by (I + uu′)^(−1/2) = I − uu′/(s(1 + s)), where s = √(1 + u′u).
    """
    effects = _multiply_voxels(whitened_rows, beta)
    terms = [_multiply_voxels(whitened_rows, term) for term in rank_one_terms]
    for index, term in enumerate(terms):
        stretch = np.sqrt(1 + (term * term).sum(axis=0))
        for vector in (*terms[index + 1 :], effects):
            overlap = (term * vector).sum(axis=0)
            vector -= term * (overlap / (stretch * (1 + stretch)))
    return (effects**2).sum(axis=0)


class Tester:
    """Tests contrasts in the voxels of one batch.

    Parameters
    ----------
    contrasts : sequence of Contrast
    times_root : callable
        Multiplies rows of weights by a factor F with FF′ = (X′R⁻¹X)⁻¹. If the voxels differ in R,
        it returns a stack with one product for each.
    dofs : sequence of float
        The denominator degrees of freedom of each contrast.
    """

    def __init__(
        self,
        contrasts: Sequence[Contrast],
        times_root: Callable[[Floats], Floats],
        dofs: Sequence[float],
    ) -> None:
        self._contrasts = contrasts
        self._dofs = dofs
        self._rows = np.vstack([contrast.rows for contrast in contrasts])
        # c(X′R⁻¹X)⁻¹c′, as rows × voxels; or rows × 1 if the voxels share R.
        self._unscaled_variances = np.atleast_2d((times_root(self._rows) ** 2).sum(axis=-1)).T
        self._whitened_rows = [_whitened_rows(contrast, times_root) for contrast in contrasts]

    def _unpack(self, records: Floats) -> tuple[Floats, list[Floats]]:
        """The design's betas and the rank-one terms, each as columns × voxels."""
        n_voxels, length = records.shape
        n_columns = self._rows.shape[1]
        n_voxelwise = (length - n_columns) // (n_columns + 1)
        beta = records.T[:n_columns]
        rank_one_terms = records.T[n_columns + n_voxelwise :].reshape(-1, n_columns, n_voxels)
        return beta, list(rank_one_terms)

    def __call__(
        self, records: Floats, sigma: Floats, places: Ints | slice = slice(None)
    ) -> list[Statistics]:
        """The statistics of each contrast, from the ``records`` and ``sigma`` of `Estimates`.

        If ``times_root`` returned a stack, ``places`` gives each voxel's index in it. By default
        the stack has one matrix for each voxel, in order.
        """
        beta, rank_one_terms = self._unpack(records)
        effect = self._rows @ beta
        added_variances = sum((self._rows @ term) ** 2 for term in rank_one_terms)
        se = sigma * np.sqrt(self._unscaled_variances[:, places] + added_variances)
        t = _ratio_or_zero(effect, se)

        statistics = []
        first_row = 0
        tests = zip(self._contrasts, self._whitened_rows, self._dofs, strict=True)
        for contrast, whitened_rows, denominator_dof in tests:
            if whitened_rows is None:
                wald = t[first_row] ** 2
            else:
                rows_by_voxel = whitened_rows[places]
                sum_of_squares = _hypothesis_sum_of_squares(rows_by_voxel, beta, rank_one_terms)
                wald = _ratio_or_zero(sum_of_squares, sigma**2)
            f = wald / contrast.numerator_dof
            r2 = wald / (wald + denominator_dof)
            dof = (contrast.numerator_dof, denominator_dof)
            rows = slice(first_row, first_row + len(contrast.rows))
            statistics.append(Statistics(effect[rows], se[rows], t[rows], f, r2, dof))
            first_row = rows.stop
        return statistics
