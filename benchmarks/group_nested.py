"""Visits, drop-out, twins and sites: python benchmarks/group_nested.py [voxelwise] [family_wise] …

voxelwise     The share of null voxels with p below 0.05 and 0.001, over that level, and the power
              at 0.001 for an effect of 5 standard errors. A row is MISSED above 1.25 or 2.2.
family_wise   The share of null studies in which permutations find anything at 0.05. A row is
              MISSED above 9%. Power is at a family-wise 0.05, for 3.5 errors in 27 voxels.
speed         A nested fit beside lmerTest, which needs Rscript; and the F test of 21 sites.

A fifth of the voxels lack a tenth of the estimates.
"""

import argparse
import shutil
import subprocess
import time

import numpy as np
from generators import nested_groups as nested
from measure import ratio, say, verdict
from scipy import ndimage

from nipype_reml import fit_group
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.family_wise import Clustering, family_wise_p, permutation_test
from nipype_reml.engine.group.relabelled import Hypothesis
from nipype_reml.engine.spatial.neighbours import Neighbours, grid_edges
from nipype_reml.engine.threads import Workers, serial_blas
from nipype_reml.errors import muted

HIGHEST_RATES = {0.05: 1.25, 0.001: 2.2}
HIGHEST_FAMILY_WISE = 0.09
SHAPE = (10, 10, 10)
UNEVEN_SITES = [2, 3, 3, 4, 4, 5, 6, 6, 8, 10, 12, 15, 15, 20, 25]

SITUATIONS = {
    "t of a change, the highest leave": nested.visits(40, "change", by_level=0.5),
    "F of visits, the highest leave": nested.visits(40, "visit", by_level=0.5),
    "F of arm by visit, random slopes": nested.visits(40, "arm by visit", slopes=0.5),
    "t of arms at baseline, drop-out": nested.visits(40, "arms at baseline"),
    "t between 20 pairs of twins": nested.blocked([2] * 20, 0.5, 2, is_between=True),
    "F between 24 pairs of twins": nested.blocked([2] * 24, 0.5, 3, is_between=True),
    "F within 24 pairs of twins": nested.blocked([2] * 24, 0.5, 3, is_between=False),
    "t between 12 sites of 5": nested.blocked([5] * 12, 0.15, 2, is_between=True),
    "F between 15 uneven sites": nested.blocked(UNEVEN_SITES, 0.15, 3, is_between=True),
    "F within 15 uneven sites": nested.blocked(UNEVEN_SITES, 0.15, 3, is_between=False),
    "F of visits in 12 sites": nested.visits_in_sites("visit"),
    "3 rows, the mean of 20": nested.rows_of_f([20], [[1]]),
    "3 rows, 15 v 25 of twice the variance": nested.rows_of_f([15, 25], [[1, -1]], 2**0.5),
    "3 rows, 3 groups of 8 pairs of twins": nested.rows_of_f([16] * 3, nested.differences(3), 1, 2),
}


def drawn(situation, rng, maps):
    study = situation(rng, maps)
    n_voxels = study.effects.shape[-1]
    has_gaps = np.arange(n_voxels) % 1000 >= 800
    is_absent = (rng.random((len(study.design), n_voxels)) < 0.1) & has_gaps
    np.moveaxis(study.effects, -1, 1)[is_absent] = np.nan
    return study


def tested(study):
    arrays = study.effects, study.variances, study.design
    return fit_group(*arrays, subjects=study.subjects, blocks=study.blocks, method="robust").test(
        study.contrast
    )


def with_effect(study, voxels, size):
    """The effect is in the contrast's first row, and in the first source of a first-level F."""
    pattern = study.design @ study.contrast[0] / (study.contrast[0] @ study.contrast[0])
    if study.effects.ndim == 3:
        pattern = np.outer(pattern, nested.ROW_MIXING[:, 0])
    effects = study.effects.copy()
    effects[..., voxels] += size * pattern[..., None]
    return study._replace(effects=effects)


def white_study(situation, rng, n_voxels):
    return drawn(situation, rng, lambda count: rng.standard_normal((count, n_voxels)))


def voxelwise(rng, situations):
    for name, situation in situations.items():
        tests = [tested(white_study(situation, rng, 20_000)) for _ in range(5)]
        p = np.concatenate([test.f_p[test.f > 0] for test in tests])
        rates = {level: np.mean(p < level) / level for level in HIGHEST_RATES}
        error = tests[0].effect[0].std()
        active = with_effect(white_study(situation, rng, 4000), slice(None), 5 * error)
        power = np.mean(tested(active).f_p < 0.001)
        is_met = all(rates[level] <= highest for level, highest in HIGHEST_RATES.items())
        cells = f"{rates[0.05]:.2f} / {rates[0.001]:.1f}", f"power {power:.2f}"
        say("voxelwise", name, *cells, verdict(is_met))


def least_p(study, clustering):
    """By each measure, from 99 relabellings."""
    n_rows = study.effects.shape[1] if study.effects.ndim == 3 else 1
    design = GroupDesign(study.design, study.subjects, blocks=study.blocks, n_outcomes=n_rows)
    data = [np.moveaxis(own, -1, 1).reshape(len(own), -1) for own in study[:2]]
    hypothesis = Hypothesis(design, design.in_basis(study.contrast), "robust")
    test = permutation_test(hypothesis, [data], 99, clustering, Workers(1))
    return {measure: p.min() for measure, p in family_wise_p(test, [[test]]).items()}


def family_wise(rng, situations, n_studies=500):
    def smooth_maps(count):
        noise = ndimage.gaussian_filter(rng.normal(size=(count, *SHAPE)), (0, 1, 1, 1), mode="wrap")
        return noise.reshape(count, -1) / noise.std()

    indices = np.indices(SHAPE).reshape(3, -1)
    clustering = Clustering(Neighbours(indices.shape[1], grid_edges(indices)), 0.01)
    for name, situation in situations.items():
        found = [least_p(drawn(situation, rng, smooth_maps), clustering) for _ in range(n_studies)]
        rates = {measure: np.mean([p[measure] <= 0.05 for p in found]) for measure in found[0]}
        error = tested(white_study(situation, rng, 2000)).effect[0].std()
        hits = []
        for _ in range(n_studies // 10):
            study = drawn(situation, rng, smooth_maps)
            study = with_effect(study, indices.max(axis=0) < 3, 3.5 * error)
            hits.append(least_p(study, clustering)["voxel"] <= 0.05)
        cells = [f"{measure} {rate:.1%}" for measure, rate in rates.items()]
        is_met = max(rates.values()) <= HIGHEST_FAMILY_WISE
        say("family_wise", name, *cells, f"power {np.mean(hits):.2f}", verdict(is_met))


LMER_TEST = """
suppressMessages(library(lmerTest))
d <- read.table(file("stdin")); subject <- factor(d[, 1]); arm <- d[, 2]; time <- d[, 3]
test <- function(y) suppressMessages(summary(lmer(y ~ arm * time + (1 | subject))))
first <- test(d[, 4])
cat(system.time(for (y in d[, -(1:3)]) test(y))[["user.self"]] / (ncol(d) - 3))
"""


def seconds_a_voxel(effects, variances, design, contrast, **options):
    """The least CPU time of three fits with their test, at one thread."""
    times = []
    for _ in range(3):
        start = time.process_time()
        fit_group(effects, variances, design, jobs=1, **options).test(contrast).f_p.sum()
        times.append(time.process_time() - start)
    return min(times) / effects.shape[1]


def speed(rng, situations):
    def maps(count):
        return rng.standard_normal((count, 20_000))

    subjects, visit = np.divmod(np.arange(96), 3)
    arm = subjects % 2
    true = maps(32)[subjects] + 0.5 * maps(96)
    effects, variances = nested.with_first_level_noise(true, subjects, maps)
    design = np.column_stack([np.ones(96), arm, visit, arm * visit])
    ours = seconds_a_voxel(effects, variances, design, [0, 0, 0, 1], subjects=subjects)
    facts = [f"96 estimates of 32 subjects {ours * 1e6:.0f} µs a voxel"]
    if shutil.which("Rscript"):
        table = np.column_stack([subjects, arm, visit, effects[:, :200]])
        text = "".join(" ".join(map(str, row)) + "\n" for row in table)
        theirs = float(subprocess.check_output(["Rscript", "-e", LMER_TEST], input=text, text=True))
        facts += [f"lmerTest {theirs * 1e3:.0f} ms", ratio(theirs, ours, 500)]
    say("speed", *facts)

    variances = rng.lognormal(0, 0.7, (500, 1000))
    study = rng.normal(0, np.sqrt(variances + 1)), variances, np.eye(21)[np.arange(500) % 21]
    mixed = seconds_a_voxel(*study, nested.differences(21), method="mixed")
    robust = seconds_a_voxel(*study, nested.differences(21), method="robust")
    facts = f"mixed {mixed * 1e3:.2f} ms a voxel", f"robust {robust * 1e3:.2f} ms"
    factor = f"{robust / mixed:.1f} times as long (at most 20: {verdict(robust <= 20 * mixed)})"
    say("speed", "F of 21 sites, 500 subjects", *facts, factor)


def main():
    parts = {part.__name__: part for part in (voxelwise, family_wise, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    situations = {name: own for name, own in SITUATIONS.items() if given.only in name}
    if not situations:
        parser.error(f"no row's name holds {given.only!r}")
    with serial_blas(), muted():
        for name in given.parts or parts:
            parts[name](np.random.default_rng(given.seed), situations)


if __name__ == "__main__":
    main()
