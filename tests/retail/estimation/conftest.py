import pytest


@pytest.fixture
def table(tmp_path):
    """Return a function that writes a file whose lines are parted by " / ", and gives its path."""

    def write(lines, name="sales.csv"):
        rows = lines.split(" / ") if isinstance(lines, str) else lines
        (tmp_path / name).write_text("\n".join(rows), "utf-8")
        return tmp_path / name

    return write
