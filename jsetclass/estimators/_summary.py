"""A tuned estimator in words."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from jsetclass import metrics
from jsetclass.estimators._costs import Costs
from jsetclass.tuning import COVERAGE, Rule

# What it takes to earn each of the paper's R1..R4.
MEANINGS = (
    "is the true class alone",
    "holds the true class and no other block",
    "holds the true class",
    "holds a class of the true block",
)


class Tuned(NamedTuple):
    """The rows on which an estimator was tuned, and what it made of them."""

    proba: np.ndarray
    y: np.ndarray
    sets: np.ndarray
    classes: np.ndarray
    blocks: np.ndarray
    block_names: np.ndarray
    weights: np.ndarray
    rule: Rule
    costs: Costs
    held_out: bool

    def rates(self) -> metrics.Rates:
        return metrics.non_reward_intervals(self.sets, self.y, self.blocks, self.weights)


def span(values: Any) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def empty_set_warning(tuned: Tuned) -> list[str]:
    choice = tuned.costs.choice
    empty = ~tuned.sets.any(axis=1)
    if choice is None or tuned.rule.criterion not in COVERAGE or not empty.any():
        return []
    missed = ~tuned.sets[np.arange(len(tuned.y)), tuned.y]
    right = tuned.proba[empty].argmax(axis=1) == tuned.y[empty]
    if empty.sum() < missed.sum() / 3 or right.mean() <= 0.5:
        return []
    return [
        f"the classes are so well separated that the rule takes a large b ({span(choice.b)}) and "
        f"spends delta on empty sets: {empty.mean():.1%} of rows get none. Use allow_empty=False "
        "to give them their most probable class, or lower delta"
    ]


def cost_lines(tuned: Tuned) -> list[tuple[str, str]]:
    rule = tuned.rule
    reward, choice, regression, _ = tuned.costs
    if choice is None:
        return [("Reward", f"fixed, {reward!r}")]
    costs = f"a = {span(choice.a)}, b = {span(choice.b)} (eps = {rule.eps:g})"
    if np.ndim(choice.b):
        costs += ", by class"
    if regression is not None:
        costs += ", at typical covariates"
    if choice.unbounded:
        costs += "; b is unbounded: any larger value does as well on these rows"
    if rule.criterion not in COVERAGE:
        plateau = f"b from {choice.plateau[0]:.4g} to {choice.plateau[1]:.4g}"
        return [
            ("Costs", costs),
            ("Rule", f"fewest misses of '{rule.criterion}', as for all {plateau}"),
        ]
    promise = "the paper's rule, which covers slightly too little on new rows"
    if rule.guarantee:
        strength = (
            "exact on held-out rows" if tuned.held_out else "approximate on cross-validated rows"
        )
        promise = f"{rule.guarantee} guarantee, {strength}"
    return [
        ("Costs", costs),
        ("Rule", f"miss '{rule.criterion}' in at most {100 * rule.delta:g}% ({promise})"),
    ]


def size_lines(tuned: Tuned) -> list[tuple[str, str]]:
    shares = metrics.size_distribution(tuned.sets)
    common = ", ".join(
        f"{size}: {share:.1%}" for size, share in enumerate(shares[:7]) if share and size
    )
    larger = f", more: {shares[7:].sum():.1%}" if shares[7:].any() else ""
    return [
        ("Set sizes", f"mean {shares @ np.arange(len(shares)):.2f} ({common}{larger})"),
        ("Empty sets", f"{shares[0]:.1%}"),
    ]


def summary_text(tuned: Tuned, model: list[tuple[str, str]], warnings: list[str]) -> str:
    rows = f"{len(tuned.y):,} {'held-out' if tuned.held_out else 'cross-validated'} rows"
    n_blocks = len(tuned.block_names)
    data = f"{rows}, {len(tuned.classes)} classes in {n_blocks} block{'s' * (n_blocks > 1)}"

    def line(name: str, text: str) -> str:
        return textwrap.fill(text, 100, initial_indent=f"{name:<12}", subsequent_indent=" " * 12)

    rates = [
        f"  R{number} {name:<14}{rate:<26}unless the set {meaning}"
        for number, name, rate, meaning in zip(
            "1234", metrics.CRITERIA, tuned.rates().text(), MEANINGS, strict=True
        )
    ]
    facts = [("Data", data), *model, *cost_lines(tuned), *size_lines(tuned)]
    lines = [
        *(line(*fact) for fact in facts),
        "Non-reward rates (95% interval): a row misses",
        *rates,
    ]
    return "\n".join(lines + [line("Warning", warning) for warning in warnings])
