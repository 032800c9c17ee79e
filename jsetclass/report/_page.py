"""The report: one self-contained HTML page."""

import base64
import io
import os
import platform
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import jax
import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jsetclass import metrics
from jsetclass._choices import MEANINGS
from jsetclass._version import __version__
from jsetclass._writing import refuse_existing, replacing
from jsetclass.estimators import BayesSetClassifier, Outcome
from jsetclass.estimators._types import Column, Data
from jsetclass.report._cost_plots import criteria_that_differ, plot_contour, plot_curves
from jsetclass.report._findings import (
    TradeOff,
    class_lines,
    confused_pairs,
    runs_of_like_sets,
    telling_traits,
    trade_off,
    usual_values,
)
from jsetclass.report._regions import (
    MOST_IN_LEGEND,
    answers_for_two,
    drawable_traits,
    plot_regions,
    regions_size,
)
from jsetclass.report._rows_to_check import rows_to_check
from jsetclass.report._set_plots import height_for, plot_coverage, plot_sizes, plot_trade_off
from jsetclass.report._style import Estimator
from jsetclass.report._traits import ShownRows, are_fitted, is_unordered, shown_rows, typical

USUAL_TRAITS = 6
LIBRARIES = ("jax", "numpyro", "numpy", "scipy", "scikit-learn")


def _picture(plot: Callable[..., Any], size: tuple[float, float]) -> str:
    """A plot as a data URL. Its text stays text, so the browser's fonts draw any script."""
    figure = Figure(size, layout="constrained")
    file = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jsetclass"}),
        catch_warnings(),
    ):
        filterwarnings("ignore", "Glyph .* missing")
        plot(ax=figure.subplots())
        figure.savefig(
            file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _pictures(
    estimator: Estimator, outcome: Outcome, X: Any, y: Any, frame: Any, lines: list[TradeOff]
) -> dict[str, str]:
    """All are one column wide, so that a phone shows them whole."""
    n_classes = len(estimator.classes_)
    usual = (5.2, 4.2)
    plots: dict[str, tuple[Callable[..., Any], tuple[float, float]]] = {
        "coverage": (plot_coverage, (5.2, height_for(n_classes))),
    }
    if np.ptp(outcome.sets.sum(axis=1)):
        plots["sizes"] = (plot_sizes, (5.2, 3.6))
    if len(runs_of_like_sets(lines)) > 2:
        plots["trade_off"] = (partial(plot_trade_off, lines=lines), (5.2, 3.6))
    if not outcome.adaptive:
        plots["curves"] = (plot_curves, usual)
    if outcome.blocks.any() and not outcome.adaptive:
        for criterion in (metrics.CRITERIA[i] for i in criteria_that_differ(outcome) if i < 2):
            plots[criterion] = (partial(plot_contour, criterion=criterion), usual)
    if X is not None and n_classes <= MOST_IN_LEGEND and len(drawable_traits(estimator, frame)) > 1:
        regions = partial(plot_regions, X=X, y=y, resolution=110)
        plots["regions"] = (regions, regions_size(estimator.classes_))
    return {name: _picture(partial(plot, estimator), size) for name, (plot, size) in plots.items()}


def _on_the_traits(estimator: Estimator, rows: ShownRows | None) -> dict[str, Any]:
    if rows is None or rows.traits.empty:
        return {"telling": None, "usual": None, "example": {}}
    telling = telling_traits(estimator, rows.traits, rows.y)
    usual = usual_values(rows.traits[telling.names[:USUAL_TRAITS]], rows.y, estimator.classes_)
    example = {name: typical(rows.traits[name]) for name in telling.names[:2]}
    return {"telling": telling, "usual": usual, "example": example}


def _row_names(estimator: Estimator, X: Any, y: Any) -> list[Any]:
    numbers = getattr(estimator, "loo_rows_", np.arange(len(estimator.loo_proba_)))
    if isinstance(X, pd.DataFrame) and are_fitted(estimator, X, y):
        return X.index[numbers].tolist()
    return [f"row {number}" for number in numbers]


def _to_check(found: pd.DataFrame, names: Sequence[Any]) -> list[list[Any]]:
    """Each row's name, its class, and all the reasons to check it."""
    by_row = found.groupby("row", sort=False).agg({"true_class": "first", "reason": "; ".join})
    return [[names[row], own, why] for row, own, why in by_row.itertuples()]


def _commands(estimator: Estimator, folder: Any, example: dict[Any, Any]) -> list[str]:
    """How to use the model: on the command line if it has a ``folder``, and else in Python."""
    explains = example and hasattr(estimator, "identify")
    given = {name: float(f"{x:.4g}") if isinstance(x, float) else x for name, x in example.items()}
    columns = estimator.columns_
    covariates = columns["categories"][columns["role"] == "covariate"]
    given |= {name: known[0] if known else 0 for name, known in covariates.items()}
    if folder is None:
        return ["clf.predict_table(new_rows)", *[f"print(clf.identify({given}))"] * bool(explains)]
    pairs = [f"{name}={str(value).removesuffix('.0')}" for name, value in given.items()]
    predict = shlex.join(["jsetclass", "predict", str(folder), "new.xlsx", "--out", "sets.xlsx"])
    return [predict, *[shlex.join(["jsetclass", "identify", str(folder), *pairs])] * bool(explains)]


def write_report(
    estimator: Estimator,
    path: str | os.PathLike[str],
    X: Data | None = None,
    y: Column | None = None,
    *,
    title: str = "Set classifier",
    notes: Sequence[str] = (),
    source: Mapping[str, str] | None = None,
    overwrite: bool = False,
    reword: Callable[[str], str] = str,
    warnings: Sequence[str] = (),
    row_names: Sequence[object] | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Path:
    """Write one self-contained HTML page on what a fitted estimator does, and how well.

    Args:
        estimator: a fitted estimator.
        path: the file to write.
        X: labelled rows (n, d), for the parts on traits. By default they are those that the model
            keeps.
        y: their classes, (n,).
        title: the page's heading.
        notes: sentences on how the data were read.
        source: where the data came from, as texts by name.
        overwrite: whether to replace a file that is there.
        reword: a function that is applied to each of the estimator's warnings.
        warnings: further warnings to show.
        row_names: a name for each fitted row. By default it is X's index, or the row's number.
        folder: where the model is saved, for the commands that use it.

    Returns:
        The file's path.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> write_report(clf, "penguins.html").name
        'penguins.html'
    """
    refuse_existing(Path(path), overwrite)
    outcome, columns = estimator.outcome(), estimator.columns_
    earned = metrics.binary_rewards(outcome.sets, outcome.y, outcome.blocks)
    shares = metrics.size_distribution(outcome.sets)
    settings = {
        name: getattr(value, "__name__", None) or repr(value)
        for name, value in estimator.get_params(False).items()
    }
    if isinstance(estimator, BayesSetClassifier):
        settings["seed used"] = str(estimator.seed_)
    versions = {"jsetclass": __version__, "Python": platform.python_version()} | {
        name: version(name) for name in LIBRARIES
    }
    rows = shown_rows(estimator, X, y)
    row_names = _row_names(estimator, X, y) if row_names is None else row_names
    to_check = _to_check(rows_to_check(estimator, X, y), row_names)
    if rows:
        X, y, frame = rows.X, estimator.classes_[rows.y], rows.as_read
    else:
        frame = None if X is None else estimator.as_read(X)
    on_traits = _on_the_traits(estimator, rows)
    lines = trade_off(estimator)
    counts = np.bincount(outcome.y, minlength=len(outcome.classes))
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("jsetclass.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters |= {"percent": "{:.1%}".format, "short": "{:.3g}".format, "count": "{:,}".format}
    page = pages.get_template("page.html").render(
        title=title,
        estimator=estimator,
        outcome=outcome,
        traits=getattr(estimator, "traits_", []),
        covered=earned[2].mean(),
        block_covered=earned[3].mean(),
        guess=np.mean(outcome.proba.argmax(axis=1) == outcome.y),
        shares=shares,
        warnings=[*warnings, *map(reword, estimator.warnings_)],
        notes=notes,
        mended=list(map(reword, estimator.notes_)),
        facts=estimator.facts_,
        criteria=[(i, metrics.CRITERIA[i], MEANINGS[i]) for i in criteria_that_differ(outcome)],
        rates=outcome.rates(),
        has_rates=outcome.has_rates,
        is_weighted=not np.allclose(outcome.weights, counts / counts.sum()),
        classes=class_lines(outcome),
        pairs=confused_pairs(outcome),
        poorly_covered=outcome.poorly_covered(),
        trade_off=runs_of_like_sets(lines),
        to_check=to_check,
        **on_traits,
        has_intervals=columns["intervals"].any(),
        has_covariates=(columns["role"] == "covariate").any(),
        has_categories=rows and any(is_unordered(own) for _, own in rows.traits.items()),
        own_regions=X is not None and answers_for_two(estimator, frame),
        commands=_commands(estimator, folder, on_traits["example"]),
        in_python=folder is None,
        pictures=_pictures(estimator, outcome, X, y, frame, lines),
        sweep=estimator.sweep().groupby(["prior", "weights", "eps"], sort=False),
        settings=dict(source or {}) | settings,
        versions=versions | {"device": jax.devices()[0].device_kind},
    )
    with replacing(path, overwrite) as file:
        file.write(page.encode())
    return Path(path)
