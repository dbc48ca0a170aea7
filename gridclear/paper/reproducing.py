"""`reproduce_paper`, which can be imported without Matplotlib, unlike the report itself."""

import os
from typing import TYPE_CHECKING

from gridclear.errors import import_optional
from gridclear.io.locations import Location, local_path

if TYPE_CHECKING:
    import pandas as pd


def reproduce_paper(folder: Location = "outputs/paper") -> "pd.DataFrame":
    """Recompute the paper's tables, figures and examples, as `gridclear paper` does.

    It takes about 20 seconds, and a minute more the first time.

    Parameters
    ----------
    folder : path or URL
        Where to write `report.html`, with the CSV, PNG and PDF files that it links to.

    Returns
    -------
    pandas.DataFrame
        For each value that the paper prints: `where` and `what` it is, the `printed` and the
        `computed` value, and the `verdict`. That is "agrees", "corrected" for a known misprint, or
        "MISMATCH". `attrs["report"]` is the path of the report.

    Examples
    --------
    >>> checks = gridclear.reproduce_paper("paper")  # doctest: +SKIP
    >>> checks.query("verdict != 'agrees'")  # doctest: +SKIP
    """
    local_path(folder)  # This refuses what is no location, before the work and not after it.
    import_optional("matplotlib", "plot", "The paper's report")
    import pandas as pd

    from gridclear.paper.report import write_report

    page, columns = write_report(os.fspath(folder))
    checks = pd.DataFrame(columns)
    checks.attrs["report"] = page
    return checks
