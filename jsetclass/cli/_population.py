"""A table's answers, the class shares that they are given under, and the rate under those."""

from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import distribution, listed
from jsetclass.cli._inputs import PRIORS_BY_NAME, class_prior
from jsetclass.cli._messages import say
from jsetclass.cli._new_rows import with_any_rows
from jsetclass.io import Table

MOST_NOTED = 12


def note_rate(estimator: Any, prior: Any, whose: str = "these class shares") -> None:
    rate, low, high = estimator.rates(class_prior=prior).loc["covered"]
    if pd.isna(rate):
        say(f"note: no rate can be estimated for {whose}, as their classes have a single row each")
        return
    say(
        f"note: among rows with {whose}, {rate:.1%} of sets miss the true class "
        f"({low:.1%} to {high:.1%})"
    )


def _estimated(estimator: Any, X: pd.DataFrame) -> pd.Series:
    shares = estimator.class_shares(X).sort_values("share", ascending=False, kind="stable")
    say("note: estimated class shares, with 95% intervals:")
    for label, share, low, high in shares.itertuples():
        say(f"  {label}: {share:.1%} ({low:.1%} to {high:.1%})")
    return shares["share"]


def _by_row(estimator: Any, table: Table, column: str) -> list[Any]:
    """An empty cell stands for the model's own prior."""
    cells = table.text(column)
    own = getattr(estimator, "class_prior_", np.ones(len(estimator.classes_)))
    priors: dict[str, Any] = {"": set(estimator.classes_[own > 0])}
    for line, text in cells[cells != ""].drop_duplicates().items():
        try:
            if text == "estimate":
                raise ValueError(
                    "one row is no sample to estimate from; use --class-prior estimate"
                )
            priors[text] = class_prior(text, estimator.classes_)
            if isinstance(priors[text], dict):
                distribution("class_prior", list(priors[text].values()), len(priors[text]))
        except ValueError as error:
            raise ValueError(f"column {table.find(column)!r}, line {line}: {error}") from None
    if len(priors) <= MOST_NOTED:
        for text in filter(None, priors):
            note_rate(estimator, priors[text], f"the shares of {text!r}")
    return [priors[text] for text in cells]


def _prior_for(estimator: Any, given: dict[str, Any], table: Table, X: pd.DataFrame) -> Any:
    """The ``class_prior`` of a prediction, as the flags give it; ``None`` if they do not."""
    if "class_prior_column" in given:
        if "class_prior" in given:
            raise ValueError(
                "--class-prior and --class-prior-column both give the class shares; give one"
            )
        return _by_row(estimator, table, given["class_prior_column"])
    if "class_prior" not in given:
        return None
    prior = class_prior(given["class_prior"], estimator.classes_)
    note_rate(estimator, _estimated(estimator, X) if prior == "estimate" else prior)
    return prior


def answers(estimator: Any, table: Table, X: pd.DataFrame, given: dict[str, Any]) -> pd.DataFrame:
    """``X`` is the table as the model takes it."""
    estimator = with_any_rows(estimator)
    prior = _prior_for(estimator, given, table, X)
    results = estimator.predict_table(X, class_prior=prior)
    if "stranger" in results and (outliers := X.index[results["stranger"]]).size:
        allows_all = prior is None or given.get("class_prior") in PRIORS_BY_NAME
        every = "every class" if allows_all else "every class that the prior allows"
        say(
            f"note: marked as an outlier, unlike {every}: line {listed(outliers)}. "
            "Check the odd_trait; status speaks only of the Monte Carlo error"
        )
    return results
