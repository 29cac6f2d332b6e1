"""The group results that are already in the folder: those that are replaced, and the stale ones."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import GroupModel
from nipype_reml.bids.inputs.names import Entities, FileName
from nipype_reml.bids.outputs.provenance import differing_keys, digest, sidecar_at
from nipype_reml.bids.plan.records import runs_of
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import listed

# What a change in each digest means. New subjects also change the tables, so they come first.
_DIGEST_MEANINGS = {
    "Subjects": "another set of subjects",
    "Tables": "another table of the subjects",
}


def _has_same_values(recorded: Any, values: Floats) -> bool:
    """Whether a recorded column has these values, in whatever order the subjects were given."""
    with suppress(TypeError, ValueError):
        return np.allclose(np.sort(recorded), np.sort(values))
    return False


def _has_same_design(recorded: Any, model: GroupModel) -> bool:
    if not isinstance(recorded, dict) or list(recorded) != list(model.columns):
        return False
    return all(_has_same_values(recorded[name], values) for name, values in model.columns.items())


def _what_differs(fit: GroupFitPlan, label: str, sidecar: Mapping[str, Any]) -> Iterator[str]:
    """How a contrast's earlier results differ from those that are planned, in words."""
    model = fit.model
    keys = []
    if isinstance(sidecar.get("Settings"), dict):
        keys = differing_keys(sidecar["Settings"], fit.settings)
    if "Mask" in keys:
        yield "another mask"
    earlier_subjects = sorted(map(str, sidecar.get("Subjects", ())))
    if earlier_subjects != sorted(model.subjects):
        yield "other subjects"
    elif not _has_same_design(sidecar.get("DesignMatrix"), model):
        yield "another design"
    if sidecar.get("Weights") != model.contrasts[label].rows:
        yield "another design"
    other_keys = [key for key in keys if key != "Mask"]
    if other_keys:
        yield f"other settings ({listed(other_keys)})"


def replacement_warnings(plan: GroupPlan) -> Iterator[str]:
    """Warn of the results of another mask, design or sample that the plan would replace."""
    folder = plan.cohort.analysis.out_dir / plan.folder
    replaced: dict[str, list[str]] = {}  # by what differs
    for fit in plan.fits:
        for label in fit.contrasts:
            stem = fit.model.stem(label)
            sidecar = sidecar_at(folder / f"{stem}_stat-nSubjects_statmap.json")
            if not sidecar:
                continue
            differences = dict.fromkeys(_what_differs(fit, label, sidecar))
            if differences:
                replaced.setdefault(" and ".join(differences), []).append(stem)
    advice = "another --name" if plan.options.name else "--name LABEL"
    for difference, stems in replaced.items():
        yield (
            f"this replaces the results of {difference} in {folder}: {listed(stems, 4)}. "
            f"To keep both, give {advice}"
        )


def _task_and_session(entities: Entities) -> tuple[str | None, str | None]:
    return entities.get("task"), entities.get("ses")


class StudyRecord:
    """Digests of the subjects and their tables, which show whether older maps are stale.

    Each task and session has its own digests, since a command may choose only some of them.
    """

    def __init__(self, plan: GroupPlan) -> None:
        self._cohort = plan.cohort
        self._digests: dict[object, dict[str, str]] = {}

    def _compute_digests(self, task: str | None, session: str | None) -> dict[str, str]:
        subjects = set()
        cells = set()
        used_columns = sorted(self._cohort.layout.listings.used)
        for run in runs_of(self._cohort.all_maps()):
            if task not in (None, run.task) or session not in (None, run.entities.get("ses")):
                continue
            subject = run.entities["sub"]
            subjects.add(subject)
            for name in used_columns:
                for cell in run.entries(name):
                    cells.add(repr((subject, name, cell.value, sorted(cell.levels))))
        return {"Subjects": digest(sorted(subjects)), "Tables": digest(sorted(cells))}

    def digests(self, entities: Entities) -> dict[str, str]:
        """The digests for the sidecar of a map with these entities. Unused columns do not count."""
        key = _task_and_session(entities)
        if key not in self._digests:
            self._digests[key] = self._compute_digests(*key)
        return self._digests[key]

    def changes(self, name: FileName, sidecar: Mapping[str, Any]) -> set[str]:
        """What has changed in the study since the map with this sidecar was made, in words."""
        current = self._digests.get(_task_and_session(name.entities))
        earlier = sidecar.get("Study")
        if current is None:
            return set()
        if not isinstance(earlier, dict):
            return {"no record of their subjects' table"}
        for key, meaning in _DIGEST_MEANINGS.items():
            if earlier.get(key) != current[key]:
                return {meaning}
        return set()
