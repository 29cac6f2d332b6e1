"""Options that have no effect on a request. They are dropped, with a warning.

3dREMLfit goes on in these cases, and scripts that work there must work here.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from nipype_reml.engine.noise.choice import ESTIMATION_OPTIONS, Source, options_without_effect
from nipype_reml.errors import listed, log
from nipype_reml.options.fit import CONTRAST_OPTIONS, OPTIONS, RESOURCES, Options, flag_of

NOISE_OPTIONS = ("noise", *(name for name in ESTIMATION_OPTIONS if name in OPTIONS), "ab")
FIT_OPTIONS = (*NOISE_OPTIONS, *RESOURCES)  # what the app and the first-level workflows pass on
_FOR_BUCKETS = ("fout", "tout", "rout", "seout", "statmask")


def _without(options: Options, names: Collection[str], reason: str) -> Options:
    """``options`` with ``names`` reset to their defaults, and a warning for any that were set."""
    given = options.given(names)
    if not given:
        return options
    verb = "has" if len(given) == 1 else "have"
    log.warning("%s %s no effect %s", listed([flag_of(name) for name in given]), verb, reason)
    defaults: dict[str, Any] = dict.fromkeys(given)
    return replace(options, **defaults)


def _for_noise_from(options: Options, source: Source, reason: str) -> Options:
    """``options`` without the noise options that have no effect on noise from ``source``."""
    return _without(options, options_without_effect(NOISE_OPTIONS, source), reason)


def effective_options(options: Options) -> Options:
    """``options`` without those that have no effect, given the others."""
    if options.ols:
        options = _for_noise_from(options, "white", "on a least-squares fit")
    if options.ab:
        source: Source = "values" if options.ab.startswith("=") else "map"
        options = _for_noise_from(options, source, f"with -ABfile {options.ab}")
    if not options.dsort:
        options = _without(options, ["dsort_nods"], "without -dsort")
    if not (options.dsort or options.addbase or options.slibase or options.slibase_sm):
        options = _without(options, ["nodmbase"], "without added baseline columns")
    if options.nofdr:
        options = _without(options, ["statmask"], "with -noFDR")
    return options


def effective_for_products(
    options: Options, products: Collection[str], has_stimuli: bool, ols_only: bool
) -> Options:
    """As `effective_options`, and without the options that none of the ``products`` depends on.

    The product "fit" is a saved fit or a report, which has the contrasts too.
    """
    if not {"bucket", "glt"} & set(products):
        ignored = _FOR_BUCKETS if "fit" in products else (*_FOR_BUCKETS, *CONTRAST_OPTIONS)
        options = _without(options, ignored, "without -Rbuck, -Rglt, -Obuck or -Oglt")
    if "beta" not in products:
        options = _without(options, ["nobout"], "without -Rbeta or -Obeta")
    elif not has_stimuli:
        options = _without(options, ["nobout"], "on a design with no stimuli")
    if not {"iresp", "sresp"} & set(products):
        options = _without(options, ["tr_times"], "without -iresp or -sresp")
    if ols_only:
        options = _for_noise_from(options, "white", "on -O outputs")
    return effective_options(options)


def effective_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """`effective_options` for options as keywords. Those at their defaults are left out."""
    return effective_options(Options(**values)).given()
