import pickle

import numpy as np
import pytest

from gridclear import Demand, Grid, InputError
from gridclear.grids.grid import count_valid_cells
from gridclear.model.coordinates import make_axis
from tests.helpers import EXAMPLES

GOOD = {"p1": "0.2:1:0.2", "p2": 0.1, "alpha": 0.5}


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (0.5, [0.5]),
        ([0.8, 0.2, 0.8, -0.0], [0, 0.2, 0.8]),
        (" 0.8, 0.2 ,", [0.2, 0.8]),
        ("0.1:0.7:0.1", [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("0:1:0.3", [0, 0.3, 0.6, 0.9]),
        ("0:1:n=4", [0, 1 / 3, 2 / 3, 1]),
        ("2:2:n=1", [2]),
        ("1e-20:3e-20:1e-20", [1e-20, 2e-20, 3e-20]),
        ("0.1:0.3:0.1,inf", [0.1, 0.2, 0.3, np.inf]),
        ([1, "inf"], [1, np.inf]),
        (range(3), [0, 1, 2]),
        (np.float32([0.3]), [0.3]),
    ],
)
def test_axes_are_exact(spec, expected):
    assert make_axis("capacity", spec).tolist() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 1.2}, r"alpha = 1\.2 .* from 0 to 1"),
        ({"p1": [0.5, -1]}, "p1 = -1 .* 0 or more"),
        ({"p2": np.nan}, "p2 = nan"),
        ({"p1": "inf"}, "p1 = inf .* finite"),
        ({"capacity": "nan"}, "capacity = nan"),
        ({"capacity": -2}, "capacity = -2"),
        ({"theta": 2}, "theta = 2"),
        ({"p1": []}, "p1 is empty"),
        ({"p1": ""}, "p1 is empty"),
        ({"p1": None}, "p1 is None"),
        ({"p1": True}, "p1 is True"),
        ({"p1": [[1, 2]]}, "flat"),
        ({"p1": "1:0:0.1"}, "'1:0:0.1' runs backward"),
        ({"p1": "0:1:0"}, "step 0.* above 0"),
        ({"p1": "0:1"}, "three parts"),
        ({"p1": "0:1:n=1.5"}, "bad count"),
        ({"p1": "0:x:1"}, "'x' in '0:x:1' is not a number"),
        ({"p1": "0:inf:1"}, "finite"),
        ({"p1": "0:1:1e-15"}, "limit is 10,000,000"),
        ({"p1": "0:1:1e-999999999"}, "ordinary size"),
        ({"p1": range(10**12)}, "limit"),
        (dict.fromkeys(["p1", "p2", "alpha", "capacity"], "0:1:1e-4"), "cells, and the limit"),
        ({"p2": 1}, "lowest p2 is 1 and the highest p1 is 1"),
        ({"demand": "liner"}, "Did you mean 'linear'"),
        ({"demand": "linear:z=1"}, "Choose from: a, b"),
        ({"demand": "linear:a=0"}, "a = 0.* above 0"),
        ({"demand": "normal:mean=1"}, "sd="),
        ({"demand": "nowhere.csv"}, "Cannot read nowhere.csv"),
        ({"demand": np.exp}, "from_function"),
        ({"fit": "linear"}, "only to a table"),
    ],
)
def test_bad_input_names_the_value_and_the_remedy(change, message):
    with pytest.raises(InputError, match=message):
        Grid(**GOOD | change)


def test_a_grid_is_a_value():
    grid = Grid(**GOOD, demand="exponential:a=5, b=2")
    assert grid == pickle.loads(pickle.dumps(grid)) != Grid(**GOOD)
    assert grid.demand == Demand.exponential(5, 2)
    assert grid.axes["capacity"].tolist() == [np.inf]
    with pytest.raises(ValueError, match="read-only"):
        grid.axes["p1"][0] = 3


def test_a_spec_finds_its_table_beside_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = Grid.from_file(EXAMPLES / "jackets.toml", c=500)
    assert grid.demand(80) == 760
    assert grid.axes["capacity"].tolist() == [500]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_spec_as_editors_save_it(tmp_path, encoding):
    text = 'p1 = "0.2:1:0.2"\r\nP2 = 0.1\r\n"α" = [0.5]\r\nc = inf\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert Grid.from_file(tmp_path / "s.toml") == Grid(**GOOD)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p1 = 1\np2 = 0\nalpha = 1\ncapacty = 3", "'capacty'. Did you mean 'capacity'"),
        ("p1 = 1\np2 = 0", "lacks alpha"),
        ("p1 = 0:1:0.1", "line 1.*quotes"),
        ("c = 1\ncapacity = 2", "twice"),
        ("p1 = {a = 1}\np2 = 0\nalpha = 1", "p1 is"),
    ],
)
def test_bad_specs(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Grid.from_file(tmp_path / "s.toml")


def test_valid_cells_are_counted_in_any_order(paper_grid):
    assert count_valid_cells(paper_grid.axes) == 171 * 30
    assert count_valid_cells({dim: axis[::-1] for dim, axis in paper_grid.axes.items()}) == 171 * 30
