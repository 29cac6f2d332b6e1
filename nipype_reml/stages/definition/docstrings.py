"""The parts of numpydoc docstrings that the Nipype interfaces and the Pydra tasks share.

All of it comes from the declarations of the options and of each ``Stage``.
"""

import re
import textwrap
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from nipype_reml.options.fit import OPTIONS, flag_of
from nipype_reml.stages.definition.stage import Input, Stage, option_input

Documented = TypeVar("Documented")


class Wording(NamedTuple):
    """What differs between the docstrings of the two workflow engines.

    ``threads`` is the engine's name for the option ``jobs``, and ``output_type`` is the type in
    which it reports a file. ``running`` is the expression that runs ``step`` and gives its outputs.
    ``see_also`` points to the other engine's class, with ``{name}`` for the stage's name.
    """

    package: str
    threads: str
    output_type: str
    running: str
    see_also: str


STAGE_GRAPH = """\
matrix, bold --> DesignLoad ------------+
                     | design           |
                     v                  |
                 ABGridSetup            |
                     | ab_grid          |
                     v                  |
bold, mask ----> REMLScan <-------------+ design
                     | ab               |
                     v                  |
                 MedianFilterAB         |
                     | ab               |
                     v                  |
bold, mask ----> GLSQFit <--------------+ design
                     | fit              |
                     v                  |
glts ----------> GLTStats <-------------+ matrix_glts
                     |
                     v
                 bucket, glt"""

FIRST_LEVEL_GRAPH = """\
         bold, events, confounds, contrasts       bold, mask
                         |                            |
                         v           unsteady         v
+------------------- DesignBuild ----------------> BoldPrep
|                        | matrix                     |
|                        v                            | prepared, brain
|   +--------------- DesignLoad <---------------------+
|   |                    | design                     |
|   |                    v                            |
|   |                ABGridSetup                      |
|   |                    | ab_grid                    |
|   | design             v                            |
|   +--------------> REMLScan <-----------------------+
|   |                    | ab                         |
|   |                    v                            |
|   |                MedianFilterAB                   |
|   |                    | ab                         |
|   | design             v                            |
|   +--------------> GLSQFit <------------------------+
|   |                    | fit
|   |                    +----------------+
|   | matrix_glts        v                |
|   +--------------> GLTStats             |
|                        | bucket         |
| tests                  v                |
+------------------> ContrastMaps <-------+
                         |
                         v
              effect, variance, stat, z"""


def _as_restructured_text(help_text: str) -> str:
    """Set as code the words of a help text that would otherwise be read as markup.

    A class's name stays in single backticks, which make it a link in the manual.

    >>> _as_restructured_text("the largest |a|, as *_nods, of `glts` in `GLTStats`")
    'the largest ``|a|``, as ``*_nods``, of ``glts`` in `GLTStats`'
    """

    def marked_up(match: re.Match[str]) -> str:
        words = match[1] or match[2]
        is_class_name = re.fullmatch(r"[A-Z]\w*[a-z]\w*", words)
        return f"`{words}`" if is_class_name else f"``{words}``"

    return re.sub(r"`+([^`]+)`+|(\|\w+\||\*\w+)", marked_up, help_text)


def entry(name: str, type_name: str, help_text: str) -> str:
    """One item of a Parameters or Returns section."""
    lines = textwrap.wrap(_as_restructured_text(help_text), width=88, break_on_hyphens=False)
    return "\n    ".join([f"{name} : {type_name}", *lines])


def option_entry(option: str, shown_as: str | None = None, required: bool = False) -> str:
    """The numpydoc item of an option: its type, its ``remlfit`` flag and its help line.

    >>> print(option_entry("tout"))  # doctest: +ELLIPSIS
    tout : bool, optional
        ``-tout``: ...
    """
    if option == "jobs":
        # Unlike the command, a stage leaves the sharing of CPUs to its workflow engine.
        return entry(
            shown_as or option, "int, optional", "The number of threads. The default is 1."
        )
    type_name = option_input(option).type_name
    if option == "ab":
        type_name += " or (float, float)"
    if not required:
        type_name += ", optional"
    help_text = OPTIONS[option].metadata["help"]
    if flag_of(option):
        help_text = f"`{flag_of(option)}`: {help_text}"
    return entry(shown_as or option, type_name, help_text)


def _section(title: str, parts: Iterable[str]) -> str:
    return "\n".join([title, "-" * len(title), *parts])


def input_entry(declared: Input, required: bool = False) -> str:
    """The numpydoc item of an input that is not a field of `Options`."""
    type_name = declared.type_name if required else f"{declared.type_name}, optional"
    return entry(declared.name, type_name, declared.help)


def _example(stage: Stage, wording: Wording) -> str:
    lines = [
        ">>> from pathlib import Path",
        ">>> def run(step):",
        f"...     return {wording.running}",
        stage.example.strip().replace("{package}", wording.package),
    ]
    return "\n".join(lines)


def stage_docstring(stage: Stage, wording: Wording) -> str:
    """The docstring of the interface or task of a public stage."""
    inputs = [
        input_entry(declared, declared.name in stage.required) for declared in stage.own_inputs
    ]
    for option in stage.options:
        shown_as = wording.threads if option == "jobs" else option
        inputs.append(option_entry(option, shown_as, option in stage.required))
    outputs = []
    for name, help_text in stage.outputs.items():
        type_name = f"list of {wording.output_type}" if name in stage.lists else wording.output_type
        outputs.append(entry(name, type_name, help_text))
    sections = [
        stage.description.strip(),
        _section("Parameters", inputs),
        _section("Returns", outputs),
        _section("See Also", [wording.see_also.format(name=stage.name)]),
        _section("Examples", [_example(stage, wording)]),
    ]
    return "\n\n".join(sections) + "\n"


def fill_docstring(**parts: str) -> Callable[[Documented], Documented]:
    """A decorator that replaces each line ``{name}`` of a docstring, keeping its indentation."""

    def indented_part(placeholder: re.Match[str]) -> str:
        indentation, name = placeholder.groups()
        return textwrap.indent(parts[name], indentation)

    def fill(documented: Documented) -> Documented:
        if documented.__doc__:  # python -OO strips docstrings
            documented.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", indented_part, documented.__doc__)
        return documented

    return fill
