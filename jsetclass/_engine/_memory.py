"""The memory budget, the machine's limits behind it, and the refusal of what cannot fit in it."""

import multiprocessing
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil

from jsetclass import _scratch
from jsetclass._engine._devices import local_devices
from jsetclass._wording import setting

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")

_budget: ContextVar[int | None] = ContextVar("jsetclass_memory_budget", default=None)
# The blocks that are open in this process, for threads that were started inside them.
_open: dict[object, int] = {}
_lock = threading.Lock()


def _cgroup_files() -> Iterator[Path]:
    """Where Linux keeps the limits of this process's control group, and of each one above it.

    Docker, Kubernetes, systemd and most Slurm sites use these. Inside a container the process's own
    group is often the root, and the rest of its path does not exist.
    """
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                if not controllers:  # version 2
                    yield CGROUPS / group / "memory.max"
                    yield CGROUPS / group / "memory.high"
                elif "memory" in controllers.split(","):
                    yield CGROUPS / "memory" / group / "memory.limit_in_bytes"


def _cgroup_limits() -> Iterator[int]:
    for file in _cgroup_files():
        with suppress(OSError, ValueError):  # a group with no limit has no file, or says "max"
            yield int(file.read_text())


def _slurm_limits() -> Iterator[int]:
    """For sites that only watch a job's memory. Slurm counts in MB, and 0 is all of the node's."""
    with suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_NODE"])
    with suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])


def _ulimits() -> Iterator[int]:
    """``ulimit -v`` and ``-d`` count address space, of which JAX's libraries have taken much."""
    if not hasattr(psutil, "RLIMIT_AS"):  # other systems have no such limit, or do not enforce it
        return
    process = psutil.Process()
    taken = process.memory_info()
    for kind, used in ((psutil.RLIMIT_AS, taken.vms), (psutil.RLIMIT_DATA, taken.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - used, 2**21)


@cache
def host_memory() -> int:
    """The least of the machine's, a container's and a job's limits, in bytes.

    It is read once, so that one process has one budget.
    """
    limits = [psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits(), *_ulimits()]
    return min(limit for limit in limits if limit > 0)


def _parse_size(size: int | float | str) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)i?b?\s*", str(size).lower())
    count = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if count < 2**20:
        raise ValueError(
            f"the memory budget is {size!r}; give at least 1 MB, in bytes or like '2GB'"
        )
    return count


def _note_of(process: int) -> Path:
    """Where a process tells its workers its budget.

    joblib reuses its workers, so an environment variable would come too late and stay too long.
    """
    return Path(tempfile.gettempdir()) / f"jsetclass-budget-{process}"


def _tell_workers() -> None:
    # Without a temporary folder, only JSETCLASS_MEMORY reaches workers.
    with suppress(OSError):
        _scratch.remove(_note_of(os.getpid()))
        if _open:
            with _scratch.claim(_note_of(os.getpid())).open("x") as note:
                note.write(str(list(_open.values())[-1]))


def _from_parent() -> int | None:
    if (parent := multiprocessing.parent_process()) and parent.pid:
        with suppress(OSError, ValueError):
            note = _note_of(parent.pid)
            if not hasattr(os, "getuid") or note.stat().st_uid == os.getuid():
                return int(note.read_text())
    return None


@contextmanager
def memory_budget(size: int | float | str) -> Iterator[None]:
    """Limit the working memory of each device, inside a ``with`` block.

    Tiles shrink to fit the budget, and a request whose draws or grid cannot fit is refused. The
    budget does not cover your rows or the results. Each thread or process that joblib or
    ``multiprocessing`` runs meanwhile has the same budget. Under ``vmap``, as many tables run at
    once as it has room for; a TPU takes one on each chip, and a gradient takes the whole batch.

    Outside such a block the budget is the environment variable ``JSETCLASS_MEMORY``, or else half
    of the device's memory. On a CPU that is half of what the container, the Slurm job or ``ulimit``
    allows.

    Args:
        size: bytes, or text such as ``"2GB"``.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> with jsc.memory_budget("500MB"):
        ...     clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
    """
    count = _parse_size(size)
    token = _budget.set(count)
    block = object()
    with _lock:
        _open[block] = count
        _tell_workers()
    try:
        yield
    finally:
        _budget.reset(token)
        with _lock:
            del _open[block]
            _tell_workers()


def budget() -> int:
    if chosen := _budget.get() or [0, *_open.values()][-1] or _from_parent():
        return chosen
    if text := os.environ.get("JSETCLASS_MEMORY"):
        return _parse_size(text)
    if limit := (local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    return host_memory() // 2


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > budget():
        raise ValueError(
            f"{what} needs {size / 2**20:,.0f} MB, over the memory limit of "
            f"{budget() / 2**20:,.0f} MB; {remedy}, or raise the limit with "
            f"{setting('jsetclass.memory_budget')} or JSETCLASS_MEMORY"
        )
