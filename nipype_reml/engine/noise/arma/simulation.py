"""Simulated ARMA(1,1) noise."""

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arrays import Floats


def arma_noise(
    n_volumes: int, a: ArrayLike, b: ArrayLike, rng: np.random.Generator | int | None = None
) -> Floats:
    """Draw stationary ARMA(1,1) noise of unit variance.

    The series follow ``e[t] = a e[t-1] + u[t] + b u[t-1]``, where ``u`` is white and Gaussian.

    Parameters
    ----------
    n_volumes : int
        The length of each series.
    a : array_like
        The autoregressive parameter of each series, strictly between -1 and 1.
    b : array_like
        The moving-average parameter. It is broadcast against ``a``.
    rng : numpy.random.Generator or int, optional
        The generator, or a seed for one.

    Returns
    -------
    numpy.ndarray
        Time is the first axis. The others have the shape of ``a`` and ``b``.

    Examples
    --------
    >>> import numpy as np
    >>> from nipype_reml.simulate import arma_noise
    >>> noise = arma_noise(200, a=np.full(500, 0.6), b=0, rng=0)
    >>> noise.shape
    (200, 500)
    >>> print(f"variance {noise.var():.1f}, at lag 1 {np.mean(noise[1:] * noise[:-1]):.1f}")
    variance 1.0, at lag 1 0.6
    """
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    innovations = np.random.default_rng(rng).standard_normal((n_volumes + 1, *a.shape))
    # The past contributes a e[t-1] + b u[t-1]. It starts with its stationary variance.
    from_past = innovations[0] * np.abs(a + b) / np.sqrt(1 - a * a)
    noise = np.empty((n_volumes, *a.shape))
    for volume, innovation in enumerate(innovations[1:]):
        noise[volume] = innovation + from_past
        from_past = a * noise[volume] + b * innovation
    inverse_variance = (1 - a * a) / (1 + 2 * a * b + b * b)
    noise *= np.sqrt(inverse_variance)
    return noise
