"""Sweep specs: TOML files whose keys are the arguments of Grid."""

import os
import tomllib
from pathlib import Path
from typing import Any

from gridclear.core.variables import AXES, REQUIRED_AXES, canonical_name
from gridclear.demand.collection import as_demands, refuse_table_options
from gridclear.demand.parsing import is_table_source
from gridclear.errors import InputError, unknown_name_error
from gridclear.io.reading.decoding import read_text
from gridclear.io.reading.options import ReadOptions

_TABLE_KEYS = ("fit", "columns", "product", "scale", "skip_bad_rows", "encoding", "decimal")
_KEYS = (*AXES, *_TABLE_KEYS)


def grid_arguments(
    path: str | os.PathLike[str] | None, overrides: dict[str, Any], *, one_product: bool = False
) -> dict[str, Any]:
    """Arguments for Grid from a spec, if any, and from overrides, which win."""
    spec = {} if path is None else _read_spec(Path(path))
    overrides = _checked_keys(overrides, "the arguments")
    folder = Path() if path is None or "demand" in overrides else Path(path).parent
    if "demand" in overrides:
        spec = {k: v for k, v in spec.items() if k not in _TABLE_KEYS}  # those are the old table's
    arguments = spec | overrides
    if "columns" in spec and "columns" in overrides:
        arguments["columns"] = spec["columns"] | overrides["columns"]

    missing = [key for key in REQUIRED_AXES if key not in arguments]
    if missing:
        remedy = f"Give --{missing[0]} 0.1:0.9:0.1, say"
        if path is not None:
            remedy = f'Add a line such as {missing[0]} = "0.1:0.9:0.1" to {path}'
        raise InputError(f"The grid lacks {', '.join(missing)}. {remedy}.")
    options = {key: arguments.pop(key) for key in _TABLE_KEYS if key in arguments}
    demand = arguments.get("demand", "linear")
    if isinstance(demand, str) and not is_table_source(
        demand
    ):  # Grid checks text against the stock
        refuse_table_options(ReadOptions(**options))
        return arguments
    if isinstance(columns := options.get("columns"), dict):  # TOML has no None
        options["columns"] = {role: None if h in ("", "none") else h for role, h in columns.items()}
    return arguments | {
        "demand": as_demands(demand, ReadOptions(**options), folder, one_product=one_product)
    }


def _read_spec(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return _checked_keys(tomllib.loads(text), str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Ranges and names go in straight quotes, as in "
            'p1 = "0:1:0.1", and paths use / rather than \\.'
        ) from None


def _checked_keys(given: dict[str, Any], where: str) -> dict[str, Any]:
    spec: dict[str, Any] = {}
    for written, value in given.items():
        key = canonical_name(written.strip().lower())
        if key not in _KEYS:
            raise unknown_name_error(f"key in {where}:", written, _KEYS)
        if key in spec:
            raise InputError(f"{key} is given twice in {where}, once as {written!r}. Keep one.")
        spec[key] = value
    return spec
