"""Timing gridclear and its rivals side by side.

A *rival* is another way to get the same answer. A *side* is one of the functions that are timed
together. A *suite* is a function that checks that its sides agree, times them and yields results.
"""

import ctypes
import gc
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridclear import Grid

Choice = TypeVar("Choice")
Sides = dict[str, Callable[[], Any]]  # These are the functions to time together, by name.


@dataclass(frozen=True)
class Settings:
    """The options that every suite is given."""

    quick: bool  # Use tiny sizes and one round. That checks the answers, but times mean nothing.
    folder: Path  # This holds the cubes of a suite, and is deleted afterwards.
    baseline: str = ""  # This is the commit that `first_runs` and `warm_runs` compare with.
    most_rounds: int = 100
    connect: Callable[[], AbstractContextManager[Any]] = nullcontext  # It activates any cluster.

    def rounds(self, usual: int) -> int:
        return 1 if self.quick else min(usual, self.most_rounds)

    def size(self, usual: int, tiny: int) -> int:
        return tiny if self.quick else usual

    def grid(self, demand: Any = "linear", *, alphas: int = 48) -> Grid:
        """Return the standard grid: 128 × 128 × 48 × 128, with both prices over one range."""
        prices = f"0.005:0.995:n={self.size(128, 24)}"
        alpha = f"0.01:0.99:n={self.size(alphas, max(alphas // 12, 2))}"
        return Grid(prices, prices, alpha, "0.004:0.997:n=128", demand=demand)


class Result(NamedTuple):
    """A measurement with its range, and any target that it must meet."""

    work: str
    measure: str
    median: float
    low: float
    high: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool | None:
        """Whether the median meets the target, or None if there is no target."""
        if self.at_least is not None:
            return self.median >= self.at_least
        return None if self.at_most is None else self.median <= self.at_most


def figure(work: str, measure: str, value: float, unit: str, **target: Any) -> Result:
    """Return the result of a single measurement, which has no range."""
    return Result(work, measure, value, value, value, unit, **target)


def seconds_of(run: Callable[[], object]) -> float:
    """Return how long a call takes. Earlier garbage is collected first, so it does not count."""
    gc.collect()
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


class Timings:
    """The times of several sides, which are run when it is constructed.

    Each round runs every side once, and ratios are taken within a round, so that drift in the
    machine's speed cancels. `between` is called around each run, and is not timed. `units` is each
    side's amount of work, if times are to be per unit. With `sides_time_themselves`, each side
    returns the seconds that count.
    """

    def __init__(
        self,
        work: str,
        sides: Mapping[str, Callable[[], Any]],
        rounds: int,
        *,
        units: Mapping[str, float] | None = None,
        between: Callable[[], object] = lambda: None,
        sides_time_themselves: bool = False,
    ) -> None:
        self.work = work
        self._times: dict[str, list[float]] = {name: [] for name in sides}
        for _ in range(rounds):
            for name, run in sides.items():
                between()
                seconds = run() if sides_time_themselves else seconds_of(run)
                self._times[name].append(seconds / (units[name] if units else 1))
        between()

    def ratio(self, measure: str, numerator: str, denominator: str, **target: Any) -> Result:
        """Return one side's time divided by another's: the median and the range over rounds."""
        ratios = [
            a / b for a, b in zip(self._times[numerator], self._times[denominator], strict=True)
        ]
        detail = ", ".join(
            f"{name} {show_seconds(statistics.median(self._times[name]))}"
            for name in (denominator, numerator)
        )
        spread = statistics.median(ratios), min(ratios), max(ratios)
        return Result(self.work, measure, *spread, detail=detail, **target)

    def rate(self, n_cells: int, side: str = "gridclear") -> Result:
        """Return how many millions of cells a side does in a second, invalid ones included."""
        rates = [n_cells / 1e6 / seconds for seconds in self._times[side]]
        spread = statistics.median(rates), min(rates), max(rates)
        return Result(self.work, "cells a second", *spread, " million")

    def speedup(self, rival: str, at_least: float | None = None) -> Result:
        """Return how many times as fast as a rival the side named "gridclear" is."""
        return self.ratio(f"speed against {rival}", rival, "gridclear", at_least=at_least)


def show_seconds(seconds: float) -> str:
    """Format a duration to three digits, in the unit that suits it."""
    for unit, length in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def fastest(choices: Sequence[Choice], run: Callable[[Choice], object], rounds: int = 2) -> Choice:
    """Return the choice, such as a chunk size, with which a rival runs fastest."""
    times = [[seconds_of(partial(run, choice)) for choice in choices] for _ in range(rounds)]
    return choices[int(np.min(times, axis=0).argmin())]


def assert_agree(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> None:
    """Check that each of a rival's arrays equals ours, allowing for its cruder arithmetic."""
    assert len(theirs) > 0
    for name, values in theirs.items():
        np.testing.assert_allclose(values, ours[name], rtol=1e-7, atol=1e-7, err_msg=str(name))


def keep_freed_memory() -> None:
    """Stop glibc from returning freed memory to the system.

    Otherwise the rivals would pay for page faults on each of NumPy's temporary arrays.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**30), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def one_core() -> Iterator[None]:
    """Pin every thread to one core, because JAX has no switch for that. Linux only."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return

    def pin(cores: set[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    cores = os.sched_getaffinity(0)
    pin({max(cores)})
    try:
        yield
    finally:
        pin(cores)
