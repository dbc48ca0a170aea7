"""Parsing and evaluating conditions, such as `gap_naive > 10 and alpha <= 0.5`.

The text becomes a tree of predicates, and is never run as code. Each predicate can be evaluated in
two ways. `holds` takes the values of cells, and returns where it is true. `may_be` takes only
bounds on those values, and returns where it could be true, or could be false. That lets a query
skip chunks without reading them.
"""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, unknown_name_error
from gridclear.grids.selection import match_tolerance
from gridclear.kernels.results import REGIMES
from gridclear.model.variables import VARIABLES, canonical_name, choose_stored
from gridclear.sources.base import View

Values = NDArray[Any] | float  # A number, or the numbers or labels of some cells.
Mask = NDArray[np.bool_]
Operation = Callable[[Any, Any], Any]  # A function of the `operator` module.

_ROUNDING = 1e-12  # Results of decimal arithmetic that are this close, relatively, are equal.
_MAX_LENGTH = 2000
_MAX_DEPTH = 100  # Evaluation is recursive, so the number of operations is limited.
_OPERATORS: dict[type, Operation] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_OPPOSITES = {operator.lt: operator.ge, operator.gt: operator.le, operator.eq: operator.ne}
_OPPOSITES |= {b: a for a, b in _OPPOSITES.items()}
_QUOTED = r"""('[^']*'|"[^"]*")"""
# Operators from SQL, pandas and print, each with its spelling in Python.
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


class Interval(NamedTuple):
    """Bounds on some values. If either bound is NaN, the values could be anything."""

    low: Values
    high: Values
    may_be_nan: bool = False


UNKNOWN = Interval(np.nan, np.nan)
ValueLookup = Callable[[str], Values]  # It returns the values of an axis or a variable.
IntervalLookup = Callable[[str], Interval]  # It returns bounds on those values.


class Arithmetic(NamedTuple):
    """The sum, difference, product or quotient of two terms."""

    left: "Term"
    operation: Operation
    right: "Term"
    is_decimal: bool  # It uses only axes and numbers, so 0.3 − 0.1 is meant to equal 0.2.


Term = str | float | Arithmetic  # A string is the name of an axis or a variable.


def _is_close(a: Values, b: Values) -> Mask:
    """Return where two values differ only by rounding."""
    return np.abs(a - b) <= _ROUNDING * np.minimum(np.abs(a), np.abs(b))


def _evaluate(term: Term, lookup: ValueLookup) -> Values:
    """Return the values of a term. A decimal sum that cancels but for rounding is exactly 0."""
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else term
    left, right = (np.asarray(_evaluate(part, lookup), float) for part in (term.left, term.right))
    result = term.operation(left, right)
    if term.is_decimal and term.operation in (operator.add, operator.sub):
        cancels = _is_close(left, right if term.operation is operator.sub else -right)
        return np.where(cancels, 0.0, result)
    return result


def _bound(term: Term, lookup: IntervalLookup) -> Interval:
    """Return bounds on the values of a term, by interval arithmetic."""
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else Interval(term, term)
    a, b = _bound(term.left, lookup), _bound(term.right, lookup)
    corners = [term.operation(np.asarray(x, float), y) for x in a[:2] for y in b[:2]]
    low, high = functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
    is_known = np.isfinite(low) & np.isfinite(high)
    if term.operation is operator.truediv:  # A divisor that may be zero gives no bounds.
        is_known = is_known & ((b.low > 0) | (b.high < 0))
    # Decimal values are moved to values that they are close to, and the bounds must allow for it.
    margin = 4 * _ROUNDING * (np.abs(low) + np.abs(high)) if term.is_decimal else 0.0
    if term.is_decimal and term.operation in (operator.add, operator.sub):
        size_a, size_b = (np.abs(side.low) + np.abs(side.high) for side in (a, b))
        margin = margin + 4 * _ROUNDING * np.minimum(size_a, size_b)
    low, high = (np.where(is_known, end, np.nan) for end in (low - margin, high + margin))
    return Interval(low, high, a.may_be_nan or b.may_be_nan)


class Comparison(NamedTuple):
    """A predicate that compares two numeric terms."""

    left: Term
    relation: Operation
    right: Term
    is_decimal: bool  # Sides that differ only by rounding count as equal.

    def holds(self, lookup: ValueLookup) -> Mask:
        left, right = _evaluate(self.left, lookup), _evaluate(self.right, lookup)
        if self.is_decimal:
            left = np.where(_is_close(left, right), right, left)
        return self.relation(left, right)

    def may_be(self, truth: bool, lookup: IntervalLookup) -> Mask:
        """Return where some values within the bounds could make the comparison equal `truth`."""
        a, b = _bound(self.left, lookup), _bound(self.right, lookup)
        relation = self.relation if truth else _OPPOSITES[self.relation]
        if relation is operator.eq:
            is_possible = (a.low <= b.high) & (b.low <= a.high)
        else:
            is_possible = relation(a.low, b.high) | relation(a.high, b.low)
        is_unknown = np.isnan(a.low) | np.isnan(a.high) | np.isnan(b.low) | np.isnan(b.high)
        # NaN makes != true, and every other comparison false.
        nan_suffices = (a.may_be_nan or b.may_be_nan) and truth == (self.relation is operator.ne)
        return is_possible | is_unknown | nan_suffices


class LabelEquals(NamedTuple):
    """A predicate that an axis or a variable that is not numeric has a given label."""

    name: str
    label: object

    def holds(self, lookup: ValueLookup) -> Mask:
        return np.asarray(lookup(self.name) == self.label)

    def may_be(self, truth: bool, lookup: IntervalLookup) -> Mask:
        # Labels have no order, so their bounds say something only where both are the same label.
        first, last, _ = lookup(self.name)
        return np.logical_or(first != last, (first == self.label) == truth)


class Negation(NamedTuple):
    """A predicate that holds where another does not."""

    inner: "Predicate"

    def holds(self, lookup: ValueLookup) -> Mask:
        return np.logical_not(self.inner.holds(lookup))

    def may_be(self, truth: bool, lookup: IntervalLookup) -> Mask:
        return self.inner.may_be(not truth, lookup)


class AndOr(NamedTuple):
    """Predicates joined by `and`, or else by `or`."""

    is_and: bool
    parts: tuple["Predicate", ...]

    def holds(self, lookup: ValueLookup) -> Mask:
        join = np.logical_and if self.is_and else np.logical_or
        return functools.reduce(join, (part.holds(lookup) for part in self.parts))

    def may_be(self, truth: bool, lookup: IntervalLookup) -> Mask:
        # By De Morgan's laws, `and` and `or` change places when the question is about falsehood.
        join = np.logical_and if self.is_and == truth else np.logical_or
        return functools.reduce(join, (part.may_be(truth, lookup) for part in self.parts))


Predicate = Comparison | LabelEquals | Negation | AndOr


class Condition:
    """A parsed condition on the axes and variables of a view. `names` are those that it uses.

    It is made of comparisons of arithmetic on names and numbers, joined by `and`, `or` and `not`.
    Any other text raises InputError.
    """

    def __init__(self, text: str, view: View) -> None:
        self._axes, self._variables = view.axes, view.source.variables
        self._dtypes = {name: item.dtype for name, item in (self._variables | self._axes).items()}
        self.names: set[str] = set()
        if not isinstance(text, str):
            raise InputError(f"The condition is {text!r:.60}. Give text, such as 'gap_naive > 10'.")
        parts = re.split(_QUOTED, text)  # The odd parts are quoted labels, which must not change.
        for pattern, spelling in _SPELLINGS.items():
            parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
        text = "".join(parts)
        if len(text) > _MAX_LENGTH:
            raise InputError(f"The condition is longer than {_MAX_LENGTH} characters. Shorten it.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval").body
            n_operations = sum(isinstance(node, ast.BinOp | ast.UnaryOp) for node in ast.walk(tree))
            if n_operations > _MAX_DEPTH:
                raise InputError(f"The condition has over {_MAX_DEPTH} operations. Shorten it.")
            self._predicate = self._parse(tree)
        except InputError:  # It is a ValueError too, but it has a better message.
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise _syntax_error(text) from None

    def holds(self, lookup: ValueLookup) -> Mask:
        """Return where the condition is true of the values that `lookup` gives."""
        with np.errstate(all="ignore"):  # As in NumPy, 0/0 is NaN, which equals nothing.
            return self._predicate.holds(lookup)

    def may_hold(self, lookup: IntervalLookup) -> Mask:
        """Return False where no values within the bounds that `lookup` gives can make it true."""
        with np.errstate(all="ignore"):
            return self._predicate.may_be(True, lookup)

    def _parse(self, node: ast.expr) -> Predicate:
        """Convert a node of Python's syntax tree to a predicate."""
        match node:
            case ast.BoolOp(op, values):
                return AndOr(isinstance(op, ast.And), tuple(map(self._parse, values)))
            case ast.UnaryOp(ast.Not(), operand):
                return Negation(self._parse(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                for name, label in ((left, right), (right, left)):
                    if isinstance(name, ast.Name) and self._has_labels(name.id):
                        equals = self._parse_label(name.id, label)
                        return equals if isinstance(op, ast.Eq) else Negation(equals)
        if not isinstance(node, ast.Compare) or not {*map(type, node.ops)} <= _OPERATORS.keys():
            raise _syntax_error(ast.unparse(node))
        # A chain such as a < b < c means a < b and b < c.
        pairs = itertools.pairwise(map(self._parse_term, [node.left, *node.comparators]))
        return AndOr(True, tuple(map(self._comparison, node.ops, pairs)))

    def _comparison(self, op: ast.cmpop, sides: tuple[Term, Term]) -> Comparison:
        """Build a comparison that ignores the rounding of decimal numbers and coordinates."""
        a, b = sides
        has_arithmetic = isinstance(a, Arithmetic) or isinstance(b, Arithmetic)
        is_decimal = has_arithmetic and self._is_decimal(a) and self._is_decimal(b)
        return Comparison(self._snap(a, b), _OPERATORS[type(op)], self._snap(b, a), is_decimal)

    def _is_decimal(self, term: Term) -> bool:
        """Return whether a term uses only axes and numbers, which people write as decimals."""
        if isinstance(term, Arithmetic):
            return term.is_decimal
        return isinstance(term, float) or term in self._axes

    def _has_labels(self, name: str) -> bool:
        """Return whether this is an axis or a variable whose values are not numbers."""
        return name in self._dtypes and self._dtypes[name].kind not in "fiub"

    def _parse_label(self, name: str, node: ast.expr) -> LabelEquals:
        """Return the predicate that `name` has the label in `node`. On an axis it must exist."""
        label = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        self.names.add(name)
        if name not in self._axes:
            if not isinstance(node, ast.Constant) or self._dtypes[name] != np.dtype(object):
                raise InputError(f"{name} can only be compared with text in quotes, if it is text.")
            return LabelEquals(name, node.value)
        if label not in (labels := list(map(str, self._axes[name]))):
            raise unknown_name_error(name, label, labels)
        return LabelEquals(name, self._axes[name][labels.index(label)])

    def _parse_term(self, node: ast.expr) -> Term:
        """Convert a node of Python's syntax tree to a numeric term. A regime becomes its code."""
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -float(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return self._parse_term(ast.BinOp(ast.Constant(sign), ast.Mult(), operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                a, b = self._parse_term(left), self._parse_term(right)
                is_decimal = self._is_decimal(a) and self._is_decimal(b)
                return Arithmetic(a, _OPERATORS[type(op)], b, is_decimal)
            case ast.Constant(str() as word) if word in REGIMES:
                return float(REGIMES.index(word))
            case ast.Name(word) | ast.Constant(str() as word):
                # A user's own variable takes precedence over an alias, such as c for capacity.
                return self._resolve(word if word in self._dtypes else canonical_name(word))
        raise _syntax_error(ast.unparse(node))

    def _resolve(self, word: str) -> str | float:
        """Return the numeric axis or variable that a word names, or the number that it means."""
        if word not in self._dtypes:
            if word == "inf" or word in REGIMES:
                return math.inf if word == "inf" else float(REGIMES.index(word))
            if word in VARIABLES:
                choose_stored([word], self._variables)  # This raises the error for one not stored.
            raise unknown_name_error("name in the condition:", word, [*self._dtypes, *REGIMES])
        if self._has_labels(word):
            raise InputError(
                f"{word} has labels. Compare it with == or !=, as in {word} == 'north'."
            )
        self.names.add(word)
        return word

    def _snap(self, value: Term, other: Term) -> Term:
        """Replace a number that is compared with an axis by the coordinate that it rounds to."""
        if not isinstance(value, float) or other not in self._axes or not math.isfinite(value):
            return value
        axis = self._axes[str(other)]
        nearest = axis[np.abs(axis - value).argmin()]
        return float(nearest) if abs(nearest - value) <= match_tolerance(axis, value) else value


def _syntax_error(part: str) -> InputError:
    return InputError(
        f"Cannot read {part.strip()!r:.80} as a condition. Write comparisons joined by and/or, "
        'such as "gap_naive > 10 and regime == rationed".'
    )
