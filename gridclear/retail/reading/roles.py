"""Recognises the role of a column, such as price or quantity, from its heading.

The user can name the column of any role. Otherwise its heading is matched against the usual ones.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from gridclear.errors import InputError, unknown_name_error
from gridclear.model.demand.read_options import Headings

# This matches the normalised heading of a column that identifies the product.
PRODUCT = (
    r"(line|lineitem|variant|seller)?(product|prod|item|article|artikel|sku|style|material)s?(id|code|name|no|nr|num[mb]er|key)?"
    r"|(sell|stock|part|model)(id|code|no|number)|plu|upc|ean|gtin|asin|barcode"
)
STORE = (
    r"(store|shop|branch|outlet|location|site|region|(sales)?channel|warehouse)"
    r"(id|no|nr|num|number|code|name|key)?"
)
SIZE = r"(product|item|variant)?size(code|name)?|colou?r"
COST = r"(unit|item|purchase|average|avg|landed|variable)?costs?(price|per(unit|item))?|cogs"
# The columns of these roles may hold words, and are never read as numbers in advance.
_TEXT_ROLES: tuple[str, ...] = (
    "product",
    "demand",
    "date",
    "store",
    "size",
    "order",
    "status",
    "in_stock",
)
_TEXT_ROLES += ("control", "cost", "markdown", "discount", "returned", "tax")
_TEXT_ROLES += ("discount_percent", "discount_per_unit")
_TAX_BASIS = (
    r"(?<![a-z])(?:(inc(?:l|luding)?|with)|ex(?:c|cl|cluding)?|without|pre)[\W_]*(vat|tax|gst)"
)


def tax_basis(heading: str) -> bool | None:
    """Return whether a heading says that its amounts include tax, or None if it is silent."""
    found = re.search(_TAX_BASIS, heading.casefold())
    return found and bool(found[1])


def normalise_heading(heading: str) -> str:
    """Return a heading without its case, spacing, punctuation or bracketed units."""
    heading = re.sub(_TAX_BASIS, "", unicodedata.normalize("NFKC", heading).casefold())
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)(\([^)]*\)|\[[^]]*\])", "", heading))


def _is_named(heading: str, names: Sequence[str]) -> bool:
    """Return whether a heading is one of these names, ignoring case and extra spaces."""
    return any(heading.casefold().split() == name.casefold().split() for name in names)


class OptionalHeadings(list[str]):
    """Headings that a user gave to a role, but that a table need not have.

    The role's usual headings are still recognised beside them.
    """


@dataclass(frozen=True)
class Schema:
    """The roles that the columns of one kind of table can have, and how to recognise them.

    Attributes
    ----------
    patterns
        For each role, a regular expression that matches its usual headings once normalised.
    required
        The alternative sets of roles that make a usable table, with the likeliest first.
    lone_column
        The role of a single column of numbers that has no known heading, if that is allowed.
    weak
        Matches the vague headings that give way to a column headed with the role's own name.
    vetoes
        For a role, a regular expression that rules out any raw heading in which it is found.
    named
        The headings that the user gave to roles. An empty list means that a role has no column.
    """

    patterns: Mapping[str, str]
    required: Sequence[Sequence[str]]
    lone_column: str | None = None
    weak: str = ""
    vetoes: Mapping[str, str] = field(default_factory=dict)
    named: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def with_columns(self, columns: Mapping[str, Headings] | None) -> Self:
        """Return the schema with the user's heading for each role, or None for no column."""
        if not isinstance(columns, Mapping | None):
            raise InputError(
                f"columns is {columns!r:.60}. Map roles to headings: {{'price': 'P'}}."
            )
        named = {}
        for role, heading in (columns or {}).items():
            if role not in self.patterns:
                raise unknown_name_error("role of a column:", role, self.patterns)
            headings = heading if isinstance(heading, list | tuple) else [heading]
            names = [str(name) for name in headings if name is not None]
            is_optional = isinstance(heading, OptionalHeadings)
            named[role] = OptionalHeadings(names) if is_optional else names
        return replace(self, named=named)

    def recognise(self, heading: str) -> str | None:
        """Return the role of a heading, or None. The user's names come before the patterns."""
        word = normalise_heading(heading)
        for role, names in self.named.items():
            if _is_named(heading, names):
                return role
        for role, names in self.named.items():
            # A name with brackets must match exactly: two headings may differ only in units.
            plain = [name for name in names if not re.search(r"[(\[]", name)]
            if word and word in map(normalise_heading, plain):
                return role
        for role, pattern in self.patterns.items():
            if re.fullmatch(pattern, word):
                veto = self.vetoes.get(role)
                may_guess = isinstance(self.named.get(role, OptionalHeadings()), OptionalHeadings)
                if may_guess and not (veto and re.search(veto, heading, re.IGNORECASE)):
                    return role
        return None

    def number_columns(self, headings: Sequence[str]) -> list[int]:
        """Return the positions of the columns whose role holds numbers."""
        roles = map(self.recognise, headings)
        return [i for i, role in enumerate(roles) if role and role not in _TEXT_ROLES]

    def candidates(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """Return the positions of the columns that could have each role.

        Among several, a heading that the user named wins. Otherwise, if one heading is the role's
        own name, the weak ones drop out.
        """
        found: dict[str, list[int]] = {}
        for position, role in enumerate(map(self.recognise, headings)):
            if role:
                found.setdefault(role, []).append(position)
        if self.named.get("control"):  # A control may be the date too.
            others = {role: names for role, names in self.named.items() if role != "control"}
            dates = replace(self, named=others).candidates(headings).get("date")
            only = replace(self, named={"control": self.named["control"]})
            controls = [i for i, h in enumerate(headings) if only.recognise(h) == "control"]
            found |= {role: own for role, own in (("date", dates), ("control", controls)) if own}
        for role, positions in found.items():
            names = self.named.get(role, ())
            exact = [i for i in positions if _is_named(headings[i], names)]
            words = {i: normalise_heading(headings[i]) for i in positions}
            if not exact and role in words.values():
                exact = [i for i, word in words.items() if not re.fullmatch(self.weak, word)]
            found[role] = positions if role == "control" else exact or positions
        return found


def column_flag(role: str, heading: str | None = "HEADING") -> str:
    """Return the flag that gives a role to a column, or to none, quoted for a shell."""
    text = "none" if heading is None else heading.strip()
    argument = f"{role}={text}"
    return f"--column {argument}" if re.fullmatch(r"[\w.-]+", text) else f'--column "{argument}"'
