"""Against 3dREMLfit's output in recorded/, whose README says what agreement means."""

import html
import re
import shutil
from typing import NamedTuple

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recorded.record import CASES, EXPECTED, INPUTS, command_line
from scipy import stats
from support import values

MIN_SAME_AB = 0.995  # the share of fitted voxels that must choose AFNI's (a, b)
TOLERANCE = 2e-4  # in those voxels, relative to |value| + the volume's standard deviation
FDR_TOLERANCE = 0.05  # in z(q), at every threshold of a curve
MEDIAN_FDR_TOLERANCE = 0.01  # in z(q), over the thresholds of a curve
MIN_VOXELS_FOR_SMOOTH_CURVE = 1000  # with fewer, only the median is checked


class Output(NamedTuple):
    """A NIfTI file as nibabel and this module read it, with no help from nipype_reml."""

    image: nb.Nifti1Image
    values: np.ndarray  # voxels × volumes
    labels: list  # empty for a time series
    statistics: dict  # volume -> (name, degrees of freedom, ...)
    fdr_curves: dict  # volume -> (thresholds, z(q))


def afni_attributes(image):
    """The attributes in AFNI's header extension: each a text, or an array of numbers."""
    attributes = {}
    extension = image.header.extensions[0].content.decode()
    for tag, body in re.findall(r"<AFNI_atr([^>]*)>([^<]*)<", extension):
        fields = dict(re.findall(r'(\w+)="([^"]*)"', tag))
        if fields["ni_type"] == "String":
            pieces = body.split('"')[1::2]
            attributes[fields["atr_name"]] = html.unescape("".join(pieces))
        else:
            attributes[fields["atr_name"]] = np.array(body.split(), float)
    return attributes


def read_output(path):
    image = nb.load(path)
    attributes = afni_attributes(image)
    labels = attributes.get("BRICK_LABS", "").split("~")
    labels = [label for label in labels if not re.fullmatch(r"(#\d+)?", label)]

    statistics = {}
    for volume, symbol in enumerate(attributes.get("BRICK_STATSYM", "").split(";")):
        if match := re.fullmatch(r"(\w+)\((.+)\)", symbol):
            statistics[volume] = (match[1], *map(float, match[2].split(",")))

    fdr_curves = {}
    for name, numbers in attributes.items():
        if name.startswith("FDRCURVE_"):
            start, step, *z = numbers
            volume = int(name.removeprefix("FDRCURVE_"))
            fdr_curves[volume] = (start + step * np.arange(len(z)), np.array(z))
    return Output(image, values(path), labels, statistics, fdr_curves)


def recorded(name, flag):
    return read_output(EXPECTED / name / f"{flag}.nii.gz")


def voxels_with_the_same_ab(ours, theirs):
    """Check that two -Rvar outputs fit the same voxels, and nearly all with the same (a, b)."""
    fitted = theirs.values.any(axis=1)
    assert_array_equal(ours.values.any(axis=1), fitted)
    same_ab = np.isclose(ours.values[:, :2], theirs.values[:, :2], rtol=0, atol=1e-3).all(axis=1)
    assert same_ab[fitted].mean() >= MIN_SAME_AB
    return same_ab


def assert_same_header(ours, theirs, flag):
    assert ours.image.shape == theirs.image.shape, flag
    assert_allclose(ours.image.affine, theirs.image.affine, atol=1e-4, err_msg=flag)
    assert ours.labels == theirs.labels, flag
    assert ours.statistics == theirs.statistics, flag


def assert_same_values(ours, theirs, flag, voxels, differing_labels):
    scale = np.abs(theirs.values) + theirs.values.std(axis=0) + 1e-3
    errors = (np.abs(ours.values - theirs.values) / scale)[voxels].max(axis=0)
    for label in differing_labels:
        errors[theirs.labels.index(label)] = 0
    assert errors.max() <= TOLERANCE, f"{flag}, volume {errors.argmax()}"


def assert_same_fdr_curves(ours, theirs, flag):
    assert ours.fdr_curves.keys() == theirs.fdr_curves.keys(), flag
    n_fitted = np.count_nonzero(theirs.values.any(axis=1))
    for volume, (thresholds, expected_z) in theirs.fdr_curves.items():
        gaps = np.abs(np.interp(thresholds, *ours.fdr_curves[volume]) - expected_z)
        assert np.median(gaps) <= MEDIAN_FDR_TOLERANCE, f"{flag}, volume {volume}"
        if n_fitted >= MIN_VOXELS_FOR_SMOOTH_CURVE:
            assert gaps.max() <= FDR_TOLERANCE, f"{flag}, volume {volume}"


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder holds the recorded inputs, in place of a fresh simulation."""
    shutil.copytree(INPUTS, tmp_path / "run")
    monkeypatch.chdir(tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("name", "workflow"),
    [
        *(pytest.param(name, "", id=name) for name in CASES),
        pytest.param("every_output", "-work work", id="nipype"),
        pytest.param("every_output", "-work work -engine pydra", id="pydra"),
    ],
)
def test_agrees_with_3dremlfit(remlfit, name, workflow):
    case = CASES[name]
    remlfit(f"{command_line(case)} {workflow}")
    same_ab = voxels_with_the_same_ab(read_output("Rvar.nii.gz"), recorded(name, "Rvar"))
    for flag in case["outputs"]:
        ours = read_output(f"{flag}.nii.gz")
        theirs = recorded(name, flag)
        # Least squares does not depend on (a, b), so there every voxel must agree.
        voxels = same_ab if flag.startswith("R") else slice(None)
        assert_same_header(ours, theirs, flag)
        assert_same_values(ours, theirs, flag, voxels, case.get("differs", {}).get(flag, []))
        assert_same_fdr_curves(ours, theirs, flag)


def test_every_recorded_option_changes_the_answer():
    """Otherwise its case would pass with the option ignored."""
    names = [name for name, case in CASES.items() if "Rbeta" in case["outputs"]]
    distinct_betas = {recorded(name, "Rbeta").values.tobytes() for name in names}
    assert len(distinct_betas) == len(names)


@pytest.mark.parametrize("flag", ["Rbuck", "Obuck"])
def test_the_recorded_fdr_curves_have_true_effects_and_ties(flag):
    """Without them, a wrong share of true nulls or a wrong top of the curve would pass."""
    bucket = recorded("fdr", flag)
    fitted = bucket.values.any(axis=1)
    assert fitted.sum() >= MIN_VOXELS_FOR_SMOOTH_CURVE

    null_shares = []
    for label in ("face#0_Tstat", "house#0_Tstat"):
        volume = bucket.labels.index(label)
        _, dof = bucket.statistics[volume]
        p = 2 * stats.t.sf(np.abs(bucket.values[fitted, volume]), dof)
        assert np.count_nonzero(p < 1e-15) > 20  # AFNI's floor, where the voxels tie

        # At the lowest threshold every voxel is detected, so q is the share of true nulls.
        _, z = bucket.fdr_curves[volume]
        null_shares.append(2 * stats.norm.sf(z[0]))

    # AFNI has one formula for a share above a half, and another for one below.
    assert null_shares[1] < 0.5 < null_shares[0] < 0.9
