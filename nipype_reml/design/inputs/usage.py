"""Which of the names that the user wrote exist somewhere in the study.

One run may lack a condition, so no single run can tell a gap from a misspelling. Every look-up is
recorded here, and judged when all the runs have been seen.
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
class _Need:
    message: str
    name: str = ""
    is_met: bool = False
    known: set[str] = field(default_factory=set)


class NameCheck:
    """Records each look-up of a name, so that `check` can refuse those that no run satisfied.

    In every method, ``place`` says where in the request the name stands, such as ``node 'run': X``.
    """

    def __init__(self) -> None:
        self._needs: dict[tuple[str, str], _Need] = {}
        self._patterns: dict[tuple[str, str], _Need] = {}
        self._levels: dict[str, set[str]] = {}
        self._labels: dict[str, dict[str, str]] = {}
        self._is_surveying = False
        self.has_new_levels = False

    def _record(
        self, needs: dict[tuple[str, str], _Need], place: str, new: _Need, known: Iterable[str]
    ) -> None:
        key = place, new.name
        if self._is_surveying and key not in needs:
            return
        need = needs.setdefault(key, new)
        need.is_met |= new.is_met
        if not need.is_met:
            need.known.update(known)

    def name(
        self,
        place: str,
        name: str,
        exists: bool,
        known: Iterable[str],
        fault: str = "no run has the variable",
    ) -> None:
        """Record a name that must exist somewhere. ``known`` are those that it could have been."""
        self._record(self._needs, place, _Need(f"{place}: {fault} {name!r}", name, exists), known)

    def pattern(self, place: str, pattern: str, matches: bool, known: Iterable[str]) -> None:
        """Record a pattern. One that matches nothing anywhere gives a warning."""
        need = _Need(f"{place}: {pattern!r} matches nothing", pattern, matches)
        if not _OCCASIONAL.match(pattern):
            self._record(self._patterns, place, need, known)

    def require(self, place: str, holds: bool, fault: str) -> None:
        """Record something that must hold for at least one subject."""
        self._record(self._needs, place, _Need(f"{place}: {fault}", is_met=holds), ())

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
        """Whether no other run of the study could change the plan or the verdict."""
        return not self._levels and all(need.is_met for need in self._needs.values())

    def check(self) -> list[str]:
        """Refuse the first requirement that no run met. Otherwise return the warnings."""
        warnings = []
        for need in self._patterns.values():
            if not need.is_met:
                match = nearest(need.name.rstrip("*?"), need.known, cutoff=0.7)
                warnings.append(need.message + (f". The nearest is {match!r}" if match else ""))
        # A misspelt name is the cause of whatever else fails, so names come first.
        for need in sorted(self._needs.values(), key=lambda need: not need.name):
            if not need.is_met:
                advice = suggestion(need.name, need.known) if need.name else ""
                raise InputError("; ".join([need.message + advice, *warnings]))
        for what, sources in self._labels.items():
            warnings += lookalike_notes(sources, what)
        return warnings
