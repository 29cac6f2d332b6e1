"""The manual's commands run as printed, its links lead somewhere, and it uses the field's terms."""

import re
import shutil
import subprocess
import sys

import pytest
from manual import DOCS, assert_maps_exist, code_blocks, run_blocks, sections
from support import ROOT

from nipype_reml.cli.bids_arguments import make_parser
from nipype_reml.cli.usage import help_text

PAGES = {page.stem: page for page in sorted(DOCS.glob("*.md"))}
FOR_DEVELOPERS = {"architecture", "kernels", "references"}
ONLY_FORMULAS = {"method", "auto", "group-method"}
HOW_TO = sorted(PAGES.keys() - FOR_DEVELOPERS - ONLY_FORMULAS)
# These have modules of their own, which also check the results.
RUN_ELSEWHERE = {"recipes", "tutorial"}


@pytest.mark.parametrize("name", sorted(set(HOW_TO) - RUN_ELSEWHERE))
def test_a_pages_commands_run_and_write_the_maps_that_it_names(readers_folder, name):
    text = PAGES[name].read_text()
    run_blocks(code_blocks(text), readers_folder)
    assert_maps_exist(text, readers_folder)


def test_the_readme_adds_a_contrast_by_running_only_the_last_task(tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    blocks = code_blocks((ROOT / "README.md").read_text())
    runs_more_than_itself = re.compile("pytest|sphinx-build|remlfit-bids")
    printed = run_blocks([b for b in blocks if not runs_more_than_itself.search(b.code)], tmp_path)
    last_states = dict(re.findall(r"(\w+): (computed|reused)", printed))
    assert last_states == {
        "DesignLoad": "reused",
        "ABGridSetup": "reused",
        "REMLScan": "reused",
        "MedianFilterAB": "reused",
        "GLSQFit": "reused",
        "GLTStats": "computed",
    }


def test_the_readmes_study_runs(tmp_path):
    blocks = code_blocks((ROOT / "README.md").read_text())
    run_blocks([block for block in blocks if "remlfit-bids" in block.code], tmp_path)
    assert_maps_exist("`contrast-faces`", tmp_path / "demo_results" / "group")


def printed_by_python_example(page, title, folder):
    blocks = code_blocks(sections(PAGES[page])[title])
    return [float(word) for word in run_blocks(blocks, folder).split()]


def test_the_examples_on_arrays_find_what_they_plant(tmp_path):
    slope, of_subjects = printed_by_python_example("designs", "From Python", tmp_path)
    assert slope == pytest.approx(0.3, abs=0.02)
    assert of_subjects == pytest.approx(1, abs=0.25)
    tau2, _ = printed_by_python_example("group", "From arrays", tmp_path)
    assert tau2 == pytest.approx(0.5, abs=0.05)
    (effect,) = printed_by_python_example("python", "Fit arrays", tmp_path)
    assert effect == pytest.approx(2, abs=0.1)


def test_the_example_of_late_onsets_draws_its_warning(readers_folder):
    printed = run_blocks(code_blocks(PAGES["model-checks"].read_text()), readers_folder)
    shifts = [float(seconds) for seconds in re.findall(r"([\d.]+) s earlier", printed)]
    assert shifts
    assert shifts == pytest.approx([6] * len(shifts), abs=1.5)


@pytest.mark.skipif(not shutil.which("pandoc"), reason="Pandoc is not on PATH")
def test_the_command_for_pandoc_runs_where_there_is_pandoc(readers_folder):
    blocks = code_blocks(PAGES["reports"].read_text())
    run_blocks([b._replace(code=b.code.replace("# Needs Pandoc.", "")) for b in blocks], ".")
    text = subprocess.check_output(["pandoc", "methods.docx", "--to", "plain"], text=True)
    assert "Benjamini" in text and "[@" not in text


@pytest.mark.parametrize("name", sorted(set(HOW_TO) - {"index"}))
def test_a_page_opens_with_a_question_and_soon_gives_a_command(name):
    text = PAGES[name].read_text()
    title, first_paragraph, *_ = text.split("\n\n")
    assert "?" in first_paragraph
    assert "```" in "".join(text.splitlines()[:35])


def test_no_command_is_outside_the_blocks_that_are_run():
    for page in [ROOT / "README.md", *PAGES.values()]:
        prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
        assert not re.findall(r"(?m)^    (?:remlfit|python|pip|pandoc).*", prose), page.name


def anchors(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    """Sphinx checks the manual's own links, but not those that lead into it."""
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("benchmarks/*.md"), *ROOT.glob("tests/*/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


# What a researcher would search for, and the flag that they need.
FLAG_BY_TERM = {
    "two-sample t test": "--group-by",
    "ANCOVA": "--covariates",
    "factorial": "--factors",
    "longitudinal": "--paired",
    "repeated-measures": "--paired",
    "multi-site": "--adjust-for",
    "ROI analysis": "--atlas",
    "small-volume correction": "--mask",
    "multiple comparisons": "--permutations",
    "parametric modulation": "--modulators",
    "CIFTI": "--space",
    "beta series": "--trials",
    "add a contrast": "--work-dir",
    "prewhitening": "--noise",
    "scrub": "--fd-threshold",
    "haemodynamic": "--hrf",
}


@pytest.mark.parametrize(("term", "flag"), FLAG_BY_TERM.items())
def test_the_usual_term_leads_to_its_flag_in_the_help_and_to_a_command_in_the_manual(term, flag):
    (action,) = [action for action in make_parser()._actions if flag in action.option_strings]
    assert term.lower() in action.help.lower()

    parts = [part for name in HOW_TO for part in re.split(r"(?m)^## ", PAGES[name].read_text())]
    with_term = [part for part in parts if term.lower() in " ".join(part.lower().split())]
    commands = [block.code for part in with_term for block in code_blocks(part)]
    assert any(flag.removeprefix("-") in command for command in commands)


def help_of(*command):
    return subprocess.check_output([sys.executable, *command, "--help"], text=True)


@pytest.mark.parametrize("command", ["remlfit", "remlfit-bids", "remlfit-setup", "simulate"])
def test_the_help_opens_with_an_example_that_runs(tmp_path, command):
    text = {
        "remlfit": help_text,
        "remlfit-bids": make_parser().format_help,
        "remlfit-setup": lambda: help_of("-c", "from nipype_reml.cli.setup import main; main()"),
        "simulate": lambda: help_of("-m", "nipype_reml.simulate"),
    }[command]()
    (example,) = re.findall(r"(?s)\A(?:usage: [^\n]*\n\n)?Example: [^\n]*\n\n(.*?)\n\n", text)
    (tmp_path / "data").symlink_to(ROOT / "data")
    run_blocks(code_blocks(f"```sh\n{example}\n```"), tmp_path)
    assert len(list(tmp_path.iterdir())) > 1
