"""The ``remlfit-setup`` command, which writes the files by which other tools run ours."""

import argparse
import json
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from nipype_reml.cli.bids_arguments import manual_page
from nipype_reml.cli.boutiques import descriptor
from nipype_reml.cli.console import run_command
from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction

_DESCRIPTION = """\
Example: make AFNI's scripts run remlfit in place of 3dREMLfit.

  remlfit-setup afni afni-bin
  export PATH="$PWD/afni-bin:$PATH"

remlfit-setup writes the files that other tools need to run nipype-reml."""
_AFNI_PROGRAM = "3dREMLfit"
# -P keeps Python files in AFNI's results folder from being imported in place of libraries.
_SCRIPT_END = b' -P -m nipype_reml "$@"\n'


def _write_afni_script(folder: Path) -> None:
    """It names this Python, so it works where the environment is not activated."""
    folder = folder.absolute()
    if os.pathsep in str(folder):
        raise InputError(f"{folder}: a folder with {os.pathsep!r} in its name cannot be on PATH")
    path = folder / _AFNI_PROGRAM
    if os.path.lexists(path) and not (path.is_file() and path.read_bytes().endswith(_SCRIPT_END)):
        raise InputError(f"{path} exists, and may be AFNI's own program. Choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    with Transaction() as transaction, transaction.open(path) as file:
        file.write(b"#!/bin/sh\nexec " + os.fsencode(shlex.quote(sys.executable)) + _SCRIPT_END)
        mode = os.fstat(file.fileno()).st_mode
        os.fchmod(file.fileno(), mode | (mode & 0o444) >> 2)  # whoever may read it may run it
    quoted = shlex.quote(str(folder))
    print(f"Wrote {path}. To use it, put its folder first on PATH:")
    print(f'  bash, zsh:  export PATH={quoted}:"$PATH"')
    print(f'  tcsh:       setenv PATH {quoted}:"$PATH"')


def _run(args: argparse.Namespace) -> int:
    if args.tool == "afni":
        _write_afni_script(args.folder)
    elif args.tool == "manual":
        print(manual_page())
    else:
        print(json.dumps(descriptor(args.image), indent=2))
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="remlfit-setup",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    tools = parser.add_subparsers(dest="tool", required=True)
    afni = tools.add_parser("afni", help=f"Write a script named {_AFNI_PROGRAM} that runs remlfit.")
    afni.add_argument(
        "folder", type=Path, help="The folder for the script. Put it first on PATH afterwards."
    )
    boutiques = tools.add_parser(
        "boutiques", help="Print the Boutiques descriptor of remlfit-bids."
    )
    boutiques.add_argument(
        "--image", help="The Docker image in which Boutiques should run the app."
    )
    tools.add_parser("manual", help="Print the manual's page of the options of remlfit-bids.")
    args = parser.parse_args(arguments)
    return run_command(parser.prog, lambda: _run(args))
