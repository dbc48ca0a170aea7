"""Markdowns on many prices: each price has only its own, and only those are counted and solved."""

import tracemalloc

import numpy as np
import pytest

from gridclear import InputError, limits, solve
from gridclear.retail.advice import regret
from gridclear.retail.advice.choices import checked_size, make_offer
from tests.helpers import rows_of


@pytest.mark.slow
def test_a_thousand_prices_with_nine_markdowns_are_9000_pairs(cli, monkeypatch):
    words = ["advise", "--p1=50:100:n=1000", "--markdown=10%:50%:n=9", "--alpha=0.5"]
    words += ["--demand=linear:a=120,b=1", "--format=csv"]
    monkeypatch.setattr(limits, "ADVICE_PAIRS", 9000)
    done = cli(*words)
    assert "warning" not in done.err
    (row,) = rows_of(done.out)
    p1 = np.repeat(np.linspace(50, 100, 1000), 9)
    best = solve(p1, p1 * np.tile(np.linspace(0.9, 0.5, 9), 1000), 0.5, demand="linear:a=120,b=1")
    assert float(row["revenue_min"]) == pytest.approx(best.revenue_opt.max().item())
    monkeypatch.setattr(limits, "ADVICE_PAIRS", 8999)
    assert "9,000 pairs" in cli(*words, status=2).err


@pytest.mark.parametrize(
    "prices", [{"markdown": np.linspace(0.1, 0.5, 10_000)}, {"p2": "1:40:n=10000"}]
)
def test_a_huge_offer_is_refused_before_memory_is_spent(prices):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="100,000,000 pairs"):
            make_offer(p1="50:100:n=10000", alpha=0.5, **prices)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n_cells", [1, 5, 40])
def test_the_choice_does_not_depend_on_the_blocks(cli, monkeypatch, n_cells):
    words = ["advise", "--p1=0.4:0.9:n=7", "--markdown=45%,10%,30%", "--alpha=0.2,0.6,0.9"]
    expected = cli(*words, "--capacity=0.55", "--format=csv").out
    monkeypatch.setattr(regret, "_BLOCK_CELLS", n_cells)
    monkeypatch.setattr(regret, "_CROSSED_CELLS", n_cells)
    assert cli(*words, "--capacity=0.55", "--format=csv").out == expected


def test_the_size_counts_scenarios_and_stocks():
    offer = make_offer(np.array([0, 0.1, 0.2]), p1=[7, 8, 9], alpha="0:1:n=5", capacity=[1, 2])
    assert checked_size(offer) == 3 * 2 * 5 * 2
