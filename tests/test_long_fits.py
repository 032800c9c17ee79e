"""A long fit says so before it starts, and shows that it is alive. All rows are simulated."""

import logging
import sys
import time

import as_the_paper
import commands
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pandas as pd
import pytest

import jsetclass as jsc
from jsetclass import models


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
        ([2000] * 2, 5, {"inference": "gibbs", "loo": "refit"}, "loo='importance'"),
        ([30_000] * 2, 12, {"inference": "auto", "family": "student", "draws": 4000}, "draws=250"),
    ],
)
def test_a_long_fit_names_a_faster_choice(counts, d, settings, faster):
    found = forecast(*incomplete(counts, d), **settings)
    assert found.seconds > 60
    assert found.faster[0] == faster


def test_a_short_fit_says_nothing(caplog):
    X, y, _ = jsc.datasets.load_penguins()
    assert forecast(X, np.unique(y, return_inverse=True)[1]).seconds < 20
    as_the_paper.Bayes(inference="auto").fit(X, y)
    assert not caplog.text


def test_the_estimate_comes_before_any_compilation(monkeypatch, compilations, tmp_path):
    logger = logging.getLogger("jsetclass")
    say = logger.handle

    def say_and_stop(record):
        say(record)
        raise SystemExit

    monkeypatch.setattr(logger, "handle", say_and_stop)
    X, y = incomplete([10] * 3, 70)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(tmp_path / "x.csv", index=False)
    with compilations() as seen:
        flags = ("--label", "y", "--paper", "--out", tmp_path / "out")
        said = commands.run("fit", tmp_path / "x.csv", *flags).output
    assert "this fit may take about" in said and "with --inference auto it would take" in said
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_shows_on_a_terminal_while_one_long_step_runs(monkeypatch, capsys, is_terminal):
    def slow_to_compile(event, duration, **details):
        if event.endswith("backend_compile_duration") and duration > 0.05 and not any(seen):
            capsys.readouterr()
            time.sleep(4)
            seen.append(capsys.readouterr().err)

    def counts(x):
        rate = numpyro.sample("rate", dist.Gamma(2.0 + is_terminal, 0.2))
        numpyro.sample("x", dist.Poisson(rate ** (1 + is_terminal)), obs=x)

    seen = []
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jax.monitoring.register_event_duration_secs_listener(slow_to_compile)
    try:
        models.infer(np.arange(20.0)[:, None], np.arange(20) % 2, 2, counts, progress=True)
    finally:
        jax.monitoring.unregister_event_duration_listener(slow_to_compile)
    assert ("%" in "".join(seen)) == is_terminal
