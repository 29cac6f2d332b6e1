import gc
import os
import shlex
import shutil
from unittest import mock

import pytest
from hypothesis import settings
from support import ROOT, Finished

os.environ.update(NO_ET="1", NIPYPE_NO_ET="1")
for name in [name for name in os.environ if name.startswith("AFNI_")]:
    del os.environ[name]
if "PYTEST_XDIST_WORKER" in os.environ:
    # There is a worker for each CPU already. Tests of threads and processes ask for their own.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left to finish one alone."""
    longest = ("test_recipes.py", "test_manual.py", "test_tutorial.py", "test_slurm.py")
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture(scope="session", autouse=True)
def _economical_workers():
    """Nipype collects garbage at every poll, and BLAS's idle threads spin on the other CPUs."""
    from nipype import config
    from threadpoolctl import threadpool_limits

    config.set("execution", "poll_sleep_duration", "0.05")
    gc.freeze()
    gc.set_threshold(50_000)
    with threadpool_limits(1), mock.patch("nipype.pipeline.plugins.multiproc.gc"):
        yield


@pytest.fixture(autouse=True)
def _own_working_folder(tmp_path, monkeypatch):
    """No test can leave files in the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def example():
    from nipype_reml.simulate import simulate_example

    return simulate_example(seed=3, shape=(9, 10, 6), run_lengths=(64, 56), n_censored=5)


@pytest.fixture(scope="session")
def example_folder(example, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    example.write(folder)
    return folder


@pytest.fixture
def here(example_folder, tmp_path, monkeypatch):
    """The working folder holds a copy of the example."""
    shutil.copytree(example_folder, tmp_path / "run")
    monkeypatch.chdir(tmp_path / "run")
    return tmp_path / "run"


def _runner(main, capfd):
    def run(line, status=0):
        capfd.readouterr()
        finished = Finished(main(shlex.split(line)), *capfd.readouterr())
        assert finished.status == status, finished.err
        return finished

    return run


@pytest.fixture
def remlfit(here, capfd):
    from nipype_reml.cli.remlfit import main

    return _runner(main, capfd)


@pytest.fixture
def refused(remlfit):
    """The command fails, says each of the words, and leaves the folder as it was."""

    def run(line, *words):
        before = sorted(os.listdir())
        message = remlfit(line, status=1).err
        assert all(str(word) in message for word in words), message
        assert sorted(os.listdir()) == before
        return message

    return run


@pytest.fixture
def remlfit_bids(capfd):
    from nipype_reml.cli.bids import main

    return _runner(main, capfd)


@pytest.fixture
def without_figures(monkeypatch):
    """They take most of the time of a small study."""
    from nipype_reml.report import fit_parts

    monkeypatch.setattr("nipype_reml.bids.sharing._MOST_DRAWING", 1)  # tests may watch the drawing
    monkeypatch.setattr(fit_parts, "fit_parts", lambda *_: iter(()))
    for drawing in (
        "report.figures.brain_map",
        "report.figures.glass_brain",
        "report.figures.subject_effects",
        "report.figures.region_effects",
        "report.drawing.model_checks.data_and_fit",
        "bids.group.report.sections.group_design",
        "bids.group.report.subject_table.subjects_shifts",
    ):
        monkeypatch.setattr(f"nipype_reml.{drawing}", lambda *_: b"")


@pytest.fixture
def fit_study(remlfit_bids, without_figures):
    """Runs the app on the study that `planted` wrote, and returns its warnings and errors."""

    def run(options="", status=0, level="participant"):
        line = f"raw out {level} --derivatives preprocessed --quiet {options}"
        return remlfit_bids(line, status).err

    return run


@pytest.fixture(scope="session")
def fitted_example_study(tmp_path_factory):
    """The folder in which the manual's example study was made, once for all the workers."""
    from filelock import FileLock
    from manual import example_study_blocks, run_blocks

    root = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        root = root.parent
    folder = root / "example_study"
    with FileLock(root / "example_study.lock"):
        if not (folder / "finished").exists():
            folder.mkdir()
            run_blocks(example_study_blocks(), folder)
            (folder / "finished").touch()
    return folder


@pytest.fixture
def readers_folder(fitted_example_study, tmp_path):
    """The working folder is as a reader of the manual has it: a clone, with the example study."""
    for name in ("data", "workflows"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / "example").symlink_to(fitted_example_study / "example")
    shutil.copytree(fitted_example_study / "out", tmp_path / "out", copy_function=os.link)
    return tmp_path
