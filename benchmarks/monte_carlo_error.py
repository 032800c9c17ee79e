"""How far off a sampled probability is: python -m benchmarks.monte_carlo_error FOLDER ORACLE

With ``closed-form`` it compares NUTS with the exact answer, on complete rows. With ``plain-chains``
it compares both samplers with long chains of a plain Gibbs sampler, on rows with missing values.
Each pair of figures is for the left-out rows and for predicted ones.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks import paper, plain_gibbs
from benchmarks.markdown import print_header, print_row
from benchmarks.measure import default_prior, proportional_proba, slips
from benchmarks.real_tables import field_table, other_tables

# A class this far below a row's best cannot matter, so the plain chains pass it over.
NEGLIGIBLE = 25.0
# The plain chains are slow, so they check only this many of the hardest rows.
ROWS_CHECKED = 16


def beside_closed_form(folder: Path) -> None:
    print_header("Data", "Largest error", "Rows repaired by the closed form")
    for name, X, y, groups in other_tables(folder):
        exact = paper.Classifier(inference="exact").fit(X, y, groups)
        nuts = paper.Classifier(progress=False).fit(X, y, groups)
        errors = nuts.loo_proba_ - exact.loo_proba_, nuts.predict_proba(X) - exact.predict_proba(X)
        statuses = nuts.loo_status_, nuts.predict_status(X)
        print_row(
            name,
            ", ".join(f"{np.abs(error).max():.3f}" for error in errors),
            ", ".join(f"{np.mean(status != 'trusted'):.1%}" for status in statuses),
        )


def _hardest(X: np.ndarray, y: np.ndarray, log_f: np.ndarray, count: int) -> np.ndarray:
    """The rows that lie furthest from their class, and those whose class is least clear."""
    by_class = pd.DataFrame(X).groupby(y)
    far = np.nanmax(
        np.abs(X - by_class.transform("median").to_numpy()) / np.nanstd(X, axis=0), axis=1
    )
    unclear = np.argsort(proportional_proba(log_f, y).max(axis=1))
    return np.union1d(np.argsort(-far)[: count // 4], unclear[: count - count // 4])


def _errors(X: np.ndarray, y: np.ndarray, family: str) -> list[str]:
    """Each checked fold gets the default prior of its other rows, and chains of its own."""
    fits = [jsc.models.fit(X, y, family=family, inference=how) for how in ("gibbs", "nuts")]
    model, left_out = fits[0]
    heavy = family == "student"
    rows = _hardest(X, y, left_out.log_f, ROWS_CHECKED)
    priors = [default_prior(np.delete(X, i, 0), np.delete(y, i), family) for i in rows]
    near = left_out.log_f[rows] > left_out.log_f[rows].max(axis=1, keepdims=True) - NEGLIGIBLE
    loo = plain_gibbs.left_out(X, y, list(rows[:, None]), priors, heavy, 8, 750, near)
    predicted = plain_gibbs.log_likelihood(X, y, model.prior, heavy, X[rows], 64, 300)
    cells = []
    for model, left_out in fits:
        errors, shares = [], []
        for found, truth in ((left_out, loo), (model.log_likelihood(X), predicted)):
            proba = proportional_proba(found.log_f, y)
            doubtful = found.row_status(proba) == "doubtful"
            error = np.abs(proba[rows] - proportional_proba(truth, y))[~doubtful[rows]]
            errors.append(f"{error.max():.3f}")
            shares.append(f"{doubtful.mean():.1%}")
        cells += [", ".join(errors), ", ".join(shares)]
    return cells


def beside_plain_chains(folder: Path) -> None:
    print_header("Data", "Gibbs: largest error", "Doubtful", "NUTS: largest error", "Doubtful")
    tables = {name: field_table(folder, name) for name in ("hawks", "finches")}
    for name, table in (tables | {"simulated slips": slips()}).items():
        for family in ("normal", "student"):
            print_row(f"{name}, {family}", *_errors(*table, family))
    name = "hawks, all traits"
    print_row(f"{name}, normal", *_errors(*field_table(folder, name), "normal"))


def main() -> None:
    oracles = {"closed-form": beside_closed_form, "plain-chains": beside_plain_chains}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("oracle", choices=oracles)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jsc.JSetClassWarning)
    oracles[arguments.oracle](arguments.folder)


if __name__ == "__main__":
    main()
