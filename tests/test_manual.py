"""The examples in the README and the docs run, and the docs name all that is public."""

import doctest
import inspect
import re
import shlex
import shutil
from contextlib import nullcontext

import pytest

import gridclear
from gridclear.cli.parser import _COMMANDS, _parser_of, build_parser
from gridclear.model.variables import VARIABLES
from tests.helpers import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block after this comment needs a cluster, a bucket or a visitor.
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|console|sh|toml)\n(.*?)^```", re.S | re.M)
LENIENT = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def run_python(code, names):
    if not code.startswith(">>>"):
        exec(code, names)
        return
    example = doctest.DocTestParser().get_doctest(code, names, "page", None, 0)
    with pytest.warns(gridclear.InputWarning) if "# It warns" in code else nullcontext():
        doctest.DebugRunner(optionflags=LENIENT).run(example, clear_globs=False)
    names.update(example.globs)


def run_line(cli, line):
    words = shlex.split(line.replace("\\\n", " "), comments=True)
    if words[0] == "gridclear":
        return cli(*words[1 : words.index(">") if ">" in words else None]).out
    assert words[0] in ("make", "pip", "source", ".ci/run")
    return ""


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli, tmp_path, capsys):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    text, names = page.read_text("utf-8"), {}
    for kind, code in BLOCK.findall(text):
        if kind == "python":
            run_python(code, names)
            capsys.readouterr()
        elif kind == "toml":
            assert code in [path.read_text("utf-8") for path in EXAMPLES.glob("*.toml")]
        elif kind == "sh":
            for line in re.split(r"(?<!\\)\n", code.strip()):
                run_line(cli, line)
        else:
            for line, shown in re.findall(r"^\$ (.*?(?<!\\))\n(.*?)(?=^\$ |\Z)", code, re.S | re.M):
                printed = run_line(cli, line)
                assert doctest.OutputChecker().check_output(shown, printed, LENIENT), printed
    for target in re.findall(r"\]\((?!#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    if page.name == "gallery.md":
        drawn, kept = (folder.glob("*.png") for folder in (tmp_path, ROOT / "docs/images"))
        assert {path.name for path in drawn} == {path.name for path in kept}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_and_pictures(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", text):
        titles = re.findall(
            r"^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles], (
            target
        )
    assert all((page.parent / source).exists() for source in re.findall(r'src="(.*?)"', text))


PUBLIC = [
    getattr(gridclear, name) for name in gridclear.__all__ if not re.search("Error|Warn", name)
]
PUBLIC += [
    getattr(kind, name)
    for kind in (gridclear.Demand, gridclear.Grid)
    for name, member in vars(kind).items()
    if isinstance(member, classmethod) and not name.startswith("_")
]


@pytest.mark.slow
@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_help_is_enough(public, cli, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    text, _, example = inspect.getdoc(public).partition("Examples\n--------\n")
    names = [name for name in inspect.signature(public).parameters if not name.startswith("_")]
    assert [name for name in names if name not in text] == []
    assert example.startswith(">>>")
    run_python(example, {"gridclear": gridclear})


def test_the_reference_is_complete():
    def page(name):
        return (ROOT / "docs" / name).read_text("utf-8")

    assert [name for name in gridclear.__all__ if f"`{name}" not in page("api.md")] == []
    assert [name for name in VARIABLES if f"`{name}`" not in page("model.md")] == []
    for name in _COMMANDS:
        flags = set(
            re.findall(r"--[a-z][\w-]*", _parser_of(name, build_parser()).format_help())
        ) - {"--help"}
        assert [word for word in (f"`{name}", *flags) if word not in page("commands.md")] == []
