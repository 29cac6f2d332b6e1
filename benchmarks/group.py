"""The group level: python benchmarks/group.py [null] [unequal] [family_wise] [speed] [memory]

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
from scipy import ndimage, special

from nipype_reml import fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.family_wise import Clustering, family_wise_p, permutation_test
from nipype_reml.engine.group.relabelled import Hypothesis
from nipype_reml.engine.spatial.neighbours import Neighbours, grid_edges
from nipype_reml.engine.threads import Workers, serial_blas
from nipype_reml.errors import muted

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
    """False positives of the default methods over the nominal rate, in 100,000 voxels a row."""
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


def situation(name, rng, shape=(10, 10, 10)):
    """A null study of smooth maps: its effects, variances, design and contrast."""
    sizes = (20,) if "mean" in name else (10, 30)
    n = sum(sizes)

    def field():
        noise = ndimage.gaussian_filter(rng.normal(size=(n, *shape)), (0, 1, 1, 1), mode="wrap")
        return noise.reshape(n, -1) / noise.std()

    variances = np.exp(0.7 * rng.normal(size=(n, 1)) + 0.2 * field())
    between = field()
    if "skew" in name:  # exponential, and outweighing the first level's noise
        between, variances = -np.log(special.ndtr(between)) - 1, variances / 100
    if "unequal" in name:
        between[:10] *= 2
    effects = between + np.sqrt(variances) * field()
    if "gaps" in name:
        effects[rng.random(n) < 0.3, :300] = np.nan
    design = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    if "covariate" in name:
        age = rng.normal(size=n) + design[:, 0]
        design = np.column_stack([design, age - age.mean()])
        effects += 0.5 * design[:, -1:]
    contrast = np.zeros((1, design.shape[1]))
    contrast[0, : len(sizes)] = [1, -1][: len(sizes)]
    return effects, variances, design, contrast


SITUATIONS = (
    "mean",
    "mean, covariate, gaps",
    "mean, skew",
    "groups",
    "groups, covariate, gaps",
    "groups, unequal",
    "groups, skew",
    "groups, unequal, skew",
)


def unequal(rng):
    """As `null`, where the model's assumptions fail. Each row has 300,000 voxels."""
    for name in SITUATIONS:
        p = {"mixed": [], "robust": []}
        for _ in range(300):
            *study, contrast = situation(name, rng)
            for method, found in p.items():
                result = fit_group(*study, method=method, jobs=1)
                found.append(result.test(contrast).f_p[result.valid])
        rates = {m: [np.mean(np.hstack(p[m]) < at) / at for at in (0.05, 0.001)] for m in p}
        say("unequal", name, *("{} {:.2f}/{:.1f}".format(m, *own) for m, own in rates.items()))


def family_wise(rng, n_studies=1000):
    """The share of null studies in which anything passes 0.05, by 99 relabellings."""
    neighbours = Neighbours(1000, grid_edges(np.indices((10, 10, 10)).reshape(3, -1)))
    for name in SITUATIONS:
        passed = []
        for _ in range(n_studies):
            effects, variances, matrix, contrast = situation(name, rng)
            design = GroupDesign(matrix)
            hypothesis = Hypothesis(design, design.in_basis(contrast), "robust")
            clustering = Clustering(neighbours, 0.01, 0.5)
            test = permutation_test(hypothesis, [(effects, variances)], 99, clustering, Workers(1))
            p = family_wise_p(test, [[test]])
            passed.append([values.min() <= 0.05 for values in p.values()])
        rates = zip(p, np.mean(passed, axis=0), strict=True)
        say("family_wise", name, *(f"{measure} {rate:.1%}" for measure, rate in rates))


def speed(rng):
    """CPU seconds at one thread. PyMARE fits voxel by voxel, so it is timed on a fiftieth."""
    from pymare import Dataset
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    effects, variances, design = simulate(50, N_VOXELS, 1, rng)
    start = time.process_time()
    result = fit_group(effects, variances, design, method="mixed", jobs=1)
    z = result.test([0, 0, 1]).z
    ours = time.process_time() - start
    fit_group(effects, variances, design, method="robust", jobs=1).test([0, 0, 1]).z.sum()
    say("speed", f"robust {time.process_time() - start - ours:.1f} s")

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
            for count in (0, 200):
                call = f"group_fit(['e*.nii'], ['v*.nii'], permutations={count})"
                code = f"from nipype_reml.stages.group.group_fit import group_fit; {call}"
                cost = measure(f'{sys.executable} -c "{code}"', folder)
                facts = f"{count} permutations", f"{cost.megabytes:.0f} MB, {cost.cpu:.0f} s"
                say("memory", f"{n_subjects} subjects", *facts)


def main():
    parts = {part.__name__: part for part in (memory, null, unequal, family_wise, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    with serial_blas(), muted():
        for name in given.parts or parts:
            parts[name](np.random.default_rng(given.seed))


if __name__ == "__main__":
    main()
