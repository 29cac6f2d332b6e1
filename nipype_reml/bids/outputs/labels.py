"""The keys and labels that stand for a field and its values in BIDS file names."""

import re
from collections.abc import Iterable

from nipype_reml.io.labels import safe_label, safe_labels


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
