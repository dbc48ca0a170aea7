"""Columns as an HTML table, with every cell escaped."""

from collections.abc import Sequence
from html import escape

from gridclear.tables.writing import Columns, readable


def html_table(columns: Columns, row_classes: Sequence[str] = ()) -> str:
    header = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = []
    for i, cells in enumerate(zip(*map(readable, columns.values()), strict=True)):
        opening = f'<tr class="{escape(row_classes[i])}">' if row_classes else "<tr>"
        rows.append(opening + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
    return f"<table><thead><tr>{header}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
