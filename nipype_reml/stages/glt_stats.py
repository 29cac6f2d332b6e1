"""GLTStats: the bucket, from a fit. It never reads the BOLD data."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import listed, log
from nipype_reml.io.images.attributes import require_label
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit, read_fit, read_glts
from nipype_reml.io.text.gltsym import read_glt
from nipype_reml.stages.data.memory import saved_record_bytes
from nipype_reml.stages.definition.options import RESOURCES, Options, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.products.bucket import bucket_maps

BUCKET_OPTIONS = ("fout", "tout", "rout", "seout", "nofdr", "statmask")
_OPTIONS = ("glts", *BUCKET_OPTIONS, *RESOURCES)
_LEAST_FDR_VOXELS = 100


def symbolic_glts(options: Options, design: Design, earlier: Sequence[Glt]) -> list[Glt]:
    """The GLTs of ``options``, which will follow the ``earlier`` ones in a bucket."""
    glts, cells = [], 0
    for expression, label in options.glts:
        require_label(label)
        glts.append(read_glt(expression, label, design))
        limits.require_within(
            cells := cells + glts[-1].weights.size, limits.GLT_CELLS, "GLT weights"
        )
    names = Counter([*(s.name for s in design.stimuli), *(g.label for g in (*earlier, *glts))])
    if repeated := [name for name, count in names.items() if count > 1]:
        log.warning(
            "more than one test is labelled %s: select those volumes by number", listed(repeated)
        )
    return glts


def read_statmask(options: Options, space: Space, reference: str) -> Bools | None:
    if not options.statmask:
        return None
    from nipype_reml.io.images.reading import read_mask

    mask = read_mask(options.statmask, space, reference, "-STATmask")
    if (count := int(mask.sum())) >= _LEAST_FDR_VOXELS:
        return mask
    log.warning("-STATmask %s is not used: %d voxels are too few for FDR", options.statmask, count)
    return None


def fdr_voxels(mapped: MappedFit, statmask: Bools | None) -> Bools:
    return mapped.fdr_voxels if statmask is None else statmask[mapped.voxels]


def glt_stats(
    fit: PathLike, matrix_glts: PathLike | None = None, *, out_dir: PathLike = ".", **given: Any
) -> Written:
    """Test the stimuli and the GLTs. ``matrix_glts`` replace those saved with the fit."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        mapped = read_fit(str(fit), saved_record_bytes(options))
        design = mapped.fit.design
        earlier = read_glts(str(matrix_glts), design, fit) if matrix_glts else mapped.glts
        added = symbolic_glts(options, design, earlier)
        counted = fdr_voxels(mapped, read_statmask(options, mapped.space, str(fit)))
        if design.stimuli or earlier or added:
            folder.maps("bucket", bucket_maps(mapped, [*earlier, *added], options, counted, True))
        if added:
            folder.maps("glt", bucket_maps(mapped, added, options, counted, False))
    return folder.written


STAGE = Stage(
    "GLTStats",
    glt_stats,
    _OPTIONS,
    outputs={"bucket": "every test, if there is any", "glt": "the tests of `glts` alone"},
    files={"fit": "the fit, from GLSQFit", "matrix_glts": "the matrix's GLTs, from DesignLoad"},
    required=("fit",),
)
