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


def _parsed(code: str, calls: Collection[str]) -> ast.Expression:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError("it cannot be read. Put a name that has signs in it in `ticks`") from None
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX):
            raise InputError(f"{excerpt(ast.unparse(node))} is not arithmetic or a comparison")
        named = node.func if isinstance(node, ast.Call) else node
        if isinstance(node, ast.Call | ast.Attribute):
            name = getattr(named, "attr", None) or getattr(named, "id", "")
            if name not in calls:
                raise InputError(f"{excerpt(ast.unparse(named))} is no variable or known function")
    return tree


def _variables_in(tree: ast.Expression) -> list[str]:
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in functions]


def _check_levels(tree: ast.Expression, names: Mapping[str, str], namespace: Namespace) -> None:
    """Record each level that a Query compares with, so that a misspelt one is refused.

    Otherwise ``==`` would silently keep nothing, and ``!=`` everything.
    """
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare) or len(node.ops) > 1:
            continue
        if not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
            continue
        for side, other in ((node.left, node.comparators[0]), (node.comparators[0], node.left)):
            if not isinstance(side, ast.Name):
                continue
            name = names[side.id]
            factor = namespace.find(name)[0]
            known = set(factor.values) - {None} if factor.holds_words else set()
            fault = f"no run has a {name} of" if known else f"{name} holds no words, such as"
            for item in getattr(other, "elts", [other]):
                if isinstance(item, ast.Constant) and isinstance(item.value, str):
                    place = f"{namespace.place}: {name}"
                    namespace.usage.name(place, item.value, item.value in known, known, fault)


def rows_passing(query: str, frame: Variable, namespace: Namespace, named: list[str]) -> Bools:
    """Evaluate a Query at the rows of ``frame``. ``named`` are the variables of its By."""
    import pandas

    # pybids lets a name stand as it is, or with underscores for its dots and spaces.
    spellings = {re.sub(r"\W+", "_", name): name for name in named}
    spellings |= {name: name for name in (*namespace.visible, *named)}
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    names: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if not (match[1] or match[2]):
            return match[0]
        identifier = f"variable_{len(names)}_"
        names[identifier] = match[1] or spellings[match[2]]
        return identifier

    with about(f"Query {excerpt(query)}"):
        code = re.sub(
            rf"{_QUOTED}|`([^`]+)`|(?<![\w.])({longest_first})(?!\w)", as_identifier, query
        )
        # pandas gives & and | the precedence of `and` and `or`.
        code = re.sub(
            rf"{_QUOTED}|(&+)|(\|+)", lambda m: " and " if m[1] else " or " if m[2] else m[0], code
        )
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
            raise InputError("it does not give true or false for each row")
        passing = pandas.Series(result).fillna(False)
        if not passing.isin([True, False]).all():
            raise InputError("it does not give true or false for each row")
    return np.asarray(passing, bool)


def formula_variables(formula: str) -> list[str]:
    """Check a Formula, and return the names of the variables in it."""
    from formulaic import Formula

    with about(f"Formula {excerpt(formula)}"):
        try:
            factors = [factor for term in Formula(formula) for factor in term.factors]
        except AttributeError:
            raise InputError("it must have nothing before its ~, and no |") from None
        except Exception as error:  # formulaic's own errors, and Python's
            raise InputError(str(error).splitlines()[0]) from None
        names = []
        for factor in factors:
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += re.findall("`([^`]+)`", factor.expr)
                names += re.findall(r"""\bQ\(['"](.+?)['"]\)""", factor.expr)
                tree = _parsed(re.sub("`[^`]+`", "np", factor.expr), _FORMULA_CALLS)
                names += [
                    n for n in _variables_in(tree) if n not in _FORMULA_MODULES | _FORMULA_CALLS
                ]
    return list(dict.fromkeys(names))


def made_from(column: str, variables: Iterable[str]) -> list[str]:
    """Which of the ``variables`` stand, as whole names, in the name of a Formula's column.

    >>> made_from("I(trans_x ** 2):face.old", ["a", "face", "face.old", "trans_x"])
    ['face.old', 'trans_x']
    """
    return [
        name for name in variables if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", column)
    ]


def formula_columns(
    formula: str, columns: Mapping[str, Values], count: int, usage: NameCheck, place: str
) -> dict[str, Floats]:
    """The design columns (``count``,) that a Formula makes of ``columns``, which have no gaps.

    Words are coded by the levels of the whole study, so that a column means the same everywhere.
    """
    import pandas
    from formulaic import model_matrix

    table = pandas.DataFrame(index=range(count))
    for name in formula_variables(formula):
        fault = "the Formula needs X to have"
        usage.name(f"{place}: Formula", name, name in columns, columns, fault)
        values: Any = columns.get(name, np.zeros(count))
        is_coded = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula)
        if values.dtype == object or is_coded:
            texts = [v if isinstance(v, str) else f"{v:.15g}" for v in values.tolist()]
            levels = in_order(usage.levels(f"{place}: {name}", texts))
            if values.dtype != object:
                texts = [pandas.to_numeric(text) for text in texts]
                levels = [pandas.to_numeric(level) for level in levels]
            values = pandas.Categorical(texts, levels)
        table[name] = values
    with about(f"Formula {excerpt(formula)}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            matrix = model_matrix(formula, table, context={}, na_action="ignore")
        except Exception as error:  # formulaic passes on whatever NumPy and pandas raise
            raise InputError(str(error).splitlines()[0]) from None
        design = {}
        for name in matrix.columns:
            design[INTERCEPT if name == "Intercept" else name] = matrix[name].to_numpy(float)
            if not np.isfinite(matrix[name].to_numpy(float)).all():
                raise InputError(f"its column {name} is not finite")
    return design
