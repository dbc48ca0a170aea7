"""The tests of stored cubes run on both layouts."""

import pytest


@pytest.fixture
def paper_path(paper_paths, shards):
    return paper_paths(shards)
