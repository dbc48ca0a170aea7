"""The layout of an aligned table in a pipe and in a terminal."""

import io

import numpy as np

from gridclear.io.writing.aligned import write_table

BATCHES = [{"k": ["a"], "n": np.array([10])}, {"k": ["bcd"], "n": np.array([2])}]


def printed(batches, width=None):
    write_table(batches, file := io.StringIO(), width)
    return file.getvalue()


def test_a_pipe_gets_one_header_and_the_widths_of_the_first_batch():
    assert printed(BATCHES) == "k   n\na  10\nbcd   2\n"


def test_a_terminal_gets_a_header_for_each_batch():
    assert printed(BATCHES, 30) == "k   n\na  10\n\nk    n\nbcd  2\n"


def test_wide_characters_are_aligned():
    assert printed([{"k": ["中文", "a"], "n": np.array([1, 2])}]) == "k     n\n中文  1\na     2\n"
