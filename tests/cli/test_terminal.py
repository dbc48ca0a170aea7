"""What a person at a terminal sees, and tables for a document."""

import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from gridclear.cli.parser import _COMMANDS, _parser_of, build_parser
from gridclear.kernels.runtime import notice
from tests.helpers import EXAMPLES

NAMES = ["50% *off* & _more_", "[a]|b<i>", "中文 ñandú α≥$1", "x^2~{y}\\#--", "a long name " * 12]


@pytest.fixture
def terminal(monkeypatch):
    def resize(width):
        monkeypatch.setenv("COLUMNS", str(width))
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)

    return resize


@pytest.fixture
def products(tmp_path):
    rows = "".join(f"{name},0.6,0.00001,0.5,inf\n" for name in NAMES)
    (tmp_path / "p.csv").write_text("name,p1,p2,alpha,capacity\n" + rows, "utf-8")
    return "solve", "--cases", tmp_path / "p.csv"


@pytest.mark.slow
@pytest.mark.parametrize("width", [40, 80, 100])
def test_tables_fit_and_lose_no_number(cli, terminal, paper_path, products, width):
    commands = [("stats", paper_path, "--by=alpha"), products, ("info", paper_path)]
    piped = [cli(*command).out for command in commands]
    assert max(map(len, piped[0].splitlines())) > 100
    terminal(width)
    for command, whole in zip(commands, piped, strict=True):
        fitted = cli(*command).out
        assert max(map(len, fitted.splitlines())) <= width
        numbers = (re.findall(r"(?<!\S)\d[\d.e-]*(?!\S)", text) for text in (whole, fitted))
        assert set(next(numbers)) <= set(next(numbers))
    assert cli(*commands[0]).out.count("naive") % 3 == 0 < cli(*commands[0]).out.count("\n\n")


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("solve --alhpa 0.6", "--alpha?"),
        ("solve --risk_aversion=0.6", "--risk-aversion?"),
        ("solve -alpha 0.6", "--alpha?"),
        ("plot c.zarr --ouput a.png", "--output?"),
        ("stats c.zarr --quant 0.5", "--quantiles?"),
        ("query c.zarr --alpha 0.5", "--sel alpha=0.5"),
        ("swep", "'sweep'?"),
    ],
)
def test_the_nearest_flag_or_command(cli, words, hint):
    assert hint in cli(*words.split(), status=2).err


def test_compiling_is_announced_once_and_only_to_a_terminal(capsys, monkeypatch):
    for is_terminal in (False, True):
        monkeypatch.setattr(notice, "_has_compiled", threading.Event())
        monkeypatch.setattr(sys.stderr, "isatty", is_terminal.__bool__)
        notice.note_compilation()
        notice.note_compilation()
        assert capsys.readouterr().err.count("This happens once") == is_terminal


def test_markdown(cli, products):
    cli(*products, "-o", "t.md")
    header, rule, *rows = Path("t.md").read_text("utf-8").splitlines()
    assert header.startswith("| name | p1 | p2 | alpha | capacity |")
    assert "| theta_opt |" in header
    assert rule.startswith("| --- | ---: |")
    assert rows[0].startswith(r"| 50% \*off\* \& \_more\_ | 0.6 | 1e-05 | 0.5 | inf |")
    assert rows[1].startswith(r"| \[a\]\|b\<i\> |")


def test_latex(cli, products):
    table = cli(*products, "--format=latex").out
    assert r"50\% {*}off{*} \& \_more\_ & $0.6$ & $1\times10^{-5}$ & $0.5$ & $\infty$" in table
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex to compile it")
    table += cli("query", EXAMPLES / "paper.toml", "--where=p1 > 1", "--format=latex").out
    Path("t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}", "utf-8"
    )
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-800:]


@pytest.mark.slow
def test_a_flag_may_stand_between_two_paths(cli, paper_path):
    cli("export", paper_path, "--sel", "alpha=0.5", "--overwrite", "a.csv")
    cli("export", "--p1=0.5", "--p2=0.2", "--alpha=0.5", "--c=0.6", "b.csv")
    assert set(Path("b.csv").read_text().splitlines()) < set(Path("a.csv").read_text().splitlines())


@pytest.mark.slow
def test_chosen_columns(cli, paper_path):
    shown = cli("stats", paper_path, "--show=gap_max,policy", "--format=md").out
    assert shown.splitlines()[::2] == ["| gap_max | policy |", "| 2.4772 | two_extreme |"]
    assert "'gap_max'?" in cli("stats", paper_path, "--show=gap_mx", status=2).err


@pytest.mark.parametrize("command", ["", *_COMMANDS])
def test_help_fits_80_columns_and_breaks_no_word(cli, monkeypatch, command):
    def help_at(width):
        monkeypatch.setenv("COLUMNS", str(width))
        return _parser_of(command, build_parser()).format_help() if command else cli().out

    narrow = help_at(80)
    assert "usage: gridclear" in narrow
    assert max(map(len, narrow.splitlines())) <= 80
    assert narrow.replace("\\\n", "").split() == help_at(10_000).split()


def test_messages_are_wrapped_only_for_a_terminal(cli, monkeypatch):
    command = ["stats", "--p1=0.5", "--p2=0.2", "--alpha=0.4:0.8"]
    (line,) = cli(*command, status=2).err.splitlines()
    assert "0.4:0.8:n=11" in line
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    wrapped = cli(*command, status=2).err
    assert max(map(len, wrapped.splitlines())) <= 40
    assert wrapped.split() == line.split()


def test_headings_and_digits_for_a_paper(cli):
    flags = ["--by=alpha", "--show=policy,alpha,n_zero,above_1,gap_max,gap_mean,worst_p1"]
    command = ["stats", EXAMPLES / "paper.toml", *flags, "--headings=words", "--digits=2"]
    _, _, header, _, first, *_ = cli(*command, "--format=latex").out.splitlines()
    assert header == (
        r"policy & $\alpha$ & with no gap & with a gap above 1\% & largest gap (\%) & "
        r"mean gap (\%) & p$_1$ of the largest gap \\"
    )
    assert first == r"two-extreme & $0.2$ & $1692$ & $0$ & $0.14$ & $0.00$ & $0.45$ \\"
    assert "two-extreme,0.2,1692,0,0.14,0.0,0.45" in cli(*command, "--format=csv").out
