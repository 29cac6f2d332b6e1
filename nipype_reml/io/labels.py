"""Names made safe for file names."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable


def _camel_case(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    first, *rest = re.findall("[a-zA-Z0-9]+", plain) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:60]


def safe_labels(names: Iterable[str]) -> dict[str, str]:
    """Letters and digits only. Names that would collide get a mark that depends on them alone.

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
