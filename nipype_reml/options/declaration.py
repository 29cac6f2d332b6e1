"""How an option of a study is declared, and how its value is checked.

An option is a field of a subclass of `Declared`. The command's parser, the stages' inputs, the
docstrings, the sidecars, the Boutiques descriptor and the manual's page are made from those fields.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.engine.arguments.numbers import positive_number, real_number, switch, whole_number
from nipype_reml.errors import InputError, listed
from nipype_reml.io.text.decoding import as_typed


class Level(Enum):
    """Where an option acts. The values are the manual's words."""

    PARTICIPANT = "participant"  # the group level checks it against the maps' sidecars
    GROUP = "group"
    BOTH = "both"


class ValueType(NamedTuple):
    """A type of value.

    ``checked`` takes a value and the option's name, and returns the value in its usual form.
    ``parse`` converts one word of the command line, and is None for a switch.
    """

    type_name: str
    checked: Callable[[Any, str], Any]
    parse: Callable[[str], Any] | None = as_typed
    is_list: bool = False


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a string, not {value!r}")
    return value


def _texts(value: Any, name: str) -> tuple[str, ...]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    texts = tuple(value) if is_list else (value,)
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} must be a string or a list of strings, not {value!r}")
    return texts


def _path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value).absolute()


def _paths(value: Any, name: str) -> tuple[Path, ...]:
    paths = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{name} must be a file or a list of files, not {value!r}")
    return tuple(Path(path).absolute() for path in paths)


def _fraction(value: Any, name: str) -> float:
    if not 0 <= real_number(value, name) <= 1:
        raise InputError(f"{name} must be a fraction from 0 to 1, not {value}")
    return float(value)


def _count(value: Any, name: str) -> int:
    if whole_number(value, name) < 0:
        raise InputError(f"{name} cannot be negative")
    return int(value)


def _positive_count(value: Any, name: str) -> int:
    if whole_number(value, name) < 1:
        raise InputError(f"{name} must be at least 1, not {value}")
    return int(value)


def _mapping(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict, not {value!r}")
    return dict(value)


TEXT = ValueType("str", _text)
TEXTS = ValueType("str or list of str", _texts, is_list=True)
PATH = ValueType("path-like", _path, Path)
PATHS = ValueType("path-like or list of path-like", _paths, Path, is_list=True)
NUMBER = ValueType("float", real_number, float)
POSITIVE = ValueType("float", positive_number, float)
FRACTION = ValueType("float", _fraction, float)
COUNT = ValueType("int", _count, int)
POSITIVE_COUNT = ValueType("int", _positive_count, int)
SWITCH = ValueType("bool", switch, None)
MAPPING = ValueType("dict", _mapping)


@dataclass(frozen=True)
class Option:
    """The declaration of an option.

    Attributes
    ----------
    kind : ValueType
    flag : str
        Its flag in ``remlfit-bids``, followed by any aliases and by the name of its value, as in
        ``"--work-dir -w DIR"``. It is empty if only Python callers have the option.
    help : str
        Whole sentences, which serve the command, the docstrings and the manual alike.
    section : str
        Its heading in ``--help`` and in the manual.
    level : Level
    default : object
        The value that applies if none is given.
    choices : tuple of str
        The values that are allowed, if they are few.
    sidecar : str
        Its key in a sidecar's ``Settings``. Every option that can change a map has one.
    recorded : callable, optional
        Takes all the options, and returns what the sidecar records, if that is not the value.
    may_differ : bool
        Whether subjects who differ in it are pooled with a warning. Otherwise that is refused.
    is_set_by_model : bool
        Whether a BIDS Stats Model takes its place.
    stage_name : str
        Its name as an input of a stage, if that differs.
    name : str
        Its name in Python, which is that of its field.
    """

    kind: ValueType
    flag: str
    help: str
    section: str
    level: Level = Level.PARTICIPANT
    default: Any = None
    choices: tuple[str, ...] = ()
    sidecar: str = ""
    recorded: Callable[[Any], Any] | None = None
    may_differ: bool = False
    is_set_by_model: bool = False
    stage_name: str = ""
    name: str = ""

    @property
    def flags(self) -> list[str]:
        return list(takewhile(lambda word: word.startswith("-"), self.flag.split()))

    @property
    def metavar(self) -> str:
        return " ".join(self.flag.split()[len(self.flags) :])

    def checked(self, value: Any, spelling: str) -> Any:
        if self.choices and not (isinstance(value, str) and value in self.choices):
            raise InputError(f"{spelling} is one of {listed(self.choices)}, not {value!r}")
        return self.kind.checked(value, spelling)


def option(kind: ValueType, flag: str, help: str, section: str, **more: Any) -> Any:
    """Declare a field of a subclass of `Declared`. The arguments are those of `Option`."""
    if kind.is_list:
        more.setdefault("default", ())
    return field(default=None, metadata={"option": Option(kind, flag, help, section, **more)})


def _options_of(declared: type) -> dict[str, Option]:
    """The options that a subclass of `Declared` has, by their names."""
    options = {}
    for declared_field in fields(declared):
        if "option" in declared_field.metadata:
            name = declared_field.name
            declaration = declared_field.metadata["option"]
            options[name] = replace(
                declaration, name=name, stage_name=declaration.stage_name or name
            )
    return options


options_of: Callable[[type], dict[str, Option]] = cache(_options_of)


@dataclass(frozen=True)
class Declared:
    """A set of options with their values, which are checked on construction.

    None stands for the default, and is replaced by it. ``given`` names the other options.
    """

    given: frozenset[str] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = set()
        for name, declaration in options_of(type(self)).items():
            value = getattr(self, name)
            if value is None:
                value = declaration.default
            else:
                value = declaration.checked(value, self.spelled(name))
                # An empty list or a switch that is off asks for nothing, unless the default does.
                if value not in ((), {}) and value is not False or declaration.default:
                    given.add(name)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "given", frozenset(given))

    def spelled(self, name: str) -> str:
        """An option's name as the user writes it, for messages."""
        return options_of(type(self))[name].stage_name

    def left_to_a_model(self) -> list[str]:
        """The names of the options that are given, and whose place a Stats Model would take."""
        options = options_of(type(self)).values()
        return [own.name for own in options if own.is_set_by_model and own.name in self.given]

    def stage_inputs(self, part: type) -> dict[str, Any]:
        """The values of the options of the class ``part``, by their names as a stage's inputs."""
        return {own.stage_name: getattr(self, name) for name, own in options_of(part).items()}

    @classmethod
    def take_from(cls, stage_inputs: dict[str, Any]) -> Any:
        """Remove these options from a stage's keywords, and return them as an instance."""
        options = options_of(cls).values()
        return cls(**{own.name: stage_inputs.pop(own.stage_name, None) for own in options})


@dataclass(frozen=True)
class Flagged(Declared):
    """Options that messages name by their flags."""

    def spelled(self, name: str) -> str:
        flags = options_of(type(self))[name].flags
        return flags[0] if flags else name
