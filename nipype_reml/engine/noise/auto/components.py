"""Coordinates in which the shared noise is white, and each coordinate has a frequency.

Let W whiten the shared covariance C of a segment, and let F be C with its spectrum multiplied by
the log of the frequency. The eigenvectors of WFW′ give the components. Without censoring they are
close to cosines. A voxel whose spectrum differs smoothly from the shared one has a covariance that
is nearly diagonal in them, so its generalised least squares is weighted least squares.

Components are grouped into narrow bands. Those that the excess of noisy volumes dominates form one
more band, and those of a stop band or a filled volume belong to none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.run_columns import RunColumns, RunTriangle
from nipype_reml.engine.native.operators import Operator, multiplier
from nipype_reml.engine.native.tiles import as_tile, new_tile
from nipype_reml.engine.noise.auto.shared import SharedNoise
from nipype_reml.engine.noise.auto.spectra import FREQUENCIES
from nipype_reml.engine.noise.segments import Segment
from nipype_reml.engine.noise.voxel_gram import Envelope

STOPPED = -1  # in place of a band's number
_EXCESS_SHARE = 0.3  # of the variance of a component, for it to count as excess
_MOST_EXCESS = 0.25  # of a segment's components, since most must keep a frequency
_LOG_OFFSET = 2  # widths of the first band, added to a frequency so that its log is smooth at zero


@dataclass(frozen=True, eq=False)
class Components:
    """The components of one segment.

    Attributes
    ----------
    segment : Segment
    analysis : Operator
        T (components × rows), which takes the segment's rows to components. TCT′ = I.
    to_time : Operator
        An orthogonal matrix (rows × components) that takes components to whitened rows.
    bands : ndarray of int
        The bands that it has components in.
    places : ndarray of int, shape (components,)
        Each component's place among those ``bands``.
    log_det : float
        log det C.
    """

    segment: Segment
    analysis: Operator
    to_time: Operator
    bands: Ints
    places: Ints
    log_det: float

    @cached_property
    def counts(self) -> Ints:
        """The number of components in each of its bands."""
        return np.bincount(self.places)

    @cached_property
    def single_analysis(self) -> Operator:
        return self.analysis.astype(np.float32)

    @cached_property
    def single_to_time(self) -> Operator:
        return self.to_time.astype(np.float32)


def components_of(noise: SharedNoise, segment: Segment, band_edges: Floats) -> Components:
    split = noise.split(segment)
    variances, axes = np.linalg.eigh(split.within(noise.covariance(segment)))
    if split.passed is not None:
        axes = split.passed @ axes
    whitener = axes.T / np.sqrt(variances)[:, None]

    is_excess = np.zeros(len(variances), bool)
    if noise.excess[segment.volumes].any():
        stationary = noise.stationary_covariance(segment)
        stationary_shares, rotation = np.linalg.eigh(whitener @ stationary @ whitener.T)
        is_excess = stationary_shares < 1 - _EXCESS_SHARE
        is_excess[int(_MOST_EXCESS * len(is_excess)) :] = False
        whitener = rotation.T @ whitener
        axes = axes @ rotation
    others = whitener[~is_excess]
    offset = _LOG_OFFSET * band_edges[1]
    weighted = noise.covariance(segment, np.log(FREQUENCIES + offset))
    log_frequencies, by_frequency = np.linalg.eigh(others @ weighted @ others.T)

    stopped_variances = split.variances * noise.spectrum(segment.run).max()
    stopped = (split.stopped / np.sqrt(stopped_variances)).T
    analysis = np.vstack([by_frequency.T @ others, whitener[is_excess], stopped])
    to_time = np.hstack([axes[:, ~is_excess] @ by_frequency, axes[:, is_excess], split.stopped])
    labels = np.concatenate(
        [
            np.searchsorted(band_edges[1:-1], np.exp(log_frequencies) - offset),
            np.full(is_excess.sum(), len(band_edges) - 1),
            np.full(len(stopped_variances), STOPPED),
        ]
    )
    bands, places = np.unique(labels, return_inverse=True)
    log_det = float(np.log(variances).sum() + np.log(stopped_variances).sum())
    return Components(segment, multiplier(analysis), multiplier(to_time), bands, places, log_det)


class SegmentDesign:
    """TZ for one segment, where Z is the basis of a design.

    Attributes
    ----------
    used : ndarray of int
        The columns of Z that are not zero in the segment.
    columns : ndarray, shape (components, used)
    """

    def __init__(self, components: Components, whitened: RunColumns) -> None:
        self.components = components
        rows = whitened.dense(components.segment.rows)
        self.used = np.flatnonzero(rows.any(axis=0))
        if not len(self.used):
            self.used = np.zeros(1, int)
        self.columns = rows[:, self.used]

    @cached_property
    def transposed(self) -> Operator:
        return multiplier(self.columns.T)

    @cached_property
    def removal(self) -> Operator:
        return multiplier(-self.columns)

    @cached_property
    def band_grams(self) -> tuple[tuple[Ints, Ints], Operator]:
        """Entries of the lower triangle of Z′R⁻¹Z, and what takes the bands' weights to them."""
        rows, columns = np.tril_indices(len(self.used))
        grams = np.empty((len(rows), len(self.components.bands)))
        for place, gram in enumerate(grams.T):
            in_band = self.columns[self.components.places == place]
            gram[:] = (in_band.T @ in_band)[rows, columns]
        return (self.used[rows], self.used[columns]), multiplier(grams)


class ComponentDesign:
    """A design in the components of every segment, and its projection under the shared noise.

    Attributes
    ----------
    segments : list of SegmentDesign
    basis : Basis
    whitened : RunColumns
        TZ: components × rank.
    labels, runs : ndarray of int, shape (components,)
        The band and the run of each component.
    n_bands, n_stationary_bands : int
        With the band of the excess, if there is one, and without it.
    """

    def __init__(
        self, components: list[Components], basis: Basis, n_bands: int, n_stationary_bands: int
    ) -> None:
        self.n_bands = n_bands
        self.n_stationary_bands = n_stationary_bands
        self.basis = basis
        tile = as_tile(basis.by_run.values)
        rotated = [each.analysis @ tile[each.segment.rows] for each in components]
        self.whitened = basis.by_run.with_values(np.vstack(rotated))
        self.segments = [SegmentDesign(each, self.whitened) for each in components]
        self.labels = np.concatenate([each.bands[each.places] for each in components])
        self.runs = np.concatenate([np.full(len(c.places), c.segment.run) for c in components])

    def band_members(self) -> Floats:
        """Bands × components: 1 where a component lies in a band, and else 0."""
        return (self.labels == np.arange(self.n_bands)[:, None]).astype(float)

    def whitened_basis(self) -> Floats:
        """TZ with all its zeros."""
        return self.whitened.dense()

    def orthonormal(self) -> Floats:
        """Q with all its zeros."""
        return self.axes.dense()

    @cached_property
    def triangle(self) -> RunTriangle:
        """U, with TZ = QU."""
        return self.whitened.cholesky()

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope(self.basis.rank, [part.used for part in self.segments])

    @cached_property
    def axes(self) -> RunColumns:
        """Q, orthonormal columns that span TZ: components × rank."""
        return self.whitened.times_triangle(self.triangle.inverse())

    @cached_property
    def residual_shares(self) -> Floats:
        """For each component, 1 less its leverage. They add up to the degrees of freedom."""
        return (1 - self.axes.row_squares()).clip(min=0)

    def root_of(self, rows: Floats) -> Floats:
        """From weights for the coefficients of Z to weights for those of Q. Both are k × rank."""
        return rows @ self.triangle.inverse().dense()

    @cached_property
    def is_stationary(self) -> Bools:
        """Whether each component is neither stopped nor dominated by the excess."""
        return (self.labels != STOPPED) & (self.labels < self.n_stationary_bands)

    def run_dofs(self, n_runs: int) -> Floats:
        """The residual degrees of freedom in each run's stationary components."""
        shares = self.is_stationary * self.residual_shares
        return np.bincount(self.runs, shares, n_runs).astype(float)

    @cached_property
    def stopped_dof(self) -> float:
        """The residual degrees of freedom that are stopped, where the data have nothing."""
        is_stopped = self.labels == STOPPED
        return float(self.residual_shares[is_stopped].sum()) if is_stopped.any() else 0.0

    def in_time(self, components: Floats) -> Floats:
        """From components × voxels to whitened rows × voxels. The result is in double precision."""
        tile = new_tile(*components.shape)
        for part in self.segments:
            rotation = part.components
            rows = rotation.segment.rows
            to_time = (
                rotation.single_to_time if components.dtype == np.float32 else rotation.to_time
            )
            tile[rows] = to_time @ components[rows]
        return tile

    def columns_in_time(self, components: Floats) -> Floats:
        """`in_time` for an array that is not a tile."""
        return self.in_time(as_tile(components))[:, : components.shape[1]]

    def analyse(self, tile: Floats) -> Floats:
        """Ty: components × voxels, from a tile of rows × voxels, in its precision."""
        components = new_tile(len(tile), tile.shape[1], tile.dtype)
        for part in self.segments:
            rotation = part.components
            rows = rotation.segment.rows
            analysis = rotation.single_analysis if tile.dtype == np.float32 else rotation.analysis
            components[rows] = analysis @ tile[rows]
        return components
