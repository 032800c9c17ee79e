"""The report: one self-contained HTML page."""

import base64
import io
import os
import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jsetclass import __version__, metrics
from jsetclass.estimators import (
    MEANINGS,
    ModelSource,
    Outcome,
    Record,
    SetEstimator,
    facts,
    outcome_of,
)
from jsetclass.io import refuse_existing, replacing
from jsetclass.report._cost_plots import plot_contour, plot_curves
from jsetclass.report._regions import drawable_traits, plot_regions
from jsetclass.report._set_plots import (
    height_for,
    plot_coverage,
    plot_set_table,
    plot_sizes,
    table_size,
)

LIBRARIES = ("jax", "numpyro", "numpy", "scipy", "scikit-learn")


def _picture(plot: Callable[..., Any], size: tuple[float, float]) -> str:
    """A plot as a data URL. Its text stays text, so the browser's fonts draw any script."""
    figure = Figure(size, layout="constrained")
    file = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jsetclass"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(ax=figure.subplots())
        figure.savefig(
            file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _pictures(estimator: SetEstimator, X: Any, y: Any) -> dict[str, str]:
    n_classes = len(estimator.classes_)
    usual = (5.2, 4.0)
    plots: dict[str, tuple[Callable[..., Any], tuple[float, float]]] = {
        "sizes": (plot_sizes, (5.2, 3.2)),
        "coverage": (plot_coverage, (5.2, height_for(n_classes))),
        "table": (plot_set_table, table_size(n_classes)),
        "curves": (plot_curves, usual),
        "exact": (partial(plot_contour, criterion="exact"), usual),
        "within_block": (partial(plot_contour, criterion="within_block"), usual),
    }
    columns = estimator.record_.fit.columns
    if X is not None and len(drawable_traits(columns, columns.frame(X))) > 1:
        plots["regions"] = (partial(plot_regions, X=X, y=y, resolution=120), (8.5, 5.2))
    return {name: _picture(partial(plot, estimator), size) for name, (plot, size) in plots.items()}


def _classes(record: Record, outcome: Outcome) -> list[dict[str, Any]]:
    coverage = outcome.coverage()
    sizes = np.bincount(outcome.y, outcome.sets.sum(axis=1), len(record.fit.classes))
    return [
        {
            "name": name,
            "block": block,
            "rows": rows,
            "coverage": text,
            "size": size / max(rows, 1),
        }
        for name, block, rows, text, size in zip(
            record.fit.classes,
            record.tuning.blocks,
            coverage.rows,
            coverage.text(),
            sizes,
            strict=True,
        )
    ]


def write_report(
    estimator: SetEstimator,
    path: str | os.PathLike[str],
    X: Any = None,
    y: Any = None,
    *,
    title: str = "Set classifier",
    notes: Sequence[str] = (),
    source: Mapping[str, str] | None = None,
    overwrite: bool = False,
    reword: Callable[[str], str] = str,
) -> Path:
    """Write one page: what a fitted estimator does, in tables and pictures, and its settings.

    With the rows ``X`` and ``y`` it also draws each set's region. ``notes`` on the data stand
    under the warnings, and ``source`` (name -> text) among the settings. ``reword`` is applied
    to each warning.
    """
    refuse_existing(Path(path), overwrite)
    record = estimator.record_
    outcome = outcome_of(record)
    earned = metrics.binary_rewards(outcome.sets, outcome.y, outcome.blocks)
    shares = metrics.size_distribution(outcome.sets)
    settings = {
        name: getattr(value, "__name__", None) or repr(value)
        for name, value in estimator.get_params(False).items()
    }
    if isinstance(record.fit.source, ModelSource):
        settings["seed used"] = str(record.fit.source.seed)
    versions = {"jsetclass": __version__, "Python": platform.python_version()} | {
        name: version(name) for name in LIBRARIES
    }
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("jsetclass.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters |= {"percent": "{:.1%}".format, "short": "{:.3g}".format, "count": "{:,}".format}
    page = pages.get_template("page.html").render(
        title=title,
        record=record,
        outcome=outcome,
        traits=getattr(estimator, "traits_", []),
        covered=earned[2].mean(),
        block_covered=earned[3].mean(),
        guess=np.mean(outcome.proba.argmax(axis=1) == outcome.y),
        shares=shares,
        warnings=list(map(reword, record.warnings)),
        notes=notes,
        facts=facts(record, outcome),
        rates=zip(metrics.CRITERIA, MEANINGS, outcome.rates().text(), strict=True),
        classes=_classes(record, outcome),
        pictures=_pictures(estimator, X, y),
        sweep=estimator.sweep().groupby(["prior", "weights", "eps"], sort=False),
        settings=dict(source or {}) | settings,
        versions=versions | {"device": jax.devices()[0].device_kind},
    )
    with replacing(path, overwrite) as file:
        file.write(page.encode())
    return Path(path)
