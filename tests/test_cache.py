"""What `remlfit -work` computes again, in both engines. Each result is held to a direct run."""

import gzip
import json
import os
import shutil
import subprocess
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import BASE, COMMAND, bold_array, save_like, spawn, stages_computed, values

from nipype_reml.stages.cache import tracking
from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.catalogue import STAGES

pytestmark = pytest.mark.parametrize("engine", ["nipype", "pydra"])
ALL = list(STAGES)
DESIGN, GRID, SCAN, FILTER, FIT, STATS = ALL
LINE = f"{BASE} -Mfilt 6"


def records():
    return {
        path: (json.loads(path.read_text())["stage"], path.stat().st_mtime_ns)
        for path in Path("work").rglob("stage.json")
    }


@pytest.fixture
def rerun(remlfit, engine):
    """Runs a line through the cache, and returns the stages that ran, in order."""

    def run(line=LINE, output="cached.nii"):
        before = records()
        said = remlfit(f"{line} -tout -Rbuck {output} -overwrite -work work -engine {engine}").err
        ran = {
            stage for path, (stage, time) in records().items() if before.get(path) != (stage, time)
        }
        assert stages_computed(said) == ran
        assert all(f"{stage}: reused" in said for stage in {DESIGN, FIT, STATS} - ran)
        remlfit(f"{line} -tout -Rbuck direct.nii -overwrite")
        assert_array_equal(values(output), values("direct.nii"))
        return [stage for stage in ALL if stage in ran]

    return run


def edit_matrix(old, new):
    text = Path("design.xmat.1D").read_text()
    assert old in text
    Path("design.xmat.1D").write_text(text.replace(old, new, 1))


def test_what_changes_no_result_computes_nothing(rerun):
    assert rerun() == ALL
    assert rerun() == []
    assert rerun(f"{LINE} -jobs 3 -maxmem 2G", output="another+orig.HEAD") == []
    assert rerun(f"{LINE} -nobout -Rbeta beta.nii -Rvar var.nii -savefit fit.npz") == []
    os.utime("bold.nii.gz")
    assert rerun() == []


def test_a_new_glt_computes_only_the_statistics(rerun):
    rerun()
    assert rerun(f"{LINE} -gltsym 'SYM: face' new") == [STATS]
    Path("g.txt").write_text("face")
    rerun(f"{LINE} -gltsym g.txt new")
    Path("g.txt").write_text("house")
    assert rerun(f"{LINE} -gltsym g.txt new") == [STATS]
    edit_matrix('0,1,-1"', '0,2,-1"\n#  CommandLine = "another"')
    assert rerun() == [DESIGN, STATS]  # reading the file is what shows its columns to be the same


def test_noise_options(rerun, remlfit):
    rerun()
    assert rerun(f"{BASE} -Mfilt 9") == [FILTER, FIT, STATS]
    assert rerun(f"{LINE} -Grid 4") == ALL[1:]
    for pair in ("=0.2,0", "=0.4,0"):
        remlfit(f"{BASE} -ABfile {pair} -Rvar ab.nii -overwrite")
        assert rerun(f"{BASE} -ABfile ab.nii") == [FIT, STATS]


def test_changed_data_mask_or_design(rerun):
    rerun()
    save_like("bold.nii.gz", bold_array()[::-1])
    assert rerun() == ALL[2:]
    shutil.copy("active.nii.gz", "mask.nii.gz")
    assert rerun() == ALL[2:]
    edit_matrix("# >\n1 ", "# >\n1.5 ")
    assert rerun() == ALL


@pytest.mark.parametrize("hashed_bytes", [tracking.HASHED_BYTES, 100_000], ids=["small", "large"])
def test_data_rewritten_behind_a_link_with_the_same_size_and_time(rerun, monkeypatch, hashed_bytes):
    monkeypatch.setattr(tracking, "HASHED_BYTES", hashed_bytes)
    line = LINE.replace("bold.nii.gz", "link.nii")
    save_like("target.nii", bold_array())
    Path("link.nii").symlink_to("target.nii")
    rerun(line)
    assert rerun(line) == []
    status = os.stat("target.nii")
    save_like("target.nii", bold_array()[::-1])
    os.utime("target.nii", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert rerun(line) == ALL[2:]


def test_a_changed_brik_under_the_same_head(rerun, remlfit):
    remlfit("-input bold.nii.gz -polort 0 -Oerrts series+orig.BRIK.gz")
    line = LINE.replace("bold.nii.gz", "series+orig")
    rerun(line)
    turned = np.asarray(nb.load("series+orig.HEAD").dataobj, "<f4")[::-1]
    Path("series+orig.BRIK.gz").write_bytes(gzip.compress(turned.tobytes("F")))
    assert rerun(line) == ALL[2:]


def test_a_new_engine_version(rerun, monkeypatch):
    rerun()
    monkeypatch.setattr(tracking, "engine_version", lambda: "next")
    assert rerun() == ALL


@pytest.mark.parametrize(
    "damage", [os.remove, lambda path: os.truncate(path, 50)], ids=["deleted", "truncated"]
)
def test_a_damaged_cached_file_is_computed_again(rerun, damage):
    rerun()
    files = [
        "design.npz",
        "ab_grid.npz",
        "ab.nii.gz",
        "ab_mfilt.nii.gz",
        "fit.npz",
        "bucket.nii.gz",
    ]
    for stage, name in zip(ALL, files, strict=True):
        damage(next(Path("work").rglob(name)))
        assert rerun() == [stage]
    damage(next(next(Path("work").rglob("fit.npz")).parent.glob("*result*.pklz")))
    assert rerun() == [FIT]


def test_warnings_are_repeated_from_the_cache(remlfit, engine):
    data = bold_array()
    data[4, 4, 3, 50:60] = np.nan
    save_like("bold.nii.gz", data)
    for _ in range(2):
        assert (
            "1 voxel with NaN"
            in remlfit(f"{BASE} -Rvar v.nii -overwrite -work work -engine {engine}").err
        )


def test_a_failed_stage_gives_its_reason_and_resumes(rerun, remlfit, engine):
    save_like("ab.nii", np.full((9, 10, 6, 2), 5, "f4"))
    said = remlfit(
        f"{BASE} -ABfile ab.nii -tout -Rbuck b.nii -work work -engine {engine}", status=1
    ).err
    assert "ab.nii: a and b must lie between" in said
    assert "Traceback" not in said
    save_like("ab.nii", np.full((9, 10, 6, 2), 0.3, "f4"))
    assert rerun(f"{BASE} -ABfile ab.nii") == [FIT, STATS]


@pytest.mark.parametrize("stage", ALL)
def test_a_run_killed_in_any_stage_resumes_there(rerun, engine, stage):
    prelude = f"""
import json, os
from nipype_reml.stages.definition.stage import Folder
def deadly(real):
    def write(*arguments, **more):
        real(*arguments, **more)
        if json.load(open("stage.json"))["stage"] == {stage!r}:
            os.kill(os.getpid(), 9)
    return write
Folder.archive, Folder.maps = deadly(Folder.archive), deadly(Folder.maps)"""
    assert spawn(f"{LINE} -tout -Rbuck b.nii -work work -engine {engine}", prelude).returncode == -9
    for lock in Path("work").rglob("*.lock"):  # as if the run had been on another machine
        lock.write_text("1\nanother-host\n")
    assert rerun() == ALL[ALL.index(stage) :]


def test_two_runs_at_once(remlfit, engine):
    line = f"{LINE} -work work -engine {engine} -Rbuck"
    with locked(Path("work")):
        assert "work folder work is busy" in remlfit(f"{line} b.nii", status=1).err
    remlfit(f"{LINE} -Rbuck expected.nii")
    runs = {
        name: subprocess.Popen([*COMMAND, *line.split(), name], stderr=subprocess.PIPE)
        for name in ("1.nii", "2.nii")
    }
    for name, process in runs.items():
        said = process.communicate(timeout=120)[1]
        if process.returncode:
            assert b"busy" in said
        else:
            assert_array_equal(values(name), values("expected.nii"))
    assert any(process.returncode == 0 for process in runs.values())


def test_a_saved_fit_goes_through_the_cache_too(rerun, remlfit, engine):
    remlfit(f"{BASE} -savefit fit.npz")
    for expected in ("GLTStats: computed", "GLTStats: reused"):
        assert (
            expected
            in remlfit(f"-fit fit.npz -Rbuck b.nii -overwrite -work work -engine {engine}").err
        )


def test_the_users_own_files_in_the_work_folder_are_left_alone(rerun, engine):
    mine = Path("work", engine, "notes", "mine.json")
    mine.parent.mkdir(parents=True)
    mine.write_text("{}")
    rerun()
    assert mine.exists()
