"""Axes, values and curves in the few words that a picture has room for."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from pathlib import PurePath

import numpy as np

from gridclear.core.variables import Axis, Variable, is_regime, quantity_info
from gridclear.model.selection import is_numeric
from gridclear.sources.base import Labels, View

_FORMULA = re.compile(r"(linear|exponential|normal|logistic|lognormal)(?::(\w+=.*))?")
_KNOTS = re.compile(r" \([\d,]+ knots.*\)$")
_AS_IN_SCIPY = {
    r"norm\(([^=]+), ([^=]+)\)": r"normal:mean=\1,sd=\2",
    r"logistic\(([^=]+), ([^=]+)\)": r"logistic:mean=\1,scale=\2",
    r"lognorm\(([^=,]+), scale=(.+)\)": r"lognormal:median=\2,sigma=\1",
}
_LONGEST = 60


def quantity(view: View, name: str) -> Axis | Variable:
    """A variable as we describe it, unless its owner has described it otherwise."""
    field, ours = view.source.variables[name], quantity_info(name)
    if name == "regime" and not is_regime(name, field.dtype):
        ours = Variable("", "from regime", None)
    own = {
        k: str(v) for k, v in field.attrs.items() if v is not None and k in ("long_name", "units")
    }
    if own.get("long_name") == quantity_info(name).long_name:
        del own["long_name"]
    return Variable(
        "" if "long_name" in own else ours.symbol,
        own.get("long_name", ours.long_name),
        own.get("units", ours.units),
    )


def typeset(text: str, width: int = 0) -> str:
    """Users' text is never read as maths. The font sets the combining bar inside the θ."""
    if width:
        text = "\n".join(textwrap.fill(line, width) for line in text.splitlines())
    return text.replace("$", r"\$").replace("θ̄", r"$\bar{\theta}$")


def symbol(dim: str) -> str:
    return quantity_info(dim).symbol or dim


def short_labels(dim: str, labels: Labels) -> list[str]:
    """As short as they can be and still differ."""
    if not is_numeric(labels):
        texts = list(map(str, labels))
        short = _curve_labels(texts) if dim == "demand" else texts
        return short if len(set(short)) == len(set(texts)) else texts
    n_distinct = len(np.unique(labels))
    for digits in range(4, 18):
        texts = [_number(value, digits) for value in labels.tolist()]
        if len(set(texts)) == n_distinct:
            break
    return texts


def setting(view: View, dim: str) -> str:
    """Such as `α = 0.5`, for an axis that the view fixes."""
    label, known = view.axes[dim][0], view.source.axes[dim]
    if is_numeric(known):
        return f"{symbol(dim)} = {_number(label, 6)}"
    text = short_labels(dim, known)[list(known).index(label)]
    return f"{symbol(dim)}: {_clipped(text)}"


def name_curve(description: str) -> str:
    """A curve as it is recorded, as a person would name it."""
    source = _KNOTS.sub("", description)
    for call, formula in _AS_IN_SCIPY.items():
        source = re.sub(f"^{call}$", formula, source)
    family, parameters = _parsed(source)
    if not family:
        return f"demand: {_clipped(source)}"
    if parameters.keys() != {"a", "b"}:
        return f"{family} demand" + f" ({_listed(parameters)})" * bool(parameters)
    a, b = parameters["a"], parameters["b"]
    formula = f"{a} − {b}p" if family == "linear" else f"{a}·exp(−{b}p)"
    return f"{family} demand" + f" {formula}" * ((a, b) != ("1", "1"))


def caption(asked: View, shown: View, dims: Iterable[str], attrs: dict[str, object]) -> str:
    """What became of the axes that are not drawn, and the curve."""
    fixed, reduced = [], []
    for dim in dims:
        if len(set(shown.axes[dim])) > 1:
            reduced.append(symbol(dim))
        else:
            fixed.append(setting(shown, dim) + " (middle value)" * (len(set(asked.axes[dim])) > 1))
    notes = [", ".join(fixed), f"maximum over {', '.join(reduced)}" * bool(reduced)]
    if "demand" in attrs and "demand" not in shown.axes:
        notes.append(name_curve(str(attrs["demand"])))
    return "; ".join(filter(None, notes))


def _curve_labels(labels: list[str]) -> list[str]:
    """Curves of one family drop the parameters that they share, and files their folders."""
    parsed, short = list(map(_parsed, labels)), []
    shared: dict[str, set[tuple[str, str]]] = {}
    for family, parameters in parsed:
        shared[family] = shared.get(family, {*parameters.items()}) & {*parameters.items()}
    sizes = Counter(family for family, _ in parsed)
    for label, (family, parameters) in zip(labels, parsed, strict=True):
        dropped = shared[family] if sizes[family] > 1 else set()
        telling = _listed(dict(pair for pair in parameters.items() if pair not in dropped))
        is_file = re.fullmatch(r".*\.[a-z]{2,7}", label)
        plain = PurePath(label).name if is_file else label
        short.append(", ".join(filter(None, [family, telling])) or plain)
    return short


def _parsed(text: str) -> tuple[str, dict[str, str]]:
    if not (found := _FORMULA.fullmatch(text)):
        return "", {}
    pairs = (part.partition("=")[::2] for part in (found[2] or "").split(",") if part)
    try:
        return found[1], {k.strip(): _number(float(v), 4) for k, v in pairs if k != "tolerance"}
    except ValueError:
        return "", {}


def _listed(parameters: dict[str, str]) -> str:
    return ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in parameters.items())


def _number(value: float, digits: int) -> str:
    is_whole = 10**digits <= abs(value) < 1e15
    return (f"{value:.0f}" if is_whole else f"{value:.{digits}g}").replace("inf", "∞")


def _clipped(text: str) -> str:
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
