"""The folder of results: the model first, then what is printed, then the other files."""

import hashlib
import itertools
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jsetclass._checks import JSetClassWarning, listed
from jsetclass.cli._inputs import PRIORS_BY_NAME
from jsetclass.cli._messages import in_flags, say, show
from jsetclass.cli._population import prior_for
from jsetclass.cli._rows import other_columns
from jsetclass.estimators import brief_text, summary_text, with_any_rows
from jsetclass.io import (
    MODEL_FILE,
    Table,
    all_or_none,
    as_text,
    discard,
    identifier,
    read_table,
    refuse_existing,
    save,
    tidy,
    write_csv,
)

SETS_FILE = "loo_sets.csv"
SWEEP_FILE = "sweep.csv"
REPORT_FILE = "report.html"
UNLABELLED_FILE = "unlabelled_sets.csv"
CHECK_FILE = "rows_to_check.csv"
RESULT_FILES = (MODEL_FILE, SETS_FILE, SWEEP_FILE, REPORT_FILE, UNLABELLED_FILE, CHECK_FILE)
CURED_BY_AUTO = ("allow_empty=False", "family='auto'")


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
    return bool(given.get("auto")) and not given.get("summary")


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


def beside(identity: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Identifying columns, then results.

    An input column that bears a result's name is kept under another.
    """
    taken = {name.casefold() for name in results.columns}
    names: list[str] = []
    for name in identity.columns:
        while name.casefold() in taken or name in names:
            name = f"input_{name}"
        names.append(name)
    return pd.concat(
        [identity.set_axis(names, axis=1).reset_index(drop=True), results.reset_index(drop=True)],
        axis=1,
    )


def _source(path: Path | None) -> dict[str, str]:
    source = {"command": shlex.join(["jsetclass", *sys.argv[1:]])}
    if path and path.is_file():
        with path.open("rb") as file:
            source["input"] = (
                f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
            )
    return source


def _wording(given: dict[str, Any]) -> Callable[[str], str]:
    def reword(warning: str) -> str:
        cured = given.get("auto") is False and any(remedy in warning for remedy in CURED_BY_AUTO)
        return in_flags(warning) + ". --auto does this for you" * cured

    return reword


def run_and_save(estimator: Any, given: dict[str, Any], step: Callable[[], Any]) -> None:
    """Run a fit or a retuning, save its model, and print the summary with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JSetClassWarning)
        step()
    if out := given.get("out"):
        save(estimator, out / MODEL_FILE, overwrite=given["overwrite"])
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in estimator.warnings_:
            say(f"warning: {in_flags(message)}")
    describe = brief_text if _is_brief(given) else summary_text
    show(describe(estimator.record_, _wording(given)))


def _row_names(identity: pd.DataFrame) -> list[str] | None:
    """Each row's identifier and line, as far as those are known."""
    text = identity.map(tidy).astype(object)
    line = next((name for name in ("input_line", "line") if name in text), None)
    column = identifier(Table(text), text.columns.drop(line or [])) if len(text.columns) else None
    if column and line:
        return (text[column] + " (line " + text[line] + ")").tolist()
    return text[column].tolist() if column else ("line " + text[line]).tolist() if line else None


def finish(estimator: Any, given: dict[str, Any], identity: pd.DataFrame, **report: Any) -> None:
    """Write the other result files, if there is a folder."""
    if not (out := given.get("out")):
        return
    write_csv(beside(identity, estimator.loo_table()), out / SETS_FILE, given["overwrite"])
    write_csv(estimator.sweep(), out / SWEEP_FILE, given["overwrite"])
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
        reword=_wording(given),
        overwrite=given["overwrite"],
        row_names=_row_names(identity),
        folder=out,
        **report,
    )


def earlier_identity(estimator: Any, source: Path) -> pd.DataFrame:
    """The fitted rows' names carry over, unless their file has been sorted or cut since."""
    if not (source / SETS_FILE).is_file():
        return pd.DataFrame()
    earlier = read_table(source / SETS_FILE, expect=["true_class"]).cells
    classes = [tidy(as_text(str(label))) for label in estimator.classes_]
    classes = [classes[c] for c in estimator.record_.fit.folds.y]
    if list(earlier.get("true_class", [])) == classes:
        return earlier.loc[:, :"true_class"].iloc[:, :-1].reset_index(drop=True)
    say(
        f"note: {source / SETS_FILE} no longer matches the model, so its identifying columns are "
        "left out"
    )
    return pd.DataFrame()


class Answers(NamedTuple):
    """A file's other columns, the results, and its traits.

    Some columns are ``copied`` from the file, and some of those are ``measured`` traits.
    """

    table: pd.DataFrame
    copied: list[str]
    measured: list[str]


def answers(estimator: Any, table: Table, X: pd.DataFrame, given: dict[str, Any]) -> Answers:
    """``X`` is the table as the model takes it."""
    estimator = with_any_rows(estimator)
    prior = prior_for(estimator, given, table, X)
    results = estimator.predict_table(X, class_prior=prior)
    if "stranger" in results and (outliers := X.index[results["stranger"]]).size:
        allows_all = prior is None or given.get("class_prior") in PRIORS_BY_NAME
        every = "every class" if allows_all else "every class that the prior allows"
        say(
            f"note: marked as an outlier, unlike {every}: line {listed(outliers)}. "
            "Check the odd_trait; status speaks only of the Monte Carlo error"
        )
    kinds = estimator.record_.fit.columns.categories()
    identity = other_columns(table, [name for name in X if name not in kinds])
    copied = pd.concat([identity, other_columns(table, identity.columns)], axis=1)
    found = beside(copied, results)
    names = found.columns[: copied.shape[1]].tolist()
    others, traits = names[: identity.shape[1]], names[identity.shape[1] :]
    return Answers(found[[*others, *results, *traits]], names, traits)
