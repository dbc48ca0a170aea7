"""Which column plays which role: from the user's word, or else from its heading."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from gridclear.errors import InputError, unknown_name_error

PRODUCT = (
    r"(product|prod|item|article|artikel|sku|style|material)s?(id|code|name|no|nr|num[mb]er|key)?"
    r"|(sell|stock|part|model)(id|code|no|number)|plu|upc|ean|gtin|asin|barcode"
)


def normalise_heading(heading: str) -> str:
    """A heading without its case, spacing, punctuation or bracketed units."""
    heading = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)(\([^)]*\)|\[[^]]*\])", "", heading))


def is_spelt(heading: str, name: str) -> bool:
    return heading.casefold().split() == name.casefold().split()


class OptionalHeadings(list[str]):
    """Headings that play a role if the table has them. Otherwise the usual ones do."""


@dataclass(frozen=True)
class Schema:
    """The roles in a kind of table. Patterns match normalised headings, and vetoes the text."""

    patterns: Mapping[str, str]
    required: Sequence[Sequence[str]]  # alternatives, the likeliest first
    lone_column: str | None = None  # what a single column of bare numbers holds
    weak: str = ""  # headings that give way to one that is the role's own name
    vetoes: Mapping[str, str] = field(default_factory=dict)
    named: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by the user; none if empty

    def with_columns(self, columns: Mapping[str, Any] | None) -> Self:
        """`columns` gives each role a heading, or None for no column at all."""
        if not isinstance(columns, Mapping | None):
            raise InputError(
                f"columns is {columns!r:.60}. Map roles to headings: {{'price': 'P'}}."
            )
        named = {}
        for role, heading in (columns or {}).items():
            if role not in self.patterns:
                raise unknown_name_error("role of a column:", role, self.patterns)
            headings = heading if isinstance(heading, list) else [heading]
            named[role] = type(headings)(str(name) for name in headings if name is not None)
        return replace(self, named=named)

    def recognise(self, heading: str) -> str | None:
        word = normalise_heading(heading)
        for role, names in self.named.items():
            if any(is_spelt(heading, name) for name in names):
                return role
        for role, names in self.named.items():
            if any(
                word == normalise_heading(name) != "" and not re.search(r"[(\[]", name)
                for name in names
            ):
                return role
        for role, pattern in self.patterns.items():
            is_vetoed = role in self.vetoes and re.search(self.vetoes[role], heading, re.IGNORECASE)
            is_open = isinstance(self.named.get(role, OptionalHeadings()), OptionalHeadings)
            if is_open and not is_vetoed and re.fullmatch(pattern, word):
                return role
        return None

    def number_columns(self, headings: Sequence[str]) -> list[int]:
        roles = map(self.recognise, headings)
        return [i for i, role in enumerate(roles) if role not in (None, "product", "demand")]

    def candidates(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """The columns that could play each role."""
        found: dict[str, list[int]] = {}
        for position, role in enumerate(map(self.recognise, headings)):
            if role:
                found.setdefault(role, []).append(position)
        for role, positions in found.items():
            names = self.named.get(role, ())
            exact = [i for i in positions if any(is_spelt(headings[i], name) for name in names)]
            if not exact and any(normalise_heading(headings[i]) == role for i in positions):
                exact = [
                    i
                    for i in positions
                    if not re.fullmatch(self.weak, normalise_heading(headings[i]))
                ]
            found[role] = exact or positions
        return found


def column_flag(role: str, heading: str | None = "HEADING") -> str:
    """The flag that gives a role to a column, or to none, ready to paste."""
    text = "none" if heading is None else heading.strip()
    return (
        f"--column {role}={text}" if re.fullmatch(r"[\w.-]+", text) else f'--column "{role}={text}"'
    )
