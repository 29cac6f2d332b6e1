"""A block experiment, faces against houses, with one region that prefers faces."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.responses import block
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.text.xmat import write_xmat

CONDITIONS = ("face", "house")
BLOCK_SECONDS = 12.0
BASELINE = 1000.0
NOISE_SD = 10.0
EFFECT = 20.0  # in the active region; to houses, a quarter of it
_VOXEL_MM = 4.0


def arma_noise(
    n_volumes: int, a: ArrayLike, b: ArrayLike, rng: np.random.Generator | int | None = None
) -> Floats:
    """Stationary ARMA(1,1) noise of unit variance: volumes × the shape of ``a`` and ``b``."""
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    shocks = np.random.default_rng(rng).standard_normal((n_volumes + 1, *a.shape))
    carried = shocks[0] * np.abs(a + b) / np.sqrt(1 - a * a)
    noise = shocks[1:]
    for now in noise.reshape(n_volumes, *(a.shape or (1,))):
        shock = now.copy()
        now += carried
        carried = a * now + b * shock
    return noise * np.sqrt((1 - a * a) / (1 + 2 * a * b + b * b))


@dataclass(frozen=True)
class Brain:
    """An ellipsoid whose noise is more correlated toward its surface, as grey matter's is."""

    mask: Bools
    active: Bools
    a: Floats
    b: Floats
    affine: Floats

    @classmethod
    def of_shape(cls, shape: tuple[int, int, int]) -> "Brain":
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, n + 2)[1:-1] for n in shape), indexing="ij")
        radius = np.sqrt(x * x + y * y + z * z) / 0.93
        mask = radius < 1
        active = mask & ((x - 0.35) ** 2 + (y + 0.35) ** 2 + z * z < 0.35**2)
        affine = np.diag([*[_VOXEL_MM] * 3, 1])
        affine[:3, 3] = -_VOXEL_MM * (np.array(shape) - 1) / 2
        return cls(mask, active, (0.25 + 0.4 * radius) * mask, -0.15 * mask, affine)

    def run(self, responses: Floats, rng: np.random.Generator) -> Floats:
        """(x, y, z, volumes), given the response to each condition (volumes × 2)."""
        inside, count = self.mask, len(responses)
        drift = np.outer(np.linspace(-1, 1, count), rng.normal(0, NOISE_SD / 2, inside.sum()))
        signal = np.outer(responses @ [EFFECT, EFFECT / 4], self.active[inside])
        noise = NOISE_SD * arma_noise(count, self.a[inside], self.b[inside], rng)
        bold = np.zeros((*inside.shape, count))
        bold[inside] = (BASELINE + drift + signal + noise).T
        return bold

    def image(self, values: np.ndarray, tr: float = 0) -> Any:
        import nibabel

        image = nibabel.Nifti1Image(values, self.affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header.set_zooms((*[_VOXEL_MM] * 3, tr)[: values.ndim])
        return image


def block_onsets(seconds: float, rng: np.random.Generator) -> list[Floats]:
    """For each condition, in a random order of pairs."""
    starts = np.arange(8.0, seconds - 2 * BLOCK_SECONDS, 2 * BLOCK_SECONDS - 2)
    order = np.concatenate([rng.permutation(2) for _ in starts])[: len(starts)]
    return [starts[order == condition] for condition in range(2)]


def block_responses(times: Floats, onsets: Sequence[Floats]) -> Floats:
    lags = (np.subtract.outer(times, starts) for starts in onsets)
    return np.column_stack([block(lag, BLOCK_SECONDS, peak=1).sum(axis=1) for lag in lags])


def save_image(image: Any, path: Path, transaction: Transaction) -> None:
    from nipype_reml.io.binary import compressing

    with transaction.open(path) as file, compressing(file, path.name) as stream:
        stream.write(image.to_bytes())


@dataclass(frozen=True)
class Example:
    """``bold`` is (x, y, z, volumes). ``brain`` holds the truth: mask, active, a and b."""

    bold: np.ndarray
    brain: Brain
    design: Design
    glts: list[Glt]

    def write(self, folder: str | os.PathLike[str]) -> dict[str, Path]:
        """Write bold.nii.gz, mask.nii.gz, active.nii.gz and design.xmat.1D."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        masks = {"mask": self.brain.mask, "active": self.brain.active}
        images = {"bold": self.bold} | {name: mask.astype(np.uint8) for name, mask in masks.items()}
        paths = {name: Path(folder, f"{name}.nii.gz") for name in images}
        with Transaction() as transaction:
            for name, values in images.items():
                save_image(self.brain.image(values, self.design.tr or 0), paths[name], transaction)
            paths["matrix"] = Path(folder, "design.xmat.1D")
            with transaction.open(paths["matrix"]) as file:
                write_xmat(file, self.design, self.glts)
        return paths


def simulate_example(
    seed: int = 0,
    shape: tuple[int, int, int] = (18, 22, 12),
    run_lengths: Sequence[int] = (100, 100),
    tr: float = 2.0,
    n_censored: int = 6,
) -> Example:
    """The defaults give the files in the repository's ``data/`` folder."""
    rng, brain = np.random.default_rng(seed), Brain.of_shape(shape)
    n_runs, n_volumes = len(run_lengths), sum(run_lengths)
    starts = np.cumsum([0, *run_lengths[:-1]])
    matrix, runs = np.zeros((n_volumes, 2 * n_runs + 2)), []
    for run, (start, length) in enumerate(zip(starts, run_lengths, strict=True)):
        rows = matrix[start : start + length]
        rows[:, 2 * run], rows[:, 2 * run + 1] = 1, np.linspace(-1, 1, length)
        rows[:, -2:] = block_responses(tr * np.arange(length), block_onsets(tr * length, rng))
        runs.append(brain.run(rows[:, -2:], rng))
    bold, censored = np.concatenate(runs, axis=3), rng.choice(n_volumes, n_censored, replace=False)
    bold[..., censored] *= 0.9  # what motion does, and why those volumes are left out
    timeline = Timeline(n_volumes, np.setdiff1d(np.arange(n_volumes), censored), starts)
    labels = [f"Run#{run + 1}Pol#{order}" for run in range(n_runs) for order in range(2)]
    stimuli = [Stimulus(name, 2 * n_runs + k, 2 * n_runs + k) for k, name in enumerate(CONDITIONS)]
    labels += [f"{name}#0" for name in CONDITIONS]
    design = Design(matrix[timeline.kept], timeline, tuple(labels), tuple(stimuli), tr)
    difference = Glt("face-house", np.array([[*[0.0] * 2 * n_runs, 1, -1]]))
    return Example(np.rint(bold).astype(np.int16), brain, design, [difference])
