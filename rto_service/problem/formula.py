"""Arithmetic over named values, checked before it is ever evaluated."""

import ast
import functools
import math
import operator
import re
import threading
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from simpleeval import InvalidExpression, SimpleEval

from rto_service.names import unknown
from rto_service.problem.variables import MAX_MAGNITUDE

MAX_LENGTH = 10_000
MAX_DEPTH = 200

OPERATORS: dict[Any, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # in floats, so that 9 ** 9 ** 9 overflows at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
OF_ONE = {"abs": abs} | {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tanh")
}
OF_MANY = {"min": min, "max": max}
ELEMENTWISE: dict[Any, Any] = {  # where numpy's namesake does not serve
    ast.Pow: np.power,
    ast.Not: lambda a: 1.0 * (a == 0),
    ast.And: lambda a, b: np.where(a, b, a),
    ast.Or: lambda a, b: np.where(a, a, b),
    "min": np.minimum,
    "max": np.maximum,
}
STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.BoolOp, ast.And, ast.Or)


class _Evaluators(threading.local):
    """Making an evaluator takes far longer than using one."""

    def __init__(self) -> None:
        self.evaluator = SimpleEval(OPERATORS, OF_ONE | OF_MANY)


_PER_THREAD = _Evaluators()


class Formula:
    """Raises ValueError, with the cause, when it is made from bad text or has no value.

    It may hold only the `known` names, unless `any_name` is set.
    """

    def __init__(self, text: str, known: Collection[str], *, any_name: bool = False) -> None:
        # Python's parser folds look-alike letters, such as the micro sign and mu.
        self._spelling = {unicodedata.normalize("NFKC", name): name for name in known}
        self._tree = ast.Name(unicodedata.normalize("NFKC", text)) if text in known else _parse(text)
        if any_name:
            typed = {unicodedata.normalize("NFKC", word): word for word in re.findall(r"\w+", text)}
            self._spelling = typed | self._spelling
        self.names: set[str] = set()
        self._check(self._tree, depth=0)

    def evaluate(self, values: Mapping[str, float]) -> float:
        evaluator = _PER_THREAD.evaluator
        evaluator.names = lambda node: values[self._spelling[node.id]]
        try:
            result = float(evaluator.eval("", self._tree))
        except (ArithmeticError, InvalidExpression) as error:
            raise ValueError(str(error)) from None
        if not abs(result) <= MAX_MAGNITUDE:
            raise ValueError(f"the result is {result}")
        return result

    def evaluate_arrays(self, values: Mapping[str, Any]) -> Any:
        """Element by element, with numpy's broadcasting. NaN stands where the formula has no value."""
        with np.errstate(all="ignore"):
            result = self._elementwise(self._tree, values)
            return np.where(np.abs(result) <= MAX_MAGNITUDE, result, np.nan)

    def _elementwise(self, node: Any, values: Mapping[str, Any]) -> Any:
        parts = [self._elementwise(part, values) for part in _operands(node)]
        match node:
            case ast.Name() | ast.Constant():
                number = values[self._spelling[node.id]] if isinstance(node, ast.Name) else node.value
                return np.asarray(number, dtype=np.float64)
            case ast.Compare():
                pairs = zip(node.ops, parts, parts[1:], strict=False)
                return math.prod((OPERATORS[type(op)](left, right) for op, left, right in pairs), start=1.0)
            case ast.IfExp():
                return np.where(*parts)
        key: Any = node.func.id if hasattr(node, "func") else type(node.op)
        function: Any = ELEMENTWISE.get(key) or OPERATORS.get(key) or getattr(np, key)
        return function(*parts) if len(parts) == 1 else functools.reduce(function, parts)

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ValueError(f"the formula is nested more than {MAX_DEPTH} deep")
        children: list[ast.AST] = []
        match node:
            case ast.Name(id=name):
                if name not in self._spelling:
                    raise ValueError(unknown(name, self._spelling.values(), "measurement or variable"))
                self.names.add(self._spelling[name])
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                _check_call(name, len(node.args))
                children = list(node.args)
            case ast.Constant(value=int() | float()):
                pass
            case ast.BitXor():
                raise ValueError("write ** for a power, not ^")
            case _ if isinstance(node, STRUCTURE) or type(node) in OPERATORS:
                children = list(ast.iter_child_nodes(node))
            case _:
                raise ValueError(
                    "a formula may hold only numbers (with a decimal point), names, + - * / % **, "
                    f"comparisons, `a if test else b` and the functions {', '.join(OF_ONE | OF_MANY)}"
                )
        for child in children:
            self._check(child, depth + 1)


@functools.lru_cache(4096)
def _operands(node: ast.AST) -> list[ast.expr]:
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, ast.expr)]


def _check_call(name: str, arguments: int) -> None:
    if name not in OF_ONE | OF_MANY:
        raise ValueError(unknown(name, OF_ONE | OF_MANY, "function"))
    if name in OF_ONE and arguments != 1:
        raise ValueError(f"{name}() takes one number")
    if name in OF_MANY and arguments < 2:
        raise ValueError(f"{name}() takes two numbers or more")


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula is over the limit of {MAX_LENGTH:,} characters")
    if "#" in text:
        raise ValueError("a formula cannot hold a # comment")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(text.split()), mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"cannot read the formula: {error.msg}, at character {error.offset or 1}") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"the formula is nested more than {MAX_DEPTH} deep") from None
