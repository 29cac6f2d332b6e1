"""The tables of --atlas at the group level."""

from collections.abc import Iterator

from nipype_reml.bids.group.plan import GroupFitPlan
from nipype_reml.bids.outputs.derivatives import Derivatives, described
from nipype_reml.io.text.tables import cell_text
from nipype_reml.stages.group.regions import MEAN_COLUMNS, TEST_COLUMNS, RegionMeans, mean_rows

_OF_ESTIMATES = {"participant_id": "Whose estimate it is", "estimate": "The name of its maps"}


def _subject_rows(fit: GroupFitPlan, means: RegionMeans) -> Iterator[list[str]]:
    """Yield a header, and a row for each estimate and region.

    The rows include the design's columns, so that the table alone is enough for a plot.
    """
    model = fit.model
    yield [*_OF_ESTIMATES, *MEAN_COLUMNS, *(f"design_{name}" for name in model.columns)]
    for row, (subject, result) in enumerate(zip(model.subjects, model.inputs, strict=True)):
        design = [cell_text(float(values[row])) for values in model.columns.values()]
        for cells in mean_rows(means.atlas, means.means[row], means.counts[row]):
            yield [subject, result.key, *cells, *design]


def write_regions(
    derivatives: Derivatives, fit: GroupFitPlan, means: RegionMeans
) -> dict[str, list[list[str]]]:
    """Write the subjects' regional means, and a table of tests for each contrast.

    Returns the tables of tests, by the contrasts' labels.
    """
    model = fit.model
    assert fit.atlas
    source = {"Atlas": fit.atlas.path.name, "Settings": fit.settings}
    incoming = {result.label for result in model.inputs}
    name = min(incoming) if len(incoming) == 1 else next(iter(fit.contrasts))
    entities = model.entities | {"contrast": name, "desc": "subjects"}
    sidecar = described(_OF_ESTIMATES | MEAN_COLUMNS) | source
    derivatives.table(entities, "regions", list(_subject_rows(fit, means)), sidecar)
    tests = {}
    for label, contrast in fit.contrasts.items():
        if contrast.test != "pass":
            rows = tests[label] = means.tests(contrast)
            sidecar = described({column: TEST_COLUMNS[column] for column in rows[0]}) | source
            derivatives.table(model.entities | {"contrast": label}, "regions", rows, sidecar)
    return tests
