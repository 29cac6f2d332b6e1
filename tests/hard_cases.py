"""Null data whose noise breaks the assumptions of ARMA(1,1), one way at a time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, stats

TR = 1.5
N_TESTED = 4  # the last columns


class Case(NamedTuple):
    data: np.ndarray
    design: np.ndarray
    run_starts: tuple = (0,)
    keep: np.ndarray | None = None
    scored: slice = slice(None)


def coloured(rng, n, count):
    """White noise plus slow noise, in shares that vary between series."""
    slow = signal.lfilter([0.5], [1, -0.85], rng.normal(size=(n + 40, count)), axis=0)[40:]
    return rng.normal(size=(n, count)) + slow * rng.uniform(0.5, 1.5, count)


def responses(rng, n, peak=5):
    """To two block designs and two event-related ones."""
    times = TR * np.arange(n)
    blocks = [(times + rng.uniform(0, 50)) % period < period / 2 for period in (50, 27)]
    inputs = np.column_stack([*blocks, rng.random((n, 2)) < 0.12])
    return signal.lfilter(stats.gamma.pdf(times[:20], peak + 1), 1, inputs, axis=0)


def cosines(n):
    return np.cos(np.pi * np.outer(np.arange(n) + 0.5, range(int(2 * n * TR / 128) + 1)) / n)


def one_run(rng, data, **more):
    return Case(data, np.hstack([cosines(len(data)), responses(rng, len(data))]), **more)


def slow_confounds(rng, count):
    case = one_run(rng, coloured(rng, 200, count))
    return case._replace(design=np.hstack([rng.normal(size=(200, 6)).cumsum(axis=0), case.design]))


def three_runs(rng, parts):
    """The conditions occur in the last run alone."""
    tested = np.pad(responses(rng, 100), [(200, 0), (0, 0)])
    design = np.hstack([linalg.block_diag(*[cosines(100)] * 3), tested])
    return Case(np.vstack(parts), design, (0, 100, 200))


def noisier_run(rng, count):
    return three_runs(rng, [size * coloured(rng, 100, count) for size in (1, 1, 2)])


def slower_run(rng, count):
    white = [1.4 * rng.normal(size=(100, count)) for _ in range(2)]
    return three_runs(rng, [*white, coloured(rng, 100, count)])


def noisy_task(rng, count):
    case = one_run(rng, coloured(rng, 200, count))
    drive = case.design[:, -2:].sum(axis=1)
    speaking = (drive > np.quantile(drive, 0.85))[:, None]
    return case._replace(data=case.data + 2 * speaking * coloured(rng, 200, count))


def amplifying_task(rng, count):
    case = one_run(rng, coloured(rng, 200, count))
    drive = case.design[:, -2:].sum(axis=1, keepdims=True)
    return case._replace(data=case.data * (1 + 2 * (drive / drive.max()) ** 2))


def filtered(data, hertz, kind):
    sections = signal.butter(5, hertz, kind, fs=1 / TR, output="sos")
    return signal.sosfiltfilt(sections, data, axis=0)


def band_passed(rng, count):
    return one_run(rng, filtered(coloured(rng, 200, count), (0.012, 0.1), "bandpass"))


def minority(rng, count):
    data = coloured(rng, 200, 5 * count // 2)
    n_odd = count // 4
    ringing = signal.lfilter([0.5], [1, -1.7, 0.88], rng.normal(size=(260, n_odd)), axis=0)
    data[:, :n_odd] += ringing[60:]
    return one_run(rng, data, scored=slice(n_odd))


def all_at_once(rng, count):
    """Runs of different sizes, spikes, a filter and censoring."""
    parts = []
    for size in (1, 1, 2):
        spikes = 6 * (rng.random((100, 1)) < 0.03) * rng.normal(size=(100, count))
        parts.append(filtered(size * coloured(rng, 100, count) + spikes, 0.15, "lowpass"))
    return three_runs(rng, parts)._replace(keep=rng.random(300) > 0.04)
