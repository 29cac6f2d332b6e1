"""Outputs with a series for one stimulus: its single trials, and its response over time.

Trials are estimated by least squares separate (Mumford et al. 2012), in `SeparateModels`. The
response at time t is Σₖ βₖ·hₖ(t), over the stimulus's basis functions hₖ.
"""

from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.curves import Curve, response_basis
from nipype_reml.engine.glm.design import Design, Stimulus, StimulusResponse
from nipype_reml.engine.glm.trials import SeparateModels
from nipype_reml.engine.stats.information import LEAST_COVERAGE
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, about, listed, log, suggestion
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.spool import Spool
from nipype_reml.io.stored.fits import MappedFit

STIMULUS_FLAGS = {"lss": "-Rlss", "iresp": "-iresp", "sresp": "-sresp"}  # by product
_ONE_COLUMN_A_TRIAL = "-stim_times_IM"


def _stimulus(design: Design, name: str) -> tuple[Stimulus, StimulusResponse | None]:
    """Find a stimulus by its label or its number from 1, with its response model if recorded."""
    known = {stimulus.name: stimulus for stimulus in reversed(design.stimuli)}
    if [stimulus.name for stimulus in design.stimuli].count(name) > 1:
        raise InputError("more than one stimulus has this label. Give its number instead")
    if name in known:
        found = [response for response in design.responses if response.first == known[name].first]
        return known[name], found[0] if found else None
    if name.isdecimal() and design.responses:
        # 3dDeconvolve counts the baseline's stimuli too, and only these attributes say where.
        for response in design.responses:
            if response.number == int(name):
                return Stimulus(response.name, response.first, response.last), response
        numbers = listed([f"{response.number} ({response.name})" for response in design.responses])
        raise InputError(
            f"no stimulus with a response model has this number. Those that have one are {numbers}"
        )
    if name.isdecimal() and 1 <= int(name) <= len(design.stimuli):
        return design.stimuli[int(name) - 1], None
    raise InputError(f"the design has no such stimulus{suggestion(name, known)}")


def trial_columns(design: Design, name: str) -> tuple[Ints, list[str]]:
    """The columns of a stimulus's trials, and their labels. A pattern takes several stimuli."""
    names = [stimulus.name for stimulus in design.stimuli]
    matches = [label for label in names if fnmatchcase(label, name)] if name not in names else []
    columns: list[int] = []
    labels = []
    for stimulus, response in (_stimulus(design, label) for label in matches or [name]):
        if response and not matches and response.option != _ONE_COLUMN_A_TRIAL:
            raise InputError(
                f"it was made by {response.option}, so its columns are not trials. "
                f"Use {_ONE_COLUMN_A_TRIAL}"
            )
        if response and _n_functions(response.formula) > 1:
            raise InputError(
                f"its response model {response.formula} has several columns for each trial"
            )
        columns += stimulus.columns
        labels += [f"{stimulus.name}#{trial}" for trial in range(len(stimulus.columns))]
    if len(columns) < 2:
        raise InputError("it has only one column, but needs one for each trial")
    return np.array(columns), labels


def _n_functions(formula: str) -> int:
    """The number of basis functions in a response formula.

    Formulas that we cannot evaluate count as one function, except TRIG and EXPR, which count as
    two.
    """
    try:
        return len(response_basis(formula).at(np.zeros(1)))
    except InputError:
        return 1 + formula.startswith(("TRIG", "EXPR"))


def curve_of(design: Design, name: str, step: float | None) -> Curve:
    """The weights (times × design columns) that give a stimulus's response every ``step`` seconds.

    With amplitude modulators, it is the response to the mean event.
    """
    stimulus, response = _stimulus(design, name)
    if response is None:
        raise InputError(
            "the matrix does not record its response model, as 3dDeconvolve does for -stim_times. "
            "If the fit was saved by release 0.1.0, give the -matrix too"
        )
    if response.option == _ONE_COLUMN_A_TRIAL:
        raise InputError(
            f"{_ONE_COLUMN_A_TRIAL} gives each trial a response of its own, "
            "so there is no single response to write"
        )
    if response.is_rescaled:
        raise InputError(
            "-basis_normall may have rescaled its response, "
            "and the matrix does not record by how much"
        )
    if not step or step < 0:
        raise InputError("it needs -TR_times, a number of seconds above 0")
    basis = response_basis(response.formula)
    values = basis.at(basis.times(step)).T
    n_functions = values.shape[1]
    if not n_functions or len(stimulus.columns) % n_functions:
        raise InputError(
            f"its response model {response.formula} does not match its "
            f"{len(stimulus.columns)} columns"
        )
    weights = np.zeros((len(values), design.n_columns))
    weights[:, stimulus.first : stimulus.first + n_functions] = values
    return Curve(basis.start, step, weights)


def trial_maps(
    mapped: MappedFit, blocks: Iterable[tuple[Ints, Floats]], labels: list[str], is_shown: Bools
) -> Maps:
    """A volume for each trial. Unless it ``is_shown``, it is zero and labelled ``_NoData``.

    Each of the ``blocks`` is a pair: indices of fitted voxels, and estimates as trials × voxels.
    """
    spool = Spool(len(labels), len(mapped.fit))
    for voxels, estimates in blocks:
        spool.put(voxels, estimates * is_shown[:, None])
    marked = [
        label + ("" if shown else "_NoData") for label, shown in zip(labels, is_shown, strict=True)
    ]
    space = replace(mapped.space, start=0.0, slice_times=[])
    return Maps(space, mapped.voxels, len(labels), spool.rows, marked, is_series=True)


def curve_maps(mapped: MappedFit, name: str, curve: Curve, workers: Workers) -> dict[str, Maps]:
    """The response and its standard error, as "iresp" and "sresp"."""
    fit = mapped.fit
    contrast = prepare(Glt(name, curve.weights), fit.design, warn=False, keep_rows=True)
    if (contrast.rows != curve.weights).any():
        log.warning(
            "the response to %r depends on columns that are all zero or collinear, "
            "and those contribute zero to it",
            name,
        )
    contrast = replace(contrast, joint=contrast.joint[:0])
    effects, errors = (Spool(len(curve.weights), len(fit)) for _ in range(2))
    for voxels, (statistics,) in fit.test([contrast], workers):
        effects.put(voxels, statistics.effect)
        errors.put(voxels, statistics.se)
    space = replace(mapped.space, tr=curve.step, start=curve.start, slice_times=[])
    return {
        product: Maps(space, mapped.voxels, len(curve.weights), spool.rows, is_series=True)
        for product, spool in (("iresp", effects), ("sresp", errors))
    }


def check_request(design: Design, product: str, name: str, step: float | None) -> None:
    """Refuse an output that the design cannot give. ``step`` is -TR_times, or else the TR."""
    with about(f"{STIMULUS_FLAGS[product]} {name}"):
        if product == "lss":
            trial_columns(design, name)
        else:
            curve_of(design, name, step)


def stimulus_maps(
    mapped: MappedFit, product: str, name: str, tr_times: float | None, workers: Workers
) -> Maps:
    """One of the products in `STIMULUS_FLAGS`, for the stimulus ``name``."""
    design = mapped.fit.design
    step = tr_times or design.tr or mapped.space.tr
    check_request(design, product, name, step)
    if product != "lss":
        return curve_maps(mapped, name, curve_of(design, name, step), workers)[product]
    columns, labels = trial_columns(design, name)
    models = SeparateModels(design, columns, np.zeros(len(columns), int))
    # The matrix does not record a complete trial's sum of squares, so the median stands for it.
    energies = (design.matrix[:, columns] ** 2).sum(axis=0)
    has_data = models.is_estimable & (energies >= LEAST_COVERAGE * np.median(energies))
    if not has_data.all():
        lost = [labels[trial] for trial in np.flatnonzero(~has_data)]
        log.warning(
            "-Rlss: these trials have no data, and their volumes are zero: %s", listed(lost, 50)
        )
    return trial_maps(mapped, models.estimates(mapped.fit), labels, has_data)
