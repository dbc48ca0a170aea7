"""The errors that users meet, and helpers for wording them."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

_MAX_LISTED = 40
_PASSWORD = re.compile(r"(?<=://)[^\s/:@]*:[^\s/]*@")
_QUERY = re.compile(r"""(https?://[^\s?]+\?)\S*[^\s'".,:;)]""", re.IGNORECASE)


def hide_secrets(text: str) -> str:
    """Return text without the password or the query of any link, since messages end up in logs."""
    return _QUERY.sub(r"\1…", _PASSWORD.sub("…@", text))


class _MessageForUsers(Exception):
    def __str__(self) -> str:
        return hide_secrets(super().__str__())


class InputError(_MessageForUsers, ValueError):
    """An argument or a file is wrong. The message names the value and the remedy."""


class CubeError(_MessageForUsers, RuntimeError):
    """A cube is unfinished or damaged, or cannot be read or written."""


class InputWarning(UserWarning):
    """Input was accepted under an assumption that the user should check."""


def warn(message: str) -> None:
    """Warn from the line of the user's own code that led here."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gridclear."):
        frame, level = frame.f_back, level + 1
    warnings.warn(hide_secrets(message), InputWarning, stacklevel=level)


def unknown_name_error(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the choices, suggesting the nearest one."""
    choices = list(choices)
    near = difflib.get_close_matches(str(name).lower(), choices, n=1)
    listed = ", ".join(choices[:_MAX_LISTED])
    if len(choices) > _MAX_LISTED:
        listed += ", …"
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Choose from: {listed}.")


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install gridclear's {extra!r} extra: "
            f"in a clone, pip install '.[{extra}]'."
        ) from error
