"""gridclear's own compression of floats, against Blosc's decoder."""

import numpy as np
import pytest
from numcodecs import CRC32C, Blosc

from gridclear.store import codec

SPECIAL = [0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324, 1.0]


def random_floats(seed):
    """Return runs, repeats from near and far, and noise, with lengths around the format's steps."""
    random, values = np.random.default_rng(seed), np.array([SPECIAL[seed % len(SPECIAL)]])
    for _ in range(seed % 12):
        length = random.choice(
            [1, 2, 3, 9, 32, 33, 34, 35, 66, 8190, 8191, 8192], p=[0.11] * 9 + [0.01 / 3] * 3
        )
        start = random.integers(len(values))
        kinds = [
            random.normal(size=length),
            np.full(length, random.choice(SPECIAL)),
            values[start : start + length],
        ]
        values = np.append(values, kinds[random.integers(3)])
    return values


STAMP = codec.make_stamp("sweep", "psi/c.0")


def check_round_trip(values):
    encoded, low, high = codec.encode_floats(values, STAMP)
    assert Blosc().decode(bytes(CRC32C(location="end").decode(encoded))) == values.tobytes()
    np.testing.assert_equal(
        np.add([low, high], 0), np.add([np.fmin.reduce(values), np.fmax.reduce(values)], 0)
    )
    assert len(encoded) <= values.nbytes + 28 + len(STAMP)  # a frame's header, and a checksum
    return encoded


def test_any_floats_come_back_with_their_range():
    for seed in range(300):
        check_round_trip(random_floats(seed))


@pytest.mark.parametrize("distance", [8191, 8192])
def test_a_repeat_at_the_farthest_distance(distance):
    pattern = np.arange(1.0, 101)
    values = np.concatenate([pattern, np.zeros(distance - len(pattern)), pattern])
    assert (len(check_round_trip(values)) < 2 * pattern.nbytes) == (distance == 8191)


@pytest.mark.slow
def test_the_interpreter_writes_the_same_bytes(monkeypatch):
    found = []
    for setting in ("always", "never"):
        monkeypatch.setenv("GRIDCLEAR_COMPILE", setting)
        found.append([bytes(codec.encode_floats(random_floats(seed))[0]) for seed in range(100)])
    assert found[0] == found[1]
