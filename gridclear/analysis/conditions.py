"""Conditions such as `gap_naive > 10 and alpha <= 0.5`. They are parsed, and never run as code."""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridclear.errors import InputError, unknown
from gridclear.model.selection import is_numeric, margin
from gridclear.values import Floats
from gridclear.variables import REGIMES, VARIABLES, canonical, choose_stored

Lookup = Callable[[str], Any]  # the values of a name, or None if they are not known

_LONGEST = 2000
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_QUOTED = r"""('[^']*'|"[^"]*")"""
_SPELLINGS = {
    r"(?<![<>=!])=(?!=)": "==",
    r"&&?|\bAND\b": " and ",
    r"\|\|?|\bOR\b": " or ",
    r"\bNOT\b": "not",
    r"≤": "<=",
    r"≥": ">=",
    r"\s+": " ",
}


@dataclass(frozen=True)
class _Comparison:
    left: str | float
    compare: Callable[[Any, Any], Any]
    right: str | float

    def holds(self, lookup: Lookup, if_unknown: bool) -> Any:
        left, right = (lookup(x) if isinstance(x, str) else x for x in (self.left, self.right))
        return np.bool_(if_unknown) if left is None or right is None else self.compare(left, right)


@dataclass(frozen=True)
class _Is:
    axis: str
    label: Any

    def holds(self, lookup: Lookup, if_unknown: bool) -> Any:
        return lookup(self.axis) == self.label


@dataclass(frozen=True)
class _Not:
    inner: "Test"

    def holds(self, lookup: Lookup, if_unknown: bool) -> Any:
        return np.logical_not(self.inner.holds(lookup, not if_unknown))


@dataclass(frozen=True)
class _Joined:
    join: Callable[[Any, Any], Any]
    parts: tuple["Test", ...]

    def holds(self, lookup: Lookup, if_unknown: bool) -> Any:
        return functools.reduce(self.join, (part.holds(lookup, if_unknown) for part in self.parts))


Test = _Comparison | _Is | _Not | _Joined


class Condition:
    """Comparisons of axes, variables and numbers, joined by `and`, `or`, `not` and brackets."""

    def __init__(self, text: str, axes: Mapping[str, Floats], variables: Collection[str]) -> None:
        self._text, self._axes, self._variables = text, axes, variables
        self.names: set[str] = set()
        parts = re.split(_QUOTED, text)  # a quoted label stays as it is
        for pattern, spelling in _SPELLINGS.items():
            parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
        text = "".join(parts)
        if len(text) > _LONGEST:
            raise InputError(f"The condition is longer than {_LONGEST} characters. Shorten it.")
        try:
            with warnings.catch_warnings(action="ignore"):
                self._test = self._parse(ast.parse(text.strip(), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise self._malformed(text) from None

    def holds(self, lookup: Lookup) -> Any:
        """Where it holds or, if some values are not known, where it may."""
        return self._test.holds(lookup, True)

    def _parse(self, node: ast.expr) -> Test:
        match node:
            case ast.BoolOp(op, values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return _Joined(join, tuple(map(self._parse, values)))
            case ast.UnaryOp(ast.Not(), operand):
                return _Not(self._parse(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]) if self._has_labels(
                left
            ) or self._has_labels(right):
                axis, label = (left, right) if self._has_labels(left) else (right, left)
                test = self._label_test(ast.unparse(axis), label)
                return test if isinstance(op, ast.Eq) else _Not(test)
            case ast.Compare(left, ops, rights) if all(type(op) in _COMPARISONS for op in ops):
                pairs = itertools.pairwise(map(self._operand, [left, *rights]))
                comparisons = (
                    _Comparison(self._snapped(a, b), _COMPARISONS[type(op)], self._snapped(b, a))
                    for op, (a, b) in zip(ops, pairs, strict=True)
                )
                return _Joined(np.logical_and, tuple(comparisons))
        raise self._malformed(ast.unparse(node))

    def _has_labels(self, node: ast.expr) -> bool:
        return (
            isinstance(node, ast.Name)
            and node.id in self._axes
            and not is_numeric(self._axes[node.id])
        )

    def _label_test(self, name: str, node: ast.expr) -> Test:
        label = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        if label not in (labels := list(map(str, self._axes[name]))):
            raise unknown(name, label, labels)
        self.names.add(name)
        return _Is(name, self._axes[name][labels.index(label)])

    def _operand(self, node: ast.expr) -> str | float:
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -float(number)
            case ast.Name(word) | ast.Constant(str() as word):
                return self._word(canonical(word))
        raise self._malformed(ast.unparse(node))

    def _word(self, word: str) -> str | float:
        if word == "inf":
            return math.inf
        if word in REGIMES:
            return float(REGIMES.index(word))
        if word in VARIABLES or word in self._variables:
            choose_stored([word], self._variables)
        elif word not in self._axes:
            raise unknown("name in the condition:", word, [*self._axes, *self._variables, *REGIMES])
        elif not is_numeric(self._axes[word]):
            raise InputError(
                f"{word} has labels. Compare it with == or !=, as in {word} == 'north'."
            )
        self.names.add(word)
        return word

    def _snapped(self, value: str | float, other: str | float) -> str | float:
        """A number that is compared with an axis means the coordinate that it rounds to."""
        if isinstance(value, str) or other not in self._axes or not math.isfinite(value):
            return value
        axis = self._axes[str(other)]
        nearest = axis[np.abs(axis - value).argmin()]
        return float(nearest) if abs(nearest - value) <= margin(axis, value) else value

    def _malformed(self, part: str) -> InputError:
        return InputError(
            f"Cannot read {part.strip()!r:.80} as a condition. Write comparisons joined by and/or, "
            'such as "gap_naive > 10 and regime == rationed".'
        )
