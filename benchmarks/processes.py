"""Running a job in a new process: of this tree's jsetclass, or of a release's."""

import compileall
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

FIRST_RELEASE = "7f23042"
SECOND_RELEASE = "e80a878"


class PeerMissingError(Exception):
    """A peer is not on this machine, so its comparison is skipped."""


def _prepare(first_on_path: str | None) -> None:
    warnings.simplefilter("ignore")
    if first_on_path:
        assert "jsetclass" not in sys.modules
        sys.path.insert(0, first_on_path)


def in_new_process(job: Callable[..., Any], *arguments: Any, package: str | None = None) -> Any:
    """So that a first call really is the first."""
    with ProcessPoolExecutor(1, get_context("spawn"), _prepare, (package,)) as pool:
        return pool.submit(job, *arguments).result()


@contextmanager
def unpacked_release(commit: str) -> Iterator[Path]:
    """A folder that holds that commit's package, with its bytecode as an installation has."""
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, "jsetclass"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise PeerMissingError(f"commit {commit} is not in this folder's git history") from None
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def in_release(commit: str, job: Callable[..., Any], *arguments: Any) -> Any:
    with unpacked_release(commit) as folder:
        return in_new_process(job, *arguments, package=str(folder))
