"""The report, as a browser shows it."""

import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
from matplotlib.image import imread
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests
from support import BASE, inside, values

from nipype_reml.engine.glm.contrasts import ContrastResult
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import read_fit
from nipype_reml.report import diagnostics, figures
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.drawing import surfaces
from nipype_reml.report.drawing.colours import DisplayedMap
from nipype_reml.simulate import arma_noise, write_bids
from nipype_reml.stages.products import clusters

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = (
    "--disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


def test_it_states_the_fits_own_numbers(remlfit, example):
    remlfit(f"{BASE} -report r.html -tout -Rbuck b.nii -Rvar v.nii -savefit fit.npz -Mfilt 5")
    page, t = Path("r.html").read_text(), values("b.nii")[:, -1]
    place = example.brain.affine[:3] @ [*np.unravel_index(t.argmax(), (9, 10, 6), order="F"), 1]
    assert f"<td>{', '.join(f'{mm:.0f}' for mm in place)} mm</td><td>{t.max():.2f}</td>" in page
    assert f"a in {np.mean(values('v.nii')[inside(), 0] > 0.79):.1%}" in page
    assert "115 of 120 volumes kept, 109 residual degrees of freedom" in page
    assert "median-filtered over 5 mm" in page
    assert not re.search(r'(?:src|href)="(?!data:|#)', page)
    assert page.index("Summary") < page.index("Results") < page.index("Diagnostics")
    assert "adaptive" in page
    mapped = read_fit("fit.npz", 1 << 30)
    _, before, after, _ = diagnostics.residual_summary(mapped, open_dataset("bold.nii.gz"))
    assert before[2:8].mean() > 3 * before[-6:].mean()
    assert after[2:8].mean() == pytest.approx(after[-6:].mean(), rel=0.25)


def test_peaks_and_their_places_are_those_of_scipys_clusters(tmp_path):
    """The grid's sides differ and its axes are swapped, so that no transposition goes unseen."""
    rng = np.random.default_rng(0)
    volume = ndimage.gaussian_filter(rng.normal(size=(13, 9, 6)), 0.8)
    volume *= (rng.random(volume.shape) < 0.9) / volume.std()
    affine = np.array([[0, -3, 0, 20], [2, 0, 0, -15], [0, 0, 4, -7], [0, 0, 0, 1.0]])
    expected = []
    for signed in (volume, -volume):
        labels, count = ndimage.label(signed >= 1)
        for label in range(1, count + 1):
            top = ndimage.maximum_position(signed, labels, label)
            place = nb.affines.apply_affine(affine, top)
            expected.append((volume[top], np.sum(labels == label), *place))
    expected.sort(key=lambda peak: -abs(peak[0]))

    nb.Nifti1Image(volume, affine).to_filename(tmp_path / "map.nii")
    space = open_dataset(tmp_path / "map.nii").space
    voxels = np.flatnonzero(volume.ravel(order="F"))
    z = volume.ravel(order="F")[voxels]
    maps = {"z": z, "q": 1.0 * (np.abs(z) < 1)}
    rows = clusters.cluster_table(maps, voxels, Geometry(space, {}), "fdr", None).rows
    names = "z", "size", "x_mm", "y_mm", "z_mm"
    assert [tuple(map(row.get, names)) for row in rows if row["peak"] == 1] == expected
    assert max(row["size"] for row in rows) > 10


def test_it_works_for_data_with_no_grid(remlfit):
    np.savetxt("rows.1D", values("bold.nii.gz")[inside()])
    remlfit("-input rows.1D -matrix design.xmat.1D -report r.html -noise auto")
    assert re.search(r"<td>row \d+</td>", Path("r.html").read_text())


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_chromium_draws_it_and_runs_no_script(remlfit, here):
    remlfit(f"{BASE} -report r.html -gltsym 'SYM: face' '<script>document.title=1</script>'")
    flags = ["--headless", "--disable-gpu", *OFFLINE.split(), f"--user-data-dir={here / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
    browse = [CHROMIUM, *flags, "--window-size=1150,4000", (here / "r.html").as_uri()]
    dom = subprocess.run(
        [*browse, "--dump-dom"], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>remlfit report</title>" in dom
    assert re.search("<h3[^>]*>&lt;script&gt;", dom)
    subprocess.run([*browse, f"--screenshot={here / 'shot.png'}"], capture_output=True, timeout=120)
    colours = np.ptp(imread("shot.png")[..., :3], axis=2) > 0.2
    assert colours.mean() > 0.015  # only the figures have colour


def test_maps_are_cut_where_benjamini_and_hochberg_cut_them():
    rng = np.random.default_rng(0)
    t = rng.standard_t(50, 4000) + np.repeat([0, 3], [3920, 80])
    rejected = multipletests(2 * stats.t.sf(np.abs(t), 50), 0.05, "fdr_bh")[0]
    passes = clusters.adaptive_q(ContrastResult(t, Distribution("Ttest", (50,)))) <= 0.05
    assert np.abs(t[passes]).min() == pytest.approx(np.abs(t[rejected]).min(), abs=0.05)


def test_the_summary_has_the_commands_warnings_and_no_single_voxel_is_a_cluster(remlfit):
    remlfit(f"{BASE} -report r.html -nodmbase -gltsym 'SYM: 2*face -house' twice")
    summary, results = Path("r.html").read_text().split("Results:")
    assert "-nodmbase has no effect" in summary
    assert re.search(r"Weights: \+2 face\S*, -1 house", results)
    assert min(map(int, re.findall(r"</td><td>(\d+)</td>", results))) >= 5


def test_the_ljung_box_reference_is_where_a_right_model_lies(remlfit):
    """Many slow columns move the statistic far from χ²."""
    rng = np.random.default_rng(0)
    slow = np.cos(np.outer(np.arange(200) + 0.5, np.arange(28)) * np.pi / 200)
    np.savetxt("slow.1D", slow)
    noise = arma_noise(200, np.full(3000, 0.5), -0.1, rng)
    noise[77] *= 3
    for name, data in (("spike", noise), ("right", arma_noise(200, np.full(3000, 0.5), -0.1, rng))):
        nb.Nifti1Image(data.T[:, None, None], np.eye(4)).to_filename(f"{name}.nii")
        remlfit(f"-input {name}.nii -matim slow.1D -savefit {name}.npz")
    mapped = read_fit("right.npz", 1 << 30)
    actual, expected = mapped.fit.ljung_box, diagnostics.expected_ljung_box(mapped)
    assert actual.mean() > mapped.fit.ljung_box_dof + actual.std()
    assert expected.mean() == pytest.approx(actual.mean(), abs=0.15 * actual.std())
    assert expected.std() == pytest.approx(actual.std(), rel=0.15)

    summary = diagnostics.residual_summary(
        read_fit("spike.npz", 1 << 30), open_dataset("spike.nii")
    )
    squares = (noise - slow @ np.linalg.lstsq(slow, noise)[0]) ** 2
    np.testing.assert_allclose(summary.variance[77], squares[77].mean() / squares.mean(), rtol=0.2)


@pytest.mark.parametrize("a", [0, 0.45])
def test_the_ljung_box_reference_of_a_long_series_needs_no_search(remlfit, monkeypatch, a):
    noise = arma_noise(4200, np.full(500, a), 0, np.random.default_rng(0))
    nb.Nifti1Image(noise.T[:, None, None], np.eye(4)).to_filename("long.nii")
    remlfit("-input long.nii -polort 20 -savefit long.npz")
    mapped = read_fit("long.npz", 1 << 30)
    quick = diagnostics.expected_ljung_box(mapped)
    monkeypatch.setattr(diagnostics, "_MOST_SEARCHED_VOLUMES", 5000)
    searched = diagnostics.expected_ljung_box(mapped)
    assert quick.mean() == pytest.approx(searched.mean(), abs=0.1 * searched.std())
    assert quick.std() == pytest.approx(searched.std(), rel=0.05)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_left_is_drawn_on_the_left_however_the_file_is_stored(order, sign):
    """The effect is on the left, and the anatomy, on a grid of its own, is bright on the right."""
    affine = np.eye(4)
    affine[:3, :3] = (np.diag([4.0 * sign, 4, 4]))[:, order]
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, 9.5)
    space = Space("volume", (20, 20, 20), affine.tolist())
    x = (affine[0, :3] @ np.indices(space.shape).reshape(3, -1, order="F")) + affine[0, 3]
    fine = Space(
        "volume", (40, 80, 80), (np.eye(4) + np.outer([0, -40, -40, 0], [0, 0, 0, 1])).tolist()
    )
    backdrop = Backdrop("anatomy", [(fine, np.ones(fine.size))])
    shown = DisplayedMap(space, np.arange(8000), np.where(x < -10, 5.0, 0), "t", 3.0, x < -10)
    png = figures.brain_map(shown, backdrop)
    pixels = imread(io.BytesIO(png))[..., :3]
    across = pixels[int(0.75 * len(pixels)), :204]  # the first slice of the second row is axial
    is_coloured = np.ptp(across, axis=1) > 0.3
    is_bright = ~is_coloured & (across.mean(axis=1) > 0.6)
    assert 57 < is_coloured.sum() < 62 and np.flatnonzero(is_coloured).max() < 85
    assert 80 < is_bright.sum() < 88 and np.flatnonzero(is_bright).min() > 99


def write_mesh(path, n_vertices):
    from scipy.spatial import ConvexHull

    points = np.random.default_rng(0).normal(size=(n_vertices, 3))
    points *= 50 / np.linalg.norm(points, axis=1, keepdims=True)
    arrays = [
        nb.gifti.GiftiDataArray(points.astype("f4"), "pointset"),
        nb.gifti.GiftiDataArray(ConvexHull(points).simplices.astype("i4"), "triangle"),
    ]
    nb.gifti.GiftiImage(darrays=arrays).to_filename(path)


def test_the_app_draws_on_fmripreps_anatomy_and_meshes(remlfit_bids, monkeypatch):
    prepared = write_bids("in", subjects=["01"], shape=(8, 8, 6), run_lengths=[90], surfaces=True)
    app = (
        f"in out participant --derivatives {prepared} --contrast f=face --fd-threshold 0.5 --space"
    )
    (anatomy := prepared / "sub-01/anat").mkdir()
    image = anatomy / "sub-01_space-MNI152NLin2009cAsym_desc-preproc_T1w.nii.gz"
    image.symlink_to("not fetched")
    over_time = []
    monkeypatch.setattr(figures, "residual_variance", lambda *given: over_time.append(given) or b"")
    remlfit_bids(f"{app} MNI152NLin2009cAsym --nprocs 1")  # so that it draws here
    assert "over the MNI152 template" in next(Path("out").glob("*MNI*.html")).read_text()
    variance, _, displacement = over_time[0]
    table = pandas.read_table(next(prepared.rglob("*timeseries.tsv")))
    np.testing.assert_allclose(displacement, table.framewise_displacement)
    assert np.flatnonzero(np.isnan(variance)).tolist() == [0, np.nanargmax(displacement)]
    bold = values(next(prepared.rglob("*preproc_bold.nii.gz")))
    mean = values(next(Path("out").rglob("*desc-mean_boldref.nii.gz")))[:, 0]
    np.testing.assert_allclose(mean[mean > 0], bold[mean > 0, 1:].mean(axis=1), rtol=1e-6)

    image.unlink()
    nb.Nifti1Image(np.ones((9, 9, 9), "f4"), np.diag([9.0, 9, 9, 1])).to_filename(image)
    remlfit_bids(f"{app} MNI152NLin2009cAsym")
    assert "over the anatomy" in next(Path("out").glob("*MNI*.html")).read_text()

    n_nodes = nb.load(next(prepared.rglob("*.dtseries.nii"))).shape[1] // 2
    for side in "LR":
        write_mesh(
            anatomy / f"sub-01_hemi-{side}_space-fsLR_den-32k_midthickness.surf.gii", n_nodes
        )
    drawn = []
    monkeypatch.setattr(
        figures,
        "draw_surfaces",
        lambda *given: drawn.append(given) or surfaces.draw_surfaces(*given),
    )
    remlfit_bids(f"{app} fsLR")
    t = nb.load(next(Path("out").rglob("*stat-t_statmap.dscalar.nii"))).get_fdata()[0]
    shown, (left, right) = drawn[0]
    assert (left.side, right.side) == ("left", "right")
    flat = np.zeros(len(t))
    flat[shown.voxels] = shown.values
    np.testing.assert_allclose(np.concatenate([left.on_mesh(flat), right.on_mesh(flat)]), t)


def test_a_mesh_of_another_size_is_not_used():
    for size, expected in ((10242, [10242]), (500, [])):
        space = Space("surface", (size, 1, 1))
        parts = surfaces.hemispheres(space, {"L": "fsaverage5"})
        assert [len(part.mesh.coordinates) for part in parts] == expected
