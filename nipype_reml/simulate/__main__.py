"""``python -m nipype_reml.simulate DIR [--bids]``."""

import argparse
import sys
from pathlib import Path

from nipype_reml.errors import explain
from nipype_reml.simulate import simulate_example, write_bids


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a small simulated fMRI experiment.")
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    parser.add_argument("--bids", action="store_true", help="as BIDS, with fMRIPrep's derivatives")
    parser.add_argument("--subjects", type=int, metavar="N", help="with --bids (default: 2)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.subjects is not None and not (arguments.bids and arguments.subjects > 0):
        parser.error("--subjects needs --bids, and a number above 0")
    try:
        if arguments.folder.exists() and any(arguments.folder.iterdir()):
            sys.exit(f"{arguments.folder}: the folder is not empty")
        if arguments.bids:
            labels = [f"{number + 1:02}" for number in range(arguments.subjects or 2)]
            write_bids(arguments.folder, arguments.seed, labels)
        else:
            simulate_example(arguments.seed).write(arguments.folder)
    except OSError as error:
        sys.exit(explain(error))


if __name__ == "__main__":
    main()
