"""Smoothing, second levels and thresholds, to be run with SPM itself or with our replacements."""

import shutil
from contextlib import chdir
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy.io import loadmat
from spm_cases import FOLDER, condition, session

INPUTS = FOLDER / "smooth_inputs.npz"
AFFINE = np.array([[-2.0, 0, 0, 11], [0, 2.5, 0, -16], [0, 0, 3, -12], [0, 0, 0, 1]])
AGE = {"name": "age", "vector": (20 + np.arange(22) * 7.0 % 31).tolist()}
CLASSICAL = {"estimation_method": {"Classical": 1}}
UNCORRECTED = {"use_fwe_correction": False, "height_threshold": 0.001}
GROUPS = ["Group_{1}", "Group_{2}"]
MEAN = ("mean", "T", ["mean"], [1.0])
DIFFERENCE = ("difference", "T", GROUPS, [1.0, -1.0])
EACH_GROUP = [(name, "T", [name], [1.0]) for name in GROUPS]


def save(name, values, affine=AFFINE, slope=None, intercept=0):
    image = nb.Nifti1Image(values, affine)
    if slope:
        image.header.set_slope_inter(slope, intercept)
    image.to_filename(name)
    return str(Path(name).absolute())


def subjects(as_integers=False, slices=slice(None)):
    """The files of 22 subjects. One lacks a corner, and all have the same value in one voxel."""
    hundredths = np.load(INPUTS)["subjects"][..., slices]
    hundredths[:, 6, 1] = 50
    hundredths[3, :2, -3:] = 0
    if as_integers:
        return [save(f"sub{k:02}.nii", image, slope=0.01) for k, image in enumerate(hundredths)]
    images = (hundredths / 100).astype("f4")
    images[3, :2, -3:] = np.nan
    return [save(f"sub{k:02}.nii", image) for k, image in enumerate(images)]


def ring():
    """A mask with a hole through it, on a finer grid."""
    x, y, _ = np.indices((16, 22, 18))
    radius = np.hypot(x - 7.2, (y - 10.6) / 1.3)
    finer = np.array([[1.6, 0, 0, -11.9], [0, 1.6, 0, -16.3], [0, 0, 1.6, -12.2], [0, 0, 0, 1]])
    return save("ring.nii", ((radius > 1.4) & (radius < 8)).astype("u1"), finer)


def one_sample(spm, files=None, **inputs):
    return spm.OneSampleTTestDesign(in_files=files or subjects(), **inputs)


def two_samples(spm, **inputs):
    files = subjects()
    return spm.TwoSampleTTestDesign(group1_files=files[:12], group2_files=files[12:], **inputs)


def first_level(spm):
    run = save("run.nii", np.load(INPUTS)["run"], slope=0.01)
    return spm.Level1Design(
        session_info=[session(run, condition("a", [0.0, 40.0, 80.0, 120.0], [20.0]))],
        timing_units="secs",
        interscan_interval=2.0,
        bases={"hrf": {"derivs": [0, 0]}},
        model_serial_correlations="none",
    )


# By name: what makes the design node, the contrasts, and the inputs of each Threshold.
MODELS = {
    "group_covariate": (
        lambda spm: one_sample(spm, covariates=[AGE], explicit_mask_file=ring()),
        [MEAN, ("older", "T", ["age"], [1.0])],
        [
            {},
            UNCORRECTED,
            UNCORRECTED | {"height_threshold": 0.02, "extent_fdr_p_threshold": 0.3},
            UNCORRECTED | {"height_threshold": 2.0, "height_threshold_type": "stat"},
            UNCORRECTED | {"use_vox_fdr_correction": True, "height_threshold": 0.05},
            {"contrast_index": 2},
            {"contrast_index": 2, "use_fwe_correction": False, "use_vox_fdr_correction": True},
            UNCORRECTED | {"contrast_index": 2, "height_threshold": 0.05, "force_activation": True},
        ],
    ),
    "group_unequal": (
        lambda spm: two_samples(spm, covariates=[AGE | {"centering": 5}]),
        [DIFFERENCE, *EACH_GROUP, ("any", "F", EACH_GROUP), ("either", "F", [DIFFERENCE])],
        [
            {"contrast_index": 2, "use_topo_fdr": False, "extent_threshold": 3},
            {"contrast_index": 4},
            UNCORRECTED | {"contrast_index": 4, "height_threshold": 0.01},
            UNCORRECTED | {"contrast_index": 5, "height_threshold": 0.05, "use_topo_fdr": False},
            {"contrast_index": 5},
        ],
    ),
    "group_slopes": (
        lambda spm: two_samples(spm, covariates=[AGE | {"interaction": 2, "centering": 2}]),
        [("slopes", "T", ["age@sF2_{1}", "age@sF2_{2}"], [1.0, -1.0])],
        [],
    ),
    "group_equal_slopes": (
        lambda spm: two_samples(spm, unequal_variance=False, covariates=[AGE | {"interaction": 2}]),
        [DIFFERENCE],
        [],
    ),
    "group_integers": (lambda spm: one_sample(spm, subjects(as_integers=True)), [MEAN], []),
    "group_zeros_kept": (
        lambda spm: one_sample(spm, subjects(as_integers=True), use_implicit_threshold=False),
        [MEAN],
        [],
    ),
    "group_absolute": (lambda spm: one_sample(spm, threshold_mask_absolute=-2.005), [MEAN], []),
    "group_relative": (
        lambda spm: one_sample(spm, threshold_mask_relative=-1.9, global_calc_mean=True),
        [MEAN],
        [],
    ),
    "group_one_slice": (
        lambda spm: one_sample(spm, subjects(slices=slice(4, 5))),
        [MEAN],
        [{}, UNCORRECTED | {"height_threshold": 0.05}],
    ),
    "first_level_threshold": (first_level, [("a", "T", ["a"], [1.0])], [{}, UNCORRECTED]),
}
# By name: whether the input holds integers, its file's name, and the inputs of Smooth.
SMOOTHING = {
    "by_axis": (False, "in.nii", {"fwhm": [3.0, 0.0, 9.0], "implicit_masking": True}),
    "default": (True, "in.nii", {}),
    "pair": (True, "in.img", {"fwhm": 1.0, "implicit_masking": True, "out_prefix": "sm_"}),
    "to_float": (True, "in.nii", {"fwhm": 5.0, "data_type": 16, "implicit_masking": True}),
    "to_integers": (False, "in.nii", {"fwhm": 5.0, "data_type": 4}),
}
CASES = [*MODELS, "smoothing"]
# Random fields: the statistic, its two degrees of freedom, the resel counts and the voxels.
FIELDS = [
    ("T", [1, 19], [1, 30, 280, 700], 200_000),
    ("T", [1, 6], [1, 30, 280, 700], 200_000),
    ("T", [1, 412.5], [-3, 12, 400, 900], 200_000),
    ("T", [1, 40], [1, 20, 90, 0], 9000),
    ("F", [1, 30], [1, 30, 280, 700], 200_000),
    ("F", [2, 30], [1, 30, 280, 700], 200_000),
    ("F", [7, 150], [2, 10, 50, 80], 200_000),
    ("F", [3, 25], [1, 20, 90, 0], 9000),
]


def images(paths):
    return np.array([nb.load(path).get_fdata().squeeze() for path in np.atleast_1d(paths)], "f4")


def run_chain(spm, design, contrasts, estimator=None):
    """The outputs of EstimateModel and EstimateContrast, which come from ``estimator`` if given."""
    estimator = estimator or spm
    path = design.run().outputs.spm_mat_file
    fitted = estimator.EstimateModel(spm_mat_file=path, **CLASSICAL).run().outputs
    links = {name: fitted.get()[name] for name in ("spm_mat_file", "beta_images", "residual_image")}
    level = {} if "Level1" in type(design).__name__ else {"group_contrast": True}
    tested = estimator.EstimateContrast(**links, contrasts=contrasts, **level).run().outputs
    return fitted, tested


def run_smoothing(spm):
    hundredths = np.moveaxis(np.load(INPUTS)["subjects"][:2, :7, :8, :6], 0, -1)
    hundredths[2, 3, 1:3] = 0
    floats = (hundredths / 100).astype("f4")
    floats[4, 4, 4] = np.nan
    results = {}
    for name, (is_integer, file_name, inputs) in SMOOTHING.items():
        Path(name).mkdir()
        with chdir(name):
            values, slope = (hundredths, 0.01) if is_integer else (floats, None)
            # SPM scales each volume's new integers alone, under one slope, so only one is right.
            image = nb.Nifti1Image(values[..., 0] if name == "to_integers" else values, AFFINE)
            image = nb.Nifti1Pair.from_image(image) if file_name.endswith("img") else image
            image.header.set_slope_inter(slope, slope and 0)
            image.to_filename(file_name)
            node = spm.Smooth(in_files=str(Path(file_name).absolute()), **inputs)
            path = node.run().outputs.smoothed_files
            results[name] = images(path)
            results[f"{name}_names"] = np.array(
                [Path(path).name, str(nb.load(path).get_data_dtype())]
            )
    return results


def run_case(spm, name):
    """A case's images and numbers by name. ``spm`` is the module of interfaces."""
    if name == "smoothing":
        return run_smoothing(spm)
    make_design, contrasts, thresholds = MODELS[name]
    fitted, tested = run_chain(spm, make_design(spm), contrasts)
    model = loadmat(tested.spm_mat_file, squeeze_me=True, struct_as_record=False)["SPM"]
    results = {"X": model.xX.X, "column_names": np.atleast_1d(model.xX.name).astype(str)}
    results |= {"erdf": model.xX.erdf, "FWHM": model.xVol.FWHM, "R": model.xVol.R}
    results |= {"S": model.xVol.S, "M": model.xVol.M}
    for key in ("beta_images", "residual_image", "mask_image", "RPVimage"):
        results[key] = images(fitted.get()[key])
    for key in ("con_images", "spmT_images"):
        results[key] = images(tested.get()[key])
    for number, inputs in enumerate(thresholds):
        inputs = {"contrast_index": 1} | inputs
        statistic = np.atleast_1d(tested.spmT_images)[inputs["contrast_index"] - 1]
        Path(f"threshold{number}").mkdir()
        with chdir(f"threshold{number}"):
            copy = shutil.copy(statistic, Path.cwd())
            node = spm.Threshold(spm_mat_file=tested.spm_mat_file, stat_image=copy, **inputs)
            kept = node.run().outputs
        maps = [kept.pre_topo_fdr_map, kept.thresholded_map]
        results[f"threshold{number}_maps"] = images(maps)
        results[f"threshold{number}_names"] = np.array([Path(path).name for path in maps])
        results[f"threshold{number}_height"] = kept.cluster_forming_thr
        counts = [kept.pre_topo_n_clusters, kept.n_clusters, kept.activation_forced]
        results[f"threshold{number}_counts"] = np.array(counts)
    return results
