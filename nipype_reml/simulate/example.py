"""A block experiment, faces against houses, with one region that prefers faces."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.responses import block
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.simulation import arma_noise
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.text.xmat import write_xmat

CONDITIONS = ("face", "house")
BLOCK_SECONDS = 12.0
BASELINE = 1000.0
NOISE_SD = 10.0
EFFECT = 20.0  # the active region's response to faces; that to houses is a quarter of it
_VOXEL_MM = 4.0


@dataclass(frozen=True)
class Brain:
    """An ellipsoid whose noise is more correlated toward its surface, as grey matter's is.

    ``mask``, ``active`` and the true noise parameters ``a`` and ``b`` have shape (x, y, z).
    """

    mask: Bools
    active: Bools
    a: Floats
    b: Floats
    affine: Floats

    @classmethod
    def of_shape(cls, shape: tuple[int, int, int]) -> "Brain":
        """The brain that nearly fills a grid of this shape, centred on the origin."""
        axes = [np.linspace(-1, 1, length + 2)[1:-1] for length in shape]
        x, y, z = np.meshgrid(*axes, indexing="ij")
        radius = np.sqrt(x * x + y * y + z * z) / 0.93
        mask = radius < 1
        in_sphere = (x - 0.35) ** 2 + (y + 0.35) ** 2 + z * z < 0.35**2
        affine = np.diag([_VOXEL_MM, _VOXEL_MM, _VOXEL_MM, 1])
        affine[:3, 3] = -_VOXEL_MM * (np.array(shape) - 1) / 2
        a = (0.25 + 0.4 * radius) * mask
        b = -0.15 * mask
        return cls(mask, mask & in_sphere, a, b, affine)

    def run(self, responses: Floats, rng: np.random.Generator) -> Floats:
        """One run (x, y, z, volumes), given the response to each condition (volumes, 2)."""
        mask = self.mask
        n_volumes = len(responses)
        slopes = rng.normal(0, NOISE_SD / 2, mask.sum())
        drift = np.outer(np.linspace(-1, 1, n_volumes), slopes)
        signal = np.outer(responses @ [EFFECT, EFFECT / 4], self.active[mask])
        noise = NOISE_SD * arma_noise(n_volumes, self.a[mask], self.b[mask], rng)
        bold = np.zeros((*mask.shape, n_volumes))
        bold[mask] = (BASELINE + drift + signal + noise).T
        return bold

    def image(self, values: np.ndarray, tr: float = 0) -> Any:
        """A NIfTI image of 3D or 4D values on this brain's grid."""
        import nibabel

        image = nibabel.Nifti1Image(values, self.affine)
        image.header.set_xyzt_units("mm", "sec")
        zooms = (_VOXEL_MM, _VOXEL_MM, _VOXEL_MM, tr)
        image.header.set_zooms(zooms[: values.ndim])
        return image


def block_onsets(run_seconds: float, rng: np.random.Generator) -> list[Floats]:
    """The onsets of each condition in seconds. Each pair of blocks has both, in random order."""
    onsets = np.arange(8.0, run_seconds - 2 * BLOCK_SECONDS, 2 * BLOCK_SECONDS - 2)
    pairs = [rng.permutation(2) for _ in onsets]
    conditions = np.concatenate(pairs)[: len(onsets)]
    return [onsets[conditions == condition] for condition in range(2)]


def block_responses(times: Floats, onsets_by_condition: Sequence[Floats]) -> Floats:
    """The haemodynamic response to each condition at ``times``: (times, conditions)."""
    responses = []
    for onsets in onsets_by_condition:
        lags = np.subtract.outer(times, onsets)
        responses.append(block(lags, BLOCK_SECONDS, peak=1).sum(axis=1))
    return np.column_stack(responses)


def save_image(image: Any, path: Path, transaction: Transaction) -> None:
    """Write a nibabel image, compressed if its name says so."""
    from nipype_reml.io.binary import compressing

    with transaction.open(path) as file, compressing(file, path.name) as stream:
        stream.write(image.to_bytes())


@dataclass(frozen=True)
class Example:
    """A simulated experiment with its true answer, as ``simulate_example`` returns it.

    Parameters
    ----------
    bold : numpy.ndarray
        The data, of shape (x, y, z, volumes). Censored volumes are included.
    brain : Brain
        The truth. Its arrays ``mask``, ``active``, ``a`` and ``b`` have shape (x, y, z).
    design : Design
        Its ``matrix`` has a row for each kept volume. ``timeline.kept`` lists those volumes, and
        ``labels`` names the columns.
    glts : list of Glt
        The contrasts, each with a ``label`` and ``weights``.

    Examples
    --------
    >>> from nipype_reml.simulate import simulate_example
    >>> example = simulate_example(shape=(6, 6, 4), run_lengths=[80], n_censored=2)
    >>> example.design.labels
    ('Run#1Pol#0', 'Run#1Pol#1', 'face#0', 'house#0')
    >>> example.design.matrix.shape
    (78, 4)
    >>> example.glts[0].label, example.glts[0].weights.tolist()
    ('face-house', [[0.0, 0.0, 1.0, -1.0]])
    """

    bold: np.ndarray
    brain: Brain
    design: Design
    glts: list[Glt]

    def write(self, folder: str | os.PathLike[str]) -> dict[str, Path]:
        """Write the data, the brain mask, the active region and the design.

        Parameters
        ----------
        folder : path-like
            It is created if need be. Files of the same names in it are replaced.

        Returns
        -------
        dict of str to pathlib.Path
            The files, under the keys ``bold``, ``mask``, ``active`` and ``matrix``.

        Examples
        --------
        >>> from nipype_reml.simulate import simulate_example
        >>> files = simulate_example(shape=(6, 6, 4)).write("example")
        >>> [path.name for path in files.values()]
        ['bold.nii.gz', 'mask.nii.gz', 'active.nii.gz', 'design.xmat.1D']
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        arrays = {
            "bold": self.bold,
            "mask": self.brain.mask.astype(np.uint8),
            "active": self.brain.active.astype(np.uint8),
        }
        paths = {name: Path(folder, f"{name}.nii.gz") for name in arrays}
        paths["matrix"] = Path(folder, "design.xmat.1D")
        with Transaction() as transaction:
            for name, values in arrays.items():
                image = self.brain.image(values, self.design.tr or 0)
                save_image(image, paths[name], transaction)
            with transaction.open(paths["matrix"]) as file:
                write_xmat(file, self.design, self.glts)
        return paths


def _labelled_design(matrix: Floats, timeline: Timeline, tr: float) -> Design:
    """Name the columns: a constant and a slope for each run, then the conditions."""
    labels = []
    for run in range(1, len(timeline.run_starts) + 1):
        labels += [f"Run#{run}Pol#0", f"Run#{run}Pol#1"]
    stimuli = []
    for condition in CONDITIONS:
        column = len(labels)
        stimuli.append(Stimulus(condition, column, column))
        labels.append(f"{condition}#0")
    return Design(matrix[timeline.kept], timeline, tuple(labels), tuple(stimuli), tr)


def simulate_example(
    seed: int = 0,
    shape: tuple[int, int, int] = (18, 22, 12),
    run_lengths: Sequence[int] = (100, 100),
    tr: float = 2.0,
    n_censored: int = 6,
) -> Example:
    """Simulate blocks of faces and houses, in a brain with one region that prefers faces.

    Each voxel has a baseline of 1000, a linear drift in each run, and ARMA(1,1) noise with a
    standard deviation of 10. The active region responds to faces by 20, and to houses by 5.
    The defaults give the files in the repository's ``data/`` folder.

    Parameters
    ----------
    seed : int, optional
        The seed of the random numbers.
    shape : (int, int, int), optional
        The number of 4 mm voxels along each axis.
    run_lengths : sequence of int, optional
        The number of volumes in each run.
    tr : float, optional
        The repetition time, in seconds.
    n_censored : int, optional
        How many volumes are spoiled as if by motion, and left out of the design.

    Returns
    -------
    Example
        The data, the design, the contrast ``face-house`` and the truth.

    Examples
    --------
    >>> from nipype_reml.simulate import simulate_example
    >>> example = simulate_example(seed=1, shape=(6, 6, 4), run_lengths=(60, 50))
    >>> example.bold.shape
    (6, 6, 4, 110)
    >>> [stimulus.name for stimulus in example.design.stimuli]
    ['face', 'house']
    """
    rng = np.random.default_rng(seed)
    brain = Brain.of_shape(shape)
    n_volumes = sum(run_lengths)
    n_columns = 2 * len(run_lengths) + len(CONDITIONS)
    run_starts = np.cumsum([0, *run_lengths[:-1]])

    matrix = np.zeros((n_volumes, n_columns))
    runs = []
    for run, (start, length) in enumerate(zip(run_starts, run_lengths, strict=True)):
        rows = matrix[start : start + length]
        rows[:, 2 * run] = 1
        rows[:, 2 * run + 1] = np.linspace(-1, 1, length)
        onsets = block_onsets(tr * length, rng)
        rows[:, -2:] = block_responses(tr * np.arange(length), onsets)
        runs.append(brain.run(rows[:, -2:], rng))
    bold = np.concatenate(runs, axis=3)

    censored = rng.choice(n_volumes, n_censored, replace=False)
    bold[..., censored] *= 0.9  # what motion does, and why those volumes are left out
    kept = np.setdiff1d(np.arange(n_volumes), censored)
    design = _labelled_design(matrix, Timeline(n_volumes, kept, run_starts), tr)

    weights = np.zeros((1, n_columns))
    weights[0, -2:] = [1, -1]
    return Example(np.rint(bold).astype(np.int16), brain, design, [Glt("face-house", weights)])
