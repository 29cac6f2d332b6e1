"""Which noise model is asked for, and which options then have an effect."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from nipype_reml import limits
from nipype_reml.engine.noise.registry import FAMILIES, spellings
from nipype_reml.errors import InputError

DEFAULT = "arma11"
ESTIMATION_OPTIONS = tuple(dict.fromkeys(o for family in FAMILIES.values() for o in family.options))
SNAPPING_OPTIONS = ("grid", "max_a", "max_b", "corcut")  # they apply to a map that is given

# Where a fit's noise comes from, if it is not estimated: a map, exact values, or nowhere.
Source = Literal["map", "values", "white"]
_IN_EFFECT = {"map": ("ab", *SNAPPING_OPTIONS), "values": ("ab", "corcut"), "white": ()}


@dataclass(frozen=True)
class NoiseChoice:
    """A value of ``-noise``: a key of `FAMILIES`, and the parts that follow it after colons."""

    family: str = DEFAULT
    variant: tuple[str, ...] = ()

    @classmethod
    def named(cls, name: str | None) -> "NoiseChoice":
        """Read the value of ``-noise``.

        >>> NoiseChoice.named("ar:aicc:12")
        NoiseChoice(family='ar', variant=('aicc', '12'))
        """
        text = (name or DEFAULT).lower()
        family, *variant = text.split(":")
        if family not in FAMILIES or not re.fullmatch(family + FAMILIES[family].variants, text):
            *others, last = spellings()
            raise InputError(
                f"the noise model {name!r} is unknown. "
                f"The choices are {', '.join(others)} and {last}"
            )
        choice = cls(family, tuple(variant))
        if choice.order is not None and not 1 <= choice.order <= limits.AR_ORDER:
            raise InputError(f"the order in {name!r} must lie between 1 and {limits.AR_ORDER}")
        return choice

    @property
    def order(self) -> int | None:
        """The number that ends the name, if one does."""
        return int(self.variant[-1]) if self.variant and self.variant[-1].isdecimal() else None

    @property
    def uses_grid(self) -> bool:
        return "grid" in FAMILIES[self.family].options

    def foreign_options(self, names: Iterable[str]) -> list[str]:
        """The options among ``names`` that only other families of models take."""
        accepted = FAMILIES[self.family].options
        return [name for name in names if name in ESTIMATION_OPTIONS and name not in accepted]


def options_without_effect(names: Iterable[str], source: Source) -> list[str]:
    """The noise options among ``names`` that do nothing when the noise comes from ``source``."""
    about_noise = ("noise", "ab", *ESTIMATION_OPTIONS)
    return [name for name in names if name in about_noise and name not in _IN_EFFECT[source]]


def is_restricted(criterion: str | None) -> bool:
    """Whether the criterion is REML, and not ML."""
    name = (criterion or "reml").lower()
    if name not in ("reml", "ml"):
        raise InputError(f"the criterion must be reml or ml, not {criterion!r}")
    return name == "reml"
