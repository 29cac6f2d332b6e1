"""General linear tests from a finished fit: effects, standard errors, t, F and R²."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about, listed, log

_ESTIMABLE = 1e-5  # the share of a test's weight that may lie along a dependency of the design


class Glt(NamedTuple):
    """The hypothesis ``weights`` · β = 0, with one row of weights for each constraint."""

    label: str
    weights: Floats


@dataclass(frozen=True)
class Contrast:
    """A GLT, reduced to what the design can answer.

    ``rows`` are reported one by one, and are zero where they cannot be estimated.
    ``joint`` holds independent rows for the F test.
    """

    label: str
    rows: Floats
    joint: Floats

    @property
    def numerator_dof(self) -> int:
        return len(self.joint) or len(self.rows)


def _unit_rows(rows: Floats, scale: Floats) -> Floats:
    """Weights on unit-length columns, scaled to unit length themselves."""
    scaled = rows / scale
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


def _independent_rows(unit: Floats) -> Floats:
    if len(unit) < 2 or np.count_nonzero(unit) == np.count_nonzero(unit.any(axis=0)):
        return unit  # no two rows share a column
    _, values, directions = np.linalg.svd(unit, full_matrices=False)
    return directions[values > 1e-6 * values[0]]


def _estimable_part(design: Design, rows: Floats) -> tuple[Bools, Floats]:
    """Which rows can be estimated, and a basis of the combinations of rows that can."""
    scale = np.where(design.bases[0].norms > 0, design.bases[0].norms, 1)
    unit = _unit_rows(rows, scale)
    joint = _independent_rows(unit)
    blind = [
        basis.null_space * scale / np.where(basis.norms > 0, basis.norms, 1)
        for basis in design.bases
    ]
    directions = np.vstack(blind).T
    if not directions.size:
        return np.ones(len(rows), bool), joint * scale
    mixtures, overlaps, _ = np.linalg.svd(joint @ directions)
    joint = mixtures[:, np.count_nonzero(overlaps > _ESTIMABLE) :].T @ joint
    return np.abs(unit @ directions).max(axis=1) <= _ESTIMABLE, joint * scale


def prepare(glt: Glt, design: Design, warn: bool = True) -> Contrast:
    """Weights on all-zero columns are dropped, as are the rows that this leaves empty."""
    with about(f"GLT {glt.label!r}"):
        limits.require_within(len(glt.weights), limits.GLT_ROWS, "rows")
        if glt.weights.shape[1] > design.n_columns:
            raise InputError(
                f"it has {glt.weights.shape[1]} weights, the design {design.n_columns} columns"
            )
        if not np.isfinite(glt.weights).all():
            raise InputError("a weight is not a number")
    rows = np.zeros((len(glt.weights), design.n_columns))
    rows[:, : glt.weights.shape[1]] = glt.weights
    notes = []
    if (empty := np.flatnonzero(design.zero_columns & rows.any(axis=0))).size:
        rows[:, empty] = 0
        names = listed([design.name_of(column) for column in empty.tolist()])
        notes.append(f"its weights on the all-zero columns {names} are dropped")
    joint: Floats = rows[:0]
    if not rows.any():
        notes.append("it cannot be estimated, and its volumes are zero")
    else:
        rows = rows[rows.any(axis=1)]
        estimable, joint = _estimable_part(design, rows)
        if not estimable.all():
            rows[~estimable] = 0
            notes.append(
                f"row {listed(np.flatnonzero(~estimable).tolist())} cannot be estimated from "
                "collinear columns, and its coefficient and t are zero"
            )
        if 0 < len(joint) < len(rows):
            notes.append(f"its F test has {len(joint)} independent rows of {len(rows)}")
    if notes and warn:
        log.warning("GLT %r: %s", glt.label, "; ".join(notes))
    return Contrast(glt.label, rows, joint)


@dataclass(frozen=True)
class Statistics:
    """``effect``, ``se`` and ``t`` are rows × voxels; ``f`` and ``r2`` are one per voxel.

    Where a voxel has no noise, all but the effect are zero.
    """

    effect: Floats
    se: Floats
    t: Floats
    f: Floats
    r2: Floats
    dof: tuple[int, float]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def _times(matrix: Floats, columns: Floats) -> Floats:
    """``matrix @ columns``; a stack of matrices gives each column its own."""
    return matrix @ columns if matrix.ndim == 2 else np.einsum("vij,jv->iv", matrix, columns)


class Tester:
    """Tests contrasts in the voxels of one batch.

    ``times_root`` multiplies rows by F, where FF′ = (X′R⁻¹X)⁻¹, as a `Solver`'s does.
    ``dofs`` are the contrasts' denominator degrees of freedom.
    """

    def __init__(
        self,
        contrasts: Sequence[Contrast],
        times_root: Callable[[Floats], Floats],
        dofs: Sequence[float],
    ) -> None:
        self._contrasts, self._dofs = contrasts, dofs
        self._rows = np.vstack([contrast.rows for contrast in contrasts])
        self._n_columns = self._rows.shape[1]
        self._variances = np.atleast_2d((times_root(self._rows) ** 2).sum(axis=-1)).T
        self._joint = [self._decorrelated(contrast, times_root) for contrast in contrasts]

    @staticmethod
    def _decorrelated(contrast: Contrast, times_root: Callable[[Floats], Floats]) -> Floats | None:
        """Combinations of the joint rows whose estimates are independent with variance σ²."""
        if len(contrast.rows) == 1 or not len(contrast.joint):
            return None  # F is t², or zero
        triangle = np.linalg.qr(times_root(contrast.joint).mT, mode="r")
        return np.linalg.inv(triangle).mT @ contrast.joint

    @staticmethod
    def _explained(rows: Floats, beta: Floats, widenings: list[Floats]) -> Floats:
        """z′(I + Σ uu′)⁻¹z for z = rows·β, by one rank-one update of the metric after another."""
        vectors = [_times(rows, vector) for vector in (*widenings, beta)]
        for index, u in enumerate(vectors[:-1]):
            length = np.sqrt(1 + (u * u).sum(axis=0))
            for later in vectors[index + 1 :]:
                later -= u * ((u * later).sum(axis=0) / (length * (1 + length)))
        return (vectors[-1] ** 2).sum(axis=0)

    def __call__(self, records: Floats, sigma: Floats) -> list[Statistics]:
        """``records`` and ``sigma`` are those of `Estimates`."""
        m, columns = self._n_columns, records.T
        n_voxelwise = (len(columns) - m) // (m + 1)
        beta, widenings = columns[:m], list(columns[m + n_voxelwise :].reshape(-1, m, len(sigma)))
        effect = self._rows @ beta
        se = sigma * np.sqrt(self._variances + sum((self._rows @ u) ** 2 for u in widenings))
        t = _ratio(effect, se)
        found, stop = [], 0
        for contrast, joint, own_dof in zip(self._contrasts, self._joint, self._dofs, strict=True):
            rows = slice(stop, stop := stop + len(contrast.rows))
            if joint is None:
                gain = t[rows.start] ** 2
            else:
                gain = _ratio(self._explained(joint, beta, widenings), sigma**2)
            dof = contrast.numerator_dof, own_dof
            f, r2 = gain / dof[0], gain / (gain + dof[1])
            found.append(Statistics(effect[rows], se[rows], t[rows], f, r2, dof))
        return found
