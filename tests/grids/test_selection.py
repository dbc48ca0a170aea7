import numpy as np
import pytest

from gridclear import Grid, InputError, select, sweep


@pytest.mark.parametrize(
    "value", [0.3, 0.1 + 0.2, 0.7 - 0.4, np.float32(0.3), "0.3", np.array(0.3)]
)
def test_a_value_is_found_however_it_was_computed(paper_cube, value):
    assert select(paper_cube, p1=value).identical(paper_cube.sel(p1=0.3))


def test_inexact_coordinates_and_infinity():
    cube = sweep(Grid(np.linspace(0, 1, 11), 0, [0, 1], [1, np.inf]))
    assert select(cube, p1=slice(0.1, 0.3)).sizes["p1"] == 3
    assert select(cube, alpha=0.1 + 0.2 - 0.3, c="inf").capacity == np.inf
    assert select(cube, capacity="1:inf").sizes["capacity"] == 2
    with pytest.raises(InputError, match="1 or inf"):
        select(cube, capacity=1e300)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        (slice(0.2, 0.5), [0.2, 0.5]),
        ("0.3:", [0.5, 0.8]),
        (slice(None, 0.2), [0.2]),
        ([0.8, 0.2], [0.2, 0.8]),
        ("0.2:0.8:0.6", [0.2, 0.8]),
    ],
)
def test_ranges_and_lists(paper_cube, choice, expected):
    assert select(paper_cube.regime, alpha=choice).alpha.values.tolist() == expected


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"p1": 0.31}, r"no value 0\.31.* 0\.3 or 0\.35"),
        ({"p1": 0.3000001}, "no value"),
        ({"p1": 7}, r"nearest: 0\.95"),
        ({"p1": np.nan}, "no value nan"),
        ({"p1": slice(0.31, 0.32)}, r"0\.3 or 0\.35"),
        ({"p1": "0.5:0.2"}, "backward"),
        ({"alfa": 0.2}, "Did you mean 'alpha'"),
    ],
)
def test_nothing_snaps_silently(paper_cube, choices, message):
    with pytest.raises(InputError, match=message):
        select(paper_cube, **choices)
