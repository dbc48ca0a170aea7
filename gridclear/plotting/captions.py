"""Short descriptions of axes, values and demand curves, for titles, ticks and legends."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import PurePath

import numpy as np

from gridclear.grids.selection import is_numeric
from gridclear.kernels.results import Variable
from gridclear.model.variables import axis_label, is_regime, quantity_info
from gridclear.sources.base import Labels, View

_FORMULA = re.compile(r"(linear|exponential|normal|logistic|lognormal)(?::(\w+=.*))?")
_KNOT_COUNT = re.compile(r" \([\d,]+ knots.*\)$")
# A curve made from a distribution is recorded as a call to SciPy. These turn it into a formula.
_SCIPY_CALLS = {
    r"norm\(([^=]+), ([^=]+)\)": r"normal:mean=\1,sd=\2",
    r"logistic\(([^=]+), ([^=]+)\)": r"logistic:mean=\1,scale=\2",
    r"lognorm\(([^=,]+), scale=(.+)\)": r"lognormal:median=\2,sigma=\1",
}
_MAX_LENGTH = 60
_STATISTIC_TITLES = {"threshold": "threshold of the gap (percent)"}


def describe_variable(view: View, name: str) -> Variable:
    """Return the symbol, long name and units with which to label a variable of a view.

    The variable's attributes override gridclear's description, because the user may have derived
    something else under the same name. If its long name was changed, it loses the symbol.
    """
    stored, standard = view.source.variables[name], quantity_info(name)
    attrs = {key: str(value) for key, value in stored.attrs.items() if value is not None}
    is_renamed = attrs.get("long_name", standard.long_name) != standard.long_name
    if name == "regime" and not is_regime(name, stored.dtype):
        standard = Variable("", "from regime", None)
    units = attrs.get("units", standard.units)
    if is_renamed:
        return Variable("", attrs["long_name"], units)
    return Variable(standard.symbol, standard.long_name, units)


def typeset(text: str, width: int = 0) -> str:
    """Return text that Matplotlib shows literally, wrapped to `width` characters if that is given.

    Dollar signs are escaped, so that a user's text is never read as maths. Only θ̄ is set as maths,
    because the font would put the combining bar inside the letter.
    """
    if width:
        text = "\n".join(textwrap.fill(line, width) for line in text.splitlines())
    return text.replace("$", r"\$").replace("θ̄", r"$\bar{\theta}$")


def axis_title(dim: str) -> str:
    """Return the label of a plot's axis for an axis of a cube, or of its statistics."""
    return _STATISTIC_TITLES.get(dim) or axis_label(dim)


def symbol(dim: str) -> str:
    """Return the symbol of an axis, or its name if it has none."""
    return quantity_info(dim).symbol or dim


def short_labels(dim: str, labels: Labels) -> list[str]:
    """Return the labels of an axis as texts, shortened only so far that they still differ."""
    if not is_numeric(labels):
        texts = list(map(str, labels))
        texts = [text.replace("_", "-") for text in texts] if dim == "policy" else texts
        short = _short_curve_labels(texts) if dim == "demand" else texts
        return short if len(set(short)) == len(set(texts)) else texts
    n_distinct = len(np.unique(labels))
    for digits in range(4, 18):
        texts = [_format_number(value, digits) for value in labels.tolist()]
        if len(set(texts)) == n_distinct:
            break
    return texts


def describe_fixed_axis(view: View, dim: str) -> str:
    """Return text such as `α = 0.5` for an axis that has one value in the view."""
    label, all_labels = view.axes[dim][0], view.source.axes[dim]
    if is_numeric(all_labels):
        return f"{symbol(dim)} = {_format_number(label, 6)}"
    text = short_labels(dim, all_labels)[list(all_labels).index(label)]
    return f"{symbol(dim)}: {_truncate(text)}"


def name_curve(description: str) -> str:
    """Return a name such as `linear demand 20 − 3p` for a curve as a cube's attribute records it.

    The parameters of a linear or exponential curve are left out if both are 1.
    """
    text = _KNOT_COUNT.sub("", description)
    for call, formula in _SCIPY_CALLS.items():
        text = re.sub(f"^{call}$", formula, text)
    family, parameters = _parse_formula(text)
    if not family:
        return f"demand: {_truncate(text)}"
    if parameters in ({}, {"a": "1", "b": "1"}):
        return f"{family} demand"
    if parameters.keys() != {"a", "b"}:
        return f"{family} demand ({_list_parameters(parameters.items())})"
    formula = "{a} − {b}p" if family == "linear" else "{a}·exp(−{b}p)"
    return f"{family} demand {formula.format(**parameters)}"


def caption(selected: View, shown: View, undrawn: Iterable[str], attrs: dict[str, object]) -> str:
    """Return the line of a title that accounts for the `undrawn` axes, and names the curve.

    `selected` is what the user asked for, and `shown` is the part of it that was read. An axis with
    several values in `shown` was reduced to its maximum. One with several only in `selected` was
    fixed at its middle value.
    """
    fixed, reduced = [], []
    for dim in undrawn:
        if len(set(shown.axes[dim])) > 1:
            reduced.append(symbol(dim))
        else:
            note = " (middle value)" if len(set(selected.axes[dim])) > 1 else ""
            fixed.append(describe_fixed_axis(shown, dim) + note)
    notes = [", ".join(fixed), f"maximum over {', '.join(reduced)}" if reduced else ""]
    notes += [f"{key} {attrs[key]}" for key in ("where", "weights") if key in attrs]
    if "demand" in attrs and "demand" not in shown.axes:
        notes.append(name_curve(str(attrs["demand"])))
    return "; ".join(filter(None, notes))


def _short_curve_labels(labels: list[str]) -> list[str]:
    """Shorten the labels of a demand axis.

    Curves of one family drop the parameters that they all share, and files drop their folders.
    """
    parsed, short = list(map(_parse_formula, labels)), []
    families: dict[str, list[set[tuple[str, str]]]] = {}
    for family, parameters in parsed:
        families.setdefault(family, []).append(set(parameters.items()))
    shared = {name: set.intersection(*sets) for name, sets in families.items() if len(sets) > 1}
    for label, (family, parameters) in zip(labels, parsed, strict=True):
        distinct = [pair for pair in parameters.items() if pair not in shared.get(family, ())]
        is_file = re.fullmatch(r".*\.[a-z]{2,7}", label)
        plain = PurePath(label).name if is_file else label
        short.append(f"{family}, {_list_parameters(distinct)}" if distinct else family or plain)
    return short


def _parse_formula(text: str) -> tuple[str, dict[str, str]]:
    """Return the family and the rounded parameters of text such as `normal:mean=5,sd=1`.

    Both are empty if the text is not a formula. The tolerance does not describe the curve's shape,
    so it is dropped.
    """
    if not (match := _FORMULA.fullmatch(text)):
        return "", {}
    parts = (part.partition("=") for part in (match[2] or "").split(",") if part)
    try:
        numbers = {key.strip(): float(value) for key, _, value in parts if key != "tolerance"}
    except ValueError:
        return "", {}
    return match[1], {key: _format_number(number, 4) for key, number in numbers.items()}


def _list_parameters(parameters: Iterable[tuple[str, str]]) -> str:
    """Return pairs of a name and a value as text, such as `mean 5, sd 1`."""
    return ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in parameters)


def _format_number(value: float, digits: int) -> str:
    """Round to significant digits, but write a large number in full and not with an exponent."""
    is_large = 10**digits <= abs(value) < 1e15
    return (f"{value:.0f}" if is_large else f"{value:.{digits}g}").replace("inf", "∞")


def _truncate(text: str) -> str:
    """Cut text that is too long for a title, and end it with an ellipsis."""
    return text if len(text) <= _MAX_LENGTH else text[: _MAX_LENGTH - 1] + "…"
