"""A Run node's columns. pybids applies the transformations, except for Convolve."""

import fnmatch
import json
import re
import warnings
from typing import Any

import numpy as np
import pandas
from bids.modeling.transformations import TransformerManager
from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
from bids.variables.entities import RunInfo

from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.columns import RunColumns, RunInputs
from nipype_reml.bids.hrf import Response
from nipype_reml.bids.model import Node
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, listed

_CONFOUND = "regressors"  # pybids' word for where a variable came from
_DERIVED = ("", "_derivative", "_dispersion")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


class _Variables:
    """Time runs from the first volume, so that pybids' dense variables line up with the data."""

    def __init__(self, inputs: RunInputs, node: Node) -> None:
        self._inputs, self._factored = inputs, dict[str, Any]()
        self._times, count = inputs.times - inputs.times[0], len(inputs.times)
        self._info = RunInfo({}, count * inputs.tr, inputs.tr, None, count)
        text = json.dumps([node.terms, node.instructions], ensure_ascii=False)
        wanted = [
            name for name in inputs.confounds.names if name in text or re.search(r"[*?]", text)
        ]
        columns = {name: inputs.confounds.column(name) for name in wanted}
        variables = [
            self._dense(name, v, _CONFOUND) for name, v in columns.items() if v is not None
        ]
        names = [
            n for n in inputs.events.table.names if n and n.lower() not in ("onset", "duration")
        ]
        variables += [self._sparse(name) for name in names]
        self._collection = BIDSRunVariableCollection(
            [self._dense("intercept", np.ones(count), _CONFOUND), *variables], 1 / inputs.tr
        )
        self.by_name: dict[str, Any] = self._collection.variables

    def _dense(self, name: str, values: Floats, source: str) -> Any:
        return DenseRunVariable(name, values, self._info, source, 1 / self._inputs.tr)

    def _sparse(self, name: str) -> Any:
        events = self._inputs.events
        amplitudes: Any = events.texts(name)
        if all(
            re.fullmatch(r"[-+−]?[0-9.,]*[0-9](?:[eEdD][-+]?[0-9]+)?", text)
            for text in filter(None, amplitudes)
        ):
            amplitudes = events.numbers(name)
        onsets = events.onsets - self._inputs.times[0]
        table = pandas.DataFrame(
            {"onset": onsets, "duration": events.durations, "amplitude": amplitudes}
        )
        table = table.dropna().reset_index(drop=True)
        if table["amplitude"].dtype == float and (table["amplitude"] % 1 == 0).all():
            table["amplitude"] = table["amplitude"].astype(
                int
            )  # so that Factor names `0`, not `0.0`
        return SparseRunVariable(name, table, self._info, "events")

    def _as_events(self, variable: Any) -> tuple[Floats, Floats, Floats]:
        try:
            heights = np.nan_to_num(np.asarray(variable.values, float).ravel())
        except ValueError:
            raise InputError(f"{variable.name!r} holds words: apply Factor to it first") from None
        if isinstance(variable, SparseRunVariable):
            return np.asarray(variable.onset, float), np.asarray(variable.duration, float), heights
        step = 1 / variable.sampling_rate
        return step * np.arange(len(heights)), np.full(len(heights), step), heights

    def sampled(self, name: str) -> Floats:
        """The variable's value at each volume."""
        onsets, durations, heights = self._as_events(self.by_name[name])
        if isinstance(self.by_name[name], DenseRunVariable):
            return np.interp(self._times, onsets, heights)
        lags = np.subtract.outer(self._times, onsets) + 1e-6
        return (
            (lags >= 0) & (lags < np.where(durations > 0, durations, self._inputs.tr))
        ) @ heights

    def _convolve(self, names: list[str], step: dict[str, Any]) -> None:
        """With the same responses as without a model, evaluated at the volumes' own times."""
        options = {key.lower().replace("_", ""): value for key, value in step.items()}
        model, delays = str(options.pop("model", "spm")), _listed(options.pop("firdelays", None))
        model += "".join(
            f"+{word}" for word in ("derivative", "dispersion") if options.pop(word, False)
        )
        outputs = _listed(options.pop("output", None)) or names
        if (unknown := options.keys() - {"name", "input", "description"}) or len(outputs) != len(
            names
        ):
            raise InputError(f"cannot apply {listed(sorted(unknown)) or 'its Output'}")
        response = Response.named(
            f"fir({max(delays) + 1})" if model.lower() == "fir" and delays else model
        )
        for name, output in zip(names, outputs, strict=True):
            if name not in self.by_name:
                continue
            columns = response.regressors(
                *self._as_events(self.by_name[name]), self._times, self._inputs.tr
            ).T
            endings = [f"_{k}" for k in range(len(columns))] if response.is_binned else _DERIVED
            if output == name:
                del self.by_name[name]
            for index in delays or range(len(columns)):
                self.by_name[output + endings[index]] = self._dense(
                    output + endings[index], columns[index], "events"
                )

    def matching(self, patterns: list[str]) -> list[str]:
        """A level of a factor that this run lacks is there as zeros; a wildcard may match none."""
        names = []
        for pattern in patterns:
            factor = next(
                (v for f, v in self._factored.items() if pattern.startswith(f"{f}.")), None
            )
            if re.search(r"[*?]", pattern) and pattern not in self.by_name:
                names += sorted(fnmatch.filter(self.by_name, pattern))
                continue
            if pattern not in self.by_name and factor is not None:
                table = pandas.DataFrame(
                    {"onset": factor.onset, "duration": factor.duration, "amplitude": 0.0}
                )
                self.by_name[pattern] = SparseRunVariable(pattern, table, self._info, "events")
            names.append(pattern)
        return list(dict.fromkeys(names))

    def apply(self, step: dict[str, Any]) -> None:
        name = str(step.get("Name"))
        name, names = name[:1].upper() + name[1:], self.matching(_listed(step.get("Input")))
        with about(f"{name} on {self._inputs.events.path.name}"):
            if absent := [variable for variable in names if variable not in self.by_name]:
                raise InputError(f"there is no variable {listed(absent)}")
            if name == "Convolve":
                return self._convolve(names, step)
            if name == "Factor":
                self._factored |= {variable: self.by_name[variable] for variable in names}
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    instruction = step | {"Name": name, "Input": names}
                    TransformerManager(keep_history=False).transform(
                        self._collection, [instruction]
                    )
            except Exception as error:  # pybids raises whatever pandas does
                raise InputError(f"{type(error).__name__}: {error}") from None
            self.by_name = self._collection.variables


def model_columns(
    inputs: RunInputs, node: Node, analysis: Analysis, tested: set[str]
) -> RunColumns:
    """Confounds belong to their run, unless they are among the ``tested`` terms."""
    variables, found = _Variables(inputs, node), RunColumns(inputs)
    with about(f"{analysis.model}: node {node.name!r}"):
        for step in node.instructions:
            variables.apply(step)
        names = [name for name in variables.matching(node.terms) if name != "intercept"]
        if absent := [name for name in names if name not in variables.by_name]:
            inputs.notes.append(
                f"{inputs.run.name}: fitted without the absent variables {listed(absent)}"
            )
        for name in (name for name in names if name not in absent):
            if variables.by_name[name].source == _CONFOUND and name not in tested:
                found.own[name] = variables.sampled(name)
            else:
                found.shared[name] = variables.sampled(name)[:, None]
    high_pass = analysis.high_pass or node.high_pass
    found.add_drift(analysis.drift or ("cosine" if high_pass else "none"), high_pass)
    return found
