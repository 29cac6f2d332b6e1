"""GroupFit in both engines. `fit_group`, which test_group.py checks, gives the expected values."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import BASE, ROOT, attribute, by_label, flipped, values

from nipype_reml import InputError, fit_group, interfaces, tasks
from nipype_reml.options.fit import Options
from nipype_reml.stages.group.group_fit import group_fit
from nipype_reml.stages.group.memory import group_budget

SHAPE = (5, 6, 4)
AGE = [21, 50, 33, 64, 45, 28, 39, 57]


def save(name, flat, affine=None):
    volume = np.asarray(flat, "f4").reshape(SHAPE, order="F")
    nb.Nifti1Image(volume, np.eye(4) if affine is None else affine).to_filename(name)
    return name


@pytest.fixture
def group():
    """Eight subjects, with an effect in one corner."""
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.1, 1, (8, 120)).astype("f4")
    signal = np.zeros(SHAPE)
    signal[:2, :3, :2] = 6
    effects = rng.normal(signal.ravel(order="F"), np.sqrt(variances + 0.5)).astype("f4")
    files = {
        "effect_files": [save(f"e{k}.nii", row) for k, row in enumerate(effects)],
        "variance_files": [save(f"v{k}.nii", row) for k, row in enumerate(variances)],
    }
    return effects, variances, files


def maps(written):
    return {name: values(path)[:, 0] for name, path in written.items() if path.suffix != ".tsv"}


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_maps_are_those_of_the_arrays(group, on_disk):
    effects, variances, files = group
    variances[:2, 7] = 0
    variances[:5, 8] = 0
    for name, row in zip(files["variance_files"], variances, strict=True):
        save(name, row)
    flipped(nb.load("e3.nii")).to_filename("flipped.nii")
    files["effect_files"][3] = "flipped.nii"
    design = {"mean": 1, "age": AGE}
    cap = {"maxmem": "310M"} if on_disk else {}  # it leaves nothing for the maps
    found = maps(group_fit(**files, regressors=design, contrast="age", jobs=2, **cap))
    result = fit_group(effects, variances, design)
    test = result.test("age")
    expected = {"effect": test.effect[0], "variance": test.se[0] ** 2, "stat": test.t[0]}
    expected |= {"z": test.z[0], "p": test.p[0], "tau2": result.tau2, "i2": result.i2}
    expected |= {"n_subjects": result.n_subjects, "dof": test.t_dof[0], "q": np.ones(120)}
    two_sided = 2 * stats.norm.sf(np.abs(test.z[0]))
    expected["q"][result.valid] = multipletests(two_sided[result.valid], method="fdr_bh")[1]
    expected["thresholded"] = expected["clusters"] = np.zeros(120)  # age has no effect
    assert found.keys() == expected.keys()
    for name in found:
        assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-7, err_msg=name)
    assert found["n_subjects"][6:9].tolist() == [8, 6, 0]
    assert not attribute("stat.nii.gz", "BRICK_STATAUX")  # no one number holds for all voxels


def test_an_f_test_from_a_design_file(group):
    effects, variances, files = group
    design = pandas.DataFrame({"mean": 1, "age": AGE})
    design.to_csv("design.tsv", sep="\t", index=False)
    written = group_fit(**files, design_file="design.tsv", contrast="mean; age", method="ols")
    expected = fit_group(effects, None, design, method="ols").test(np.eye(2))
    assert_allclose(maps(written)["stat"], expected.f, rtol=1e-5)
    assert attribute("stat.nii.gz", "BRICK_STATAUX").split() == ["0", "4", "2", "2", "6"]
    assert not {"effect", "tau2"} & set(written)


def test_buckets_give_their_estimates_by_label_or_selector(remlfit):
    buckets = [f"b{k}.nii" for k in range(3)]
    for k, name in enumerate(buckets):
        remlfit(f"{BASE} -ABfile =0.{3 * k},0 -tout {'-seout' * (k == 1)} -Rbuck {name}")
    effects, t = (
        np.array([by_label(b)[f"face#0_{k}"] for b in buckets]) for k in ("Coef", "Tstat")
    )
    with np.errstate(invalid="ignore"):
        expected = fit_group(effects, (effects / t) ** 2).test().t[0]
    assert_allclose(maps(group_fit(buckets, label="face"))["stat"], expected, rtol=1e-4)
    selected = [[f"{name}[face#0_{kind}]" for name in buckets] for kind in ("Coef", "Tstat")]
    assert_allclose(maps(group_fit(selected[0], t_files=selected[1]))["stat"], expected, rtol=1e-4)
    with pytest.raises(
        InputError, match="b0.nii: it has no volume fase#0_Coef. Did you mean 'face'"
    ):
        group_fit(buckets, label="fase")
    with pytest.raises(InputError, match="b0.nii: it has 7 volumes"):
        group_fit(buckets, buckets)


def test_the_rows_of_a_buckets_test_are_tested_together(remlfit):
    buckets = [f"b{k}.nii" for k in range(6)]
    for k, name in enumerate(buckets):
        glt = "-gltsym 'SYM: face \\ house' two"
        remlfit(f"{BASE} -ABfile =0.{k},0.{k * k % 7} {glt} -tout -Rbuck {name}")
    effects, t = (
        np.array([[by_label(b)[f"two#{row}_{k}"] for row in (0, 1)] for b in buckets])
        for k in ("Coef", "Tstat")
    )
    with np.errstate(invalid="ignore"):
        expected = fit_group(effects, (effects / t) ** 2).test().f
    assert_allclose(maps(group_fit(buckets, label="two"))["stat"], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f_rows": 2}, "it has 1 volume, but the F contrast has 2 rows"),
        ({"subjects": ["a", "b"]}, "subjects must list a label for each of the 8"),
        ({"variance_files": []}, "give one of"),
        ({"label": "face"}, "give one of"),
        ({"variance_files": ["v0.nii"]}, "8 effects, and 1 variance_files"),
        ({"variance_files": ["e*.nii"]}, "e0.nii is not a variance map"),
        ({"effect_files": ["e0.nii"] * 8}, "e0.nii more than once"),
        ({"effect_files": ["e0.nii", "moved.nii"], "variance_files": ["v0.nii"] * 2}, "moved.nii"),
        ({"regressors": {"mean": 1, "age": AGE}}, "a contrast is needed"),
        ({"cluster_p": 0.01}, "cluster_p needs permutations"),
        ({"tfce": True}, "tfce needs permutations"),
        ({"correction": "mass"}, "correction needs permutations"),
        ({"permutations": 9, "correction": "extent"}, "one of fdr, voxel, size, mass, tfce"),
        ({"permutations": 9, "tfce": "no"}, "True or False"),
        ({"permutations": -1}, "at least 1"),
        ({"permutations": 9, "cluster_p": 3.1}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(group, change, message):
    save("moved.nii", np.ones(120), np.diag([2, 2, 2, 1]))
    with pytest.raises(InputError, match=message):
        group_fit(**group[2] | change)
    assert not list(Path().glob("*.gz"))


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_the_engines_see_each_change(group, engine):
    effects, variances, files = group

    def effect(**inputs):
        if engine == "pydra":
            outputs = tasks.GroupFit(**files, **inputs)(cache_root=Path("work").absolute())
        else:
            node = interfaces.StageNode(
                interfaces.GroupFit(**files, **inputs), "g", base_dir="work"
            )
            outputs = node.run().outputs
        return values(outputs.effect)[:, 0]

    for design in ({"a": np.ones(8), "b": AGE}, {"b": AGE, "a": np.ones(8)}):
        expected = fit_group(effects, variances, design).beta[0]
        assert_allclose(effect(regressors=design, contrast=np.array([1, 0])), expected, atol=1e-5)
    for _ in range(2):
        effects[2] += 3
        save("e2.nii", effects[2])
        assert_allclose(effect(method="ols"), effects.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("script", ["group_nipype.py", "group_pydra.py"])
def test_the_examples_go_from_subjects_to_the_group(script):
    printed = subprocess.check_output([sys.executable, ROOT / "workflows" / script], text=True)
    z = values([line for line in printed.splitlines() if line.endswith("z.nii.gz")][-1])[:, 0]
    active = values(ROOT / "data" / "active.nii.gz")[:, 0] > 0
    assert np.median(z[active]) > 3
    assert np.mean(np.abs(z[~active & (z != 0)]) > 1.96) < 0.06


def test_the_example_stands_where_flameo_and_randomise_stood():
    script = ROOT / "workflows" / "group_fsl.py"
    printed = subprocess.check_output([sys.executable, script], text=True).splitlines()
    z, p = (values(name)[:, 0] for name in printed[-2:])
    copes = np.array([values(f"work/cope{number}.nii.gz")[:, 0] for number in range(16)])
    responds = copes.mean(axis=0) > 1.2
    assert np.median(z[responds]) > 4
    assert np.mean(p[responds] < 0.05) > 0.9
    assert p[copes.mean(axis=0) < 0].min() > 0.9  # one-sided


def merged(name, rows):
    volumes = np.asarray(rows, "f4").T.reshape(*SHAPE, -1, order="F")
    nb.Nifti1Image(volumes, np.eye(4)).to_filename(name)
    return name


@pytest.mark.parametrize("engine", ["nipype", "pydra", "function"])
@pytest.mark.parametrize("form", ["merged", "listed", "selected", "mixed", "joined", "pattern"])
def test_one_name_or_a_merged_file_stands_for_the_subjects(group, engine, form):
    effects, variances, files = group
    four_d = merged("copes.nii.gz", effects), merged("varcopes.nii", variances)
    chosen = slice(1, 6) if form == "selected" else slice(None)
    effect_files, variance_files = {
        "merged": (Path(four_d[0]), four_d[1]),
        "listed": ([four_d[0]], [four_d[1]]),
        "selected": (f"{four_d[0]}[1..5]", f"{four_d[1]}[1..5]"),
        "mixed": (files["effect_files"], four_d[1]),
        "joined": ([[name] for name in names] for names in files.values()),
        "pattern": ("e?.nii", "v?.nii"),
    }[form]
    inputs = {"effect_files": effect_files, "variance_files": variance_files}
    if engine == "nipype":
        stat = interfaces.GroupFit(**inputs).run().outputs.stat
    elif engine == "pydra":
        stat = tasks.GroupFit(**inputs)(cache_root=Path("cache").absolute()).stat
    else:
        stat = group_fit(**inputs)["stat"]
    expected = fit_group(effects[chosen], variances[chosen]).test().t[0]
    assert_allclose(values(stat)[:, 0], expected, rtol=1e-4, atol=1e-5)


def test_volumes_that_are_not_subjects_are_refused(group, remlfit):
    remlfit(f"{BASE} -Rbeta beta.nii")
    with pytest.raises(InputError, match="one subject's results"):
        group_fit("beta.nii", method="ols")
    effects, variances, _ = group
    four_d = merged("copes.nii", effects), merged("varcopes.nii", variances[:7])
    with pytest.raises(InputError, match="8 effects, and 7 variance_files"):
        group_fit(*four_d)
    with pytest.raises(InputError, match="it has 8 volumes"):
        group_fit(four_d, method="ols")
    with pytest.raises(InputError, match="Choose one from each"):
        group_fit([["a.nii", "b.nii"], ["c.nii", "d.nii"]], method="ols")


@pytest.mark.parametrize("package", [interfaces, tasks])
def test_subjects_blocks_and_a_tail_reach_both_engines(group, package, tmp_path, caplog):
    effects, variances, files = group
    nesting = {"subjects": [*"aabbccde"], "blocks": [1, 1, 1, 1, 2, 2, 3, 4]}
    node = package.GroupFit(**files, **nesting, tail="positive", permutations=100)
    outputs = node.run().outputs if package is interfaces else node(cache_root=tmp_path / "cache")
    result = fit_group(effects, variances, **nesting)
    assert_allclose(values(outputs.z)[:, 0], result.test().z[0], rtol=1e-5)
    assert_allclose(values(outputs.tau2_block)[:, 0], result.components["block"], rtol=1e-5)
    expected = multipletests(result.test().p[0], method="fdr_bh")[1]
    assert_allclose(values(outputs.q)[:, 0], expected, rtol=1e-5)
    assert "there are only 16 sign flips" in caplog.text  # of four blocks, to one side


def test_an_f_test_has_no_tail(group):
    with pytest.raises(InputError, match="an F test has no sign"):
        group_fit(**group[2], regressors={"a": 1, "age": AGE}, contrast="a; age", tail="negative")


def test_the_subjects_weights_are_written():
    effects = np.random.default_rng(0).normal(0, np.arange(1, 9), (10, 10, 10, 8)).astype("f4")
    for name, array in (("e.nii", effects), ("v.nii", 0 * effects + 0.01)):
        nb.Nifti1Image(array, np.eye(4)).to_filename(name)
    written = group_fit("e.nii", "v.nii", weigh_subjects=True)
    rows = effects.reshape(-1, 8).T
    expected = fit_group(rows, 0 * rows + 0.01, weigh_subjects=True).subject_weights
    found = np.loadtxt(written["subject_weights"], skiprows=1, usecols=1)
    assert_allclose(found, list(expected.values()), rtol=1e-4)


def test_a_cap_on_memory_limits_the_threads_and_the_maps_that_are_held(caplog):
    def budget(megabytes):
        return group_budget(Options(jobs=16, maxmem=megabytes << 20), permutes=True)

    assert (budget(1024).workers.jobs, budget(1024).store_bytes) == (3, 64 << 20)
    assert (budget(600).workers.jobs, budget(600).store_bytes) == (1, 20 << 20)
    assert not caplog.text
    assert budget(300).store_bytes == 0
    assert "the memory limit is 300 MB, but the group level may need up to 480 MB" in caplog.text


@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_mean_of_a_skewed_map_keeps_students_tail(is_skewed):
    rng = np.random.default_rng(0)
    variances = rng.lognormal(-1, 1, (20, 2000)).astype("f4")
    errors = rng.exponential(size=variances.shape) - 1 if is_skewed else rng.normal(size=(20, 2000))
    effects = (1 + errors + rng.normal(0, np.sqrt(variances))).astype("f4")
    for name, array in (("e.nii", effects), ("v.nii", variances)):
        nb.Nifti1Image(array.T.reshape(20, 10, 10, 20, order="F"), np.eye(4)).to_filename(name)
    test = fit_group(effects, variances, method="robust").test()
    students = stats.t.sf(test.t[0], test.t_dof[0])
    assert np.allclose(test.p[0], students, rtol=1e-6, atol=0) == is_skewed
    assert_allclose(maps(group_fit("e.nii", "v.nii", method="robust"))["p"], test.p[0], rtol=1e-5)
