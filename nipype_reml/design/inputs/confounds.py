"""A run's confounds, and the volumes that they say to censor."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from nipype_reml.design.inputs.patterns import is_pattern, matches_pattern
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.files import exists
from nipype_reml.io.text.decoding import number, read_json
from nipype_reml.io.text.tables import Table, read_table

_MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_MOTION12 = _MOTION + [f"{name}_derivative1" for name in _MOTION]
_COMPONENTS = 6  # of aCompCor
STRATEGIES = {
    "none": [],
    "motion6": _MOTION,
    "motion12": _MOTION12,
    "motion24": _MOTION12 + [f"{name}_power2" for name in _MOTION12],
    "wm_csf": ["white_matter", "csf"],
    "global": ["global_signal"],
    "acompcor": [f"a_comp_cor_{index:02d}" for index in range(_COMPONENTS)],
}


class Confounds:
    """The table that fMRIPrep writes for a run. With no file, there are none.

    With no ``n_volumes``, the table may have any number of rows. The columns of the ``extra_paths``
    join its own.
    """

    def __init__(
        self,
        path: Path | None,
        n_volumes: int | None,
        notes: list[str],
        extra_paths: Sequence[Path] = (),
    ) -> None:
        self.path = path
        self._notes = notes
        self._table = read_table(path, has_header=True) if path else Table((), [], [])
        self.n_volumes = len(self._table.rows) if n_volumes is None else n_volumes
        if path and len(self._table.rows) != self.n_volumes:
            lacks_header = all(number(name) is not None for name in self._table.names)
            advice = ". Its first line must name the columns" if lacks_header else ""
            raise InputError(
                f"{path}: it has {counted(len(self._table.rows), 'row')}, "
                f"but its run has {counted(self.n_volumes, 'volume')}{advice}"
            )
        self.extra_paths = extra_paths
        self._extras: dict[str, Confounds] = {}  # by the names of their columns
        for extra_path in extra_paths:
            self._add_extra(Confounds(extra_path, self.n_volumes, notes))

    def _add_extra(self, extra: "Confounds") -> None:
        names = list(filter(None, extra.names))  # pandas gives its index no name
        taken = [name for name in names if name in self.names]
        if taken:
            raise InputError(
                f"{extra.path}: the run's other confounds also have {listed(taken)}. Rename "
                "those columns"
            )
        self._extras |= dict.fromkeys(names, extra)

    @property
    def extra_names(self) -> list[str]:
        return list(self._extras)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self._table.names, *self._extras)

    def with_gaps(self, name: str) -> Floats | None:
        """A column (volumes,) with NaN where a value is missing, or None if there is no column.

        ``*_derivative1`` and ``*_power2`` are computed if the file lacks them.
        """
        if name in self._extras:
            return self._extras[name].with_gaps(name)
        with about(self.path):
            column = self._table.find(name)
            if column is not None:
                return self._table.numbers_with_gaps(column, name)
        expansion = re.fullmatch(r"(.+)_(derivative1|power2)", name)
        if expansion is None:
            return None
        base = self.with_gaps(expansion[1])
        if base is None:
            return None
        if expansion[2] == "power2":
            return base**2
        return np.diff(base, prepend=np.nan)

    def column(self, name: str) -> Floats | None:
        """A column (volumes,) with its mean in place of missing values; None if it has no value."""
        if name in self._extras:
            return self._extras[name].column(name)
        values = self.with_gaps(name)
        if values is None or self.path is None or np.isnan(values).all():
            return None
        return filled_with_mean(values, f"{self.path.name}: {name}", self._notes)

    def _combined_components(self) -> list[str]:
        """The leading aCompCor components of the mask that joins white matter and CSF.

        fMRIPrep 1.4 to 20.2 number the components of three masks in one series, in an order that
        differs between releases. Only the sidecar tells them apart.
        """
        numbered = []
        for name in self.names:
            match = re.fullmatch(r"a_?comp_?cor_?([0-9]+)", name, re.I)
            if match:
                numbered.append((int(match[1]), name))
        names = [name for _, name in sorted(numbered)]
        if self.path is None or not names:
            return STRATEGIES["acompcor"]
        sidecar = self.path.with_suffix(".json")
        fields = read_json(sidecar) if exists(sidecar) else {}
        masks = {}
        for name in names:
            if isinstance(fields.get(name), dict):
                masks[name] = fields[name].get("Mask")
        # Later releases give the components of each single mask a prefix of their own.
        has_separate_names = any(name.startswith("w_comp_cor") for name in self.names)
        if any(masks.values()):
            names = [name for name in names if str(masks.get(name)).lower() == "combined"]
            if not names:
                raise InputError(
                    f"{sidecar}: no aCompCor component comes from the combined white matter and "
                    "CSF mask"
                )
        elif len(names) > _COMPONENTS and not has_separate_names:
            self._notes.append(
                f"{self.path.name}: no sidecar says which mask each aCompCor component comes from, "
                f"so the first {_COMPONENTS} are used. They may come from the CSF mask alone"
            )
        if len(names) < _COMPONENTS:
            count = counted(len(names), "aCompCor component")
            self._notes.append(
                f"{self.path.name} has only {count} from the combined white matter and CSF mask"
            )
        return names[:_COMPONENTS]

    def names_for(self, term: str) -> list[str]:
        """The columns that a strategy, a pattern or a name stands for. Some may be absent."""
        if term == "acompcor":
            return self._combined_components()
        if term in STRATEGIES:
            return STRATEGIES[term]
        if is_pattern(term) and term not in self.names:
            return [name for name in self.names if matches_pattern(name, term)]
        return [term]

    def steady(self) -> Bools:
        """A mask of the volumes that fMRIPrep does not mark as non-steady-state."""
        steady = np.ones(self.n_volumes, bool)
        for name in self.names:
            if re.match("non_?steady_?state", name, re.I):
                steady &= ~(np.asarray(self.with_gaps(name)) > 0)
        return steady

    def needed_displacement(self, run_name: str, option: str) -> Floats:
        """Framewise displacement, for an ``option`` that cannot do without it."""
        values = self.with_gaps("framewise_displacement")
        if values is None or np.isnan(values).all():
            source = self.path or f"{run_name} has no confounds file, so it"
            raise InputError(f"{source} has no framewise_displacement, which {option} needs")
        return values

    def displacement(self) -> Floats:
        """Framewise displacement, for the report. It is NaN where it is not known."""
        values = None
        with suppress(InputError):  # a fit that needs the column refuses it
            values = self.with_gaps("framewise_displacement")
        return np.full(self.n_volumes, np.nan) if values is None else values


def filled_with_mean(values: Floats, name: str, notes: list[str]) -> Floats:
    """Replace NaN by the mean of the other values, with a note.

    A derivative always lacks its first value, so that gap draws no note.
    """
    missing = np.isnan(values)
    n_missing = int(missing[1:].sum())
    if n_missing:
        notes.append(f"{name} has {counted(n_missing, 'missing value')}, so its mean is used there")
    mean = 0 if missing.all() else values[~missing].mean()
    return np.where(missing, mean, values)
