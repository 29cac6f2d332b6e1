"""Names with wildcards, such as ``motion_outlier*``."""

import re
from fnmatch import fnmatchcase


def matches_pattern(name: str, pattern: str) -> bool:
    """Shell-style matching. Brackets may be a set of characters, or part of a name.

    >>> matches_pattern("trans_x", "trans_[xyz]"), matches_pattern("rt.kind[a]_1", "rt.kind[a]*")
    (True, True)
    """
    return fnmatchcase(name, pattern) or fnmatchcase(name, pattern.replace("[", "[[]"))


def is_pattern(text: str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", text))
