"""Conditions such as `gap_naive > 10 and alpha <= 0.5`. They are parsed, and never run as code."""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import REGIMES, VARIABLES, canonical_name, choose_stored
from gridclear.errors import InputError, unknown_name_error
from gridclear.model.selection import match_tolerance
from gridclear.sources.base import VariableInfo

# The parts of a parsed condition, which are evaluated on values or on their ranges.

Lookup = Callable[[str], Any]  # the values of a name, or their Span
Operation = Callable[[Any, Any], Any]

_ROUNDING = 1e-12
_OPPOSITES = {operator.lt: operator.ge, operator.gt: operator.le, operator.eq: operator.ne}
_OPPOSITES |= {b: a for a, b in _OPPOSITES.items()}


class Span(NamedTuple):
    """The ends between which values lie. NaN for either means that they could be anything."""

    low: Any
    high: Any
    has_holes: bool = False  # some values may be NaN


UNKNOWN = Span(np.nan, np.nan)


@dataclass(frozen=True)
class Arithmetic:
    left: "Term"
    operation: Operation
    right: "Term"
    is_decimal: bool  # of axes and numbers alone, so 0.3 − 0.1 is meant to be 0.2


Term = str | float | Arithmetic


def _is_close(a: Any, b: Any) -> Any:
    return np.abs(a - b) <= _ROUNDING * np.minimum(np.abs(a), np.abs(b))


def _value(term: Term, lookup: Lookup) -> Any:
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else term
    left, right = (np.asarray(_value(part, lookup), float) for part in (term.left, term.right))
    result = term.operation(left, right)
    if term.is_decimal and term.operation in (operator.add, operator.sub):
        cancels = _is_close(left, right if term.operation is operator.sub else -right)
        return np.where(cancels, 0.0, result)
    return result


def _span(term: Term, lookup: Lookup) -> Span:
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else Span(term, term)
    a, b = _span(term.left, lookup), _span(term.right, lookup)
    corners = [term.operation(np.asarray(x, float), y) for x in a[:2] for y in b[:2]]
    low, high = functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
    is_known = np.isfinite(low) & np.isfinite(high)
    if term.operation is operator.truediv:
        is_known = is_known & ((b.low > 0) | (b.high < 0))
    margin = 4 * _ROUNDING * term.is_decimal * (np.abs(low) + np.abs(high))
    if term.is_decimal and term.operation in (operator.add, operator.sub):
        margin = margin + 4 * _ROUNDING * np.minimum(
            *(np.abs(s.low) + np.abs(s.high) for s in (a, b))
        )
    low, high = (np.where(is_known, end, np.nan) for end in (low - margin, high + margin))
    return Span(low, high, a.has_holes or b.has_holes)


@dataclass(frozen=True)
class Comparison:
    left: Term
    compare: Operation
    right: Term
    is_decimal: bool = False

    def holds(self, lookup: Lookup) -> Any:
        left, right = _value(self.left, lookup), _value(self.right, lookup)
        if self.is_decimal:
            left = np.where(_is_close(left, right), right, left)
        return self.compare(left, right)

    def may_be(self, truth: bool, lookup: Lookup) -> Any:
        a, b = _span(self.left, lookup), _span(self.right, lookup)
        compare = self.compare if truth else _OPPOSITES[self.compare]
        if compare is operator.eq:
            is_possible = (a.low <= b.high) & (b.low <= a.high)
        else:
            is_possible = compare(a.low, b.high) | compare(a.high, b.low)
        is_unknown = np.isnan(a.low) | np.isnan(a.high) | np.isnan(b.low) | np.isnan(b.high)
        by_holes = (a.has_holes or b.has_holes) and truth == (self.compare is operator.ne)
        return is_possible | is_unknown | by_holes


@dataclass(frozen=True)
class Is:
    axis: str
    label: Any

    def holds(self, lookup: Lookup) -> Any:
        return lookup(self.axis) == self.label

    def may_be(self, truth: bool, lookup: Lookup) -> Any:
        first, last, _ = lookup(self.axis)  # labels have no order, so only a single one is known
        return (first != last) | ((first == self.label) == truth)


@dataclass(frozen=True)
class Not:
    inner: "Test"

    def holds(self, lookup: Lookup) -> Any:
        return np.logical_not(self.inner.holds(lookup))

    def may_be(self, truth: bool, lookup: Lookup) -> Any:
        return self.inner.may_be(not truth, lookup)


@dataclass(frozen=True)
class Joined:
    needs_all: bool
    parts: tuple["Test", ...]

    def holds(self, lookup: Lookup) -> Any:
        join = np.logical_and if self.needs_all else np.logical_or
        return functools.reduce(join, (part.holds(lookup) for part in self.parts))

    def may_be(self, truth: bool, lookup: Lookup) -> Any:
        join = np.logical_and if self.needs_all == truth else np.logical_or
        return functools.reduce(join, (part.may_be(truth, lookup) for part in self.parts))


Test = Comparison | Is | Not | Joined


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
        self, text: str, axes: Mapping[str, Floats], variables: Mapping[str, VariableInfo]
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
            raise unknown_name_error(name, label, labels)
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
                return self._word(word if word in self._fields else canonical_name(word))
        raise self._malformed(ast.unparse(node))

    def _word(self, word: str) -> str | float:
        if word not in self._fields:
            if word == "inf" or word in REGIMES:
                return math.inf if word == "inf" else float(REGIMES.index(word))
            if word in VARIABLES:
                choose_stored([word], self._variables)
            raise unknown_name_error("name in the condition:", word, [*self._fields, *REGIMES])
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
        return float(nearest) if abs(nearest - value) <= match_tolerance(axis, value) else value

    def _malformed(self, part: str) -> InputError:
        return InputError(
            f"Cannot read {part.strip()!r:.80} as a condition. Write comparisons joined by and/or, "
            'such as "gap_naive > 10 and regime == rationed".'
        )
