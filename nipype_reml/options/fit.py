"""The one definition of each option of ``remlfit`` and the six stages. `study` has the others.

The flags and help of the command line, the Nipype traits and the Pydra inputs are all generated
from the fields of `Options`. A new option also needs a row in docs/options.md, a place in the
option list of each stage that reads it, and a row in tests/test_cache_keys.py.
"""

import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any

from nipype_reml.engine.noise.choice import DEFAULT
from nipype_reml.engine.noise.registry import spellings
from nipype_reml.errors import InputError, listed

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_NOISE_MODELS = ", ".join(spellings())
_DEFAULTS = {"switch": False, "sources": (), "glts": ()}  # by kind; the others default to None


def _option(kind: str, flag: str, help: str) -> Any:
    """Declare a field of `Options`.

    ``kind`` is "switch", "int", "float", "text", "size" (in bytes), "source" (one file),
    "sources" (several files) or "glts" (pairs of expression and label). ``flag`` is empty for
    an option that only workflows take. ``help`` is whole sentences, for the command and the
    docstrings alike.
    """
    return field(default=_DEFAULTS.get(kind), metadata={"kind": kind, "flag": flag, "help": help})


@dataclass(frozen=True, repr=False, eq=False)
class Options:
    """What to fit, and how. A source is a file's name, with AFNI's selectors if wanted."""

    bold: tuple[str, ...] = _option(
        "sources", "-input", "The preprocessed BOLD time series. Several files are joined in time."
    )

    matrix: str | None = _option(
        "source",
        "-matrix",
        "The design matrix: an .xmat.1D file from 3dDeconvolve, a table with column names, or "
        "FSL's design.mat.",
    )
    matim: str | None = _option(
        "source", "-matim", "The design matrix as plain numbers, without column names or stimuli."
    )
    polort: int | None = _option(
        "int",
        "-polort",
        "Model slow drift with Legendre polynomials up to this order. They are the whole design "
        "matrix, or are added to a table or to FSL's design.",
    )
    addbase: tuple[str, ...] = _option(
        "sources",
        "-addbase",
        "Add the columns of these files to the design matrix as nuisance regressors.",
    )
    slibase: tuple[str, ...] = _option(
        "sources",
        "-slibase",
        "Add slice-wise nuisance regressors, such as physiological ones. The slice number varies "
        "fastest along the columns.",
    )
    slibase_sm: tuple[str, ...] = _option(
        "sources",
        "-slibase_sm",
        "Add slice-wise nuisance regressors, from files that have all the columns of the first "
        "slice, then those of the second, and so on.",
    )
    dsort: tuple[str, ...] = _option(
        "sources",
        "-dsort",
        "Add a voxelwise nuisance regressor, from an image with a time series in each voxel.",
    )
    dsort_nods: bool = _option(
        "switch",
        "-dsort_nods",
        "Also fit the model without the voxelwise regressors. The names of those outputs end in "
        "_nods.",
    )
    nodmbase: bool = _option(
        "switch",
        "-nodmbase",
        "Do not subtract the mean from the nuisance regressors that are added.",
    )
    goforit: bool = _option(
        "switch",
        "-GOFORIT",
        "Fit the model even if the design matrix has all-zero or collinear columns.",
    )

    mask: str | None = _option(
        "source", "-mask", "Analyse only the voxels inside this mask or ROI."
    )
    automask: bool = _option(
        "switch",
        "-automask",
        "Compute a brain mask from the data, and analyse only the voxels inside it.",
    )
    statmask: str | None = _option(
        "source",
        "-STATmask",
        "Compute the false discovery rate (FDR) over the voxels of this mask.",
    )

    noise: str | None = _option(
        "text",
        "-noise",
        f"The noise model for prewhitening: one of {_NOISE_MODELS}. The default, {DEFAULT}, "
        "reproduces 3dREMLfit. The model auto controls false positives better, above all at a "
        "short TR.",
    )
    grid: int | None = _option(
        "int",
        "-Grid",
        "The fineness N of the grid on which the ARMA(1,1) parameters a and b are searched. It "
        "has 2^N steps from 0 to their largest value (3 to 7, default 3).",
    )
    max_a: float | None = _option(
        "float",
        "-MAXa",
        "The largest size of the autoregressive parameter a (0.1 to 0.9, default 0.8).",
    )
    max_b: float | None = _option(
        "float",
        "-MAXb",
        "The largest size of the moving-average parameter b (0.1 to 0.9, default 0.8).",
    )
    negcor: bool = _option("switch", "-NEGcor", "Allow noise with a negative autocorrelation too.")
    wnplus: bool = _option(
        "switch", "-WNplus", "Allow only noise that is the sum of AR(1) noise and white noise."
    )
    corcut: float | None = _option(
        "float",
        "-CORcut",
        "Treat autocorrelations below this value as zero (at most 0.01, default 0.0001).",
    )
    exhaustive: bool = _option(
        "switch",
        "-exhaustive",
        "Try every (a, b) of the grid, instead of searching from coarse to fine.",
    )
    criterion: str | None = _option(
        "text",
        "-criterion",
        "Estimate the noise by restricted maximum likelihood (reml, the default) or by maximum "
        "likelihood (ml).",
    )
    refine: bool = _option(
        "switch", "-refine", "Refine the best (a, b) of the grid to continuous values."
    )
    iterate: bool = _option(
        "switch",
        "-iterate",
        "With the noise model ar:P, estimate the noise again from the residuals of the "
        "prewhitened fit, until the estimates settle.",
    )
    acf_fwhm: float | None = _option(
        "float",
        "-ACFfwhm",
        "With the noise model ar:P, smooth the autocorrelations in space, with this FWHM in mm.",
    )
    parcels: str | None = _option(
        "source",
        "-parcels",
        "With the noise model pooled, estimate one noise covariance for each region of this "
        "label image.",
    )
    mfilt: float | None = _option(
        "float",
        "-Mfilt",
        "Smooth the maps of the noise parameters with a median filter of this radius in mm. A "
        "negative radius counts voxels.",
    )
    ab: str | None = _option(
        "source",
        "-ABfile",
        "Do not estimate the noise parameters, but read them from this map of an earlier fit. A "
        "value such as =0.6,-0.1 fixes (a, b) in every voxel.",
    )

    glts: tuple[tuple[str, str], ...] = _option(
        "glts",
        "-gltsym",
        "Test a contrast, which AFNI calls a general linear test (GLT). Give an expression such "
        "as 'SYM: face -house', or a file, and then a label.",
    )
    tcon: str | None = _option("source", "-tcon", "Test the t contrasts in FSL's design.con file.")
    fcon: str | None = _option(
        "source",
        "-fcon",
        "Test the F contrasts in FSL's design.fts file, which combine those of design.con.",
    )
    fout: bool = _option(
        "switch",
        "-fout",
        "Write F statistics. They are the default if neither t nor R² is asked for.",
    )
    tout: bool = _option("switch", "-tout", "Write t statistics.")
    rout: bool = _option("switch", "-rout", "Write the partial R² of each stimulus and contrast.")
    seout: bool = _option("switch", "-seout", "Write the standard error of each coefficient.")
    nobout: bool = _option(
        "switch",
        "-nobout",
        "Leave the baseline and the nuisance regressors out of the image of betas.",
    )
    nofdr: bool = _option(
        "switch",
        "-noFDR",
        "Do not store false discovery rate (FDR) curves in the header of the statistics.",
    )
    tr_times: float | None = _option(
        "float",
        "-TR_times",
        "The time step of the response curves, in seconds. The default is the TR.",
    )

    lss: str | None = _option(
        "text", "", "Estimate each trial of this stimulus, by least squares separate (LSS)."
    )
    iresp: str | None = _option("text", "", "Write the fitted response to this stimulus over time.")
    sresp: str | None = _option(
        "text", "", "Write the standard error of the fitted response to this stimulus over time."
    )
    ols: bool = _option("switch", "", "Fit by ordinary least squares, without prewhitening.")
    fitts: bool = _option("switch", "", "Write the fitted time series.")
    errts: bool = _option("switch", "", "Write the residuals.")
    wherr: bool = _option("switch", "", "Write the prewhitened residuals.")

    jobs: int | None = _option(
        "int",
        "-jobs",
        "The number of threads. The default is OMP_NUM_THREADS, or else all the available CPUs.",
    )
    maxmem: int | None = _option("size", "-maxmem", "The most memory to use, such as 500M or 2G.")

    def __post_init__(self) -> None:
        for name in OPTIONS:
            object.__setattr__(self, name, normalised(name, getattr(self, name)))
        if self.mask and self.automask:
            raise InputError("-mask and -automask cannot be used together")
        if self.fcon and not self.tcon:
            raise InputError("-fcon needs -tcon, because its F tests combine those t contrasts")
        if self.tr_times is not None and self.tr_times <= 0:
            raise InputError(f"-TR_times must be above 0, not {self.tr_times:g}")

    @property
    def has_contrasts(self) -> bool:
        """Whether any contrast is given, beyond those in the matrix file."""
        return bool(self.glts or self.tcon)

    def given(self, names: Collection[str] | None = None) -> dict[str, Any]:
        """The options that differ from their defaults, among ``names`` or else among all."""
        if names is None:
            names = OPTIONS
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value != OPTIONS[name].default}


OPTIONS: Mapping[str, Field[Any]] = {option.name: option for option in fields(Options)}
RESOURCES = ("jobs", "maxmem")  # they change no result, so no cache key holds them
CONTRAST_OPTIONS = ("glts", "tcon", "fcon")


def kind_of(name: str) -> str:
    """The kind of value that an option takes, such as "switch" or "source"."""
    return str(OPTIONS[name].metadata["kind"])


def flag_of(name: str) -> str:
    """An option's flag, such as "-MAXa"; empty if the command line does not take it."""
    return str(OPTIONS[name].metadata["flag"])


def parse_size(text: str) -> int:
    """Convert a size such as "500M" to bytes. The units are powers of 1024.

    >>> parse_size("1.5G"), parse_size("300 MB")
    (1610612736, 314572800)
    """
    match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?)\s*([KMGT]?)(?:I?B)?", text.strip().upper())
    if not match:
        raise InputError(f"{text!r} is not a size such as 500M or 2G")
    number, unit = match.groups()
    return int(float(number) * _UNITS[unit])


def normalised(name: str, value: Any) -> Any:
    """Convert an option's value to the form that `Options` holds. None gives the default.

    >>> normalised("bold", "run1.nii"), normalised("ab", (0.5, 0)), normalised("maxmem", "1K")
    (('run1.nii',), '=0.5,0.0', 1024)
    """
    if value is None:
        return OPTIONS[name].default
    if name == "ab" and isinstance(value, list | tuple):
        return "=" + ",".join(str(float(number)) for number in value)
    kind = kind_of(name)
    if kind == "source":
        return os.fspath(value)
    if kind == "sources":
        paths = [value] if isinstance(value, str | os.PathLike) else value
        return tuple(os.fspath(path) for path in paths)
    if kind == "glts":
        if any(isinstance(pair, str) or len(pair) != 2 for pair in value):
            raise InputError("glts must be a list of (expression, label) pairs")
        return tuple((os.fspath(expression), label) for expression, label in value)
    if kind == "size" and isinstance(value, str):
        return parse_size(value)
    if kind == "float":
        if not math.isfinite(value):
            raise InputError(f"{flag_of(name)} must be a number, not {value}")
        return float(value)
    return value


def options_for(caller: str, accepted: Collection[str], keywords: Mapping[str, Any]) -> Options:
    """Build `Options` from the keywords of a stage or a workflow.

    Parameters
    ----------
    caller : str
        The name of the stage or workflow, for the message.
    accepted : collection of str
        The options that it reads.
    keywords : mapping
        The values, by option name.

    Raises
    ------
    TypeError
        If a keyword is not among ``accepted``, and so would be ignored.
    """
    unknown = [name for name in keywords if name not in accepted]
    if unknown:
        raise TypeError(
            f"{caller} has no option {listed(unknown)}; it has {listed(list(accepted), 50)}"
        )
    return Options(**keywords)
