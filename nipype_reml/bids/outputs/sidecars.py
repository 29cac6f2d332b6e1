"""The sidecar fields of a subject's maps, which both users and the group level read."""

from collections.abc import Sequence
from typing import Any

from nipype_reml.bids.outputs.provenance import (
    Settings,
    checksum,
    exclusion_rules,
    input_settings,
)
from nipype_reml.bids.plan.records import (
    Combination,
    PlannedContrast,
    PlannedFit,
    SubjectPlan,
    runs_of,
)
from nipype_reml.options.study import Analysis


def model_fields(
    model: PlannedFit | Combination,
    fits: Sequence[PlannedFit],
    plan: SubjectPlan,
    settings: Settings,
) -> dict[str, Any]:
    """What every sidecar of a model has. Its maps derive from ``fits``."""
    sources = []
    for fit in fits:
        sources += fit.sources
    fields: dict[str, Any] = {
        "Sources": list(dict.fromkeys(sources)),
        "Designs": [fit.design.fingerprint for fit in fits],
    }
    excluded = {}
    for run, exclusion in plan.excluded.items():
        would_be_in_model = model.group.entities.items() <= run.entities.items()
        if would_be_in_model:
            excluded[run.uri] = exclusion.reason
    if excluded:
        fields["ExcludedRuns"] = excluded
    fields["Settings"] = settings | input_settings(runs_of(fits))
    return fields


def _run_records(fits: Sequence[PlannedFit]) -> list[dict[str, Any]]:
    records = {}
    for fit in fits:
        for run, motion, events in zip(fit.runs, fit.motions, fit.events, strict=True):
            record = {"Source": run.uri, **motion.to_json()}
            if events:
                record["Events"] = run.layout.uri(events)
                record["EventsChecksum"] = checksum(events)
            records[run] = record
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
        fields["FirstLevelWeights"] = {first.name: first.rows for first in result.first_level}
    else:
        inflation = model.inflations[name]
        if inflation:
            fields["VarianceInflation"] = round(inflation.factor, 2)
    if result.bin_width:
        fields["BinWidth"] = result.bin_width
    if analysis.model:
        fields["Node"] = model.node.name
        fields["InputNodes"] = [edge.source for edge in model.node.edges]
        fields["DatasetNodes"] = list(dataset_nodes)
    fields["Runs"] = _run_records(result.fits)
    rules = exclusion_rules(analysis)
    if rules:
        fields["ExclusionRules"] = rules
    return fields
