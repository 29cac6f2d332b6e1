"""What a stage takes and gives, in the form that the workflow engines build their tasks from."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from nipype_reml.engine.threads import serial_blas
from nipype_reml.errors import listed
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.formats import default_ending
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.writing import target_of, write_maps
from nipype_reml.options.declaration import Option, options_of
from nipype_reml.options.fit import OPTIONS, kind_of

PathLike = str | os.PathLike[str]
Written = dict[str, Path]  # the files that a stage wrote, by output name

_TYPE_NAMES = {
    "switch": "bool",
    "int": "int",
    "float": "float",
    "text": "str",
    "size": "int or str",
    "file": "path-like",
    "source": "path-like",
    "sources": "path-like or list of path-like",
    "glts": "list of (str, str)",
    "sessions": "list of dict",
}


class Input(NamedTuple):
    """The declaration of a stage's input.

    ``kind`` is one of those of `Options`; or "file", for one file; or "sessions", for Nipype's
    ``session_info``; or "value", for anything else, which the stage checks itself.
    """

    name: str
    kind: str
    help: str
    value_type: str = ""

    @property
    def type_name(self) -> str:
        """Its type, for docstrings."""
        return self.value_type or _TYPE_NAMES[self.kind]


def file_input(name: str, help: str) -> Input:
    return Input(name, "file", help)


def files_input(name: str, help: str) -> Input:
    return Input(name, "sources", help)


def value_input(name: str, value_type: str, help: str) -> Input:
    return Input(name, "value", help, value_type)


def option_input(name: str) -> Input:
    """The input for a field of `Options`."""
    return Input(name, kind_of(name), OPTIONS[name].metadata["help"])


def declared_input(option: Option) -> Input:
    """The input for an option of `nipype_reml.options.study`."""
    choices = f" It is one of {listed(option.choices)}." if option.choices else ""
    return value_input(option.stage_name, option.kind.type_name, option.help + choices)


def declared_inputs(declared: type) -> list[Input]:
    """An input for each option of a subclass of `Declared`."""
    return [declared_input(option) for option in options_of(declared).values()]


def _no_names(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    return ()


@dataclass(frozen=True)
class Stage:
    """The declaration of a stage, from which its Nipype interface and Pydra task are generated.

    Attributes
    ----------
    name : str
        The name of the interface and of the task.
    function : callable
        Takes the inputs and ``out_dir`` as keywords, and returns the files that it wrote.
    options : tuple of str
        The fields of `Options` that it reads.
    outputs : mapping
        A description of each output, by name.
    own_inputs : sequence of Input
        The inputs that are not fields of `Options`. Most are outputs of earlier stages.
    required : tuple of str
        The inputs that have no default.
    unread : callable
        Takes the inputs, and returns the names of those that the stage will not look at.
        They are left out of its cache key.
    implied : callable
        Takes the inputs, and returns the further files that the stage will read, such as
        sidecars. They are added to its cache key.
    lists : tuple of str
        The outputs that are lists of files.
    description : str
        What it computes. It opens the docstrings of the interface and of the task.
    example : str
        A doctest for both, in which ``run(step)`` gives a step's outputs, and ``{package}``
        stands for ``interfaces`` or ``tasks``.
    is_reusable : bool
        Whether a cached result may be reused in place of running it again.
    memory : callable, optional
        Takes the inputs, and returns the bytes that the stage needs. By default that is
        estimated from the size of its data.
    """

    name: str
    function: Callable[..., Mapping[str, Any]]
    options: tuple[str, ...]
    outputs: Mapping[str, str]
    own_inputs: Sequence[Input] = ()
    required: tuple[str, ...] = ()
    unread: Callable[[Mapping[str, Any]], tuple[str, ...]] = _no_names
    implied: Callable[[Mapping[str, Any]], tuple[str, ...]] = _no_names
    lists: tuple[str, ...] = ()
    description: str = ""
    example: str = ""
    is_reusable: bool = True
    memory: Callable[[Mapping[str, Any]], int] | None = None

    @cached_property
    def inputs(self) -> dict[str, Input]:
        """All its inputs, by name."""
        option_inputs = [option_input(name) for name in self.options]
        return {declared.name: declared for declared in (*self.own_inputs, *option_inputs)}


class Folder:
    """Writes a stage's outputs under fixed file names, and lists them in ``written``."""

    def __init__(self, path: Path, transaction: Transaction) -> None:
        self._path = path
        self.transaction = transaction
        self.written: Written = {}

    def archive(self, name: str, write: Callable[..., None], *content: Any) -> None:
        """Write the output ``name`` as an ``.npz`` file."""
        self.file(name, f"{name}.npz", write, *content)

    def remove_older(self, pattern: str) -> None:
        """Delete the files that match the regular expression, unless this run writes them."""
        for path in self._path.iterdir():
            if re.fullmatch(pattern, path.name) and not self.transaction.writes(path):
                self.transaction.remove(path)

    def file(self, name: str, file_name: str, write: Callable[..., None], *content: Any) -> None:
        """Write the output ``name``, by calling ``write(file, *content)``."""
        self.written[name] = self._path / file_name
        file: BinaryIO
        with self.transaction.open(self.written[name]) as file:
            write(file, *content)

    def text(self, name: str, file_name: str, content: str) -> None:
        """Write the output ``name`` as a text file."""
        self.written[name] = self._path / file_name
        self.transaction.write(self.written[name], content.encode())

    def maps(self, name: str, maps: Maps, stem: str = "") -> None:
        """Write the output ``name`` as an image. ``stem`` gives the file another name."""
        self.written[name] = self.image(stem or name, maps)

    def image(self, stem: str, maps: Maps, ending: str = "") -> Path:
        """Write an image and return its path, without listing it in ``written``."""
        ending = ending or default_ending(maps.space, maps.is_series)
        path = self._path / (stem + ending)
        write_maps(maps, target_of(str(path), maps.space, maps.is_series), self.transaction)
        return path


@contextmanager
def output_folder(path: PathLike) -> Iterator[Folder]:
    """The context of a stage's work. Its files get their final names only if it succeeds."""
    with serial_blas(), Transaction() as transaction:
        yield Folder(Path(path).absolute(), transaction)
