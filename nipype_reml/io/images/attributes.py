"""AFNI's dataset attributes: in a .HEAD file, a NIfTI extension, or GIFTI and CIFTI metadata.

An attribute has a name, and holds a text, a list of integers or a list of floats.
"""

import json
import re
from collections.abc import Mapping, Sequence

from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.errors import InputError
from nipype_reml.io.images.space import Space

Attributes = dict[str, str | list[int] | list[float]]

ATTRIBUTES_KEY = "REMLFIT_attributes"  # in the metadata of GIFTI and CIFTI files
STAT_CODES = {"Ttest": 3, "Ftest": 4, "Chisq": 6, "Beta": 7}  # AFNI and NIfTI share them
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;"}
_CHARACTERS = {entity: character for character, entity in _ENTITIES.items()}
_ENTITY = re.compile(r"&(?:\w{2,4}|#(?P<decimal>[0-9]{1,4})|#x(?P<hex>[0-9a-fA-F]{1,3}));")
_HEAD_ENTRY = re.compile(
    rb"\s*type\s*=\s*(?P<type>string|integer|float)-attribute"
    rb"\s+name\s*=\s*(?P<name>\S+)"
    rb"\s+count\s*=\s*(?P<count>\d{1,15})"
)
_NEXT_HEAD_ENTRY = re.compile(rb"\s+type\s*=")
_XML_ELEMENT = re.compile(r"<AFNI_atr\b([^<>]*)>([^<]*)</")
_DOF = r"[0-9]+(?:\.[0-9]+)?(?:e\+[0-9]+)?"
_STAT_SYMBOL = re.compile(rf"(?P<name>\w+)\((?P<parameters>{_DOF}(?:,{_DOF})*)\)")
_NUMBERS_PER_LINE = 5
_SECONDS = 77002  # the unit of TAXIS_NUMS


def escape(text: str) -> str:
    """Replace XML's five special characters by their entities."""
    return "".join(_ENTITIES.get(character, character) for character in text)


def unescape(text: str) -> str:
    """Undo `escape`, and decode numeric character references such as ``&#32;``."""

    def character(match: re.Match[str]) -> str:
        if match["decimal"]:
            return chr(int(match["decimal"]))
        if match["hex"]:
            return chr(int(match["hex"], 16))
        return _CHARACTERS.get(match[0], match[0])

    return _ENTITY.sub(character, text)


def require_label(label: str) -> None:
    """Refuse a label that would not read back from a header unchanged."""
    if "~" in label:
        raise InputError(
            f"the label {label!r} contains a ~, which separates labels in AFNI's headers"
        )
    if not label.strip() or not label.isprintable():
        raise InputError(f"the label {label!r} is empty or holds an unprintable character")


def decode(raw: bytes) -> str:
    """Decode bytes as UTF-8, or failing that as Latin-1."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _parse_numbers(
    name: str, words: Sequence[str | bytes], integers: bool
) -> list[int] | list[float]:
    try:
        if integers:
            return [int(word) for word in words]
        return [float(word) for word in words]
    except ValueError:
        raise InputError(f"its attribute {name} holds something other than numbers") from None


def _are_integers(values: Sequence[float]) -> bool:
    return all(isinstance(value, int) for value in values)


def _number_lines(values: Sequence[float]) -> list[str]:
    if _are_integers(values):
        words = [str(value) for value in values]
    else:
        words = [f"{value:.9g}" for value in values]
    starts = range(0, len(words), _NUMBERS_PER_LINE)
    return [" ".join(words[start : start + _NUMBERS_PER_LINE]) for start in starts]


def parse_head(raw: bytes) -> Attributes:
    """Parse a .HEAD file, in its plain or its XML form."""
    if raw.lstrip().startswith(b"<"):
        return parse_extension(raw)
    raw = raw.replace(b"\r\n", b"\n")
    attributes: Attributes = {}
    position = 0
    while entry := _HEAD_ENTRY.match(raw, position):
        name = decode(entry["name"])
        count = int(entry["count"])
        if entry["type"] == b"string":
            # A quote opens the text. Its count is in bytes, and includes a closing ~.
            start = raw.find(b"'", entry.end()) + 1
            position = start + count
            attributes[name] = decode(raw[start:position].removesuffix(b"~"))
            is_complete = start > 0 and position <= len(raw)
        else:
            next_entry = _NEXT_HEAD_ENTRY.search(raw, entry.end())
            position = next_entry.start() if next_entry else len(raw)
            words = raw[entry.end() : position].split()
            attributes[name] = _parse_numbers(name, words, entry["type"] == b"integer")
            is_complete = len(words) == count
        if not is_complete:
            raise InputError(f"its attribute {name} lacks the {count} values it declares")
    unparsed = raw[position:].lstrip()
    if unparsed or not attributes:
        line = raw.count(b"\n", 0, len(raw) - len(unparsed)) + 1
        raise InputError(f"line {line} is not an AFNI attribute; the header may be truncated")
    return attributes


def format_head(attributes: Mapping[str, str | Sequence[float]]) -> bytes:
    """The content of a .HEAD file."""
    entries = []
    for name, value in attributes.items():
        if isinstance(value, str):
            kind = "string"
            count = len(value.encode()) + 1
            body = f"'{value}~"
        else:
            kind = "integer" if _are_integers(value) else "float"
            count = len(value)
            body = " " + "\n ".join(_number_lines(value))
        entries.append(f"\ntype = {kind}-attribute\nname = {name}\ncount = {count}\n{body}\n")
    return "".join(entries).encode()


def parse_extension(raw: bytes) -> Attributes:
    """Parse the XML of AFNI's NIfTI extension."""
    attributes: Attributes = {}
    for opening_tag, body in _XML_ELEMENT.findall(decode(raw)):
        fields = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", opening_tag))
        name = fields.get("atr_name")
        if not name:
            continue
        kind = fields.get("ni_type", "")
        if kind.lower() == "string":
            # A long text comes in several pieces, in either kind of quote.
            pieces = re.findall(r""""([^"]*)"|'([^']*)'""", body)
            attributes[name] = unescape("".join(double or single for double, single in pieces))
        else:
            attributes[name] = _parse_numbers(name, body.split(), kind == "int")
    return attributes


def attribute_elements(attributes: Mapping[str, str | Sequence[float]]) -> str:
    """The attributes as NIML elements, for AFNI's NIfTI extension and its surface files."""
    lines = []
    for name, value in attributes.items():
        if isinstance(value, str):
            kind = "String"
            count = 1
            body = [f'"{escape(value)}"']
        else:
            kind = "int" if _are_integers(value) else "float"
            count = len(value)
            body = _number_lines(value)
        lines.append(f'<AFNI_atr ni_type="{kind}" ni_dimen="{count}" atr_name="{name}" >')
        lines.extend(body)
        lines.append("</AFNI_atr>")
    return "".join(line + "\n" for line in lines)


def format_extension(attributes: Mapping[str, str | Sequence[float]], nifti_numbers: str) -> bytes:
    """The content of AFNI's NIfTI extension.

    ``nifti_numbers`` repeats the dimensions and data type, so AFNI can tell if it is stale.
    """
    return (
        "<?xml version='1.0' ?>\n"
        f'<AFNI_attributes NIfTI_nums="{nifti_numbers}" ni_form="ni_group" >\n'
        f"{attribute_elements(attributes)}</AFNI_attributes>\n"
    ).encode()


def time_attributes(space: Space, n_volumes: int) -> Attributes:
    """The TAXIS attributes of a time series: its start, TR and slice times."""
    first_slice = 0.0
    slice_step = 0.0
    attributes: Attributes = {}
    if space.slice_times:
        attributes["TAXIS_OFFSETS"] = [float(time) for time in space.slice_times]
        coordinate = int(abs(space.cardinal[:3, 2]).argmax())
        sign = 1 if coordinate == 2 else -1  # AFNI's x and y run the other way
        slice_step, first_slice = (sign * space.cardinal[coordinate, 2:]).tolist()
    times = [float(space.start), space.tr or 1.0, 0.0, first_slice, slice_step]
    # The -999s at the ends of lists fill places that the format reserves.
    attributes["TAXIS_NUMS"] = [n_volumes, len(space.slice_times), _SECONDS] + [-999] * 5
    attributes["TAXIS_FLOATS"] = times + [-999999.0] * 3
    return attributes


def attributes_in_metadata(metadata: Mapping[str, str] | None, names: list[str]) -> Attributes:
    """The attributes that we stored in a GIFTI or CIFTI file, with its maps' names as labels."""
    try:
        attributes = dict(json.loads((metadata or {}).get(ATTRIBUTES_KEY, "{}")))
    except (ValueError, TypeError):
        attributes = {}
    if names and all(names):
        attributes["BRICK_LABS"] = "~".join(names)
    return attributes


def numbers_of(attributes: Attributes, name: str) -> list[float]:
    """An attribute's numbers; empty if it is absent or a text."""
    value = attributes.get(name, [])
    return [] if isinstance(value, str) else list(value)


def text_of(attributes: Attributes, name: str) -> str:
    """An attribute's text; empty if it is absent or holds numbers."""
    value = attributes.get(name, "")
    return value if isinstance(value, str) else ""


def labels_of(attributes: Attributes, count: int) -> tuple[str, ...]:
    """The labels of ``count`` volumes; empty if they were written for another number."""
    labels = text_of(attributes, "BRICK_LABS").rstrip("~").split("~")
    if len(labels) != count or not labels[0]:
        return ()
    return tuple(labels)


def describe_volumes(
    labels: Sequence[str], statistics: Sequence[Distribution | None]
) -> Attributes:
    """The attributes that give each volume's label and null distribution.

    The distributions are written both as numbers and as symbols, since readers look for either.
    """
    attributes: Attributes = {}
    if labels:
        attributes["BRICK_LABS"] = "~".join(labels)
    if any(statistics):
        numbers: list[float] = []
        for volume, null in enumerate(statistics):
            if null:
                numbers += [volume, STAT_CODES[null.name], len(null.parameters), *null.parameters]
        attributes["BRICK_STATAUX"] = [float(value) for value in numbers]
        attributes["BRICK_STATSYM"] = ";".join(stat_symbol(null) for null in statistics)
    return attributes


def stat_symbol(stat: Distribution | None) -> str:
    """AFNI's name for a null distribution, such as ``Ftest(2,206)``."""
    if stat is None:
        return "none"
    parameters = ",".join(f"{value:.9g}" for value in stat.parameters)
    return f"{stat.name}({parameters})"


def _parse_stat_symbol(symbol: str) -> Distribution | None:
    if match := _STAT_SYMBOL.fullmatch(symbol.strip()):
        return Distribution(match["name"], tuple(map(float, match["parameters"].split(","))))
    return None


def statistics_of(attributes: Attributes, count: int) -> list[Distribution | None]:
    """The null distribution of each of ``count`` volumes; None for one that is not a statistic."""
    symbols = text_of(attributes, "BRICK_STATSYM").split(";")
    if len(symbols) != count:
        return [None] * count
    return [_parse_stat_symbol(symbol) for symbol in symbols]
