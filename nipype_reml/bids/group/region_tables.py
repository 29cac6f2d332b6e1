"""The tables of --atlas at the group level."""

from collections.abc import Iterator, Mapping
from typing import Any

from nipype_reml.bids.group.plan import GroupFitPlan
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

_OF_ESTIMATES = {"participant_id": "Whose estimate it is", "estimate": "The name of its maps"}
_OF_ROWS = {"row": "The row of the first-level F contrast, from 0"}
Rows = list[list[str]]


def _subject_rows(fit: GroupFitPlan, means: RegionMeans) -> Iterator[list[str]]:
    """Yield a header, and a row for each estimate and region, and for each row of an F contrast.

    The rows include the design's columns, so that the table alone is enough for a plot.
    """
    model, n_outcomes = fit.model, fit.design.n_outcomes
    header = [*_OF_ESTIMATES, *MEAN_COLUMNS, *(f"design_{name}" for name in model.columns)]
    yield header + list(_OF_ROWS) if n_outcomes > 1 else header
    for row, (subject, result) in enumerate(zip(model.subjects, model.inputs, strict=True)):
        design = [cell_text(float(values[row])) for values in model.columns.values()]
        for outcome in range(n_outcomes):
            ending = [*design, str(outcome)] if n_outcomes > 1 else design
            own = means.means[row, :, outcome], means.counts[row, :, outcome]
            for cells in mean_rows(means.names, *own):
                yield [subject, result.key, *cells, *ending]


def _source(fit: GroupFitPlan) -> dict[str, Any]:
    assert fit.atlas
    return {"Atlas": fit.atlas.name, "Settings": fit.settings}


def _write_means(derivatives: Derivatives, fit: GroupFitPlan, means: RegionMeans) -> None:
    model = fit.model
    name = min(model.labels) if len(model.labels) == 1 else next(iter(fit.contrasts))
    entities = model.entities | {"contrast": name, "desc": "subjects"}
    columns = _OF_ESTIMATES | MEAN_COLUMNS | (_OF_ROWS if fit.design.n_outcomes > 1 else {})
    rows = list(_subject_rows(fit, means))
    derivatives.table(entities, "regions", rows, described(columns) | _source(fit))


def write_regions(
    derivatives: Derivatives, family: Mapping[GroupFitPlan, RegionMeans]
) -> dict[GroupFitPlan, dict[str, Rows]]:
    """Write the subjects' regional means, and a table of tests for each contrast.

    The ``family`` is one model, in one or both hemispheres, whose regions share an FDR. Returns
    each fit's tables of tests, by the contrasts' labels.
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
            rows = tables.setdefault(fit, {})[label] = tests.table(q)
            sidecar = described({column: TEST_COLUMNS[column] for column in rows[0]}) | _source(fit)
            derivatives.table(fit.model.entities | {"contrast": label}, "regions", rows, sidecar)
    return tables
