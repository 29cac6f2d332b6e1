"""The example as a study of a treatment: two groups, two sessions, and a subject who moves."""

from pathlib import Path

import numpy as np

from nipype_reml.io.atomic import Transaction
from nipype_reml.simulate.anatomy import atlas_files
from nipype_reml.simulate.bids import Visit, study_files, tsv_bytes, write_file
from nipype_reml.simulate.example import Brain

N_SUBJECTS = 16
GROUPS = ("placebo", "treated")
SESSIONS = ("baseline", "followup")
TREATMENT_GAIN = 1.0  # added to the gain of the treated group's responses at follow-up
MOVER = 5  # this subject moves throughout the second session
_RESTLESSNESS = 12
_BETWEEN_SUBJECTS = 0.25  # the standard deviation of the gain
_BETWEEN_SESSIONS = 0.05
_SHAPE = (18, 22, 12)


def write_treatment_study(folder: Path, seed: int, n_subjects: int) -> None:
    """Write the study as BIDS, with ``participants.tsv`` and an atlas in ``derivatives/atlas``.

    The subjects alternate between the two groups.
    """
    rng = np.random.default_rng(seed)
    people = []
    visits = []
    for number in range(1, n_subjects + 1):
        label, group = f"{number:02}", GROUPS[number % 2]
        people.append([f"sub-{label}", group, rng.integers(20, 65)])
        before, after = rng.normal(rng.normal(1, _BETWEEN_SUBJECTS), _BETWEEN_SESSIONS, 2)
        after += TREATMENT_GAIN * (group == "treated")
        visits.append(Visit(label, SESSIONS[0], before))
        visits.append(Visit(label, SESSIONS[1], after, _RESTLESSNESS if number == MOVER else 1))

    brain = Brain.of_shape(_SHAPE)
    others = atlas_files(brain)
    others[Path("participants.tsv")] = tsv_bytes(["participant_id", "group", "age"], people)
    with Transaction() as transaction:
        for path, content in study_files(brain, visits, [100], 2.0, 0.0, False, rng):
            write_file(folder / path, content, transaction)
        for path, content in others.items():
            write_file(folder / path, content, transaction)
