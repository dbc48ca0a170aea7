"""Telling whether gridclear runs in a notebook, and showing text there that can be updated."""

import sys


def in_notebook() -> bool:
    """Return whether this is an IPython kernel, as in Jupyter, VS Code or Colab."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class StatusLine:
    """One line of a cell's output, which each write replaces.

    A notebook would show standard error as a red box, and not all of them honour a carriage return.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._handle = sys.modules["IPython.display"].display(
            {"text/plain": ""}, raw=True, display_id=True
        )

    def write(self, text: str) -> None:
        if text.strip():
            self._handle.update({"text/plain": text.strip()}, raw=True)

    def flush(self) -> None:
        """Do nothing, because each write is sent at once."""
