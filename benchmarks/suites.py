"""Running suites, and the list of those that need only an installed gridclear."""

import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

from gridclear.benchmarks import customers, expressions, scaling, sweeps
from gridclear.benchmarks.harness import Result, Settings
from gridclear.io.atomic_write import temporary_paths

Suite = Callable[[Settings], Iterator[Result]]

USUAL: tuple[Suite, ...] = (sweeps.storeless, sweeps.stored, sweeps.from_a_cube, scaling.scaling)
INSTALLED: tuple[Suite, ...] = (
    *USUAL,
    sweeps.theta_axis,
    customers.customers,
    expressions.expressions,
    sweeps.exponential,
    sweeps.table,
    sweeps.risk_averse,
)


def run_suite(suite: Suite, settings: Settings) -> Iterator[Result]:
    """Yield a suite's results. It runs compiled, and its cubes go in a folder that is deleted."""
    with (
        tempfile.TemporaryDirectory(prefix="gridclear-bench-", dir=settings.folder) as folder,
        mock.patch.dict(os.environ, GRIDCLEAR_COMPILE="always"),
    ):
        temporary_paths.add(path := Path(folder).absolute())
        yield from suite(replace(settings, folder=path))
        temporary_paths.discard(path)
