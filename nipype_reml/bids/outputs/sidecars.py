"""The fields by which a subject's maps tell a reader, and the group level, what they are."""

from collections.abc import Sequence
from typing import Any

from nipype_reml.bids.outputs.provenance import (
    Settings,
    checksum,
    exclusion_rules,
    input_settings,
)
from nipype_reml.bids.plan.records import Combination, PlannedContrast, PlannedFit, SubjectPlan
from nipype_reml.options.study import Analysis


def model_fields(
    model: PlannedFit | Combination,
    fits: Sequence[PlannedFit],
    plan: SubjectPlan,
    settings: Settings,
) -> dict[str, Any]:
    """What every sidecar of a model has. Its maps derive from ``fits``."""
    fields: dict[str, Any] = {
        "Sources": list(dict.fromkeys(source for fit in fits for source in fit.sources)),
        "Designs": [fit.design.fingerprint for fit in fits],
    }
    entities = model.group.entities.items()
    if excluded := [run for run in plan.excluded if entities <= run.entities.items()]:
        fields["ExcludedRuns"] = {run.uri: plan.excluded[run].reason for run in excluded}
    runs = [run for fit in fits for run in fit.runs]
    return fields | {"Settings": settings | input_settings(runs)}


def _run_records(fits: Sequence[PlannedFit]) -> list[dict[str, Any]]:
    records = {}
    for fit in fits:
        for run, motion, events in zip(fit.runs, fit.motions, fit.events, strict=True):
            record = records[run] = {"Source": run.uri, **motion.to_json()}
            if events:
                record |= {"Events": run.layout.uri(events), "EventsChecksum": checksum(events)}
    return list(records.values())


def contrast_fields(
    result: PlannedContrast,
    model: PlannedFit | Combination,
    analysis: Analysis,
    dataset_nodes: Sequence[str],
) -> dict[str, Any]:
    """What only the sidecars of a contrast have."""
    name, rows, test = result.contrast
    fields: dict[str, Any] = {"Contrast": name, "Weights": rows, "Test": test}
    if isinstance(model, Combination):
        fields["FirstLevelWeights"] = {own.name: own.rows for own in result.first_level}
    elif inflation := model.inflations[name]:
        fields["VarianceInflation"] = round(inflation.factor, 2)
    if result.bin_width:
        fields["BinWidth"] = result.bin_width
    if analysis.model:
        fields["Node"] = model.node.name
        fields["InputNodes"] = [edge.source for edge in model.node.edges]
        fields["DatasetNodes"] = list(dataset_nodes)
    fields["Runs"] = _run_records(result.fits)
    if rules := exclusion_rules(analysis):
        fields["ExclusionRules"] = rules
    return fields
