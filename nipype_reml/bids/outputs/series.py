"""A fit's outputs that have several volumes: response curves, and single trials."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.bids.outputs.derivatives import Derivatives
from nipype_reml.bids.plan.records import PlannedFit
from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.engine.glm.trials import SeparateModels
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import listed, log
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.labels import safe_labels
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.report.content import MeanResponse
from nipype_reml.stages.products.stimulus_series import curve_maps, trial_maps

_STRONGEST_VOXELS = 20
_VOXELS_AT_ONCE = 1024
_METHODS = {
    "lsa": (
        "Single trials were estimated by least squares all (LSA), in a further fit with one "
        "regressor for each trial."
    ),
    "lss": (
        "Single trials were estimated by least squares separate (LSS): each trial had its own "
        "model, with one regressor for the other trials of each condition. The noise parameters "
        "came from a fit with one regressor for each trial."
    ),
}


def write_curves(
    derivatives: Derivatives, fit: PlannedFit, mapped: MappedFit, fields: Mapping[str, Any]
) -> list[MeanResponse]:
    """Write each condition's response and its standard error. Returns what the report draws."""
    responses = []
    for name, label in safe_labels(fit.curves).items():
        curve = fit.curves[name]
        maps = curve_maps(mapped, name, curve, Workers(1))
        sidecar = {"Condition": name, "Times": curve.times.round(6).tolist(), **fields}
        for suffix, image in maps.items():
            derivatives.image(fit.group.name_parts | {"condition": label}, suffix, image, sidecar)
        responses.append(_mean_response(name, curve, maps))
    return responses


def _mean_over(voxels: Ints, maps: Maps) -> Floats:
    return np.array([volume[voxels].mean() for volume in maps.volumes()])


def _mean_response(name: str, curve: Curve, maps: Mapping[str, Maps]) -> MeanResponse:
    """The mean response of the voxels with the largest sum of t² over time."""
    response, standard_error = maps["iresp"], maps["sresp"]
    sum_of_t2 = np.zeros(len(response.voxels))
    for values, errors in zip(response.volumes(), standard_error.volumes(), strict=True):
        sum_of_t2 += (values / np.where(errors > 0, errors, np.inf)) ** 2
    strongest = np.argsort(-sum_of_t2, kind="stable")[:_STRONGEST_VOXELS]
    mean = _mean_over(strongest, response)
    mean_error = _mean_over(strongest, standard_error)
    return MeanResponse(name, curve.times, mean, mean_error, len(strongest))


def write_trials(
    derivatives: Derivatives,
    planned: PlannedFit,
    fit_file: Path,
    method: str,
    fields: Mapping[str, Any],
    notes: list[str],
) -> str:
    """Write the single-trial estimates and their table. Returns the methods' sentence on them."""
    assert planned.trials
    header, rows = planned.trials.header, planned.trials.rows
    mapped = read_fit(fit_file, memory=0)
    fit = mapped.fit
    columns = np.arange(len(rows))
    conditions = [row[header.index("condition")] for row in rows]
    if method == "lss":
        _, condition_of_trial = np.unique(conditions, return_inverse=True)
        models = SeparateModels(fit.design, columns, condition_of_trial)
        is_estimable = models.is_estimable
        blocks = models.estimates(fit)
    else:
        each_trial = Glt("trials", np.eye(len(rows), fit.design.n_columns))
        prepared = prepare(each_trial, fit.design, warn=False, keep_rows=True)
        is_estimable = prepared.rows.any(axis=1)
        all_voxels = chunks(np.arange(len(fit)), _VOXELS_AT_ONCE)
        blocks = ((voxels, fit.records[voxels][:, columns].T) for voxels in all_voxels)
    has_data = is_estimable & planned.trials.has_data
    if not has_data.all():
        lost = listed(np.flatnonzero(~has_data).tolist(), 30)
        note = f"these trials (counted from 0) cannot be estimated, so their maps are zero: {lost}"
        notes.append(note)
        log.warning("%s: %s", planned.group.stem, note)

    entities = planned.group.name_parts | {"desc": method}
    maps = trial_maps(mapped, blocks, [f"trial#{k}" for k in columns], has_data)
    sidecar = {**fields, "Method": method, "Designs": [fit.design.fingerprint]}
    for name in ("NoiseFindings", "OnsetTiming"):  # they describe the main fit, not this one
        sidecar.pop(name, None)
    derivatives.image(entities, "trials", maps, sidecar)
    table = [[*header, "has_data"]]
    for row, is_estimated in zip(rows, has_data, strict=True):
        table.append([*row, str(int(is_estimated))])
    derivatives.table(entities, "trials", table)
    return _METHODS[method]
