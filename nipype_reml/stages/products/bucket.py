"""The bucket: coefficients and statistics in 3dREMLfit's order, with FDR curves.

Each contrast gives a block of volumes: Coef, SE and Tstat for each of its rows, then R^2 and Fstat
for the rows together. The header states each statistic's null distribution. For a contrast of
rank q with ν denominator degrees of freedom, these are t(ν), Beta(q/2, ν/2) and F(q, ν). Under
``-noise auto``, each contrast and each row has its own ν.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.collinearity import warn_of_collinearity
from nipype_reml.engine.glm.contrasts import Contrast, Glt, Statistics, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.fdr import fdr_curve
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.io.images.attributes import Attributes
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.spool import Spool
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.memory import workers_for

# The end of a volume's label, by the field of `Statistics` that it holds.
_SUFFIXES = {"effect": "Coef", "se": "SE", "t": "Tstat", "r2": "R^2", "f": "Fstat"}


class _VolumeHeader(NamedTuple):
    label: str
    null: Distribution | None  # None for a volume that is not a test statistic


def _glt_of_columns(label: str, columns: Sequence[int], design: Design) -> Glt:
    """The GLT with one row for each of these columns."""
    weights = np.zeros((len(columns), design.n_columns))
    weights[np.arange(len(columns)), columns] = 1
    return Glt(label, weights)


def stimulus_glts(design: Design) -> list[Glt]:
    """For each stimulus, the test that all its betas are zero."""
    return [_glt_of_columns(stimulus.name, stimulus.columns, design) for stimulus in design.stimuli]


class _Block:
    """The volumes of one contrast. The full model's always include F, and none for single rows."""

    def __init__(self, contrast: Contrast, options: Options, full_model: bool = False) -> None:
        self.contrast = contrast
        self._row_statistics: list[str] = []
        if not full_model:
            self._row_statistics.append("effect")
            if options.seout:
                self._row_statistics.append("se")
            if options.tout:
                self._row_statistics.append("t")
        self._joint_statistics: list[str] = []
        if options.rout:
            self._joint_statistics.append("r2")
        f_by_default = not (options.tout or options.rout)
        if full_model or options.fout or f_by_default:
            self._joint_statistics.append("f")

    def headers(self, fit: Fit, dof: float) -> Iterator[_VolumeHeader]:
        """Each volume's label and null distribution. ``dof`` is the joint test's denominator."""
        label = self.contrast.label
        if self._row_statistics:
            row_dofs = fit.row_dofs(self.contrast) if len(self.contrast.rows) > 1 else [dof]
            for row, row_dof in enumerate(row_dofs):
                for name in self._row_statistics:
                    null = Distribution("Ttest", (row_dof,)) if name == "t" else None
                    yield _VolumeHeader(f"{label}#{row}_{_SUFFIXES[name]}", null)
        rank = self.contrast.numerator_dof
        joint_nulls = {
            "f": Distribution("Ftest", (rank, dof)),
            "r2": Distribution("Beta", (rank / 2, dof / 2)),
        }
        for name in self._joint_statistics:
            yield _VolumeHeader(f"{label}_{_SUFFIXES[name]}", joint_nulls[name])

    def volumes(self, statistics: Statistics) -> Iterator[Floats]:
        """Each volume's values in the voxels of ``statistics``, in the order of `headers`."""
        by_row = [getattr(statistics, name) for name in self._row_statistics]
        for volumes_of_row in zip(*by_row, strict=True):
            yield from volumes_of_row
        for name in self._joint_statistics:
            yield getattr(statistics, name)


def _blocks(
    design: Design, glts: Sequence[Glt], options: Options, with_stimuli: bool
) -> list[_Block]:
    blocks = []
    if with_stimuli and design.stimuli:
        all_stimuli = _glt_of_columns("Full", design.stimulus_columns, design)
        blocks.append(_Block(prepare(all_stimuli, design, warn=False), options, full_model=True))
        glts = [*stimulus_glts(design), *glts]
    contrasts = [prepare(glt, design) for glt in glts]
    warn_of_collinearity(design, {contrast.label: contrast.joint for contrast in contrasts})
    return blocks + [_Block(contrast, options) for contrast in contrasts]


def _fdr_curves(
    spool: Spool, nulls: Sequence[Distribution | None], fdr_voxels: Bools, workers: Workers
) -> Attributes:
    """The header attributes that hold the FDR curve of each test statistic."""
    counts_all = fdr_voxels.all()  # then no copy is needed

    def curve_of(volume_and_null: tuple[Floats, Distribution | None]) -> Floats | None:
        volume, null = volume_and_null
        if null is None:
            return None
        return fdr_curve(volume if counts_all else volume[fdr_voxels], null)

    curves: Attributes = {}
    for index, curve in enumerate(workers.map(curve_of, zip(spool.rows(), nulls, strict=True))):
        if curve is not None:
            curves[f"FDRCURVE_{index:06d}"] = curve.astype(np.float32).tolist()
    return curves


def bucket_maps(
    mapped: MappedFit, glts: Sequence[Glt], options: Options, fdr_voxels: Bools, with_stimuli: bool
) -> Maps:
    """Test contrasts on a fit, and lay out the results as a bucket.

    Parameters
    ----------
    mapped : MappedFit
    glts : sequence of Glt
    options : Options
        ``fout``, ``tout``, ``rout`` and ``seout`` choose the volumes. ``nofdr`` omits the curves.
    fdr_voxels : bool array, one value for each fitted voxel
        The voxels that the FDR curves count.
    with_stimuli : bool
        Whether to begin with the joint test of all stimuli, and the test of each one.

    Returns
    -------
    Maps
        The volumes, with their labels, null distributions and FDR curves.
    """
    fit = mapped.fit
    blocks = _blocks(fit.design, glts, options, with_stimuli)
    contrasts = [block.contrast for block in blocks]

    headers: list[_VolumeHeader] = []
    for block, dof in zip(blocks, fit.dofs(contrasts), strict=True):
        headers += block.headers(fit, dof)
    labels = [header.label for header in headers]
    nulls = [header.null for header in headers]

    spool = Spool(len(labels), len(fit))
    for voxels, results in fit.test(contrasts, workers_for(options)):
        volumes: list[Floats] = []
        for block, statistics in zip(blocks, results, strict=True):
            volumes += block.volumes(statistics)
        spool.put(voxels, np.array(volumes))

    # Each thread sorts copies of a whole volume, for which a memory cap has no room.
    workers = workers_for(options) if options.maxmem is None else Workers(1)
    curves = {} if options.nofdr else _fdr_curves(spool, nulls, fdr_voxels, workers)
    return Maps(mapped.space, mapped.voxels, len(labels), spool.rows, labels, nulls, curves)
