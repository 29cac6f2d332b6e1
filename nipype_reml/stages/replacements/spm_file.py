"""Our ``SPM.mat``: a structure ``SPM`` with SPM's field names, and then our stored design or fit.

We read only the stored design or fit. The structure is for ``scipy.io.loadmat``, and for SPM's own
nodes. docs/formats.md lists its fields.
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


def _cell_array(values: Sequence[Any]) -> np.ndarray:
    """A 1 × n MATLAB cell array."""
    cells = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        cells[0, index] = value
    return cells


def _first_level_struct(model: SpmModel) -> _Struct:
    design = model.design
    n_columns = design.n_columns - design.n_added  # SPM keeps its cosines out of the design matrix
    scans = model.settings["scans"]
    return {
        "xY": {"RT": design.tr, "P": _cell_array(scans["files"]).T},
        "nscan": np.array(scans["lengths"], float),
        "xX": {"X": design.matrix[:, :n_columns], "name": _cell_array(design.labels[:n_columns])},
    }


def _group_struct(model: SpmModel, images: GroupImages) -> _Struct:
    from scipy.sparse import diags_array

    n_subjects = len(images.files)
    column_numbers = np.arange(1.0, model.design.n_columns + 1)
    no_columns = np.zeros((1, 0))
    covariance: _Struct
    if images.has_unequal_variances and not model.is_fitted:
        components = [diags_array(members) for members in images.membership]
        covariance = {"Vi": _cell_array(components)}
    else:
        variances = model.settings.get("variances", [1.0] * n_subjects)
        covariance = {"V": diags_array(variances)}
    return {
        "xY": {"P": _cell_array(images.files).T},
        "nscan": float(n_subjects),
        "xX": {
            "X": model.design.matrix,
            "name": _cell_array(model.design.labels).T,
            "iH": column_numbers[None, : len(images.sizes)],
            "iC": column_numbers[None, len(images.sizes) :],
            "iB": no_columns,
            "iG": no_columns,
        },
        "xVi": covariance,
    }


def _add_images_and_masks(struct: _Struct, images: GroupImages) -> None:
    """Describe the images and the masks, so that Nipype's own EstimateModel can fit the design."""
    names = list(images.files)
    if images.mask:
        names.append(images.mask)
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


def _contrast_struct(contrast: dict[str, Any]) -> _Struct:
    """An element of ``SPM.xCon``, from a contrast's record in the settings."""
    is_t = contrast["null"] == "Ttest"
    effect_file, statistic_file = contrast["files"]
    return {
        "name": contrast["name"],
        "STAT": "T" if is_t else "F",
        "c": np.array(contrast["weights"]).T,
        "eidf": 1.0 if is_t else float(contrast["dof"][0]),
        "Vcon": {"fname": effect_file},
        "Vspm": {"fname": statistic_file},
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
    contrasts = [_contrast_struct(contrast) for contrast in model.settings.get("contrasts", ())]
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
        _add_images_and_masks(struct, images)

    def write_container(file: BinaryIO) -> None:
        if mapped:
            write_fit(file, mapped, model.settings)
        else:
            write_design(file, model.design, model.settings)

    write_mat_file(file, {"SPM": struct}, write_container)
