"""What the error in a voxel's estimated noise does to its tests.

Let Σ be the posterior covariance of the log variances of the components, and let Q be orthonormal
columns that span the whitened design. Following Kenward and Roger (1997), there are two
corrections.

- Weights with errors in them are not the best ones. In the coordinates of Q, the covariance of the
  estimates grows from I to I + k·Q′(diag Σ − Σ∘QQ′)Q. With a prior that is known, k is 1. With
  none it is 2, and it moves that way as the series that the prior is learnt from become few.
- A test whose variance has the shares g in the components has g′Σg for the variance of its log.
  That gives it 2/g′Σg degrees of freedom, as in Satterthwaite's method. Noise with heavy tails
  has a variance that differs from volume to volume within a voxel, by a relative variance κ. A
  test with the shares a in the volumes then has κ·Σa² more.

Both are worked out once, for the average voxel.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.noise.auto.components import STOPPED, ComponentDesign
from nipype_reml.engine.noise.auto.spectra import TINY, run_spread

_WELL_KNOWN = 100  # the effective count at which k is 1.5; chosen by simulation
_MOST_UNEVEN = 0.4  # more comes from lone outliers, which raise σ and so make tests cautious
_DECIMALS = 6
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How well the average voxel's noise is known.

    Attributes
    ----------
    centre : ndarray, shape (bands,)
        The mean of θ over the voxels.
    covariance : ndarray, shape (bands, bands)
        Σ, the covariance of the error in θ.
    run_variances : ndarray, shape (runs,)
        The variances of the errors in its run levels φ.
    effective_count : float
        The number of independent series behind each run's shared spectrum.
    unevenness : float
        κ.
    """

    centre: Floats
    covariance: Floats
    run_variances: Floats
    effective_count: float
    unevenness: float

    def to_json(self) -> dict[str, Any]:
        return {name: np.round(values, _DECIMALS).tolist() for name, values in vars(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Uncertainty":
        return cls(
            np.array(fields["centre"], float),
            np.array(fields["covariance"], float),
            np.array(fields["run_variances"], float),
            float(fields["effective_count"]),
            float(fields["unevenness"]),
        )


def unevenness_of(residuals: Floats, design: ComponentDesign, is_filled: Bools) -> float:
    """κ: the kurtosis of the whitened residuals over that of normal noise, less 1.

    ``residuals`` are components × voxels. ``is_filled`` marks the rows that scrubbing filled in.
    """
    is_passed = design.labels != STOPPED
    squares = design.columns_in_time(residuals) ** 2
    leverages = (design.columns_in_time(design.axes.scaled(is_passed).values) ** 2).sum(axis=1)
    passed_share = is_passed.sum() / np.count_nonzero(~is_filled)
    variances = (passed_share * ~is_filled - leverages).clip(min=0)
    dof = variances.sum()
    # The expectation of Σr⁴ / (Σr²)², for a direction that is uniform in the residual space.
    normal = 3 * (variances**2).sum() / (dof * (dof + 2))
    observed = (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
    return float(np.clip(observed.mean() / normal - 1, 0, _MOST_UNEVEN))


def _growth_within(columns: Floats, by_band: Floats, labels: Ints) -> Floats:
    """Q′(diag Σ − Σ∘QQ′)Q in one run, whose ``columns`` of Q these are. Σ is given ``by_band``."""
    weighted = by_band.diagonal()[labels, None] * columns
    for rows in chunks(np.arange(len(columns)), _ROWS_AT_ONCE):
        covariance = by_band[labels[rows]][:, labels]
        weighted[rows] -= covariance * (columns[rows] @ columns.T) @ columns
    return columns.T @ weighted


class Corrections:
    """Both corrections, for one design. ``hats`` (bands × knots) span a run's own spectrum.

    Attributes
    ----------
    inflation : ndarray, shape (rank, rank)
        A, such that A(Z′R⁻¹Z)⁻¹A′ is the corrected covariance.
    """

    def __init__(self, design: ComponentDesign, uncertainty: Uncertainty, hats: Floats) -> None:
        self._design = design
        self._unevenness = uncertainty.unevenness
        self._common = uncertainty.covariance
        is_passed = design.labels != STOPPED
        levels = np.where(is_passed, uncertainty.centre[design.labels], 0)
        orthonormal, self._triangle = design.whitened.scaled(np.exp(-levels / 2)).qr()
        self._inverse_triangle = self._triangle.inverse().dense()
        self._orthonormal = orthonormal.scaled(is_passed)  # stop bands have no error

        n_runs = len(uncertainty.run_variances)
        self._cells = design.runs * design.n_bands + design.labels.clip(min=0)  # run, then band
        # A component's information about its log variance is half its squared residual share.
        of_components = is_passed * design.residual_shares**2 / 2
        informations = np.bincount(self._cells, of_components, n_runs * design.n_bands)
        informations = informations.reshape(n_runs, 1, design.n_bands)
        self._run_shares = informations.sum(axis=(1, 2)) / informations.sum()
        knot_precisions = uncertainty.effective_count * (hats.T * informations) @ hats
        knot_precisions += np.linalg.inv(run_spread(hats.shape[1]))
        # The errors of each run's spectrum and of the voxel's level in it: runs × bands × bands.
        self._by_run = hats @ np.linalg.inv(knot_precisions) @ hats.T
        self._by_run += uncertainty.run_variances[:, None, None]
        self._factor = 1 + _WELL_KNOWN / (_WELL_KNOWN + uncertainty.effective_count)
        self.inflation = self._inflation()

    def _inflation(self) -> Floats:
        # A run's error counts only as a departure from the mean over runs, which is common.
        with_mean = self._run_shares[:, None, None] * self._by_run  # its covariance with that mean
        common = self._common + np.tensordot(self._run_shares, with_mean, 1)
        labels = self._design.labels
        runs = self._design.runs
        orthonormal = self._orthonormal
        growth = np.zeros(self._inverse_triangle.shape)
        shared_places = np.arange(orthonormal.n_local, len(growth))

        # Between runs, QQ′ is SS′ for the shared columns S. So the sums over a run's components
        # are taken first, in each band: of each column of Q times each column of S.
        is_in_band = labels == np.arange(self._design.n_bands)[:, None]
        sums = np.zeros((len(is_in_band), orthonormal.n_shared, len(growth)))
        with_means = np.zeros(sums.shape)
        over_bands_and_s = (0, 1), (0, 1)
        for block in orthonormal.blocks:
            run = runs[block.rows.start]
            places = np.r_[block.columns, shared_places]
            shared = orthonormal.shared[block.rows]
            columns = np.hstack([orthonormal.local(block), shared])
            in_run = np.array([shared[own].T @ columns[own] for own in is_in_band[:, block.rows]])
            sums[..., places] += in_run
            with_means[..., places] += np.tensordot(with_mean[run], in_run, 1)
            as_between_runs = common - 2 * with_mean[run]
            counted = np.tensordot(
                in_run, np.tensordot(as_between_runs, in_run, 1), over_bands_and_s
            )
            own = _growth_within(columns, as_between_runs + self._by_run[run], labels[block.rows])
            growth[np.ix_(places, places)] += own + counted
        departures = np.tensordot(common, sums, 1) - 2 * with_means
        between = np.tensordot(sums, departures, over_bands_and_s)
        growth -= (between + between.T) / 2

        increases, axes = np.linalg.eigh(growth)
        root = axes * np.sqrt(1 + self._factor * increases.clip(min=0)) @ axes.T
        return self._inverse_triangle @ root @ self._triangle.dense()

    def dof(self, rows: Floats) -> float:
        """The denominator degrees of freedom for a test of independent ``rows`` (k × rank)."""
        # Combine the rows so that their estimates are independent, with variance 1.
        directions = np.linalg.qr((rows @ self._inverse_triangle).T)[0]
        n_runs, n_bands, _ = self._by_run.shape
        shares = np.zeros((n_runs * n_bands, len(rows)))
        filters = self._orthonormal @ directions
        np.add.at(shares, self._cells, filters**2)
        shares = shares.reshape(n_runs, n_bands, len(rows))
        by_band = shares.sum(axis=0)
        departures = shares - self._run_shares[:, None, None] * by_band
        variance = np.vdot(by_band, self._common @ by_band)
        variance += np.vdot(departures, self._by_run @ departures)
        variance += self._unevenness * np.sum(self._design.columns_in_time(filters) ** 4)
        return 2 * len(rows) / max(float(variance), TINY)
