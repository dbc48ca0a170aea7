"""The report of `gridclear paper`: one self-contained HTML page, with CSV, PNG and PDF files."""

import base64
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from posixpath import join

import numpy as np
import xarray as xr

from gridclear import Demand, Grid, __version__, gap_stats, optimal_prices
from gridclear.io.atomic_write import atomic_write
from gridclear.io.writing.markup import html_table
from gridclear.io.writing.saving import save_table
from gridclear.io.writing.text import Columns
from gridclear.kernels.runtime.choice import Job
from gridclear.kernels.runtime.parallel import compiling_ahead
from gridclear.paper import gap_tables
from gridclear.paper.checks import Check, example_checks, table_checks
from gridclear.paper.figures import ReportFigure, draw_figures, draw_findings
from gridclear.plotting.figures import save
from gridclear.solvers.evaluation import gaps_at

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 80em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-variant: tabular-nums; margin-bottom: 1.5em }
th, td { padding: 2px 9px; border-bottom: 1px solid #ddd; text-align: left }
section { overflow-x: auto } td:not(:nth-child(2)) { white-space: nowrap }
.gaps { font-size: 13px }
.gaps table { width: 100%; margin: 0; border-collapse: separate; border-spacing: 0 }
.gaps :is(th, td) { padding: 2px 5px; white-space: nowrap }
/* The two columns of row labels stay in view while a table scrolls. */
.gaps tr > :nth-child(-n + 2) { position: sticky; left: 0; background: white }
.gaps tr > :first-child { box-sizing: border-box; min-width: 32px }
.gaps tr > :nth-child(2) { left: 32px; border-right: 1px solid #ddd }
figure {
  display: inline-block; width: 37em; max-width: 100%; margin: 0 1em 1em 0; vertical-align: top
}
img { width: 100% }
.corrected { background: #EEEEBB } .MISMATCH { background: #FFCCCC }
/* On a phone each check is a block: its name, and then its values. */
@media (max-width: 40em) {
  h1 { font-size: 1.5em } figure { margin-right: 0 } .checks thead { display: none }
  .checks tr { display: block; padding: 6px 0; border-bottom: 1px solid #ddd }
  .checks td { display: inline-block; padding: 0; margin-right: 8px; border: 0 }
  .checks td:first-child { font-weight: bold } .checks td:nth-child(2) { display: block }
  .checks td:nth-child(3)::before { content: "printed "; color: #555 }
  .checks td:nth-child(4)::before { content: "computed "; color: #555 }
  .gaps::before {
    content: "Scroll sideways for more capacities →"; display: block; position: sticky; left: 0
  }
}
"""
_HEAD = f"""<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The paper, recomputed</title><style>{_STYLE}</style>
"""


def _rehearse() -> None:
    """Call the kernels that the report spends its time in, on one case each and in its order.

    Each `Job` says how many times as much work the report has, so only what pays is compiled.
    """
    table = Demand.table([0, 0.2, 1], [3, 0.4, 0])  # Rationing pays, as on the two-hump curve.
    Job(optimal_prices, 30_000)(0, 1, table)
    for curve in (Demand.linear(), Demand.exponential(), table):
        Job(gaps_at, 1e6)(curve, None, Grid(0.5, 0.2, 0.5).axes)
        Job(gap_stats, 1e6)(Grid(0.5, 0.2, 0.5, demand=curve, risk_aversion=0.5))
    Job(optimal_prices, 1_600)(0.5, demand=["linear", "exponential"], risk_aversion=0.5)


@compiling_ahead(_rehearse, 1)
def write_report(folder: str) -> tuple[str, Columns]:
    """Recompute the paper, write the report into a folder, and return its path and its checks."""
    linear = gap_tables.statistics("linear")
    in_tables, in_text = table_checks(linear), example_checks()
    checks = [*in_tables.values(), *in_text]
    columns = _check_columns(checks)
    save_table([columns], join(folder, "checks.csv"))

    counts = Counter(check.verdict for check in checks)
    parts = [
        "<h1>Managing Clearance Sales in the Presence of Strategic Customers, recomputed</h1>",
        f"<p>D. Zhang and W. L. Cooper, <i>Production and Operations Management</i> 17(4), 2008, "
        f"416–431, doi:10.3401/poms.1080.0039, recomputed by gridclear {__version__}. Of "
        f"{len(checks)} values, {counts['agrees']} "
        f"agree to the digits printed, <span class=corrected>{counts['corrected']} are "
        f"corrected</span> and <span class=MISMATCH>{counts['MISMATCH']} mismatch</span>. "
        f"All the checks: {_links('checks', 'csv')}</p>",
        "<h2>Corrections</h2><p>These were found in text extracted from the paper, so a sign or a "
        "symbol may have been lost in the extraction: check one against the printed page before "
        "you cite it. A formula is shown as its value for the case that is named.</p>",
        _check_table([check for check in checks if check.verdict != "agrees"]),
        "<h2>Policy gaps, in percent</h2><p>Each column is a capacity. The rows count its 171 "
        "price pairs, and give their largest gap.</p>",
        *_gap_tables(folder, linear, "linear", in_tables),
        *_gap_tables(folder, gap_tables.statistics("exponential"), "exponential", {}),
        "<h2>Figures</h2>",
        *_figures(folder, draw_figures(), "Figure ", "figure"),
        "<h2>Worked examples</h2><p>A printed formula is shown as its value.</p>",
        _check_table(in_text),
        "<h2>Beyond the paper</h2><p><b>These results are gridclear's, not the authors'.</b> A "
        "strategic customer values a surplus x at x<sup>1−ρ</sup>, and weighs the clearance by a "
        "patience δ; the paper has ρ = 0 and δ = 1. Each worst case is the largest that a search "
        "finds within the bounds of the paper's grid. The normal curve has valuations with mean "
        "0.5 and standard deviation 0.2.</p>",
        *_figures(folder, draw_findings(), "Figure B", "beyond"),
    ]
    page, body = join(folder, "report.html"), _with_contents("\n".join(parts))
    with atomic_write(page) as partial:
        partial.write_text(_HEAD + body, "utf-8")
    return page, columns


def _with_contents(body: str) -> str:
    """Return the page's body with a list of its sections before the first."""
    titles = re.findall("<h2>(.*?)</h2>", body)
    links = " · ".join(f'<a href="#part{i}">{title}</a>' for i, title in enumerate(titles))
    for i, title in enumerate(titles):
        contents = "" if i else f"<nav><b>Contents:</b> {links}</nav>"
        body = body.replace(f"<h2>{title}</h2>", f'{contents}<h2 id="part{i}">{title}</h2>')
    return body


def _links(stem: str, *endings: str) -> str:
    """Return links to the files beside the report that have this name and these endings."""
    return " ".join(f'<a href="{stem}.{ending}">{ending.upper()}</a>' for ending in endings)


def _check_columns(checks: list[Check]) -> Columns:
    """Return the checks as a table with a row for each."""
    return {
        "where": [check.where for check in checks],
        "what": [check.what for check in checks],
        "printed": [check.printed for check in checks],
        "computed": np.array([check.computed for check in checks]),
        "verdict": [check.verdict for check in checks],
    }


def _check_table(checks: list[Check]) -> str:
    """Return the checks as HTML, with the printed value highlighted where it does not agree."""
    marks = {("printed", i): c.verdict for i, c in enumerate(checks) if c.verdict != "agrees"}
    return f"<section class=checks>{html_table(_check_columns(checks), marks)}</section>"


def _gap_tables(
    folder: str, stats: xr.Dataset, demand: str, checks: Mapping[gap_tables.Key, Check]
) -> Iterator[str]:
    """Save Tables 1 and 2 for a demand curve as CSV files, and yield them as HTML.

    An entry that has a check also shows its printed value, and is highlighted if the two differ.
    """
    for policy, table in gap_tables.TABLE_OF.items():
        rows = [(a, name) for a in stats.alpha.values for name in gap_tables.STATISTICS[policy]]
        alphas, names = np.array([alpha for alpha, _ in rows]), [name for _, name in rows]
        words = [gap_tables.describe_statistic(name).split(" with ")[-1] for name in names]
        numbers: Columns = {"alpha": alphas, "statistic": names}
        texts: Columns = {"α": alphas, "": words}
        marks = {}
        for capacity in stats.capacity.values:
            column, keys = f"{capacity:g}", [(policy, a, capacity, name) for a, name in rows]
            numbers[column] = np.array([gap_tables.value(stats, key) for key in keys])
            texts[column] = cells = []
            for row, (key, value) in enumerate(zip(keys, numbers[column], strict=True)):
                cells.append(f"{value:.2f}" if names[row] == "gap_max" else f"{value:.0f}")
                if check := checks.get(key):
                    cells[-1] += f" ({check.printed})"
                    if check.verdict != "agrees":
                        cells[-1] += " *"
                        marks[column, row] = check.verdict
        stem = f"{table.lower().replace(' ', '')}_{demand}"
        save_table([numbers], join(folder, f"{stem}.csv"))
        note = "computed (printed); * marks a difference" if checks else "not in the paper"
        yield f"<h3>{table}, {policy.replace('_', '-')} policy, {demand} demand: {note}</h3>"
        yield f"<section class=gaps>{html_table(texts, marks)}</section>"
        yield f"<p>Data: {_links(stem, 'csv')}</p>"


def _figures(folder: str, figures: Iterable[ReportFigure], title: str, stem: str) -> Iterator[str]:
    """Save each numbered figure as PNG, PDF and CSV, and yield HTML that embeds the PNG."""
    for number, (caption, figure, data) in enumerate(figures, start=1):
        path = join(folder, f"{stem}{number}")
        picture = save(figure, f"{path}.png")
        save(figure, f"{path}.pdf")
        frame = data.to_dataframe().reset_index()
        save_table([{name: frame[name].to_numpy() for name in frame}], f"{path}.csv")
        source = "data:image/png;base64," + base64.b64encode(picture).decode()
        yield (
            f'<figure><img alt="{title}{number}" src="{source}">'
            f"<figcaption><b>{title}{number}.</b> {escape(caption)} "
            f"{_links(f'{stem}{number}', 'pdf', 'png', 'csv')}</figcaption></figure>"
        )
