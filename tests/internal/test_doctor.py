"""``jsetclass doctor``. No public call gives it a kernel that is broken."""

import commands
import numpy as np
import pytest

from jsetclass.cli import _doctor, _trials
from jsetclass.models.ensemble import _centres


@pytest.mark.slow
def test_every_kernel_passes_here():
    result = commands.run("doctor")
    assert result.exit_code == 0, result.output
    assert result.output.count(" ok ") == len(_trials.TRIALS)


def test_a_wrong_or_broken_kernel_is_named_and_the_others_still_run(monkeypatch):
    def crash():
        raise RuntimeError("no kernel image\nfor this device")

    def rounded():
        run, right = _trials._probabilities()
        return lambda: np.asarray(run(), np.float16), right

    trials = [
        _trials.KernelCheck("broken", lambda: (crash, 0), 1),
        _trials.KernelCheck("not a number", lambda: (lambda: np.nan, 0), 1),
        _trials.TRIALS[2]._replace(name="rounded", prepare=rounded),
        _trials.TRIALS[2],
    ]
    monkeypatch.setattr(_doctor, "TRIALS", trials)
    result = commands.run("doctor")
    text = " ".join(result.output.split())
    assert result.exit_code == 1 and "jaxlib 0." in text and "x cpu" in text
    assert "broken FAILED RuntimeError: no kernel image for this device" in text
    assert "class probabilities ok" in text and "for: broken, not a number, rounded." in text


def test_the_ensembles_trial_has_rows_enough_to_reach_its_kernels():
    rows = len(_trials.Y[::5])
    assert _trials.MANY_TIMES * rows**2 >= 2 * _centres.FEWEST_PAIRS_COMPILED
