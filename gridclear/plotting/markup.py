"""Columns as an HTML table, with every cell escaped."""

from collections.abc import Mapping
from html import escape

from gridclear.io.writing.text import Columns, readable


def html_table(columns: Columns, marks: Mapping[tuple[str, int], str] | None = None) -> str:
    """`marks` gives some cells a class, by their column and row."""
    header = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = []
    for i, cells in enumerate(zip(*map(readable, columns.values()), strict=True)):
        kinds = ((marks or {}).get((name, i)) for name in columns)
        tags = (f'<td class="{escape(kind)}">' if kind else "<td>" for kind in kinds)
        row = "".join(f"{tag}{escape(cell)}</td>" for tag, cell in zip(tags, cells, strict=True))
        rows.append(f"<tr>{row}</tr>")
    return f"<table><thead><tr>{header}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
