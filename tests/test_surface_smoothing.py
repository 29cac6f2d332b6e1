"""Smoothing along meshes and within nuclei, against Connectome Workbench and a flat Gaussian."""

import json
from pathlib import Path

import nibabel as nb
import numpy as np
import planted
import pytest
import surfaces
from numpy.testing import assert_allclose
from planted import PREPROCESSED, RAW
from scipy import spatial
from support import ROOT

from nipype_reml import InputError
from nipype_reml.engine.spatial.geodesic import MeshGaussian
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.meshes import Mesh
from nipype_reml.stages.bold_prep import bold_prep

RECORDED = dict(np.load(ROOT / "tests" / "recorded" / "group" / "smoothing.npz"))
MODELS = surfaces.brain_models()
EVENTS = planted.trials(kinds="a")


def save_meshes(pattern):
    names = []
    for side, scale in surfaces.SCALES.items():
        path = Path(str(pattern).format(side))
        path.parent.mkdir(parents=True, exist_ok=True)
        names.append(
            surfaces.save_mesh(path, scale * RECORDED["points"], RECORDED["triangles"], side)
        )
    return names


def save_series(path, rows):
    axes = nb.cifti2.SeriesAxis(0, planted.TR, len(rows)), MODELS
    nb.Cifti2Image(np.float32(rows), axes).to_filename(path)


def assert_is_workbenchs(found, fwhm, chosen=slice(None), atol=1e-5):
    """In the nuclei, Workbench cuts its Gaussian off at 3σ, and we at 4σ."""
    tolerance = np.where(MODELS.surface_mask, atol, 0.01)[chosen]
    assert (np.abs(found - RECORDED[f"fwhm{fwhm}"][chosen]) <= tolerance).all()


@pytest.mark.parametrize("fwhm", surfaces.WIDTHS)
def test_grayordinates_are_smoothed_as_workbench_does(tmp_path, fwhm):
    save_series(tmp_path / "x.dtseries.nii", np.outer([1, -1, 2], RECORDED["values"]) + 10)
    meshes = save_meshes(tmp_path / "{}.surf.gii")
    written = bold_prep(
        [str(tmp_path / "x.dtseries.nii")],
        smoothing=fwhm,
        scale=False,
        mesh_files=meshes[::-1],
        out_dir=tmp_path,
    )
    assert_is_workbenchs(open_dataset(written["prepared"]).volume(0) - 10, fwhm)


def test_on_a_plane_it_is_a_gaussian_of_that_width_however_fine_the_mesh():
    """The left half has four times the vertices. A kernel's variance is the lift of x²."""
    rng = np.random.default_rng(0)
    halves = [np.mgrid[-20:0:0.5, -20:20:0.5], np.mgrid[0:20:1.0, -20:20:1.0]]
    flat = np.vstack([half.reshape(2, -1).T for half in halves])
    flat += rng.normal(0, 0.05, flat.shape)
    mesh = Mesh("", np.pad(flat, [(0, 0), (0, 1)]), spatial.Delaunay(flat).simplices)
    blur = MeshGaussian(*mesh[1:], mesh.vertex_areas(), np.arange(len(flat)), 6)
    is_inner = (np.abs(flat) < 4).all(axis=1)
    x = flat[:, 0]
    assert np.abs(blur.within(x) - x)[is_inner].max() < 0.1
    sigma = np.sqrt((blur.within(x**2) - x**2)[is_inner].mean())
    assert sigma * np.sqrt(8 * np.log(2)) == pytest.approx(6, rel=0.06)


def test_nothing_crosses_a_fold_and_flat_triangles_do_no_harm():
    """Two sheets lie 1 mm apart. One has a vertex twice, and the last vertex is in no triangle."""
    flat = np.mgrid[0:8, 0:8].reshape(2, -1).T.astype(float)
    triangles = spatial.Delaunay(flat).simplices
    points = np.vstack([np.pad(flat, [(0, 0), (0, 1)], constant_values=z) for z in (0, 1)])
    points[9] = points[10]
    mesh = Mesh("", np.vstack([points, [3, 3, 0.5]]), np.vstack([triangles, triangles + 64]))
    values = np.repeat([1.0, 5.0, 9.0], [64, 64, 1])
    blur = MeshGaussian(*mesh[1:], mesh.vertex_areas(), np.arange(129), 5)
    assert_allclose(blur.within(values), values, rtol=1e-6)


def write_study(space):
    """Each grayordinate's effect is its recorded value. The medial wall of GIFTI is empty."""
    planted.add_run("sub-1_task-t", EVENTS)
    response = planted.response(EVENTS)
    noise = np.random.default_rng(0).normal(0, 1e-3, (planted.VOLUMES, len(MODELS)))
    rows = 100 + np.outer(response - response.mean(), RECORDED["values"]) + noise
    stem = PREPROCESSED / "sub-1" / "func" / "sub-1_task-t"
    (RAW / "task-t_bold.json").write_text(json.dumps({"RepetitionTime": planted.TR}))
    if space == "fsLR":
        save_series(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", rows)
        return
    for side, (_, columns, part) in zip("LR", MODELS.iter_structures(), strict=False):
        padded = np.full((planted.VOLUMES, surfaces.N_VERTICES), np.nan)
        padded[:, part.vertex] = rows[:, columns]
        surfaces.save_metric(f"{stem}_hemi-{side}_space-fsnative_bold.func.gii", padded)


def test_the_app_smooths_cifti_along_the_given_meshes(fit_study):
    write_study("fsLR")
    options = "--space fsLR --smoothing 14 --confounds none"
    assert "no mesh to smooth along. Give one with --mesh" in fit_study(options, status=1)
    left, right = save_meshes("{}.surf.gii")
    assert "no mesh could be matched to the maps' right" in fit_study(f"{options} --mesh {left}", 1)
    fit_study(f"{options} --mesh {left} {right}")
    found = surfaces.read(planted.output("*contrast-a_stat-effect_statmap.dscalar.nii"))
    assert_is_workbenchs(found, 14, atol=0.01)
    assert (
        "within each subcortical structure (14 mm" in Path("out/sub-1_space-fsLR.html").read_text()
    )


def test_the_app_smooths_gifti_along_the_subjects_own_folded_meshes(fit_study):
    write_study("fsnative")
    options = "--space fsnative --smoothing 30 --confounds none"
    inflated = save_meshes(PREPROCESSED / "sub-1/anat/sub-1_hemi-{}_inflated.surf.gii")
    assert "Give one with --mesh" in fit_study(options, status=1)
    assert "Use a midthickness" in fit_study(f"{options} --dry-run --mesh {' '.join(inflated)}")
    save_meshes(PREPROCESSED / "sub-1/anat/sub-1_hemi-{}_midthickness.surf.gii")
    fit_study(options)
    for side, (_, columns, part) in zip("LR", MODELS.iter_structures(), strict=False):
        found = surfaces.read(planted.output(f"*hemi-{side}*-a_stat-effect_statmap.func.gii"))
        assert_is_workbenchs(found[part.vertex], 30, columns, atol=0.01)


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_a_pipeline_smooths_along_meshes_too(engine):
    write_study("fsLR")
    files = {"bold": str(next(PREPROCESSED.rglob("*.dtseries.nii")))}
    files["events"] = str(next(RAW.rglob("*_events.tsv")))
    options = {"tr": planted.TR, "smoothing": 14, "mesh_files": save_meshes("{}.surf.gii")}
    if engine == "pydra":
        from nipype_reml.tasks import FirstLevelWorkflow

        (path,) = FirstLevelWorkflow(**files, **options)(cache_root=Path("w").absolute()).effect
    else:
        from nipype_reml.workflows import init_first_level_wf

        workflow = init_first_level_wf(**options)
        workflow.base_dir = "w"
        workflow.inputs.inputnode.trait_set(**files)
        workflow.run()
        (path,) = Path("w").rglob("*_stat-effect_statmap.dscalar.nii")
    assert_is_workbenchs(surfaces.read(path), 14, atol=0.01)


def test_fsaverage5_falls_back_on_the_templates_mesh(fit_study):
    """One vertex responds. Smoothing spreads that over its neighbours on the template."""
    from nilearn.datasets import load_fsaverage

    planted.add_run("sub-1_task-t", EVENTS)
    (RAW / "task-t_bold.json").write_text(json.dumps({"RepetitionTime": planted.TR}))
    rows = 100 + np.random.default_rng(0).normal(0, 1e-3, (planted.VOLUMES, 10242))
    rows[:, 500] += planted.response(EVENTS)
    name = "sub-1/func/sub-1_task-t_hemi-R_space-fsaverage5_bold.func.gii"
    surfaces.save_metric(PREPROCESSED / name, rows)
    assert "along the template's" in fit_study("--space fsaverage5 --smoothing 6 --abfile =0,0")
    found = surfaces.read(planted.output("*-a_stat-effect_statmap.func.gii"))
    points = load_fsaverage()["pial"].parts["right"].coordinates
    distances = np.linalg.norm(points - points[500], axis=1)
    assert found.sum() == pytest.approx(1, abs=0.3)
    assert found[500] < 0.5
    assert distances[found > 0.01].max() < 7.7


def test_a_mesh_that_nothing_would_use_is_refused(fit_study):
    bold = planted.add_run("sub-1_task-t", EVENTS)
    left, _ = save_meshes("{}.surf.gii")
    assert "--mesh has no effect without --smoothing" in fit_study(f"--mesh {left}", status=1)
    assert "a mesh cannot be used" in fit_study(f"--mesh {left} --smoothing 4", status=1)
    with pytest.raises(InputError, match="mesh_files are for smoothing"):
        bold_prep([str(bold)], mesh_files=[left])
