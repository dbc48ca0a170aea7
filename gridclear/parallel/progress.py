"""The progress bar of long jobs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridclear.notebook import StatusLine, in_notebook


@contextmanager
def progress_bar(
    show: bool, n_cells: int | None, total: int, done: int = 0
) -> Iterator[Callable[[float], object]]:
    """Show a progress bar, and yield a function to call with each amount of work done.

    Work is counted in the caller's own units, up to `total`, of which `done` is finished already.
    If that work is `n_cells` cells, the bar shows a speed. Without `show`, nothing is shown.
    """
    if not show or total == 0:
        yield lambda amount: None
        return
    from tqdm import tqdm

    size, speed = n_cells or 1000, "{rate_fmt}, " if n_cells else ""
    with tqdm(
        total=size,
        initial=size * done // total,
        unit=" cells",
        unit_scale=True,
        file=StatusLine() if in_notebook() else None,
        ncols=70 if in_notebook() else None,
        leave=in_notebook(),
        bar_format="{percentage:3.0f}% |{bar}| " + speed + "{remaining} left",
    ) as bar:
        yield lambda amount: bar.update(int(size * amount / total))
        bar.update(size - bar.n)  # The amounts were rounded down, and some work may be skipped.
