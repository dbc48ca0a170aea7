"""Conditions such as `gap_naive > 10 and alpha <= 0.5`. They are parsed, and never run as code."""

import ast
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gridclear.analysis.expressions import (
    Arithmetic,
    Comparison,
    Is,
    Joined,
    Lookup,
    Not,
    Term,
    Test,
)
from gridclear.core.checks import Floats
from gridclear.core.variables import REGIMES, VARIABLES, canonical, choose_stored
from gridclear.errors import InputError, unknown
from gridclear.model.selection import margin
from gridclear.sources.base import Field

_LONGEST = 2000
_DEEPEST = 100  # evaluation recurses
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_OPERATIONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_QUOTED = r"""('[^']*'|"[^"]*")"""
_SPELLINGS = {
    r"(?<![<>=!])=(?!=)": "==",
    r"&&?|\bAND\b": " and ",
    r"\|\|?|\bOR\b": " or ",
    r"\bNOT\b": "not",
    r"−": "-",
    r"[×·]": "*",
    r"÷": "/",
    r"≠": "!=",
    r"≤": "<=",
    r"≥": ">=",
    r"\s+": " ",
}


class Condition:
    """Comparisons of arithmetic on axes, variables and numbers, joined by and, or and not."""

    def __init__(
        self, text: str, axes: Mapping[str, Floats], variables: Mapping[str, Field]
    ) -> None:
        self._text, self._axes, self._variables = text, axes, variables
        self._fields: dict[str, Any] = {**variables, **axes}  # a user's own names come first
        self.names: set[str] = set()
        if not isinstance(text, str):
            raise InputError(f"The condition is {text!r:.60}. Give text, such as 'gap_naive > 10'.")
        parts = re.split(_QUOTED, text)  # a quoted label stays as it is
        for pattern, spelling in _SPELLINGS.items():
            parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
        text = "".join(parts)
        if len(text) > _LONGEST:
            raise InputError(f"The condition is longer than {_LONGEST} characters. Shorten it.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval").body
            if sum(isinstance(node, ast.BinOp | ast.UnaryOp) for node in ast.walk(tree)) > _DEEPEST:
                raise InputError(f"The condition has over {_DEEPEST} operations. Shorten it.")
            self._test = self._parse(tree)
        except InputError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise self._malformed(text) from None

    def holds(self, values_of: Lookup) -> Any:
        with np.errstate(all="ignore"):  # as in NumPy, 0/0 is NaN, which equals nothing
            return self._test.holds(values_of)

    def may_hold(self, span_of: Lookup) -> Any:
        """False where it cannot hold for any values within their spans."""
        with np.errstate(all="ignore"):
            return self._test.may_be(True, span_of)

    def _parse(self, node: ast.expr) -> Test:
        match node:
            case ast.BoolOp(op, values):
                return Joined(isinstance(op, ast.And), tuple(map(self._parse, values)))
            case ast.UnaryOp(ast.Not(), operand):
                return Not(self._parse(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]) if self._has_labels(
                left
            ) or self._has_labels(right):
                axis, label = (left, right) if self._has_labels(left) else (right, left)
                test = self._label_test(ast.unparse(axis), label)
                return test if isinstance(op, ast.Eq) else Not(test)
            case ast.Compare(left, ops, rights) if all(type(op) in _COMPARISONS for op in ops):
                pairs = itertools.pairwise(map(self._operand, [left, *rights]))
                comparisons = (
                    self._comparison(a, _COMPARISONS[type(op)], b)
                    for op, (a, b) in zip(ops, pairs, strict=True)
                )
                return Joined(True, tuple(comparisons))
        raise self._malformed(ast.unparse(node))

    def _comparison(self, a: Term, compare: Callable[[Any, Any], Any], b: Term) -> Comparison:
        has_arithmetic = isinstance(a, Arithmetic) or isinstance(b, Arithmetic)
        is_decimal = has_arithmetic and self._is_decimal(a) and self._is_decimal(b)
        return Comparison(self._snapped(a, b), compare, self._snapped(b, a), is_decimal)

    def _is_decimal(self, term: Term) -> bool:
        if isinstance(term, Arithmetic):
            return term.is_decimal
        return isinstance(term, float) or term in self._axes

    def _has_labels(self, node: ast.expr) -> bool:
        field = self._fields.get(node.id) if isinstance(node, ast.Name) else None
        return field is not None and field.dtype.kind not in "fiub"

    def _label_test(self, name: str, node: ast.expr) -> Test:
        label = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        self.names.add(name)
        if name not in self._axes:
            if not isinstance(node, ast.Constant) or self._fields[name].dtype != object:
                raise InputError(f"{name} can only be compared with text in quotes, if it is text.")
            return Is(name, node.value)
        if label not in (labels := list(map(str, self._axes[name]))):
            raise unknown(name, label, labels)
        return Is(name, self._axes[name][labels.index(label)])

    def _operand(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -float(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return self._operand(ast.BinOp(ast.Constant(sign), ast.Mult(), operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATIONS:
                a, b = self._operand(left), self._operand(right)
                is_decimal = self._is_decimal(a) and self._is_decimal(b)
                return Arithmetic(a, _OPERATIONS[type(op)], b, is_decimal)
            case ast.Constant(str() as word) if word in REGIMES:
                return float(REGIMES.index(word))
            case ast.Name(word) | ast.Constant(str() as word):
                return self._word(word if word in self._fields else canonical(word))
        raise self._malformed(ast.unparse(node))

    def _word(self, word: str) -> str | float:
        if word not in self._fields:
            if word == "inf" or word in REGIMES:
                return math.inf if word == "inf" else float(REGIMES.index(word))
            if word in VARIABLES:
                choose_stored([word], self._variables)
            raise unknown("name in the condition:", word, [*self._fields, *REGIMES])
        if self._has_labels(ast.Name(word)):
            raise InputError(
                f"{word} has labels. Compare it with == or !=, as in {word} == 'north'."
            )
        self.names.add(word)
        return word

    def _snapped(self, value: Term, other: Term) -> Term:
        """A number that is compared with an axis means the coordinate that it rounds to."""
        if not isinstance(value, float) or other not in self._axes or not math.isfinite(value):
            return value
        axis = self._axes[str(other)]
        nearest = axis[np.abs(axis - value).argmin()]
        return float(nearest) if abs(nearest - value) <= margin(axis, value) else value

    def _malformed(self, part: str) -> InputError:
        return InputError(
            f"Cannot read {part.strip()!r:.80} as a condition. Write comparisons joined by and/or, "
            'such as "gap_naive > 10 and regime == rationed".'
        )
