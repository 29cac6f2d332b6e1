"""The lattice of (a, b) values that the scan searches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.noise.arma.parameters import CORCUT, MAX_PARAMETER, lag_one
from nipype_reml.errors import InputError

LEVELS = (3, 7)
LIMITS = (0.1, MAX_PARAMETER)
MAX_CORCUT = 0.01


@dataclass(frozen=True)
class Grid:
    """The grid of (a, b). Its fields are the options of the search.

    Points are numbered along a first, then b.

    >>> int(Grid().valid.sum())
    109
    """

    level: int = 3
    max_a: float = 0.8
    max_b: float = 0.8
    negcor: bool = False
    wnplus: bool = False
    corcut: float = CORCUT
    family: str = "arma11"  # or "ar1", with b = 0, or "ma1", with a = 0

    def __post_init__(self) -> None:
        for what, value, (low, high) in (
            ("the grid level", self.level, LEVELS),
            ("the largest a", self.max_a, LIMITS),
            ("the largest b", self.max_b, LIMITS),
        ):
            if not low <= value <= high:
                raise InputError(f"{what} must lie between {low} and {high}, not {value}")
        if not 0 < self.corcut <= MAX_CORCUT:
            raise InputError(
                f"the correlation cutoff must be above 0 and at most {MAX_CORCUT}, "
                f"not {self.corcut}"
            )
        if self.negcor and self.wnplus:
            raise InputError(
                "negcor and wnplus cannot be used together: negcor allows negative correlations, "
                "and wnplus forbids them"
            )

    @property
    def steps(self) -> Ints:
        """The number of steps along a and along b."""
        along_b = 2 ** (self.level + 1)
        return np.array([along_b if self.negcor else along_b // 2, along_b])

    @property
    def start(self) -> Floats:
        return np.array([-self.max_a if self.negcor else 0.0, -self.max_b])

    @property
    def spacing(self) -> Floats:
        return (np.array([self.max_a, self.max_b]) - self.start) / self.steps

    @cached_property
    def lattice(self) -> Ints:
        """Each point's step along a and b: points × 2."""
        along_b, along_a = np.indices((self.steps + 1)[::-1].tolist())
        return np.column_stack([along_a.ravel(), along_b.ravel()])

    @cached_property
    def points(self) -> Floats:
        """Each point's a and b: points × 2."""
        return self.lattice * self.spacing + self.start

    @property
    def origin(self) -> int:
        """The number of the point (0, 0), which is white noise."""
        return int(self.nearest(np.zeros((1, 2)))[0])

    @cached_property
    def valid(self) -> Bools:
        """Whether the search may choose each point: white noise, and points whose λ is allowed."""
        a, b = self.points.T
        lam = lag_one(a, b)
        valid = (np.abs(lam) if self.negcor else lam) >= self.corcut
        if self.wnplus:
            valid &= lam <= a
        if self.family != "arma11":
            valid &= (b if self.family == "ar1" else a) == 0
        valid[self.origin] = True
        return valid

    @property
    def strides(self) -> list[int]:
        """The stride of each level of the search: a quarter of the a axis, halved down to 1."""
        first = int(self.steps[0]) // 4
        return [first >> halvings for halvings in range(first.bit_length())]

    def on_stride(self, stride: int) -> Bools:
        """Whether each point is valid, and lies at multiples of ``stride`` along both axes."""
        return self.valid & (self.lattice % stride == 0).all(axis=1)

    def first_level(self, stride: int) -> Ints:
        """The valid points at ``stride``. White noise comes first, so that it wins a tie."""
        others = np.flatnonzero(self.on_stride(stride))
        return np.concatenate([[self.origin], others[others != self.origin]])

    def pair(self, point: int) -> tuple[float, float]:
        """A point's a and b."""
        a, b = self.points[point].tolist()
        return a, b

    def around(self, point: int, stride: int) -> Ints:
        """The valid points at ``stride`` that lie within two strides of ``point``.

        ``point`` itself is left out, as are the points that the first level has tried.
        """
        offsets = np.arange(-2, 3) * stride
        along_a, along_b = self.lattice[point][:, None] + offsets
        along_a = along_a[(along_a >= 0) & (along_a <= self.steps[0])]
        along_b = along_b[(along_b >= 0) & (along_b <= self.steps[1])]
        near = (along_b[:, None] * (self.steps[0] + 1) + along_a).ravel()
        untried = (self.lattice[near] % self.strides[0]).any(axis=1) & (near != point)
        return near[untried & self.valid[near]]

    def nearest(self, ab: Floats) -> Ints:
        """The points closest to ``ab`` (voxels × 2); a tie goes to the even step."""
        steps = np.rint((ab.astype(np.float64) - self.start) / self.spacing).astype(int)
        along_a, along_b = np.clip(steps, 0, self.steps).T
        return along_a + (self.steps[0] + 1) * along_b

    def snap(self, ab: Floats) -> Floats:
        return self.points[self.nearest(ab)]

    def covering(self, ab: Floats) -> "Grid":
        """The grid that given values snap to: both signs of a, and just wider than them."""
        largest = np.maximum(np.abs(ab).max(axis=0), [self.max_a, self.max_b]).astype(np.float64)
        max_a, max_b = np.minimum(largest * 1.00001, MAX_PARAMETER).tolist()
        return replace(self, max_a=max_a, max_b=max_b, negcor=True, wnplus=False, family="arma11")
