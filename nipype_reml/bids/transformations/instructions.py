"""The instructions of ``pybids-transforms-v1``: reading one, and applying it.

They are implemented here, and tested against pybids, because its own lose the order of rows at
an ``n/a`` and round events to a sampling rate. docs/models.md lists the differences.
"""

import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nipype_reml.bids.transformations import compute, reshape
from nipype_reml.bids.transformations.convolution import convolve, response_for
from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.bids.transformations.variables import ABSENT, Variable, VariableKind, as_series
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.errors import InputError, about, suggestion

_DENSE_RATE = 10.0  # Hz: what pybids samples at, and so what Lag counts in after Dense


def folded(key: str) -> str:
    """A key without case and underscores, since drafts write ``ConditionList`` in several ways."""
    return key.lower().replace("_", "")


# Transformations of one input at a time. The _NUMERIC ones cannot take words.
_NUMERIC: dict[str, Callable[..., Any]] = {
    "Demean": compute.demean,
    "Lag": compute.lag,
    "Not": compute.not_,
    "Orthogonalize": compute.orthogonalize,
    "Resample": compute.resample,
    "Scale": compute.scale,
    "Threshold": compute.threshold,
    "ToDense": compute.to_dense,
}
_GENERAL: dict[str, Callable[..., Any]] = {
    "Assign": reshape.assign,
    "Copy": reshape.copy,
    "DropNA": reshape.drop_na,
    "Factor": reshape.factor,
    "Filter": reshape.filter_,
    "Rename": reshape.copy,
    "Replace": reshape.replace,
    "Split": reshape.split,
}
# Each makes one variable of all its inputs.
_COMBINING: dict[str, Callable[..., Any]] = {
    "And": compute.and_,
    "Or": compute.or_,
    "Product": compute.product,
    "Sum": compute.sum_,
}
_FUNCTIONS = {**_NUMERIC, **_GENERAL, **_COMBINING, "Convolve": response_for}
_NAMES = {folded(name): name for name in (*_FUNCTIONS, "Delete", "Group", "Select")}
_NAMES["convolvehrf"] = "Convolve"  # in the drafts
_GROUPED = ("Demean", "Lag", "Orthogonalize", "Scale", "Threshold")
_COMMON: dict[str, Any] = {
    "input": list[str],
    "output": list[str] | None,
    "output_prefix": str,
    "output_suffix": str,
    "dense": bool,
    "groupby": list[str] | None,
}


@dataclass(frozen=True)
class Instruction:
    """One transformation of a model.

    ``parameters`` are keywords for its function that hold for all inputs. The keywords in ``each``
    have a list, with a value for each input.
    """

    name: str
    input: list[str]
    parameters: dict[str, Any]
    each: dict[str, list[Any]]
    output: list[str] | None = None
    output_prefix: str = ""
    output_suffix: str = ""
    dense: bool = False
    groupby: list[str] | None = None


def _has_type(value: Any, kind: Any) -> bool:
    if isinstance(kind, types.UnionType):
        return any(_has_type(value, option) for option in typing.get_args(kind))
    if typing.get_origin(kind) is list:
        item = typing.get_args(kind)[0]
        return isinstance(value, list) and all(_has_type(entry, item) for entry in value)
    if kind is bool:
        return value in (True, False)
    if kind in (int, float):
        return type(value) in (int, float)
    return isinstance(value, typing.get_origin(kind) or kind)


def _spelled(parameter: str) -> str:
    return "".join(word.capitalize() for word in parameter.split("_"))


def _keywords(name: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(_FUNCTIONS[name]).parameters if name in _FUNCTIONS else {}
    return {key: p for key, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def _checked(name: str, fields: Mapping[str, Any]) -> Instruction:
    keywords = _keywords(name)
    kinds = _COMMON | {key: parameter.annotation for key, parameter in keywords.items()}
    key_of = {folded(key): key for key in kinds}
    values: dict[str, Any] = {}
    each: dict[str, list[Any]] = {}
    for given, value in fields.items():
        if folded(given) not in key_of:
            advice = suggestion(given, map(_spelled, kinds))
            raise InputError(f"it has no parameter {given!r}{advice}")
        key = key_of[folded(given)]
        if key in values or key in each:
            raise InputError(f"{_spelled(key)} is given twice")
        if value is None:
            continue
        if _has_type(value, kinds[key]):
            values[key] = value
        elif _has_type([value], kinds[key]):
            values[key] = [value]
        elif key in keywords and name != "Convolve" and _has_type(value, list[kinds[key]]):  # type: ignore[valid-type]
            each[key] = value
        else:
            raise InputError(f"{given} cannot be {value!r}")
    required = ["input", *(key for key, p in keywords.items() if p.default is p.empty)]
    for key in required:
        if not (values.get(key) or key in each):
            raise InputError(f"it needs {_spelled(key)}")
    parameters = {key: values.pop(key) for key in keywords if key in values}
    return Instruction(name, parameters=parameters, each=each, **values)


def read_instruction(fields: Any) -> Instruction:
    """Check all that can be known of an instruction without its variables."""
    if not isinstance(fields, dict):
        raise InputError(f"an instruction is an object with a Name, not {fields!r}")
    given = next((str(value) for key, value in fields.items() if folded(key) == "name"), "")
    if folded(given) not in _NAMES:
        advice = suggestion(given, _NAMES.values())
        raise InputError(f"there is no transformation {given!r}{advice}")
    name = _NAMES[folded(given)]
    with about(name):
        rest = {k: v for k, v in fields.items() if folded(k) not in ("name", "description")}
        instruction = _checked(name, rest)
        is_renamed = instruction.output or instruction.output_prefix or instruction.output_suffix
        if name in (*_COMBINING, "Group") and len(instruction.output or ()) != 1:
            raise InputError("it needs one Output")
        if name in ("Copy", "Rename") and not is_renamed:
            raise InputError("it needs an Output")
        if name in ("Delete", "Select") and is_renamed:
            raise InputError("it has no Output")
        if name == "Convolve":
            response_for(**instruction.parameters)
        if instruction.groupby and name not in _GROUPED:
            # Row by row, groups would change nothing.
            instruction = replace(instruction, groupby=None)
    return instruction


def _input_names(instruction: Instruction, namespace: Namespace) -> list[str]:
    """The names of an instruction's inputs, with patterns expanded.

    If the inputs are paired with a list of outputs or parameters, a pattern stands for its matches
    in the whole study, so that the pairs are the same in every run.
    """
    is_paired = instruction.each or "weights" in instruction.parameters
    if instruction.output and instruction.name not in (*_COMBINING, "Group"):
        is_paired = True
    names = []
    for pattern in instruction.input:
        matches = namespace.expand([pattern])
        if is_paired and is_pattern(pattern) and matches != [pattern]:
            matches = sorted(namespace.usage.levels(f"{namespace.place}: {pattern}", matches))
        names += matches
    return names if instruction.name in _COMBINING else list(dict.fromkeys(names))


def _output_names(instruction: Instruction, defaults: Sequence[str]) -> list[str]:
    names = instruction.output or defaults
    for key, values in {"output": names, **instruction.each}.items():
        if len(values) != len(defaults):
            raise InputError(f"it has {len(defaults)} inputs, and {len(values)} in {_spelled(key)}")
    return [instruction.output_prefix + name + instruction.output_suffix for name in names]


def _operand(instruction: Instruction, namespace: Namespace, name: str) -> Variable:
    variable = namespace.get(name)
    if instruction.name not in _GENERAL:
        variable = variable.as_numbers(name)
    if instruction.dense and namespace.clocks and variable.kind is VariableKind.EVENTS:
        return replace(as_series(variable, namespace.clocks), rate=_DENSE_RATE)
    return variable


def _apply_to_one(
    instruction: Instruction, namespace: Namespace, variable: Variable, parameters: dict[str, Any]
) -> Any:
    change = partial((_NUMERIC | _GENERAL)[instruction.name], namespace, **parameters)
    if not instruction.groupby:
        return change(variable)
    variable, cells = reshape.cells_of(namespace, variable, instruction.groupby)
    return compute.by_group(variable, list(cells.values()), change)


def _apply_to_each(instruction: Instruction, namespace: Namespace, names: list[str]) -> None:
    defaults = names
    if instruction.name == "Assign":
        defaults = instruction.each.get("target") or [instruction.parameters["target"]] * len(names)
    outputs = _output_names(instruction, [namespace.canonical(name) for name in defaults])
    # All are read first, since an output may take the name of a later input.
    variables = [_operand(instruction, namespace, name) for name in names]
    place = namespace.place
    results: dict[str, Variable | None] = {}
    for index, (name, output) in enumerate(zip(names, outputs, strict=True)):
        namespace.place = f"{place} of {name!r}"
        input_parameters = {key: values[index] for key, values in instruction.each.items()}
        result = _apply_to_one(
            instruction, namespace, variables[index], instruction.parameters | input_parameters
        )
        if isinstance(result, dict):
            stem = output.removesuffix(instruction.output_suffix)
            results |= {stem + end + instruction.output_suffix: v for end, v in result.items()}
        else:
            results[output] = ABSENT if variables[index] is ABSENT and not len(result) else result
    for name in map(namespace.canonical, names):
        if instruction.name == "Rename":
            del namespace[name]
        elif instruction.name == "Factor":
            namespace.hide(name)
    for name, result in results.items():
        if result is None:
            del namespace[name]
        else:
            namespace[name] = result


def _apply(instruction: Instruction, namespace: Namespace) -> None:
    names = _input_names(instruction, namespace)
    if instruction.name in ("Delete", "Group", "Select"):
        for name in names:
            namespace.get(name)
        names = [namespace.canonical(name) for name in names]
    if instruction.name == "Group":
        namespace.groups[_output_names(instruction, [""])[0]] = names
    elif instruction.name == "Delete":
        for name in names:
            del namespace[name]
    elif instruction.name == "Select":
        kept = {name: namespace.find(name)[0] for name in names}
        for name in namespace.visible:
            del namespace[name]
        for name, variable in kept.items():
            namespace[name] = variable
    elif instruction.name == "Convolve":
        response = response_for(**instruction.parameters)
        outputs = _output_names(instruction, [namespace.canonical(name) for name in names])
        for name, output in zip(names, outputs, strict=True):
            columns = convolve(namespace, name, output, response)
            if not response.is_binned:
                namespace.derivatives += columns[1:]
    elif instruction.name in _COMBINING:
        variables = [_operand(instruction, namespace, name) for name in names] or [ABSENT]
        combined = _COMBINING[instruction.name](namespace, variables, **instruction.parameters)
        namespace[_output_names(instruction, [""])[0]] = combined
    else:
        _apply_to_each(instruction, namespace, names)


def transform(instructions: Sequence[Instruction], namespace: Namespace, place: str) -> None:
    """Apply the instructions of the node at ``place``, in order."""
    for number, instruction in enumerate(instructions, 1):
        namespace.place = f"{place}: instruction {number} ({instruction.name})"
        with about(namespace.place):
            _apply(instruction, namespace)
