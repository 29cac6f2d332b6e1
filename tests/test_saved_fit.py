"""Fits that outlive the data, and the files of every released format."""

import json
import os
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import BASE, attribute, by_label, inside, values

from nipype_reml.io.stored.container import FORMAT_VERSION
from nipype_reml.simulate import simulate_example
from nipype_reml.stages.catalogue import STAGES

STORED = Path(__file__).parent / "stored"
NEW = "-gltsym 'SYM: face +house' new -tout -fout -rout"


def test_new_contrasts_with_neither_data_nor_matrix(remlfit):
    remlfit(f"{BASE} -gltsym 'SYM: house' old -savefit fit.npz")
    remlfit(f"{BASE} -gltsym 'SYM: house' old {NEW} -Rbuck b.nii -Rvar v.nii -Rbeta c.nii")
    for name in ("bold.nii.gz", "mask.nii.gz", "design.xmat.1D"):
        os.remove(name)
    remlfit(f"-fit fit.npz {NEW} -Rglt g2.nii -Rbuck b2.nii -Rvar v2.nii -Rbeta c2.nii")
    for name in "bvc":
        assert_array_equal(values(f"{name}2.nii"), values(f"{name}.nii"))
    assert attribute("b2.nii", "FDRCURVE_000003") == attribute("b.nii", "FDRCURVE_000003")
    assert list(by_label("g2.nii")) == list(by_label("b.nii"))[-4:]


def test_seout_adds_volumes_and_moves_no_value(remlfit):
    remlfit(f"{BASE} -tout -Rbuck plain.nii")
    remlfit(f"{BASE} -tout -seout -Rbuck se.nii")
    found = by_label("se.nii")
    assert_array_equal(
        [v for label, v in found.items() if not label.endswith("_SE")], values("plain.nii").T
    )
    assert_allclose(
        (found["face#0_SE"] * found["face#0_Tstat"])[inside()],
        found["face#0_Coef"][inside()],
        rtol=1e-6,
    )


def test_the_file_is_as_documented(remlfit):
    remlfit(f"{BASE} -savefit fit.npz -Rbeta beta.nii")
    with np.load("fit.npz", allow_pickle=False) as fit:
        meta = json.loads(fit["meta.json"])
        assert (meta["format"], meta["version"]) == ("nipype-reml fit", FORMAT_VERSION)
        assert_allclose(fit["records"], values("beta.nii")[fit["voxels"]], rtol=1e-6)


def test_what_a_saved_fit_cannot_do_is_refused(remlfit, refused):
    remlfit(f"{BASE} -savefit fit.npz")
    simulate_example(seed=8, shape=(4, 4, 4), run_lengths=(64, 56)).write("other")
    refused(
        "-fit fit.npz -matrix other/design.xmat.1D -Rbuck b.nii",
        "fit.npz",
        "another design",
        "other/design",
    )
    refused("-fit fit.npz -STATmask other/mask.nii.gz -Rbuck b.nii", "another grid than fit.npz")
    refused(
        "-fit fit.npz -mask mask.nii.gz -Rerrts e.nii -Obuck b.nii",
        "-mask, -Rerrts, -Obuck cannot be used",
    )
    refused("-fit fit.npz -savefit fit.npz -overwrite", "would replace the input")
    refused("-fit design.xmat.1D -Rbuck b.nii", "not a nipype-reml fit file")
    with zipfile.ZipFile("newer.npz", "w") as newer:
        newer.writestr(
            "meta.json", json.dumps({"format": "nipype-reml fit", "version": FORMAT_VERSION + 1})
        )
    refused("-fit newer.npz -Rbuck b.nii", "newer.npz", "Upgrade")
    raw = bytearray(Path("fit.npz").read_bytes())
    raw[raw.index(b"records.npy") + 999] ^= 1
    for damaged in (raw, raw[:-2000]):
        Path("bad.npz").write_bytes(damaged)
        refused("-fit bad.npz -Rbuck b.nii", "bad.npz", "truncated, damaged")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("model", ["arma11", "refine", "auto", "pooled"])
def test_fits_and_maps_of_every_released_format_still_open(remlfit, version, model):
    shutil.copytree(STORED / f"v{version}", "old")
    remlfit(f"-fit old/{model}.npz -tout -fout -Rbuck saved.nii")
    remlfit(
        f"-input old/bold.nii.gz -matrix old/design.xmat.1D -ABfile "
        f"old/{model}_var.nii.gz -tout -fout -Rbuck reused.nii"
    )
    assert_allclose(values("saved.nii"), values(f"old/{model}_bucket.nii.gz"), rtol=1e-5, atol=1e-6)
    assert_allclose(values("reused.nii"), values("saved.nii"), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_intermediates_of_every_released_format_still_open(tmp_path, version):
    old = STORED / f"v{version}"
    data = {"bold": old / "bold.nii.gz", "out_dir": tmp_path}
    scanned = STAGES["REMLScan"].function(old / "design.npz", old / "ab_grid.npz", **data)
    assert_array_equal(values(scanned["ab"]), values(old / "ab.nii.gz"))
    fit = STAGES["GLSQFit"].function(old / "design.npz", ab=old / "ab.nii.gz", **data)["fit"]
    bucket = STAGES["GLTStats"].function(
        fit, old / "matrix_glts.npz", tout=True, fout=True, out_dir=tmp_path
    )["bucket"]
    assert_allclose(values(bucket), values(old / "arma11_bucket.nii.gz"), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_result_that_an_earlier_release_pickled_gives_its_t(release):
    results = pickle.loads((STORED / f"v1-results/{release}.pkl").read_bytes())
    assert set(results) == {"arma11", "ar:2", "pooled", "auto"}
    for noise, (result, t) in results.items():
        assert_allclose(result.test([0, 1]).t, t, rtol=1e-6, err_msg=noise)
