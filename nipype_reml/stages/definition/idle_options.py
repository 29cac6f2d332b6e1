"""Options that other options leave without effect. They are dropped, with a warning."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from nipype_reml.engine.noise.choice import ESTIMATION_OPTIONS
from nipype_reml.errors import listed, log
from nipype_reml.stages.definition.options import OPTIONS, Options, flag_of

_LATTICE = ("grid", "max_a", "max_b")
_ESTIMATION = ("noise", *(name for name in ESTIMATION_OPTIONS if name in OPTIONS))
_SEARCH = tuple(name for name in _ESTIMATION if name not in (*_LATTICE, "corcut"))
NOISE_OPTIONS = (*_ESTIMATION, "ab")


def without(options: Options, names: Collection[str], reason: str) -> Options:
    """3dREMLfit goes on in these cases, and scripts that work there must work here."""
    if not (given := options.given(names)):
        return options
    verb = "has" if len(given) == 1 else "have"
    log.warning("%s %s no effect %s", listed([flag_of(name) for name in given]), verb, reason)
    defaults: dict[str, Any] = dict.fromkeys(given)
    return replace(options, **defaults)


def effective_options(options: Options) -> Options:
    if options.ols:
        options = without(options, NOISE_OPTIONS, "on a least-squares fit")
    if options.ab:
        idle = _SEARCH + _LATTICE * options.ab.startswith("=")
        options = without(options, idle, f"with -ABfile {options.ab}")
    if not options.dsort:
        options = without(options, ["dsort_nods"], "without -dsort")
    if not (options.dsort or options.addbase or options.slibase or options.slibase_sm):
        options = without(options, ["nodmbase"], "without added baseline columns")
    if options.nofdr:
        options = without(options, ["statmask"], "with -noFDR")
    return options


def effective_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """The same for options as keywords. Those at their defaults are left out."""
    return effective_options(Options(**values)).given()
