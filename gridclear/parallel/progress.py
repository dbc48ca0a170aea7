"""The progress bar of long jobs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    show: bool, n_cells: int, total: int, done: int = 0
) -> Iterator[Callable[[float], object]]:
    """Show a bar on standard error, and yield a function to call with each amount of work done.

    Work is counted in the caller's own units, up to `total`, of which `done` is finished already.
    The bar shows it as a share of `n_cells`. Without `show`, the function does nothing.
    """
    if not show or total == 0:
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(
        total=n_cells,
        initial=n_cells * done // total,
        unit=" cells",
        unit_scale=True,
        leave=False,
        bar_format="{percentage:3.0f}% |{bar}| {rate_fmt}, {remaining} left",
    ) as bar:
        yield lambda amount: bar.update(int(n_cells * amount / total))
