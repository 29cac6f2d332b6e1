"""One contract for Nipype (Linear, MultiProc) and Pydra (debug, cf)."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nipype import MapNode, Workflow
from numpy.testing import assert_array_equal
from support import BASE, ROOT, attribute, by_label, inside, save_like, values

from nipype_reml import InputError, interfaces, tasks
from nipype_reml.options.fit import OPTIONS
from nipype_reml.simulate import simulate_example
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.graph import OUTPUT_NAMES
from nipype_reml.workflows import init_reml_wf

FILES = {"bold": "bold.nii.gz", "mask": "mask.nii.gz", "matrix": "design.xmat.1D"}
RUNNERS = ["Linear", "MultiProc", "debug", "cf"]
GLTS = [("SYM: face +house", "both")]


def run_workflow(runner, **options):
    """The workflow's outputs by name."""
    if runner in ("debug", "cf"):
        outputs = tasks.RemlWorkflow(**options)(cache_root=Path("work").absolute(), worker=runner)
        return {name: getattr(outputs, name) for name in OUTPUT_NAMES}
    workflow = init_reml_wf(**options)
    workflow.base_dir = "work"
    workflow.config["execution"]["crashdump_dir"] = "work"
    results = {node.name: node.result.outputs for node in workflow.run(runner).nodes}
    edges = workflow._graph.in_edges(workflow.get_node("outputnode"), data="connect")
    paths = {
        field: getattr(results[node.name], output, None)
        for node, _, pairs in edges
        for output, field in pairs
        if node.name != "inputnode"
    }
    return {name: Path(path) for name, path in paths.items() if path}


def run_stage(engine, name, **inputs):
    if engine == "pydra":
        return getattr(tasks, name)(**inputs)(cache_root=Path("work").absolute())
    return getattr(interfaces, name)(**inputs).run().outputs


def stamps():
    return {path.parent: path.stat().st_mtime_ns for path in Path("work").rglob("stage.json")}


def ran_since(before):
    return sorted(
        json.loads((path / "stage.json").read_text())["stage"]
        for path, time in stamps().items()
        if before.get(path) != time
    )


@pytest.mark.parametrize("runner", RUNNERS)
def test_the_workflow_gives_the_commands_outputs_and_reruns_only_what_is_new(remlfit, runner):
    rng = np.random.default_rng(0)
    np.savetxt("extra.1D", rng.normal(size=120))
    np.savetxt("slices.1D", rng.normal(size=(120, 6)))
    save_like("d.nii", rng.normal(size=(9, 10, 6, 120)))
    remlfit(
        f"{BASE} -Mfilt 6 -Grid 4 -addbase extra.1D -slibase "
        f"slices.1D -dsort d.nii -dsort_nods -tout -rout "
        "-gltsym 'SYM: face +house' both -Rbuck bucket.nii "
        "-Rglt glt.nii -Rvar var.nii -Rbeta beta.nii "
        "-Rerrts errts.nii -Obuck bucket_ols.nii"
    )
    options = FILES | {
        "mfilt": 6,
        "grid": 4,
        "addbase": "extra.1D",
        "slibase": ["slices.1D"],
        "dsort": ["d.nii"],
    }
    options |= {"dsort_nods": True, "tout": True, "rout": True, "errts": True, "with_ols": True}
    outputs = run_workflow(runner, **options, glts=GLTS)
    for name in (
        "bucket",
        "glt",
        "var",
        "beta",
        "errts",
        "bucket_ols",
        "bucket_nods",
        "bucket_ols_nods",
    ):
        assert_array_equal(values(outputs[name]), values(f"{name}.nii"))
        for key in ("BRICK_LABS", "BRICK_STATSYM", "FDRCURVE_000001"):
            assert attribute(outputs[name], key) == attribute(f"{name}.nii", key)
    before = stamps()
    assert run_workflow(runner, **options, glts=GLTS, jobs=2) == outputs
    assert ran_since(before) == []
    assert "new#0_Tstat" in by_label(
        run_workflow(runner, **options, glts=[("SYM: house", "new")])["glt"]
    )
    assert ran_since(before) == ["GLTStats"] * 4


@pytest.mark.parametrize("runner", RUNNERS)
def test_an_abfile_replaces_the_scan_and_a_deleted_output_returns(here, runner):
    outputs = run_workflow(runner, **FILES, ab=(0.5, -0.25))
    assert ran_since({}) == ["DesignLoad", "GLSQFit", "GLTStats"]
    assert (values(outputs["var"])[inside(), :2] == [0.5, -0.25]).all()
    before = stamps()
    expected = values(outputs["bucket"])
    outputs["bucket"].unlink()
    assert_array_equal(values(run_workflow(runner, **FILES, ab=(0.5, -0.25))["bucket"]), expected)
    assert ran_since(before) == ["GLTStats"]


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_failure_is_raised_and_the_retry_succeeds(here, runner):
    Path("g.txt").write_text("smell")
    with pytest.raises(Exception, match="smell"):
        run_workflow(runner, **FILES, glts=[("g.txt", "g")])
    before = stamps()
    Path("g.txt").write_text("face")
    assert "g#0_Coef" in by_label(run_workflow(runner, **FILES, glts=[("g.txt", "g")])["glt"])
    assert ran_since(before) == ["GLTStats"]


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_each_stage_alone(remlfit, engine):
    remlfit(f"{BASE} -Mfilt 6 -tout -Rbuck expected.nii")
    data = {"bold": "bold.nii.gz", "mask": "mask.nii.gz"}
    loaded = run_stage(engine, "DesignLoad", matrix="design.xmat.1D")
    grid = run_stage(engine, "ABGridSetup", design=loaded.design).ab_grid
    scanned = run_stage(engine, "REMLScan", design=loaded.design, ab_grid=grid, **data).ab
    filtered = run_stage(engine, "MedianFilterAB", ab=scanned, mfilt=6).ab
    fit = run_stage(engine, "GLSQFit", design=loaded.design, ab=filtered, **data).fit
    remlfit(f"{BASE} -ABfile {filtered} -tout -Rbuck reused.nii")
    Path("bold.nii.gz").unlink()
    bucket = run_stage(
        engine, "GLTStats", fit=fit, matrix_glts=loaded.matrix_glts, tout=True
    ).bucket
    assert_array_equal(values(bucket), values("expected.nii"))
    assert_array_equal(values("reused.nii"), values("expected.nii"))


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_files_of_another_design_or_grid_are_refused_by_name(remlfit, engine):
    other = simulate_example(seed=9, shape=(5, 5, 5), run_lengths=(64, 56)).write("other")
    remlfit(f"{BASE} -savefit first.npz")
    loaded = run_stage(engine, "DesignLoad", matrix=other["matrix"])
    with pytest.raises(
        InputError, match="matrix_glts.npz: it belongs to another design.*first.npz"
    ):
        run_stage(engine, "GLTStats", fit="first.npz", matrix_glts=loaded.matrix_glts)
    with pytest.raises(InputError, match="mask.nii.gz: it is on another grid than .*first.npz"):
        run_stage(engine, "GLTStats", fit="first.npz", statmask=other["mask"])
    grid = run_stage(engine, "ABGridSetup", design=loaded.design).ab_grid
    design = run_stage(engine, "DesignLoad", matrix="design.xmat.1D").design
    with pytest.raises(InputError, match="ab_grid.npz: it belongs to another design"):
        run_stage(engine, "REMLScan", design=design, ab_grid=grid, bold="bold.nii.gz")


def test_every_stage_in_a_map_node(remlfit):
    other = simulate_example(seed=9, shape=(5, 6, 5), run_lengths=(70,)).write("other")
    files = {"bold": ["bold.nii.gz", other["bold"]], "matrix": ["design.xmat.1D", other["matrix"]]}
    mapped = {
        "DesignLoad": ["matrix"],
        "ABGridSetup": ["design"],
        "REMLScan": ["design", "ab_grid", "bold"],
        "MedianFilterAB": ["ab"],
        "GLSQFit": ["design", "ab", "bold"],
        "GLTStats": ["fit", "matrix_glts"],
    }
    workflow = Workflow("mapped", "work")
    sources = {}
    for name, fields in mapped.items():
        node = MapNode(getattr(interfaces, name)(), fields, name)
        for field in fields:
            if field in sources:
                workflow.connect(sources[field], field, node, field)
            else:
                setattr(node.inputs, field, [str(Path(path).absolute()) for path in files[field]])
        sources |= dict.fromkeys(STAGES[name].outputs, node)
    sources["ab"].inputs.mfilt = 5
    for change in range(2):
        nodes = {node.name: node for node in workflow.run().nodes}
        buckets = nodes["GLTStats"].result.outputs.bucket
        for bold, matrix, bucket in zip(files["bold"], files["matrix"], buckets, strict=True):
            remlfit(f"-input {bold} -matrix {matrix} -Mfilt 5 -Rbuck expected.nii -overwrite")
            assert_array_equal(values(bucket), values("expected.nii"))
        simulate_example(seed=20 + change, shape=(5, 6, 5), run_lengths=(70,)).write("other")


def test_a_split_pydra_task_notices_changed_data(here):
    def designs():
        task = tasks.DesignLoad().split(matrix=["design.xmat.1D", "other/design.xmat.1D"])
        return [path.read_bytes() for path in task(cache_root=here / "work").design]

    simulate_example(seed=1, shape=(3, 3, 3)).write("other")
    first = designs()
    simulate_example(seed=2, shape=(3, 3, 3)).write("other")
    assert [old == new for old, new in zip(first, designs(), strict=True)] == [True, False]


def test_the_inputnode_takes_what_is_documented_and_nothing_else():
    workflow = init_reml_wf()
    assert {"bold", "matrix", "mask", "glts"} <= set(
        workflow.get_node("inputnode").inputs.copyable_trait_names()
    )
    assert {"bucket", "var", "beta", "ab"} <= set(
        workflow.get_node("outputnode").inputs.copyable_trait_names()
    )
    with pytest.raises(Exception, match="mfilt"):
        workflow.get_node("inputnode").inputs.mfilt = 5
    with pytest.raises(TypeError, match="no option Mfilt"):
        init_reml_wf(Mfilt=5)


def test_every_option_reaches_a_stage():
    assert set(OPTIONS) - {name for stage in STAGES.values() for name in stage.options} == {
        "dsort_nods"
    }


def test_nodes_declare_their_needs_from_the_size_of_the_data(here):
    import nibabel as nb

    header = nb.Nifti1Header()
    header.set_data_shape((100, 100, 100, 1000))
    header.set_data_offset(352)
    with open("large.nii", "wb") as file:
        header.write_to(file)
        file.truncate(352 + 4 * 10**9)
    small, large, capped = (
        interfaces.StageNode(interfaces.REMLScan(num_threads=3, **inputs), "scan")
        for inputs in (
            {"bold": "bold.nii.gz"},
            {"bold": "large.nii"},
            {"bold": "large.nii", "maxmem": "1G"},
        )
    )
    assert 0.3 < small.mem_gb < 0.6
    assert large.mem_gb - small.mem_gb == pytest.approx(1.25 * 4e9 / 2**30, rel=0.01)
    assert 1 < capped.mem_gb < 1.2
    assert (
        large.plugin_args["sbatch_args"] == f"--mem={int(large.mem_gb * 1024)}M --cpus-per-task=3"
    )


@pytest.mark.parametrize(
    "script",
    sorted(
        p.name
        for p in (ROOT / "workflows").glob("*.py")
        if not p.name.startswith(("group", "events"))
    ),
)
def test_the_example_pipelines(script):
    printed = subprocess.check_output([sys.executable, ROOT / "workflows" / script], text=True)
    buckets = [line for line in printed.splitlines() if line.endswith(".nii.gz")]
    active = values(ROOT / "data" / "active.nii.gz")[:, 0] > 0
    for bucket in buckets:
        assert np.median(list(by_label(bucket).values())[-1][active]) > 3
    assert len({values(bucket).tobytes() for bucket in buckets}) == (
        4 if "subjects" in script else 1
    )
    assert ran_since({}).count("REMLScan") == (2 if "subjects" in script else 1)
