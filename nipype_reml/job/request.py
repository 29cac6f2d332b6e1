"""A whole request: the options of the fit, and which outputs go where."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nipype_reml.options.fit import Options

# By the ending of an output's flag: the product of a fit that it names, and its help.
_PRODUCTS = {
    "buck": (
        "bucket",
        "Write the coefficients and statistics of all stimuli and contrasts, as the volumes of one "
        "image, which AFNI calls a bucket.",
    ),
    "glt": ("glt", "Write a bucket of only the contrasts of -gltsym, -tcon and -fcon."),
    "beta": ("beta", "Write the beta of every column of the design matrix."),
    "var": (
        "var",
        "Write the noise parameters a, b and λ, the standard deviation, the REML criterion and the "
        "Ljung-Box statistic. Least squares has only the standard deviation.",
    ),
    "fitts": ("fitts", "Write the fitted time series."),
    "errts": ("errts", "Write the residuals."),
    "wherr": ("wherr", "Write the prewhitened residuals."),
}
# The product and help of each output flag. -R is REML. -O is least squares, which whitens nothing.
OUTPUTS = {
    f"-{method}{ending}": product_and_help
    for method in "RO"
    for ending, product_and_help in _PRODUCTS.items()
    if method + ending != "Owherr"
}
# The product and help of each flag that is followed by a stimulus, and then by the output's name.
STIMULUS_OUTPUTS = {
    "-Rlss": ("lss", "Write a beta for each single trial, by least squares separate (LSS)."),
    "-iresp": ("iresp", "Write the fitted haemodynamic response to the stimulus over time."),
    "-sresp": ("sresp", "Write the standard error of that response."),
}


@dataclass(frozen=True, repr=False, eq=False)
class Job:
    """One call of ``remlfit``. A field that is not described here holds the flag of its name.

    Attributes
    ----------
    options : Options
        What to fit, and how.
    outputs : mapping
        The name that follows each output flag, such as ``-Rbuck``.
    stimulus_outputs : mapping
        The name of each output such as ``-iresp``, by its flag and its stimulus.
    existing : {"refuse", "overwrite", "rename"}
        What to do about an output that exists.
    compressor : str
        The value of AFNI_COMPRESSOR, for BRIK outputs.
    nifti_view : str
        The view of NIfTI data that are only said to be aligned, from AFNI_NIFTI_VIEW; or empty.
    niml_as_text : bool
        Whether .niml.dset outputs are text, from AFNI_NIML_TEXT_DATA.
    verbosity : int
        0 with -quiet, and 2 with -verb.
    command : str
        The command line, for the history in the outputs' headers.
    """

    options: Options
    outputs: Mapping[str, str] = field(default_factory=dict)
    stimulus_outputs: Mapping[tuple[str, str], str] = field(default_factory=dict)
    fit: str | None = None
    savefit: str | None = None
    report: str | None = None
    work: str | None = None
    engine: str | None = None
    usetemp: bool = False
    existing: str = "refuse"
    compressor: str = ""
    nifti_view: str = ""
    niml_as_text: bool = False
    verbosity: int = 1
    command: str = "remlfit"
    help: bool = False
    version: bool = False
