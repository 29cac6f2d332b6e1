"""The record of each run that the participant level has excluded, for the group level to read.

A subject with no other run has no sidecar that could say so, and may still have older maps. Each
run has a file of its own, so that jobs for different subjects can run at once.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.exclusions import Exclusion, Motion
from nipype_reml.bids.inputs.names import stem_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.outputs.derivatives import EXCLUDED_FOLDER, json_bytes
from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.text.decoding import read_json


def _name(run: Run) -> str:
    return f"{stem_of(run.entities)}_exclusion.json"


def record_exclusions(
    out_dir: Path, excluded: Mapping[Run, Exclusion], fitted: Iterable[Run]
) -> None:
    """Write the records of the ``excluded`` runs, and remove those of runs that are now fitted."""
    folder = out_dir / EXCLUDED_FOLDER
    if excluded:
        folder.mkdir(exist_ok=True)
    with Transaction() as transaction:
        for run, exclusion in excluded.items():
            fields: dict[str, Any] = {"Source": run.uri, "Reason": exclusion.reason}
            fields["Rule"] = {exclusion.rule: exclusion.limit}
            if exclusion.motion:
                fields |= exclusion.motion.to_json()
            transaction.write(folder / _name(run), json_bytes(fields))
        obsolete = set(map(_name, fitted)) - set(map(_name, excluded))
        for name in obsolete:
            transaction.remove(folder / name)


def read_exclusions(out_dir: Path, layout: StudyLayout) -> dict[Run, Exclusion]:
    """The runs that the participant level excluded, when it last saw them."""
    excluded = {}
    for path in sorted((out_dir / EXCLUDED_FOLDER).glob("sub-*_exclusion.json")):
        fields = read_json(path)
        try:
            ((rule, limit),) = fields["Rule"].items()
            motion = Motion.from_json(fields) if "Volumes" in fields else None
            run = layout.run_at(fields["Source"])
            excluded[run] = Exclusion(fields["Reason"], rule, limit, motion)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path}: it is not a valid record of an excluded run") from None
    return excluded
