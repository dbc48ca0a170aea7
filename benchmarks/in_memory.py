"""Benchmarks that touch no files: the bare kernels on one core, and `solve` on arrays."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

import gridclear
from gridclear import Grid
from gridclear.benchmarks import formulas
from gridclear.benchmarks.harness import Result, Settings, Timings, assert_agree, fastest, one_core
from gridclear.kernels.results import Results
from gridclear.parallel.scheduling import for_each
from gridclear.parallel.tiling import PriceTiling, choose_chunks, regular_edges
from gridclear.solvers.evaluation import evaluate

BlockAxes = dict[str, Any]  # These are the coordinates of a block along each axis.
_OUR_BLOCK_CELLS = 2**18  # A stored sweep uses this size.
_RIVAL_BLOCK_CELLS = tuple(2**power for power in range(13, 19))


def valid_blocks(axes: Mapping[str, Any], n_cells: int, max_cells: int) -> list[BlockAxes]:
    """Return blocks of `n_cells` with p2 < p1 throughout, and about `max_cells` in all.

    They are spread evenly over the grid.
    """
    chunks = choose_chunks({dim: len(values) for dim, values in axes.items()}, n_cells)
    tiling = PriceTiling(axes, regular_edges(axes, chunks))
    blocks = [{dim: axes[dim][part] for dim, part in b.slices.items()} for b in tiling]
    blocks = [block for block in blocks if block["p2"][-1] < block["p1"][0]]
    return blocks[:: max(len(blocks) * n_cells // max_cells, 1) | 1]


def count_cells(blocks: list[BlockAxes]) -> int:
    return sum(int(np.prod([len(values) for values in block.values()])) for block in blocks)


def _split(blocks: list[BlockAxes], n_cells: int) -> list[BlockAxes]:
    """Return the same cells in blocks of a rival's size, or of ours if that is smaller."""
    return [part for block in blocks for part in valid_blocks(block, n_cells, 2**62)]


def _run_blocks(solve: Callable[..., Any], blocks: list[BlockAxes]) -> None:
    for block in blocks:
        solve(*np.ix_(*block.values()))


def _fill(buffers: list[Any]) -> None:
    """Write to every buffer. No kernel can be faster than writing its outputs."""
    for buffer in buffers:
        buffer.fill(1)


def _with_fastest_blocks(solve: Callable[..., Any], blocks: list[BlockAxes]) -> Callable[[], None]:
    """Return a function that runs a rival over these cells, in the block size that suits it."""
    trials = {size: _split(blocks[::5], size) for size in _RIVAL_BLOCK_CELLS}
    size = fastest(_RIVAL_BLOCK_CELLS, lambda size: _run_blocks(solve, trials[size]), rounds=4)
    return partial(_run_blocks, solve, _split(blocks, size))


def _with_jax() -> Callable[..., Any]:
    """Return the linear formulas compiled by JAX, in double precision on the CPU."""
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(
        partial(formulas.solve, family="linear", names=formulas.DEFAULT, xp=jax.numpy)
    )
    return lambda *axes: jax.block_until_ready(compiled(*axes))


def kernels(settings: Settings) -> Iterator[Result]:
    """Time the fixed-price kernels against NumPy, JAX and merely filling their outputs."""
    for family in ("linear", "exponential"):
        with one_core():
            timings = _time_kernels(settings, family)
        if family == "linear":
            yield timings.speedup("NumPy", 20)
            yield timings.speedup("JAX", 10)
            yield timings.ratio(
                "time against filling the buffers", "gridclear", "filling", at_most=1.5
            )
        else:
            yield timings.speedup("NumPy", 10)


def _time_kernels(settings: Settings, family: str) -> Timings:
    """Check that the rivals agree with one demand family's kernel, and time them all."""
    grid = settings.grid(family)
    blocks = valid_blocks(grid.axes, settings.size(_OUR_BLOCK_CELLS, 2**13), 12_000_000)
    ours = partial(evaluate, grid.demand, None, names=formulas.DEFAULT)
    rivals: dict[str, Callable[..., Any]] = {
        "NumPy": partial(formulas.solve, family=family, names=formulas.DEFAULT)
    }
    if family == "linear":
        rivals["JAX"] = _with_jax()

    sides: dict[str, Callable[[], object]] = {"gridclear": lambda: list(map(ours, blocks))}
    for name, solve in rivals.items():
        for block in blocks[::5]:
            theirs = solve(*np.ix_(*block.values()))
            assert_agree(ours(block), dict(zip(formulas.DEFAULT, theirs, strict=True)))
        sides[name] = _with_fastest_blocks(solve, blocks)
    buffers = list(ours(blocks[0]).values())
    sides["filling"] = partial(_fill, buffers * len(blocks))
    units = dict.fromkeys(sides, count_cells(blocks)) | {"filling": len(blocks) * buffers[0].size}
    return Timings(
        f"{family} kernel, one core, per valid cell", sides, settings.rounds(11), units=units
    )


def curves(settings: Settings) -> Iterator[Result]:
    """Time the revenue curves Ψ and Π over θ against NumPy.

    With one capacity Π is as large as Ψ. With many, both sides mostly copy Ψ into Π.
    """
    for label, capacity in (("one capacity", "0.61"), ("16 capacities", "0.011:0.997:n=16")):
        p1, p2, alpha, _ = settings.grid().axes.values()
        grid = Grid(p1, p2, alpha, capacity, theta="0:1:n=128")
        with one_core():
            timings = _time_curves(settings, grid, f"Ψ and Π over θ, {label}, one core")
        yield timings.speedup("NumPy", 8 if capacity == "0.61" else None)


def _time_curves(settings: Settings, grid: Grid, work: str) -> Timings:
    """Check that NumPy agrees with the kernel for the revenue curves, and time both."""
    blocks = valid_blocks(grid.axes, settings.size(_OUR_BLOCK_CELLS, 2**13), 12_000_000)
    ours = partial(evaluate, grid.demand, None, names=("psi", "pi"))
    psi, pi = formulas.revenue_curves(*np.ix_(*blocks[-1].values()))
    assert_agree(ours(blocks[-1]), {"psi": psi[:, :, :, 0], "pi": pi})
    sides: dict[str, Callable[[], object]] = {
        "gridclear": lambda: list(map(ours, blocks)),
        "NumPy": _with_fastest_blocks(formulas.revenue_curves, blocks),
    }
    return Timings(
        work, sides, settings.rounds(21), units=dict.fromkeys(sides, count_cells(blocks))
    )


def cases(settings: Settings) -> Iterator[Result]:
    """Time `solve` on separate cases against NumPy, both whole and in pieces on threads."""
    random, n_cases = np.random.default_rng(0), settings.size(10_000_000, 20_000)
    p2, p1 = np.sort(random.random((2, n_cases)), axis=0)
    inputs: Any = (p1, p2, random.random(n_cases), random.random(n_cases))

    with_numpy = partial(formulas.solve, family="linear", names=Results._fields)

    def in_pieces(length: int) -> dict[str, Any]:
        out = {
            name: np.empty(n_cases, np.int8 if name == "regime" else float)
            for name in Results._fields
        }

        def fill(start: int) -> None:
            part = slice(start, start + length)
            results = with_numpy(*(values[part] for values in inputs))
            for array, values in zip(out.values(), results, strict=True):
                array[part] = values

        for_each(fill, range(0, n_cases, length))
        return out

    ours: Callable[[], Any] = partial(gridclear.solve, *inputs)
    assert_agree(ours(), in_pieces(2**15))
    sides: dict[str, Callable[[], object]] = {
        "gridclear": ours,
        "NumPy": partial(with_numpy, *inputs),
        "NumPy in threaded pieces": partial(in_pieces, fastest((2**14, 2**16, 2**18), in_pieces)),
    }
    sides["filling"] = lambda: for_each(np.ones, [n_cases] * (len(Results._fields) - 1))
    timings = Timings("`solve`, 10 million cases", sides, settings.rounds(5))
    yield timings.speedup("NumPy", 5)
    yield timings.speedup("NumPy in threaded pieces", 5)
    yield timings.ratio("time against filling new outputs", "gridclear", "filling")
