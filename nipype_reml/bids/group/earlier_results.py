"""The group results that are already in the folder: those that are replaced, and the stale ones."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.inputs.names import Entities, FileName, stem_of
from nipype_reml.bids.outputs.provenance import differing_keys, digest, sidecar_at
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import listed

_MEANINGS = {"Subjects": "another set of subjects", "Tables": "another table of the subjects"}


def _what_differs(fit: GroupFitPlan, label: str, sidecar: Mapping[str, Any]) -> Iterator[str]:
    """How a contrast's earlier results differ from those that are planned, in words."""
    model = fit.model
    settings = sidecar.get("Settings")
    keys = differing_keys(settings, fit.settings) if isinstance(settings, dict) else []
    if "Mask" in keys:
        yield "another mask"
    design = sidecar.get("DesignMatrix")
    if sorted(map(str, sidecar.get("Subjects", ()))) != sorted(model.subjects):
        yield "other subjects"
    elif (
        not isinstance(design, dict)
        or list(design) != list(model.columns)
        or not all(_is_close(design[name], values) for name, values in model.columns.items())
    ):
        yield "another design"
    if sidecar.get("Weights") != model.contrasts[label].rows:
        yield "another design"
    if others := [key for key in keys if key != "Mask"]:
        yield f"other settings ({listed(others)})"


def _is_close(recorded: Any, values: Floats) -> bool:
    """Whether a recorded column has these values, in whatever order the subjects were given."""
    with suppress(TypeError, ValueError):
        return np.allclose(np.sort(recorded), np.sort(values))
    return False


def replacement_warnings(plan: GroupPlan) -> Iterator[str]:
    """Warn of the results of another mask, design or sample that the plan would replace."""
    folder = plan.cohort.analysis.out_dir / plan.folder
    replaced: dict[str, list[str]] = {}  # by what differs
    for fit in plan.fits:
        for label in fit.contrasts:
            stem = stem_of(fit.model.entities | {"contrast": label})
            if sidecar := sidecar_at(folder / f"{stem}_stat-nSubjects_statmap.json"):
                differences = list(dict.fromkeys(_what_differs(fit, label, sidecar)))
                replaced.setdefault(" and ".join(differences), []).append(stem)
    advice = "another --name" if plan.options.name else "--name LABEL"
    for difference, stems in replaced.items():
        if difference:
            yield (
                f"this replaces the results of {difference} in {folder}: {listed(stems, 4)}. "
                f"To keep both, give {advice}"
            )


def _selection(entities: Entities) -> tuple[str | None, str | None]:
    return entities.get("task"), entities.get("ses")


class StudyRecord:
    """Digests of the subjects and their tables, by which older maps are known to be stale.

    Each task and session has its own, since a command may choose only some of them.
    """

    def __init__(self, plan: GroupPlan) -> None:
        self._cohort = plan.cohort
        self._records: dict[object, dict[str, str]] = {}

    def of(self, entities: Entities) -> dict[str, str]:
        """The digests for the sidecar of a map with these entities. Unused columns do not count."""
        task, session = selection = _selection(entities)
        if selection not in self._records:
            runs = {
                run
                for own in self._cohort.all_maps()
                for run in own.runs
                if task in (None, run.task) and session in (None, run.entities.get("ses"))
            }
            columns = sorted(self._cohort.layout.listings.used)
            cells = {
                repr((run.entities["sub"], name, entry.value, sorted(entry.levels)))
                for run in runs
                for name in columns
                for entry in run.entries(name)
            }
            self._records[selection] = {
                "Subjects": digest(sorted({run.entities["sub"] for run in runs})),
                "Tables": digest(sorted(cells)),
            }
        return self._records[selection]

    def changes(self, name: FileName, sidecar: Mapping[str, Any]) -> set[str]:
        """What has changed in the study since the map with this sidecar was made, in words."""
        now, then = self._records.get(_selection(name.entities)), sidecar.get("Study")
        if now is None:
            return set()
        if not isinstance(then, dict):
            return {"no record of their subjects' table"}
        # A change of subjects changes the tables too, so only the first difference is reported.
        return set([meaning for key, meaning in _MEANINGS.items() if then.get(key) != now[key]][:1])
