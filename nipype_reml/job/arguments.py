"""Parse 3dREMLfit's command line, whose flags have single dashes and any letter case."""

import shlex
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from nipype_reml.engine.noise.arma.grid import LEVELS, LIMITS
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.files import exists
from nipype_reml.io.text.decoding import as_typed, number
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS, Job
from nipype_reml.options.fit import OPTIONS, Options, flag_of, kind_of, parse_size

ENGINES = ("nipype", "pydra")

# Flags that say how to run, each with the placeholder of its value (if any) and its help.
JOB_FLAGS = {
    "-savefit": ("FILE", "Save the fit, so that you can add a contrast later with -fit."),
    "-fit": ("FILE", "Test contrasts on a saved fit. The data and the design matrix are not read."),
    "-report": ("FILE", "Write an HTML report. This needs the extra `report` to be installed."),
    "-work": ("DIR", "Cache each stage in this folder, so that a rerun does only the new work."),
    "-engine": ("NAME", "The workflow engine for -work: nipype (the default) or pydra."),
    "-usetemp": ("", "Keep the data in temporary files, and use about 1G of memory."),
    "-POScor": ("", "Allow only noise with a positive autocorrelation (the default)."),
    "-FDR": ("", "Store FDR curves in the header of the statistics (the default)."),
    "-overwrite": ("", "Replace output files that already exist."),
    "-quiet": ("", "Print only warnings and errors."),
    "-verb": ("", "Print details too."),
    "-version": ("", "Print the version."),
    "-help": ("", "Print this text."),
}
ALIASES = {"-MAXrho": "-MAXa", "-FDRmask": "-STATmask", "-virtvec": "-usetemp", "-h": "-help"}

# AFNI's environment variables that have an effect here. -DNAME=value sets them too.
_AFNI_SETTINGS = (
    "AFNI_DECONFLICT",
    "AFNI_COMPRESSOR",
    "AFNI_NIFTI_VIEW",
    "AFNI_NIML_TEXT_DATA",
    "AFNI_AUTOMATIC_FDR",
    "AFNI_3dDeconvolve_GOFORIT",
)
_EXISTING_BY_DECONFLICT = {"OVERWRITE": "overwrite", "YES": "rename"}

_OPTION_BY_FLAG = {flag_of(name): name for name in OPTIONS if flag_of(name)}
_FLAGS = (*_OPTION_BY_FLAG, *JOB_FLAGS, *OUTPUTS, *STIMULUS_OUTPUTS)
_FLAG_BY_SPELLING = {flag.lower(): flag for flag in _FLAGS}
_FLAG_BY_SPELLING |= {alias.lower(): flag for alias, flag in ALIASES.items()}
# An output's flag is known by its first characters, so -Rbucket and -Rbuck_prefix mean -Rbuck.
_PREFIX_LENGTH = 5
_OUTPUT_BY_PREFIX = {flag[:_PREFIX_LENGTH].lower(): flag for flag in OUTPUTS}
# The option that a flag turns off. Of two that contradict, the later one holds, as in AFNI.
_CANCELS = {"-NEGcor": "wnplus", "-WNplus": "negcor", "-POScor": "negcor", "-FDR": "nofdr"}


def _known_flag(word: str) -> str | None:
    """The flag that a word stands for, in our spelling; None if it is not a flag."""
    spelling = word.lower()
    if spelling.startswith("--"):
        spelling = spelling[1:]
    return _FLAG_BY_SPELLING.get(spelling) or _OUTPUT_BY_PREFIX.get(spelling[:_PREFIX_LENGTH])


def _unknown_word_error(word: str) -> InputError:
    from difflib import get_close_matches

    if not word.startswith("-"):
        return InputError(f"{word!r} does not belong to any option. See remlfit -help")
    matches = get_close_matches(word.lower(), _FLAG_BY_SPELLING, n=1)
    hint = f"Did you mean {_FLAG_BY_SPELLING[matches[0]]}?" if matches else "See remlfit -help"
    return InputError(f"unknown option {word}. {hint}")


def _clipped(flag: str, value: float, low: float, high: float) -> float:
    """Move a value into range, with a warning. AFNI does so and goes on, and scripts rely on it."""
    clipped = min(max(value, low), high)
    if clipped != value:
        log.warning("%s %g is outside its range: using %g", flag, value, clipped)
    return clipped


def _parse_number(flag: str, text: str, whole: bool) -> float:
    value = number(text)
    if value is None or (whole and not value.is_integer()):
        expected = "a whole number" if whole else "a number"
        raise InputError(f"{flag} takes {expected}, not {text!r}")
    if flag in ("-MAXa", "-MAXb"):
        value = _clipped(flag, value, *LIMITS)
    elif flag == "-Grid":
        value = _clipped(flag, value, LEVELS[0], float("inf"))
    return int(value) if whole else value


def _parse_value(flag: str, text: str, kind: str) -> Any:
    if kind == "size":
        with about(flag):
            return parse_size(text)
    if kind in ("int", "float"):
        return _parse_number(flag, text, whole=kind == "int")
    return text


def _store(table: dict[Any, Any], key: object, flag: str, value: Any, once: bool) -> None:
    """Set ``table[key]``. A second, different value is refused if ``once``, or else replaces it."""
    if key in table and table[key] != value:
        if once:
            raise InputError(f"{flag} is given twice: {table[key]} and {value}")
        log.warning("%s is given twice: %s replaces %s", flag, value, table[key])
    table[key] = value


class _Parser:
    """Takes words off the command line, and collects the keywords of `Options` and of `Job`."""

    def __init__(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        self.words = deque(arguments)
        self.environment = dict(environment)
        self.options: dict[str, Any] = {}
        self.outputs: dict[str, str] = {}
        self.stimulus_outputs: dict[tuple[str, str], str] = {}
        self.job: dict[str, Any] = {}

    def setting(self, name: str) -> str:
        """The value of one of AFNI's environment variables, in upper case."""
        return self.environment.get(name, "").upper()

    def read_next(self) -> None:
        """Read one flag, with its values."""
        word = self.words.popleft()
        if word.startswith("-DAFNI_") and "=" in word:
            self._read_setting(word)
            return
        flag = _known_flag(word)
        if flag is None:
            raise _unknown_word_error(word)
        if flag in _CANCELS:
            self.options.pop(_CANCELS[flag], None)
        if flag in OUTPUTS:
            _store(self.outputs, flag, flag, self._take_value(flag), once=False)
        elif flag in STIMULUS_OUTPUTS:
            stimulus = self._take_value(flag)
            name = self._take_value(f"{flag} {stimulus}")
            _store(self.stimulus_outputs, (flag, stimulus), f"{flag} {stimulus}", name, once=True)
        elif flag in _OPTION_BY_FLAG:
            self._read_option(flag, _OPTION_BY_FLAG[flag])
        else:
            self._read_job_flag(flag)

    def _take_value(self, flag: str) -> str:
        if not self.words or not self.words[0] or _known_flag(self.words[0]):
            raise InputError(f"{flag} needs a value after it")
        return self.words.popleft()

    def _next_is_plain_word(self) -> bool:
        return bool(self.words) and not self.words[0].startswith("-")

    def _read_setting(self, word: str) -> None:
        name, value = word.removeprefix("-D").split("=", 1)
        if name not in _AFNI_SETTINGS:
            log.warning("%s has no effect in remlfit", word)
        self.environment[name] = value

    def _read_option(self, flag: str, name: str) -> None:
        kind = kind_of(name)
        if kind == "switch":
            self.options[name] = True
            if name == "goforit" and self.words and self.words[0].isdecimal():
                self.words.popleft()  # 3dDeconvolve's count of tolerated faults
        elif kind == "sources":
            self._read_sources(flag, name)
        elif kind == "glts":
            self._read_glt(flag, name)
        else:
            value = _parse_value(flag, self._take_value(flag), kind)
            _store(self.options, name, flag, value, once=kind == "source")

    def _read_sources(self, flag: str, name: str) -> None:
        if name == "bold" and name in self.options:
            raise InputError("-input is given twice. List all the runs after one -input")
        sources = self.options.setdefault(name, [])
        sources.append(self._take_value(flag))
        while self._next_is_plain_word():
            sources.append(self.words.popleft())

    def _read_glt(self, flag: str, name: str) -> None:
        glts = self.options.setdefault(name, [])
        expression = self._take_value(flag)
        default_label = f"GLTsym{len(glts) + 1:02d}"
        label = self.words.popleft() if self._next_is_plain_word() else default_label
        glts.append((expression if exists(expression) else as_typed(expression), as_typed(label)))

    def _read_job_flag(self, flag: str) -> None:
        field = flag.removeprefix("-")
        placeholder, _ = JOB_FLAGS[flag]
        if placeholder:
            _store(self.job, field, flag, self._take_value(flag), once=True)
        elif flag == "-overwrite":
            self.job["existing"] = "overwrite"
        elif flag == "-quiet":
            self.job["verbosity"] = 0
        elif flag == "-verb":
            self.job["verbosity"] = 2
        elif flag not in _CANCELS:  # -POScor and -FDR only turn an option off
            self.job[field] = True


def parse_arguments(arguments: Sequence[str], environment: Mapping[str, str]) -> Job:
    """Parse the command line of ``remlfit``. No file is opened.

    Parameters
    ----------
    arguments : sequence of str
        The words after the command's name.
    environment : mapping
        The environment variables, of which AFNI's settings are read.

    Returns
    -------
    Job

    Examples
    --------
    >>> job = parse_arguments(["-input", "bold.nii", "-TOUT", "-Rbuck", "stats.nii"], {})
    >>> job.options.given(), job.outputs
    ({'bold': ('bold.nii',), 'tout': True}, {'-Rbuck': 'stats.nii'})
    """
    parser = _Parser(arguments, environment)
    while parser.words:
        parser.read_next()

    asks_for_fdr = any(word.lower() in ("-fdr", "--fdr") for word in arguments)
    if parser.setting("AFNI_AUTOMATIC_FDR").startswith("N") and not asks_for_fdr:
        parser.options["nofdr"] = True
    if parser.setting("AFNI_3dDeconvolve_GOFORIT").startswith("Y"):
        parser.options["goforit"] = True
    existing = _EXISTING_BY_DECONFLICT.get(parser.setting("AFNI_DECONFLICT"), "refuse")
    parser.job.setdefault("existing", existing)

    job = Job(
        Options(**parser.options),
        parser.outputs,
        parser.stimulus_outputs,
        compressor=parser.setting("AFNI_COMPRESSOR"),
        nifti_view=parser.setting("AFNI_NIFTI_VIEW").lower(),
        niml_as_text=parser.setting("AFNI_NIML_TEXT_DATA").startswith("Y"),
        command=shlex.join(["remlfit", *arguments]),
        **parser.job,
    )
    if job.nifti_view not in ("", "orig", "acpc", "tlrc"):
        raise InputError(f"AFNI_NIFTI_VIEW is {job.nifti_view}; it can be orig, acpc or tlrc")
    if job.engine not in (None, *ENGINES):
        raise InputError(f"-engine is {' or '.join(ENGINES)}, not {job.engine!r}")
    if job.engine and not job.work:
        raise InputError("-engine needs -work, the folder for its cache")
    return job
