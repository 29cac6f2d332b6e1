"""The files that pass between stages: design, GLTs, grid and fit. docs/formats.md lays them out."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus, StimulusResponse
from nipype_reml.engine.glm.fitted import Fit, whiteness_advice
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.glm.timing import OnsetTiming, ShiftOption
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.findings import NoiseFindings
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.registry import model_named
from nipype_reml.errors import InputError
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.container import Archive, read_archive, write_archive

_Members = tuple[dict[str, Any], dict[str, Any]]  # the JSON values and the arrays of a container


def _design_members(design: Design) -> _Members:
    timeline = design.timeline
    meta = {
        "design": design.fingerprint,
        "n_volumes": timeline.n_volumes,
        "labels": design.labels,
        "stimuli": design.stimuli,
        "tr": design.tr,
        "n_added": design.n_added,
        "responses": design.responses,
    }
    arrays = {"matrix": design.matrix, "kept": timeline.kept, "run_starts": timeline.run_starts}
    if design.slice_columns is not None:
        arrays["slice_columns"] = design.slice_columns
    return meta, arrays


def _design_in(archive: Archive) -> Design:
    meta = archive.meta
    timeline = Timeline(meta["n_volumes"], archive.array("kept"), archive.array("run_starts"))
    return Design(
        archive.array("matrix"),
        timeline,
        tuple(meta["labels"]),
        tuple(Stimulus(*stimulus) for stimulus in meta["stimuli"]),
        meta["tr"],
        meta["n_added"],
        archive.array("slice_columns") if "slice_columns" in archive else None,
        tuple(StimulusResponse(*response) for response in meta.get("responses", ())),
    )


def write_design(file: BinaryIO, design: Design, spm: Mapping[str, Any] | None = None) -> None:
    """Store a design. ``spm`` holds the further settings that our ``SPM.mat`` carries."""
    meta, arrays = _design_members(design)
    if spm:
        meta["spm"] = spm
    write_archive(file, "design", meta, arrays)


def read_design(path: str | Path) -> Design:
    with read_archive(path, "design") as archive:
        return _design_in(archive)


def read_spm_design(path: str | Path) -> tuple[Design, dict[str, Any], bool]:
    """Read our ``SPM.mat``: the design, its ``spm`` settings, and whether it holds a fit too."""
    with read_archive(path, "design", "fit") as archive:
        if "spm" not in archive.meta:
            raise InputError("it was not written by Level1Design")
        return _design_in(archive), archive.meta["spm"], "records" in archive


def _glt_members(glts: Sequence[Glt]) -> _Members:
    arrays = {f"glt_{index}": glt.weights for index, glt in enumerate(glts)}
    return {"glts": [glt.label for glt in glts]}, arrays


def _glts_in(archive: Archive) -> list[Glt]:
    labels = archive.meta["glts"]
    return [Glt(label, archive.array(f"glt_{index}")) for index, label in enumerate(labels)]


def write_glts(file: BinaryIO, glts: Sequence[Glt], design: Design, command: str = "") -> None:
    """Store the GLTs of a matrix file, with its fingerprint and the ``command`` that made it."""
    meta, arrays = _glt_members(glts)
    meta["command"] = command
    write_archive(file, "GLTs", {"design": design.matrix_fingerprint} | meta, arrays)


def require_same_design(fingerprint: str, expected: str, other: object) -> None:
    """Refuse a fingerprint that is not the ``expected`` one, which came from the file ``other``."""
    if fingerprint != expected:
        raise InputError(f"it belongs to another design ({fingerprint}) than {other} ({expected})")


def read_glts(path: str | Path, design: Design, owner: object) -> tuple[list[Glt], str]:
    """Read the GLTs that were stored for ``design``, and the command that made their matrix.

    ``owner`` is the file that ``design`` came from, for messages.
    """
    with read_archive(path, "GLTs") as archive:
        require_same_design(archive.meta["design"], design.matrix_fingerprint, owner)
        return _glts_in(archive), archive.meta.get("command", "")


def write_grid(
    file: BinaryIO, settings: dict[str, Any], grid: Grid, factors: dict[int, Floats], design: Design
) -> None:
    """Store the options of a search, and the banded Cholesky ``factors`` by grid point."""
    meta = {"design": design.fingerprint, "settings": settings, "factors": list(factors)}
    arrays = {"points": grid.points[grid.valid]}
    for point, band in factors.items():
        arrays[f"factor_{point}"] = band
    write_archive(file, "grid", meta, arrays)


def read_grid(
    path: str | Path, design: Design, owner: object
) -> tuple[dict[str, Any], dict[int, Floats]]:
    """Read the options of the search, and the Cholesky factors of its first level.

    The grid must have been made for ``design``. ``owner`` is that design's file, for messages.
    """
    with read_archive(path, "grid") as archive:
        require_same_design(archive.meta["design"], design.fingerprint, owner)
        factors = {point: archive.array(f"factor_{point}") for point in archive.meta["factors"]}
        return archive.meta["settings"], factors


@dataclass(frozen=True)
class MappedFit:
    """A fit, and where its voxels lie.

    Attributes
    ----------
    fit
        The estimates, with one entry for each fitted voxel.
    space
        The geometry of the data.
    voxels
        The flat index in ``space`` of each fitted voxel.
    fdr_voxels
        Marks the fitted voxels that FDR curves count by default.
    grid
        The grid that (a, b) lie on, if any.
    glts
        The tests that are saved with the fit.
    ignored
        Features found in the data, such as filtering, that the noise model does not allow for.
    timing
        The check of the onsets, if it could be made.
    """

    fit: Fit
    space: Space
    voxels: Ints
    fdr_voxels: Bools
    grid: Grid | None = None
    glts: Sequence[Glt] = field(default_factory=list)
    ignored: NoiseFindings = field(default_factory=NoiseFindings)
    timing: OnsetTiming | None = None

    def timing_warnings(self, shift: ShiftOption | None = None) -> list[str]:
        """The warning on the onsets, if any. ``shift`` is how the user asks for other onsets."""
        return list(self.timing.warnings(shift)) if self.timing else []

    def noise_advice(self, auto: str = "-noise auto") -> list[str]:
        """Sentences on why the fit's p-values may be wrong, and what to do.

        ``auto`` is how the user asks for that noise model.
        """
        if self.ignored.lacks_constant:  # the fit has warned of that, which explains the rest
            return []
        whiteness = whiteness_advice(self.fit, auto)
        advice = list(self.ignored.warnings(auto))
        if whiteness:
            advice.append(whiteness)
        return advice

    def advice(self, auto: str = "-noise auto") -> list[str]:
        """The `timing_warnings` and the `noise_advice`."""
        return self.timing_warnings() + self.noise_advice(auto)


def write_fit(file: BinaryIO, mapped: MappedFit, spm: Mapping[str, Any] | None = None) -> None:
    """Store a fit with its design and GLTs: all that later contrasts need."""
    fit = mapped.fit
    fit.keep_roots()
    design_meta, design_arrays = _design_members(fit.design)
    glt_meta, glt_arrays = _glt_members(mapped.glts)
    meta: dict[str, Any] = {
        "noise": {"model": fit.noise.model.name, "settings": fit.noise.model.settings()},
        "grid": asdict(mapped.grid) if mapped.grid else None,
        "n_voxelwise": fit.n_voxelwise,
        "ljung_box_dof": fit.ljung_box_dof,
        "ignored": mapped.ignored.to_json(),
        "space": mapped.space.to_json(),
    }
    if spm:
        meta["spm"] = spm
    if mapped.timing:
        meta["timing"] = asdict(mapped.timing)
    arrays = {
        "voxels": mapped.voxels,
        "fdr_voxels": mapped.fdr_voxels,
        "noise": fit.noise.parameters,
        "records": fit.records,
        "sigma": fit.sigma,
        "criterion": fit.criterion,
        "ljung_box": fit.ljung_box,
    }
    # The cached covariance factors are stored only if they are complete, and fit in one array.
    root_shapes = {root.shape for root in fit.roots.values()}
    if len(fit.roots) == len(fit.batches) and len(root_shapes) == 1:
        arrays["roots"] = np.array([fit.roots[number] for number in range(len(fit.roots))])
    write_archive(file, "fit", design_meta | glt_meta | meta, design_arrays | glt_arrays | arrays)


def slices_of(voxels: Ints, space: Space, design: Design) -> Ints:
    """The slice of each voxel, which picks its matrix where a design has slice-wise columns."""
    return voxels // (space.size // design.n_slices)


def read_fit(path: str | Path, memory: int) -> MappedFit:
    """Read a saved fit. The betas stay on disk if they take more than ``memory`` bytes."""
    with read_archive(path, "fit") as archive:
        meta = archive.meta
        design = _design_in(archive)
        voxels = archive.array("voxels")
        space = Space.from_json(meta["space"])
        noise_model = model_named(meta["noise"]["model"], meta["noise"]["settings"])
        roots = dict(enumerate(archive.array("roots"))) if "roots" in archive else {}
        fit = Fit(
            design,
            Noise(noise_model, archive.array("noise")),
            slices_of(voxels, space, design),
            meta["n_voxelwise"],
            archive.rows("records", memory),
            archive.array("sigma"),
            archive.array("criterion"),
            archive.array("ljung_box"),
            meta["ljung_box_dof"],
            roots,
        )
        grid = Grid(**meta["grid"]) if meta["grid"] else None
        ignored = NoiseFindings.from_json(meta["ignored"]) if "ignored" in meta else NoiseFindings()
        fdr_voxels = archive.array("fdr_voxels")
        timing = OnsetTiming(**meta["timing"]) if "timing" in meta else None
        return MappedFit(fit, space, voxels, fdr_voxels, grid, _glts_in(archive), ignored, timing)
