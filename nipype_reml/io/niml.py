"""NIML, AFNI's markup: tags as in XML, around tables that are text, raw bytes or base64."""

import base64
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from nipype_reml import limits
from nipype_reml.errors import InputError
from nipype_reml.io.images.attributes import decode, escape, unescape

_TAG = re.compile(rb"""<(/?)([\w.:-]+)((?:"[^"]*"|'[^']*'|[^<>"'])*+)>""")
_FIELD = re.compile(r"""([\w.:-]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s/]+))""")
_QUOTED = re.compile(r""""([^"]*)"|'([^']*)'""")
_COLUMNS = re.compile(r"(?:([0-9]{1,7})\*?)?([A-Za-z]\w*)")
_DTYPES = {"byte": "u1", "short": "i2", "int": "i4", "float": "f4", "double": "f8"}
_DTYPES |= {name[0]: code for name, code in _DTYPES.items()}
_DTYPES |= {"uint8": "u1", "int16": "i2", "int32": "i4", "float32": "f4", "float64": "f8"}
_MAX_DEPTH = 20  # groups within groups


@dataclass
class Element:
    """A NIML element: a group with ``children``, or a table whose ``body`` is not yet decoded."""

    name: str
    fields: dict[str, str]
    body: memoryview = memoryview(b"")
    children: list["Element"] = field(default_factory=list)

    def named(self, name: str) -> Iterator["Element"]:
        return (child for child in self.children if child.name == name)

    @property
    def is_text(self) -> bool:
        """Whether it holds strings, as opposed to numbers."""
        return self.fields.get("ni_type", "").lower() in ("string", "line")

    def text(self) -> str:
        """The element's text. A long one is stored as several strings, which are joined."""
        content = decode(bytes(self.body))
        pieces = [double or single for double, single in _QUOTED.findall(content)]
        return unescape("".join(pieces) if pieces else content.strip())

    def _n_rows(self) -> int:
        text = self.fields.get("ni_dimen", "1").strip()
        if not re.fullmatch(r"[0-9]{1,12}", text):
            raise InputError(f"its element {self.name} has an invalid number of rows, {text!r}")
        return int(text)

    def _row_type(self) -> np.dtype:
        """The structured type of a row, with a field for each run of columns of one type."""
        order = ">" if "msbfirst" in self.fields.get("ni_form", "") else "<"
        stretches = []
        for part in re.split(r"[,.;]", self.fields.get("ni_type", "byte")):
            columns = _COLUMNS.fullmatch(part.strip())
            if not columns or columns[2] not in _DTYPES:
                raise InputError(f"its element {self.name} holds {part!r}, not real numbers")
            stretches.append(("", order + _DTYPES[columns[2]], (int(columns[1] or 1),)))
        limits.require_within(sum(count for _, _, (count,) in stretches), limits.VOLUMES, "columns")
        return np.dtype(stretches)

    def binary_size(self) -> int | None:
        """The body's length in bytes if it is binary, and so may look like a tag; else None."""
        if not self.fields.get("ni_form", "").startswith("binary"):
            return None
        return self._n_rows() * self._row_type().itemsize

    def columns(self) -> list[np.ndarray]:
        """The table's numbers, as an array of shape (rows,) for each column."""
        row_type = self._row_type()
        names = row_type.names or ()
        form = self.fields.get("ni_form", "text")
        try:
            if form.startswith(("binary", "base64")):
                raw = self.body if form.startswith("binary") else base64.b64decode(self.body)
                rows = np.frombuffer(raw, row_type, self._n_rows())
                return [column for name in names for column in rows[name].T]
            types = [row_type[name].base for name in names for _ in range(row_type[name].shape[0])]
            values = np.fromiter(
                (float(word[0]) for word in re.finditer(rb"\S+", self.body)), np.float64
            )
            table = values.reshape(self._n_rows(), len(types))
        except ValueError:
            raise InputError(
                f"its element {self.name} lacks the {self._n_rows():,} rows of numbers that it "
                "declares; it may be truncated"
            ) from None
        with np.errstate(over="ignore", invalid="ignore"):
            return [column.astype(kind) for column, kind in zip(table.T, types, strict=True)]


def parse(raw: bytes) -> list[Element]:
    """The outermost elements of a file."""
    open_groups = [Element("", {})]
    position = 0
    while tag := _TAG.search(raw, position):
        position = tag.end()
        if tag[1]:
            if len(open_groups) > 1:
                open_groups.pop()
            continue
        fields = {
            name: unescape(double or single or bare)
            for name, double, single, bare in _FIELD.findall(decode(tag[3]))
        }
        element = Element(tag[2].decode(), fields)
        open_groups[-1].children.append(element)
        if tag[3].endswith(b"/"):
            continue
        if fields.get("ni_form") == "ni_group" or element.name == "ni_group":
            limits.require_within(len(open_groups), _MAX_DEPTH, "nested groups")
            open_groups.append(element)
            continue
        size = element.binary_size()
        end = raw.find(b"</", position + (size or 0))
        if end < 0:
            raise InputError(f"it is truncated, within its element {element.name}")
        element.body = memoryview(raw)[position : end if size is None else position + size]
        position = raw.find(b">", end) + 1 or len(raw)
    if len(open_groups) > 1:
        raise InputError(f"it is truncated, within its element {open_groups[-1].name}")
    return open_groups[0].children


def opening_tag(name: str, fields: Mapping[str, object]) -> bytes:
    """An element's opening tag. It has no line end, since binary data must follow at once."""
    lines = "".join(f'\n  {key}="{escape(str(value))}"' for key, value in fields.items())
    return f"<{name}{lines} >".encode()
