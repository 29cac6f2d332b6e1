"""The Boutiques descriptor of ``remlfit-bids``, made from its parser."""

import argparse
from pathlib import Path
from typing import Any

from nipype_reml import __version__
from nipype_reml.cli.bids_arguments import make_parser

_LEFT_OUT = ("help", "version")
_WRITTEN = ("out_dir", "work_dir")  # a File would have to exist beforehand


def _kind(action: argparse.Action) -> dict[str, Any]:
    """The fields that say what values an argument takes."""
    if action.nargs == 0:
        return {"type": "Flag"}
    fields: dict[str, Any] = {"type": "String"}
    if action.type in (int, float):
        fields = {"type": "Number", "integer": action.type is int}
    elif action.type is Path and action.dest not in _WRITTEN:
        fields = {"type": "File"}
    if action.nargs == "+":
        fields["list"] = True
    if action.choices:
        fields["value-choices"] = list(action.choices)
    return fields


def _input(action: argparse.Action) -> dict[str, Any]:
    name = action.dest
    flags = action.option_strings
    description = action.help
    if isinstance(action, argparse.BooleanOptionalAction):  # it is on by default
        name = f"no_{name}"
        flags = flags[1:]
        description = f"Do not {str(description)[0].lower()}{str(description)[1:]}"
    fields = {
        "id": name,
        "name": flags[0] if flags else name,
        "description": description,
        "value-key": f"[{name.upper()}]",
        "optional": not action.required,
    }
    if flags:
        fields["command-line-flag"] = flags[0]
    return fields | _kind(action)


def descriptor(image: str | None = None) -> dict[str, Any]:
    """As JSON values. With the name of a Docker ``image``, Boutiques runs the app in that."""
    parser = make_parser()
    inputs = [_input(action) for action in parser._actions if action.dest not in _LEFT_OUT]
    fields = {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "author": "The nipype-reml developers",
        "tags": {"domain": ["neuroimaging", "fmri"], "application-type": "bids"},
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {
                "id": "derivatives_written",
                "name": "Maps, tables and reports",
                "path-template": "[OUT_DIR]",
                "optional": True,  # --dry-run writes nothing
            }
        ],
    }
    if image:
        fields["container-image"] = {"type": "docker", "image": image}
    return fields
