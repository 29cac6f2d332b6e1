"""The textbook formulas, with dense matrices. They share no code with the package."""

import math

import numpy as np


def arma_matrix(a, b, kept, run_starts=(0,), cut=1e-4):
    """With ``cut=0``, not truncated."""
    lam = (a + b) * (1 + a * b) / (1 + 2 * a * b + b * b)
    reach = math.inf
    if cut and abs(lam) < cut:
        reach = 0
    elif cut:
        reach = 1 + math.ceil(math.log(cut / abs(lam)) / math.log(abs(a))) if a else 1
    by_lag = [1] + [lam * a ** (k - 1) * (k <= reach) for k in range(1, max(kept) + 1)]
    return lag_matrix(by_lag, kept, run_starts)


def lag_matrix(by_lag, kept, run_starts=(0,)):
    kept = np.asarray(kept)
    runs = np.array([sum(start <= volume for start in run_starts) for volume in kept])
    return np.asarray(by_lag)[np.abs(kept[:, None] - kept)] * (runs[:, None] == runs)


def projector(x, r):
    inverse = np.linalg.inv(r)
    return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)


def criterion(y, x, r, restricted=True):
    """For each column of y."""
    n, m = x.shape
    energy = (y * (projector(x, r) @ y)).sum(axis=0)
    if not restricted:
        return n * np.log(energy) + np.linalg.slogdet(r)[1]
    penalty = np.linalg.slogdet(r)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(r, x))[1]
    return (n - m) * np.log(energy) + penalty


def grid_criteria(y, x, kept, run_starts, level=3, restricted=True):
    """By (step along a, step along b), for the valid points of the positive grid."""
    steps, found = 2**level, {}
    for j in range(2 * steps + 1):
        for i in range(steps + 1):
            a, b = 0.8 * i / steps, 0.8 * (j - steps) / steps
            if (i, j) == (0, steps) or (a + b) * (1 + a * b) / (1 + 2 * a * b + b * b) >= 1e-4:
                found[i, j] = criterion(y, x, arma_matrix(a, b, kept, run_starts), restricted)
    return found


def descend(criteria, voxel, level=3):
    """3dREMLfit's search, for one voxel."""
    best, stride, window = (0, 2**level), 2**level // 4, math.inf
    while stride:
        centre = best
        for i, j in criteria:
            near = max(abs(i - centre[0]), abs(j - centre[1])) <= window
            if (
                near
                and not i % stride
                and not j % stride
                and criteria[i, j][voxel] < criteria[best][voxel]
            ):
                best = i, j
        window, stride = stride, stride // 2
    return 0.8 * best[0] / 2**level, 0.8 * (best[1] - 2**level) / 2**level


def ljung_box(whitened, kept, run_starts, h):
    n, total = len(kept), 0.0
    lags = np.triu(lag_matrix(np.arange(max(kept) + 1), kept, run_starts))
    for k in range(1, h + 1):
        first, second = np.nonzero(lags == k)
        if len(first) > 1:
            total += (whitened[first] @ whitened[second] / (whitened @ whitened)) ** 2 / len(first)
    return n * (n + 2) * total
