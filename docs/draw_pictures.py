"""Redraw the manual's pictures, by running the commands and the code in gallery.md."""

import re
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from gridclear.cli.main import main

DOCS = Path(__file__).parent.absolute()


def draw_pictures() -> None:
    """Run each block in an empty folder, and copy the pictures from there to images/."""
    gallery = (DOCS / "gallery.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(DOCS.parent / "examples", "examples")
        for kind, code in re.findall(r"^```(sh|python)\n(.*?)^```", gallery, re.S | re.M):
            if kind == "python":
                exec(code, {})
            elif main(shlex.split(code.replace("\\\n", " "))[1:]):
                raise SystemExit(f"This failed: {code}")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    draw_pictures()
