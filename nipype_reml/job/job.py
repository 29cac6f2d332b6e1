"""A whole request: the options of the fit, and which outputs go where."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from nipype_reml.engine.gls import SERIES_KINDS
from nipype_reml.stages.options import Options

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


class Variant(NamedTuple):
    """One of up to four fits of the same data."""

    ols: bool = False
    nods: bool = False

    @property
    def suffix(self) -> str:
        return "_ols" * self.ols + "_nods" * self.nods

    def options(self, options: Options, products: Mapping[str, object]) -> Options:
        """``options`` as they apply to this fit, which is to give ``products``."""
        changes: dict[str, object] = {kind: kind in products for kind in SERIES_KINDS}
        changes |= {"ols": self.ols, "dsort": () if self.nods else options.dsort}
        return replace(options, **changes)  # type: ignore[arg-type]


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
