"""The parts of a parsed condition, which are evaluated on values or on their ranges."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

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
