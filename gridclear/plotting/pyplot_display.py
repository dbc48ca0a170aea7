"""Handing a finished figure to pyplot, so that a notebook or `plt.show()` displays it once."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ParamSpec

from gridclear.notebook import in_notebook

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

_MOST_OPEN = 16  # pyplot warns at 20, and keeps every figure in memory until it is closed.
_open: deque["Figure"] = deque()


def shown_by_pyplot(draw: Callable[Arguments, "Figure"]) -> Callable[Arguments, "Figure"]:
    """Wrap a function that returns a figure, so that pyplot knows the figure as one of its own."""

    @wraps(draw)
    def draw_and_add(*args: Arguments.args, **kwargs: Arguments.kwargs) -> "Figure":
        figure = draw(*args, **kwargs)
        # pyplot is not safe on other threads, and the figure of a user's own panel is the user's.
        if threading.current_thread() is threading.main_thread() and kwargs.get("ax") is None:
            _add_to_pyplot(figure)
        if in_notebook() and _is_inline():
            vars(figure)["_ipython_display_"] = partial(_display_and_close, figure)
        return figure

    return draw_and_add


def _add_to_pyplot(figure: "Figure") -> None:
    """Make a figure pyplot's current one. A script that draws many keeps only the latest open."""
    from matplotlib import pyplot

    existing: Any = lambda **_: figure  # noqa: E731 - pyplot only takes a figure that it makes
    with suppress(ImportError):  # The chosen back end needs a display, but saving needs none.
        pyplot.figure(FigureClass=existing)
    if not (in_notebook() or pyplot.isinteractive()):
        _open.append(figure)
        if len(_open) > _MOST_OPEN:
            pyplot.close(_open.popleft())  # It can still be saved.


def _is_inline() -> bool:
    """Return whether the notebook draws every open figure at the end of a cell."""
    import matplotlib

    return "inline" in matplotlib.get_backend()


def _display_and_close(figure: "Figure") -> None:
    """Display a figure that is a cell's result, so that the end of the cell does not repeat it."""
    from IPython.display import display
    from matplotlib import pyplot

    hook = vars(figure).pop("_ipython_display_")
    try:
        display(figure)
    finally:
        vars(figure)["_ipython_display_"] = hook
    pyplot.close(figure)
