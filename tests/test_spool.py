"""Tables that wait on disk give back what was put in."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from nipype_reml.errors import InputError
from nipype_reml.io import spool
from nipype_reml.io.stored.container import read_archive, write_archive


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.integers(1, 50), st.sampled_from(["f4", "f8"]))
def test_bands_hold_their_values_until_they_are_discarded(n_rows, n_columns, dtype):
    rng = np.random.default_rng(n_rows * n_columns)
    table = rng.normal(size=(n_rows, n_columns)).astype(dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "BLOCK_BYTES", 400)
        store = spool.BandStore(table.shape, dtype, Path())
    for first in rng.permutation(range(0, n_rows, 4)):
        store.write_rows(first, table[first : first + 4])
    assert_array_equal(store.read_rows(range(n_rows // 2, n_rows)), table[n_rows // 2 :])
    for band in store.bands:
        assert_array_equal(store.read(band, range(n_rows)), table[:, band])
        store.discard_up_to(band)
        with pytest.raises(OSError, match="cut short"):
            store.read(band, range(1))


def save(name, table):
    with open(name, "wb") as file:
        write_archive(file, "fit", {}, {"before": np.arange(3), "records": table})


def stored_rows(name, memory):
    with read_archive(name, "fit") as archive:
        return archive.rows("records", memory)


@pytest.mark.parametrize(("n_columns", "memory"), [(5, 0), (5, 1 << 30), (600, 1 << 30)])
def test_stored_rows_are_checked_and_outlast_their_file(n_columns, memory, tmp_path, monkeypatch):
    """They are read in place if they are long, or if they exceed the memory."""
    monkeypatch.chdir(tmp_path)
    table = np.random.default_rng(0).normal(size=(300, n_columns))
    rows = np.array([299, 0, 1, 2, 150])
    save("fit.npz", table)
    content = Path("fit.npz").read_bytes()
    Path("damaged.npz").write_bytes(content.replace(table[200, :1].tobytes(), bytes(8)))
    with pytest.raises(InputError, match="damaged"):
        stored_rows("damaged.npz", memory)

    store = stored_rows("fit.npz", memory)
    save("other.npz", -table)
    os.replace("other.npz", "fit.npz")
    assert_array_equal(store[rows], table[rows])
