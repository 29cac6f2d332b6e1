"""CIFTI's brain models are parsed once, and pass to the outputs as they came."""

import hashlib
from dataclasses import replace
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_array_equal

from nipype_reml import InputError
from nipype_reml.io.images import cifti
from nipype_reml.io.images.maps import plain_maps
from nipype_reml.io.images.reading import open_dataset

NUCLEUS = np.arange(24).reshape(2, 3, 4) % 5 == 1
MODELS = cifti2.BrainModelAxis.from_mask(np.arange(12) % 3 > 0, "cortex_right")
MODELS += cifti2.BrainModelAxis.from_mask(NUCLEUS, "thalamus_left", np.diag([2.0, -2, 2.5, 1]))


def save(name, first_axis, models=MODELS, dtype="f4"):
    values = np.arange(len(first_axis) * len(models), dtype=dtype).reshape(len(first_axis), -1)
    image = nb.Cifti2Image(values, (first_axis, models))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(name)
    return values


def write(name, space, label="map"):
    with open(name, "wb") as file:
        cifti.write_cifti(
            file, plain_maps(space, np.arange(len(MODELS)), {label: np.ones(len(MODELS))})
        )


def test_runs_and_their_outputs_share_one_parse():
    values = save("a.dtseries.nii", cifti2.SeriesAxis(1, 0.7, 5))
    save("b.dtseries.nii", cifti2.SeriesAxis(0, 2, 9), dtype="i2")
    cifti.brain_model_axis.cache_clear()
    cifti._grayordinates.cache_clear()
    first, second = open_dataset("a.dtseries.nii"), open_dataset("b.dtseries.nii")
    assert_array_equal(first.array(), values)
    assert (first.space.tr, first.space.start, second.space.tr, len(second)) == (0.7, 1, 2, 9)
    write("out.dscalar.nii", first.space.with_history("<é & co>"), "größe < 1")
    written = open_dataset("out.dscalar.nii")
    assert (written.labels, written.space.history) == (("größe < 1",), "<é & co>")
    assert cifti.brain_model_axis.cache_info().misses == 1
    header = nb.load("out.dscalar.nii").header
    assert header.get_axis(1) == MODELS
    assert header.get_axis(0).name.tolist() == ["größe < 1"]


def test_the_space_that_earlier_releases_stored_still_matches_and_writes():
    save("a.dtseries.nii", cifti2.SeriesAxis(0, 1, 3))
    space = open_dataset("a.dtseries.nii").space
    identity = repr((MODELS.name.tolist(), MODELS.vertex.tolist(), MODELS.voxel.tolist()))
    assert space.details["models"] == hashlib.sha256(identity.encode()).hexdigest()[:16]
    xml = cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis(["map"]), MODELS)).to_xml().decode()
    write("out.dscalar.nii", replace(space, details=space.details | {"xml": xml}))
    assert nb.load("out.dscalar.nii").header.get_axis(1) == MODELS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</Matrix>", b"</Matrox>", "truncated, or not an image"),
        (b'IndexCount="8"', b'IndexCount="7"', "truncated, or not an image"),
        (b'NumberOfSeriesPoints="3"', b'NumberOfSeriesPoints="x"', "truncated, or not an image"),
        (b"TYPE_BRAIN_MODELS", b"TYPE_BRAIN_MODELZ", "only dense CIFTI files"),
    ],
)
def test_a_damaged_header_is_refused_by_name(old, new, message):
    save("a.dtseries.nii", cifti2.SeriesAxis(0, 1, 3))
    path = Path("a.dtseries.nii")
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=f"a.dtseries.nii: .*{message}"):
        open_dataset(path)
