"""Running the manual's pages as they are printed.

Blocks marked ``python`` and ``sh`` run in order, and a ``text`` block straight after one shows its
output. Blocks marked ``bash`` install things or need a cluster, and are not run.

``python tests/manual.py PAGE...`` writes the output and the pictures into those pages.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from subprocess import PIPE, STDOUT

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def _in_shell(code):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    cache = os.path.abspath(".cache")
    settings = os.environ | {"PATH": path, "XDG_CACHE_HOME": cache, "PYTHONUNBUFFERED": "1"}
    command = ["bash", "-euo", "pipefail", "-c", code]
    done = subprocess.run(command, env=settings, stdout=PIPE, stderr=STDOUT, encoding="utf-8")
    assert done.returncode == 0, f"{code}\n{done.stdout}"
    return done.stdout


def run(page, folder):
    """Each block's match, with what it printed. ``folder`` is made to look like a clone."""
    for name in ("jsetclass", "scripts"):
        (folder / name).symlink_to(ROOT / name)
    (folder / ".venv").symlink_to(sys.prefix)
    names, found = {}, []
    with contextlib.chdir(folder):
        for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if block[1] == "python":
                    exec(compile(block[2], page.name, "exec"), names)
                else:
                    print(_in_shell(block[2]), end="")
            found.append((block, printed.getvalue()))
    return found


def write(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for block, printed in reversed(run(page, Path(folder))):
            if block[3] is not None:
                text = text[: block.start(3)] + printed + text[block.end(3) :]
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(Path(name).resolve())
