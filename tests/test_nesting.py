"""Our tasks inside other people's workflows, and on machines that lack what most have."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import nibabel as nb
import nipype
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydra.compose import python, workflow
from pydra.engine.submitter import Submitter as PydraSubmitter
from pydra.engine.workflow import Workflow
from support import BASE, bold_array, save_like, spawn, values

from nipype_reml import interfaces
from nipype_reml.errors import InputError
from nipype_reml.simulate import write_bids
from nipype_reml.stages.cache.locks import locked
from nipype_reml.tasks import DesignLoad, GLSQFit, RemlWorkflow, Submitter, stages


@workflow.define
def Stages(bold: Path, matrix: Path) -> Any:
    design = workflow.add(DesignLoad(matrix=matrix)).design
    return workflow.add(GLSQFit(design=design, bold=bold, ols=True)).beta


@workflow.define
def Whole(bold: Path, matrix: Path) -> Any:
    return workflow.add(RemlWorkflow(bold=bold, matrix=matrix, ab=(0, 0))).beta


@workflow.define
def Deep(bold: Path, matrix: Path) -> Any:
    return workflow.add(Stages(bold=bold, matrix=matrix)).out


def run(task, submitter=PydraSubmitter, cache="cache", **settings):
    with submitter(cache_root=Path(cache).absolute(), **settings) as submit:
        return Path(submit(task, raise_errors=True).outputs.out)


def inputs():
    return {"bold": Path("bold.nii.gz").absolute(), "matrix": Path("design.xmat.1D").absolute()}


@pytest.mark.parametrize(
    ("outer", "submitter", "worker"),
    [
        (Stages, PydraSubmitter, "debug"),
        (Whole, PydraSubmitter, "debug"),
        (Deep, Submitter, "debug"),
        (Deep, PydraSubmitter, "cf"),
    ],
)
def test_a_users_workflow_follows_its_data_and_its_files(here, outer, submitter, worker):
    def beta():
        return run(outer(**inputs()), submitter, worker=worker)

    first = beta()
    written = first.stat().st_mtime_ns
    assert beta().stat().st_mtime_ns == written
    save_like("bold.nii.gz", 3 * bold_array())
    second = beta()
    expected = 3 * values(first)
    assert_allclose(values(second), expected, rtol=1e-4, atol=1e-4)
    second.unlink()
    assert_allclose(values(beta()), expected, rtol=1e-4, atol=1e-4)


def test_a_read_only_cache_lends_only_what_still_holds(here):
    first = run(Stages(**inputs()), cache="lender")
    lender = {"readonly_caches": [Path("lender").absolute()]}
    assert run(Stages(**inputs()), **lender) == first
    save_like("bold.nii.gz", 3 * bold_array())
    second = run(Stages(**inputs()), cache="other", **lender)
    assert_allclose(values(second), 3 * values(first), rtol=1e-4, atol=1e-4)


@python.define
def Name(path: Path) -> Path:
    return path


@workflow.define
def Unrelated(path: Path) -> Path:
    return workflow.add(Name(path=path)).out


def test_a_workflow_without_our_tasks_is_still_reused_whole(here):
    run(Unrelated(path=here))
    (result,) = Path("cache").glob("workflow-*/_result.pklz")
    written = result.stat().st_mtime_ns
    run(Unrelated(path=here))
    assert result.stat().st_mtime_ns == written


CONSTRUCTED = []


@workflow.define
def Counted(path: Path) -> Path:
    CONSTRUCTED.append(path)
    return workflow.add(Unrelated(path=path)).out


@pytest.mark.parametrize("submitter", [PydraSubmitter, Submitter])
def test_a_nested_workflow_without_our_tasks_is_not_even_constructed_again(here, submitter):
    run(Counted(path=here), submitter)
    Workflow.clear_cache()
    CONSTRUCTED.clear()
    assert run(Counted(path=here), submitter) == here
    assert CONSTRUCTED == []


@workflow.define
def Mixed(matrix: Path, path: Path) -> Path:
    workflow.add(DesignLoad(matrix=matrix))
    return workflow.add(Unrelated(path=workflow.add(Name(path=path)).out)).out


def test_an_unrelated_workflow_beside_our_tasks_is_reused_whole(here):
    def written():
        run(Mixed(matrix=inputs()["matrix"], path=here))
        return {path.stat().st_mtime_ns for path in Path("cache").glob("workflow-*/_result.pklz")}

    first, second = written(), written()
    assert len(first) == len(second) == 2 and len(first & second) == 1


@python.define
def Recording(text: str) -> Path:
    Path("stage.json").write_text(text)
    return Path("stage.json").absolute()


@pytest.mark.parametrize("submitter", [PydraSubmitter, Submitter])
def test_a_task_that_only_looks_like_ours_keeps_its_result(here, monkeypatch, submitter):
    monkeypatch.setattr(Recording, "declaration", "of independence", raising=False)
    written = run(Recording(text="{}"), submitter).stat().st_mtime_ns
    assert run(Recording(text="{}"), submitter).stat().st_mtime_ns == written


LATER_PYDRAS = {
    "_compute_hashes": """
from pydra.compose.base import Task
compute = Task._compute_hashes
del Task._compute_hashes
Task._hash = property(lambda task: compute(task)[0])
""",
    "all_caches": """
from pydra.engine import job
job.Job.all_caches = property(fset=lambda *_: None)
job.Job.result = lambda own: job.load_result(own.checksum, [own.cache_root])
""",
}
OTHER_JOBS = """
import nipype_reml.tasks
from pathlib import Path
from pydra.compose import python, workflow

@python.define
def Double(x: int) -> int:
    return 2 * x

@workflow.define
def Own(x: int) -> int:
    return workflow.add(Double(x=x)).out

print([Own(x=x)(cache_root=Path("cache").absolute()).out for x in (1, 2, 2)])
"""


@pytest.mark.parametrize("name", LATER_PYDRAS)
def test_a_pydra_that_lacks_a_private_name_gets_one_warning_and_runs_other_jobs(tmp_path, name):
    (tmp_path / "own.py").write_text(LATER_PYDRAS[name] + OTHER_JOBS)
    done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[2, 4, 4]\n", done.stderr
    assert done.stderr.count("nipype-reml supports") == 1


def test_a_task_takes_pydras_arguments_and_rerun_first_too(here):
    task = DesignLoad(matrix="design.xmat.1D")
    root = here / "cache"

    def written(*arguments, **keywords):
        path = task(*arguments, **keywords).design
        assert path.is_relative_to(root)
        return path.stat().st_mtime_ns

    first = written(root)
    assert written(root, "debug", None, False) == written(False, cache_root=root) == first
    second = written(root, "debug", None, True)
    assert first < second < written(True, None, cache_root=root)


def test_a_plain_nipype_node_makes_a_deleted_output_again(here):
    def design():
        interface = interfaces.DesignLoad(matrix=str(here / "design.xmat.1D"))
        return Path(nipype.Node(interface, "load", base_dir="work").run().outputs.design)

    content = design().read_bytes()
    design().unlink()
    assert design().read_bytes() == content


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_the_external_file_of_a_gifti_is_its_content(remlfit, refused, engine):
    array = (
        '<DataArray Intent="NIFTI_INTENT_NONE" DataType="NIFTI_TYPE_FLOAT32" Dimensionality="1" '
        'ArrayIndexingOrder="RowMajorOrder" Dim0="5" Encoding="ExternalFileBinary" '
        'Endian="LittleEndian" ExternalFileName="a&amp;b.dat" ExternalFileOffset="{}"><Data/>'
        "</DataArray>"
    )
    Path("data").mkdir()
    arrays = "".join(array.format(20 * index) for index in range(10))
    Path("data/b.gii").write_text(f'<GIFTI Version="1.0" NumberOfDataArrays="10">{arrays}</GIFTI>')
    for seed in (0, 1):
        data = np.random.default_rng(seed).normal(size=(10, 5)).astype("<f4")
        data.tofile("data/a&b.dat")
        remlfit(f"-input data/b.gii -polort 0 -Obeta o.gii -overwrite -work w -engine {engine}")
        assert_allclose(nb.load("o.gii").darrays[0].data, data.mean(axis=0), atol=1e-6)
    refused("-input data/b.gii -polort 0 -savefit 'data/a&b.dat' -overwrite", "replace the input")


@pytest.fixture
def without_flock(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_without_flock_a_folder_is_still_locked(remlfit, without_flock):
    line = f"{BASE} -Rbuck b.nii -overwrite -work work"
    with locked(Path("work")):
        assert "busy" in remlfit(line, status=1).err
    remlfit(line)
    assert "GLSQFit: reused" in remlfit(line).err


def test_without_flock_only_a_lock_that_is_known_to_be_stale_is_broken(tmp_path, without_flock):
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    owner = tmp_path / ".nipype-reml.owner"
    owner.write_text(f"elsewhere {ended.pid}")
    with pytest.raises(InputError, match=r"elsewhere.*delete .*owner"), locked(tmp_path):
        pass
    owner.write_text(f"{os.uname().nodename} {ended.pid}")
    with locked(tmp_path):
        assert owner.read_text().endswith(f" {os.getpid()}")
    assert not owner.exists()


def homeless():
    Path("home").write_text("")  # a file, so that even root cannot write under it
    names = set(os.environ) - {"XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"}
    return {name: os.environ[name] for name in names} | {"HOME": os.path.abspath("home")}


@pytest.mark.parametrize("more", ["-engine pydra", "-report report.html"])
def test_a_run_needs_no_home(remlfit, more):
    remlfit(f"{BASE} -Rbuck expected.nii")
    finished = spawn(f"{BASE} -Rbuck b.nii -quiet -work work {more}", env=homeless())
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
    assert_allclose(values("b.nii"), values("expected.nii"))


def test_quiet_holds_in_spawned_workers(tmp_path):
    write_bids(tmp_path / "in", subjects=["01"], shape=(8, 8, 6), run_lengths=(60,))
    script = tmp_path / "spawning.py"
    script.write_text(
        "import multiprocessing, sys\nfrom nipype_reml.cli.bids import main\n"
        "if __name__ == '__main__':\n"
        "    multiprocessing.set_start_method('spawn')\n    sys.exit(main())\n"
    )
    line = "in out participant --derivatives in/derivatives/fmriprep --quiet --plugin MultiProc"
    command = [sys.executable, script, *line.split(), "--nprocs", "1"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (finished.returncode, finished.stdout) == (0, "")
    assert all("warning" in line for line in finished.stderr.splitlines()), finished.stderr
    assert (tmp_path / "out" / "sub-01.html").exists()


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_task_interrupted_around_its_stage_runs_again(here, monkeypatch, moment):
    """On Ctrl-C, Pydra saves a result that has no error and no outputs."""
    real = stages.run_recorded

    def interrupted(*arguments):
        if moment == "after":
            real(*arguments)
        raise KeyboardInterrupt

    cache = Path("cache").absolute()
    task = DesignLoad(matrix="design.xmat.1D")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages, "run_recorded", interrupted)
        task(cache_root=cache)
    assert task(cache_root=cache).design.exists()
