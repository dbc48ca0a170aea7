import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import EXAMPLES, ROOT

pytestmark = pytest.mark.slow

USE = """
import sys, gridclear
from gridclear.paper.gap_tables import printed_values
cube = gridclear.sweep(gridclear.Grid.from_file(sys.argv[1]), "c.zarr")
kernels = sys.modules["gridclear.kernels"].__file__
print(kernels, len(list(printed_values())), int(cube.regime.sum()))
"""
BENCH_WITHOUT_EXTRAS = """
import sys
sys.modules |= dict.fromkeys(["distributed", "jax", "matplotlib", "statsmodels"])
from gridclear.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


def test_a_wheel_does_the_main_job_from_another_folder(tmp_path, paper_cube):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("gridclear", "kernels", "benchmarks"):
        shutil.copytree(ROOT / name, source / name, True, lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)

    def files(folder):
        return {path.relative_to(folder) for path in folder.glob("*/**/*.py")}

    assert files(site / "gridclear") == files(source / "gridclear") | {
        path.relative_to(source)
        for name in ("kernels", "benchmarks")
        for path in (source / name).rglob("*.py")
    }
    assert not (site / "kernels").exists()
    assert not (site / "benchmarks").exists()
    printed = subprocess.check_output(
        [sys.executable, "-c", USE, EXAMPLES / "paper.toml"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    bench = [sys.executable, "-c", BENCH_WITHOUT_EXTRAS, "bench", "from_a_cube", "--quick"]
    subprocess.run(bench, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    kernels = site / "gridclear" / "kernels" / "__init__.py"
    assert printed == f"{kernels} 290 {int(paper_cube.regime.sum())}\n"
