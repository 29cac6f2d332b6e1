"""AFNI's dataset attributes, in a .HEAD file and in a NIfTI header extension."""

import re
from collections.abc import Mapping, Sequence

from nipype_reml.engine.stats.fdr import Distribution
from nipype_reml.errors import InputError

Attributes = dict[str, str | list[int] | list[float]]

STAT_CODES = {"Ttest": 3, "Ftest": 4, "Chisq": 6, "Beta": 7}
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;"}
_CHARACTERS = {entity: character for character, entity in _ENTITIES.items()}
_ENTITY = re.compile(r"&(?:\w{2,4}|#([0-9]{1,4})|#x([0-9a-fA-F]{1,3}));")
_HEAD_ENTRY = re.compile(
    rb"\s*type\s*=\s*(string|integer|float)-attribute\s+name\s*=\s*(\S+)\s+count\s*=\s*(\d{1,15})"
)
_DOF = r"[0-9]+(?:\.[0-9]+)?(?:e\+[0-9]+)?"
_NEXT_ENTRY = re.compile(rb"\s+type\s*=")
_ELEMENT = re.compile(r"<AFNI_atr\b([^<>]*)>([^<]*)</")


def escape(text: str) -> str:
    return "".join(_ENTITIES.get(character, character) for character in text)


def unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        if match[1] or match[2]:
            return chr(int(match[1]) if match[1] else int(match[2], 16))
        return _CHARACTERS.get(match[0], match[0])

    return _ENTITY.sub(character, text)


def require_label(label: str) -> None:
    """Refuse what a header cannot give back unchanged."""
    if "~" in label:
        raise InputError(f"the label {label!r} holds a ~, which AFNI's headers put between labels")
    if not label.strip() or not label.isprintable():
        raise InputError(f"the label {label!r} is empty or holds an unprintable character")


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _numbers(name: str, words: Sequence[str | bytes], whole: bool) -> list[int] | list[float]:
    try:
        return [int(word) for word in words] if whole else [float(word) for word in words]
    except ValueError:
        raise InputError(f"its attribute {name} holds something other than numbers") from None


def _spelled(values: Sequence[float]) -> tuple[bool, list[str]]:
    whole = all(isinstance(value, int) for value in values)
    words = [str(value) if whole else f"{value:.9g}" for value in values]
    return whole, [" ".join(words[start : start + 5]) for start in range(0, len(words), 5)]


def parse_head(raw: bytes) -> Attributes:
    """The attributes of a .HEAD file."""
    if raw.lstrip().startswith(b"<"):
        return parse_extension(raw)
    found: Attributes = {}
    raw, at = raw.replace(b"\r\n", b"\n"), 0
    while entry := _HEAD_ENTRY.match(raw, at):
        name, count = _text(entry[2]), int(entry[3])
        if entry[1] == b"string":
            start = raw.find(b"'", entry.end()) + 1
            at, complete = start + count, 0 < start <= len(raw) - count
            found[name] = _text(raw[start:at].removesuffix(b"~"))
        else:
            following = _NEXT_ENTRY.search(raw, entry.end())
            at = following.start() if following else len(raw)
            found[name] = _numbers(name, raw[entry.end() : at].split(), entry[1] == b"integer")
            complete = len(found[name]) == count
        if not complete:
            raise InputError(f"its attribute {name} lacks the {count} values it declares")
    if raw[at:].strip() or not found:
        line = raw.count(b"\n", 0, len(raw) - len(raw[at:].lstrip())) + 1
        raise InputError(f"line {line} is not an AFNI attribute; the header may be truncated")
    return found


def format_head(attributes: Mapping[str, str | Sequence[float]]) -> bytes:
    entries = []
    for name, value in attributes.items():
        if isinstance(value, str):
            kind, count, body = "string", len(value.encode()) + 1, f"'{value}~"
        else:
            whole, lines = _spelled(value)
            kind, count, body = "integer" if whole else "float", len(value), " " + "\n ".join(lines)
        entries.append(f"\ntype = {kind}-attribute\nname = {name}\ncount = {count}\n{body}\n")
    return "".join(entries).encode()


def parse_extension(raw: bytes) -> Attributes:
    """The attributes of a NIfTI extension with code 4."""
    found: Attributes = {}
    for opening, body in _ELEMENT.findall(_text(raw)):
        fields = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", opening))
        if not (name := fields.get("atr_name")):
            continue
        if fields.get("ni_type", "").lower() == "string":
            pieces = re.findall(r""""([^"]*)"|'([^']*)'""", body)
            found[name] = unescape("".join(double or single for double, single in pieces))
        else:
            found[name] = _numbers(name, body.split(), fields.get("ni_type") == "int")
    return found


def format_extension(attributes: Mapping[str, str | Sequence[float]], nifti_numbers: str) -> bytes:
    """``nifti_numbers`` repeats the dimensions and data type, so AFNI can tell if it is stale."""
    lines = ["<?xml version='1.0' ?>"]
    lines.append(f'<AFNI_attributes NIfTI_nums="{nifti_numbers}" ni_form="ni_group" >')
    for name, value in attributes.items():
        if isinstance(value, str):
            kind, count, body = "String", 1, [f'"{escape(value)}"']
        else:
            whole, body = _spelled(value)
            kind, count = "int" if whole else "float", len(value)
        lines.append(f'<AFNI_atr ni_type="{kind}" ni_dimen="{count}" atr_name="{name}" >')
        lines += [*body, "</AFNI_atr>"]
    return "\n".join([*lines, "</AFNI_attributes>\n"]).encode()


def numbers_of(attributes: Attributes, name: str) -> list[float]:
    value = attributes.get(name, [])
    return [] if isinstance(value, str) else list(value)


def text_of(attributes: Attributes, name: str) -> str:
    value = attributes.get(name, "")
    return value if isinstance(value, str) else ""


def labels_of(attributes: Attributes, count: int) -> tuple[str, ...]:
    """None, if they were written for another number of volumes."""
    labels = text_of(attributes, "BRICK_LABS").rstrip("~").split("~")
    return tuple(labels) if len(labels) == count and labels[0] else ()


def describe_volumes(
    labels: Sequence[str], statistics: Sequence[Distribution | None]
) -> Attributes:
    """Labels and null distributions, the latter in both the forms that readers look for."""
    found: Attributes = {"BRICK_LABS": "~".join(labels)} if labels else {}
    if any(statistics):
        found["BRICK_STATAUX"] = [
            float(value)
            for volume, stat in enumerate(statistics)
            if stat
            for value in (volume, STAT_CODES[stat.name], len(stat.parameters), *stat.parameters)
        ]
        found["BRICK_STATSYM"] = ";".join(stat_symbol(stat) for stat in statistics)
    return found


def stat_symbol(stat: Distribution | None) -> str:
    """For example ``Ftest(2,206)``."""
    if stat is None:
        return "none"
    return f"{stat.name}({','.join(f'{value:.9g}' for value in stat.parameters)})"


def statistics_of(attributes: Attributes, count: int) -> list[Distribution | None]:
    symbols = text_of(attributes, "BRICK_STATSYM").split(";")
    if len(symbols) != count:
        return [None] * count
    matches = [
        re.fullmatch(rf"(\w+)\(({_DOF}(?:,{_DOF})*)\)", symbol.strip()) for symbol in symbols
    ]
    return [m and Distribution(m[1], tuple(map(float, m[2].split(",")))) for m in matches]
