"""5,000 permutations beside the peers: python benchmarks/permutations.py [--without-tfce]

The maps are those of 50 subjects at 2 mm, with about 235,000 voxels. GroupFit is timed as a whole
process, from its imports to its files. A peer is timed at two counts of permutations, and its CPU
time is extrapolated along that line. It is given the maps in memory.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import nibabel
import numpy as np
from measure import measure, median, ratio, say
from scipy import ndimage
from threadpoolctl import threadpool_limits

COUNT = 5000
SHAPE = (97, 115, 97)
AFFINE = np.array([[2, 0, 0, -96.5], [0, 2, 0, -132.5], [0, 0, 2, -78.5], [0, 0, 0, 1]])
PROGRAM = """
import os, sys
from nipype_reml.interfaces import GroupFit
files = [os.path.abspath(f"{kind}_*.nii.gz") for kind in ("effect", "variance")]
os.chdir("out")
more = {"tfce": True} if "tfce" in sys.argv else {}
if "groups" in sys.argv:
    first = [1] * 20 + [0] * 30
    columns = {"a": first, "b": [1 - own for own in first], "age": [k % 7 for k in range(50)]}
    more = {"regressors": columns, "contrast": "a - b"}
threads = int(os.environ["OMP_NUM_THREADS"])
GroupFit(effect_files=files[0], variance_files=files[1], permutations=5000, num_threads=threads,
         **more).run()
"""


def ball(centre, radii):
    axes = zip(np.indices(SHAPE), centre, radii, strict=True)
    return sum(((axis - middle) / radius) ** 2 for axis, middle, radius in axes) < 1


def write_group(folder, rng):
    """Smooth noise, subjects of unequal precision, and two regions that respond."""
    mask = ball((48, 57, 45), (36, 45, 34.6))
    signal = 1.0 * ball((62, 35, 45), (4, 4, 4)) + 0.4 * ball((34, 70, 50), (10, 10, 10))
    effects = []
    for subject in range(50):
        level = rng.lognormal()
        variance = level * (1 + 8 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 4)).clip(0.3)
        noise = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.5)
        effect = signal + noise / noise.std() * np.sqrt(variance + 0.5)
        for name, values in (("effect", effect), ("variance", variance)):
            image = nibabel.Nifti1Image((values * mask).astype("f4"), AFFINE)
            image.to_filename(folder / f"{name}_{subject:02}.nii.gz")
        effects.append(effect[mask])
    return np.array(effects), mask


def by_nilearn(effects, mask, count, **options):
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    masker = NiftiMasker(nibabel.Nifti1Image(mask.astype("u1"), AFFINE)).fit()
    permuted_ols(np.ones((len(effects), 1)), effects, n_perm=count, masker=masker, **options)


def by_tfce_package(effects, mask, count):
    """Sign flips of the least-squares t, and the package's transform of each volume."""
    from tfce import tfce

    inside = mask[ndimage.find_objects(mask.astype(int))[0]]
    n = len(effects)
    sums = np.random.default_rng(0).choice([-1.0, 1.0], (count, n)) @ effects
    volume = np.zeros(inside.shape)
    for t in sums / np.sqrt((n * (effects**2).sum(axis=0) - sums**2) / (n - 1)):
        volume[inside] = t
        np.abs(tfce(volume, connectivity=6)).max()


def extrapolated(test, few, many):
    seconds = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for count in (few, few, many):  # the first call pays for the imports
            start = time.process_time()
            test(count)
            seconds.append(time.process_time() - start)
    return seconds[1] + (seconds[2] - seconds[1]) / (many - few) * (COUNT - few)


def report(folder, kind, repeats, peer=None, target=None):
    """One and two threads take turns, so that they meet the same drift of the machine."""
    command = f"{sys.executable} program.py {kind}"
    pairs = [[measure(command, folder, threads) for threads in (1, 2)] for _ in range(repeats)]
    one, two = (median(costs) for costs in zip(*pairs, strict=True))
    facts = [f"{one.wall:.1f} s"]
    if peer:
        facts += [f"nilearn {peer:,.0f} s", ratio(peer, one.wall, target)]
    say(kind, *facts, f"two threads {two.wall:.1f} s", ratio(one.wall, two.wall, 1.7))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without-tfce", action="store_true", help="it takes ten minutes")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        data = write_group(folder, np.random.default_rng(0))
        (folder / "program.py").write_text(PROGRAM)
        peer = extrapolated(lambda count: by_nilearn(*data, count, threshold=0.001), 5, 65)
        report(folder, "mean", 5, peer, 30)
        report(folder, "groups", 1)
        if not given.without_tfce:
            peer = extrapolated(lambda count: by_nilearn(*data, count, tfce=True), 1, 5)
            report(folder, "tfce", 1, peer, 45)
            alone = extrapolated(lambda count: by_tfce_package(*data, count), 5, 105)
            say("tfce", f"the package tfce alone, on the grid, {alone:.0f} s")


if __name__ == "__main__":
    main()
