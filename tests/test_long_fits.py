"""A long fit says so before it starts, and shows that it is alive. All rows are simulated."""

import time
from contextlib import closing

import as_the_paper
import numpy as np
import oracles
import pytest

import jsetclass as jsc
from jsetclass import models
from jsetclass._progress import Bars
from jsetclass.cli import without_tracebacks
from jsetclass.estimators import _progress


class StopError(Exception):
    pass


def forecast(X, y, **settings):
    def stop(found):
        raise StopError(found)

    with pytest.raises(StopError) as stopped:
        models.fit(X, y, on_forecast=stop, **settings)
    return stopped.value.args[0]


def incomplete(counts, d):
    rng = np.random.default_rng(0)
    X, y = oracles.blobs(rng, counts, d)
    return np.where(rng.random(X.shape) < 0.05, np.nan, X), y


@pytest.mark.parametrize(
    ("counts", "d", "settings", "faster"),
    [
        ([10] * 3, 70, {}, "inference='auto'"),
        ([9] * 300, 8, {"family": "student"}, "inference='auto'"),
        ([400] * 2, 5, {"inference": "gibbs", "loo": "refit"}, "loo='importance'"),
        ([30_000] * 2, 12, {"inference": "auto", "family": "student"}, "draws=250"),
    ],
)
def test_a_long_fit_names_a_faster_choice(counts, d, settings, faster):
    found = forecast(*incomplete(counts, d), **settings)
    assert found.seconds > 60
    assert found.faster[0] == faster


def test_a_short_fit_says_nothing(caplog):
    X, y, _ = jsc.datasets.load_penguins()
    assert forecast(X, np.unique(y, return_inverse=True)[1]).seconds < _progress.LONG_SECONDS
    as_the_paper.Bayes(inference="auto").fit(X, y)
    assert not caplog.text


def test_the_estimate_comes_before_any_compilation(monkeypatch, capsys, compilations):
    def stop(*arguments):
        raise StopError

    monkeypatch.setattr(Bars, "__call__", stop)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with compilations() as seen, pytest.raises(StopError), without_tracebacks():
        as_the_paper.Bayes().fit(*incomplete([10] * 3, 70))
    said = capsys.readouterr().err
    assert "this fit may take about" in said and "with --inference auto it would take" in said
    assert not seen


def test_a_bar_shows_while_one_long_step_runs(monkeypatch, capsys):
    monkeypatch.setattr("jsetclass._progress.QUIET_SECONDS", 0)
    said = ""
    with closing(Bars()) as bars:
        bars("compiling", 0, 1)
        for _ in range(80):
            time.sleep(0.1)
            if said := capsys.readouterr().err:
                break
    assert "compiling:   0%" in said
