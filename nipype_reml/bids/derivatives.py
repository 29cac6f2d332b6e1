"""The files that the BIDS app writes, and their names."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml import __version__
from nipype_reml.bids.discovery import Entities
from nipype_reml.bids.estimates import Estimate, p_and_z
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.contrasts import Glt
from nipype_reml.engine.fdr import Distribution
from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.design_table import write_design_table
from nipype_reml.io.maps import Maps
from nipype_reml.io.space import Space
from nipype_reml.io.stored import MappedFit
from nipype_reml.io.text import read_json
from nipype_reml.io.writing import target_of, write_maps
from nipype_reml.io.xmat import write_xmat
from nipype_reml.stages.var_map import var_maps

_ENDINGS = {"volume": ".nii.gz", "surface": ".func.gii", "grayordinates": ".dscalar.nii"}
_NOT_IN_BIDS = ("*_statmap.*", "*_design.*", "*_desc-fitted_mask.*", "*.html")
_PROGRAM = "nipype-reml"


def _json(content: Mapping[str, Any]) -> bytes:
    return json.dumps(content, indent=2, ensure_ascii=False).encode() + b"\n"


def describe_dataset(out_dir: Path, bids_dir: Path, derivatives: Path) -> None:
    """Create the output folder, unless it is another program's."""
    path = out_dir / "dataset_description.json"
    if path.exists() and _PROGRAM not in json.dumps(read_json(path).get("GeneratedBy")):
        raise InputError(f"{out_dir} already holds another dataset. Choose another output folder")
    out_dir.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "First-level statistics",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PROGRAM, "Version": __version__}],
        "DatasetLinks": {"raw": bids_dir.as_uri(), "preprocessed": derivatives.as_uri()},
    }
    with Transaction() as transaction:
        transaction.write(path, _json(description))
        transaction.write(out_dir / ".bidsignore", "\n".join([*_NOT_IN_BIDS, ""]).encode())


def stem_of(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


class Derivatives:
    def __init__(self, out_dir: Path, transaction: Transaction) -> None:
        self._out_dir, self._transaction = out_dir, transaction
        self.written: list[Path] = []

    def _path(self, entities: Entities, ending: str) -> Path:
        parts = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        path = self._out_dir.joinpath(*parts, "func", f"{stem_of(entities)}_{ending}")
        if path in self.written:
            raise InputError(f"two results would both be written to {path}")
        path.parent.mkdir(parents=True, exist_ok=True)
        self.written.append(path)
        return path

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
        path = self._path(entities, suffix + _ENDINGS[space.kind])
        label = "_".join(entities[key] for key in ("contrast", "stat", "desc") if key in entities)
        maps = Maps(space, voxels, 1, lambda: [values], [label], [null])
        write_maps(maps, target_of(str(path), space), self._transaction)
        self._transaction.write(self._path(entities, f"{suffix}.json"), _json(sidecar))

    def estimate(self, found: Estimate, entities: Entities, label: str) -> None:
        is_t, space = found.effect is not None, found.space
        sidecar = {
            "Contrast": found.name,
            "Weights": found.weights,
            "Test": "t" if is_t else "F",
            "DegreesOfFreedom": found.dof if is_t else list(found.null.parameters),
            "Sources": found.sources,
        }
        p, z = p_and_z(found.statistic, found.null)
        maps = {
            "effect": found.effect,
            "variance": found.variance,
            "t" if is_t else "F": found.statistic,
            "z": z,
        }
        for stat, values in maps.items():
            if values is not None:
                named, null = (
                    entities | {"contrast": label, "stat": stat},
                    found.null if stat in "tF" else None,
                )
                self._map(named, "statmap", space, found.voxels, values, sidecar, null)
        everywhere = np.ones(space.size)  # outside the mask, 0 would pass every threshold
        everywhere[found.voxels] = np.maximum(p, np.finfo(np.float32).tiny)
        named, sidecar = entities | {"contrast": label, "stat": "p"}, sidecar | {"Tail": "upper"}
        self._map(named, "statmap", space, np.arange(space.size), everywhere, sidecar)

    def fit(
        self,
        mapped: MappedFit,
        glts: Sequence[Glt],
        entities: Entities,
        sources: list[str],
        notes: list[str],
    ) -> None:
        fit, space, noise = mapped.fit, mapped.space, var_maps(mapped)
        common = {"NoiseModel": fit.noise.model.name, "Sources": sources}
        for label, values, null in zip(
            noise.labels, noise.volumes(), noise.statistics, strict=True
        ):
            sidecar = common | ({"DegreesOfFreedom": null.parameters[0]} if null else {})
            stat = label.replace("-LogLik", "negLogLik")
            self._map(
                entities | {"stat": stat}, "statmap", space, mapped.voxels, values, sidecar, null
            )
        self._map(
            entities | {"desc": "fitted"},
            "mask",
            space,
            mapped.voxels,
            (fit.sigma > 0) * 1.0,
            common,
        )
        with self._transaction.open(self._path(entities, "design.tsv")) as file:
            write_design_table(file, fit.design)
        with self._transaction.open(self._path(entities, "design.xmat.1D")) as file:
            write_xmat(file, fit.design, glts)
        described = {"RepetitionTime": fit.design.tr, "DegreesOfFreedom": fit.dof, "Notes": notes}
        self._transaction.write(self._path(entities, "design.json"), _json(described | common))
