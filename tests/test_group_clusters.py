"""GroupFit's clusters and their table, against scipy.ndimage and Workbench's recorded output."""

import itertools
import logging
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
import surfaces
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, spatial, stats
from support import needs_tfce

from nipype_reml import InputError, interfaces, tasks
from nipype_reml.stages.group.group_fit import group_fit
from nipype_reml.stages.products import clusters as cluster_tables

SHAPE = (16, 12, 9)
# The axes are swapped, flipped and unequal, so that no slip in a coordinate goes unseen.
AFFINE = np.array([[0, -3, 0, 20], [2, 0, 0, -15], [0, 0, 4, -7], [0, 0, 0, 1.0]])
WORKBENCH = np.load(Path(__file__).parent / "recorded/group/workbench.npz")
P_MAPS = {
    "fdr": "q",
    "voxel": "p_voxel_fwe",
    "size": "p_cluster_fwe",
    "mass": "p_cluster_mass_fwe",
    "tfce": "p_tfce_fwe",
}


@pytest.fixture
def effects():
    """Ten subjects. A long region rises, one that touches it falls, and a small one rises."""
    rng = np.random.default_rng(0)
    y = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 10)), (0.7, 0.7, 0.7, 0))
    y /= y.std()
    y[1:15, 1:4, 1:4] += 2.2
    y[3:7, 4:7, 1:3] -= 3
    y[10:12, 9:11, 7] += 4
    nb.Nifti1Image(y.astype("f4"), AFFINE).to_filename("y.nii")
    return y.astype("f4").astype(float)


def volumes(written):
    return {k: nb.load(path).get_fdata() for k, path in written.items() if k != "cluster_table"}


def table_of(written):
    return pandas.read_csv(written["cluster_table"], sep="\t")


def signed_labels(passing, signs):
    positive, count = ndimage.label(passing & (signs > 0))
    negative, _ = ndimage.label(passing & (signs < 0))
    return positive + np.where(negative > 0, negative + count, 0)


def assert_same_partition(ours, theirs):
    assert_array_equal(ours != 0, theirs != 0)
    pairs = set(zip(ours.ravel(), theirs.ravel(), strict=True))
    assert len(pairs) == len(np.unique(ours)) == len(np.unique(theirs)) > 2


@pytest.mark.parametrize("correction", P_MAPS)
def test_each_row_describes_one_cluster_of_the_thresholded_map(effects, correction):
    if correction == "tfce":
        pytest.importorskip("tfce")
    more = {} if correction == "fdr" else {"permutations": 99, "correction": correction}
    written = group_fit("y.nii", method="ols", **more)
    maps, table = volumes(written), table_of(written)
    test = stats.ttest_1samp(effects, 0, axis=3)
    t, interval = test.statistic, test.confidence_interval()
    p = maps[P_MAPS[correction]]
    threshold = stats.t.isf(0.0005, 9)
    is_by_cluster = correction in ("size", "mass")
    labels = signed_labels(np.abs(t) > threshold if is_by_cluster else p < 0.0501, t)
    labels[p > 0.0501] = 0
    assert_same_partition(maps["clusters"], labels)
    assert_array_equal(maps["thresholded"], np.where(labels > 0, maps["z"], 0))
    assert sorted(set(table.cluster)) == np.unique(maps["clusters"])[1:].tolist()
    assert table[table.peak == 1].z.abs().is_monotonic_decreasing

    for row in table.itertuples():
        place = apply_affine(np.linalg.inv(AFFINE), [row.x_mm, row.y_mm, row.z_mm])
        peak = tuple(np.rint(place).astype(int))
        cluster = labels == labels[peak]
        assert maps["clusters"][peak] == row.cluster
        assert (row.size, row.volume_mm3) == (cluster.sum(), 24 * cluster.sum())
        expected = [t[peak], effects[peak].mean(), interval.low[peak], interval.high[peak], p[peak]]
        found = [row.t, row.effect, row.effect_low, row.effect_high, row.p_corrected]
        assert_allclose(found, expected, rtol=1e-4)
        heights = np.abs(t) * cluster
        nearby = ndimage.maximum_filter(heights, footprint=ndimage.generate_binary_structure(3, 1))
        assert heights[peak] == (heights.max() if row.peak == 1 else nearby[peak])
        if is_by_cluster:
            assert row.mass == pytest.approx((heights[cluster] - threshold).sum(), rel=1e-5)
            of_cluster = [maps[P_MAPS[name]][cluster] for name in ("size", "mass")]
            assert_allclose(of_cluster[0], row.p_cluster_size_fwe, rtol=1e-6)
            assert_allclose(of_cluster[1], row.p_cluster_mass_fwe, rtol=1e-6)
    assert ("p_cluster_size_fwe" in table) == is_by_cluster


def test_sub_peaks_are_the_strongest_that_lie_8_mm_apart():
    heights = np.array([9, 5, 8, 5, 7.5, 5, 5, 7, 5, 5, 5, 6.5, 5, 5, 5, 6, 0, 0])
    y = np.zeros((18, 2, 2, 6))
    y[:] = [-1, 1, -1, 1, -1, 1]
    y[:, 0, 0] += heights[:, None]
    nb.Nifti1Image(y.astype("f4"), np.diag([3.0, 3, 3, 1])).to_filename("y.nii")
    table = table_of(group_fit("y.nii", method="ols"))
    assert table[["peak", "x_mm", "effect"]].values.tolist() == [
        [1, 0, 9],
        [2, 12, 7.5],
        [3, 21, 7],
        [4, 33, 6.5],
    ]


def test_an_f_test_is_permuted_and_has_no_sign(effects):
    design = {"a": [1] * 5 + [0] * 5, "b": [0] * 5 + [1] * 5}
    written = group_fit(
        "y.nii", regressors=design, contrast="a; b", method="ols", permutations=99, cluster_p=0.01
    )
    maps, table = volumes(written), table_of(written)
    assert_allclose(maps["permuted_stat"] ** 2, maps["stat"], rtol=1e-4)
    labels, _ = ndimage.label(maps["stat"] > stats.f.isf(0.01, 2, 8))
    assert_array_equal(maps["clusters"] == 1, labels == labels[4, 4, 1])
    assert maps["clusters"][4, 3, 1] == 1  # the rise and the fall are joined
    assert "F" in table and "effect" not in table


@needs_tfce
def test_the_methods_weights_are_permuted_in_the_voxels_that_have_a_test(effects, caplog):
    from tfce import tfce

    variances = np.random.default_rng(0).uniform(0.5, 2, effects.shape)
    variances[..., 2] /= 100
    variances[:2, :, :, :5] = 0  # half of the subjects, but all of one group
    nb.Nifti1Image(variances.astype("f4"), AFFINE).to_filename("v.nii")
    design = {"a": [1] * 5 + [0] * 5, "b": [0] * 5 + [1] * 5}
    inputs = {"regressors": design, "contrast": "a", "method": "fixed"}
    maps = volumes(group_fit("y.nii", "v.nii", **inputs, permutations=20, tfce=True))

    y, weights = (own[2:].reshape(*own[2:].shape[:3], 2, 5) for own in (effects, variances))
    weights = 1 / weights
    means = np.average(y, axis=4, weights=weights)
    scale = (weights * (y - means[..., None]) ** 2).sum(axis=(3, 4)) / 8
    t = np.zeros(SHAPE)
    t[2:] = means[..., 0] * np.sqrt(weights[..., 0, :].sum(axis=3) / scale)
    assert_allclose(maps["permuted_stat"], t, rtol=1e-4, atol=1e-6)
    assert_allclose(maps["tfce_stat"], tfce(t, connectivity=6, E=0.5, H=2), rtol=1e-3, atol=1e-6)
    assert "y.nii[2] dominates the estimate" in caplog.text


def test_where_nothing_passes_the_table_has_only_its_header(effects, caplog):
    written = group_fit("y.nii[0..3]", method="ols", permutations=100)
    assert table_of(written).shape[0] == 0
    assert not volumes(written)["thresholded"].any()
    assert "there are only 8 sign flips, so the smallest possible p is 0.125" in caplog.text
    design = {"a": [1, 1, 1, 0, 0, 0], "b": [0, 0, 0, 1, 1, 1]}
    group_fit("y.nii[0..5]", regressors=design, contrast="a - b", method="ols", permutations=100)
    assert "there are only 20 shuffles, so the smallest possible p is 0.1\n" in caplog.text


def test_progress_is_logged(effects, caplog):
    caplog.set_level(logging.INFO, "nipype_reml")
    group_fit("y.nii", method="ols", permutations=20)
    assert "mean: 100% of the sign flips are done" in caplog.text


@pytest.fixture
def meshes():
    arrays = WORKBENCH["points"], WORKBENCH["triangles"]
    return [surfaces.save_mesh(f"{name}.surf.gii", *arrays, name[0].upper()) for name in "lr"]


@pytest.fixture
def all_pass(monkeypatch):
    """So that the map of clusters shows every one that was formed."""
    real = cluster_tables.cluster_table

    def cluster_table(values, voxels, geometry, correction, test, atlas):
        passing = {"pClusterMassFWE": 1.0 * (test.labels == 0)}
        return real(values | passing, voxels, geometry, "mass", test, atlas)

    monkeypatch.setattr("nipype_reml.stages.group.group_maps.cluster_table", cluster_table)


OPTIONS = {"method": "ols", "permutations": 200, "cluster_p": surfaces.CLUSTER_P}


def left_effects():
    values = np.zeros((surfaces.N_SUBJECTS, surfaces.N_VERTICES))
    values[:, surfaces.CORTEX] = WORKBENCH["effects"][:, : len(surfaces.CORTEX)]
    return surfaces.save_metric("y.func.gii", values)


@needs_tfce
def test_clusters_areas_and_tfce_on_a_surface_are_workbenchs(meshes, all_pass, caplog):
    written = group_fit(left_effects(), mesh_files=meshes[0], tfce=True, **OPTIONS)
    theirs = WORKBENCH["left_clusters"]
    assert_same_partition(surfaces.read(written["clusters"]), theirs)
    assert_allclose(surfaces.read(written["tfce_stat"]), WORKBENCH["left_tfce"], rtol=1e-3)
    for row in table_of(written).itertuples():
        cluster = theirs == theirs[row.vertex]
        assert row.size == cluster.sum()
        assert row.area_mm2 == pytest.approx(WORKBENCH["areas"][cluster].sum(), rel=1e-5)
        assert_allclose([row.x_mm, row.y_mm, row.z_mm], WORKBENCH["points"][row.vertex], atol=1e-4)
    assert "corrected for this one surface" in caplog.text


def test_clusters_in_cifti_are_workbenchs(meshes, all_pass):
    name = surfaces.save_cifti("y.dscalar.nii", WORKBENCH["effects"])
    written = group_fit(name, mesh_files=meshes[::-1], **OPTIONS)
    labels = surfaces.read(written["clusters"])
    assert_same_partition(labels, WORKBENCH["cifti_clusters"])
    models = surfaces.brain_models()
    z = np.abs(surfaces.read(written["z"]))
    for row in table_of(written).query("peak == 1").itertuples():
        peak = np.argmax(z * (labels == row.cluster))
        side, structure = row.structure.upper().split()
        assert models.name[peak] == f"CIFTI_STRUCTURE_{structure}_{side}"
        if structure == "CORTEX":
            assert row.vertex == models.vertex[peak]
        else:
            place = apply_affine(surfaces.AFFINE, models.voxel[peak])
            assert [row.x_mm, row.y_mm, row.z_mm, row.volume_mm3] == [*place, 12 * row.size]


def test_all_grayordinates_are_one_family(meshes):
    y = WORKBENCH["effects"].astype(float)
    written = group_fit(surfaces.save_cifti("y.dscalar.nii", y), mesh_files=meshes, **OPTIONS)
    models = surfaces.brain_models()
    on_mesh = np.zeros((surfaces.N_VERTICES,) * 2, bool)
    for first, second in itertools.permutations(WORKBENCH["triangles"].T, 2):
        on_mesh[first, second] = True
    in_grid = spatial.distance.cdist(models.voxel, models.voxel, "cityblock") == 1
    touch = np.where(models.surface_mask, on_mesh[np.ix_(models.vertex, models.vertex)], in_grid)
    touch &= models.name[:, None] == models.name

    def sizes(t):
        from scipy.sparse.csgraph import connected_components

        signs = np.sign(t) * (np.abs(t) > surfaces.THRESHOLD)
        _, labels = connected_components(touch & (np.outer(signs, signs) > 0))
        return np.bincount(labels)[labels] * (signs != 0)

    flips = np.array(list(itertools.product([1, -1], repeat=8)))[:128, :, None]
    t = stats.ttest_1samp(flips * y, 0, axis=1).statistic
    for name, measure in (("p_voxel_fwe", np.abs), ("p_cluster_fwe", sizes)):
        null = np.array([measure(row) for row in t])
        expected = (null.max(axis=1)[:, None] >= null[0]).mean(axis=0)
        assert_allclose(surfaces.read(written[name]), expected, rtol=1e-6)


def test_without_a_mesh_vertices_stand_alone(caplog, monkeypatch):
    monkeypatch.setattr(cluster_tables, "MOST_ALONE", 3)
    name = surfaces.save_cifti("y.dscalar.nii", WORKBENCH["effects"] + 9)
    written = group_fit(name, method="ols", permutations=200, cluster_p=0.01)
    assert "no clusters are tested: the surface has no mesh" in caplog.text
    assert "p_cluster_fwe" not in written
    z, p = (surfaces.read(written[name]) for name in ("z", "p_voxel_fwe"))
    assert_array_equal(surfaces.read(written["thresholded"]), z * (p <= 0.05))
    assert_allclose(table_of(written).z, np.sort(z)[:-4:-1], rtol=1e-6)


def test_freesurfers_meshes_and_lists_of_nodes_are_taken(all_pass):
    nb.freesurfer.write_geometry("lh.pial", WORKBENCH["points"], WORKBENCH["triangles"])
    nodes = surfaces.CORTEX[::-1]
    arrays = [nb.gifti.GiftiDataArray(np.int32(nodes), "node index")]
    arrays += [nb.gifti.GiftiDataArray(row[len(nodes) - 1 :: -1]) for row in WORKBENCH["effects"]]
    nb.GiftiImage(darrays=arrays).to_filename("y.func.gii")
    table = table_of(group_fit("y.func.gii", mesh_files="lh.pial", **OPTIONS))
    theirs = WORKBENCH["left_clusters"]
    assert table["size"].tolist() == [(theirs == theirs[own]).sum() for own in table.vertex]


@pytest.mark.parametrize(
    ("maps", "more", "message"),
    [
        pytest.param(
            "y.dscalar.nii",
            {"tfce": True},
            "cannot be computed: the surface has no mesh",
            marks=needs_tfce,
        ),
        ("y.func.gii", {"correction": "size"}, "cannot be computed: the surface has no mesh"),
        ("y.dscalar.nii", {"mesh_files": "l.surf.gii"}, "no mesh could be .* right cortex"),
        ("y.dscalar.nii", {"mesh_files": ["l.surf.gii"] * 2}, "be one mesh for each hemisphere"),
        ("hemi-R.func.gii", {"mesh_files": "l.surf.gii"}, "no mesh could be .* right cortex"),
        ("y.func.gii", {"mesh_files": "small.surf.gii"}, "small.surf.gii has 3 vertices, but"),
        ("y.func.gii", {"mesh_files": "broken.surf.gii"}, "refer to vertices that do not exist"),
        ("y.func.gii", {"mesh_files": "y.func.gii"}, "y.func.gii: it is not a surface mesh"),
        ("y.func.gii", {"mesh_files": "y.nii"}, "y.nii"),
        ("y.func.gii", {"mesh_files": "absent.gii"}, "absent.gii"),
        ("y.nii", {"mesh_files": "l.surf.gii"}, "the maps are not surface data"),
    ],
)
def test_mistakes_with_meshes_are_named(effects, meshes, maps, more, message):
    Path("hemi-R.func.gii").write_bytes(Path(left_effects()).read_bytes())
    surfaces.save_cifti("y.dscalar.nii", WORKBENCH["effects"])
    surfaces.save_mesh("small.surf.gii", np.eye(3), [[0, 1, 2]])
    surfaces.save_mesh("broken.surf.gii", np.eye(3), [[1, 2, 3]])
    before = set(Path().iterdir())
    with pytest.raises(InputError, match=message):
        group_fit(maps, method="ols", permutations=9, **more)
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
@needs_tfce
def test_the_engines_take_tfce_and_see_a_changed_mesh(meshes, engine):
    inputs = {"effect_files": left_effects(), "mesh_files": meshes[:1], "tfce": True, **OPTIONS}

    def tfce():
        if engine == "pydra":
            outputs = tasks.GroupFit(**inputs)(cache_root=Path("work").absolute())
        else:
            node = interfaces.StageNode(interfaces.GroupFit(**inputs), "g", base_dir="work")
            outputs = node.run().outputs
        assert "p_tfce_fwe" in pandas.read_csv(outputs.cluster_table, sep="\t")
        return surfaces.read(outputs.tfce_stat), surfaces.read(outputs.stat)

    assert_allclose(tfce()[0], WORKBENCH["left_tfce"], rtol=1e-3)
    surfaces.save_mesh(meshes[0], WORKBENCH["points"], [[97, 98, 99]], "L")  # no tested vertex
    enhanced, t = tfce()
    assert_allclose(enhanced, t**3 / 3, rtol=1e-3)
