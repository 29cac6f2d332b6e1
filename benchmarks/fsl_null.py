#!/usr/bin/env python3
"""False positives of the replacements for FSL's interfaces, on noise as FSL pipelines give it.

    python benchmarks/fsl_null.py [--voxels 16000] [--seed 1] [--models auto arma11]

The noise is AR(1) plus white noise plus a random walk. The design has blocks and events, their
derivatives, and a high-pass of 100 s. Rates are two-sided, as a multiple of the nominal one.
"""

import argparse
import logging
import tempfile
from collections import defaultdict
from contextlib import chdir

import nibabel as nb
import numpy as np
from scipy import signal, stats

from nipype_reml.design.fsl import high_passed
from nipype_reml.interfaces import fsl

SECONDS = 400
CUTOFF = 100.0
DESIGNS = 4  # the voxels are drawn again for each


def variants(tr: float, voxels: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Volumes × voxels. The first ``voxels`` of each are the brain."""
    shape = round(SECONDS / tr), voxels
    brain = signal.lfilter([1], [1, -(0.5 ** (tr / 2))], rng.normal(0, 5, shape), axis=0)
    brain += rng.normal(0, 4, shape) + rng.normal(0, 0.5, shape).cumsum(axis=0)
    air = rng.normal(30, 3, (shape[0], 2 * voxels))
    return {
        "filtered": 1000 + high_passed(brain, CUTOFF / (2 * tr)),
        "unfiltered": 1000 + brain,
        "unfiltered, unmasked": np.hstack([1000 + brain, air]),
    }


def save(series: np.ndarray, tr: float) -> str:
    volumes = series.T.reshape(-1, 10, 10, len(series)).astype("f4")
    image = nb.Nifti1Image(volumes, np.eye(4))
    image.header["pixdim"][4] = tr
    image.to_filename("bold.nii")
    return "bold.nii"


def design_files(bold: str, tr: float, rng: np.random.Generator) -> dict[str, str]:
    blocks = np.arange(rng.uniform(10, 20), SECONDS - 20, 40)
    events = np.sort(rng.uniform(0, SECONDS - 20, 40))
    conditions = [
        {"name": "block", "onset": blocks.tolist(), "duration": [20]},
        {"name": "event", "onset": events.tolist(), "duration": [1]},
    ]
    setup = fsl.Level1Design(
        session_info=[{"scans": bold, "hpf": CUTOFF, "cond": conditions, "regress": []}],
        interscan_interval=tr,
        bases={"dgamma": {"derivs": True}},
        model_serial_correlations=True,
        contrasts=[(name, "T", [name], [1]) for name in ("block", "event")],
    ).run()
    model = fsl.FEATModel(fsf_file=setup.outputs.fsf_files, ev_files=setup.outputs.ev_files).run()
    return {"design_file": model.outputs.design_file, "tcon_file": model.outputs.con_file}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--voxels", type=int, default=16000, help="a multiple of 100")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--models", nargs="+", default=["auto", "arma11"])
    args = parser.parse_args()
    logging.getLogger("nipype_reml").setLevel(logging.ERROR)
    rng = np.random.default_rng(args.seed)

    z_values = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for tr in [2.0] * DESIGNS + [1.0] * DESIGNS:
            by_name = variants(tr, args.voxels, rng)
            files = design_files(save(by_name["filtered"], tr), tr, rng)
            for name, series in by_name.items():
                for noise in args.models:
                    film = fsl.FILMGLS(in_file=save(series, tr), noise=noise, **files).run()
                    maps = [nb.load(path).get_fdata().ravel() for path in film.outputs.zstats]
                    z_values[tr, name, noise].append(np.array(maps)[:, : args.voxels])
    for (tr, name, noise), parts in z_values.items():
        sizes = np.abs(np.hstack(parts))
        rates = [(p, (sizes > stats.norm.isf(p / 2)).mean(axis=1) / p) for p in (0.05, 0.001)]
        text = "; ".join(f"p = {p}: block {own[0]:.2f}, event {own[1]:.2f}" for p, own in rates)
        print(f"TR {tr:g} s  {name:21} {noise:7} {text}")


if __name__ == "__main__":
    main()
