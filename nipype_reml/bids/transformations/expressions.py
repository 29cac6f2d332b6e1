"""The two small languages inside a model: Filter's Query, and Formula.

pandas and formulaic evaluate them as Python. A model is a file that people pass around, so only
arithmetic, comparisons and a few named functions are let through.
"""

import ast
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.bids.transformations.variables import Values, Variable, values_on
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, about, excerpt
from nipype_reml.io.labels import in_order

_SYNTAX = (
    *(ast.Expression, ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword),
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Attribute),
    *(ast.boolop, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_MATH = {"abs", "exp", "log", "log10", "log2", "log1p", "sqrt", "sin", "cos"}
_QUERY_CALLS = _MATH | {
    *("isna", "isnull", "notna", "notnull", "isin", "between", "mean", "median", "std"),
    *("min", "max", "quantile", "str", "contains", "startswith", "endswith"),
}
_FORMULA_CALLS = _MATH | {
    *("C", "I", "Q", "center", "scale", "standardize", "poly", "bs"),
    *("treatment", "sum", "helmert", "diff", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
}
_FORMULA_MODULES = {"np", "contr"}
_QUOTED = r"""'[^']*'|"[^"]*\""""


def _require_allowed(function: ast.expr, calls: Collection[str]) -> None:
    if isinstance(function, ast.Attribute) and function.attr in calls:
        return
    if isinstance(function, ast.Name) and function.id in calls:
        return
    name = excerpt(ast.unparse(function))
    raise InputError(f"{name} is neither a variable nor a supported function")


def _parsed(code: str, calls: Collection[str]) -> ast.Expression:
    """Parse an expression, and refuse all but arithmetic, comparisons and the ``calls``."""
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError(
            "it cannot be parsed. Put `backticks` around a name that contains spaces or symbols"
        ) from None
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX):
            raise InputError(
                f"{excerpt(ast.unparse(node))} is not allowed, because it is neither arithmetic "
                "nor a comparison"
            )
        if isinstance(node, ast.Call):
            _require_allowed(node.func, calls)
        elif isinstance(node, ast.Attribute):
            _require_allowed(node, calls)
    return tree


def _variables_in(tree: ast.Expression) -> list[str]:
    """The names in an expression, other than those of the functions that it calls."""
    functions = []
    names = []
    for node in ast.walk(tree):  # a call comes before its function's name
        if isinstance(node, ast.Call):
            functions.append(node.func)
        elif isinstance(node, ast.Name) and node not in functions:
            names.append(node.id)
    return names


def _record_levels(name: str, compared: ast.expr, namespace: Namespace) -> None:
    """Record that the variable ``name`` must have each quoted level in ``compared``."""
    factor, _ = namespace.find(name)
    levels = set()
    if factor.holds_text:
        levels = set(factor.values) - {None}
    if levels:
        fault = f"no run has an event or row whose {name} is"
    else:
        fault = f"{name} does not contain text, so it cannot be compared with"
    items = compared.elts if isinstance(compared, ast.List | ast.Tuple) else [compared]
    place = f"{namespace.place}: {name}"
    for item in items:
        if isinstance(item, ast.Constant) and isinstance(item.value, str):
            namespace.usage.name(place, item.value, item.value in levels, levels, fault)


def _check_levels(tree: ast.Expression, names: Mapping[str, str], namespace: Namespace) -> None:
    """Record each level that a Query compares with, so that a misspelt one is refused.

    Otherwise ``==`` would silently keep nothing, and ``!=`` everything.
    """
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare) or len(node.ops) > 1:
            continue
        if not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
            continue
        left, right = node.left, node.comparators[0]
        if isinstance(left, ast.Name):
            _record_levels(names[left.id], right, namespace)
        if isinstance(right, ast.Name):
            _record_levels(names[right.id], left, namespace)


def _with_identifiers(
    query: str, namespace: Namespace, named: list[str]
) -> tuple[str, dict[str, str]]:
    """The Query with a Python identifier in place of each variable, and the name behind each."""
    # pybids lets a name stand as it is, or with underscores for its dots and spaces.
    spellings = {re.sub(r"\W+", "_", name): name for name in named}
    for name in (*namespace.visible, *named):
        spellings[name] = name
    longest_first = sorted(spellings, key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    names: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        in_backticks, bare = match.groups()
        if not (in_backticks or bare):
            return match[0]
        identifier = f"variable_{len(names)}_"
        names[identifier] = in_backticks or spellings[bare]
        return identifier

    code = re.sub(rf"{_QUOTED}|`([^`]+)`|(?<![\w.])({any_name})(?!\w)", as_identifier, query)
    return code, names


def _with_and_or(code: str) -> str:
    """Write & and | as ``and`` and ``or``, whose precedence pandas gives them."""

    def as_keyword(match: re.Match[str]) -> str:
        if match[1]:
            return " and "
        if match[2]:
            return " or "
        return match[0]  # quoted text

    return re.sub(rf"{_QUOTED}|(&+)|(\|+)", as_keyword, code)


def rows_passing(query: str, frame: Variable, namespace: Namespace, named: list[str]) -> Bools:
    """Evaluate a Query at the rows of ``frame``. ``named`` are the variables of its By."""
    import pandas

    with about(f"Query {excerpt(query)}"):
        code, names = _with_identifiers(query, namespace, named)
        code = _with_and_or(code)
        tree = _parsed(code, _QUERY_CALLS)
        names = {name: name for name in _variables_in(tree)} | names
        variables = {identifier: namespace.get(name) for identifier, name in names.items()}
        _check_levels(tree, names, namespace)
        table = pandas.DataFrame({key: values_on(frame, v) for key, v in variables.items()})
        try:
            result = table.eval(code.strip(), engine="python", local_dict={}, global_dict={})
        except Exception as error:  # pandas raises any kind
            raise InputError(f"{type(error).__name__}: {error}") from None
        if np.shape(result) != (len(frame),):
            raise InputError("it must give true or false for each row")
        passing = pandas.Series(result).fillna(False)
        if not passing.isin([True, False]).all():
            raise InputError("it must give true or false for each row")
    return np.asarray(passing, bool)


def _variables_in_code(code: str) -> list[str]:
    """Check a part of a Formula that is Python, such as ``I(x ** 2)``, and list its variables."""
    names = re.findall("`([^`]+)`", code)
    names += re.findall(r"""\bQ\(['"](.+?)['"]\)""", code)
    # Python cannot parse backticks, so a name that is not a variable takes their place.
    tree = _parsed(re.sub("`[^`]+`", "np", code), _FORMULA_CALLS)
    for name in _variables_in(tree):
        if name not in _FORMULA_MODULES and name not in _FORMULA_CALLS:
            names.append(name)
    return names


def formula_variables(formula: str) -> list[str]:
    """Check a Formula, and return the names of the variables in it."""
    from formulaic import Formula

    with about(f"Formula {excerpt(formula)}"):
        factors = []
        try:
            for term in Formula(formula):
                factors += term.factors
        except AttributeError:
            raise InputError("it must have nothing before its ~, and no |") from None
        except Exception as error:  # formulaic's own errors, and Python's
            raise InputError(str(error).splitlines()[0]) from None
        names = []
        for factor in factors:
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += _variables_in_code(factor.expr)
    return list(dict.fromkeys(names))


def variables_in_column(column: str, variables: Iterable[str]) -> list[str]:
    """Which of the ``variables`` stand, as whole names, in the name of a Formula's column.

    >>> variables_in_column("I(trans_x ** 2):face.old", ["a", "face", "face.old", "trans_x"])
    ['face.old', 'trans_x']
    """
    return [
        name for name in variables if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", column)
    ]


def _categorical(values: Values, usage: NameCheck, place: str) -> Any:
    """The values as pandas' Categorical, with the levels of the whole study in order."""
    import pandas

    if values.dtype == object:
        texts = [value if isinstance(value, str) else f"{value:.15g}" for value in values]
        return pandas.Categorical(texts, in_order(usage.levels(place, texts)))
    texts = [f"{value:.15g}" for value in values.tolist()]
    levels = in_order(usage.levels(place, texts))
    numbers = [pandas.to_numeric(text) for text in texts]
    return pandas.Categorical(numbers, [pandas.to_numeric(level) for level in levels])


def formula_columns(
    formula: str, columns: Mapping[str, Values], count: int, usage: NameCheck, place: str
) -> dict[str, Floats]:
    """The design columns (``count``,) that a Formula makes of ``columns``, which have no n/a.

    Factors are coded by the levels of the whole study, so that a column means the same everywhere.
    """
    import pandas
    from formulaic import model_matrix

    table = pandas.DataFrame(index=range(count))
    for name in formula_variables(formula):
        fault = "X must list every variable of the Formula, but lacks"
        usage.name(f"{place}: Formula", name, name in columns, columns, fault)
        values: Any = columns.get(name, np.zeros(count))
        is_coded = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula)
        if values.dtype == object or is_coded:
            values = _categorical(values, usage, f"{place}: {name}")
        table[name] = values
    with about(f"Formula {excerpt(formula)}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            matrix = model_matrix(formula, table, context={}, na_action="ignore")
        except Exception as error:  # formulaic passes on whatever NumPy and pandas raise
            raise InputError(str(error).splitlines()[0]) from None
        design = {}
        for name in matrix.columns:
            column = matrix[name].to_numpy(float)
            if not np.isfinite(column).all():
                raise InputError(f"its column {name} is not finite: it has NaN or infinite values")
            design[INTERCEPT if name == "Intercept" else name] = column
    return design
