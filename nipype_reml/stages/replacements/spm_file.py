"""Our ``SPM.mat``: a design or a fit of ours, behind a structure ``SPM`` with SPM's field names.

We read only the container. The structure is for ``scipy.io.loadmat``, and for SPM's own nodes.
docs/formats.md lists its fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, Unsupported
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.spm_volumes import spm_affine, struct_array, volume_struct
from nipype_reml.io.stored.fits import MappedFit, read_spm_design, write_design, write_fit
from nipype_reml.io.stored.mat_file import is_from_matlab, write_mat_file
from nipype_reml.stages.replacements.spm_group import GroupImages

_Struct = dict[str, Any]


def weighted_design(design: Design, weights: Floats) -> Design:
    """The design with each row multiplied by its weight."""
    return replace(design, matrix=design.matrix * weights[:, None])


@dataclass(frozen=True)
class SpmModel:
    """The ``design`` in an ``SPM.mat``, without any weights, and its ``settings``.

    The settings are JSON values, which docs/formats.md lists.
    """

    design: Design
    settings: dict[str, Any]
    is_fitted: bool = False

    @property
    def group(self) -> GroupImages | None:
        """The subjects' images, if this is a second level."""
        return GroupImages(**self.settings["group"]) if "group" in self.settings else None

    def with_settings(self, **settings: Any) -> "SpmModel":
        return replace(self, settings=self.settings | settings)


def read_model(path: Path) -> SpmModel:
    if is_from_matlab(path):
        raise Unsupported(
            f"{path} was written by SPM itself, and nipype-reml cannot read such a file"
        )
    design, settings, is_fitted = read_spm_design(path)
    if "variances" in settings:
        design = weighted_design(design, np.sqrt(settings["variances"]))
    return SpmModel(design, settings, is_fitted)


def read_fitted_model(path: Path) -> SpmModel:
    model = read_model(path)
    if not model.is_fitted:
        raise InputError(
            f"{path} holds a model that has not been estimated yet. "
            "Give the spm_mat_file of EstimateModel"
        )
    return model


def _cells(values: Sequence[Any]) -> np.ndarray:
    """A row of MATLAB's cells."""
    cells = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        cells[0, index] = value
    return cells


def _first_level_struct(model: SpmModel) -> _Struct:
    design = model.design
    n_columns = design.n_columns - design.n_added  # SPM keeps its cosines out of the design matrix
    scans = model.settings["scans"]
    return {
        "xY": {"RT": design.tr, "P": _cells(scans["files"]).T},
        "nscan": np.array(scans["lengths"], float),
        "xX": {"X": design.matrix[:, :n_columns], "name": _cells(design.labels[:n_columns])},
    }


def _group_struct(model: SpmModel, images: GroupImages) -> _Struct:
    from scipy.sparse import diags_array

    n_subjects = len(images.files)
    column_numbers = np.arange(1.0, model.design.n_columns + 1)
    none = np.zeros((1, 0))
    covariance: _Struct = {"V": diags_array(model.settings.get("variances", [1.0] * n_subjects))}
    if images.has_unequal_variances and not model.is_fitted:
        covariance = {"Vi": _cells([diags_array(members) for members in images.membership])}
    return {
        "xY": {"P": _cells(images.files).T},
        "nscan": float(n_subjects),
        "xX": {
            "X": model.design.matrix,
            "name": _cells(model.design.labels).T,
            "iH": column_numbers[None, : len(images.sizes)],
            "iC": column_numbers[None, len(images.sizes) :],
            "iB": none,
            "iG": none,
        },
        "xVi": covariance,
    }


def _add_what_spm_estimates_from(struct: _Struct, images: GroupImages) -> None:
    """Describe the images and the masks, so that Nipype's own EstimateModel can fit the design."""
    names = [*images.files, *filter(None, [images.mask])]
    volumes = [volume_struct(name, open_dataset(name).space) for name in names]
    readable = [volume for volume in volumes if volume]
    if len(readable) < len(volumes):
        return
    n_subjects = len(images.files)
    thresholds = images.thresholds or [-np.inf] * n_subjects
    struct["xY"]["VY"] = struct_array(readable[:n_subjects]).T
    struct["xM"] = {
        "TH": np.array(thresholds, float)[:, None],
        "I": float(images.zero_is_missing),
        "VM": struct_array(readable[n_subjects:]) if images.mask else np.zeros((0, 0)),
    }


def _add_results(struct: _Struct, model: SpmModel, mapped: MappedFit) -> None:
    struct["xX"]["erdf"] = float(mapped.fit.dof)
    struct["xVol"] = {
        "DIM": np.array(mapped.space.shape, float)[:, None],
        "M": spm_affine(mapped.space),
        "S": float(len(mapped.voxels)),
    }
    field = model.settings.get("field", {})
    if field.get("fwhm"):
        struct["xVol"] |= {"FWHM": np.array(field["fwhm"]), "R": np.array(field["resels"])}
    contrasts = []
    for contrast in model.settings.get("contrasts", ()):
        is_t = contrast["null"] == "Ttest"
        contrasts.append(
            {
                "name": contrast["name"],
                "STAT": "T" if is_t else "F",
                "c": np.array(contrast["weights"]).T,
                "eidf": 1.0 if is_t else float(contrast["dof"][0]),
                "Vcon": {"fname": contrast["files"][0]},
                "Vspm": {"fname": contrast["files"][1]},
            }
        )
    if contrasts:
        struct["xCon"] = struct_array(contrasts)


def write_model(file: BinaryIO, model: SpmModel, mapped: MappedFit | None = None) -> None:
    """Write an ``SPM.mat`` of the model's design or, with ``mapped``, of its fit."""
    model = replace(model, is_fitted=mapped is not None)
    images = model.group
    struct = _group_struct(model, images) if images else _first_level_struct(model)
    if mapped:
        _add_results(struct, model, mapped)
    elif images:
        _add_what_spm_estimates_from(struct, images)

    def write_container(file: BinaryIO) -> None:
        if mapped:
            write_fit(file, mapped, model.settings)
        else:
            write_design(file, model.design, model.settings)

    write_mat_file(file, {"SPM": struct}, write_container)
