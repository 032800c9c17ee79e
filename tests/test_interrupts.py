"""Ctrl-C stops a command wherever it lands, and leaves no temporary file."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")

COMMAND = """
import gc, hashlib, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # the test runner may ignore it
import jsetclass as jsc, numpy as np
from jsetclass import cli

def ready():
    print("ready", flush=True)

def in_the_garbage_collector():
    gc.callbacks.append(lambda phase, _: phase == "start" and (ready(), time.sleep(600)))
    gc.collect()

def in_compiled_code():
    ready()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # like XLA, it never looks for signals

def while_writing():
    clf = jsc.BayesSetClassifier(inference="exact", mend=False)
    clf.fit(np.arange(40.0)[:, None], [0, 1] * 20)
    np.lib.format.write_array = lambda *_, **__: (ready(), time.sleep(600))
    with jsc.memory_budget("1GB"):
        jsc.save(clf, "kept.txt", overwrite=True)

jsc.datasets.load_penguins = lambda: (globals()[place](), print("went on"))
place = sys.argv[1]
sys.argv[1:] = ["demo"]
cli.main()
"""


@pytest.mark.parametrize("place", ["in_the_garbage_collector", "in_compiled_code", "while_writing"])
def test_ctrl_c_stops_a_command(place, tmp_path):
    (tmp_path / "kept.txt").write_text("as it was")
    with subprocess.Popen(
        [sys.executable, "-c", COMMAND, place],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as command:
        try:
            assert command.stdout.readline() == "ready\n"
            command.send_signal(signal.SIGINT)
            printed, said = command.communicate(timeout=60)
        finally:
            command.kill()
    assert (command.returncode, printed, said.split()[-1]) == (130, "", "interrupted")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"kept.txt": "as it was"}
