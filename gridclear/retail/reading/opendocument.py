"""Reading the sheets of an .ods workbook as numbered rows of text.

It parses the XML itself. odfpy returns the first part of a damaged file without an error, and
python-calamine returns an error or an uncalculated formula as an empty cell.
"""

import datetime
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring
from zipfile import ZipFile

from gridclear import limits
from gridclear.io.decoding import too_large
from gridclear.retail.reading.cells import typed_cell
from gridclear.retail.reading.table import NumberedRow

# An .ods file can repeat a cell a million times in a few bytes, so its size is no limit.
_MAX_CELLS = limits.TABLE_BYTES // 16
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_sheets(name: str, archive: ZipFile) -> dict[str, list[NumberedRow]]:
    """Return the visible sheets by name, with the active one first."""
    root = fromstring(archive.read("content.xml"))
    hidden_styles = {
        _attributes(style).get("name")
        for style in root.iterfind(".//{*}style")
        if any(part.get(f"{_TABLE}display") == "false" for part in style)
    }
    sheets = {
        _attributes(sheet).get("name", ""): sheet
        for sheet in root.iter(f"{_TABLE}table")
        if _attributes(sheet).get("style-name", "") not in hidden_styles
    }
    active = None
    if "settings.xml" in archive.namelist():
        settings = fromstring(archive.read("settings.xml")).iterfind(".//{*}config-item")
        active = next((s.text for s in settings if "ActiveTable" in s.attrib.values()), None)
    return {
        key: list(_rows(name, sheets[key])) for key in sorted(sheets, key=lambda k: k != active)
    }


def _rows(name: str, sheet: Element) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty, with repeated and merged cells expanded."""
    line, n_cells = 1, 0
    # For each column, this has the text of a merged cell and the line after its last.
    spanning: dict[int, tuple[str, int]] = {}
    for row in sheet.iter(f"{_TABLE}table-row"):
        cells: list[str] = []
        position = 0
        for cell in row:
            attributes = _attributes(cell)
            above, end = spanning.get(position, ("", 0))
            text = above if line < end else _cell_text(cell, attributes)
            repeats = int(attributes.get("number-columns-repeated", 1))
            if (height := int(attributes.get("number-rows-spanned", 1))) > 1:
                spanning[position] = (text, line + height)
            if text:
                if position + repeats > _MAX_CELLS:
                    raise too_large(name)
                cells += [""] * (position - len(cells)) + [text] * repeats
            position += repeats
        repeats = int(_attributes(row).get("number-rows-repeated", 1))
        if (n_cells := n_cells + repeats * len(cells)) > _MAX_CELLS:
            raise too_large(name)
        yield from ((line + i, list(cells)) for i in range(repeats if cells else 0))
        line += repeats


def _attributes(element: Element) -> dict[str, str]:
    """Return an element's attributes by name, without their namespaces."""
    # The standard's own value-type comes last, so that it wins over a program's extension.
    items = sorted(element.attrib.items(), key=lambda item: "opendocument" in item[0])
    return {key.rpartition("}")[2]: value for key, value in items}


def _cell_text(cell: Element, attributes: dict[str, str]) -> str:
    """Return a cell as text, or its formula if that was never calculated."""
    shown, kind = "\n".join(map(_paragraph, cell.iterfind("{*}p"))), attributes.get("value-type")
    if kind in ("float", "currency", "percentage") and not shown.startswith(("#", "Err:")):
        decimals = re.search(r"[.,](\d+)\s*%", shown)
        style = "0" * len(shown) if re.fullmatch(r"0\d+", shown) else "General"
        if kind == "percentage":
            style = f"0.{'0' * len(decimals[1])}%" if decimals else "0%"
        value = attributes["value"]
        return typed_cell(int(value) if value.isdecimal() else float(value), style)
    if kind == "boolean":
        return typed_cell(attributes["boolean-value"] == "true")
    if kind == "date":
        return typed_cell(datetime.datetime.fromisoformat(attributes["date-value"]))
    return shown or ("" if kind else attributes.get("formula", ""))


def _paragraph(element: Element) -> str:
    """Return the text within an element, in which spaces, tabs and line breaks are elements too."""
    n_spaces = min(int(_attributes(element).get("c", 1)), 1000)
    own = {"s": " " * n_spaces, "tab": "\t", "line-break": "\n"}.get(element.tag.rpartition("}")[2])
    return own or (element.text or "") + "".join(_paragraph(e) + (e.tail or "") for e in element)
