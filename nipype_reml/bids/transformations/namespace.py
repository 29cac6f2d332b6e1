"""The variables that a node can name, as its transformations leave them."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nipype_reml.bids.transformations.variables import ABSENT, Variable
from nipype_reml.design.inputs.cells import level_name
from nipype_reml.design.inputs.patterns import is_pattern, matches_pattern
from nipype_reml.design.inputs.runs import Clock
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.errors import nearest
from nipype_reml.io.text.decoding import number


def indicator(factor: Variable, level: str) -> Variable:
    """1 in the rows of that level, 0 in the others, and n/a where the factor is."""
    return factor.with_values(np.where(factor.missing, np.nan, factor.level_names() == level))


def plain_levels(name: str) -> str:
    """One spelling of the levels in brackets, which formula libraries write in several ways.

    >>> plain_levels("C(group)[T.a]:rt.dose[2.0]")
    'C(group)[a]:rt.dose[2]'
    """

    def plain(match: re.Match[str]) -> str:
        level = match[1]
        value = number(level)
        if value is not None and "." in level:
            level = level_name(value)
        return f"[{level}]"

    return re.sub(r"\[(?:T\.)?([^\[\]]*)\]", plain, name)


class _FactorLevel(NamedTuple):
    """What a name such as ``trial_type.face`` refers to."""

    factor_name: str
    factor: Variable
    level: str


class Namespace:
    """A node's variables by name. ``load`` reads one at its first use, or gives None.

    Patterns match the ``visible`` names and what transformations make. The ``hidden`` ones, such
    as entities, must be named in full. So must ``factor.level``, which needs no Factor step.
    ``clocks`` are those of the runs, and are empty above the Run level.
    """

    def __init__(
        self,
        load: Callable[[str], Variable | None],
        visible: Iterable[str],
        hidden: Iterable[str],
        clocks: Sequence[Clock],
        usage: NameCheck,
        notes: list[str],
    ) -> None:
        self.clocks = clocks
        self.usage = usage
        self.notes = notes
        self.place = ""  # the step that is asking, for messages
        self.groups: dict[str, list[str]] = {}
        self.bins: dict[str, list[str]] = {}  # the columns that an FIR model made of a variable
        self.derivatives: list[str] = []  # the other columns that Convolve made
        # These two keep the variables that Convolve made, to tell if a later step replaced them.
        self.curves: dict[str, tuple[dict[str, Variable], Curve]] = {}
        self.event_energies: dict[str, tuple[Variable, Floats]] = {}
        self.convolved_events: dict[str, Variable] = {}  # by the first column that each gave
        self.fir_columns: set[str] = set()
        self._load = load
        self._visible = dict.fromkeys(visible)
        self._hidden_names = hidden
        self._variables: dict[str, Variable | None] = {}

    @cached_property
    def _hidden(self) -> set[str]:
        """The hidden names, listed only when needed because that reads every run's sidecars."""
        return set(self._hidden_names)

    def __setitem__(self, name: str, variable: Variable) -> None:
        self._variables[name] = variable
        self._visible[name] = None
        self.bins.pop(name, None)

    def __delitem__(self, name: str) -> None:
        self._variables[name] = None
        self._visible.pop(name, None)
        self._hidden.discard(name)

    def hide(self, name: str) -> None:
        self._visible.pop(name, None)
        self._hidden.add(name)

    @property
    def visible(self) -> list[str]:
        return list(self._visible)

    def _stored(self, name: str) -> Variable | None:
        if name not in self._variables:
            loaded = self._load(name)
            if loaded is None:
                return None
            self._variables[name] = loaded
        return self._variables[name]

    def _as_level(self, name: str) -> _FactorLevel | None:
        """The factor and the level, if the name is ``factor.level`` or ``factor==level``."""
        candidates = []
        for separator in re.finditer(r"\.|\s*==\s*", name):
            factor_name = name[: separator.start()]
            factor = self._stored(factor_name)
            if factor is not None and not factor.is_convolved:
                level = factor.level_named(name[separator.end() :])
                candidates.append(_FactorLevel(factor_name, factor, level))
        # Names and levels may have dots of their own, so a level that occurs is preferred.
        for candidate in candidates:
            if candidate.level in candidate.factor.level_names():
                return candidate
        return candidates[0] if candidates else None

    def canonical(self, name: str) -> str:
        """The name under which a variable is held: ``dose==2.0`` is ``dose.2``."""
        if name in self._variables or self._stored(name) is not None:
            return name
        if plain_levels(name) in self._variables:
            return plain_levels(name)
        found = self._as_level(name)
        if found is None:
            return name
        return f"{found.factor_name}.{found.level}"

    def _implied_levels(self, factor_name: str) -> list[str]:
        """The names ``factor.level`` that can be used without a Factor step."""
        factor = self._stored(factor_name)
        if factor is None:
            return []
        levels = set(factor.level_names()) - {None}
        names = [f"{factor_name}.{level}" for level in levels]
        return [name for name in names if name not in self._variables]

    def _names_like(self, name: str) -> Iterable[str]:
        """Yield candidates for a misspelt name. It is lazy, since most look-ups need none."""
        yield from (*self._visible, *self._hidden, *self.groups, *self.bins)
        factor, *level = re.split(r"\.|==", name)
        if not level:
            return
        factor_name = nearest(factor, [*self._visible, *self._hidden])
        if factor_name:
            yield from self._implied_levels(factor_name)

    def find(self, name: str) -> tuple[Variable, bool]:
        """The variable, and whether these runs have it. One that they lack is zero."""
        name = self.canonical(name)
        variable = self._stored(name)
        if variable is not None:
            return variable, variable is not ABSENT
        if name in self._variables:  # it was deleted
            return ABSENT, False
        found = self._as_level(name)
        if found is None:
            return ABSENT, False
        variable = indicator(found.factor, found.level)
        return variable, bool((variable.values == 1).any())

    def get(self, name: str) -> Variable:
        """Look up a variable, and record that some run of the study must have it."""
        variable, exists = self.find(name)
        self.usage.name(self.place, name, exists, self._names_like(name))
        if variable is ABSENT and self.clocks and "[" not in name:
            self.notes.append(f"there is no variable {name!r} in these runs, so it is set to 0")
        return variable

    def _is_level_of_split(self, name: str) -> bool:
        """Whether ``rt.kind[c]`` is a level beside ``rt.kind[a]``, and so not a pattern."""
        if "*" in name or "?" in name:
            return False
        stem = name.partition("[")[0] + "["
        return any(other.startswith(stem) for other in self._visible)

    def _matching_levels(self, pattern: str) -> list[str]:
        """The implied levels of a factor that a pattern such as ``trial_type.*`` matches."""
        before_wildcard = re.split(r"[*?\[]", pattern)[0]
        factor_name = before_wildcard.rpartition(".")[0]
        if not factor_name:
            return []
        factor = self._stored(factor_name)
        if factor is None or not factor.holds_text:
            return []
        levels = self._implied_levels(factor_name)
        return [name for name in levels if matches_pattern(name, pattern)]

    def _is_literal(self, name: str) -> bool:
        """Whether a name stands for itself, even if it has brackets as a pattern does."""
        if not is_pattern(name):
            return True
        _, exists = self.find(name)
        return exists or self._is_level_of_split(name)

    def _matches(self, pattern: str) -> list[str]:
        names = [name for name in self._visible if matches_pattern(name, pattern)]
        if not names:
            names = self._matching_levels(pattern)
        self.usage.pattern(self.place, pattern, bool(names), self._names_like(pattern))
        return sorted(names)

    def expand(self, patterns: Iterable[str]) -> list[str]:
        """The names that patterns and groups stand for. Any other name stays as it is."""
        names = []
        for pattern in patterns:
            members = (self.groups | self.bins).get(self.canonical(pattern))
            if members is not None:
                self.usage.name(self.place, pattern, True, ())
                names += members
            elif self._is_literal(pattern):
                names.append(pattern)
            else:
                names += self._matches(pattern)
        return list(dict.fromkeys(names))
