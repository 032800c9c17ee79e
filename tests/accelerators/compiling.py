"""Compiles each case for a target, and holds it to the limits of time and memory."""

import faulthandler
import re
import time
import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax
from jax._src.interpreters import pxla  # JAX has no public way to see what is dispatched
from jax.experimental.topologies import get_topology_desc
from jax.extend.core import jaxpr_as_fun
from jax.sharding import SingleDeviceSharding
from programs import Program, whole_programs
from workloads import MAY_SCATTER, WORKLOADS

from jsetclass._engine import _devices

# A compiler that stalls cannot be interrupted, so the whole process ends after this long.
STALLED_SECONDS = 300
SCATTERS = "adds floats by a scatter, in an order that changes from run to run"


class Compiled(NamedTuple):
    seconds: float
    working_bytes: int
    faults: list[str]


def faults_of(lowered, platform, in_64_bits):
    """What would compile, and then fail or mislead on the device."""
    text = lowered.as_text()
    if "callback" in text:
        yield "calls back to the host, which needs a CPU backend"
    if not in_64_bits and "f64>" in text:
        yield "has 64-bit floats, which a TPU lacks"
    products = [
        line for line in text.splitlines() if "stablehlo.dot_general" in line and "xf" in line
    ]
    if not all("HIGHEST" in line for line in products):
        yield "has a product that an accelerator would round"
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', text, re.DOTALL)
    adding = [one for one in scatters if re.search(r"stablehlo.add .*tensor<f", one)]
    if platform == "gpu" and any("unique_indices = false" in one for one in adding):
        yield SCATTERS


def compiled_for(device, target, program, most_seconds=60):
    """The seconds are XLA's alone, without Python's tracing."""

    def placed(argument):
        sharding = SingleDeviceSharding(device)
        weak = getattr(argument, "weak_type", False)
        return jax.ShapeDtypeStruct(
            argument.shape, argument.dtype, sharding=sharding, weak_type=weak
        )

    # A program with no arguments would be compiled for the CPU, so all get one more.
    arguments = (jax.ShapeDtypeStruct((), "int32"), *program.arguments)
    function = jax.jit(lambda same, *own: (same, program.function(*own)))
    faulthandler.dump_traceback_later(STALLED_SECONDS, exit=True)
    started = time.perf_counter()
    try:
        with jax.enable_x64(program.in_64_bits):
            lowered = function.lower(*jax.tree.map(placed, arguments))
            started = time.perf_counter()
            working = lowered.compile().memory_analysis().temp_size_in_bytes
    except Exception as error:  # a compiler can fail in any way, and the other cases still tell
        return Compiled(time.perf_counter() - started, 0, [f"{error!r:.500}"])
    finally:
        faulthandler.cancel_dump_traceback_later()
    seconds = time.perf_counter() - started
    faults = list(faults_of(lowered, target.platform, program.in_64_bits))
    if seconds > (allowed := program.allowance * most_seconds):
        faults.append(f"takes over {allowed} s to compile")
    if working > target.budget:
        faults.append("is over the memory budget")
    return Compiled(seconds, working, faults)


@contextmanager
def dispatched():
    """Collects, by name, each program that JAX compiles for the CPU inside this block."""
    found = []
    lower = pxla.lower_sharding_computation

    def note(jaxpr, api, name, *others, **options):
        found.append((name, Program(jaxpr_as_fun(jaxpr), tuple(jaxpr.in_avals))))
        return lower(jaxpr, api, name, *others, **options)

    with mock.patch.object(pxla, "lower_sharding_computation", note), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield found


def cases(only):
    """Each case's name and programs. A kernel that several fits share is the first one's."""
    for name, program in whole_programs():
        if re.search(only, name):
            yield name, [("the program", program)]
    for name, work in WORKLOADS.items():
        if re.search(only, name):
            with dispatched() as programs:
                work()
            yield name, programs


def check(title, target, only, most_seconds):
    """Print a line for each case as it is done, and say whether all passed."""
    device = get_topology_desc(**target.topology).devices[0]
    print(f"\n{title}: JAX {jax.__version__}, with a budget of {target.budget / 2**20:,.0f} MB")
    print(f"{'Case':<50}{'Programs':>9}{'Slowest s':>11}{'Most MB':>9}")
    passed = failed = 0
    with mock.patch.object(_devices, "platform", lambda: target.platform):
        for name, programs in cases(only):
            print(f"{name:<50}", end="", flush=True)
            found = [
                (own, compiled_for(device, target, program, most_seconds))
                for own, program in programs
            ]
            seconds = max((one.seconds for _, one in found), default=0)
            size = max((one.working_bytes for _, one in found), default=0)
            print(f"{len(found):>9}{seconds:>11.1f}{size / 2**20:>9,.0f}")
            faults = [
                f"  FAILED: {own} {fault}"
                for own, one in found
                for fault in one.faults
                if not (fault is SCATTERS and name in MAY_SCATTER)
            ]
            faults += [] if found else ["  FAILED: no program was seen"]
            print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
            passed += not faults
            failed += bool(faults)
    print(f"{title}: {passed} passed, {failed} failed")
    return passed > 0 and not failed
