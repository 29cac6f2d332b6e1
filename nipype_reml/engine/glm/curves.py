"""A stimulus's response over time, from the formula that 3dDeconvolve made its columns with.

The response at a time is a weighted sum of the stimulus's betas, so it is a contrast.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm import responses
from nipype_reml.errors import InputError

_KNOWN = "TENT, TENTzero, CSPLIN, CSPLINzero, POLY, SIN, SPMG1 to SPMG3, GAM and BLOCK"
_FORMULA = re.compile(r"(?P<name>\w+)\s*(?:\((?P<arguments>[^()]*)(?P<closing>\)?))?")
_BETWEEN_KNOTS = {
    "TENT": responses.tents,
    "CSPLIN": responses.cardinal_splines,
    "POLY": responses.polynomials,
    "SIN": responses.sines,
}
_STEP = 0.01  # seconds, at which a function is convolved with a duration


class ResponseBasis(NamedTuple):
    """The basis functions of a response model, which span ``start`` to ``end`` seconds.

    ``at`` takes an array of the seconds since an event, and returns functions × times.
    """

    start: float
    end: float
    at: Callable[[Floats], Floats]

    def times(self, step: float) -> Floats:
        """Times ``step`` seconds apart, from the start until the end is reached or passed."""
        count = 1 + math.ceil((self.end - self.start) / step - 5e-5)
        limits.require_within(count, limits.GLT_ROWS, "time points in a response")
        return self.start + step * np.arange(count)


class Curve(NamedTuple):
    """The response ``start + k·step`` seconds after an event is row k of ``weights`` times β."""

    start: float
    step: float
    weights: Floats

    @property
    def times(self) -> Floats:
        return self.start + self.step * np.arange(len(self.weights))


def _block_response(impulse: ResponseBasis, duration: float) -> ResponseBasis:
    """The response to a block of ``duration`` seconds, each function scaled to a peak size of 1."""
    n_steps = 1 + round(duration / _STEP)
    kernels = impulse.at(np.arange(0, impulse.end + 1e-9, _STEP))
    tables = np.array([np.convolve(kernel, np.ones(n_steps)) for kernel in kernels])
    tables /= np.abs(tables).max(axis=1, keepdims=True)
    # AFNI ends it once four values in a row are negligible, and the next is zero.
    magnitudes = np.abs(tables[0])
    length = max(np.flatnonzero(magnitudes > 1e-4)[-1] + 2, np.flatnonzero(magnitudes)[-1] - 2)
    grid = _STEP * np.arange(length)

    def at(lag: Floats) -> Floats:
        padded = np.pad(tables, [(0, 0), (0, 2)])[:, :length]
        return np.array([np.interp(lag, grid, table, left=0, right=0) for table in padded])

    return ResponseBasis(0, _STEP * length, at)


def _between_knots(name: str, first: float, last: float, count: int) -> ResponseBasis:
    """A TENT, CSPLIN, POLY or SIN basis. A name that ends in "zero" lacks both end functions."""
    functions = _BETWEEN_KNOTS[name.removesuffix("zero")]
    kept = slice(1, -1) if name.endswith("zero") else slice(None)
    return ResponseBasis(first, last, lambda lag: functions(lag, first, last, count)[kept])


def _gamma(power: float = 0, scale: float = 0, duration: float = -1) -> ResponseBasis:
    """GAM(p,q,d): the gamma variate, convolved with a block unless the duration is negative."""
    if duration < 0:
        shape = (power, scale) if power else None
        end = scale * (power + 9.9 * math.sqrt(power)) if power else 11.1
        return ResponseBasis(0, end, lambda lag: responses.gam(lag, shape)[None])
    power = power if power > 0 else 8.6
    scale = scale if scale > 0 else 0.547
    end = scale * (power + 5 * math.sqrt(power))
    impulse = ResponseBasis(0, end, lambda lag: responses.gam(lag, (power, scale))[None])
    return _block_response(impulse, duration or _STEP)


def read_formula(
    formula: str, read_number: Callable[[str], float | None], must_close: bool = True
) -> tuple[str, tuple[float, ...]]:
    """The name and the arguments of ``NAME`` or ``NAME(numbers)``. Other text gets an empty name.

    ``read_number`` gives None for an argument that is no number. Unless ``must_close``, the last
    parenthesis may be missing.

    >>> read_formula("TENT(0,12,7)", float), read_formula("TENT(0,12,7", float)
    (('TENT', (0.0, 12.0, 7.0)), ('', ()))
    """
    match = _FORMULA.fullmatch(formula.strip())
    if not match or (must_close and match["closing"] == ""):
        return "", ()
    arguments = match["arguments"].split(",") if match["arguments"] else []
    values = tuple(value for value in map(read_number, arguments) if value is not None)
    return (match["name"], values) if len(values) == len(arguments) else ("", ())


def named_basis(name: str, values: Sequence[float]) -> ResponseBasis | None:
    """The functions of AFNI's model ``name``. None if it is unknown, or cannot take ``values``."""
    if re.fullmatch("(TENT|CSPLIN)(zero)?|POLY|SIN", name) and len(values) == 3:
        first, last, count = values
        if first < last and count >= (1 if name in ("POLY", "SIN") else 2):
            return _between_knots(name, first, last, int(count))
    if re.fullmatch("SPMG[123]?", name) and len(values) < 2:
        impulse = ResponseBasis(0, 25, partial(responses.spm_gammas, count=int(name[4:] or 2)))
        return _block_response(impulse, values[0]) if values and values[0] >= 0 else impulse
    if name == "GAM" and len(values) in (0, 2, 3):
        has_duration = len(values) == 3 and values[2] >= 0  # then a bad p or q takes its default
        is_default = not values or (len(values) == 3 and values[0] == 0)
        if has_duration or is_default or min(values[:2]) > 0:
            return _gamma(*values)
    if re.fullmatch("BLOCK[45]?", name) and len(values) in (1, 2) and values[0] > 0:
        duration, peak = (*values, 0)[:2]
        block = partial(
            responses.block, duration=duration, peak=max(peak, 0), power=int(name[5:] or 4)
        )
        return ResponseBasis(0, duration + 15, lambda lag: block(lag)[None])
    return None


def _bounded_number(text: str) -> float | None:
    """The number that ``text`` spells, unless it is too large for a table of the response."""
    try:
        value = float(text)
    except ValueError:
        return None
    return value if abs(value) < limits.GLT_ROWS else None


def response_basis(formula: str) -> ResponseBasis:
    """The basis functions of one of 3dDeconvolve's formulas, as its matrix file spells it.

    >>> basis = response_basis("TENTzero(0,6,4)")
    >>> basis.at(basis.times(1)).tolist()[0]
    [0.0, 0.5, 1.0, 0.5, 0.0, 0.0, 0.0]
    """
    if basis := named_basis(*read_formula(formula, _bounded_number, must_close=False)):
        return basis
    raise InputError(
        f"its response model {formula} is not supported. The supported models are {_KNOWN}"
    )
