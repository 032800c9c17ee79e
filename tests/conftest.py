import contextlib
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")


def known_to_xla(flag):
    """XLA aborts the process on a flag that it does not know, so another process tries it."""
    code = "import jax; jax.devices()"
    environment = os.environ | {"XLA_FLAGS": flag, "JAX_PLATFORMS": "cpu"}
    tried = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    return tried.returncode == 0


# Compilation is most of the suite's time. These halve it, and one cache serves all of a run's
# processes.
QUICK_FLAGS = ("--xla_cpu_use_fusion_emitters=false", "--xla_backend_optimization_level=1")
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(known_to_xla, QUICK_FLAGS))
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


def pytest_xdist_setupnodes():
    """ArviZ stamps a file at its first import of a day, and fails if two workers do so at once."""
    import arviz  # noqa: F401


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command line in the test's own folder, and gives all that it printed."""
    import commands

    monkeypatch.chdir(tmp_path)
    return lambda line: commands.run(*line.split()).output


@pytest.fixture
def no_report(monkeypatch):
    """For a command whose report is not looked at, since that takes most of its time."""
    monkeypatch.setattr("jsetclass.report.write_report", lambda *_, **__: None)


@pytest.fixture
def compilations():
    """A context manager that collects one entry for each compilation made inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch
