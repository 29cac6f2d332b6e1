"""The bucket: coefficients and statistics in 3dREMLfit's order, with FDR curves."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.contrasts import Contrast, Glt, Statistics, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.fdr import Distribution, fdr_curve
from nipype_reml.io.images.attributes import Attributes
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.spool import Spool
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.options import Options

_SUFFIXES = {"effect": "Coef", "se": "SE", "t": "Tstat", "r2": "R^2", "f": "Fstat"}


def _selection(label: str, columns: Sequence[int], design: Design) -> Glt:
    weights = np.zeros((len(columns), design.n_columns))
    weights[np.arange(len(columns)), columns] = 1
    return Glt(label, weights)


def stimulus_glts(design: Design) -> list[Glt]:
    return [_selection(stimulus.name, stimulus.columns, design) for stimulus in design.stimuli]


class _Block:
    """The volumes of one contrast: some for each of its rows, then some for them all."""

    def __init__(self, contrast: Contrast, options: Options, overall: bool = False) -> None:
        self.contrast = contrast
        with_f = overall or options.fout or not (options.tout or options.rout)
        wanted = {"effect": True, "se": options.seout, "t": options.tout}
        self._by_row = [name for name in wanted if wanted[name] and not overall]
        self._joint = ["r2"] * options.rout + ["f"] * with_f

    def describe(self, fit: Fit, dof: float) -> Iterator[tuple[str, Distribution | None]]:
        label, rank = self.contrast.label, self.contrast.numerator_dof
        if self._by_row:
            row_dofs = fit.row_dofs(self.contrast) if len(self.contrast.rows) > 1 else [dof]
            for (row, own), name in product(enumerate(row_dofs), self._by_row):
                null = Distribution("Ttest", (own,)) if name == "t" else None
                yield f"{label}#{row}_{_SUFFIXES[name]}", null
        nulls = {
            "f": Distribution("Ftest", (rank, dof)),
            "r2": Distribution("Beta", (rank / 2, dof / 2)),
        }
        yield from ((f"{label}_{_SUFFIXES[name]}", nulls[name]) for name in self._joint)

    def values(self, found: Statistics) -> Iterator[Floats]:
        for row in zip(*(getattr(found, name) for name in self._by_row), strict=True):
            yield from row
        yield from (getattr(found, name) for name in self._joint)


def _fdr_curves(spool: Spool, nulls: Sequence[Distribution | None], counted: Bools) -> Attributes:
    curves: Attributes = {}
    everywhere = counted.all()
    for index, (values, null) in enumerate(zip(spool.rows(), nulls, strict=True)):
        if (
            null
            and (curve := fdr_curve(values if everywhere else values[counted], null)) is not None
        ):
            curves[f"FDRCURVE_{index:06d}"] = curve.astype(np.float32).tolist()
    return curves


def bucket_maps(
    mapped: MappedFit, glts: Sequence[Glt], options: Options, fdr_voxels: Bools, with_stimuli: bool
) -> Maps:
    """With ``with_stimuli``, the joint test of all stimuli and each one's own come first."""
    fit, design, blocks = mapped.fit, mapped.fit.design, []
    if with_stimuli and design.stimuli:
        overall = prepare(_selection("Full", design.stimulus_columns, design), design, warn=False)
        blocks.append(_Block(overall, options, overall=True))
        glts = [*stimulus_glts(design), *glts]
    blocks += [_Block(prepare(glt, design), options) for glt in glts]
    contrasts = [block.contrast for block in blocks]
    with_dofs = zip(blocks, fit.dofs(contrasts), strict=True)
    described = [pair for block, dof in with_dofs for pair in block.describe(fit, dof)]
    labels, nulls = [label for label, _ in described], [null for _, null in described]
    spool = Spool(len(labels), len(fit))
    for voxels, results in fit.test(contrasts, workers_for(options)):
        pairs = zip(blocks, results, strict=True)
        spool.put(voxels, np.array([row for block, found in pairs for row in block.values(found)]))
    curves = {} if options.nofdr else _fdr_curves(spool, nulls, fdr_voxels)
    return Maps(mapped.space, mapped.voxels, len(labels), spool.rows, labels, nulls, curves)
