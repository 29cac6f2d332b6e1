"""The part of FEAT's ``.fsf`` file that defines a first-level design."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nipype_reml import limits
from nipype_reml.design.inputs.runs import checked_tr
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, about, counted
from nipype_reml.io.text.decoding import number, read_text
from nipype_reml.io.text.tables import read_table

_SETTING = re.compile(r"^[ \t]*set[ \t]+fmri\((\S+)\)[ \t]+(.*?)[ \t]*$", re.M)
# Settings that change the design unless they are 0, and that are not supported.
_UNSUPPORTED = {
    "evs_vox": "voxelwise EVs",
    "motionevs": "FEAT's own motion parameters",
    "confoundevs": "a file of confounds",
    "templp_yn": "the low-pass filter",
}
# FEAT's codes for the shape of an EV, and for its convolution.
_BY_VOLUME, _THREE_COLUMNS, _EMPTY = 2, 3, 10
_RESPONSES = {0: "none", 2: "gamma", 3: "dgamma"}


@dataclass(frozen=True)
class Ev:
    """An explanatory variable.

    Attributes
    ----------
    values : ndarray, shape (events, 3) or (volumes,)
        The onset, duration and amplitude of each event; or a value for each volume.
    response : {"none", "gamma", "dgamma"}
    gamma : tuple of float
        The mean and the standard deviation of the response "gamma", in seconds; or empty.
    orthogonal_to : list of int
        Other EVs, numbered from 0.
    """

    name: str
    values: Floats
    response: str
    gamma: tuple[float, ...]
    is_filtered: bool
    has_derivative: bool
    orthogonal_to: list[int]


@dataclass(frozen=True)
class FeatSetup:
    """A first-level design, as an ``.fsf`` file defines it.

    ``cutoff`` is the high-pass filter's period in seconds, or infinite for no filter. ``t_weights``
    is contrasts × columns. ``f_marks`` (F tests × contrasts) marks the t contrasts in each F test.
    """

    tr: float
    n_volumes: int
    cutoff: float
    prewhitens: bool
    evs: list[Ev]
    t_names: list[str]
    t_weights: Floats
    f_marks: Ints


class _Settings:
    """The ``set fmri(key) value`` lines of an ``.fsf`` file. A repeated key's last line holds."""

    def __init__(self, text: str) -> None:
        self._values = dict(_SETTING.findall(text))

    def text(self, key: str, default: str | None = None) -> str:
        value = self._values.get(key, default)
        if value is None:
            raise InputError(f"it does not set fmri({key})")
        return re.sub('^"(.*)"$', r"\1", value)

    def number(self, key: str, default: str | None = None) -> float:
        value = number(self.text(key, default))
        if value is None:
            raise InputError(f"fmri({key}) is {self.text(key)!r}, which is not a number")
        return value

    def count(self, key: str, default: str | None = None) -> int:
        value = self.number(key, default)
        if value % 1 or not 0 <= value <= limits.VOLUMES:
            raise InputError(
                f"fmri({key}) must be a whole number from 0 to {limits.VOLUMES:,}, not {value:g}"
            )
        return int(value)

    def is_on(self, key: str) -> bool:
        return self.number(key, "0") != 0

    def table(self, prefix: str, n_rows: int, n_columns: int) -> Floats:
        """A matrix from keys such as ``con_real2.5`` (row 2, column 5). What is not set is zero."""
        limits.require_within(n_rows * n_columns, limits.GLT_CELLS, "GLT weights")
        table = np.zeros((n_rows, n_columns))
        for row, column in np.ndindex(table.shape):
            table[row, column] = self.number(f"{prefix}{row + 1}.{column + 1}", "0")
        return table


def _read_values(path: Path, shape: int, n_volumes: int) -> Floats:
    """Read an EV's file, as events × 3 or as a value for each volume.

    Three columns are always events: Nipype declares an unconvolved condition as one entry for each
    volume, but still writes three columns.
    """
    if path.is_file() and not path.stat().st_size:  # a condition without events
        return np.zeros((0, 3))
    table = read_table(path)
    with about(path):
        values = table.numbers()
        if table.width == 3:
            if (values[:, 1] < 0).any():
                raise InputError("a duration is negative")
            return values
        if shape == _THREE_COLUMNS:
            raise InputError(
                f"it has {counted(table.width, 'column')}, but it must have 3: onset, "
                "duration and amplitude"
            )
        if values.size != n_volumes:
            raise InputError(
                f"it has {counted(values.size, 'value')}, but the run has {n_volumes} volumes"
            )
    return values.ravel()


def _ev(settings: _Settings, index: int, n_evs: int, n_volumes: int, folder: Path) -> Ev:
    shape = settings.count(f"shape{index}")
    if shape not in (_BY_VOLUME, _THREE_COLUMNS, _EMPTY):
        raise InputError(f"its shape is {shape}, but only EVs from files (2 and 3) are supported")
    convolution = settings.count(f"convolve{index}", "0")
    if convolution not in _RESPONSES:
        raise InputError(
            f"its convolution is {convolution}, but only none (0), the gamma (2) and the "
            "double gamma (3) are supported"
        )
    if convolution and settings.is_on(f"convolve_phase{index}"):
        raise InputError("convolve_phase is not supported. Shift the onsets instead")
    values: Floats = np.zeros((0, 3))
    if shape != _EMPTY:
        values = _read_values(folder / settings.text(f"custom{index}"), shape, n_volumes)
    if convolution and values.ndim == 1:
        raise InputError(
            "an EV with one value for each volume cannot be convolved. Give it in the "
            "three-column format"
        )
    gamma: tuple[float, ...] = ()
    if _RESPONSES[convolution] == "gamma":
        gamma = settings.number(f"gammadelay{index}"), settings.number(f"gammasigma{index}")
        if not 0 < gamma[1] <= gamma[0]:
            raise InputError("gammasigma must be above 0, and at most gammadelay")
    orthogonal_to = []
    if settings.is_on(f"ortho{index}.0"):
        for other in range(1, n_evs + 1):
            if other != index and settings.is_on(f"ortho{index}.{other}"):
                orthogonal_to.append(other - 1)
    return Ev(
        settings.text(f"evtitle{index}", f"EV{index}"),
        values,
        _RESPONSES[convolution],
        gamma,
        settings.is_on(f"tempfilt_yn{index}"),
        settings.is_on(f"deriv_yn{index}"),
        orthogonal_to,
    )


def _setup(settings: _Settings, folder: Path) -> FeatSetup:
    if settings.count("level") != 1:
        raise InputError("it is not a first-level design. Use FSL's own FEATModel, or GroupFit")
    for key, what in _UNSUPPORTED.items():
        if settings.is_on(key):
            raise InputError(f"fmri({key}) asks for {what}, which is not supported")
    n_volumes = settings.count("npts") - settings.count("ndelete", "0")
    n_evs = settings.count("evs_orig")
    if n_volumes < 2 or not n_evs:
        raise InputError(
            f"it has {counted(n_volumes, 'volume')} and {counted(n_evs, 'EV')}, but a design "
            "needs at least 2 volumes and 1 EV"
        )
    evs = []
    for index in range(1, n_evs + 1):
        with about(f"EV {index}"):
            evs.append(_ev(settings, index, n_evs, n_volumes, folder))
    n_columns = sum(1 + ev.has_derivative for ev in evs)
    if settings.count("evs_real") != n_columns:
        raise InputError(
            f"its EVs and their derivatives make {n_columns} columns, but fmri(evs_real) gives "
            "another number"
        )
    n_contrasts = settings.count("ncon_real")
    cutoff = settings.number("paradigm_hp") if settings.is_on("temphp_yn") else 0
    return FeatSetup(
        checked_tr(settings.number("tr"), "fmri(tr)"),
        n_volumes,
        cutoff if cutoff > 0 else np.inf,
        settings.number("prewhiten_yn", "1") != 0,
        evs,
        [settings.text(f"conname_real.{index + 1}", "") for index in range(n_contrasts)],
        settings.table("con_real", n_contrasts, n_columns),
        settings.table("ftest_real", settings.count("nftests_real", "0"), n_contrasts).astype(int),
    )


def read_setup(path: Path) -> FeatSetup:
    """Read the file and those of its EVs, whose names may be relative to its folder."""
    text = read_text(path)
    with about(path):
        return _setup(_Settings(text), path.resolve().parent)
