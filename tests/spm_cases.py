"""Chains of Nipype's SPM interfaces, to be run with SPM itself or with our replacements."""

from copy import deepcopy
from pathlib import Path

import nibabel as nb
import numpy as np

FOLDER = Path(__file__).parent / "recorded" / "spm"
RUNS = [str(FOLDER / "run1.nii"), str(FOLDER / "run2.nii")]  # 60 and 50 volumes
GAINS = [3, 1, 4, 1, 5, 9]


def condition(name, onsets, durations, **more):
    return {"name": name, "onset": onsets, "duration": durations, **more}


def regressor(name, count, period):
    return {"name": name, "val": (3 + np.sin(np.arange(count) ** 1.3 / period)).tolist()}


def session(scans, *conditions, hpf=128.0, regress=()):
    return {"scans": scans, "hpf": hpf, "cond": list(conditions), "regress": list(regress)}


A = condition("a", [3.0, 21.3, 40.1, 58.0, 77.77, 91.0], [0.0])
B = condition("b", [10.0, 48.5, 84.0], [6.0, 0.0, 4.2])
GAIN = {"name": "gain", "poly": 2, "param": GAINS}
A_B = ("a-b", "T", ["a", "b"], [1.0, -1.0])
ONLY_A = ("a", "T", ["a"], [1.0])
ONLY_B = ("b", "T", ["b"], [2.0])


def windowed(basis, order):
    bases = {basis: {"length": 18.0, "order": order}}
    return {"session_info": [session(RUNS[0], A)], "bases": bases}, {"contrasts": [ONLY_A]}


# By name: the inputs of Level1Design beyond the defaults of `run_case`, and of EstimateContrast.
CASES = {
    "sessions": (
        {
            "session_info": [
                session(RUNS[0], A | {"pmod": [GAIN]}, B, regress=[regressor("r", 60, 5)]),
                session(RUNS[1], A, B | {"tmod": 1}, hpf=50.0),
            ],
            "bases": {"hrf": {"derivs": [1, 1]}},
        },
        {
            "contrasts": [
                A_B,
                ONLY_B,
                ("any", "F", [A_B, ONLY_B]),
                ("change", "T", ["a"], [1.0], [-1.0, 0.5]),
                ("others", "T", ["axgain^2", "r", "bxtime^1"], [1.0, 2.0, 3.0]),
            ]
        },
    ),
    "concatenated": (
        {"session_info": [session(RUNS, A, B, hpf=55.0, regress=[regressor("r", 110, 9)])]},
        {"contrasts": [A_B]},
    ),
    "scans_and_scaling": (
        {
            "session_info": [
                session(RUNS[0], condition("a", [2.0, 11.5, 30.0, 44.25], [1.5], tmod=2), hpf=30.0)
            ],
            "timing_units": "scans",
            "interscan_interval": 0.72,
            "microtime_resolution": 20,
            "microtime_onset": 1.0,
            "global_intensity_normalization": "scaling",
            "flags": {"mthresh": 0.3},
            "bases": {"hrf": {"derivs": [1, 0]}},
        },
        {"contrasts": [("late", "T", ["a*bf(2)"], [1.0])], "use_derivs": True},
    ),
    "odd_events": (
        {
            "session_info": [
                session(
                    RUNS[0],
                    condition("a", [-9.0, -1.0, 30.0, 31.0, 118.0, 300.0], [7.0]),
                    B | {"pmod": [{"name": "flat", "poly": 1, "param": [2.0, 2.0, 2.0]}]},
                    A | {"name": "c", "pmod": [GAIN], "orth": 0},
                )
            ],
            "bases": {"hrf": {"derivs": [1, 0]}},
        },
        {"contrasts": [A_B]},
    ),
    "mask": (
        {"session_info": [session(RUNS[0], A)], "mask_image": str(FOLDER / "mask.nii")},
        {"contrasts": [ONLY_A]},
    ),
    "mask_and_threshold": (
        {
            "session_info": [session(RUNS[0], A)],
            "mask_image": str(FOLDER / "mask.nii"),
            "mask_threshold": 60.0,
        },
        {"contrasts": [ONLY_A]},
    ),
    "fir": windowed("fir", 7),
    "fourier": windowed("fourier", 2),
    "fourier_han": windowed("fourier_han", 2),
    "gamma": windowed("gamma", 3),
}


def run_case(spm, name):
    """The names of the files, and their values, by output. ``spm`` is the module of interfaces."""
    design, tests = deepcopy(CASES[name])
    defaults = {
        "timing_units": "secs",
        "interscan_interval": 2.0,
        "bases": {"hrf": {"derivs": [0, 0]}},
        "model_serial_correlations": "none",
    }
    made = spm.Level1Design(**defaults | design).run().outputs
    model = spm.EstimateModel(spm_mat_file=made.spm_mat_file, estimation_method={"Classical": 1})
    fitted = model.run().outputs.get()
    links = {key: fitted[key] for key in ("spm_mat_file", "beta_images", "residual_image")}
    tested = spm.EstimateContrast(**links, **tests).run().outputs.get()
    files = {key: fitted[key] for key in ("beta_images", "residual_image", "mask_image")}
    files |= {key: paths for key, paths in tested.items() if paths and key.endswith("images")}
    results = {}
    for key, paths in files.items():
        paths = np.atleast_1d(paths).tolist()
        results[f"{key}_names"] = np.array([Path(path).name for path in paths])
        results[key] = np.array([nb.load(path).get_fdata() for path in paths], "f4")
    return results
