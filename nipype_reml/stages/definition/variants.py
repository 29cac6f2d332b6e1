"""One call may fit the same data up to four ways."""

from typing import NamedTuple


class Variant(NamedTuple):
    """By REML or by least squares; with the voxel-wise regressors or without."""

    ols: bool = False
    nods: bool = False

    @property
    def suffix(self) -> str:
        return "_ols" * self.ols + "_nods" * self.nods
