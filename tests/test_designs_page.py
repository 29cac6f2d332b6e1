"""Each command of docs/designs.md runs as it is written, and writes the maps that it names."""

import re

import numpy as np
import planted
import pytest
from planted import OUT, RAW
from support import ROOT
from test_factors import factorial_events, signal_of

PAGE = (ROOT / "docs" / "designs.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^## ([^\n]*)\n(.*?)(?=^## |\Z)", PAGE))
WITH_COMMANDS = [title for title, text in SECTIONS.items() if "    remlfit-bids" in text]
FOLDERS = {"BIDS_DIR": "raw", "OUT_DIR": "out", "FMRIPREP_DIR": "preprocessed"}
N = 16


def write_people(rng):
    people = {"participant_id": [f"sub-{k:02}" for k in range(N)], "arm": ["control", "drug"] * 8}
    people |= {"family": np.arange(N) // 2, "site": [f"s{k // 4}" for k in range(N)]}
    people |= {"age": rng.normal(30, 5, N), "score": rng.normal(size=N)}
    planted.write_table(people, RAW / "participants.tsv")


def write_visits(rng):
    for k in range(N):
        subject = f"sub-{k:02}"
        sessions = [f"ses-{visit}" for visit in range(1, 3 + (k > 3))]
        listing = {"session_id": sessions, "months": 6 * np.arange(len(sessions))}
        planted.write_table(listing, RAW / subject / f"{subject}_sessions.tsv")
        for stem in [subject, *(f"{subject}_{session}" for session in sessions)]:
            for stat, values in (
                ("effect", rng.normal(size=1000)),
                ("variance", np.full(1000, 0.1)),
            ):
                name = f"{stem}_task-t_space-MNI_contrast-d_stat-{stat}_statmap.nii.gz"
                planted.write_image(
                    values.reshape(10, 10, 10), OUT / planted.folder_of(stem) / name
                )


def write_factorial(rng):
    for k in range(N):
        events = factorial_events(k)
        signal = signal_of(events, rng.normal(size=6))
        planted.add_run(f"sub-{k:02}_task-t", events, signal, 0.3, space="space-MNI")


@pytest.mark.parametrize("title", WITH_COMMANDS)
def test_a_sections_commands_write_its_maps(remlfit_bids, without_figures, title):
    rng = np.random.default_rng(0)
    write_people(rng)
    (write_factorial if "factorial" in title else write_visits)(rng)
    for command in re.findall(r"(?m)^    remlfit-bids (.*)", SECTIONS[title]):
        remlfit_bids(re.sub(r"\w+_DIR", lambda name: FOLDERS[name[0]], command), 0)
    for name in re.findall(r"`([\w-]*contrast-\w+)`", SECTIONS[title]) or ["contrast-d"]:
        assert (OUT / f"group/task-t_space-MNI_{name}_stat-z_statmap.nii.gz").exists(), name


def test_the_python_example_finds_what_it_plants(capsys):
    (code,) = re.findall(r"(?ms)^```python\n(.*?)^```", PAGE)
    exec(code, {})
    slope, of_subjects = map(float, capsys.readouterr().out.split())
    assert slope == pytest.approx(0.3, abs=0.02)
    assert of_subjects == pytest.approx(1, abs=0.25)
