"""Atlases, masks and meshes in the forms in which they are published, and each subject's own."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
import surfaces
from hypothesis import given
from hypothesis import strategies as st
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis, SeriesAxis
from numpy.testing import assert_allclose, assert_array_equal
from planted import OUT, PREPROCESSED, RAW, add_run, image, sidecar, trials, two_and_one
from scipy import stats
from support import values
from test_bids_group_tables import write_text

from nipype_reml import InputError
from nipype_reml.bids.inputs.anatomy import anatomy_of
from nipype_reml.bids.inputs.user_files import names_table
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_mask
from nipype_reml.io.regions import read_atlas

DATA = surfaces.brain_models()
WHOLE = np.arange(surfaces.N_VERTICES)
FAST = "--abfile =0,0 --nprocs 1 --confounds none --contrast a=a"


def save_cifti(path, rows, first_axis, models):
    """As older releases of Connectome Workbench wrote it, with zeros in the unused fields."""
    nb.Cifti2Image(np.float32(np.atleast_2d(rows)), (first_axis, models)).to_filename(path)
    content = bytearray(Path(path).read_bytes())
    content[104:168] = bytes(64)
    Path(path).write_bytes(content)
    return Path(path)


def label_by_place(models):
    """A label for each grayordinate, which follows from where it lies and from nothing else."""
    labels = 1 + models.vertex % 7 + 10 * np.char.endswith(models.name, "RIGHT")
    if models.volume_mask.any():
        millimetres = nb.affines.apply_affine(models.affine, models.voxel)
        labels = np.where(models.volume_mask, 100 + millimetres @ [1, 3, 5] % 11, labels)
    return labels.astype(int)


def save_dlabel(models, path="atlas.dlabel.nii", n_maps=1):
    labels = [label_by_place(models) + k for k in range(n_maps)]
    tables = [{k: (f"map{n}-{k}", (0, 0, 0, 1)) for k in range(120)} for n in range(n_maps)]
    return save_cifti(path, labels, LabelAxis(["map"] * n_maps, tables), models)


def cortex(side, vertices=WHOLE, n_vertices=surfaces.N_VERTICES):
    return BrainModelAxis.from_surface(vertices, n_vertices, f"Cortex{side}")


def flipped_nuclei(size=2):
    """The data's voxels and more, as one structure, on a grid whose x runs the other way."""
    affine = np.array([[size, 0, 0, -4], [0, 2, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1.0]])
    return BrainModelAxis.from_mask(np.ones((9, 4, 5), bool), "Other", affine)


@pytest.fixture
def grayordinates():
    return open_dataset(surfaces.save_cifti("data.dscalar.nii", np.zeros(len(DATA)))).space


@pytest.mark.parametrize(
    ("models", "is_covered"),
    [
        (DATA, True),
        (DATA[DATA.surface_mask], DATA.surface_mask),
        (DATA[DATA.volume_mask], DATA.volume_mask),
        (cortex("Left") + cortex("Right"), DATA.surface_mask),
        (cortex("Right"), DATA.name == "CIFTI_STRUCTURE_CORTEX_RIGHT"),
        (flipped_nuclei() + cortex("Right") + cortex("Left", WHOLE[::-1].copy()), True),
    ],
)
def test_a_cifti_atlas_is_matched_by_vertex_and_by_voxel(grayordinates, models, is_covered):
    path = save_dlabel(models)
    expected = label_by_place(DATA) * is_covered
    atlas = read_atlas(path, None, grayordinates)
    assert_array_equal(atlas.labels, expected)
    assert atlas.names == {label: f"map0-{label}" for label in set(expected) - {0}}
    assert_array_equal(read_mask(path, grayordinates, "the data"), expected != 0)


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (cortex("Left", WHOLE, 400), "its left cortex has 400 vertices, not 300"),
        (flipped_nuclei(size=1), "differ in size or in position"),
        (BrainModelAxis.from_surface(WHOLE, 300, "Cerebellum"), "covers no grayordinate"),
    ],
)
def test_one_of_another_mesh_or_grid_is_refused(grayordinates, models, words):
    with pytest.raises(InputError, match=words):
        read_atlas(save_dlabel(models), None, grayordinates)


def test_one_map_of_several_is_chosen_with_its_own_names(grayordinates):
    path = save_dlabel(DATA, n_maps=2)
    with pytest.raises(InputError, match=r"atlas.dlabel.nii\[0\]"):
        read_atlas(path, None, grayordinates)
    chosen = Path(f"{path}[1]")
    atlas = read_atlas(chosen, names_table(chosen), grayordinates)
    assert atlas.name_at(0) == f"map1-{label_by_place(DATA)[0] + 1}"


def test_remlfit_takes_them_as_data_mask_and_parcels_but_no_map_may_lack_values(remlfit):
    rng = np.random.default_rng(0)
    task = np.tile(np.repeat([0.0, 1], 10), 4)
    series = rng.normal(size=(80, len(DATA))) + np.outer(task, label_by_place(DATA))
    save_cifti("bold.dtseries.nii", series, SeriesAxis(0, 2, 80), DATA)
    save_dlabel(cortex("Right") + cortex("Left"))
    pandas.DataFrame({"task": task, "constant": 1}).to_csv("x.tsv", sep="\t", index=False)
    job = "-input bold.dtseries.nii -matrix x.tsv"
    remlfit(f"{job} -mask atlas.dlabel.nii -Obeta o.dscalar.nii")
    slopes = np.polyfit(task, series, 1)[0]
    assert_allclose(values("o.dscalar.nii")[:, 0], slopes * DATA.surface_mask, atol=1e-4)

    remlfit(f"{job} -noise pooled -parcels atlas.dlabel.nii -Rvar v.dscalar.nii")
    pools = values("v.dscalar.nii")[:, 0]
    expected = np.unique(label_by_place(DATA) * DATA.surface_mask, return_inverse=True)[1]
    assert len(set(zip(pools, expected, strict=True))) == len(set(pools)) == len(set(expected))

    save_cifti("ab.dscalar.nii", np.zeros((2, 300)), ScalarAxis(["a", "b"]), cortex("Left"))
    said = remlfit(f"{job} -ABfile ab.dscalar.nii -Rbeta r.dscalar.nii", status=1).err
    assert f"it lacks {len(DATA) - len(surfaces.CORTEX)} grayordinates" in said


def test_cifti_1_is_named(grayordinates):
    path = save_dlabel(DATA)
    path.write_bytes(path.read_bytes().replace(b'Version="2.0"', b'Version="1.0"'))
    with pytest.raises(InputError, match="CIFTI-1. Convert it"):
        read_atlas(path, None, grayordinates)


SURFACE = Space("surface", (6, 1, 1))


def save_label_gii(path, labels, names):
    table = nb.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(nb.gifti.GiftiLabel(key))
        table.labels[-1].label = name
    arrays = [nb.gifti.GiftiDataArray(np.int32(labels), "label")]
    content = nb.GiftiImage(labeltable=table, darrays=arrays).to_bytes()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(gzip.compress(content) if str(path).endswith(".gz") else content)
    return Path(path)


def names_on(path, space=SURFACE):
    atlas = read_atlas(Path(path), names_table(Path(path)), space)
    return [atlas.name_at(place) for place in range(space.size)]


def test_a_compressed_label_file_has_its_names_and_may_leave_0_unnamed():
    path = save_label_gii("lh.label.gii.gz", [0, 1, 1, 5, 5, 0], {0: "", 1: "V1", 5: "MT"})
    assert names_on(path) == ["", "V1", "V1", "MT", "MT", ""]


@pytest.mark.parametrize(("first", "shown"), [("unknown", ""), ("cuneus", "cuneus")])
def test_freesurfers_annotation(first, shown):
    colours = np.array([[25, 5, 25, 0], [200, 9, 9, 0], [9, 200, 9, 0]])
    nb.freesurfer.write_annot(
        "rh.own.annot", np.array([0, 1, 2, 2, -1, 1]), colours, [first, *"ab"]
    )
    content = bytearray(Path("rh.own.annot").read_bytes())
    content[48:52] = (77).to_bytes(4)  # the last vertex has a colour that is not in the table
    Path("rh.own.annot").write_bytes(content)
    assert names_on("rh.own.annot") == [shown, "a", "b", "b", "", ""]


@pytest.mark.parametrize("column", ["hemi", "hemisphere"])
def test_a_table_of_both_hemispheres_gives_each_its_names(column):
    rows = "1\tL\tleft one\n2\tL\tleft two\n1\tR\tright one\n2\tR\tright two\n"
    write_text(Path("tpl-x/tpl-x_atlas-A_dseg.tsv"), f"index\t{column}\tname\n{rows}")
    write_text(Path("tpl-x/tpl-x_seg-b_dseg.tsv"), "index\tname\n1\tof another\n2\tatlas\n")
    for side, word in (("L", "left"), ("R", "right")):
        name = f"tpl-x/tpl-x_hemi-{side}_atlas-A_seg-b_dseg.label.gii"
        path = save_label_gii(name, [1, 1, 1, 2, 2, 2], {})
        assert names_on(path)[2:4] == [f"{word} one", f"{word} two"]


def test_the_images_own_names_serve_where_a_table_is_of_other_labels(caplog):
    write_text(Path("atlas-A_dseg.tsv"), "index\tname\n2647065\tbankssts\n")
    path = save_label_gii("hemi-L_atlas-A_dseg.label.gii", [1] * 6, {1: "own"})
    assert names_on(path) == ["own"] * 6
    assert "atlas-A_dseg.tsv lacks some labels" in caplog.text


LOBES = np.broadcast_to(np.repeat([1, 2, 3, 4], 2), (2, 2, 8))
SLAB = Space("volume", (2, 2, 4), planted.AFFINE.tolist())


def write_lobes(rows, image="lobes.nii.gz", table="lobes.tsv", header="index\tname"):
    planted.write_image(LOBES, Path(image))
    write_text(Path(table), "\n".join([header, *rows]))
    return image


def test_a_table_above_the_templates_folder_is_inherited_and_lost_regions_are_named(caplog):
    rows = ["1\tfrontal\tL", "2\tfrontal\tR", "3\ttemporal\tL", "4\toccipital\tn/a"]
    image = "set/tpl-MNI/anat/tpl-MNI_atlas-A_res-1_dseg.nii.gz"
    write_lobes(rows, image, "set/atlas-A_dseg.tsv", "index\tname\themisphere")
    assert names_on(image, SLAB)[::8] == ["frontal (L)", "frontal (R)"]
    assert "no voxel of the data lies in 2 regions: temporal, occipital" in caplog.text


def test_a_table_that_counts_from_zero_is_caught_in_a_slab(caplog):
    rows = ["0\tfrontal", "1\tparietal", "2\ttemporal", "3\toccipital"]
    with pytest.raises(
        InputError, match="no name for the labels 4. It names the index 0 'frontal'"
    ):
        names_on(write_lobes(rows), SLAB)
    names_on(write_lobes([*rows, "4\ta region that the image lacks"]), SLAB)
    assert "lobes.tsv may misname the regions" in caplog.text
    caplog.clear()
    names_on(write_lobes(["0\tBackground", *rows[1:], "4\tinsula"]), SLAB)
    assert "misname" not in caplog.text


@given(st.lists(st.integers(1, 14175), min_size=1, max_size=15))
def test_labels_under_a_scale_factor_are_read_whole(tmp_path_factory, labels):
    folder = tmp_path_factory.mktemp("scaled")
    volume = np.resize([0, *labels], SLAB.shape)
    scaled = nb.Nifti1Image(volume.astype(float), planted.AFFINE)
    scaled.set_data_dtype("i2")
    scaled.to_filename(folder / "a.nii")
    planted.write_table({"index": sorted(set(labels))} | {"name": "x"}, folder / "a.tsv")
    expected = volume.ravel(order="F")
    assert_array_equal(read_atlas(folder / "a.nii", folder / "a.tsv", SLAB).labels, expected)
    assert_array_equal(read_mask(folder / "a.nii", SLAB, "", resample=NEAREST), expected != 0)


@pytest.mark.parametrize("fractions", [[0, 1, 1.1, 2], [0, 1, 1.5], [0, 0.1, 1]])
def test_interpolated_labels_and_probabilities_are_not_rounded(fractions):
    volume = np.resize(fractions, SLAB.shape)
    planted.write_image(volume, Path("a.nii"))
    with pytest.raises(InputError, match="fractions"):
        read_atlas(Path("a.nii"), None, SLAB)
    assert_array_equal(read_mask("a.nii", SLAB, "", resample=NEAREST), volume.ravel(order="F") > 0)


SUBJECTS = ("01", "02", "03", "04")
OWN = "preprocessed/sub-{subject}/anat/sub-{subject}_desc-aseg_dseg.nii.gz"


@pytest.fixture
def own_regions():
    """Region 1 is a slab, which lies elsewhere in each head. Returns its effect in each."""
    effects = [2.0, 3.0, 2.5, 4.0]
    for k, (subject, effect) in enumerate(zip(SUBJECTS, effects, strict=True)):
        is_active = np.indices(planted.SHAPE)[0] == k % 3
        signal = is_active[..., None] * effect / 2 * two_and_one(trials())
        add_run(f"sub-{subject}_task-t", trials(), signal)
        planted.write_image(
            2 - is_active + (k == 3) * ~is_active, Path(OWN.format(subject=subject))
        )
        planted.write_image(is_active, Path(f"masks/sub-{subject}/roi.nii"))
    names = {"index": [1, 2, 3], "name": ["active", "quiet", "rare"]}
    planted.write_table(names, PREPROCESSED / "desc-aseg_dseg.tsv")
    return effects


@pytest.mark.parametrize(
    ("flag", "path"), [("--atlas", OWN.format(subject="01")), ("--mask", "masks/sub-01/roi.nii")]
)
def test_one_subjects_file_is_refused_for_the_others(own_regions, fit_study, flag, path):
    said = fit_study(f"{FAST} {flag} {path}", status=1)
    assert "belongs to sub-01, so it cannot be used for sub-02" in said
    assert path.replace("sub-01", "sub-{subject}") in said
    assert [path.name for path in OUT.glob("sub-*/")] == ["sub-01"]
    fit_study(FAST)
    assert "belongs to sub-01" in fit_study(f"{flag} {path}", status=1, level="group")


def test_a_folder_that_only_looks_like_a_subjects_is_no_obstacle(own_regions, fit_study):
    shutil.copytree("masks/sub-01", "sub-cortical")
    fit_study(f"{FAST} --mask sub-cortical/roi.nii")
    assert np.count_nonzero(image("sub-02_*contrast-a")) == 6


def test_each_subject_has_their_own_atlas_at_both_levels(own_regions, fit_study):
    fit_study(f"{FAST} --atlas {OWN}")
    tables = [pandas.read_table(path) for path in sorted(OUT.glob("sub-*/func/*_regions.tsv"))]
    means = [table.set_index("name").effect["active"] for table in tables]
    assert_allclose(means, own_regions, atol=0.03)

    fit_study(f"--atlas {OWN}", level="group")
    tests = pandas.read_table(next(OUT.glob("group/*contrast-a_regions.tsv"))).set_index("name")
    assert tests.t["active"] == pytest.approx(stats.ttest_1samp(means, 0).statistic, rel=1e-4)
    assert tests.n_subjects.to_dict() == {"active": 4, "quiet": 3}
    assert "region" not in pandas.read_table(next(OUT.glob("group/*_clusters.tsv")))


def test_each_subject_has_their_own_mask_at_both_levels(own_regions, fit_study):
    fit_study(FAST)
    options = "--mask masks/{subject}/roi.nii"
    fit_study(f"{options} --group-method fixed --min-coverage 0.5", level="group")
    counts = values(next(OUT.glob("group/*stat-nSubjects_statmap.nii.gz")))[:, 0]
    assert_array_equal(counts, np.resize([2, 0, 0], 18))  # the first and the last share a slab

    Path("masks/sub-04/roi.nii").unlink()
    assert "04/roi.nii: no such file" in fit_study(f"{FAST} {options}", status=1)
    assert_allclose(image("sub-02_*contrast-a"), np.resize([0, 3, 0], 18), atol=0.1)
    first, second = (sidecar(f"sub-{own}_*contrast-a") for own in ("01", "02"))
    assert first["Settings"] == second["Settings"]
    assert first["OwnFiles"] != second["OwnFiles"]


def add_surface_run(subject, session):
    stem = f"sub-{subject}/ses-{session}/func/sub-{subject}_ses-{session}_task-t"
    planted.write_table(trials(), RAW / f"{stem}_events.tsv")
    bold = PREPROCESSED / f"{stem}_hemi-L_space-fsnative_bold"
    write_text(Path(f"{bold}.json"), '{"RepetitionTime": 2}')
    noise = np.random.default_rng(0).normal(1000, 10, (planted.VOLUMES, surfaces.N_VERTICES))
    surfaces.save_metric(f"{bold}.func.gii", noise)


def add_mesh(subject, session, scale=1):
    folder = PREPROCESSED / f"sub-{subject}/ses-{session}/anat"
    folder.mkdir(parents=True, exist_ok=True)
    points, triangles = surfaces.sphere()
    name = f"sub-{subject}_ses-{session}_hemi-L_midthickness.surf.gii"
    return surfaces.save_mesh(folder / name, scale * points, triangles)


def smoothed(subject, session):
    pattern = f"sub-{subject}/ses-{session}/func/*stat-effect_statmap"
    fields = json.loads(next(OUT.glob(f"{pattern}.json")).read_text())
    (mesh,) = (Path(source).name for source in fields["Sources"] if "surf" in source)
    return mesh, values(next(OUT.glob(f"{pattern}.func.gii")))


def test_a_mesh_in_another_session_is_found_unless_several_have_one(fit_study):
    for session in "12":
        add_surface_run("1", session)
    add_mesh("1", "1")
    write_text(PREPROCESSED / "sub-1/ses-2/anat/sub-1_ses-2_from-orig_to-T1w_xfm.txt", "a")
    fit_study(f"{FAST} --smoothing 20")
    first, second = smoothed("1", "1"), smoothed("1", "2")
    assert first[0] == second[0]
    assert_array_equal(first[1], second[1])
    add_mesh("1", "3")
    assert "--mesh" in fit_study(f"{FAST} --smoothing 20", status=1)


def test_so_are_the_anatomy_and_a_models_mask():
    add_run("sub-1_ses-2_task-t", trials())
    anatomy = PREPROCESSED / "sub-1/ses-1/anat"
    for name in ("desc-preproc_T1w", "space-T1w_label-GM_mask"):
        planted.write_image(np.ones(planted.SHAPE), anatomy / f"sub-1_ses-1_{name}.nii.gz")
    ((run,),) = planted.plan().runs.values()
    assert [Path(path).name for path in anatomy_of([run])] == [
        "sub-1_ses-1_desc-preproc_T1w.nii.gz"
    ]
    assert run.find_mask({"label": ["GM"]}).name == "sub-1_ses-1_space-T1w_label-GM_mask.nii.gz"


def test_each_subject_is_smoothed_along_their_own_mesh(fit_study):
    for subject, scale in (("1", 1), ("2", 3)):
        add_surface_run(subject, "1")
        mesh = add_mesh(subject, "1", scale)
    fit_study(f"{FAST} --smoothing 20")
    found = [smoothed(subject, "1")[1] for subject in "12"]
    assert found[0].std() < found[1].std() / 2
    assert "cannot be used for sub-1" in fit_study(f"{FAST} --smoothing 20 --mesh {mesh}", status=1)
    shutil.rmtree(OUT)
    fit_study(f"{FAST} --smoothing 20 --mesh {mesh.replace('sub-2', 'sub-{subject}')}")
    assert_array_equal([smoothed(subject, "1")[1] for subject in "12"], found)


def test_each_subject_has_their_own_noise_map(own_regions, fit_study):
    for k, subject in enumerate(SUBJECTS):
        planted.write_image(
            np.ones((*planted.SHAPE, 2)) * [0.2 * k, 0], Path(f"sub-{subject}_ab.nii")
        )
    assert "cannot be used for sub-02" in fit_study("--abfile sub-01_ab.nii --nprocs 1", status=1)
    fit_study("--abfile sub-{subject}_ab.nii --nprocs 1")
    found = [np.median(image(f"sub-{subject}_*T1w", "a")) for subject in SUBJECTS]
    assert_allclose(found, [0, 0.2, 0.4, 0.6], rtol=2e-5)  # the grid ends just past the largest
    assert sidecar("sub-02_*contrast-a")["OwnFiles"][0].startswith("sub-02_ab.nii (")


def test_a_models_cifti_mask_may_be_of_the_cortex_alone(fit_study):
    stem = "sub-1/func/sub-1_task-t"
    planted.write_table(trials(), RAW / f"{stem}_events.tsv")
    bold = PREPROCESSED / f"{stem}_space-fsLR_bold"
    write_text(Path(f"{bold}.json"), '{"RepetitionTime": 2}')
    series = np.random.default_rng(0).normal(1000, 10, (planted.VOLUMES, len(DATA)))
    save_cifti(f"{bold}.dtseries.nii", series, SeriesAxis(0, 2, planted.VOLUMES), DATA)
    mask = PREPROCESSED / f"{stem}_space-fsLR_desc-cortex_mask.dlabel.nii"
    save_dlabel(cortex("Right") + cortex("Left"), mask)
    node = planted.run_node(Options={"Mask": {"desc": ["cortex"]}})
    fit_study(f"{planted.write_model(node)} --abfile =0,0")
    t = values(next(OUT.rglob("*trialTypeA_stat-t_statmap.dscalar.nii")))[:, 0]
    assert_array_equal(t != 0, DATA.surface_mask)
