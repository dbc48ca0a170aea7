"""How the speed of statistics grows with the number of threads, or on a cluster."""

from collections.abc import Iterator
from functools import partial

from gridclear import gap_stats
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, assert_agree
from gridclear.parallel.scheduling import active_client, count_cluster_threads, count_threads


def scaling(settings: Settings) -> Iterator[Result]:
    """Time statistics of 10⁹ cells on 1, 2, 4, … threads, and on any cluster."""
    grid, most = settings.grid(alphas=480), count_threads(None)
    counts = sorted({most, *(2**power for power in range(most.bit_length()))})
    run = partial(gap_stats, grid, "alpha")
    sides: Sides = {f"{n} thread{'s' * (n > 1)}": partial(run, workers=n) for n in counts}
    with settings.connect():
        if client := active_client(None):
            sides[f"a cluster of {count_cluster_threads(client)} threads"] = run
        alone, *others = (side() for side in sides.values())
        for answer in others:
            assert_agree(alone, answer)
        timings = Timings("statistics of 10⁹ cells", sides, settings.rounds(5))
    for name in sides:
        work = f"{timings.work}, {name}"
        yield timings.rate(grid.n_cells, name)._replace(work=work)
        if name != "1 thread":
            yield timings.ratio("speed against one thread", "1 thread", name)._replace(work=work)
