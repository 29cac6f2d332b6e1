"""The text of ``remlfit -help``, built from the tables that the parser uses."""

import textwrap

from nipype_reml.job.arguments import ALIASES, JOB_FLAGS
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS
from nipype_reml.options.fit import OPTIONS, flag_of, kind_of

_INTRODUCTION = """\
usage: remlfit -input BOLD -matrix X.xmat.1D [-mask MASK] -tout -Rbuck stats.nii.gz ...
       remlfit -fit FILE -gltsym 'SYM: a -b' LABEL -tout -Rglt glt.nii.gz

Fits a linear model to each voxel's time series, with ARMA(1,1) noise estimated by REML.
It takes the options of AFNI's 3dREMLfit, in any case, and gives the same numbers."""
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
    "bold": "Data and design",
    "mask": "Masks",
    "noise": "Noise",
    "glts": "Statistics",
    "jobs": "Running",
}


def _entry(usage: str, explanation: str) -> str:
    return textwrap.fill(
        explanation, 100, initial_indent=f"  {usage:<22}", subsequent_indent=" " * 24
    )


def _output_lines() -> list[str]:
    lines = ["\nOutputs (.nii, .nii.gz, .gii, .dscalar.nii, .1D, - or a BRIK prefix)"]
    for flag, (_, explanation) in OUTPUTS.items():
        if flag.startswith("-R"):
            lines.append(_entry(f"{flag} NAME", explanation))
    ols_flags = [flag for flag in OUTPUTS if flag.startswith("-O")]
    lines.append("  " + " ".join(ols_flags))
    lines.append(_entry("", "the same, by ordinary least squares"))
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
