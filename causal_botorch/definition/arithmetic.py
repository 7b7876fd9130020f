"""Arithmetic on named values, read from text. The text is parsed into a tree, and is never passed to `eval`."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..errors import InputError
from ..validation import listing

# These limits keep a stored text from exhausting the parser's memory or Python's stack.
MOST_CHARACTERS = 2000
MOST_DEPTH = 100
# A posterior draw can leave a function's domain, or overflow. The result must stay finite, and so must its square.
_TINY = 1e-100
_HUGE = 1e100
# So a result above this is what is left of an overflow, or of a division by zero.
LARGEST_MEANT = 1e50
CONSTANTS = {"pi": math.pi, "e": math.e}


def _positive(x: Tensor) -> Tensor:
    return x.clamp_min(_TINY)


def _within_one(x: Tensor) -> Tensor:
    return x.clamp(-1 + 1e-16, 1 - 1e-16)


def _exponent(x: Tensor) -> Tensor:
    return x.clamp(-math.log(_HUGE), math.log(_HUGE))


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    return numerator / denominator.where(denominator.abs() > _TINY, _TINY)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    # A negative number has whole powers only.
    is_whole = (exponent == exponent.round()) & ((exponent >= 0) | (base != 0))
    return base.where(is_whole, _positive(base)) ** exponent


_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "abs": torch.abs,
    "sqrt": lambda x: _positive(x).sqrt(),
    "exp": lambda x: _exponent(x).exp(),
    "log": lambda x: _positive(x).log(),
    "log2": lambda x: _positive(x).log2(),
    "log10": lambda x: _positive(x).log10(),
    "log1p": lambda x: x.clamp_min(-1 + 1e-16).log1p(),
    "sigmoid": torch.sigmoid,
    "sin": torch.sin,
    "cos": torch.cos,
    "tan": torch.tan,
    "asin": lambda x: _within_one(x).asin(),
    "acos": lambda x: _within_one(x).acos(),
    "atan": torch.atan,
    "sinh": lambda x: _exponent(x).sinh(),
    "cosh": lambda x: _exponent(x).cosh(),
    "tanh": torch.tanh,
}
# These take two operands. `min` and `max` also take more.
_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Add": torch.add,
    "Sub": torch.sub,
    "Mult": torch.mul,
    "Div": _divide,
    "Pow": _power,
    "min": torch.minimum,
    "max": torch.maximum,
}
# Python's parser would stumble over a name in backticks, and over one that is a keyword, as "yield" is.
_KEYWORDS = "|".join(word for word in keyword.kwlist if word.islower())
_QUOTED = re.compile(rf"`([^`]+)`|\b({_KEYWORDS})\b")


@dataclass(frozen=True)
class Call:
    """A function or an operator, applied to its operands."""

    function: str
    operands: tuple["Expression", ...]


# A number, a name or a call.
Expression = float | str | Call


def parse(text: str, what: str = "The formula") -> Expression:
    """Read arithmetic. A name that is no Python identifier goes in backticks, and `^` is a power, as `**` is.

    Args:
        text: Such as "40 * conversion - log(`tar (g)`)".
        what: How an error refers to the text.
    """
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{what} must be a text of arithmetic, got {text!r}.")
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{what} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    return _Parser(text, what).expression


class _Parser:
    """Turns Python's syntax tree into an `Expression`, and refuses every node that is not arithmetic."""

    def __init__(self, text: str, what: str) -> None:
        self._refusal = f"{what} {text!r}"
        self._quoted: dict[str, str] = {}
        self._prefix = "quoted"
        while self._prefix in text:
            self._prefix += "_"
        source = _QUOTED.sub(self._placeholder, text).replace("^", "**")
        self._source = " ".join(source.split())
        if "#" in self._source:
            raise InputError(f"{self._refusal} is not arithmetic: it has a '#'. Put such a name in backticks.")
        try:
            with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
                tree = ast.parse(self._source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise InputError(
                f"{self._refusal} is not arithmetic: {cause}. A name with spaces or signs goes in backticks."
            ) from None
        self.expression = self._read(tree.body, 1)

    def _placeholder(self, match: re.Match[str]) -> str:
        placeholder = f"{self._prefix}{len(self._quoted)}"
        self._quoted[placeholder] = match[1] or match[2]
        return f" {placeholder} "

    def _written(self, node: ast.AST) -> str:
        # Python normalizes identifiers, which would turn a micro sign into a Greek letter.
        return ast.get_source_segment(self._source, node) or ""

    def _read(self, node: ast.AST, depth: int) -> Expression:
        if depth > MOST_DEPTH:
            raise InputError(f"{self._refusal} is nested more than {MOST_DEPTH} levels deep.")

        def call(function: str, *operands: ast.AST) -> Call:
            return Call(function, tuple(self._read(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > _HUGE:
                    raise InputError(f"{self._refusal} has a number above {_HUGE:g}.")
                return float(value)
            case ast.Name():
                return self._quoted.get(node.id) or self._written(node)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._read(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                return Call("Sub", (0.0, self._read(node.operand, depth + 1)))
            case ast.BinOp() if type(node.op).__name__ in _OPERATIONS:
                return call(type(node.op).__name__, node.left, node.right)
            case ast.Call(func=ast.Name(id=function), keywords=[]):
                self._check_call(function, len(node.args))
                return call(function, *node.args)
        raise InputError(
            f"{self._refusal} is not arithmetic. It may have numbers, names, + - * / **, brackets and functions."
        )

    def _check_call(self, function: str, count: int) -> None:
        if function in ("min", "max"):
            if count < 2:
                raise InputError(f"{self._refusal} gives {function} fewer than two arguments.")
        elif function not in _FUNCTIONS:
            known = listing([*_FUNCTIONS, "min", "max"], len(_FUNCTIONS) + 2)
            raise InputError(f"{self._refusal} calls the unknown function {function!r}. The functions are {known}.")
        elif count != 1:
            raise InputError(f"{self._refusal} gives {function} {count} arguments, but it takes one.")


def names_in(expression: Expression) -> list[str]:
    """The distinct names in an expression, from left to right."""
    if isinstance(expression, Call):
        return list(dict.fromkeys(name for operand in expression.operands for name in names_in(operand)))
    return [expression] if isinstance(expression, str) else []


def substituted(text: str, replacements: Mapping[str, str]) -> str:
    """The same arithmetic, with each of some names replaced by a text."""
    # A name is in backticks, or is a word that neither continues a number nor calls a function.
    names = r"`[^`]*`|(?<![\w.])[^\W\d]\w*\b(?!\s*\()"
    return re.sub(names, lambda match: replacements.get(match[0].strip("`"), match[0]), text)


def evaluate(expression: Expression, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """Work an expression out, element by element. It is differentiable in the values.

    Args:
        expression: From `parse`.
        values: Tensors of one shape, by name. A name that is not among them must be one of `CONSTANTS`.
        like: A tensor with the dtype and device of the result.
    """
    if isinstance(expression, float):
        return like.new_tensor(expression)
    if isinstance(expression, str):
        return values[expression] if expression in values else like.new_tensor(CONSTANTS[expression])
    operands = [evaluate(operand, values, like) for operand in expression.operands]
    if expression.function in _FUNCTIONS:
        return _FUNCTIONS[expression.function](*operands)
    return reduce(_OPERATIONS[expression.function], operands).clamp(-_HUGE, _HUGE)
