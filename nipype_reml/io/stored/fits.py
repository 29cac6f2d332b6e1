"""The files that pass between stages: design, GLTs, grid and fit. docs/formats.md lays them out."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.registry import model_named
from nipype_reml.errors import InputError
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.container import Archive, read_archive, write_archive

Parts = tuple[dict[str, Any], dict[str, Any]]  # JSON values, and arrays
_PER_VOXEL = ("sigma", "criterion", "ljung_box")


def _design_parts(design: Design) -> Parts:
    timeline = design.timeline
    meta = {
        "design": design.fingerprint,
        "n_volumes": timeline.n_volumes,
        "labels": design.labels,
        "stimuli": design.stimuli,
        "tr": design.tr,
        "n_added": design.n_added,
    }
    arrays = {"matrix": design.matrix, "kept": timeline.kept, "run_starts": timeline.run_starts}
    if design.slice_columns is not None:
        arrays["slice_columns"] = design.slice_columns
    return meta, arrays


def _design_in(archive: Archive) -> Design:
    meta = archive.meta
    return Design(
        archive.array("matrix"),
        Timeline(meta["n_volumes"], archive.array("kept"), archive.array("run_starts")),
        tuple(meta["labels"]),
        tuple(Stimulus(*stimulus) for stimulus in meta["stimuli"]),
        meta["tr"],
        meta["n_added"],
        archive.array("slice_columns") if "slice_columns" in archive else None,
    )


def write_design(file: BinaryIO, design: Design) -> None:
    write_archive(file, "design", *_design_parts(design))


def read_design(path: str | Path) -> Design:
    with read_archive(path, "design") as archive:
        return _design_in(archive)


def _glt_parts(glts: Sequence[Glt]) -> Parts:
    arrays = {f"glt_{index}": glt.weights for index, glt in enumerate(glts)}
    return {"glts": [glt.label for glt in glts]}, arrays


def _glts_in(archive: Archive) -> list[Glt]:
    labels = archive.meta["glts"]
    return [Glt(label, archive.array(f"glt_{index}")) for index, label in enumerate(labels)]


def write_glts(file: BinaryIO, glts: Sequence[Glt], design: Design) -> None:
    meta, arrays = _glt_parts(glts)
    write_archive(file, "GLTs", {"design": design.matrix_fingerprint} | meta, arrays)


def require_same_design(found: str, expected: str, other: object) -> None:
    if found != expected:
        raise InputError(f"it belongs to another design ({found}) than {other} ({expected})")


def read_glts(path: str | Path, design: Design, owner: object) -> list[Glt]:
    """The GLTs of a matrix file, which must be the one that ``owner``'s design came from."""
    with read_archive(path, "GLTs") as archive:
        require_same_design(archive.meta["design"], design.matrix_fingerprint, owner)
        return _glts_in(archive)


def write_grid(
    file: BinaryIO, settings: dict[str, Any], grid: Grid, factors: dict[int, Floats], design: Design
) -> None:
    meta = {"design": design.fingerprint, "settings": settings, "factors": list(factors)}
    arrays = {f"factor_{point}": band for point, band in factors.items()}
    write_archive(file, "grid", meta, {"points": grid.points[grid.valid]} | arrays)


def read_grid(
    path: str | Path, design: Design, owner: object
) -> tuple[dict[str, Any], dict[int, Floats]]:
    """The options that describe the search, and the Cholesky factors of its first level."""
    with read_archive(path, "grid") as archive:
        require_same_design(archive.meta["design"], design.fingerprint, owner)
        factors = {point: archive.array(f"factor_{point}") for point in archive.meta["factors"]}
        return archive.meta["settings"], factors


@dataclass(frozen=True)
class MappedFit:
    """A fit, and where its voxels lie.

    ``fdr_voxels`` marks those that FDR curves count by default. ``grid`` is the one that (a, b)
    lie on, if any. ``glts`` are tests saved with the fit.
    """

    fit: Fit
    space: Space
    voxels: Ints
    fdr_voxels: Bools
    grid: Grid | None = None
    glts: Sequence[Glt] = field(default_factory=list)


def write_fit(file: BinaryIO, mapped: MappedFit) -> None:
    fit = mapped.fit
    fit.keep_roots()
    (design_meta, design_arrays), (glt_meta, glt_arrays) = (
        _design_parts(fit.design),
        _glt_parts(mapped.glts),
    )
    meta = {
        "noise": {"model": fit.noise.model.name, "settings": fit.noise.model.settings()},
        "grid": mapped.grid and asdict(mapped.grid),
        "n_voxelwise": fit.n_voxelwise,
        "ljung_box_dof": fit.ljung_box_dof,
        "space": mapped.space.to_json(),
    }
    arrays = {
        "voxels": mapped.voxels,
        "fdr_voxels": mapped.fdr_voxels,
        "noise": fit.noise.parameters,
        "records": fit.records,
        **{name: getattr(fit, name) for name in _PER_VOXEL},
    }
    if len(fit.roots) == len(fit.batches) and len({root.shape for root in fit.roots.values()}) == 1:
        arrays["roots"] = np.array([fit.roots[number] for number in range(len(fit.roots))])
    write_archive(file, "fit", design_meta | glt_meta | meta, design_arrays | glt_arrays | arrays)


def slices_of(voxels: Ints, space: Space, design: Design) -> Ints:
    """Which of the design's matrices each voxel takes."""
    return voxels // (space.size // design.n_slices)


def read_fit(path: str | Path, memory: int) -> MappedFit:
    """The betas stay on disk if they take more than ``memory`` bytes."""
    with read_archive(path, "fit") as archive:
        meta, design, voxels = archive.meta, _design_in(archive), archive.array("voxels")
        space, model = Space.from_json(meta["space"]), meta["noise"]
        sigma, criterion, ljung_box = map(archive.array, _PER_VOXEL)
        fit = Fit(
            design,
            Noise(model_named(model["model"], model["settings"]), archive.array("noise")),
            slices_of(voxels, space, design),
            meta["n_voxelwise"],
            archive.rows("records", memory),
            sigma,
            criterion,
            ljung_box,
            meta["ljung_box_dof"],
            dict(enumerate(archive.array("roots"))) if "roots" in archive else {},
        )
        grid = meta["grid"] and Grid(**meta["grid"])
        return MappedFit(fit, space, voxels, archive.array("fdr_voxels"), grid, _glts_in(archive))
