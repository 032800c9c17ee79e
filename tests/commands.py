"""Running the command line in the test's own process, through its public entry point."""

import sys
from typing import Any, NamedTuple
from unittest import mock

import jax
import typer
from typer.testing import CliRunner

from jsetclass.cli import main

LEAST_TO_CACHE = "jax_persistent_cache_min_compile_time_secs"


def run(*arguments, **options):
    """Click's result, with its ``exit_code``, ``output``, ``stdout`` and ``stderr``."""
    outer = typer.Typer()
    outer.command()(main)
    before = jax.config.values[LEAST_TO_CACHE]
    try:
        with mock.patch.object(sys, "argv", ["jsetclass", *map(str, arguments)]):
            return CliRunner().invoke(outer, [], catch_exceptions=False, **options)
    finally:
        jax.config.update(LEAST_TO_CACHE, before)


class Rows(NamedTuple):
    X: Any
    y: Any
    said: str


def rows_for_the_fit(path, **flags):
    """What ``jsetclass fit`` hands to its estimator. A refusal is a ValueError of its words."""

    def take(self, X, y, groups=None):
        taken.extend((X, y))
        raise SystemExit

    taken, arguments = [], ["--out", path.with_name("unwritten")]
    for name, value in flags.items():
        for one in value if isinstance(value, list) else [value]:
            arguments += [f"--{name.replace('_', '-')}", *[one] * (one is not True)]
    with mock.patch("jsetclass.BayesSetClassifier.fit", take):
        said = " ".join(run("fit", path, *arguments).output.split())
    if not taken:
        raise ValueError(said)
    return Rows(*taken, said)
