"""Users' labels: made safe for file names, and checked for slips of typing."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from nipype_reml.errors import listed
from nipype_reml.io.text.decoding import number

_BACKGROUND = re.compile(
    r"^\W*$|^0$|^bg$|^no(ne|t |thing| ?label| region)|background|medial.?wall|^clear|outside|empty"
    r"|unknown|unlabel|unassigned|undefined|unclassified",
    re.I,
)


def _camel_case(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    first, *rest = re.findall("[a-zA-Z0-9]+", plain) or [""]
    capitalised = [word[0].upper() + word[1:] for word in rest]
    return "".join([first, *capitalised])[:60]


def safe_labels(names: Iterable[str]) -> dict[str, str]:
    """For each name, a label of ASCII letters and digits, for use in file names.

    Labels that would collide get a suffix, which is a hash of the name.

    >>> safe_labels(["go-left", "go left", "stop_all"])
    {'go-left': 'goLeftX7da7', 'go left': 'goLeftX3fd2', 'stop_all': 'stopAll'}
    """
    labels = {name: _camel_case(name) for name in names}
    counts = Counter(label.lower() for label in labels.values())  # some disks ignore case
    for name, label in labels.items():
        if not label or counts[label.lower()] > 1:
            labels[name] = f"{label}X{hashlib.sha256(name.encode()).hexdigest()[:4]}"
    return labels


def safe_label(name: str) -> str:
    return safe_labels([name])[name]


def field_key(name: str) -> str:
    """The key that stands for a field in file names, such as ``phaseEncodingDirection``."""
    label = safe_label(name)
    return label[0].lower() + label[1:]


def value_labels(values: Iterable[str]) -> dict[str, str]:
    """Labels for the values of a field, which keep their signs and decimal points.

    >>> value_labels(["j", "j-", "0.72"])
    {'j': 'j', 'j-': 'jMinus', '0.72': '0p72'}
    """
    spelled = {}
    for value in values:
        text = re.sub(r"^-|-$", " minus ", value)
        spelled[value] = re.sub(r"(?<=[0-9])\.(?=[0-9])", "p", text)
    if len(set(spelled.values())) < len(spelled):
        return safe_labels(spelled)
    labels = safe_labels(spelled.values())
    return {value: labels[text] for value, text in spelled.items()}


def in_order(levels: set[str]) -> list[str]:
    """Sort levels by their values if all are numbers, and otherwise alphabetically."""
    if all(number(level) is not None for level in levels):
        return sorted(levels, key=lambda level: number(level) or 0)
    return sorted(levels)


def _plain_form(label: str) -> str | float:
    """The label as a number, or without case, spaces, invisible characters and final points."""
    value = number(label.replace(",", ".", 1))
    if value is not None:
        return value
    folded = unicodedata.normalize("NFKC", label).casefold()
    visible = "".join(char for char in folded if unicodedata.category(char) != "Cf")
    return "".join(visible.split()).rstrip(".")


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Groups of labels that differ only in case, spacing, Unicode, a final point or number form.

    >>> lookalikes(["Face", "house", "face ", "1", "1.0", "10"])
    [['1', '1.0'], ['Face', 'face ']]
    """
    by_plain_form: dict[str | float, list[str]] = {}
    for label in sorted(set(labels)):
        by_plain_form.setdefault(_plain_form(label), []).append(label)
    return [group for group in by_plain_form.values() if len(group) > 1]


def lookalike_notes(sources: Mapping[str, str], what: str) -> Iterator[str]:
    """A warning for each group of `lookalikes`. ``what`` names them, as in "the conditions".

    ``sources`` maps each label to the name of a file that holds it, or to an empty string.
    """
    for group in lookalikes(sources):
        # Escapes show what differs where the eye cannot see it.
        shown = []
        for name in group:
            source = sources[name]
            shown.append(f"{name!a} ({source})" if source else ascii(name))
        yield (
            f"{what} {listed(shown)} are treated as different. "
            "If they are meant to be the same, spell them alike"
        )


def is_background(name: str) -> bool:
    """Whether an atlas's name for a label says that it is background, and not a region.

    >>> is_background("???"), is_background("Medial_Wall"), is_background("Frontal Pole")
    (True, True, False)
    """
    return _BACKGROUND.search(name) is not None
