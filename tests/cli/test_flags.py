"""The effects of single flags."""

from pathlib import Path

import pytest

from gridclear import __version__
from gridclear.cli.main import main
from tests.helpers import rows_of


def test_version(capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["--version"])
    assert stopped.value.code == 0
    assert capsys.readouterr().out == f"gridclear {__version__}\n"


def test_descending_ranks_the_largest_first_and_overrides_ascending(cli):
    def ranked(*flags):
        grid = ["--p1=0.2,0.3,0.4", "--p2=0.1", "--alpha=1"]
        out = cli("query", *grid, "--top=3", "--sort=revenue_opt", "--format=csv", *flags).out
        return [float(row["revenue_opt"]) for row in rows_of(out)]

    ascending = ranked("--ascending")
    assert ascending[0] < ascending[1] < ascending[2]
    assert ranked("--descending") == ranked("--ascending", "--descending") == ascending[::-1]


@pytest.mark.parametrize(("mark", "capacity"), [(".", 1234), (",", 1.234)])
def test_decimal_settles_an_ambiguous_number(cli, mark, capacity):
    Path("cases.csv").write_text('p1,p2,alpha,capacity\n1,0,1,"1,234"\n')
    command = ["solve", "--cases", "cases.csv", "--format=csv"]
    assert "--decimal" in cli(*command).err
    result = cli(*command, "--decimal", mark)
    assert "warning" not in result.err
    (row,) = rows_of(result.out)
    assert float(row["capacity"]) == capacity
