"""The one way that text files are read, whatever wrote them."""

import codecs
import json
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nipype_reml import limits
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.files import require_file

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_WESTERN = ["cp1252", "latin_1"]  # the second has a letter for every byte
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_BINARY_SIGNATURES = {b"PK\x03\x04": "a spreadsheet or zip archive", b"\x1f\x8b": "compressed"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_SPELLING = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e"})
_MINUS = str.maketrans({"−": "-", "–": "-"})


def _decoding_rank(reading: "CharsetMatch") -> tuple[float, bool]:
    """Rank a candidate decoding by its fraction of ASCII characters, with Latin-1 losing ties.

    charset_normalizer's own ranking is made for prose, and garbles tables of numbers.
    """
    text = str(reading)
    n_ascii = len(text.encode("ascii", "ignore")) - text.count("\0")
    return n_ascii / max(len(text), 1), reading.encoding != "latin_1"


def decode(raw: bytes, name: object = None) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Western 8-bit bytes.

    No mark tells one 8-bit code page from another, so a file with a ``name`` gets a warning.
    """
    from charset_normalizer import from_bytes

    for signature, kind in _BINARY_SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError(f"it is {kind}, not text. Save it as plain text")
    readings = from_bytes(
        raw, cp_isolation=_UNICODE + _WESTERN, threshold=math.inf, preemptive_behaviour=False
    )
    reading = max(readings, key=_decoding_rank)
    text = str(reading).lstrip("\ufeff").rstrip("\x1a")  # DOS ends with Ctrl-Z
    if reading.encoding in _WESTERN and raw.startswith(_BYTE_ORDER_MARKS):
        raise InputError("it is marked as Unicode, but is damaged or cut short")
    if "\0" in text:
        raise InputError("it holds binary data, not text")
    if name and reading.encoding in _WESTERN and not text.isascii():
        log.warning("%s is not UTF-8, so its letters are read as Western European", name)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | Path, may_be_empty: bool = False) -> str:
    """Read a text file in any encoding that `decode` knows. Errors name the file."""
    if may_be_empty and os.path.isfile(path) and not os.path.getsize(path):
        return ""
    path = require_file(path)
    with about(path):
        limits.require_within(path.stat().st_size, limits.TEXT_BYTES, "bytes of text")
        return decode(path.read_bytes(), path)


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members and members[key] != value:
            raise InputError(f"{key!r} is given twice, as {members[key]!r} and as {value!r}")
        members[key] = value
    return members


def read_json(path: str | Path) -> dict[str, Any]:
    """Read a JSON file that holds one object. A key with two different values is refused."""
    text = read_text(path)
    with about(path):
        try:
            content = json.loads(text, object_pairs_hook=_unique_keys)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
        except RecursionError:
            raise InputError("its JSON is nested too deeply") from None
        if not isinstance(content, dict):
            raise InputError(f"expected a JSON object, found a {type(content).__name__}")
    return content


def as_typed(word: str) -> str:
    """Restore a command-line word that an ASCII locale has garbled. Not for names of files."""
    try:
        return word.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return word


def plain_minus(text: str) -> str:
    """Undo a word processor's minus signs."""
    return text.translate(_MINUS)


def number(text: str) -> float | None:
    """The finite number that ``text`` spells, if it spells one.

    >>> [number(text) for text in ("1e-3", "1.0D-03", "−2", "1_000", "nan")]
    [0.001, 0.001, -2.0, None, None]
    """
    spelled = text.strip().translate(_SPELLING)
    if not _NUMBER.fullmatch(spelled):
        return None
    value = float(spelled)
    return value if math.isfinite(value) else None
