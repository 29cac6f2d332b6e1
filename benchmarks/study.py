"""One fMRIPrep subject through remlfit-bids, beside nilearn: python benchmarks/speed.py study

Needs 4 GB of scratch space, and about ten minutes with nilearn.
"""

import importlib.util
import shlex
import shutil
import sys
import time
from pathlib import Path

from measure import (
    HERE,
    OUTPUTS,
    Cost,
    at_most,
    generate,
    measure,
    median,
    ratio,
    say,
    second_cpu,
    verdict,
)

APP = (
    f"remlfit-bids ../study {OUTPUTS}/maps participant --derivatives ../study/derivatives/fmriprep "
    "--work-dir work --contrast 'faceVsHouse=face - house'"
)
AUTO = "--noise auto"
REPEATS = 3


def _generate(folder: Path) -> None:
    if folder.exists():
        return
    draft = folder.with_name("study-draft")  # so that an interrupted one is not taken as whole
    shutil.rmtree(draft, ignore_errors=True)
    generate("fmriprep.py", draft)
    draft.rename(folder)


def _masked_megabytes(folder: Path) -> float:
    """The size of the data within the brain, in single precision."""
    import nibabel

    n_voxels = nibabel.load(min(folder.rglob("*_mask.nii.gz"))).get_fdata().astype(bool).sum()
    n_volumes = sum(nibabel.load(path).shape[3] for path in folder.rglob("*_bold.nii.gz"))
    return 4 * n_voxels * n_volumes / 1e6


def _inflating_seconds(folder: Path) -> float:
    """The CPU time that ISA-L needs for the runs, which no fit can avoid."""
    from isal import igzip

    start = time.process_time()
    for path in folder.rglob("*_bold.nii.gz"):
        with igzip.open(path) as file:
            while file.read(1 << 20):
                pass
    return time.process_time() - start


def _first_run(folder: Path, options: str = "", threads: int = 1) -> Cost:
    shutil.rmtree(folder / "work", ignore_errors=True)
    return measure(f"{APP} {options}", folder, threads)


def _with_our_import(script: Path, folder: Path) -> Path:
    """A copy of nilearn's script, with the one change that a user would make."""
    text = script.read_text()
    theirs = "from nilearn.glm.first_level import FirstLevelModel"
    if theirs not in text:
        raise SystemExit(f"{script} lacks the line: {theirs}")
    changed = folder / "our_import.py"
    changed.write_text(text.replace(theirs, "from nipype_reml import FirstLevelModel"))
    return changed


def _beside_nilearn(folder: Path, fwhm: str) -> tuple[list[Cost], list[Cost], Cost | None]:
    """The app's first runs, FirstLevelModel's, and nilearn's if it is installed, in turns."""
    script = HERE / "peers" / "nilearn_study.py"
    ours = shlex.join([sys.executable, str(_with_our_import(script, folder))])
    theirs = shlex.join([sys.executable, str(script)])
    of_app = []
    of_model = []

    def once() -> None:
        of_model.append(measure(f"{ours} ../study {OUTPUTS} {fwhm}", folder))
        of_app.append(_first_run(folder, f"--smoothing {fwhm}" if fwhm else ""))

    peer = None
    if importlib.util.find_spec("nilearn"):
        peer = measure(f"{theirs} ../study peer {fwhm}", folder, meanwhile=once, outputs="peer")
    while len(of_app) < REPEATS:
        once()
    return of_app, of_model, peer


def _compare(job: str, runs: list[Cost], peer: Cost | None, wanted: float) -> None:
    ours = median(runs)
    spread = f"{min(runs).cpu:.2f}-{max(runs).cpu:.2f}"
    facts = [f"{job} {ours.cpu:.2f} s ({spread}), {ours.megabytes:.0f} MB"]
    if peer:
        facts.append(f"nilearn {peer.cpu:.1f} s, {peer.megabytes:.0f} MB")
        facts.append(ratio(peer.cpu, ours.cpu, wanted))
    else:
        facts.append("nilearn is not installed, so there is no ratio")
    say("study", *facts)


def study(scratch: Path) -> None:
    """Print each of the study's targets as met or MISSED."""
    _generate(scratch / "study")
    folder = scratch / "study-runs"
    folder.mkdir(exist_ok=True)
    _first_run(folder)  # brings the files into the page cache, and compiles the kernels

    plain, of_model, peer = _beside_nilearn(folder, "")
    _compare("first run", plain, peer, 4)
    _compare("FirstLevelModel", of_model, peer, 4)
    # Each differs from those before it, and passes FDR somewhere, so that a map is drawn.
    contrasts = [f"'new=face - {other}'" for other in ("tool", "word", "(tool + word)/2")]
    _compare("added contrast", [measure(f"{APP} {new}", folder) for new in contrasts], peer, 20)
    smoothed, of_model, peer = _beside_nilearn(folder, "6")
    _compare("6 mm smoothing", smoothed, peer, 4)
    _compare("FirstLevelModel, 6 mm", of_model, peer, 4)

    turns = [
        (_inflating_seconds(scratch / "study"), _first_run(folder), _first_run(folder, AUTO))
        for _ in range(REPEATS)
    ]
    inflating, default, auto = (sorted(column)[REPEATS // 2] for column in zip(*turns, strict=True))
    for name, cost, wanted in (("the default", default, 2.4), (AUTO, auto, 4)):
        times = f"{name} {cost.cpu:.2f} s, {cost.megabytes:.0f} MB, inflating {inflating:.2f} s"
        say("study", times, at_most(cost.cpu, inflating, wanted))

    in_turn = []

    def with_threads(count: int) -> Cost:
        in_turn.append(_first_run(folder, threads=count))
        return in_turn[-1]

    say("study", "second CPU", *second_cpu(with_threads, REPEATS))

    peak = max(run.megabytes for run in (*plain, *smoothed, *in_turn))
    limit = 300 + 1.25 * _masked_megabytes(scratch / "study")
    say("study", f"memory {peak:.0f} MB, {limit=:.0f}: {verdict(peak <= limit)}")
    shutil.rmtree(folder)
