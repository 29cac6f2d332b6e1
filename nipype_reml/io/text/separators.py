"""Work out how the lines of a table divide into cells."""

import csv
import re
from collections.abc import Callable

from nipype_reml.errors import InputError
from nipype_reml.io.text.decoding import excerpt, number

Line = tuple[int, str]  # its number in the file, and its text

_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SIGN = "[-+−]?"
DECIMAL_COMMA = re.compile(rf"{_SIGN}[0-9]*,[0-9]+(?:[eEdD]{_SIGN}[0-9]+)?")
_ONLY_DECIMAL = re.compile(rf"{_SIGN}[0-9]*,0[0-9].*|[-−]0,.*|.*,[0-9]+[eEdD].*")
_SAMPLE = 200


def _commas_are_decimal(lines: list[Line], has_header: bool) -> bool:
    """Decide for a table with commas and no tab or semicolon."""
    body = [(place, text) for place, text in lines if not re.match(r"\s*[\"']?[^\W\d]", text)]
    words = [word for _, text in body for word in text.split()]
    if not any("," in word for word in words):
        return False
    if not all(DECIMAL_COMMA.fullmatch(word) for word in words if "," in word):
        return False
    heading = [text for place, text in lines if place < body[0][0]]
    if heading and "," in heading[-1]:
        return False
    if (
        has_header
        or len(words) > len(body)
        or any("," not in word or _ONLY_DECIMAL.fullmatch(word) for word in words)
    ):
        return True
    place, text = body[0]
    raise InputError(
        f"line {place}: {excerpt(text.strip())} could be one number with a decimal comma, or two "
        "numbers. Use a decimal point, or put spaces between columns"
    )


def _separator(lines: list[Line], has_header: bool) -> str | None:
    sample = lines if len(lines) <= 2 * _SAMPLE else lines[:_SAMPLE] + lines[-_SAMPLE:]
    bare = [(place, _QUOTED.sub("q", text).rstrip("\t;, ")) for place, text in sample]
    # A title may hold any punctuation, so the last lines decide.
    last = [text for _, text in bare[-_SAMPLE:]]
    for separator in "\t;,":
        inside = sum(separator in text.lstrip() for text in last)
        ending = sum(separator in text for _, text in sample[-_SAMPLE:])
        if not inside or 2 * ending < len(last):
            continue
        if separator == "," and _commas_are_decimal(bare, has_header):
            return None
        words = [cell.split() for cell in last[-1].split(separator)]
        if any(len(cell) > 1 and None not in map(number, cell) for cell in words) and (
            separator == "\t" and not has_header
        ):
            return None  # tabs and spaces both stand between numbers
        return separator
    return None


def splitter(lines: list[Line], has_header: bool) -> Callable[[str], list[str]]:
    """A function from a line to its cells."""
    separator = _separator(lines, has_header)

    def by_space(text: str) -> list[str]:
        text = text.rstrip("\t;, ")
        if '"' not in text:
            return text.split()
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(text)]

    def by_separator(text: str) -> list[str]:
        assert separator
        if '"' not in text:
            return [cell.strip() for cell in text.split(separator)]
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"cannot read {excerpt(text)}: {error}") from None
        return [cell.strip() for cell in cells]

    return by_separator if separator else by_space
