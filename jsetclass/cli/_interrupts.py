"""Ctrl-C ends a command at once, whatever it is doing.

Python's own KeyboardInterrupt does not. It is dropped if it lands in JAX's garbage-collection
callback, and it waits for a compilation or a kernel to finish.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jsetclass import _scratch

INTERRUPTED = 128 + signal.SIGINT


def _stop() -> None:
    _scratch.remove_all()
    with suppress(OSError):
        os.write(2, b"\ninterrupted\n")
    os._exit(INTERRUPTED)


def _leave_to_the_watcher(*_: Any) -> None:
    """Python tells the watching thread only of signals that have a handler."""


def _watch(signals: socket.socket) -> None:
    """This thread runs even while the main one is inside XLA."""
    with signals:
        while number := signals.recv(1):
            if number[0] == signal.SIGINT:
                _stop()


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _may_replace(handler: Any) -> bool:
    """A job that ignores Ctrl-C, or a program with a handler of its own, keeps what it has."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is handler


@contextmanager
def stopping_on_ctrl_c() -> Iterator[None]:
    if not _may_replace(signal.default_int_handler):
        yield
        return
    signals, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch, args=(signals,), daemon=True).start()
    with sender, _handled_by(_leave_to_the_watcher):
        before = signal.set_wakeup_fd(sender.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)


def typed_line(prompt: str) -> str:
    """``input``, at which Ctrl-C is a KeyboardInterrupt, so that readline restores the terminal."""
    if not _may_replace(_leave_to_the_watcher):
        return input(prompt)
    wakeup = signal.set_wakeup_fd(-1)
    try:
        with _handled_by(signal.default_int_handler):
            return input(prompt)
    finally:
        signal.set_wakeup_fd(wakeup)
