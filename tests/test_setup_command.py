"""`remlfit-setup`: the script that stands in for 3dREMLfit, and the Boutiques descriptor."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from boutiques import bosh
from numpy.testing import assert_array_equal
from support import BASE, ROOT, values

from nipype_reml.cli.bids_arguments import make_parser
from nipype_reml.cli.setup import main
from nipype_reml.simulate import write_bids

BIN = Path(sys.executable).parent


def test_a_script_that_calls_3dremlfit_runs_remlfit(remlfit, capfd):
    """The folder's name needs quoting, and a file here would shadow NumPy."""
    options = f"{BASE} -gltsym 'SYM: face \\ house' both -fout -tout"
    remlfit(f"{options} -Rbuck expected.nii")
    for _ in range(2):  # the second replaces the first
        assert main(["afni", "it's my $bin/tools"]) == 0
    export = capfd.readouterr().out.splitlines()[1].partition(":")[2]
    Path("numpy.py").write_text("raise SystemExit(9)")

    def run(line):
        script = ["/bin/sh", "-c", f"{export}; 3dREMLfit {line}"]
        return subprocess.run(script, env={"PATH": os.defpath}, capture_output=True).returncode

    assert run(f"{options} -Rbuck found.nii") == 0
    assert_array_equal(values("found.nii"), values("expected.nii"))
    assert run("-input absent.nii -polort 1 -Rbeta b.nii") == 1


@pytest.mark.parametrize("is_link", [False, True])
def test_afnis_own_program_is_never_replaced(here, capfd, is_link):
    Path("real").write_bytes(b"\x7fELF")
    (os.symlink if is_link else os.link)("real", "3dREMLfit")
    assert main(["afni", "."]) == 1
    assert "3dREMLfit exists" in capfd.readouterr().err
    assert Path("3dREMLfit").read_bytes() == b"\x7fELF"


@pytest.mark.parametrize(("folder", "cause"), [("a:b", "PATH"), ("mask.nii.gz", "exists")])
def test_a_folder_that_cannot_serve_is_named(here, capfd, folder, cause):
    assert main(["afni", folder]) == 1
    said = capfd.readouterr().err
    assert folder in said and cause in said


def test_the_descriptor_in_the_project_is_the_parsers(capfd):
    """To renew it: remlfit-setup boutiques > boutiques.json"""
    main(["boutiques"])
    assert capfd.readouterr().out == (ROOT / "boutiques.json").read_text()


@pytest.mark.parametrize("more", [[], ["--image", "nipype-reml"]])
def test_bosh_accepts_the_descriptor(here, capfd, more):
    main(["boutiques", *more])
    Path("app.json").write_text(capfd.readouterr().out)
    assert subprocess.check_output([BIN / "bosh", "validate", "app.json"]).strip() == b"OK"
    container = json.loads(Path("app.json").read_text()).get("container-image", {})
    assert container.get("image") == (more[1] if more else None)


def test_every_input_reaches_the_parser_through_bosh(here):
    invocation = {}
    for entry in json.loads((ROOT / "boutiques.json").read_text())["inputs"]:
        by_type = {"Flag": True, "File": "mask.nii.gz", "String": f"{entry['id']}='a' - b; $c"}
        value = by_type.get(entry["type"], 3 if entry.get("integer") else 0.25)
        value = entry.get("value-choices", [value])[-1]
        invocation[entry["id"]] = [value, value] if entry.get("list") else value
    invocation["slice_time_ref"] = "0.5"
    Path("given.json").write_text(json.dumps(invocation))
    line = bosh(
        ["exec", "simulate", str(ROOT / "boutiques.json"), "-i", "given.json"]
    ).shell_command
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {line}"], text=True)
    parsed = vars(make_parser().parse_args(words.splitlines()[1:]))
    parsed["no_scale"] = not parsed.pop("scale")
    parsed["slice_time_ref"] = str(parsed["slice_time_ref"])
    assert json.loads(json.dumps(parsed, default=str)) == invocation


def test_bosh_runs_a_subject(remlfit_bids, tmp_path):
    write_bids("study", subjects=["01"], shape=(6, 6, 4), run_lengths=(60,))
    invocation = {
        "bids_dir": "study",
        "out_dir": "found",
        "level": "participant",
        "derivatives": "study/derivatives/fmriprep",
        "contrast": ["d=face - house"],
        "no_scale": True,
    }
    Path("given.json").write_text(json.dumps(invocation))
    launch = [BIN / "bosh", "exec", "launch", "--skip-data-collection", ROOT / "boutiques.json"]
    environment = os.environ | {"PATH": f"{BIN}:{os.defpath}", "HOME": str(tmp_path)}
    subprocess.run([*launch, "given.json"], env=environment, capture_output=True, check=True)
    options = "--derivatives study/derivatives/fmriprep --contrast 'd=face - house' --no-scale"
    remlfit_bids(f"study expected participant {options}")
    found, expected = (
        next(Path(name).rglob("*contrast-d_stat-effect*.gz")) for name in ("found", "expected")
    )
    assert_array_equal(values(found), values(expected))


def test_the_manuals_page_of_options_is_the_declarations(capfd):
    """To renew it: remlfit-setup manual > docs/bids-options.md"""
    main(["manual"])
    assert capfd.readouterr().out == (ROOT / "docs/bids-options.md").read_text()
