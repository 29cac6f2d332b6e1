#!/usr/bin/env python3
"""False positives of our SPM nodes' Threshold, on smooth null fields.

    python benchmarks/spm_null.py [--studies 1000] [--seed 1] [--rows 1 2 ...]

Each study goes through the design, EstimateModel, EstimateContrast and Threshold. The columns are
the share of studies with any finding: at the family-wise height of 0.05, and by the clusters' FDR
of 0.05 above p = 0.001 and above p = 0.01. The last two are the mean family-wise height, and the
height that 5% of these studies exceed. The closer those are, the less power is lost.

It exits with 1 if a row that meets the theory's assumptions is clearly above 5% at that height.
"""

import argparse
import logging
import sys
import tempfile
from contextlib import chdir
from typing import Any, NamedTuple

import nibabel as nb
import numpy as np
from scipy import fft, signal

from nipype_reml.engine.spatial.smoothing import FWHM_PER_SIGMA
from nipype_reml.interfaces import spm

SHAPE = (36, 36, 30)
NOMINAL = 0.05
CLUSTER_FORMING = (0.001, 0.01)


class Study(NamedTuple):
    """``sizes`` are of the groups, or the volumes of a run. ``fwhm`` is in voxels."""

    name: str
    sizes: tuple[int, ...]
    fwhm: float
    meets_assumptions: bool = True
    first_deviation: float = 1  # of the first group
    has_long_tail: bool = False
    is_masked: bool = True
    is_run: bool = False


STUDIES = [
    Study("20 subjects, FWHM 2", (20,), 2),
    Study("20 subjects, FWHM 4", (20,), 4),
    Study("60 subjects, FWHM 6", (60,), 6),
    Study("10 against 20, FWHM 4", (10, 20), 4),
    Study("a run of 120 volumes, FWHM 4", (120,), 4, is_run=True),
    Study("20 subjects, long-tailed smoothness", (20,), 3, False, has_long_tail=True),
    Study("60 subjects, FWHM 6, no mask", (60,), 6, False, is_masked=False),
    Study("10 of twice the SD against 20", (10, 20), 4, False, first_deviation=2),
]


def smooth_noise(count: int, study: Study, rng: np.random.Generator) -> np.ndarray:
    """Fields of unit variance, count × x × y × z. With a long tail, half is three times as wide."""
    frequencies = np.meshgrid(*map(fft.fftfreq, SHAPE[:2]), fft.rfftfreq(SHAPE[2]), indexing="ij")
    squared_frequency = sum((2 * np.pi * along) ** 2 for along in frequencies)
    spectrum = np.zeros(squared_frequency.shape)
    for fwhm in (study.fwhm, 3 * study.fwhm) if study.has_long_tail else (study.fwhm,):
        sigma = fwhm / FWHM_PER_SIGMA
        spectrum += sigma**3 * np.exp(-(sigma**2) * squared_frequency)
    white = fft.rfftn(rng.standard_normal((count, *SHAPE), "f4"), axes=(1, 2, 3))
    fields = fft.irfftn(white * np.sqrt(spectrum, dtype="f4"), SHAPE, axes=(1, 2, 3))
    return fields / fields.std()


def save(name: str, values: np.ndarray) -> str:
    nb.Nifti1Image(values.astype("f4"), np.diag([2.0, 2, 2, 1])).to_filename(name)
    return name


def design_of(study: Study, rng: np.random.Generator) -> tuple[Any, tuple[Any, ...]]:
    """The design node for new null data, and the contrast."""
    fields = smooth_noise(sum(study.sizes), study, rng)
    if study.is_masked:  # an ellipsoid that keeps clear of the image's faces
        axes = [np.linspace(-1.1, 1.1, length) ** 2 for length in SHAPE]
        fields[:, sum(np.meshgrid(*axes, indexing="ij")) > 1] = np.nan
    if study.is_run:
        series = 100 + signal.lfilter([1], [1, -0.3], fields, axis=0)
        run = save("run.nii", np.moveaxis(np.nan_to_num(series), 0, -1))
        onsets = np.arange(rng.uniform(5, 15), 220, 40).tolist()
        condition = {"name": "task", "onset": onsets, "duration": [20.0]}
        design = spm.Level1Design(
            session_info=[{"scans": run, "cond": [condition]}],
            timing_units="secs",
            interscan_interval=2.0,
            bases={"hrf": {"derivs": [0, 0]}},
        )
        return design, ("task", "T", ["task"], [1])
    fields[: study.sizes[0]] *= study.first_deviation
    files = [save(f"subject{number}.nii", field) for number, field in enumerate(fields)]
    if len(study.sizes) == 1:
        return spm.OneSampleTTestDesign(in_files=files), ("mean", "T", ["mean"], [1])
    first, second = files[: study.sizes[0]], files[study.sizes[0] :]
    design = spm.TwoSampleTTestDesign(group1_files=first, group2_files=second)
    return design, ("difference", "T", ["Group_{1}", "Group_{2}"], [1, -1])


def one_study(study: Study, rng: np.random.Generator) -> list[float]:
    """Whether each of the three rules finds anything; the family-wise height; and the peak."""
    design, contrast = design_of(study, rng)
    path = design.run().outputs.spm_mat_file
    fit = spm.EstimateModel(spm_mat_file=path, estimation_method={"Classical": 1}).run().outputs
    images = {"beta_images": fit.beta_images, "residual_image": fit.residual_image}
    tested = spm.EstimateContrast(spm_mat_file=path, contrasts=[contrast], **images).run().outputs

    def thresholded(**inputs: Any) -> Any:
        node = spm.Threshold(spm_mat_file=path, stat_image=tested.spmT_images, contrast_index=1)
        return node.run(**inputs).outputs

    by_height = thresholded(use_topo_fdr=False)
    by_size = [thresholded(use_fwe_correction=False, height_threshold=p) for p in CLUSTER_FORMING]
    findings = [outputs.n_clusters > 0 for outputs in (by_height, *by_size)]
    return [*findings, by_height.cluster_forming_thr, nb.load(tested.spmT_images).get_fdata().max()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, len(STUDIES) + 1))
    args = parser.parse_args()
    logging.getLogger("nipype_reml").setLevel(logging.ERROR)
    limit = NOMINAL + 2 * np.sqrt(NOMINAL * (1 - NOMINAL) / args.studies)
    print(f"{'':38}{'height':>7}{'0.001':>7}{'0.01':>7}   its t, and the true one")
    n_missed = 0
    for row in args.rows:
        study = STUDIES[row - 1]
        rng = np.random.default_rng([args.seed, row])
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            results = np.array([one_study(study, rng) for _ in range(args.studies)])
        *rates, height, _ = results.mean(axis=0)
        true_height = np.quantile(results[:, -1], 1 - NOMINAL)
        verdict = "breaks an assumption"
        if study.meets_assumptions:
            verdict = "met" if rates[0] <= limit else "MISSED"
        n_missed += verdict == "MISSED"
        shares = "".join(f"{rate:7.1%}" for rate in rates)
        print(f"{study.name:38}{shares}   {height:.2f}  {true_height:.2f}   {verdict}", flush=True)
    return int(n_missed > 0)


if __name__ == "__main__":
    sys.exit(main())
