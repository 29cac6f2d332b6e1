"""GLTStats: the bucket, from a fit. It never reads the BOLD data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import about, listed, log
from nipype_reml.io.images.attributes import require_label
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit, read_fit, read_glts
from nipype_reml.io.text.gltsym import read_glt
from nipype_reml.io.text.vest import read_f_tests, read_t_contrasts
from nipype_reml.options.fit import CONTRAST_OPTIONS, RESOURCES, Options, options_for
from nipype_reml.stages.data.memory import saved_record_bytes, workers_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, file_input, output_folder
from nipype_reml.stages.products.bucket import bucket_maps
from nipype_reml.stages.products.stimulus_series import STIMULUS_FLAGS, stimulus_maps

BUCKET_OPTIONS = ("fout", "tout", "rout", "seout", "nofdr", "statmask")
_OPTIONS = (*CONTRAST_OPTIONS, *BUCKET_OPTIONS, *STIMULUS_FLAGS, "tr_times", *RESOURCES)
_LEAST_FDR_VOXELS = 100


def symbolic_glts(options: Options, design: Design, earlier: Sequence[Glt]) -> list[Glt]:
    """Read the GLTs of -tcon, -fcon and -gltsym.

    ``earlier`` are the GLTs that come before them in a bucket. A label that is used twice
    draws a warning.
    """
    glts = []
    if options.tcon:
        glts = read_t_contrasts(options.tcon, design.matrix.shape[1] - design.n_added)
        with about(options.tcon):
            for glt in glts:
                require_label(glt.label)
    if options.fcon:
        glts += read_f_tests(options.fcon, glts)
    n_weights = 0
    for expression, label in options.glts:
        require_label(label)
        glt = read_glt(expression, label, design)
        n_weights += glt.weights.size
        limits.require_within(n_weights, limits.GLT_CELLS, "GLT weights")
        glts.append(glt)
    label_counts = Counter(stimulus.name for stimulus in design.stimuli)
    label_counts.update(glt.label for glt in (*earlier, *glts))
    repeated = [label for label, count in label_counts.items() if count > 1]
    if repeated:
        log.warning(
            "more than one test is labelled %s, so their volumes must be selected by number, "
            "not by label",
            listed(repeated),
        )
    return glts


def read_statmask(options: Options, space: Space, reference: str) -> Bools | None:
    """Read the mask of -STATmask, with one value for each voxel of ``space``.

    Returns None if there is no such mask, or if it is too small for an FDR curve. ``reference``
    names the file that ``space`` comes from, for messages.
    """
    if not options.statmask:
        return None
    # Imported here, so that a contrast from a saved fit loads none of the image readers.
    from nipype_reml.io.masks import read_mask

    mask = read_mask(options.statmask, space, reference, "-STATmask")
    n_voxels = int(mask.sum())
    if n_voxels < _LEAST_FDR_VOXELS:
        log.warning(
            "-STATmask %s has no effect, because its %d voxels are too few for FDR",
            options.statmask,
            n_voxels,
        )
        return None
    return mask


def fdr_voxels(mapped: MappedFit, statmask: Bools | None) -> Bools:
    """For each fitted voxel, whether the FDR curves count it."""
    if statmask is None:
        return mapped.fdr_voxels
    return statmask[mapped.voxels]


def glt_stats(
    fit: PathLike, matrix_glts: PathLike | None = None, *, out_dir: PathLike = ".", **keywords: Any
) -> Written:
    """Test the stimuli and the GLTs. ``matrix_glts`` replace those saved with the fit."""
    options = options_for(STAGE.name, _OPTIONS, keywords)
    with output_folder(out_dir) as folder:
        mapped = read_fit(str(fit), saved_record_bytes(options))
        for warning in mapped.timing_warnings():
            log.warning("%s", warning)
        design = mapped.fit.design
        earlier_glts = mapped.glts
        if matrix_glts:
            earlier_glts, command = read_glts(str(matrix_glts), design, fit)
            mapped = replace(mapped, space=mapped.space.with_matrix_source(command))
        added_glts = symbolic_glts(options, design, earlier_glts)
        all_glts = [*earlier_glts, *added_glts]
        statmask = read_statmask(options, mapped.space, str(fit))
        in_fdr = fdr_voxels(mapped, statmask)
        if design.stimuli or all_glts:
            folder.maps("bucket", bucket_maps(mapped, all_glts, options, in_fdr, with_stimuli=True))
        if added_glts:
            folder.maps("glt", bucket_maps(mapped, added_glts, options, in_fdr, with_stimuli=False))
        if options.tr_times and not options.given(["iresp", "sresp"]):
            log.warning("tr_times has no effect without iresp or sresp")
        for product, stimulus in options.given(STIMULUS_FLAGS).items():
            workers = workers_for(options)
            maps = stimulus_maps(mapped, product, str(stimulus), options.tr_times, workers)
            folder.maps(product, maps)
    return folder.written


_DESCRIPTION = """
Test the conditions and the contrasts on a finished fit.

AFNI calls these stimuli and general linear tests (GLTs). For each matrix of weights ``C``, this
stage computes the estimates ``C beta``, a t statistic for each row, and F and R² for all rows
together. They are written as a bucket: one image with a volume for each, in AFNI's order and with
its labels and FDR curves. The BOLD data are not read.

``lss``, ``iresp`` and ``sresp`` each name a condition, whose single-trial estimates or response
curve are then written. See docs/trials.md.
"""

_EXAMPLE = """
>>> import nibabel
>>> from nipype_reml.{package} import DesignLoad, GLSQFit, GLTStats
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> design = run(DesignLoad(matrix=files["matrix"])).design
>>> gls = GLSQFit(design=design, bold=files["bold"], mask=files["mask"], ab=(0.5, -0.1))
>>> fit = run(gls).fit
>>> stats = GLTStats(fit=fit, glts=[("SYM: face -house", "difference")], tout=True)
>>> nibabel.load(run(stats).glt).shape[-1]  # the estimate and its t
2
"""

STAGE = Stage(
    "GLTStats",
    glt_stats,
    _OPTIONS,
    outputs={
        "bucket": ("The statistics of every condition and contrast, if there are any."),
        "glt": ("The statistics of only the contrasts in `glts`, `tcon` and `fcon`."),
        "lss": ("The estimate of each trial, if the input `lss` is set."),
        "iresp": ("The estimated response over time, if the input `iresp` is set."),
        "sresp": ("The standard error of that response, if the input `sresp` is set."),
    },
    own_inputs=[
        file_input("fit", "The saved fit: the output `fit` of `GLSQFit`."),
        file_input(
            "matrix_glts",
            "The contrasts of the matrix file: the output `matrix_glts` of `DesignLoad`.",
        ),
    ],
    required=("fit",),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
