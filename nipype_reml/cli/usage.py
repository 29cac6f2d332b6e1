"""The text of ``remlfit -help``, built from the tables that the parser uses."""

import textwrap

from nipype_reml.job.arguments import ALIASES, JOB_FLAGS
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS
from nipype_reml.options.fit import OPTIONS, flag_of, kind_of

_INTRODUCTION = """\
Example: fit a first-level GLM, and later add a contrast without fitting again.

  remlfit -input data/bold.nii.gz -mask data/mask.nii.gz -matrix data/design.xmat.1D \\
      -tout -Rbuck stats.nii.gz -savefit fit.npz
  remlfit -fit fit.npz -gltsym 'SYM: face +house' both -tout -Rglt both.nii.gz

remlfit fits a design matrix to the time series of every voxel. It prewhitens each voxel with its
own noise model, by default ARMA(1,1) estimated by REML. It takes the options of AFNI's 3dREMLfit,
in upper or lower case, and gives the same numbers.

To start from events files and fMRIPrep's output, or for a group analysis, see remlfit-bids --help.\
"""
# By kind of option.
_PLACEHOLDERS = {
    "switch": "",
    "int": "N",
    "float": "X",
    "text": "NAME",
    "size": "SIZE",
    "source": "FILE",
    "sources": "FILE ...",
    "glts": "GLT LABEL",
}
# By the option that comes first under each.
_HEADINGS = {
    "bold": "Data and design matrix",
    "mask": "Masks",
    "noise": "Noise model (prewhitening)",
    "glts": "Contrasts and statistics",
    "jobs": "Running",
}


def _entry(usage: str, explanation: str) -> str:
    return textwrap.fill(
        explanation, 100, initial_indent=f"  {usage:<22}", subsequent_indent=" " * 24
    )


def _output_lines() -> list[str]:
    lines = [
        "\nOutputs",
        "  The end of NAME sets the format: .nii, .nii.gz, .gii, .dscalar.nii or .1D. A bare",
        "  NAME is an AFNI prefix, and - is standard output.",
    ]
    for flag, (_, explanation) in OUTPUTS.items():
        if flag.startswith("-R"):
            lines.append(_entry(f"{flag} NAME", explanation))
    ols_flags = [flag for flag in OUTPUTS if flag.startswith("-O")]
    lines.append("  " + " ".join(ols_flags))
    lines.append(_entry("", "The same outputs by ordinary least squares, without prewhitening."))
    for flag, (_, explanation) in STIMULUS_OUTPUTS.items():
        lines.append(_entry(f"{flag} STIMULUS NAME", explanation))
    return lines


def _option_lines() -> list[str]:
    lines = []
    for name, option in OPTIONS.items():
        if name in _HEADINGS:
            lines.append(f"\n{_HEADINGS[name]}")
        flag = flag_of(name)
        if flag:
            placeholder = _PLACEHOLDERS[kind_of(name)]
            lines.append(_entry(f"{flag} {placeholder}", option.metadata["help"]))
    for flag, (placeholder, explanation) in JOB_FLAGS.items():
        lines.append(_entry(f"{flag} {placeholder}", explanation))
    return lines


def help_text() -> str:
    """The usage, then every output, option and alias."""
    aliases = ", ".join(f"{alias} for {flag}" for alias, flag in ALIASES.items())
    return "\n".join([_INTRODUCTION, *_output_lines(), *_option_lines(), f"\nAliases: {aliases}"])
