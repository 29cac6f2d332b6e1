"""A run's confounds, and the volumes that they say to censor."""

import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, about, counted
from nipype_reml.io.tables import Table, read_table

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_MOTION12 = _MOTION + [f"{name}_derivative1" for name in _MOTION]
STRATEGIES = {
    "none": [],
    "motion6": _MOTION,
    "motion12": _MOTION12,
    "motion24": _MOTION12 + [f"{name}_power2" for name in _MOTION12],
    "wm_csf": ["white_matter", "csf"],
    "global": ["global_signal"],
    "acompcor": [f"a_comp_cor_{index:02d}" for index in range(6)],
}
DEFAULT = ("motion6",)


class Confounds:
    """With no file, there are none."""

    def __init__(self, path: Path | None, n_volumes: int, notes: list[str]) -> None:
        self._path, self._n_volumes, self._notes = path, n_volumes, notes
        self._table = read_table(path, has_header=True) if path else Table((), [], [])
        if path and len(self._table.rows) != n_volumes:
            raise InputError(
                f"{path}: it has {counted(len(self._table.rows), 'row')}, "
                f"but its run has {counted(n_volumes, 'volume')}"
            )

    @property
    def names(self) -> tuple[str, ...]:
        return self._table.names

    def _raw(self, name: str) -> Floats | None:
        """NaN where missing. Derivatives and squares are computed if the file lacks them."""
        with about(self._path):
            if (column := self._table.find(name)) is not None:
                return self._table.numbers_with_gaps(column, name)
        expansion = re.fullmatch(r"(.+)_(derivative1|power2)", name)
        if not expansion or (base := self._raw(expansion[1])) is None:
            return None
        return base**2 if expansion[2] == "power2" else np.diff(base, prepend=np.nan)

    def column(self, name: str) -> Floats | None:
        """A missing value takes the column's mean, and so has no effect on the fit."""
        values = self._raw(name)
        if values is None or (missing := np.isnan(values)).all():
            return None
        if (count := int(missing[1:].sum())) and self._path:
            self._notes.append(
                f"{self._path.name}: {name} lacks {counted(count, 'value')}: its mean is used"
            )
        return np.where(missing, values[~missing].mean(), values)

    def chosen(self, terms: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
        """The columns for strategies, names and wildcards, and the terms that it has none for."""
        found, absent = {}, []
        for term in terms:
            for name in STRATEGIES.get(term, fnmatch.filter(self.names, term) or [term]):
                if (values := self.column(name)) is None:
                    absent.append(name)
                else:
                    found[name] = values
        return found, absent

    def steady(self) -> Bools:
        flags = [
            self._raw(name) for name in self.names if name.lower().startswith("non_steady_state")
        ]
        return ~np.any(
            [np.zeros(self._n_volumes, bool), *(np.asarray(flag) > 0 for flag in flags)], axis=0
        )

    def still(self, threshold: float | None, run: str) -> Bools:
        if threshold is None:
            return np.ones(self._n_volumes, bool)
        if (displacement := self._raw("framewise_displacement")) is None:
            source = self._path or f"{run} has no confounds file, so it"
            raise InputError(f"{source} has no framewise_displacement, which --fd-threshold needs")
        return ~(displacement > threshold)
