"""The folder of results: the model first, then what is printed, then the other files."""

import hashlib
import itertools
import os
import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass import io
from jsetclass._checks import JSetClassWarning
from jsetclass._text.cells import tidy
from jsetclass._writing import all_or_none, discard, refuse_existing
from jsetclass.cli._files import as_fitted
from jsetclass.cli._messages import say, show
from jsetclass.cli._new_rows import column_names, model_input
from jsetclass.cli._population import answers
from jsetclass.io import Table, read_table, save
from jsetclass.io.tables import as_text, from_text, identifier, write_csv
from jsetclass.storage._files import MODEL_FILE

# What names a row in a folder of results: its line and one identifier, and no other cell.

LINE = "line"


def unreserved(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """An input column that bears a result's name is kept under another."""
    taken = {name.casefold() for name in reserved}
    found: list[str] = []
    for name in map(str, names):
        while name.casefold() in taken or name in found:
            name = f"input_{name}"
        found.append(name)
    return found


def beside(identity: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Identifying columns, then results."""
    identity = identity.set_axis(unreserved(identity.columns, results.columns), axis=1)
    return pd.concat([identity.reset_index(drop=True), results.reset_index(drop=True)], axis=1)


def identity_of(table: Table, column: str | None) -> pd.DataFrame:
    """``column`` is the table's identifier, if it has one."""
    names = pd.DataFrame({} if column is None else {column: table.text(column)}, table.cells.index)
    return beside(names, pd.DataFrame({LINE: names.index})).iloc[:, ::-1]


def identity_in(columns: pd.DataFrame) -> pd.DataFrame:
    """From the columns that stand before the results in an earlier file. Those may be many."""
    others = columns.columns.drop(LINE, errors="ignore")
    column = identifier(Table(columns[others]), others)
    return columns[[name for name in (LINE, column) if name in columns]].reset_index(drop=True)


def row_names(identity: pd.DataFrame) -> list[str] | None:
    """Each row's identifier and line, as far as those are known."""
    text = identity.map(tidy).astype(object)
    names = [text[name] for name in text if name != LINE]
    if LINE not in text:
        return names[0].tolist() if names else None
    return (names[0] + " (line " + text[LINE] + ")" if names else "line " + text[LINE]).tolist()


def earlier_identity(estimator: Any, path: Path) -> pd.DataFrame:
    """The fitted rows' names carry over, unless their file has been sorted or cut since."""
    if not path.is_file():
        return pd.DataFrame()
    earlier = read_table(path, expect=["true_class"]).cells
    classes = [tidy(as_text(str(label))) for label in estimator.classes_]
    classes = [classes[c] for c in estimator.loo_y_]
    if list(earlier.get("true_class", [])) == classes:
        return identity_in(earlier.loc[:, :"true_class"].iloc[:, :-1])
    say(f"note: {path} no longer matches the model, so its rows' names are left out")
    return pd.DataFrame()


# The sets of a table's rows that have no label. They are made again whenever the model changes.

UNLABELLED_FILE = "unlabelled_sets.csv"


def write_unlabelled(
    estimator: Any, rows: tuple[pd.DataFrame, io.Table] | None, out: Path, overwrite: bool
) -> None:
    """``rows`` are their names, and their table. The file keeps the traits, for the next time."""
    path = out / UNLABELLED_FILE
    if rows is None or not len(rows[1].cells):
        discard(path)  # an earlier model's, which --overwrite has given up
        return
    identity, table = rows
    X = model_input(estimator, table)
    found = answers(estimator, table, X, {})
    traits = X.set_axis(unreserved(X.columns, found.columns), axis=1)
    write_csv(beside(identity, pd.concat([found, traits], axis=1)), path, overwrite)
    show(f"The {len(found):,} rows with no label have their sets in {path}.")


def earlier_unlabelled(estimator: Any, folder: Path) -> tuple[pd.DataFrame, io.Table] | None:
    if not (folder / UNLABELLED_FILE).is_file():
        return None
    cells = io.read_table(folder / UNLABELLED_FILE, expect=["set", "set_size"]).cells
    cells = cells.rename(columns=from_text).astype(object)
    own = {name: f"input_{name}" for name in map(str, column_names(estimator))}
    own = {renamed if renamed in cells else name: name for name, renamed in own.items()}
    traits = cells[[name for name in own if name in cells]].rename(columns=own)
    if traits.empty or "set" not in cells:
        raise ValueError(
            f"{folder / UNLABELLED_FILE} no longer has its rows' traits, so their sets cannot be "
            "made again; move that file away, and use jsetclass predict on those rows"
        )
    texts = traits.map(lambda cell: from_text(cell) if isinstance(cell, str) else cell)
    table = as_fitted(texts.astype(object), estimator.reading_)
    return identity_in(cells.loc[:, :"set"].iloc[:, :-1].drop(columns=own, errors="ignore")), table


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
    show(estimator.summary(brief=_is_brief(given)))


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
