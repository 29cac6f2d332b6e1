"""A whole request: the options of the fit, and which outputs go where."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nipype_reml.stages.definition.options import Options

# By flag: the product of a fit that it names, and what that holds. -R is REML, and -O is OLS.
_PRODUCTS = {
    "buck": ("bucket", "coefficients and statistics of the stimuli and all GLTs"),
    "glt": ("glt", "the same for the -gltsym contrasts alone"),
    "beta": ("beta", "the beta of every column"),
    "var": ("var", "the noise: a, b, λ, σ, the criterion and Ljung-Box (OLS: σ alone)"),
    "fitts": ("fitts", "the fitted series"),
    "errts": ("errts", "the residual series"),
    "wherr": ("wherr", "the whitened residual series"),
}
OUTPUTS = {
    f"-{method}{ending}": described
    for method in "RO"
    for ending, described in _PRODUCTS.items()
    if method + ending != "Owherr"
}


@dataclass(frozen=True, repr=False, eq=False)
class Job:
    """``outputs`` maps flags such as ``-Rbuck`` to the names given after them."""

    options: Options
    outputs: Mapping[str, str] = field(default_factory=dict)
    fit: str | None = None
    savefit: str | None = None
    report: str | None = None
    work: str | None = None
    engine: str | None = None
    usetemp: bool = False
    existing: str = "refuse"  # what to do about an output that exists: or "overwrite", "rename"
    compressor: str = ""
    verbosity: int = 1
    command: str = "remlfit"
    help: bool = False
    version: bool = False
