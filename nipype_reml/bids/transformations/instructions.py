"""The instructions of ``pybids-transforms-v1``: reading one, and applying it.

They are implemented here, and tested against pybids, because pybids' versions lose the order of
rows at an ``n/a`` and round events to a sampling rate. docs/models.md lists the differences.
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
from nipype_reml.errors import InputError, about, counted, suggestion

_DENSE_RATE = 10.0  # Hz: what pybids samples at, and so what Lag counts in after Dense


def normalised_key(key: str) -> str:
    """A key without case and underscores, since drafts write ``ConditionList`` in several ways."""
    return key.lower().replace("_", "")


# Transformations of one input at a time. The _NUMERIC ones cannot take text.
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
_NAMES = {normalised_key(name): name for name in (*_FUNCTIONS, "Delete", "Group", "Select")}
_NAMES["convolvehrf"] = "Convolve"  # in the drafts
_USES_GROUPBY = ("Demean", "Lag", "Orthogonalize", "Scale", "Threshold")
_COMMON_PARAMETERS: dict[str, Any] = {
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

    ``parameters`` are keywords for its function that hold for all inputs. Those in ``per_input``
    have a list, with a value for each input.
    """

    name: str
    input: list[str]
    parameters: dict[str, Any]
    per_input: dict[str, list[Any]]
    output: list[str] | None = None
    output_prefix: str = ""
    output_suffix: str = ""
    dense: bool = False
    groupby: list[str] | None = None

    @property
    def has_one_output(self) -> bool:
        """Whether it makes one variable, or one group, of all its inputs."""
        return self.name in _COMBINING or self.name == "Group"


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


def _camel_case(parameter: str) -> str:
    return "".join(word.capitalize() for word in parameter.split("_"))


def _keywords(name: str) -> dict[str, inspect.Parameter]:
    """A transformation's own parameters, which are the keyword-only ones of its function."""
    if name not in _FUNCTIONS:
        return {}
    parameters = inspect.signature(_FUNCTIONS[name]).parameters
    return {key: value for key, value in parameters.items() if value.kind is value.KEYWORD_ONLY}


def _checked(name: str, fields: Mapping[str, Any]) -> Instruction:
    """The instruction that ``fields`` describe, with its parameters' names and types checked."""
    keywords = _keywords(name)
    kinds = dict(_COMMON_PARAMETERS)
    required = ["input"]
    for key, parameter in keywords.items():
        kinds[key] = parameter.annotation
        if parameter.default is parameter.empty:
            required.append(key)
    key_of = {normalised_key(key): key for key in kinds}
    values: dict[str, Any] = {}
    per_input: dict[str, list[Any]] = {}
    for given, value in fields.items():
        if normalised_key(given) not in key_of:
            advice = suggestion(given, map(_camel_case, kinds))
            raise InputError(f"it has no parameter {given!r}{advice}")
        key = key_of[normalised_key(given)]
        if key in values or key in per_input:
            raise InputError(f"{_camel_case(key)} is given twice")
        if value is None:
            continue
        may_vary_by_input = key in keywords and name != "Convolve"
        if _has_type(value, kinds[key]):
            values[key] = value
        elif _has_type([value], kinds[key]):
            values[key] = [value]
        elif may_vary_by_input and _has_type(value, list[kinds[key]]):  # type: ignore[valid-type]
            per_input[key] = value
        else:
            raise InputError(f"{given} cannot be {value!r}")
    for key in required:
        if not (values.get(key) or key in per_input):
            raise InputError(f"it needs the parameter {_camel_case(key)}")
    parameters = {key: values.pop(key) for key in keywords if key in values}
    return Instruction(name, parameters=parameters, per_input=per_input, **values)


def _check_output(instruction: Instruction) -> None:
    is_renamed = instruction.output or instruction.output_prefix or instruction.output_suffix
    if instruction.has_one_output and len(instruction.output or ()) != 1:
        raise InputError("it needs exactly one name in Output")
    if instruction.name in ("Copy", "Rename") and not is_renamed:
        raise InputError("it needs an Output")
    if instruction.name in ("Delete", "Select") and is_renamed:
        raise InputError("it makes no new variable, so it cannot have an Output")


def read_instruction(fields: Any) -> Instruction:
    """Check all that can be known of an instruction without its variables."""
    if not isinstance(fields, dict):
        raise InputError(f"an instruction must be a JSON object with a Name, not {fields!r}")
    names = []
    parameters = {}
    for key, value in fields.items():
        if normalised_key(key) == "name":
            names.append(str(value))
        elif normalised_key(key) != "description":
            parameters[key] = value
    given = names[0] if names else ""
    if normalised_key(given) not in _NAMES:
        advice = suggestion(given, _NAMES.values())
        raise InputError(f"there is no transformation {given!r}{advice}")
    name = _NAMES[normalised_key(given)]
    with about(name):
        instruction = _checked(name, parameters)
        _check_output(instruction)
        if name == "Convolve":
            response_for(**instruction.parameters)
        if instruction.groupby and name not in _USES_GROUPBY:
            # The other transformations work row by row, so groups would change nothing.
            instruction = replace(instruction, groupby=None)
    return instruction


def _input_names(instruction: Instruction, namespace: Namespace) -> list[str]:
    """The names of an instruction's inputs, with patterns expanded.

    If the inputs are paired with a list of outputs or parameters, a pattern stands for its matches
    in the whole study, so that the pairs are the same in every run.
    """
    is_paired = instruction.per_input or "weights" in instruction.parameters
    if instruction.output and not instruction.has_one_output:
        is_paired = True
    names = []
    for pattern in instruction.input:
        matches = namespace.expand([pattern])
        if is_paired and is_pattern(pattern) and matches != [pattern]:
            matches = sorted(namespace.usage.levels(f"{namespace.place}: {pattern}", matches))
        names += matches
    if instruction.name in _COMBINING:
        return names  # a variable may be added to itself, or squared
    return list(dict.fromkeys(names))


def _output_names(instruction: Instruction, defaults: Sequence[str]) -> list[str]:
    names = instruction.output or defaults
    for key, values in {"output": names, **instruction.per_input}.items():
        if len(values) != len(defaults):
            raise InputError(
                f"{_camel_case(key)} must have one value for each input, but it has {len(values)} "
                f"for {counted(len(defaults), 'input')}"
            )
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
    function = (_NUMERIC | _GENERAL)[instruction.name]
    change = partial(function, namespace, **parameters)
    if not instruction.groupby:
        return change(variable)
    variable, cells = reshape.cells_of(namespace, variable, instruction.groupby)
    return compute.by_group(variable, list(cells.values()), change)


def _apply_to_each(instruction: Instruction, namespace: Namespace, names: list[str]) -> None:
    defaults = names
    if instruction.name == "Assign":
        defaults = instruction.per_input.get("target") or [instruction.parameters["target"]] * len(
            names
        )
    outputs = _output_names(instruction, [namespace.canonical(name) for name in defaults])
    # All are read first, since an output may take the name of a later input.
    variables = [_operand(instruction, namespace, name) for name in names]
    place = namespace.place
    results: dict[str, Variable | None] = {}
    for index, (name, output) in enumerate(zip(names, outputs, strict=True)):
        namespace.place = f"{place} of {name!r}"
        input_parameters = {key: values[index] for key, values in instruction.per_input.items()}
        result = _apply_to_one(
            instruction, namespace, variables[index], instruction.parameters | input_parameters
        )
        if isinstance(result, dict):  # Factor and Split make a variable for each level
            stem = output.removesuffix(instruction.output_suffix)
            for ending, part in result.items():
                results[stem + ending + instruction.output_suffix] = part
        elif variables[index] is ABSENT and not len(result):
            results[output] = ABSENT
        else:
            results[output] = result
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
            namespace.get(name)  # so that a misspelt name is refused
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
