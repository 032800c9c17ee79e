"""``jsetclass doctor``: does it work on this machine's devices? The output suits a bug report."""

import os
import platform
import shutil
import time
import warnings
from collections import Counter
from importlib.metadata import PackageNotFoundError, distributions, version

import jax
import numpy as np

from jsetclass import _engine as engine
from jsetclass._version import __version__
from jsetclass.cli._messages import show
from jsetclass.cli._trials import TRIALS, KernelCheck

LIBRARIES = ("jax", "jaxlib", "numpyro", "optax", "numpy", "scipy", "pandas", "scikit-learn")
PLUGINS = ("jax-cuda", "jax-rocm", "jax-metal", "libtpu")
SETTINGS = (
    *("JAX_PLATFORMS", "JAX_ENABLE_X64", "JAX_NUM_CPU_DEVICES", "JAX_DEFAULT_MATMUL_PRECISION"),
    *("XLA_FLAGS", "XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION"),
    *("CUDA_VISIBLE_DEVICES", "JSETCLASS_MEMORY"),
)
LONGEST_ERROR = 600


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"[:LONGEST_ERROR]


def _version(name: str) -> str:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"{name} missing"


def _software() -> list[str]:
    installed = {(found.name or "").replace("_", "-") for found in distributions()}
    plugins = sorted(name for name in installed if name.startswith(PLUGINS))
    settings = [f"{name}={os.environ[name]}" for name in SETTINGS if name in os.environ]
    return [
        f"jsetclass {__version__}, Python {platform.python_version()}, {platform.platform()}",
        f"Libraries  {', '.join(map(_version, LIBRARIES))}",
        f"Plugins    {', '.join(map(_version, plugins)) or 'none'}",
        f"Settings   {', '.join(settings) or 'none'}",
    ]


def _hardware() -> list[str]:
    devices = engine.local_devices()
    kinds = Counter(f"{device.device_kind} ({device.platform})" for device in devices)
    lines = [
        f"Devices    {', '.join(f'{count} x {kind}' for kind, count in kinds.items())}; "
        f"{os.cpu_count()} cores",
        f"Default    {devices[0]}, in {engine.float_type()}, with a budget of "
        f"{engine.budget() / 2**30:.1f} GB",
    ]
    if engine.on_cpu() and shutil.which("nvidia-smi"):
        lines.append(
            "Note       NVIDIA's driver is installed, but JAX uses no GPU; install jsetclass with "
            "its extra [cuda], or [cuda12] for an older card or driver"
        )
    return lines


def _attempt(trial: KernelCheck) -> tuple[bool, str]:
    """Whether the device's answer is right, and the rest of the trial's line."""
    try:
        run, right = trial.prepare()
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            found = np.asarray(jax.device_get(run()), float)
            seconds.append(time.perf_counter() - start)
    except Exception as error:  # a device can fail in any way, and the other trials still tell
        return False, f"FAILED  {_cause(error)}"
    off = np.abs(found - right).max()
    passed = bool(off <= trial.allowed)
    verdict = "ok" if passed else "WRONG"
    return (
        passed,
        f"{verdict:<8}{off:<10.0e}{trial.allowed:<9.0e}{seconds[0]:>7.2f}{seconds[1]:>9.3f}",
    )


def doctor() -> bool:
    """Print each finding as it is made, so that a crash leaves the earlier ones."""
    show("```")
    show("\n".join(_software()))
    try:
        show("\n".join(_hardware()))
    except Exception as error:
        show(f"Devices    FAILED  {_cause(error)}\n```")
        show("JAX could not start a device. JAX_PLATFORMS=cpu makes it use the CPU.")
        return False
    show(f"\n{'Kernel':<26}{'Result':<8}{'Error':<10}{'Allowed':<9}{'First s':>7}{'Later s':>9}")
    failed = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for trial in TRIALS:
            print(f"{trial.name:<26}", end="", flush=True)
            passed, line = _attempt(trial)
            show(line)
            if not passed:
                failed.append(trial.name)
    show("```")
    if failed:
        show(
            f"Do not rely on this device for: {', '.join(failed)}. JAX_PLATFORMS=cpu avoids it. "
            "Please paste the block above into a bug report."
        )
    else:
        show("Every kernel agrees with float64. For a bug report, paste the block above.")
    return not failed
