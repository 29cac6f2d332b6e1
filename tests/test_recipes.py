"""Each recipe of the manual runs as printed, and finds the effect that the simulator planted."""

import re
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
from manual import DOCS, EXAMPLE_STUDY, assert_maps_exist, code_blocks, run_blocks, sections
from numpy.testing import assert_allclose
from scipy import stats

from nipype_reml.simulate import patients
from nipype_reml.simulate.example import BASELINE, BLOCK_SECONDS, EFFECT, block_responses

RECIPES = {
    title: text
    for title, text in sections(DOCS / "recipes.md").items()
    if code_blocks(text) and title != EXAMPLE_STUDY
}


def in_units_of_spms_hrf():
    """The simulator's response to a block, regressed on the one that the app fits by default."""
    times = np.arange(0, 200, 0.1)
    onsets = np.arange(8.0, 176, 44)
    hrf = stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6
    is_on = ((times[:, None] >= onsets) & (times[:, None] < onsets + BLOCK_SECONDS)).any(axis=1)
    fitted = np.convolve(is_on, hrf / hrf.sum())[: len(times)]
    return np.polyfit(fitted, block_responses(times, [onsets])[:, 0], 1)[0]


FACE = 100 * EFFECT / BASELINE * in_units_of_spms_hrf()  # percent signal change at a gain of 1
HOUSE = FACE / 4
FACES = FACE - HOUSE
MEAN_MONTHS = 5.7  # four subjects in 24 lack the last visit
MEAN_DEFICIT = patients.PATIENT_DEFICIT + patients.RECOVERY_PER_MONTH * MEAN_MONTHS
FIRST_GAIN = 1 + patients.PATIENT_DEFICIT / 2  # over both groups, at the first visit
DIFFERENCE = "facesDiagnosisPatientVsControl"
CHECKS = {}


def checks(title):
    return lambda function: CHECKS.setdefault(title, function)


def image(folder, pattern):
    (path,) = Path(folder).glob(pattern)
    return nb.load(path).get_fdata().squeeze()


def face_area():
    return image("example/derivatives/atlas", "face_area_mask.nii.gz") > 0


def stat_map(folder, contrast, stat):
    """The map of all subjects, and not that of one group."""
    return image(folder, f"*cAsym_contrast-{contrast}_stat-{stat}_statmap.nii.gz")


def effect(folder, contrast):
    return stat_map(folder, contrast, "effect")[face_area()].mean()


def smoothed(value):
    """What 6 mm of smoothing leaves of an effect in the face area."""
    from scipy.ndimage import gaussian_filter

    area = face_area()
    return value * gaussian_filter(area.astype(float), 6 / 4 / 2.355)[area].mean()


def assert_finds(folder, contrast, planted):
    """The effect has about its planted size, and is significant in the face area."""
    from scipy.ndimage import binary_dilation

    assert effect(folder, contrast) == pytest.approx(planted, rel=0.2)
    found = stat_map(folder, contrast, "thresholded") != 0
    assert found[face_area()].mean() > 0.5
    assert found[~binary_dilation(face_area(), iterations=3)].mean() < 0.01


@checks("One-sample t test")
def one_sample(printed):
    assert_finds("out/group", "faces", smoothed(FACES * (1 + MEAN_DEFICIT / 2)))


@checks("Two-sample t test")
def two_samples(printed):
    assert_finds("out/group-groups", DIFFERENCE, smoothed(FACES * MEAN_DEFICIT))


@checks("Covariates")
def covariates(printed):
    assert_finds("out/group-age", "facesAge", smoothed(FACES * patients.GAIN_PER_YEAR_OF_AGE))


@checks("Factorial ANOVA")
def factorial(printed):
    ignoring = FIRST_GAIN * (patients.ATTENTION["ignored"] - patients.ATTENTION["attended"])
    assert_finds(
        "factorial/group", "attentionIgnoredVsAttended", smoothed(ignoring * (FACE + HOUSE) / 2)
    )
    assert_finds("factorial/group", "trialTypeHouseVsFace", smoothed(-FIRST_GAIN * FACES))
    interaction = effect("factorial/group", "trialTypeByAttention")
    assert interaction == pytest.approx(smoothed(ignoring * (HOUSE - FACE)), rel=0.2)


@checks("Longitudinal visits")
def visits(printed):
    per_month = smoothed(FACES * patients.RECOVERY_PER_MONTH)
    assert_finds("out/group-visits", "facesSession3Vs1DiagnosisPatientVsControl", 12 * per_month)
    assert_finds("out/group-months", "facesMonthsDiagnosisPatient", per_month)
    assert effect("out/group-months", "facesMonths") == pytest.approx(0, abs=per_month / 4)
    assert stat_map("out/group-visits", "facesSession", "nSubjects").max() == 24


@checks("Multi-site study")
def sites(printed):
    assert_finds("out/group-sites", DIFFERENCE, smoothed(FACES * MEAN_DEFICIT))


@checks("ROI analysis")
def regions(printed):
    def table(ending):
        (path,) = Path("out/group-roi").glob(f"*cAsym_contrast-{ending}_regions.tsv")
        return pandas.read_table(path).query("name == 'face area'")

    (test,) = table(DIFFERENCE).itertuples()
    assert test.effect == pytest.approx(smoothed(FACES * MEAN_DEFICIT), rel=0.2)
    assert "face area" in printed

    subjects = table("faces_desc-subjects")
    is_patient = subjects["design_diagnosis.patient"] == 1
    means = subjects["effect"]
    welch = stats.ttest_ind(means[is_patient], means[~is_patient], equal_var=False)
    assert test.t == pytest.approx(welch.statistic, rel=1e-3)


@checks("Multiple comparisons")
def permutations(printed):
    assert_finds("out/group-fwe", DIFFERENCE, smoothed(FACES * MEAN_DEFICIT))
    (path,) = Path("out/group-fwe").glob(f"*{DIFFERENCE}_clusters.tsv")
    clusters = pandas.read_table(path)
    assert set(clusters.cluster) == {1}
    assert clusters.p_corrected[0] == clusters.p_cluster_mass_fwe[0] < 0.01


def first_subjects_gain():
    """Its estimate in the example study's own fit."""
    return effect("out/sub-01/func", "faces") / smoothed(FACES)


@checks("Parametric modulation")
def modulation(printed):
    # Attention is not modelled here, so this takes the slope that the blocks really had.
    slopes = []
    for path in Path("example/sub-01").rglob("*_events.tsv"):
        faces = pandas.read_table(path).query("trial_type == 'face'")
        rated = 1 + patients.GAIN_PER_RATING * (faces.rating - 3)
        slopes.append(
            np.polyfit(faces.rating, rated * faces.attention.map(patients.ATTENTION), 1)[0]
        )
    planted = FACE * first_subjects_gain() * np.mean(slopes)
    assert effect("modulated/sub-01/func", "rated") == pytest.approx(planted, rel=0.2)


@checks("Surface data")
def surfaces(printed):
    def vertices(side, stat):
        (path,) = Path("surface/group").glob(f"*hemi-{side}*_stat-{stat}_statmap*.gii")
        return nb.load(path).agg_data()

    (mesh,) = Path("example/derivatives/surfaces/sub-01/anat").glob("*hemi-R*.gii")
    to_voxels = np.linalg.inv(nb.load("example/derivatives/atlas/face_area_mask.nii.gz").affine)
    voxels = nb.affines.apply_affine(to_voxels, nb.load(mesh).agg_data("pointset"))
    inside = face_area()[tuple(np.rint(voxels).astype(int).T)]
    assert np.median(vertices("R", "effect")[inside]) == pytest.approx(FIRST_GAIN * FACES, rel=0.2)
    assert (vertices("R", "pClusterMassFWE")[inside] < 0.05).mean() > 0.9
    assert vertices("L", "pClusterMassFWE").min() > 0.05


@checks("Single trials")
def trials(printed):
    folder = Path("betas/sub-01/ses-1/func")
    betas = image(folder, "*_desc-lss_trials.nii.gz")[face_area()].mean(axis=0)
    table = pandas.read_table(next(folder.glob("*_desc-lss_trials.tsv")))
    planted = first_subjects_gain() * table.condition.map({"face": FACE, "house": HOUSE})
    planted *= table.attention.map(patients.ATTENTION)
    planted *= 1 + patients.GAIN_PER_RATING * (table.rating - 3)
    assert_allclose(betas, planted, atol=0.5)


@checks("Add a contrast later")
def added_contrast(printed):
    assert re.findall(r"sub-01: (fitted|reused)", printed) == ["fitted", "reused"]
    planted = first_subjects_gain() * (FACE + HOUSE) / 2
    assert effect("later/sub-01/func", "pictures") == pytest.approx(planted, rel=0.15)


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_finds_what_was_planted(readers_folder, title):
    printed = run_blocks(code_blocks(RECIPES[title]), readers_folder)
    assert_maps_exist(RECIPES[title], readers_folder)
    CHECKS[title](printed)
