"""The study behind the manual's recipes: patients and controls, at three visits and six sites.

Every effect is planted in the active region, as a factor on its response to both conditions. A
control of the mean age has the gain 1. The constants below say what changes that.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.io.atomic import Transaction
from nipype_reml.simulate.anatomy import ATLAS_FOLDER, SimulatedHemisphere, atlas_files
from nipype_reml.simulate.bids import FMRIPREP, SPACE, Visit, study_files, tsv_bytes, write_file
from nipype_reml.simulate.example import (
    BLOCK_SECONDS,
    CONDITIONS,
    Brain,
    block_onsets,
    block_responses,
)

N_SUBJECTS = 24
MONTHS = (0, 6, 12)  # of the visits
MEAN_AGE = 45
# These are added to the gain of a visit.
PATIENT_DEFICIT = -0.7
RECOVERY_PER_MONTH = 0.04  # in patients alone
GAIN_PER_YEAR_OF_AGE = -0.012
# These multiply the gain of a block.
ATTENTION = {"attended": 1.25, "ignored": 0.75}
GAIN_PER_RATING = 0.1  # a rating runs from 1 to 5

_SUBJECTS_PER_SITE = 4
_DROPS_OUT = 5  # every fifth subject misses the last visit
# Standard deviations of the gain.
_BETWEEN_SUBJECTS = 0.08
_BETWEEN_SITES = 0.1
_BETWEEN_VISITS = 0.05
_SHAPE = (18, 22, 12)
_SURFACES = Path("derivatives", "surfaces")
_SURFACE_SPACE = "fsaverage3"
_PARTICIPANT_COLUMNS = ("participant_id", "diagnosis", "age", "site", "family")


def _rated_blocks(
    visit: Visit, times: Floats, run_seconds: float, rng: np.random.Generator
) -> tuple[bytes, Floats]:
    """The `Paradigm` in which a block is attended or ignored, and is rated from 1 to 5."""
    events = []
    responses = np.zeros((len(times), len(CONDITIONS)))
    for column, onsets in enumerate(block_onsets(run_seconds, rng)):
        attentions = rng.permutation(np.resize(list(ATTENTION), len(onsets)))
        ratings = rng.permutation(np.linspace(1, 5, len(onsets)).round())
        for onset, attention, rating in zip(onsets, attentions, ratings, strict=True):
            events.append((onset, BLOCK_SECONDS, CONDITIONS[column], attention, rating))
            gain = visit.gain * ATTENTION[attention] * (1 + GAIN_PER_RATING * (rating - 3))
            responses[:, column] += gain * block_responses(times, [np.array([onset])])[:, 0]
    header = ["onset", "duration", "trial_type", "attention", "rating"]
    return tsv_bytes(header, sorted(events)), responses


def _subjects(n_subjects: int, rng: np.random.Generator) -> tuple[list[Visit], dict[Path, bytes]]:
    """Everybody's visits, and the tables that describe them. Each patient has a control sibling."""
    site_gains = rng.normal(0, _BETWEEN_SITES, n_subjects)
    participants = []
    visits = []
    tables = {}
    for index in range(n_subjects):
        label = f"{index + 1:02}"
        family, is_patient = divmod(index, 2)
        diagnosis = "patient" if is_patient else "control"
        site = index // _SUBJECTS_PER_SITE
        age = MEAN_AGE + rng.integers(-25, 26)
        participants.append([f"sub-{label}", diagnosis, age, f"site{site + 1}", f"f{family + 1}"])

        first_gain = rng.normal(1, _BETWEEN_SUBJECTS) + site_gains[site]
        first_gain += PATIENT_DEFICIT * is_patient
        first_gain += GAIN_PER_YEAR_OF_AGE * (age - MEAN_AGE)
        drops_out = (index + 1) % _DROPS_OUT == 0
        sessions = []
        for session, months in enumerate(MONTHS[:-1] if drops_out else MONTHS, 1):
            gain = first_gain + RECOVERY_PER_MONTH * months * is_patient
            visits.append(Visit(label, str(session), rng.normal(gain, _BETWEEN_VISITS)))
            sessions.append([f"ses-{session}", months])
        path = Path(f"sub-{label}", f"sub-{label}_sessions.tsv")
        tables[path] = tsv_bytes(["session_id", "months"], sessions)
    tables[Path("participants.tsv")] = tsv_bytes(_PARTICIPANT_COLUMNS, participants)
    return visits, tables


def _on_surfaces(
    path: Path, content: Any, hemispheres: dict[str, SimulatedHemisphere]
) -> Iterator[tuple[Path, Any]]:
    """What stands for one of fMRIPrep's files in a second output, of the first visit's surfaces."""
    is_later_visit = "_ses-" in path.name and "_ses-1_" not in path.name
    if not path.is_relative_to(FMRIPREP) or is_later_visit:
        return
    folder = _SURFACES / path.parent.relative_to(FMRIPREP)
    run, _, ending = path.name.partition(f"_space-{SPACE}_")
    if not ending:  # the confounds, and the description of the dataset
        yield folder / path.name, content
    for side, hemisphere in hemispheres.items():
        space = f"hemi-{side}_space-{_SURFACE_SPACE}"
        if ending == "desc-preproc_bold.json":
            yield folder / f"{run}_{space}_bold.json", content
        elif ending == "desc-preproc_bold.nii.gz":
            subject = run.partition("_")[0]
            mesh_path = _SURFACES / subject / "anat" / f"{subject}_{space}_midthickness.surf.gii"
            yield mesh_path, hemisphere.mesh()
            yield folder / f"{run}_{space}_bold.func.gii", hemisphere.sampled(content.dataobj)


def write_patient_study(folder: Path, seed: int, n_subjects: int) -> None:
    """Write the study as BIDS, with fMRIPrep's output in volumes and on surfaces, and an atlas."""
    rng = np.random.default_rng(seed)
    visits, tables = _subjects(n_subjects, rng)
    brain = Brain.of_shape(_SHAPE)
    hemispheres = {side: SimulatedHemisphere(brain, side) for side in "LR"}
    roi = {ATLAS_FOLDER / "face_area_mask.nii.gz": brain.image(brain.active.astype(np.uint8))}
    runs = study_files(brain, visits, [100], 2.0, 0.0, False, rng, _rated_blocks)
    with Transaction() as transaction:
        for path, content in runs:
            write_file(folder / path, content, transaction)
            for surface_path, surface_content in _on_surfaces(path, content, hemispheres):
                write_file(folder / surface_path, surface_content, transaction)
        for path, content in (tables | atlas_files(brain) | roi).items():
            write_file(folder / path, content, transaction)
