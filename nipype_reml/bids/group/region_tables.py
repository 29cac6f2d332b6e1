"""The tables of --atlas at the group level."""

from collections.abc import Iterator, Mapping
from typing import Any

from nipype_reml.bids.group.plan import GroupFitPlan
from nipype_reml.bids.group.records import subject_of
from nipype_reml.bids.outputs.derivatives import Derivatives, described
from nipype_reml.io.text.tables import cell_text
from nipype_reml.stages.group.group_contrasts import shared_q_values
from nipype_reml.stages.group.regions import (
    MEAN_COLUMNS,
    TEST_COLUMNS,
    RegionMeans,
    RegionTests,
    mean_rows,
)

_ESTIMATE_COLUMNS = {"participant_id": "Whose estimate it is", "estimate": "The name of its maps"}
_F_ROW_COLUMN = {"row": "The row of the first-level F contrast, from 0"}
Rows = list[list[str]]


def _subject_rows(fit: GroupFitPlan, means: RegionMeans) -> Iterator[list[str]]:
    """Yield a header, and a row for each estimate and region, and for each row of an F contrast.

    The rows include the design's columns, so that the table alone is enough for a plot.
    """
    model = fit.model
    is_of_f_contrast = fit.design.n_outcomes > 1
    header = [*_ESTIMATE_COLUMNS, *MEAN_COLUMNS]
    header += [f"design_{name}" for name in model.columns]
    if is_of_f_contrast:
        header += _F_ROW_COLUMN
    yield header
    for index, estimate in enumerate(model.inputs):
        design_cells = [cell_text(float(values[index])) for values in model.columns.values()]
        for outcome in range(fit.design.n_outcomes):
            effects = means.means[index, :, outcome]
            counts = means.counts[index, :, outcome]
            for mean_cells in mean_rows(means.names, effects, counts):
                row = [subject_of(estimate), estimate.key, *mean_cells, *design_cells]
                if is_of_f_contrast:
                    row.append(str(outcome))
                yield row


def _sidecar(fit: GroupFitPlan, columns: Mapping[str, str]) -> dict[str, Any]:
    """``columns`` has the description of each of the table's columns."""
    assert fit.atlas
    return described(columns) | {"Atlas": fit.atlas.name, "Settings": fit.settings}


def _write_means(derivatives: Derivatives, fit: GroupFitPlan, means: RegionMeans) -> None:
    model = fit.model
    if len(model.labels) == 1:
        (label,) = model.labels
    else:
        label = next(iter(fit.contrasts))
    entities = model.entities | {"contrast": label, "desc": "subjects"}
    columns = _ESTIMATE_COLUMNS | MEAN_COLUMNS
    if fit.design.n_outcomes > 1:
        columns |= _F_ROW_COLUMN
    rows = list(_subject_rows(fit, means))
    derivatives.table(entities, "regions", rows, _sidecar(fit, columns))


def write_regions(
    derivatives: Derivatives, family: Mapping[GroupFitPlan, RegionMeans]
) -> dict[GroupFitPlan, dict[str, Rows]]:
    """Write the subjects' ROI means, and a table of tests for each contrast.

    The ``family`` is one model in one or both hemispheres, and the FDR is controlled over all its
    regions. Returns each fit's tables of tests, by the contrasts' labels.
    """
    by_label: dict[str, dict[GroupFitPlan, RegionTests]] = {}
    for fit, means in family.items():
        _write_means(derivatives, fit, means)
        for label, contrast in fit.contrasts.items():
            if contrast.test != "pass":
                by_label.setdefault(label, {})[fit] = means.tests(contrast)
    tables: dict[GroupFitPlan, dict[str, Rows]] = {}
    for label, by_fit in by_label.items():
        q_values = shared_q_values([tests.p for tests in by_fit.values()])
        for (fit, tests), q in zip(by_fit.items(), q_values, strict=True):
            rows = tests.table(q)
            tables.setdefault(fit, {})[label] = rows
            columns = {column: TEST_COLUMNS[column] for column in rows[0]}
            entities = fit.model.entities | {"contrast": label}
            derivatives.table(entities, "regions", rows, _sidecar(fit, columns))
    return tables
