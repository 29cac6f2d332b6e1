"""What a stage takes and gives, in the form that the workflow engines build their tasks from."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from nipype_reml.engine.threads import serial_blas
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.formats import default_ending
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.writing import target_of, write_maps

PathLike = str | os.PathLike[str]
Written = dict[str, Path]  # the files that a stage wrote, by output name

# The inputs that are neither options nor files, with their types.
PLAIN_INPUTS = {
    "settings": "dict",
    "label": "str",
    "regressors": "dict",
    "contrast": "str or list",
    "method": "str",
    "min_coverage": "float",
    "permutations": "int",
    "cluster_p": "float",
}


def _nothing_unread(inputs: Mapping[str, Any]) -> tuple[str, ...]:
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
    files : mapping
        A description of each input that is not an option, by name. Most are outputs of
        earlier stages.
    required : tuple of str
        The inputs that have no default.
    unread : callable
        Takes the inputs, and returns the names of those that the stage will not look at.
        They are left out of its cache key.
    """

    name: str
    function: Callable[..., Written]
    options: tuple[str, ...]
    outputs: Mapping[str, str]
    files: Mapping[str, str] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    unread: Callable[[Mapping[str, Any]], tuple[str, ...]] = _nothing_unread

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.files, *self.options)


class Folder:
    """Writes a stage's outputs under fixed file names, and lists them in ``written``."""

    def __init__(self, path: Path, transaction: Transaction) -> None:
        self._path = path
        self.transaction = transaction
        self.written: Written = {}

    def archive(self, name: str, write: Callable[..., None], *content: Any) -> None:
        """Write the output ``name`` as an ``.npz`` file, by calling ``write(file, *content)``."""
        self.written[name] = self._path / f"{name}.npz"
        file: BinaryIO
        with self.transaction.open(self.written[name]) as file:
            write(file, *content)

    def text(self, name: str, file_name: str, content: str) -> None:
        """Write the output ``name`` as a text file."""
        self.written[name] = self._path / file_name
        self.transaction.write(self.written[name], content.encode())

    def maps(self, name: str, maps: Maps, stem: str = "") -> None:
        """Write the output ``name`` as an image. ``stem`` gives the file another name."""
        ending = default_ending(maps.space, maps.is_series)
        path = self._path / f"{stem or name}{ending}"
        target = target_of(str(path), maps.space, maps.is_series)
        write_maps(maps, target, self.transaction)
        self.written[name] = path


@contextmanager
def output_folder(path: PathLike) -> Iterator[Folder]:
    """The context of a stage's work. Its files get their final names only if it succeeds."""
    with serial_blas(), Transaction() as transaction:
        yield Folder(Path(path).absolute(), transaction)
