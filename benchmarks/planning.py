"""Planning one subject, and a large group: python benchmarks/speed.py planning group_planning"""

import shutil
from pathlib import Path

from measure import OUTPUTS, at_most, generate, measure, median, say, verdict

SIZES = (10, 3000)
REPEATS = 5
GROUP_SIZE = 5000
MOST_GROUP_SECONDS = 10


def _generate(folder: Path, n_subjects: int) -> None:
    """One small subject, and links to their files under the names of the others."""
    if folder.exists():
        return
    draft = folder.with_name("planning-draft")
    shutil.rmtree(draft, ignore_errors=True)
    generate("fmriprep.py", draft, "--shrink", 8)
    files = [path for path in draft.rglob("sub-01_*") if path.is_file()]
    names = [f"sub-{number:02}" for number in range(1, n_subjects + 1)]
    for name in names[1:]:
        for path in files:
            link = draft / str(path.relative_to(draft)).replace("sub-01", name)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(path)
    (draft / "participants.tsv").write_text("\n".join(["participant_id", *names, ""]))
    draft.rename(folder)


def planning(scratch: Path) -> None:
    folders = [scratch / f"planning-{size}" for size in SIZES]
    for folder, size in zip(folders, SIZES, strict=True):
        _generate(folder, size)
    app = f"remlfit-bids . {OUTPUTS}/maps participant --derivatives derivatives/fmriprep --dry-run"
    for name, options in (("a contrast", "--contrast 'd=face - house'"), ("no contrast", "")):
        command = f"{app} --participant-label 01 {options}"
        costs = [measure(command, folder) for _ in range(REPEATS) for folder in folders]
        small, large = median(costs[::2]).cpu, median(costs[1::2]).cpu
        times = f"{name}: {small:.2f} s among {SIZES[0]}, {large:.2f} s among {SIZES[1]}"
        say("planning", times, at_most(large, small, 2))


def _generate_maps(folder: Path) -> None:
    """One small subject's maps, copied for all. Of the raw data there is only participants.tsv."""
    if folder.exists():
        return
    draft = folder.with_name("group-draft")
    shutil.rmtree(draft, ignore_errors=True)
    generate("fmriprep.py", draft / "study", "--shrink", 8)
    app = "remlfit-bids study maps participant --derivatives study/derivatives/fmriprep"
    measure(f"{app} --contrast 'd=face - house'", draft)
    shutil.rmtree(draft / "study")
    files = {path.name: path.read_bytes() for path in draft.glob("maps/sub-01/func/*")}
    rows = ["participant_id\tage\tarm"]
    for number in range(1, GROUP_SIZE + 1):
        name = f"sub-{number:02}"
        rows.append(f"{name}\t{20 + number % 47}\t{'ab'[number % 2]}")
        maps = draft / "maps" / name / "func"
        maps.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            own = content.replace(b"sub-01", name.encode()) if file.endswith(".json") else content
            if "contrast-" in file:
                (maps / file.replace("sub-01", name)).write_bytes(own)
    (draft / "raw").mkdir()
    (draft / "raw/participants.tsv").write_text("\n".join([*rows, ""]))
    draft.rename(folder)


def group_planning(scratch: Path) -> None:
    folder = scratch / f"group-{GROUP_SIZE}"
    _generate_maps(folder)
    for name, options in (("a mean", ""), ("groups and age", "--group-by arm --covariates age")):
        command = f"remlfit-bids raw maps group --dry-run {options}"
        seconds = median([measure(command, folder) for _ in range(3)]).wall
        target = f"under {MOST_GROUP_SECONDS}: {verdict(seconds < MOST_GROUP_SECONDS)}"
        say("group_planning", f"{GROUP_SIZE} subjects, {name}: {seconds:.1f} s ({target})")
