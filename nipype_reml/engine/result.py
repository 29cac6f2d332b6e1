"""What `nipype_reml.fit` returns."""

from functools import cached_property
from typing import Any

import numpy as np

from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.collinearity import warn_of_collinearity
from nipype_reml.engine.glm.contrasts import Glt, Statistics, prepare
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.gls import Fitter
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timing import OnsetTiming
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.model import White
from nipype_reml.engine.noise.pooled.covariance import PooledNoise
from nipype_reml.engine.threads import Workers, serial_blas


class Result:
    """A fitted model. `fit` makes it.

    Arrays have voxels on their last axis, and zeros where none was fitted. It can be copied and
    pickled, and holds its own copy of the data.

    Attributes
    ----------
    beta : ndarray of shape (columns, voxels)
        The coefficients.
    sigma : ndarray of shape (voxels,)
        The standard deviation of the whitened residuals.
    dof : int
        The kept volumes less the rank of the design.
    criterion : ndarray of shape (voxels,)
        The REML criterion, which is ``-LogLik`` in 3dREMLfit's output.
    ljung_box : ndarray of shape (voxels,)
        A χ² statistic for the correlation that whitening left.
    ljung_box_dof : int
        Its degrees of freedom.
    noise_maps : dict of ndarray
        The noise parameters, by label.
    component_weights : ndarray of shape (pools, components), or None
        For pooled noise, the weight of each variance component.
    valid : ndarray of bool
        False where a voxel is all zero or not finite.
    columns : tuple of str
        The names of the design's columns, if it had any.
    timing : OnsetTiming or None
        The check of the onsets, if the columns had names and ``tr`` was given. Its ``best`` is the
        shift of the onsets, in seconds, that fits best, and ``is_wrong`` says if that is a fault.

    Examples
    --------
    >>> import numpy as np
    >>> from nipype_reml import fit
    >>> from nipype_reml.simulate import arma_noise
    >>> noise = arma_noise(400, np.full(100, 0.6), 0.0, np.random.default_rng(0))
    >>> result = fit(100 + noise, np.ones(400))
    >>> result.beta.shape, round(float(result.lam.mean()), 1)
    ((1, 100), 0.6)
    >>> bool(np.allclose(result.fitted + result.residuals, 100 + noise))
    True
    """

    timing: OnsetTiming | None = None  # a result that 0.3.0 pickled has none

    def __init__(
        self,
        fit: Fit,
        series: Series,
        voxels: Ints,
        workers: Workers,
        grid: Grid | None = None,
        timing: OnsetTiming | None = None,
    ) -> None:
        self.timing = timing
        self.engine_fit = fit
        self.grid = grid
        self._series = series
        self._voxels = voxels
        self._workers = workers
        self.beta = fit.records[np.arange(len(fit))].T
        self.columns = fit.design.labels
        self.sigma = fit.sigma.copy()
        self.dof = fit.dof
        self.criterion = fit.criterion
        self.ljung_box = fit.ljung_box
        self.ljung_box_dof = fit.ljung_box_dof
        self.valid = np.isin(np.arange(len(fit)), voxels)
        model = fit.noise.model
        self.component_weights = np.array(model.weights) if isinstance(model, PooledNoise) else None
        maps = model.maps(fit.noise.parameters)
        self.noise_maps = {label: np.where(self.valid, values, 0) for label, values in maps.items()}

    def _arma_map(self, label: str) -> Floats:
        if isinstance(self.engine_fit.noise.model, White):
            return np.zeros(len(self.engine_fit))
        if label not in self.noise_maps:
            raise AttributeError(f"this noise model has {', '.join(self.noise_maps)}, not {label}")
        return self.noise_maps[label]

    @property
    def a(self) -> Floats:
        """The autoregressive parameter of ARMA(1,1) noise, in each voxel."""
        return self._arma_map("a")

    @property
    def b(self) -> Floats:
        """The moving-average parameter of ARMA(1,1) noise, in each voxel."""
        return self._arma_map("b")

    @property
    def lam(self) -> Floats:
        """λ, the correlation of neighbouring volumes, in each voxel."""
        return self._arma_map("lam")

    def _series_of_kind(self, kind: str) -> Floats:
        fit = self.engine_fit
        fitter = Fitter(fit.design, [kind])
        values = np.zeros(self._series.values.shape[::-1])
        with serial_blas():
            for estimates in fitter.fit(
                self._series, self._voxels, fit.slices, fit.noise, self._workers
            ):
                values[:, estimates.voxels] = estimates.series[kind]
        return values

    @cached_property
    def fitted(self) -> Floats:
        """Xβ, volumes × voxels, computed on first use. A censored volume keeps its own value."""
        return self._series_of_kind("fitts")

    @cached_property
    def residuals(self) -> Floats:
        """The data less `fitted`."""
        return self._series_of_kind("errts")

    @cached_property
    def whitened_residuals(self) -> Floats:
        """The residuals, whitened by each voxel's noise model."""
        return self._series_of_kind("wherr")

    def test(self, glt: Any) -> Statistics:
        """Test the hypothesis Cβ = 0 in each voxel.

        Parameters
        ----------
        glt : array-like, str, dict, Series, DataFrame or list
            C: one row of weights, or several to be tested together. If the design's columns have
            names, a row can be an expression such as "face - house", or weights by name.

        Returns
        -------
        Statistics
            ``effect``, ``se``, ``t``, ``p`` and ``z`` are rows × voxels, with a row for each of
            C's; one that cannot be estimated is zero. p is the upper tail. ``f``, ``f_p``, ``f_z``
            and ``r2`` are of all the rows together, and ``dof`` holds the degrees of freedom of F.

        Examples
        --------
        >>> import numpy as np
        >>> from nipype_reml import fit
        >>> design = np.column_stack([np.ones(120), np.arange(120) % 12 < 6])
        >>> data = design @ [[100], [3]] + np.random.default_rng(0).normal(size=(120, 40))
        >>> statistics = fit(data, design).test([0, 1])
        >>> round(float(statistics.effect.mean())), statistics.t.shape, statistics.dof
        (3, (1, 40), (1, 118))
        """
        design = self.engine_fit.design
        weights = weights_of(glt, self.columns, design.n_columns)
        with serial_blas():
            contrast = prepare(Glt("glt", weights), design, keep_rows=True)
            warn_of_collinearity(design, {glt if isinstance(glt, str) else "glt": contrast.joint})
            return self.engine_fit.statistics(contrast, self._workers)
