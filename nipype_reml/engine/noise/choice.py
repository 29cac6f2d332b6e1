"""Which noise model is asked for, and how it is to be estimated."""

import re
from dataclasses import dataclass

from nipype_reml import limits
from nipype_reml.errors import InputError

ARMA_FAMILIES = ("arma11", "ar1", "ma1")
_NAME = re.compile(
    r"(arma11|ar1|ma1|auto)|(ar):(aicc|(?:aicc:)?[0-9]{1,6})|(pooled)(?::(spm|exp))?"
)
_LATTICE = ("grid", "max_a", "max_b", "negcor", "wnplus", "corcut", "exhaustive")
# The options that mean something to each family.
_ARMA_OPTIONS = (*_LATTICE, "criterion", "refine", "mfilt")
_OPTIONS = {
    "arma11": _ARMA_OPTIONS,
    "ar1": tuple(name for name in _ARMA_OPTIONS if name not in ("max_b", "wnplus")),
    "ma1": tuple(name for name in _ARMA_OPTIONS if name not in ("max_a", "wnplus")),
    "ar": ("iterate", "acf_fwhm", "mfilt"),
    "pooled": ("parcels", "components"),
    "auto": (),
}
ESTIMATION_OPTIONS = tuple(dict.fromkeys(name for names in _OPTIONS.values() for name in names))


@dataclass(frozen=True)
class Choice:
    """``order`` is an autoregression's, or with ``choose`` its largest. None follows the TR."""

    family: str = "arma11"
    order: int | None = None
    choose: bool = False
    dictionary: str = "spm"

    @classmethod
    def named(cls, name: str | None) -> "Choice":
        """
        >>> Choice.named("ar:aicc:12")
        Choice(family='ar', order=12, choose=True, dictionary='spm')
        """
        if not (match := _NAME.fullmatch((name or "arma11").lower())):
            raise InputError(
                f"the noise model {name!r} is none of arma11, ar1, ma1, ar:P, ar:aicc, ar:aicc:P, "
                "pooled, pooled:exp and auto"
            )
        if not match[2]:
            return cls(match[1] or match[4], dictionary=match[5] or "spm")
        digits = match[3].removeprefix("aicc").lstrip(":")
        if digits and not 1 <= int(digits) <= limits.AR_ORDER:
            raise InputError(f"the order in {name!r} must lie between 1 and {limits.AR_ORDER}")
        return cls("ar", int(digits) if digits else None, match[3].startswith("aicc"))

    def unused(self, given: list[str]) -> list[str]:
        """Those of the ``given`` options that belong to other models."""
        return [n for n in given if n in ESTIMATION_OPTIONS and n not in _OPTIONS[self.family]]


def is_restricted(criterion: str | None) -> bool:
    if (name := (criterion or "reml").lower()) not in ("reml", "ml"):
        raise InputError(f"the criterion is reml or ml, not {criterion!r}")
    return name == "reml"
