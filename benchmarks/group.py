"""The group level: python benchmarks/group.py [null] [permutations] [speed] [memory]

The speed needs PyMARE, and the memory about 3 GB of scratch space.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from measure import measure, ratio, say, verdict
from scipy import ndimage

from nipype_reml import fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.threads import serial_blas
from nipype_reml.io.images.space import Space
from nipype_reml.stages.group.permutations import Permutations, family_wise

N_VOXELS = 235_000
PEER_VOXELS = 4_700
FIRST_LEVEL_DOF = 200


def simulate(n_subjects, n_voxels, tau2, rng):
    """Null effects. Subjects differ in variance by a factor of e², and voxels a little more.

    The variances that the fit is told are estimates, as a first level gives them.
    """
    by_subject = rng.normal(size=(n_subjects, 1))
    variances = np.exp(by_subject + 0.3 * rng.normal(size=(n_subjects, n_voxels)))
    effects = rng.normal(0, np.sqrt(variances + tau2))
    design = np.column_stack([np.ones(n_subjects), rng.normal(size=n_subjects)])
    design = np.column_stack([design, np.arange(n_subjects) % 2 - 0.5])
    told = variances * rng.chisquare(FIRST_LEVEL_DOF, variances.shape) / FIRST_LEVEL_DOF
    return effects, told, design


def null(rng):
    """False positives over the nominal rate, in 40 studies of 2,500 voxels for each row."""
    for n_subjects in (12, 25, 60):
        for tau2 in (0, 0.3, 1, 10):
            p, squares = [], []
            for _ in range(40):
                effects, variances, design = simulate(n_subjects, 2500, tau2, rng)
                mean = fit_group(effects, variances).test()
                model = fit_group(effects, variances, design)
                p.append([mean.f_p, model.test([0, 0, 1]).f_p, model.test(np.eye(3)[1:]).f_p])
                squares.append([np.mean(effects.mean(axis=0) ** 2), np.mean(mean.effect**2)])
            loose, strict = ((np.array(p) < at).mean(axis=(0, 2)) / at for at in (0.05, 0.001))
            rates = zip(("mean", "difference", "F"), loose, strict, strict=True)
            by_ols, by_mixed = np.mean(squares, axis=0)
            say(
                "null",
                f"{n_subjects} subjects, τ² {tau2}",
                *(f"{name} {at_05:.2f}/{at_001:.1f}" for name, at_05, at_001 in rates),
                f"at most 1.15: {verdict(loose.max() <= 1.15)}",
                f"least squares has {by_ols / by_mixed:.2f} times the variance",
            )


def permutations(rng):
    """The share of 200 null studies of 16 subjects, with smooth maps, in which anything passes."""
    space = Space("volume", (10, 10, 10))
    for name, row in (("mean", [1, 0, 0]), ("difference", [0, 0, 1])):
        passed = []
        for _ in range(200):
            _, variances, matrix = simulate(16, 1, 0, rng)
            noise = ndimage.gaussian_filter(rng.normal(size=(16, *space.shape)), (0, 1, 1, 1))
            effects = noise.reshape(16, -1) * np.sqrt(1 + variances) + 0.2 * matrix[:, [1]]
            design = GroupDesign(matrix)
            weights = design.in_basis(np.array([row]))[0]
            p = family_wise(
                effects, design, weights, space, np.arange(1000), Permutations(99, 0.01)
            )
            passed.append([values.min() <= 0.05 + 1e-9 for values in p.values()])
        say("permutations", name, "voxels {:.3f}, clusters {:.3f}".format(*np.mean(passed, axis=0)))


def speed(rng):
    """CPU seconds at one thread. PyMARE fits voxel by voxel, so it is timed on a fiftieth."""
    from pymare import Dataset
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    effects, variances, design = simulate(50, N_VOXELS, 1, rng)
    start = time.process_time()
    result = fit_group(effects, variances, design, jobs=1)
    z = result.test([0, 0, 1]).z
    ours = time.process_time() - start

    part = Dataset(
        effects[:, :PEER_VOXELS], variances[:, :PEER_VOXELS], design, add_intercept=False
    )
    start = time.process_time()
    peer = VarianceBasedLikelihoodEstimator(method="reml").fit_dataset(part)
    theirs = (time.process_time() - start) * N_VOXELS / PEER_VOXELS
    agreeing = np.isclose(result.tau2[:PEER_VOXELS], peer.params_["tau2"], 0.01, 0.001).mean()
    facts = f"{z.size:,} voxels {ours:.1f} s", f"PyMARE {theirs:.0f} s", ratio(theirs, ours, 20)
    say("speed", *facts, f"same τ² in {agreeing:.2%}")


def memory(rng):
    """GroupFit on files, as a whole process."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        written = 0
        for n_subjects in (50, 1000):
            for number in range(written, n_subjects):
                for name, values in zip("ev", simulate(1, N_VOXELS, 1, rng), strict=False):
                    volume = values.astype(np.float32).reshape(50, 50, -1)
                    nibabel.Nifti1Image(volume, np.eye(4)).to_filename(
                        folder / f"{name}{number}.nii"
                    )
            written = n_subjects
            call = "group_fit(['e*.nii'], ['v*.nii'])"
            code = f"from nipype_reml.stages.group.group_fit import group_fit; {call}"
            cost = measure(f'{sys.executable} -c "{code}"', folder)
            say("memory", f"{n_subjects} subjects {cost.megabytes:.0f} MB, {cost.cpu:.0f} s")


def main():
    parts = {part.__name__: part for part in (memory, null, permutations, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    with serial_blas():
        for name in given.parts or parts:
            parts[name](np.random.default_rng(given.seed))


if __name__ == "__main__":
    main()
