"""The text of ``remlfit -help``, built from the tables that the parser uses."""

import textwrap

from nipype_reml.job.arguments import ALIASES, JOB_FLAGS
from nipype_reml.job.request import OUTPUTS
from nipype_reml.stages.definition.options import OPTIONS, flag_of, kind_of

_INTRODUCTION = """\
usage: remlfit -input BOLD -matrix X.xmat.1D [-mask MASK] -tout -Rbuck stats.nii.gz ...
       remlfit -fit FILE -gltsym 'SYM: a -b' LABEL -tout -Rglt glt.nii.gz

Fits a linear model to each voxel's time series, with ARMA(1,1) noise estimated by REML.
It takes the options of AFNI's 3dREMLfit, in any case, and gives the same numbers."""
_VALUES = {
    "switch": "",
    "int": "N",
    "float": "X",
    "text": "NAME",
    "size": "SIZE",
    "source": "FILE",
    "sources": "FILE ...",
    "glts": "GLT LABEL",
}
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


def help_text() -> str:
    lines = [
        _INTRODUCTION,
        "\nOutputs (.nii, .nii.gz, .gii, .dscalar.nii, .1D, - or a BRIK prefix)",
    ]
    for flag, (_, explanation) in OUTPUTS.items():
        if flag[1] == "R":
            lines.append(_entry(f"{flag} NAME", explanation))
    others = " ".join(flag for flag in OUTPUTS if flag[1] == "O")
    lines.append(f"  {others}\n{'':24}the same, by ordinary least squares")
    for name, option in OPTIONS.items():
        if name in _HEADINGS:
            lines.append(f"\n{_HEADINGS[name]}")
        if flag_of(name):
            lines.append(
                _entry(f"{flag_of(name)} {_VALUES[kind_of(name)]}", option.metadata["help"])
            )
    lines += [_entry(f"{flag} {value}", text) for flag, (value, text) in JOB_FLAGS.items()]
    lines.append(
        "\nAliases: " + ", ".join(f"{alias} for {flag}" for alias, flag in ALIASES.items())
    )
    return "\n".join(lines)
