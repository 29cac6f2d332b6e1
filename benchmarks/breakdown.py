"""Where one fit's CPU time goes. It takes remlfit's arguments."""

import os
import time
from collections import Counter
from importlib import import_module

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

SEARCH = "engine.noise.arma.screened_search"
PARTS = {
    "reading": ("stages.data.bold", "Bold", "__init__"),
    "scan": ("engine.noise.arma.scan", "Scanner", "scan"),
    "  of which fitting the screen": (SEARCH, "ScreenedSearch", "__init__"),
    "  of which residuals and features": (SEARCH, "ScreenedSearch", "_block"),
    "  of which exact scores": (SEARCH, "ScreenedSearch", "_scores"),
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


def main():
    for label, (module, owner, name) in PARTS.items():
        home = import_module(f"nipype_reml.{module}")
        home = getattr(home, owner) if owner else home
        setattr(home, name, timed(label, getattr(home, name)))
    if status := import_module("nipype_reml.cli.remlfit").entry_point():
        raise SystemExit(status)
    total = time.process_time()
    rest = total - sum(spent[label] for label in PARTS if label == label.strip())
    for label, seconds in (("start-up and checks", rest), *((k, spent[k]) for k in PARTS)):
        print(f"{label:34} {seconds:5.2f} s {seconds / total:4.0%}")


if __name__ == "__main__":
    main()
