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


def test_a_wheel_does_the_main_job_from_another_folder(tmp_path, paper_cube):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("gridclear", "kernels"):
        shutil.copytree(ROOT / name, source / name, True, lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)

    def files(folder):
        return {path.relative_to(folder) for path in folder.glob("*/**/*.py")}

    assert files(site / "gridclear") == files(source / "gridclear") | {
        path.relative_to(source) for path in (source / "kernels").rglob("*.py")
    }
    assert not (site / "kernels").exists()
    printed = subprocess.check_output(
        [sys.executable, "-c", USE, EXAMPLES / "paper.toml"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    kernels = site / "gridclear" / "kernels" / "__init__.py"
    assert printed == f"{kernels} 290 {int(paper_cube.regime.sum())}\n"
