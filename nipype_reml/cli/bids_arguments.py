"""The parser of ``remlfit-bids`` and its page of the manual, from the options' declarations."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype_reml import __version__
from nipype_reml.options.declaration import SWITCH, TEXT, Option, options_of
from nipype_reml.options.fit import OPTIONS, flag_of, kind_of
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import (
    COMMON,
    NOISE,
    RUNNING,
    SECTIONS,
    Analysis,
    GroupOptions,
    RunningOptions,
)

_EXAMPLE = """\
Example: fit each subject's first level, and then test the group.

  python -m nipype_reml.simulate study --bids --subjects 6
  remlfit-bids study results participant \\
      --derivatives study/derivatives/fmriprep --contrast 'faces=face - house'
  remlfit-bids study results group

The first line simulates a small study to try this on.

"""
_USAGE = """%(prog)s bids_dir out_dir participant --derivatives DIR [options]
       %(prog)s bids_dir out_dir group [options]"""
_DESCRIPTION = (
    "First-level and second-level fMRI statistics with HTML reports, from fMRIPrep's output. Run "
    "the participant level first. The group level then reads the subjects' maps and "
    "participants.tsv. Without options, it is a one-sample t test of each contrast."
)
_PAGE_INTRODUCTION = """\
# Options of `remlfit-bids`

Which option of the BIDS app do I need? This page lists them all, as this command does:

```sh
remlfit-bids --help
```

The [recipes](recipes.md) show them in use. [The other commands](options.md) have their own page.
The columns of the tables are:

- **Python:** the keyword of `init_bids_wf`, if there is one. The noise options go in its `fit`.
- **Level:** where the option acts. The group level needs no first-level option. If you give it
  one, it checks that the subjects' maps were made with that value.
- **Sidecar:** the option's key under `Settings` in the JSON sidecars of the maps. A subject's
  sidecars have the rules that exclude runs under `ExclusionRules`.
"""


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        return _EXAMPLE + super().format_help()


def _noise_options() -> Iterator[Option]:
    """Each has a long name, and also the flag that it has in ``remlfit``."""
    for name in NOISE_OPTIONS:
        long_flag = "--abfile" if name == "ab" else "--" + name.replace("_", "-")
        kind = kind_of(name)
        parse = {"int": int, "float": float}.get(kind, str)
        declaration = Option(
            SWITCH if kind == "switch" else TEXT._replace(parse=parse),
            f"{long_flag} {flag_of(name)}",
            OPTIONS[name].metadata["help"],
            NOISE,
            sidecar="Noise",
            name=name,
        )
        if name == "noise":
            declaration = replace(declaration, flag=f"{declaration.flag} MODEL", section=COMMON)
        yield declaration


def flagged_options() -> dict[str, list[Option]]:
    """Every option of the command, by its section."""
    by_section: dict[str, list[Option]] = {section: [] for section in SECTIONS}
    own_first = sorted(
        options_of(Analysis).values(), key=lambda own: own.name not in Analysis.__annotations__
    )
    declared = [*own_first, *options_of(GroupOptions).values(), *_noise_options()]
    for declaration in (*declared, *options_of(RunningOptions).values()):
        if declaration.flags:
            by_section[declaration.section].append(declaration)
    return by_section


def destination(declaration: Option) -> str:
    """An option's name among the parsed arguments, which is also its id for Boutiques."""
    if declaration.name in NOISE_OPTIONS:
        return declaration.name
    return declaration.flags[0].removeprefix("--").replace("-", "_")


def values_in(args: argparse.Namespace, declared: type) -> dict[str, Any]:
    """The parsed values of a class of options, by their names. None was not given."""
    options = [own for own in options_of(declared).values() if own.flags]
    return {own.name: getattr(args, destination(own)) for own in options}


def _keywords(declaration: Option) -> dict[str, Any]:
    keywords: dict[str, Any] = {"dest": destination(declaration), "default": None}
    keywords["help"] = declaration.help.replace("%", "%%")
    kind = declaration.kind
    if kind.parse is None:
        keywords["action"] = argparse.BooleanOptionalAction if declaration.default else "store_true"
        return keywords
    keywords |= {"type": kind.parse, "metavar": declaration.metavar or None}
    keywords["choices"] = declaration.choices or None
    if kind.is_list:
        keywords |= {"nargs": "+", "action": "extend"}  # several values, and repeatable
    return keywords


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="remlfit-bids",
        usage=_USAGE,
        description=_DESCRIPTION,
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument(
        "bids_dir", type=Path, help="The raw BIDS dataset, with the events and participants.tsv."
    )
    parser.add_argument("out_dir", type=Path, help="The folder for the maps and the reports.")
    parser.add_argument(
        "level",
        choices=["participant", "group"],
        help="Run the first level of each subject, or the second level of the group.",
    )
    for section, declarations in flagged_options().items():
        add = parser.add_argument_group(section).add_argument
        for declaration in declarations:
            add(*declaration.flags, **_keywords(declaration))
        if section == RUNNING:
            add("--version", action="version", version=f"%(prog)s {__version__}")
            add("--help", "-h", action="help", help="Print this text.")
    return parser


def _table_row(declaration: Option) -> str:
    flags = list(declaration.flags)
    if declaration.kind.parse is None and declaration.default:
        flags.append(flags[0].replace("--", "--no-", 1))
    value = declaration.metavar or ",".join(declaration.choices)
    if value:
        flags[0] += f" {value} ..." if declaration.kind.is_list else f" {value}"
    is_in_python = declaration.name in (*options_of(Analysis), *NOISE_OPTIONS)
    cells = [
        ", ".join(f"`{flag}`" for flag in flags),
        f"`{declaration.name}`" if is_in_python else "",
        declaration.level.value,
        f"`{declaration.sidecar}`" if declaration.sidecar else "",
        declaration.help.replace("|", r"\|").replace("*", r"\*"),
    ]
    return f"| {' | '.join(cells)} |"


def manual_page() -> str:
    """The manual's page of options, as Markdown."""
    lines = [_PAGE_INTRODUCTION]
    for section, declarations in flagged_options().items():
        lines += [f"## {section}", "", "| Flag | Python | Level | Sidecar | Meaning |"]
        lines += ["|---|---|---|---|---|", *map(_table_row, declarations), ""]
    lines.append("`--version` prints the version, and `--help` or `-h` this list.")
    return "\n".join(lines)
