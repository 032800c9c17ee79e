#!/usr/bin/env python3
"""The paper's case study on any labelled table: its Tables 1, 3 and 4, and Figures 1 to 3."""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jsetclass import PAPER, BayesSetClassifier, report
from jsetclass._writing import refuse_existing, replacing
from jsetclass.cli._app import use_compilation_cache
from jsetclass.cli._inputs import READING, tuning_settings
from jsetclass.cli._interrupts import stopping_on_ctrl_c
from jsetclass.cli._messages import show, without_tracebacks
from jsetclass.cli._rows import labelled_rows
from jsetclass.io.tables import write_csv

WEIGHTS = ("observation", "class", "rare")
FILES = ("table1.csv", "table3.csv", "table4.csv", "figure1.png", "figure2.png", "figure3.png")


def parse() -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--label", required=True, metavar="COL")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR")
    parser.add_argument("--block", metavar="COL")
    parser.add_argument("--traits", metavar="A,B,C")
    parser.add_argument(
        "--frequency",
        metavar="CLASS=NUMBER,...",
        help="the paper's 'real' prior, and its rare weights",
    )
    parser.add_argument("--inference", choices=("nuts", "exact"), default="nuts")
    parser.add_argument("--family", choices=("normal", "student"), default="normal")
    parser.add_argument("--loo", choices=("importance", "refit"), default="importance")
    parser.add_argument("--delta", type=float, default=0.05)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    for name in READING:
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            action="append" if name in ("na", "not_na") else "store",
            help="as for jsetclass fit",
        )
    return {name: value for name, value in vars(parser.parse_args()).items() if value is not None}


def panels(title: str, rows: Any, priors: dict[str, Any], draw: Any) -> Figure:
    figure = Figure((5.2 * len(priors), 4.2 * len(rows)), layout="constrained")
    figure.suptitle(title)
    for ax, (row, name) in zip(
        figure.subplots(len(rows), len(priors)).flat, product(rows, priors), strict=True
    ):
        draw(row, priors[name], ax).set_title(f"{name} prior, {row}")
    return figure


def main() -> None:
    given = parse()
    out = given["out"]
    overwrite = given["overwrite"]
    for name in FILES:
        refuse_existing(out / name, overwrite)
    use_compilation_cache()
    rows = labelled_rows(given)
    model = {name: given[name] for name in ("inference", "family", "loo")}
    tuning = tuning_settings(given, rows.y.unique(), rows.blocks)
    clf = BayesSetClassifier(random_state=given["seed"], **PAPER | model | tuning).fit(
        rows.X, rows.y
    )
    priors = {"flat": "flat", "proportional": "proportional"} | (
        {"real": clf.frequency} if clf.frequency else {}
    )

    sweep = clf.sweep(priors, WEIGHTS)
    coverage = sweep["criterion"].isin(["covered", "block_covered"])
    tables = [rows.y.value_counts().sort_index().rename("rows").reset_index()]
    minimised = ["b", "non_reward", "cross_fitted"]
    for part, values in [(sweep[coverage], ["b"]), (sweep[~coverage], minimised)]:
        wide = part.pivot(index=["eps", "prior", "criterion"], columns="weights", values=values)
        tables.append(
            wide.set_axis(
                [f"{value}_{weights}" for value, weights in wide.columns], axis=1
            ).reset_index()
        )
    for name, table in zip(FILES, tables, strict=False):
        write_csv(table, out / name, overwrite)
        show(f"{name}\n{table.to_string(index=False, float_format='{:.3g}'.format)}\n")

    figures = [
        panels(
            f"Non-reward rates for eps = {eps:g}, by class prior and weights",
            WEIGHTS,
            priors,
            lambda weights, prior, ax, eps=eps: report.plot_curves(
                clf, prior=prior, weights=weights, eps=eps, ax=ax
            ),
        )
        for eps in (0.5, 2.0)
    ]
    figures.append(
        panels(
            "Non-reward rates over (a, b), weighted by observation",
            ("exact", "within_block"),
            priors,
            lambda criterion, prior, ax: report.plot_contour(clf, criterion, prior=prior, ax=ax),
        )
    )
    for name, figure in zip(FILES[3:], figures, strict=True):
        with replacing(out / name, overwrite) as file:
            figure.savefig(file, format="png", dpi=110)
    show(f"Wrote {', '.join(FILES)} to {out}.")


if __name__ == "__main__":
    with stopping_on_ctrl_c(), without_tracebacks():
        main()
