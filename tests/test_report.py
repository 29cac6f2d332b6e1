"""The report, as a browser shows it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import BASE, inside, values

from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import read_fit
from nipype_reml.report.content import StatMap, residual_spectra

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = (
    "--disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


def test_it_states_the_fits_own_numbers(remlfit, example):
    remlfit(f"{BASE} -report r.html -tout -Rbuck b.nii -Rvar v.nii -savefit fit.npz -Mfilt 5")
    page, t = Path("r.html").read_text(), values("b.nii")[:, -1]
    place = example.brain.affine[:3] @ [*np.unravel_index(t.argmax(), (9, 10, 6), order="F"), 1]
    assert re.search(
        rf"<td>{t.max():.2f}</td><td>\d+</td><td>{', '.join(f'{mm:.0f}' for mm in place)} mm", page
    )
    assert f"a in {np.mean(values('v.nii')[inside(), 0] > 0.79):.1%}" in page
    assert "115 of 120 volumes kept, 109 residual degrees of freedom" in page
    assert "median-filtered over 5 mm" in page
    assert not re.search(r'(?:src|href)="(?!data:)', page)
    _, before, after = residual_spectra(read_fit("fit.npz", 1 << 30), open_dataset("bold.nii.gz"))
    assert before[2:8].mean() > 3 * before[-6:].mean()
    assert after[2:8].mean() == pytest.approx(after[-6:].mean(), rel=0.25)


def test_it_works_for_data_with_no_grid(remlfit):
    np.savetxt("rows.1D", values("bold.nii.gz")[inside()])
    remlfit("-input rows.1D -matrix design.xmat.1D -report r.html -noise auto")
    assert re.search(r"<td>row \d+</td>", Path("r.html").read_text())


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_chromium_draws_it_and_runs_no_script(remlfit, here):
    remlfit(f"{BASE} -report r.html -gltsym 'SYM: face' '<script>document.title=1</script>'")
    flags = ["--headless", "--disable-gpu", *OFFLINE.split(), f"--user-data-dir={here / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
    browse = [CHROMIUM, *flags, "--window-size=1150,2000", (here / "r.html").as_uri()]
    dom = subprocess.run(
        [*browse, "--dump-dom"], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>remlfit report</title>" in dom
    assert "<h3>&lt;script&gt;" in dom
    subprocess.run([*browse, f"--screenshot={here / 'shot.png'}"], capture_output=True, timeout=120)
    colours = np.ptp(imread("shot.png")[..., :3], axis=2) > 0.2
    assert colours.mean() > 0.05  # only the figures have colour


def test_maps_are_cut_where_benjamini_and_hochberg_cut_them():
    rng = np.random.default_rng(0)
    t = rng.standard_t(50, 4000) + np.repeat([0, 3], [3920, 80])
    rejected = multipletests(2 * stats.t.sf(np.abs(t), 50), 0.05, "fdr_bh")[0]
    stat_map = StatMap("t", None, np.arange(4000), t, Distribution("Ttest", (50,)))
    assert stat_map.threshold() == pytest.approx(np.abs(t[rejected]).min(), abs=0.05)
