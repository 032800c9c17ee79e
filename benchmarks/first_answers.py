"""Seconds to a first answer on the command line: python -m benchmarks.first_answers FOLDER

Each command runs in a new process, imports included. A fit starts with no compiled code, and
writes its report. Beside them stands a process that only imports the libraries that we build on.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.markdown import print_header, print_row

# The garbage collector is off, as it is while the command line imports them.
IMPORTS = "import gc; gc.disable(); import jax, pandas, scipy.stats, sklearn.base; gc.freeze()"
FITS = {
    "hawks": "hawks.csv --label species",
    "otoliths": "otoliths_shape.csv --label pop",
    "tephra": "tephra.csv --label Eruption",
    "deer": "deer.csv --label genus --na 38.4. --na #REF!",
    "zoolog": "zoolog.csv.gz --label Especie --na masc --na indet --na cafa?",
}
MODELS = ("--auto", "--inference auto", "--inference auto --family student")


class Run(NamedTuple):
    seconds: float
    gigabytes: float


def _python(folder: Path, *arguments: Any) -> Run:
    """The ``folder`` holds the results and the cache of compiled code."""
    settings = {"PYTHONPATH": str(Path(__file__).parents[1]), "XDG_CACHE_HOME": str(folder)}
    line = [sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            line, cwd=folder, env=os.environ | settings, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError((folder / "log").read_text())
    return Run(time.perf_counter() - start, usage.ru_maxrss / 1e6)


def _fit(folder: Path, data: Path, words: str) -> Run:
    file, *flags = words.split()
    return _python(folder, "-m", "jsetclass", "fit", data / file, *flags, "--out", "model")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    data = parser.parse_args().folder.resolve()
    with tempfile.TemporaryDirectory() as name:
        imports = min(_python(Path(name), "-c", IMPORTS) for _ in range(3))

    def print_run(command: str, run: Run) -> None:
        ratio = run.seconds / imports.seconds
        print_row(command, f"{run.seconds:.1f}", f"{ratio:.1f}x", f"{run.gigabytes:.2f}")

    print_header("Command", "Seconds", "Over the imports alone", "Peak memory (GB)")
    for table, words in FITS.items():
        with tempfile.TemporaryDirectory() as name:
            print_run(f"`fit --auto`, {table}", _fit(Path(name), data, f"{words} --auto"))
    for flags in MODELS:
        with tempfile.TemporaryDirectory() as name:
            hawks = f"{FITS['hawks']} --traits Wing,Weight,Culmen,Hallux,Tail {flags}"
            _fit(Path(name), data, hawks)
            asked = ("-m", "jsetclass", "identify", "model", "Wing=215", "Weight=260")
            print_run(f"`identify` a hawk, after `fit {flags}`", _python(Path(name), *asked))


if __name__ == "__main__":
    main()
