"""BIDS file names: their entities, suffix and extension."""

import re
from collections.abc import Collection
from dataclasses import dataclass

Entities = dict[str, str]  # by their keys in file names, in order

# The names that pybids and Stats Models use, and the keys that stand for them in file names.
KEYS = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
    "hemi": "hemi",
    "space": "space",
    "cohort": "cohort",
    "res": "res",
    "resolution": "res",
    "den": "den",
    "density": "den",
    "label": "label",
    "atlas": "atlas",
    "desc": "desc",
}
SPATIAL = ("space", "cohort", "res", "den")
INDICES = ("run", "echo", "chunk")  # their values are numbers
# Files that differ only in these were made from one acquisition.
WITHIN_ACQUISITION = (*SPATIAL, "hemi", "desc", "echo", "part")

_ENTITY = re.compile(r"([a-zA-Z0-9]+)-([a-zA-Z0-9+]+)")


def key_of(name: str) -> str | None:
    """The file-name key of an entity, from its long name or the key itself."""
    lower = name.lower()
    if lower in KEYS.values():
        return lower
    return KEYS.get(lower)


def comparable(key: str, value: object) -> str:
    """An entity's value in a standard spelling, so that run-1 equals run-01."""
    text = str(value).removeprefix(f"{key}-")
    return str(int(text)) if key in INDICES and text.isdecimal() else text


def folder_of(entities: Entities) -> str:
    """The folder of a subject's functional files, within a dataset.

    >>> folder_of({"sub": "01", "ses": "pre", "task": "faces"})
    'sub-01/ses-pre/func'
    """
    parts = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return "/".join([*parts, "func"])


def without_keys(entities: Entities, keys: Collection[str | None]) -> Entities:
    return {key: value for key, value in entities.items() if key not in keys}


def spatial_labels(entities: Entities) -> tuple[str | None, ...]:
    """The label of each of `SPATIAL`, or None. Files with equal labels are in one space."""
    return tuple(map(entities.get, SPATIAL))


def stem_of(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


@dataclass(frozen=True)
class FileName:
    """A parsed file name. ``extra_parts`` are not key-value pairs, such as ``old``."""

    entities: Entities
    extra_parts: tuple[str, ...]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, name: str) -> "FileName":
        """Split a file's name.

        >>> FileName.parse("sub-01_old_events.tsv")
        FileName(entities={'sub': '01'}, extra_parts=('old',), suffix='events', extension='.tsv')
        """
        *parts, last = name.split("_")
        suffix, dot, extension = last.partition(".")
        entities: Entities = {}
        extra_parts = []
        for part in parts:
            match = _ENTITY.fullmatch(part)
            if match and match[1] not in entities:
                entities[match[1]] = match[2]
            else:
                extra_parts.append(part)
        return cls(entities, tuple(extra_parts), suffix, dot + extension)

    def pairs(self, ignoring: tuple[str, ...] = ()) -> frozenset[tuple[str, str]]:
        """The entities, in a form that can be compared with another file's."""
        return frozenset(
            (key, comparable(key, value))
            for key, value in self.entities.items()
            if key not in ignoring
        )

    def applies_to(self, other: "FileName", ignoring: tuple[str, ...] = ()) -> bool:
        """The BIDS inheritance principle: every part of this name is in the other too."""
        has_entities = self.pairs(ignoring) <= other.pairs()
        return has_entities and set(self.extra_parts) <= set(other.extra_parts)
