"""Where one fit's CPU time goes, and the scan's arithmetic rate. It takes remlfit's arguments."""

import os
import time
from collections import Counter
from importlib import import_module

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

PARTS = {
    "reading": ("stages.data.bold", "Bold", "__init__"),
    "scan": ("engine.noise.arma.scan", "Scanner", "scan"),
    "  of which its kernel": ("engine.native.operators", "Chains", "energies"),
    "  of which set-up of grid points": ("engine.noise.arma.scan", "Scanner", "_candidate"),
    "final fit": ("stages.glsq_fit", None, "fit_bold"),
    "statistics and writing": ("job.direct", None, "deliver_fit"),
    "  of which FDR curves": ("stages.products.bucket", None, "_fdr_curves"),
}
spent = Counter()


def timed(label, function):
    def wrapper(*arguments, **keywords):
        start = time.process_time()
        try:
            return function(*arguments, **keywords)
        finally:
            spent[label] += time.process_time() - start

    return wrapper


def counting(energies):
    def wrapper(chains, tile):
        weights = sum(link._weights.size for chain in chains._chains for link in chain)
        spent["operations"] += 2 * weights * tile.shape[1]
        return energies(chains, tile)

    return wrapper


def product_rate():
    import numpy as np

    square, times = np.ones((1500, 1500), np.float32), []
    for _ in range(9):
        start = time.process_time()
        square @ square
        times.append(time.process_time() - start)
    return 2 * 1500**3 / np.median(times)


def main():
    for label, (module, owner, name) in PARTS.items():
        home = import_module(f"nipype_reml.{module}")
        home = getattr(home, owner) if owner else home
        function = timed(label, getattr(home, name))
        setattr(home, name, counting(function) if name == "energies" else function)
    if status := import_module("nipype_reml.cli.remlfit").entry_point():
        raise SystemExit(status)
    total = time.process_time()
    rest = total - sum(spent[label] for label in PARTS if label == label.strip())
    for label, seconds in (("start-up and checks", rest), *((k, spent[k]) for k in PARTS)):
        print(f"{label:34} {seconds:5.2f} s {seconds / total:4.0%}")
    kernel, product = spent["operations"] / spent["  of which its kernel"], product_rate()
    print(f"scan kernel {kernel / 1e9:.0f} GFLOP/s; float32 matrix product {product / 1e9:.0f}")


if __name__ == "__main__":
    main()
