"""The files that the BIDS app writes, and their names."""

import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np

from nipype_reml import __version__
from nipype_reml.bids.inputs.filters import as_list
from nipype_reml.bids.inputs.names import KEYS, Entities, folder_of, stem_of
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.formats import default_ending
from nipype_reml.io.images.maps import Maps, plain_maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.images.writing import target_of, write_maps
from nipype_reml.io.labels import safe_label
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.io.text.decoding import read_json
from nipype_reml.io.text.design_table import write_design_table
from nipype_reml.io.text.tables import tsv_text
from nipype_reml.io.text.xmat import write_xmat
from nipype_reml.stages.group.group_maps import statistic_images
from nipype_reml.stages.products.clusters import COLUMNS, ClusterTable
from nipype_reml.stages.products.fit_maps import var_maps

EXCLUDED_FOLDER = "excluded"
FIGURES_FOLDER = "figures"
ROW_EFFECTS, ROW_VARIANCES = "rowEffects", "rowVariances"  # the maps of an F contrast's rows
_NOT_IN_BIDS = (
    "*_statmap.*",
    "*_design.*",
    "*_desc-fitted_mask.*",
    "*_desc-mean_boldref.*",
    "*_desc-denoised_*",
    "*_trials.*",
    "*_regions.*",
    "*_[is]resp.*",
    "*.html",
    "*_clusters.*",
    FIGURES_FOLDER,
    "/group",
    "/group-*",
    f"/{EXCLUDED_FOLDER}",
)
_PROGRAM = "nipype-reml"
_FIELDS_BY_STAT = {
    "p": {"Tail": "upper"},
    "q": {"Procedure": "Benjamini-Hochberg"},
}


def json_bytes(content: Mapping[str, Any]) -> bytes:
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")  # a file's name may not be Unicode


def described(columns: Mapping[str, str]) -> dict[str, Any]:
    """The sidecar of a table, from what each column means."""
    return {name: {"Description": meaning} for name, meaning in columns.items()}


def dof_field(test: str, dofs: Sequence[float]) -> dict[str, Any]:
    """A sidecar's DegreesOfFreedom: two numbers for F, and one otherwise. Infinity is null."""
    finite = [None if math.isinf(dof) else dof for dof in dofs]
    return {"DegreesOfFreedom": finite if test == "F" else finite[0]}


def require_own_folder(out_dir: Path) -> None:
    """Refuse an output folder that is another program's."""
    path = out_dir / "dataset_description.json"
    if not path.exists():
        return
    generated_by = json.dumps(read_json(path).get("GeneratedBy"))
    if _PROGRAM not in generated_by:
        raise InputError(f"{out_dir} already holds another dataset. Choose another output folder")


def describe_dataset(out_dir: Path, bids_dir: Path, derivatives: Path | None) -> None:
    """Create the output folder, with its ``dataset_description.json`` and ``.bidsignore``."""
    out_dir.mkdir(parents=True, exist_ok=True)
    links = {"raw": bids_dir.as_uri()}
    if derivatives:
        links["preprocessed"] = derivatives.as_uri()
    description = {
        "Name": "First-level statistics",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PROGRAM, "Version": __version__}],
        "DatasetLinks": links,
    }
    with Transaction() as transaction:
        transaction.write(out_dir / "dataset_description.json", json_bytes(description))
        transaction.write(out_dir / ".bidsignore", "\n".join([*_NOT_IN_BIDS, ""]).encode())


def linked_derivatives(out_dir: Path) -> Path | None:
    """Where the preprocessed data were when the participant level ran, if that is recorded."""
    path = out_dir / "dataset_description.json"
    if not path.exists():
        return None
    links = read_json(path).get("DatasetLinks")
    if not isinstance(links, dict):
        return None
    uri = links.get("preprocessed")
    if not (isinstance(uri, str) and uri.startswith("file://")):
        return None
    return Path(os.fsdecode(unquote_to_bytes(uri.removeprefix("file://"))))


def report_name(chosen: Mapping[str, Any], owner: str) -> str:
    """A report's file name. It includes any ``chosen`` session, task and space.

    So the report of one selection does not overwrite that of another.
    """
    parts = [owner]
    for name in ("session", "task", "space"):
        if chosen.get(name):
            values = " ".join(map(str, as_list(chosen[name])))
            parts.append(f"{KEYS[name]}-{safe_label(values)}")
    return f"{'_'.join(parts)}.html"


class Derivatives:
    """Writes images and tables in one transaction.

    A subject's files go in their folder within ``root``, and a group's in ``group_folder`` there.
    """

    def __init__(self, root: Path, transaction: Transaction, group_folder: str = "") -> None:
        self._root = root
        self._group_folder = group_folder
        self._transaction = transaction
        self.written: list[Path] = []

    def _path(self, entities: Entities, ending: str) -> Path:
        folder = folder_of(entities) if "sub" in entities else self._group_folder
        return self._new_path(Path(folder, f"{stem_of(entities)}_{ending}"))

    def _new_path(self, name: Path) -> Path:
        """Reserve a path in the output folder, and create its parents."""
        path = self._root / name
        if path in self.written:
            raise InputError(f"two results would both be written to {path}")
        path.parent.mkdir(parents=True, exist_ok=True)
        self.written.append(path)
        return path

    def file(self, name: Path, content: bytes) -> None:
        """Write any other file. Its ``name`` is relative to the output folder."""
        self._transaction.write(self._new_path(name), content)

    def _sidecar(self, entities: Entities, suffix: str, fields: Mapping[str, Any]) -> None:
        content = json_bytes({**fields, "SoftwareVersion": __version__})
        self._transaction.write(self._path(entities, f"{suffix}.json"), content)

    def image(
        self, entities: Entities, suffix: str, maps: Maps, sidecar: Mapping[str, Any]
    ) -> None:
        path = self._path(entities, suffix + default_ending(maps.space, maps.is_series))
        write_maps(maps, target_of(str(path), maps.space, maps.is_series), self._transaction)
        self._sidecar(entities, suffix, sidecar)

    def table(
        self,
        entities: Entities,
        suffix: str,
        rows: Sequence[Sequence[str]],
        sidecar: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a TSV file, whose header is the first of the ``rows``."""
        if sidecar:
            self._sidecar(entities, suffix, sidecar)
        self._transaction.write(self._path(entities, f"{suffix}.tsv"), tsv_text(rows).encode())

    def _map(
        self,
        entities: Entities,
        suffix: str,
        space: Space,
        voxels: Ints,
        values: Floats,
        sidecar: Mapping[str, Any],
        null: Distribution | None = None,
    ) -> None:
        label = "_".join(entities[key] for key in ("stat", "desc") if key in entities)
        self.image(entities, suffix, plain_maps(space, voxels, {label: values}, null), sidecar)

    def statmaps(
        self,
        entities: Entities,
        images: Iterable[tuple[str, Maps]],
        sidecar: Mapping[str, Any],
        more_fields: Callable[[str], Mapping[str, Any]] = lambda stat: {},
    ) -> None:
        """Write a contrast's ``stat-*_statmap`` files, from each statistic's name and image.

        All their sidecars begin with ``sidecar``, and end with ``more_fields`` of that name.
        """
        for stat, maps in images:
            fields = {**sidecar, **_FIELDS_BY_STAT.get(stat, {}), **more_fields(stat)}
            self.image(entities | {"stat": stat}, "statmap", maps, fields)

    def contrast(
        self,
        entities: Entities,
        space: Space,
        voxels: Ints,
        by_stat: Mapping[str, Floats],
        null: Distribution,
        sidecar: Mapping[str, Any],
    ) -> None:
        """Write the maps of one subject's contrast. ``sidecar`` must have its "Test"."""
        images = statistic_images(space, voxels, by_stat, null, f"{entities['contrast']}_")
        dof = dof_field(sidecar["Test"], null.parameters)
        self.statmaps(entities, images, {**sidecar, **dof})

    def contrast_rows(
        self,
        entities: Entities,
        space: Space,
        voxels: Ints,
        effects: Floats,
        variances: Floats,
        sidecar: Mapping[str, Any],
    ) -> None:
        """Write the estimates (rows × voxels) of an F contrast's independent rows."""
        images = []
        for stat, by_row in ((ROW_EFFECTS, effects), (ROW_VARIANCES, variances)):
            prefix = f"{entities['contrast']}_{stat}"
            volumes = {f"{prefix}#{row}": values for row, values in enumerate(by_row)}
            images.append((stat, plain_maps(space, voxels, volumes)))
        self.statmaps(entities, images, sidecar)

    def clusters(
        self, entities: Entities, clusters: ClusterTable, sidecar: Mapping[str, Any]
    ) -> None:
        """Write a test's cluster table, with a sidecar that describes its columns."""
        fields = described({column: COLUMNS[column] for column in clusters.columns})
        fields["Threshold"] = clusters.criterion
        self.table(entities, "clusters", clusters.as_text(), {**fields, **sidecar})

    def fit(
        self,
        mapped: MappedFit,
        glts: Sequence[Glt],
        entities: Entities,
        provenance: Mapping[str, Any],
        notes: list[str],
    ) -> None:
        """Write the noise maps, the mask and the design of one fit."""
        fit, space, voxels = mapped.fit, mapped.space, mapped.voxels
        common = {"NoiseModel": fit.noise.model.name, **provenance}
        noise = var_maps(mapped, reusable=False)
        for label, values, null in zip(
            noise.labels, noise.volumes(), noise.statistics, strict=True
        ):
            sidecar = dict(common)
            if null:
                sidecar["DegreesOfFreedom"] = null.parameters[0]
            stat = label.replace("-LogLik", "negLogLik")
            self._map(entities | {"stat": stat}, "statmap", space, voxels, values, sidecar, null)
        is_fitted = (fit.sigma > 0).astype(float)
        self._map(entities | {"desc": "fitted"}, "mask", space, voxels, is_fitted, common)
        with self._transaction.open(self._path(entities, "design.tsv")) as file:
            write_design_table(file, fit.design)
        with self._transaction.open(self._path(entities, "design.xmat.1D")) as file:
            write_xmat(file, fit.design, glts)
        fields = {"RepetitionTime": fit.design.tr, "DegreesOfFreedom": fit.dof, "Notes": notes}
        self._sidecar(entities, "design", fields | common)

    def mean_image(self, mean: Dataset, entities: Entities, provenance: Mapping[str, Any]) -> None:
        """Write the mean BOLD image, which the reports draw their maps over."""
        voxels = np.arange(mean.space.size)
        named = entities | {"desc": "mean"}
        self._map(named, "boldref", mean.space, voxels, mean.volume(0), provenance)

    def residuals(
        self, series: Dataset, tr: float | None, entities: Entities, provenance: Mapping[str, Any]
    ) -> None:
        """Write a fit's residuals as ``desc-denoised_bold``. They are zero at censored volumes."""
        entities = entities | {"desc": "denoised"}
        space = replace(series.space, tr=tr or series.space.tr)
        volumes = partial(map, series.volume, range(len(series)))
        maps = Maps(space, np.arange(space.size), len(series), volumes, is_series=True)
        self.image(entities, "bold", maps, {"RepetitionTime": tr, **provenance})
