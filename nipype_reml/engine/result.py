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
    """A fitted first-level model, as `fit` returns it.

    Voxels are the last axis of every map, and a voxel that was not fitted is zero. A result holds
    its own copy of the data, and can be copied and pickled.

    Attributes
    ----------
    beta : ndarray of shape (columns, voxels)
        The coefficient of each column of the design matrix.
    columns : tuple of str
        The names of those columns. It is empty if they had none.
    sigma : ndarray of shape (voxels,)
        The standard deviation of the prewhitened residuals.
    dof : int
        The residual degrees of freedom: the number of uncensored volumes minus the rank of the
        design. With ``noise="auto"`` each test has its own, in `Statistics`.
    valid : ndarray of bool, of shape (voxels,)
        Whether each voxel was fitted. It is False where the data are all zero or not finite.
    noise_maps : dict of ndarray
        A map of each noise parameter. The keys are "a", "b" and "lam" for ARMA(1,1) noise; "pacf1",
        "pacf2" and so on, the partial autocorrelations, for "ar:P" and "auto"; and "pool" and "lam"
        for "pooled". See docs/formats.md.
    component_weights : ndarray of shape (pools, components), or None
        For pooled noise, the weight of each variance component. Otherwise it is None.
    criterion : ndarray of shape (voxels,)
        The REML criterion, which is ``-LogLik`` in 3dREMLfit's output. Lower is better.
    ljung_box : ndarray of shape (voxels,)
        The Ljung-Box χ² statistic, which is large where the prewhitened residuals are still
        autocorrelated.
    ljung_box_dof : int
        The degrees of freedom of that statistic.
    timing : OnsetTiming or None
        Whether the task regressors would fit better if all onsets were shifted. Its ``best`` is the
        best shift in seconds, and ``is_wrong`` is True if that is large and clearly better than
        none. It is None if the check could not be made, as without ``tr`` or column names. See
        docs/model-checks.md.
    engine_fit, grid : object
        For the package's own use. They may change between releases.

    See Also
    --------
    nipype_reml.GroupResult : The same for the second level.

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
            raise AttributeError(
                f"this noise model has no parameter {label}. Its noise_maps are "
                f"{', '.join(self.noise_maps)}"
            )
        return self.noise_maps[label]

    @property
    def a(self) -> Floats:
        """The autoregressive parameter of ARMA(1,1) noise, in each voxel.

        It is zero after ordinary least squares. Noise models without it raise AttributeError.
        """
        return self._arma_map("a")

    @property
    def b(self) -> Floats:
        """The moving-average parameter of ARMA(1,1) noise, in each voxel.

        It is zero after ordinary least squares. Noise models without it raise AttributeError.
        """
        return self._arma_map("b")

    @property
    def lam(self) -> Floats:
        """λ, the autocorrelation of the noise at a lag of one volume, in each voxel.

        It is zero after ordinary least squares. Noise models without it raise AttributeError.
        """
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
        """The fitted time series Xβ, of shape (volumes, voxels).

        It is computed on first use. At a censored volume it equals the data.
        """
        return self._series_of_kind("fitts")

    @cached_property
    def residuals(self) -> Floats:
        """The data minus `fitted`, of shape (volumes, voxels)."""
        return self._series_of_kind("errts")

    @cached_property
    def whitened_residuals(self) -> Floats:
        """The residuals after prewhitening, of shape (volumes, voxels)."""
        return self._series_of_kind("wherr")

    def test(self, glt: Any) -> Statistics:
        """Test a contrast, that is the hypothesis Cβ = 0, in each voxel.

        Parameters
        ----------
        glt : array-like, str, dict, Series, DataFrame or list
            The contrast C, which AFNI calls a general linear test. Give one row with a weight for
            each column of the design matrix, or several rows for an F test. If the columns have
            names, a row can also be an expression such as "face - house", or weights by name such
            as ``{"face": 1, "house": -1}``.

        Returns
        -------
        Statistics
            The effect, standard error, t, p and z of each row, and the F test of all rows together.
            A row that the design cannot estimate is zero, with a warning.

        Raises
        ------
        InputError
            If the contrast names an unknown column, or has the wrong number of weights.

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
            label = glt if isinstance(glt, str) else "glt"
            warn_of_collinearity(design, {label: contrast.joint})
            return self.engine_fit.statistics(contrast, self._workers)
