"""``python -m nipype_reml.simulate DIR [--bids | --treatment | --patients]``."""

import argparse
import sys
from pathlib import Path

from nipype_reml.errors import explain
from nipype_reml.simulate import patients, simulate_example, treatment, write_bids

_N_SUBJECTS = 2  # with --bids
_DESCRIPTION = """\
Example: write the study that the manual's recipes analyse.

  python -m nipype_reml.simulate example --patients

This writes a small simulated fMRI experiment, with blocks of faces and houses.
Without an option, it is one subject's BOLD image, mask and design matrix."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m nipype_reml.simulate",
        usage="%(prog)s folder [options]",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path, help="A new or empty folder.")
    parser.add_argument(
        "--bids", action="store_true", help="Write a BIDS dataset, with fMRIPrep's derivatives."
    )
    add_study = parser.add_mutually_exclusive_group().add_argument
    add_study(
        "--treatment",
        action="store_true",
        help="Write a BIDS dataset of a treatment study, with two groups and two sessions.",
    )
    add_study(
        "--patients",
        action="store_true",
        help="Write a BIDS dataset of patients and controls, with three visits, six sites, a "
        "factorial task, an atlas and surface data.",
    )
    parser.add_argument(
        "--subjects",
        type=int,
        metavar="N",
        help=f"The number of subjects (default: {_N_SUBJECTS} with --bids, {treatment.N_SUBJECTS} "
        f"with --treatment, and {patients.N_SUBJECTS} with --patients).",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="The seed of the random numbers (default 0)."
    )
    return parser


def _write(arguments: argparse.Namespace) -> None:
    folder, seed, n_subjects = arguments.folder, arguments.seed, arguments.subjects
    if arguments.patients:
        patients.write_patient_study(folder, seed, n_subjects or patients.N_SUBJECTS)
    elif arguments.treatment:
        treatment.write_treatment_study(folder, seed, n_subjects or treatment.N_SUBJECTS)
    elif arguments.bids:
        labels = [f"{number + 1:02}" for number in range(n_subjects or _N_SUBJECTS)]
        write_bids(folder, seed, labels)
    else:
        simulate_example(seed).write(folder)


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    is_bids = arguments.bids or arguments.treatment or arguments.patients
    if arguments.subjects is not None and not (is_bids and arguments.subjects > 0):
        parser.error("--subjects needs --bids, --treatment or --patients, and a number above 0")
    if arguments.seed < 0:
        parser.error("--seed cannot be negative")
    try:
        if arguments.folder.exists() and any(arguments.folder.iterdir()):
            sys.exit(f"{arguments.folder}: the folder is not empty")
        _write(arguments)
    except OSError as error:
        sys.exit(explain(error))


if __name__ == "__main__":
    main()
