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
_DEFAULTS = {"switch": False, "sources": (), "glts": ()}  # by kind; the others default to None


def _option(kind: str, flag: str, help: str) -> Any:
    """Declare a field of `Options`.

    ``kind`` is "switch", "int", "float", "text", "size" (in bytes), "source" (one file),
    "sources" (several files) or "glts" (pairs of expression and label). ``flag`` is empty for
    an option that only workflows take.
    """
    return field(default=_DEFAULTS.get(kind), metadata={"kind": kind, "flag": flag, "help": help})


@dataclass(frozen=True, repr=False, eq=False)
class Options:
    """What to fit, and how. A source is a file's name, with AFNI's selectors if wanted."""

    bold: tuple[str, ...] = _option("sources", "-input", "the time series; several are joined")

    matrix: str | None = _option(
        "source", "-matrix", "the design: .xmat.1D, a named table, or FSL's .mat"
    )
    matim: str | None = _option("source", "-matim", "the design as plain numbers")
    polort: int | None = _option(
        "int", "-polort", "Legendre polynomials to this order: alone, or beside a table"
    )
    addbase: tuple[str, ...] = _option("sources", "-addbase", "more baseline columns")
    slibase: tuple[str, ...] = _option(
        "sources", "-slibase", "baseline columns for each slice, slice number varying fastest"
    )
    slibase_sm: tuple[str, ...] = _option(
        "sources", "-slibase_sm", "baseline columns for each slice, one slice after another"
    )
    dsort: tuple[str, ...] = _option("sources", "-dsort", "a baseline column for each voxel")
    dsort_nods: bool = _option("switch", "-dsort_nods", "also fit without -dsort, as *_nods")
    nodmbase: bool = _option("switch", "-nodmbase", "leave the means in added baseline columns")
    goforit: bool = _option("switch", "-GOFORIT", "accept all-zero and collinear columns")

    mask: str | None = _option("source", "-mask", "fit only where this is not zero")
    automask: bool = _option("switch", "-automask", "fit only in a brain mask found from the data")
    statmask: str | None = _option("source", "-STATmask", "the voxels that FDR curves count")

    noise: str | None = _option(
        "text",
        "-noise",
        f"the model, by default {DEFAULT}: {', '.join(spellings())}",
    )
    grid: int | None = _option("int", "-Grid", "2^N steps from 0 to the largest a or b (3; 3 to 7)")
    max_a: float | None = _option("float", "-MAXa", "the largest |a| (0.8; 0.1 to 0.9)")
    max_b: float | None = _option("float", "-MAXb", "the largest |b| (0.8; 0.1 to 0.9)")
    negcor: bool = _option("switch", "-NEGcor", "search negative correlations too")
    wnplus: bool = _option("switch", "-WNplus", "search only AR(1) plus white noise")
    corcut: float | None = _option("float", "-CORcut", "smaller correlations are zero (0.0001)")
    exhaustive: bool = _option("switch", "-exhaustive", "try every point of the grid")
    criterion: str | None = _option("text", "-criterion", "reml (the default) or ml")
    refine: bool = _option("switch", "-refine", "continuous (a, b), from the grid's best point")
    iterate: bool = _option("switch", "-iterate", "for ar:P, estimate again from GLS residuals")
    acf_fwhm: float | None = _option(
        "float", "-ACFfwhm", "for ar:P, smooth the autocorrelations in space over this FWHM in mm"
    )
    parcels: str | None = _option(
        "source", "-parcels", "for pooled, a label image: one covariance each"
    )
    mfilt: float | None = _option(
        "float", "-Mfilt", "median-filter (a, b) over this radius: mm, or voxels if negative"
    )
    ab: str | None = _option("source", "-ABfile", "take (a, b) from this map, or from =a,b")

    glts: tuple[tuple[str, str], ...] = _option(
        "glts", "-gltsym", "a contrast, as 'SYM: ...' or a file, and its label"
    )
    tcon: str | None = _option("source", "-tcon", "t contrasts, from FSL's .con file")
    fcon: str | None = _option("source", "-fcon", "F tests of those, from FSL's .fts file")
    fout: bool = _option(
        "switch", "-fout", "F statistics in buckets (the default if none is asked)"
    )
    tout: bool = _option("switch", "-tout", "t statistics in buckets")
    rout: bool = _option("switch", "-rout", "R² in buckets")
    seout: bool = _option("switch", "-seout", "standard errors in buckets")
    nobout: bool = _option("switch", "-nobout", "leave baseline columns out of the betas")
    nofdr: bool = _option("switch", "-noFDR", "no FDR curves in bucket headers")
    tr_times: float | None = _option(
        "float", "-TR_times", "seconds between the volumes of a response curve (the TR)"
    )

    lss: str | None = _option("text", "", "write this stimulus's trials, by least squares separate")
    iresp: str | None = _option("text", "", "write this stimulus's response over time")
    sresp: str | None = _option("text", "", "write the standard error of this stimulus's response")
    ols: bool = _option("switch", "", "assume white noise: ordinary least squares")
    fitts: bool = _option("switch", "", "write the fitted series")
    errts: bool = _option("switch", "", "write the residual series")
    wherr: bool = _option("switch", "", "write the whitened residual series")

    jobs: int | None = _option("int", "-jobs", "threads (OMP_NUM_THREADS, else the CPUs available)")
    maxmem: int | None = _option("size", "-maxmem", "a cap on memory, such as 500M or 2G")

    def __post_init__(self) -> None:
        for name in OPTIONS:
            object.__setattr__(self, name, normalised(name, getattr(self, name)))
        if self.mask and self.automask:
            raise InputError("-mask and -automask exclude one another")
        if self.fcon and not self.tcon:
            raise InputError("-fcon chooses among the contrasts of -tcon, so it needs that too")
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
