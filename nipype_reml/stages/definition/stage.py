"""What a stage takes and gives, in the form that the workflow engines build their tasks from."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from nipype_reml.engine.threads import serial_blas
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.writing import native_ending, target_of, write_maps

PathLike = str | os.PathLike[str]
Written = dict[str, Path]


def nothing_unread(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    return ()


@dataclass(frozen=True)
class Stage:
    """``files`` are the outputs of earlier stages that it takes; ``options`` name fields of
    `Options`. ``required`` lists those of both that have no default. ``unread`` tells which of
    some inputs it will not look at.
    """

    name: str
    function: Callable[..., Written]
    options: tuple[str, ...]
    outputs: Mapping[str, str]
    files: Mapping[str, str] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    unread: Callable[[Mapping[str, Any]], tuple[str, ...]] = nothing_unread

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.files, *self.options)


class Folder:
    """A stage's outputs, under fixed names."""

    def __init__(self, path: Path, transaction: Transaction) -> None:
        self._path = path
        self.transaction = transaction
        self.written: Written = {}

    def archive(self, name: str, write: Callable[..., None], *content: Any) -> None:
        self.written[name] = self._path / f"{name}.npz"
        file: BinaryIO
        with self.transaction.open(self.written[name]) as file:
            write(file, *content)

    def text(self, name: str, file_name: str, content: str) -> None:
        self.written[name] = self._path / file_name
        self.transaction.write(self.written[name], content.encode())

    def maps(self, name: str, maps: Maps, stem: str = "") -> None:
        # Text would lose the labels, so rows of a table are stored as a line of voxels.
        ending = {"table": ".nii.gz", "surface": ".func.gii"}.get(maps.space.kind)
        path = self._path / ((stem or name) + (ending or native_ending(maps.space, maps.is_series)))
        write_maps(maps, target_of(str(path), maps.space, maps.is_series), self.transaction)
        self.written[name] = path


@contextmanager
def output_folder(path: PathLike) -> Iterator[Folder]:
    with serial_blas(), Transaction() as transaction:
        yield Folder(Path(path).absolute(), transaction)
