"""CombineRuns: one subject's separately fitted runs, combined by fixed effects as in the app."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.combine import (
    Estimate,
    FixedEffects,
    first_level_estimates,
    result_of,
    rows_of,
)
from nipype_reml.engine.glm.contrasts import Glt, is_estimable
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about, counted, listed, log
from nipype_reml.io.grids import order_in
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.options.fit import RESOURCES, options_for
from nipype_reml.stages.cache.tracking import file_names, file_state
from nipype_reml.stages.contrast_maps import OUTPUTS, ContrastFiles
from nipype_reml.stages.data.memory import saved_record_bytes, workers_for
from nipype_reml.stages.definition.stage import PathLike, Stage, files_input, output_folder
from nipype_reml.stages.design_load import read_matrix
from nipype_reml.stages.products.contrast_tests import GLT_PREFIX


class _RunEstimate(NamedTuple):
    """One run's estimate of a contrast, and its weights on the stimuli by their columns' names."""

    estimate: Estimate
    rows: list[dict[str, float]]


def on_grid(estimate: Estimate, space: Space, target: Space, reference: str) -> Estimate:
    """An estimate in ``space``, with its voxels numbered as in ``target``, which must match."""
    order = order_in(space, target, reference)
    return estimate if order is None else estimate.reordered(order)


def _glts_of(matrix: str, mapped: MappedFit, fit: str) -> list[Glt]:
    design, glts = read_matrix(matrix)
    if design.matrix_fingerprint != mapped.fit.design.matrix_fingerprint:
        raise InputError(
            f"{matrix} is not the design matrix of {fit}. Give fit_files and matrix_files in "
            "the same order"
        )
    if not glts:
        raise InputError(f"{matrix} has no contrasts. Give the output `matrix` of DesignBuild")
    for glt in glts:
        if not is_estimable(glt.weights, design):
            raise InputError(f"{matrix}: the contrast {glt.label!r} cannot be estimated")
    return glts


def _named_rows(glt: Glt, design: Design) -> list[dict[str, float]]:
    """For each row of a contrast, its nonzero weights on the stimuli, by column name."""
    columns = design.stimulus_columns
    rows = []
    for weights in glt.weights:
        used = [column for column in columns if weights[column]]
        rows.append({design.name_of(column): weights[column] for column in used})
    return rows


def _combined(label: str, runs: Sequence[_RunEstimate], n_fits: int, space: Space) -> Estimate:
    if any(run.rows != runs[0].rows for run in runs):
        raise InputError(
            f"the contrast {label!r} has different weights in different runs, so it cannot be "
            "combined"
        )
    if len(runs) < n_fits:
        log.warning("the contrast %r is in only %d of the %d runs", label, len(runs), n_fits)
    estimates = [run.estimate for run in runs]
    model = FixedEffects(estimates, np.ones((len(runs), 1)), np.ones(space.size, bool))
    if not len(model.voxels):
        raise InputError(f"the runs have no {space.unit} in common")
    return model.contrast(np.ones((1, 1)))


def combine_runs(
    fit_files: Sequence[PathLike],
    matrix_files: Sequence[PathLike],
    *,
    out_dir: PathLike = ".",
    **resources: Any,
) -> dict[str, list[Path]]:
    """Combine each contrast over the runs, and write its maps."""
    options = options_for(STAGE.name, RESOURCES, resources)
    fits = file_names(fit_files, "fit_files")
    matrices = file_names(matrix_files, "matrix_files")
    if not fits or len(fits) != len(matrices):
        raise InputError(
            f"fit_files has {counted(len(fits), 'file')} and matrix_files has {len(matrices)}. "
            "Give one of each for every run"
        )
    states = [file_state(Path(fit)) for fit in fits]
    with output_folder(out_dir) as folder:
        mapped_fits = [read_fit(fit, saved_record_bytes(options) // len(fits)) for fit in fits]
        repeated = [fit for index, fit in enumerate(fits) if states[index] in states[:index]]
        if repeated:
            raise InputError(f"fit_files has the same fit more than once: {listed(repeated)}")
        if len({mapped.fit.design.tr for mapped in mapped_fits}) > 1:
            log.warning(
                "the runs have different TRs. With an FIR model, their time bins then differ too"
            )
        space = mapped_fits[0].space
        by_label: dict[str, list[_RunEstimate]] = {}
        for fit, matrix, mapped in zip(fits, matrices, mapped_fits, strict=True):
            glts = _glts_of(matrix, mapped, fit)
            contrasts = [(glt.weights, len(glt.weights) > 1) for glt in glts]
            tests = first_level_estimates(
                mapped.fit, mapped.voxels, contrasts, workers_for(options)
            )
            for glt, (estimate, _) in zip(glts, tests, strict=True):
                with about(fit):
                    estimate = on_grid(estimate, mapped.space, space, fits[0])
                run = _RunEstimate(estimate, _named_rows(glt, mapped.fit.design))
                by_label.setdefault(glt.label.removeprefix(GLT_PREFIX), []).append(run)

        files = ContrastFiles(folder, space)
        for label, runs in by_label.items():
            estimate = _combined(label, runs, len(fits), space)
            result = result_of(estimate, as_f=len(runs[0].rows) > 1)
            files.add(label, estimate.voxels, result, *rows_of(estimate))
    return files.written


_DESCRIPTION = """
Combine one subject's separately fitted runs by fixed effects, as the BIDS app does.

Each run's estimate is weighted by its inverse variance. The degrees of freedom add up, unless the
runs have very few: see docs/bids-reference.md. A contrast of several rows is weighted by its
inverse covariance, and tested by F. Each output is a list with a file for each contrast. The maps
cover the voxels that were fitted in every run.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import CombineRuns, DesignBuild, DesignLoad, GLSQFit
>>> from nipype_reml.simulate import write_bids
>>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80, 80], shape=(6, 6, 4))
>>> fits, matrices = [], []
>>> for number in "12":
...     bold = sorted(fmriprep.rglob(f"*run-{number}*_bold.nii.gz"))
...     events = sorted(Path("study").rglob(f"*run-{number}_events.tsv"))
...     built = run(DesignBuild(bold=bold, events=events, contrasts=["d=face - house"]))
...     design = run(DesignLoad(matrix=built.matrix)).design
...     fit = run(GLSQFit(design=design, bold=bold, ab=(0.5, -0.1))).fit
...     fits.append(Path(fit).rename(f"fit-{number}.npz"))
...     matrices.append(Path(built.matrix).rename(f"run-{number}.xmat.1D"))
>>> combined = run(CombineRuns(fit_files=fits, matrix_files=matrices))
>>> [Path(name).name for name in combined.stat]
['contrast-d_stat-t_statmap.nii.gz']
"""

STAGE = Stage(
    "CombineRuns",
    combine_runs,
    RESOURCES,
    outputs=OUTPUTS,
    own_inputs=[
        files_input(
            "fit_files",
            "Each run's saved fit: the output `fit` of `GLSQFit` or of a first-level workflow.",
        ),
        files_input(
            "matrix_files",
            "Each run's design matrix with its contrasts, in the same order: the output `matrix` "
            "of `DesignBuild`.",
        ),
    ],
    required=("fit_files", "matrix_files"),
    lists=tuple(OUTPUTS),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
