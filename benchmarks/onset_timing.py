"""How often the check of the onsets gives a false alarm, and how often it finds a real shift.

    python benchmarks/onset_timing.py --seed 1 [--subjects 600] [--data FOLDER]

Each subject has a random kind of design, a run of 200 or 400 s, a TR of 0.8, 2 or 3 s, and a
response of their own. Their noise is autocorrelated, has spikes, and is shared within networks.
With --data, the noise is also taken from the real resting runs of real_null.py.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from generators.null_designs import drift, response
from real_null import DATA_SETS
from scipy import signal, stats

from nipype_reml import fit

STEP = 0.1  # seconds, of the grid on which responses are made
N_VOXELS = 2000
RESPONDING_SHARE = 0.03
MOST_FALSE_ALARMS = 0.01
KINDS = ("one block", "six categories", "slow events", "fast events", "derivatives", "fir")


def events_of(kind, rng, seconds):
    """Each event's onset, duration and condition."""
    if kind == "one block":
        length = rng.choice([10, 12, 16, 20, 30])
        onsets = np.arange(length, seconds - length, 2 * length)
        return onsets, np.full(len(onsets), length), np.zeros(len(onsets), int)
    if kind == "six categories":
        onsets = np.arange(10, seconds - 20, 24)
        return onsets, np.full(len(onsets), 14), rng.permutation(len(onsets)) % 6
    gaps = (12, 20) if kind in ("slow events", "fir") else (3, 9)
    onsets = 6 + np.cumsum(rng.uniform(*gaps, 300))
    onsets = onsets[onsets < seconds - 10]
    return onsets, np.full(len(onsets), 2), rng.permutation(len(onsets)) % 3


def regressors(events, times, peak=6.0, shift=0.0):
    """Volumes × conditions, for a response with this ``peak``, and onsets that much later."""
    onsets, durations, conditions = events
    grid = np.arange(-20, times[-1] + 1, STEP)
    lags = grid[:, None] - onsets - shift
    boxes = ((lags >= 0) & (lags < durations)) @ np.eye(conditions.max() + 1)[conditions]
    convolved = signal.lfilter(response(STEP, peak), 1, boxes, axis=0)
    return np.column_stack([np.interp(times, grid, column) for column in convolved.T])


def design_of(kind, events, times, error):
    """The model, whose onsets are ``error`` seconds late."""
    tr = times[1]
    task = regressors(events, times, shift=error)
    if kind == "derivatives":
        task = np.hstack([task, np.gradient(task, axis=0)])
    if kind == "fir":
        width = tr * np.ceil(2 / tr)
        bins = np.floor((times[:, None] - events[0] - error) / width)
        task = np.column_stack([(bins == k).sum(axis=1) for k in range(int(16 / width))])
    table = pd.DataFrame(task, dtype=float).add_prefix("condition")
    return table.join(pd.DataFrame(drift(len(times), tr)).add_prefix("cosine"))


def simulated_noise(rng, times):
    """Volumes × voxels: each voxel's own, that of its network, and three spikes in all."""

    def autocorrelated(count, seconds):
        white = rng.normal(size=(len(times), count))
        return stats.zscore(signal.lfilter([1], [1, -np.exp(-times[1] / seconds)], white, axis=0))

    networks = autocorrelated(20, 8)[:, rng.integers(20, size=N_VOXELS)]
    noise = autocorrelated(N_VOXELS, 1.5) + networks * rng.exponential(0.5, N_VOXELS)
    noise[rng.integers(len(times), size=3)] += rng.normal(0, 4, (3, N_VOXELS))
    return noise


def subject(rng, noise, tr, error, height):
    """The check's result. ``height`` is the mean sd of the responses, over that of the noise."""
    times = tr * np.arange(int(rng.choice([200, 400]) / tr) if noise is None else len(noise))
    data = stats.zscore(simulated_noise(rng, times) if noise is None else noise)
    kind = rng.choice(KINDS)
    events = events_of(kind, rng, times[-1])
    own_peak = np.clip(rng.normal(6, 0.7), 4.5, 7.5)
    responding = rng.permutation(data.shape[1])[: int(RESPONDING_SHARE * data.shape[1])]
    for region in np.array_split(responding, 4):
        true = regressors(events, times, own_peak + rng.normal(0, 0.4))
        series = stats.zscore(true @ rng.normal(1, 0.7, true.shape[1]))
        sizes = rng.choice([1, 1, 1, -0.5]) * height * rng.uniform(0.5, 1.5, len(region))
        data[:, region] += np.outer(series, sizes)
    # The check does not depend on the noise model, so the quickest is used.
    timing = fit(data, design_of(kind, events, times, error), tr=tr, ols=True, goforit=True).timing
    return kind, timing


def rows(name, rng, n_subjects, noise=None, tr=None):
    """Print the rates for one source of noise. Returns whether the false alarms are few enough."""

    def subjects(count, error, height):
        return [
            subject(rng, noise, tr or rng.choice([0.8, 2, 3]), error, height) for _ in range(count)
        ]

    is_met = True
    for case, height in (("no response", 0), ("right onsets", 0.6), ("right, strong", 1.5)):
        alarms = [kind for kind, timing in subjects(n_subjects, 0, height) if timing.is_wrong]
        is_few = len(alarms) <= MOST_FALSE_ALARMS * n_subjects
        is_met &= is_few
        verdict = "met" if is_few else "MISSED"
        print(f"{name}, {case}: false alarms in {len(alarms)} of {n_subjects}: {verdict}", *alarms)
    for error in (6, -6, 4):
        for height in (0.6, 1.5):
            timings = [
                own for kind, own in subjects(n_subjects // 6, error, height) if kind != "fir"
            ]
            misses = np.abs([timing.best + error for timing in timings if timing.is_wrong])
            print(
                f"{name}, onsets off by {error:+} s, responses of {height} sd: found in "
                f"{len(misses) / len(timings):.0%}, and then within 2 s in "
                f"{np.mean(misses <= 2):.0%}",
                flush=True,
            )
    return is_met


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--subjects", type=int, default=600, help="for each rate of false alarms")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(given.seed)
    outcomes = [rows("simulated", rng, given.subjects)]
    for name, (tr, _) in DATA_SETS.items() if given.data else ():
        noise = np.load(given.data / f"{name}.npy").astype(float)
        outcomes.append(rows(name, rng, given.subjects, noise, tr))
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
