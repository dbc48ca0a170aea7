"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    show: bool, n_cells: int, total: int, done: int = 0
) -> Iterator[Callable[[float], object]]:
    """Yields a function to call with each amount of work done; `total` stands for `n_cells`."""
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
