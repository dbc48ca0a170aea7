"""Simulate the order lines of a small shop, and write them to orders.csv beside this file.

Two stores sell six products for 20 weeks. Demand falls exponentially with price, advertising adds
30% to it, a store sometimes runs out, and a few units come back.
"""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

# Each product has its full price, the units that it then sells in a week, and its elasticity there.
PRODUCTS = {
    "J-007": (100, 24, 1.6),
    "S-012": (35, 16, 3.4),
    "B-101": (140, 12, 2.2),
    "G-044": (25, 14, 4.0),
    "H-230": (30, 11, 2.7),
    "V-310": (80, 8, 2.6),
}
NEVER_MARKED_DOWN = "V-310"
STORES = {"High Street": 0.6, "Station": 0.4}
WEEKS, FIRST_DAY = 20, datetime(2026, 1, 5, 9)


def simulate(seed: int = 0) -> list[tuple[datetime, str, str, str, int, str, int]]:
    """Return the order lines in order of time."""
    random = np.random.RandomState(seed)  # Its numbers never change with NumPy's version.
    lines = []
    for sku, (full_price, units, elasticity) in PRODUCTS.items():
        markdowns = random.permutation([0.2, 0.3, 0.3, 0.4, 0.5] + [0] * (WEEKS - 5))
        for week, markdown in enumerate(markdowns * (sku != NEVER_MARKED_DOWN)):
            is_advertised = random.rand() < (0.5 if markdown else 0.15)
            mean = units * np.exp(elasticity * markdown) * random.lognormal(0, 0.1)
            mean *= 1.3 if is_advertised else 1
            for store, share in STORES.items():
                wanted, runs_out = random.poisson(mean * share), random.rand() < 0.05
                quantities = [1] * (wanted // 2 + 1 if runs_out else wanted)
                quantities += [1, -1] * random.binomial(wanted, 0.03)
                for quantity in quantities:
                    day, minute = 7 * week + random.randint(6), random.randint(600)
                    time = FIRST_DAY + timedelta(days=day, minutes=minute)
                    price, in_stock = full_price * (1 - markdown), "no" if runs_out else "yes"
                    line = time, store, sku, f"{price:.2f}", quantity, in_stock, int(is_advertised)
                    lines.append(line)
    return sorted(lines)


if __name__ == "__main__":
    with Path(__file__).with_name("orders.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["order", "date", "store", "sku", "price", "qty", "in stock", "advertised"])
        for number, (time, *rest) in enumerate(simulate(), start=1001):
            writer.writerow([number, f"{time:%Y-%m-%d %H:%M}", *rest])
