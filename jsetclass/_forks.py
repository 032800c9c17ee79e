"""Notices when this process is a fork of one in which JAX was running.

A fork copies JAX's thread pools without their threads, so work sent to them is never done.
"""

import os
import sys

_jax_was_running = False
_forked = False


def _before_fork() -> None:
    global _jax_was_running
    bridge = sys.modules.get("jax._src.xla_bridge")
    _jax_was_running = bool(getattr(bridge, "_backends", None))


def _in_child() -> None:
    global _forked
    _forked = _jax_was_running


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_fork() -> None:
    """Call this before sending work to a device."""
    if _forked:
        raise RuntimeError(
            "this process was forked from one in which JAX was running, so JAX would hang here; "
            "start workers with multiprocessing.get_context('spawn'), or with joblib's default "
            "backend"
        )
