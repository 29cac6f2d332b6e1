"""What `remlfit-bids` keeps between runs, and how it shares the machine between subjects."""

import gzip
import hashlib
import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import nibabel as nb
import numpy as np
import planted
import pytest
from support import stages_computed

from nipype_reml.bids import running, sharing
from nipype_reml.bids.plan import tasks
from nipype_reml.bids.plan.study import Study
from nipype_reml.cli import console
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.io.images.space import Space
from nipype_reml.io.regions import Atlas
from nipype_reml.io.stored.tables import StoredTable
from nipype_reml.options.study import Analysis
from nipype_reml.report import cache, figures
from nipype_reml.report.content import StatMap
from nipype_reml.report.model_fit import AdjustedSeries
from nipype_reml.simulate import write_bids
from nipype_reml.stages.bold_prep import STAGE as BOLD_PREP

APP = "in out participant --derivatives in/derivatives/fmriprep --contrast d=face-house"
MB = 1 << 20
MAP_FIGURES = ("figures.brain_map", "drawing.model_checks.data_and_fit")
FIT_FIGURES = (
    "drawing.designs.design_matrix",
    "drawing.designs.regressor_correlations",
    "drawing.model_checks.around_onsets",
    "figures.spectra",
    "figures.ljung_box",
    "figures.residual_variance",
)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks for subjects")


def dataset(*labels):
    return write_bids("in", subjects=labels, shape=(8, 8, 6), run_lengths=(70, 60))


def outputs():
    """Takes the files out of the output folder. ISA-L may deflate equal data to other bytes."""
    paths = [path for path in Path("out").rglob("*") if path.is_file()]
    contents = {str(path): path.read_bytes() for path in paths}
    shutil.rmtree("out")
    return {
        name: gzip.decompress(content) if name.endswith(".gz") else content
        for name, content in contents.items()
    }


@pytest.fixture
def drawn(monkeypatch):
    """The names of the figures drawn. Each is replaced by a digest of all that it was given."""
    monkeypatch.setattr(sharing, "_MOST_DRAWING", 1)  # another process's would not be listed
    names = []
    for name in MAP_FIGURES + FIT_FIGURES:

        def draw(*arguments, name=name):
            names.append(name)
            plain = [getattr(value, "matrix", value) for value in arguments]
            labels = getattr(arguments[0], "labels", None)
            return hashlib.sha256(
                json.dumps([plain, labels], default=cache._identity).encode()
            ).digest()

        monkeypatch.setattr(f"nipype_reml.report.{name}", draw)
    return names


def test_a_new_contrast_reads_only_the_peaks_series_and_draws_only_its_own_map(
    remlfit_bids, monkeypatch
):
    dataset("01")
    remlfit_bids(f"{APP} -w work")
    outputs()
    maps, series = [], []
    with monkeypatch.context() as patched:
        real = figures.brain_map
        patched.setattr(figures, "brain_map", lambda *given: maps.append(given) or real(*given))
        for name in FIT_FIGURES:
            patched.delattr(f"nipype_reml.report.{name}")
        patched.delattr(StoredTable, "mapped")
        read = StoredTable.read
        patched.setattr(StoredTable, "read", lambda t, rows: series.extend(rows) or read(t, rows))
        said = remlfit_bids(f"{APP} f=face -w work --verbose").err
    assert "BoldPrep: reused" in said
    assert not stages_computed(said)
    assert (len(maps), len(series)) == (1, 2)
    cached = outputs()
    with matplotlib.rc_context({"axes.facecolor": "pink"}):
        remlfit_bids(f"{APP} f=face")
    assert outputs() == cached


def change_data():
    path = min(Path("in").rglob("*preproc_bold.nii.gz"))
    image = nb.load(path)
    nb.Nifti1Image(image.get_fdata(dtype="f4")[..., ::-1], image.affine).to_filename(path)


def rename_condition():
    for path in Path("in").rglob("*events.tsv"):
        path.write_text(path.read_text().replace("house", "home"))


def damage_the_cache():
    first, second, *_ = sorted(Path("work/sub-01/report").iterdir())
    first.write_bytes(first.read_bytes()[:-30])
    second.write_bytes(second.read_bytes().replace(b"<p>", b"<q>"))
    prepared = next(Path("work").rglob("prepared.npz"))
    prepared.write_bytes(prepared.read_bytes()[:-30])


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ("d=house", None),
        ("e=face", None),
        ("d=face --smoothing 6", None),
        ("d=face --noise ar1", None),
        ("d=face --hrf glover", None),
        ("d=face --fd-threshold 0.5", None),
        ("d=face", change_data),
        ("d=face", rename_condition),
        ("d=face", damage_the_cache),
    ],
)
def test_a_cached_report_equals_a_fresh_one(remlfit_bids, drawn, options, change):
    dataset("01")
    line = APP.removesuffix("d=face-house")
    remlfit_bids(f"{line} d=face -w work")
    before = outputs()
    if change:
        change()
    remlfit_bids(f"{line} {options} -w work")
    cached = outputs()
    remlfit_bids(f"{line} {options}")
    assert cached == outputs()
    is_unchanged = cached["out/sub-01.html"] == before["out/sub-01.html"]
    assert is_unchanged == (change is damage_the_cache)


def test_every_field_of_a_map_and_the_code_count_in_its_key(tmp_path, monkeypatch):
    space = Space("surface", (9, 1, 1))
    first = StatMap("t", space, np.arange(3), np.ones(3), np.ones(3, bool), None)
    others = StatMap(
        "u",
        Space("table", (9, 1, 1)),
        np.arange(1, 4),
        -np.ones(3),
        np.zeros(3, bool),
        Distribution("Ttest", (8,)),
        "t(8)",
        ["Weights"],
        ["A caution"],
        ["<table>"],
        "p < 0.001",
        Atlas(np.ones(9, int), {1: "all"}),
        "1 of 1",
        AdjustedSeries(np.ones(5), np.ones(5), np.zeros(1, int)),
        b"PNG",
        "stem",
        is_secondary=True,
        is_drawn=False,
    )
    parts = cache.PartCache(tmp_path)
    assert parts.html([(first, lambda: ["first"]), (first, lambda: ["second"])]) == [["first"]] * 2
    for name, value in others._asdict().items():
        assert parts.html([(first._replace(**{name: value}), lambda: ["new"])]) == [["new"]]
    monkeypatch.setattr(cache, "engine_version", lambda: "later")
    assert parts.html([(first, lambda: ["new"])]) == [["new"]]


@on_linux
@pytest.mark.parametrize("fate", ["finishes", "fails", "is killed"])
def test_helpers_draw_their_share_and_the_caller_whatever_they_leave(tmp_path, capfd, fate):
    parent = os.getpid()

    def draw(number):
        if os.getpid() != parent and fate == "fails":
            raise ValueError("only here")
        if os.getpid() != parent and fate == "is killed":
            os.kill(os.getpid(), signal.SIGKILL)
        return [str(number), "caller" if os.getpid() == parent else "helper"]

    html = cache.PartCache(tmp_path, 3).html([(k, partial(draw, k)) for k in range(5)])
    assert html == [
        [str(k), "helper" if k % 3 and fate == "finishes" else "caller"] for k in range(5)
    ]
    assert not capfd.readouterr().err
    assert not multiprocessing.active_children()


@on_linux
def test_a_fault_in_a_helpers_figure_reaches_the_caller(tmp_path):
    with pytest.raises(ZeroDivisionError):
        cache.PartCache(tmp_path, 2).html([(0, lambda: ["sound"]), (1, lambda: [str(1 / 0)])])


@on_linux
def test_a_report_is_the_same_from_two_processes(remlfit_bids, monkeypatch):
    dataset("01")
    remlfit_bids(f"{APP} --nprocs 1")
    alone = outputs()
    counts = []
    real = cache._draw_side_by_side
    monkeypatch.setattr(
        cache, "_draw_side_by_side", lambda parts, count: counts.append(count) or real(parts, count)
    )
    remlfit_bids(f"{APP} --nprocs 2")
    assert counts == [2]
    assert outputs() == alone


def test_a_cap_that_the_report_may_pass_is_named(remlfit_bids, without_figures, monkeypatch):
    dataset("01")
    assert "the report" not in remlfit_bids(f"{APP} --mem 400").err
    said = remlfit_bids(f"{APP} --mem 250").err
    assert re.search(r"--mem leaves each subject 250M, but the report may take up to 3\d\dM", said)
    monkeypatch.setattr(sharing, "_BYTES_PER_MAPPED_VOXEL", MB)
    n_voxels = np.count_nonzero(nb.load(min(Path("in").rglob("*brain_mask.nii.gz"))).dataobj)
    said = remlfit_bids(f"{APP} e=face f=house --mem 400").err
    assert 300 < int(re.search(r"up to (\d+)M", said)[1]) - 3 * n_voxels < 330


def test_the_cap_is_judged_by_the_subject_with_the_most_maps(monkeypatch, caplog):
    def subject(*rows_of_each_contrast):
        results = [SimpleNamespace(weights=np.eye(rows)) for rows in rows_of_each_contrast]
        fit = SimpleNamespace(masks=(), design=None, space=SimpleNamespace(size=MB))
        return SimpleNamespace(models=[SimpleNamespace(results=results)], fits=[fit])

    monkeypatch.setattr(sharing, "report_bytes", lambda design, space: 0)
    monkeypatch.setattr(sharing, "_BYTES_PER_MAPPED_VOXEL", 10)
    sharing.warn_of_reports([subject(1, 1, 1), subject(8)], 50 * MB)
    assert "50M, but the report may take up to 80M" in caplog.text


def rename_conditions(label, **names):
    for path in Path("in", f"sub-{label}").rglob("*_events.tsv"):
        text = path.read_text()
        for old, new in names.items():
            text = text.replace(old, new)
        path.write_text(text)


@pytest.mark.parametrize(
    ("contrast", "weights", "subjects_read"),
    [
        ("d=face - house", {"face": 1, "house": -1}, {"sub-01"}),
        ("d=face - tool", {"face": 1, "tool": -1}, {"sub-01", "sub-02"}),
        ("d=face-house", {"face-house": 1}, {"sub-01", "sub-02"}),
    ],
)
def test_other_subjects_are_read_only_for_a_name(
    here, monkeypatch, contrast, weights, subjects_read
):
    """A contrast means the same in a job for one subject as in a run of the whole study."""
    derivatives = dataset("01", "02")
    rename_conditions("02", face="face-HOUSE", house="tool", HOUSE="house")
    seen = set()
    real = tasks.read_events
    monkeypatch.setattr(
        tasks, "read_events", lambda path, notes: seen.add(path.name[:6]) or real(path, notes)
    )
    study = Study(Analysis("in", "out", derivatives, participants=["01"], contrasts=[contrast]))
    assert study._request.asked[0].rows == [weights]
    assert seen == subjects_read


def test_a_long_plan_shows_its_progress(remlfit_bids, monkeypatch):
    dataset("01", "02", "03")
    assert "planned" not in remlfit_bids(f"{APP} --dry-run").err
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", 0)
    said = remlfit_bids(f"{APP} --dry-run").err
    assert re.findall(r"(\d) of 3 subjects planned", said) == ["1", "2"]


@pytest.fixture
def ample_memory(monkeypatch):
    monkeypatch.setattr(sharing, "available_memory", lambda: 1 << 40)


@on_linux
@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_subjects_side_by_side_write_the_same_files(remlfit_bids, drawn, ample_memory, engine):
    dataset("01", "02", "03")
    said = remlfit_bids(f"{APP} --engine {engine} --nprocs 2 --verbose").err
    assert not drawn  # other processes drew them
    assert re.findall(r"(\d) of 3 subjects finished", said) == ["1", "2", "3"]
    assert said.count("GLSQFit: computed") == 3
    together = outputs()
    assert "finished" not in remlfit_bids(f"{APP} --nprocs 2 --plugin linear --quiet").err
    assert drawn
    assert outputs() == together


@on_linux
def test_a_subject_who_fails_or_is_killed_stops_no_other(
    remlfit_bids, without_figures, ample_memory, monkeypatch
):
    dataset("01", "02", "03")
    damaged = min(Path("in").rglob("sub-01*preproc_bold.nii.gz"))
    content = bytearray(damaged.read_bytes())
    content[-6] ^= 1
    damaged.write_bytes(content)
    real = running.fit_steps
    parent = os.getpid()

    def fit_steps(study, plan, fit, work):
        if plan.subject == "02" and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(study, plan, fit, work)

    monkeypatch.setattr(running, "fit_steps", fit_steps)
    said = remlfit_bids(f"{APP} --nprocs 2", status=1).err
    assert f"{damaged.name}: the compressed data are damaged" in said
    assert "sub-02: its process was killed" in said
    assert "2 of 3 subjects failed: 01, 02" in said
    assert "Traceback" not in said
    assert [path.name for path in Path("out").glob("*.html")] == ["sub-03.html"]


def test_a_temporary_work_folder_holds_one_subject_at_a_time(
    remlfit_bids, without_figures, monkeypatch
):
    dataset("01", "02")
    real = running.fit_steps
    present = []

    def fit_steps(study, plan, fit, work):
        present.append(os.listdir(work.parent))
        return real(study, plan, fit, work)

    monkeypatch.setattr(running, "fit_steps", fit_steps)
    remlfit_bids(f"{APP} --nprocs 1")
    assert present == [["sub-01"], ["sub-02"]]


INTERRUPTED = """
import os, signal, sys, time
from nipype_reml.bids import publish, sharing
from nipype_reml.cli.bids import main

def interrupt(*_):  # it is called when a subject's maps are written, and not yet in place
    os.killpg(0, signal.SIGINT)
    time.sleep(100)

signal.signal(signal.SIGINT, signal.default_int_handler)
sharing.available_memory = lambda: 1 << 40
publish.StaleMaps.warning = interrupt
sys.exit(main())
"""


@pytest.mark.parametrize("how", ["--nprocs 1", "--nprocs 2", "--nprocs 2 --engine pydra"])
def test_ctrl_c_stops_all_subjects_and_leaves_nothing_partial(remlfit_bids, without_figures, how):
    dataset("01", "02", "03")
    line = f"{APP} -w work {how}"
    command = [sys.executable, "-c", INTERRUPTED, *line.split()]
    finished = subprocess.run(
        command, capture_output=True, text=True, timeout=90, start_new_session=True
    )
    assert finished.returncode == 130
    said = [line for line in finished.stderr.splitlines() if ": warning: " not in line]
    assert said == ["remlfit-bids: error: interrupted"]
    assert set(outputs()) == {"out/dataset_description.json", "out/.bidsignore"}
    assert not list(Path().rglob("*.part"))
    assert not Path("work/sub-03").exists()
    assert "reused the fit" in remlfit_bids(line).err


INTERRUPTED_TWICE = """
import os, signal, time
from multiprocessing.process import BaseProcess
from nipype_reml.bids.processes import side_by_side

def terminate(process, real=BaseProcess.terminate):
    BaseProcess.terminate = real
    os.kill(os.getpid(), signal.SIGINT)  # the second, before any process has been told
    real(process)

def work(subject):
    if subject == "2":
        os.kill(os.getppid(), signal.SIGINT)
    time.sleep(5)
    print("went on", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
BaseProcess.terminate = terminate
try:
    side_by_side(work, ["1", "2"], 2, print)
except KeyboardInterrupt:
    print("stopped")
"""


@on_linux
def test_a_second_ctrl_c_leaves_no_subject_running():
    command = [sys.executable, "-c", INTERRUPTED_TWICE]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert finished.stdout == "stopped\n"


STOPPED_IN_A_FINALISER = """
import os, signal, time
from nipype_reml.bids.processes import SubjectOutcome, side_by_side

class Lock:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)

def work(subject):
    Lock()
    time.sleep(5)
    return SubjectOutcome(True, "went on")

side_by_side(work, ["1"], 1, lambda subject, outcome: print(outcome.summary))
"""


@on_linux
def test_a_subject_stops_even_if_the_signal_comes_in_a_finaliser():
    command = [sys.executable, "-c", STOPPED_IN_A_FINALISER]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert finished.stdout == "killed\n"
    assert "Traceback" not in finished.stderr


@on_linux
@pytest.mark.parametrize(
    ("n_cpus", "maxmem", "free", "expected"),
    [
        (2, None, 9000, (2, 1, None)),
        (7, None, 9000, (3, 2, None)),
        (4, None, 1300, (2, 2, None)),
        (4, None, 0, (1, 4, None)),
        (4, 1350 * MB, 9000, (2, 2, 600 * MB)),
        (4, 900 * MB, 9000, (1, 4, 900 * MB)),
    ],
)
def test_cpus_and_memory_are_shared(monkeypatch, n_cpus, maxmem, free, expected):
    study = Study(Analysis("in", "out", dataset("01", "02", "03")))
    monkeypatch.setattr(sharing, "available_memory", lambda: free * MB)
    assert sharing.share_out(list(study.plans.values()), n_cpus, maxmem) == expected


@pytest.mark.parametrize(
    ("group", "limit"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_limit_counts_as_the_memory_available(tmp_path, group, limit):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")

    assert sharing.available_memory(tmp_path) == 0
    write("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable:   4000 kB")
    write("proc/self/cgroup", group)
    write("sys/fs/cgroup/job/step/memory.max", "max")
    assert sharing.available_memory(tmp_path) == 4_096_000
    write(f"sys/fs/cgroup/{limit}", "5000")
    assert sharing.available_memory(tmp_path) == 5000


def test_a_plain_run_imports_no_heavy_package_that_it_does_not_need():
    dataset("01")
    code = "import sys; from nipype_reml.cli.bids import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", code, *APP.split()]
    modules = set(subprocess.run(command, capture_output=True, text=True).stdout.split())
    assert Path("out/sub-01.html").exists()
    assert modules & {"nipype", "nilearn", "pandas", "scipy.stats", "pydra"} == {"nipype"}


@pytest.fixture
def forked_workers():
    """They inherit what a test has patched. From Python 3.14 on, forking is not the default."""
    default = multiprocessing.get_start_method()
    multiprocessing.set_start_method("fork", force=True)
    yield
    multiprocessing.set_start_method(default, force=True)


@pytest.mark.usefixtures("forked_workers")
@pytest.mark.parametrize(
    "how", ["", "--engine pydra", "--plugin MultiProc", "--engine pydra --plugin cf"]
)
def test_a_task_that_fails_costs_no_second_run_and_reuses_no_older_fit(fit_study, monkeypatch, how):
    events = planted.trials()
    signal = planted.two_and_one(events)
    planted.add_run("sub-1_task-good", events, signal)
    damaged = planted.add_run("sub-1_task-bad", events, signal)
    options = f"-w work --nprocs 1 {how}"
    fit_study(options)
    shutil.rmtree("out")
    planted.add_run("sub-1_task-good", events, 3 * signal)
    content = bytearray(damaged.read_bytes())
    content[-6] ^= 1  # in the checksum, so only reading it all shows the damage
    damaged.write_bytes(content)

    def bold_prep(*, bold, **inputs):
        with open(Path(bold[0]).parents[3] / "prepared.txt", "a") as record:
            print(Path(bold[0]).name.split("_")[1], file=record)
        return real(bold=bold, **inputs)

    real = BOLD_PREP.function
    monkeypatch.setitem(vars(BOLD_PREP), "function", bold_prep)
    assert damaged.name in fit_study(options, status=1)
    assert sorted(Path("prepared.txt").read_text().split()) == ["task-bad", "task-good"]
    assert planted.effect("task-good_*contrast-a") == pytest.approx(6, abs=0.05)
    assert not list(Path("out").rglob("*task-bad*"))


@pytest.mark.usefixtures("forked_workers")
@pytest.mark.parametrize("how", ["--plugin MultiProc", "--engine pydra --plugin cf"])
def test_a_models_plan_reaches_another_process_whole(fit_study, how):
    events = planted.trials()
    for run in "12":
        planted.add_run(f"sub-1_task-t_run-{run}", events, planted.two_and_one(events), 0.3)
    model = planted.write_model(planted.run_node(), planted.mean_node())
    fit_study(f"{model} --nprocs 1")
    alone = outputs()
    fit_study(f"{model} --nprocs 2 {how}")
    assert outputs() == alone
