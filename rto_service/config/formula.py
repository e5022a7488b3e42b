"""Arithmetic over measurements and variables, checked when the config is read."""

import ast
import math
import operator
import unicodedata
import warnings
from collections.abc import Collection, Mapping

from simpleeval import InvalidExpression, SimpleEval

from rto_service.names import unknown
from rto_service.protocol import MAX_MAGNITUDE

MAX_LENGTH = 10_000
MAX_DEPTH = 200

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # in floats, so that 9 ** 9 ** 9 overflows at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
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
STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.BoolOp, ast.And, ast.Or)


class Formula:
    """Raises ValueError, with the cause, when it is made from bad text or has no value."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        # Python's parser folds look-alike letters, such as the micro sign and mu.
        self._spelling = {unicodedata.normalize("NFKC", name): name for name in known}
        self.names: set[str] = set()
        self._tree = ast.Name(unicodedata.normalize("NFKC", text)) if text in known else _parse(text)
        self._check(self._tree, depth=0)

    def evaluate(self, values: Mapping[str, float]) -> float:
        evaluator = SimpleEval(OPERATORS, OF_ONE | OF_MANY, lambda node: values[self._spelling[node.id]])
        try:
            result = float(evaluator.eval("", self._tree))
        except (ArithmeticError, InvalidExpression) as error:
            raise ValueError(str(error)) from None
        if not abs(result) <= MAX_MAGNITUDE:
            raise ValueError(f"the result is {result}")
        return result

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
