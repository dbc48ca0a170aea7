"""The one language of conditions, sort keys, weights and described or plotted values.

Text such as `gap_naive > 10` or `revenue_opt / p1` becomes a tree, and is never run as code. A tree
can be evaluated on the values of cells, or on bounds of those values. That lets a query skip chunks
without reading them.
"""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, unknown_name_error
from gridclear.grids.selection import match_tolerance
from gridclear.kernels.results import REGIMES
from gridclear.model.variables import VARIABLES, canonical_name
from gridclear.sources.base import Derivation, Region, Source, VariableInfo, View
from gridclear.sources.computed import with_variables
from gridclear.sources.validation import is_present, is_valid

Values = NDArray[Any] | float  # A number, or the numbers or labels of some cells.
Mask = NDArray[np.bool_]
Operation = Callable[..., Any]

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
    ast.Pow: operator.pow,
}
_FUNCTIONS: dict[str, Operation] = {"abs": np.abs, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_FUNCTIONS |= {"min": np.minimum, "max": np.maximum}
_INEXACT = (np.log, np.exp, np.sqrt, operator.pow)  # Of decimals, these give no decimal.
_OPPOSITES = {operator.lt: operator.ge, operator.gt: operator.le, operator.eq: operator.ne}
_OPPOSITES |= {b: a for a, b in _OPPOSITES.items()}
_EXAMPLES = {
    "condition": '"gap_naive > 10 and regime == rationed"',
    "expression": '"revenue_opt - 0.2 * min(capacity, 1)"',
}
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
    r"\^": "**",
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
    """An operator or a function, applied to one or two terms."""

    operation: Operation
    operands: tuple["Term", ...]
    is_decimal: bool  # It uses only axes and numbers, so 0.3 − 0.1 is meant to equal 0.2.


class Indicator(NamedTuple):
    """A condition as a number: 1 where it holds, and 0 elsewhere."""

    predicate: "Predicate"


Term = str | float | Arithmetic | Indicator  # A string is the name of an axis or a variable.


def _is_close(a: Values, b: Values) -> Mask:
    """Return where two values differ only by rounding."""
    return np.abs(a - b) <= _ROUNDING * np.minimum(np.abs(a), np.abs(b))


def _evaluate(term: Term, lookup: ValueLookup) -> Values:
    """Return the values of a term. A decimal sum that cancels but for rounding is exactly 0."""
    if isinstance(term, Indicator):
        return term.predicate.holds(lookup)
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else term
    operands = [np.asarray(_evaluate(part, lookup), float) for part in term.operands]
    result = term.operation(*operands)
    if term.is_decimal and term.operation in (operator.add, operator.sub):
        left, right = operands
        cancels = _is_close(left, right if term.operation is operator.sub else -right)
        return np.where(cancels, 0.0, result)
    return result


def _bound(term: Term, lookup: IntervalLookup) -> Interval:
    """Return bounds on the values of a term, by interval arithmetic."""
    if isinstance(term, Indicator):
        may_fail, may_hold = (term.predicate.may_be(truth, lookup) for truth in (False, True))
        return Interval(np.where(may_fail, 0.0, 1.0), np.where(may_hold, 1.0, 0.0))
    if not isinstance(term, Arithmetic):
        return lookup(term) if isinstance(term, str) else Interval(term, term)
    sides = [_bound(part, lookup) for part in term.operands]
    a, b = sides[0], sides[-1]
    ends = itertools.product(*([np.asarray(end, float) for end in side[:2]] for side in sides))
    corners = list(itertools.starmap(term.operation, ends))
    low, high = functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
    is_known = np.isfinite(low) & np.isfinite(high)
    # Every operation has its extremes at the corners, except across 0.
    if term.operation is operator.truediv:
        is_known = is_known & ((b.low > 0) | (b.high < 0))
    elif term.operation is operator.pow:  # NaN to the power 0 is 1.
        is_known = is_known & (a.low > 0) & (not (a.may_be_nan or b.may_be_nan))
    elif term.operation is np.abs:
        low = np.where((a.low < 0) & (a.high > 0), 0.0, low)
    # Decimal values are moved to values that they are close to, and the bounds must allow for it.
    is_rounded = term.is_decimal or term.operation in _INEXACT
    margin = 4 * _ROUNDING * (np.abs(low) + np.abs(high)) if is_rounded else 0.0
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


class Expression:
    """Parsed text about the axes and variables of a view. `names` are those that it uses.

    It is arithmetic on names and numbers, or comparisons of that joined by `and`, `or` and `not`.
    With `is_condition` it must be the latter. Any other text raises InputError.
    """

    def __init__(self, text: str, view: View, *, is_condition: bool = False) -> None:
        self._axes, self.text = view.axes, text
        self._kind = kind = "condition" if is_condition else "expression"
        self._dtypes = {name: np.dtype(variable.dtype) for name, variable in VARIABLES.items()}
        self._dtypes |= {n: item.dtype for n, item in (view.source.variables | view.axes).items()}
        self._decimals = {*view.axes, *view.source.inputs}
        self.names: set[str] = set()
        if not isinstance(text, str):
            raise InputError(f"The {kind} is {text!r:.60}. Give text, such as {_EXAMPLES[kind]}.")
        if text in self._dtypes and not is_condition:  # A user's own name may be no identifier.
            self._term: Term = self._resolve(text)
            return
        parts = re.split(_QUOTED, text)  # The odd parts are quoted labels, which must not change.
        for pattern, spelling in _SPELLINGS.items():
            parts[::2] = [re.sub(pattern, spelling, part) for part in parts[::2]]
        text = "".join(parts)
        if len(text) > _MAX_LENGTH:
            raise InputError(f"The {kind} is longer than {_MAX_LENGTH} characters. Shorten it.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval").body
            operations = ast.BinOp | ast.UnaryOp | ast.Call
            if sum(isinstance(node, operations) for node in ast.walk(tree)) > _MAX_DEPTH:
                raise InputError(f"The {kind} has over {_MAX_DEPTH} operations. Shorten it.")
            self._term = Indicator(self._parse(tree)) if is_condition else self._parse_term(tree)
        except InputError:  # It is a ValueError too, but it has a better message.
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise self._syntax_error(text) from None

    @np.errstate(all="ignore")  # As in NumPy, 0/0 is NaN, which equals nothing.
    def values(self, lookup: ValueLookup) -> NDArray[np.float64]:
        """Return the numbers for the values that `lookup` gives."""
        return np.asarray(_evaluate(self._term, lookup), float)

    @np.errstate(all="ignore")
    def bounds(self, lookup: IntervalLookup) -> Interval:
        """Return bounds on those numbers, from the bounds that `lookup` gives."""
        return _bound(self._term, lookup)

    @np.errstate(all="ignore")
    def holds(self, lookup: ValueLookup) -> Mask:
        """Return where a condition is true of the values that `lookup` gives."""
        return np.asarray(_evaluate(self._term, lookup))

    @np.errstate(all="ignore")
    def may_hold(self, lookup: IntervalLookup) -> Mask:
        """Return False where no values within the bounds that `lookup` gives can make it true."""
        assert isinstance(self._term, Indicator)
        return self._term.predicate.may_be(True, lookup)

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
            raise self._syntax_error(ast.unparse(node))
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
        return isinstance(term, float) or (isinstance(term, str) and term in self._decimals)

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
                return self._apply(_OPERATORS[type(op)], *map(self._parse_term, (left, right)))
            case ast.Call(ast.Name(word), arguments, []):
                return self._parse_call(word, list(map(self._parse_term, arguments)))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
                return Indicator(self._parse(node))
            case ast.Constant(str() as word) if word in REGIMES:
                return float(REGIMES.index(word))
            case ast.Name(word) | ast.Constant(str() as word):
                # A user's own variable takes precedence over an alias, such as c for capacity.
                return self._resolve(word if word in self._dtypes else canonical_name(word))
        raise self._syntax_error(ast.unparse(node))

    def _parse_call(self, word: str, terms: list[Term]) -> Term:
        """Return a function of some terms. `min` and `max` take two or more, and the others one."""
        if word not in _FUNCTIONS:
            raise unknown_name_error(f"function in the {self._kind}:", word, _FUNCTIONS)
        if word in ("min", "max") and 2 <= len(terms) <= _MAX_DEPTH:
            return functools.reduce(functools.partial(self._apply, _FUNCTIONS[word]), terms)
        if word in ("min", "max") or len(terms) != 1:
            wanted = (
                "values, as in max(p1, p2)"
                if word in ("min", "max")
                else f"one value, as in {word}(p1)"
            )
            raise InputError(f"{word} is given {len(terms)}. It works cell by cell, on {wanted}.")
        return self._apply(_FUNCTIONS[word], *terms)

    def _apply(self, operation: Operation, *terms: Term) -> Arithmetic:
        is_decimal = operation not in _INEXACT and all(map(self._is_decimal, terms))
        return Arithmetic(operation, terms, is_decimal)

    def _resolve(self, word: str) -> str | float:
        """Return the numeric axis or variable that a word names, or the number that it means."""
        if word not in self._dtypes:
            if word == "inf" or word in REGIMES:
                return math.inf if word == "inf" else float(REGIMES.index(word))
            names = [*self._axes, *self._dtypes, *REGIMES]
            raise unknown_name_error(f"name in the {self._kind}:", word, dict.fromkeys(names))
        if self._has_labels(word):
            raise InputError(
                f"{word} has labels. Compare it with == or !=, as in {word} == 'north'."
            )
        self.names.add(word)
        return word

    def _snap(self, value: Term, other: Term) -> Term:
        """Replace a number that is compared with an axis by the coordinate that it rounds to."""
        if (
            not isinstance(value, float)
            or not isinstance(other, str)
            or other not in self._axes
            or not math.isfinite(value)
        ):
            return value
        axis = self._axes[str(other)]
        nearest = axis[np.abs(axis - value).argmin()]
        return float(nearest) if abs(nearest - value) <= match_tolerance(axis, value) else value

    def _syntax_error(self, part: str) -> InputError:
        what = (
            "comparisons joined by and/or" if self._kind == "condition" else "arithmetic on names"
        )
        article = "a" if self._kind == "condition" else "an"
        return InputError(
            f"Cannot read {part.strip()!r:.80} as {article} {self._kind}. Write {what}, such as "
            f"{_EXAMPLES[self._kind]}."
        )


def parse_all(view: View, texts: Iterable[str]) -> tuple[View, list[Expression]]:
    """Return a view that has every variable that some expressions use, and those expressions."""
    parsed = [Expression(text, view) for text in texts]
    return with_variables(view, [name for each in parsed for name in each.names]), parsed


def with_expressions(view: View, texts: Iterable[str]) -> View:
    """Return a view that has each of these as a variable, named by its text."""
    view = with_variables(view, texts := list(texts))
    known = {*view.source.variables, *view.axes}
    view, parsed = parse_all(view, [t for t in texts if t not in known and not t.isidentifier()])
    source = view.source
    for expression in parsed:
        inputs = tuple(name for name in source.variables if name in expression.names)
        followed = [name for name in inputs if name not in source.inputs] or [source.main_variable]
        used = expression.names.union(*map(view.dims, (*inputs, *followed)))
        dims = tuple(dim for dim in source.axes if dim in used)
        template = max(followed, key=lambda name: len(view.dims(name)))
        compute = functools.partial(_compute, expression)
        info = VariableInfo(dims, np.dtype(float), {"long_name": expression.text})
        derivation = Derivation(inputs, template, compute, bounds=expression.bounds)
        source = replace(
            source,
            variables=source.variables | {expression.text: info},
            derived=source.derived | {expression.text: derivation},
        )
    return View(source, view.chosen) if parsed else view


def _compute(
    expression: Expression, source: Source, _: Sequence[str], region: Region
) -> dict[str, Any]:
    """Return an expression's values in a region. They are NaN in invalid or masked cells."""
    lookup = functools.cache(lambda name: source.read_expanded(name, region))
    is_held = is_valid(source.region_axes(region))
    if not source.has_model_layout or "incomplete" in source.attrs:
        template = source.derived[expression.text].template
        is_held = is_present(template, lookup(template))
    values = np.where(is_held, expression.values(lookup), np.nan)
    return {expression.text: np.broadcast_to(values, tuple(map(len, region.values())))}
