"""Maps of noise parameters: what the scan writes, and what -ABfile reads."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.arma.grid import LEVELS, LIMITS, Grid
from nipype_reml.engine.noise.arma.parameters import MAX_PARAMETER, lag_one
from nipype_reml.engine.noise.choice import SNAPPING_OPTIONS, NoiseChoice
from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.noise.registry import FAMILIES, Family, chosen_name, family_of, model_named
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.attributes import Attributes, numbers_of, text_of
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.container import FORMAT_VERSION
from nipype_reml.io.text.decoding import number
from nipype_reml.options.fit import Options
from nipype_reml.stages.grid_setup import grid_of
from nipype_reml.stages.products.fit_maps import LIMITS_KEY, NOISE_KEY, noise_attributes

_MODELLED = "modelled"


@dataclass(frozen=True)
class NoiseMap:
    """Noise parameters, with a row for each of ``voxels``.

    ``modelled`` marks the voxels where they were estimated. ``grid`` is the lattice that (a, b) lie
    on, if any.
    """

    space: Space
    voxels: Ints
    noise: Noise
    modelled: Bools
    grid: Grid | None = None
    design: str = ""  # the fingerprint of the design that the noise was estimated under

    def as_maps(self) -> Maps:
        model = self.noise.model
        parameters = self.noise.parameters
        by_label = model.maps(parameters)
        further_maps = model.further_maps(parameters)
        if further_maps:
            by_label |= further_maps
        else:
            by_label = dict(zip(by_label, parameters.T, strict=False))
        by_label[_MODELLED] = self.modelled.astype(np.float32)
        attributes = noise_attributes(self.noise, self.grid, {"design": self.design})
        labels = list(by_label)
        return Maps(self.space, self.voxels, len(labels), by_label.values, labels, (), attributes)


def _description(attributes: Attributes) -> dict[str, Any]:
    """What `noise_attributes` wrote; empty for a plain map of (a, b)."""
    try:
        described = dict(json.loads(text_of(attributes, NOISE_KEY) or "{}"))
    except (TypeError, ValueError):
        raise InputError(f"its attribute {NOISE_KEY} is damaged") from None
    if described.get("version", 0) > FORMAT_VERSION:
        raise InputError("it was written by a newer release. Upgrade nipype-reml")
    return described


def _abfile_grid(attributes: Attributes, ab: Floats, options: Options) -> Grid:
    """The grid to snap an -ABfile to.

    As in 3dREMLfit, it is the widest and finest that the file and the options call for.
    """
    narrowest: dict[str, Any] = {"max_a": LIMITS[0], "max_b": LIMITS[0]}
    asked = grid_of(Options(**(narrowest | options.given(SNAPPING_OPTIONS))))
    # The header states the largest a, the largest b and the level. What it lacks counts as zero.
    stated = np.nan_to_num([*numbers_of(attributes, LIMITS_KEY), 0, 0, 0][:3])
    max_a, max_b = np.clip(stated[:2], [asked.max_a, asked.max_b], LIMITS[1]).tolist()
    level = int(np.clip(stated[2], asked.level, LEVELS[1]))
    return Grid(level, max_a, max_b, corcut=asked.corcut).covering(ab)


def _read_parameters(dataset: Dataset, first: int, count: int, voxels: Ints) -> Floats:
    """The ``count`` volumes from ``first`` on, as float32 voxels × parameters."""
    volumes = range(first, first + count)
    if len(dataset) < volumes.stop:
        raise InputError(f"it has {len(dataset)} volumes, but needs {volumes.stop}")
    values = np.column_stack([dataset.volume(index)[voxels] for index in volumes])
    if not np.isfinite(values).all():
        raise InputError("it holds NaN or infinity in voxels that are to be fitted")
    return values.astype(np.float32)


def _looks_like_arma(dataset: Dataset, ab: Floats, voxels: Ints) -> bool:
    """Whether a map is a and b alone, or has λ next as -Rvar does, or is labelled so."""
    if len(dataset) == 2 or dataset.labels[:2] == ("a", "b"):
        return True
    a, b = ab.T
    return np.allclose(dataset.volume(2)[voxels], lag_one(a, b), atol=0.01)


def _noise_in(dataset: Dataset, voxels: Ints, options: Options) -> tuple[Noise, Grid | None]:
    """The noise that a map gives to ``voxels``, and its grid if it has one.

    Our own maps describe their model, and are used as they are. Others are snapped to a grid.
    """
    described = _description(dataset.attributes)
    model: NoiseModel = Arma11()
    if described:
        model = model_named(described["model"], described["settings"])
    first_volume = described.get("first", 0)
    n_parameters = described.get("parameters", 2)
    values = _read_parameters(dataset, first_volume, n_parameters, voxels)
    model.check(values)
    if not described and not _looks_like_arma(dataset, values, voxels):
        log.warning(
            "%s has %d volumes and does not name its noise model, "
            "so the first two are taken as a and b. If it holds another noise model, "
            "save it in a format whose header records the model",
            dataset.name,
            len(dataset),
        )
    stored_grid = Grid(**described["grid"]) if described.get("grid") else None
    if described and not options.given(SNAPPING_OPTIONS):
        if stored_grid is None:
            return Noise(model, values.astype(np.float64)), None
        snapped = stored_grid.snap(values)
        if np.abs(snapped - values).max() < 1e-6:
            return Noise(model, snapped), stored_grid
    if type(model) is not Arma11:
        raise InputError(
            f"it holds the noise model {chosen_name(model.name)}, "
            "to which the options of the (a, b) grid do not apply"
        )
    if stored_grid and options.corcut is None:
        options = replace(options, corcut=stored_grid.corcut)
    # The grid covers the whole map, so that it does not depend on the mask.
    whole = np.column_stack([dataset.volume(index) for index in range(2)]).astype(np.float32)
    is_finite = np.isfinite(whole).all(axis=1)
    grid = _abfile_grid(dataset.attributes, whole[is_finite], options)
    return Noise(Arma11(grid.corcut, model.restricted), grid.snap(values)), grid


def fixed_pair(text: str) -> tuple[float, float] | None:
    """The two numbers of ``=a,b``; None for a file's name."""
    if not text.startswith("="):
        return None
    values = [number(part) for part in text[1:].split(",")]
    in_range = all(value is not None and abs(value) <= MAX_PARAMETER for value in values)
    if len(values) != 2 or not in_range:
        raise InputError(f"-ABfile {text}: expected =a,b, each between -0.9 and 0.9")
    return values[0] or 0.0, values[1] or 0.0


def open_abfile(name: str, space: Space, reference: str) -> Dataset:
    return conformed(open_dataset(name), space, reference, "-ABfile")


def family_in_use(options: Options) -> Family | None:
    """The family of noise models that these options choose, or that their -ABfile holds."""
    if not options.ab:
        return FAMILIES[NoiseChoice.named(options.noise).family]
    if fixed_pair(options.ab):
        return None
    dataset = open_dataset(options.ab)
    with about(f"-ABfile {dataset.name}"):
        return family_of(_description(dataset.attributes).get("model", ""))


def given_noise(options: Options, space: Space, voxels: Ints, reference: str) -> NoiseMap:
    """The noise that ``options.ab`` gives to ``voxels``."""
    assert options.ab
    everywhere = np.ones(len(voxels), bool)
    if pair := fixed_pair(options.ab):
        model = Arma11(grid_of(options).corcut)
        parameters = np.tile(pair, (len(voxels), 1))
        return NoiseMap(space, voxels, Noise(model, parameters), everywhere)
    dataset = open_abfile(options.ab, space, reference)
    with about(f"-ABfile {dataset.name}"):
        noise, grid = _noise_in(dataset, voxels, options)
    return NoiseMap(space, voxels, noise, everywhere, grid)


def read_noise_map(name: str) -> NoiseMap:
    """Read a noise map at the voxels that it marks as modelled, or else at its nonzero voxels."""
    dataset = open_dataset(name)
    if dataset.labels[-1:] == (_MODELLED,):
        present = dataset.volume(len(dataset) - 1) != 0
    else:
        present = np.asarray(dataset.array().any(axis=0))
    voxels = np.flatnonzero(present)
    with about(dataset.name):
        if not len(voxels):
            raise InputError("it holds only zeros")
        noise, grid = _noise_in(dataset, voxels, Options())
        design = _description(dataset.attributes).get("design", "")
    return NoiseMap(dataset.space, voxels, noise, present[voxels], grid, design)
