import itertools
import math

import numpy as np
import pytest

from gridclear import InputError
from gridclear.parallel.scheduling import run
from gridclear.parallel.tiling import PriceTiling, choose_chunks, regular_edges


def test_items_are_drawn_only_as_needed():
    class Enough(Exception):
        pass

    def collect(item, result):
        assert result == -item
        if item > 1000:
            raise Enough

    items = itertools.count()
    with pytest.raises(Enough):
        run(lambda item: -item, items, collect, 2)
    assert next(items) < 2000


@pytest.mark.parametrize("workers", [0, -1, 1.5])
def test_bad_worker_counts(workers):
    with pytest.raises(InputError, match="1 or more"):
        run(abs, [1], print, workers)


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_each_valid_cell_once(seed):
    rng = np.random.default_rng(seed)
    dims = ["p1", "p2", "alpha", "capacity", "theta"][: rng.integers(3, 6)]
    axes = {dim: np.sort(rng.random(rng.integers(1, 12))) for dim in dims}
    budget = rng.integers(1, 300)
    chunks = choose_chunks({dim: len(values) for dim, values in axes.items()}, budget)
    tiling = PriceTiling(axes, regular_edges(axes, chunks))
    covered = np.zeros(tiling.shape, int)
    for block in tiling:
        covered[tuple(block.slices.values())] += 1
    assert math.prod(chunks.values()) <= budget
    assert covered.max() <= 1
    assert covered[axes["p2"] < axes["p1"][:, None]].all()
    assert (tiling.n_blocks, tiling.n_cells) == (len(list(tiling)), covered.sum())
