"""The folder of results: the model first, then what is printed, then the other files."""

import hashlib
import itertools
import os
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass._checks import JSetClassWarning
from jsetclass._writing import all_or_none, discard, refuse_existing
from jsetclass.cli._identity import beside, row_names
from jsetclass.cli._messages import say, show
from jsetclass.cli._unlabelled import UNLABELLED_FILE, write_unlabelled
from jsetclass.estimators._base import record_of
from jsetclass.estimators.diagnostics import brief_text, summary_text
from jsetclass.io import Table, save
from jsetclass.io.tables import write_csv
from jsetclass.storage._files import MODEL_FILE

SETS_FILE = "loo_sets.csv"
SWEEP_FILE = "sweep.csv"
REPORT_FILE = "report.html"
CHECK_FILE = "rows_to_check.csv"
RESULT_FILES = (MODEL_FILE, SETS_FILE, SWEEP_FILE, REPORT_FILE, UNLABELLED_FILE, CHECK_FILE)


def new_folder(name: str | Path, overwrite: bool) -> Path:
    """The name, or if that is taken, the name with a number."""
    folders = (Path(f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
    return next(folder for folder in folders if overwrite or not folder.exists())


@contextmanager
def folder(given: dict[str, Any]) -> Iterator[None]:
    """Refuse now what would fail after the fit, and replace earlier results whole or not at all.

    A new folder gets each file at once, so that its model outlives a report that is interrupted.
    """
    paths = []
    if out := given.get("out"):
        nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(
                f"{nearest} is not a folder that can be written to; give --out another"
            )
        paths = [out / name for name in RESULT_FILES]
    for path in paths:
        refuse_existing(path, given["overwrite"])
    with all_or_none() if any(path.exists() for path in paths) else nullcontext():
        yield
    if out:
        show(f"\n{_brief_next_steps(out) if _is_brief(given) else _next_steps(out)}")


def _is_brief(given: dict[str, Any]) -> bool:
    """Only ``fit`` has the flag --summary."""
    return given.get("summary") is False and not given["paper"]


def _next_steps(out: Path) -> str:
    return (
        f"Open {out / REPORT_FILE} in a browser. Beside it are {MODEL_FILE}, {SETS_FILE} and "
        f"{SWEEP_FILE}.\nFor new rows: jsetclass predict {shlex.quote(str(out))} FILE"
    )


def _brief_next_steps(out: Path) -> str:
    model = shlex.quote(str(out))
    steps = {
        "Open in a browser": out / REPORT_FILE,
        "Rows to check": out / CHECK_FILE if (out / CHECK_FILE).exists() else None,
        "For one animal": f"jsetclass identify {model}",
        "For a table": f"jsetclass predict {model} FILE",
        "The full summary": f"jsetclass tune {model}, or fit with --summary",
    }
    return "\n".join(f"{name + ':':<19}{step}" for name, step in steps.items() if step)


def _source(path: Path | None) -> dict[str, str]:
    """The input by its name alone, since its path tells of the machine and its user."""
    if not path or not path.is_file():
        return {}
    with path.open("rb") as file:
        return {"input": f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"}


def run_and_save(estimator: Any, given: dict[str, Any], step: Callable[[], Any]) -> None:
    """Run a fit or a retuning, save its model, and print the summary with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JSetClassWarning)
        step()
    if out := given.get("out"):
        save(estimator, out / MODEL_FILE, overwrite=given["overwrite"])
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in estimator.warnings_:
            say(f"warning: {message}")
    describe = brief_text if _is_brief(given) else summary_text
    show(describe(record_of(estimator)))


def finish(
    estimator: Any,
    given: dict[str, Any],
    identity: pd.DataFrame,
    unlabelled: tuple[pd.DataFrame, Table] | None = None,
    blocks: pd.DataFrame | None = None,
    **report: Any,
) -> None:
    """Write the other result files, if there is a folder. None of an earlier model's remains.

    The fitted rows' ``blocks`` let ``tune`` take their file as a table of probabilities.
    """
    if not (out := given.get("out")):
        return
    about = identity if blocks is None else beside(identity, blocks)
    write_csv(beside(about, estimator.loo_table()), out / SETS_FILE, given["overwrite"])
    write_csv(estimator.sweep(), out / SWEEP_FILE, given["overwrite"])
    write_unlabelled(estimator, unlabelled, out, given["overwrite"])
    say("drawing the report")
    from jsetclass.report import rows_to_check, write_report

    suspects = rows_to_check(estimator, report.get("X"), report.get("y"))
    if len(suspects):
        named = beside(identity.iloc[suspects.index], suspects) if identity.size else suspects
        write_csv(named.reset_index(drop=bool(identity.size)), out / CHECK_FILE, given["overwrite"])
    else:
        discard(out / CHECK_FILE)  # an earlier model's, which --overwrite has given up
    write_report(
        estimator,
        out / REPORT_FILE,
        source=_source(given.get("file") or given.get("source")),
        overwrite=given["overwrite"],
        row_names=row_names(identity),
        folder=out.resolve().name,
        **report,
    )
