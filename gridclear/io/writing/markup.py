"""Tables for a document, as Markdown, LaTeX or HTML. Text is escaped, so it is never markup."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from html import escape
from typing import TextIO

from gridclear.io.writing.text import (
    Column,
    Columns,
    aligns_right,
    format_cells,
    is_mixed,
    is_numeric,
    split_batches,
)

_MARKDOWN_SIGNS = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # After the end of a row LaTeX would take these for its options, and two hyphens for a dash.
    "[": "{[}",
    "*": "{*}",
    "-": "{-}",
    "−": "$-$",
    "∞": r"$\infty$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "₁": "$_1$",
    "₂": "$_2$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}
_IN_EVERY_FONT = re.compile(
    r"[ -~ßæÆøØœŒłŁ£€¥§°×÷±–—‘’“”…]|[A-Za-z][\u0300-\u0303\u0308\u030a\u030c\u0327]"
)


def write_markdown(batches: Iterable[Columns], file: TextIO) -> None:
    """Write rows as a Markdown table, with numbers aligned right."""

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(_MARKDOWN_SIGNS.sub(r"\\\g<0>", cell) for cell in cells) + " |\n"

    for i, batch in enumerate(split_batches(batches)):
        if i == 0:
            rules = ("---:" if aligns_right(column) else "---" for column in batch.values())
            file.write(line(format_cells(list(batch))) + line(rules))
        file.writelines(map(line, zip(*map(format_cells, batch.values()), strict=True)))


def write_latex(batches: Iterable[Columns], file: TextIO) -> None:
    """Write rows as a LaTeX `tabular` that needs no package."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + " \\\\\n"

    for i, batch in enumerate(split_batches(batches)):
        if i == 0:
            alignment = "".join("r" if aligns_right(column) else "l" for column in batch.values())
            file.write(f"\\begin{{tabular}}{{{alignment}}}\n\\hline\n")
            file.write(line(_latex_cells(list(batch))) + "\\hline\n")
        file.writelines(map(line, zip(*map(_latex_cells, batch.values()), strict=True)))
    file.write("\\hline\n\\end{tabular}\n")


def _latex_cells(column: Column) -> list[str]:
    """Return a column's cells as LaTeX, with numbers in maths mode and text escaped."""
    if is_mixed(column):
        return [_latex_cells(cell)[0] for cell in column]
    if is_numeric(column):
        return list(map(_latex_number, format_cells(column)))
    texts = (
        "".join(map(_latex_letter, unicodedata.normalize("NFC", t))) for t in format_cells(column)
    )
    return [re.sub(r"(?<=\w)\{-\}(?=\w)", "-", text) for text in texts]  # One hyphen is safe.


def _latex_number(text: str) -> str:
    """Return a formatted number in maths mode, or a dash for a missing one."""
    maths = re.sub(r"e([+-]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", text)
    return "--" if text == "-" else "$" + maths.replace("inf", r"\infty") + "$"


def _latex_letter(letter: str) -> str:
    """Return LaTeX that prints one character under any engine."""
    if letter in _LATEX:
        return _LATEX[letter]
    if _IN_EVERY_FONT.fullmatch(unicodedata.normalize("NFD", letter)):
        return letter
    # pdfLaTeX would stop at it, so there it is shown as its code point.
    return rf"{{\ifdefined\Umathchar {letter}\else(U+{ord(letter):04X})\fi}}"


def html_table(columns: Columns, marks: Mapping[tuple[str, int], str] | None = None) -> str:
    """Return an HTML table. `marks` gives some cells a CSS class, by column name and row."""
    header = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = []
    for i, cells in enumerate(zip(*map(format_cells, columns.values()), strict=True)):
        classes = ((marks or {}).get((name, i)) for name in columns)
        tags = (f'<td class="{escape(css)}">' if css else "<td>" for css in classes)
        row = "".join(f"{tag}{escape(cell)}</td>" for tag, cell in zip(tags, cells, strict=True))
        rows.append(f"<tr>{row}</tr>")
    return f"<table><thead><tr>{header}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
