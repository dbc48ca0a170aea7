"""The disk cache, tried on a private copy of the package in new processes."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from gridclear.kernels.runtime.source import source_digest
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

PROBE = """
from gridclear import Demand
from gridclear.kernels.runtime.notice import has_compiled
print(Demand.linear()(0.25), "compiled" if has_compiled() else "loaded")
"""
COMPILED, LOADED = "0.75 compiled", "0.75 loaded"


@pytest.fixture
def kernels(tmp_path):
    # In a clone without symbolic links, gridclear/kernels is only a file that holds a path.
    ignore = shutil.ignore_patterns("__pycache__", "kernels")
    package = shutil.copytree(ROOT / "gridclear", tmp_path / "gridclear", ignore=ignore)
    return shutil.copytree(ROOT / "kernels", package / "kernels", ignore=ignore)


@pytest.fixture
def probe(kernels, tmp_path):
    """Runs a kernel, and returns its value and whether it had to be compiled."""
    home = str(tmp_path / "home")
    inherited = os.environ | {"NUMBA_CACHE_DIR": "", "HOME": home, "XDG_CACHE_HOME": home}

    def run(code=PROBE, prefix=(), **environment):
        return subprocess.check_output(
            [*prefix, sys.executable, "-B", "-c", code],
            cwd=tmp_path,
            env=inherited | {"GRIDCLEAR_COMPILE": "always"} | environment,
            text=True,
        ).strip()

    return run


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def source_with(kernels, text):
    (path,) = (path for path in kernels.rglob("*.py") if text in path.read_text("utf-8"))
    return path


def test_only_an_edit_that_can_change_a_kernel_recompiles_it(probe, kernels, tmp_path):
    assert probe() == COMPILED
    callee = source_with(kernels, "curve.a - curve.b * price")
    edit(callee, "\n@inline\n", "\n# A comment moves every line.\n@inline\n")
    edit(callee, '"""D(p) = max(a', '"""So D(p) = max(a')
    edit(source_with(kernels, "_STRIDE = 8"), "E = 8", "E = 4")  # It is another kernel's.
    assert probe() == LOADED

    (before,) = tmp_path.rglob("*.nbc")
    (older_release := before.with_name("curves.demand_at_ed990d69d317-108.py311.nbi")).touch()
    (bytecode := before.with_name("linear.cpython-311.pyc")).touch()
    edit(callee, "a - curve.b * price", "a + curve.b * price")
    assert probe() == "1.25 compiled"
    assert (before.exists(), older_release.exists(), bytecode.exists()) == (False, False, True)

    edit(source_with(kernels, "8 * 2.0**-52"), "8 * 2.0**-52", "2.0")  # It is an imported constant.
    assert probe() == "0.0 compiled"


def test_kernels_run_with_no_writable_cache_folder(probe, kernels):
    (blocker := kernels / "__pycache__").touch()
    assert probe(HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == COMPILED


@pytest.mark.parametrize("is_chosen", [False, True], ids=["installation", "NUMBA_CACHE_DIR"])
def test_a_read_only_cache_is_used(probe, tmp_path, is_chosen):
    prefix = []
    if not hasattr(os, "geteuid") or os.geteuid() == 0:  # Root may otherwise write anywhere.
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
        if not shutil.which("setpriv") or subprocess.call([*prefix, "true"]):
            pytest.skip("needs a folder that cannot be written")
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if is_chosen else {}
    probe(**environment)
    (entry,) = tmp_path.rglob("*.nbc")
    entry.parent.chmod(0o555)
    assert probe(prefix=prefix, **environment) == LOADED
    # New code goes to the next folder, and both are then read.
    other = PROBE.replace("linear()(0.25)", "exponential()(0)")
    assert probe(other, prefix, **environment) == "1.0 compiled"
    assert probe(other + PROBE, prefix, **environment) == f"1.0 loaded\n{LOADED}"
    assert len(list(entry.parent.iterdir())) == 2


READ_ONLY_ON_WINDOWS = """
import os, sys
def refuse_writes(event, args):
    is_write = event == "os.mkdir" or event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    if is_write and str(args[0]).startswith(os.path.abspath("gridclear")):
        raise PermissionError(13, "Access is denied")
sys.addaudithook(refuse_writes)
os.access = lambda *args, **options: True
"""


@pytest.mark.parametrize("has_bytecode", [False, True])
def test_a_read_only_install_on_windows_uses_the_users_cache(
    probe, kernels, tmp_path, has_bytecode
):
    if has_bytecode:
        (kernels / "__pycache__").mkdir()
    assert probe(READ_ONLY_ON_WINDOWS + PROBE) == COMPILED
    assert probe(READ_ONLY_ON_WINDOWS + PROBE) == LOADED
    (entry,) = tmp_path.rglob("*.nbc")
    assert entry.is_relative_to(tmp_path / "home")


def test_only_settings_that_change_the_code_are_in_the_key(probe):
    assert probe(NUMBA_OPT="0") == COMPILED
    assert probe() == COMPILED
    assert probe(NUMBA_NUM_THREADS="1", NUMBA_DISABLE_JIT="1") == LOADED
    assert probe(NUMBA_OPT="0") == LOADED
    assert probe(NUMBA_LOOP_VECTORIZE="0") == COMPILED


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(probe, tmp_path, ending):
    probe()
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(b"")
    assert probe() == COMPILED
    assert probe() == LOADED


def test_a_changed_byte_of_machine_code_is_noticed(probe, tmp_path):
    probe()
    (path,) = tmp_path.rglob("*.nbc")
    stored = bytearray(path.read_bytes())
    stored[len(stored) // 10] ^= 1
    path.write_bytes(stored)
    assert probe() == COMPILED


@pytest.mark.parametrize(
    "private", ["caching.IndexDataCacheFile", "compiler.CompileResult._reduce"]
)
def test_a_change_to_numbas_private_parts_costs_only_the_cache(probe, private):
    change = f"import numba.core.caching, numba.core.compiler; del numba.core.{private}\n"
    assert probe(change + PROBE) == COMPILED


def test_a_cache_that_numba_can_no_longer_read_is_ignored(probe):
    probe()
    change = "from numba.core.compiler import CompileResult; del CompileResult._rebuild\n"
    assert probe(change + PROBE) == COMPILED


def test_kernels_compile_where_numba_is_told_not_to(probe):
    assert probe(NUMBA_DISABLE_JIT="1") == COMPILED


def test_line_ends_do_not_change_what_a_worker_must_match(probe, kernels):
    for path in kernels.rglob("*.py"):
        path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode())
    code = "from gridclear.kernels.runtime.source import *; print(source_digest())"
    assert probe(code) == source_digest()
    edit(source_with(kernels, "8 * 2.0**-52"), "8 * 2.0**-52", "2.0")
    assert probe(code) != source_digest()


@pytest.mark.parametrize(("machine", "is_allowed"), [("x86_64", False), ("arm64", True)])
def test_an_intel_mac_gets_a_numba_that_has_a_wheel(machine, is_allowed):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    limits = [
        each.specifier
        for each in map(Requirement, project["dependencies"])
        if each.name == "numba" and (each.marker is None or each.marker.evaluate(mac))
    ]
    assert all("0.62.1" in limit for limit in limits)
    assert all("0.63.0" in limit for limit in limits) == is_allowed
