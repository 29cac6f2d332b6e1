"""3dREMLfit's command line, which no standard parser accepts: single dashes, any case."""

import shlex
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from nipype_reml.engine.noise.arma.grid import LEVELS, LIMITS
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.text.decoding import number
from nipype_reml.job.request import OUTPUTS, Job
from nipype_reml.stages.definition.options import OPTIONS, Options, flag_of, kind_of, parse_size

ENGINES = ("nipype", "pydra")

# Flags that say how to run, with the placeholder of their value, if they take one.
JOB_FLAGS = {
    "-savefit": ("FILE", "keep the REML fit, for more contrasts later"),
    "-fit": ("FILE", "test contrasts on a saved fit, without the data"),
    "-report": ("FILE", "an HTML report (needs the extra `report`)"),
    "-work": ("DIR", "run as a cached workflow in this folder"),
    "-engine": ("NAME", "the engine for -work: nipype (the default) or pydra"),
    "-usetemp": ("", "work in pieces, within about 1G of memory"),
    "-POScor": ("", "search positive correlations only (the default)"),
    "-FDR": ("", "FDR curves in bucket headers (the default)"),
    "-overwrite": ("", "replace outputs that exist"),
    "-quiet": ("", "print only warnings and errors"),
    "-verb": ("", "print details too"),
    "-version": ("", "print the version"),
    "-help": ("", "print this text"),
}
ALIASES = {"-MAXrho": "-MAXa", "-FDRmask": "-STATmask", "-virtvec": "-usetemp", "-h": "-help"}

_FIELDS = {flag_of(name): name for name in OPTIONS if flag_of(name)}
_SPELLINGS = {flag.lower(): flag for flag in (*_FIELDS, *JOB_FLAGS, *OUTPUTS)}
_SPELLINGS |= {alias.lower(): flag for alias, flag in ALIASES.items()}
_BY_START = {flag[:5].lower(): flag for flag in OUTPUTS}
# Of two switches that contradict one another, the later one holds, as in AFNI.
_CANCELS = {
    "-NEGcor": ("wnplus",),
    "-WNplus": ("negcor",),
    "-POScor": ("negcor",),
    "-FDR": ("nofdr",),
}


def _known_flag(word: str) -> str | None:
    spelled = word.lower().removeprefix("-") if word.startswith("--") else word.lower()
    return _SPELLINGS.get(spelled) or _BY_START.get(spelled[:5])


def _unknown(word: str) -> InputError:
    from difflib import get_close_matches

    if not word.startswith("-"):
        return InputError(f"{word!r} follows no option that could take it. See remlfit -help")
    close = get_close_matches(word.lower(), _SPELLINGS, n=1)
    hint = f"Did you mean {_SPELLINGS[close[0]]}?" if close else "See remlfit -help"
    return InputError(f"unknown option {word}. {hint}")


def _brought_within(flag: str, value: float, low: float, high: float) -> float:
    """AFNI moves these values into range and goes on, so scripts rely on it."""
    if (within := min(max(value, low), high)) != value:
        log.warning("%s %g is outside its range: using %g", flag, value, within)
    return within


def _number(flag: str, text: str, whole: bool) -> float:
    value = number(text)
    if value is None or (whole and not value.is_integer()):
        raise InputError(f"{flag} takes {'a whole' if whole else 'a'} number, not {text!r}")
    if flag in ("-MAXa", "-MAXb"):
        value = _brought_within(flag, value, *LIMITS)
    elif flag == "-Grid":
        value = _brought_within(flag, value, LEVELS[0], float("inf"))
    return int(value) if whole else value


class _Parser:
    def __init__(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        self.words = deque(arguments)
        self.environment = dict(environment)
        self.options: dict[str, Any] = {}
        self.outputs: dict[str, str] = {}
        self.job: dict[str, Any] = {"verbosity": 1}

    def _value(self, flag: str) -> str:
        if not self.words or not self.words[0] or _known_flag(self.words[0]):
            raise InputError(f"{flag} needs a value after it")
        return self.words.popleft()

    def _has_plain_word(self) -> bool:
        return bool(self.words) and not self.words[0].startswith("-")

    def _set(self, table: dict[str, Any], key: str, flag: str, value: Any, once: bool) -> None:
        if table.get(key, value) != value:
            if once:
                raise InputError(f"{flag} is given twice: {table[key]} and {value}")
            log.warning("%s is given twice: %s replaces %s", flag, value, table[key])
        table[key] = value

    def _option(self, flag: str, name: str) -> None:
        kind = kind_of(name)
        if kind == "switch":
            self.options[name] = True
            if name == "goforit" and self.words and self.words[0].isdecimal():
                self.words.popleft()  # 3dDeconvolve's count of tolerated faults
        elif kind == "sources":
            if name == "bold" and name in self.options:
                raise InputError("-input is given twice. List all the runs after one -input")
            self.options.setdefault(name, []).append(self._value(flag))
            while self._has_plain_word():
                self.options[name].append(self.words.popleft())
        elif kind == "glts":
            glts, expression = self.options.setdefault(name, []), self._value(flag)
            label = self.words.popleft() if self._has_plain_word() else f"GLTsym{len(glts) + 1:02d}"
            glts.append((expression, label))
        else:
            value: Any = self._value(flag)
            if kind == "size":
                with about(flag):
                    value = parse_size(value)
            elif kind in ("int", "float"):
                value = _number(flag, value, kind == "int")
            self._set(self.options, name, flag, value, once=kind == "source")

    def _job_flag(self, flag: str) -> None:
        if JOB_FLAGS[flag][0]:
            self._set(self.job, flag[1:], flag, self._value(flag), once=True)
        elif flag == "-overwrite":
            self.job["existing"] = "overwrite"
        elif flag in ("-quiet", "-verb"):
            self.job["verbosity"] = 2 * (flag == "-verb")
        elif flag not in _CANCELS:
            self.job[flag[1:]] = True

    def read_next(self) -> None:
        word = self.words.popleft()
        if word.startswith("-DAFNI_") and "=" in word:
            name, value = word[2:].split("=", 1)
            if name not in SETTINGS:
                log.warning("%s has no effect here", word)
            self.environment[name] = value
            return
        if not (flag := _known_flag(word)):
            raise _unknown(word)
        for name in _CANCELS.get(flag, ()):
            self.options.pop(name, None)
        if flag in OUTPUTS:
            self._set(self.outputs, flag, flag, self._value(flag), once=False)
        elif flag in _FIELDS:
            self._option(flag, _FIELDS[flag])
        else:
            self._job_flag(flag)


SETTINGS = ("AFNI_DECONFLICT", "AFNI_COMPRESSOR", "AFNI_AUTOMATIC_FDR", "AFNI_3dDeconvolve_GOFORIT")


def parse_arguments(arguments: Sequence[str], environment: Mapping[str, str]) -> Job:
    parser = _Parser(arguments, environment)
    while parser.words:
        parser.read_next()
    deconflict, compressor, fdr, force = (parser.environment.get(n, "").upper() for n in SETTINGS)
    if fdr.startswith("N") and "-fdr" not in map(str.lower, arguments):
        parser.options["nofdr"] = True
    if force.startswith("Y"):
        parser.options["goforit"] = True
    existing = {"OVERWRITE": "overwrite", "YES": "rename"}.get(deconflict, "refuse")
    parser.job.setdefault("existing", existing)
    job = Job(
        Options(**parser.options),
        parser.outputs,
        compressor=compressor,
        command=shlex.join(["remlfit", *arguments]),
        **parser.job,
    )
    if job.engine not in (None, *ENGINES):
        raise InputError(f"-engine is {' or '.join(ENGINES)}, not {job.engine!r}")
    if job.engine and not job.work:
        raise InputError("-engine needs -work, the folder for its cache")
    return job
