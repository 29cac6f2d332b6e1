"""Which of the names that the user wrote exist somewhere in the study.

One run may lack a condition, so a single run cannot show whether a name is misspelt. Every look-up
is recorded here, and checked when all the runs have been seen.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from nipype_reml.errors import InputError, nearest, suggestion
from nipype_reml.io.labels import lookalike_notes

# fMRIPrep writes these columns only for the runs that need them.
_OCCASIONAL = re.compile(r"\*?(?:motion_outlier|non_steady|aroma_motion|cosine|outlier)")


@dataclass
class _Requirement:
    message: str
    name: str = ""
    is_met: bool = False
    known: set[str] = field(default_factory=set)


class NameCheck:
    """Records each look-up of a name, so that `check` can refuse those that no run satisfied.

    In every method, ``place`` says where in the request the name stands, such as ``node 'run': X``.
    """

    def __init__(self) -> None:
        self._requirements: dict[tuple[str, str], _Requirement] = {}
        self._patterns: dict[tuple[str, str], _Requirement] = {}
        self._levels: dict[str, set[str]] = {}
        self._labels: dict[str, dict[str, str]] = {}
        self._is_surveying = False
        self.has_new_levels = False

    def _record(
        self,
        requirements: dict[tuple[str, str], _Requirement],
        place: str,
        new: _Requirement,
        known: Iterable[str],
    ) -> None:
        key = place, new.name
        if self._is_surveying and key not in requirements:
            return
        requirement = requirements.setdefault(key, new)
        requirement.is_met |= new.is_met
        if not requirement.is_met:
            requirement.known.update(known)

    def name(
        self,
        place: str,
        name: str,
        exists: bool,
        known: Iterable[str],
        fault: str = "no run has the variable",
    ) -> None:
        """Record a name that must exist somewhere. ``known`` are those that it could have been."""
        requirement = _Requirement(f"{place}: {fault} {name!r}", name, exists)
        self._record(self._requirements, place, requirement, known)

    def pattern(self, place: str, pattern: str, matches: bool, known: Iterable[str]) -> None:
        """Record a pattern. One that matches nothing anywhere gives a warning."""
        requirement = _Requirement(f"{place}: {pattern!r} matches nothing", pattern, matches)
        if not _OCCASIONAL.match(pattern):
            self._record(self._patterns, place, requirement, known)

    def require(self, place: str, holds: bool, fault: str) -> None:
        """Record something that must hold for at least one subject."""
        self._record(self._requirements, place, _Requirement(f"{place}: {fault}", is_met=holds), ())

    def levels(self, place: str, here: Iterable[str]) -> set[str]:
        """Record a factor's levels in one run, and return those of all the runs seen so far.

        That lets all runs code the factor alike. If `has_new_levels` becomes true, earlier answers
        were incomplete, and the caller must plan again.
        """
        here = set(here)
        known = self._levels.setdefault(place, here)
        if not here <= known:
            known |= here
            self.has_new_levels = True
        return set(known)

    def labels(self, what: str, labels: Iterable[str | None], source: Path | None) -> None:
        """Record a column's labels, so that `check` can warn of any two that look alike."""
        sources = self._labels.setdefault(what, {})
        for label in filter(None, labels):
            sources.setdefault(label, source.name if source else "")

    @contextmanager
    def surveying(self) -> Iterator[None]:
        """A context for runs that will not be fitted. They can meet requirements, but add none."""
        self._is_surveying = True
        try:
            yield
        finally:
            self._is_surveying = False

    @property
    def is_settled(self) -> bool:
        """Whether no other run of the study could change the plan, or the result of `check`."""
        if self._levels:
            return False
        return all(requirement.is_met for requirement in self._requirements.values())

    def check(self) -> list[str]:
        """Refuse the first requirement that no run met. Otherwise return the warnings."""
        warnings = []
        for requirement in self._patterns.values():
            if not requirement.is_met:
                match = nearest(requirement.name.rstrip("*?"), requirement.known, cutoff=0.7)
                advice = f". The nearest name is {match!r}" if match else ""
                warnings.append(requirement.message + advice)
        # A misspelt name is the cause of whatever else fails, so names come first.
        names_first = sorted(self._requirements.values(), key=lambda entry: not entry.name)
        for requirement in names_first:
            if not requirement.is_met:
                advice = suggestion(requirement.name, requirement.known) if requirement.name else ""
                raise InputError("; ".join([requirement.message + advice, *warnings]))
        for what, sources in self._labels.items():
            warnings += lookalike_notes(sources, what)
        return warnings
