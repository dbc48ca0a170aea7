"""Lazy Datasets: blocks are solved once, and a mere slice is read from its source."""

import shutil

import numpy as np
import pytest
import xarray as xr

from gridclear import Grid, export, gap_stats, open_cube, query, select, sweep
from gridclear.sources import base
from gridclear.store.opening import as_view

SLICES = {
    "a range": lambda cube: cube.sel(p1=slice(0.3, 0.8)),
    "a list and a value": lambda cube: select(cube, p2=[0.1, 0.15, 0.7], alpha=0.5),
    "twice": lambda cube: cube.isel(capacity=slice(1, None, 2)).isel(capacity=[0, 1, 4]),
    "transposed": lambda cube: cube.transpose(..., "p1").isel(p2=slice(3, None)),
    "one cell": lambda cube: cube.sel(p1=0.3, p2=0.1, alpha=0.8, capacity=0.8),
}
DISGUISES = {
    "shifted": lambda cube: cube.isel(p1=slice(1, None)).assign_coords(p1=cube.p1[:-1].values),
    "another value": lambda cube: cube.sel(alpha=0.2).assign_coords(alpha=0.8),
    "shuffled within": lambda cube: cube.isel(
        capacity=[0, 1, 2, 6, 4, 5, 3, 7, 8, 9]
    ).assign_coords(capacity=cube.capacity),
    "one variable moved": lambda cube: cube.sel(alpha=0.5).assign(
        gap_naive=cube.gap_naive.sel(alpha=0.2, drop=True)
    ),
    "names swapped": lambda cube: cube.rename(
        gap_naive="gap_two_extreme", gap_two_extreme="gap_naive"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("step", [*SLICES, *DISGUISES])
def test_only_a_true_slice_is_read_from_the_source(paper_path, paper_cube, step):
    take = (SLICES | DISGUISES)[step]
    lazy, loaded = take(open_cube(paper_path)), take(paper_cube)
    assert as_view(lazy).source.has_model_values == (step in SLICES)
    xr.testing.assert_allclose(gap_stats(lazy), gap_stats(loaded))
    assert query(lazy).equals(query(loaded))


@pytest.mark.slow
def test_variables_computed_together_are_solved_once(monkeypatch):
    solved, asked, evaluate = [], [], base.evaluate_to_keep

    def counting(demand, model, axes, names):
        asked.append(names)
        solved.append(np.prod([len(values) for values in axes.values()]))
        return evaluate(demand, model, axes, names)

    monkeypatch.setattr(base, "evaluate_to_keep", counting)
    monkeypatch.setattr(base, "_COMPUTED_CHUNK_CELLS", 2**16)
    grid = Grid("0.6:0.9:n=40", "0.1:0.5:n=40", "0:1:n=40", "0:1:n=40")
    lazy = sweep(grid)
    for names in (["gap_naive"], ["regime", "theta_opt", "gap_naive"]):
        solved.clear()
        lazy[names].compute(scheduler="synchronous")
        assert sum(solved) == grid.n_cells
        assert set(asked[-1]) == set(names)


@pytest.mark.slow
def test_a_persisted_dataset_has_its_own_values(cube_copy, paper_cube):
    cube = open_cube(cube_copy)
    held = cube.persist()
    shutil.rmtree(cube_copy)
    xr.testing.assert_allclose(gap_stats(held), gap_stats(paper_cube))


@pytest.mark.slow
def test_a_file_is_not_loaded_to_be_traced(paper_cube, tmp_path):
    export(paper_cube, tmp_path / "c.nc")
    with xr.open_dataset(tmp_path / "c.nc") as opened:
        as_view(opened)
        assert not any(array.variable._in_memory for array in opened.values())
