"""Reads the code blocks of the README and the manual, and runs them as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from support import ROOT

DOCS = ROOT / "docs"
EXAMPLE_STUDY = "The example study"
# The tests already run in an installation, and a benchmark takes up to an hour.
_NOT_RUN = re.compile(r"pip install .*|python benchmarks/.*")


class Block(NamedTuple):
    language: str
    code: str

    @property
    def needs_something_else(self):
        return self.code.startswith("# Needs ")


def sections(page):
    """The text under each second-level heading, by its title."""
    return dict(re.findall(r"(?ms)^## ([^\n]*)\n(.*?)(?=^## |\Z)", page.read_text()))


def code_blocks(text):
    return [Block(*found) for found in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", text)]


def example_study_blocks():
    return code_blocks(sections(DOCS / "recipes.md")[EXAMPLE_STUDY])


def _command(block):
    if block.language == "python":
        return [sys.executable, "-c", block.code]
    lines = block.code.replace(" && ", "\n").splitlines()
    return ["sh", "-ec", "\n".join(line for line in lines if not _NOT_RUN.fullmatch(line))]


def run_blocks(blocks, folder):
    """Run each block that needs nothing else in a process of its own. Returns what they print."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = ""
    for block in blocks:
        if block.needs_something_else:
            continue
        finished = subprocess.run(
            _command(block),
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert finished.returncode == 0, f"{block.code}\n{finished.stderr}"
        printed += finished.stdout + finished.stderr
    return printed


def maps_named_in(text):
    """The parts of maps' names that a text quotes, such as `contrast-faces`."""
    return re.findall(r"`((?:\w+-\w+_)?contrast-\w+)`", text)


def assert_maps_exist(text, folder):
    written = [path.name for path in folder.rglob("*_stat-z_statmap.*")]
    for name in maps_named_in(text):
        assert any(f"_{name}_stat-z" in own for own in written), name
